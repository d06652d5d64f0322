"""`xr.open_dataset(path, engine="ecflow")`. xarray imports every backend, so this one loads little until used."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint

from ecflow.errors import EcflowError
from ecflow.internals import xarray_indexing

if TYPE_CHECKING:
    import dask.array as da

    from ecflow.model.cube import PixelSource


class EcflowBackend(BackendEntrypoint):
    description = "Hyperspectral scenes: ENVI, GeoTIFF, EMIT, AVIRIS, NEON, PRISMA, EnMAP, MATLAB and more"

    open_dataset_parameters = ("filename_or_obj", "drop_variables")

    def open_dataset(  # type: ignore[override]
        self, filename_or_obj: object, *, drop_variables: str | Iterable[str] | None = None, **options: Any
    ) -> xr.Dataset:
        """The Dataset of `ecflow.open_scene`, whose options it takes. With ``chunks={}`` it has the same chunks too."""
        from ecflow.graph.windows import source_of
        from ecflow.readers import open_scene

        if not isinstance(filename_or_obj, str | os.PathLike):
            raise EcflowError("The ecflow engine takes a path or URL, not an open file.")
        scene = open_scene(filename_or_obj, **options)
        dropped = [drop_variables] if isinstance(drop_variables, str) else list(drop_variables or [])
        scene = scene.drop_vars(dropped, errors="ignore")
        for lazy in scene.variables.values():
            if lazy.chunks is not None:
                lazy.encoding["preferred_chunks"] = dict(lazy.chunksizes)
                array = _BackendCube(source_of(lazy.data) or lazy.data)
                lazy.data = xarray_indexing().LazilyIndexedArray(array)
        return scene


class _BackendCube(BackendArray):
    """xarray wants an array that reads what it is asked for, and adds the chunks itself."""

    def __init__(self, array: "PixelSource | da.Array") -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype

    def __getitem__(self, key: object) -> np.ndarray:
        indexing = xarray_indexing()
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        window = self.array[key]
        # This may run inside another dask task.
        return np.asarray(window.compute(scheduler="synchronous") if hasattr(window, "compute") else window)
