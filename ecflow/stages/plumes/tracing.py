"""From the regions of one gas's map to its plumes: reject clutter, join the pieces of a plume, and measure it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ecflow.backgrounds.whitening import Whitener, loaded
from ecflow.graph.sampling import read_windows
from ecflow.model.bands import Bands
from ecflow.model.result import Result
from ecflow.model.scene import Scene
from ecflow.model.targets.absorption import absorbing_bands
from ecflow.stages.plumes.flux import Flux, GroundScale, ground_at, measure
from ecflow.stages.plumes.maps import Box, Enhancement, GasMaps, clipped
from ecflow.stages.plumes.options import PlumeOptions
from ecflow.stages.plumes.regions import Region, find_regions, groups, mask_of

RING_PIXELS = 5

# In pixels: the map around a region that shows its clutter, and the scene around its peak that gives its spectrum.
MARGIN, FIT_REACH = 64, 32
FITS_AT_ONCE = 16
# A piece of a plume lies in a cone from its source, which is this wide there and opens at this slope.
CONE_PIXELS, CONE_SLOPE = 3.0, 0.25
LEAST_GAP = 15
# Under this significance a region is faint. Clutter gets that far more often, so the fit must be better.
FAINT = 7.0
# Across a longer gap, a piece is faint or well under its plume's significance. Else it is a source of its own.
PIECE_SHARE = 0.7
# So is a piece that carries this many times the plume's gas, beyond their errors.
MOST_GROWTH = 2.0


@dataclass(frozen=True)
class SpectralFit:
    """`seen` is a region's spectrum over that of its surroundings, and `modelled` is the gas's share of it."""

    fit: float
    bands: np.ndarray  # indices into the scene's
    wavelengths: np.ndarray | None
    seen: np.ndarray
    modelled: np.ndarray


@dataclass(frozen=True)
class GasSignature:
    """A gas in the bands where it absorbs, with the scene's covariance there."""

    bands: np.ndarray  # indices into the scene's
    wavelengths: np.ndarray | None
    absorption: np.ndarray
    whitener: Whitener

    @classmethod
    def of(cls, result: Result, target: str) -> "GasSignature":
        dataset, wavelengths = result.dataset, Bands.of(result.dataset).wavelengths
        absorption = (
            dataset["target_spectrum"].sel(target=target).where(dataset["band_used"].astype(bool)).values
        )
        bands = np.flatnonzero(absorbing_bands(wavelengths, absorption))
        covariance = loaded(
            dataset["covariance"].values[np.ix_(bands, bands)], result.settings.get("loading") or 0
        )
        return cls(
            bands,
            None if wavelengths is None else wavelengths[bands],
            absorption[bands],
            Whitener.of(covariance),
        )

    def fit(
        self, cube: np.ndarray, gas: Enhancement, region: np.ndarray, clear: np.ndarray
    ) -> SpectralFit | None:
        """The share of the whitened difference, beyond its noise, that lies along the gas. None without a ring."""
        cube = cube[..., self.bands]
        known = gas.valid & np.isfinite(cube).all(axis=-1)
        ring = ndimage.binary_dilation(region, iterations=RING_PIXELS) & clear & known
        # The stronger half of the region carries the evidence.
        strength = ndimage.gaussian_filter(gas.filled, 1) * (region & known)
        evidence = strength * np.sqrt(gas.weights)
        core = evidence > max(evidence.max() / 2, 0)
        if not ring.any() or not core.any():
            return None
        weights = (strength * gas.weights)[core]
        weights /= weights.sum()
        inside, outside = weights @ cube[core], cube[ring].mean(axis=0, dtype=float)
        outside *= (inside @ outside) / (outside @ outside)
        # Brightness was just matched, so the gas's signature loses its own share of brightness too.
        target = inside * self.absorption
        target -= outside * (target @ outside) / (outside @ outside)
        difference, direction = self.whitener(np.stack([inside - outside, target]))
        amount = max(difference @ direction / (direction @ direction), 0)
        explained = amount**2 * (direction @ direction)
        noise = self.whitener.rank * (weights @ weights + 1 / ring.sum())
        fit = explained / max(difference @ difference - noise, explained) if explained else 0.0
        with np.errstate(divide="ignore", invalid="ignore"):
            return SpectralFit(
                float(fit), self.bands, self.wavelengths, inside / outside, 1 + amount * target / outside
            )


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
        regions = find_regions(self.maps, self.options.significance)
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

    def _spectra(
        self, scene: Scene, regions: list[Region], taken: np.ndarray
    ) -> Iterator[SpectralFit | None]:
        signature = GasSignature.of(self.result, self.target)
        for start in range(0, len(regions), FITS_AT_ONCE):
            some = regions[start : start + FITS_AT_ONCE]
            boxes: list[Box] = [
                clipped(Region(region.pixels[:1], 0).box(FIT_REACH), scene.shape)[0] for region in some
            ]
            for region, box, cube in zip(some, boxes, read_windows(scene.cube, boxes), strict=True):
                yield signature.fit(cube, self.maps.read(box), region.mask(box), ~mask_of(taken, box))

    def _measured(
        self, region: Region, spectrum: SpectralFit | None, ground: GroundScale, taken: np.ndarray
    ) -> Plume:
        box, direction = region.box(MARGIN), self.options.wind_direction
        gas, mask = self.maps.read(box), region.mask(box)
        wind = None if direction is None else -np.array([f(np.radians(direction)) for f in (np.sin, np.cos)])
        flux = measure(gas, mask, mask_of(taken, box) & ~mask, ground.offsets(*np.indices(mask.shape)), wind)
        source = box[0].start + flux.source[0], box[1].start + flux.source[1]
        needed = min(self.options.min_fit * max(FAINT / region.significance, 1) ** 2, 1)
        poor = spectrum is not None and spectrum.fit < needed
        reason = "its spectrum does not fit the gas" if poor else ""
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
    widest_gap = max(length, np.ptp(along), LEAST_GAP) if faint else LEAST_GAP
    ours, theirs = plume.flux.per_length, piece.flux.per_length
    grows = theirs.value - theirs.error > MOST_GROWTH * (ours.value + ours.error)
    return bool(in_cone and along.min() - length < widest_gap and not grows)
