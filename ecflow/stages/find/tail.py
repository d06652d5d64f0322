"""The chance that a background pixel beats a score, fitted to the upper tail of the scene's own scores.

Scores that tie in bulk, and targets that stand clear of the background, are set aside. A model fits the rest.

The model gives a score as a function of z, the Gaussian deviate of its false-alarm probability:

    T(score) = a + b·√((exp(h·z²) − 1)/h)

h = 0 is a Gaussian tail, h > 0 is close to Student's t with 1/h degrees of freedom, and h < 0 is bounded. T is
one of a few changes of scale that make a kind of score t-like. The data are the gaps between the quantiles at
some ranks in geometric steps. The gaps are independent gamma variates, which gives b in closed form.

Targets are part of the model. A hypothesis names one of those ranks, and how many of the pixels above it are
targets. The gaps above it then follow a bump of targets, or are left free at a penalty, and the ranks below
count background pixels only. All hypotheses, shapes and scales are averaged by their posterior weight.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ecflow.model.tail_prior import TailPrior
from ecflow.stages.find.histogram import EXACT_RANKS, Histogram, ScoreDistribution

LEAST_PIXELS = 50

# The fit starts at this share of a small scene, this rank of a larger one, and this share of a very large one.
_START_SHARE, _START_RANK, _LEAST_START_SHARE = 0.25, 6000, 0.02
# A valley parts targets from background. There, the scores `_VALLEY_PIXELS` ranks to either side are
# `_VALLEY_DEPTH` times further apart than in an exponential tail.
_VALLEY_PIXELS, _VALLEY_DEPTH, _LEAST_ABOVE_VALLEY = 6, 5.0, 20

# Beyond the fitted table z grows with the log of the score, so that no probability underflows, and the strongest
# objects still rank in order.
_Z_PER_LOG = 0.2
# A generalised likelihood ratio is 0, to rounding, wherever no target fits better than none.
_ZERO = 1e-9
# A point mass is a bin with at least this share of the pixels, and this many times those of the next bin up.
_MASS_SHARE, _MASS_RATIO = 0.03, 8

# The fit is tabulated out to z = 8, a probability of 6e-16.
LAST_Z, KNOTS = 8.0, 160

_RANK_RATIO = 1.4
# No gap is trusted to follow the model more closely than this, however many pixels it holds. The second
# term is times the share of the scene above the gap: the model is for tails, and fits the bulk less well.
_MODEL_ERROR, _BULK_ERROR = 0.04, 0.4
_MOST_TARGETS = 0.5  # of the pixels that are fitted
_BACKGROUND_SHARES = (1, 0.8, 0.6, 0.45, 0.3, 0.2, 0.12, 0.07, 0.035, 0.015, 0.005)  # of those above a rank
# Penalties in nats: for any targets at all, for each gap that is left free, and for a law of the targets' gaps.
_TARGETS_PENALTY, _GAP_PENALTY, _BUMP_PENALTY = 3.0, 0.9, 4.0
_H = np.r_[np.arange(-12, -4) * 0.025, np.arange(-6, 12) / 60, np.arange(5, 16) * 0.04] + 1e-6  # never 0
_NEGLIGIBLE = 7.0  # a hypothesis this many nats behind the best one is dropped


@dataclass(frozen=True)
class Tail:
    """Scores and their Gaussian deviates, both ascending."""

    scores: np.ndarray
    deviates: np.ndarray
    pixels: int

    def pfa(self, scores: np.ndarray) -> np.ndarray:
        beyond = np.maximum(np.asarray(scores, float) - self.scores[-1], 0) / self._last_slope
        deviates = np.interp(scores, self.scores, self.deviates) + _Z_PER_LOG * np.log1p(beyond / _Z_PER_LOG)
        return ndtr(-np.minimum(deviates, 37))

    def threshold(self, pfa: float) -> float:
        z = -ndtri(pfa)
        beyond = _Z_PER_LOG * np.expm1(max(z - self.deviates[-1], 0) / _Z_PER_LOG) * self._last_slope
        return float(np.interp(z, self.deviates, self.scores) + beyond)

    def supports(self, pfa: np.ndarray | float) -> np.ndarray:
        """Whether the scene is large enough to expect a background pixel at that probability."""
        return np.asarray(pfa) * self.pixels >= 1

    @property
    def _last_slope(self) -> float:
        return max(self.scores[-1] - self.scores[-2], 1e-30) / (self.deviates[-1] - self.deviates[-2])


def fit_tail(scores: ScoreDistribution, prior: TailPrior) -> Tail | None:
    """None where there are too few scores, or all are alike."""
    count = scores.count
    if count < LEAST_PIXELS or (len(scores.histogram.bins) == 1 and np.ptp(scores.highest) == 0):
        return None
    if _is_too_narrow_for_bins(scores.highest[:EXACT_RANKS]):
        floor, usable = -np.inf, min(0.8 * count, EXACT_RANKS)
    else:
        floor = _highest_point_mass(scores.histogram)
        above_floor = float(scores.histogram.above(floor))
        usable = 0.8 * above_floor
        if usable < _START_SHARE * LEAST_PIXELS:
            return _likelihood_ratio_bound(count, floor, above_floor)
    start = min(_START_SHARE * count, max(_START_RANK, _LEAST_START_SHARE * count))
    obvious = _above_a_valley(scores, int(min(usable, max(start, EXACT_RANKS)) / 4))
    model = tail_model(count, int(min(start, usable - obvious)))
    quantiles = scores.at_rank(model.ranks + obvious)
    if quantiles[-1] <= quantiles[0]:
        return None
    upper_scores, upper_deviates, targets = model.fit(quantiles, prior)
    # Below the fitted ranks, the probabilities are the scene's own.
    lower = np.unique(np.linspace(model.ranks[0] + obvious, count, 40).astype(int))[:0:-1]
    targets += obvious
    shares = (lower - targets - 0.45) / (count - obvious)
    deviates = np.minimum(-ndtri(shares), upper_deviates[0])
    return Tail(
        np.append(scores.at_rank(lower).clip(floor), upper_scores),
        np.append(deviates, upper_deviates),
        count,
    )


def _is_too_narrow_for_bins(highest: np.ndarray) -> bool:
    """Scores far from 0 for their spread share a few bins, and only those kept exactly can be fitted."""
    middle, near_last, last = (float(highest[at]) for at in (len(highest) // 2, -len(highest) // 20, -1))
    return near_last > last and middle - last < abs(last) / 32


def _highest_point_mass(histogram: Histogram) -> float:
    """Just above the highest score that much of the background shares, or −∞. A likelihood ratio has such a floor."""
    ends, above = histogram.survival
    counts = histogram.counts
    next_up = np.append(np.where(np.diff(histogram.bins) == 1, counts[1:], 0), 0)
    heavy = (counts > _MASS_SHARE * histogram.count) & (counts > _MASS_RATIO * next_up)
    # Ties among the highest pixels alone are targets that are all alike.
    masses = ends[1::2][heavy & (above[::2] > _START_SHARE * histogram.count)]
    at_zero = histogram.above(-_ZERO) - histogram.above(_ZERO) > _MASS_SHARE * histogram.count
    return float(np.nextafter(masses, np.inf).max(initial=_ZERO if at_zero else -np.inf))


def _above_a_valley(scores: ScoreDistribution, most: int) -> int:
    """How many pixels lie above a stretch of scores that is far emptier than any tail would leave it."""
    if most <= _LEAST_ABOVE_VALLEY:
        return 0
    ranks = np.arange(_LEAST_ABOVE_VALLEY, min(most, EXACT_RANKS - _VALLEY_PIXELS))
    upper, lower = (scores.highest[ranks + side * _VALLEY_PIXELS - 1].astype(float) for side in (-1, 1))
    # In an exponential tail, both of these are its scale.
    here = (upper - lower) * ranks / (2 * _VALLEY_PIXELS)
    further_in = scores.at_rank(2 * ranks) - scores.at_rank(4 * ranks)
    depth = np.divide(here, further_in / np.log(2), out=np.zeros(len(ranks)), where=further_in > 0)
    if depth.max() < _VALLEY_DEPTH:
        return 0
    around = ranks[depth.argmax()] + np.arange(-_VALLEY_PIXELS, _VALLEY_PIXELS + 1)
    return int(around[np.diff(scores.highest[around - 1].astype(float)).argmin()])


def _likelihood_ratio_bound(count: int, floor: float, above_floor: float) -> Tail:
    """With almost every score at the floor there is no tail to fit. A likelihood ratio's falls as exp(−score)."""
    share = max(above_floor, 1) / count
    deviates = np.linspace(-ndtri(share), LAST_Z, KNOTS)
    scores = floor + np.log(share / ndtr(-deviates)).clip(0)
    return Tail(np.append(np.nextafter(floor, -np.inf), scores), np.append(-LAST_Z, deviates), count)


class _ScoreScale(NamedTuple):
    suits: Callable[[np.ndarray], bool]
    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]
    log_prior: float = 0.0  # in nats, where it suits


# For a log likelihood ratio, or a squared distance.
_ROOT = _ScoreScale(lambda quantiles: quantiles[0] >= 0, np.sqrt, np.square)
_SCALES = (
    _ScoreScale(lambda quantiles: True, np.asarray, np.asarray),
    _ROOT,
    # A cosine, such as `ace`. This leaves small scores almost unchanged, and removes the bound at 1.
    _ScoreScale(
        lambda quantiles: np.abs(quantiles).max() <= 1,
        lambda cosine: cosine / np.sqrt(1 + 1e-7 - cosine * cosine),
        lambda ratio: ratio / np.sqrt(1 + ratio * ratio),
        log_prior=6.0,
    ),
)


class _TailModel:
    """The hypotheses for a map of `count` scores, of which the highest `start` are fitted."""

    def __init__(self, count: int, start: int) -> None:
        steps = round(np.log(start) / np.log(_RANK_RATIO))
        self.count = count
        self.ranks = np.unique(np.geomspace(1, start, steps + 1).round().astype(int))[::-1]
        held = -np.diff(self.ranks)
        self.weights = weights = held / (
            1 + held * (_MODEL_ERROR + _BULK_ERROR * self.ranks[1:] / count) ** 2
        )

        hypotheses = [(len(held), 0.0)] + [
            (cut, rank * (1 - share))
            for cut, rank in enumerate(self.ranks[:-1])
            for share in _BACKGROUND_SHARES
            if rank <= _MOST_TARGETS * start and rank * share >= 0.9
        ]
        cuts, targets = np.array(hypotheses).T[..., None]
        self.targets = targets[:, 0]
        below = np.arange(len(held)) < cuts
        z = _deviate(np.maximum(self.ranks - targets, 0.9), count - targets)
        curves = _curves(z[:, None, :])
        self.cuts = cuts[:, 0].astype(int)
        self.curve_at_cut = curves[np.arange(len(cuts)), :, self.cuts]
        self.background = _Gaps(np.diff(curves), weights * below)
        # Scores are Gaussian for targets of one strength, and uniform for targets of all strengths.
        among_targets = ~below & (self.ranks[:-1] <= 0.85 * targets)
        share_above = np.minimum((self.ranks - 0.45) / np.maximum(targets, 1), 0.99)
        self.bump = _Gaps(
            -np.diff(np.stack([ndtri(share_above), share_above], axis=1)), weights * among_targets
        )

        penalties = _GAP_PENALTY + 0.25 * np.log(weights)
        self.penalty_if_free = ~below @ penalties
        self.penalty_if_bump = (~below & ~among_targets) @ penalties + _BUMP_PENALTY
        self.log_prior = np.log(np.gradient(_H)) - _TARGETS_PENALTY * (cuts < len(held))

    def fit(self, quantiles: np.ndarray, prior: TailPrior) -> tuple[np.ndarray, np.ndarray, float]:
        """From the score at each of `ranks`: the tail's scores and deviates, and the number of targets."""
        scales = [scale for scale in _SCALES if scale.suits(quantiles)]
        scales = [_ROOT] if prior.log_ratio and _ROOT in scales else scales
        gaps = np.array([_untied(np.diff(scale.forward(quantiles))) for scale in scales])
        evidence, log_b = np.stack([self._weigh(own) for own in gaps], axis=1)
        evidence += np.reshape([scale.log_prior for scale in scales], (-1, 1, 1)) + _log_density(prior)
        evidence = self._less_shortfall(evidence, log_b, gaps)
        posterior = np.exp(evidence - evidence.max()) + 1e-300
        posterior /= posterior.sum()

        targets = float(posterior.sum(axis=(0, 2)) @ self.targets)
        deviates = np.linspace(_deviate(self.ranks[0] - targets, self.count - targets), LAST_Z, KNOTS)
        steps = np.diff(_curves(deviates))
        # No scene can show where a bounded tail ends, so past its reach a tail never steepens.
        past = np.searchsorted(deviates, -ndtri(0.3 / self.count)) - 1
        steps[:, past:] = np.maximum.accumulate(steps[:, past:], axis=1)
        log_steps = np.zeros(KNOTS - 1)
        for scale, weights, logs in zip(scales, posterior, log_b, strict=True):
            weighted = weights.sum(axis=0) @ np.log(steps) + (weights * logs).sum()
            mean_steps = np.exp(weighted / weights.sum())
            scores = scale.inverse(np.cumsum(np.append(scale.forward(quantiles[0]), mean_steps)))
            log_steps += weights.sum() * np.log(np.maximum(np.diff(scores), 1e-30))
        return np.cumsum(np.append(quantiles[0], np.exp(log_steps))), deviates, targets

    def _weigh(self, gaps: np.ndarray) -> np.ndarray:
        """The log evidence and log b of each hypothesis and h."""
        fit, log_b = self.background.fit(gaps)
        as_bump = self.bump.fit(gaps)[0].max(axis=1) - self.penalty_if_bump
        return np.array([self.log_prior + fit + np.logaddexp(as_bump, -self.penalty_if_free)[:, None], log_b])

    def _less_shortfall(self, evidence: np.ndarray, log_b: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """The shortfall is costly and only lowers the evidence, so negligible hypotheses are dropped without it."""
        quantiles = np.cumsum(np.hstack([np.zeros((len(gaps), 1)), gaps]), axis=1)
        checked, best = np.full(evidence.shape, -np.inf), evidence.max()
        while (due := np.isinf(checked) & (evidence > best - _NEGLIGIBLE)).any():
            scale, hypothesis, shape = np.nonzero(due)
            checked[due] = evidence[due] - self._shortfall(
                quantiles[scale] / np.exp(log_b[due, None]), hypothesis, shape
            )
            best = checked.max()
        return checked

    def _shortfall(self, quantiles: np.ndarray, hypothesis: np.ndarray, shape: np.ndarray) -> np.ndarray:
        """The penalty for expecting more background above the cut than there are pixels: targets only add.

        Each row of `quantiles` is in units of its own b.
        """
        cut, h = self.cuts[hypothesis], _H[shape, None]
        past_cut = np.maximum(quantiles - np.take_along_axis(quantiles, cut[:, None], axis=1), 0)
        curve = self.curve_at_cut[hypothesis, shape, None] + past_cut
        above = self.count * ndtr(-np.sqrt(np.log(np.maximum(1 + h * curve * curve, 1e-300)) / h))
        ratio = np.maximum(np.diff(above, append=0) / np.diff(self.ranks, append=0), 1)
        return (ratio - 1 - np.log(ratio)) @ np.append(self.weights, 1) * (cut < len(self.weights))


class _Gaps:
    """Laws for some of the gaps, each known up to a factor b, on (hypothesis, law, gap)."""

    def __init__(self, expected: np.ndarray, weights: np.ndarray) -> None:
        expected = np.maximum(expected, 1e-12)
        self.weights, self.total = weights, weights.sum(axis=1, keepdims=True)
        self.to_b = (weights / np.maximum(self.total, 1e-12))[:, None, :] / expected
        self.log_expected = (weights[:, None, :] * np.log(expected)).sum(axis=-1)

    def fit(self, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log likelihood, less that of a perfect fit, and log b."""
        log_b = np.log(self.to_b @ gaps + 1e-300)
        return (self.weights @ np.log(gaps))[:, None] - self.total * log_b - self.log_expected, log_b


tail_model = lru_cache(maxsize=4)(_TailModel)


def _log_density(prior: TailPrior) -> np.ndarray:
    """Of each h."""
    return -(prior.freedom + 1) / 2 * np.log1p(((_H - prior.centre) / prior.scale) ** 2 / prior.freedom)


def _untied(gaps: np.ndarray) -> np.ndarray:
    """Duplicate pixels tie, and a gap of zero would have zero likelihood under every model."""
    open_gaps = np.sort(gaps[gaps > 0])
    return np.maximum(gaps, open_gaps[len(open_gaps) // 4] / 20)


def _deviate(rank: np.ndarray, count: np.ndarray | float) -> np.ndarray:
    return -ndtri((rank - 0.45) / count)


def _curves(z: np.ndarray) -> np.ndarray:
    """The model's curve for each h, on a new axis before the last."""
    h = _H[:, None]
    return np.sqrt(np.expm1(h * z * z) / h)
