"""Vector files: the shapes in one, and the pixels of a scene that they cover."""

import io
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import shapely
from affine import Affine
from dask.tokenize import tokenize

from ecflow.errors import EcflowError, warn
from ecflow.model import geo
from ecflow.model.geo.outlines import around_the_globe, as_polygon, covers
from ecflow.readers.file import File, decode, reading

SUFFIXES = (".geojson", ".json", ".gpkg", ".shp", ".kml", ".kmz", ".fgb", ".parquet")
MAX_BYTES = 512 * 2**20
LON_LAT = "OGC:CRS84"
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj")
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


def is_vector(file: File) -> bool:
    # A GeoPackage may hold a raster instead, and zarr.json names a store.
    if file.suffix == ".gpkg" and file.is_local and file.is_file:
        import pyogrio

        try:
            return len(pyogrio.list_layers(file.location)) > 0
        except pyogrio.errors.DataSourceError:
            return False
    return file.suffix in SUFFIXES and file.name != "zarr.json"


def vector_files(file: File) -> list[File]:
    """The file, and for a shapefile those of its other parts that exist."""
    endings = _SHAPEFILE_PARTS if file.suffix == ".shp" else ()
    case = str.upper if file.name.endswith(".SHP") else str
    return [file, *(part for end in endings if (part := file.sibling(file.stem + case(end))).is_file)]


def read_shapes(file: File, layer: str | None = None) -> VectorLayer:
    """Every feature of one layer. A file of several layers needs `layer`."""
    import pyproj

    with reading(file.require(), "vector file"):
        wkb, crs = _read_parquet(file) if file.suffix == ".parquet" else _read_with_gdal(file, layer)
        parts = shapely.force_2d(shapely.from_wkb(wkb, on_invalid="raise"))
    parts = parts[shapely.is_geometry(parts)]
    # Drawn by hand, a polygon often crosses itself.
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(parts)))
    parts = parts[~shapely.is_empty(parts)]
    if not len(parts):
        raise EcflowError(f"{file} holds no shapes. Draw at least one, and save the layer.")
    west, south, east, north = shapely.total_bounds(parts)
    if (crs is None or pyproj.CRS(crs).is_geographic) and (max(-west, east) > 360 or max(-south, north) > 90):
        raise EcflowError(
            f"{file} names no projection, but its coordinates are not longitudes and latitudes, in that order. "
            "Save it with its coordinate system (a shapefile keeps that in its .prj)."
        )
    if crs is None:
        warn(f"{file} names no coordinate system, so it is read as longitude and latitude.")
    return VectorLayer(parts, crs or LON_LAT)


def covered_pixels(file: File, layer: str | None, grid: geo.Gridded) -> da.Array:
    """True at the pixels whose centre is in a polygon, and at those that a point or a line lies in."""
    shapes, outline = read_shapes(file, layer), geo.footprint(grid)
    if outline is None:
        raise EcflowError(
            f"{file} holds places on the map, but the scene is not georeferenced. Give a raster."
        )
    placed = shapes.in_crs(LON_LAT)
    near = shapely.union_all(around_the_globe(as_polygon(outline).envelope))
    if not (within := shapely.intersects(placed, near)).any():
        warn(f"No shape of {file} lies in the scene.")
    affine, crs, shape = geo.affine_of(grid), geo.crs_of(grid), (grid.sizes["y"], grid.sizes["x"])
    # A far shape, or the far part of a large one, may have no meaning in the scene's projection.
    parts = shapely.get_parts(shapely.intersection(placed[within], near.buffer(0.1)))
    parts = parts[~shapely.is_empty(parts)]
    if affine is not None and crs:
        projected = shapes.is_in(crs) and not shapes.is_in(LON_LAT)
        parts = shapes.parts if projected else VectorLayer(_beside(parts, outline[0][0]), LON_LAT).in_crs(crs)
        name = f"shapes-{tokenize(shapely.to_wkb(parts).tolist(), tuple(affine), shape)}"
        chunks = da.empty(shape, chunks=_TILE).chunks
        return da.map_blocks(
            partial(_burn, parts, affine), chunks=chunks, meta=np.empty((0, 0), bool), name=name
        )
    if (shapely.get_dimensions(placed[within]) < 2).any():
        raise EcflowError(
            f"{file} holds points or lines, and a scene off the map grid takes only polygons. Buffer them."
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


def _read_with_gdal(file: File, layer: str | None) -> tuple[np.ndarray, str | None]:
    import pyogrio

    # From a copy, so that GDAL needs no credentials, and writes nothing beside the user's file.
    with tempfile.TemporaryDirectory(prefix="ecflow-") as folder:
        for part in vector_files(file):
            content = part.read_all(MAX_BYTES, "a vector file")
            is_json = part.suffix in (".json", ".geojson")
            Path(folder, f"shapes{part.suffix}").write_bytes(decode(content).encode() if is_json else content)
        path = Path(folder, f"shapes{file.suffix}")
        try:
            layers = [name for name, kind in pyogrio.list_layers(path) if kind is not None]
            if (layer is None and len(layers) > 1) or (layer is not None and layer not in layers):
                raise EcflowError(
                    f"{file} has the layers {', '.join(layers)}. Save one alone, or give open_layer variable=."
                )
            meta, _, wkb, _ = pyogrio.raw.read(path, layer=layer or next(iter(layers), None), columns=[])
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
            lacks_index = file.suffix == ".shp" and not path.with_suffix(".shx").exists()
            reason = (
                "Its .shx is missing."
                if lacks_index
                else str(error).replace(str(path), file.name).split(";")[0]
            )
            raise EcflowError(f"{file} cannot be read as a vector file. {reason}") from None
    return np.array([], object) if wkb is None else wkb, meta["crs"]


def _read_parquet(file: File) -> tuple[np.ndarray, str | None]:
    import geopandas

    try:
        table = geopandas.read_parquet(io.BytesIO(file.read_all(MAX_BYTES, "a vector file")))
    except ValueError:
        raise EcflowError(f"{file} is not GeoParquet. Save it as that, or as a GeoPackage.") from None
    return table.geometry.to_wkb().to_numpy(), table.crs and table.crs.to_wkt()
