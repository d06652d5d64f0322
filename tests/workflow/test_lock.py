import contextlib
import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from ecflow import EcflowError
from ecflow.storage.locations import DRAFT
from ecflow.workflow.results import lock
from ecflow.workflow.results.lock import Lease, Lock, Stopped, holder_of
from ecflow.workflow.results.output import Output
from tests.workflow.helpers import wait_until


@pytest.fixture(params=["disk", "s3"])
def output(request, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.05)
    if request.param == "disk":
        return Output(tmp_path / "results")
    bucket = request.getfixturevalue("bucket")
    return Output(f"{bucket.url}/results", bucket.options)


def as_another_host(monkeypatch):
    """Every lock then looks as if it came from elsewhere, so only its beats can tell."""
    monkeypatch.setattr(lock, "_is_alive_here", lambda name, found: None)


@pytest.mark.parametrize("elsewhere", [False, True])
def test_a_second_run_is_refused_until_the_first_ends(output, monkeypatch, elsewhere):
    if elsewhere:
        as_another_host(monkeypatch)
    with Lock(output) as first:
        with pytest.raises(EcflowError, match="Another run"), Lock(output):
            pass
        Lease(output, first.name).check()
        assert holder_of(output)
    wait_until(lambda: holder_of(output) is None)
    with Lock(output):
        pass


def test_a_lock_that_a_killed_run_was_writing_is_removed(tmp_path):
    (tmp_path / "locks").mkdir()
    (tmp_path / "locks" / f"{DRAFT}dead.partial").write_text("{")
    with Lock(Output(tmp_path)):
        pass
    assert not list((tmp_path / "locks").iterdir())


def test_a_silent_run_elsewhere_is_succeeded_whatever_its_clock_and_its_work_stops(output, monkeypatch):
    monkeypatch.setattr(lock, "SILENCE_SECONDS", 0.3)
    dead = {"host": "node7", "machine": "other", "pid": 1, "born": 0, "state": "running", "beats": 5}
    output.write_document("locks/dead.json", "lock", dead | {"written": time.time() + 86_400})
    Lease(output, "locks/dead.json").check()
    told = []
    with Lock(output, told.append), pytest.raises(Stopped):
        Lease(output, "locks/dead.json").check()
    assert "node7" in told[0]


def test_a_process_that_took_over_a_dead_runs_number_blocks_nobody(output):
    with Lock(output) as first:
        left = json.loads(output.child(first.name).read_bytes())
    output.child("locks/dead.json").write_bytes(json.dumps(left | {"pid": 1, "born": -1000}).encode())
    output.child("locks/torn.json").write_bytes(b"{")
    with Lock(output):
        assert not output.child("locks/dead.json").exists()


def test_a_run_that_was_succeeded_notices(output):
    with Lock(output) as first:
        found = output.child(first.name).read_bytes()
        output.child("locks/successor.json").write_bytes(found.replace(b'"machine": "', b'"machine": "other'))
        wait_until(lambda: first.is_lost)
        with pytest.raises(EcflowError, match="lost its lock"):
            first.check()


@pytest.mark.slow
def test_of_runs_that_start_together_exactly_one_wins(output):
    count = 4
    start, decided = threading.Barrier(count), threading.Barrier(count)

    def contend(_):
        with contextlib.ExitStack() as stack:
            start.wait()
            try:
                stack.enter_context(Lock(output))
            except EcflowError:
                return False
            finally:
                decided.wait()
            return True

    with ThreadPoolExecutor(count) as pool:
        for _ in range(3):
            assert sum(pool.map(contend, range(count))) == 1
