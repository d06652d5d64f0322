"""One mean and one covariance, and the projections of pixels against them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ecflow.backgrounds.projections import Projections, Request
from ecflow.backgrounds.whitening import Whitener, squared_norms

Slabs = Iterable[tuple[np.ndarray, np.ndarray]]
Batches = Iterator[tuple[np.ndarray, Projections]]


@dataclass(frozen=True)
class Ellipsoid:
    mean: np.ndarray
    whitener: Whitener
    count: int
    nu: float

    def project(
        self, slabs: Slabs, request: Request, quality: int = 0, whitens_in_single: bool = False
    ) -> Batches:
        """Batches of positions and projections, from slabs of positions and pixels (overwritten).

        The products with the pixels are taken in the pixels' own type, and so is A unless `whitens_in_single`.
        """
        slabs = iter(slabs)
        if (first := next(slabs, None)) is None:
            return
        slabs, targets = chain([first], slabs), request.projected.at(self.mean)
        white = self.whitener(np.vstack([self.mean, targets]))
        white_mean, white_targets = white[0], white[1:]
        dtype = first[1].dtype
        mean = self.mean.astype(dtype)
        whitener = self.whitener.astype(np.float32 if whitens_in_single else dtype)
        # ⟨u, t⟩ and ⟨u, μ⟩ nearly cancel, so float32 gives their difference, and the two are added up again.
        is_single = dtype == np.float32
        along = np.vstack([white_mean, white_targets - white_mean]) if is_single else white
        filters = (along @ self.whitener.matrix).astype(dtype)
        mm, tm = white_mean @ white_mean, (white_targets @ white_mean)[:, None]
        tt, ss = (
            squared_norms(rows)[:, None] for rows in (white_targets, self.whitener(targets - self.mean))
        )
        between = (white_targets @ white_targets.T)[..., None] if request.cross else None
        law = self.whitener.rank, self.count, self.nu

        def measure(positions: np.ndarray, pixels: np.ndarray) -> tuple[np.ndarray, ...]:
            albedo = np.ones(len(pixels))
            if request.albedo:
                albedo = pixels @ request.targets.brightness_weights(self.mean)
            pixels -= mean
            # For one target, BLAS would spend longer on rearranging the pixels than on the product.
            products = (
                np.array([pixels @ one for one in filters]) if len(filters) <= 2 else filters @ pixels.T
            )
            products = products.astype(float, copy=False)
            if is_single:
                products[1:] += products[0]
            if not request.distance:
                return positions, products, np.full(len(pixels), np.nan), albedo
            return positions, products, squared_norms(whitener.consume(pixels)).astype(float), albedo

        for positions, products, distance, albedo in batched((measure(*s) for s in slabs), request):
            of_pixels, of_spectra = (distance, products[0], mm), (products[1:], tm, tt, ss)
            yield positions, request.projections(*law, of_pixels, of_spectra, between, albedo, quality)

    def projections(self, pixels: np.ndarray, request: Request) -> Projections:
        """The projections of (n, band) pixels, all at once."""
        slab = np.arange(len(pixels)), np.array(pixels, np.float64)
        ((_, projections),) = self.project([slab], request)
        projections.fetch_pixels = pixels.view
        return projections


def batched(parts: Iterable[tuple[np.ndarray, ...]], request: Request) -> Iterator[tuple[np.ndarray, ...]]:
    """Join tuples of arrays along their last axis, the pixels, until each is worth a round of formulas."""
    waiting: list[tuple[np.ndarray, ...]] = []

    def joined() -> tuple[np.ndarray, ...]:
        if len(waiting) == 1:
            return waiting[0]
        return tuple(np.concatenate(arrays, axis=-1) for arrays in zip(*waiting, strict=True))

    for part in parts:
        waiting.append(part)
        if sum(len(positions) for positions, *_ in waiting) >= request.batch_pixels:
            yield joined()
            waiting.clear()
    if waiting:
        yield joined()
