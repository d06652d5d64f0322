"""Which dask scheduler computes ecflow's graphs.

Each thread of a workflow has a scene of its own, and dask's default scheduler is one for the whole process. So the
choice is kept for each thread, and every computation passes it to dask as `scheduler=`.
"""

import contextlib
import ctypes
import random
import sys
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import dask.local
import dask.threaded
from dask.base import get_scheduler
from dask.callbacks import add_callbacks
from dask.typing import Key

from ecflow.graph.progress import CALLBACKS, Step, is_followed, label_of, progress_bar, report

if TYPE_CHECKING:
    from distributed import Client

Collection = TypeVar("Collection")
Check = Callable[[], None]  # stops the work by raising
_POLL_SECONDS = 0.2
# So many of a graph's tasks stand for all in its progress.
_TASKS_POLLED = 200
_UNFINISHED = ("waiting", "queued", "no-worker", "processing")


@dataclass(frozen=True)
class Scheduler:
    get: Callable[..., object] | None  # None leaves the choice to dask
    client: "Client | None" = None  # if the tasks run on a cluster


_chosen: ContextVar[Scheduler | None] = ContextVar("ecflow_scheduler", default=None)


@contextlib.contextmanager
def computing_with(scheduler: Scheduler) -> Iterator[None]:
    token = _chosen.set(scheduler)
    try:
        yield
    finally:
        _chosen.reset(token)


def current_scheduler() -> Scheduler:
    """The one chosen for this thread, or else the user's."""
    if chosen := _chosen.get():
        return chosen
    if "distributed" in sys.modules:
        owner = getattr(get_scheduler(), "__self__", None)
        return Scheduler(None, owner if isinstance(owner, sys.modules["distributed"].Client) else None)
    # Left to choose, dask would import `distributed`, which takes longer than a small scene does.
    is_configured = {"scheduler", "scheduler-address", "scheduler_address"} & set(dask.config.config)
    return Scheduler(None if is_configured else dask.threaded.get)


@contextlib.contextmanager
def showing_progress() -> Iterator[None]:
    """Within this, the graphs of the current scheduler move a bar, if a terminal or a notebook would show one."""
    with progress_bar(), contextlib.ExitStack() as stack:
        if is_followed() and (client := current_scheduler().client):
            stack.enter_context(computing_with(Scheduler(partial(gathered, client), client)))
        elif is_followed():
            stack.enter_context(add_callbacks(CALLBACKS))
        yield


def gathered(
    client: "Client", graph: Any, keys: list[Key], check: Check = lambda: None, **options: Any
) -> object:
    """As `client.get`, but it calls `check` while it waits, and reports how far the tasks are."""
    from distributed import futures_of

    tasks = list(graph if isinstance(graph, Mapping) else graph.__dask_graph__()) if is_followed() else []
    label = label_of(tasks)
    scheduler: Any = client.scheduler
    polled = random.Random(0).sample(tasks, min(len(tasks), _TASKS_POLLED))
    futures = client.get(graph, keys, sync=False, **options)
    for future in futures_of(futures):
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


def computed(collection: Collection) -> Collection:
    """A dask or xarray object in memory. Anything else comes back as it is."""
    if not dask.is_dask_collection(collection):
        return collection
    return collection.compute(scheduler=current_scheduler().get)  # type: ignore[attr-defined]


def here(graph: Mapping[Key, object], keys: list[Key], **options: Any) -> object:
    """Computes in this thread. Asked for by its name, this scheduler would make dask import `distributed`."""
    return dask.local.get_sync(graph, keys, **options)


def in_threads(count: int = 1, check: Check = lambda: None) -> Scheduler:
    """With a count of 1, in the calling thread. `check` is called before each task."""

    def get(graph: Mapping[Key, object], keys: list[Key], **_: object) -> object:
        callbacks = [(None, None, lambda *_: check(), None, None), CALLBACKS]
        if count == 1:
            return here(graph, keys, callbacks=callbacks)
        return dask.threaded.get(graph, keys, num_workers=count, callbacks=callbacks)

    return Scheduler(get)


_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release_freed_memory() -> None:
    """For the gaps between passes: glibc keeps what a thread frees, and the next pass may run on other threads."""
    if _malloc_trim:
        _malloc_trim(ctypes.c_size_t(0))
