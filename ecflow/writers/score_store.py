"""Scores and statistics as Zarr stores."""

import math

import xarray as xr

from ecflow.errors import EcflowError
from ecflow.storage.datasets import storable, write_dataset
from ecflow.storage.locations import Location, PathOrUrl, StorageOptions
from ecflow.storage.store import MAIN_ARRAYS, Store
from ecflow.version import BACKGROUND_FORMAT, MATERIALS_FORMAT, SCORES_FORMAT

# Score maps share a stored chunk up to this size: each chunk costs Zarr a millisecond, however small.
STORED_CHUNK_BYTES = 4 * 2**20
_FORMATS = {"scores": SCORES_FORMAT, "background": BACKGROUND_FORMAT, "materials": MATERIALS_FORMAT}


def write(
    result: xr.Dataset,
    store: PathOrUrl,
    *,
    overwrite: bool = False,
    resume: bool = False,
    storage_options: StorageOptions = None,
    zarr_format: int = 2,
) -> None:
    """Compute a result, or statistics, on the current dask scheduler; the workers write it to Zarr.

    Args:
        result: The Dataset from `detect`, `map_materials` or `statistics`, or a slice of it.
        store: A path or URL.
        overwrite: Replace an earlier store, once the new one is whole. Nothing else is ever replaced.
        resume: Check a store of the same input and settings, and compute only what is missing or damaged.
        storage_options: For fsspec, such as credentials. They are never stored.
        zarr_format: 2, which GDAL reads, or 3.

    Returns:
        None. `open_scores` or `open_statistics` reads the store.

    Example:
        >>> ecflow.write(ecflow.detect(ecflow.open_scene("scene.hdr"), detectors="rx"), "rx.zarr")
        >>> ecflow.open_scores("rx.zarr")["score"].shape
        (1, 1, 24, 20)
    """
    if zarr_format not in (2, 3):
        raise EcflowError(f"zarr_format must be 2 or 3, not {zarr_format!r}.")
    kinds = [
        kind for kind in _FORMATS if isinstance(result, xr.Dataset) and MAIN_ARRAYS[kind] in result.data_vars
    ]
    if not kinds or (kinds[0] == "background" and "mean" not in result):
        raise EcflowError(
            "write takes the Dataset from detect, map_materials or statistics. Use convert for a scene."
        )
    kind, version = kinds[0], _FORMATS[kinds[0]]
    dataset = storable(result, kind, version)
    write_dataset(
        dataset,
        Store(Location(store, storage_options)),
        {str(name): _stored_chunks(v) for name, v in dataset.variables.items() if v.chunks is not None},
        overwrite=overwrite,
        resume=resume,
        zarr_format=zarr_format,
    )


def _stored_chunks(variable: xr.Variable) -> tuple[int, ...]:
    chunks = dict(zip(variable.dims, variable.data.chunksize, strict=True))
    for dim in ("target", "detector"):
        if dim in chunks:
            pieces = math.ceil(math.prod(chunks.values()) * variable.dtype.itemsize / STORED_CHUNK_BYTES)
            whole, chunks[dim] = chunks[dim], math.ceil(chunks[dim] / pieces)
            # No stored chunk may straddle two tasks.
            while whole < variable.sizes[dim] and whole % chunks[dim]:
                chunks[dim] -= 1
    return tuple(chunks.values())
