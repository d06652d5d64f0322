"""A background whose law is known, so that scores can be checked against scipy's densities."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import stats

import ecflow


@dataclass
class KnownLaw:
    mean: np.ndarray
    covariance: np.ndarray
    nu: float
    target: np.ndarray
    rng: np.random.Generator

    @classmethod
    def make(cls, bands, nu=10.0, brightness=8.0, contrast=10.0, seed=0):
        """`brightness` is the length of μ, and `contrast` that of t − μ, both in sigmas."""
        rng = np.random.default_rng(seed)
        root = np.eye(bands) + 0.5 * rng.standard_normal((bands, bands)) / np.sqrt(bands)
        mean, offset = (root @ (v / np.linalg.norm(v)) for v in rng.standard_normal((2, bands)))
        return cls(brightness * mean, root @ root.T, nu, brightness * mean + contrast * offset, rng)

    def draw(self, count):
        white = self.rng.standard_normal((count, len(self.mean)))
        if np.isfinite(self.nu):
            white *= np.sqrt((self.nu - 2) / self.rng.chisquare(self.nu, (count, 1)))
        return self.mean + white @ np.linalg.cholesky(self.covariance).T

    def mixed(self, strengths):
        """One pixel βz + αt for each (α, β)."""
        alpha, beta = np.transpose(strengths)[..., None]
        return beta * self.draw(len(strengths)) + alpha * self.target

    def density(self, mean=None, spread=1.0):
        mean, covariance = self.mean if mean is None else mean, spread**2 * self.covariance
        if np.isinf(self.nu):
            return stats.multivariate_normal(mean, covariance)
        return stats.multivariate_t(mean, covariance * (self.nu - 2) / self.nu, df=self.nu)

    def log_ratio(self, pixel):
        """The pixel's log likelihood ratio as a function of α and β, which may be arrays."""
        whiten = np.linalg.inv(np.linalg.cholesky(self.covariance))
        # Only the space of these three vectors matters, which keeps a dense grid cheap at 200 bands.
        x, t, mean = np.linalg.qr(whiten @ np.transpose([pixel, self.target, self.mean]), mode="r").T
        bands = len(pixel)

        def log_density(z):
            distance = np.square(z - mean).sum(axis=-1)
            if np.isinf(self.nu):
                return -distance / 2
            return -(bands + self.nu) / 2 * np.log1p(distance / (self.nu - 2))

        def ratio(alpha, beta):
            alpha, beta = np.asarray(alpha), np.asarray(beta)
            unmixed = (x - alpha[..., None] * t) / beta[..., None]
            return log_density(unmixed) - bands * np.log(beta) - log_density(x)

        return ratio

    def detect(self, pixels, detectors, **options):
        """The result for (n, band) pixels under this very law, on (detector, x)."""
        background = xr.Dataset(
            {"mean": ("band", self.mean), "covariance": (("band", "band2"), self.covariance), "count": 10**6}
        )
        result = ecflow.detect(
            pixels[None], self.target, detectors=detectors, background=background, nu=self.nu, **options
        )
        return result[["score", "alpha", "beta"]].isel(target=0, y=0).compute()


STRENGTHS = [(0, 1), (0, 1), (0, 0.5), (0.1, 0.9), (0.2, 0.4), (0.6, 1), (0.8, 0.2), (1.3, 0.7), (-0.3, 1.2)]


def detection_rate(scores, present, false_alarm_rate=1e-3):
    return (scores[present] > np.quantile(scores[~present], 1 - false_alarm_rate)).mean()
