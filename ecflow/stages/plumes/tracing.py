"""From the regions of one gas's map to its plumes: reject clutter, join the pieces of a plume, and measure it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ecflow.graph.sampling import read_windows
from ecflow.model.result import Result
from ecflow.model.scene import Scene
from ecflow.stages.plumes.flux import Flux, GroundScale, ground_at, measure
from ecflow.stages.plumes.maps import Box, GasMaps, clipped
from ecflow.stages.plumes.options import PlumeOptions
from ecflow.stages.plumes.regions import FAINT, Region, diffuse_spread, find_regions, groups, mask_of
from ecflow.stages.plumes.spectrum import GasSignature, SpectralFit

# In pixels: the map around a region that shows its clutter, and the scene around its peak that gives its spectrum.
MARGIN, FIT_REACH = 64, 32
FITS_AT_ONCE = 16
# A piece of a plume lies in a cone from its source, which is this wide there and opens at this slope.
CONE_PIXELS, CONE_SLOPE = 3.0, 0.25
# A gap may be this many pixels long, and before a faint piece this share of the plume's length.
LEAST_GAP, GAP_SHARE = 15, 0.25
# Clutter gets under this significance far more often, so there the fit must be better.
BEYOND_DOUBT = 7.0
# Across a longer gap, a piece is faint or well under its plume's significance. Else it is a source of its own.
PIECE_SHARE = 0.7
# So is a piece that carries this many times the plume's gas, beyond their errors.
MOST_GROWTH = 2.0
# A plume gains a standard deviation from this many spreads of the smoothed map in each pixel of its length.
SPREADS_A_SIGMA = 15.0


@dataclass(frozen=True)
class Plume:
    target: str
    region: Region
    spectrum: SpectralFit | None
    ground: GroundScale
    flux: Flux
    source: tuple[int, int]  # in the scene
    peak: float  # ppm·m
    reason: str  # why it is clutter; empty for a plume


@dataclass(frozen=True)
class Tracer:
    result: Result
    target: str
    maps: GasMaps
    options: PlumeOptions

    def plumes(self, scene: Scene | None) -> list[Plume]:
        regions = find_regions(self.maps, self.options.significance, self._downwind())
        if not regions:
            return []
        peaks = np.array([region.pixels[0] for region in regions])
        grounds = ground_at(self.result.dataset, peaks, self.options.pixel_size)
        taken = np.concatenate([region.pixels for region in regions])
        spectra = [None] * len(regions) if scene is None else list(self._spectra(scene, regions, taken))
        found = [self._measured(*parts, taken) for parts in zip(regions, spectra, grounds, strict=True)]
        pieces, plumes = [piece for piece in found if not piece.reason], []
        pairs = [(i, j) for i, a in enumerate(pieces) for j, b in enumerate(pieces) if _continues(a, b)]
        for own in groups(len(pieces), np.array(pairs, int).reshape(-1, 2)):
            best, whole = pieces[own[0]], Region.joined([pieces[index].region for index in own])
            joined = self._measured(whole, best.spectrum, best.ground, taken) if len(own) > 1 else best
            # A plain plume's own stretch gives its rate, so that clutter joined to it cannot thin that.
            if best.region.significance >= FAINT and math.dist(best.source, joined.source) <= CONE_PIXELS:
                joined = replace(
                    joined, flux=replace(joined.flux, per_length=best.flux.per_length, span=best.flux.span)
                )
            plumes.append(joined)
        return plumes + [piece for piece in found if piece.reason]

    @cached_property
    def wind(self) -> np.ndarray | None:
        """Where it goes: a unit vector, east and north."""
        if self.options.wind_direction is None:
            return None
        angle = math.radians(self.options.wind_direction)
        return -np.array([math.sin(angle), math.cos(angle)])

    @cached_property
    def ground(self) -> GroundScale:
        """In the middle of the scene."""
        return ground_at(self.result.dataset, np.array([self.maps.shape]) // 2, self.options.pixel_size)[0]

    @property
    def faintest(self) -> float:
        """The gas along each pixel of a plume, in ppm·m times pixels, from which nine in ten are listed."""
        doubt = math.sqrt(self.options.min_fit / self.signature.best_fit)
        needed = max(self.options.significance, doubt * BEYOND_DOUBT)
        return SPREADS_A_SIGMA * needed * diffuse_spread(self.maps)

    @cached_property
    def signature(self) -> GasSignature:
        return GasSignature.of(self.result, self.target)

    def _downwind(self) -> float | None:
        if self.wind is None:
            return None
        down, right = np.linalg.solve(self.ground.steps, self.wind)
        return math.atan2(right, down)

    def _spectra(
        self, scene: Scene, regions: list[Region], taken: np.ndarray
    ) -> Iterator[SpectralFit | None]:
        for start in range(0, len(regions), FITS_AT_ONCE):
            some = regions[start : start + FITS_AT_ONCE]
            boxes: list[Box] = [
                clipped(Region(region.pixels[:1], 0).box(FIT_REACH), scene.shape)[0] for region in some
            ]
            for region, box, cube in zip(some, boxes, read_windows(scene.cube, boxes), strict=True):
                yield self.signature.fit(cube, self.maps.read(box), region.mask(box), ~mask_of(taken, box))

    def _measured(
        self, region: Region, spectrum: SpectralFit | None, ground: GroundScale, taken: np.ndarray
    ) -> Plume:
        box = region.box(MARGIN)
        gas = self.maps.read(box)
        mask = region.mask(box)
        places = ground.offsets(*np.indices(mask.shape))
        flux = measure(gas, mask, mask_of(taken, box) & ~mask, places, self.wind)
        source = box[0].start + flux.source[0], box[1].start + flux.source[1]
        needed = self.options.min_fit * max(BEYOND_DOUBT / region.significance, 1) ** 2
        reason = ""
        if spectrum is not None and spectrum.fit < needed:
            reason = "its spectrum does not fit the gas"
        elif flux.total.value <= 0 or flux.per_length.value <= 0:
            reason = "it holds no gas"
        return Plume(self.target, region, spectrum, ground, flux, source, gas.filled[mask].max(), reason)


def _continues(plume: Plume, piece: Plume) -> bool:
    """Whether the piece is more of the plume, downwind of a gap."""
    (east, north), length = plume.flux.heading, plume.flux.length
    if piece is plume or math.dist(plume.source, piece.source) > 4 * (length + piece.flux.length + LEAST_GAP):
        return False
    offsets = plume.ground.offsets(*(piece.region.pixels - plume.source).T)
    along, across = offsets @ [east, north], offsets @ [north, -east]
    in_cone = along.min() > 0 and abs(across.mean()) < CONE_PIXELS + CONE_SLOPE * along.mean()
    faint = piece.region.significance < max(FAINT, PIECE_SHARE * plume.region.significance)
    widest_gap = max(GAP_SHARE * length, LEAST_GAP) if faint else LEAST_GAP
    ours, theirs = plume.flux.per_length, piece.flux.per_length
    grows = theirs.value - theirs.error > MOST_GROWTH * (ours.value + ours.error)
    return bool(in_cone and along.min() - length < widest_gap and not grows)
