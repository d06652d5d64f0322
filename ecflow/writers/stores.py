"""Scores, statistics, material maps and scenes as Zarr stores."""

import math

import dask.array as da
import numpy as np
import xarray as xr
from dask.tokenize import tokenize

from ecflow.errors import EcflowError
from ecflow.graph.windows import source_of
from ecflow.model.geo import as_whole_file
from ecflow.model.scene import Scene, SceneLike
from ecflow.storage.datasets import storable, write_dataset
from ecflow.storage.locations import Location, PathOrUrl, StorageOptions
from ecflow.storage.store import MAIN_ARRAYS, Store

# Score maps share a stored chunk up to this size: each chunk costs Zarr a millisecond, however small.
STORED_CHUNK_BYTES = 4 * 2**20
# Scores hold a background too, so they come first.
RESULT_KINDS = ("scores", "background", "materials")
TILE_BYTES = 16 * 2**20
_LARGEST_TASK_BYTES = 128 * 2**20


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
    kind = result_kind(result) if isinstance(result, xr.Dataset) else None
    if kind is None or (kind == "background" and "mean" not in result):
        raise EcflowError(
            "write takes the Dataset from detect, map_materials or statistics. Use convert for a scene."
        )
    dataset = storable(result, kind)
    chunks = {str(name): _stored_chunks(v) for name, v in dataset.variables.items() if v.chunks is not None}
    destination = Store(Location(store, storage_options))
    write_dataset(dataset, destination, chunks, overwrite=overwrite, resume=resume, zarr_format=zarr_format)


def result_kind(result: xr.Dataset) -> str | None:
    """The kind of store that `write` makes of it."""
    return next((kind for kind in RESULT_KINDS if MAIN_ARRAYS[kind] in result.data_vars), None)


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


def convert(
    scene: SceneLike,
    store: PathOrUrl,
    *,
    tile: int | None = None,
    overwrite: bool = False,
    resume: bool = False,
    storage_options: StorageOptions = None,
) -> None:
    """Write a scene as a Zarr cube that `open_scene` reads quickly, from a disk or a bucket.

    Args:
        scene: The Dataset from `open_scene`, a slice of it, or any array that `detect` takes. Cloud that it
            masks stays masked.
        store: A path or URL.
        tile: The side of a stored chunk in pixels. By default a chunk holds at most 16 MB.
        overwrite: Replace an earlier cube, once the new one is whole. Nothing else is ever replaced.
        resume: Check a cube of the same scene, and write only what is missing or damaged.
        storage_options: For fsspec, such as credentials. They are never stored.

    Returns:
        None. `open_scene` reads the cube.

    Example:
        >>> ecflow.convert(ecflow.open_scene("scene.hdr"), "tiled.zarr", tile=8)
        >>> ecflow.open_scene("tiled.zarr")["cube"].shape
        (24, 20, 5)
    """
    decoded = Scene.of(scene)
    chunks = _tile_shape(decoded.cube, tile)
    attrs = decoded.frame.attrs
    dataset = as_whole_file(decoded.to_dataset())
    dataset["cube"].data = _in_tiles(decoded.cube, chunks)
    kept = ("quantity", "time", "solar_zenith", "view_zenith", "notes")
    dataset.attrs = {key: attrs[key] for key in kept if key in attrs}
    if "source" in attrs:
        dataset.attrs["converted_from"] = attrs["source"]
    destination = Store(Location(store, storage_options))
    write_dataset(
        storable(dataset, "cube"), destination, {"cube": chunks}, overwrite=overwrite, resume=resume
    )


def _tile_shape(cube: da.Array, tile: int | None) -> tuple[int, int, int]:
    if tile is not None and (not isinstance(tile, int | np.integer) or tile < 1):
        raise EcflowError(f"tile must be a positive number of pixels, not {tile!r}.")
    pixel_bytes = cube.shape[2] * cube.dtype.itemsize
    side = int(tile or 2 ** int(math.log2(TILE_BYTES / pixel_bytes) / 2))
    height, width = min(side, cube.shape[0]), min(side, cube.shape[1])
    if height * width * pixel_bytes > 2**30:
        raise EcflowError(f"A tile of {side} pixels would hold over 1 GB. Choose a smaller one.")
    return height, width, cube.shape[2]


def _in_tiles(cube: da.Array, chunks: tuple[int, int, int]) -> da.Array:
    """Tasks of whole tiles. A file is read again by tile, as rechunking its rows would hold a scene's width."""
    if (source := source_of(cube)) is None:
        return cube.rechunk(chunks, method="tasks")
    height, width, bands = chunks
    block_height, block_width, _ = getattr(source, "blocks", None) or chunks
    affordable = max(1, _LARGEST_TASK_BYTES // (height * width * bands * cube.dtype.itemsize))
    across = min(math.ceil(block_width / width), affordable)
    down = min(math.ceil(block_height / height), affordable // across)
    tasks = (down * height, across * width, bands)
    return source.as_dask(tasks, f"tiles-{tokenize(cube.name, tasks)}")
