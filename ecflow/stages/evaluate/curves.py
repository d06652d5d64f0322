"""ROC curves, from targets implanted in every pixel in turn, or from a mask of the pixels that truly hold one."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from ecflow.backgrounds.implants import Sensor
from ecflow.errors import EcflowError, warn
from ecflow.graph.fold import MapChunk, MapIndex, fold_maps
from ecflow.graph.tasks import Lazy
from ecflow.model.targets import Targets
from ecflow.stages.evaluate.options import EvaluateOptions
from ecflow.stages.find.components import Components
from ecflow.stages.find.histogram import (
    COARSE,
    EXACT_RANKS,
    FINE,
    Histogram,
    PixelValues,
    ascending,
    comparable,
)

_POINTS_PER_DECADE = 10

UNTOUCHED, ASKED, SWEPT = 0, 1, slice(2, None)
# The sweep falls from its strongest implant by this ratio, this many times.
_SWEEP_RATIO, _SWEEP_STEPS = 1.5, 21
_LEAST_BETA = 0.01

MAX_TRUTH_PIXELS = 10_000_000


@dataclass(frozen=True)
class Roc:
    """Exact at each bin's edge, and straight in between, as if ties were broken at random."""

    pfa: np.ndarray
    pd: np.ndarray
    thresholds: np.ndarray

    @classmethod
    def of(cls, absent: Histogram, present: Histogram) -> "Roc":
        both = Histogram.merge([absent, present])

        def share_from_the_top(histogram: Histogram) -> np.ndarray:
            counts = np.zeros(len(both.bins) + 1)
            counts[np.searchsorted(both.bins, histogram.bins)] = histogram.counts
            return np.cumsum(counts[::-1]) / histogram.count

        ends = both.survival[0]
        return cls(share_from_the_top(absent), share_from_the_top(present), np.r_[ends[-1], ends[-2::-2]])

    @property
    def auc(self) -> float:
        return float(np.trapezoid(self.pd, self.pfa))

    def pd_at(self, pfa: np.ndarray | float) -> np.ndarray:
        return np.interp(pfa, self.pfa, self.pd)

    def threshold_at(self, pfa: np.ndarray | float) -> np.ndarray:
        return np.interp(pfa, self.pfa, self.thresholds)


def pfa_grid(pixels: int, *also: float) -> np.ndarray:
    """Rates from one pixel in all of them up to 1, with every power of ten among them."""
    steps = np.arange(int(_POINTS_PER_DECADE * np.log10(pixels) + 1e-9) + 1)
    return np.unique([*(float(f"{10 ** (-step / _POINTS_PER_DECADE):.3g}") for step in steps), *also])


@dataclass(frozen=True)
class Implants:
    alpha: float
    beta: float
    sweep: np.ndarray  # other strengths, ascending
    sensor: Sensor
    is_solid: bool

    @classmethod
    def of(cls, asked: EvaluateOptions, alpha: float, kind: Targets) -> "Implants":
        beta, sweep = asked.beta, asked.sweep
        if beta is None:
            beta = kind.default_beta(alpha)
            if beta < 0:
                raise EcflowError(
                    f"alpha is {alpha:g}, but a target cannot fill more than the pixel. Give 1 or less, or a beta."
                )
        # Past this strength no background is left to hide.
        limit = alpha / (1 - beta) if beta < 1 else math.inf
        if isinstance(sweep, bool):
            strongest = min(kind.strongest_implant(alpha), (1 - _LEAST_BETA) * limit)
            strengths = strongest / _SWEEP_RATIO ** np.arange(_SWEEP_STEPS * sweep)
        else:
            strengths = np.asarray(sweep)
            numbers = strengths.dtype.kind in "uif" and strengths.ndim == 1 and len(strengths) <= 200
            if (
                not numbers
                or not (np.isfinite(strengths) & (strengths > 0) & (strengths <= limit * (1 + 1e-9))).all()
            ):
                raise EcflowError(
                    f"sweep must be True, False, or up to 200 strengths above 0 and up to {limit:g}."
                )
        # A gas hides no ground, so its noise stays unless a β scales the whole pixel.
        sensor = Sensor(asked.keep_noise and kind.hides_background, asked.blur)
        return cls(alpha, beta, np.unique(strengths).astype(float), sensor, kind.hides_background)

    @property
    def record(self) -> dict[str, float]:
        kept = self.sensor.keeps_noise or self.beta == 1
        return {"alpha": self.alpha, "beta": self.beta, "keep_noise": int(kept), "blur": self.sensor.blur}

    @property
    def sweep_beta(self) -> np.ndarray:
        """A weaker target hides less of the background, in proportion."""
        return np.maximum(1 - (1 - self.beta) * self.sweep / self.alpha, 0)

    @property
    def pairs(self) -> list[tuple[float, float]]:
        return [(0.0, 1.0), (self.alpha, self.beta), *zip(self.sweep, self.sweep_beta, strict=True)]


def count_scores(scores: xr.Variable, leave_out: xr.Variable | None) -> Lazy[dict[MapIndex, Histogram]]:
    """A histogram of each map of scores on (implant, detector, target, y, x)."""
    layers = {"score": scores} if leave_out is None else {"score": scores, "leave_out": leave_out}
    return fold_maps(layers, _histogram, Histogram.merge)


def sweep_rates(histograms: np.ndarray, rocs: np.ndarray, pfa: float) -> np.ndarray:
    """The detection rate on (detector, target, swept strength)."""
    swept = np.moveaxis(histograms[SWEPT], 0, -1)
    rates = np.empty(swept.shape)
    for index in np.ndindex(rocs.shape):
        threshold = rocs.item(index).threshold_at(pfa)
        rates[index] = [present.above(threshold) / present.count for present in swept[index]]
    return rates


def smallest_strength(strengths: np.ndarray, rates: np.ndarray, wanted: float) -> float:
    """Where the rate first reaches the one wanted; NaN if it never does."""
    from scipy.special import ndtri

    reached = np.flatnonzero(rates >= wanted)
    if not len(reached) or reached[0] == 0:
        return float(strengths[0]) if len(reached) else math.nan
    around = slice(reached[0] - 1, reached[0] + 1)
    # For a matched filter, the rate's Gaussian deviate is linear in the strength.
    deviates = ndtri(np.clip([wanted, *rates[around]], 1e-6, 1 - 1e-6))
    return float(np.interp(deviates[0], deviates[1:], strengths[around]))


def _histogram(chunk: MapChunk) -> Histogram:
    counted = ~chunk.layers["leave_out"] if "leave_out" in chunk.layers else ...
    return Histogram.of(chunk.layers["score"][counted], FINE if chunk.index[0] <= ASKED else COARSE)


@dataclass(frozen=True)
class Truth:
    """The mask, and the pixels within the halo of it: those are never false alarms."""

    inside: xr.Variable
    near: xr.Variable
    halo: int

    @classmethod
    def of(cls, layer: da.Array, halo: int) -> "Truth":
        from scipy.ndimage import maximum_filter

        near = inside = layer > 0
        if halo:
            depth = tuple(min(halo, size) for size in layer.shape)
            near = inside.map_overlap(
                maximum_filter, depth, "none", size=2 * halo + 1, mode="constant", dtype=bool
            )
        return cls(xr.Variable(("y", "x"), inside), xr.Variable(("y", "x"), near), halo)

    def compare(self, scores: xr.Variable) -> "Lazy[dict[MapIndex, TruthComparison]]":
        layers, width = {"score": scores, "inside": self.inside, "near": self.near}, scores.shape[-1]
        return fold_maps(layers, partial(_count, width), _merge, partial(_compare, self.halo, width))


@dataclass(frozen=True)
class TruthComparison:
    """One map against the truth. Objects are in reading order of their first pixel."""

    roc: Roc
    background_pixels: int
    first_pixels: np.ndarray
    sizes: np.ndarray
    scores: np.ndarray
    false_alarms: np.ndarray


@dataclass(frozen=True)
class _SplitScores:
    background: Histogram
    highest: np.ndarray  # of the background, ascending
    near: PixelValues  # the score, and 1 inside the mask


def warn_of_unscored(comparison: TruthComparison) -> None:
    if unscored := np.isnan(comparison.scores).sum():
        warn(
            f"{unscored} of the truth's {len(comparison.scores)} objects have no score, and are left out of the curves."
        )


def _count(width: int, chunk: MapChunk) -> _SplitScores:
    near, scores = chunk.layers["near"], comparable(chunk.layers["score"])
    rows, columns = np.nonzero(near)
    positions, others = (rows + chunk.top) * width + columns + chunk.left, ascending(scores[~near])
    kept = PixelValues(positions, np.array([scores[near], chunk.layers["inside"][near]]))
    return _SplitScores(Histogram.of_sorted(others, FINE), others[-EXACT_RANKS:].copy(), kept)


def _merge(parts: Sequence[_SplitScores]) -> _SplitScores:
    if sum(len(part.near) for part in parts) > MAX_TRUTH_PIXELS:
        raise EcflowError(
            f"The truth and its halo cover over {MAX_TRUTH_PIXELS:,} pixels. It must be above 0 on targets only."
        )
    return _SplitScores(
        Histogram.merge([part.background for part in parts]),
        np.sort(np.concatenate([part.highest for part in parts]))[-EXACT_RANKS:].copy(),
        PixelValues.join([part.near for part in parts]),
    )


def _compare(halo: int, width: int, split: _SplitScores, _index: MapIndex) -> TruthComparison:
    near = split.near[np.argsort(split.near.position)]
    positions = near.position[near.values[1] > 0]
    scores = _highest_within(halo, positions, near, width)
    if np.isnan(scores).all():
        raise EcflowError("The truth marks no pixel that has a score. It must be above 0 on the targets.")
    if not split.background.count:
        raise EcflowError(
            "The truth and its halo cover every scored pixel. It must be above 0 on the targets only."
        )
    # With all scores equal, an object's peak is its first pixel.
    objects = Components.of_pixels(PixelValues(positions, np.zeros((1, len(positions)))), width)
    best = np.full(len(objects.sizes), np.nan, np.float32)
    np.fmax.at(best, objects.border_owner, scores)
    exact = len(split.highest) - np.searchsorted(split.highest, best, "right")
    above = np.where(
        exact < EXACT_RANKS, exact, np.maximum(split.background.above(best).round(), EXACT_RANKS)
    )
    order = np.argsort(objects.peaks.position)
    per_object = objects.peaks.position, objects.sizes, best, np.where(np.isnan(best), np.nan, above)
    roc = Roc.of(split.background, Histogram.of(scores, FINE))
    return TruthComparison(roc, split.background.count, *(values[order] for values in per_object))


def _highest_within(halo: int, positions: np.ndarray, near: PixelValues, width: int) -> np.ndarray:
    highest, columns = np.full(len(positions), np.nan, np.float32), positions % width
    for down, across in itertools.product(range(-halo, halo + 1), repeat=2):
        wanted = positions + down * width + across
        found = np.minimum(np.searchsorted(near.position, wanted), len(near) - 1)
        exists = (near.position[found] == wanted) & (columns + across >= 0) & (columns + across < width)
        highest = np.fmax(highest, np.where(exists, near.score[found], np.nan))
    return highest
