"""The metadata and small arrays of a store. They are made in memory, which spares a slow store many requests."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import dask.array as da
import xarray as xr
import zarr

from ecflow.geo import virtual_raster
from ecflow.writers.store_folder import CHUNK_COUNTS, ROOT_FILES, StoreFolder

# Score maps share a stored chunk up to this size: each chunk costs Zarr a millisecond, however small.
STORED_CHUNK_BYTES = 4 * 2**20


@dataclass(frozen=True)
class Layout:
    files: dict[str, bytes]
    seal: dict[str, bytes]  # what marks the store complete, in the order to write it
    lazy: dict[str, zarr.Array]  # the arrays that tasks fill

    @classmethod
    def of(cls, dataset: xr.Dataset, state: dict[str, Any], zarr_format: Any) -> "Layout":
        chunks = {str(n): _stored_chunks(v) for n, v in dataset.variables.items() if v.chunks is not None}
        counts = {
            name: math.prod(
                math.ceil(size / chunk) for size, chunk in zip(dataset[name].shape, shape, strict=True)
            )
            for name, shape in chunks.items()
        }
        outline = dataset.assign_attrs(state | {CHUNK_COUNTS: counts})
        for name, variable in dataset.variables.items():
            if name in chunks:
                # A stand-in keeps xarray from copying the graph.
                outline.variables[name].data = da.empty(variable.shape, dtype=variable.dtype, chunks=-1)
            elif variable.dtype.kind == "U" and zarr_format == 3:
                # Format 3 has no settled type for text of a fixed width.
                outline[name] = variable.astype(object)
        contents: dict[str, Any] = {}
        store, encoding = (
            zarr.storage.MemoryStore(contents),
            {n: {"chunks": c} for n, c in chunks.items() if c},
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
            outline.to_zarr(
                store, compute=False, encoding=encoding, consolidated=True, zarr_format=zarr_format
            )
        group: Any = zarr.open_group(store, mode="r")
        files = {key: content.to_bytes() for key, content in contents.items()}
        for variable_name in dataset.data_vars:
            if text := virtual_raster(dataset, str(variable_name)):
                files[f"{variable_name}/map.vrt"] = text.encode()
        seal = {name: files.pop(name) for name in (".zmetadata", *ROOT_FILES) if name in files}
        return cls(files, seal, {name: group[name] for name in chunks})

    def arrays_in(self, folder: StoreFolder) -> dict[str, zarr.Array]:
        """They write empty chunks too, so that a missing key means missing work."""
        root = zarr.storage.StorePath(folder.zarr_store())
        config: Any = {"write_empty_chunks": True}
        return {
            name: zarr.Array(zarr.AsyncArray(a.metadata, root / name, config))
            for name, a in self.lazy.items()
        }


def _stored_chunks(variable: xr.Variable) -> tuple[int, ...]:
    chunks = dict(zip(variable.dims, variable.data.chunksize, strict=True))
    for dim in ("target", "detector"):
        # Only a dimension in one piece can be cut without a stored chunk straddling two tasks.
        if dim in chunks and chunks[dim] == variable.sizes[dim]:
            pieces = math.ceil(math.prod(chunks.values()) * variable.dtype.itemsize / STORED_CHUNK_BYTES)
            chunks[dim] = math.ceil(chunks[dim] / pieces)
    return tuple(chunks.values())
