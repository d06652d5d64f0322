"""The map positions of pixels, and a scene's outline."""

import numpy as np
import numpy.typing as npt
import xarray as xr

from ecflow.model.geo.grids import (
    Gridded,
    LookupTable,
    Points,
    affine_of,
    apply,
    crs_of,
    has_lon_lat,
    lookup_table,
    reference_of,
)

_POINTS_PER_EDGE = 8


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
        if has_lon_lat(ds):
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


def _pick(ds: Gridded, names: tuple[str, str], rows: np.ndarray, cols: np.ndarray) -> Points:
    points = {"y": xr.Variable("point", rows), "x": xr.Variable("point", cols)}
    picked = xr.Dataset({name: ds[name].variable.isel(points, missing_dims="ignore") for name in names})
    first, second = (
        np.broadcast_to(part.values, rows.shape) for part in picked.compute(scheduler="synchronous").values()
    )
    return first.astype(float), second.astype(float)


def _centres_off_grid(ds: Gridded, rows: np.ndarray, cols: np.ndarray) -> Points:
    """Map positions where there is no affine: uneven picks from a grid, or a swath's lookup table."""
    if table := lookup_table(ds):
        return _search_table(table, rows, cols, ds.sizes["x"])
    if reference_of(ds) is not None:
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
