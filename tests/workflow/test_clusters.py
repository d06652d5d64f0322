import os
import signal
import subprocess
import textwrap

import pytest
from distributed import Client, SchedulerPlugin, get_task_stream

from ecflow import EcflowError
from ecflow.readers import RawArray
from ecflow.workflow.execution import job_queue
from tests.workflow.helpers import PATIENCE, Project, sabotaged, wait_until

JOBS = {"cores": 1, "memory": "2GB", "host": "127.0.0.1"}


class Watcher(SchedulerPlugin):
    most_scenes = 0

    def __init__(self, scheduler):
        self.scheduler = scheduler

    def transition(self, *_, **__):
        waiting = ("waiting", "queued", "processing")
        scenes = [task for task in self.scheduler.tasks.values() if task.prefix.name == "scene"]
        self.most_scenes = max(self.most_scenes, sum(task.state in waiting for task in scenes))


@pytest.mark.slow
def test_a_running_scheduler_holds_few_scenes_and_the_client_reads_no_pixel(
    tmp_path, cluster, cli, monkeypatch
):
    project, watcher = Project(tmp_path, scenes=9), Watcher(cluster.scheduler)
    cluster.scheduler.add_plugin(watcher, name="watcher")
    with monkeypatch.context() as patch:
        patch.setattr(RawArray, "read", None)
        assert cli("run", project.file, "--scheduler", cluster.scheduler_address).status == 0
    cluster.scheduler.remove_plugin("watcher")
    assert 2 <= watcher.most_scenes <= 4
    wait_until(lambda: not cluster.scheduler.tasks)
    project.assert_right("s0", "s8")
    with Client(cluster) as client:
        assert client.submit(lambda: __import__("dask").config.get("scheduler", None)).result() is None


@pytest.mark.slow
def test_one_big_scene_uses_every_worker_of_the_current_client(tmp_path, client, small_tiles):
    project = Project(tmp_path, scenes=1, cluster=None)
    client.run(lambda: __import__("dask").config.set({"ecflow.tile": [8, 40]}) and None)
    try:
        with get_task_stream(client) as stream:
            assert project.run().done == 1
    finally:
        client.run(lambda: __import__("dask").config.set({"ecflow.tile": None}) and None)
    assert len({task["worker"] for task in stream.data if "scene-" not in str(task["key"])}) == 2
    project.assert_right()


def test_a_scheduler_that_does_not_answer(project, monkeypatch):
    monkeypatch.setattr("ecflow.workflow.execution.clusters.CONNECT_SECONDS", 0.2)
    with pytest.raises(EcflowError, match="No dask scheduler answers"):
        project.change(cluster={"address": "tcp://127.0.0.1:9"}).run()


def test_no_queue_on_this_machine(project, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(EcflowError, match="qsub is not on the PATH"):
        project.change(cluster="pbs").run()


@pytest.fixture
def quick_queue(monkeypatch):
    for name, seconds in {"ADAPT_SECONDS": 0.2, "IDLE_SECONDS": 0.5, "ASK_QUEUE_SECONDS": 0.5}.items():
        monkeypatch.setattr(job_queue, name, seconds)


@pytest.mark.slow
def test_slurm_grows_replaces_a_cancelled_job_shrinks_and_ends(
    tmp_path, slurm, quick_queue, small_tiles, monkeypatch
):
    project = Project(tmp_path / "with space", scenes=3, cluster={"kind": "slurm", "jobs": 2, **JOBS})
    monkeypatch.setattr("ecflow.workflow.execution.dispatch.LAST_SCENES_SPREAD", 0)
    # s0 keeps the second job busy until both are cancelled: an idle one would be given back first.
    environment = sabotaged(project.folder, project.output, s0=["hold", 2], s1=["hold", 2])
    for name, value in (environment | {"DASK_ECFLOW__TILE": "[8, 40]"}).items():
        monkeypatch.setenv(name, value)
    held, cancelled, most = project.folder / "hold-s1", [], [0]

    def meddle(status):
        jobs = slurm()
        most[0] = max(most[0], len(jobs))
        if held.exists() and (project.folder / "hold-s0").exists() and not cancelled:
            cancelled.extend(jobs)
            subprocess.run(["scancel", *jobs], check=True)
            wait_until(lambda: not slurm("PENDING,RUNNING,COMPLETING"))
            held.unlink()
            (project.folder / "release-s0").touch()
        elif held.exists() and status.left == 1 and len(jobs) == 1:
            (project.folder / "release").touch()
        assert status.seconds < PATIENCE

    assert project.run(progress=meddle).done == 3
    assert (most[0], len(cancelled)) == (2, 2)
    wait_until(lambda: not slurm())
    project.assert_right()
    assert len(list(project.output.glob("logs/job-*.log"))) >= 3


@pytest.mark.slow
def test_ctrl_c_releases_slurm_jobs(tmp_path, slurm):
    # The node has eight cores, so one of these jobs runs and the other waits.
    cluster = {"kind": "slurm", "jobs": 2, **JOBS, "options": {"job_cpu": 5, "security": True}}
    project = Project(tmp_path, scenes=3, cluster=cluster)
    with project.started({"s0": ["hold", 1]}) as run:
        wait_until((tmp_path / "hold-s0").exists, run)
        assert (len(slurm("RUNNING")), len(slurm("PENDING"))) == (1, 1)
        os.killpg(run.pid, signal.SIGINT)
        _, errors = run.communicate()
    assert (run.returncode, "Traceback" in errors) == (130, False)
    assert not slurm()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"queue": "absent"}, "refuses the job.*nvalid partition"),
        ({"prologue": "exit 1"}, "before a worker connects"),
    ],
)
def test_jobs_that_cannot_start_end_the_run(project, slurm, quick_queue, setting, message):
    with pytest.raises(EcflowError, match=message):
        project.change(cluster={"kind": "slurm", "jobs": 3, **JOBS, **setting}).run()
    assert not slurm()


@pytest.mark.slow
def test_pbs_through_stand_ins_for_its_commands_with_tls(project, monkeypatch, quick_queue, small_tiles):
    """Debian has no PBS. These commands run the job's script, as PBS would, and keep it for a look."""
    folder = project.folder / "bin"
    folder.mkdir()
    commands = {
        "qsub": f"""
            cp "$1" {folder}/job.sh
            setsid bash {folder}/job.sh >{folder}/job.log 2>&1 </dev/null &
            echo $! >>{folder}/jobs && echo $!.server""",
        "qstat": f"sed 's/$/.server ecflow me 0 R workq/' {folder}/jobs",
        "qdel": f"grep -qx $1 {folder}/jobs && touch {folder}/deleted && kill -- -$1",
    }
    for name, script in commands.items():
        (folder / name).write_text("#!/bin/bash\n" + textwrap.dedent(script) + "\n")
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
    cluster = {"kind": "pbs", **JOBS, "cores": 2, "queue": "workq", "account": "p1", "directives": ["-V"]}
    monkeypatch.setenv("DASK_ECFLOW__TILE", "[8, 40]")
    assert project.change(cluster=cluster).run().done == 3
    script = (folder / "job.sh").read_text()
    for line in (
        "#PBS -q workq",
        "#PBS -A p1",
        "#PBS -V",
        "ncpus=2",
        "walltime=01:00:00",
        "--nworkers 2",
        "tls://127.0.0.1",
    ):
        assert line in script
    assert ((folder / "deleted").exists(), len((folder / "jobs").read_text().split())) == (True, 1)
    project.assert_right()
