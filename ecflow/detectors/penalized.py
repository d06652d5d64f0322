"""`penalized`: the modified model, at a price of δ²/2σ² for δ = α + β − 1.

At a given δ, x − δt follows the replacement model, so β has its closed form and only δ is searched for. The
best δ lies between that of `ec-ftmf`, 0, and that of `ec-2spade`, and there may be a peak near either.
"""

from dataclasses import dataclass, replace

import numpy as np

from ecflow.backgrounds.projections import Projections
from ecflow.detectors.base import Scores
from ecflow.detectors.occlusion import BETA_FLOOR, Quadratic, log_ratio, modified, student

# Shares of the way to ec-2spade's δ at which to look for a peak. One at that end can be very narrow.
STOPS = np.array([0, 0.1, 0.3, 0.55, 0.75, 0.9, 0.97, 0.995, 1])
REFINEMENTS = 10


def penalized(p: Projections, sigma: float, alpha_floor: bool = True) -> Scores:
    alpha, beta = modified(student, p, alpha_floor).estimates()
    # Beyond these the limits are long reached, and σ² might overflow.
    sigma = min(max(sigma, 1e-30), 1e30)
    path = _Path(p, alpha + beta - 1, sigma, alpha_floor)
    slopes = np.stack([path.slope(share) for share in STOPS])
    rising = slopes > 0
    rising[0], rising[-1] = True, False
    first, last = np.argmin(rising, axis=0) - 1, len(STOPS) - 1 - np.argmax(rising[::-1], axis=0)
    best = path.scores(_peak(path, slopes, first))
    two_peaks = first != last
    if two_peaks.any():
        second_path = _Path(_select(p, two_peaks), path.end[two_peaks], sigma, alpha_floor)
        second = second_path.scores(_peak(second_path, slopes[:, two_peaks], last[two_peaks]))
        better = second.score > best.score[two_peaks]
        for kept, other in zip(
            (best.score, *best.estimates()), (second.score, *second.estimates()), strict=True
        ):
            kept[two_peaks] = np.where(better, other, kept[two_peaks])
    return best


def _select(p: Projections, chosen: np.ndarray) -> Projections:
    """The chosen pairs of target and pixel, in one row."""
    names = ("A", "um", "mm", "ut", "tm", "tt", "ss")
    return replace(p, **{name: np.broadcast_to(getattr(p, name), chosen.shape)[chosen] for name in names})


@dataclass(frozen=True)
class _Path:
    """The best fit at each δ from 0 to `end`."""

    p: Projections
    end: np.ndarray
    sigma: float
    alpha_floor: bool

    def _fit(self, delta: np.ndarray) -> tuple[Quadratic, np.ndarray]:
        p = self.p
        q = Quadratic(p.A + delta * (delta * p.tt - 2 * p.ut), delta * (p.tt - p.tm) - p.us, p.ss)
        beta = q.best_beta(p.dimensions, student(p))
        return q, np.minimum(beta, np.maximum(1 + delta, BETA_FLOOR)) if self.alpha_floor else beta

    def scores(self, share: np.ndarray) -> Scores:
        delta = share * self.end
        q, beta = self._fit(delta)
        score = log_ratio(self.p, student(self.p), beta, q(beta)) - np.square(delta / self.sigma) / 2
        return Scores(score, 1 + delta - beta, beta)

    def slope(self, share: np.ndarray) -> np.ndarray:
        """Of the score, along the path."""
        p, law, delta = self.p, student(self.p), share * self.end
        q, beta = self._fit(delta)
        distance, alpha, lost = q(beta), 1 + delta - beta, 1 - beta
        weight = 1 / (law.k_over_m + law.inverse_m * distance)
        slope = weight * (p.ut + lost * p.tm - alpha * p.tt) / (beta * beta)
        if self.alpha_floor:
            # Where α is held at 0, it is β that moves with δ.
            by_beta = (weight * (distance + (p.um + lost * p.mm) / beta) - p.dimensions) / beta
            slope = np.where((alpha <= 0) & (self.end < 0), np.minimum(by_beta, 0), slope)
        return (slope - delta / self.sigma**2) * self.end


def _peak(path: _Path, slopes: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Where the slope crosses zero after `stop`, by the Illinois method."""
    old, new = STOPS[stop], STOPS[stop + 1]
    old_slope = np.maximum(np.take_along_axis(slopes, stop[None], 0)[0], 0)
    new_slope = np.minimum(np.take_along_axis(slopes, stop[None] + 1, 0)[0], 0)
    for _ in range(REFINEMENTS):
        gap = new_slope - old_slope
        step = np.divide(new_slope, gap, out=np.zeros_like(gap), where=gap != 0)
        share = new + (old - new) * np.clip(step, 0, 1)
        slope = path.slope(share)
        crossed = (slope > 0) != (new_slope > 0)
        old, old_slope = np.where(crossed, new, old), np.where(crossed, new_slope, old_slope / 2)
        new, new_slope = share, slope
    return new
