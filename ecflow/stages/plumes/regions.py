"""The regions of a map that belong to plumes: smooth it with plume-like kernels, seed high, and grow low."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft, ndimage

from ecflow.stages.find.components import connected, touching
from ecflow.stages.plumes.maps import Box, Enhancement, GasMaps, robust_spread

# A Gaussian's standard deviations along and across, in pixels, and its direction.
Kernel = tuple[float, float, float]

COMPACT: tuple[Kernel, ...] = ((1, 1, 0), (2, 2, 0))
DIFFUSE: tuple[Kernel, ...] = ((4, 4, 0), *((10, 1.5, turn * math.pi / 8) for turn in range(8)))
# In standard deviations of the smoothed maps. The diffuse edge is higher because it is the best of more kernels.
COMPACT_EDGE, DIFFUSE_EDGE = 2.5, 3.0
# No pixel counts for more standard errors than this, so one odd pixel seeds nothing and a strong plume stays sharp.
CLIP = 4.0
# The tiles do not follow a result's chunks, so that no chunking changes a plume.
TILE, HALO = 512, 64
EIGHT_NEIGHBOURS = np.ones((3, 3), bool)
_REACH = 30  # of the longest kernel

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


def plume_significance(gas: Enhancement, seed: float) -> np.ndarray:
    """In standard deviations where a pixel belongs to a region that reaches `seed`, and 0 elsewhere.

    Compact plumes are found first and taken out, or the long kernels would smear them over their surroundings.
    """
    with np.errstate(divide="ignore"):
        limit = CLIP * _noise_scale(gas, gas.valid) / np.sqrt(gas.weights)
    clipped = Enhancement(np.clip(gas.values, -limit, limit), gas.weights) if gas.valid.any() else gas
    compact = _smoothed(clipped, gas.valid, COMPACT)
    strong = _grown(gas.valid & (compact > min(COMPACT_EDGE, seed)), compact >= seed)
    near = ndimage.binary_dilation(strong)
    diffuse = _smoothed(clipped, gas.valid & ~near, DIFFUSE)
    found = _grown(gas.valid & (near | (diffuse > min(DIFFUSE_EDGE, seed))), strong | (diffuse >= seed))
    return np.where(found, np.maximum(np.maximum(compact, diffuse), np.finfo(np.float32).eps), 0)


def _noise_scale(gas: Enhancement, used: np.ndarray) -> float:
    """How the scatter of single pixels compares with their stated errors."""
    return (robust_spread((gas.values * np.sqrt(gas.weights))[used]) if used.any() else 0.0) or 1.0


def _smoothed(gas: Enhancement, used: np.ndarray, kernels: Sequence[Kernel]) -> np.ndarray:
    """The best of the kernels' weighted means, each over its own spread in this map, which includes clutter."""
    best = np.zeros(used.shape, np.float32)
    if not used.any():
        return best
    shape = tuple(fft.next_fast_len(size + 2 * _REACH, real=True) for size in used.shape)
    inside = tuple(slice(_REACH, _REACH + size) for size in used.shape)
    weights = gas.weights * used / gas.usual_weight
    signal = gas.values * weights * math.sqrt(gas.usual_weight)
    signal, weights = (fft.rfft2(part.astype(np.float32), shape) for part in (signal, weights))
    # A small map holds too few patches to show their spread, which cannot be far under that of pixels.
    least_spread = 0.8 * _noise_scale(gas, used)
    for kernel in map(_kernel, kernels):
        total = fft.irfft2(signal * fft.rfft2(kernel, shape), shape)[inside]
        variance = fft.irfft2(weights * fft.rfft2(kernel**2, shape), shape)[inside]
        score = total / np.sqrt(np.maximum(variance, 0.01))
        sample = score[used][:: 1 + used.size // 50_000]
        best = np.maximum(best, (score - np.median(sample)) / max(robust_spread(sample), least_spread))
    return best


@cache
def _kernel(kernel: Kernel) -> np.ndarray:
    (along, across, angle), (down, right) = kernel, np.mgrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1]
    x, y = down * math.cos(angle) + right * math.sin(angle), right * math.cos(angle) - down * math.sin(angle)
    return np.exp(-0.5 * ((x / along) ** 2 + (y / across) ** 2)).astype(np.float32)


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


def find_regions(maps: GasMaps, seed: float) -> list[Region]:
    """Those that reach `seed` standard deviations, the most significant first."""
    places, values = [], []
    for window, core in tiles(maps.shape):
        significance = plume_significance(maps.read(window), seed)[core]
        places.append(
            np.argwhere(significance) + [w.start + c.start for w, c in zip(window, core, strict=True)]
        )
        values.append(significance[significance > 0])
    order = np.argsort(-np.concatenate(values), kind="stable")
    pixels, significance = np.concatenate(places)[order], np.concatenate(values)[order]
    pairs = np.column_stack(touching(pixels @ [maps.shape[1], 1], maps.shape[1]))
    regions = [Region(pixels[own], float(significance[own[0]])) for own in groups(len(pixels), pairs)]
    return [Region.joined([region]) for region in regions if region.significance >= seed]


def groups(count: int, pairs: np.ndarray) -> list[np.ndarray]:
    """The sets of items that (n, 2) pairs link, each ascending, in the order of their first items."""
    if not count:
        return []
    labels = connected(count, pairs[:, 0], pairs[:, 1])
    order = np.argsort(labels, kind="stable")
    return sorted(np.split(order, np.flatnonzero(np.diff(labels[order])) + 1), key=lambda own: own[0])
