"""`multiscale`: the mean that a pixel's neighbours predict, the covariance of its ring, and the axes of the scene.

Neighbours tell of a pixel's ground and not of its noise, so the scene teaches how far to follow them in each direction.
A ring holds too few pixels for a covariance of all bands. So the residuals from those means are whitened along their
principal axes, and the ring gives a full covariance of the leading components and a variance of each other one.
Outliers enter no mean and no ring, so that an object does not erase itself.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ecflow.backgrounds.base import FittedBackground, RunShape
from ecflow.backgrounds.block import Block, Quality
from ecflow.backgrounds.ellipsoid import Batches, Ellipsoid, batched
from ecflow.backgrounds.projections import Request
from ecflow.backgrounds.rings import Ring, Windowed
from ecflow.backgrounds.sample import Sample, drawn
from ecflow.backgrounds.scene_model import SceneModel, estimate_nu
from ecflow.backgrounds.whitening import Whitener, row_products, squared_norms
from ecflow.errors import EcflowError, warn

if TYPE_CHECKING:
    from ecflow.kernels.ring_precisions import Precisions

COMPONENTS = 24
WINDOW = 17
LEAST_RING_WIDTH = 5  # of the default ring, where a guard or a step is large
NEIGHBOURS = Ring(window=3, guard=1, step=1)
# This share of the scene is always typical, by its Mahalanobis distance in so many principal components.
TYPICAL_SHARE = 0.97
OUTLIER_COMPONENTS = 32
# The rest is an outlier only at so many times their mean squared distance. Rare ground that is merely left out of
# its own mean would look like a target.
OUTLIER_RATIO = 12.0
# In variances of a residual. Where the neighbours' mean varies by less than this, it is mostly not followed.
RIDGE = 1.0
FEWEST_NEIGHBOURS = 3
# A ring's pixels are weighted as under a t law of this ν, so that no single one dominates.
WEIGHT_NU = 10.0
# The scene's own covariance of residuals counts as this many pixels of each ring.
PRIOR_PIXELS = 8.0
# How many of the sample's pixels the outlier test, the regression and ν are fitted to.
FIT_PIXELS = 8192


@dataclass(frozen=True)
class ResidualSample:
    """Sample pixels, and what the means of their neighbours leave of them."""

    pixels: list[Sample]
    residuals: list[Sample]

    def merge(self, other: "ResidualSample") -> "ResidualSample":
        return ResidualSample(self.pixels + other.pixels, self.residuals + other.residuals)

    def select(self, keep: np.ndarray) -> "ResidualSample":
        return ResidualSample(
            *([part.select(keep) for part in parts] for parts in (self.pixels, self.residuals))
        )


@dataclass(frozen=True)
class FittedMultiscale:
    fallback: Ellipsoid
    ring: Ring
    components: int
    axes: np.ndarray  # (band, component): whitens the residuals, the widest first
    to_bands: np.ndarray  # (component, band): its inverse
    predictor: np.ndarray  # (band, component): from the neighbours' mean to the pixel's
    outlier_axes: np.ndarray  # (band, component)
    outlier_limit: float
    shrinkage: float
    added: np.ndarray  # what loading and shrinkage add to each covariance, in components
    count: int
    nu: float

    def project(self, block: Block, chosen: np.ndarray, request: Request) -> Batches:
        left = chosen[block.core].copy()
        if not left.any():
            return
        law = self.axes.shape[1], self.count, self.nu
        for positions, distance, um, mm, albedo, ut, tm, tt, *own in batched(
            self._measure(block, left, request), request
        ):
            of_spectra, between = (ut, tm, tt, tt - 2 * tm + mm), own[0] if own else None
            yield positions, request.projections(*law, (distance, um, mm), of_spectra, between, albedo)
        yield from self.fallback.project(
            block.slabs_at(np.flatnonzero(left)), request, Quality.THIN_BACKGROUND
        )

    def _measure(self, block: Block, left: np.ndarray, request: Request) -> Iterator[tuple[np.ndarray, ...]]:
        """The products of each row's chosen pixels that have enough neighbours, which are taken out of `left`."""
        window, targets = _SlidingWindow(self, block), request.projected
        origin, white = self.fallback.mean @ self.axes, targets.spectra @ self.axes
        first, second = np.triu_indices(len(white)) if request.cross else np.diag_indices(len(white))
        for row in np.flatnonzero(left.any(axis=1)).tolist():
            columns, pixels, u = window.move_to(row, left[row])
            if not len(columns):
                continue
            left[row, columns] = False
            positions, offset, albedo = row * left.shape[1] + columns, pixels - u, np.ones(len(u))
            if targets.follows_mean or request.albedo:
                in_bands = self.fallback.mean + offset @ self.to_bands
                if request.albedo:
                    albedo = row_products(block.pixels(positions), targets.brightness_weights(in_bands))
            mean = np.add(offset, origin, out=offset)
            solved_u, solved_mean = window.solve(columns, u), window.solve(columns, mean)
            if targets.follows_mean:
                own = [targets.target(spectrum, in_bands) @ self.axes for spectrum in targets.spectra]
                solved = [window.solve(columns, t) for t in own]
                ut, tm = (
                    np.array([row_products(t, other) for t in own]) for other in (solved_u, solved_mean)
                )
                pairs = np.array(
                    [row_products(own[i], solved[j]) for i, j in zip(first, second, strict=True)]
                )
            else:
                ut, tm = white @ solved_u.T, white @ solved_mean.T
                pairs = window.products(columns, white[first], white[second])
            between = []
            if request.cross:
                between = [np.empty((len(white), len(white), len(u)))]
                between[0][first, second] = between[0][second, first] = pairs
            of_pixels = (
                row_products(u, solved_u),
                row_products(u, solved_mean),
                row_products(mean, solved_mean),
            )
            yield positions, *of_pixels, albedo, ut, tm, pairs[first == second], *between


def _principal_axes(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (band, component) map that whitens along them, the widest first, and its inverse."""
    # Turning a whitener towards the principal axes keeps its accuracy, whatever the bands' units.
    whitener = Whitener.of(covariance).matrix
    to_bands = whitener @ covariance
    turn = np.linalg.svd(to_bands, full_matrices=False)[0]
    return whitener.T @ turn, turn.T @ to_bands


def _outlier_test(offsets: np.ndarray, scene: SceneModel) -> tuple[np.ndarray, float]:
    """Axes and a squared length along them. Objects hide in the scene's covariance, so it is taken without them."""
    axes = _principal_axes(scene.regularised(scene.moments.covariance))[0][:, :OUTLIER_COMPONENTS]
    distances = squared_norms(offsets @ axes)
    usual = scene.regularised(_scatter(offsets[distances <= _typical_limit(distances)]))
    axes = axes @ Whitener.of(axes.T @ usual @ axes).matrix.T
    return axes, max(OUTLIER_RATIO * axes.shape[1], _typical_limit(squared_norms(offsets @ axes)))


def _typical_limit(distances: np.ndarray) -> float:
    """Copies of one pixel may tie at the quantile, and rounding must not part them."""
    return float(np.quantile(distances, TYPICAL_SHARE)) * (1 + 1e-7)


def _predictor(offsets: np.ndarray, residuals: np.ndarray, scene: SceneModel) -> np.ndarray:
    """The ridge regression of pixels on their neighbours' means, both less the scene's mean, on (band, band)."""
    means = offsets - residuals
    ridge = RIDGE * scene.regularised(_scatter(residuals))
    whitener = Whitener.of(_scatter(means) + ridge).matrix
    # Written as a change to the plain mean, which then stands in any direction that the sample does not span.
    change = means.T @ residuals / len(means) - ridge
    return np.eye(len(ridge)) + whitener.T @ (whitener @ change)


def _scatter(rows: np.ndarray) -> np.ndarray:
    return rows.T @ rows / len(rows)


class _SlidingWindow:
    """Moves down a block, and holds only the rows that the current rings need."""

    def __init__(self, fitted: FittedMultiscale, block: Block) -> None:
        from ecflow.kernels import ring_precisions as kernels

        self.kernels, self.fitted, self.block, ring = kernels, fitted, block, fitted.ring
        self.training, self.tops = np.ascontiguousarray(block.training), ring.starts_in(block, 0)
        lefts, ring_of = np.unique(ring.starts_in(block, 1), axis=1, return_inverse=True)
        self.lefts, self.ring_of = np.ascontiguousarray(lefts + 1), ring_of.ravel()
        self.columns = slice(block.core[1].start + 1, block.core[1].stop + 1)

        leading, dimensions = fitted.components, fitted.axes.shape[1]
        added = np.r_[0, fitted.added[np.tril_indices(leading)], np.diag(fitted.added)[leading:]]
        self.blend = kernels.Blend(1.0 - fitted.shrinkage, added, PRIOR_PIXELS)
        # One more slot stays empty, and stands for the rows beyond the block.
        self.slots = ring.window + 3
        shape = self.slots + 1, block.valid.shape[1] + 2
        self.rows = kernels.Rows(
            pixels=np.zeros((*shape, dimensions)),
            predictions=np.zeros((*shape, dimensions)),
            typical=np.zeros(shape),
            residuals=np.zeros((*shape, dimensions)),
            supported=np.zeros(shape, bool),
            terms=np.zeros((*shape, len(added)), np.float32),
        )
        self.sums = np.zeros((2, shape[1], len(added)))  # down each column of the window, and of the guard
        self.work = np.zeros((len(added) + 2 * leading + len(added) // kernels.BATCH, kernels.BATCH))
        rings = self.lefts.shape[1]
        self.precisions: Precisions = kernels.Precisions(
            np.empty((rings, leading, leading)), np.empty((rings, dimensions - leading))
        )
        # The rows from `first` to before `done` have their terms.
        self.first = self.done = int(self.tops[0, 0])
        self.guard_rows = range(0)
        for y in (self.first - 1, self.first):
            self._whiten(y)

    def move_to(self, row: int, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of a row of the tile: the chosen columns that have enough neighbours, their pixels and residuals."""
        ring, (top, guard_top) = self.fitted.ring, self.tops[:, row].tolist()
        guard_rows = range(guard_top, guard_top + ring.guard)
        if self.done < top + ring.window or guard_rows != self.guard_rows:
            self._slide(top, guard_rows)
        own = self._slot(row + self.block.core[0].start), self.columns
        keep = chosen & self.rows.supported[own]
        part = slice(None) if keep.all() else keep
        return np.flatnonzero(keep), self.rows.pixels[own][part], self.rows.residuals[own][part]

    def solve(self, columns: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """R⁻¹v, for a vector at each of those columns."""
        solved = np.empty_like(vectors)
        self.kernels.solve(self.precisions, self.ring_of[columns], vectors, solved)
        return solved

    def products(self, columns: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """⟨a, b⟩ on (pair, column), for pairs of vectors that the columns share."""
        (leading, trailing), count = self.precisions, self.fitted.components
        outer = (one[:, :count, None] * other[:, None, :count]).reshape(len(one), -1)
        found = outer @ leading.reshape(len(leading), -1).T + (one * other)[:, count:] @ trailing.T
        return found[:, self.ring_of[columns]]

    def _slot(self, y: int) -> int:
        return y % self.slots if 0 <= y < len(self.training) else self.slots

    def _whiten(self, y: int) -> None:
        if (slot := self._slot(y)) == self.slots:
            return
        fitted = self.fitted
        pixels = self.block.row(y)
        pixels -= fitted.fallback.mean
        pixels[~self.block.valid[y]] = 0
        np.matmul(pixels, fitted.axes, out=self.rows.pixels[slot, 1:-1])
        np.matmul(pixels, fitted.predictor, out=self.rows.predictions[slot, 1:-1])
        typical = squared_norms(pixels @ fitted.outlier_axes) <= fitted.outlier_limit
        self.rows.typical[slot, 1:-1] = typical & self.training[y]

    def _exchange(self, square: int, entering: int, leaving: int) -> None:
        terms = (self.rows.terms[self._slot(y)].ravel() for y in (entering, leaving))
        self.kernels.exchange(self.sums[square].ravel(), *terms)

    def _slide(self, top: int, guard_rows: range) -> None:
        fitted, ring = self.fitted, self.fitted.ring
        # The guard's rows leave first, while their slots still hold them.
        leaving = [y for y in self.guard_rows if y not in guard_rows]
        entering = [y for y in guard_rows if y not in self.guard_rows]
        early = min(len(leaving), sum(y < self.done for y in entering))
        for index, y in enumerate(leaving):
            self._exchange(1, entering[index] if index < early else -1, y)
        for y in range(self.done, top + ring.window):
            self._whiten(y + 1)
            around = self._slot(y - 1), self._slot(y), self._slot(y + 1)
            self.kernels.take_residuals(self.rows, *around, fitted.components, FEWEST_NEIGHBOURS, WEIGHT_NU)
            self._exchange(0, y, y - ring.window if y - ring.window >= self.first else -1)
        for y in entering[early:]:
            self._exchange(1, y, -1)
        self.done, self.guard_rows = top + ring.window, guard_rows
        self.kernels.invert_rings(self.sums, self.lefts, ring.sides, self.blend, self.work, self.precisions)


class Multiscale(Windowed):
    name = "multiscale"
    options = ("components", *Windowed.options)
    gathers = estimates_nu = True

    def __init__(
        self,
        context: RunShape,
        components: int = COMPONENTS,
        window: int | None = None,
        guard: int = 1,
        step: int = 1,
    ) -> None:
        self.components = components
        if window is None:
            widest = max((min(context.shape) - 1) | 1, NEIGHBOURS.window)
            window = min(max(WINDOW, guard + step - 1 + LEAST_RING_WIDTH * 2), widest)
        super().__init__(context, window, guard, step)

    def neighbour_share(self, fitted: FittedBackground, added: np.ndarray) -> float:
        assert isinstance(fitted, FittedMultiscale)
        white = added @ fitted.axes
        followed = added @ fitted.predictor @ white / (white @ white) if white.any() else 0.0
        return float(followed) / NEIGHBOURS.pixels

    @property
    def held_bytes(self) -> int:
        """The sliding window holds its own rows, of a tile that is seldom under 128 high."""
        sliding = 28 * self.context.bands + 2 * self.components**2
        return super().held_bytes + sliding * min(self.window + 4, 128) // 128

    @property
    def least_rows(self) -> int:
        return 6 * self.window

    def reach(self, start: int, stop: int, size: int) -> tuple[int, int]:
        """The ring's outermost pixels need their neighbours too."""
        first, last = self.ring.reach(start, stop, size)
        return max(first - 1, 0), min(last + 1, size)

    def gather(self, block: Block, rate: float) -> ResidualSample:
        training, pixels, residuals = block.training[block.core].ravel(), [], []
        for rings in NEIGHBOURS.means(block, residuals_only=True):
            place = block.scene_positions(rings.positions)
            keep = training[rings.positions] & (rings.counts >= FEWEST_NEIGHBOURS) & drawn(*place, rate)
            residuals.append(Sample(*place, rings.residuals)[keep])
            pixels.append(replace(residuals[-1], pixels=block.pixels(rings.positions[keep])))
        return ResidualSample(pixels, residuals)

    def fit(self, scene: SceneModel, gathered: object, wants_nu: bool) -> FittedMultiscale:
        assert isinstance(gathered, ResidualSample)
        residuals = Sample.of(gathered.residuals).pixels
        if len(residuals) < max(scene.fewest_pixels, 2) or not residuals.any():
            raise EcflowError(
                f"Only {residuals.any(axis=1).sum()} pixels differ from the mean of {FEWEST_NEIGHBOURS} or more "
                f"valid neighbours, too few for a covariance of {scene.rank} bands. Use the global background."
            )
        offsets = Sample.of(gathered.pixels).pixels - scene.moments.mean
        outlier_axes, outlier_limit = _outlier_test(offsets[:FIT_PIXELS], scene)
        typical = squared_norms(offsets @ outlier_axes) <= outlier_limit
        taught = np.flatnonzero(typical)[:FIT_PIXELS]
        predictor = _predictor(offsets[taught], residuals[taught], scene)

        residuals = offsets - (offsets - residuals) @ predictor
        plain = _scatter(residuals[typical])
        covariance = scene.regularised(plain)
        axes, to_bands = _principal_axes(covariance)
        if len(to_bands) < scene.rank:
            warn(
                f"What the neighbours' means leave spans only {len(to_bands)} of {scene.rank} dimensions. Scores "
                "are computed in that subspace."
            )
        nu = scene.ellipsoid.nu
        if wants_nu:
            own = Whitener.of(plain)
            nu = estimate_nu(own.distances(residuals[:FIT_PIXELS], np.zeros(len(plain))), own.rank)
        return FittedMultiscale(
            replace(scene.ellipsoid, nu=nu),
            self.ring,
            min(self.components, len(to_bands)),
            axes,
            to_bands,
            predictor @ axes,
            outlier_axes,
            outlier_limit,
            shrinkage=scene.shrinkage,
            added=axes.T @ (covariance - (1 - scene.shrinkage) * plain) @ axes,
            count=len(residuals),
            nu=nu,
        )
