"""The projections that a pixel would have with a target in it, worked out from those that it has.

An implant adds δ = αt − (1 − β)·g to a pixel whose ground is g. If g is the whole pixel, that gives βx + αt, and the
noise shrinks with the ground. If g is the pixel's signal, the noise is kept, as a sensor keeps it. The signal is a sum
of a few spectra that all pixels share, so its products follow from the cross products of those, under any background.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ecflow.backgrounds.projections import CrossProducts, Projections, Request, Values
from ecflow.backgrounds.sample import sample_key
from ecflow.backgrounds.scene_model import SceneModel


@dataclass(frozen=True)
class Sensor:
    """How an implant is seen. The defaults are the paper's."""

    keeps_noise: bool = False
    blur: float = 0.0  # σ of a Gaussian point spread, in pixels

    def spread(self, offsets: np.ndarray, reach: int) -> np.ndarray:
        """Along one axis: what lies within `reach` pixels of a point so far off its pixel's centre, over its own."""
        if not self.blur:
            return np.ones_like(offsets)
        steps = np.arange(-reach, reach + 1)[:, None]
        return np.exp(-steps * (steps - 2 * offsets) / (2 * self.blur**2)).sum(axis=0)

    @property
    def area(self) -> float:
        """The pixels of target that make a fraction of 1 in the pixel that gets most, on average over its places."""
        return float(self.spread((np.arange(100) + 0.5) / 100 - 0.5, reach=5).mean() ** 2)

    def in_neighbours(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """What a pixel's eight neighbours get in all, over its own. Its position fixes where in it the target lies."""
        key = sample_key(rows, columns)
        down, across = ((key >> np.uint64(shift) & np.uint64(0xFFFF)) / 2**16 - 0.5 for shift in (0, 16))
        return self.spread(down, reach=1) * self.spread(across, reach=1) - 1


IDEAL_SENSOR = Sensor()


def with_signal(request: Request, scene: SceneModel) -> Request:
    """The request, with the spectra that a pixel's signal is made of as further confusers."""
    known = [] if request.confusers is None else [request.confusers.spectra]
    spectra = np.vstack([*known, scene.moments.mean, scene.signal.spectra])
    return replace(
        request, cross=True, confusers=replace(request.targets, names=[""] * len(spectra), spectra=spectra)
    )


@dataclass(frozen=True)
class Ground:
    """A batch of pixels, and the products of the part of each that an implant hides."""

    pixels: Projections
    gu: np.ndarray
    gm: np.ndarray
    gg: np.ndarray
    gt: np.ndarray  # with the targets, and with the confusers if there are cross products
    weights: np.ndarray | None = None  # (n, spectrum) of `spectra`; None if the ground is the whole pixel
    spectra: np.ndarray | None = None

    @classmethod
    def whole(cls, p: Projections) -> "Ground":
        ut, tm = (p.ut, p.tm) if p.requested_cross is None else p.requested_cross[:2]
        return cls(p, p.A + p.um, p.um + p.mm, p.A + 2 * p.um + p.mm, ut + tm)

    @classmethod
    def signal(cls, p: Projections, request: Request, scene: SceneModel) -> "Ground":
        """From the projections for `with_signal(request, scene)`."""
        mean, (ut, tm, tt) = scene.moments.mean, p.cross
        weights = np.c_[np.ones(len(p.um)), (p.pixels - mean) @ scene.signal.filters.T]
        added, asked = slice(-weights.shape[1], None), slice(len(request.projected.names))
        with_each = np.einsum("jkn,nk->jn", tt[:, added], weights)
        gu, gm, gg = ((weights.T * products[added]).sum(axis=0) for products in (ut, tm, with_each))
        cross = CrossProducts(ut[asked], tm[asked], tt[asked, asked]) if request.cross else None
        narrowed = replace(p, confusers=p.confusers[: added.start], requested_cross=cross)
        return cls(narrowed, gu, gm, gg, with_each[asked], weights, p.confusers[added])

    @cached_property
    def in_bands(self) -> np.ndarray:
        return (
            self.pixels.pixels
            if self.weights is None or self.spectra is None
            else self.weights @ self.spectra
        )

    def implanted(
        self, target: int, alpha: float, beta: float, spectrum: np.ndarray, in_mean: Values = 0.0
    ) -> Projections:
        """With δ added to each pixel, and the share `in_mean` of it to its background's mean.

        Without cross products, only that target's row holds.
        """
        p, lost, kept = self.pixels, 1 - beta, 1 - in_mean
        ut, tm, tt = p.requested_cross or (p.ut, p.tm, None)
        # The products of δ with u, μ, each spectrum, and itself.
        du, dm = alpha * ut[target] - lost * self.gu, alpha * tm[target] - lost * self.gm
        dt = alpha * (p.tt if tt is None else tt[target]) - lost * self.gt
        dd = alpha * dt[target] - lost * (alpha * self.gt[target] - lost * self.gg)
        ut, targets = ut + kept * dt, slice(len(p.ut))
        distance, um, mm, ss = p.A + kept * (2 * du + kept * dd), p.um + kept * dm, p.mm, p.ss
        # Skipped where it can be, since A, and with it du and dd, may be NaN under a background that has no ring.
        if np.any(in_mean):
            um, tm = um + in_mean * (du + kept * dd), tm + in_mean * dt
            mm = mm + in_mean * (2 * dm + in_mean * dd)
            ss = np.maximum(ss + in_mean * (in_mean * dd - 2 * (dt[targets] - dm)), 0)
        return replace(
            p,
            A=np.maximum(distance, 0),
            um=um,
            mm=mm,
            ut=ut[targets],
            tm=tm[targets],
            ss=ss,
            requested_cross=None if tt is None else CrossProducts(ut, tm, tt),
            fetch_pixels=lambda: p.pixels + (alpha * spectrum - lost * self.in_bands),
        )
