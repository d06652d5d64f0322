"""Stored values as physical ones: axis order, no-data, gain, offset and cloud, applied to any window."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from ecflow.cube import PixelSource
from ecflow.errors import EcflowError
from ecflow.readers.arrays import StoredArray
from ecflow.readers.arrays.unpacked import UnpackedPlanes

#: Takes rows and columns, and is true on (y, x) where a pixel is to be blanked. It must pickle.
PixelMask = Callable[[slice, slice], np.ndarray]

# Where all bands of one native block exceed this, the file is unpacked rather than held in memory.
LARGEST_STACK_BYTES = 256 * 2**20
_SLAB_VALUES = 2**17  # converted at a time, so that every step after the first finds them in cache


class CubeSource(PixelSource):
    """A stored array as a cube. `axes` names its axes in stored order: "byx", "ybx", "yxb", or "yx" for a layer.

    A value is `stored * gain + offset`, and NaN where the stored one is among `no_data`.
    """

    def __init__(
        self,
        array: StoredArray,
        axes: str,
        *,
        no_data: Sequence[float] = (),
        gain: npt.ArrayLike = 1.0,
        offset: npt.ArrayLike = 0.0,
        masks: Sequence[PixelMask] = (),
    ) -> None:
        if array.dtype.kind not in "biuf":
            raise EcflowError(f"The values are of type {array.dtype}, but ecflow needs real numbers.")
        self.array, self.axes, self.masks = array, axes, list(masks)
        self.shape = self._as_yxb(array.shape)
        self.dtype = np.promote_types(array.dtype, np.float32).newbyteorder("=")
        self.no_data = _representable(no_data, array.dtype)
        self.gain, self.offset = self._per_band(gain, 1), self._per_band(offset, 0)
        if self.blocks and "b" in axes and self._stack_bytes() > LARGEST_STACK_BYTES:
            first = min(
                "byx", key=lambda axis: self.blocks["yxb".index(axis)] / self.shape["yxb".index(axis)]
            )  # type: ignore[index]
            self.axes = first + axes.replace(first, "")
            self.array = UnpackedPlanes(array, tuple(axes.index(axis) for axis in self.axes))

    @property
    def blocks(self) -> tuple[int, int, int] | None:
        """The native blocks on (y, x, band), or None for a file that is read by position."""
        if self.array.blocks is None:
            return None
        return self._as_yxb([min(pair) for pair in zip(self.array.blocks, self.array.shape, strict=True)])

    def read(self, rows: slice, columns: slice, bands: slice) -> np.ndarray:
        rows, columns, bands = self.bounded(rows, columns, bands)
        values = self.to_yxb(self.physical(self.stored(rows, columns, bands), bands))
        for mask in self.masks:
            if (hidden := mask(rows, columns)).any():
                values[hidden] = np.nan
        return values

    def bounded(self, *window: slice) -> list[slice]:
        runs = [range(size)[part] for part, size in zip(window, self.shape, strict=True)]
        return [slice(run.start, run.start + len(run)) for run in runs]

    def stored(self, rows: slice, columns: slice, bands: slice) -> np.ndarray:
        parts = {"y": rows, "x": columns, "b": bands}
        return self.array.read(tuple(parts[axis] for axis in self.axes))

    def physical(self, stored: np.ndarray, bands: slice) -> np.ndarray:
        in_place = stored.dtype == self.dtype and stored.flags.writeable
        if in_place and not self.no_data and self.gain is None and self.offset is None:
            return stored
        values = stored if in_place else np.empty(stored.shape, self.dtype)
        gain, offset = (self._spread(factor, bands, stored.shape) for factor in (self.gain, self.offset))
        depth = max(1, _SLAB_VALUES * len(stored) // max(stored.size, 1))
        with np.errstate(over="ignore", invalid="ignore"):
            for start in range(0, len(stored), depth):
                part = slice(start, start + depth)
                raw, slab = stored[part], values[part]
                holes = [hole for value in self.no_data if (hole := raw == value).any()]
                if not in_place:
                    slab[...] = raw
                if gain is not None:
                    slab *= gain[part]
                if offset is not None:
                    slab += offset[part]
                for hole in holes:
                    np.copyto(slab, np.nan, where=hole)
        return values

    def _per_band(self, factor: npt.ArrayLike, neutral: float) -> np.ndarray | None:
        values = np.asarray(factor, float).ravel()
        if values.size not in (1, self.shape[2]) or not np.isfinite(values).all():
            raise EcflowError(
                f"There must be one finite gain and offset, or one for each of {self.shape[2]} bands."
            )
        if (values == neutral).all():
            return None
        with np.errstate(over="ignore"):
            return (values[:1] if (values == values[0]).all() else values).astype(self.dtype)

    def _spread(self, factor: np.ndarray | None, bands: slice, shape: tuple[int, ...]) -> np.ndarray | None:
        if factor is None:
            return None
        chosen = factor if factor.size == 1 else factor[bands]
        return np.broadcast_to(chosen.reshape([-1 if axis == "b" else 1 for axis in self.axes]), shape)

    def _as_yxb(self, sizes: Sequence[int]) -> tuple[int, int, int]:
        by_axis = dict(zip(self.axes, map(int, sizes), strict=True))
        return by_axis["y"], by_axis["x"], by_axis.get("b", 1)

    def to_yxb(self, block: np.ndarray) -> np.ndarray:
        axes = self.axes if "b" in self.axes else self.axes + "b"
        return (block if "b" in self.axes else block[..., None]).transpose(
            [axes.index(axis) for axis in "yxb"]
        )

    def _stack_bytes(self) -> int:
        height, width, _ = self.blocks or self.shape
        return height * width * self.shape[2] * self.dtype.itemsize


class Flagged:
    """A pixel mask that is true where any of the chosen bands of a source is above zero."""

    def __init__(self, source: PixelSource, bands: Sequence[int] = (0,)) -> None:
        self.source, self.bands = source, list(bands)

    def __call__(self, rows: slice, columns: slice) -> np.ndarray:
        first = min(self.bands)
        flags = self.source.read(rows, columns, slice(first, max(self.bands) + 1))
        return (flags[..., [band - first for band in self.bands]] > 0).any(axis=2)


class FlagLayer(PixelSource):
    """Flags as a layer of 0 and 1."""

    def __init__(self, flags: Flagged) -> None:
        self.flags, self.shape, self.dtype = flags, (*flags.source.shape[:2], 1), np.dtype(np.uint8)

    def read(self, rows: slice, columns: slice, bands: slice) -> np.ndarray:
        return self.flags(rows, columns).astype(self.dtype)[..., None]


def check_fits(mask: PixelSource, cube: PixelSource, where: object) -> PixelSource:
    """A product's mask, or an error if it is not the size of its cube."""
    if mask.shape[:2] != cube.shape[:2]:
        raise EcflowError(
            f"The mask in {where} has {mask.shape[0]} × {mask.shape[1]} pixels, but its scene has {cube.shape[0]} × "
            f"{cube.shape[1]}. Use the matching mask, or do without it by cloud_mask=False (--no-cloud-mask)."
        )
    return mask


class Plane:
    """One band of a source, as the two-dimensional array that dask wraps."""

    ndim = 2

    def __init__(self, source: PixelSource, band: int = 0, dtype: npt.DTypeLike | None = None) -> None:
        self.source, self.band = source, band
        self.shape, self.dtype = source.shape[:2], np.dtype(source.dtype if dtype is None else dtype)

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        return self.values(key).astype(self.dtype, copy=False)

    def values(self, key: tuple[Any, ...]) -> np.ndarray:
        return self.source[(*key, *[slice(None)] * (2 - len(key)), self.band)]


def _representable(values: Sequence[float], dtype: np.dtype) -> list[Any]:
    """The no-data values in the stored type, less those that it cannot hold."""
    if dtype.kind == "f":
        largest = float(np.finfo(dtype).max)
        # The largest float is a common choice, and is often printed with too few digits.
        near = [np.sign(v) * largest if abs(abs(v) / largest - 1) < 1e-5 else v for v in map(float, values)]
        return [
            dtype.type(value) for value in dict.fromkeys(near) if abs(value) <= largest or np.isinf(value)
        ]
    if dtype.kind == "b":
        return []
    limits = np.iinfo(dtype)
    held = [value for value in dict.fromkeys(values) if limits.min <= value <= limits.max]
    return [dtype.type(value) for value in held if value == int(value)]
