"""The chance that a background pixel beats a score, fitted to the upper tail of the scene's own scores.

The model gives a score as a function of z, the Gaussian deviate of its false-alarm probability:

    T(score) = a + b·√((exp(h·z²) − 1)/h)

h = 0 is a Gaussian tail, h > 0 is close to Student's t with 1/h degrees of freedom, and h < 0 is bounded. T is
one of a few changes of scale that make a kind of score t-like. The evidence is the gaps between the scores at a
ladder of ranks: these are independent gamma variates, which gives b in closed form.

Targets are part of the model. A hypothesis names a rung of the ladder, and how many of the pixels above it are
targets. The gaps above that rung then follow a bump of targets, or are left free at a price, and the ranks below
count background pixels only. All hypotheses, shapes and scales are averaged by their posterior weight.
Targets that stand clear of the background, beyond a valley, are taken off first.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ecflow.findings.census import EXACT_RANKS, Census

LEAST_PIXELS = 50

# The ladder starts at this share of a small scene, this rank of a larger one, and this share of a vast one.
_START_SHARE, _START_RANK, _LEAST_START_SHARE = 0.25, 6000, 0.02
_RUNG_RATIO = 1.4
# No gap is trusted to follow the model more closely than this, however many pixels it holds. The second
# term is times the share of the scene above the gap: the model is for tails, and fits the bulk less well.
_MODEL_ERROR, _BULK_ERROR = 0.04, 0.4
# A valley: the pixels on either side of a rank lie so many times further apart than an exponential tail's.
_VALLEY_PIXELS, _VALLEY_DEPTH, _LEAST_ABOVE_VALLEY = 6, 5.0, 20
_MOST_TARGETS = 0.5  # of the pixels on the ladder
_BACKGROUND_SHARES = (1, 0.8, 0.6, 0.45, 0.3, 0.2, 0.12, 0.07, 0.035, 0.015, 0.005)  # of those above a rung
# In nats: of there being targets at all, of each gap that is left free, and of a law for the targets' gaps.
_PRICE_OF_TARGETS, _PRICE_OF_GAP, _PRICE_OF_BUMP = 3.0, 0.9, 4.0
_H = np.r_[np.arange(-12, -4) * 0.025, np.arange(-6, 12) / 60, np.arange(5, 16) * 0.04] + 1e-6  # never 0
# These take no account of a pixel's distance from the mean, and so inherit the background's own tail.
_AS_HEAVY_AS_THE_SCENE = {"amf", "kelly", "mf", "robust-mf", "ftmf", "acute", "2spade", "spade", "rx"}
_HOPELESS = 7.0  # nats behind the best hypothesis

# The fit is tabulated out to z = 8, a probability of 6e-16. Beyond, z grows with the log of the score, so that
# no probability underflows, and the strongest objects still rank in order.
_LAST_Z, _KNOTS, _Z_PER_LOG = 8.0, 160, 0.2
# A generalised likelihood ratio is 0, to rounding, wherever no target fits better than none.
_ZERO = 1e-9


class Prior(NamedTuple):
    """What h is expected to be, as a t law. A small scene leans on it, and a large one does not."""

    centre: float = 0.02
    scale: float = 0.05
    freedom: float = 4.0

    @classmethod
    def of(cls, detector: str, nu: float) -> "Prior":
        name = detector.partition("(")[0]
        if name == "auto":
            # It is built to have an exponential tail, on real scenes too.
            return cls(scale=0.025, freedom=20)
        return cls(centre=min(1 / nu, 0.3)) if name in _AS_HEAVY_AS_THE_SCENE and nu > 0 else cls()

    def log_density(self, h: np.ndarray) -> np.ndarray:
        return -(self.freedom + 1) / 2 * np.log1p(((h - self.centre) / self.scale) ** 2 / self.freedom)


class _Scale(NamedTuple):
    suits: Callable[[np.ndarray], bool]
    forth: Callable[[np.ndarray], np.ndarray]
    back: Callable[[np.ndarray], np.ndarray]
    favour: float = 0.0  # in nats, where it suits


_SCALES = (
    _Scale(lambda rungs: True, np.asarray, np.asarray),
    # A log likelihood ratio, or a squared distance.
    _Scale(lambda rungs: rungs[0] >= 0, np.sqrt, np.square),
    # A cosine, such as `ace`. Small scores hardly change, and large ones stop short of 1 for a reason.
    _Scale(
        lambda rungs: np.abs(rungs).max() <= 1,
        lambda cosine: cosine / np.sqrt(1 + 1e-7 - cosine * cosine),
        lambda ratio: ratio / np.sqrt(1 + ratio * ratio),
        favour=6.0,
    ),
)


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
        return max(self.scores[-1] - self.scores[-2], 1e-30) / (self.deviates[-1] - self.deviates[-2])


def fit_tail(census: Census, prior: Prior) -> Tail | None:
    """None where there are too few scores, or all are alike."""
    count = census.count
    if count < LEAST_PIXELS:
        return None
    positive, not_negative = census.histogram.above(np.array([_ZERO, -_ZERO]))
    usable = 0.8 * (positive if not_negative - positive > 0.05 * count else count)
    if usable < _START_SHARE * LEAST_PIXELS:
        return _likelihood_ratio_bound(count, positive)
    start = min(_START_SHARE * count, max(_START_RANK, _LEAST_START_SHARE * count))
    obvious = _above_a_valley(census, int(min(usable, max(start, EXACT_RANKS)) / 4))
    ladder = _ladder(count, int(min(start, usable - obvious)))
    rungs = census.at_rank(ladder.ranks + obvious)
    if rungs[-1] <= rungs[0]:
        return None
    upper = ladder.fit(rungs, prior)
    # Below the ladder the scene speaks for itself.
    lower = np.unique(np.linspace(ladder.ranks[0] + obvious, count, 40).astype(int))[:0:-1]
    targets = obvious + upper.set_aside
    shares = (lower - targets - 0.45) / (count - obvious)
    deviates = np.minimum(-ndtri(shares), upper.deviates[0])
    return Tail(np.r_[census.at_rank(lower), upper.scores], np.r_[deviates, upper.deviates], count, targets)


def _above_a_valley(census: Census, most: int) -> int:
    """How many pixels lie above a stretch of scores that is far emptier than any tail would leave it."""
    if most <= _LEAST_ABOVE_VALLEY:
        return 0
    ranks = np.arange(_LEAST_ABOVE_VALLEY, min(most, EXACT_RANKS - _VALLEY_PIXELS))
    upper, lower = (census.highest[ranks + side * _VALLEY_PIXELS - 1].astype(float) for side in (-1, 1))
    # In an exponential tail, both of these are its scale.
    here = (upper - lower) * ranks / (2 * _VALLEY_PIXELS)
    further_in = census.at_rank(2 * ranks) - census.at_rank(4 * ranks)
    depth = np.divide(here, further_in / np.log(2), out=np.zeros(len(ranks)), where=further_in > 0)
    if depth.max() < _VALLEY_DEPTH:
        return 0
    around = ranks[depth.argmax()] + np.arange(-_VALLEY_PIXELS, _VALLEY_PIXELS + 1)
    return int(around[np.diff(census.highest[around - 1].astype(float)).argmin()])


def _likelihood_ratio_bound(count: int, positive: float) -> Tail:
    """With almost every score at 0 there is no tail to fit. A likelihood ratio's falls as exp(−score)."""
    share = max(positive, 1) / count
    deviates = np.linspace(-ndtri(share), _LAST_Z, _KNOTS)
    scores = _ZERO + np.log(share / ndtr(-deviates)).clip(0)
    return Tail(np.r_[0, scores], np.r_[-_LAST_Z, deviates], count, 0.0)


class _Ladder:
    """All that depends on the number of pixels alone."""

    def __init__(self, count: int, start: int) -> None:
        steps = round(np.log(start) / np.log(_RUNG_RATIO))
        self.count = count
        self.ranks = np.unique(np.geomspace(1, start, steps + 1).round().astype(int))[::-1]
        held = -np.diff(self.ranks)
        self.weights = weights = held / (
            1 + held * (_MODEL_ERROR + _BULK_ERROR * self.ranks[1:] / count) ** 2
        )

        hypotheses = [(len(held), 0.0)] + [
            (rung, rank * (1 - share))
            for rung, rank in enumerate(self.ranks[:-1])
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
        # Targets of one strength make a bell, and targets of all strengths a plateau.
        among_targets = ~below & (self.ranks[:-1] <= 0.85 * targets)
        share_above = np.minimum((self.ranks - 0.45) / np.maximum(targets, 1), 0.99)
        self.bump = _Gaps(
            -np.diff(np.stack([ndtri(share_above), share_above], axis=1)), weights * among_targets
        )

        prices = _PRICE_OF_GAP + 0.25 * np.log(weights)
        self.price_if_free = ~below @ prices
        self.price_if_bump = (~below & ~among_targets) @ prices + _PRICE_OF_BUMP
        self.log_prior = np.log(np.gradient(_H)) - _PRICE_OF_TARGETS * (cuts < len(held))

    def fit(self, rungs: np.ndarray, prior: Prior) -> Tail:
        """The tail from the first rung on, given the score at each rung."""
        scales = [scale for scale in _SCALES if scale.suits(rungs)]
        evidence, log_b = np.stack([self._weigh(scale.forth(rungs), prior) for scale in scales], axis=1)
        evidence += np.reshape([scale.favour for scale in scales], (-1, 1, 1))
        posterior = np.exp(evidence - evidence.max()) + 1e-300
        posterior /= posterior.sum()

        targets = float(posterior.sum(axis=(0, 2)) @ self.targets)
        deviates = np.linspace(_deviate(self.ranks[0] - targets, self.count - targets), _LAST_Z, _KNOTS)
        steps = np.diff(_curves(deviates))
        # No scene can show where a bounded tail ends, so past its reach a tail never steepens.
        past = np.searchsorted(deviates, -ndtri(0.3 / self.count)) - 1
        steps[:, past:] = np.maximum.accumulate(steps[:, past:], axis=1)
        log_steps = np.zeros(_KNOTS - 1)
        for scale, weights, logs in zip(scales, posterior, log_b, strict=True):
            weighted = weights.sum(axis=0) @ np.log(steps) + (weights * logs).sum()
            mean_steps = np.exp(weighted / weights.sum())
            scores = scale.back(np.cumsum(np.r_[scale.forth(rungs[0]), mean_steps]))
            log_steps += weights.sum() * np.log(np.maximum(np.diff(scores), 1e-30))
        return Tail(np.cumsum(np.r_[rungs[0], np.exp(log_steps)]), deviates, self.count, targets)

    def _weigh(self, rungs: np.ndarray, prior: Prior) -> np.ndarray:
        """The log evidence and log b of each hypothesis and h."""
        gaps = np.diff(rungs)
        # Duplicate pixels tie, and no model survives a gap of nothing.
        gaps = np.maximum(gaps, np.quantile(gaps[gaps > 0], 0.25) / 20)
        fit, log_b = self.background.fit(gaps)
        as_bump = self.bump.fit(gaps)[0].max(axis=1) - self.price_if_bump
        above_cut = np.logaddexp(as_bump, -self.price_if_free)[:, None]
        evidence = self.log_prior + prior.log_density(_H) + fit + above_cut
        # The shortfall is costly to work out, and only lowers the evidence: the hopeless are spared it.
        bar = evidence.max() - _HOPELESS
        unchecked = np.ones(evidence.shape, bool)
        while (check := unchecked & (evidence > bar)).any():
            hypothesis, shape = np.nonzero(check)
            evidence[check] -= self._shortfall(
                np.cumsum(np.r_[0, gaps]), hypothesis, shape, np.exp(log_b[check])
            )
            unchecked &= ~check
            bar = evidence[~unchecked].max() - _HOPELESS
        return np.array([np.where(unchecked, -np.inf, evidence), log_b])

    def _shortfall(
        self, rungs: np.ndarray, hypothesis: np.ndarray, shape: np.ndarray, b: np.ndarray
    ) -> np.ndarray:
        """The price of expecting more background above the cut than there are pixels: targets only add."""
        cut, h = self.cuts[hypothesis], _H[shape, None]
        curve = (
            self.curve_at_cut[hypothesis, shape, None] + np.maximum(rungs - rungs[cut, None], 0) / b[:, None]
        )
        z = np.sqrt(np.log(np.maximum(1 + h * curve * curve, 1e-300)) / h)
        expected = -np.diff(self.count * ndtr(-z), append=0)
        held = -np.diff(self.ranks, append=0)
        ratio = np.maximum(expected / held, 1)
        return (ratio - 1 - np.log(ratio)) @ np.r_[self.weights, 1] * (cut < len(rungs) - 1)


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


_ladder = lru_cache(maxsize=4)(_Ladder)


def _deviate(rank: np.ndarray, count: np.ndarray | float) -> np.ndarray:
    return -ndtri((rank - 0.45) / count)


def _curves(z: np.ndarray) -> np.ndarray:
    """The model's curve for each h, on a new axis before the last."""
    h = _H[:, None]
    return np.sqrt(np.expm1(h * z * z) / h)
