"""Running a workflow from a command."""

import sys
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from typer import Exit

import ecflow

if TYPE_CHECKING:
    from ecflow.workflow.results.status import Status

SOME_FAILED, INTERRUPTED = 1, 130


def run_until_stopped(
    workflow: str | Mapping[str, object],
    scheduler: str | None,
    once_started: Callable[[], None] | None = None,
) -> "Status":
    """`once_started` is called when the settings have passed their checks, and the run holds the output folder."""
    waiting = [once_started] if once_started else []

    def listen(_: "Status") -> None:
        while waiting:
            waiting.pop()()

    try:
        return ecflow.run_workflow(workflow, scheduler=scheduler, progress=listen)
    except KeyboardInterrupt:
        print("Stopped. What is done is kept: run the workflow again to resume.", file=sys.stderr)
        raise Exit(INTERRUPTED) from None
