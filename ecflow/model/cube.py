"""What every part of ecflow may assume about a scene's pixels."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt

from ecflow.errors import EcflowError

if TYPE_CHECKING:
    import dask.array as da

DIMS = ("y", "x", "band")
MAX_ZENITH = 85  # degrees; beyond it the air mass is no longer 1/cos
MAX_BANDS = 4096
MAX_SIDE = 2_000_000


class PixelSource(ABC):
    """A small, picklable handle on a cube, from which any window can be read by position.

    The engine reads its own tiles and halos straight from a source that it finds behind a dask array.
    """

    ndim = 3
    shape: tuple[int, int, int]
    dtype: np.dtype
    #: Raises `ChangedInput` if the files behind it are no longer those that were opened.
    check_unchanged: Callable[[], None] | None = None

    @abstractmethod
    def read(self, rows: slice, columns: slice, bands: slice) -> np.ndarray:
        """Physical values on (y, x, band) in any memory order, NaN for no data. Slices have step 1."""

    def as_stored(self) -> "PixelSource":
        """Without the masks and scales that a user may choose."""
        return self

    def as_dask(self, chunks: tuple[int | tuple[int, ...], ...], name: str) -> "da.Array":
        """The lazy cube, in whose graph the engine can find this source. `name` must change with the values."""
        import dask.array as da  # loads SciPy, which `ecflow --help` must not

        meta = np.empty((0, 0, 0), self.dtype)
        return da.from_array(self, chunks, name=name, meta=meta, fancy=False, asarray=False)

    def __getitem__(self, key: tuple[slice | int, ...]) -> np.ndarray:
        key = (*key, *[slice(None)] * (3 - len(key)))
        picks = [range(size)[part] for size, part in zip(self.shape, key, strict=True)]
        runs = [range(pick, pick + 1) if isinstance(pick, int) else pick for pick in picks]
        if all(runs):
            block = self.read(*(slice(min(run[0], run[-1]), max(run[0], run[-1]) + 1) for run in runs))
        else:
            block = np.empty([len(run) for run in runs], self.dtype)
            runs = [range(len(run)) for run in runs]
        steps = (slice(None, None, run.step) for run in runs)
        return block[tuple(0 if isinstance(p, int) else s for p, s in zip(picks, steps, strict=True))]


class Scaled(PixelSource):
    """Another source's values times a gain, plus an offset: one for all bands, or one each."""

    def __init__(self, source: PixelSource, gain: npt.ArrayLike, offset: npt.ArrayLike = 0.0) -> None:
        self.source, self.shape, self.dtype = source, source.shape, np.result_type(source.dtype, np.float32)
        self.gain, self.offset = (
            np.broadcast_to(part, self.shape[2]).astype(self.dtype) for part in (gain, offset)
        )
        # How the file is laid out, for those who choose chunks.
        self.blocks, self.axes = getattr(source, "blocks", None), getattr(source, "axes", "yxb")

    def as_stored(self) -> PixelSource:
        return self.source.as_stored()

    def read(self, rows: slice, columns: slice, bands: slice) -> np.ndarray:
        stored = self.source.read(rows, columns, bands)
        with np.errstate(over="ignore"):
            values = stored * self.gain[bands]
        if self.offset.any():
            values += self.offset[bands]
            # A pixel of zeros has no data, and must not take the offset for a spectrum.
            values[~stored.any(axis=2)] = np.nan
        return values


def plain_array(values: npt.ArrayLike) -> np.ndarray:
    """A NumPy array in native byte order, with NaN where a masked array had its mask."""
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        return np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)
    values = np.asarray(values)
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def check_size(shape: tuple[int, ...], subject: object, remedy: str) -> None:
    """Refuse a cube on (y, x, band) that is empty or beyond the limits."""
    height, width, bands = shape
    size = f"{subject} has {height} × {width} pixels and {bands} bands"
    if min(shape) < 1:
        raise EcflowError(f"{size}, so it is empty. {remedy}")
    if bands > MAX_BANDS or max(height, width) > MAX_SIDE:
        raise EcflowError(
            f"{size}; the limits are {MAX_SIDE:,} pixels a side and {MAX_BANDS} bands. {remedy}"
        )
