"""A tile of the scene with its halo, and which of its pixels count."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntFlag

import numpy as np
from numpy.typing import DTypeLike

from ecflow.model.result import WILD_FLAG

# Pixels converted to float64 at a time: enough to keep BLAS busy, few enough to stay in cache.
SLAB_PIXELS = 2048


class Quality(IntFlag):
    """Why a pixel has no score, or was scored against wider statistics than were asked for."""

    NO_DATA = 1
    MASKED = 2
    THIN_BACKGROUND = 4
    SINGULAR_BACKGROUND = 8
    WATER = 16
    FLARE = 32
    SATURATED = 64
    WILD = WILD_FLAG


@dataclass(frozen=True)
class Block:
    """Pixels as they were read. The 2-D arrays cover the halo too."""

    values: np.ndarray  # (y, x, band), of any type and memory order
    origin: tuple[int, int]  # the scene's row and column of values[0, 0]
    core: tuple[slice, slice]  # the tile within the block
    scene_shape: tuple[int, int]
    bands: np.ndarray  # the indices into values' last axis that are handed on
    valid: np.ndarray  # to be scored
    masked: np.ndarray | None = None
    excluded: np.ndarray | None = None  # scored, but no part of any background
    labels: np.ndarray | None = None
    flags: np.ndarray | None = None  # the `Quality` of the pixels that a gas's masks or the screen leave out

    @property
    def training(self) -> np.ndarray:
        """The pixels that backgrounds are made of."""
        return self.valid if self.excluded is None else self.valid & ~self.excluded

    @property
    def tile_shape(self) -> tuple[int, int]:
        return self.valid[self.core].shape

    @property
    def tile_origin(self) -> tuple[int, int]:
        return self.origin[0] + self.core[0].start, self.origin[1] + self.core[1].start

    def validated(self, bands: np.ndarray) -> "Block":
        """Keep valid the pixels that are finite in all of `bands`, and not zero in all of them."""
        return replace(self, valid=self.valid & complete(self.values, bands) & has_data(self.values, bands))

    def slabs(
        self, chosen: np.ndarray, dtype: DTypeLike = np.float64, size: int = SLAB_PIXELS
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The tile's chosen pixels, a few at a time: flat positions, and a fresh (n, band) array."""
        values, chosen = self.values[self.core], chosen[self.core]
        height, width = chosen.shape
        rows, columns = max(1, size // width), min(width, 2 * size)
        positions = np.arange(height * width).reshape(height, width)
        runs = band_runs(self.bands)
        for top in range(0, height, rows):
            for left in range(0, width, columns):
                part = np.s_[top : top + rows, left : left + columns]
                keep = chosen[part].ravel()
                if keep.all():
                    yield positions[part].ravel(), _as_rows(values[part], runs, dtype)
                elif keep.any():
                    yield positions[part].ravel()[keep], _as_rows(values[part], runs, dtype)[keep]

    def slabs_at(self, positions: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """As `slabs`, for flat positions that may lie anywhere in the tile."""
        for start in range(0, len(positions), SLAB_PIXELS):
            some = positions[start : start + SLAB_PIXELS]
            yield some, self.pixels(some).astype(np.float64, copy=False)

    def row(self, y: int) -> np.ndarray:
        """A row of the block, halo and all, as a fresh float64 (x, band) array."""
        return _as_rows(self.values[y : y + 1], band_runs(self.bands))

    def with_halo(self) -> "Block":
        """The same pixels, with the halo counted as tile."""
        height, width = self.valid.shape
        return replace(self, core=(slice(0, height), slice(0, width)))

    def packed(self) -> "Block":
        """With each pixel's bands side by side as floats, for work that takes pixels in no order."""
        dtype, count = packed_type(self.values.dtype), len(self.bands)
        if (
            self.values.flags.c_contiguous
            and self.values.flags.writeable
            and (self.values.dtype, self.values.shape[2]) == (dtype, count)
        ):
            return self
        values, runs = np.empty((*self.valid.shape, count), dtype), band_runs(self.bands)
        for row, source in zip(values, self.values, strict=True):
            np.concatenate([source[:, run] for run in runs], axis=1, out=row)
        return replace(self, values=values, bands=np.arange(count))

    def lines(self) -> tuple[np.ndarray, np.ndarray, int]:
        """Rows of single bands as floats, the line of each band's first row, and the lines from row to row.

        That is how band-sequential and line-interleaved files are read, so only other layouts are copied.
        """
        (height, width, count), dtype = self.values.shape, packed_type(self.values.dtype)
        if self.values.dtype == dtype and self.values.flags.writeable:
            if (planes := self.values.transpose(2, 0, 1)).flags.c_contiguous:
                return planes.reshape(-1, width), self.bands * height, 1
            if (rows := self.values.transpose(0, 2, 1)).flags.c_contiguous:
                return rows.reshape(-1, width), self.bands, count
        rows, runs = np.empty((height, len(self.bands), width), dtype), band_runs(self.bands)
        for row, source in zip(rows, self.values, strict=True):
            np.concatenate([source[:, run].T for run in runs], out=row)
        return rows.reshape(-1, width), np.arange(len(self.bands)), len(self.bands)

    def pixels(self, positions: np.ndarray) -> np.ndarray:
        """The spectra at flat positions in the tile, as (n, band) in the type they were read in."""
        spectra = self.values[self.core][np.divmod(positions, self.tile_shape[1])]
        return spectra if len(self.bands) == spectra.shape[1] else spectra[:, self.bands]

    def pixels_to_read(self, positions: np.ndarray) -> np.ndarray:
        """As `pixels`, but whole rows keep their memory order and may be a view, so nothing may write to them."""
        width = self.tile_shape[1]
        if positions[0] % width or len(positions) % width or (np.diff(positions) != 1).any():
            return self.pixels(positions)
        rows = self.values[self.core][positions[0] // width : positions[-1] // width + 1]
        if rows.flags.c_contiguous and len(self.bands) == rows.shape[2]:
            return rows.reshape(len(positions), -1)
        return _as_rows(rows, band_runs(self.bands), rows.dtype)

    def scene_positions(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = np.divmod(positions, self.tile_shape[1])
        return rows + self.tile_origin[0], columns + self.tile_origin[1]


def packed_type(dtype: np.dtype) -> np.dtype:
    """The narrowest float that holds a type's values."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


def band_runs(bands: np.ndarray) -> list[slice]:
    """Ascending band indices as slices, which NumPy takes without a copy."""
    runs = np.split(bands, np.flatnonzero(np.diff(bands) > 1) + 1)
    return [slice(run[0], run[-1] + 1) for run in runs if len(run)]


def complete(values: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Where a pixel is finite in all of the bands."""
    found = np.ones(values.shape[:2], bool)
    if values.dtype.kind == "f":
        for run in band_runs(bands):
            found &= np.isfinite(values[..., run]).all(axis=2)
    return found


def has_data(values: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Where a pixel holds a finite value other than zero in any of the bands."""
    if not len(bands):
        return np.zeros(values.shape[:2], bool)
    # One band settles nearly every pixel.
    plane = values[..., bands[len(bands) // 2]]
    found = np.isfinite(plane) & (plane != 0)
    for row in np.flatnonzero(~found.all(axis=1)):
        open_ = ~found[row]
        spectra = values[row, open_][:, bands]
        found[row, open_] = (np.isfinite(spectra) & (spectra != 0)).any(axis=1)
    return found


def _as_rows(values: np.ndarray, runs: list[slice], dtype: DTypeLike = np.float64) -> np.ndarray:
    height, width, _ = values.shape
    count = sum(run.stop - run.start for run in runs)
    # Keep the file's memory order: BLAS takes either, and transposing would cost more than reading.
    if abs(values.strides[2]) > abs(values.strides[1]):
        rows = np.empty((count, height, width), dtype).transpose(1, 2, 0)
    else:
        rows = np.empty((height, width, count), dtype)
    np.concatenate([values[..., run] for run in runs], axis=2, out=rows)
    return rows.reshape(-1, count)
