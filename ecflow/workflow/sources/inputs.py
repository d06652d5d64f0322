"""What every stage works from: the targets, read once, and the way to open a scene."""

from dataclasses import dataclass, field, replace
from functools import partial

import xarray as xr
from dask.utils import parse_bytes

from ecflow.errors import EcflowError
from ecflow.graph.windows import source_of
from ecflow.model.opening import GasOptions, SceneOptions, SpectraOptions
from ecflow.model.targets import Library, Solids
from ecflow.readers import open_scene, open_targets
from ecflow.readers.caching import decode_once
from ecflow.readers.discovery import fingerprint
from ecflow.readers.file import File
from ecflow.readers.gas import gas_target
from ecflow.readers.remote import Scratch, Visit
from ecflow.storage.locations import is_url
from ecflow.workflow.config.access import Access
from ecflow.workflow.config.loading import errors_under, resolve
from ecflow.workflow.config.sections import Keep, TargetSection, Workflow
from ecflow.workflow.sources.entries import SceneEntry
from ecflow.workflow.sources.scene_visit import SceneVisit


@dataclass(frozen=True, repr=False)
class SharedInputs:
    targets: list[xr.DataArray]
    opening: SceneOptions
    folder: str  # that paths are relative to
    access: Access
    scratch: Scratch = field(default_factory=Scratch)  # for each thread
    timeout: float | None = None
    keep: Keep = "all"

    @classmethod
    def of(cls, workflow: Workflow, folder: str, access: Access) -> "SharedInputs":
        targets = []
        for number, target in enumerate(workflow.targets):
            with errors_under(f"targets[{number}]"):
                targets.append(_open_target(target, folder, access))
        with errors_under("scenes"):
            opening = SceneOptions.of(workflow.scenes.values_for(SceneOptions))
        own = workflow.scratch
        if own.folder and is_url(resolve(own.folder, folder)):
            raise EcflowError("scratch.folder should be on the workers' own disk. Give its whole path.")
        scratch = Scratch(parse_bytes(own.size), own.folder and resolve(own.folder, folder))
        # Gases and anomalies have few maps, so `keep: best` keeps them all.
        keep = (
            "all"
            if workflow.keep == "best" and Library.of(targets or None).kind is not Solids
            else workflow.keep
        )
        return cls(targets, opening, folder, access, scratch, workflow.timeout, keep)

    def visit(self, entry: SceneEntry, threads: int = 0) -> SceneVisit:
        """On a worker with that many threads. With 0, nothing is cached on disk."""
        return SceneVisit(entry, replace(self.scratch, limit=self.scratch.limit * threads), self.timeout)

    def file(self, location: str) -> File:
        return File(location, self.access.to_read(location))

    def fingerprint(self, location: str) -> str:
        file, visit = self.file(location), Visit.joined()
        if not isinstance(visit, SceneVisit):
            return fingerprint(file)
        if location == visit.entry.location:
            file.with_side_files(visit.entry.side_files)
        return visit.fingerprint(file, partial(fingerprint, file))

    def open(self, entry: SceneEntry) -> xr.Dataset:
        if entry.error:
            raise EcflowError(entry.error)
        options = self.access.to_read(entry.location)
        scene = open_scene(
            entry.location, storage_options=options, side_files=entry.side_files, **self.opening.arguments()
        )
        if isinstance(visit := Visit.joined(), SceneVisit):
            decode_once(source_of(cube := scene["cube"].data), cube.chunksize, visit)
        return scene.assign_attrs(time=entry.time) if entry.time else scene


def _open_target(target: TargetSection, folder: str, access: Access) -> xr.DataArray:
    location = resolve(target.gas or target.path or "", folder)
    kind = GasOptions if target.gas else SpectraOptions
    options = kind.of(target.values_for(kind))
    paths = {name: resolve(path, folder) for name, (_, path) in options.files().items()}
    read = gas_target if target.gas else open_targets
    return read(location, storage_options=access.to_read(location), **options.replace(**paths).arguments())
