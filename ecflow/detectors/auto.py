"""`auto`: two ways for a pixel to hold the target, joined in one formula.

    score = √(fine² + broad²)

`fine` is for a small share of an exact spectrum: the sigmas of x = βz + αt against shade alone, under the run's
background. No noise is taken to shrink with β, so a quiet pixel is no evidence. `broad` is for an object whose
spectrum varies: the sigmas of `robust-mf`, times the abundance that they imply. docs/detectors.md gives the reasons.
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
VERSION = 2
MEMBERS = ("sub-pixel", "robust-mf")

# Each sum of squares starts from this many typical dimensions, since a few alone come near zero by chance.
PRIOR_DIMENSIONS = 8.0
# The share of the sample that is most like the target, and how many of the ways in which it differs are kept.
LOOKALIKE_SHARE, LOOKALIKE_AXES = 0.02, 8
# Solid targets cast shade far more often than clutter does. Shade of this many sigmas raises `fine` by half, and
# deep shade doubles it.
SHADE_SIGMAS = 8.0
# Fitting shade makes α noisier, so the estimates take it only from this many sigmas on.
PLAIN_SHADE_SIGMAS = 4.0
# The least and most sigmas of `robust-mf` that count as a full pixel. Between them, those of the pure target do.
FULL_SIGMAS = (4.0, 30.0)
# Of `broad` against `fine`. More finds more real objects, and fewer faint targets.
BROAD_WEIGHT = 0.85
# A smaller sample supports no `robust-mf`.
FEWEST_PIXELS = 64


class Mixture(NamedTuple):
    """The least-squares fit of x − μ = α·(t − μ) − λ·μ, in which neither α nor the shade λ may be negative."""

    sigmas: np.ndarray  # of that fit against shade alone; below 0 where it needs no target
    shade_sigmas: np.ndarray  # of λ with no target
    unexplained: np.ndarray  # the squared distance from the plane of t and μ
    alpha: np.ndarray
    beta: np.ndarray


@dataclass(frozen=True)
class Clutter:
    """The directions in which a pixel shows that its ground is unusual. No share of target or shade moves it there."""

    mean: np.ndarray
    filters: np.ndarray  # (filter, band): the scene's signal components, then each target's look-alike axes
    planes: np.ndarray  # (target, row, component): orthonormal rows that span t and μ among those components

    def __call__(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On (target, pixel): the signal's energy as a multiple of the usual, and the look-alike energy."""
        targets, rows, signal = self.planes.shape
        found = products(self.filters, pixels) - (self.filters @ self.mean)[:, None]
        leading = found[:signal]
        lookalike = found[signal:].T.reshape(len(pixels), targets, (len(found) - signal) // targets)
        across = squared_norms(leading.T) - np.square(self.planes @ leading).sum(axis=1)
        unusual = (np.maximum(across, 0) + PRIOR_DIMENSIONS) / (signal - rows + PRIOR_DIMENSIONS)
        return unusual, np.einsum("ntk,ntk->tn", lookalike, lookalike)


@dataclass(frozen=True)
class Auto:
    clutter: Clutter
    robust: robust_mf.RobustFilter | None
    full_sigmas: np.ndarray  # (target, 1)
    contrast: np.ndarray  # (target, 1): ⟨s, s⟩ under the global statistics

    def __call__(self, p: Projections) -> Scores:
        fit, (unusual, lookalike) = mixture(p), self.clutter(p.raw_pixels)
        # As under a t law, a pixel's variance along the target follows its energy in the other directions.
        usual = p.dimensions + PRIOR_DIMENSIONS
        energy = (fit.unexplained + PRIOR_DIMENSIONS) / usual
        shade = np.square(np.maximum(fit.shade_sigmas, 0))
        fine = fit.sigmas / np.sqrt((energy + lookalike / usual) * unusual)
        fine *= 1 + shade / (shade + SHADE_SIGMAS**2 * energy)
        # A narrow background magnifies the clutter that it misses too. So go halfway from its sigmas to abundance.
        fine *= np.sqrt(np.sqrt(np.minimum(self.contrast / np.maximum(p.ss, TINY), 1)))

        robust = np.maximum(self.robust.sigmas(p.raw_pixels), 0) if self.robust else 0.0
        broad, positive = BROAD_WEIGHT * robust * robust / self.full_sigmas, np.maximum(fine, 0)
        # The negative part of `fine` keeps low scores from tying.
        score = np.sqrt(positive * positive + broad * broad) + (fine - positive)
        return Scores(score, fit.alpha, fit.beta, (broad > positive).view(np.int8))


def fit(training: Training) -> Auto:
    targets, ellipsoid = training.request.targets.spectra, training.scene.ellipsoid
    robust = robust_mf.fit(training) if len(training.sample) >= FEWEST_PIXELS else None
    pure = np.diag(robust.sigmas(targets)) if robust else np.zeros(len(targets))
    contrast = squared_norms(ellipsoid.whitener(targets - ellipsoid.mean))
    return Auto(_clutter(training), robust, np.clip(pure, *FULL_SIGMAS)[:, None], contrast[:, None])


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

    shaded = (shade > 0) & (plane - along * along > PLAIN_SHADE_SIGMAS**2)
    alpha = np.clip(np.where(shaded, shaded_alpha, p.us / ss), 0, 1)
    beta = np.maximum(1 - alpha - shaded * shade, 0)
    return Mixture(sigmas, shade_sigmas, np.maximum(p.A - plane, 0), alpha, beta)


def _clutter(training: Training) -> Clutter:
    scene, targets = training.scene, training.request.targets.spectra
    ellipsoid, signal = scene.ellipsoid, scene.signal.filters
    both = np.stack([np.broadcast_to(ellipsoid.mean, targets.shape), targets], axis=2)
    planes = np.linalg.qr(signal @ both).Q.swapaxes(1, 2)
    lookalikes = _lookalike_filters(training.sample.pixels[: robust_mf.FIT_PIXELS], ellipsoid, both)
    return Clutter(ellipsoid.mean, np.vstack([signal, *lookalikes]), planes)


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
