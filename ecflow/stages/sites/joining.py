"""The objects of one material at one place, joined across dates and overlapping scenes.

Scenes are taken in order of time. An object joins the nearest site whose first sighting is within reach, so a
row of neighbours never chains into one site.
"""

from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

from ecflow.model.geo.outlines import METRES_PER_DEGREE

# How far two outlines may be apart, in pixels of the coarser scene. A plume turns with the wind, so it is its
# source that must recur, and that is placed less well than an outline.
REACH_PIXELS = 1.5
SOURCE_REACH_PIXELS = 5.0


class _Place(NamedTuple):
    """A sighting, or a site as it was first seen."""

    materials: frozenset[str]  # that it may be
    shape: shapely.Geometry
    reach: float  # in metres


def site_ids(
    sightings: pd.DataFrame, distance: float | None = None, earlier: Collection[str] = ()
) -> pd.Series:
    """For objects that are listed and placed, best first. `distance` is the reach in metres.

    A site is named after its first object, but keeps one of the `earlier` ids while it holds the object behind it.
    """
    sightings = sightings.sort_values(["time", "scene"], kind="stable")
    places = _places(sightings, distance)
    boxes = _boxes(places)
    tree = shapely.STRtree(shapely.box(*boxes.T))
    turns = np.outer([-360, 0, 360], [1, 0, 1, 0])
    # A site has the number of its first sighting. It tells the others of itself, so none looks through all sites.
    numbers = np.arange(len(places))
    near: dict[int, list[int]] = defaultdict(list)
    for own in sightings.groupby("scene", sort=False).indices.values():
        sites = {number: places[number] for at in own for number in near.pop(at, ())}
        joined = _matches([places[at] for at in own], sites) if sites else {}
        numbers[own[list(joined)]] = list(joined.values())
        for first in np.delete(own, list(joined)):
            for other in tree.query(shapely.box(*(boxes[first] + turns).T))[1]:
                if other > own[-1] and places[first].materials & places[other].materials:
                    near[other].append(first)
    names = "s" + sightings["id"].str[1:]
    site = pd.Series(numbers, sightings.index, int)
    kept = names.where(names.isin(earlier)).groupby(site).transform("first")
    return kept.fillna(names.groupby(site).transform("first"))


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
    materials = (frozenset(name.split(" or ")) for name in sightings["target"])
    return list(map(_Place, materials, points if are_plumes else outlines, reach))


def _boxes(places: list[_Place]) -> np.ndarray:
    """The west, south, east and north of all that each one reaches."""
    bounds = shapely.bounds(np.array([place.shape for place in places], object))
    down = np.array([place.reach for place in places]) / METRES_PER_DEGREE
    across = np.minimum(down / np.cos(np.radians(bounds[:, 1])), 180)
    return bounds + np.transpose([-across, -down, across, down])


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
        if places[at].materials & sites[to].materials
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
