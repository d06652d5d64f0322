"""`auto`: the stronger of two ways for a pixel to hold the target.

`fine` is for a small share of an exact spectrum: the sigmas of x = βz + αt against shade alone, under the run's
background. No noise is taken to shrink with β, so a quiet pixel is no evidence. `broad` is for an object whose
spectrum varies: the sigmas of `robust-mf`, times the abundance that they imply. It has a ceiling, so that a scene's
look-alikes cannot bury what `fine` finds.

    fine  = σ/√((E + K)·G) · (1 + h²/(h² + 64·E)) · T
    broad = min(r·a + min(fine, 0), a^¼·max(3.6, T·√d·ace))

σ and h are the sigmas of the target and of shade alone. E is the pixel's energy off the plane of t and μ, K its energy
along the look-alikes' axes, and G is E within the leading principal components, where heavy-tailed clutter shows.
T is the trust in a narrow background, r the positive sigmas of `robust-mf`, and a the abundance that they imply.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ecflow.backgrounds.ellipsoid import Ellipsoid
from ecflow.backgrounds.projections import Projections
from ecflow.backgrounds.whitening import squared_norms
from ecflow.detectors import robust_mf
from ecflow.detectors.base import Scores, Training, products
from ecflow.detectors.baselines import TINY

# Raise it with any change that moves the scores, here or in `robust-mf`.
VERSION = 3
MEMBERS = ("sub-pixel", "robust-mf")

# Each sum of squares starts from this many typical dimensions, since a few alone come near zero by chance.
PRIOR_DIMENSIONS = 8.0
# The share of the sample that is most like the target, and how many of the ways in which it differs are kept.
LOOKALIKE_SHARE = 0.02
LOOKALIKE_AXES = 8
# Solid targets cast shade far more often than clutter does. Shade of this many sigmas raises `fine` by half, and
# deep shade doubles it.
SHADE_SIGMAS = 8.0
# What noise seldom reaches and a faint target does. It is all that a full pixel can claim unless `ace` agrees.
CLEAR_SIGMAS = 3.6
# Real objects are never quite the spectrum given, so this many sigmas of `robust-mf` always count as a full pixel.
FULL_SIGMAS = 30.0


class Mixture(NamedTuple):
    """The least-squares fit of x − μ = α·(t − μ) − λ·μ, in which neither α nor the shade λ may be negative."""

    sigmas: np.ndarray  # of that fit against shade alone; below 0 where it needs no target
    shade_sigmas: np.ndarray  # of λ with no target
    unexplained: np.ndarray  # the squared distance from the plane of t and μ
    alpha: np.ndarray
    beta: np.ndarray


@dataclass(frozen=True)
class Auto:
    mean: np.ndarray
    filters: np.ndarray  # (filter, band): the scene's signal components, then each target's look-alike axes
    planes: np.ndarray  # (target, row, component): orthonormal rows that span t and μ among those components
    contrast: np.ndarray  # (target, 1): ⟨s, s⟩ under the global statistics
    robust: robust_mf.RobustFilter
    full_sigmas: np.ndarray  # (target, 1): of `robust-mf`, for a full pixel

    def __call__(self, p: Projections) -> Scores:
        fit = mixture(p)
        # A narrow background magnifies the clutter that it misses too. So go halfway from its sigmas to abundance.
        trust = np.sqrt(np.sqrt(np.minimum(self.contrast / np.maximum(p.ss, TINY), 1)))
        energy = (fit.unexplained + PRIOR_DIMENSIONS) / (p.dimensions + PRIOR_DIMENSIONS)
        shade = np.square(np.maximum(fit.shade_sigmas, 0))
        fine = trust * fit.sigmas / np.sqrt(self._variance(p, energy))
        fine *= 1 + shade / (shade + SHADE_SIGMAS**2 * energy)

        sigmas = np.maximum(self.robust.sigmas(p.raw_pixels), 0)
        abundance = sigmas / self.full_sigmas
        ace_sigmas = trust * p.us * np.sqrt(p.dimensions / np.maximum(p.ss * p.A, TINY))
        ceiling = np.maximum(ace_sigmas, CLEAR_SIGMAS) * np.sqrt(np.sqrt(abundance))
        # The negative part of `fine` keeps low scores from piling up at 0, which `find` would take for a floor.
        broad = np.minimum(sigmas * abundance + np.minimum(fine, 0), ceiling)
        return Scores(np.maximum(fine, broad), fit.alpha, fit.beta, (broad > fine).view(np.int8))

    def _variance(self, p: Projections, energy: np.ndarray) -> np.ndarray:
        """Along the target. As under a t law, it follows a pixel's energy where no target or shade moves it."""
        targets, rows, signal = self.planes.shape
        found = products(self.filters, p.raw_pixels) - (self.filters @ self.mean)[:, None]
        leading = found[:signal]
        across = squared_norms(leading.T) - np.square(self.planes @ leading).sum(axis=1)
        unusual = (np.maximum(across, 0) + PRIOR_DIMENSIONS) / (signal - rows + PRIOR_DIMENSIONS)
        alike = found[signal:].T.reshape(found.shape[1], targets, (len(found) - signal) // targets)
        return (energy + np.einsum("ntk,ntk->tn", alike, alike) / (p.dimensions + PRIOR_DIMENSIONS)) * unusual


def fit(training: Training) -> Auto:
    targets = training.request.targets.spectra
    ellipsoid = training.scene.ellipsoid
    signal = training.scene.signal.filters
    both = np.stack([np.broadcast_to(ellipsoid.mean, targets.shape), targets], axis=2)
    planes = np.linalg.qr(signal @ both).Q.swapaxes(1, 2)
    lookalikes = _lookalike_filters(training.sample.pixels[: robust_mf.FIT_PIXELS], ellipsoid, both)
    contrast = squared_norms(ellipsoid.whitener(targets - ellipsoid.mean))[:, None]
    robust = robust_mf.fit(training)
    full_sigmas = np.clip(np.diag(robust.sigmas(targets)), CLEAR_SIGMAS, FULL_SIGMAS)[:, None]
    return Auto(ellipsoid.mean, np.vstack([signal, *lookalikes]), planes, contrast, robust, full_sigmas)


def mixture(p: Projections) -> Mixture:
    mm, ss, sm = np.maximum(p.mm, TINY), np.maximum(p.ss, TINY), p.tm - p.mm
    # The part of t − μ that no change of brightness gives. The floor stands for rounding, where t is a multiple of μ.
    colour = np.maximum(ss - sm * sm / mm, 1e-9 * ss)
    shade_sigmas, along = -p.um / np.sqrt(mm), p.us / np.sqrt(ss)
    shaded_alpha = (p.us - p.um * sm / mm) / colour
    across_shade = shaded_alpha * np.sqrt(colour)
    shade = (shaded_alpha * sm - p.um) / mm

    plane = across_shade * across_shade + shade_sigmas * shade_sigmas
    signed = np.where(shade > 0, across_shade, along)
    gain = np.where(shade > 0, plane, along * along) - np.square(np.maximum(shade_sigmas, 0))
    sigmas = np.where(signed > 0, np.sqrt(np.maximum(gain, 0)), signed)

    # Fitting shade makes α noisier, so the estimates take it only where it is clear.
    shaded = (shade > 0) & (plane - along * along > CLEAR_SIGMAS**2)
    alpha = np.clip(np.where(shaded, shaded_alpha, p.us / ss), 0, 1)
    beta = np.maximum(1 - alpha - shaded * shade, 0)
    return Mixture(sigmas, shade_sigmas, np.maximum(p.A - plane, 0), alpha, beta)


def _lookalike_filters(pixels: np.ndarray, ellipsoid: Ellipsoid, both: np.ndarray) -> list[np.ndarray]:
    """For each target, the principal axes of what sets the most target-like pixels apart from it.

    Each is scaled by the spread of those pixels along it. `both` holds μ and t, on (target, band, 2).
    """
    whitener = ellipsoid.whitener
    rank, count = whitener.rank, max(round(LOOKALIKE_SHARE * len(pixels)), 1)
    axes = min(LOOKALIKE_AXES, rank // 4)
    if not axes:
        return []
    planes, triangles = np.linalg.qr(whitener.matrix @ both)
    colours = planes[:, :, 1] * np.sign(triangles[:, 1:, 1])
    filters = []
    for plane, likeness in zip(planes, products(colours @ whitener.matrix, pixels), strict=True):
        alike = whitener.consume(pixels[np.argsort(-likeness, kind="stable")[:count]] - ellipsoid.mean)
        alike -= alike @ plane @ plane.T
        # Fewer pixels than bands would each make an axis of their own noise, so they count for less.
        variances, vectors = eigh(alike.T @ alike / max(count, rank), subset_by_index=(rank - axes, rank - 1))
        filters.append((vectors * np.sqrt(np.maximum(variances, 0))).T @ whitener.matrix)
    return filters
