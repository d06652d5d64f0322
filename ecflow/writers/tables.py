"""A table of objects or detections as CSV, Parquet, GeoJSON or GeoPackage."""

import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from ecflow.errors import EcflowError, warn
from ecflow.model.objects import LON_LAT, has_outlines, with_geometry
from ecflow.storage.locations import Location, PathOrUrl, StorageOptions, redact

_SUFFIXES = (".csv", ".parquet", ".geojson", ".gpkg")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def write_detections(
    table: pd.DataFrame,
    path: PathOrUrl,
    *,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    allow_unplaced: bool = False,
) -> None:
    """Write a table of objects or detections, with any columns added to it, in the format that the suffix names.

    Outlines go in as polygons, which makes Parquet GeoParquet, and in CSV as WKT. Those of a scene without
    georeferencing are in columns and rows, and have no coordinate system. The rows of `find` are points.

    Args:
        table: From `search`, `identify` or `find`.
        path: A path or URL that ends in .csv, .parquet, .geojson or .gpkg. Places are in WGS 84.
        overwrite: Replace a file that is there.
        storage_options: For fsspec, such as credentials.
        allow_unplaced: Write GeoJSON, or a GeoPackage of points, even if no row has a longitude and latitude.

    Returns:
        None.

    Example:
        >>> table = ecflow.find(ecflow.open_scores("scores.zarr"), pfa=1e-3)
        >>> ecflow.write_detections(table, "detections.geojson")
    """
    if not isinstance(table, pd.DataFrame):
        raise EcflowError(f"Expected the table from search, identify or find, not a {type(table).__name__}.")
    check_table_path(path, overwrite, storage_options)
    if not allow_unplaced:
        _check_places(table, path)
    with Location(path, storage_options).new_file(overwrite) as draft:
        write_table(table, draft, draft.suffix, "objects" if has_outlines(table) else "detections")


def write_table(table: pd.DataFrame, path: Path, suffix: str, layer: str) -> None:
    """To a local file, in the format of that suffix."""
    if suffix in (".csv", ".parquet") and not has_outlines(table):
        write_csv(table, path) if suffix == ".csv" else table.to_parquet(path, index=False)
        return
    shaped = with_geometry(table)
    if suffix == ".csv":
        # Nine decimals of a degree are a tenth of a millimetre.
        write_csv(shaped.to_wkt(rounding_precision=9), path)
    elif suffix == ".parquet":
        shaped.attrs = table.attrs
        shaped.to_parquet(path, index=False, schema_version="1.1.0")
    else:
        _write_map_format(shaped, path, suffix, layer)


def _write_map_format(shaped: pd.DataFrame, path: Path, suffix: str, layer: str) -> None:
    options: dict[str, object]
    if suffix == ".gpkg":
        # Older GDAL and QGIS warn of any version that is newer.
        options = {"driver": "GPKG", "VERSION": "1.2"}
    else:
        # By this standard, an outline is cut at the antimeridian.
        options = {"driver": "GeoJSON", "RFC7946": True, "COORDINATE_PRECISION": 17}
        shaped = shaped.replace([np.inf, -np.inf], np.nan)
        if shaped.crs is None:
            shaped = shaped.set_geometry([None] * len(shaped), crs=LON_LAT)
    # In memory, since SQLite needs locks that a shared disk may lack, and GDAL does not say that a disk is full.
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        shaped.to_file(content, layer=layer, index=False, **options)
    path.write_bytes(content.getbuffer())


def check_table_path(path: PathOrUrl, overwrite: bool, storage_options: StorageOptions = None) -> None:
    if Location(path).suffix not in _SUFFIXES:
        raise EcflowError(
            f"Cannot tell the format of {redact(path)}. End its name with {', '.join(_SUFFIXES)}."
        )
    Location(path, storage_options).check_vacant(overwrite)


def needs_places(path: PathOrUrl, has_outlines: bool = False) -> bool:
    """GeoJSON is always in degrees. A GeoPackage can hold outlines in columns and rows."""
    return Location(path).suffix in ((".geojson",) if has_outlines else (".geojson", ".gpkg"))


def no_georeferencing(path: PathOrUrl) -> EcflowError:
    return EcflowError(
        f"{redact(path)} needs longitudes and latitudes, but the scene has no georeferencing (a CRS and a map "
        "grid, or lon and lat for each pixel). Write .csv or .parquet, which give rows and columns."
    )


def as_cell(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets the apostrophe that keeps it text."""
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS) else value


def write_csv(table: pd.DataFrame, path: Path) -> None:
    texts = {name: column.map(as_cell) for name, column in table.items() if column.dtype.kind in "OUT"}
    safe = pd.DataFrame({as_cell(name): texts.get(name, column) for name, column in table.items()})
    # With this line ending, a lone carriage return in a name is quoted too.
    safe.to_csv(path, index=False, lineterminator="\r\n")


def _check_places(table: pd.DataFrame, path: PathOrUrl) -> None:
    shaped = with_geometry(table)
    missing = int(shaped.geometry.isna().sum())
    if shaped.crs is None:
        if needs_places(path, has_outlines(table)):
            raise no_georeferencing(path)
        if needs_places(path):
            warn(
                f"The scene has no georeferencing, so the outlines in {redact(path)} are in columns and rows."
            )
    elif missing and (needs_places(path) or has_outlines(table)):
        warn(f"{missing} detections have no longitude and latitude, so no geometry in {redact(path)}.")
