"""Arrays that cannot be decoded a window at a time, unpacked once a process into a nameless temporary file."""

import math
import pickle
import tempfile
import threading
import uuid
import zlib
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO

import numpy as np
from dask.tokenize import tokenize

from ecflow.errors import EcflowError
from ecflow.readers.arrays.stored import ByteLayout, StoredArray, Window, whole
from ecflow.readers.file import File, reading

_KEPT = 4
_SLAB_BYTES = 16 * 2**20

_STEP_BYTES = 2**20
_BEST_RATIO = 1040  # deflate cannot pack tighter


@dataclass
class _Copy:
    lock: threading.Lock = field(default_factory=threading.Lock)
    stream: IO[bytes] | None = None

    def __del__(self) -> None:
        if self.stream is not None:
            self.stream.close()


_copies: OrderedDict[str, _Copy] = OrderedDict()
_copies_lock = threading.Lock()


class Unpacked(ABC):
    """Memory stays flat and nothing is decoded twice, at the price of room in the temporary folder."""

    blocks: tuple[int, ...] | None = None

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, key: str | None = None) -> None:
        """Arrays with one `key` share a copy, so it must change whenever the values may have."""
        self.shape, self.dtype, self.key = shape, np.dtype(dtype), key or uuid.uuid4().hex

    @abstractmethod
    def unpack(self, stream: IO[bytes]) -> None:
        """Write all the values, in C order."""

    def read(self, window: Window) -> np.ndarray:
        with _copies_lock:
            copy = _copies.setdefault(self.key, _Copy())
            _copies.move_to_end(self.key)
            while len(_copies) > _KEPT:
                _copies.popitem(last=False)
        with copy.lock:
            if copy.stream is None:
                stream = tempfile.TemporaryFile(prefix="ecflow-")  # noqa: SIM115
                try:
                    self.unpack(stream)
                    stream.flush()
                except BaseException:
                    stream.close()
                    raise
                copy.stream = stream
        return ByteLayout(0, self.shape, self.dtype).read_shared(copy.stream, window)


class UnpackedPlanes(Unpacked):
    """An array whose compressed blocks each span much of a band. Its axes are reordered to `order`."""

    def __init__(self, packed: StoredArray, order: tuple[int, ...]) -> None:
        file = getattr(packed, "file", None)
        key = tokenize(file.stamp(), pickle.dumps(packed), order) if file else None
        super().__init__(tuple(packed.shape[axis] for axis in order), packed.dtype, key)
        self.packed, self.order = packed, order

    def unpack(self, stream: IO[bytes]) -> None:
        first = self.order[0]
        depth = (self.packed.blocks or self.packed.shape)[first]
        plane_bytes = self.shape[1] * self.shape[2] * self.dtype.itemsize
        depth *= max(1, _SLAB_BYTES // (depth * plane_bytes))
        window = list(whole(self.packed.shape))
        for start in range(0, self.shape[0], depth):
            window[first] = slice(start, min(start + depth, self.shape[0]))
            slab = self.packed.read(tuple(window)).transpose(self.order)
            stream.write(np.ascontiguousarray(slab, self.dtype).data)


class Inflated(Unpacked):
    """The stream starts at byte `start` of the file, and the values at byte `skip` of what it inflates to."""

    def __init__(self, file: File, start: int, skip: int, shape: tuple[int, ...], dtype: np.dtype) -> None:
        super().__init__(shape, dtype, tokenize(file.location, file.stamp(), start, skip, shape, dtype))
        self.file, self.start, self.skip = file, start, skip
        self.end = skip + math.prod(shape) * self.dtype.itemsize
        if self.end > _BEST_RATIO * (file.size - start):
            raise EcflowError(f"{file} is too short to hold an array of shape {shape}. Fetch it again.")

    def unpack(self, stream: IO[bytes]) -> None:
        position = 0
        with reading(self.file):
            # Reading to the stream's end is what checks its checksum.
            for data in inflate(self.file, self.start):
                stream.write(memoryview(data)[max(self.skip - position, 0) : max(self.end - position, 0)])
                position += len(data)
                if position > self.end + _STEP_BYTES:
                    break
        if position < self.end:
            raise EcflowError(
                f"{self.file} ends after {position} of {self.end} unpacked bytes. Fetch it again."
            )


def inflate(file: File, start: int, step: int = _STEP_BYTES) -> Iterator[bytes]:
    """The inflated bytes, at most `step` at a time."""
    inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)
    while not inflater.eof:
        packed = inflater.unconsumed_tail
        if not packed:
            packed = file.read(start, step)
            start += len(packed)
        data = inflater.decompress(packed, step)
        if not packed and not data:
            return
        yield data
