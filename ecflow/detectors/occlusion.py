"""The models in which the target hides part of the background, and the three laws of that background.

Replacement is x = (1 − α)z + αt; the modified model is x = βz + αt. In both, once α is written in terms of β,
the squared distance of the implied background z is a quadratic in 1/β, and the best β is a quadratic's root.
If a share `noise` of the variance is the sensor's, which no target hides, x has the covariance v·R in place of β²·R,
with v = noise + (1 − noise)·β².
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ecflow.backgrounds.projections import Projections, Values
from ecflow.detectors.base import Scores

# A pixel that equals the target has β = 0 and an infinite score.
BETA_FLOOR = 1e-4
BISECTIONS = 36


@dataclass(frozen=True)
class Law:
    """The log likelihood −d·log β − (m/2)·log(k + q).

    It is held as 1/m and k/m, so that the Gaussian is the plain case 0 and 1, and no limit is needed.
    """

    inverse_m: Values
    k_over_m: Values

    def gain(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The rise in log density when the squared distance goes from `before` to `after`."""
        if np.ndim(self.inverse_m) == 0 and self.inverse_m == 0:
            return (before - after) / 2
        ratio = (before - after) / (self.k_over_m / self.inverse_m + after)
        # Rounding can reach −1 when `after` is vast.
        return np.log1p(np.maximum(ratio, np.nextafter(-1, 0))) / (2 * self.inverse_m)


LawOf = Callable[[Projections], Law]


def gaussian(p: Projections) -> Law:
    return Law(0.0, 1.0)


def student(p: Projections) -> Law:
    """The multivariate t with covariance R: m = d + ν, k = ν − 2."""
    inverse_m = 1 / (p.dimensions + p.nu)
    return Law(inverse_m, (p.nu - 2) * inverse_m if inverse_m else 1.0)


def one_step(p: Projections) -> Law:
    """Mean and covariance estimated from N pixels: m = k = N + 1.

    With N ≤ d, which only loading or shrinkage allows, the likelihood has no maximum; N is then d + 1.
    """
    return Law(1 / (np.maximum(p.count, p.dimensions + 1) + 1), 1.0)


@dataclass(frozen=True)
class Quadratic:
    """q(β) = |u/β + (1/β − 1)·v|² = a + b/β + c/β², given by the products of u and v."""

    uu: np.ndarray
    uv: np.ndarray
    a: Values

    @cached_property
    def half_b(self) -> np.ndarray:
        return -self.uv - self.a

    @cached_property
    def c(self) -> np.ndarray:
        return np.maximum(self.uu + self.uv - self.half_b, 0)

    def __call__(self, beta: Values) -> np.ndarray:
        # In this form q(1) is exactly uu, however large a is.
        inverse = 1 / beta
        excess = inverse - 1
        return np.maximum(inverse * (inverse * self.uu + 2 * excess * self.uv) + excess * excess * self.a, 0)

    def unscaled(self, beta: np.ndarray) -> np.ndarray:
        """β²·q(β), which is finite at 0."""
        lost = 1 - beta
        return np.maximum(self.uu + lost * (2 * self.uv + lost * self.a), 0)

    def best_beta(self, d: int, law: Law) -> np.ndarray:
        """The positive root of d(k + a)β² + (d − m/2)bβ + (d − m)c, here divided by m."""
        square = d * (law.k_over_m + self.a * law.inverse_m)
        half_linear = (d * law.inverse_m - 0.5) * self.half_b
        minus_constant = (1 - d * law.inverse_m) * self.c
        # Of the root's two forms, take the one that adds.
        total = np.sqrt(half_linear * half_linear + square * minus_constant) + np.abs(half_linear)
        root = total / square
        np.divide(minus_constant, total, out=root, where=half_linear > 0)
        return np.clip(root, BETA_FLOOR, 1, out=root)


def replacing(p: Projections) -> Quadratic:
    """α = 1 − β."""
    return Quadratic(p.A, -p.us, p.ss)


def free_alpha(p: Projections) -> Quadratic:
    """α at its best for each β, which projects the target's direction out."""
    along = p.ut / p.tt
    return Quadratic(p.A - along * p.ut, p.um - along * p.tm, np.maximum(p.mm - p.tm * p.tm / p.tt, 0))


def zero_alpha(p: Projections) -> Quadratic:
    """α = 0: shade alone."""
    return Quadratic(p.A, p.um, p.mm)


def log_ratio(p: Projections, law: Law, beta: Values, distance: np.ndarray) -> np.ndarray:
    """The log likelihood ratio, given β and the squared distance of the background that it implies."""
    return law.gain(p.A, distance) - p.dimensions * np.log(beta)


def _best(p: Projections, law: Law, q: Quadratic, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """The greatest log likelihood ratio, and its β."""
    if noise:
        return _best_with_noise(p, law, q, noise)
    beta = q.best_beta(p.dimensions, law)
    return log_ratio(p, law, beta, q(beta)), beta


def _best_with_noise(p: Projections, law: Law, q: Quadratic, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """The slope of the log likelihood has the sign of a cubic in β that falls at both ends.

    So there are at most two maxima, one on each side of its turning points.
    """
    # The floor keeps the cubic a cubic.
    d, ground = p.dimensions, max(1 - noise, 1e-12)
    # The slope is that of (m − d)·log v − m·log(k·v + Q), here times v·(k·v + Q)/2m.
    kept, square = ground * (1 - d * law.inverse_m), q.a * law.inverse_m + ground * law.k_over_m
    c3 = -d * ground * square
    c2 = (2 * kept - ground) * q.half_b
    c1 = kept * q.c - noise * (q.a + d * ground * law.k_over_m)
    c0 = -noise * q.half_b
    c3, c2, c1, c0 = np.broadcast_arrays(c3, c2, c1, c0)

    with np.errstate(divide="ignore", invalid="ignore"):
        total = -(c2 + np.copysign(np.sqrt(c2 * c2 - 3 * c3 * c1), c2))
        turns = np.sort(np.nan_to_num([total / (3 * c3), c1 / total], nan=1.0).clip(0, 1), axis=0)
    low, high = np.stack([np.zeros_like(c0), turns[1]]), np.stack([turns[0], np.ones_like(c0)])
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        rising = ((c3 * middle + c2) * middle + c1) * middle + c0 > 0
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)

    variance = noise + ground * high * high
    ratios = law.gain(p.A, q.unscaled(high) / variance) - d / 2 * np.log(variance)
    second = ratios[1] >= ratios[0]
    return np.where(second, ratios[1], ratios[0]), np.where(second, high[1], high[0])


def replacement(law_of: LawOf, p: Projections, noise: float = 0) -> Scores:
    return p.shared(_replacement, law_of, noise)


def _replacement(p: Projections, law_of: LawOf, noise: float) -> Scores:
    score, beta = _best(p, law_of(p), p.shared(replacing), noise)
    return Scores(score, 1 - beta, beta)


def modified(law_of: LawOf, p: Projections, alpha_floor: bool = True, noise: float = 0) -> Scores:
    return p.shared(_modified, law_of, alpha_floor, noise)


def _modified(p: Projections, law_of: LawOf, alpha_floor: bool, noise: float) -> Scores:
    law = law_of(p)
    score, beta = _best(p, law, p.shared(free_alpha), noise)
    alpha = (p.ut + (1 - beta) * p.tm) / p.tt
    if alpha_floor:
        (shade_score, shade_beta), negative = _best(p, law, p.shared(zero_alpha), noise), alpha < 0
        score, beta = np.where(negative, shade_score, score), np.where(negative, shade_beta, beta)
        alpha = np.maximum(alpha, 0)
    return Scores(score, alpha, beta)


def implied_distance(p: Projections, alpha: Values, beta: Values) -> np.ndarray:
    """The squared distance of z = (x − αt)/β from the mean."""
    lost = 1 - beta
    shaded = p.A + lost * (2 * p.um + lost * p.mm)
    return np.maximum(shaded + alpha * (alpha * p.tt - 2 * (p.ut + lost * p.tm)), 0) / (beta * beta)


def clairvoyant(law_of: LawOf, p: Projections, alpha: float, beta: float) -> Scores:
    return Scores(log_ratio(p, law_of(p), beta, implied_distance(p, alpha, beta)))


def full_pixel(p: Projections, spread: float) -> Scores:
    """A target that fills its pixel, and varies about its spectrum as the background does."""
    from_target = np.maximum(p.A - 2 * p.us + p.ss, 0) / spread**2
    return Scores(student(p).gain(p.A, from_target) - p.dimensions * np.log(spread))
