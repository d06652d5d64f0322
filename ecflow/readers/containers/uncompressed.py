"""NumPy's .npy and classic NetCDF: a header, and then uncompressed arrays.

SciPy's NetCDF reader needs the whole file mapped or in memory, so that header is read here.
"""

import functools
import math
from collections.abc import Iterator
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ecflow.errors import EcflowError
from ecflow.readers.arrays.stored import RawArray
from ecflow.readers.containers.conventions import MAX_VARIABLES, Container, Variable
from ecflow.readers.file import File

_TYPES = dict(enumerate(("i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"), 1))
_LONGEST_ATTRIBUTE = 2**22


def is_npy(file: File) -> bool:
    return file.head.startswith(npy.MAGIC_PREFIX)


def npy_contents(file: File) -> Container:
    with file.open() as stream:
        read_header = (
            npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        )
        shape, column_major, dtype = read_header(stream)
        offset = stream.tell()
    if dtype.kind not in "biuf" or len(shape) > 3:
        raise EcflowError(
            f"{file} holds {dtype} of shape {shape}. Save real numbers in at most three dimensions."
        )
    shape = shape[::-1] if column_major else shape
    stored = functools.partial(RawArray(file, offset, shape, dtype).check_size, "its header")
    return Container(file, {file.stem: Variable(file.stem, shape, dtype, stored, column_major=column_major)})


def is_netcdf3(file: File) -> bool:
    return file.head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05")


def netcdf3_contents(file: File) -> Container:
    with file.open() as stream:
        header = _HeaderStream(stream)
        records = header.count()
        dimensions = [(header.name(), header.count()) for _ in header.entries()]
        container = Container(file, {}, header.attributes())
        listed = [header.variable(dimensions) for _ in header.entries()]
    # The variables on the unlimited dimension (of length 0 here) are stored a record of each at a time.
    sizes = [math.prod(v.shape[1:]) * v.dtype.itemsize for v, _ in listed if v.shape[:1] == (0,)]
    record_bytes = sum(size + -size % 4 * (len(sizes) > 1) for size in sizes)
    for variable, offset in listed:
        stride = record_bytes if variable.shape[:1] == (0,) else None
        if stride:
            variable.shape = (records, *variable.shape[1:])
        if len(variable.shape) == 4 and variable.shape[0] == 1:
            variable.shape, variable.dims, stride = variable.shape[1:], variable.dims[1:], None
        array = RawArray(file, offset, variable.shape, variable.dtype, stride)
        variable.stored = functools.partial(array.check_size, "its header")
        container.variables[variable.name] = variable
    return container


class _HeaderStream:
    def __init__(self, stream: IO[bytes]) -> None:
        self.stream, version = stream, stream.read(4)[3]
        self.count_bytes, self.offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def take(self, size: int) -> bytes:
        data = self.stream.read(size + -size % 4) if size <= _LONGEST_ATTRIBUTE else b""
        if len(data) < size:
            raise ValueError("its header is cut short")
        return data[:size]

    def count(self, size: int | None = None) -> int:
        return int.from_bytes(self.take(size or self.count_bytes))

    def name(self) -> str:
        return self.take(self.count()).decode(errors="replace")

    def dtype(self) -> np.dtype:
        if (code := self.count(4)) not in _TYPES:
            raise ValueError(f"it has the unknown type {code}")
        return np.dtype(">" + _TYPES[code])

    def entries(self, tagged: bool = True) -> Iterator[int]:
        self.take(4 * tagged)
        if (count := self.count()) > MAX_VARIABLES:
            raise ValueError(f"it lists over {MAX_VARIABLES:,} entries")
        return iter(range(count))

    def attributes(self) -> dict[str, object]:
        attrs: dict[str, object] = {}
        for _ in self.entries():
            name, dtype = self.name(), self.dtype()
            data = self.take(self.count() * dtype.itemsize)
            values = np.frombuffer(data, dtype)
            attrs[name] = (
                data.decode(errors="replace").rstrip("\0") if dtype.kind == "S" else values.squeeze()[()]
            )
        return attrs

    def variable(self, dimensions: list[tuple[str, int]]) -> tuple[Variable, int]:
        name = self.name()
        own = [dimensions[self.count()] for _ in self.entries(tagged=False)][:32]
        attrs, dtype, _, offset = self.attributes(), self.dtype(), self.count(), self.count(self.offset_bytes)
        shape, dims = tuple(size for _, size in own), tuple(dim for dim, _ in own)
        return Variable(name, shape, dtype, NotImplemented, dims, attrs), offset
