"""The global statistics of a scene: summed, pooled, and made ready for use.

Every background starts from them, and falls back on them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import eigh
from scipy.special import digamma

from ecflow.backgrounds.ellipsoid import Ellipsoid
from ecflow.backgrounds.moments import Moments
from ecflow.backgrounds.sample import SAMPLE_SIZE, Sample
from ecflow.backgrounds.scan import Scan, TileStatistics
from ecflow.backgrounds.whitening import SINGULAR, Whitener, loaded
from ecflow.errors import EcflowError, NoBackground, warn

UNSCORED_WORTH_A_WARNING = 0.01

# At the upper end the t law cannot be told from a Gaussian.
NU_RANGE = (2.001, 10_000.0)

# Real scenes hold about this many components that stand well above the noise.
SIGNAL_COMPONENTS = 10


@dataclass(frozen=True)
class Summary:
    used: np.ndarray  # true for each of the scene's bands that the other fields hold
    moments: Moments
    sample: Sample | None = None
    nu: float | None = None
    extremes: np.ndarray | None = None  # each band's least and greatest value, on (2, band)

    @classmethod
    def of(cls, candidates: np.ndarray, scan: Scan, tiles: TileStatistics | None) -> "Summary":
        """Finish pass 1 over the bands where `candidates` is true."""
        if scan.wild:
            warn(
                f"{scan.wild:,} pixel(s) hold wild values, or a fill value that the file does not declare. They are "
                "left out of the statistics and not scored, and have the flag 128 in quality."
            )
        if scan.unreadable > scan.present:
            warn(
                "Over half of the scene is masked as water, flares or saturated, and no gas can be found there. If "
                "that is wrong, check the scene's units, or turn gas_masks off (--no-gas-masks)."
            )
        if scan.masked > scan.present > 0:
            warn(
                f"The mask leaves out {scan.masked / (scan.masked + scan.present):.0%} of the scene. It must be 0 "
                "where the scene is searched, so one from ENVI or GDAL, which is 0 elsewhere, has to be inverted."
            )
        if not scan.present:
            raise EcflowError(
                "The scene has no valid pixels: each is no data, all zeros, or masked. Check the file's "
                "no-data value and the mask."
            )
        if scan.present == 1:
            raise NoBackground(
                f"Too few valid pixels: 1 cannot give a covariance of {candidates.sum()} bands. Use a larger "
                "scene, or a saved background."
            )
        if not scan.varying.any():
            raise NoBackground(
                f"Every band is empty or constant over the scene's {scan.present} pixels (one value "
                "everywhere), so there is no background to measure. Use a part of the scene that holds data."
            )
        count = tiles.moments.count if tiles else 0
        if tiles is None or count < 2:
            raise EcflowError(
                f"Only {count} of the {scan.present} pixels with data are valid in all "
                f"{scan.varying.sum()} bands. Leave out the bands with gaps (bands, or good_band)."
            )
        if count < (1 - UNSCORED_WORTH_A_WARNING) * scan.present:
            warn(
                f"{scan.present - count} of {scan.present} pixels lack a value in some band and are not "
                "scored. Leave out the bands with gaps (bands, or good_band) to keep them."
            )
        summary = cls(
            candidates, tiles.moments, Sample.of(tiles.samples), extremes=np.array([scan.low, scan.high])
        )
        summary = summary.within(_spread(candidates, scan.varying)).without_flat_bands()
        dropped = np.flatnonzero(candidates & ~summary.used) + 1
        if len(dropped):
            listed = ", ".join(map(str, dropped[:12])) + (", …" if len(dropped) > 12 else "")
            warn(f"Dropped {len(dropped)} empty or constant band(s): {listed} (counted from 1).")
        return summary

    def within(self, bands: np.ndarray) -> "Summary":
        """Narrow to the scene's bands where `bands` is true."""
        keep = bands[self.used]
        if not keep.any():
            raise EcflowError(
                "No band is left: those that are selected are empty or constant in the statistics. "
                "Select other bands, or use other statistics."
            )
        sample = None if self.sample is None else self.sample.select(keep)
        extremes = None if self.extremes is None else self.extremes[:, keep]
        return Summary(self.used & bands, self.moments.select(keep), sample, self.nu, extremes)

    def without_flat_bands(self) -> "Summary":
        return self.within(_spread(self.used, self.moments.varying))

    def with_nu(self, whitener: Whitener | None = None) -> "Summary":
        """Fill in ν from the sample, unless it is known. `whitener` is that of the unloaded covariance."""
        if self.nu is not None or self.sample is None:
            return self
        whitener = whitener or Whitener.of(self.moments.covariance)
        distances = whitener.distances(self.sample.pixels, self.moments.mean)
        return replace(self, nu=estimate_nu(distances, whitener.rank))

    def merge(self, other: "Summary") -> "Summary":
        """Pool two scenes, in the bands that both use."""
        parts = [part.within(self.used & other.used) for part in (self, other)]
        moments = parts[0].moments.merge(parts[1].moments)
        samples = [(part.sample, part.moments.count) for part in parts if part.sample]
        if len(samples) == 2:
            rate = min(SAMPLE_SIZE / moments.count, *(len(sample) / count for sample, count in samples))
            sample = Sample.of([sample[: round(rate * count)] for sample, count in samples])
            return Summary(parts[0].used, moments, sample)
        # Without the pixels, the best that can be done is to average the tail weights, 1/ν.
        weights = [(part.moments.count, nu) for part in parts if (nu := part.with_nu().nu) is not None]
        nu = sum(n for n, _ in weights) / sum(n / nu for n, nu in weights) if weights else None
        return Summary(parts[0].used, moments, None, nu)


def _spread(among: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """Flags for the bands where `among` is true, as flags for all bands."""
    spread = np.zeros_like(among)
    spread[among] = flags
    return spread


def estimate_nu(distances: np.ndarray, dimensions: int) -> float:
    """Maximum likelihood from squared Mahalanobis distances; the moment estimate fails on a few outliers."""

    def slope(log_excess: float) -> float:
        k = np.exp(log_excess)
        nu = k + 2
        per_pixel = (dimensions + nu) * distances / (k * (k + distances)) - np.log1p(distances / k)
        return digamma((dimensions + nu) / 2) - digamma(nu / 2) - dimensions / k + per_pixel.mean()

    low, high = np.log(np.array(NU_RANGE) - 2)
    if not len(distances) or slope(high) >= 0:
        return NU_RANGE[1]
    if slope(low) <= 0:
        return NU_RANGE[0]
    # Bisection takes milliseconds; importing scipy.optimize would cost every command a fifth of a second.
    while high - low > 1e-10:
        middle = (low + high) / 2
        low, high = (middle, high) if slope(middle) > 0 else (low, middle)
    return 2 + float(np.exp((low + high) / 2))


@dataclass(frozen=True)
class Signal:
    """The scene's leading principal components. A pixel's ground is ``mean + (x − mean) @ filters.T @ spectra``."""

    filters: np.ndarray  # (component, band): each gives a variance of 1
    spectra: np.ndarray  # (component, band)

    @classmethod
    def of(cls, covariance: np.ndarray) -> "Signal":
        """With few bands, at most a quarter of the components count."""
        bands = len(covariance)
        count = min(SIGNAL_COMPONENTS, max(bands // 4, 1))
        variances, axes = eigh(covariance, subset_by_index=(bands - count, bands - 1))
        spanned = variances > SINGULAR * variances[-1]
        deviations, axes = np.sqrt(variances[spanned, None]), axes.T[spanned]
        return cls(axes / deviations, axes * deviations)


@dataclass(frozen=True)
class SceneModel:
    used: np.ndarray  # true for each of the scene's bands that is used
    moments: Moments
    ellipsoid: Ellipsoid
    loading: float
    shrinkage: float

    @classmethod
    def fit(cls, summary: Summary, loading: float = 0.0, shrinkage: float = 0.0) -> "SceneModel":
        moments, bands = summary.moments, int(summary.used.sum())
        if moments.count <= bands and not loading:
            raise NoBackground(
                f"Too few valid pixels: {moments.count} cannot give a covariance of {bands} bands. Use a "
                "larger scene, fewer bands, a saved background, or loading (such as 1e-3)."
            )
        whitener = Whitener.of(moments.covariance)
        # ν describes the data, so loading has no say in it.
        nu = summary.with_nu(whitener).nu
        if loading:
            whitener = Whitener.of(loaded(moments.covariance, loading))
        if whitener.rank < bands:
            warn(
                f"The covariance is singular: {bands} bands span only {whitener.rank} dimensions (a band is "
                "duplicated or interpolated from others). Scores are computed in that subspace."
            )
        ellipsoid = Ellipsoid(moments.mean, whitener, moments.count, np.nan if nu is None else nu)
        return cls(summary.used, moments, ellipsoid, loading, shrinkage)

    @property
    def rank(self) -> int:
        return self.ellipsoid.whitener.rank

    @cached_property
    def signal(self) -> Signal:
        return Signal.of(self.moments.covariance)

    @property
    def fewest_pixels(self) -> int:
        """A background of fewer pixels is too thin to use."""
        return fewest_pixels(self.rank, self.loading, self.shrinkage)

    def regularised(self, covariance: np.ndarray) -> np.ndarray:
        """A narrower covariance, shrunk towards the scene's and loaded."""
        if self.shrinkage:
            covariance = (1 - self.shrinkage) * covariance + self.shrinkage * self.moments.covariance
        return loaded(covariance, self.loading)


def fewest_pixels(dimensions: int, loading: float, shrinkage: float) -> int:
    return 1 if shrinkage else 2 if loading else dimensions + 1
