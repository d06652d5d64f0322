"""Where the pixels of a scene, a result or a reopened store lie on the map.

Everything is read from coordinates, so that it stays right after slicing:

- a north-up grid has `x` and `y`, and a `spatial_ref` with the CRS and `GeoTransform`;
- a rotated grid has `file_row` and `file_column`, the positions to which its `file_transform` applies, or
  failing that its `GeoTransform`;
- a swath has `lon` and `lat`, or `lookup_row` and `lookup_column` on (`map_y`, `map_x`), or both.
"""

import itertools
from dataclasses import dataclass
from typing import Any, TypeVar
from xml.etree import ElementTree

import numpy as np
import numpy.typing as npt
import xarray as xr
from affine import Affine

Gridded = TypeVar("Gridded", xr.Dataset, xr.DataArray)
Points = tuple[np.ndarray, np.ndarray]

_EVEN_WITHIN = 0.01  # of a pixel
_POINTS_PER_EDGE = 8
_GEOLOCATION = {
    "SRS": 'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433]]',
    "GEOREFERENCING_CONVENTION": "PIXEL_CENTER",
    "X_DATASET": "../lon",
    "X_DATASET_RELATIVE_TO_SOURCE": "YES",
    "X_BAND": "1",
    "Y_DATASET": "../lat",
    "Y_DATASET_RELATIVE_TO_SOURCE": "YES",
    "Y_BAND": "1",
    "PIXEL_OFFSET": "0",
    "PIXEL_STEP": "1",
    "LINE_OFFSET": "0",
    "LINE_STEP": "1",
}
_SPATIAL_CONVENTION = {"name": "spatial", "uuid": "689b58e2-cf7b-45e0-9fff-9cfc0883d6b4"}


@dataclass(frozen=True)
class LookupTable:
    """For each cell of a map grid, the position of the swath's pixel that falls in it, or -1."""

    rows: xr.DataArray
    columns: xr.DataArray
    affine: Affine
    crs: str | None


def crs_of(ds: Gridded) -> str | None:
    """The WKT of the map coordinates: those of the affine, or of the lookup table's grid."""
    reference = _reference(ds) or {}
    return str(reference.get("crs_wkt") or reference.get("spatial_ref") or "") or None


def affine_of(ds: Gridded) -> Affine | None:
    """The map position of (column, row), with (0, 0) at the first pixel's outer corner."""
    reference = _reference(ds)
    if reference is None or "lookup_transform" in reference or not {"y", "x"} <= set(ds.dims):
        return None
    stored = parse_transform(reference.get("GeoTransform"))
    if stored is not None and (stored.b or stored.d):
        if "file_row" in ds.coords and "file_column" in ds.coords:
            original = parse_transform(reference.get("file_transform")) or stored
            return _sliced(original, ds["file_row"].values, ds["file_column"].values)
        return _from_centres(ds, stored)
    if "x" not in ds.coords or "y" not in ds.coords:
        return None
    across = even_steps(ds["x"].values, stored.a if stored else None)
    down = even_steps(ds["y"].values, stored.e if stored else None)
    if across is None or down is None:
        return None
    found = Affine(across[1], 0, across[0] - across[1] / 2, 0, down[1], down[0] - down[1] / 2)
    # The stored numbers are free of the rounding in the coordinates.
    return stored if stored and stored.almost_equals(found, 1e-7 * abs(found.a)) else found


def locate(
    ds: Gridded, rows: npt.ArrayLike, cols: npt.ArrayLike
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Map x and y, longitude and latitude of pixel centres; NaN where unknown."""
    rows, cols = np.broadcast_arrays(np.asarray(rows), np.asarray(cols))
    shape, rows, cols = rows.shape, rows.ravel(), cols.ravel()
    x, y, lon, lat = np.full((4, rows.size), np.nan)
    if rows.size:
        affine = affine_of(ds)
        if affine is not None:
            x, y = apply(affine, cols + 0.5, rows + 0.5)
        rows, cols = np.rint(rows).astype(int), np.rint(cols).astype(int)
        if _has_lon_lat(ds):
            lon, lat = _pick(ds, ("lon", "lat"), rows, cols)
            lon = np.where(lon > 180, lon - 360, lon)
            if affine is None:
                x, y = _reproject(lon, lat, crs_of(ds), inverse=True)
        else:
            if affine is None:
                x, y = _centres_off_grid(ds, rows, cols)
            lon, lat = _reproject(x, y, crs_of(ds))
    return x.reshape(shape), y.reshape(shape), lon.reshape(shape), lat.reshape(shape)


def footprint(ds: Gridded) -> list[tuple[float, float]] | None:
    """The outline as a closed, anticlockwise ring of (longitude, latitude)."""
    height, width = ds.sizes.get("y", 0), ds.sizes.get("x", 0)
    if not height or not width:
        return None
    affine, crs = affine_of(ds), crs_of(ds)
    if affine is not None and crs:
        rows, cols = _border(height, width, 1)
        lon, lat = _reproject(*apply(affine, cols, rows), crs)
    else:
        rows, cols = _border(height - 1, width - 1, _POINTS_PER_EDGE)
        _, _, lon, lat = locate(ds, np.rint(rows), np.rint(cols))
    known = np.isfinite(lon) & np.isfinite(lat)
    ring: list[tuple[float, float]] = list(
        dict.fromkeys(zip(lon[known].tolist(), lat[known].tolist(), strict=True))
    )
    if len(ring) < 3:
        return None
    east, north = (np.array(ring) - ring[0]).T
    east = (east + 180) % 360 - 180
    if east @ np.roll(north, -1) < north @ np.roll(east, -1):
        ring.reverse()
    return [*ring, ring[0]]


def lookup_table(ds: Gridded) -> LookupTable | None:
    """The table that puts a swath on its map grid. It is lazy, and indexes `ds` as it is now."""
    stored = parse_transform((_reference(ds) or {}).get("lookup_transform"))
    needed = ("lookup_row", "lookup_column", "file_row", "file_column", "map_y", "map_x")
    if stored is None or not all(name in ds.coords and ds[name].ndim for name in needed):
        return None
    affine = _sliced(stored, ds["map_y"].values, ds["map_x"].values)
    if affine is None or not ds.sizes["y"] or not ds.sizes["x"]:
        return None
    rows = _positions(ds["lookup_row"].variable, ds["file_row"].values)
    columns = _positions(ds["lookup_column"].variable, ds["file_column"].values)
    inside = (rows >= 0) & (columns >= 0)
    return LookupTable(
        xr.DataArray(rows.where(inside, -1)), xr.DataArray(columns.where(inside, -1)), affine, crs_of(ds)
    )


def with_grid_attributes(ds: xr.Dataset) -> xr.Dataset:
    """The Dataset with the attributes from which GDAL and rioxarray place its Zarr store."""
    reference = _reference(ds)
    if reference is None:
        return ds
    affine, crs = affine_of(ds), crs_of(ds)
    stated = reference.pop("GeoTransform", None)
    placed: dict[str, Any] = {"grid_mapping": "spatial_ref"}
    if affine is not None:
        reference["GeoTransform"] = format_transform(affine)
        if affine.b or affine.d:
            placed |= {"spatial:transform": list(affine)[:6], "spatial:dimensions": ["y", "x"]}
            placed["zarr_conventions"] = [_SPATIAL_CONVENTION]
            if "file_row" in ds.coords:
                reference.setdefault("file_transform", stated)
        elif crs:
            # With a CRS but no x and y, GDAL would put the first pixel at the map's origin.
            placed["_CRS"] = {"wkt": crs}
    ds = ds.assign_coords(spatial_ref=xr.Variable((), 0, reference)).copy()
    for variable in ds.data_vars.values():
        if {"y", "x"} <= set(variable.dims):
            for key in ("_CRS", "spatial:transform", "spatial:dimensions", "zarr_conventions"):
                variable.attrs.pop(key, None)
            variable.encoding.pop("grid_mapping", None)
            variable.attrs.update(placed)
    return ds


def as_whole_file(ds: xr.Dataset) -> xr.Dataset:
    """A slice of a swath or a rotated grid, with its positions and lookup table counted from its own corner."""
    reference, affine, table = _reference(ds), affine_of(ds), lookup_table(ds)
    if reference is None or "file_row" not in ds.coords or not (affine or table):
        return ds
    coordinates = file_positions(ds.sizes["y"], ds.sizes["x"])
    reference.pop("file_transform", None)
    if affine:
        reference["GeoTransform"] = format_transform(affine)
    elif table:
        reference["lookup_transform"] = format_transform(table.affine)
        for name, indices in (("lookup_row", table.rows), ("lookup_column", table.columns)):
            coordinates[name] = xr.Variable(indices.dims, indices.data, ds[name].attrs)
        coordinates |= {str(dim): xr.Variable(dim, np.arange(size)) for dim, size in table.rows.sizes.items()}
    return ds.assign_coords(coordinates | {"spatial_ref": xr.Variable((), 0, reference)})


def virtual_raster(ds: xr.Dataset, name: str) -> str | None:
    """The text of a VRT that places a stored variable which GDAL's Zarr driver cannot: rotated, or a swath.

    It belongs in the variable's own folder of the store. None where the store needs none, or has no place.
    """
    variable, affine = ds[name], affine_of(ds)
    if variable.dims[-2:] != ("y", "x") or not (affine.b or affine.d if affine else _is_swath(ds)):
        return None
    root = ElementTree.Element("VRTDataset", rasterXSize=str(ds.sizes["x"]), rasterYSize=str(ds.sizes["y"]))
    if affine:
        ElementTree.SubElement(root, "SRS").text = crs_of(ds)
        ElementTree.SubElement(root, "GeoTransform").text = format_transform(affine).replace(" ", ", ")
    else:
        metadata = ElementTree.SubElement(root, "Metadata", domain="GEOLOCATION")
        for key, text in _GEOLOCATION.items():
            ElementTree.SubElement(metadata, "MDI", key=key).text = text
    labels = itertools.product(*(variable[dim].values for dim in variable.dims[:-2]))
    for number, label in enumerate(labels, 1):
        band = ElementTree.SubElement(root, "VRTRasterBand", dataType="Float32", band=str(number))
        ElementTree.SubElement(band, "Description").text = "".join(
            filter(str.isprintable, " ".join(map(str, label)))
        )
        ElementTree.SubElement(band, "NoDataValue").text = "nan"
        source = ElementTree.SubElement(band, "SimpleSource")
        ElementTree.SubElement(source, "SourceFilename", relativeToVRT="1").text = f"../{name}"
        ElementTree.SubElement(source, "SourceBand").text = str(number)
    return ElementTree.tostring(root, encoding="unicode")


def apply(affine: Affine, columns: np.ndarray, rows: np.ndarray) -> Points:
    return affine.a * columns + affine.b * rows + affine.c, affine.d * columns + affine.e * rows + affine.f


def file_positions(height: int, width: int) -> dict[str, xr.Variable]:
    """The coordinates through which a slice remembers where it came from."""
    return {
        "file_row": xr.Variable("y", np.arange(height, dtype=np.int32)),
        "file_column": xr.Variable("x", np.arange(width, dtype=np.int32)),
    }


def format_transform(affine: Affine) -> str:
    return " ".join(repr(float(number)) for number in affine.to_gdal())


def parse_transform(stored: Any) -> Affine | None:
    """An affine from six numbers in GDAL's order, or their text; None unless they make a grid."""
    try:
        parts = stored.replace(",", " ").split() if isinstance(stored, str) else stored
        affine = Affine.from_gdal(*(float(part) for part in parts))
    except (TypeError, ValueError):
        return None
    return affine if np.isfinite(affine.to_gdal()).all() and affine.determinant else None


def even_steps(values: np.ndarray, lone_step: float | None) -> tuple[float, float] | None:
    """The first value and the step, if the values are evenly spaced."""
    if values.ndim != 1 or not values.size or values.dtype.kind not in "iuf":
        return None
    if values.size == 1:
        return (float(values[0]), lone_step) if lone_step else None
    first, step = float(values[0]), (float(values[-1]) - float(values[0])) / (values.size - 1)
    slack = max(_EVEN_WITHIN * abs(step), float(np.spacing(np.abs(values).max())))
    even = step and np.abs(first + step * np.arange(values.size) - values).max() <= slack
    return (first, step) if even else None


def _reference(ds: Gridded) -> dict[str, Any] | None:
    variables: Any = ds.variables if isinstance(ds, xr.Dataset) else ds.coords
    for name in ("spatial_ref", *variables):
        if name in variables and (name == "spatial_ref" or "crs_wkt" in variables[name].attrs):
            return dict(variables[name].attrs)
    return None


def _sliced(affine: Affine, rows: np.ndarray, columns: np.ndarray) -> Affine | None:
    down, across = even_steps(rows, 1), even_steps(columns, 1)
    if down is None or across is None:
        return None
    shift = Affine.translation(across[0] + (1 - across[1]) / 2, down[0] + (1 - down[1]) / 2)
    return affine @ shift @ Affine.scale(across[1], down[1])


def _from_centres(ds: Gridded, stored: Affine) -> Affine | None:
    """The affine of a rotated grid that rioxarray opened, whose centres are in `xc` and `yc`."""
    if "xc" not in ds.coords or "yc" not in ds.coords or not ds["xc"].size:
        return None
    _, rows = apply(~stored, ds["xc"].isel(x=0).values, ds["yc"].isel(x=0).values)
    columns, _ = apply(~stored, ds["xc"].isel(y=0).values, ds["yc"].isel(y=0).values)
    return _sliced(stored, np.round(rows - 0.5, 4), np.round(columns - 0.5, 4))


def _has_lon_lat(ds: Gridded) -> bool:
    return all(name in ds.coords and set(ds[name].dims) <= {"y", "x"} for name in ("lon", "lat"))


def _is_swath(ds: Gridded) -> bool:
    return _has_lon_lat(ds) and ds["lon"].dims == ds["lat"].dims == ("y", "x")


def _pick(ds: Gridded, names: tuple[str, str], rows: np.ndarray, cols: np.ndarray) -> Points:
    points = {"y": xr.Variable("point", rows), "x": xr.Variable("point", cols)}
    picked = xr.Dataset({name: ds[name].variable.isel(points, missing_dims="ignore") for name in names})
    first, second = (np.broadcast_to(part.values, rows.shape) for part in picked.compute().values())
    return first.astype(float), second.astype(float)


def _centres_off_grid(ds: Gridded, rows: np.ndarray, cols: np.ndarray) -> Points:
    """Map positions where there is no affine: uneven picks from a grid, or a swath's lookup table."""
    if table := lookup_table(ds):
        return _search_table(table, rows, cols, ds.sizes["x"])
    if _reference(ds) is not None:
        for names in (("xc", "yc"), ("x", "y")):
            if all(name in ds.coords for name in names):
                return _pick(ds, names, rows, cols)
    return np.full(rows.shape, np.nan), np.full(rows.shape, np.nan)


def _search_table(table: LookupTable, rows: np.ndarray, cols: np.ndarray, width: int) -> Points:
    """The mean position of the map cells that show each pixel, found a strip of the table at a time."""
    wanted, back = np.unique(rows.astype(np.int64) * width + cols, return_inverse=True)
    pixels = table.rows.astype(np.int64) * width + table.columns
    sums = np.zeros((3, wanted.size))
    height = max(1, 4_000_000 // pixels.shape[1])
    for top in range(0, pixels.shape[0], height):
        strip = pixels[top : top + height].values
        down, across = np.nonzero(np.isin(strip, wanted))
        slots = np.searchsorted(wanted, strip[down, across])
        sums += [np.bincount(slots, part, wanted.size) for part in (None, across + 0.5, down + top + 0.5)]
    x, y = apply(table.affine, *sums[1:] / np.where(sums[0] > 0, sums[0], np.nan))
    return x[back], y[back]


def _positions(table: xr.Variable, kept: np.ndarray) -> xr.Variable:
    """A table of positions in the file, as positions among those kept."""
    position_of = np.full(int(kept.max()) + 2, -1, np.int32)
    position_of[kept] = np.arange(kept.size)

    def translate(block: np.ndarray) -> np.ndarray:
        return position_of[np.where((block >= 0) & (block < position_of.size), block, -1).astype(np.intp)]

    return xr.apply_ufunc(translate, table, dask="parallelized", output_dtypes=[np.int32])


def _border(height: float, width: float, points_per_edge: int) -> Points:
    along = np.arange(points_per_edge) / points_per_edge
    rows = np.concatenate([along, np.ones_like(along), 1 - along, np.zeros_like(along)])
    return rows * height, np.roll(rows, points_per_edge) * width


def _reproject(x: np.ndarray, y: np.ndarray, crs: str | None, *, inverse: bool = False) -> Points:
    """From the map to longitude and latitude, or back."""
    unknown = np.full(np.shape(x), np.nan), np.full(np.shape(x), np.nan)
    if not crs:
        return unknown
    import pyproj

    try:
        ends = ("EPSG:4326", crs) if inverse else (crs, "EPSG:4326")
        moved = np.array(pyproj.Transformer.from_crs(*ends, always_xy=True).transform(x.tolist(), y.tolist()))
    except pyproj.exceptions.ProjError:
        return unknown
    moved[~np.isfinite(moved)] = np.nan
    return moved[0], moved[1]
