"""A reader's georeferencing, as the coordinates that `ecflow.model.geo` understands."""

import dask.array as da
import numpy as np
import xarray as xr
from affine import Affine

from ecflow.errors import EcflowError, note_and_warn
from ecflow.model import geo
from ecflow.model.cube import PixelSource
from ecflow.readers.arrays.source import Plane, plane_chunks
from ecflow.readers.protocol import Scene

_LON = {"standard_name": "longitude", "units": "degrees_east"}
_LAT = {"standard_name": "latitude", "units": "degrees_north"}


def map_coordinates(scene: Scene, token: str, where: str) -> dict[str, xr.Variable]:
    height, width, _ = scene.pixels.shape
    reference = _crs_attributes(scene)
    coordinates: dict[str, xr.Variable] = {}
    affine = geo.parse_transform(scene.affine.to_gdal()) if scene.affine is not None else None
    if affine is not None:
        coordinates = geo.grid_coordinates_of(affine, height, width, reference)
        reference = coordinates.pop("spatial_ref").attrs
        if affine.b or affine.d:
            coordinates |= _rotated_centres(affine, scene.pixels)
        else:
            coordinates = _axes(coordinates["x"].values, coordinates["y"].values, reference)
    elif scene.x_y is not None:
        coordinates |= _axes(*scene.x_y, reference)
    elif scene.lookup is not None:
        reference["lookup_transform"] = geo.format_transform(scene.lookup.affine)
        coordinates |= geo.file_positions(height, width) | _lookup(scene, token, where)
    if scene.lon_lat is not None:
        for name, source, attrs in zip(("lon", "lat"), scene.lon_lat, (_LON, _LAT), strict=True):
            if source.shape[:2] != (height, width):
                raise EcflowError(
                    f"{where} has {name} of shape {source.shape[:2]} for {height} × {width} pixels."
                )
            coordinates[name] = xr.Variable(("y", "x"), lazy_plane(Plane(source), f"{name}-{token}"), attrs)
    if reference and coordinates:
        coordinates["spatial_ref"] = xr.Variable((), 0, reference)
    return coordinates


def lazy_plane(plane: Plane, name: str) -> da.Array:
    meta = np.empty((0, 0), plane.dtype)
    return da.from_array(plane, plane_chunks(plane.source), name=name, meta=meta, fancy=False, asarray=False)


def _crs_attributes(scene: Scene) -> dict[str, str]:
    if not scene.crs:
        return {}
    if (wkt := geo.as_wkt(scene.crs)) is None:
        note_and_warn(
            scene.notes, "The coordinate system cannot be understood, so there is no longitude or latitude."
        )
        return {}
    return {"crs_wkt": wkt, "spatial_ref": wkt}


def _axes(x: np.ndarray, y: np.ndarray, reference: dict[str, str]) -> dict[str, xr.Variable]:
    if reference.get("crs_wkt", "").startswith("GEOG"):
        across, down = _LON, _LAT
    else:
        across, down = ({"standard_name": f"projection_{axis}_coordinate"} for axis in "xy")
    return {
        "x": xr.Variable("x", x, {"axis": "X", **across}),
        "y": xr.Variable("y", y, {"axis": "Y", **down}),
    }


def _rotated_centres(affine: Affine, pixels: PixelSource) -> dict[str, xr.Variable]:
    """The map coordinates of every pixel, under the names that rioxarray gives them."""
    down, across = plane_chunks(pixels)
    rows = da.arange(pixels.shape[0], chunks=down)[:, None] + 0.5
    columns = da.arange(pixels.shape[1], chunks=across)[None, :] + 0.5
    return {
        "xc": xr.Variable(("y", "x"), (affine.c + affine.a * columns) + affine.b * rows),
        "yc": xr.Variable(("y", "x"), (affine.f + affine.d * columns) + affine.e * rows),
    }


def _lookup(scene: Scene, token: str, where: str) -> dict[str, xr.Variable]:
    assert scene.lookup is not None
    tables = {"row": scene.lookup.rows, "column": scene.lookup.columns}
    if tables["row"].shape != tables["column"].shape:
        raise EcflowError(f"The two lookup tables of {where} differ in shape. Fetch the file again.")
    coordinates = {
        dim: xr.Variable(dim, np.arange(size, dtype=np.int32))
        for dim, size in zip(("map_y", "map_x"), tables["row"].shape, strict=False)
    }
    for (axis, table), limit in zip(tables.items(), scene.pixels.shape, strict=False):
        lazy = lazy_plane(_Indices(table, limit, axis, where), f"lookup-{axis}-{token}")
        attrs = {"long_name": f"{axis} of the swath in each map cell, from 0; -1 for none"}
        coordinates[f"lookup_{axis}"] = xr.Variable(("map_y", "map_x"), lazy, attrs)
    return coordinates


class _Indices(Plane):
    """A 1-based table as 0-based indices. A negative entry marks a cell filled from its neighbour."""

    def __init__(self, source: PixelSource, limit: int, axis: str, where: str) -> None:
        super().__init__(source, dtype=np.int32)
        self.limit, self.axis, self.where = limit, axis, where

    def values(self, key: tuple[slice | int, ...]) -> np.ndarray:
        entries = np.abs(np.nan_to_num(super().values(key)))
        if entries.size and entries.max() > self.limit:
            raise EcflowError(
                f"The lookup table of {self.where} points to {self.axis} {entries.max():.0f}, but the swath has "
                f"only {self.limit}. The swath was probably cut without its table: use the whole file."
            )
        return entries - 1
