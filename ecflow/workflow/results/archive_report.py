"""Gathering what an archive's report shows from a workflow's output folder."""

import contextlib
import io
import itertools
from collections import Counter
from dataclasses import dataclass, replace
from numbers import Integral
from urllib.parse import quote

import pandas as pd
import pyarrow.parquet as pq
import xarray as xr

from ecflow.errors import EcflowError, collected_warnings, warn
from ecflow.model.objects import Objects
from ecflow.readers.stores import open_scores
from ecflow.report import page
from ecflow.report.archive import CHIPS, MOST_HITS, MOST_OUTLINES, MOST_THUMBNAILS, ArchivePage
from ecflow.report.scene_report import TOP, render_report
from ecflow.stages.find.options import FindOptions
from ecflow.storage.locations import Location, PathOrUrl, StorageOptions
from ecflow.storage.objects import read_objects
from ecflow.workflow.faults import is_unreachable, reason_for, storage_faults
from ecflow.workflow.results.edits import area_of
from ecflow.workflow.results.output import DETECTIONS, OBJECTS, SITES, Output
from ecflow.workflow.results.quicklooks import Quicklook
from ecflow.workflow.results.records import DONE, FAILED, Record
from ecflow.workflow.results.reviews import Reviews
from ecflow.workflow.results.status import Status, workflow_status
from ecflow.workflow.results.tables import read_table


def write_archive_report(
    folder: PathOrUrl,
    path: PathOrUrl,
    *,
    evidence: int = 200,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> None:
    """Write the report of a workflow's output folder. It needs no network.

    Args:
        folder: The output folder, as a path or URL.
        path: The page to write, as a path or URL.
        evidence: How many of the scenes with the best objects get a page of their own, in `<name>-scenes` beside it.
        overwrite: Replace pages that are there.
        storage_options: For fsspec, to read the folder and its scenes and to write the pages.

    Returns:
        None. Open the page in a browser.

    Example:
        >>> ecflow.write_archive_report("finished", "archive.html", evidence=0)
        >>> from pathlib import Path
        >>> "Map of hits" in Path("archive.html").read_text("utf-8")
        True
    """
    if isinstance(evidence, bool) or not isinstance(evidence, Integral) or evidence < 0:
        raise EcflowError(f"evidence must be a whole number of 0 or more, not {evidence!r}.")
    destination = Location(path, storage_options)
    with storage_faults():
        destination.check_vacant(overwrite)
        status = workflow_status(folder, storage_options=storage_options)
        detections = None if status.detections is None else _Ranking.read(status.output, DETECTIONS)
        objects = None if status.objects is None else _Ranking.read(status.output, OBJECTS)
        with_hits = dict.fromkeys(
            scene for ranking in (objects, detections) if ranking for scene in ranking.counts
        )
        reviews, links = Reviews.last_used(status.output), {}
        has_sites = objects and status.output.child(f"{SITES}.parquet").exists()
        for scene in itertools.islice(with_hits, evidence):
            name = f"{destination.stem}-scenes/{scene}.html"
            beside = destination.sibling(name)
            if write_scene_page(status.output, scene, beside, CHIPS, overwrite, storage_options):
                links[scene] = quote(name)
        statuses = status.table()
        done, failed = (statuses[statuses["state"] == state] for state in (DONE, FAILED))
        ranked = [*with_hits, *(scene for scene in done["scene"] if scene not in with_hits)]
        scenes = pd.DataFrame({"scene": ranked})
        for name, ranking in ((OBJECTS, objects), (DETECTIONS, detections)):
            if ranking:
                scenes[name] = [ranking.counts[scene] for scene in ranked]
        if detections:
            scenes["pfa"] = scenes["scene"].map(detections.best_pfa).astype(float)
        report = ArchivePage(
            status.output,
            status.state,
            len(done),
            objects.head if objects else None,
            detections.head if detections else None,
            scenes,
            failed,
            status.mismatched,
            status.mismatches,
            _outlines(status.output, ranked[:MOST_OUTLINES]),
            links,
            _thumbnails(status.output, ranked[:MOST_THUMBNAILS]),
            _Ranking.read(status.output, SITES).head if has_sites else None,
            reviews.with_inherited(objects.head.to_dict("records") if objects else []),
            str(reviews.file),
        )
        page.write_page(report.html(), path, overwrite, storage_options)


def write_search_report(status: Status, destination: Location) -> None:
    """The page of the one scene that was searched, or else the archive's."""
    output, options = status.output, status.output.storage_options
    if status.total == status.done == 1:
        with storage_faults():
            if write_scene_page(output, status.table()["scene"][0], destination, TOP, True, options):
                return
    write_archive_report(output.location, destination.location, overwrite=True, storage_options=options)


def write_scene_page(
    output: Output, scene: str, destination: Location, top: int, overwrite: bool, options: StorageOptions
) -> bool:
    """False, with a warning, if the page cannot be made."""
    destination.check_vacant(overwrite)
    try:
        record = Record.read(output, scene)
        if record is None or record.state != DONE:
            raise EcflowError("It is being searched again.")
        with collected_warnings() as notes:
            scores = open_scores(output.store(scene).location, storage_options=options)
            objects, detections = _rows_of(record, output, scores)
            detectors = [] if detections is None else list(dict.fromkeys(detections["detector"]))
            report = render_report(
                scores,
                FindOptions(detector=detectors or None),
                detections=detections,
                objects=objects,
                top=top,
                title=scene,
                storage_options=options,
            )
        page.write_page(report.html, destination.location, overwrite, options)
    except (EcflowError, OSError) as error:
        if isinstance(error, OSError) and not is_unreachable(error):
            raise
        warn(f"{scene} has no page of evidence. {reason_for(error)}")
        return False
    for note in filter(None, [*notes, report.missing_scene]):
        warn(f"{scene}: {note}")
    return True


def _rows_of(record: Record, output: Output, grid: xr.Dataset) -> tuple[Objects | None, pd.DataFrame | None]:
    """A scene's objects and detections, within the area of the tables."""
    objects = detections = None
    if not record.hashes:
        # A scene of format 1 has no files of its own.
        listed, found = (read_table(output, name) for name in (OBJECTS, DETECTIONS))
        objects = None if listed is None else Objects.of(listed[listed["scene"] == record.scene], grid)
        return objects, None if found is None else found[found["scene"] == record.scene]
    area = area_of(output)
    if OBJECTS in record.rows:
        objects = read_objects(output.rows(record.scene, OBJECTS))
        objects = replace(objects, rows=area.rows_within(objects.rows)) if area else objects
    if DETECTIONS in record.rows:
        detections = pd.read_parquet(io.BytesIO(output.rows(record.scene, DETECTIONS).read_bytes() or b""))
        detections = area.rows_within(detections) if area else detections
    return objects, detections


@dataclass(frozen=True)
class _Ranking:
    """One of the run's tables, without its rejected rows."""

    head: pd.DataFrame
    counts: Counter[str]  # by scene, best first
    best_pfa: dict[str, float]  # of each scene's first row

    @classmethod
    def read(cls, output: Output, name: str) -> "_Ranking":
        table = output.child(f"{name}.parquet")
        if not table.exists():
            raise EcflowError(f"{output} has no table of {name} yet. Let its run finish, or run it again.")
        counts: Counter[str] = Counter()
        best: dict[str, float] = {}
        fs, path = table.filesystem
        with fs.open(path, "rb") as stream:
            file = pq.ParquetFile(stream)
            # Older pyarrow cannot iterate over a file without rows.
            has_rows = file.metadata.num_rows > 0
            first = next(file.iter_batches(MOST_HITS)) if has_rows else file.schema_arrow.empty_table()
            columns = [column for column in ("scene", "pfa", "reason") if column in file.schema_arrow.names]
            for batch in file.iter_batches(columns=columns) if has_rows else ():
                for row in batch.to_pylist():
                    if not row.get("reason"):
                        counts[row["scene"]] += 1
                        best.setdefault(row["scene"], row.get("pfa"))
        head = first.to_pandas()
        return cls(head[head["reason"].fillna("") == ""] if "reason" in head else head, counts, best)


def _thumbnails(output: Output, scenes: list[str]) -> list[tuple[bytes, list[list[float]]]]:
    quicklooks = (Quicklook.read(output, scene) for scene in scenes)
    return [(own.picture, own.corners) for own in quicklooks if own and own.picture]


def _outlines(output: Output, scenes: list[str]) -> list[list[list[float]]]:
    outlines = []
    for scene in scenes:
        with contextlib.suppress(EcflowError):
            if (record := Record.read(output, scene)) and record.footprint:
                outlines.append(record.footprint)
    return outlines
