"""Sites: the objects of one material at one place, joined across dates and overlapping scenes.

Scenes are taken in order of time. An object joins the nearest site whose first sighting is within reach, so a
row of neighbours never chains into one site.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

from ecflow.model.geo.outlines import around_the_globe, as_polygon
from ecflow.readers.tables import FALSE, TRUE, UNSURE
from ecflow.workflow.results.index import Settled, in_parallel

METRES_PER_DEGREE = 111_195
# How far two outlines may be apart, in pixels of the coarser scene. A plume turns with the wind, so it is its
# source that must recur, and that is placed less well than an outline.
REACH_PIXELS = 1.5
SOURCE_REACH_PIXELS = 5.0
CELLS_A_DEGREE = 10  # of the grid in which sites are looked up

#: Of some sites, those that a scene could have shown, and did not.
SeenClear = Callable[[Settled, pd.DataFrame], np.ndarray]


class _Place(NamedTuple):
    """A sighting, or a site as it was first seen."""

    target: str
    shape: shapely.Geometry
    reach: float  # in metres

    def cells(self) -> Iterator[tuple[int, int]]:
        west, south, east, north = self.shape.bounds
        down = self.reach / METRES_PER_DEGREE
        across = min(down / np.cos(np.radians(south)), 180)
        edges = np.floor(
            CELLS_A_DEGREE * np.array([west - across, east + across, south - down, north + down])
        )
        left, right, low, high = edges.astype(int).tolist()
        columns = (column % (360 * CELLS_A_DEGREE) for column in range(left, right + 1))
        return itertools.product(columns, range(low, high + 1))


def site_ids(sightings: pd.DataFrame, distance: float | None, earlier: Collection[str]) -> pd.Series:
    """For objects that are listed and placed, best first. `distance` is the reach in metres.

    A site is named after its first object, but keeps one of the `earlier` ids while it holds the object behind it.
    """
    sightings = sightings.sort_values(["time", "scene"], kind="stable")
    places = iter(_places(sightings, distance))
    sites: list[_Place] = []
    in_cell: dict[tuple[int, int], list[int]] = defaultdict(list)
    numbers = []
    for count in sightings.groupby("scene", sort=False).size():
        own = list(itertools.islice(places, count))
        near = {number: sites[number] for place in own for cell in place.cells() for number in in_cell[cell]}
        joined = _matches(own, near) if near else {}
        for index, place in enumerate(own):
            numbers.append(joined.get(index, len(sites)))
            if index not in joined:
                for cell in place.cells():
                    in_cell[cell].append(len(sites))
                sites.append(place)
    names = "s" + sightings["id"].str[1:]
    site = pd.Series(numbers, sightings.index, int)
    kept = names.where(names.isin(earlier)).groupby(site).transform("first")
    return kept.fillna(names.groupby(site).transform("first"))


def sites_table(
    sightings: pd.DataFrame, rank: str, scenes: list[Settled], seen_clear: SeenClear
) -> pd.DataFrame:
    """From objects with their `site`, best first. A site has the scene, place, outline and rank of its best."""
    of_site = sightings.groupby("site", sort=False)
    best = sightings.drop_duplicates("site").set_index("site")
    sites = best[["scene", "time", "target", "lon", "lat"]].assign(
        first_seen=of_site["time"].min(),
        last_seen=of_site["time"].max(),
        sightings=of_site["scene"].nunique(),
    )
    sites = sites.join(_absences(sites, sightings, scenes, seen_clear))
    sites["verdict"] = _joint_verdicts(sightings, sites.index)
    sites["object"] = best["id"]
    sites = sites.join(best[["fit", rank, "geometry"]])
    sites.insert(2, "id", sites.index)
    return sites.reset_index(drop=True)


def _places(sightings: pd.DataFrame, distance: float | None) -> list[_Place]:
    points = shapely.points(sightings[["lon", "lat"]].to_numpy())
    outlines = sightings["geometry"].to_numpy()
    outlines = np.where(pd.isna(outlines), points, outlines)
    areas = shapely.area(outlines) * np.cos(np.radians(sightings["lat"].to_numpy()))
    pixel = np.sqrt(areas / sightings["pixels"].to_numpy()) * METRES_PER_DEGREE
    are_plumes = "mass" in sightings
    reach = pixel * (SOURCE_REACH_PIXELS if are_plumes else REACH_PIXELS)
    if distance is not None:
        reach[:] = distance
    return list(map(_Place, sightings["target"], points if are_plumes else outlines, reach))


def _matches(places: list[_Place], near: dict[int, _Place]) -> dict[int, int]:
    """The number of the site that each of one scene's places joins, if any. The nearest pairs go first."""
    origin = shapely.get_coordinates(places[0].shape)[0]
    scale = METRES_PER_DEGREE * np.array([np.cos(np.radians(origin[1])), 1])

    def in_metres(group: list[_Place]) -> np.ndarray:
        shapes = np.array([place.shape for place in group], object)
        return shapely.transform(shapes, lambda xy: ((xy - origin + 180) % 360 - 180) * scale)

    numbers = sorted(near)
    sites = [near[number] for number in numbers]
    own = in_metres(places)
    theirs = in_metres(sites)
    widest = max(place.reach for place in places + sites)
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


def _absences(
    sites: pd.DataFrame, sightings: pd.DataFrame, scenes: list[Settled], seen_clear: SeenClear
) -> pd.DataFrame:
    """How many scenes showed each site's place without it, and the nearest of those before and after it."""
    tree = shapely.STRtree(shapely.points(sites[["lon", "lat"]].to_numpy()))
    sighted = pd.Series(sites.index.get_indexer(pd.Index(sightings["site"])))
    sighted_in = sighted.groupby(sightings["scene"].to_numpy()).unique()

    def clear_in(scene: Settled) -> np.ndarray:
        within = tree.query(around_the_globe(as_polygon(np.asarray(scene.footprint).tolist())))[1]
        unseen = np.setdiff1d(within, sighted_in.get(scene.id, []))
        return unseen[seen_clear(scene, sites.iloc[unseen])] if len(unseen) else unseen

    count = np.zeros(len(sites), np.int64)
    first, last = (sites[name].dt.tz_localize(None).to_numpy() for name in ("first_seen", "last_seen"))
    before, after = np.full((2, len(sites)), np.datetime64("NaT", "us"))
    for scene, clear in in_parallel(clear_in, (scene for scene in scenes if scene.footprint is not None)):
        count[clear] += 1
        if scene.time:
            time = pd.Timestamp(scene.time).to_datetime64()
            earlier = clear[time < first[clear]]
            before[earlier] = np.fmax(before[earlier], time)
            later = clear[time > last[clear]]
            after[later] = np.fmin(after[later], time)
    times = {"clear_before": pd.to_datetime(before, utc=True), "clear_after": pd.to_datetime(after, utc=True)}
    return pd.DataFrame({"clear_without": count, **times}, sites.index)


def _joint_verdicts(sightings: pd.DataFrame, sites: pd.Index) -> np.ndarray:
    true, false, unsure = (
        sites.isin(sightings["site"][sightings["verdict"] == one]) for one in (TRUE, FALSE, UNSURE)
    )
    return np.select([true & false, true, false, unsure], ["mixed", TRUE, FALSE, UNSURE], "")
