"""A workflow's output folder, on a disk or in a bucket: its layout, and its JSON documents."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from ecflow.errors import EcflowError
from ecflow.readers.file import File
from ecflow.storage.locations import Location
from ecflow.storage.store import Store
from ecflow.version import __version__

OUTPUT_FORMAT = 2

RUN, STATUS, CATALOG = "run.json", "status.csv", "catalog.json"
SCENES, RECORDS, ITEMS, LOCKS, LOGS = "scenes", "records", "items", "locks", "logs"
DETECTIONS, OBJECTS, SITES = "detections", "objects", "sites"
QUICKLOOKS, TABLES, REVIEWS, REVIEWED = "quicklooks", "tables.json", "reviews.csv", "reviewed.json"
HISTORY, LOOKS = "history", "looks"
REPORT, MATERIALS = "report.html", "materials"


def files_of(*tables: str) -> list[str]:
    """Detections are points, and have no GeoPackage. The history has no places."""
    suffixes = (".parquet", ".geojson", ".gpkg")
    counts = {HISTORY: 1, DETECTIONS: 2}
    return [table + suffix for table in tables for suffix in suffixes[: counts.get(table)]]


class Output(Location):
    def store(self, scene: str) -> Location:
        return self.child(f"{SCENES}/{scene}.zarr")

    def rows(self, scene: str, table: str) -> Location:
        """A scene's part of a table."""
        return Store(self.store(scene)).file(f"{table}.parquet")

    def backdrop(self, scene: str) -> Location:
        return Store(self.store(scene)).file("backdrop.npz")

    def material_map(self, scene: str) -> Location:
        return self.child(f"{MATERIALS}/{scene}.tif")

    def remove_material_map(self, scene: str) -> bool:
        """False if a file of that name is the user's own, which stays."""
        file = self.material_map(scene)
        if file.exists() and b"ecflow_version" not in File(file.location, file.storage_options).read(
            0, 2**20
        ):
            return False
        for own in (file, self.child(f"{MATERIALS}/{scene}.tif.aux.xml")):
            own.remove()
        return True

    def remove_all_drafts(self) -> None:
        """Those that a killed run left, but for the ones in stores, which go when their file is written again."""
        for folder in (self, *map(self.child, (RECORDS, ITEMS, QUICKLOOKS, MATERIALS))):
            folder.remove_drafts()

    def item(self, scene: str) -> Location:
        return self.child(f"{ITEMS}/{scene}.json")

    def read_document(self, name: str, kind: str) -> dict[str, Any] | None:
        """One of our JSON files; None if it is missing or damaged."""
        try:
            found = json.loads(self.child(name).read_bytes() or b"null")
        except (ValueError, RecursionError):
            return None
        if not isinstance(found, dict) or found.pop("ecflow_format", None) != kind:
            return None
        if (version := found.pop("ecflow_format_version", None)) not in range(1, OUTPUT_FORMAT + 1):
            raise EcflowError(
                f"{self}/{name}: format version {version} is not known to ecflow {__version__}. Upgrade ecflow."
            )
        return found

    def write_document(self, name: str, kind: str, content: Mapping[str, object]) -> None:
        document = {"ecflow_format": kind, "ecflow_format_version": OUTPUT_FORMAT, **content}
        self.child(name).write_bytes(json.dumps(document, allow_nan=False).encode() + b"\n")

    def check_usable(self, tables: Iterable[str]) -> bool:
        """Refuse a place where a run would replace someone's files. True if a run has been here before."""
        if self.is_file:
            raise EcflowError(f"output: {self} is a file. Name a folder.")
        fs, path = self.filesystem
        if self.location.startswith("s3") and not fs.exists(path.partition("/")[0]):
            raise EcflowError(f"output: the bucket of {self} does not exist, or may not be read. Check it.")
        names = set(self.names())
        if self.read_document(RUN, "run") is not None or (RECORDS in names and self._has_records()):
            return True
        if taken := sorted(
            names & {RUN, STATUS, CATALOG, SCENES, RECORDS, ITEMS, QUICKLOOKS, TABLES, REVIEWED, *tables}
        ):
            raise EcflowError(
                f"output: {self} holds {', '.join(taken)}, but no earlier run, so it is left alone. Choose a "
                "new folder."
            )
        return False

    def _has_records(self) -> bool:
        return any(
            self.read_document(f"{RECORDS}/{name}", "record") for name in self.child(RECORDS).names()[:20]
        )
