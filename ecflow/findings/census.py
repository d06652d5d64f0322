"""What one read of a score map keeps: a histogram of every score, and the highest pixels themselves.

Both merge exactly, so no chunking changes them, and neither grows with the scene.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ecflow.findings.fold import Chunk

# A bin is a run of float32 values that share their leading bits: 128 bins an octave, at any scale.
_DROPPED_BITS = 16
_MAGNITUDE = 0x7FFFFFFF
_LARGEST = np.finfo(np.float32).max


@dataclass(frozen=True)
class Pixels:
    position: np.ndarray  # row × width + column
    values: np.ndarray  # (layer, pixel); the first layer is the score

    @property
    def score(self) -> np.ndarray:
        return self.values[0]

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, chosen: np.ndarray) -> "Pixels":
        return Pixels(self.position[chosen], self.values[:, chosen])

    @classmethod
    def of(cls, chunk: Chunk, index: tuple[int, ...], chosen: np.ndarray, width: int) -> "Pixels":
        """From one map of a chunk, given flat positions within it."""
        maps = [layer[index] for layer in chunk.layers.values()]
        rows, columns = np.divmod(chosen, maps[0].shape[1])
        position = (rows + chunk.top) * width + (columns + chunk.left)
        return cls(position, np.array([values.ravel()[chosen] for values in maps], np.float32))

    @classmethod
    def join(cls, parts: list["Pixels"]) -> "Pixels":
        return cls(np.concatenate([p.position for p in parts]), np.hstack([p.values for p in parts]))


@dataclass(frozen=True)
class Histogram:
    bins: np.ndarray  # those in use, ascending
    counts: np.ndarray

    @classmethod
    def of_sorted(cls, scores: np.ndarray) -> "Histogram":
        bins = _ordinal(scores.view(np.int32)) >> _DROPPED_BITS
        starts = np.flatnonzero(np.r_[True, bins[1:] != bins[:-1]][: len(bins)])
        return cls(bins[starts].astype(np.int16), np.diff(starts, append=len(bins)))

    @classmethod
    def merge(cls, parts: list["Histogram"]) -> "Histogram":
        bins = np.concatenate([part.bins for part in parts]).astype(np.intp)
        lowest = bins.min(initial=0)
        counts = np.bincount(bins - lowest, np.concatenate([part.counts for part in parts]))
        used = np.flatnonzero(counts)
        return cls((used + lowest).astype(np.int16), counts[used].astype(np.int64))

    @cached_property
    def survival(self) -> tuple[np.ndarray, np.ndarray]:
        """The edges of the bins, ascending, and how many scores lie above each."""
        low = self.bins.astype(np.int32) << _DROPPED_BITS
        edges = _ordinal(np.c_[low, low + (2**_DROPPED_BITS - 1)].ravel()).view(np.float32)
        at_least = np.cumsum(self.counts[::-1])[::-1]
        return edges.astype(float), np.c_[at_least, at_least - self.counts].ravel().astype(float)


@dataclass(frozen=True)
class Census:
    histogram: Histogram
    top: Pixels  # every pixel above `floor`
    floor: float
    highest: np.ndarray  # the highest scores, descending; unlike `top`, with those that tie at the floor

    @cached_property
    def count(self) -> int:
        return int(self.histogram.counts.sum())

    def above(self, scores: np.ndarray | float) -> np.ndarray:
        """About how many pixels score higher."""
        return np.interp(scores, *self.histogram.survival)

    def at_rank(self, ranks: np.ndarray) -> np.ndarray:
        """The score of each rank, where 1 is the highest. Beyond the pixels kept, it is interpolated."""
        edges, above = self.histogram.survival
        smooth = np.interp(-np.log(ranks - 0.5), -np.log(np.maximum(above, 0.1)), edges)
        exact = self.highest[np.minimum(ranks, len(self.highest)).astype(int) - 1]
        return np.where(ranks <= len(self.highest), exact, np.minimum(smooth, self.highest[-1]))


def take_census(chunk: Chunk, keep: int, width: int) -> list[Census]:
    """One for each map of the chunk."""
    maps = chunk.layers["score"]
    found = []
    for index in np.ndindex(maps.shape[:-2]):
        scores = comparable(maps[index]).ravel()
        ordered = np.sort(scores)
        ordered = ordered[: np.searchsorted(ordered, np.float32(np.nan))]
        floor = float(ordered[-keep]) if len(ordered) >= keep else -np.inf
        top = Pixels.of(chunk, index, np.flatnonzero(scores > floor), width)
        found.append(Census(Histogram.of_sorted(ordered), top, floor, ordered[: -keep - 1 : -1].copy()))
    return found


def merge_censuses(parts: list[list[Census]], keep: int) -> list[Census]:
    merged = []
    for same_map in zip(*parts, strict=True):
        highest = np.sort(np.concatenate([part.highest for part in same_map]))[: -keep - 1 : -1].copy()
        floor = float(highest[-1]) if len(highest) == keep else -np.inf
        top = Pixels.join([part.top[np.flatnonzero(part.top.score > floor)] for part in same_map])
        merged.append(Census(Histogram.merge([part.histogram for part in same_map]), top, floor, highest))
    return merged


def comparable(scores: np.ndarray) -> np.ndarray:
    """As finite float32 or NaN, with one zero and not two."""
    return np.clip(scores, -_LARGEST, _LARGEST).astype(np.float32, copy=False) + np.float32(0)


def _ordinal(bits: np.ndarray) -> np.ndarray:
    """The bits of floats as integers in the same order, or back again."""
    return bits ^ ((bits >> 31) & _MAGNITUDE)
