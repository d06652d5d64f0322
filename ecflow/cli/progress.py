"""Where a command computes, and the bar that it shows meanwhile."""

import contextlib
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

from ecflow.storage.locations import redact

if TYPE_CHECKING:
    from distributed import Client

CONNECT_SECONDS = 10


@contextlib.contextmanager
def computing(scheduler: "str | Client | None" = None, resumable: bool = False) -> Iterator[None]:
    """Compute on the cluster of an address or a client, or on the current scheduler. A terminal gets a bar.

    A `resumable` command has the flag --resume.
    """
    with contextlib.ExitStack() as stack:
        client = (
            stack.enter_context(_on_cluster(scheduler, resumable))
            if isinstance(scheduler, str)
            else scheduler
        )
        if sys.stderr.isatty():
            stack.enter_context(_bar_for_cluster(client) if client else _bar_for_threads())
        yield


def _on_cluster(address: str, resumable: bool) -> contextlib.AbstractContextManager["Client"]:
    from ecflow.graph.cluster import connect, joined

    again = "run this command again" + " with --resume, which keeps what is done" * resumable
    shown = redact(address)
    return joined(connect(address, shown, CONNECT_SECONDS, set_as_default=True), shown, again)


def _bar_for_threads() -> contextlib.AbstractContextManager[object]:
    from dask.diagnostics import ProgressBar

    return ProgressBar(out=sys.stderr)


def _bar_for_cluster(client: "Client") -> contextlib.AbstractContextManager[object]:
    from distributed import progress

    from ecflow.graph.schedulers import Scheduler, computing_with

    def get(graph: object, keys: object, **options: object) -> object:
        futures = client.get(graph, keys, sync=False, **options)
        with contextlib.redirect_stdout(sys.stderr):
            progress(futures, notebook=False, multi=False)
            print()
        return client.gather(futures)

    return computing_with(Scheduler(get, client))
