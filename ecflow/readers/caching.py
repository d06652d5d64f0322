"""Reading a costly cube only once: which bytes to fetch for some bands, and a decoded copy for later passes."""

import contextlib
import itertools
import math
import threading
import uuid
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, cast

import numpy as np

from ecflow.model.cube import PixelSource
from ecflow.readers.arrays.source import CubeSource, Flagged
from ecflow.readers.arrays.stored import ByteLayout, RawArray, StoredArray, Window, extent
from ecflow.readers.containers.hdf5 import Hdf5Array, opened
from ecflow.readers.containers.zarr import ZarrArray
from ecflow.readers.file import File
from ecflow.readers.remote import Range, RemoteSession, ScratchFile, ScratchLost

if TYPE_CHECKING:
    from h5py.h5d import StoreInfo

_STRIP_BYTES = 32 * 2**20

_WIDEST_GAP = 2**20  # fetching this many unwanted bytes costs less than another request
_WORTH_SKIPPING = 0.8  # if a larger share of the file is wanted, all of it is fetched
# HDF5 scatters its chunk index through the file, so listing the chunks takes a request for every few dozen.
_MOST_CHUNKS = 1000


class DecodedFlags(Flagged):
    """A mask in memory, at a bit for each pixel, so that it can travel with its scene."""

    def __init__(self, flags: Flagged) -> None:
        self.shape, self.dtype = flags.shape, flags.dtype
        height, width, layers = flags.source.shape
        block = (getattr(flags.source, "blocks", None) or (1,))[0]
        rows = block * max(1, _STRIP_BYTES // (block * width * layers * flags.source.dtype.itemsize))
        strips = (
            flags(slice(top, min(top + rows, height)), slice(0, width)) for top in range(0, height, rows)
        )
        self.bits = np.concatenate([np.packbits(strip, axis=1) for strip in strips])

    @property
    def share(self) -> float:
        return int(np.bitwise_count(self.bits).sum()) / math.prod(self.shape)

    def __call__(self, rows: slice, columns: slice) -> np.ndarray:
        return np.unpackbits(self.bits[rows], axis=1, count=self.shape[1])[:, columns].astype(bool)


@dataclass
class _DecodedCells:
    scratch_file: ScratchFile | None
    stored: set[tuple[int, ...]] = field(default_factory=set)
    guard: threading.Lock = field(default_factory=threading.Lock)
    locks: dict[tuple[int, ...], threading.Lock] = field(default_factory=dict)


class DecodedArray:
    """Keeps each cell that it has decoded in the session's scratch, as one run of bytes."""

    def __init__(
        self, packed: StoredArray, cell: tuple[int, ...], band_axis: int, session: RemoteSession
    ) -> None:
        self.packed, self.cell, self.band_axis, self.session = packed, cell, band_axis, session
        self.shape, self.dtype, self.blocks = packed.shape, packed.dtype, packed.blocks
        self.key = uuid.uuid4().hex

    def read(self, window: Window) -> np.ndarray:
        cells = self.session.remembered[self.key]
        if "cells" not in cells:
            cells.setdefault(
                "cells", _DecodedCells(self.session.take(math.prod(self.shape) * self.dtype.itemsize))
            )
        kept = cast(_DecodedCells, cells["cells"])
        if kept.scratch_file and kept.scratch_file.is_open and 0 not in extent(window):
            with contextlib.suppress(ScratchLost):
                return self._assembled(window, kept, kept.scratch_file)
        return self.packed.read(window)

    def _assembled(self, window: Window, kept: _DecodedCells, scratch_file: ScratchFile) -> np.ndarray:
        out, axis = np.empty(extent(window), self.dtype), self.band_axis
        starts = [range(p.start - p.start % n, p.stop, n) for p, n in zip(window, self.cell, strict=True)]
        for tile in itertools.product(*starts[:axis], [0], *starts[axis + 1 :]):
            stack = [(*tile[:axis], band, *tile[axis + 1 :]) for band in starts[axis]]
            with kept.guard:
                lock = kept.locks.setdefault(tile, threading.Lock())
            with lock:
                for is_stored, run in itertools.groupby(stack, kept.stored.__contains__):
                    if not is_stored:
                        self._decode(missing := list(run), scratch_file)
                        kept.stored.update(missing)
            for corner in stack:
                cell = self._window(corner)
                shared = tuple(
                    slice(max(a.start, b.start), min(a.stop, b.stop))
                    for a, b in zip(cell, window, strict=True)
                )
                layout = ByteLayout(self._offset(cell), extent(cell), self.dtype)
                with scratch_file.opened() as stream:
                    layout.read(stream, _within(shared, cell), part := np.empty(extent(shared), self.dtype))
                if extent(shared) == out.shape:
                    return part
                out[_within(shared, window)] = part
        return out

    def _decode(self, corners: list[tuple[int, ...]], scratch_file: ScratchFile) -> None:
        """Cells of one tile that follow each other, in one read."""
        first, last = self._window(corners[0]), self._window(corners[-1])
        window = tuple(slice(a.start, b.stop) for a, b in zip(first, last, strict=True))
        values = self.packed.read(window)
        for cell in map(self._window, corners):
            plain = np.ascontiguousarray(values[_within(cell, window)], self.dtype)
            scratch_file.write(self._offset(cell), plain.reshape(-1).view(np.uint8).data)

    def _window(self, corner: tuple[int, ...]) -> Window:
        return tuple(
            slice(at, min(at + n, size)) for at, n, size in zip(corner, self.cell, self.shape, strict=True)
        )

    def _offset(self, cell: Window) -> int:
        """Cells lie end to end, in C order."""
        sizes = extent(cell)
        before = (
            math.prod(sizes[:n]) * part.start * math.prod(self.shape[n + 1 :]) for n, part in enumerate(cell)
        )
        return sum(before) * self.dtype.itemsize


def decode_once(source: PixelSource | None, tile: tuple[int, ...], session: RemoteSession) -> None:
    """Give a compressed cube, or a remote Zarr store, a decoded copy. `tile` is its chunks' rows and columns."""
    if not isinstance(source, CubeSource) or source.blocks is None or len(source.axes) < 3:
        return
    array, file = source.array, getattr(source.array, "file", None)
    if file is None:
        return
    if isinstance(array, ZarrArray):
        is_costly = not file.is_local
    else:
        is_costly = (
            bool(getattr(array, "filters", None)) or file.size < math.prod(array.shape) * array.dtype.itemsize
        )
    if is_costly:
        sizes = dict(zip("yxb", (*tile[:2], source.blocks[2]), strict=True))
        source.array = DecodedArray(
            array, tuple(sizes[axis] for axis in source.axes), source.axes.index("b"), session
        )


def _within(part: Window, whole: Window) -> Window:
    return tuple(slice(p.start - w.start, p.stop - w.start) for p, w in zip(part, whole, strict=True))


def file_of(source: PixelSource | None) -> File | None:
    array = getattr(source, "array", None)
    while hasattr(array, "packed"):
        array = array.packed  # type: ignore[union-attr]
    return getattr(array, "file", None)


def keeps_bands_apart(source: PixelSource | None) -> bool:
    if not isinstance(source, CubeSource):
        return False
    return source.axes[0] == "b" if source.blocks is None else source.blocks[2] < source.shape[2]


def ranges_of(source: PixelSource | None, bands: slice, file: File) -> list[Range]:
    """The whole file, where its layout allows no less."""
    ranges: list[Range] = []
    if isinstance(source, CubeSource):
        array = source.array.packed if isinstance(source.array, DecodedArray) else source.array
        if isinstance(array, RawArray) and not array.record_bytes:
            plane = math.prod(array.shape[1:]) * array.dtype.itemsize
            first, last = (bands.start, bands.stop) if source.axes[0] == "b" else (0, array.shape[0])
            ranges = [(array.offset + first * plane, array.offset + last * plane)]
        elif isinstance(array, Hdf5Array) and array.blocks and keeps_bands_apart(source):
            ranges = _chunk_ranges(array, source.axes.index("b"), bands)
    is_less = 0 < sum(end - start for start, end in ranges) < _WORTH_SKIPPING * file.size
    return ranges if is_less else [(0, file.size)]


def _chunk_ranges(array: Hdf5Array, axis: int, bands: slice) -> list[Range]:
    if math.prod(-(-size // n) for size, n in zip(array.shape, array.blocks, strict=True)) > _MOST_CHUNKS:
        return []
    chunks: list[StoreInfo] = []
    with opened(array.file) as handle:
        handle[array.name].id.chunk_iter(chunks.append)
    wanted = (c for c in chunks if bands.start - array.blocks[axis] < c.chunk_offset[axis] < bands.stop)
    merged: list[Range] = []
    for start, end in sorted((chunk.byte_offset, chunk.byte_offset + chunk.size) for chunk in wanted):
        if merged and start - merged[-1][1] <= _WIDEST_GAP:
            start = merged.pop()[0]
        merged.append((start, end))
    return merged
