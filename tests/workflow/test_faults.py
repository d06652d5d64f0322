"""Real processes, really harmed. Each time, the scores must end equal to those of an undisturbed run."""

import contextlib
import os
import random
import resource
import select
import signal
import socket
import socketserver
import subprocess
import threading
import time
from collections import Counter

import psutil
import pytest

import ecflow
from ecflow.workflow.execution import dispatch
from tests.workflow.helpers import ECFLOW, Project, chunk_times, has_ended, snapshot, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("small_tiles")]


def local(workers):
    return {"kind": "local", "workers": workers}


def test_a_worker_is_killed_in_each_pass_and_a_scene_that_always_kills_fails_alone(tmp_path):
    project = Project(tmp_path, scenes=4, cluster=local(1))
    with project.started({"s0": ["kill", 1], "s1": ["kill", 2], "s2": ["poison", 1]}) as run:
        _, errors = run.communicate()
    assert (run.returncode, "Traceback" in errors) == (1, False), errors
    statuses = project.statuses()
    assert statuses["state"].tolist() == ["done", "done", "failed", "done"]
    assert "worker died" in statuses["error"]["s2"]
    assert (tmp_path / "kill-s0").exists()
    killed = (tmp_path / "kill-s1").stat().st_mtime_ns
    assert 2 <= sum(written <= killed for written in chunk_times(project.store("s1")).values()) < 6
    project.assert_nothing_unfinished_opens()

    assert project.change(cluster="threads").run().reused == 3
    project.assert_right()


def test_the_whole_run_is_killed_at_random_moments(tmp_path):
    project, chance = Project(tmp_path, scenes=6, cluster={"kind": "threads", "workers": 2}), random.Random(6)

    held = tmp_path / "hold-s5"

    def files():
        return sum(len(names) for _, _, names in os.walk(project.output / "scenes"))

    for cluster in ("threads", "threads", "threads", "threads", local(2)):
        goal = files() + chance.randrange(1, 70)
        held.unlink(missing_ok=True)
        # The last scene is held, so that a run cannot finish before a busy machine gets round to killing it.
        with project.change(cluster=cluster).started({"s5": ["hold", 1]}) as run:
            wait_until(lambda: files() >= goal or held.exists(), run)  # noqa: B023
            time.sleep(chance.uniform(0, 0.01))
            children = psutil.Process(run.pid).children(recursive=True)
            # The run alone: its workers must end by themselves.
            run.kill()
            wait_until(lambda: all(map(has_ended, children)))  # noqa: B023
        assert ecflow.workflow_status(project.output).state == "stopped"
        project.assert_nothing_unfinished_opens()
    assert project.change(cluster="threads").run().done == 6
    project.assert_right()
    assert {hit.scene: (hit.row, hit.col) for hit in project.detections().itertuples()} == project.planted


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["ctrl-c", "terminated"])
def test_status_and_a_second_run_while_one_is_at_work_then_an_interrupt(tmp_path, cli, number):
    project = Project(
        tmp_path, scenes=3, cluster={"kind": "local" if number == signal.SIGINT else "threads", "workers": 1}
    )
    with project.started({"s1": ["hold", 2]}) as run:
        wait_until((tmp_path / "hold-s1").exists, run)
        wait_until(lambda: ecflow.workflow_status(project.output).done, run)
        status = cli("status", project.output)
        assert (status.status, "running" in status.out, "of 3 scenes done" in status.out) == (0, True, True)
        second = cli("run", project.file)
        assert (second.status, f"process {run.pid}" in second.err) == (2, True)

        children = psutil.Process(run.pid).children(recursive=True)
        os.killpg(run.pid, number)
        wait_until(
            lambda: all("running" not in lock.read_text() for lock in project.output.glob("locks/*.json"))
        )
        (tmp_path / "release").touch()
        _, errors = run.communicate()
        assert (run.returncode, errors) == (
            130,
            "Stopped. What is done is kept: run the workflow again to resume.\n",
        )
        wait_until(lambda: all(map(has_ended, children)))
    assert not list(project.output.glob("locks/*"))
    assert ecflow.workflow_status(project.output).state == "stopped"
    assert "s0" in set(project.detections()["scene"])

    before = chunk_times(project.store("s1"))
    assert 2 <= len(before) < 6
    assert project.change(cluster="threads").run().done == 3
    assert before.items() <= chunk_times(project.store("s1")).items()
    project.assert_right()


@pytest.fixture
def small_disk(tmp_path):
    """A tmpfs at the project's output, and a function that resizes it."""
    folder = tmp_path / "results"
    folder.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "tmpfs", folder], capture_output=True).returncode:
        yield None
        return
    yield lambda size: subprocess.run(["mount", "-o", f"remount,size={size}k", folder], check=True)
    subprocess.run(["umount", "--lazy", folder], check=True)


def test_the_disk_fills(tmp_path, cli, small_disk):
    project = Project(tmp_path, scenes=3)
    if small_disk is None:
        limit = (resource.RLIMIT_FSIZE, (1500, 1500))
        run = subprocess.run([*ECFLOW, "run", project.file], preexec_fn=lambda: resource.setrlimit(*limit))
        assert run.returncode in (1, 2)
        project.assert_nothing_unfinished_opens()
    else:
        for size in (4, 12, 60, 200, 330, 450):
            small_disk(size)
            run = cli("run", project.file)
            assert (run.status, "No space is left" in run.err) == (2, True), (size, run)
            project.assert_nothing_unfinished_opens()
        small_disk(10_000)
    assert cli("run", project.file).status == 0
    project.assert_right()


@pytest.fixture
def gate(s3_server):
    """A way to the S3 server that drops every connection while `is_down`: moto cannot restart with its data."""

    class Forward(socketserver.BaseRequestHandler):
        def handle(self):
            port = int(s3_server.endpoint.rpartition(":")[2])
            with socket.create_connection(("127.0.0.1", port)) as server, contextlib.suppress(OSError):
                other = {self.request: server, server: self.request}
                while data := (ready := select.select(other, [], [])[0][0]).recv(2**16):
                    if gate.is_down:
                        return
                    other[ready].sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Forward) as gate:
        gate.is_down, gate.daemon_threads = False, True
        threading.Thread(target=gate.serve_forever, args=[0.01]).start()
        yield gate
        gate.shutdown()


def test_the_s3_server_hangs_then_goes_away_and_no_secret_is_written(
    tmp_path, bucket, s3_server, gate, cli, monkeypatch
):
    project = Project(tmp_path, scenes=2)
    bucket.fs.put(f"{tmp_path}/archive/", f"{bucket.url}/archive", recursive=True)
    secret = "a-secret-of-this-test"
    monkeypatch.setenv("THE_SECRET", secret)
    options = {
        "key": "testing",
        "secret": "${THE_SECRET}",
        "endpoint_url": f"http://127.0.0.1:{gate.server_address[1]}",
    }
    options["config_kwargs"] = {"read_timeout": 3, "retries": {"total_max_attempts": 1}}
    output = f"{bucket.url}/results"
    project.change(scenes=f"{bucket.url}/archive/*.hdr", output=output, storage_options=options)
    project.change(scratch=0)  # so that each read goes to the server
    monkeypatch.setattr("s3fs.S3FileSystem.retries", 1)

    reads, retries, read = Counter(), [], ecflow.readers.RawArray.read

    def read_at_a_bad_time(array, window):
        reads[scene := array.file.stem] += 1
        if (scene, reads[scene]) == ("s0", 3):
            s3_server.process.send_signal(signal.SIGSTOP)
        try:
            values = read(array, window)
        finally:
            s3_server.process.send_signal(signal.SIGCONT)
        # In pass 2, so that it is a write that fails.
        gate.is_down |= (scene, reads[scene]) == ("s1", 9)
        return values

    def come_back_at_last(retry):
        retries.append(gate.is_down)
        gate.is_down &= retries.count(True) < 3
        return 0.1

    monkeypatch.setattr(ecflow.readers.RawArray, "read", read_at_a_bad_time)
    monkeypatch.setattr(dispatch, "delay_before", come_back_at_last)
    run = cli("run", project.file)
    assert (run.status, False in retries, retries.count(True)) == (0, True, 3), run
    project.assert_right(output=output, storage_options=bucket.options)
    assert ecflow.workflow_status(output, storage_options=bucket.options).done == 2
    assert project.run().reused == 2

    ecflow.write_archive_report(output, tmp_path / "report" / "index.html", storage_options=bucket.options)
    written = [file.read_bytes() for file in snapshot(tmp_path / "report")]
    assert len(written) == 1
    written += [*bucket.fs.cat(bucket.fs.find(output)).values(), (run.out + run.err).encode()]
    assert not any(
        word.encode() in content for word in (secret, bucket.options["secret"]) for content in written
    )
