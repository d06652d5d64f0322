"""A scene's `quicklooks/<id>.json`: the region that was scored, and a thumbnail."""

import base64
import zlib
from dataclasses import dataclass

import dask.array as da
import numpy as np
import shapely
import xarray as xr

from ecflow.graph.schedulers import computed
from ecflow.model.geo.outlines import corners_on, nearest_plane, place_corners
from ecflow.workflow.results.output import QUICKLOOKS, Output

# Past either limit, pixels are pooled, and a cell is clear only if all of its pixels are.
MOST_CELLS = 2**25
MOST_EDGES = 200_000
_PIECES_PER_SIDE = 64


@dataclass(frozen=True)
class Quicklook:
    clear: shapely.Geometry  # the pixels that were scored, in longitude and latitude
    picture: bytes  # WebP in the scene's own rows and columns; empty for none
    corners: list[list[float]]  # the places of its upper left, upper right and lower left

    @classmethod
    def of(cls, grid: xr.Dataset, scored: da.Array, picture: bytes) -> "Quicklook | None":
        """None for a scene without a place."""
        if (plane := nearest_plane(grid)) is None:
            return None
        return cls(_clear_region(grid, scored, plane), picture, corners_on(plane, scored.shape))

    @classmethod
    def read(cls, output: Output, scene: str) -> "Quicklook | None":
        """None if it is missing or damaged."""
        found = output.read_document(cls.path(scene), "quicklook") or {}
        try:
            clear, picture = (base64.b64decode(found[name]) for name in ("clear", "picture"))
            return cls(shapely.from_wkb(zlib.decompress(clear)), picture, found["corners"])
        except (KeyError, TypeError, ValueError, zlib.error, shapely.errors.ShapelyError):
            return None

    def write(self, output: Output, scene: str) -> None:
        parts = {"clear": zlib.compress(self.clear.wkb), "picture": self.picture}
        content = {name: base64.b64encode(part).decode() for name, part in parts.items()}
        output.write_document(self.path(scene), "quicklook", content | {"corners": self.corners})

    @staticmethod
    def path(scene: str) -> str:
        return f"{QUICKLOOKS}/{scene}.json"


def _clear_region(grid: xr.Dataset, scored: da.Array, plane: np.ndarray) -> shapely.Geometry:
    from rasterio.features import shapes

    height, width = scored.shape
    step = int(np.ceil(np.sqrt(height * width / MOST_CELLS)))
    clear = _pooled(scored, step)
    while np.diff(clear, axis=0).sum() + np.diff(clear, axis=1).sum() > MOST_EDGES:
        clear, step = _pooled(da.asarray(clear), 2), 2 * step
    patches = [shapely.geometry.shape(patch) for patch, _ in shapes(clear.astype(np.uint8), clear)]
    if not patches:
        return shapely.MultiPolygon()
    # A swath's edges are not straight on the map.
    region = shapely.MultiPolygon(patches).segmentize(max(1, max(clear.shape) / _PIECES_PER_SIDE))
    corners = np.minimum(shapely.get_coordinates(region) * step, (width, height))
    places, roughly = place_corners(grid, corners), np.c_[corners, np.ones(len(corners))] @ plane
    places[:, 0] += 360 * np.round((roughly[:, 0] - places[:, 0]) / 360)
    # Rounded to 2**-23 degrees, about a centimetre: binary fractions compress well.
    return shapely.set_coordinates(
        region, np.round(np.where(np.isnan(places), roughly, places) * 2**23) / 2**23
    )


def _pooled(clear: da.Array, step: int) -> np.ndarray:
    if step > 1:
        padded = da.pad(clear, [(0, -size % step) for size in clear.shape], "constant", constant_values=True)
        clear = da.coarsen(np.all, padded, {0: step, 1: step})
    return np.asarray(computed(clear))
