"""`Objects` as one Parquet file, which a workflow keeps in the scene's store."""

import io
import json
import zipfile
from dataclasses import asdict, fields

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import shapely

from ecflow.errors import EcflowError
from ecflow.model.objects import GEOMETRY, LON_LAT, Backdrop, Evidence, Facts, Objects
from ecflow.storage.locations import Location
from ecflow.version import FORMATS, check_format

_EVIDENCE = {f"evidence_{field.name}": field.name for field in fields(Evidence)}


def write_objects(objects: Objects, file: Location) -> None:
    table = pa.Table.from_pandas(objects.rows.to_wkb(), preserve_index=False)
    evidence = [objects.evidence[name] for name in objects.rows["id"]]
    for column, name in _EVIDENCE.items():
        table = table.append_column(column, [[getattr(own, name) for own in evidence]])
    about = {
        "ecflow_format": "objects",
        "ecflow_format_version": FORMATS["objects"],
        "in_degrees": objects.rows.crs is not None,
        "facts": asdict(objects.facts),
    }
    content = io.BytesIO()
    table = table.replace_schema_metadata({"ecflow": json.dumps(about)})
    pq.write_table(table, content, compression="zstd", write_page_checksum=True, store_schema=True)
    file.write_bytes(content.getvalue())


def read_objects(file: Location) -> Objects:
    from geopandas import GeoDataFrame

    table, about = _read(file, with_evidence=True)
    columns = {name: table[column].to_numpy(zero_copy_only=False) for column, name in _EVIDENCE.items()}
    rows = table.drop_columns(list(_EVIDENCE)).to_pandas()
    evidence = {
        name: Evidence(**{part: values[index] for part, values in columns.items()})
        for index, name in enumerate(rows["id"])
    }
    rows[GEOMETRY] = shapely.from_wkb(np.array(rows[GEOMETRY], object))
    return Objects(GeoDataFrame(rows, crs=LON_LAT if about["in_degrees"] else None), evidence, _facts(about))


def read_rows(file: Location) -> pa.Table:
    """The table alone, with its outlines as WKB."""
    return _read(file, with_evidence=False)[0]


def read_facts(file: Location) -> Facts:
    return _facts(_read(file, with_evidence=False)[1])


def write_backdrop(backdrop: Backdrop, file: Location) -> None:
    arrays = asdict(backdrop)
    lines = arrays.pop("lines")
    np.savez(content := io.BytesIO(), **arrays, **lines)
    file.write_bytes(content.getvalue())


def read_backdrop(file: Location) -> Backdrop | None:
    """None if the scene has none."""
    if (content := file.read_bytes()) is None:
        return None
    try:
        arrays = dict(np.load(io.BytesIO(content)))
        parts = [arrays.pop(name) for name in ("used", "wavelengths", "mean", "covariance")]
        return Backdrop(*parts, float(arrays.pop("white")), arrays)  # type: ignore[call-arg]
    except (zipfile.BadZipFile, EOFError, KeyError, ValueError):
        raise EcflowError(f"{file} is damaged. Delete its store, and run the workflow again.") from None


def _facts(about: dict) -> Facts:
    return Facts(**about["facts"] | {"shape": tuple(about["facts"]["shape"])})


def _read(file: Location, with_evidence: bool) -> tuple[pa.Table, dict]:
    try:
        parquet = pq.ParquetFile(io.BytesIO(file.read_bytes() or b""), page_checksum_verification=True)
        about = json.loads(parquet.schema_arrow.metadata[b"ecflow"])
        check_format(about, str(file))
        names = [name for name in parquet.schema_arrow.names if with_evidence or name not in _EVIDENCE]
        return parquet.read(names, use_threads=False), about
    except (pa.ArrowException, KeyError, TypeError, ValueError) as error:
        raise EcflowError(f"{file} is missing or damaged. Delete it, and run its workflow again.") from error
