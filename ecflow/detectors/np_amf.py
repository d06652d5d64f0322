"""`np-amf`: the additive model on a kernel density estimate of the background.

A few hundred kernels cannot fill 200 dimensions, and need not: clusters part in the leading principal
components. The density is a sum of kernels there, and one Gaussian in the other directions.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.special import logsumexp

from ecflow.backgrounds.projections import Projections
from ecflow.backgrounds.whitening import squared_norms
from ecflow.detectors.base import Scores, Training

KERNELS = 256
COMPONENTS = 8
POOL = 4096  # pixels in which neighbours are looked for; a quarter as many more choose the bandwidth
NEIGHBOURS = 48
# Keeps a kernel among duplicated pixels from shrinking to a point; a share of the usual variance.
LEAST_VARIANCE = 0.01
SLAB_CELLS = 2**15
CLIMBS = 2


@dataclass(frozen=True)
class Kernels:
    """Round Gaussians, each with a width of its own."""

    centres: np.ndarray  # (kernel, component)
    precisions: np.ndarray

    def log_terms(self, points: np.ndarray) -> np.ndarray:
        """Each kernel's log density, (point, kernel), up to a constant."""
        heights = self.centres.shape[1] * np.log(self.precisions) - self.precisions * squared_norms(
            self.centres
        )
        factors = np.vstack([self.centres.T * self.precisions, -self.precisions / 2, heights / 2])
        return np.column_stack([points, squared_norms(points), np.ones(len(points))]) @ factors


@dataclass(frozen=True)
class KernelFilter:
    mean: np.ndarray
    axes: np.ndarray  # (band, component): to the coordinates in which kernels are round
    kernels: Kernels
    targets: np.ndarray  # (target, component)
    rest_filters: np.ndarray  # (target, band): ⟨t, ·⟩ in the other directions
    rest_power: np.ndarray  # (target,): ⟨t, t⟩ there

    def __call__(self, p: Projections) -> Scores:
        score, alpha = np.empty((2, len(self.targets), len(p.pixels)))
        step = max(SLAB_CELLS // len(self.kernels.precisions), 1)
        for start in range(0, len(p.pixels), step):
            slab = slice(start, start + step)
            centred = p.pixels[slab] - self.mean
            points = centred @ self.axes
            terms = self.kernels.log_terms(points)
            terms -= terms.max(axis=1, keepdims=True)
            weights = _exp(terms.copy())
            for index, rest in enumerate(self.rest_filters @ centred.T):
                score[index, slab], alpha[index, slab] = self._test(index, points, rest, terms, weights)
        return Scores(score, alpha, 1.0)

    def _test(
        self, index: int, points: np.ndarray, rest: np.ndarray, terms: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """√(2·log ratio) and α. Taking αt from a pixel adds α·slope − α²·curvature/2 to each log term."""
        target, precisions = self.targets[index], self.kernels.precisions
        curvature = precisions * (target @ target) + self.rest_power[index]
        pixel_parts = np.column_stack([points @ target, np.ones(len(points)), rest])
        kernel_parts = np.vstack(
            [precisions, -precisions * (self.kernels.centres @ target), np.ones(len(precisions))]
        )
        slopes = pixel_parts @ kernel_parts
        # What one product with the kernels' weights should give: their sum, the curvature, the slope's parts.
        summands = np.column_stack([np.ones(len(precisions)), curvature, kernel_parts.T])

        def summed(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            sums = weights @ summands
            return (
                sums[:, 0],
                np.einsum("ij,ij->i", sums[:, 2:], pixel_parts) / sums[:, 0],
                sums[:, 1] / sums[:, 0],
            )

        # Start from the kernel that can explain the pixel best, and climb by mean shift.
        best = np.argmax(terms + np.square(np.maximum(slopes, 0)) / (2 * curvature), axis=1)
        following = np.maximum(slopes[np.arange(len(best)), best], 0) / curvature[best]
        for _ in range(CLIMBS + 1):
            alpha = following
            moved = (
                terms + (pixel_parts * alpha[:, None]) @ kernel_parts - np.outer(alpha * alpha / 2, curvature)
            )
            highest = moved.max(axis=1)
            moved -= highest[:, None]
            total, slope, bend = summed(_exp(moved))
            following = np.maximum(slope / bend, 0)
        total_at_zero, slope, bend = summed(weights)
        gain = highest + np.log(total / total_at_zero)
        # Where no α > 0 fits better, the slope at 0 goes on below zero, as amf does.
        better = gain > 1e-12
        return np.where(better, np.sqrt(2 * np.abs(gain)), slope / np.sqrt(bend)), np.where(
            better, alpha, slope / bend
        )


def _exp(logs: np.ndarray) -> np.ndarray:
    """In place. The floor avoids denormal numbers, which are slow."""
    return np.exp(np.maximum(logs, -300, out=logs), out=logs)


def fit(training: Training, kernels: int, components: int) -> KernelFilter:
    ellipsoid = training.scene.ellipsoid
    whitener = ellipsoid.whitener.matrix
    # In whitened coordinates, the leading components of the correlation matrix are the least of this one.
    scaled = whitener * np.sqrt(np.diag(training.scene.moments.covariance))
    leading = eigh(scaled @ scaled.T, subset_by_index=(0, min(components, len(whitener)) - 1))[1]
    pool = max(POOL, kernels)
    points = (training.sample.pixels[: pool + POOL // 4] - ellipsoid.mean) @ (whitener.T @ leading)
    pool = max(len(points) * pool // (pool + POOL // 4), 1)
    rounding, found = _place_kernels(points[:pool], kernels)
    found = _best_bandwidth(found, points[pool:] @ rounding)
    white_targets = training.request.targets_at(ellipsoid.mean) @ whitener.T
    rest = white_targets - white_targets @ leading @ leading.T
    return KernelFilter(
        ellipsoid.mean,
        axes=whitener.T @ leading @ rounding,
        kernels=found,
        targets=white_targets @ leading @ rounding,
        rest_filters=rest @ whitener,
        rest_power=squared_norms(rest),
    )


def _place_kernels(points: np.ndarray, count: int) -> tuple[np.ndarray, Kernels]:
    """A map that makes neighbourhoods round, and a kernel on the neighbourhood of each leading point."""
    components = points.shape[1]
    neighbours = min(NEIGHBOURS, len(points) // 8 + 1)
    rounding = np.eye(components)
    for _ in range(2):
        mapped = points @ rounding
        distances = squared_norms(mapped) - 2 * mapped[:count] @ mapped.T
        near = mapped[np.argpartition(distances, neighbours - 1, axis=1)[:, :neighbours]]
        centres = near.mean(axis=1)
        offsets = (near - centres[:, None]).reshape(-1, components)
        variances, axes = np.linalg.eigh(offsets.T @ offsets / len(offsets))
        step = axes / np.sqrt(variances + LEAST_VARIANCE * variances.mean() + 1e-6)
        rounding = rounding @ step
    spreads = np.square(offsets @ step).reshape(len(centres), -1).mean(axis=1)
    return rounding, Kernels(centres @ step, 1 / (spreads + LEAST_VARIANCE))


def _best_bandwidth(kernels: Kernels, held_out: np.ndarray) -> Kernels:
    """Widen all kernels by the factor under which pixels that placed none are likeliest."""
    trials = [Kernels(kernels.centres, kernels.precisions / 2**power) for power in np.arange(-1, 4.5, 0.5)]
    return max(trials, key=lambda trial: logsumexp(trial.log_terms(held_out), axis=1).sum())
