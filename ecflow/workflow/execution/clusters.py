"""The dask cluster that a workflow asks for, started for the run and closed after it."""

import contextlib
import itertools
import logging
import sys
import time
import types
import uuid
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Self

import dask
from distributed import Client, KilledWorker, LocalCluster, SpecCluster, default_client, get_worker

from ecflow.errors import EcflowError
from ecflow.graph.cluster import connect, joined, over_the_cluster
from ecflow.storage.locations import redact
from ecflow.workflow.config.sections import ClusterSection
from ecflow.workflow.execution.dispatch import WorkerDied, Workers
from ecflow.workflow.execution.signals import interrupts_deferred
from ecflow.workflow.execution.task import Job, Outcome, run_job
from ecflow.workflow.execution.worker_settings import LOOPBACK, WORKER_ENVIRONMENT, WORKER_SETTINGS
from ecflow.workflow.faults import reason_for

CONNECT_SECONDS = 15
#: The topic under which a worker says that it has begun a scene.
STARTS = "ecflow-scene-starts"
_SETTINGS = WORKER_SETTINGS | {
    **{f"distributed.nanny.pre-spawn-environ.{name}": value for name, value in WORKER_ENVIRONMENT.items()},
    # By default a task may kill four workers. The dispatcher runs such a scene alone instead.
    "distributed.scheduler.allowed-failures": 1,
    "distributed.admin.system-monitor.log-length": 100,
    "distributed.admin.large-graph-warning-threshold": "1GB",
}


class Cluster(Workers):
    queued = 1
    stop_seconds = 2.0

    def __init__(self, client: Client, check: Callable[[], None] = lambda: None) -> None:
        """`check` raises if no worker will ever come."""
        super().__init__()
        self.client = client
        self.check = check
        self._name = f"scene-{uuid.uuid4().hex}"
        self._numbers = itertools.count()

    @contextlib.contextmanager
    def listening(self) -> Iterator[Self]:
        def note(event: tuple[float, tuple[str, str]]) -> None:
            name, scene = event[1]
            if name == self._name:
                self.begun[scene] = time.monotonic()

        self.client.subscribe_topic(STARTS, note)
        try:
            yield self
        finally:
            with contextlib.suppress(Exception):  # the scheduler may have gone
                self.client.unsubscribe_topic(STARTS)

    def threads(self) -> list[int]:
        self.check()
        if self.client.status == "running":
            with contextlib.suppress(OSError):
                return list(self.client.nthreads().values())
        raise EcflowError("The dask scheduler has gone. Start it again, and run again to resume.")

    def submit(self, job: Job, worker: str | None) -> Any:
        where = {"workers": [worker], "allow_other_workers": True} if worker else {}
        key = self._name, next(self._numbers)
        return self.client.submit(_run_on_worker, job, self._name, key=key, fifo_timeout=0, **where)

    def outcome_of(self, future: Any) -> Outcome:
        if future.cancelled():
            raise EcflowError("The dask scheduler has gone, or cancelled the work. Run again to resume.")
        try:
            outcome: Outcome = future.result()
        except KilledWorker:
            raise WorkerDied from None
        except Exception as error:
            raise EcflowError(
                f"A worker cannot run ecflow ({reason_for(error)[:300]}). Install the same version on each."
            ) from error
        finally:
            future.release()
        if outcome.is_stuck and outcome.worker:
            # A thread cannot be ended, but its process can, if it has a nanny.
            with contextlib.suppress(ValueError, OSError):
                self.client.restart_workers([outcome.worker], raise_for_error=False)
        return outcome


def _run_on_worker(job: Job, name: str) -> Outcome:
    worker = get_worker()
    worker.log_event(STARTS, (name, job.entry.id))
    return replace(run_job(job, worker.state.nthreads, over_the_cluster), worker=worker.address)


@contextlib.contextmanager
def start_cluster(
    cluster: ClusterSection | None, logs: str, scenes_left: Callable[[], int]
) -> Iterator[Cluster]:
    with contextlib.ExitStack() as stack:
        if cluster is None and (client := current_client()):
            workers = Cluster(client)
        elif cluster and cluster.address:
            shown = redact(cluster.address)
            joining = joined(connect(cluster.address, shown, CONNECT_SECONDS), shown, "run again to resume")
            workers = Cluster(stack.enter_context(joining))
        else:
            stack.enter_context(dask.config.set(_SETTINGS))
            with interrupts_deferred():
                workers = _started(cluster or ClusterSection(), logs, scenes_left, stack)
        yield stack.enter_context(workers.listening())


def _started(
    cluster: ClusterSection, logs: str, scenes_left: Callable[[], int], stack: contextlib.ExitStack
) -> Cluster:
    """It is closed with the stack."""
    queue = None
    if cluster.kind == "local":
        stack.enter_context(_main_module_hidden())
    else:
        from ecflow.workflow.execution.job_queue import JobQueue

        queue = JobQueue(cluster, logs, scheduler_options(cluster), scenes_left)
    started = queue.cluster if queue else _local(cluster)
    stack.callback(_close, started)
    workers = Cluster(stack.enter_context(Client(started, set_as_default=False)))
    if queue:
        workers.check = queue.check
        workers.most_slots = cluster.slots
    return workers


def current_client() -> Client | None:
    try:
        return default_client()
    except ValueError:
        return None


def scheduler_options(cluster: ClusterSection) -> dict[str, object]:
    return {"dashboard": bool(cluster.dashboard), "dashboard_address": cluster.dashboard or f"{LOOPBACK}:0"}


def _local(cluster: ClusterSection) -> LocalCluster:
    return LocalCluster(
        n_workers=(cluster.slots or 1) // cluster.threads,
        threads_per_worker=cluster.threads,
        memory_limit=cluster.memory or 0,
        protocol="tcp://",
        host=LOOPBACK,
        dashboard_address=None,
        scheduler_kwargs=scheduler_options(cluster),
        worker_dashboard_address=None,
        silence_logs=logging.CRITICAL,
    )


def _close(cluster: SpecCluster) -> None:
    with interrupts_deferred(), contextlib.suppress(TimeoutError):
        cluster.close(timeout=60)


@contextlib.contextmanager
def _main_module_hidden() -> Iterator[None]:
    """A new process imports the main script, and one without a `__main__` guard would start the run again."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = stand_in = types.ModuleType("__main__")
    vars(stand_in).update({key: value for key, value in vars(main).items() if not key.startswith("__")})
    try:
        yield
    finally:
        sys.modules["__main__"] = main
