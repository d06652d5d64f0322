"""The arrays in a MATLAB file of version 5 to 7, found without reading their values.

SciPy's reader loads each array whole, which would not keep memory flat.
"""

import functools
import itertools
import math
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ecflow.errors import EcflowError
from ecflow.readers.arrays.stored import RawArray, StoredArray
from ecflow.readers.arrays.unpacked import Inflated, inflate
from ecflow.readers.containers.conventions import Container, Variable
from ecflow.readers.containers.hdf5 import matlab_contents
from ecflow.readers.file import File

_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_ENCODINGS = {1: "latin-1", 2: "latin-1", 4: "utf-16", 16: "utf-8", 17: "utf-16", 18: "utf-32"}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _CHAR, _NUMERIC = 1, 2, 4, range(6, 16)
_COMPLEX_FLAG = 0x800
_DEEPEST = 8
_MOST_ARRAYS = 100_000
_LONGEST_PART = 2**20


def is_matlab(file: File) -> bool:
    return file.head.startswith(b"MATLAB") and file.head[126:128] in (b"IM", b"MI")


def contents(file: File) -> Container:
    """Numeric arrays as variables and text as attributes, named as in MATLAB: `a.b`, `a(2).b`, `a{2}`."""
    if file.head[124:128] in (b"\x00\x02IM", b"\x02\x00MI"):  # version 7.3
        return matlab_contents(file)
    container, order, position = Container(file, {}), "<" if file.head[126:128] == b"IM" else ">", 128
    counter = itertools.count()
    while position + 8 <= file.size:
        kind, size = struct.unpack(f"{order}II", file.read(position, 8))
        if position + 8 + size > file.size:
            raise EcflowError(
                f"{file} is too short: it has {file.size} bytes, and needs at least {position + 8 + size}. "
                "The copy may be incomplete: fetch it again."
            )
        if kind not in (_MATRIX, _COMPRESSED):
            raise ValueError(f"no array starts at byte {position}")
        cursor = _Cursor(file, order, counter, position + 8 if kind == _COMPRESSED else None)
        cursor.position = 0 if kind == _COMPRESSED else position
        _read_matrix(cursor, container, None, 0)
        position += 8 + size
    return container


@dataclass
class _Cursor:
    """Reads forward through the file, or through the compressed stream that starts at `packed_at`."""

    file: File
    order: str
    counter: Iterator[int]
    packed_at: int | None
    position: int = 0
    _held: bytes = b""
    _held_at: int = 0
    _stream: Iterator[bytes] | None = None

    def take(self, count: int) -> bytes:
        if count > _LONGEST_PART:
            raise ValueError("a name or a text is too long")
        while self._held_at + len(self._held) < self.position + count:
            if self.packed_at is None:
                self._held, self._held_at = self.file.read(self.position, count + 4096), self.position
                more = self._held if len(self._held) >= count else None
            else:
                self._stream = self._stream or inflate(self.file, self.packed_at, 2**16)
                drop = min(self.position - self._held_at, len(self._held))
                more = next(self._stream, None)
                self._held, self._held_at = self._held[drop:] + (more or b""), self._held_at + drop
            if more is None:
                raise ValueError("an array is cut short")
        self.position += count
        return self._held[self.position - count - self._held_at : self.position - self._held_at]

    def tag(self) -> tuple[int, int, int]:
        """The type and size of the element whose data comes next, and where the one after it starts."""
        (kind,) = struct.unpack(f"{self.order}I", self.take(4))
        if kind >> 16:
            return kind & 0xFFFF, kind >> 16, self.position + 4
        (size,) = struct.unpack(f"{self.order}I", self.take(4))
        return kind, size, self.position + size + -size % 8

    def element(self) -> tuple[int, bytes]:
        kind, size, end = self.tag()
        data = self.take(size)
        self.position = end
        return kind, data

    def integers(self) -> list[int]:
        return np.frombuffer(self.element()[1], f"{self.order}u4").tolist()


class _InMemory:
    """Small values that were met on the way through a compressed stream."""

    blocks: tuple[int, ...] | None = None

    def __init__(self, values: np.ndarray) -> None:
        self.values, self.shape, self.dtype = values, values.shape, values.dtype

    def read(self, window: tuple[slice, ...]) -> np.ndarray:
        return self.values[window].copy()


def _read_matrix(cursor: _Cursor, container: Container, name: str | None, depth: int) -> None:
    _, size, end = cursor.tag()
    if next(cursor.counter) > _MOST_ARRAYS:
        raise EcflowError(
            f"{container.file} holds over {_MOST_ARRAYS:,} arrays. Save the ones you need alone."
        )
    flags = cursor.integers()[0] if size else 0
    if (kind := flags & 0xFF) in (_CELL, _STRUCT, _CHAR, *_NUMERIC) and depth <= _DEEPEST:
        shape, own_name = tuple(cursor.integers()[:32]), cursor.element()[1].decode("latin-1")
        name, count = name or own_name, math.prod(shape)
        if kind in _NUMERIC and count and name and not flags & _COMPLEX_FLAG:
            container.variables[name] = _numeric(cursor, name, shape)
        elif kind == _CHAR and 0 < count < _LONGEST_PART // 4:
            container.attrs[name] = _text(cursor, shape)
        elif kind in (_CELL, _STRUCT):
            for member in _members(cursor, name, count, kind == _STRUCT):
                _read_matrix(cursor, container, member, depth + 1)
    cursor.position = max(end, cursor.position)


def _members(cursor: _Cursor, name: str, count: int, is_struct: bool) -> Iterator[str]:
    if not is_struct:
        return (f"{name}{{{index + 1}}}" for index in range(count))
    width, packed = cursor.integers()[0], cursor.element()[1]
    fields = [
        packed[at : at + width].partition(b"\0")[0].decode("latin-1") for at in range(0, len(packed), width)
    ]
    owners = [name] if count == 1 or not fields else (f"{name}({index + 1})" for index in range(count))
    return (f"{owner}.{field}" for owner in owners for field in fields)


def _numeric(cursor: _Cursor, name: str, shape: tuple[int, ...]) -> Variable:
    kind, size, _ = cursor.tag()
    if kind not in _TYPES or size != math.prod(shape) * int(_TYPES[kind][1]):
        raise ValueError(f"the values of {name} do not fit its shape")
    dtype, shape = np.dtype(cursor.order + _TYPES[kind]), shape[::-1]
    stored: Callable[[], StoredArray]
    if size <= 2**16:
        stored = functools.partial(_InMemory, np.frombuffer(cursor.take(size), dtype).reshape(shape))
    elif cursor.packed_at is None:
        stored = functools.partial(RawArray, cursor.file, cursor.position, shape, dtype)
    else:
        stored = functools.partial(Inflated, cursor.file, cursor.packed_at, cursor.position, shape, dtype)
    return Variable(name, shape, dtype, stored, column_major=True)


def _text(cursor: _Cursor, shape: tuple[int, ...]) -> str | list[str]:
    kind, data = cursor.element()
    encoding = _ENCODINGS.get(kind, "latin-1")
    if encoding in ("utf-16", "utf-32"):
        encoding += "-le" if cursor.order == "<" else "-be"
    text = data.decode(encoding, "replace")
    return text if shape[0] == 1 else [text[row :: shape[0]].strip() for row in range(shape[0])]
