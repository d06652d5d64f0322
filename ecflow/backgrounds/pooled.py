"""`pooled`: for gases, a mean for each detector column and one covariance, that of small patches.

A plume is seen in sums over many pixels, where sensor noise averages out and the ground's clutter does not. So the
filter that suits it is made from the covariance of patches, which weighs clutter as such sums feel it.
"""

from dataclasses import dataclass

import numpy as np

from ecflow.backgrounds.base import Background
from ecflow.backgrounds.block import Block, Quality
from ecflow.backgrounds.ellipsoid import Batches, batched
from ecflow.backgrounds.projections import Request
from ecflow.backgrounds.scan import Mergeable
from ecflow.backgrounds.scene_model import SceneModel
from ecflow.backgrounds.whitening import Whitener, loaded, row_products, squared_norms

# A patch is 2 × 2 cells of 2 × 2 pixels, and one starts at every cell.
CELL, PATCH = 2, 4
# This share of the covariance is that of single pixels, which steadies it where patches are few.
PIXEL_SHARE = 0.1
FEWEST_IN_COLUMN, FEWEST_PATCHES_A_BAND = 16, 4
_STRIP_ROWS = 32


@dataclass(frozen=True)
class ColumnSums:
    """Of the spectra in each of some neighbouring columns."""

    first: int
    counts: np.ndarray
    sums: np.ndarray  # (column, band)

    def merge(self, other: "ColumnSums") -> "ColumnSums":
        first = min(self.first, other.first)
        size = max(part.first + len(part.counts) for part in (self, other)) - first
        counts, sums = np.zeros(size), np.zeros((size, self.sums.shape[1]))
        for part in (self, other):
            place = slice(part.first - first, part.first - first + len(part.counts))
            counts[place] += part.counts
            sums[place] += part.sums
        return ColumnSums(first, counts, sums)

    def select(self, keep: np.ndarray) -> "ColumnSums":
        return ColumnSums(self.first, self.counts, self.sums[:, keep])


@dataclass(frozen=True)
class PatchMoments:
    pixels: ColumnSums
    patches: ColumnSums  # by column of cells
    products: np.ndarray  # of the patches' sums

    def merge(self, other: "PatchMoments") -> "PatchMoments":
        return PatchMoments(
            self.pixels.merge(other.pixels), self.patches.merge(other.patches), self.products + other.products
        )

    def select(self, keep: np.ndarray) -> "PatchMoments":
        return PatchMoments(self.pixels.select(keep), self.patches.select(keep), self.products[keep][:, keep])

    @property
    def freedom(self) -> float:
        return float(np.maximum(self.patches.counts - 1, 0).sum())

    @property
    def covariance(self) -> np.ndarray:
        """Of patches about their columns' means, scaled to equal that of pixels where those are independent."""
        sums = self.patches.sums / np.sqrt(np.maximum(self.patches.counts, 1))[:, None]
        return (self.products - sums.T @ sums) / (self.freedom * PATCH**2)


class Pooled(Background):
    name = "pooled"
    gathers = True

    def reach(self, start: int, stop: int, size: int) -> tuple[int, int]:
        return start, min(stop + PATCH - 1, size)

    def gather(self, block: Block, rate: float) -> PatchMoments:
        """A patch belongs to the tile of its first pixel, and counts if all of it may be used."""
        (rows, columns), (top, left), training = block.core, block.origin, block.training
        width, bands = block.tile_shape[1], len(block.bands)
        first = columns.start + (left + columns.start) % CELL
        across = max(0, min((columns.stop - first + 1) // CELL, (training.shape[1] - first) // CELL - 1))
        pixels = ColumnSums(left + columns.start, training[block.core].sum(axis=0), np.zeros((width, bands)))
        patches = ColumnSums((left + first) // CELL, np.zeros(across), np.zeros((across, bands)))
        products = np.zeros((bands, bands))
        for start in range(rows.start, rows.stop, _STRIP_ROWS):
            height, skipped = min(_STRIP_ROWS, rows.stop - start), (top + start) % CELL
            strip = slice(start, start + height + PATCH - 1)
            values = block.values[strip][..., block.bands].astype(np.float64)
            values[~training[strip]] = 0
            pixels.sums[...] += values[:height, columns].sum(axis=0)
            down = min((height - skipped + 1) // CELL, (len(values) - skipped) // CELL - 1)
            if down > 0 and across:
                part = np.s_[skipped : skipped + CELL * (down + 1), first : first + CELL * (across + 1)]
                whole = _patch_sums(training[strip][part].astype(int)) == PATCH**2
                sums = _patch_sums(values[part])
                sums[~whole] = 0
                patches.counts[...] += whole.sum(axis=0)
                patches.sums[...] += sums.sum(axis=0)
                flat = sums.reshape(-1, bands)
                products += flat.T @ flat
        return PatchMoments(pixels, patches, products)

    def fit(self, scene: SceneModel, gathered: Mergeable | None, wants_nu: bool) -> "FittedPooled":
        means = np.tile(scene.moments.mean, (self.context.shape[1], 1))
        if not isinstance(gathered, PatchMoments):
            return FittedPooled(scene, means, scene.ellipsoid.whitener, Quality.THIN_BACKGROUND)
        columns = gathered.pixels
        enough = np.flatnonzero(columns.counts >= FEWEST_IN_COLUMN)
        means[columns.first + enough] = columns.sums[enough] / columns.counts[enough, None]
        if gathered.freedom < FEWEST_PATCHES_A_BAND * scene.rank:
            return FittedPooled(scene, means, scene.ellipsoid.whitener, Quality.THIN_BACKGROUND)
        share = max(PIXEL_SHARE, scene.shrinkage)
        covariance = (1 - share) * gathered.covariance + share * scene.moments.covariance
        return FittedPooled(scene, means, Whitener.of(loaded(covariance, scene.loading)), 0)


def _patch_sums(values: np.ndarray) -> np.ndarray:
    values = values[::CELL] + values[1::CELL]
    values = values[:, ::CELL] + values[:, 1::CELL]
    values = values[:-1] + values[1:]
    return values[:, :-1] + values[:, 1:]


@dataclass(frozen=True)
class FittedPooled:
    scene: SceneModel
    means: np.ndarray  # (column, band)
    whitener: Whitener
    quality: int

    @property
    def nu(self) -> float:
        return self.scene.ellipsoid.nu

    def project(self, block: Block, chosen: np.ndarray, request: Request) -> Batches:
        left, width = block.tile_origin[1], block.tile_shape[1]
        means, gases = self.means[left : left + width], request.projected
        white_means = self.whitener(means)
        white = np.stack([self.whitener(gases.target(spectrum, means)) for spectrum in gases.spectra])
        mm, tm = squared_norms(white_means), np.einsum("tcb,cb->tc", white, white_means)
        between = np.einsum("tcb,scb->tsc", white, white)
        tt = np.einsum("ttc->tc", between)
        brightness = gases.brightness_weights(means)
        stripes = means - self.scene.moments.mean

        def measure(positions: np.ndarray, pixels: np.ndarray) -> tuple[np.ndarray, ...]:
            column = positions % width
            albedo = row_products(pixels, brightness[column]) if request.albedo else np.ones(len(pixels))
            # A column's stripe is an error of gain, so it grows with the light.
            pixels -= self.scene.moments.mean + albedo[:, None] * stripes[column]
            u = self.whitener.consume(pixels)
            ut = np.stack([row_products(u, target[column]) for target in white])
            return positions, squared_norms(u), row_products(u, white_means[column]), ut, albedo

        law = self.whitener.rank, self.scene.moments.count, self.nu
        for positions, distance, um, ut, albedo in batched(
            (measure(*s) for s in block.slabs(chosen)), request
        ):
            column = positions % width
            of_spectra = ut, tm[:, column], tt[:, column], (tt - 2 * tm + mm)[:, column]
            of_pixels, cross = (distance, um, mm[column]), between[..., column]
            yield positions, request.projections(*law, of_pixels, of_spectra, cross, albedo, self.quality)
