"""The chance that a background pixel beats a score, fitted to the upper tail of the scene's own scores.

The model gives a score as a function of z, the Gaussian deviate of its false-alarm probability:

    score = a + b·g(z)^power,   g(z) = √((exp(h·z²) − 1)/h)

h = 0 is a Gaussian tail, h > 0 is close to Student's t with 1/h degrees of freedom, and h < 0 is bounded, as
`ace` is. Power 2 suits log likelihood ratios. The evidence is the gaps between scores at a ladder of ranks:
these are independent gamma variates, which gives b in closed form.

Targets are part of the model. A hypothesis names a rung of the ladder and how many of the pixels above it are
targets. The gaps above that rung are then left free, at a price, and the ranks below count background pixels
only. All hypotheses are averaged by their posterior weight.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri

from ecflow.findings.census import Census

LEAST_PIXELS = 50

# The ladder starts at this share of a small scene, at this rank of a larger one, and at this share of a vast one.
_START_SHARE, _START_RANK, _LEAST_START_SHARE = 0.35, 8000, 0.02
_RUNG_RATIO = 1.4
# No gap is trusted to follow the model more closely than this, however many pixels it holds.
_MODEL_ERROR = 0.04
_MOST_TARGETS = 0.5  # of the pixels on the ladder
_BACKGROUND_SHARES = np.array([1, 0.8, 0.6, 0.45, 0.3, 0.2, 0.12, 0.07, 0.035, 0.015, 0.005])
# In nats: of there being targets at all, and of each gap that they excuse.
_PRICE_OF_TARGETS, _PRICE_OF_GAP = 3.0, 1.0
_H = np.r_[np.arange(-0.3, -0.1, 0.025), np.arange(-0.1, 0.2, 0.0125), np.arange(0.2, 0.61, 0.04)]
_SHAPES = np.array([(h, power) for power in (1, 2) for h in _H])
_TYPICAL_H, _SPREAD_OF_H = 0.02, 0.05

# The fit is tabulated out to z = 8, a probability of 6e-16. Beyond, z grows by the log of the score, so that
# no probability underflows, and the strongest objects still rank in order.
_LAST_Z, _KNOTS, _Z_PER_LOG = 8.0, 160, 0.2
# A generalised likelihood ratio is 0, to rounding, wherever no target fits better than none.
_ZERO = 1e-9


@dataclass(frozen=True)
class Tail:
    """Scores and their Gaussian deviates, both ascending."""

    scores: np.ndarray
    deviates: np.ndarray
    pixels: int
    set_aside: float  # about how many of the pixels were taken for targets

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
        return (self.scores[-1] - self.scores[-2]) / (self.deviates[-1] - self.deviates[-2])


def fit_tail(census: Census) -> Tail | None:
    """None where there are too few scores, or all are alike."""
    count = census.count
    if count < LEAST_PIXELS:
        return None
    start = min(_START_SHARE * count, max(_START_RANK, _LEAST_START_SHARE * count))
    positive, not_negative = census.above(np.array([_ZERO, -_ZERO]))
    if not_negative - positive > 0.05 * count:
        start = min(start, 0.8 * positive)
        if start < _START_SHARE * LEAST_PIXELS:
            return _likelihood_ratio_bound(count, positive)
    ladder = _ladder(count, int(start))
    rungs = census.at_rank(ladder.ranks)
    if rungs[-1] <= rungs[0]:
        return None
    deviates, slopes, targets = ladder.fit(np.diff(rungs))
    scores = rungs[0] + np.r_[0, np.cumsum(slopes * np.diff(deviates))]
    # Below the ladder the scene speaks for itself.
    lower = np.unique(np.linspace(ladder.ranks[0], count, 40).astype(int))[:0:-1]
    lower_deviates = -ndtri((lower - 0.5 - targets) / (count - targets))
    return Tail(np.r_[census.at_rank(lower), scores], np.r_[lower_deviates, deviates], count, targets)


def _likelihood_ratio_bound(count: int, positive: float) -> Tail:
    """With almost every score at 0 there is no tail to fit, but a likelihood ratio beats eˢ at most e⁻ˢ of the time."""
    share = max(positive, 1) / count
    deviates = np.linspace(-ndtri(share), _LAST_Z, _KNOTS)
    scores = _ZERO + np.log(share / ndtr(-deviates)).clip(0)
    return Tail(np.r_[0, scores], np.r_[-_LAST_Z, deviates], count, 0.0)


class _Ladder:
    """All that depends on the number of pixels alone. The tables are on (targets, shape, gap)."""

    def __init__(self, count: int, start: int) -> None:
        steps = round(np.log(start) / np.log(_RUNG_RATIO))
        self.count = count
        self.ranks = np.unique(np.geomspace(1, start, steps + 1).round().astype(int))[::-1]
        held = -np.diff(self.ranks)
        self.weights = held / (1 + held * _MODEL_ERROR**2)

        rungs = np.flatnonzero(self.ranks <= _MOST_TARGETS * start)
        hypotheses = [(len(held), 0.0)] + [
            (rung, self.ranks[rung] * (1 - share))
            for rung in rungs
            for share in _BACKGROUND_SHARES
            if self.ranks[rung] * share >= 0.9 and rung < len(held)
        ]
        cuts, self.targets = np.array(hypotheses).T
        self.fitted = np.arange(len(held)) < cuts[:, None]
        background_ranks = np.maximum(self.ranks - self.targets[:, None], 0.9)
        z = -ndtri((background_ranks - 0.45) / (count - self.targets[:, None]))
        gaps = np.diff(_curve(z[:, None, :], _SHAPES[:, :1], _SHAPES[:, 1:]))
        gaps = np.where(self.fitted[:, None, :], np.maximum(gaps, 1e-12), 1)
        weights = (self.weights * self.fitted)[:, None, :]
        self.total = weights.sum(axis=-1)
        self.scale_from_gaps = weights / gaps / self.total[..., None]

        price = ~self.fitted @ (_PRICE_OF_GAP + 0.25 * np.log(self.weights)) + _PRICE_OF_TARGETS * (
            cuts < len(held)
        )
        prior = np.log(np.tile(np.gradient(_H), 2)) - 2 * np.log1p(
            ((_SHAPES[:, 0] - _TYPICAL_H) / _SPREAD_OF_H) ** 2 / 3
        )
        self.constant = prior - price[:, None] - (weights * np.log(gaps)).sum(axis=-1)

    def fit(self, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Deviates from the first rung on, the score's slope between them, and the number of targets."""
        # Duplicate pixels tie, and no model survives a gap of nothing.
        gaps = np.maximum(gaps, np.median(gaps[gaps > 0]) / 20)
        log_scale = np.log(self.scale_from_gaps @ gaps)
        evidence = (
            self.constant - self.total * log_scale + (self.fitted @ (self.weights * np.log(gaps)))[:, None]
        )
        posterior = np.exp(evidence - evidence.max())
        posterior /= posterior.sum()

        targets = float(posterior.sum(axis=1) @ self.targets)
        first = -ndtri((self.ranks[0] - targets - 0.45) / (self.count - targets))
        deviates = np.linspace(first, _LAST_Z, _KNOTS)
        slopes = np.diff(_curve(deviates, _SHAPES[:, :1], _SHAPES[:, 1:])) / np.diff(deviates)
        # No scene can show where a bounded tail ends, so past its reach a tail never steepens.
        past = np.searchsorted(deviates, -ndtri(0.3 / self.count))
        slopes[:, past - 1 :] = np.maximum.accumulate(slopes[:, past - 1 :], axis=1)
        mean_log_slopes = posterior.sum(axis=0) @ np.log(slopes) + (posterior * log_scale).sum()
        return deviates, np.exp(mean_log_slopes), targets


_ladder = lru_cache(maxsize=4)(_Ladder)


def _curve(z: np.ndarray, h: np.ndarray, power: np.ndarray) -> np.ndarray:
    h = np.where(np.abs(h) < 1e-9, 1e-9, h)
    squared = np.expm1(h * z * z) / h
    return np.where(power == 2, squared, np.sqrt(squared))
