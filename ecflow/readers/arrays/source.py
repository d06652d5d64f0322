"""Stored values as a cube of physical ones: axis order, no-data, gain, offset, cloud, and chunks that suit the file."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import dask.array as da
import numpy as np
import numpy.typing as npt

from ecflow.errors import EcflowError
from ecflow.graph.tiling import regular_chunks
from ecflow.model.cube import DIMS, PixelSource
from ecflow.model.decoding.values import Span, as_spans
from ecflow.readers.arrays.stored import RawArray, Stacked, StoredArray, extent
from ecflow.readers.arrays.unpacked import UnpackedPlanes

#: Takes rows and columns, and is true on (y, x) where a pixel is to be blanked. It must pickle.
PixelMask = Callable[[slice, slice], np.ndarray]

# The most that all bands of one native block may take in memory.
LARGEST_STACK_BYTES = 256 * 2**20
_SLAB_VALUES = 2**19  # converted at a time, so that every step after the first finds them in cache

ChunkRequest = str | int | Sequence[object] | Mapping[str, object] | None

CHUNK_BYTES = 32 * 2**20
_PLANE_PIXELS = 2**20


class CubeSource(PixelSource):
    """A stored array as a cube. `axes` names its axes in stored order: "byx", "ybx", "yxb", or "yx" for a layer.

    A value is `stored * gain + offset`, and NaN where the stored one is among `no_data`, or where every band
    of its pixel holds `fill`.
    """

    def __init__(
        self,
        array: StoredArray,
        axes: str,
        *,
        no_data: Sequence[float | Span] = (),
        fill: float | None = None,
        gain: npt.ArrayLike = 1.0,
        offset: npt.ArrayLike = 0.0,
        masks: Sequence[PixelMask] = (),
    ) -> None:
        if array.dtype.kind not in "biuf":
            raise EcflowError(f"The values are of type {array.dtype}, but ecflow needs real numbers.")
        self.array, self.axes, self.masks = array, axes, list(masks)
        self.shape = self.as_yxb(array.shape)
        self.dtype = np.promote_types(array.dtype, np.float32).newbyteorder("=")
        self.no_data, self.fill = as_spans(no_data, array.dtype), fill
        self.calibrate(gain, offset)
        self._unpack_if_cheaper()

    @classmethod
    def stacked(cls, planes: Sequence["CubeSource"]) -> "CubeSource":
        """Sources of one band each, with their own gains and offsets."""
        return cls(
            Stacked([plane.array for plane in planes]),
            "b" + planes[0].axes.replace("b", ""),
            no_data=[span for plane in planes for span in plane.no_data],
            gain=[1 if plane.gain is None else plane.gain[0] for plane in planes],
            offset=[0 if plane.offset is None else plane.offset[0] for plane in planes],
            masks=[mask for plane in planes for mask in plane.masks],
        )

    def calibrate(self, gain: npt.ArrayLike, offset: npt.ArrayLike = 0.0) -> None:
        self.gain = self._per_band(gain, 1)
        self.offset = self._per_band(offset, 0)

    def add_no_data(self, values: Sequence[float | Span]) -> None:
        self.no_data = as_spans([*self.no_data, *values], self.array.dtype)

    @property
    def blocks(self) -> tuple[int, int, int] | None:
        """The native blocks on (y, x, band), or None for a file that is read by position."""
        if self.array.blocks is None:
            return None
        return self.as_yxb([min(pair) for pair in zip(self.array.blocks, self.array.shape, strict=True)])

    def read(self, rows: slice, columns: slice, bands: slice) -> np.ndarray:
        runs = (range(size)[part] for part, size in zip((rows, columns, bands), self.shape, strict=True))
        rows, columns, bands = (slice(run.start, run.start + len(run)) for run in runs)
        values = self._to_yxb(self._physical(rows, columns, bands))
        for mask in self.masks:
            if (hidden := mask(rows, columns)).any():
                values[hidden] = np.nan
        return values

    def as_stored(self) -> PixelSource:
        unmasked = copy.copy(self)
        unmasked.masks = []
        return unmasked

    def add_mask(self, flags: "Flagged", where: object) -> None:
        """Blank the pixels that a product flags. `where` names the mask's file."""
        if flags.shape[:2] != self.shape[:2]:
            raise EcflowError(
                f"The mask in {where} has {flags.shape[0]} × {flags.shape[1]} pixels, but its scene has "
                f"{self.shape[0]} × {self.shape[1]}. Use the matching mask, or do without it by cloud_mask=False "
                "(--no-cloud-mask)."
            )
        self.masks.append(flags)

    def _physical(self, rows: slice, columns: slice, bands: slice) -> np.ndarray:
        """The values in stored order. Each slab is read, tested and scaled while it is still in cache."""
        parts = {"y": rows, "x": columns, "b": bands}
        window = tuple(parts[axis] for axis in self.axes)
        shape, same_type = extent(window), self.array.dtype == self.dtype
        if 0 in shape:
            return np.empty(shape, self.dtype)
        if same_type and not self.no_data and self.fill is None and self.gain is None and self.offset is None:
            return self.array.read(window)
        gain, offset = (self._spread(factor, bands, shape) for factor in (self.gain, self.offset))
        depth = min(shape[0], max(1, _SLAB_VALUES // math.prod(shape[1:])))
        slabs = [slice(start, min(start + depth, shape[0])) for start in range(0, shape[0], depth)]
        with contextlib.ExitStack() as stack, np.errstate(over="ignore", invalid="ignore"):
            if isinstance(self.array, RawArray) and self.array.file.is_local:
                read_into, values = stack.enter_context(self.array.reader()), np.empty(shape, self.dtype)
                scratch, first = np.empty((depth, *shape[1:]), self.array.dtype), window[0].start
                raws: Iterator[np.ndarray] = (
                    read_into(
                        (slice(first + slab.start, first + slab.stop), *window[1:]),
                        values[slab] if same_type else scratch[: slab.stop - slab.start],
                    )
                    for slab in slabs
                )
            else:
                stored = self.array.read(window)
                values = stored if same_type else np.empty(shape, self.dtype)
                raws = (stored[slab] for slab in slabs)
            for slab, raw in zip(slabs, raws, strict=True):
                out = values[slab]
                holes = [span.holds(raw) for span in self.no_data if _may_hold(raw, span)]
                if self.fill is not None and (raw.take([0], self.axes.index("b")) == self.fill).any():
                    holes.append((raw == self.fill).all(self.axes.index("b"), keepdims=True))
                if not same_type:
                    out[...] = raw
                if gain is not None:
                    out *= gain[slab]
                if offset is not None:
                    out += offset[slab]
                for hole in holes:
                    np.copyto(out, np.nan, where=hole)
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

    def as_yxb(self, sizes: Sequence[int]) -> tuple[int, int, int]:
        by_axis = dict(zip(self.axes, map(int, sizes), strict=True))
        return by_axis["y"], by_axis["x"], by_axis.get("b", 1)

    def _to_yxb(self, block: np.ndarray) -> np.ndarray:
        block, axes = (block, self.axes) if "b" in self.axes else (block[..., None], self.axes + "b")
        return block.transpose([axes.index(axis) for axis in "yxb"])

    def _unpack_if_cheaper(self) -> None:
        """Unpack once if each block spans much of a band, since every window would then decode most of the cube."""
        if (blocks := self.blocks) is None:
            return
        stack = blocks[0] * blocks[1] * self.shape[2]
        is_large = stack * self.dtype.itemsize > LARGEST_STACK_BYTES
        if is_large and 4 * self.shape[0] * self.shape[1] * blocks[2] <= stack:
            axes, self.axes = self.axes, "b" + self.axes.replace("b", "")
            self.array = UnpackedPlanes(self.array, tuple(axes.index(axis) for axis in self.axes))


class Flagged(PixelSource):
    """True where any of the chosen bands of a source is above zero: a pixel mask, or a layer of 0 and 1."""

    def __init__(self, source: PixelSource, bands: Sequence[int] = (0,)) -> None:
        self.source, self.bands = source, list(bands)
        self.shape, self.dtype = (*source.shape[:2], 1), np.dtype(np.uint8)

    def read(self, rows: slice, columns: slice, bands: slice) -> np.ndarray:
        return self(rows, columns).astype(self.dtype)[..., None]

    def __call__(self, rows: slice, columns: slice) -> np.ndarray:
        first = min(self.bands)
        flags = self.source.read(rows, columns, slice(first, max(self.bands) + 1))
        hidden = np.zeros(flags.shape[:2], bool)
        for band in self.bands:
            hidden |= flags[..., band - first] > 0
        return hidden


class Plane:
    """One band of a source, as the two-dimensional array that dask wraps."""

    ndim = 2

    def __init__(self, source: PixelSource, band: int = 0, dtype: npt.DTypeLike | None = None) -> None:
        self.source, self.band = source, band
        self.shape, self.dtype = source.shape[:2], np.dtype(source.dtype if dtype is None else dtype)

    def __getitem__(self, key: tuple[slice | int, ...]) -> np.ndarray:
        return self.values(key).astype(self.dtype, copy=False)

    def values(self, key: tuple[slice | int, ...]) -> np.ndarray:
        return self.source[(*key, *[slice(None)] * (2 - len(key)), self.band)]


def _may_hold(values: np.ndarray, span: Span) -> bool:
    """No-data lies beyond the real values, so an extreme rules it out faster than a comparison does."""
    return not (values.max() < span.low if span.low > 0 else values.min() > span.high)


def cube_chunks(source: PixelSource, chunks: ChunkRequest) -> tuple[tuple[int, ...], ...]:
    """The chunks asked for: "auto", or anything that dask or xarray takes."""
    pixels = CHUNK_BYTES // (source.shape[2] * source.dtype.itemsize)
    automatic = (*_tile(source, pixels), source.shape[2])
    if chunks is None or (isinstance(chunks, str) and chunks == "auto"):
        return regular_chunks(automatic, source.shape)
    if isinstance(chunks, dict):
        if unknown := set(chunks) - set(DIMS):
            raise EcflowError(
                f"chunks names {sorted(map(str, unknown))}, but the dimensions are y, x and band."
            )
        chunks = tuple(chunks.get(dim, size) for dim, size in zip(DIMS, automatic, strict=True))
    elif isinstance(chunks, tuple | list) and len(chunks) == 2:
        chunks = (*chunks, -1)
    try:
        sizes = da.empty(source.shape, dtype=source.dtype, chunks=chunks).chunks
        if not all(axis and min(axis) > 0 for axis in sizes):
            raise ValueError
    except (TypeError, ValueError, ZeroDivisionError):
        raise EcflowError(
            f'Cannot use chunks={chunks!r}. Give "auto", sizes for (y, x, band), or a mapping such as {{"y": 256}}.'
        ) from None
    return sizes


def plane_chunks(source: PixelSource) -> tuple[int, int]:
    return _tile(source, _PLANE_PIXELS)


def _tile(source: PixelSource, pixels: int) -> tuple[int, int]:
    """A tile of about that many pixels: whole native blocks, as long as possible in the stored direction."""
    height, width, _ = source.shape
    down, across, _ = getattr(source, "blocks", None) or (1, 1, 1)
    stack = down * across * source.shape[2] * source.dtype.itemsize
    if stack > LARGEST_STACK_BYTES:  # decoding a block several times beats running out of memory
        return _even(down, max(1, down * LARGEST_STACK_BYTES // stack)), across
    axes = getattr(source, "axes", "yx")
    if axes.index("x") < axes.index("y"):
        return _fill(width, height, across, down, pixels)[::-1]
    return _fill(height, width, down, across, pixels)


def _fill(outer: int, inner: int, outer_block: int, inner_block: int, pixels: int) -> tuple[int, int]:
    blocks = max(1, pixels // (outer_block * inner_block))
    in_line = math.ceil(inner / inner_block)
    if blocks < in_line:
        return outer_block, _even(in_line, blocks) * inner_block
    return min(outer, _even(math.ceil(outer / outer_block), blocks // in_line) * outer_block), inner


def _even(count: int, most: int) -> int:
    """The size of the fewest equal parts of at most `most`."""
    return math.ceil(count / math.ceil(count / most))
