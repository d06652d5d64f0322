"""The three laws of the background. Each has the log likelihood −d·log β − (m/2)·log(k + q)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ecflow.backgrounds.projections import Projections, Values


@dataclass(frozen=True)
class Law:
    """Held as 1/m and k/m, so that the Gaussian is the plain case 0 and 1, and no limit is needed."""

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
