"""Sites: the objects of one material at one place, joined across dates and overlapping scenes.

Scenes are taken in order of time. An object joins the nearest site whose first sighting is within reach, so a
row of neighbours never chains into one site. Sites wait in a temporary database, so memory stays flat.
"""

import json
import sqlite3
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import shapely

from ecflow.readers.tables import FALSE, TRUE, UNSURE
from ecflow.workflow.results.index import DoneScene
from ecflow.workflow.results.records import SITES, Row, Table

METRES_PER_DEGREE = 111_195
# How far two outlines may be apart, in pixels of the coarser scene. A plume turns with the wind, so it is its
# source that must recur, and that is placed less well than an outline.
REACH_PIXELS, SOURCE_REACH_PIXELS = 1.5, 5.0

_TIMES = ("first_seen", "last_seen", "clear_before", "clear_after")
_SCHEMA = """
PRAGMA journal_mode = OFF;
CREATE TABLE sites (
    number INTEGER PRIMARY KEY, id TEXT, target TEXT, shape BLOB, reach REAL, lon REAL, lat REAL,
    rank REAL, best TEXT, scene INTEGER, first_seen TEXT, last_seen TEXT,
    clear_without INTEGER DEFAULT 0, clear_before TEXT, clear_after TEXT
);
CREATE VIRTUAL TABLE extents USING rtree(number, west, east, south, north);
CREATE TABLE sightings (site INTEGER, scene INTEGER, object TEXT, verdict TEXT);
CREATE INDEX by_site ON sightings (site, scene);
CREATE INDEX by_scene ON sightings (scene);
CREATE TABLE earlier (id TEXT PRIMARY KEY);
"""
_NEAR = "FROM extents JOIN sites USING (number) WHERE east >= ? AND north >= ? AND west <= ? AND south <= ?"


def sites_table(objects: Table) -> Table:
    """A site has the `scene`, `time`, place, outline and rank of its best sighting."""
    own: dict[str, type] = {
        **dict.fromkeys(("id", "target"), str),
        **dict.fromkeys(("lon", "lat"), np.float64),
        **dict.fromkeys(_TIMES[:2], datetime),
        **dict.fromkeys(("sightings", "clear_without"), np.int64),
        **dict.fromkeys(_TIMES[2:], datetime),
        **dict.fromkeys(("verdict", "object"), str),
    }
    types = own | {name: objects.types.get(name, np.float64) for name in _of_the_best(objects)}
    return Table(SITES, tuple(types), types, highest_first=objects.highest_first)


@dataclass(frozen=True)
class _Place:
    """A sighting, or a site as it was first seen."""

    target: str
    shape: shapely.Geometry
    reach: float  # in metres


class Sites:
    def __init__(self, objects: Table, distance: float | None, earlier_ids: Iterable[str]) -> None:
        """`distance` is the reach in metres. A site keeps an earlier id while it holds the object behind it."""
        self.objects, self.distance = objects, distance
        self._db = sqlite3.connect("")
        self._db.executescript(_SCHEMA)
        self._db.executemany("INSERT OR IGNORE INTO earlier VALUES (?)", ([name] for name in earlier_ids))

    def close(self) -> None:
        self._db.close()

    def add(self, scene: DoneScene, rows: list[Row]) -> None:
        """One scene's objects, best first. Scenes come in order of time."""
        rows = [row for row in rows if row.get("lon") is not None and not row.get("reason")]
        if not rows:
            return
        places = [self._place_of(row) for row in rows]
        joined = self._matches(places)
        for at, (row, place) in enumerate(zip(rows, places, strict=True)):
            self._sighted(joined.get(at) or self._begin(row, place, scene), row, scene)

    def ids_in(self, scene: DoneScene) -> dict[str, str]:
        """The site of each of the scene's objects."""
        query = "SELECT object, id FROM sightings JOIN sites ON site = number WHERE sightings.scene = ?"
        return dict(self._db.execute(query, [scene.number]))

    def unseen_in(self, scene: DoneScene, bounds: tuple[float, ...]) -> list[tuple[int, str, float, float]]:
        """The number, material, longitude and latitude of each site in those bounds that the scene lacks."""
        query = f"""
            SELECT number, target, lon, lat {_NEAR}
            AND NOT EXISTS (SELECT 1 FROM sightings WHERE site = number AND sightings.scene = ?)
        """
        found = (self._db.execute(query, [*box, scene.number]) for box in _each_turn(bounds))
        return list(dict.fromkeys(site for sites in found for site in sites))

    def seen_clear(self, sites: Iterable[int], scene: DoneScene) -> None:
        """After all scenes were added, and again in order of time."""
        update = """
            UPDATE sites SET clear_without = clear_without + 1,
            clear_before = CASE WHEN julianday(:time) < julianday(first_seen) THEN :time ELSE clear_before END,
            clear_after = coalesce(clear_after, CASE WHEN julianday(:time) > julianday(last_seen) THEN :time END)
            WHERE number = :site
        """
        self._db.executemany(update, ({"time": scene.time, "site": site} for site in sites))

    def rows(self) -> Iterator[tuple[int, Row]]:
        """Each site's row, with the number of the scene of its best sighting."""
        names = ("id", "target", "lon", "lat", *_TIMES, "clear_without")
        query = f"""
            SELECT sites.scene, best, count(DISTINCT sightings.scene), group_concat(DISTINCT verdict),
            {", ".join(names)} FROM sites JOIN sightings ON site = number GROUP BY number
        """
        for scene, best, sightings, verdicts, *values in self._db.execute(query):
            row = dict(zip(names, values, strict=True)) | json.loads(best)
            yield scene, row | {"sightings": sightings, "verdict": _joint_verdict(verdicts.split(","))}

    def _place_of(self, row: Row) -> _Place:
        point = shapely.Point(row["lon"], row["lat"])
        outline = shapely.from_wkb(row["geometry"]) if row["geometry"] else point
        pixels = row["pixels"] if isinstance(row["pixels"], int) else 1
        pixel = float(np.sqrt(outline.area * np.cos(np.radians(point.y)) / pixels)) * METRES_PER_DEGREE
        shape, reach = (point, SOURCE_REACH_PIXELS) if "mass" in row else (outline, REACH_PIXELS)
        return _Place(str(row["target"]), shape, reach * pixel if self.distance is None else self.distance)

    def _matches(self, places: list[_Place]) -> dict[int, int]:
        """The site that each place joins, if any. The nearest pairs go first."""
        lon, lat = shapely.get_coordinates(places[0].shape)[0]
        scale = METRES_PER_DEGREE * np.array([np.cos(np.radians(lat)), 1])

        def in_metres(group: Iterable[_Place]) -> np.ndarray:
            shapes = np.array([place.shape for place in group], object)
            return shapely.transform(shapes, lambda xy: ((xy - (lon, lat) + 180) % 360 - 180) * scale)

        own, reach = in_metres(places), max(place.reach for place in places)
        corners = (shapely.total_bounds(own).reshape(2, 2) + np.array([[-reach], [reach]])) / scale + (
            lon,
            lat,
        )
        near = {
            number: _Place(target, shapely.from_wkb(shape), its_reach)
            for box in _each_turn(tuple(corners.ravel().tolist()))
            for number, target, shape, its_reach in self._db.execute(
                f"SELECT number, target, shape, reach {_NEAR}", box
            )
        }
        if not near:
            return {}
        numbers, sites = list(near), list(near.values())
        theirs, widest = in_metres(sites), max(reach, *(site.reach for site in sites))
        pairs = sorted(
            (own[at].distance(theirs[to]), own[at].centroid.distance(theirs[to].centroid), at, to)
            for at, to in shapely.STRtree(theirs).query(own, "dwithin", widest).T.tolist()
            if places[at].target == sites[to].target
        )
        joined: dict[int, int] = {}
        taken: set[int] = set()
        for gap, _, at, to in pairs:
            # What one scene tells apart stays apart, unless it lies on the site: a coarse pixel may hold both.
            is_free = to not in taken or theirs[to].intersects(own[at].centroid)
            if at not in joined and is_free and gap <= max(places[at].reach, sites[to].reach):
                joined[at] = numbers[to]
                taken.add(to)
        return joined

    def _begin(self, row: Row, place: _Place, scene: DoneScene) -> int:
        number = self._db.execute(
            "INSERT INTO sites (id, target, shape, reach, first_seen) VALUES (?, ?, ?, ?, ?)",
            [_id_after(row), place.target, place.shape.wkb, place.reach, scene.time],
        ).lastrowid
        west, south, east, north = place.shape.bounds
        down = place.reach / METRES_PER_DEGREE
        across = min(down / np.cos(np.radians(south)), 180)
        extent = west - across, east + across, south - down, north + down
        self._db.execute("INSERT INTO extents VALUES (?, ?, ?, ?, ?)", [number, *extent])
        return int(number or 0)

    def _sighted(self, site: int, row: Row, scene: DoneScene) -> None:
        self._db.execute(
            "INSERT INTO sightings VALUES (?, ?, ?, ?)", [site, scene.number, row["id"], row["verdict"]]
        )
        best = {"object": row["id"]} | {name: row.get(name) for name in _of_the_best(self.objects)}
        values = {
            "site": site,
            "scene": scene.number,
            "time": scene.time,
            "id": _id_after(row),
            "lon": row["lon"],
            "lat": row["lat"],
            "best": json.dumps(best),
            "rank": row.get(self.objects.highest_first or ""),
        }
        for update in (
            "last_seen = :time WHERE :time IS NOT NULL",
            "id = :id WHERE :id IN earlier AND id NOT IN earlier",
            "best = :best, rank = :rank, scene = :scene, lon = :lon, lat = :lat WHERE (rank IS NULL OR :rank > rank)",
        ):
            self._db.execute(f"UPDATE sites SET {update} AND number = :site", values)


def _of_the_best(objects: Table) -> list[str]:
    return [name for name in dict.fromkeys(("fit", objects.highest_first, "geometry")) if name]


def _id_after(row: Row) -> str:
    return "s" + str(row["id"])[1:]


def _each_turn(bounds: tuple[float, ...]) -> Iterator[list[float]]:
    """The box, and the same a turn to the west and to the east."""
    west, south, east, north = bounds
    return ([west + turn, south, east + turn, north] for turn in (-360, 0, 360))


def _joint_verdict(verdicts: list[str]) -> str:
    if TRUE in verdicts and FALSE in verdicts:
        return "mixed"
    return next((verdict for verdict in (TRUE, FALSE, UNSURE) if verdict in verdicts), "")
