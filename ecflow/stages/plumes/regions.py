"""The regions of a map that belong to plumes: smooth it with plume-like kernels, seed high, and grow low."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ecflow.stages.find.components import connected, touching
from ecflow.stages.plumes.maps import Box, Enhancement, GasMaps, robust_spread

# In pixels. A compact kernel is round, and a streak is this many standard deviations long and wide.
COMPACT_SIGMAS, DIFFUSE_SIGMA, STREAK_SIGMAS, STREAK_TURNS = (1, 2), 4, (10, 1.5), 8
# A jet starts a pixel wide, widens at this slope, and fades out. It is turned about the wind by these degrees.
JET_PIXELS, JET_SLOPE, JET_TURNS = 72, 0.06, (-24, -12, 0, 12, 24)
# The edge of a region, in standard deviations of the smoothed maps.
COMPACT_EDGE, DIFFUSE_EDGE = 2.5, 2.7
# The best of the many diffuse kernels is this much higher by chance alone, which is taken off.
BEST_OF_MANY = 0.3
# Under this significance a region is faint.
FAINT = 8.0
# No pixel counts for more standard errors than this, so one odd pixel seeds nothing and a strong plume stays sharp.
CLIP = 4.0
# The tiles do not follow a result's chunks, so that no chunking changes a plume.
TILE, HALO = 512, 64
EIGHT_NEIGHBOURS = np.ones((3, 3), bool)
_REACH = 48  # of the longest kernel

# A region is followed this many pixels from its strongest one, which bounds the memory that it takes.
FARTHEST = 768


def tile_edges(size: int) -> list[int]:
    count = math.ceil(size / TILE)
    return [size * part // count for part in range(count + 1)]


def tiles(shape: tuple[int, int]) -> Iterator[tuple[Box, Box]]:
    """Each tile with its halo, and the tile within that."""
    axes = []
    for size in shape:
        spans = [(a, b, max(a - HALO, 0)) for a, b in itertools.pairwise(tile_edges(size))]
        axes.append([(slice(low, min(b + HALO, size)), slice(a - low, b - low)) for a, b, low in spans])
    for (rows, core_rows), (columns, core_columns) in itertools.product(*axes):
        yield (rows, columns), (core_rows, core_columns)


def plume_significance(gas: Enhancement, seed: float, downwind: float | None = None) -> np.ndarray:
    """In standard deviations where a pixel belongs to a region that reaches `seed`, and 0 elsewhere.

    Plain, compact plumes are found first and taken out, or the long kernels would smear them over their surroundings.
    `downwind` is the wind's heading in radians, from down the rows towards higher columns.
    """
    with np.errstate(divide="ignore"):
        limit = CLIP * gas.noise_scale(gas.valid) / np.sqrt(gas.weights)
    clipped = Enhancement(np.clip(gas.values, -limit, limit), gas.weights) if gas.valid.any() else gas
    compact = _smoothed(clipped, gas.valid, [_streak(sigma, sigma) for sigma in COMPACT_SIGMAS])
    dense = gas.valid & (compact > min(COMPACT_EDGE, seed))
    plain = ndimage.binary_dilation(_grown(dense, compact >= max(FAINT, seed)))
    diffuse = _smoothed(clipped, gas.valid & ~plain, _diffuse_kernels(downwind)) - BEST_OF_MANY
    allowed = ndimage.binary_dilation(_grown(dense, compact >= seed)) | (diffuse > min(DIFFUSE_EDGE, seed))
    best = np.maximum(compact, diffuse)
    return np.where(_grown(gas.valid & allowed, best >= seed), np.maximum(best, np.finfo(np.float32).eps), 0)


def _smoothed(gas: Enhancement, used: np.ndarray, kernels: Sequence[np.ndarray]) -> np.ndarray:
    """The best of the kernels' weighted means, each over its own spread in this map, which includes clutter."""
    best = np.zeros(used.shape, np.float32)
    if not used.any():
        return best
    shape = tuple(fft.next_fast_len(size + 2 * _REACH, real=True) for size in used.shape)
    inside = tuple(slice(_REACH, _REACH + size) for size in used.shape)
    weights = gas.weights * used / gas.usual_weight
    signal = (gas.values - np.median(gas.values[used])) * weights * math.sqrt(gas.usual_weight)
    signal, weights = (fft.rfft2(part.astype(np.float32), shape) for part in (signal, weights))
    # A small map holds too few patches to show their spread, which cannot be far under that of pixels.
    least_spread = 0.8 * gas.noise_scale(used)
    for kernel in kernels:
        total = fft.irfft2(signal * fft.rfft2(kernel, shape), shape)[inside]
        variance = fft.irfft2(weights * fft.rfft2(kernel**2, shape), shape)[inside]
        score = total / np.sqrt(np.maximum(variance, 0.01))
        sample = score[used][:: 1 + used.size // 50_000]
        best = np.maximum(best, (score - np.median(sample)) / max(robust_spread(sample), least_spread))
    return best


def _diffuse_kernels(downwind: float | None) -> list[np.ndarray]:
    streaks = [_streak(*STREAK_SIGMAS, turn * math.pi / STREAK_TURNS) for turn in range(STREAK_TURNS)]
    jets = [] if downwind is None else [_jet(downwind + math.radians(turn)) for turn in JET_TURNS]
    return [_streak(DIFFUSE_SIGMA, DIFFUSE_SIGMA), *streaks, *jets]


def _streak(length: float, width: float, angle: float = 0) -> np.ndarray:
    along, across = _axes(angle)
    return np.exp(-0.5 * ((along / length) ** 2 + (across / width) ** 2))


def _jet(angle: float) -> np.ndarray:
    """A plume less half of its surroundings, whose level is mostly the ground's."""
    along, across = _axes(angle)
    from_source = JET_PIXELS / 3 - along  # a convolution turns its kernel round
    width = 1 + JET_SLOPE * np.maximum(from_source, 0)
    fading = np.clip(2 - 2 * from_source / JET_PIXELS, 0, 1) * (from_source > -0.5)
    jet = fading * np.exp(-0.5 * (across / width) ** 2) / width
    around = _streak(JET_PIXELS / 4, JET_PIXELS / 6, angle)
    return jet - around * (jet.sum() / around.sum() / 2)


def _axes(angle: float) -> tuple[np.ndarray, np.ndarray]:
    """How far each pixel of a kernel lies from its middle, along the angle and across it."""
    down, right = np.mgrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1].astype(np.float32)
    return down * math.cos(angle) + right * math.sin(angle), right * math.cos(angle) - down * math.sin(angle)


def _grown(allowed: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    labels, _ = ndimage.label(allowed, EIGHT_NEIGHBOURS)
    return np.isin(labels, np.unique(labels[seeds & allowed]))


@dataclass(frozen=True, eq=False)
class Region:
    pixels: np.ndarray  # (n, row and column), the most significant first
    significance: float

    @classmethod
    def joined(cls, parts: Sequence["Region"]) -> "Region":
        parts = sorted(parts, key=lambda part: -part.significance)
        pixels = np.concatenate([part.pixels for part in parts])
        return cls(pixels[np.abs(pixels - pixels[0]).max(axis=1) <= FARTHEST], parts[0].significance)

    def box(self, margin: int) -> Box:
        (top, left), (bottom, right) = self.pixels.min(axis=0) - margin, self.pixels.max(axis=0) + margin + 1
        return slice(int(top), int(bottom)), slice(int(left), int(right))

    def mask(self, box: Box) -> np.ndarray:
        return mask_of(self.pixels, box)


def mask_of(pixels: np.ndarray, box: Box) -> np.ndarray:
    mask = np.zeros([side.stop - side.start for side in box], bool)
    local = pixels - [side.start for side in box]
    mask[tuple(local[((local >= 0) & (local < mask.shape)).all(axis=1)].T)] = True
    return mask


def find_regions(maps: GasMaps, seed: float, downwind: float | None) -> list[Region]:
    """Those that reach `seed` standard deviations, the most significant first."""
    places, values = [], []
    for window, core in tiles(maps.shape):
        significance = plume_significance(maps.read(window), seed, downwind)[core]
        places.append(
            np.argwhere(significance) + [w.start + c.start for w, c in zip(window, core, strict=True)]
        )
        values.append(significance[significance > 0])
    order = np.argsort(-np.concatenate(values), kind="stable")
    pixels, significance = np.concatenate(places)[order], np.concatenate(values)[order]
    pairs = np.column_stack(touching(pixels @ [maps.shape[1], 1], maps.shape[1]))
    regions = [Region(pixels[own], float(significance[own[0]])) for own in groups(len(pixels), pairs)]
    return [Region.joined([region]) for region in regions if region.significance >= seed]


def diffuse_spread(maps: GasMaps) -> float:
    """In ppm·m: the usual spread of the smoothed map, from which a faint plume must stand out. NaN without data."""
    samples = []
    for window, core in tiles(maps.shape):
        gas = maps.read(window)
        smooth = gas.mean_within(DIFFUSE_SIGMA)[core]
        samples.append(smooth[gas.valid[core]][:: DIFFUSE_SIGMA**2 + 1])
    pooled = np.concatenate(samples)
    return robust_spread(pooled) if pooled.size else math.nan


def groups(count: int, pairs: np.ndarray) -> list[np.ndarray]:
    """The sets of items that (n, 2) pairs link, each ascending, in the order of their first items."""
    if not count:
        return []
    labels = connected(count, pairs[:, 0], pairs[:, 1])
    order = np.argsort(labels, kind="stable")
    return sorted(np.split(order, np.flatnonzero(np.diff(labels[order])) + 1), key=lambda own: own[0])
