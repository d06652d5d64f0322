"""Lazy arrays computed once into scratch files, from which any part can then be read in flat memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import dask.array as da
import numpy as np

from ecflow.graph.schedulers import current_scheduler
from ecflow.graph.tasks import Region, regions

if TYPE_CHECKING:
    from distributed import Client

Index = tuple[int | slice | np.ndarray, ...]


@dataclass(frozen=True)
class Staged:
    """The file is mapped afresh for each access: a map that stays open counts as memory."""

    path: str
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: Index) -> np.ndarray:
        return np.array(np.memmap(self.path, self.dtype, "r", shape=self.shape)[key])

    def __setitem__(self, key: Index, values: np.ndarray) -> None:
        np.memmap(self.path, self.dtype, "r+", shape=self.shape)[key] = values


def stage(arrays: Sequence[da.Array | np.ndarray], folder: Path) -> list[Staged | np.ndarray]:
    """Each array as something to index. All are computed together, so they share their work."""
    staged: list[Staged | np.ndarray] = []
    lazy = []
    for array in arrays:
        if isinstance(array, da.Array):
            file = Staged(str(folder / f"array-{len(staged)}"), array.shape, array.dtype)
            reserve(file.path, int(array.nbytes))
            lazy.append((array, file))
        staged.append(file if isinstance(array, da.Array) else array)
    if not lazy:
        return staged
    scheduler = current_scheduler()
    if scheduler.client:
        _gather_into(scheduler.client, lazy)
    else:
        sources, files = map(list, zip(*lazy, strict=True))
        da.store(sources, files, lock=False, scheduler=scheduler.get)
    return staged


def reserve(path: str | Path, size: int) -> None:
    """A full disk is an OSError here, where under a memory map it would kill the process, and GDAL hides it."""
    zeros = bytes(min(size, 2**24))
    with open(path, "wb") as file:
        for start in range(0, size, len(zeros)):
            file.write(zeros[: size - start])


def _gather_into(client: "Client", lazy: list[tuple[da.Array, Staged]]) -> None:
    """Workers may not see this machine's disk, so the chunks come here, each as it is ready."""
    from distributed import as_completed

    places = [(file, region) for array, file in lazy for region in regions(array.chunks)]
    futures = client.compute(
        [block for array, _ in lazy for block in array.to_delayed(optimize_graph=False).flat]
    )
    waiting: dict[object, list[tuple[Staged, Region]]] = {}
    for future, place in zip(futures, places, strict=True):
        waiting.setdefault(future.key, []).append(place)
    arriving = as_completed(futures)
    del futures
    for future in arriving:
        for file, region in waiting.pop(future.key, []):
            file[region] = future.result()
