"""How well a few materials explain a pixel that stands out of its ground, against "something else".

A pixel x on the ground b is x − b = Σ α·(t − b) + e. The residual e has the covariance τ·(R + r·G). R is the ground's
own variation. G is a smooth departure, which stands both for "something else" and for the way in which a real sample
differs from its library spectrum. The fractions α, the noise level τ and the size r are fitted to each pixel. In the
basis that makes both R and G diagonal, each r is one set of weights.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ecflow.backgrounds.moments import Moments
from ecflow.backgrounds.whitening import Whitener, row_products
from ecflow.stages.identify import recipe
from ecflow.stages.identify.contest import FIT, STANDS_OUT, Contest, Fits
from ecflow.stages.identify.directions import TINY, nearest, unit_rows
from ecflow.stages.identify.library import MaterialLibrary
from ecflow.stages.identify.rivals import damage


def evidence(gain: np.ndarray, fraction: np.ndarray, trials: float) -> np.ndarray:
    """The log odds that the material is there. Ground holds faint likenesses of anything, but few strong ones."""
    prior = recipe.PRIOR_OBJECTS / max(trials, recipe.FEWEST_TRIALS)
    return gain / recipe.OVERCOUNT + np.log(prior) + recipe.PRIOR_POWER * np.log(np.clip(fraction, 1e-9, 1))


def least_gain(least_evidence: float, trials: float) -> float:
    """That of a full pixel. A smaller fraction needs more."""
    return recipe.OVERCOUNT * (least_evidence - float(evidence(np.zeros(()), np.ones(()), trials)))


@dataclass(frozen=True)
class Metric:
    mean: np.ndarray
    basis: np.ndarray  # (component, band)
    weights: np.ndarray  # (r, component): the inverse of R + r·G. The first r is 0

    @classmethod
    def of(cls, ground: Moments, wavelengths: np.ndarray, errors: np.ndarray) -> Self:
        whitener, reach = Whitener.of(ground.covariance).matrix, recipe.BLUE_REACH
        at = wavelengths - recipe.BLUE_SPREAD * reach * np.exp((400 - wavelengths) / reach)
        apart = np.hypot(at[:, None] - at, recipe.NARROWEST_FEATURE) - recipe.NARROWEST_FEATURE
        rough = recipe.CALIBRATION_ERROR**2 + (errors / recipe.USUAL_DEPARTURE) ** 2
        departure = np.exp(-apart / recipe.WIDEST_FEATURE) + np.diag(rough)
        variances, axes = np.linalg.eigh(whitener @ departure @ whitener.T)
        variances = np.maximum(variances, 1e-14 * variances[-1])
        # From where G is lost in R in every component, to where it rules in most.
        sizes = np.geomspace(3 / variances[-1], 30 / np.median(variances), recipe.DEPARTURE_SIZES - 1)
        weights = 1 / (1 + np.append(0, sizes)[:, None] * variances)
        return cls(ground.mean, (axes.T @ whitener).astype(np.float32), weights)

    @property
    def roots(self) -> np.ndarray:
        return np.sqrt(self.weights).astype(np.float32)

    @property
    def few_roots(self) -> np.ndarray:
        """At a small, a middle and a large r, which are enough to pick a spectrum."""
        return self.roots[[0, recipe.DEPARTURE_SIZES // 2 - 1, -2]]

    @property
    def freedom(self) -> float:
        return len(self.basis) + recipe.NU

    def whiten(self, spectra: np.ndarray) -> np.ndarray:
        return (spectra - self.mean).astype(np.float32) @ self.basis.T

    def log_likelihood(self, left: np.ndarray) -> np.ndarray:
        """Of squared residuals on (…, r)."""
        return np.log(self.weights).sum(axis=1) / 2 - self.freedom / 2 * np.log(
            recipe.NU + np.maximum(left, 0)
        )

    def left(self, pixels: np.ndarray, spectra: np.ndarray | None = None) -> np.ndarray:
        """On (pixel, r): the squared length of whitened pixels, less what each one's own spectrum explains."""
        weights = self.weights.T.astype(np.float32)
        whole = np.square(pixels) @ weights
        if spectra is None:
            return whole
        along = np.maximum((pixels * spectra) @ weights, 0)
        return whole - along**2 / np.maximum(np.square(spectra) @ weights, TINY)

    def gain_and_fit(self, pixels: np.ndarray, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of whitened pixels, each with its own spectrum.

        The fit is the share that the spectrum explains of the squared distance beyond the pixel's own noise.
        """
        before = self.left(pixels)
        after = self.left(pixels, spectra)
        likelihood = self.log_likelihood(after)
        noise = after[np.arange(len(after)), likelihood.argmax(axis=1)]
        fit = (before[:, 0] - after[:, 0]) / np.maximum(before[:, 0] - noise, TINY, dtype=float)
        return likelihood.max(axis=1) - self.log_likelihood(before).max(axis=1), fit.clip(0, 1)


class BandSet:
    """The spectra that cover some bands, and their contest at each r."""

    def __init__(self, library: MaterialLibrary, ground: Moments, bands: np.ndarray, own: np.ndarray) -> None:
        """Those that are not its `own` have wider sets. They only compete here."""
        self.bands = bands
        self.own = np.flatnonzero(own)
        self.metric = Metric.of(ground.select(bands), library.wavelengths[bands], library.errors[bands])
        self.white = self.metric.whiten(library.spectra[:, bands])
        self._library = library
        self._own_units = [unit_rows(self.white[own] * roots) for roots in self.metric.few_roots]
        self._contests: dict[int, tuple[Contest, np.ndarray]] = {}

    def contest(self, size: int) -> tuple[Contest, np.ndarray]:
        """At the r of this index, with the whitened faults of a damaged spectrum. Most are never needed."""
        if size not in self._contests:
            library, roots = self._library, self.metric.roots[size]
            members = np.flatnonzero(library.covering(self.bands))
            material = library.material[members]
            prior = library.prior[material] / np.bincount(material)[material]
            contest = Contest(members, self.white[members] * roots, material, prior, self.metric.freedom)
            faults = damage(library.wavelengths[self.bands], self.metric.mean).astype(np.float32)
            self._contests[size] = contest, unit_rows(faults @ self.metric.basis.T * roots)
        return self._contests[size]

    def best(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each pixel, the gain of the best of its own spectra, and the index of the r at which that has it."""
        metric = self.metric
        white = metric.whiten(pixels[:, self.bands])
        each = zip(self._own_units, metric.few_roots, strict=True)
        spectra = [self.own[nearest(units, white * roots)] for units, roots in each]
        likelihood = metric.log_likelihood(
            np.min([metric.left(white, self.white[own]) for own in spectra], 0)
        )
        gain = likelihood.max(axis=1) - metric.log_likelihood(metric.left(white)).max(axis=1)
        return gain, likelihood.argmax(axis=1)

    def fit(self, pixels: np.ndarray, around: np.ndarray, sizes: np.ndarray, least_next: float) -> Fits:
        """`around` is the ground near each pixel, and `sizes` are from `best`."""
        white, parts = self.metric.whiten(pixels[:, self.bands]), [np.zeros(0, FIT)]
        for size in np.unique(sizes):
            own, roots = np.flatnonzero(sizes == size), self.metric.roots[size]
            weighed, floor = white[own] * roots, np.full(len(own), recipe.NU, np.float32)
            contest, faults = self.contest(size)
            fits = contest.fit(
                weighed, floor, contest.choose(weighed, floor, 0, least_next, recipe.LEAST_SHARE)
            )
            fits["damaged"] = contest.is_damage(weighed, faults, fits)
            fits["pixel"] = own[fits["pixel"]]
            parts.append(fits)
        fits = np.concatenate(parts)
        spectra, pixel = self.white[fits["spectrum"]], fits["pixel"]
        shares = fits["fraction"][:, None] * spectra
        np.subtract.at(white, pixel, shares)
        alone, ground = white[pixel] + shares, self.metric.whiten(around[pixel][:, self.bands])
        # An object must stand out from the ground around it, as well as from the scene.
        gain, fits["fit"] = self.metric.gain_and_fit(alone, spectra)
        fits["gain"] = np.minimum(gain, self.metric.gain_and_fit(alone - ground, spectra - ground)[0])
        fits["region"], fits["depth"] = STANDS_OUT, np.nan
        return fits

    def cosines(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Between pairs of the library's spectra."""
        roots = self.metric.roots[recipe.DEPARTURE_SIZES // 2]
        return row_products(unit_rows(self.white[first] * roots), unit_rows(self.white[second] * roots))

    def expected_gain(self, spectra: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        """On (spectrum, fraction), for a material that is exactly the library's, in a typical pixel."""
        noise, likelihood = self.metric.weights.sum(axis=1), self.metric.log_likelihood
        signal = (self.white[spectra] ** 2 @ self.metric.weights.T)[:, None] * fractions[:, None] ** 2
        return likelihood(noise).max() - likelihood(noise + signal).max(axis=-1)
