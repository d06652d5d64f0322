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
from distributed import Client, KilledWorker, Nanny, Security, SpecCluster, default_client, get_worker

from ecflow.errors import EcflowError
from ecflow.graph.cluster import connect, joined, over_the_cluster
from ecflow.graph.progress import Step
from ecflow.storage.locations import redact
from ecflow.workflow.config.sections import ClusterSection
from ecflow.workflow.execution.dispatch import WorkerDied, Workers
from ecflow.workflow.execution.signals import interrupts_deferred
from ecflow.workflow.execution.task import Job, Outcome, run_job
from ecflow.workflow.execution.worker_settings import (
    LOOPBACK,
    WORKER_ENVIRONMENT,
    WORKER_SETTINGS,
    PrivateWorker,
    scheduler_for,
)
from ecflow.workflow.faults import reason_for

CONNECT_SECONDS = 15
#: The topic under which a worker says that it has begun a scene, and how far the followed one is.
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
        def note(event: tuple[float, tuple[str, str, tuple | None]]) -> None:
            name, scene, step = event[1]
            if name == self._name and step:
                self.note_step(Step(*step))
            elif name == self._name:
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
    worker.log_event(STARTS, (name, job.entry.id, None))

    def send(step: Step) -> None:
        worker.log_event(STARTS, (name, job.entry.id, tuple(step)))

    return replace(run_job(job, worker.state.nthreads, over_the_cluster, send), worker=worker.address)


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
        elif cluster is None or cluster.kind == "local":
            workers = Cluster(stack.enter_context(local_client(cluster or ClusterSection())))
        else:
            from ecflow.workflow.execution.job_queue import JobQueue

            stack.enter_context(dask.config.set(_SETTINGS))
            with interrupts_deferred():
                queue = JobQueue(cluster, logs, scenes_left, stack)
                workers = Cluster(_client_of(queue.cluster, stack), queue.check)
            workers.most_slots = cluster.slots
        yield stack.enter_context(workers.listening())


@contextlib.contextmanager
def local_client(cluster: ClusterSection, set_as_default: bool = False) -> Iterator[Client]:
    """Of new worker processes on this machine. Their keys are made for them, and held in memory."""
    keys = Security.temporary()
    place = {"host": LOOPBACK, "protocol": "tls", "security": keys}
    scheduler, options = scheduler_for(cluster.dashboard)
    nanny = place | {
        "worker_class": PrivateWorker,
        "dashboard": False,
        "nthreads": cluster.threads,
        "memory_limit": cluster.memory or 0,
        "silence_logs": logging.CRITICAL,
    }
    count = (cluster.slots or 1) // cluster.threads
    with dask.config.set(_SETTINGS), _main_module_hidden(), contextlib.ExitStack() as stack:
        with interrupts_deferred():
            started = SpecCluster(
                scheduler={"cls": scheduler, "options": place | options | {"port": 0}},
                workers={name: {"cls": Nanny, "options": nanny} for name in range(count)},
                security=keys,
                silence_logs=logging.CRITICAL,
            )
            client = _client_of(started, stack, set_as_default)
        yield client


def _client_of(started: SpecCluster, stack: contextlib.ExitStack, set_as_default: bool = False) -> Client:
    """Both are closed with the stack."""
    stack.callback(_close, started)
    return stack.enter_context(Client(started, set_as_default=set_as_default))


def current_client() -> Client | None:
    try:
        return default_client()
    except ValueError:
        return None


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
