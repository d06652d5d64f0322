"""`run_workflow`."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Literal, overload

from ecflow.errors import noted_warnings
from ecflow.graph.progress import progress_bar
from ecflow.storage.locations import PathOrUrl
from ecflow.workflow.execution.archive import Archive
from ecflow.workflow.execution.runner import Run
from ecflow.workflow.faults import storage_faults
from ecflow.workflow.results.status import Status

if TYPE_CHECKING:
    from ecflow.workflow.execution.estimate import Estimate

Source = PathOrUrl | Mapping[str, object]
Listener = Callable[[Status], None] | None


@overload
def run_workflow(
    workflow: Source,
    *,
    dry_run: Literal[False] = False,
    scheduler: str | None = None,
    progress: Listener = None,
) -> Status: ...
@overload
def run_workflow(workflow: Source, *, dry_run: Literal[True], scheduler: str | None = None) -> "Estimate": ...
def run_workflow(
    workflow: Source, *, dry_run: bool = False, scheduler: str | None = None, progress: Listener = None
) -> "Status | Estimate":
    """Search an archive, or finish what an earlier run left. A scene that fails raises nothing: see `failed`.

    Args:
        workflow: A YAML file, or the same as a mapping, whose paths are relative to the working directory.
        dry_run: Write nothing. List the scenes, and estimate time, memory and size from a trial on a few.
        scheduler: The address of a running dask scheduler, in place of the workflow's `cluster`.
        progress: Called with the `Status` whenever a scene ends, and a few times a second.

    Returns:
        The final status, as from `workflow_status`. A dry run gives its estimate: `scenes`, `seconds`,
        `worker_bytes` and `output_bytes`. Both print as a summary.

    Example:
        >>> status = ecflow.run_workflow("workflow.yaml")
        >>> status.done, status.failed, status.detections
        (1, 0, 1)
    """
    archive = Archive(workflow, scheduler)
    cluster = archive.workflow.cluster
    if cluster and cluster.kind in ("slurm", "pbs") and not dry_run:
        from ecflow.workflow.execution.job_queue import check_queue

        check_queue(cluster)
    with archive.access.scrubbed_errors(), storage_faults():
        with noted_warnings() as warnings:
            archive.prepare()
        if dry_run:
            from ecflow.workflow.execution.estimate import estimate

            return estimate(archive)
        with progress_bar():
            return Run(archive, progress, warnings).execute()
