"""A workflow made ready to run: its settings checked, its scenes listed, and those that are done marked."""

import functools
import os
from collections.abc import Callable, Mapping
from typing import NamedTuple

import xarray as xr

from ecflow.errors import AccessRefused, EcflowError, collected_warnings, warn
from ecflow.graph.schedulers import computing_with, in_threads
from ecflow.model.geo import footprint
from ecflow.model.scene import Scene
from ecflow.model.targets import Gases, Solids
from ecflow.readers import File
from ecflow.stages.scene_link import identity_of
from ecflow.storage.locations import PathOrUrl, is_url, redact
from ecflow.workflow.area import Area
from ecflow.workflow.config.access import Access
from ecflow.workflow.config.loading import errors_under, load_workflow, resolve
from ecflow.workflow.config.sections import ClusterSection
from ecflow.workflow.faults import SourceGone, is_transient, is_unreachable, reason_for, with_retries
from ecflow.workflow.results.index import CHECKS_AT_A_TIME, SceneIndex, in_parallel, with_unique_ids
from ecflow.workflow.results.output import (
    DETECTIONS,
    ITEMS,
    LOGS,
    MATERIALS,
    OBJECTS,
    QUICKLOOKS,
    RECORDS,
    SCENES,
    SITES,
    STATUS,
    Output,
    files_of,
)
from ecflow.workflow.results.records import DONE, Record
from ecflow.workflow.results.reviews import PLACE_COLUMNS, Reviews
from ecflow.workflow.results.tables import Tables, read_table
from ecflow.workflow.settings import Settings
from ecflow.workflow.sources.entries import SceneEntry, safe_id
from ecflow.workflow.sources.listing import list_scenes
from ecflow.workflow.sources.mosaics import as_mosaics


class SourcesClosed(EcflowError):
    """The run stops before it has changed any result."""


class _Checked(NamedTuple):
    """A scene that an earlier run finished."""

    record: Record
    outdated: set[str]  # the parts of its results
    fault: Exception | None  # why its files could not be asked


class Archive:
    def __init__(self, source: PathOrUrl | Mapping[str, object], scheduler: str | None = None) -> None:
        self.workflow, self.folder = load_workflow(source)
        if scheduler:
            self.workflow.cluster = ClusterSection(address=scheduler)
        self.access = Access.of(self.workflow.storage_options, self.workflow.output_storage_options)
        named = self.workflow.model_dump(
            exclude={"storage_options", "output_storage_options"}, warnings=False
        )
        self.access.note_named([named, self.folder])
        location = resolve(self.workflow.output, self.folder)
        self.output = Output(location, self.access.to_write(location))
        self.reused = 0  # scenes whose earlier results all hold

    def prepare(self) -> None:
        """All that can be checked and listed without writing anything."""
        workflow = self.workflow
        self.settings = Settings.of(workflow, self.folder, self.access)
        is_gas = self.settings.search.targets.kind is Gases
        area = Area.of(workflow.area, self.folder, self.access) if workflow.area else None
        reviews = self._reviews()
        self.tables = Tables(
            self.output,
            self.settings.tables,
            self.settings.search.listing,
            area,
            reviews,
            workflow.sites.distance,
        )
        self.has_run_before = self.output.check_usable(self.tables.files)
        ours = tuple(
            f"{self.output.location}/{name}/" for name in (SCENES, RECORDS, ITEMS, QUICKLOOKS, MATERIALS)
        )
        box = area.box if area else None
        scenes = list_scenes(workflow.scenes, self.folder, self.access, ours, box, workflow.retries, is_gas)
        if area:
            scenes = area.scenes_within(scenes, self.settings)
        if workflow.scenes.mosaic:
            scenes = as_mosaics(scenes, self.settings, workflow.retries)
        self.index = SceneIndex(with_unique_ids(scenes, self._owner_of))
        if workflow.reviews.sharpen:
            self.settings = self.settings.with_sightings(reviews.sightings())
        if workflow.reviews.confusers:
            self.settings = self.settings.with_confusers(self._false_spectra(reviews))

    @property
    def logs(self) -> str:
        if self.output.is_local:
            return os.path.join(self.output.location, LOGS)
        return os.path.join(os.getcwd() if is_url(self.folder) else self.folder, "ecflow-logs")

    def mark_done(self, report: Callable[[], None] = lambda: None) -> set[str]:
        """Settle the scenes that are done. Returns the tables that no longer hold, or that this run will not write."""
        entries = self.index.pending()
        is_near = self.output.is_local and not any(is_url(entry.location) for entry in entries)
        outdated: set[str] = set()
        faults: list[Exception] = []
        checked = 0
        unreached = 0  # of those reused
        for _, found in in_parallel(self._check, entries, 1 if is_near else CHECKS_AT_A_TIME):
            if found is None:
                continue
            checked += 1
            outdated |= found.outdated
            if found.fault:
                faults.append(found.fault)
            if isinstance(found.fault, AccessRefused) and found.fault.is_certain:
                raise self._closed(found.fault)
            if not found.outdated:
                self.index.settle(found.record)
                self.reused += 1
                unreached += found.fault is not None
            if checked % 256 == 0:
                report()
        if faults and len(faults) == checked:
            all_forbidden = all(isinstance(fault, AccessRefused) for fault in faults)
            all_away = all(is_transient(fault) or isinstance(fault, SourceGone) for fault in faults)
            if all_forbidden or (all_away and outdated):
                raise self._closed(faults[-1])
        if unreached:
            reason = self.settings.presentable(reason_for(faults[-1]))
            warn(
                f"The files of {unreached:,} finished scenes cannot be reached, so their results are kept. {reason}"
            )
        others = {name for name in (DETECTIONS, OBJECTS) if name not in self.settings.tables}
        left_over = {name for name in others if self.output.child(f"{name}.parquet").exists()}
        return outdated & set(self.settings.tables) | left_over

    def _closed(self, fault: Exception) -> SourcesClosed:
        return SourcesClosed(
            f"{self.settings.presentable(reason_for(fault))} The earlier results are untouched."
        )

    def _check(self, entry: SceneEntry) -> _Checked | None:
        """A file that cannot be reached is taken to be as it was."""
        record = self._record(entry.id)
        if record is None or record.state != DONE:
            return None
        everything = {"scores", DETECTIONS, OBJECTS}
        with self.settings.session(entry).current() as session:
            session.recorded = record.sources
            try:
                hashes = self.settings.hashes(entry)
                return _Checked(
                    record, hashes.keys() - record.current_parts(hashes, self.output), session.fault
                )
            except Exception as error:
                if is_unreachable(error) or isinstance(error, OSError):
                    return _Checked(record, everything, error)
                if isinstance(error, EcflowError):
                    return _Checked(record, everything, None)
                raise

    def _record(self, name: str) -> Record | None:
        return with_retries(lambda: Record.read(self.output, name), self.workflow.retries)

    def _owner_of(self, wanting: list[SceneEntry]) -> SceneEntry | None:
        """An id belongs to the scene that had it before, wherever that lies now."""
        names = {safe_id(entry.id) for entry in wanting if self.has_run_before}
        record = next(filter(None, map(self._record, sorted(names))), None)
        for entry in wanting:
            if record and redact(entry.location) == record.source:
                return entry
        if record is None or not record.key:
            return wanting[0] if len(wanting) == 1 else None
        return next((entry for entry in wanting if self._is_same_scene(entry, record)), None)

    def _is_same_scene(self, entry: SceneEntry, record: Record) -> bool:
        """One that cannot be opened counts, so that it fails under its own name."""
        try:
            with computing_with(in_threads()), collected_warnings():
                scene = self.settings.open(entry)
                time = entry.time or scene.attrs.get("time")
                return record.is_of(identity_of(Scene.of(scene)), time, footprint(scene))
        except (EcflowError, OSError):
            return True

    def _reviews(self) -> Reviews:
        for key in ("confusers", "sharpen"):
            if getattr(self.workflow.reviews, key) and self.settings.search.targets.kind is not Solids:
                raise EcflowError(
                    f"reviews.{key} is for solid targets, and this workflow has none. Leave it out."
                )
        file = None
        with errors_under("reviews"):
            if self.workflow.reviews.path is not None:
                location = resolve(self.workflow.reviews.path, self.folder)
                file = File(location, self.access.to_read(location))
                written = (STATUS, *files_of(DETECTIONS, OBJECTS, SITES))
                if file.location in (self.output.child(name).location for name in written):
                    raise EcflowError(f"{file} is a table that runs write. Name a file of your own.")
                if not file.info:
                    warn(f"reviews: {file} does not exist yet, so no object has a verdict.")
            reviews = Reviews(self.output, file)
        if (
            reviews.unknown
            and (table := read_table(self.output, OBJECTS, ["id", *PLACE_COLUMNS])) is not None
        ):
            reviewed = table[table["id"].isin(reviews.unknown)]
            of_their_times = table["scene"][table["time"].isin(reviewed["time"].dropna())]
            records = filter(None, map(self._record, {*reviewed["scene"], *of_their_times}))
            reviews.remember(reviewed, {record.scene: record for record in records})
        return reviews

    def _false_spectra(self, reviews: Reviews) -> list[xr.DataArray]:
        @functools.lru_cache(1)
        def open_scene(name: str) -> xr.Dataset:
            if name not in self.index.entries:
                raise EcflowError(f"Its scene, {name}, is no longer in the workflow.")
            return self.settings.open(self.index.entries[name])

        with errors_under("reviews"):
            return reviews.confusers(open_scene)
