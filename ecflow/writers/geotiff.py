"""Maps as cloud-optimised GeoTIFFs, on the map grid."""

import math
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from rasterio.control import GroundControlPoint
from rasterio.errors import NotGeoreferencedWarning
from rasterio.windows import Window

from ecflow.errors import EcflowError, warn
from ecflow.graph.staging import Staged, reserve, stage
from ecflow.model import geo
from ecflow.model.classes import colours_of
from ecflow.model.result import BEST_TARGET, Result
from ecflow.storage.locations import Location
from ecflow.version import __version__

_TILE, _WINDOW_WIDTH, _CACHE_BYTES = 512, 2048, 64 * 2**20
_CONTROL_POINTS_A_SIDE = 16
# To a pixel's neighbours, the nearest first.
_DOWN, _ACROSS = (0, 0, -1, 1, -1, -1, 1, 1), (-1, 1, 0, 0, -1, 1, -1, 1)


@dataclass(frozen=True)
class ScatteredBand:
    """A band that is zero but for a few pixels, and so takes little memory."""

    shape: tuple[int, int]
    positions: np.ndarray  # row × width + column, ascending
    values: np.ndarray
    attrs: Mapping[str, str]

    def __getitem__(self, pixels: tuple) -> np.ndarray:
        """At two slices, or at arrays of rows and columns."""
        rows, columns = np.ogrid[pixels] if isinstance(pixels[0], slice) else pixels
        wanted = rows.astype(np.int64) * self.shape[1] + columns
        at = np.searchsorted(self.positions, wanted)
        return np.where(np.append(self.positions, -1)[at] == wanted, np.append(self.values, 0)[at], 0)

    def kept_in_sight(self, is_shown: np.ndarray) -> "ScatteredBand":
        """A pixel that the map skips lends its value to a free neighbour, unless its object shows beside it."""
        skipped = np.flatnonzero(~is_shown.flat[self.positions])
        rows, columns = np.unravel_index(self.positions[skipped, None], self.shape)
        around = np.ravel_multi_index((rows + _DOWN, columns + _ACROSS), self.shape, mode="clip")
        is_seen = is_shown.flat[around]
        is_lost = is_seen.any(axis=1) & ~(is_seen & np.isin(around, self.positions)).any(axis=1)
        hosts = around[is_lost, is_seen[is_lost].argmax(axis=1)]
        positions, first = np.unique(np.r_[self.positions, hosts], return_index=True)
        values = np.r_[self.values, self.values[skipped[is_lost]]]
        return replace(self, positions=positions, values=values[first])


Values = Staged | ScatteredBand | np.ndarray


@dataclass(frozen=True)
class MapGrid:
    shape: tuple[int, ...]
    placement: Mapping[str, object]  # for rasterio
    lookup: tuple[Values, ...] = ()  # for each cell, the swath's row and column

    def shown(self, swath_shape: tuple[int, int]) -> np.ndarray:
        """Which of the swath's pixels some cell shows. A lookup table skips a few."""
        is_shown = np.zeros(swath_shape, bool)
        for window in _windows(*self.shape):
            rows, columns = (table[window.toslices()] for table in self.lookup)
            is_shown[rows[rows >= 0], columns[rows >= 0]] = True
        return is_shown


@dataclass(frozen=True)
class MapFile:
    """A GeoTIFF to write. A band with more dimensions than y and x gives its map at `index`."""

    name: str
    bands: Mapping[str, xr.Variable | ScatteredBand]
    tags: Mapping[str, str]
    index: tuple[int, ...] = ()
    classes: list[str] | None = None  # the names of the values from 1, for a map of one band


def score_files(whole: Result, chosen: Result) -> list[MapFile]:
    """Named from the whole result, so that a map has one name whatever else is selected."""
    detectors, targets, bands = _file_stems(whole.detectors), _file_stems(whole.targets), dict(chosen.layers)
    for name in (BEST_TARGET, "quality"):
        if name in chosen.dataset:
            bands[name] = chosen.dataset[name].variable.transpose("y", "x")
    return [
        MapFile(
            f"{detectors[detector]}_{targets[target]}.tif",
            bands,
            {"detector": detector, "target": target},
            (d, t),
        )
        for d, detector in enumerate(chosen.detectors)
        for t, target in enumerate(chosen.targets)
    ]


def write_maps(
    result: xr.Dataset, grid: MapGrid, files: list[MapFile], folder: Location, overwrite: bool
) -> None:
    """All bands are computed together, and those that files share only once."""
    shared = {key: result.attrs[key] for key in ("settings", "source", "time") if key in result.attrs}
    shared["ecflow_version"] = __version__
    dense = {id(b): b.data for file in files for b in file.bands.values() if isinstance(b, xr.Variable)}
    with folder.scratch() as scratch:
        staged = stage([*dense.values(), *grid.lookup], scratch)  # type: ignore[list-item]
        grid = replace(grid, lookup=tuple(staged[len(dense) :]))
        by_band: dict[int, Values] = dict(zip(dense, staged, strict=False))
        for band in (b for file in files for b in file.bands.values() if isinstance(b, ScatteredBand)):
            by_band[id(band)] = band.kept_in_sight(grid.shown(band.shape)) if grid.lookup else band
        for file in files:
            values = [by_band[id(band)] for band in file.bands.values()]
            with folder.child(file.name).new_file(overwrite) as draft:
                _write_map(draft, grid, replace(file, tags={**file.tags, **shared}), values)
            if file.classes is not None:
                folder.child(f"{file.name}.aux.xml").write_bytes(_class_names(file.classes))


def _class_names(names: list[str]) -> bytes:
    """GDAL, and so QGIS and ArcGIS, keep the names of a GeoTIFF's classes in a file beside it."""
    root = ElementTree.Element("PAMDataset")
    categories = ElementTree.SubElement(
        ElementTree.SubElement(root, "PAMRasterBand", band="1"), "CategoryNames"
    )
    for name in ("nothing", *names):
        ElementTree.SubElement(categories, "Category").text = "".join(filter(str.isprintable, name))
    return ElementTree.tostring(root, "utf-8")


def _file_stems(names: Iterable[str]) -> dict[str, str]:
    """Safe on any file system, and distinct even where letter case does not count."""
    stems, taken = {}, set()
    for name in names:
        stem = plain = re.sub(r"[^A-Za-z0-9.+]+", "-", name)[:80].strip("-.") or "unnamed"
        copy = 1
        while stem.lower() in taken:
            copy += 1
            stem = f"{plain}-{copy}"
        taken.add(stem.lower())
        stems[name] = stem
    return stems


def map_grid_of(result: xr.Dataset, allow_unplaced: bool) -> MapGrid:
    shape, affine, crs = (result.sizes["y"], result.sizes["x"]), geo.affine_of(result), geo.crs_of(result)
    if table := geo.lookup_table(result):
        placement = {"transform": table.affine, "crs": table.crs}
        return MapGrid(table.rows.shape, placement, (table.rows.data, table.columns.data))
    if affine is not None:
        if crs is None:
            warn("The scene has a map grid but no CRS, so the GeoTIFFs have none either.")
        return MapGrid(shape, {"transform": affine, "crs": crs})
    if points := _control_points(result):
        warn(
            "The scene has longitudes and latitudes but no map grid or lookup table. The GeoTIFFs keep its rows and "
            "columns, and carry ground control points for gdalwarp or a GIS."
        )
        return MapGrid(shape, {"gcps": points, "crs": "EPSG:4326"})
    if not allow_unplaced:
        raise EcflowError(
            "The scene has no georeferencing (a CRS and a map grid, a lookup table, or lon and lat for each pixel), so "
            "its maps cannot be placed. Write plain TIFFs of its rows and columns with --allow-unplaced "
            "(allow_unplaced=True)."
        )
    return MapGrid(shape, {})


def _control_points(result: xr.Dataset) -> list[GroundControlPoint]:
    along = (np.unique(np.linspace(0, result.sizes[dim] - 1, _CONTROL_POINTS_A_SIDE).round()) for dim in "yx")
    rows, columns = (axis.ravel().astype(int) for axis in np.meshgrid(*along))
    _, _, lon, lat = geo.locate(result, rows, columns)
    known = np.flatnonzero(np.isfinite(lon) & np.isfinite(lat))
    if len(known) and np.ptp(lon[known]) > 180:
        lon = lon % 360
    return [GroundControlPoint(rows[i] + 0.5, columns[i] + 0.5, lon[i], lat[i]) for i in known]


def _write_map(path: Path, grid: MapGrid, file: MapFile, values: list[Values]) -> None:
    (height, width), bands = grid.shape, file.bands
    profile = {"height": height, "width": width, "count": len(bands), "dtype": "float32", "nodata": np.nan}
    if file.classes is not None:
        profile |= {"dtype": np.min_scalar_type(len(file.classes)), "nodata": 0}
    layout = {"tiled": True, "blockxsize": _TILE, "blockysize": _TILE, "interleave": "band"}
    # GDAL can only copy to this format, so the map is first written plainly.
    plain = path.with_name("plain.tif")
    _check_room([plain, path], 4 * len(bands) * math.prod(_TILE * math.ceil(n / _TILE) for n in grid.shape))
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES), warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        with rasterio.open(
            plain, "w", driver="GTiff", bigtiff="if_safer", **profile, **layout, **grid.placement
        ) as out:
            if file.classes is not None:
                colours = enumerate(colours_of(file.classes).values(), 1)
                out.write_colormap(
                    1, {0: (0, 0, 0, 0)} | {n: (*bytes.fromhex(own[1:]), 255) for n, own in colours}
                )
            out.update_tags(**file.tags)
            out.descriptions = tuple(bands)
            out.units = tuple(band.attrs.get("units", "") for band in bands.values())
            for number, band in enumerate(bands.values(), 1):
                kept = ("long_name", "flag_masks", "flag_meanings", "members", "materials", "targets")
                out.update_tags(number, **{key: str(band.attrs[key]) for key in kept if key in band.attrs})
            for window in _windows(height, width):
                block = _read(grid, values, file.index, window)
                out.write(
                    block if file.classes is None else np.nan_to_num(block).astype(out.dtypes[0]),
                    window=window,
                )
        options = {"compress": "deflate", "level": 1, "predictor": "yes", "num_threads": "all_cpus"}
        # Averages of scores, flags and member numbers would mean nothing.
        rasterio.shutil.copy(
            plain, path, driver="COG", bigtiff="if_safer", overview_resampling="nearest", **options
        )


def _check_room(files: list[Path], map_bytes: int) -> None:
    """Each gets room for the map, and for overviews of a third of its size."""
    for file in files:
        reserve(file, map_bytes * 4 // 3)
    for file in files:
        file.unlink()


def _windows(height: int, width: int) -> Iterator[Window]:
    for top in range(0, height, _TILE):
        for left in range(0, width, _WINDOW_WIDTH):
            yield Window(left, top, min(_WINDOW_WIDTH, width - left), min(_TILE, height - top))


def _read(grid: MapGrid, values: list[Values], index: tuple[int, ...], window: Window) -> np.ndarray:
    block = np.full((len(values), window.height, window.width), np.nan, np.float32)
    pixels = window.toslices()
    cells: np.ndarray | slice = slice(None)
    if grid.lookup:
        rows, columns = (table[pixels] for table in grid.lookup)
        cells = rows >= 0
        pixels = rows[cells], columns[cells]
    for band, source in zip(block, values, strict=True):
        band[cells] = source[(*index[: len(source.shape) - 2], *pixels)]
    return block
