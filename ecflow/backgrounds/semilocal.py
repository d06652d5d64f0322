"""`semi-local`: the mean of each pixel's ring, and one covariance of what those means leave."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ecflow.backgrounds.block import Block, Quality
from ecflow.backgrounds.ellipsoid import Batches, Ellipsoid, batched
from ecflow.backgrounds.moments import Moments
from ecflow.backgrounds.projections import Request
from ecflow.backgrounds.rings import Ring, RingMeans, Windowed
from ecflow.backgrounds.sample import Sample, drawn
from ecflow.backgrounds.scan import TileStatistics
from ecflow.backgrounds.scene_model import SceneModel, estimate_nu
from ecflow.backgrounds.whitening import Whitener, row_products, squared_norms
from ecflow.errors import EcflowError, warn


def _with_rings(
    ring: Ring, block: Block, chosen: np.ndarray, residuals_only: bool = False
) -> Iterator[RingMeans]:
    """The chosen pixels whose ring is not empty."""
    chosen = chosen[block.core].ravel()
    for rings in ring.means(block, residuals_only):
        keep = chosen[rings.positions] & (rings.counts > 0)
        if keep.any():
            yield rings if keep.all() else RingMeans(*(field[keep] for field in rings))


@dataclass(frozen=True)
class FittedSemiLocal:
    fallback: Ellipsoid
    ring: Ring
    whitener: Whitener
    count: int
    nu: float

    def project(self, block: Block, chosen: np.ndarray, request: Request) -> Batches:
        if not chosen[block.core].any():
            return
        left = chosen[block.core].flatten()
        white, law = self.whitener(request.projected.spectra), (self.whitener.rank, self.count, self.nu)
        shared = (white @ white.T)[..., None] if request.cross else None
        measured = (self._measure(rings, white, request) for rings in _with_rings(self.ring, block, chosen))
        for positions, distance, um, mm, albedo, ut, tm, tt, *own in batched(measured, request):
            left[positions] = False
            of_spectra, between = (ut, tm, tt, tt - 2 * tm + mm), own[0] if own else shared
            yield positions, request.projections(*law, (distance, um, mm), of_spectra, between, albedo)
        yield from self.fallback.project(
            block.slabs_at(np.flatnonzero(left)), request, Quality.THIN_BACKGROUND
        )

    def _measure(self, rings: RingMeans, white: np.ndarray, request: Request) -> tuple[np.ndarray, ...]:
        positions, _, mean, u = rings
        albedo = rings.albedo(request.targets) if request.albedo else np.ones(len(u))
        targets, between = request.projected, []
        if targets.follows_mean:
            own = [self.whitener.consume(targets.target(spectrum, mean)) for spectrum in targets.spectra]
        u, mean = self.whitener.consume(u), self.whitener.consume(mean)
        if targets.follows_mean:
            ut, tm, tt = np.array([[row_products(t, other) for other in (u, mean, t)] for t in own]).swapaxes(
                0, 1
            )
            if request.cross:
                between = [np.array([[row_products(t, other) for other in own] for t in own])]
        else:
            ut, tm = white @ u.T, white @ mean.T
            tt = np.broadcast_to(squared_norms(white)[:, None], ut.shape)
        of_pixels = squared_norms(u), row_products(u, mean), squared_norms(mean)
        return positions, *of_pixels, albedo, ut, tm, tt, *between


class SemiLocal(Windowed):
    name = "semi-local"
    gathers = estimates_nu = True

    def gather(self, block: Block, rate: float) -> TileStatistics:
        samples = []

        def slabs() -> Iterator[np.ndarray]:
            for positions, _, _, residuals in _with_rings(
                self.ring, block, block.training, residuals_only=True
            ):
                rows, columns = block.scene_positions(positions)
                samples.append(Sample(rows, columns, residuals)[drawn(rows, columns, rate)])
                yield residuals

        return TileStatistics(Moments.of(slabs(), len(block.bands)), samples, None)

    def fit(self, scene: SceneModel, gathered: object, wants_nu: bool) -> FittedSemiLocal:
        assert isinstance(gathered, TileStatistics)
        moments = gathered.moments
        if moments.count < max(scene.fewest_pixels, 2):
            raise EcflowError(
                f"Only {moments.count} pixels have a valid pixel in their ring, too few for a covariance of "
                f"{scene.rank} bands. Use another window, or the global background."
            )
        plain = Whitener.of(moments.covariance)
        whitener = (
            Whitener.of(scene.regularised(moments.covariance)) if scene.loading or scene.shrinkage else plain
        )
        if whitener.rank < scene.rank:
            warn(
                f"What the ring means leave spans only {whitener.rank} of {scene.rank} dimensions. Scores are "
                "computed in that subspace."
            )
        nu = scene.ellipsoid.nu
        if wants_nu:
            residuals = Sample.of(gathered.samples).pixels
            nu = estimate_nu(plain.distances(residuals, np.zeros_like(moments.mean)), plain.rank)
        return FittedSemiLocal(replace(scene.ellipsoid, nu=nu), self.ring, whitener, moments.count, nu)
