"""The files of a Zarr store: its metadata and small arrays, and the tasks that store each chunk with its checksum."""

import itertools
import json
import math
import uuid
import warnings
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.typing import Key
from numcodecs import Blosc
from zarr.abc.buffer import Buffer

from ecflow.graph.tasks import Graph, Ref, Region, call, listed, tiles_a_task
from ecflow.internals import encode_coordinates
from ecflow.storage.checksums import Checksums, checksum, encode_checksums
from ecflow.storage.fences import Fence, Superseded
from ecflow.storage.store import RECEIPTS

ChunkShapes = dict[str, tuple[int, ...]]

_BLOSC = Blosc("lz4", 5, Blosc.SHUFFLE)

# A task sends its chunks side by side, once it has encoded this much.
_BATCH_BYTES = 16 * 2**20


def outline(dataset: xr.Dataset, chunks: ChunkShapes, zarr_format: int) -> dict[str, bytes]:
    """By key. `chunks` gives the stored chunk shape of each lazy variable."""
    plain = all(variable.dtype.kind in "buifU" for variable in dataset.variables.values())
    return (
        directly(dataset, chunks) if plain and zarr_format == 2 else by_xarray(dataset, chunks, zarr_format)
    )


def by_xarray(dataset: xr.Dataset, chunks: ChunkShapes, zarr_format: int) -> dict[str, bytes]:
    dataset = dataset.copy()
    for name, variable in list(dataset.variables.items()):
        if name in chunks:
            # A stand-in keeps xarray from copying the graph.
            variable.data = da.empty(variable.shape, dtype=variable.dtype, chunks=-1)
        elif variable.dtype.kind == "U" and zarr_format == 3:
            # Format 3 has no settled type for text of a fixed width.
            dataset[name] = variable.astype(object)
    contents: dict[str, Buffer] = {}
    store, encoding = zarr.storage.MemoryStore(contents), {n: {"chunks": c} for n, c in chunks.items() if c}
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        dataset.to_zarr(store, compute=False, encoding=encoding, consolidated=True, zarr_format=zarr_format)  # type: ignore[call-overload]
    return {key: content.to_bytes() for key, content in contents.items()}


def directly(dataset: xr.Dataset, chunks: ChunkShapes) -> dict[str, bytes]:
    """Format 2, as xarray would write it, in a twentieth of the time."""
    variables, attrs = encode_coordinates(dataset)
    documents, files = {".zgroup": {"zarr_format": 2}, ".zattrs": attrs}, {}
    for name, variable in variables.items():
        documents[f"{name}/.zattrs"] = variable.attrs | {"_ARRAY_DIMENSIONS": variable.dims}
        documents[f"{name}/.zarray"] = {
            "zarr_format": 2,
            "shape": variable.shape,
            "chunks": chunks.get(str(name), [max(size, 1) for size in variable.shape]),
            "dtype": variable.dtype.str,
            "fill_value": "NaN" if variable.dtype.kind == "f" else None,
            "order": "C",
            "filters": None,
            "dimension_separator": ".",
            "compressor": _BLOSC.get_config(),
        }
        # xarray leaves out a lone 0, such as spatial_ref's, and deletes its chunk when it adds to a store.
        if name not in chunks and variable.size and not _is_lone_zero(variable):
            key = ".".join("0" * max(variable.ndim, 1))
            files[f"{name}/{key}"] = _BLOSC.encode(np.ascontiguousarray(variable.values))
    documents[".zmetadata"] = {"metadata": dict(documents), "zarr_consolidated_format": 1}
    return files | {key: json.dumps(value, default=_listed).encode() for key, value in documents.items()}


def _is_lone_zero(variable: xr.Variable) -> bool:
    return variable.ndim == 0 and variable.dtype.kind == "i" and variable.values == 0


def _listed(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


@dataclass(frozen=True)
class _Part:
    """One chunk of a lazy variable. It covers whole stored chunks."""

    name: str
    region: Region
    wanted: dict[str, Region]  # the stored chunks to write, by key


@dataclass(frozen=True)
class ChunkWriter:
    """`documents` has the Zarr metadata of each lazy variable."""

    fence: Fence
    documents: Mapping[str, bytes]
    fingerprint: str

    def fill(self, dataset: xr.Dataset, present: Checksums) -> Checksums:
        """Compute and store each chunk that is not present, in one task for each tile."""
        graph = Graph()
        # Faults that only the data show come with the statistics; no chunk is written before those are known.
        checked = graph.value(dataset["count"].data) if "count" in self.documents else None
        groups: defaultdict[tuple[Hashable, bool], list[tuple[_Part, Ref]]] = defaultdict(list)
        for name in self.documents:
            array, variable = self._array(name, {}), dataset.variables[name]
            waits = not ("score" in dataset and name in dataset.data_vars)
            for region, values in graph.chunks(variable.data):
                if wanted := {key: part for key, part in _stored_chunks(array, region) if key not in present}:
                    groups[_place(variable, region), waits].append((_Part(name, region, wanted), values))
        if not groups:
            return {}
        writer, users = graph.constant("writer", self), Counter[Key]()
        for members in groups.values():
            users.update({graph.origin(ref) for _, ref in members})
        writes = []
        for (place, waits), members in groups.items():
            parts, refs = tuple(part for part, _ in members), [ref for _, ref in members]
            # A tile that only this task needs is scored in it, which spares the scheduler a task for each layer.
            origins = {graph.origin(ref) for ref in refs}
            is_own = place and len(origins) == 1 and users[origins.pop()] == 1
            blocks = (is_own and graph.inlined(refs)) or listed(refs)
            writes.append(
                call(ChunkWriter._store, writer, parts, blocks, bool(place), checked if waits else None)
            )
        batch = tiles_a_task(len(writes))
        stored = [
            graph.add("store", start, _joined, listed(writes[start : start + batch]))
            for start in range(0, len(writes), batch)
        ]
        return graph.lazy(_joined, listed(stored)).compute()

    def _array(self, name: str, contents: dict[str, Buffer]) -> zarr.Array:
        """It encodes into `contents`, and empty chunks too, so that a missing key means missing work."""
        path = zarr.storage.StorePath(zarr.storage.MemoryStore(contents), name)
        return zarr.Array(
            zarr.AsyncArray(json.loads(self.documents[name]), path, {"write_empty_chunks": True})
        )

    def _store(
        self, parts: tuple[_Part, ...], values: list[np.ndarray], with_receipt: bool, _after: object
    ) -> Checksums:
        written: Checksums = {}
        batch: dict[str, bytes] = {}
        for part, block in zip(parts, values, strict=True):
            encoded: dict[str, Buffer] = {}
            array = self._array(part.name, encoded)
            for key, region in part.wanted.items():
                pairs = zip(region, part.region, strict=True)
                array[region] = np.asarray(block)[
                    tuple(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)
                ]
                batch[key] = encoded.pop(key).to_bytes()
                if sum(map(len, batch.values())) >= _BATCH_BYTES:
                    written |= self._send(batch, with_receipt)
                    batch = {}
        return written | (self._send(batch, with_receipt) if batch else {})

    def _send(self, chunks: dict[str, bytes], with_receipt: bool) -> Checksums:
        """A receipt holds the checksums until the store has its list, so that `resume` can trust these chunks."""
        checksums = {key: checksum(content) for key, content in chunks.items()}
        receipt = f"{RECEIPTS}/{uuid.uuid4().hex}.json"
        try:
            self.fence.add(
                ({receipt: encode_checksums(checksums, self.fingerprint)} if with_receipt else {}) | chunks
            )
        except Superseded:
            self.fence.folder.child(receipt).remove()
            raise
        return checksums


def _place(variable: xr.Variable, region: Region) -> frozenset[tuple[Hashable, int, int]]:
    """The same for the layers of one tile, and empty for a variable in one piece."""
    spans = zip(variable.dims, region, variable.shape, strict=True)
    return frozenset(
        (dim, span.start, span.stop) for dim, span, size in spans if span.stop - span.start < size
    )


def _stored_chunks(array: zarr.Array, region: Region) -> Iterator[tuple[str, Region]]:
    along = [
        [
            (i, slice(i * size, min((i + 1) * size, span.stop)))
            for i in range(span.start // size, math.ceil(span.stop / size))
        ]
        for span, size in zip(region, array.chunks, strict=True)
    ]
    for chunk in itertools.product(*along):
        key = array.metadata.encode_chunk_key(tuple(index for index, _ in chunk))
        yield f"{array.path}/{key}", tuple(span for _, span in chunk)


def _joined(parts: list[Checksums]) -> Checksums:
    return {key: value for part in parts for key, value in part.items()}
