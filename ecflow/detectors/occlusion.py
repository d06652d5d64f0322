"""The two models in which the target hides part of the background.

Replacement is x = (1 − α)z + αt; the modified model is x = βz + αt. In both, once α is written in terms of β,
the squared distance of the implied background z is a quadratic in 1/β, and the best β is a quadratic's root.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ecflow.backgrounds.projections import Projections, Values
from ecflow.detectors.base import Scores
from ecflow.detectors.laws import Law, LawOf

# A pixel that equals the target has β = 0 and an infinite score.
BETA_FLOOR = 1e-4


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


def replacement(law_of: LawOf, p: Projections) -> Scores:
    return p.shared(_replacement, law_of)


def _replacement(p: Projections, law_of: LawOf) -> Scores:
    law, q = law_of(p), p.shared(replacing)
    beta = q.best_beta(p.dimensions, law)
    return Scores(log_ratio(p, law, beta, q(beta)), 1 - beta, beta)


def modified(law_of: LawOf, p: Projections, alpha_floor: bool = True) -> Scores:
    return p.shared(_modified, law_of, alpha_floor)


def _modified(p: Projections, law_of: LawOf, alpha_floor: bool) -> Scores:
    law, q = law_of(p), p.shared(free_alpha)
    beta = q.best_beta(p.dimensions, law)
    alpha, distance = (p.ut + (1 - beta) * p.tm) / p.tt, q(beta)
    if alpha_floor:
        shade = p.shared(zero_alpha)
        shade_beta, negative = shade.best_beta(p.dimensions, law), alpha < 0
        beta = np.where(negative, shade_beta, beta)
        distance = np.where(negative, shade(shade_beta), distance)
        alpha = np.maximum(alpha, 0)
    return Scores(log_ratio(p, law, beta, distance), alpha, beta)


def implied_distance(p: Projections, alpha: Values, beta: Values) -> np.ndarray:
    """The squared distance of z = (x − αt)/β from the mean."""
    lost = 1 - beta
    shaded = p.A + lost * (2 * p.um + lost * p.mm)
    return np.maximum(shaded + alpha * (alpha * p.tt - 2 * (p.ut + lost * p.tm)), 0) / (beta * beta)


def clairvoyant(law_of: LawOf, p: Projections, alpha: float, beta: float) -> Scores:
    return Scores(log_ratio(p, law_of(p), beta, implied_distance(p, alpha, beta)))
