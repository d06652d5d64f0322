"""`scenes.mosaic`: the tiles of one grid and one day become one scene."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import shapely
import xarray as xr

from ecflow.errors import EcflowError, collected_warnings, warn
from ecflow.graph.schedulers import computing_with, in_threads
from ecflow.model.digest import digest
from ecflow.model.geo import affine_of
from ecflow.model.geo.outlines import as_polygon
from ecflow.readers.mosaic import Grid, are_far_apart, boxes_of, solar_day
from ecflow.stages.find.components import connected
from ecflow.workflow.faults import is_unreachable, with_retries
from ecflow.workflow.results.index import Settled, in_parallel
from ecflow.workflow.settings import Settings
from ecflow.workflow.sources.entries import SceneEntry


class _Tile(NamedTuple):
    entry: SceneEntry
    key: str | None
    day: str  # by UTC; empty if it has no time
    place: tuple  # its affine and its shape


def mosaic_key(scene: xr.Dataset) -> str | None:
    """The same for the scenes that make one mosaic. None for one that is on no grid."""
    grid = Grid.of(scene)
    return grid and digest(tuple(grid), str(solar_day(scene)))


def as_mosaics(entries: Iterable[SceneEntry], settings: Settings, retries: int) -> Iterator[SceneEntry]:
    """A scene that cannot be opened stays alone, so that it fails by name."""
    groups: dict[str, list[_Tile]] = defaultdict(list)
    off_grid = 0
    in_order = sorted(set(entries), key=lambda entry: entry.location)
    for entry, tile in in_parallel(
        lambda one: with_retries(partial(_tile, one, settings), retries), in_order
    ):
        if tile and tile.key:
            groups[tile.key].append(tile)
        else:
            off_grid += tile is not None
            yield entry
    if off_grid:
        warn(f"scenes.mosaic: {off_grid:,} scenes are not on a map grid, and are searched one by one.")
    mosaics = [_entry_of(area) for tiles in groups.values() for area in _areas(tiles)]
    if len(mosaics) > 1 and not any(entry.tiles for entry in mosaics):
        warn("scenes.mosaic: no two scenes share a grid, their bands and a day, so none were joined.")
    yield from mosaics


def suggest_mosaic(scenes: Iterable[Settled]) -> None:
    """If any two that were searched apart would have been joined, and meet at a seam."""
    groups: dict[str, dict[bytes, Settled]] = defaultdict(dict)
    for scene in scenes:
        if scene.mosaic_key and scene.footprint is not None:
            groups[scene.mosaic_key][scene.footprint.tobytes()] = scene
    for group in (list(own.values()) for own in groups.values() if len(own) > 1):
        outlines = [as_polygon(np.asarray(scene.footprint).tolist()) for scene in group]
        tree = shapely.STRtree(outlines)
        for number, outline in enumerate(outlines):
            for other in set(tree.query(outline, "dwithin", outline.length / 10_000)) - {number}:
                warn(
                    f"Scenes such as {group[number].id} and {group[other].id} adjoin on one grid, so an object may be "
                    "cut at their seam or listed twice. Search them as one with --mosaic (scenes.mosaic)."
                )
                return


def _tile(entry: SceneEntry, settings: Settings) -> _Tile | None:
    try:
        with computing_with(in_threads()), collected_warnings():
            scene = settings.open(entry)
            scene = scene.assign_attrs(time=entry.time) if entry.time else scene
            key = mosaic_key(scene)
    except (EcflowError, OSError) as error:
        # Without a tile that is only out of reach, the mosaic would be another scene.
        if is_unreachable(error):
            raise
        return None
    return _Tile(entry, key, scene.attrs.get("time", "")[:10], (affine_of(scene), scene["cube"].shape))


def _areas(tiles: list[_Tile]) -> Iterable[list[_Tile]]:
    """All in one, or if they lie far apart, those that touch."""
    boxes = boxes_of([tile.place for tile in tiles])
    if not are_far_apart(boxes):
        return [tiles]
    shapes = shapely.box(*boxes.T)
    areas = defaultdict(list)
    for tile, label in zip(tiles, connected(len(tiles), *shapely.STRtree(shapes).query(shapes)), strict=True):
        areas[label].append(tile)
    return areas.values()


def _entry_of(tiles: list[_Tile]) -> SceneEntry:
    entries = tuple(replace(tile.entry, outline=None) for tile in tiles)
    if len(entries) == 1:
        return entries[0]
    name = f"mosaic-{tiles[0].day}" if tiles[0].day else "mosaic"
    time = min((entry.time for entry in entries if entry.time), default=None)
    return SceneEntry(name, entries[0].location, time, tiles=entries)
