"""`bayes`: the likelihood ratio averaged over a prior on α and β.

Under the uniform prior the integral over α is a stretch of Student's t law. That over log β is taken by
Gauss–Legendre rules on each side of the optimum, out to where the likelihood has fallen away.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import betaln

from ecflow.backgrounds.projections import Projections
from ecflow.detectors.base import Scores
from ecflow.detectors.occlusion import (
    BETA_FLOOR,
    Law,
    Quadratic,
    free_alpha,
    implied_distance,
    log_ratio,
    modified,
    student,
)

NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)
# The fall in log likelihood at which the integral ends.
FALL = 7.5
BISECTIONS = 7
NARROWEST = 1e-6
# A t law with more degrees of freedom is Gaussian to well within the rule's error.
MOST_NU = 1e15


def bayes(p: Projections, points: Sequence[Sequence[float]] | None) -> Scores:
    return _uniform(p) if points is None else _weighted(p, points)


def _weighted(p: Projections, points: Sequence[Sequence[float]]) -> Scores:
    table = np.array([[*point, 1.0][:3] for point in points])
    law, total = student(p), np.full(p.ut.shape, -np.inf)
    highest, likeliest = total.copy(), np.zeros(p.ut.shape, int)
    for index, (alpha, beta, weight) in enumerate(table):
        term = log_ratio(p, law, beta, implied_distance(p, alpha, beta)) + np.log(weight / table[:, 2].sum())
        likeliest[term > highest] = index
        highest, total = np.maximum(highest, term), np.logaddexp(total, term)
    return Scores(total, table[likeliest, 0], table[likeliest, 1])


def _uniform(p: Projections) -> Scores:
    surface = _Surface(p)
    beta = surface.best_beta()
    peak, total = surface.profile(beta), np.zeros(beta.shape)
    for limit in (BETA_FLOOR, 1.0):
        reach = _reach(surface, beta, peak, np.log(limit / beta))
        for node, weight in zip((NODES + 1) / 2, WEIGHTS / 2, strict=True):
            at = beta * np.exp(node * reach)
            total += weight * np.abs(reach) * at * surface.over_alpha(at, peak)
    alpha = np.clip(surface.free_alpha(beta), 0, 1)
    return Scores(peak + np.log(np.maximum(total, 1e-300)), alpha, beta)


def _reach(surface: "_Surface", beta: np.ndarray, peak: np.ndarray, room: np.ndarray) -> np.ndarray:
    """How far log β can move, up to `room`, before the likelihood has fallen by `FALL`."""
    log_share, step = np.zeros(beta.shape), np.log(NARROWEST)
    for _ in range(BISECTIONS):
        step /= 2
        fallen = surface.profile(beta * np.exp(room * np.exp(log_share + step))) < peak - FALL
        log_share += fallen * step
    return room * np.exp(log_share)


class _Surface:
    """The log likelihood ratio over α and β."""

    def __init__(self, p: Projections) -> None:
        nu = min(p.nu, MOST_NU)
        self.p, self.k, self.m = p, nu - 2, p.dimensions + nu
        self.law = Law(1 / self.m, self.k / self.m)
        self.across = p.shared(free_alpha)
        self.alpha_at_one, self.alpha_per_shade = p.ut / p.tt, p.tm / p.tt

    def free_alpha(self, beta: np.ndarray) -> np.ndarray:
        return self.alpha_at_one + (1 - beta) * self.alpha_per_shade

    def best_beta(self) -> np.ndarray:
        p = self.p
        alpha, beta = modified(student, p).estimates()
        # With α = 1, x − t is pure shade.
        full = Quadratic(p.A - 2 * p.ut + p.tt, p.um - p.tm, p.mm)
        return np.where(alpha > 1, full.best_beta(p.dimensions, self.law), beta)

    def profile(self, beta: np.ndarray) -> np.ndarray:
        """At the best α from 0 to 1."""
        alpha = self.free_alpha(beta)
        outside = (alpha - np.clip(alpha, 0, 1)) / beta
        return log_ratio(self.p, self.law, beta, self.across(beta) + self.p.tt * outside * outside)

    def over_alpha(self, beta: np.ndarray, peak: np.ndarray) -> np.ndarray:
        """The ratio's integral over α from 0 to 1, as a multiple of exp(peak)."""
        distance, freedom = self.across(beta), self.m - 1
        height = log_ratio(self.p, self.law, beta, distance) - peak
        width = beta * np.sqrt((self.k + distance) / self.p.tt)
        off_centre = np.abs(self.free_alpha(beta) - 0.5)
        near, far = (_tail(np.abs(off_centre + side) / width, freedom, height) for side in (-0.5, 0.5))
        inside = off_centre < 0.5
        mass = np.where(inside, np.exp(height * inside) - near, near) - far
        return np.maximum(mass, 0) * width * np.exp(betaln(0.5, freedom / 2))


def _tail(beyond: np.ndarray, freedom: float, log_factor: np.ndarray) -> np.ndarray:
    """exp(log_factor) times the chance that Student's t exceeds `beyond`·√freedom.

    It is the Gaussian tail at √((freedom − ½)·log(1 + beyond²)), with a factor that makes the far tail's
    shape exact. scipy's own is ten times slower, and underflows.
    """
    square = beyond * beyond + 1e-300
    log = np.log1p(square)
    half_square = (freedom - 0.5) / 2 * log
    scaled_tail = _rough_erfcx(half_square) / 2
    return scaled_tail * np.sqrt(log / square) * np.exp(log_factor - half_square + log / 4)


def _rough_erfcx(square: np.ndarray) -> np.ndarray:
    """exp(x²)·erfc(x) from x², within 1%; exact in value and slope at 0, and far out."""
    a, scaled = np.pi / (np.pi - 2), np.pi * square
    return a / ((a - 1) * np.sqrt(scaled) + np.sqrt(scaled + a * a))
