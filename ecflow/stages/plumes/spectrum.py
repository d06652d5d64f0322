"""Whether a region holds gas, or only ground that the scene's filter took for gas.

It must pass two tests. Its spectrum must differ from that of its surroundings as the gas's does, which rare ground
fails. And a filter that is made on the spot must still see the gas, which common ground fails even in few bands.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ecflow.backgrounds.whitening import Whitener, loaded
from ecflow.model.bands import Bands
from ecflow.model.result import Result
from ecflow.model.targets.absorption import absorbing_bands
from ecflow.stages.plumes.maps import Enhancement

RING_PIXELS = 5
# Where the gas absorbs in fewer bands than this, the nearest others help to tell the ground.
FEWEST_BANDS = 10
# The absorption is known to this share in each band. Without that slack, a strong plume would cancel itself.
ABSORPTION_ERROR = 0.05
# A few bands can agree by chance, so a fit counts as if this many more had been seen, and did not fit.
DOUBTFUL_BANDS = 3
# Neighbouring patches of ordinary ground differ by this share of the scene's variance.
USUAL_DIFFERENCE = 0.015


@dataclass(frozen=True)
class SpectralFit:
    """`seen` is a region's spectrum over that of its surroundings, and `modelled` is the gas's share of it."""

    fit: float
    bands: np.ndarray  # indices into the scene's
    seen: np.ndarray
    modelled: np.ndarray


@dataclass(frozen=True)
class GasSignature:
    """A gas in the bands where it absorbs, with the scene's covariance there."""

    bands: np.ndarray  # indices into the scene's
    absorption: np.ndarray
    whitener: Whitener

    @classmethod
    def of(cls, result: Result, target: str) -> "GasSignature":
        dataset = result.dataset
        used = np.flatnonzero(dataset["band_used"].values)
        absorption = dataset["target_spectrum"].sel(target=target).values[used]
        wavelengths = Bands.of(dataset).wavelengths
        absorbing = absorbing_bands(None if wavelengths is None else wavelengths[used], absorption)
        distance = ndimage.distance_transform_cdt(~absorbing)
        chosen = np.sort(np.argsort(distance, kind="stable")[: max(absorbing.sum(), FEWEST_BANDS)])
        bands = used[chosen]
        covariance = dataset["covariance"].values[np.ix_(bands, bands)]
        whitener = Whitener.of(loaded(covariance, result.settings.get("loading") or 0))
        return cls(bands, absorption[chosen], whitener)

    @property
    def best_fit(self) -> float:
        return len(self.bands) / (len(self.bands) + DOUBTFUL_BANDS)

    def fit(
        self, cube: np.ndarray, gas: Enhancement, region: np.ndarray, clear: np.ndarray
    ) -> SpectralFit | None:
        """By the worse of the two tests. `clear` is outside all regions. None without such surroundings."""
        cube = cube[..., self.bands].astype(float)
        known = gas.valid & np.isfinite(cube).all(axis=-1)
        ring = ndimage.binary_dilation(region, iterations=RING_PIXELS) & clear & known
        # The stronger half of the region carries the evidence.
        strength = ndimage.gaussian_filter(gas.filled, 1) * (region & known)
        evidence = strength * np.sqrt(gas.weights)
        core = evidence > max(evidence.max() / 2, 0)
        if not ring.any():
            return None
        if not core.any():
            core = region & known
            strength = core
        spectrum = self._likeness(cube[core], (strength * gas.weights)[core], cube[ring])
        near = ndimage.binary_dilation(core, iterations=RING_PIXELS) & known
        confirmed = self._confirmed(cube[near], Enhancement(gas.values[near], gas.weights[near]), core[near])
        return replace(spectrum, fit=min(spectrum.fit, confirmed**2) * self.best_fit)

    def _likeness(self, core: np.ndarray, weights: np.ndarray, ring: np.ndarray) -> SpectralFit:
        """The share of the whitened difference of core and ring, beyond its noise, that lies along the gas."""
        weights = weights / weights.sum()
        inside = weights @ core
        outside = ring.mean(axis=0)
        outside *= (inside @ outside) / (outside @ outside)
        # Brightness was just matched, so the gas's signature loses its own share of brightness too.
        target = inside * self.absorption
        target -= outside * (target @ outside) / (outside @ outside)
        difference, direction = self.whitener(np.stack([inside - outside, target]))
        amount = max(difference @ direction / (direction @ direction), 0)
        explained = amount**2 * (direction @ direction)
        noise = self.whitener.rank * (weights @ weights + 1 / len(ring) + USUAL_DIFFERENCE)
        share = explained / max(difference @ difference - noise, explained) if explained else 0.0
        with np.errstate(divide="ignore", invalid="ignore"):
            return SpectralFit(float(share), self.bands, inside / outside, 1 + amount * target / outside)

    def _confirmed(self, spectra: np.ndarray, gas: Enhancement, is_core: np.ndarray) -> float:
        """The share of the core's enhancement that a filter from these pixels alone still reads.

        Gas leaves every spectral direction but its own as it was, and ground does not. Such a filter cancels
        whatever has the core's shape in those other directions too.
        """
        if is_core.all():
            return 1.0
        mean = spectra.mean(axis=0)
        brightness = spectra @ mean / (mean @ mean)
        shapes = spectra - np.outer(brightness, mean)
        absorption = self.absorption - self.absorption @ mean**2 / (mean @ mean)
        target = mean * absorption
        inside = is_core * gas.weights
        outside = ~is_core * brightness**2
        contrast = inside / inside.sum() - outside / outside.sum()
        mapped = contrast @ gas.values
        if mapped <= 0:
            return 0.0
        slack = (mapped * is_core).var() * ABSORPTION_ERROR**2 * (absorption @ absorption)
        covariance = shapes.T @ shapes / len(shapes) + slack * np.diag(mean**2)
        weights = np.linalg.lstsq(covariance, target)[0]
        reading = (contrast / brightness) @ shapes @ weights / (target @ weights)
        # A filter that is made from few pixels cancels this much of anything.
        by_chance = min(len(mean) / len(shapes), 0.5)
        return float(np.clip(reading / mapped / (1 - by_chance), 0, 1))
