"""No cluster that ecflow starts lets anyone in without its key, and no URL's query is kept or shown."""

import os
import socket
import ssl

import psutil
import pytest
from distributed import Client, Security, get_task_stream

import ecflow
from ecflow.storage.locations import redact, redact_message
from ecflow.workflow.config.access import Access
from ecflow.workflow.execution import clusters
from tests.workflow.helpers import Project, write_scene


def listening(processes):
    found = [each for process in processes for each in process.net_connections()]
    return {tuple(each.laddr) for each in found if each.status == psutil.CONN_LISTEN}


def test_threads_open_no_port(project):
    this = [psutil.Process()]
    before = listening(this)
    seen = set()
    assert project.change(cluster="threads").run(progress=lambda _: seen.update(listening(this))).done == 3
    assert seen <= before


def assert_needs_a_key(place):
    """It speaks TLS, and ends the connection of a client that shows no certificate."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    context.minimum_version = ssl.TLSVersion.TLSv1_3  # in which the client's handshake ends first
    connection = context.wrap_socket(socket.create_connection(place, timeout=30))
    with connection, pytest.raises(ssl.SSLError, match="CERTIFICATE_REQUIRED"):
        connection.recv(1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["local", "slurm"])
def test_a_cluster_admits_only_its_own_key_and_spreads_a_scene(
    kind, tmp_path, request, small_tiles, monkeypatch
):
    cluster = {"kind": "local", "workers": 2}
    if kind == "slurm":
        request.getfixturevalue("slurm")
        monkeypatch.setenv("DASK_ECFLOW__TILE", "[8, 40]")
        cluster = {"kind": "slurm", "cores": 2, "memory": "4GB", "host": "127.0.0.1"}
    project = Project(tmp_path / "it's a $HOME (1)", scenes=1, cluster=cluster)
    before = listening([psutil.Process()])
    submit = clusters.Cluster.submit
    outcome_of = clusters.Cluster.outcome_of
    tasks = []

    def look_and_submit(self, job, worker):
        self.client.wait_for_workers(2, timeout=120)
        workers = [psutil.Process(pid) for pid in self.client.run(os.getpid).values()]
        places = listening({psutil.Process(), *workers, *(worker.parent() for worker in workers)}) - before
        assert len(places) == 5  # the scheduler, two nannies and two workers
        for place in places:
            assert place[0] == "127.0.0.1"
            assert_needs_a_key(place)
        address = self.client.scheduler.address
        for stranger, security in ((address.replace("tls", "tcp"), None), (address, Security.temporary())):
            with pytest.raises(OSError):
                Client(stranger, security=security, timeout=1, set_as_default=False)
        modes = [file.stat().st_mode & 0o777 for file in tmp_path.rglob("*.pem")]
        assert modes == ([0o600] if kind == "slurm" else [])
        get_task_stream(self.client).__enter__()
        return submit(self, job, worker)

    def note_tasks(self, future):
        tasks.extend(self.client.get_task_stream())
        return outcome_of(self, future)

    monkeypatch.setattr(clusters.Cluster, "submit", look_and_submit)
    monkeypatch.setattr(clusters.Cluster, "outcome_of", note_tasks)
    assert project.run().done == 1
    assert len({task["worker"] for task in tasks if "scene-" not in str(task["key"])}) == 2
    project.assert_right()
    assert not [
        file for file in tmp_path.rglob("*") if file.is_file() and b"PRIVATE KEY" in file.read_bytes()
    ]


@pytest.mark.slow
@pytest.mark.parametrize("query", ["SEKRET", "to=a@b.org&name=UTF-8''my scene&X-Amz-Signature=SEKRET"])
def test_no_part_of_a_query_is_kept_or_shown(query, tmp_path, served, cli):
    write_scene(tmp_path / "served" / "my scene", 0)
    project = Project(tmp_path, scenes=0)
    (project.folder / "mineral.csv").rename(tmp_path / "served" / "mineral.csv")
    host = served(tmp_path / "served")
    scene, target, absent = (
        f"{host}/{name}?{query}" for name in ("my scene.hdr", "mineral.csv", "absent.hdr")
    )
    out = tmp_path / "out"
    runs = [
        cli("search", scene, "-t", target, "-o", out / "search"),
        cli("detect", scene, target, "-o", out / "s.zarr"),
        cli("convert", scene, out / "c.zarr"),
        cli("info", scene),
        cli("info", absent),
        cli("run", project.change(scenes=[scene, absent], targets=[target], output=str(out / "run")).file),
    ]
    assert [run.status for run in runs] == [0, 0, 0, 0, 2, 1], runs
    shown = repr(runs) + repr(ecflow.open_scene(scene).attrs) + repr(ecflow.open_targets(target).attrs)
    assert f"{host}/absent.hdr" in shown
    assert "SEKRET" not in shown
    files = [file for file in out.rglob("*") if file.is_file()]
    assert not [file for file in files if b"SEKRET" in bytes(file) + file.read_bytes()]


@pytest.mark.parametrize(
    ("location", "shown"),
    [
        ("https://me:word@host/a b.nc?x y#z", "https://host/a b.nc"),
        ("zip://a.hdr::https://host/a.zip?token", "zip://a.hdr::https://host/a.zip"),
        ("s3://bucket/a.nc?versionId=1", "s3://bucket/a.nc"),
        ("s3://bucket/scene?.nc", "s3://bucket/scene?.nc"),
        ("/data/why?=.nc", "/data/why?=.nc"),
    ],
)
def test_a_location_loses_only_its_secrets(location, shown):
    assert redact(location) == shown


def test_a_message_loses_only_its_secrets():
    said = "403, url='https://me:word@host/a b?n=UTF-8''a&sig=1'. See http://host/c?token. Did you mean d?"
    assert redact_message(said) == "403, url='https://host/a b'. See http://host/c. Did you mean d?"


def test_a_short_secret_is_masked_but_no_word_that_holds_it():
    access = Access.of({"password": "pass"}, None)
    assert access.scrub("The password 'pass' fails for /pass/a.") == "The password '***' fails for /pass/a."
