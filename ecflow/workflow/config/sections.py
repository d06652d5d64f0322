"""The parts of a workflow file, format version 1."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Annotated, Literal, Self

from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, field_validator, model_validator
from pydantic_core import PydanticCustomError

from ecflow.errors import suggest
from ecflow.model.opening import GasOptions, SceneOptions, SpectraOptions
from ecflow.model.option_kinds import WholeNumber
from ecflow.model.options import option
from ecflow.stages.detect.options import DetectOptions
from ecflow.stages.find.options import FindOptions
from ecflow.stages.identify.options import IdentifyOptions
from ecflow.stages.plumes.options import PlumesByScene
from ecflow.workflow.config.keys import NO_BOOLEAN, Number, Section, Text, Texts, listed, with_keys_of

WORKFLOW_FORMAT = 1

_QUEUE_KEYS = {"jobs", "min_jobs", "cores", "processes", "memory", "walltime", "queue", "account"}
_QUEUE_KEYS |= {"host", "interface", "directives", "prologue", "options", "dashboard"}
CLUSTER_KEYS = {
    "threads": {"workers"},
    "local": {"workers", "threads", "memory", "dashboard"},
    "address": {"address"},
    "slurm": _QUEUE_KEYS,
    "pbs": _QUEUE_KEYS,
}


def _short_for(key: str) -> Callable[[object], object]:
    return lambda value: value if isinstance(value, dict) else {key: value}


def _size(text: str) -> str:
    try:
        if parse_bytes(text) >= 2**27:
            return text
    except ValueError:
        pass
    raise ValueError("should be a size of at least 128 MiB with its unit, such as 8GB")


Count = Annotated[int, Field(ge=1, le=1024), NO_BOOLEAN]
Word = Annotated[str, Field(pattern=r"^[\w.,@:+-]+$")]


@with_keys_of(SceneOptions)
class ScenesSection(Section):
    """Where the scenes are, which to take, and how to open them."""

    path: Texts = Field(
        description="Files, folders, globs, STAC documents or APIs, or text files that list scenes."
    )
    bbox: tuple[Number, Number, Number, Number] | None = Field(
        default=None, description="STAC only: west, south, east and north, in degrees."
    )
    dates: tuple[Text | None, Text | None] | None = Field(
        default=None,
        description="STAC only: first and last date or time, both included; null for an open end.",
    )
    max_cloud_cover: Annotated[float, Field(ge=0, le=100), NO_BOOLEAN] | None = Field(
        default=None, description="STAC only: the most eo:cloud_cover, in percent."
    )
    asset: Text | None = Field(
        default=None,
        description="STAC only: the key of the asset with the cube, or a pattern for it or its file.",
    )
    collections: Texts | None = Field(default=None, description="STAC only: the collections to take.")
    protocol: Literal["https", "s3"] | None = Field(
        default=None,
        description="STAC only: how to reach an asset that is offered both ways. By default https.",
    )
    mosaic: bool = Field(default=False, description="Search the tiles of one grid and one day as one scene.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.path:
            raise ValueError("is empty: name at least one scene")
        if self.bbox:
            west, south, east, north = self.bbox
            if not (abs(west) <= 180 and abs(east) <= 180 and -90 <= south <= north <= 90):
                raise ValueError("bbox should be [west, south, east, north], in degrees")
        first, last = self.period
        if first and last and first > last:
            raise ValueError("dates should give the earlier one first")
        return self

    @property
    def period(self) -> tuple[datetime | None, datetime | None]:
        first, last = self.dates or (None, None)
        return _moment(first, end=False), _moment(last, end=True)


def _moment(text: str | None, end: bool) -> datetime | None:
    if text in (None, ".."):
        return None
    try:
        moment = datetime.fromisoformat(text)
        if end and re.fullmatch(r"\d{4}-?\d\d-?\d\d", text):
            moment += timedelta(days=1, microseconds=-1)
    except (ValueError, OverflowError):
        raise ValueError(f"dates should be like 2024-03-31 or 2024-03-31T12:00Z, not {text!r}") from None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


@with_keys_of(SpectraOptions, GasOptions)
class TargetSection(Section):
    """A file of spectra, or of a gas's absorption."""

    path: Text | None = Field(default=None, description="A spectrum, a library, or a folder of spectra.")
    gas: Text | None = Field(
        default=None, description="In place of path: a unit absorption or a radiance table."
    )

    @field_validator("*")
    @classmethod
    def _suits_the_file(cls, value: object, info: ValidationInfo) -> object:
        is_gas, key = bool(info.data.get("gas")), str(info.field_name)
        keys = (GasOptions if is_gas else SpectraOptions).declared()
        if key not in ("path", "gas", *keys):
            meant = "spectra, not for a gas" if is_gas else "a gas, not for spectra"
            raise PydanticCustomError("misplaced", f"is for {meant}.{suggest(key, keys)}")
        return value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.path is None) == (self.gas is None):
            raise ValueError("needs either path or gas")
        return self


class FindForWorkflows(FindOptions):
    max_per_scene: int = option(
        10_000, WholeNumber(1, 1_000_000), "The most detections to keep from one scene."
    )


@with_keys_of(DetectOptions)
class DetectSection(Section):
    """The options of ecflow.detect. In the path of a layer, {stem} and {id} stand for the scene's."""


@with_keys_of(FindForWorkflows)
class FindSection(Section):
    """Which pixels become detections."""


@with_keys_of(IdentifyOptions)
class IdentifySection(Section):
    """The options of ecflow.identify."""


@with_keys_of(PlumesByScene)
class PlumesSection(Section):
    """The options of ecflow.find_plumes, and a table of winds by scene."""


class QuicklookSection(Section):
    """The thumbnail that the report's map shows of a scene without objects."""

    size: Annotated[int, Field(ge=0, le=2048), NO_BOOLEAN] = Field(
        default=256, description="The most pixels on a side of a thumbnail; 0 makes none."
    )


class ClusterSection(Section):
    """Where the work runs."""

    kind: Literal["threads", "local", "slurm", "pbs", "address"] = "local"
    address: Text | None = Field(
        default=None, description="A running scheduler, such as tcp://127.0.0.1:8786."
    )
    workers: Count | None = Field(
        default=None, description="Threads, or local processes; by default one for each core."
    )
    threads: Count = Field(default=1, description="Threads in each local process.")
    memory: Annotated[Text, AfterValidator(_size)] | None = Field(
        default=None,
        description="The limit of a local process, or what a job asks for (2GB a core by default).",
    )
    jobs: Annotated[int, Field(ge=1, le=10_000), NO_BOOLEAN] = Field(
        default=1, description="The most jobs at a time."
    )
    min_jobs: Annotated[int, Field(ge=0), NO_BOOLEAN] = Field(
        default=0, description="Jobs to keep even when they are idle."
    )
    cores: Count = Field(default=1, description="Cores in each job.")
    processes: Count | None = Field(
        default=None, description="Worker processes in each job; one a core by default."
    )
    walltime: Annotated[str, Field(pattern=r"^(\d+-)?\d+(:\d\d){0,2}$")] = Field(
        default="01:00:00", description="The time limit of a job. One that ends is replaced."
    )
    queue: Word | None = Field(default=None, description="The partition or queue.")
    account: Word | None = Field(default=None, description="The account to charge.")
    host: Word | None = Field(default=None, description="The address of this machine, as the jobs see it.")
    interface: Word | None = Field(
        default=None, description="In place of host: a network interface, such as ib0."
    )
    directives: Texts = Field(default=[], description="More #SBATCH or #PBS lines, without that prefix.")
    prologue: Texts = Field(default=[], description="Shell lines that each job runs before its workers.")
    options: dict[str, object] = Field(default={}, description="Further keyword arguments for dask-jobqueue.")
    dashboard: Word | None = Field(
        default=None, description="Where to serve dask's dashboard: 127.0.0.1:8787."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = self.model_fields_set - {"kind"}
        if self.address and "kind" not in self.model_fields_set:
            self.kind = "address"
        takes = CLUSTER_KEYS[self.kind]
        if key := min(given - takes, default=None):
            raise ValueError(
                f"{key} has no effect on the kind {self.kind}.{suggest(key, takes)} That takes "
                f"{', '.join(sorted(takes))}"
            )
        if self.kind == "address" and not self.address:
            raise ValueError("needs the scheduler's address")
        if self.min_jobs > self.jobs:
            raise ValueError("min_jobs should not be more than jobs")
        if self.cores % (self.processes or 1):
            raise ValueError("processes should divide cores")
        if self.host and self.interface:
            raise ValueError("takes host or interface, not both")
        return self

    @property
    def slots(self) -> int | None:
        """How many scenes run at once, at most; None where only the scheduler knows."""
        if self.kind in ("slurm", "pbs"):
            return self.jobs * self.cores
        if self.kind == "address":
            return None
        return (self.workers or max(1, CPU_COUNT // self.threads)) * self.threads


class ReviewsSection(Section):
    """An analyst's verdicts on objects."""

    path: Text | None = Field(
        default=None,
        description="A CSV of id, verdict and note, which no run overwrites. By default reviews.csv in the output.",
    )
    confusers: bool = Field(
        default=False, description="Let the objects marked false compete with the targets."
    )
    sharpen: bool = Field(
        default=False, description="Move each target's spectrum towards its objects that are marked true."
    )


class SitesSection(Section):
    """How objects are joined across scenes."""

    distance: Annotated[float, Field(ge=0, le=100_000), NO_BOOLEAN] | None = Field(
        default=None,
        description="How many metres may lie between two sightings of a site. By default 1.5 pixels, and 5 for plumes.",
    )


def box_or_path(given: object) -> str | tuple[float, ...]:
    parts = re.split(r"[,\s]+", given.strip(" []")) if isinstance(given, str) else given
    try:
        west, south, east, north = (float(str(part)) for part in parts)  # type: ignore[attr-defined]
    except (TypeError, ValueError):
        if isinstance(given, str) and re.search(r"[^\d\s,.\[\]-]", given):
            return given
    else:
        if abs(west) <= 180 and abs(east) <= 180 and west != east and -90 <= south < north <= 90:
            return west, south, east, north
    raise ValueError("should be a vector file, or [west, south, east, north] in degrees")


def _scratch_size(text: str) -> str:
    if not re.fullmatch(r"0|\d{1,15}(\.\d+)? ?[kMGT]?i?B", text, re.IGNORECASE):
        raise ValueError("should be a size with its unit, such as 8GB, or 0")
    parse_bytes(text)
    return text


class ScratchSection(Section):
    """Where a worker keeps the scenes that it is working on."""

    size: Annotated[Text, AfterValidator(_scratch_size)] = Field(
        default="8GB", description="For each thread. A scene that does not fit is streamed."
    )
    folder: Text | None = Field(
        default=None, description="On the workers. By default their temporary folder."
    )


_ShortTarget = Annotated[
    TargetSection, BeforeValidator(_short_for("path"), json_schema_input_type=Text | TargetSection)
]
Keep = Literal["all", "best", "objects"]
_ClusterKind = Literal["threads", "local", "slurm", "pbs"]


class Workflow(Section):
    """A search of many scenes, for `ecflow run`. Paths are relative to this file."""

    version: Annotated[Literal[1], BeforeValidator(lambda v: 1 if v in ("1", 1.0) and v is not True else v)]
    scenes: Annotated[
        ScenesSection,
        BeforeValidator(_short_for("path"), json_schema_input_type=Text | list[Text] | ScenesSection),
    ]
    targets: Annotated[
        list[_ShortTarget], BeforeValidator(listed, json_schema_input_type=_ShortTarget | list[_ShortTarget])
    ] = Field(default=[], description="What to look for. Leave it out to find anomalies with rx.")
    area: Annotated[Text | tuple[float, float, float, float], BeforeValidator(box_or_path)] | None = Field(
        default=None,
        description="A vector file, or west, south, east and north in degrees. It selects scenes and limits the rows.",
    )
    reviews: Annotated[
        ReviewsSection, BeforeValidator(_short_for("path"), json_schema_input_type=Text | ReviewsSection)
    ] = Field(default_factory=ReviewsSection)
    keep: Keep = Field(
        default="all",
        description="What is stored: all score maps, one map of each pixel's best target, or only the objects.",
    )
    sites: SitesSection = Field(default_factory=SitesSection)
    output: Text = Field(description="The folder or URL for the results.")
    cluster: Annotated[
        ClusterSection | None,
        BeforeValidator(_short_for("kind"), json_schema_input_type=_ClusterKind | ClusterSection),
    ] = Field(default=None, description="By default the current dask client, or else a local cluster.")
    retries: Annotated[int, Field(ge=0, le=100), NO_BOOLEAN] = Field(
        default=6, description="How often a scene is tried again after an I/O error that may pass."
    )
    timeout: Annotated[float, Field(gt=0, le=1e7), NO_BOOLEAN] | None = Field(
        default=None, description="Seconds that a scene may go without progress before it fails."
    )
    scratch: Annotated[
        ScratchSection,
        BeforeValidator(_short_for("size"), json_schema_input_type=Text | Literal[0] | ScratchSection),
    ] = Field(
        default=ScratchSection(), description="Room on each worker's disk for remote and compressed scenes."
    )
    storage_options: dict[str, object] = Field(
        default={}, description="For fsspec. ${NAME} stands for an environment variable."
    )
    output_storage_options: dict[str, object] | None = Field(
        default=None, description="For the output, where it needs others than the input."
    )
    detect: DetectSection = Field(default_factory=DetectSection)
    find: FindSection = Field(default_factory=FindSection)
    identify: IdentifySection = Field(default_factory=IdentifySection)
    plumes: PlumesSection = Field(default_factory=PlumesSection)
    quicklook: QuicklookSection = Field(default_factory=QuicklookSection)
