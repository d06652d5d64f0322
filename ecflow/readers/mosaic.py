"""Tiles on one grid as one lazy scene. Each is read by its own reader, with its own scales and masks."""

import functools
import glob
import json
import os
from collections.abc import Iterable, Sequence
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from affine import Affine

from ecflow.errors import EcflowError, note_and_warn
from ecflow.graph.windows import source_of
from ecflow.model import geo
from ecflow.model.cube import DIMS, PixelSource, check_size
from ecflow.model.digest import digest
from ecflow.model.result import notes_in
from ecflow.readers import protocol
from ecflow.readers.arrays.source import ChunkRequest, cube_chunks
from ecflow.readers.coordinates import map_coordinates
from ecflow.readers.discovery import find_scenes, recognise
from ecflow.readers.file import File
from ecflow.readers.scene import open_scene
from ecflow.storage.locations import Location, PathOrUrl, StorageOptions, is_path

# Empty ground is read and mapped like any other, so a mosaic may be only this many times as large as its tiles.
MOST_SPREAD = 100
#: Among a mosaic's `source_options`: the location and the options of each tile.
TILES = "tiles"


class Grid(NamedTuple):
    """What the tiles of a mosaic share. The names of the fields serve in messages."""

    coordinate_system: int | str
    pixel_size: tuple[float, ...]
    pixel_edges: tuple[int, ...]  # in hundredths of a pixel from the map's origin
    bands: str
    quantity: str | None

    @classmethod
    def of(cls, scene: xr.Dataset) -> "Grid | None":
        """None for a swath, or a scene without a place."""
        affine = geo.affine_of(scene)
        crs = geo.crs_of(scene)
        if affine is None or crs is None or scene.attrs.get("sensor_geometry"):
            return None
        size = tuple(float(f"{step:.6g}") for step in (affine.a, affine.b, affine.d, affine.e))
        edges = tuple((_rounded(100 * np.array(~affine @ (0, 0))) % 100).tolist())
        centres = _rounded(10 * np.nan_to_num(scene.coords.get("wavelength", 0)))
        return cls(
            _code_of(crs), size, edges, digest(scene.sizes["band"], centres), scene.attrs.get("quantity")
        )


def _rounded(values: np.ndarray) -> np.ndarray:
    """Not at a half, where round numbers would fall either way."""
    return np.floor(values + 0.47).astype(np.int64)


@functools.cache
def _code_of(crs: str) -> int | str:
    import pyproj

    return pyproj.CRS(crs).to_epsg() or crs


def solar_day(scene: xr.Dataset) -> date | None:
    """The date where the scene lies. By UTC, one morning's pass over Australia could fall on two."""
    if "time" not in scene.attrs:
        return None
    longitude = float(np.nan_to_num(geo.locate(scene, 0, 0)[2]))
    return (datetime.fromisoformat(scene.attrs["time"]) + timedelta(hours=longitude / 15)).date()


def boxes_of(places: Sequence[tuple[Affine, tuple[int, ...]]]) -> np.ndarray:
    """The top, left, bottom and right of each tile in their mosaic, from its affine and its shape."""
    corners = np.rint([(~places[0][0] @ (affine.c, affine.f))[::-1] for affine, _ in places]).astype(int)
    corners -= corners.min(axis=0)
    return np.hstack([corners, corners + [shape[:2] for _, shape in places]])


def are_far_apart(boxes: np.ndarray) -> bool:
    covered = (boxes[:, 2:] - boxes[:, :2]).prod(axis=1).sum()
    return boxes[:, 2:].max(axis=0).prod() > MOST_SPREAD * covered


class Mosaic(PixelSource):
    """A pixel comes whole from the first tile that has data there."""

    def __init__(self, tiles: list[PixelSource], boxes: np.ndarray, blocks: tuple[int, ...]) -> None:
        self.tiles = tiles
        self.boxes = boxes
        self.blocks = blocks  # for those who choose chunks
        height, width = boxes[:, 2:].max(axis=0).tolist()
        self.shape = height, width, tiles[0].shape[2]
        self.dtype = np.result_type(np.float32, *{tile.dtype for tile in tiles})
        self.check_unchanged = self._check_tiles

    def read(self, rows: slice, columns: slice, bands: slice) -> np.ndarray:
        first, last, _ = np.transpose([rows.indices(self.shape[0]), columns.indices(self.shape[1])])
        values = np.full((*(last - first), len(range(self.shape[2])[bands])), np.nan, self.dtype)
        is_empty = np.ones(values.shape[:2], bool)
        starts = np.maximum(self.boxes[:, :2], first)
        stops = np.minimum(self.boxes[:, 2:], last)
        for number in np.flatnonzero((starts < stops).all(axis=1)):
            overlap = np.array([starts[number], stops[number]])
            here = tuple(map(slice, *(overlap - first).tolist()))
            if is_empty[here].any():
                rows, columns = map(slice, *(overlap - self.boxes[number, :2]).tolist())
                own = self.tiles[number].read(rows, columns, bands)
                np.copyto(values[here], own, where=is_empty[here][..., None])
                # A pixel of zeros is fill too.
                is_empty[here] &= ~(np.abs(own) > 0).any(axis=2)
        return values

    def as_stored(self) -> PixelSource:
        return Mosaic([tile.as_stored() for tile in self.tiles], self.boxes, self.blocks)

    def _check_tiles(self) -> None:
        for tile in self.tiles:
            if tile.check_unchanged:
                tile.check_unchanged()


def open_mosaic(
    paths: PathOrUrl | Iterable[PathOrUrl],
    *,
    chunks: ChunkRequest = "auto",
    storage_options: StorageOptions = None,
    **options: Any,
) -> xr.Dataset:
    """Open tiles on one grid as one lazy scene, so that no object is cut at a seam or listed twice.

    Args:
        paths: The tiles' paths or URLs, a folder of them, or a local pattern such as ``"tiles/*.tif"``. Where tiles
            overlap, a pixel comes from the first that has data there.
        chunks: As for `open_scene`.
        storage_options: For fsspec, such as credentials. They are never stored.
        options: Any other of `open_scene`, for every tile.

    Returns:
        A Dataset as from `open_scene`, with NaN where there is no tile, and the time of the earliest.

    Example:
        >>> ecflow.open_mosaic(["scene.hdr"])["cube"].shape
        (24, 20, 5)
    """
    listed = _tiles_at(paths, storage_options) if is_path(paths) else list(paths)
    if not listed or not all(is_path(path) for path in listed):
        raise EcflowError(f"open_mosaic needs the paths of some tiles, and finds none in {paths!r:.200}.")
    return joined([open_scene(path, storage_options=storage_options, **options) for path in listed], chunks)


def _tiles_at(path: PathOrUrl, storage_options: StorageOptions) -> list[PathOrUrl]:
    file = File(path, storage_options)
    if file.is_local and not file.info:
        return [*sorted(glob.glob(os.path.expanduser(path), recursive=True))]
    return [*find_scenes(path, storage_options)] if file.is_folder and not recognise(file) else [path]


def reopened(location: PathOrUrl, options: dict[str, Any], storage_options: StorageOptions) -> xr.Dataset:
    """The scene or the mosaic that has this `source` and these `source_options`."""
    if TILES not in options:
        return open_scene(location, storage_options=storage_options, **options)
    return joined([open_scene(tile, storage_options=storage_options, **own) for tile, own in options[TILES]])


def joined(tiles: Sequence[xr.Dataset], chunks: ChunkRequest = "auto") -> xr.Dataset:
    """Of scenes just as `open_scene` gave them."""
    _check_one_grid(tiles)
    first = tiles[0]
    places: list = [(geo.affine_of(tile), tile["cube"].shape) for tile in tiles]
    boxes = boxes_of(places)
    if are_far_apart(boxes):
        raise EcflowError(
            f"The tiles lie so far apart that they cover under 1/{MOST_SPREAD} of their mosaic. Join those of each "
            "area on their own."
        )
    sources: list = [source_of(tile["cube"].data) for tile in tiles]
    pixels = Mosaic(sources, boxes, first["cube"].data.chunksize)
    check_size(pixels.shape, "The mosaic", "Join fewer tiles.")

    attrs = _attributes(tiles)
    if len(days := {solar_day(tile) for tile in tiles} - {None}) > 1:
        note_and_warn(attrs["notes"], f"The tiles are of {len(days)} days, and are taken as one scene.")
    if hidden := len(boxes) - len(np.unique(boxes, axis=0)):
        note_and_warn(
            attrs["notes"], f"{hidden} of the tiles lie exactly on others, and only fill their gaps."
        )
    token = digest(attrs["source_options"], attrs["source_fingerprint"])
    affine = places[0][0] @ Affine.translation(-boxes[0, 1], -boxes[0, 0])
    placed = protocol.Scene(pixels, crs=geo.crs_of(first), affine=affine)
    coordinates = {name: own.variable for name, own in first.coords.items() if own.dims == ("band",)}
    if good := [tile["good_band"].values for tile in tiles if "good_band" in tile.coords]:
        coordinates["good_band"] = xr.Variable("band", np.all(good, axis=0))
    coordinates.update(map_coordinates(placed, token, attrs["source"]))
    sizes = cube_chunks(pixels, chunks)
    cube = pixels.as_dask(sizes, f"mosaic-{digest(token, sizes)}")
    return xr.Dataset({"cube": (DIMS, cube, first["cube"].attrs)}, coordinates, attrs)


def _check_one_grid(tiles: Sequence[xr.Dataset]) -> None:
    first = Grid.of(tiles[0])
    for tile in tiles:
        if first is None or (grid := Grid.of(tile)) is None:
            raise EcflowError(
                f"{tile.attrs['source']} is not on a map grid, so it cannot be part of a mosaic. Search it alone."
            )
        for name, theirs, own in zip(Grid._fields, first, grid, strict=True):
            if own != theirs:
                raise EcflowError(
                    f"{tiles[0].attrs['source']} and {tile.attrs['source']} differ in their {name.replace('_', ' ')}, "
                    "so they make no mosaic. Search them apart, or bring them to one grid and one set of bands."
                )


def _attributes(tiles: Sequence[xr.Dataset]) -> dict[str, Any]:
    stated = [tile.attrs for tile in tiles]
    attrs = {
        "source": str(Location(stated[0]["source"]).parent),
        "source_options": json.dumps(
            {TILES: [(own["source"], json.loads(own["source_options"])) for own in stated]}
        ),
        "source_fingerprint": digest([own["source_fingerprint"] for own in stated]),
        "format": f"a mosaic of {len(tiles)} tiles",
        "notes": list(dict.fromkeys(note for own in stated for note in notes_in(own))),
    }
    for name, summary in (
        ("quantity", min),
        ("time", min),
        ("solar_zenith", np.mean),
        ("view_zenith", np.mean),
    ):
        if known := [own[name] for own in stated if name in own]:
            attrs[name] = np.asarray(summary(known)).item()  # type: ignore[operator]
    return attrs
