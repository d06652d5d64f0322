"""What one read of a score map keeps: a histogram of every score, and the highest pixels themselves.

Both merge exactly, so no chunking changes them, and neither grows with the scene.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from ecflow.graph.fold import MapChunk, MapIndex, fold_maps

# The bits that a histogram drops: 128 bins an octave, or 8192.
COARSE, FINE = 16, 10
# At least this many of a map's highest scores are kept exactly.
EXACT_RANKS = 2048

_MAGNITUDE = 0x7FFFFFFF
_LARGEST = np.finfo(np.float32).max


@dataclass(frozen=True)
class PixelValues:
    position: np.ndarray  # row × width + column
    values: np.ndarray  # (layer, pixel); the first layer is the score

    @property
    def score(self) -> np.ndarray:
        return self.values[0]

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, chosen: np.ndarray) -> "PixelValues":
        return PixelValues(self.position[chosen], self.values[:, chosen])

    @classmethod
    def of(cls, chunk: MapChunk, chosen: np.ndarray, width: int) -> "PixelValues":
        """From flat positions within a chunk."""
        maps = list(chunk.layers.values())
        rows, columns = np.divmod(chosen, maps[0].shape[1])
        position = (rows + chunk.top) * width + (columns + chunk.left)
        return cls(position, np.array([values.ravel()[chosen] for values in maps], np.float32))

    @classmethod
    def join(cls, parts: list["PixelValues"]) -> "PixelValues":
        return cls(np.concatenate([p.position for p in parts]), np.hstack([p.values for p in parts]))


@dataclass(frozen=True)
class Histogram:
    """A bin is a run of float32 values that differ only in their last bits, so any scale of score will do."""

    bins: np.ndarray  # those in use, ascending
    counts: np.ndarray
    dropped_bits: int

    @classmethod
    def of(cls, scores: np.ndarray, dropped_bits: int = COARSE) -> "Histogram":
        return cls.of_sorted(ascending(comparable(scores)), dropped_bits)

    @classmethod
    def of_sorted(cls, scores: np.ndarray, dropped_bits: int = COARSE) -> "Histogram":
        # Bins change where the leading bits do, whatever the sign.
        starts = _run_starts(scores.view(np.int32) >> dropped_bits)
        bins = _ordinal(scores[starts].view(np.int32)) >> dropped_bits
        return cls(bins, np.diff(starts, append=len(scores)), dropped_bits)

    @classmethod
    def merge(cls, parts: Sequence["Histogram"]) -> "Histogram":
        bins = np.concatenate([part.bins for part in parts])
        order = np.argsort(bins, kind="stable")
        starts = _run_starts(bins[order])
        counts = np.add.reduceat(np.concatenate([part.counts for part in parts])[order], starts)
        return cls(bins[order[starts]], counts, parts[0].dropped_bits)

    @cached_property
    def count(self) -> int:
        return int(self.counts.sum())

    def above(self, scores: np.ndarray | float) -> np.ndarray:
        """How many scores are higher. Within a bin they are taken to be evenly spread."""
        return np.interp(scores, *self.survival) if self.count else np.zeros(np.shape(scores))

    @cached_property
    def survival(self) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the bins, ascending, and how many scores lie above each."""
        low = self.bins << self.dropped_bits
        ends = _ordinal(np.c_[low, low + (2**self.dropped_bits - 1)].ravel()).view(np.float32)
        at_least = np.cumsum(self.counts[::-1])[::-1]
        return ends.astype(float), np.c_[at_least, at_least - self.counts].ravel().astype(float)


@dataclass(frozen=True)
class ScoreDistribution:
    histogram: Histogram
    top: PixelValues  # every pixel above `floor`
    floor: float
    highest: np.ndarray  # the highest scores, descending; unlike `top`, with those that tie at the floor

    @classmethod
    def of(cls, scores: np.ndarray) -> "ScoreDistribution":
        """Of one map in memory."""
        return cls.of_chunk(MapChunk({"score": scores}), EXACT_RANKS, scores.shape[1])

    @classmethod
    def of_chunk(cls, chunk: MapChunk, keep: int, width: int) -> "ScoreDistribution":
        scores = comparable(chunk.layers["score"]).ravel()
        ordered = ascending(scores)
        floor = float(ordered[-keep]) if len(ordered) >= keep else -np.inf
        top = PixelValues.of(chunk, np.flatnonzero(scores > floor), width)
        return cls(Histogram.of_sorted(ordered), top, floor, ordered[: -keep - 1 : -1].copy())

    @classmethod
    def merge(cls, parts: Sequence["ScoreDistribution"], keep: int) -> "ScoreDistribution":
        highest = np.sort(np.concatenate([part.highest for part in parts]))[: -keep - 1 : -1].copy()
        floor = float(highest[-1]) if len(highest) == keep else -np.inf
        top = PixelValues.join([part.top[np.flatnonzero(part.top.score > floor)] for part in parts])
        return cls(Histogram.merge([part.histogram for part in parts]), top, floor, highest)

    @property
    def count(self) -> int:
        return self.histogram.count

    def at_rank(self, ranks: np.ndarray) -> np.ndarray:
        """The score of each rank, where 1 is the highest. Past `EXACT_RANKS` it is interpolated."""
        ends, above = self.histogram.survival
        known = self.highest[:EXACT_RANKS]
        smooth = np.interp(-np.log(ranks - 0.5), -np.log(np.maximum(above, 0.1)), ends)
        exact = known[np.minimum(ranks, len(known)).astype(int) - 1]
        return np.where(ranks <= len(known), exact, np.minimum(smooth, known[-1]))


def comparable(scores: np.ndarray) -> np.ndarray:
    """As finite float32 or NaN, with one zero and not two."""
    return np.clip(scores, -_LARGEST, _LARGEST).astype(np.float32, copy=False) + np.float32(0)


def ascending(scores: np.ndarray) -> np.ndarray:
    """Flat and sorted, without NaN."""
    ordered = np.sort(scores, axis=None)
    return ordered[: np.searchsorted(ordered, np.float32(np.nan))]


def _run_starts(values: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1]])[: len(values)])


def _ordinal(bits: np.ndarray) -> np.ndarray:
    """The bits of floats as integers in the same order, or back again."""
    return bits ^ ((bits >> 31) & _MAGNITUDE)


class Peak(NamedTuple):
    score: float
    target: int
    row: int
    col: int


def best_pixels(score: xr.DataArray, count: int) -> list[Peak]:
    """The highest scores on (target, y, x), best first."""
    found: dict[MapIndex, list[Peak]]
    found = fold_maps({"score": score.variable}, partial(_best_in, count), partial(_best_of, count)).compute()
    return _best_of(count, list(found.values()))


def _best_in(count: int, chunk: MapChunk) -> list[Peak]:
    scores = chunk.layers["score"]
    flat = np.where(np.isnan(scores), np.inf, -scores).ravel()
    best = np.argpartition(flat, min(count, flat.size) - 1)[:count]
    places = (divmod(int(at), scores.shape[1]) for at in best if flat[at] < np.inf)
    return [Peak(float(scores[r, c]), chunk.index[0], r + chunk.top, c + chunk.left) for r, c in places]


def _best_of(count: int, parts: Sequence[list[Peak]]) -> list[Peak]:
    peaks = (peak for part in parts for peak in part)
    return sorted(peaks, key=lambda peak: (-peak.score, *peak[1:]))[:count]
