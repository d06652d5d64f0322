"""Stored arrays: picklable handles that read any window of a file's raw values."""

import contextlib
import functools
import itertools
import math
import mmap
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Protocol

import numpy as np

from ecflow.errors import EcflowError
from ecflow.model.spellings import is_unscaled
from ecflow.readers.file import File, reading

Window = tuple[slice, ...]

_PIECE_BYTES = 8 * 2**20  # the most that is mapped or fetched beside the window itself
_LONG_RUN_BYTES = 32 * 2**10  # from here on, a call for each run beats mapping
_REMOTE_GAP_BYTES = 256 * 2**10  # fetching this much for nothing costs about as much as a request
_REMOTE_BATCH_BYTES = 32 * 2**20


class StoredArray(Protocol):
    """An array as a file stores it. It holds no open handle, and any thread may read it."""

    shape: tuple[int, ...]
    dtype: np.dtype
    #: The shape of the blocks that must be decoded whole, or None where any window is as cheap as another.
    blocks: tuple[int, ...] | None

    def read(self, window: Window) -> np.ndarray:
        """A fresh, writable array. Every slice has a start, a stop and a step of 1."""


class View:
    """An array as another type of the same size, such as unsigned, and without any leading axis that `shape` lacks."""

    def __init__(self, stored: StoredArray, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._stored, self.shape, self.dtype = stored, shape, dtype
        self.blocks = stored.blocks and stored.blocks[-len(shape) :]

    def read(self, window: Window) -> np.ndarray:
        first = (slice(0, 1),) * (len(self._stored.shape) - len(window))
        return self._stored.read(first + window).reshape(extent(window)).astype(self.dtype, copy=False)


def whole(shape: tuple[int, ...]) -> Window:
    return tuple(slice(0, size) for size in shape)


def extent(window: Window) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in window)


def holds_counts(array: StoredArray, no_data: Sequence[float | None]) -> bool:
    """Whether its values are as they were stored, and not fractions. Floats show that in the middle."""
    if array.dtype.kind != "f":
        return True
    middle = array.read(tuple(slice(size // 2, min(size // 2 + 16, size)) for size in array.shape))
    return is_unscaled(middle[~np.isin(middle, np.array(no_data, float))])


class Stacked:
    """Each part holds one band, and all have the same size."""

    def __init__(self, parts: Sequence[StoredArray]) -> None:
        self.parts = list(parts)
        self.blocks = parts[0].blocks and (1, *parts[0].blocks[-2:])
        self.shape: tuple[int, ...] = (len(parts), *parts[0].shape[-2:])
        self.dtype = np.result_type(*{part.dtype for part in parts})

    def read(self, window: Window) -> np.ndarray:
        out = np.empty(extent(window), self.dtype)
        for plane, part in zip(out, self.parts[window[0]], strict=True):
            plane[...] = part.read((slice(0, 1), *window[1:])[-len(part.shape) :])
        return out


class RawArray:
    """C-ordered values of up to three dimensions. `record_bytes` is the first axis's stride, if padded."""

    blocks: tuple[int, ...] | None = None

    def __init__(
        self,
        file: File,
        offset: int,
        shape: tuple[int, ...],
        dtype: np.dtype,
        record_bytes: int | None = None,
    ) -> None:
        self.file, self.offset, self.shape, self.dtype = file, offset, shape, np.dtype(dtype)
        self.record_bytes = record_bytes

    def check_size(self, described_by: str) -> "RawArray":
        """Refuse a file too short to hold the array."""
        needed = self.offset + math.prod(self.shape) * self.dtype.itemsize
        if self.file.size < needed:
            raise EcflowError(
                f"{self.file} is too short: it has {self.file.size} bytes, and {described_by} needs {needed}. "
                "The copy may be incomplete: fetch it again."
            )
        return self

    def read(self, window: Window) -> np.ndarray:
        with self.reader() as read_into:
            return read_into(window, np.empty(extent(window), self.dtype))

    @contextlib.contextmanager
    def reader(self) -> Iterator[Callable[[Window, np.ndarray], np.ndarray]]:
        """A function that fills a contiguous array with a window, for several reads from one opening."""
        layout = ByteLayout(self.offset, self.shape, self.dtype, self.record_bytes)
        with reading(self.file):
            try:
                if self.file.is_local:
                    with open(self.file.location, "rb", buffering=0) as stream:
                        yield functools.partial(layout.read, stream)
                else:
                    yield functools.partial(layout.fetch, self.file)
            except EOFError:
                raise EcflowError(
                    f"{self.file} has become shorter since it was opened. Open it again."
                ) from None


class ByteLayout:
    """Where each value of a C-ordered array lies in a file."""

    def __init__(
        self, offset: int, shape: tuple[int, ...], dtype: np.dtype, record_bytes: int | None = None
    ) -> None:
        self.offset, self.dtype = offset, dtype
        strides = [math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape))]
        if record_bytes:
            strides[0] = record_bytes
        self.strides = (0,) * (3 - len(shape)) + tuple(strides)

    def read(self, stream: IO[bytes], window: Window, into: np.ndarray) -> np.ndarray:
        """A window of a local file. It moves the stream's position."""
        out, start = self._prepare(window, into)
        if out.size:
            outer = self._axes_outside_run(out)
            if not outer or math.prod(out.shape[outer:]) * out.itemsize >= _LONG_RUN_BYTES:
                self._read_runs(stream, out, start, outer)
            else:
                self._map_into(stream, out, start)
        return into

    def read_shared(self, stream: IO[bytes], window: Window) -> np.ndarray:
        """A window of a local file whose stream other threads use too."""
        into = np.empty(extent(window), self.dtype)
        out, start = self._prepare(window, into)
        if out.size:
            self._map_into(stream, out, start)
        return into

    def fetch(self, file: File, window: Window, into: np.ndarray) -> np.ndarray:
        """A window of a remote file: from its local copy, or else in few requests made side by side."""
        out, start = self._prepare(window, into)
        pieces = list(self._pieces(out, start, _REMOTE_GAP_BYTES)) if out.size else []
        if pieces and (copy := file.copy_holding([piece[1:] for piece in pieces])):
            with copy:
                self._map_into(copy, out, start)
            return into
        batch = max(1, _REMOTE_BATCH_BYTES // max((end - first for _, first, end in pieces), default=1))
        for index in range(0, len(pieces), batch):
            some = pieces[index : index + batch]
            for (piece, first, end), data in zip(some, file.read_ranges([p[1:] for p in some]), strict=True):
                if len(data) < end - first:
                    raise EOFError
                piece[...] = np.ndarray(piece.shape, self.dtype, data, 0, self.strides)
        return into

    def _map_into(self, stream: IO[bytes], out: np.ndarray, start: int) -> None:
        for piece, first, end in self._pieces(out, start, _PIECE_BYTES):
            skip = first % mmap.ALLOCATIONGRANULARITY
            try:
                mapped = mmap.mmap(
                    stream.fileno(), end - first + skip, access=mmap.ACCESS_READ, offset=first - skip
                )
            except ValueError:
                raise EOFError from None
            with mapped:
                piece[...] = np.ndarray(piece.shape, self.dtype, mapped, skip, self.strides)

    def _prepare(self, window: Window, into: np.ndarray) -> tuple[np.ndarray, int]:
        window = (slice(0, 1),) * (3 - len(window)) + window
        start = self.offset + sum(part.start * step for part, step in zip(window, self.strides, strict=True))
        return into.reshape(extent(window)), start

    def _axes_outside_run(self, out: np.ndarray) -> int:
        """How many leading axes must be looped over for the rest to be contiguous in the file."""
        broken = [
            axis for axis in range(3) if out.shape[axis] > 1 and out.strides[axis] != self.strides[axis]
        ]
        return max(broken, default=-1) + 1

    def _read_runs(self, stream: IO[bytes], out: np.ndarray, start: int, outer: int) -> None:
        everything = out.reshape(-1).view(np.uint8).data
        run = math.prod(out.shape[outer:]) * out.itemsize
        steps = (
            range(0, size * stride or 1, stride or 1)
            for size, stride in zip(out.shape[:outer], self.strides, strict=False)
        )
        for number, offsets in enumerate(itertools.product(*steps)):
            stream.seek(start + sum(offsets))
            rest = everything[number * run : (number + 1) * run]
            while rest:
                if not (count := stream.readinto(rest)):  # type: ignore[attr-defined]
                    raise EOFError
                rest = rest[count:]

    def _span(self, shape: tuple[int, ...]) -> int:
        strides = self.strides[3 - len(shape) :]
        last = sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))
        return last + self.dtype.itemsize

    def _pieces(self, out: np.ndarray, start: int, widest_gap: int) -> Iterator[tuple[np.ndarray, int, int]]:
        """Parts of the window, each with the range of bytes that it spans."""
        plane_stride, line_stride, _ = self.strides
        plane, line = self._span(out.shape[1:]), self._span(out.shape[2:])
        lines = 1 if line_stride - line > widest_gap else max(1, _PIECE_BYTES // max(line_stride, 1))
        together = lines >= out.shape[1] and plane_stride - plane <= widest_gap
        planes = max(1, _PIECE_BYTES // max(plane_stride, 1)) if together else 1
        for top, left in itertools.product(range(0, out.shape[0], planes), range(0, out.shape[1], lines)):
            piece = out[top : top + planes, left : left + lines]
            first = start + top * plane_stride + left * line_stride
            yield piece, first, first + self._span(piece.shape)
