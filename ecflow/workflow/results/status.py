"""How far a run is, as it tells its caller and as `run.json` tells everyone else."""

import io
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Literal

from ecflow.errors import EcflowError
from ecflow.storage.locations import PathOrUrl, StorageOptions
from ecflow.workflow.results.lock import holder_of
from ecflow.workflow.results.output import RECORDS, RUN, STATUS, Output

if TYPE_CHECKING:
    import pandas as pd

RunState = Literal["running", "finished", "stopped"]
STATUS_COLUMNS = ("scene", "state", "seconds", "error")


@dataclass(frozen=True)
class Status:
    """The counts of a run. `stopped` means that scenes are left, and that running it again resumes."""

    output: Output = field(compare=False)
    state: RunState
    activity: str = ""
    total: int = 0
    done: int = 0
    failed: int = 0
    reused: int = 0  # of those done, by an earlier run
    warned: int = 0  # of those done, with warnings in their records
    running: int = 0
    detections: int | None = 0
    seconds: float = 0.0
    seconds_left: float | None = None
    failures: dict[str, str] = field(default_factory=dict)  # the first few, with their reasons
    # The few scenes that have run longest, with their seconds so far.
    at_work: dict[str, float] = field(default_factory=dict)
    objects: int | None = None  # None where the run does not identify any
    # Only a folder of format 1 has scenes that are done with wrong scores. Now such a scene fails.
    mismatched: int = 0
    mismatches: dict[str, str] = field(default_factory=dict)  # the first few, with their warnings

    @property
    def left(self) -> int:
        return self.total - self.done - self.failed

    def table(self) -> "pd.DataFrame":
        """`status.csv`: a row for each scene that is done or has failed."""
        import pandas as pd

        text = self.output.child(STATUS).read_bytes() or ",".join(STATUS_COLUMNS).encode()
        kinds = dict.fromkeys(STATUS_COLUMNS, "str") | {"seconds": "float"}
        return pd.read_csv(io.BytesIO(text), dtype=kinds, keep_default_na=False)

    def write(self) -> None:
        self.output.write_document(RUN, "run", {name: getattr(self, name) for name in _stored_fields()})

    def __str__(self) -> str:
        state = f"{self.state} ({self.activity})" if self.activity else self.state
        counts = [f"{self.done:,} of {self.total:,} scenes done"]
        counts += [f"{self.reused:,} of them before this run"] if self.reused else []
        counts += [f"{self.failed:,} failed", *([f"{self.left:,} left"] if self.left else [])]
        counts += [f"{self.running:,} at work"] if self.running else []
        timing = f"{duration(self.seconds)} {'so far' if self.state == 'running' else 'in all'}"
        timing += f", about {duration(self.seconds_left)} left" if self.seconds_left is not None else ""
        found = [] if self.objects is None else [f"{self.objects:,} object{'s' * (self.objects != 1)}"]
        found += (
            []
            if self.detections is None
            else [f"{self.detections:,} detection{'s' * (self.detections != 1)}"]
        )
        lines = [f"{self.output}: {state}", ", ".join(counts)]
        lines.append(f"{', '.join(found)}; {timing}")
        if self.mismatched:
            lines.append(f"Wrong scores in {self.mismatched:,} of the scenes are left out of the tables:")
            lines += [f"  {scene}: {message}" for scene, message in list(self.mismatches.items())[:3]]
            lines += [f"  and {self.mismatched - 3:,} more"] if self.mismatched > 3 else []
        lines += [f"Warnings for {self.warned:,} of the scenes are in {RECORDS}/"] if self.warned else []
        lines += [f"  at work: {scene}, for {duration(seconds)}" for scene, seconds in self.at_work.items()]
        lines += [f"  failed: {scene}: {reason}" for scene, reason in self.failures.items()]
        if self.failed > len(self.failures):
            lines.append(f"  and {self.failed - len(self.failures):,} more: see {STATUS}")
        if self.state == "stopped":
            lines.append("Run the workflow again to resume.")
        return "\n".join(lines)


def workflow_status(output: PathOrUrl, *, storage_options: StorageOptions = None) -> Status:
    """The state of the run in an output folder, during or after it, from any machine that sees the folder.

    Args:
        output: The workflow's output folder, as a path or URL.
        storage_options: For fsspec, such as credentials.

    Returns:
        The run's `state`, its counts `total`, `done`, `failed`, `objects` and `detections`, and the first
        `failures`. Its `table()` has a row for each scene.

    Example:
        >>> status = ecflow.workflow_status("finished")
        >>> status.state, status.done, status.detections
        ('finished', 1, 1)
    """
    folder = Output(output, storage_options)
    # The lock is read first: a run that ends in between has then written its last state.
    holder = holder_of(folder)
    found = folder.read_document(RUN, "run")
    if found is None:
        if holder:
            return Status(folder, "running", f"starting; {holder}")
        state = "holds no run" if folder.exists() else "does not exist"
        raise EcflowError(f"{folder} {state}. Give the output folder of a workflow.")
    status = Status(folder, **{name: found[name] for name in _stored_fields() if name in found})
    if status.state != "running":
        return status
    if holder or (holder := holder_of(folder)):
        return replace(status, activity=f"{status.activity}; {holder}")
    return replace(status, state="stopped", activity="killed", running=0, seconds_left=None, at_work={})


def duration(seconds: float) -> str:
    for most, unit, name in ((120, 1, "s"), (7200, 60, "min"), (172_800, 3600, "h")):
        if seconds < most:
            return f"{seconds / unit:.{int(seconds / unit < 10)}f} {name}"
    return f"{seconds / 86_400:,.1f} days"


def _stored_fields() -> list[str]:
    return [part.name for part in fields(Status) if part.name != "output"]
