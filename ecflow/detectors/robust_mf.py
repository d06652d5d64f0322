"""`robust-mf`: a matched filter for real objects, whose spectra are never quite the one that was given.

It fits a background of its own to the pixel sample. Square roots even out the noise of bright and dark
pixels; loading keeps the filter off the fine detail in which objects differ; the most target-like pixels are
left out of the statistics; and each pixel is compared with the land cover that it is nearest to.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh
from scipy.special import ndtri

from ecflow.backgrounds.projections import Projections
from ecflow.backgrounds.whitening import squared_norms
from ecflow.detectors.base import Scores, Training, products
from ecflow.detectors.baselines import TINY

LOADING = 2e-3
LEAVE_OUT = 0.01
CLASSES = 4

FIT_PIXELS = 16384
CLUSTER_PIXELS = 4096
CLUSTER_AXES = 8
# A class whose mean holds more of the target than this is the target, and no background.
MOSTLY_TARGET = 0.75


@dataclass(frozen=True)
class RobustFilter:
    """One affine filter for each class and target, on the pixels' square roots."""

    offset: np.ndarray  # (band,), added before the root
    # (class, 1 + target, band). A pixel's class is the one whose first filter gives most.
    filters: np.ndarray
    levels: np.ndarray  # (class, 1 + target), subtracted from what the filters give

    def __call__(self, p: Projections) -> Scores:
        return Scores(self.sigmas(p.raw_pixels))

    def sigmas(self, pixels: np.ndarray) -> np.ndarray:
        """On (target, pixel)."""
        found = products(np.concatenate(self.filters), pixels, partial(_roots, offset=self.offset))
        found = found.T.reshape(-1, *self.levels.shape)
        labels = np.argmax(found[:, :, 0] - self.levels[:, 0], axis=1)
        rows = np.arange(len(labels)) * len(self.levels) + labels
        own = found.reshape(-1, found.shape[2]).take(rows, axis=0) - self.levels.take(labels, axis=0)
        return np.ascontiguousarray(own[:, 1:].T)


def fit(
    training: Training, loading: float = LOADING, leave_out: float = LEAVE_OUT, classes: int = CLASSES
) -> RobustFilter:
    pixels = training.sample.pixels[:FIT_PIXELS]
    # Data that goes below zero is lifted well clear of it, where the root is nearly straight.
    lowest = pixels.min(axis=0, initial=0).astype(np.float64)
    offset = 0.2 * np.abs(pixels[:CLUSTER_PIXELS], dtype=np.float32).mean(dtype=np.float64) - 2 * lowest
    roots = _roots(pixels, offset).astype(np.float64)
    origin = roots.mean(axis=0)
    roots -= origin
    cover = _LandCover(roots, origin, loading, classes)
    fits = [
        cover.fit(target, leave_out) for target in _roots(training.request.targets.spectra, offset) - origin
    ]
    nearness = cover.centres, squared_norms(cover.centres) / 2
    filters, levels = (np.stack(parts, axis=1) for parts in zip(nearness, *fits, strict=True))
    return RobustFilter(offset, filters, levels + filters @ origin)


class _LandCover:
    """The centred sample and its classes: all that the targets share."""

    def __init__(self, roots: np.ndarray, origin: np.ndarray, loading: float, classes: int) -> None:
        count, bands = roots.shape
        self.roots, self.scatter = roots, roots.T @ roots
        # An object departs from its spectrum by some share of each band's level.
        power = origin**2 + TINY
        self.load = np.diag(loading * power * max(np.mean(np.diag(self.scatter) / count / power), 1e-16))
        self.factor = cho_factor(self.scatter / count + self.load, lower=True)
        axes = eigh(self.scatter, subset_by_index=(max(bands - CLUSTER_AXES, 0), bands - 1))[1]
        self.centres = _cluster(roots[:CLUSTER_PIXELS] @ axes, classes) @ axes.T
        self.labels = _nearest(roots, self.centres)
        self.membership = _membership(self.labels, classes)
        self.sizes, self.sums = self.membership.sum(axis=1), self.membership @ roots

    def fit(self, target: np.ndarray, leave_out: float) -> tuple[np.ndarray, np.ndarray]:
        """Each class's filter and level, scaled so that scores are in sigmas of the background."""
        likeliest, in_target_class = self._target_like(target, leave_out)
        means, within = self._statistics_without(likeliest | in_target_class)
        directions = cho_solve(cho_factor(within + self.load, lower=True), (target - means).T).T
        # Halfway between sigmas and abundance, since real objects fill their pixels to a like share on any cover.
        separation = np.einsum("kb,kb->k", directions, target - means)
        directions /= np.maximum(separation, 1)[:, None] ** 0.75
        levels = np.einsum("kb,kb->k", directions, means)
        scores = (self.roots @ directions.T - levels)[np.arange(len(self.labels)), self.labels]
        median, high = np.quantile(scores[~in_target_class], [0.5, 0.95])
        sigma = (high - median) / ndtri(0.95) if high > median else 1.0
        return directions / sigma, (levels + median) / sigma

    def _target_like(self, target: np.ndarray, leave_out: float) -> tuple[np.ndarray, np.ndarray]:
        """The pixels that a plain loaded filter ranks first, and those in a class that it takes for the target."""
        direction = cho_solve(self.factor, target)
        scores = self.roots @ direction
        is_target_class = self.sums @ direction > MOSTLY_TARGET * (target @ direction) * self.sizes
        in_target_class = is_target_class[self.labels]
        # What most of the scene is made of is its background, whatever it looks like.
        in_target_class &= leave_out > 0 and in_target_class.mean() < 0.5
        return scores > np.quantile(scores, 1 - leave_out), in_target_class

    def _statistics_without(self, left_out: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each class's mean, and the covariance within classes. An emptied class takes the mean of the rest."""
        out, out_membership = self.roots[left_out], self.membership[:, left_out]
        sums = self.sums - out_membership @ out
        sizes = (self.sizes - out_membership.sum(axis=1))[:, None]
        means = np.where(sizes > 0, sums / np.maximum(sizes, 1), sums.sum(axis=0) / sizes.sum())
        return means, (self.scatter - out.T @ out - means.T @ (sizes * means)) / sizes.sum()


def _roots(pixels: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """In float32, which is faster, and rounds a pixel alike wherever it lies in a tile."""
    lifted = np.add(pixels, offset.astype(np.float32), dtype=np.float32, casting="unsafe")
    return np.sqrt(lifted if lifted.min() >= 0 else np.maximum(lifted, 0), out=lifted)


def _nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return np.argmax(points @ centres.T - squared_norms(centres) / 2, axis=1)


def _membership(labels: np.ndarray, classes: int) -> np.ndarray:
    return (labels == np.arange(classes)[:, None]).astype(np.float64)


def _cluster(points: np.ndarray, classes: int) -> np.ndarray:
    """Centres by k-means, from no random start: the widest class is halved until there are enough."""
    labels = np.zeros(len(points), int)
    for new in range(1, classes):
        groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        widest = max(groups, key=lambda group: len(group) * points[group].var(axis=0).sum())
        offsets = points[widest] - points[widest].mean(axis=0)
        labels[widest[offsets @ np.linalg.eigh(offsets.T @ offsets)[1][:, -1] > 0]] = new
    for _ in range(10):
        membership = _membership(labels, classes)
        centres = membership @ points / np.maximum(membership.sum(axis=1, keepdims=True), 1)
        labels = _nearest(points, centres)
    return centres
