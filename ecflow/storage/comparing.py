"""Whether a store that another release wrote is of the same input and settings as a new one."""

import contextlib

import numpy as np
import zarr
from dask.array import empty

from ecflow.graph.tasks import regions
from ecflow.storage.checked import CheckedStore, DamagedStore
from ecflow.storage.store import COMPLETE, KIND, MAIN_ARRAYS, Store

# Of the largest value in a chunk. Releases round differently, and other input differs by far more.
_TOLERANCE = 1e-3


def agrees(old: Store, attrs: dict[str, object], new: Store) -> bool:
    """Whether all that can still be read of the old store's main array is in the new one too."""
    name = MAIN_ARRAYS[str(attrs[KIND])]
    keys = old.folder.keys()
    try:
        before = zarr.open_array(CheckedStore(old, attrs), path=name, mode="r")
    except (FileNotFoundError, ValueError):
        return not attrs.get(COMPLETE)
    after = zarr.open_array(new.zarr_store(), path=name, mode="r")
    if before.shape != after.shape:
        return False
    grid = empty(before.shape, chunks=before.chunks)
    for index, region in zip(np.ndindex(grid.numblocks), regions(grid.chunks), strict=True):
        if f"{name}/{before.metadata.encode_chunk_key(index)}" in keys:
            with contextlib.suppress(DamagedStore):
                if not _close(np.asarray(before[region]), np.asarray(after[region])):
                    return False
    return True


def _close(before: np.ndarray, after: np.ndarray) -> bool:
    """Map by map, since one detector's scores may dwarf another's."""
    axes = tuple(range(before.ndim))[-2:]
    largest = np.abs(before).max(axis=axes, keepdims=True, initial=0, where=np.isfinite(before))
    return bool(np.isclose(after, before, rtol=0, atol=_TOLERANCE * largest, equal_nan=True).all())
