"""Using a dask cluster: joining another's, and handing it a scene's tiles from one of its workers."""

import contextlib
import logging
import os
import random
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError
from typing import Any

import distributed
from dask.typing import Key
from distributed.comm import CommClosedError

from ecflow.errors import TASK_WARNINGS, EcflowError, Retry, warn
from ecflow.graph.progress import Step, is_followed, label_of, report
from ecflow.graph.schedulers import Check, Scheduler, computing_with

_POLL_SECONDS = 0.2
# So many of a graph's tasks stand for all in its progress.
_TASKS_POLLED = 200
_UNFINISHED = ("waiting", "queued", "no-worker", "processing")
_CLIENT_LOGGERS = ("distributed", "distributed.client", "tornado", "asyncio")


def connect(address: str, shown: str, seconds: float, set_as_default: bool = False) -> distributed.Client:
    """`shown` is the address without its secrets."""
    try:
        return distributed.Client(address, timeout=seconds, set_as_default=set_as_default)
    except (OSError, ValueError) as error:
        raise EcflowError(
            f"No dask scheduler answers at {shown}. Start one, or give its address as tcp://HOST:PORT."
        ) from error


@contextlib.contextmanager
def joined(client: distributed.Client, address: str, again: str) -> Iterator[distributed.Client]:
    """Use the client of another's cluster, and close it. Losing the cluster is one error, which ends in `again`."""
    with _quiet_client(), client:
        try:
            yield client
        except EcflowError:
            raise
        except distributed.KilledWorker as error:
            raise EcflowError(
                f"The workers at {address} died each time that they ran one task. Give them more memory or "
                f"walltime, and {again}."
            ) from error
        except Exception as error:
            # A call may fail before the client notices, or the client may have found a restarted scheduler.
            was_cut_off = any(
                isinstance(e, CancelledError | CommClosedError) for e in (error, error.__cause__)
            )
            if client.status == "running" and not was_cut_off:
                raise
            raise EcflowError(
                f"The dask scheduler at {address} was lost. Once it is back, {again}."
            ) from error


@contextlib.contextmanager
def _quiet_client() -> Iterator[None]:
    """dask logs a traceback for each connection that it loses."""
    names = () if os.environ.get("ECFLOW_TRACEBACK") else _CLIENT_LOGGERS
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def gathered(
    client: distributed.Client, graph: Any, keys: list[Key], check: Check = lambda: None, **options: Any
) -> object:
    """As `client.get`, but it calls `check` while it waits, and reports how far the tasks are."""
    tasks = list(graph if isinstance(graph, Mapping) else graph.__dask_graph__()) if is_followed() else []
    label = label_of(tasks)
    scheduler: Any = client.scheduler
    polled = random.Random(0).sample(tasks, min(len(tasks), _TASKS_POLLED))
    futures = client.get(graph, keys, sync=False, **options)
    for future in distributed.futures_of(futures):
        while not future.done():
            check()
            with contextlib.suppress(TimeoutError):
                future.exception(timeout=_POLL_SECONDS)
            if label:
                states = client.sync(scheduler.get_task_status, keys=polled).values()
                # The scheduler knows neither the tasks that it has finished with nor those that have yet to arrive.
                if left := sum(state in _UNFINISHED for state in states):
                    report(Step(label, len(polled) - left, len(polled)))
    if label:
        report(Step(label, len(polled), len(polled)))
    return client.gather(futures)


@contextlib.contextmanager
def over_the_cluster(check: Check) -> Iterator[None]:
    """For a task on a worker: within this, its graphs go to the whole cluster, and their warnings come back."""
    security: Any = distributed.get_worker().security
    # Under TLS, a job's worker has only the certificate of its own role.
    security.tls_client_cert = security.tls_client_cert or security.tls_worker_cert
    security.tls_client_key = security.tls_client_key or security.tls_worker_key
    sent: set[str] = set()

    def get(graph: Any, keys: list[Key], **_: object) -> object:
        tasks = dict(graph.__dask_graph__())
        sent.update(map(str, tasks))
        try:
            return gathered(client, tasks, keys, check)
        except (distributed.KilledWorker, CancelledError, CommClosedError) as error:
            raise Retry("Workers were lost while the scene was spread over them.") from error

    with distributed.worker_client() as client, computing_with(Scheduler(get, client)):
        with contextlib.suppress(ValueError):
            client.unsubscribe_topic("warn")  # the run's own client shows them
        yield
        for _, (key, message) in client.get_events(TASK_WARNINGS):
            if key in sent:
                warn(message)
