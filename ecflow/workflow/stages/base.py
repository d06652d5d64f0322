"""A stage of a workflow, and the scene that it works on."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Generic, TypeVar

import xarray as xr

from ecflow.graph.schedulers import over_the_cluster
from ecflow.model.option_kinds import Holds
from ecflow.model.options import Options
from ecflow.model.targets import Library, Solids
from ecflow.readers import fingerprint
from ecflow.readers.stores import open_scores
from ecflow.stages.computed import held_if_small
from ecflow.stages.detect.detection import build_result
from ecflow.stages.detect.fitted_run import FittedRun
from ecflow.stages.detect.plan import Plan
from ecflow.stages.inputs import open_input
from ecflow.storage.locations import Location, redact
from ecflow.workflow.config.loading import errors_under, resolve
from ecflow.workflow.results.output import Output
from ecflow.workflow.results.records import StageRecord, Table
from ecflow.workflow.sources.entries import SceneEntry
from ecflow.workflow.sources.inputs import SharedInputs
from ecflow.workflow.stamps import digest

_Options = TypeVar("_Options", bound=Options)

# With fewer tiles, handing a scene to the scheduler costs more than it gains.
TILES_WORTH_SPREADING = 4


@dataclass
class SceneWork:
    """One scene, on the worker that runs its stages."""

    entry: SceneEntry
    inputs: SharedInputs
    output: Output
    check: Callable[..., None] = lambda now=False: None  # raises once the run has stopped
    may_spread: bool = False  # over the cluster, which has idle threads
    piece: Mapping[str, slice] = field(default_factory=dict)  # a dry run takes only part of the scene
    done: dict[str, StageRecord] = field(default_factory=dict)  # the stages so far, by name
    # The running stage's record from other settings, if it `can_extend` that.
    extends: StageRecord | None = None
    unkept: Callable[[], Plan] | None = None  # gives the run whose maps the workflow does not keep

    @cached_property
    def whole_scene(self) -> xr.Dataset:
        return self.inputs.open(self.entry)

    @property
    def scene(self) -> xr.Dataset:
        return self.whole_scene.isel(self.piece) if self.piece else self.whole_scene

    def spreading(self, array: xr.DataArray) -> contextlib.AbstractContextManager[None]:
        """Within this, work of as many tiles as the array has goes to the whole cluster, if that is worth it."""
        is_worth_it = self.may_spread and array.data.npartitions >= TILES_WORTH_SPREADING
        return over_the_cluster(self.check) if is_worth_it else contextlib.nullcontext()

    @cached_property
    def scores(self) -> xr.Dataset:
        """What `detect` stored, or would have stored had it kept all."""
        if self.fitted_run:
            return self.fitted_run.result
        if self.unkept:
            return held_if_small(build_result(self.unkept()))
        store = self.output.store(self.entry.id)
        return open_scores(store.location, storage_options=store.storage_options)

    @cached_property
    def fitted_run(self) -> FittedRun | None:
        """For solid targets whose maps are not stored."""
        is_solid = Library.of(self.inputs.targets or None).kind is Solids
        return FittedRun.of(self.unkept()) if self.unkept and is_solid else None


class Stage(ABC, Generic[_Options]):
    """Made once for a run, which checks its settings, and then sent to the workers.

    A subclass's docstring describes its section in the JSON Schema.
    """

    name: ClassVar[str]  # of its section in the workflow file
    options_class: type[_Options]  # the keys of that section
    table: ClassVar[Table | None] = None  # what its rows become in the output folder

    def __init__(self, given: dict[str, object], inputs: SharedInputs, earlier: Sequence["Stage"]) -> None:
        """`given` holds the section's values that are not at their default."""
        self.inputs, self.given = inputs, dict(given)
        self.scene_files: dict[str, tuple[Holds, str]] = {}
        opened: dict[str, object] = {}
        for name, value in given.items():
            with errors_under(f"{self.name}.{name}"):
                self.options_class.declared()[name].kind.check(name, value)
        with errors_under(self.name):
            options = self.options_class.of(given)
        # Format 1 stamps its layers in this order: mask, exclude, classes.
        for name, (holds, path) in sorted(options.files().items(), reverse=True):
            location = resolve(path, inputs.folder)
            with errors_under(f"{self.name}.{name}"):
                if holds in (Holds.STATISTICS, Holds.SPECTRA, Holds.CLASSES):
                    content = open_input(holds, location, None, inputs.access.to_read(location))
                    if isinstance(content, xr.Dataset | xr.DataArray):
                        content = content.load(scheduler="sync")
                    opened[name] = self.given[name] = content
                else:
                    self.scene_files[name] = holds, location
                    del self.given[name]
                    if "{stem}" not in location and "{id}" not in location:
                        fingerprint(location, inputs.access.to_read(location))
        self.options = options.replace(**opened)
        self.settings_stamp = digest(self.given, sorted(self.scene_files))

    @classmethod
    def is_wanted(cls, inputs: SharedInputs, has_section: bool) -> bool:
        """Whether a workflow runs this stage."""
        return True

    @abstractmethod
    def run(self, work: SceneWork, earlier: StageRecord | None) -> StageRecord:
        """Give the stage's rows and facts. `earlier` is its record from a run with the same stamp, if any."""

    def join(self, work: SceneWork) -> None:
        """Tell the scene what later stages need of this one, whether or not it has to run."""

    def stamp(self, entry: SceneEntry) -> str:
        """Changes with the stage's own settings and files. A change in an earlier stage redoes this one anyway."""
        return digest(self.settings_stamp, self.fingerprints(self.files_of(entry).values()))

    def is_intact(self, record: StageRecord, entry: SceneEntry, output: Output) -> bool:
        """Whether the files that the stage wrote for a scene are as it left them."""
        return True

    def can_extend(self, record: StageRecord, entry: SceneEntry, output: Output) -> bool:
        """Whether the files of a record with another stamp are still right, and only lack something."""
        return False

    def withdraw(self, entry: SceneEntry, output: Output) -> None:
        """Keep those files from opening, since they come from other input or settings."""

    def options_for(self, work: SceneWork) -> _Options:
        """With the files open that differ from scene to scene."""
        opened = {}
        for name, location in self.files_of(work.entry).items():
            holds, access = self.scene_files[name][0], self.inputs.access
            content = open_input(holds, location, work.whole_scene, access.to_read(location))
            opened[name] = content.isel(work.piece) if isinstance(content, xr.DataArray) else content
        return self.options.replace(**opened)

    def files_of(self, entry: SceneEntry) -> dict[str, str]:
        stem = Location(entry.location).stem
        return {
            n: p.replace("{id}", entry.id).replace("{stem}", stem) for n, (_, p) in self.scene_files.items()
        }

    def fingerprints(self, locations: Iterable[str]) -> list[tuple[str, str]]:
        return [(redact(file), self.inputs.fingerprint(file)) for file in locations]
