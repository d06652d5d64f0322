"""Shapes on the map, and the pixels of a scene that they cover."""

from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np
import shapely
from affine import Affine
from dask.tokenize import tokenize

from ecflow.errors import EcflowError, warn
from ecflow.model import geo
from ecflow.model.geo.outlines import around_the_globe, as_polygon, covers

LON_LAT = "OGC:CRS84"
_TILE = 1024
# A straight edge bends in another projection, so it is cut into pieces of about a kilometre.
_PIECE_DEGREES, _PIECE_METRES = 0.01, 1000


@dataclass(frozen=True)
class VectorLayer:
    parts: np.ndarray  # of shapely's single polygons, lines and points
    crs: str

    def is_in(self, crs: str) -> bool:
        import pyproj

        return pyproj.CRS(self.crs).equals(crs, ignore_axis_order=True)

    def in_crs(self, crs: str) -> np.ndarray:
        """Without the shapes that have no place there."""
        import pyproj

        if self.is_in(crs):
            return self.parts
        own = pyproj.CRS(self.crs)
        move = pyproj.Transformer.from_crs(own, crs, always_xy=True).transform
        pieces = shapely.segmentize(self.parts, _PIECE_DEGREES if own.is_geographic else _PIECE_METRES)
        moved = shapely.transform(pieces, lambda xy: np.column_stack(move(*xy.T.tolist())))
        return moved[np.isfinite(shapely.bounds(moved)).all(axis=1)]


def single_parts(shapes: np.ndarray) -> np.ndarray:
    parts = shapely.force_2d(shapes[shapely.is_geometry(shapes)])
    # Drawn by hand, a polygon often crosses itself.
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(parts)))
    return parts[~shapely.is_empty(parts)]


def covered_pixels(shapes: VectorLayer, grid: geo.Gridded, subject: object) -> da.Array:
    """True at the pixels whose centre is in a polygon, and at those that a point or a line lies in."""
    outline = geo.footprint(grid)
    if outline is None:
        raise EcflowError(
            f"{subject} holds places on the map, but the scene is not georeferenced. Give a raster."
        )
    placed = shapes.in_crs(LON_LAT)
    near = shapely.union_all(around_the_globe(as_polygon(outline).envelope))
    within = shapely.intersects(placed, near)
    if len(shapes.parts) and not within.any():
        warn(f"No shape of {subject} lies in the scene.")
    affine, crs, shape = geo.affine_of(grid), geo.crs_of(grid), (grid.sizes["y"], grid.sizes["x"])
    # A far shape, or the far part of a large one, may have no meaning in the scene's projection.
    parts = shapely.get_parts(shapely.intersection(placed[within], near.buffer(0.1)))
    parts = parts[~shapely.is_empty(parts)]
    if affine is not None and crs:
        projected = shapes.is_in(crs) and not shapes.is_in(LON_LAT)
        parts = shapes.parts if projected else VectorLayer(_beside(parts, outline[0][0]), LON_LAT).in_crs(crs)
        return burnt(parts, affine, shape)
    if (shapely.get_dimensions(placed[within]) < 2).any():
        raise EcflowError(
            f"{subject} holds points or lines, and a scene off the map grid takes only polygons. Buffer them."
        )
    if geo.grids.has_lon_lat(grid):
        lon, lat = (
            grid[name].variable.set_dims(dict(zip("yx", shape, strict=True))).data for name in ("lon", "lat")
        )
    else:
        _, _, lon, lat = geo.locate(grid, *np.indices(shape))
    lon = da.asarray(lon)
    region = shapely.union_all(parts).wkb
    return da.map_blocks(partial(_inside, region), lon, da.asarray(lat).rechunk(lon.chunks), dtype=bool)


def burnt(parts: np.ndarray, affine: Affine, shape: tuple[int, int]) -> da.Array:
    name = f"shapes-{tokenize(shapely.to_wkb(parts).tolist(), tuple(affine), shape)}"
    chunks = da.empty(shape, chunks=_TILE).chunks
    return da.map_blocks(partial(_burn, parts, affine), chunks=chunks, meta=np.empty((0, 0), bool), name=name)


def _beside(parts: np.ndarray, lon: float) -> np.ndarray:
    """With longitudes counted as they are around `lon`."""
    return shapely.transform(parts, lambda xy: xy + np.outer(np.round((lon - xy[:, 0]) / 360), (360, 0)))


def _inside(region: bytes, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    return covers(shapely.from_wkb(region), lon, lat)


def _burn(
    parts: np.ndarray, affine: Affine, block_info: dict[None, dict[str, list[tuple[int, int]]]]
) -> np.ndarray:
    from rasterio.features import rasterize

    (top, bottom), (left, right) = block_info[None]["array-location"]
    shape = bottom - top, right - left
    if not len(parts):
        return np.zeros(shape, bool)
    return rasterize(list(parts), shape, transform=affine @ Affine.translation(left, top), dtype="uint8") > 0
