"""`quiet-ftmf`: the replacement model, on a background whose noise depends on its brightness.

A target that fills a share α of a pixel moves it along t − μ, and damps by 1 − α whatever else sets it apart
from the mean. `ec-ftmf` cannot tell that low residual energy from that of water or shadow. Here the energy to be
expected is predicted from the pixel's leading principal components, and only the shortfall counts.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from ecflow.backgrounds.projections import Projections
from ecflow.detectors.base import Scores, Training, products
from ecflow.detectors.baselines import TINY

PROBES = 4096
AXES = 4
MAX_ALPHA = 0.7
# Added to each squared distance, which with few bands comes near zero by chance.
ENERGY_FLOOR = 8.0
# Degrees of freedom. Clutter often has a large residual or looks like the target, and seldom has a small one.
HEAVY_NU, LIGHT_NU = 4.0, 30.0
SIGMA_POINTS = (0.1587, 0.5, 0.8413)
LEAST_SPREAD = 0.03


@dataclass(frozen=True)
class ResidualModel:
    slope: np.ndarray  # (band,): the log energy expected of x is slope·x + level
    level: np.ndarray  # (target, 1), as are the rest
    of_target: np.ndarray  # slope·t
    below: np.ndarray  # the spread of the log energy under what is expected
    above: np.ndarray
    along: np.ndarray  # the spread of the matched filter over the energy

    def __call__(self, p: Projections) -> Scores:
        sigmas, across = p.shared(_parts)
        alpha = np.clip(p.us / np.maximum(p.ss, TINY), 0, MAX_ALPHA)
        beta = 1 - alpha
        expected = products(self.slope[None], p.raw_pixels)[0]
        as_seen = self._log_density(sigmas, across, expected)
        unmixed = self._log_density(
            (sigmas - alpha * np.sqrt(p.ss)) / beta,
            across / (beta * beta),
            (expected - alpha * self.of_target) / beta,
        )
        # Where α is 0 the ratio is 0: go on below it, so that scores do not tie.
        return Scores(unmixed - as_seen + np.minimum(sigmas, 0), alpha, beta)

    def _log_density(self, sigmas: np.ndarray, across: np.ndarray, expected: np.ndarray) -> np.ndarray:
        energy = across + ENERGY_FLOOR
        excess = np.log(energy) - expected - self.level
        too_low = _log_student(np.minimum(excess, 0) / self.below, LIGHT_NU)
        too_high = _log_student(np.maximum(excess, 0) / self.above, HEAVY_NU)
        return too_low + too_high + _log_student(sigmas / (energy * self.along), HEAVY_NU)


def fit(training: Training) -> ResidualModel:
    probes = training.probes
    assert probes is not None
    pixels = probes.pixels
    slope = _energy_slope(pixels, np.log(probes.A + ENERGY_FLOOR), training.scene.moments.covariance)
    expected = pixels @ slope
    sigmas, energy = probes.shared(_parts)[0], residual_energy(probes)
    low, level, high = np.quantile(np.log(energy) - expected, SIGMA_POINTS, axis=1, keepdims=True)
    left, _, right = np.quantile(sigmas / energy, SIGMA_POINTS, axis=1, keepdims=True)
    return ResidualModel(
        slope,
        level,
        of_target=(probes.targets @ slope)[:, None],
        below=np.maximum(level - low, LEAST_SPREAD),
        above=np.maximum(high - level, LEAST_SPREAD),
        along=np.maximum((right - left) / 2, LEAST_SPREAD / (probes.dimensions + ENERGY_FLOOR)),
    )


def residual_energy(p: Projections) -> np.ndarray:
    """The squared distance that the target's direction leaves unexplained."""
    return p.shared(_parts)[1] + ENERGY_FLOOR


def _parts(p: Projections) -> tuple[np.ndarray, np.ndarray]:
    """A pixel's sigmas along t − μ, and its squared distance across that line."""
    sigmas = p.us / np.sqrt(np.maximum(p.ss, TINY))
    return sigmas, np.maximum(p.A - sigmas * sigmas, 0)


def _log_student(value: np.ndarray, freedom: float) -> np.ndarray:
    return -(freedom + 1) / 2 * np.log1p(value * value / freedom)


def _energy_slope(pixels: np.ndarray, log_energy: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Regress on the leading principal components, with the weights of a t law against outliers."""
    scale, bands = np.diag(covariance) ** -0.5, len(covariance)
    leading = (max(bands - AXES, 0), bands - 1)
    axes = eigh(covariance * scale * scale[:, None], subset_by_index=leading)[1] * scale[:, None]
    components = pixels @ axes
    design = np.column_stack([components - components.mean(axis=0), np.ones(len(pixels))])
    root_weight = np.ones(len(pixels))
    for _ in range(4):
        fitted = np.linalg.lstsq(design * root_weight[:, None], log_energy * root_weight, rcond=1e-6)[0]
        residual = log_energy - design @ fitted
        low, middle, _ = np.quantile(residual, SIGMA_POINTS)
        root_weight = (HEAVY_NU + np.square(residual / max(middle - low, LEAST_SPREAD))) ** -0.5
    return axes @ fitted[:-1]
