"""A workflow's settings, read and checked once, so that a wrong one is one error and not one for each scene."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import xarray as xr
from dask.utils import parse_bytes

from ecflow.detectors.stored import detector_record
from ecflow.errors import EcflowError
from ecflow.graph.schedulers import here
from ecflow.graph.windows import source_of
from ecflow.model.digest import digest
from ecflow.model.groups import materials_of, table_path
from ecflow.model.opening import GasOptions, SceneOptions, SpectraOptions
from ecflow.model.option_kinds import Holds
from ecflow.model.options import Options
from ecflow.model.result import positions_of
from ecflow.model.targets import NO_TARGET, Anomalies, Gases, Library, Solids
from ecflow.model.targets.sharpening import Sighting, sharpened
from ecflow.readers import open_layer, open_scene, open_targets
from ecflow.readers.band_values import with_values
from ecflow.readers.caching import decode_once
from ecflow.readers.discovery import fingerprint
from ecflow.readers.file import File
from ecflow.readers.gas import gas_target
from ecflow.readers.mosaic import joined
from ecflow.readers.remote import RemoteSession, Scratch
from ecflow.readers.tables import read_winds
from ecflow.stages.anomalies import ANOMALIES_VERSION, check_anomaly_options
from ecflow.stages.detect.options import DetectOptions
from ecflow.stages.detect.plan import check_detection
from ecflow.stages.identify.options import IdentifyOptions
from ecflow.stages.identify.recipe import RECIPE_VERSION
from ecflow.stages.inputs import open_input
from ecflow.stages.plumes.api import PLUMES_VERSION
from ecflow.stages.plumes.options import PlumeOptions, PlumesByScene
from ecflow.stages.search import Search, with_classes, with_search_defaults
from ecflow.storage.locations import Location, is_url, redact
from ecflow.version import ENGINE_VERSION
from ecflow.workflow.config.access import Access
from ecflow.workflow.config.keys import Section
from ecflow.workflow.config.loading import errors_under, resolve
from ecflow.workflow.config.sections import FindForWorkflows, Keep, TargetSection, Workflow
from ecflow.workflow.results.output import DETECTIONS, OBJECTS
from ecflow.workflow.sources.entries import SceneEntry, SceneSession

_Options = TypeVar("_Options", bound=Options)
Winds = Mapping[str, Mapping[str, float]]
MAX_MESSAGE = 1000
# Raise it with any change that moves `find`'s list, so that workflows search their stored scores again.
FIND_VERSION = 2


@dataclass(frozen=True, repr=False)
class Settings:
    search: Search  # whose layers are still paths, since they may differ from scene to scene
    finding: FindForWorkflows | None
    winds: Winds | None
    opening: SceneOptions
    keep: Keep
    thumbnail: int  # its most pixels on a side
    access: Access
    scratch: Scratch  # for each thread
    timeout: float | None
    own_hashes: Mapping[str, str]  # those parts of `hashes` that are the same for every scene

    @classmethod
    def of(cls, workflow: Workflow, folder: str, access: Access) -> "Settings":
        reader = _SectionReader(workflow, folder, access)
        targets = reader.targets()
        listing = reader.listing(targets)
        detecting = reader.options("detect", DetectOptions, workflow.detect)
        with errors_under("detect"):
            if targets.kind is Solids:
                # The file keeps detect's own detectors, on which the objects do not depend.
                searching = with_search_defaults(detecting.arguments(), targets)
                if "coverage" not in workflow.detect.model_fields_set:
                    detecting = detecting.replace(coverage=searching["coverage"])
            detectors = check_detection(detecting, targets)
        # Gases and anomalies have few maps, so `keep: best` keeps them all.
        keep = "all" if workflow.keep == "best" and targets.kind is not Solids else workflow.keep
        # `find` needs every map, which a search of solids that keeps fewer never computes.
        finding = None
        if "find" in workflow.model_fields_set or keep == "all" or targets.kind is not Solids:
            finding = reader.finding([detector.label for detector in detectors], targets)
        with errors_under("scenes"):
            opening = reader.opening()
        without_layers = detecting.replace(**dict.fromkeys(detecting.files()))
        versions = RECIPE_VERSION, PLUMES_VERSION, ANOMALIES_VERSION
        hashes = {
            "inputs": digest(
                ENGINE_VERSION, without_layers.arguments(), detector_record(detectors), opening, keep
            ),
            "scores": digest(targets.parts),
            OBJECTS: digest(listing.arguments(), versions, workflow.quicklook.size),
            DETECTIONS: digest(finding, FIND_VERSION),
        }
        return cls(
            Search(targets, detecting, listing),
            finding,
            reader.winds(listing),
            opening,
            keep,
            workflow.quicklook.size,
            access,
            reader.scratch(),
            workflow.timeout,
            hashes,
        )

    @property
    def tables(self) -> list[str]:
        """Those that the scenes give rows for."""
        return [DETECTIONS] * bool(self.finding) + [OBJECTS]

    def with_confusers(self, spectra: list[xr.DataArray]) -> "Settings":
        listing = self.search.listing
        assert isinstance(listing, IdentifyOptions)
        if not spectra:
            return self
        given = [] if listing.confusers is None else [listing.confusers]
        search = replace(self.search, listing=listing.replace(confusers=given + spectra))
        hashes = {**self.own_hashes, OBJECTS: digest(self.own_hashes[OBJECTS], spectra)}
        return replace(self, search=search, own_hashes=hashes)

    def with_sightings(self, sightings: list[Sighting]) -> "Settings":
        with errors_under("reviews.sharpen"):
            targets = sharpened(self.search.targets, sightings)
        hashes = {**self.own_hashes, "scores": digest(targets.parts)}
        return replace(self, search=replace(self.search, targets=targets), own_hashes=hashes)

    def hashes(self, entry: SceneEntry) -> dict[str, str]:
        """For each part of a scene's results, a hash of all the files and settings that it depends on."""
        if entry.error:
            raise EcflowError(entry.error)
        tiles = entry.tiles or [entry]
        files = [("scene", tile.location, tile.side_files) for tile in tiles]
        files += [(role, file, ()) for role, file in self._layers(entry).items()]
        versions = [(role, redact(file), self._fingerprint(file, sides)) for role, file, sides in files]
        inputs = digest(self.own_hashes["inputs"], versions, *(tile.bands for tile in tiles))
        scores = digest(inputs, self.own_hashes["scores"])
        return {
            "inputs": inputs,  # all but the targets
            "scores": scores,
            OBJECTS: digest(scores, self.own_hashes[OBJECTS], self.wind_at(entry)),
            DETECTIONS: digest(scores, self.own_hashes[DETECTIONS]),
            "item": digest(entry.time),
        }

    def search_of(self, entry: SceneEntry, scene: xr.Dataset, piece: Mapping[str, slice]) -> Search:
        """With this scene's layers, cut to a piece of it, and with its wind."""
        layers = {
            name: open_layer(location, scene, storage_options=self.access.to_read(location)).isel(piece)
            for name, location in self._layers(entry).items()
        }
        listing = self.search.listing.replace(**self.wind_at(entry))
        return Search(self.search.targets, self.search.detecting.replace(**layers), listing)

    def wind_at(self, entry: SceneEntry) -> Mapping[str, float]:
        winds = self.winds or {}
        file = Location(entry.location)
        return next(
            (winds[key] for key in (entry.id, entry.location, file.name, file.stem) if key in winds), {}
        )

    def open(self, entry: SceneEntry) -> xr.Dataset:
        if entry.error:
            raise EcflowError(entry.error)
        if entry.tiles:
            return joined([self._open_file(tile) for tile in entry.tiles])
        scene = self._open_file(entry)
        if isinstance(session := RemoteSession.joined(), SceneSession):
            cube = scene["cube"].data
            decode_once(source_of(cube), cube.chunksize, session)
        return scene

    def _open_file(self, entry: SceneEntry) -> xr.Dataset:
        return open_scene(
            entry.location,
            storage_options=self.access.to_read(entry.location),
            side_files=entry.side_files,
            stac_bands=json.loads(entry.bands),
            **self.opening.arguments(),
        )

    def session(self, entry: SceneEntry, threads: int = 0) -> SceneSession:
        """On a worker with that many threads. With 0, nothing is cached on disk."""
        return SceneSession(entry, replace(self.scratch, limit=self.scratch.limit * threads), self.timeout)

    def file(self, location: str) -> File:
        return File(location, self.access.to_read(location))

    def presentable(self, text: str) -> str:
        """A message without secrets or control characters."""
        clean = self.access.scrub(text)
        return "".join(letter if letter.isprintable() else " " for letter in clean)[:MAX_MESSAGE]

    def _layers(self, entry: SceneEntry) -> dict[str, str]:
        stem = Location(entry.location).stem
        files = self.search.detecting.files()
        return {
            name: path.replace("{id}", entry.id).replace("{stem}", stem) for name, (_, path) in files.items()
        }

    def _fingerprint(self, location: str, side_files: Sequence[str]) -> str:
        file = self.file(location).with_side_files(side_files)
        session = RemoteSession.joined()
        if not isinstance(session, SceneSession):
            return fingerprint(file)
        return session.fingerprint(file, partial(fingerprint, file))


@dataclass(frozen=True)
class _SectionReader:
    workflow: Workflow
    folder: str  # that paths are relative to
    access: Access

    def targets(self) -> Library:
        opened = []
        for number, target in enumerate(self.workflow.targets):
            with errors_under(f"targets[{number}]"):
                opened.append(self._open_target(target))
        return Library.of(opened or None)

    def options(self, name: str, kind: type[_Options], section: Section) -> _Options:
        """With their files open, but for layers, whose paths are only made absolute."""
        given = section.values_for(kind)
        for key, value in given.items():
            with errors_under(f"{name}.{key}"):
                kind.declared()[key].kind.check(key, value)
        with errors_under(name):
            options = kind.of(given)
        opened = {}
        for key, (holds, path) in options.files().items():
            with errors_under(f"{name}.{key}"):
                opened[key] = self._open(holds, resolve(path, self.folder))
        return options.replace(**opened)

    def opening(self) -> SceneOptions:
        return with_values(self._resolved(SceneOptions, self.workflow.scenes), self.access.to_read)

    def listing(self, targets: Library) -> IdentifyOptions | PlumeOptions:
        identifying = self.options("identify", IdentifyOptions, self.workflow.identify)
        if targets.kind is Gases:
            if identifying.arguments():
                raise EcflowError(
                    "identify: it is for solid targets, and this workflow has none. Leave it out."
                )
            tracing = _with_one_name(self.options("plumes", PlumeOptions, self.workflow.plumes))
            with errors_under("plumes.target"):
                positions_of(tracing.target, targets.names, "target")
            return tracing
        if "plumes" in self.workflow.model_fields_set:
            raise EcflowError("plumes: it is for gases, and this workflow has none. Leave it out.")
        with errors_under("identify"):
            if targets.kind is Anomalies:
                check_anomaly_options(identifying)
            materials_of(targets.names + Library.of(identifying.confusers).names, identifying.groups)
        return identifying

    def finding(self, detectors: list[str], targets: Library) -> FindForWorkflows:
        options = _with_one_name(self.options("find", FindForWorkflows, self.workflow.find))
        with errors_under("find.detector"):
            positions_of(options.detector, detectors, "detector")
        with errors_under("find.target"):
            positions_of(options.target, targets.names or [NO_TARGET], "target")
        return options

    def winds(self, listing: Options) -> Winds | None:
        if (path := self.workflow.plumes.values_for(PlumesByScene).get("winds")) is None:
            return None
        location = resolve(str(path), self.folder)
        with errors_under("plumes.winds"):
            winds = read_winds(location, self.access.to_read(location))
        for scene, wind in winds.items():
            with errors_under(f"plumes.winds, at {scene}"):
                listing.replace(**wind)
        return winds

    def scratch(self) -> Scratch:
        given = self.workflow.scratch
        folder = given.folder and resolve(given.folder, self.folder)
        if folder and is_url(folder):
            raise EcflowError("scratch.folder should be on the workers' own disk. Give its whole path.")
        return Scratch(parse_bytes(given.size), folder)

    def _resolved(self, kind: type[_Options], section: Section) -> _Options:
        """With their paths made absolute."""
        options = kind.of(section.values_for(kind))
        return options.replace(
            **{name: resolve(path, self.folder) for name, (_, path) in options.files().items()}
        )

    def _open(self, holds: Holds, location: str) -> object:
        options = self.access.to_read(location)
        if holds is Holds.LAYER:
            if "{stem}" not in location and "{id}" not in location:
                fingerprint(File(location, options))  # refuses one that is missing
            return location
        content = open_input(holds, location, None, options)
        return content.load(scheduler=here) if isinstance(content, xr.Dataset | xr.DataArray) else content

    def _open_target(self, target: TargetSection) -> xr.DataArray:
        location = resolve(target.gas or target.path or "", self.folder)
        read = gas_target if target.gas else open_targets
        given = self._resolved(GasOptions if target.gas else SpectraOptions, target).arguments()
        groups = self.workflow.identify.values_for(IdentifyOptions).get("groups")
        if table := table_path(groups):
            given = with_classes(given, self._open(Holds.CLASSES, resolve(table, self.folder)))
        return read(location, storage_options=self.access.to_read(location), **given)


def _with_one_name(options: _Options) -> _Options:
    """A file's one name arrives as a list, but only a bare "all" means every one."""
    given: dict[str, Any] = options.arguments()
    return options.replace(**{name: v[0] for name, v in given.items() if isinstance(v, list) and len(v) == 1})
