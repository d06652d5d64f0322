"""Using a dask cluster: joining another's, and handing it a scene's tiles from one of its workers."""

import contextlib
import logging
import os
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

import distributed
from dask.typing import Key
from distributed.comm import CommClosedError

from ecflow.errors import TASK_WARNINGS, EcflowError, Retry, warn
from ecflow.graph.schedulers import Check, Scheduler, computing_with, gathered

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
