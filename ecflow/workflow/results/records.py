"""What is kept of each scene's run, in `records/<id>.json`."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ecflow.storage.store import Store
from ecflow.workflow.results.output import OBJECTS, QUICKLOOKS, RECORDS, Output

DONE = "done"
FAILED = "failed"
MAX_WARNINGS = 20
Ring = list[list[float]]  # of longitudes and latitudes


@dataclass
class Record:
    scene: str
    source: str
    state: str
    seconds: float = 0.0
    error: str = ""
    time: str | None = None
    footprint: Ring | None = None
    identity: str | None = None  # a hash of what the scene is
    key: str = ""  # from which its objects' ids are made
    mosaic_key: str | None = None  # shared by the scenes that could be joined
    hashes: dict[str, str] = field(
        default_factory=dict
    )  # as from `Settings.hashes`, of the parts that are finished
    rows: dict[str, int] = field(
        default_factory=dict
    )  # that are listed, for each table of which it has a file
    warnings_of: dict[str, list[str]] = field(default_factory=dict)  # by part
    has_map: bool = False  # of materials
    inventory: object = None  # of its store
    sources: dict[str, str] = field(default_factory=dict)  # the fingerprint of each file in its hashes

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(text for texts in self.warnings_of.values() for text in texts))[
            :MAX_WARNINGS
        ]

    def current_parts(self, hashes: Mapping[str, str], output: Output) -> set[str]:
        """Those that are of these settings and files, and whose own files are untouched."""
        same = {part for part, own in self.hashes.items() if own == hashes[part]}
        if "scores" not in same or not Store(output.store(self.scene)).matches(self.inventory):
            return set()
        files = [(table, output.rows(self.scene, table)) for table in self.rows]
        files.append(("item", output.item(self.scene)))
        if self.has_map:
            files.append((OBJECTS, output.material_map(self.scene)))
        if self.footprint:
            files.append((OBJECTS, output.child(f"{QUICKLOOKS}/{self.scene}.json")))
        return same - {part for part, file in files if not file.exists()}

    def keep_only(self, parts: Collection[str]) -> None:
        self.hashes = {part: own for part, own in self.hashes.items() if part in parts}
        self.rows = {part: own for part, own in self.rows.items() if part in parts}
        self.warnings_of = {part: own for part, own in self.warnings_of.items() if part in parts}

    def is_of(self, identity: str, time: str | None, footprint: Sequence[Sequence[float]] | None) -> bool:
        """A record of format 1 has no identity, so it goes by the time and the place."""
        if self.identity:
            return identity == self.identity
        theirs, ours = np.array(self.footprint or ()), np.array(footprint or ())
        return time == self.time and theirs.shape == ours.shape and np.allclose(theirs, ours, 0, 1e-6)

    def identify_as(self, identity: str, time: str | None, footprint: Ring | None) -> None:
        """A scene keeps its key, and so its objects keep their ids, for as long as it is the same scene."""
        if not (self.key and self.is_of(identity, time, footprint)):
            self.key = identity
        self.identity = identity
        self.time = time
        self.footprint = footprint

    @classmethod
    def read(cls, output: Output, scene: str) -> "Record | None":
        """None if it is missing or damaged."""
        found = output.read_document(f"{RECORDS}/{scene}.json", "record") or {}
        if "hashes" not in found:
            # Format 1 made ids from the scene's name. Having no hashes, its scene is searched again.
            found = found | {"key": scene if found.get("state") == DONE else "", "rows": {}}
        try:
            return cls(**{name: found[name] for name in cls.__annotations__ if name in found})
        except TypeError:
            return None

    def write(self, output: Output) -> None:
        output.write_document(
            f"{RECORDS}/{self.scene}.json", "record", vars(self) | {"warnings": self.warnings}
        )
