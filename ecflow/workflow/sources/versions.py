"""An acquisition that a catalog lists in several product versions is searched once, in the newest."""

import contextlib
import pickle
import re
import sqlite3
from collections.abc import Iterable, Iterator

from ecflow.errors import warn
from ecflow.workflow.sources.entries import SceneEntry

_PRODUCTS = (
    re.compile(r"(?P<product>EMIT_L\d[A-Z]?_[A-Z]+)_(?P<version>\d{3})_(?P<when>\d{8}T\d{6})(_\d+_\d+)?"),
    re.compile(
        r"(?P<product>ENMAP\d+-_+L\w\w)-(?P<when>DT\d+_\d{8}T\d{6}Z_\d+)_(?P<version>V\d+_\d{8}T\d{6}Z)"
    ),
)


def newest_versions(scenes: Iterable[SceneEntry]) -> Iterator[SceneEntry]:
    """A whole mission's items wait in a temporary database, since the versions may lie far apart."""
    with contextlib.closing(sqlite3.connect("")) as held:
        held.execute("CREATE TABLE scenes (acquisition TEXT, version TEXT, entry BLOB)")
        for scene in scenes:
            found = next(filter(None, (product.fullmatch(scene.id) for product in _PRODUCTS)), None)
            if found is None or scene.error:
                yield scene
            else:
                row = f"{found['product']} {found['when']}", found["version"], pickle.dumps(scene)
                held.execute("INSERT INTO scenes VALUES (?, ?, ?)", row)
        older = 0
        # SQLite takes a bare column from the row that has the maximum.
        query = "SELECT entry, max(version), count(DISTINCT version) FROM scenes GROUP BY acquisition"
        for entry, _, versions in held.execute(query):
            older += versions - 1
            yield pickle.loads(entry)
    if older:
        warn(f"scenes: {older:,} items are older versions of others, and were left out.")
