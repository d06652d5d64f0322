"""Where a command computes."""

import contextlib
from collections.abc import Iterator

from ecflow.storage.locations import redact

CONNECT_SECONDS = 10


@contextlib.contextmanager
def computing(address: str | None = None, resumable: bool = False) -> Iterator[None]:
    """On the cluster at an address, or on the current scheduler. A `resumable` command has the flag --resume."""
    from ecflow.graph.schedulers import showing_progress

    with contextlib.ExitStack() as stack:
        if address:
            from ecflow.graph.cluster import connect, joined

            again = "run this command again" + " with --resume, which keeps what is done" * resumable
            shown = redact(address)
            stack.enter_context(
                joined(connect(address, shown, CONNECT_SECONDS, set_as_default=True), shown, again)
            )
        with showing_progress():
            yield
