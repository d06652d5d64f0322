"""A workflow's work on one scene: search it, and store those parts of its results that are not current."""

import contextlib
import io
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property

import dask.array as da
import numpy as np
import pystac
import xarray as xr

from ecflow.errors import ChangedInput, EcflowError, Retry, collected_warnings, warn
from ecflow.graph.schedulers import computed, release_freed_memory
from ecflow.model.geo import footprint
from ecflow.model.objects import Objects
from ecflow.model.result import Result, labels
from ecflow.model.scene import Scene
from ecflow.readers.stores import open_scores
from ecflow.stages.computed import held_if_small, with_computed
from ecflow.stages.detect.detection import build_result
from ecflow.stages.detect.fitted_run import FittedRun
from ecflow.stages.find.api import find
from ecflow.stages.find.options import FindOptions
from ecflow.stages.pictures import thumbnail_of
from ecflow.stages.scene_link import identity_of
from ecflow.stages.search import Found, Search, search_scene
from ecflow.storage.checked import DamagedStore
from ecflow.storage.fences import Superseded
from ecflow.storage.locations import redact
from ecflow.storage.objects import write_backdrop, write_objects
from ecflow.storage.store import COMPLETE, KIND, Store
from ecflow.version import __version__
from ecflow.workflow.faults import is_unreachable
from ecflow.workflow.results.output import CATALOG, DETECTIONS, ITEMS, MATERIALS, OBJECTS, SCENES, Output
from ecflow.workflow.results.quicklooks import Quicklook
from ecflow.workflow.results.records import DONE, FAILED, MAX_WARNINGS, Record
from ecflow.workflow.settings import Settings
from ecflow.workflow.sources import stac
from ecflow.workflow.sources.entries import SceneEntry
from ecflow.workflow.sources.mosaics import mosaic_key
from ecflow.writers.geotiff import map_grid_of, write_maps
from ecflow.writers.material_maps import material_file
from ecflow.writers.stores import RESULT_KINDS, result_kind, write

MOST_OBJECTS = 10_000  # of one scene


@dataclass
class SceneRun:
    entry: SceneEntry
    settings: Settings
    output: Output
    check: Callable[..., None] = lambda now=False: None  # raises once the run has stopped
    piece: Mapping[str, slice] = field(default_factory=dict)  # a dry run takes only part of the scene
    has_changed: Callable[[], bool] = lambda: False  # whether a remote file that was read is another by now

    def __post_init__(self) -> None:
        self.store = Store(self.output.store(self.entry.id))
        # It names the parts that are finished, so it is worth keeping after a failure too.
        self.record = Record(self.entry.id, redact(self.entry.location), FAILED, time=self.entry.time)
        self._result: xr.Dataset | None = None

    @cached_property
    def opened(self) -> xr.Dataset:
        return self.settings.open(self.entry)

    @cached_property
    def scene(self) -> Scene:
        """With the catalog's time, if there is one."""
        scene = self.opened.isel(self.piece) if self.piece else self.opened
        return Scene.of(scene.assign_attrs(time=self.entry.time) if self.entry.time else scene)

    @cached_property
    def search(self) -> Search:
        return self.settings.search_of(self.entry, self.opened, self.piece)

    def finish(
        self, around_work: Callable[[], contextlib.AbstractContextManager] = contextlib.nullcontext
    ) -> Record:
        """`around_work` is entered once the scene is known to need any."""
        earlier = Record.read(self.output, self.entry.id)
        if earlier:
            self.record = replace(earlier, source=self.record.source, state=FAILED, error="")
        try:
            # Taken before any pixel is read, so that a file that changes meanwhile is noticed.
            self.hashes = self.settings.hashes(self.entry)
        except Exception as error:
            # What was made before stays on record, for when the file can be reached again.
            if earlier and not self.entry.error and not is_unreachable(error):
                self._withdraw()
            raise
        self._forget_what_is_outdated(earlier)
        try:
            with around_work(), self._mending_next_time():
                self._do_what_is_left()
        except Exception as error:
            # Bytes of two versions of a file look like damage.
            if is_unreachable(error) or not self.has_changed():
                if "scores" not in self.record.hashes and self._extends:
                    self._withdraw()
                raise
        if self.has_changed() or self.settings.hashes(self.entry) != self.hashes:
            self._withdraw()
            raise Retry("The scene changed while it was being read. Is it still being copied?")
        self.check()
        self.output.item(self.entry.id).write_bytes(self._item().encode())
        return replace(self.record, state=DONE, hashes=self.hashes)

    def _forget_what_is_outdated(self, earlier: Record | None) -> None:
        same = {part for part, own in self.record.hashes.items() if own == self.hashes[part]}
        current = self.record.current_parts(self.hashes, self.output)
        # Only the targets differ, so the maps of those that stay may still be right.
        self._extends = (
            same >= {"inputs"}
            and "scores" not in same
            and self.settings.keep == "all"
            and self.store.matches(self.record.inventory)
        )
        self._was_ours = "scores" in same
        self.record.keep_only(current)
        if earlier and "scores" not in same and not self._extends:
            self.store.withdraw()
        for table in {OBJECTS, DETECTIONS} - current:
            self.output.rows(self.entry.id, table).remove()
            self.output.rows(self.entry.id, table).parent.remove_drafts()
        if OBJECTS not in current and self.record.has_map:
            self.output.remove_material_map(self.entry.id)

    def _do_what_is_left(self) -> None:
        record = self.record
        with self._warnings_of("item"):
            scene = self.scene.to_dataset()
            ring = footprint(scene)
            time = scene.attrs.get("time")
            record.mosaic_key = mosaic_key(scene)
            record.identify_as(
                identity_of(Scene.of(self.opened)), time, np.array(ring).tolist() if ring else None
            )
        if OBJECTS not in record.hashes:
            with self._warnings_of(OBJECTS):
                keeps_maps = self.settings.keep == "all"
                found = search_scene(
                    self.scene, self.search, record.key, self._keep_maps if keeps_maps else None
                )
                self._result = found.result
                self._write(self._kept_part(found))
                self._store_objects(found.objects)
                self._store_material_map(found)
                self._store_quicklook(found)
            self._finished(OBJECTS)
        if self.settings.finding and DETECTIONS not in record.hashes:
            with self._warnings_of(DETECTIONS):
                self._store_detections()
        self._finished(DETECTIONS)

    @property
    def result(self) -> xr.Dataset:
        """As from `detect`: read from the store, if that keeps the maps."""
        if self._result is None:
            with collected_warnings():
                is_stored = self.settings.keep == "all"
                self._result = self._stored() if is_stored else build_result(self.search.plan(self.scene))
        return self._result

    def _stored(self) -> xr.Dataset:
        """With all but its maps in memory."""
        stored = open_scores(self.store.folder.location, storage_options=self.store.folder.storage_options)
        small = [
            str(name)
            for name, own in stored.variables.items()
            if own.ndim == 1 or not {"y", "map_y"} & set(own.dims)
        ]
        return with_computed(Result(stored), small)[0].dataset

    def _keep_maps(self, result: xr.Dataset, run: FittedRun | None) -> xr.Dataset:
        if "scores" not in self.record.hashes:
            with self._warnings_of("scores"):
                extended = _with_stored_maps(run, self._stored()) if run and self._extends else None
                if self._extends and extended is None:
                    self.store.withdraw()
                self._write(result if extended is None else extended)
        return self._stored()

    def _kept_part(self, found: Found) -> xr.Dataset:
        """Without maps, what is left is a saved background."""
        if self.settings.keep == "all" or "score" not in found.result:
            return found.result
        if found.run and self.settings.keep == "best":
            return found.run.best()
        return found.result.drop_dims(["detector", "target"]).drop_vars("quality")

    def _write(self, result: xr.Dataset) -> None:
        """Write what is missing or damaged."""
        if "scores" in self.record.hashes:
            return
        self.check(now=True)
        folder = self.store.folder
        try:
            kind = self.store.attrs().get(KIND)
            # A store that is ours by its record may have lost even its attributes. Scores and a background take
            # each other's place when `keep` changes.
            is_of_other_kind = kind in RESULT_KINDS and kind != result_kind(result)
            if (self._was_ours and kind is None) or is_of_other_kind:
                self.store.remove()
            write(
                result, folder.location, resume=True, overwrite=True, storage_options=folder.storage_options
            )
        except (ChangedInput, Superseded) as error:
            raise Retry(str(error)) from error
        self.record.inventory = self.store.inventory()
        self._finished("inputs", "scores")

    def _store_objects(self, objects: Objects) -> None:
        facts = objects.facts
        if len(objects.rows) > MOST_OBJECTS:
            if len(objects.listed) > MOST_OBJECTS:
                bar = "plumes.significance" if facts.is_gas else "identify.min_evidence"
                warn(
                    f"Only the best {MOST_OBJECTS:,} of {len(objects.listed):,} objects are kept. Raise {bar}."
                )
            objects = replace(objects, rows=objects.rows.iloc[:MOST_OBJECTS])
        if self.settings.winds is not None and "wind_speed" not in facts.options and len(objects.listed):
            warn(f"The table of winds has no speed for {self.entry.id}, so its plumes have no rate.")
        if self.settings.keep != "all":
            # They grow with the library, and only stored maps can be listed again with them.
            options = {
                name: own for name, own in facts.options.items() if name not in ("groups", "confusers")
            }
            objects = replace(objects, facts=replace(facts, options=options))
        self.check(now=True)
        if objects.backdrop and self.record.footprint and self.record.time:
            write_backdrop(objects.backdrop, self.output.backdrop(self.entry.id))
        else:
            self.output.backdrop(self.entry.id).remove()
        write_objects(objects, self.output.rows(self.entry.id, OBJECTS))
        self.record.rows[OBJECTS] = len(objects.listed)

    def _store_material_map(self, found: Found) -> None:
        self.record.has_map = False
        if found.objects.facts.is_gas:
            return
        file = self.output.material_map(self.entry.id)
        if not self.output.remove_material_map(self.entry.id):
            warn(f"{file} is not ecflow's, so it stays, and the scene has no material map. Move it.")
            return
        self.check()
        with collected_warnings():  # of a scene without a map grid, which the search has not asked for
            grid = map_grid_of(found.result, allow_unplaced=True)
        write_maps(found.result, grid, [material_file(found.objects, file.name)], file.parent, overwrite=True)
        self.record.has_map = True

    def _store_quicklook(self, found: Found) -> None:
        self.output.child(Quicklook.path(self.entry.id)).remove()
        if not self.record.footprint:
            return
        size = self.settings.thumbnail
        picture = thumbnail_of(found.objects.facts.picture, size) if size else b""
        if found.searched is not None:
            scored = da.asarray(found.searched)
        elif found.run and self.settings.keep != "all":
            scored = found.run.unscored == 0
        else:
            scored = da.isfinite(da.asarray(Result.of(found.result).layers["score"][0, 0].data))
        if quicklook := Quicklook.of(found.result, scored, picture):
            self.check()
            quicklook.write(self.output, self.entry.id)

    def _store_detections(self) -> None:
        options = self.settings.finding
        assert options
        most = options.max_per_scene
        try:
            table = find(
                held_if_small(self.result), **FindOptions.of(vars(options), "max_per_scene").arguments()
            )
        except EcflowError as error:
            if isinstance(error, DamagedStore | ChangedInput) or is_unreachable(error):
                raise
            # The settings were checked at the start, so the scene is too small to calibrate.
            warn(f"The scores are stored, but no detections are listed. {error}")
            return
        if len(table) > most:
            warn(f"Only the best {most:,} detections are kept. Lower find.pfa, or raise find.max_per_scene.")
        table.iloc[:most].to_parquet(content := io.BytesIO(), index=False)
        self.check(now=True)
        self.output.rows(self.entry.id, DETECTIONS).write_bytes(content.getvalue())
        self.record.rows[DETECTIONS] = min(len(table), most)

    def _item(self) -> str:
        record = self.record
        result = Result(self.result)
        has_maps = "detector" in self.result.coords
        properties = {
            "ecflow:detectors": result.detectors if has_maps else [],
            "ecflow:targets": result.targets if has_maps else self.search.targets.names,
            "ecflow:settings": result.settings,
            **{f"ecflow:{table}": record.rows.get(table, 0) for table in self.settings.tables},
            **{f"ecflow:{name}": share for name, share in self.opened.attrs.items() if name == "cloud_share"},
            "ecflow:version": __version__,
        }
        store = pystac.Asset(
            f"../{SCENES}/{record.scene}.zarr", media_type="application/vnd+zarr", roles=["data"]
        )
        source = pystac.Asset(
            stac.href_from(f"{self.output.location}/{ITEMS}", record.source), roles=["source"]
        )
        assets = {"background" if self.settings.keep == "objects" else "scores": store, "scene": source}
        if record.has_map:
            assets[MATERIALS] = pystac.Asset(
                f"../{MATERIALS}/{record.scene}.tif", media_type=pystac.MediaType.COG, roles=["data"]
            )
        now = datetime.now(UTC)
        return stac.item_json(
            record.scene, record.time, now, record.footprint, properties, assets, f"../{CATALOG}"
        )

    def _finished(self, *parts: str) -> None:
        self.record.hashes |= {part: self.hashes[part] for part in parts}
        release_freed_memory()

    def _withdraw(self) -> None:
        """Keep the store from opening, since it comes from other input or settings."""
        self.record.keep_only(set())
        self.store.withdraw()

    @contextlib.contextmanager
    def _warnings_of(self, part: str) -> Iterator[None]:
        """A warning lasts as long as the part that gave it."""
        with collected_warnings() as texts:
            yield
        self.record.warnings_of[part] = [*map(self.settings.presentable, dict.fromkeys(texts))][:MAX_WARNINGS]

    @contextlib.contextmanager
    def _mending_next_time(self) -> Iterator[None]:
        """Damage that left no trace in a listing shows only when the scores are read."""
        try:
            yield
        except DamagedStore as error:
            attrs = self.store.attrs()
            if not attrs.get(COMPLETE) or self.store.is_intact(attrs, here=True):
                raise  # it is an input that is damaged
            self.check(now=True)
            self._withdraw()
            raise Retry(str(error)) from error


def _with_stored_maps(run: FittedRun, stored: xr.Dataset) -> xr.Dataset | None:
    """The run's result, in which only the targets that the store lacks are scored. None if its maps would differ."""
    whole = run.result
    names = run.plan.names
    old = labels(stored, "target")
    if not set(old) <= set(names) or not all(one.scores_targets_apart for one in run.plan.detectors):
        return None
    # A new target may change the bands, or the scale, of all the rest.
    compared = [name for name in ("band_used", "mean", "target_spectrum") if name in stored]
    now = computed(whole[compared].sel(target=old))
    if not all(np.allclose(now[name], stored[name], 1e-9, 0, equal_nan=True) for name in compared):
        return None
    # Where every new target is left out, one old one is scored, since a run needs a target.
    added = [number for number, name in enumerate(names) if name not in old] or [0]
    fresh = run.maps(added, run.plan.detectors)
    order = [[*old, *(names[number] for number in added)].index(name) for name in names]
    joined = whole.assign(quality=fresh.pop("quality"))
    for name, layer in fresh.items():
        chunks = whole[name].data.chunks
        in_one = (chunks[0], -1, *chunks[2:])
        parts = [part.data.rechunk(in_one, method="tasks") for part in (stored[name], layer)]
        both = da.concatenate(parts, 1).rechunk(in_one, method="tasks")
        ordered = both.map_blocks(
            np.take, order, 1, chunks=(chunks[0], (len(order),), *chunks[2:]), dtype=layer.dtype
        )
        joined[name] = whole[name].copy(data=ordered.rechunk(chunks, method="tasks"))
    return joined
