"""The archive's tables and its STAC catalog, gathered from each scene's own files."""

import contextlib
import csv
import io
from collections import Counter
from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import shapely

from ecflow.errors import EcflowError, noted_warnings, warn
from ecflow.model.detections import COLUMNS
from ecflow.model.digest import digest
from ecflow.model.geo.outlines import covers
from ecflow.model.objects import FIRST_COLUMNS, GEOMETRY, ranked
from ecflow.stages.identify.options import IdentifyOptions
from ecflow.stages.identify.table import MEASURES as OF_SOLIDS
from ecflow.stages.plumes.options import PlumeOptions
from ecflow.stages.plumes.table import MEASURES as OF_PLUMES
from ecflow.stages.sites.change import changes_in_words
from ecflow.stages.sites.joining import site_ids
from ecflow.storage.objects import read_facts, read_rows
from ecflow.version import __version__
from ecflow.workflow.area import Area
from ecflow.workflow.faults import with_retries
from ecflow.workflow.results.edits import Published, WrittenTables
from ecflow.workflow.results.index import CHECKS_AT_A_TIME, SceneIndex, Settled, in_parallel
from ecflow.workflow.results.looks import Looks
from ecflow.workflow.results.output import (
    CATALOG,
    DETECTIONS,
    HISTORY,
    ITEMS,
    OBJECTS,
    SITES,
    STATUS,
    Output,
    files_of,
)
from ecflow.workflow.results.quicklooks import Quicklook
from ecflow.workflow.results.records import DONE
from ecflow.workflow.results.reviews import Reviews
from ecflow.workflow.results.sites import sites_table
from ecflow.workflow.results.status import STATUS_COLUMNS, Status
from ecflow.workflow.settings import Settings
from ecflow.workflow.sources import stac
from ecflow.workflow.sources.mosaics import suggest_mosaic
from ecflow.writers.tables import as_cell, write_table

# A table is ranked in memory, at about a kilobyte a row.
MAX_ROWS = 20_000_000
_MEDIA_TYPES = {
    ".parquet": "application/vnd.apache.parquet",
    ".geojson": "application/geo+json",
    ".gpkg": "application/geopackage+sqlite3",
    ".csv": "text/csv",
}


def write_status(index: SceneIndex, output: Output) -> None:
    with output.child(STATUS).writing() as draft, draft.open("w", encoding="utf-8", newline="") as text:
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(STATUS_COLUMNS)
        writer.writerows((one.id, one.state, one.seconds, as_cell(one.error)) for one in index.in_state())


def read_table(output: Output, name: str, columns: list[str] | None = None) -> pd.DataFrame | None:
    """One that the last run wrote; None if it is missing or spoilt."""
    with contextlib.suppress(pa.ArrowException, KeyError):
        return pd.read_parquet(
            io.BytesIO(output.child(f"{name}.parquet").read_bytes() or b""), columns=columns
        )
    return None


def listed_objects(status: Status) -> pd.DataFrame:
    """Of a run that has finished a scene. Without any, the table says what the first scene rules out."""
    table = read_table(status.output, OBJECTS)
    assert table is not None
    if not status.objects:
        first = status.table().query("state == @DONE")["scene"].iloc[0]
        facts = read_facts(status.output.rows(first, OBJECTS))
        table.attrs = {"smallest_fractions": facts.smallest_fractions, "smallest_rates": facts.smallest_rates}
    return table


def changes_of(status: Status) -> list[str]:
    sites = read_table(status.output, SITES, ["change"])
    return [] if sites is None else changes_in_words(sites["change"])


def _with_sites(tables: Collection[str]) -> list[str]:
    """The files of these tables, and of those that are made from them."""
    return files_of(*tables, *[SITES, HISTORY] * (OBJECTS in tables))


class Tables:
    """The tables of one run, made while it holds the lock."""

    def __init__(
        self,
        output: Output,
        names: list[str],
        listing: IdentifyOptions | PlumeOptions,
        area: Area | None,
        reviews: Reviews,
        site_distance: float | None,
    ) -> None:
        self.output = output
        self.names = names
        self.is_gas = isinstance(listing, PlumeOptions)
        self.lists_rejected = listing.rejected
        self.area = area
        self.reviews = reviews
        self.site_distance = site_distance
        self.files = _with_sites(names)

    def begin(self) -> None:
        """Before anything is replaced."""
        self._written = WrittenTables(self.output, self.area)
        self._written.keep_edited([STATUS, *self.files])
        self.reviews.save()
        # The table may be withdrawn before this run's sites are known.
        earlier = read_table(self.output, SITES, ["id"])
        self._site_ids = set() if earlier is None else set(earlier["id"])

    def expect_progress(self) -> None:
        """Before the table of statuses begins to grow."""
        self._written.forget(STATUS)

    def withdraw(self, tables: Collection[str]) -> None:
        """Remove tables that no longer hold."""
        files = _with_sites(tables)
        self._written.keep_edited(files)
        for name in files:
            self.output.child(name).remove()

    def publish(
        self, index: SceneIndex, settings: Settings, retries: int, warnings: Sequence[str] = ()
    ) -> None:
        """Tables that would not change are left alone. The run's `warnings` so far are kept for its report."""
        with_retries(partial(self._written.keep_edited, self.files), retries)
        with_retries(partial(write_status, index, self.output), retries)
        stamp = partial(with_retries, partial(self._stamp, index, warnings), retries)
        if self._written.published.stamp == stamp():
            index.rows = Counter(self._written.published.rows)
            for text in self._written.published.warnings[len(warnings) :]:
                warn(text)
        else:
            self._written.published = Published()
            looks = Looks(self.output, index, settings, retries)
            with noted_warnings() as own:
                self._write_all(index, looks, retries)
            # With another stamp, the next run tries again the scenes that could not be measured.
            made_from = digest(stamp(), looks.faults) if looks.faults else stamp()
            self._written.published = Published(made_from, dict(index.rows), [*warnings, *own])
        with_retries(partial(self._written.note, [STATUS]), retries)

    def _stamp(self, index: SceneIndex, warnings: Sequence[str]) -> str:
        scenes = [(one.id, one.state, one.error, one.version) for one in index.in_state()]
        settings = self.files, self.area and self.area.region.wkb_hex, self.site_distance
        reviews = (
            str(self.reviews.file),
            self.reviews.file.info and self.reviews.file.stamp(),
            self.reviews.by_id,
        )
        present = sorted({CATALOG, *self.files}.intersection(self.output.names()))
        return digest(__version__, scenes, index.left, settings, reviews, present, warnings)

    def _write_all(self, index: SceneIndex, looks: Looks, retries: int) -> None:
        scenes = index.in_state(DONE)
        if not any(entry.tiles for entry in index.entries.values()):
            suggest_mosaic(scenes)
        tables = {}
        if DETECTIONS in self.names:
            # Scores do not compare between scenes or sensors, but false-alarm rates do.
            rows = self._in_area(self._gathered(DETECTIONS, index, COLUMNS, retries))
            tables[DETECTIONS] = rows.sort_values(["pfa", "score"], ascending=[True, False], kind="stable")
            index.rows[DETECTIONS] = len(rows)
        if OBJECTS in self.names:
            tables |= self._objects_and_sites(index, looks, retries)
            if SITES not in tables and not index.left:
                self.withdraw([SITES, HISTORY])
        with_retries(partial(self._written.keep_edited, self.files), retries)
        for name, table in tables.items():
            for file in files_of(name):
                with_retries(partial(self._write, table.reset_index(drop=True), name, file), retries)
        with_retries(partial(self._written.note, self.files), retries)
        with_retries(partial(self._write_catalog, scenes, [*files_of(*tables), STATUS]), retries)

    def _objects_and_sites(self, index: SceneIndex, looks: Looks, retries: int) -> dict[str, pd.DataFrame]:
        scenes = index.in_state(DONE)
        columns = (
            FIRST_COLUMNS | (OF_PLUMES if self.is_gas else OF_SOLIDS) | {GEOMETRY: object, "reason": str}
        )
        everywhere = self._gathered(OBJECTS, index, columns, retries)
        everywhere[GEOMETRY] = shapely.from_wkb(np.array(everywhere[GEOMETRY], object))
        objects = ranked(self._in_area(everywhere))
        is_listed = objects["reason"] == ""
        index.rows[OBJECTS] = int(is_listed.sum())
        objects["site"] = site_ids(
            objects[is_listed & objects["lon"].notna()], self.site_distance, self._site_ids
        )
        objects = objects.astype({"site": objects["id"].dtype}).join(self.reviews.of_rows(objects, scenes))
        with_retries(self.reviews.save, retries)
        if not index.left:
            self.reviews.warn_of_the_rest()
        tables = {OBJECTS: objects.drop(columns="reason") if is_listed.all() else objects}
        if any(scene.footprint is not None for scene in scenes):
            listed = dict(iter(everywhere[everywhere["reason"] == ""].groupby("scene")))

            def seen_clear(scene: Settled, sites: pd.DataFrame) -> np.ndarray:
                return with_retries(partial(self._seen_clear, scene, sites, listed.get(scene.id)), retries)

            sightings = objects[objects["site"].notna()]
            tables[HISTORY] = looks.history(sightings)
            tables[SITES] = sites_table(sightings, tables[HISTORY], scenes, seen_clear)
        return tables

    def _gathered(self, name: str, index: SceneIndex, columns: dict[str, type], retries: int) -> pd.DataFrame:
        """The rows of all scenes that are done, after their `scene` and `time`."""
        if index.rows[name] > MAX_ROWS:
            raise EcflowError(
                f"The scenes hold {index.rows[name]:,} {name}, and a table may have {MAX_ROWS:,}. Split the workflow "
                "by date or place, or raise its thresholds."
            )

        def read(scene: Settled) -> pa.Table:
            file = self.output.rows(scene.id, name)
            if name == DETECTIONS:
                return pq.read_table(io.BytesIO(file.read_bytes() or b""))
            rows = read_rows(file)
            return rows if self.lists_rejected else rows.filter(pc.field("reason") == "")

        scenes = [scene for scene in index.in_state(DONE) if name in scene.tables]
        threads = 1 if self.output.is_local else CHECKS_AT_A_TIME
        parts = [
            part
            for _, part in in_parallel(lambda one: with_retries(partial(read, one), retries), scenes, threads)
        ]
        if parts:
            rows = pa.concat_tables(parts, promote_options="permissive").replace_schema_metadata().to_pandas()
        else:
            rows = pd.DataFrame(columns=[*columns]).astype(columns)
        counts = [len(part) for part in parts]
        times = pd.to_datetime([scene.time for scene in scenes], utc=True, format="ISO8601").as_unit("us")
        rows.insert(0, "scene", pd.Series([scene.id for scene in scenes], dtype=str).repeat(counts).array)
        rows.insert(1, "time", times.repeat(counts))
        return rows

    def _in_area(self, rows: pd.DataFrame) -> pd.DataFrame:
        return self.area.rows_within(rows) if self.area else rows

    def _seen_clear(self, scene: Settled, sites: pd.DataFrame, listed: pd.DataFrame | None) -> np.ndarray:
        """Whether each site's pixel was scored, in a scene that could have shown its material and did not."""
        quicklook = Quicklook.read(self.output, scene.id)
        if quicklook is None:
            return np.zeros(len(sites), bool)
        lon, lat = sites["lon"].to_numpy(), sites["lat"].to_numpy()
        codes, names = pd.factorize(sites["target"])
        materials = [{name, *name.split(" or ")} for name in names]
        is_clear = covers(quicklook.clear, lon, lat)
        if (smallest := read_facts(self.output.rows(scene.id, OBJECTS)).smallest_fractions) is not None:
            could_show = {name for name, fraction in smallest.items() if fraction is not None}
            is_clear &= np.array([bool(own & could_show) for own in materials])[codes]
        # An object joins one site at most, and none from outside the area, but it may lie on several.
        for target, outline in () if listed is None else listed[["target", GEOMETRY]].to_numpy():
            is_alike = np.array([not own.isdisjoint(target.split(" or ")) for own in materials])
            if (same := is_clear & is_alike[codes]).any():
                is_clear[same] = ~covers(outline, lon[same], lat[same])
        return is_clear

    def _write(self, table: pd.DataFrame, name: str, file: str) -> None:
        with self._written.writing(file) as draft:
            write_table(table, draft, Path(file).suffix, name)

    def _write_catalog(self, scenes: list[Settled], files: list[str]) -> None:
        items = (f"./{ITEMS}/{scene.id}.json" for scene in scenes)
        links = {f"./{name}": _MEDIA_TYPES[Path(name).suffix] for name in files}
        description = "Score maps and detections from an ecflow workflow."
        with self.output.child(CATALOG).writing() as draft, draft.open("w", encoding="utf-8") as text:
            text.writelines(stac.catalog_json("ecflow-results", description, f"./{CATALOG}", items, links))
