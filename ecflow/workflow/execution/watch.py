"""A scene's time limit: its work goes in a thread of its own, which the worker can leave behind."""

import ctypes
from collections.abc import Callable
from concurrent.futures import wait
from typing import TypeVar

from ecflow.readers.remote import POLL_SECONDS, Stalled, Visit, VisitOver, in_background

Value = TypeVar("Value")

# Time for a thread that waits on the network to notice by itself.
GRACE_SECONDS = 1.0


def watched(work: Callable[[], Value], visit: Visit) -> Value:
    """Raises `Stalled` once the visit has gone without progress for its timeout, wherever the work is stuck."""
    if not visit.timeout:
        return work()
    thread, outcome = in_background(work)
    try:
        while not wait([outcome], POLL_SECONDS).done:
            visit.check()
    except Stalled:
        visit.close()
        thread.join(GRACE_SECONDS)
        if thread.is_alive():
            # This ends a loop in Python. A call that is blocked ends when it returns, and uses no core meanwhile.
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(thread.ident or 0), ctypes.py_object(VisitOver)
            )
        raise
    return outcome.result()
