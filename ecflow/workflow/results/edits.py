"""Tables that a user edited. `tables.json` has the checksums of those that a run wrote, and any other is kept."""

import contextlib
import csv
import hashlib
import io
import itertools
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import shapely

from ecflow.errors import warn
from ecflow.readers import File
from ecflow.workflow.area import Area
from ecflow.workflow.results.output import DETECTIONS, RECORDS, RUN, STATUS, TABLES, Output
from ecflow.workflow.results.records import DONE, FAILED
from ecflow.workflow.results.status import STATUS_COLUMNS

Row = dict[str, object]


class Published(NamedTuple):
    """Of the tables as a run last wrote them all."""

    stamp: str = ""  # a hash of what they were made from
    rows: Mapping[str, int] = {}  # that are listed, by table
    warnings: Sequence[str] = ()  # of the run, and of no one scene


class WrittenTables:
    def __init__(self, output: Output, area: Area | None) -> None:
        """`area` is that which the tables are limited to."""
        self.output, self.area = output, area
        saved = output.read_document(TABLES, "tables") or {}
        self._known: dict[str, list[str]] = saved.get("files", {})
        self.published = Published(*saved.get("published", ()))

    def keep_edited(self, names: Iterable[str]) -> None:
        """Move each of those tables aside that is not as a run left it. A run may then replace them all."""
        for name in names:
            file, journal = self._file(name), self._file(f"{name}-wal")
            # While a GIS has a GeoPackage open, its edits are in a journal beside it.
            has_journal = name.endswith(".gpkg") and journal.is_file and journal.size > 0
            if file.is_file and (has_journal or not self._is_as_written(file)):
                endings = (f".edited{'' if n == 1 else f'-{n}'}{file.suffix}" for n in itertools.count(1))
                kept = next(new for end in endings if not self.output.child(new := file.stem + end).exists())
                fs, folder = self.output.filesystem
                for end in ("", "-wal")[: 1 + has_journal]:
                    fs.mv(f"{folder}/{name}{end}", f"{folder}/{kept}{end}")
                warn(f"{file} was edited, so it is kept as {kept}. Verdicts and notes belong in reviews.csv.")

    def note(self, names: Iterable[str]) -> None:
        """Remember the tables as they are now."""
        files = {name: file for name in names if (file := self._file(name)).is_file}
        self._known |= {name: [_version(file), _checksum(file)] for name, file in files.items()}
        area = self.area and self.area.region.wkb_hex
        self.output.write_document(
            TABLES, "tables", {"files": self._known, "area": area, "published": self.published}
        )

    @contextlib.contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """As `Location.writing`. The checksum is noted first, so that a kill leaves nothing that looks edited."""
        with self.output.child(name).writing() as draft:
            yield draft
            self._known[name] = [*self._known.get(name, [""])[:2], _checksum(File(draft))]
            self.note(())

    def forget(self, name: str) -> None:
        """For a table that a run rewrites as it goes, so that a killed run's is not taken for an edit."""
        if self._known.pop(name, None):
            self.note(())

    def _file(self, name: str) -> File:
        return File(self.output.child(name).location, self.output.storage_options)

    def _is_as_written(self, file: File) -> bool:
        if known := self._known.get(file.name):
            return known[0] == _version(file) or _checksum(file) in known[1:]
        try:
            if file.name == STATUS:
                return _is_plain_status(file)
            if file.stem == DETECTIONS and _agrees_with_records(file, self.output):
                self.note([file.name])
                return True
        except (ValueError, KeyError, TypeError, csv.Error, pa.ArrowException):
            pass
        return False


def area_of(output: Output) -> Area | None:
    """That of the tables in an output folder."""
    region = (output.read_document(TABLES, "tables") or {}).get("area")
    return Area(shapely.from_wkb(region)) if region else None


def _version(file: File) -> str:
    return json.dumps(file.stamp())


def _checksum(file: File) -> str:
    digest, (fs, path) = hashlib.sha256(), file.filesystem
    with fs.open(path, "rb") as stream:
        while block := stream.read(2**22):
            digest.update(block)
    return digest.hexdigest()


def _lines(file: File) -> Iterator[str]:
    fs, path = file.filesystem
    with fs.open(path, "rb") as stream:
        yield from io.TextIOWrapper(stream, "utf-8", newline="")


def _is_plain_status(file: File) -> bool:
    rows = csv.reader(_lines(file))
    return next(rows, None) == list(STATUS_COLUMNS) and all(
        state == FAILED or (state == DONE and not error) for _, state, _, error in rows
    )


def _agrees_with_records(file: File, output: Output) -> bool:
    """Release 1.0.0 kept no checksums, but its tables hold the rows of its records and nothing else."""
    scenes, count, total = set(), 0, 0
    for row in _stored_rows(file):
        scenes.add(str(row["scene"]))
        count, total = count + 1, total + _hash(row)
    for scene in scenes:
        rows = (output.read_document(f"{RECORDS}/{scene}.json", "record") or {}).get("detections", [])
        total -= sum(_hash({"scene": scene, **row}) for row in rows)
    return total == 0 and count == (output.read_document(RUN, "run") or {}).get("detections")


def _stored_rows(file: File) -> Iterator[Row]:
    if file.suffix == ".parquet":
        fs, path = file.filesystem
        with fs.open(path, "rb") as stream:
            table = pq.ParquetFile(stream)
            for batch in table.iter_batches() if table.metadata.num_rows else ():
                yield from batch.to_pylist()
        return
    for line in itertools.islice(_lines(file), 1, None):
        if line.strip() not in ("", "]}"):
            feature = json.loads(line.rstrip().removesuffix(","))
            row, point = feature["properties"], feature["geometry"]
            yield row | (dict(zip(("lon", "lat"), point["coordinates"], strict=True)) if point else {})


def _hash(row: Row) -> int:
    """Scores are stored as float32, and a value that is missing in one scene is a column in another."""
    exact = ("x", "y", "lon", "lat", "pfa")
    cells = {n: np.float32(v) if isinstance(v, float) and n not in exact else v for n, v in row.items()}
    return hash(frozenset((name, v) for name, v in cells.items() if name != "time" and v is not None))
