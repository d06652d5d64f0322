"""Where a scene's own graph is computed: in the thread that took the scene, or over the whole cluster."""

import contextlib
import copy
import logging
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextvars import ContextVar
from typing import Any

import dask
import dask.local
import dask.threaded
import distributed
from dask.base import get_scheduler
from dask.typing import Key
from distributed.comm import CommClosedError

from ecflow.errors import EcflowError

Get = Callable[..., object]
Check = Callable[[], None]

_POLL_SECONDS = 0.2
_CLIENT_LOGGERS = ("distributed", "distributed.client", "tornado", "asyncio")


class _Router:
    """dask's choice of scheduler is process-wide, but each thread of a worker has a scene of its own."""

    def __init__(self) -> None:
        self._chosen: ContextVar[Get | None] = ContextVar("ecflow_scheduler", default=None)
        self._guard, self._users = threading.Lock(), 0
        self._usual: str | Get | None = None

    def __call__(self, graph: object, keys: object, **options: object) -> object:
        return self.in_this_thread(graph, keys, **options)

    @property
    def in_this_thread(self) -> Get:
        return self._chosen.get() or self._for_others()

    def _for_others(self) -> Get:
        if self._usual is not None:
            return get_scheduler(scheduler=self._usual)
        try:
            return distributed.get_client().get
        except ValueError:
            return dask.threaded.get

    @contextlib.contextmanager
    def choose(self, get: Get) -> Iterator[None]:
        with self._guard:
            if not self._users:
                self._usual = dask.config.get("scheduler", None)
                self._setting = dask.config.set(scheduler=self)
            self._users += 1
        token = self._chosen.set(get)
        try:
            yield
        finally:
            self._chosen.reset(token)
            with self._guard:
                self._users -= 1
                if not self._users:
                    self._setting.__exit__(None, None, None)


_router = _Router()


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


def in_this_thread(check: Check) -> contextlib.AbstractContextManager[None]:
    """`check` is called before each task, and stops the work by raising."""

    def get(graph: Mapping[Key, object], keys: list[Key], **_: object) -> object:
        before_each_task = (None, None, lambda *_: check(), None, None)
        return dask.local.get_sync(graph, keys, callbacks=[before_each_task])

    return _router.choose(get)


@contextlib.contextmanager
def over_the_cluster(check: Check) -> Iterator[None]:
    """Hand the graph to the scheduler, from a worker. Each task reads its own tile, and writes it."""
    worker = distributed.get_worker()
    # Under TLS, a worker has only the certificate of its own role.
    security: Any = copy.copy(worker.security)
    security.tls_client_cert, security.tls_client_key = security.tls_worker_cert, security.tls_worker_key
    # Not the worker's shared client: closing this one withdraws the tasks, and it leaves dask's settings alone.
    with distributed.Client(worker.scheduler.address, security=security, set_as_default=False) as client:
        client.unsubscribe_topic("warn")
        # A scene's later stages come here again, in a thread that has already left the pool.
        with contextlib.suppress(KeyError):
            distributed.secede()

        def get(graph: Mapping[Key, object], keys: list[Key], **_: object) -> object:
            futures = client.get(graph, keys, sync=False)
            for future in distributed.futures_of(futures):
                while not future.done():
                    check()
                    with contextlib.suppress(TimeoutError):
                        future.exception(timeout=_POLL_SECONDS)
            return client.gather(futures)

        with _router.choose(get):
            yield
