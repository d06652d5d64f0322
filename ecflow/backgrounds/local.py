"""`local`: the mean and the covariance of each pixel's ring."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ecflow.backgrounds.block import Block, Quality
from ecflow.backgrounds.ellipsoid import Batches
from ecflow.backgrounds.projections import Request
from ecflow.backgrounds.rings import Ring, Windowed
from ecflow.backgrounds.scene_model import SceneModel, fewest_pixels
from ecflow.backgrounds.whitening import Whitener

# numba takes long to import, so only a run on this background does.
if TYPE_CHECKING:
    from ecflow.kernels.ring_products import Frame


@dataclass(frozen=True)
class FittedLocal:
    scene: SceneModel
    ring: Ring

    @property
    def nu(self) -> float:
        return self.scene.ellipsoid.nu

    def project(self, block: Block, chosen: np.ndarray, request: Request) -> Batches:
        from ecflow.kernels import ring_products as kernel

        if not chosen[block.core].any():
            return
        frame, pixels = self._frame(request), self._in_frame(block)
        training, step = np.ascontiguousarray(block.training), self.ring.step
        rows, columns = (kernel.Cells(*self._cells(block, axis)) for axis in (0, 1))
        work = kernel.workspace(frame, len(pixels), step)
        albedo = np.ones(block.tile_shape).ravel()
        if request.albedo:
            albedo = np.concatenate([rings.albedo(request.targets) for rings in self.ring.means(block)])
        together, width = kernel.rows_together(frame.window, frame.guard, step), block.tile_shape[1]
        at_once = max(1, request.batch_pixels // (width * step * together)) * together

        for first in range(0, len(rows.start), at_once):
            some = kernel.Cells(*(field[first : first + at_once] for field in rows))
            strip = np.s_[some.start[0] : some.stop[-1], block.core[1]]
            positions = np.flatnonzero(chosen[strip]) + (some.start[0] - block.core[0].start) * width
            slots = np.full(chosen.shape, -1)
            slots[strip][chosen[strip]] = np.arange(len(positions))
            out = kernel.empty_products(len(positions), len(frame.targets), request.cross)
            kernel.ring_products(pixels, training, slots, some, columns, frame, work, out)

            clean = out.status == kernel.CLEAN
            if clean.any():
                keep = slice(None) if clean.all() else clean
                _, size, distance, um, mm, ut, tm, tt, between = (values[..., keep] for values in out)
                products = (
                    (distance, um, mm),
                    (ut, tm, tt, tt - 2 * tm + mm),
                    between,
                    albedo[positions[keep]],
                )
                yield positions[keep], request.projections(frame.bands, size, self.nu, *products)
            for status, flag in (
                (kernel.THIN, Quality.THIN_BACKGROUND),
                (kernel.SINGULAR, Quality.SINGULAR_BACKGROUND),
            ):
                yield from self.scene.ellipsoid.project(
                    block.slabs_at(positions[out.status == status]), request, flag
                )

    @property
    def _whitener(self) -> Whitener:
        """Global whitening makes the rings well conditioned. Loading is defined on the bands, so then only scale."""
        if self.scene.loading:
            return Whitener(np.diag(np.diag(self.scene.moments.covariance) ** -0.5))
        return self.scene.ellipsoid.whitener

    def _frame(self, request: Request) -> "Frame":
        from ecflow.kernels.ring_products import PROBES, Frame, in_panels

        scene, whitener = self.scene, self._whitener
        matrix, covariance, d = whitener.matrix, scene.moments.covariance, whitener.rank
        targets, mean_maps = request.projected, np.empty((0, d, d))
        if targets.follows_mean:
            back = np.diag(1 / np.diag(matrix)) if scene.loading else covariance @ matrix.T
            mean_maps = np.array(
                [matrix @ targets.target(s[:, None], back) for s in targets.spectra], order="C"
            )
        return Frame(
            bands=d,
            window=self.ring.window,
            guard=self.ring.guard,
            fewest=scene.fewest_pixels,
            loading=float(scene.loading),
            shrinkage=float(scene.shrinkage),
            shared=in_panels(matrix @ covariance @ matrix.T if scene.loading else np.eye(d)),
            origin=matrix @ scene.moments.mean,
            targets=np.ascontiguousarray(whitener(targets.at(scene.moments.mean))),
            mean_maps=mean_maps,
            probes=np.random.default_rng(0).standard_normal((PROBES, d)),
        )

    def _in_frame(self, block: Block) -> np.ndarray:
        from ecflow.kernels.ring_products import empty_pixels

        whitener = self._whitener
        pixels = empty_pixels(block.valid.shape, whitener.rank)
        flat = pixels.reshape(block.valid.size, -1)[:, : whitener.rank]
        for positions, slab in block.with_halo().slabs(block.valid):
            slab -= self.scene.moments.mean
            flat[positions] = whitener.consume(slab)
        return pixels

    def _cells(self, block: Block, axis: int) -> tuple[np.ndarray, ...]:
        core = block.core[axis]
        cell = (np.arange(core.start, core.stop) + block.origin[axis]) // self.ring.step
        first = np.flatnonzero(np.diff(cell, prepend=-1))
        window, guard = np.ascontiguousarray(self.ring.starts_in(block, axis)[:, first])
        return first + core.start, np.append(first[1:], len(cell)) + core.start, window, guard


class Local(Windowed):
    name = "local"
    block_bytes = 180 * 2**20

    @property
    def fewest_pixels(self) -> int:
        return fewest_pixels(self.context.bands, self.context.loading, self.context.shrinkage)

    @property
    def held_bytes(self) -> int:
        return self.context.pixel_bytes + 8 * self.context.bands

    @property
    def least_rows(self) -> int:
        # Beside the cost of exact rings, that of whitening a halo is small, so tiles may be short.
        return 20 * self.step

    def fit(self, scene: SceneModel, gathered: object, wants_nu: bool) -> FittedLocal:
        return FittedLocal(scene, self.ring)
