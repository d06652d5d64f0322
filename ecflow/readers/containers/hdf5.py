"""The datasets and attributes of an HDF5 file, which NetCDF-4, HDF-EOS5 and MATLAB 7.3 files all are."""

import contextlib
import functools
import itertools
import math
import posixpath
import zlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

from ecflow.errors import EcflowError
from ecflow.readers.arrays.stored import RawArray, StoredArray, Window, extent
from ecflow.readers.containers.conventions import MAX_VARIABLES, Container, Variable
from ecflow.readers.file import File, reading

if TYPE_CHECKING:
    import h5py

T = TypeVar("T")

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_BOOKKEEPING = {"DIMENSION_LIST", "REFERENCE_LIST", "_Netcdf4Coordinates", "_Netcdf4Dimid", "_NCProperties"}
_LONGEST_TEXT = 2**16
_DEEPEST = 8
_NETCDF_DEFAULT_FILL = np.float32(9.9e36)  # just under what NetCDF leaves where nothing was written

_DEFLATE, _SHUFFLE = 1, 2
_WORTH_DECODING_BYTES = 32 * 2**10
_BATCH_BYTES = 8 * 2**20


def is_hdf5(file: File) -> bool:
    return any(file.head[at : at + 8] == _SIGNATURE for at in (0, 512, 1024, 2048))


def contents(file: File) -> Container:
    """Every dataset under its path. It is listed once, however many readers ask."""
    if "hdf5" not in file.remembered:
        with opened(file) as handle:
            file.remembered["hdf5"] = _list(file, handle)
    return cast(Container, file.remembered["hdf5"])


def matlab_contents(file: File) -> Container:
    """A version 7.3 file, under the names that `matfile.contents` gives to older ones."""
    container = Container(file, {})
    with opened(file) as handle:
        members = (
            member for key, node in handle.items() if key[0] != "#" for member in _members(key, node, 0)
        )
        for name, dataset in _limited(members, file):
            is_text = dataset.attrs.get("MATLAB_class") == b"char" and dataset.ndim == 2
            if is_text and dataset.size < _LONGEST_TEXT:
                rows = ["".join(map(chr, row)).strip() for row in dataset[()].T.tolist()]
                container.attrs[name] = rows[0] if len(rows) == 1 else rows
            elif dataset.shape and "MATLAB_empty" not in dataset.attrs:
                stored = _stored(file, dataset)
                container.variables[name] = Variable(
                    name, dataset.shape, dataset.dtype, stored, column_major=True
                )
    return container


def _members(name: str, node: "h5py.HLObject", depth: int) -> Iterator[tuple[str, "h5py.Dataset"]]:
    import h5py

    if depth > _DEEPEST:
        return
    if isinstance(node, h5py.Group):
        for key, member in node.items():
            yield from _members(f"{name}.{key}", member, depth + 1)
    elif isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) and node.size <= MAX_VARIABLES:
        owner, _, field = name.rpartition(".")
        for number, reference in enumerate(node[()].ravel(), 1):
            # References make up a cell array, or else one field of an array of structs.
            label = f"{name}{{{number}}}" if "MATLAB_class" in node.attrs else f"{owner}({number}).{field}"
            yield from _members(label, node.file[reference], depth + 1)
    elif isinstance(node, h5py.Dataset):
        yield name, node


def _limited(members: Iterator[T], file: File) -> list[T]:
    listed = list(itertools.islice(members, MAX_VARIABLES + 1))
    if len(listed) > MAX_VARIABLES:
        raise EcflowError(f"{file} holds over {MAX_VARIABLES:,} arrays. Save the ones you need alone.")
    return listed


def _list(file: File, handle: "h5py.File") -> Container:
    import h5py

    names: list[str] = []
    handle.visit(lambda name: names.append(name) or len(names) > MAX_VARIABLES or None)  # type: ignore[func-returns-value]
    container = Container(file, {}, _attributes(handle))
    for name in _limited(iter(names), file):
        node = handle[name]
        attrs = _attributes(node)
        if isinstance(node, h5py.Group):
            container.groups[name] = attrs
        elif isinstance(node, h5py.Dataset) and "not a netCDF variable" not in str(attrs.get("NAME")):
            if node.dtype.kind == "f" and node.fillvalue > _NETCDF_DEFAULT_FILL:
                attrs.setdefault("_FillValue", node.fillvalue)
            stored = _stored(file, node)
            container.variables[name] = Variable(
                name, node.shape or (), node.dtype, stored, _dims(node, attrs), attrs
            )
    return container


def _stored(file: File, dataset: "h5py.Dataset") -> Callable[[], StoredArray]:
    """A contiguous dataset of plain values is read by position, without h5py and its lock."""
    is_plain = dataset.shape and dataset.ndim <= 3 and has_plain_values(dataset)
    offset = dataset.id.get_offset() if is_plain else None
    if (
        offset is not None
        and dataset.id.get_storage_size() == math.prod(dataset.shape) * dataset.dtype.itemsize
    ):
        return functools.partial(RawArray, file, offset, dataset.shape, dataset.dtype)
    array = Hdf5Array(file, dataset)
    return lambda: array


def _dims(dataset: "h5py.Dataset", attrs: dict[str, object]) -> tuple[str, ...]:
    if attrs.get("CLASS") == "DIMENSION_SCALE" and dataset.ndim == 1:
        return (posixpath.basename(dataset.name),)
    if not dataset.shape or not {"DIMENSION_LIST", "DIMENSION_LABELS"} & set(dataset.attrs):
        return ()
    try:
        return tuple(
            dim.label or (posixpath.basename(dim[0].name) if len(dim) else "") for dim in dataset.dims
        )
    except (RuntimeError, KeyError, TypeError):  # copied from another file without its dimensions
        return ()


def _attributes(node: "h5py.HLObject") -> dict[str, object]:
    attrs = {}
    for key in set(node.attrs) - _BOOKKEEPING:
        try:
            attrs[key] = _plain(node.attrs[key])
        except TypeError:  # a type that NumPy lacks
            continue
    return attrs


def _plain(value: object) -> object:
    """Text as str, and an array of one value as that value."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.ravel()[0]
    if isinstance(value, np.ndarray) and value.dtype.kind in "OS":
        return [_plain(part) for part in value.ravel()]
    return value.decode(errors="replace") if isinstance(value, bytes) else value


@contextlib.contextmanager
def opened(file: File) -> Iterator["h5py.File"]:
    import h5py

    with reading(file, "HDF5"), contextlib.ExitStack() as stack:
        source = file.location if file.is_local else stack.enter_context(file.open())
        yield stack.enter_context(h5py.File(source, "r"))


class Hdf5Array:
    """h5py lets one thread in at a time, so deflated chunks of any size are decoded here, outside its lock."""

    def __init__(self, file: File, dataset: "h5py.Dataset") -> None:
        self.file, self.name = file, dataset.name
        self.shape, self.dtype, self.blocks = dataset.shape, dataset.dtype, dataset.chunks
        settings = dataset.id.get_create_plist()
        self.filters = [settings.get_filter(index)[0] for index in range(settings.get_nfilters())]
        self.decodes = (
            self.filters in ([_DEFLATE], [_SHUFFLE, _DEFLATE])
            and has_plain_values(dataset)
            and (math.prod(self.blocks) * self.dtype.itemsize >= _WORTH_DECODING_BYTES or not file.is_local)
        )

    def read(self, window: Window) -> np.ndarray:
        with opened(self.file) as handle:
            dataset = handle[self.name]
            if not self.decodes or 0 in extent(window):
                return np.asarray(dataset[window])
            starts = [
                range(p.start - p.start % n, p.stop, n) for p, n in zip(window, self.blocks, strict=True)
            ]
            chunks = {
                corner: dataset.id.get_chunk_info_by_coord(corner) for corner in itertools.product(*starts)
            }
            if any(chunk.byte_offset is None or chunk.filter_mask for chunk in chunks.values()):
                return np.asarray(dataset[window])
            if handle.userblock_size:  # versions of HDF5 disagree on whether offsets count it
                packed: Iterator[bytes] = (dataset.id.read_direct_chunk(corner)[1] for corner in chunks)
            else:
                packed = self._fetch([(c.byte_offset, c.byte_offset + c.size) for c in chunks.values()])
            out = np.empty(extent(window), self.dtype)
            for corner, data in zip(chunks, packed, strict=True):
                self._place(out, window, corner, data)
            return out

    def _fetch(self, ranges: list[tuple[int, int]]) -> Iterator[bytes]:
        if max(end for _, end in ranges) > self.file.size:
            raise ValueError("a chunk lies beyond the end of the file")
        if self.file.is_local:
            with self.file.open() as stream:
                for start, end in ranges:
                    stream.seek(start)
                    yield stream.read(end - start)
            return
        batch = max(1, _BATCH_BYTES // max(end - start for start, end in ranges))
        for index in range(0, len(ranges), batch):
            yield from self.file.read_ranges(ranges[index : index + batch])

    def _place(self, out: np.ndarray, window: Window, corner: tuple[int, ...], data: bytes) -> None:
        size = math.prod(self.blocks) * self.dtype.itemsize
        inflater = zlib.decompressobj()
        plain = np.frombuffer(inflater.decompress(data, size + 1), np.uint8)
        if not inflater.eof or plain.size != size:
            raise ValueError("a compressed chunk has the wrong size")
        spans = [
            (max(part.start, at), min(part.stop, at + n), at, part.start)
            for part, at, n in zip(window, corner, self.blocks, strict=True)
        ]
        inside = tuple(slice(low - at, high - at) for low, high, at, _ in spans)
        into = tuple(slice(low - start, high - start) for low, high, _, start in spans)
        if _SHUFFLE in self.filters:
            planes, plain = plain.reshape(self.dtype.itemsize, -1), np.empty(size, np.uint8)
            for byte, plane in enumerate(planes):
                plain[byte :: len(planes)] = plane
        out[into] = plain.view(self.dtype).reshape(self.blocks)[inside]


def has_plain_values(dataset: "h5py.Dataset") -> bool:
    """Whether the stored bytes are exactly those of the NumPy type."""
    import h5py

    return dataset.dtype.kind in "iuf" and dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
