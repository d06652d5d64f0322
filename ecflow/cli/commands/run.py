from typing import Annotated

from typer import Argument, Exit, Option

import ecflow
from ecflow.cli import flags
from ecflow.cli.workflows import SOME_FAILED, run_until_stopped


def command(
    workflow: Annotated[str, Argument(help="The workflow's YAML file.")],
    dry_run: Annotated[
        bool, Option("--dry-run", help="List the scenes, and estimate time, memory and size. Write nothing.")
    ] = False,
    scheduler: flags.Scheduler = None,
) -> None:
    """Search an archive of scenes. Run it again to finish whatever is left."""
    if dry_run:
        print(ecflow.run_workflow(workflow, dry_run=True, scheduler=scheduler))
        return
    status = run_until_stopped(workflow, scheduler)
    print(status)
    if status.failed:
        raise Exit(SOME_FAILED)
