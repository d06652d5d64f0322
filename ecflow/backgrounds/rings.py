"""The ring of pixels around each pixel: a square window less a square guard, which slide inward at a border."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ecflow.backgrounds.base import Background, FittedBackground, RunShape
from ecflow.backgrounds.block import SLAB_PIXELS, Block
from ecflow.backgrounds.whitening import row_products
from ecflow.errors import EcflowError
from ecflow.model.targets import Targets

# A default ring holds this many pixels a band, which keeps the loss from estimating R near 1 dB.
PIXELS_A_BAND = 4
DEFAULT_GUARD = 5
# What the least tile and its halo may take in memory before a window is refused.
MOST_BLOCK_BYTES = 700 * 2**20
LEAST_TILE = 32


class RingMeans(NamedTuple):
    """For n of a tile's pixels. An empty ring's mean is NaN."""

    positions: np.ndarray
    counts: np.ndarray
    means: np.ndarray  # (n, band)
    residuals: np.ndarray  # x − μ

    def albedo(self, targets: Targets) -> np.ndarray:
        """x'μ / μ'μ."""
        return 1 + row_products(self.residuals, targets.brightness_weights(self.means))


@dataclass(frozen=True)
class Ring:
    window: int
    guard: int  # as widened by the step
    step: int

    @property
    def sides(self) -> tuple[int, int]:
        return self.window, self.guard

    @property
    def pixels(self) -> int:
        return self.window**2 - self.guard**2

    def starts(self, positions: np.ndarray, size: int) -> np.ndarray:
        """Where the window (row 0) and the guard (row 1) of each position start, on an axis of this size."""
        centres = positions // self.step * self.step + self.step // 2
        return np.array([np.clip(centres - side // 2, 0, size - side) for side in self.sides])

    def reach(self, start: int, stop: int, size: int) -> tuple[int, int]:
        first, last = self.starts(np.array([start, stop - 1]), size)[0]
        return int(first), int(last) + self.window

    def starts_in(self, block: Block, axis: int) -> np.ndarray:
        """`starts` for the tile's positions, counted within the block."""
        origin, core = block.origin[axis], block.core[axis]
        return self.starts(np.arange(core.start, core.stop) + origin, block.scene_shape[axis]) - origin

    def counts(self, block: Block) -> np.ndarray:
        """The pixels in each of the tile's rings."""
        table = np.pad(
            block.training.cumsum(axis=0, dtype=np.int32).cumsum(axis=1, dtype=np.int32), ((1, 0), (1, 0))
        )
        squares = []
        for top, left, side in zip(
            self.starts_in(block, 0), self.starts_in(block, 1), self.sides, strict=True
        ):
            across = table[top + side] - table[top]
            squares.append(across[:, left + side] - across[:, left])
        return np.subtract(*squares, order="C")

    def means(self, block: Block, residuals_only: bool = False) -> Iterator[RingMeans]:
        """The tile's rings, a few rows at a time. With `residuals_only`, those overwrite the means."""
        from ecflow.kernels.ring_means import ring_means

        layout, counts = (*block.lines(), np.ascontiguousarray(block.training)), self.counts(block)
        (height, width), bands = block.tile_shape, len(block.bands)
        tops, lefts = np.c_[[-1, -1], self.starts_in(block, 0)], self.starts_in(block, 1)
        sums, running = np.empty((bands, 2, block.valid.shape[1])), np.empty((2, block.valid.shape[1] + 1))
        scales, slab_rows = 1 / np.where(counts, counts, np.nan), max(1, SLAB_PIXELS // width)
        for first in range(0, height, slab_rows):
            stop = min(first + slab_rows, height)
            means = np.empty((bands, stop - first, width))
            residuals = means if residuals_only else np.empty_like(means)
            corner = block.core[0].start + first, block.core[1].start
            own_tops, own_scales = tops[:, first : stop + 1].copy(), scales[first:stop]
            ring_means(
                *layout, own_tops, lefts, self.sides, corner, own_scales, sums, running, means, residuals
            )
            flat = (array.reshape(bands, -1).T for array in (means, residuals))
            yield RingMeans(np.arange(first * width, stop * width), counts[first:stop].ravel(), *flat)

    def covariances(self, block: Block) -> np.ndarray:
        """The covariance of each of the tile's rings, on (y, x, band, band); NaN for an empty one."""
        pixels, training = block.packed().values, block.training
        tops, lefts = self.starts_in(block, 0).T.tolist(), self.starts_in(block, 1).T.tolist()
        result = np.full((*block.tile_shape, len(block.bands), len(block.bands)), np.nan)
        known: dict[tuple[int, ...], tuple[int, int]] = {}
        for place in np.ndindex(block.tile_shape):
            (top, guard_top), (left, guard_left) = tops[place[0]], lefts[place[1]]
            twin = known.setdefault((top, guard_top, left, guard_left), place)  # type: ignore[arg-type]
            if twin != place:
                result[place] = result[twin]
                continue
            window = np.s_[top : top + self.window, left : left + self.window]
            inside = training[window].copy()
            inside[guard_top - top :, guard_left - left :][: self.guard, : self.guard] = False
            if inside.any():
                ring = pixels[window][inside].astype(np.float64)
                ring -= ring.mean(axis=0)
                result[place] = ring.T @ ring / len(ring)
        return result


class Windowed(Background):
    """What the backgrounds made of rings share: their options, halos and tiles."""

    options: ClassVar[tuple[str, ...]] = ("window", "guard", "step")
    most_cross_spectra = 32  # each pixel has a matrix of its own
    block_bytes = 240 * 2**20  # what a tile and its halo should take

    def __init__(
        self, context: RunShape, window: int | None = None, guard: int | None = None, step: int = 1
    ) -> None:
        super().__init__(context)
        if guard is None:
            guard = DEFAULT_GUARD if window is None else min(DEFAULT_GUARD, (window // 3 - 1) | 1)
        self.step, self.guard = step, guard
        self.window = self._default_window() if window is None else window
        self.ring = Ring(self.window, self.guard + self.step - 1, self.step)
        self._check()
        if window is None:
            self.notes = (
                f"No window was given, so chose window={self.window} with guard={self.guard}: "
                f"{self.ring.pixels} pixels a ring for {context.bands} bands.",
            )

    @property
    def fewest_pixels(self) -> int:
        """The fewest pixels that a full ring must hold."""
        return 1

    def neighbour_share(self, fitted: FittedBackground, added: np.ndarray) -> float:
        return 1 / self.ring.pixels if self.ring.guard == 1 else 0.0

    @property
    def held_bytes(self) -> int:
        """For each pixel of a block, while it is worked on. Only some layouts are copied, so that counts half."""
        return self.context.pixel_bytes + self.context.bands * self.context.packed_itemsize // 2

    def _window_holding(self, pixels: int) -> int:
        hole = self.guard + self.step - 1
        return max(math.ceil(math.sqrt(pixels + hole**2)) | 1, hole + 2)

    def _default_window(self) -> int:
        largest = (min(self.context.shape) - 1) | 1
        wanted = self._window_holding(max(PIXELS_A_BAND * self.context.bands, 100))
        return max(min(wanted, largest), self._window_holding(self.fewest_pixels))

    def _check(self) -> None:
        ring, (rows, columns), bands = self.ring, self.context.shape, self.context.bands
        widened = f" (guard {self.guard}, widened by step {self.step})" if self.step > 1 else ""
        if ring.guard >= ring.window:
            raise EcflowError(
                f"The guard of {ring.guard}{widened} leaves no ring in a window of {ring.window}. Use a larger "
                "window, or a smaller guard or step."
            )
        if ring.window > min(rows, columns):
            raise EcflowError(
                f"A window of {ring.window} is larger than the scene, which is {rows} × {columns}. Use a window of "
                f"at most {(min(rows, columns) - 1) | 1} (with shrinkage or loading if that is too few pixels for "
                f"{bands} bands), or the global background."
            )
        if ring.pixels < self.fewest_pixels:
            raise EcflowError(
                f"A window of {ring.window} with a guard of {ring.guard}{widened} holds {ring.pixels} pixels, too "
                f"few for a covariance of {bands} bands. Use a window of at least "
                f"{self._window_holding(self.fewest_pixels)} ({self._window_holding(PIXELS_A_BAND * bands)} is "
                "better), fewer bands, shrinkage or loading, or the semi-local background."
            )
        widest = math.isqrt(MOST_BLOCK_BYTES // self.held_bytes) - LEAST_TILE
        if ring.window > widest:
            raise EcflowError(
                f"A window of {ring.window} at {bands} bands needs too much memory; the limit is {widest}. Use a "
                "smaller window, fewer bands, or the global background."
            )

    def reach(self, start: int, stop: int, size: int) -> tuple[int, int]:
        return self.ring.reach(start, stop, size)

    def tile_shape(self, usual: tuple[int, int]) -> tuple[int, int]:
        """Nearly square, to waste least on halos, and cut further while the halos are cheap."""
        (height, width), halo = self.context.shape, self.window - 1
        room = self.block_bytes // self.held_bytes
        columns = self._share(width, max(math.isqrt(room) - halo, LEAST_TILE) * 3 // 2)
        rows = max(room // min(columns + halo, width) - halo, LEAST_TILE)
        # Even a small scene should give several workers something to do.
        for_sharing = math.ceil(height / math.ceil(8 / math.ceil(width / columns)))
        return self._share(height, min(rows, max(for_sharing, self.least_rows))), columns

    @property
    def least_rows(self) -> int:
        return 3 * self.window

    def _share(self, size: int, most: int) -> int:
        """Equal parts of an axis, each of whole cells."""
        return math.ceil(size / math.ceil(size / most) / self.step) * self.step
