"""Vector files: the shapes in one."""

import io
import tempfile
from pathlib import Path

import numpy as np
import shapely

from ecflow.errors import EcflowError, warn
from ecflow.model.geo.shapes import LON_LAT, VectorLayer, single_parts
from ecflow.readers.file import File, decode, reading

SUFFIXES = (".geojson", ".json", ".gpkg", ".shp", ".kml", ".kmz", ".fgb", ".parquet")
MAX_BYTES = 512 * 2**20
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj")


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
        parts = single_parts(shapely.from_wkb(wkb, on_invalid="raise"))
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
