"""Solid materials, which hide the background in the share of a pixel that they fill."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
import xarray as xr

from ecflow.errors import EcflowError
from ecflow.model.bands import Bands
from ecflow.model.targets.base import Targets
from ecflow.model.targets.matching import SpectraSet, match_each, match_spectra, on_bands

NO_TARGET = "none"
# A target is the mean if every band is this near it, both as a share of its value and in deviations.
SAME_VALUE, SAME_DEVIATIONS = 2e-5, 1e-2


class Solids(Targets):
    record: ClassVar = {"gas": False}
    default_detectors: ClassVar[tuple[str, ...]] = ("auto", "ec-2spade")
    # `identify` judges the candidates, so these only have to miss nothing: mf finds the strong, and ace the faint.
    search_defaults: ClassVar = {"detectors": ["ace", "mf"], "coverage": "each"}
    hides_background = True
    layer_attrs: ClassVar = {
        "alpha": {"long_name": "target strength"},
        "target_spectrum": {"long_name": "target in the scene's bands"},
    }

    @classmethod
    def match(cls, given: Sequence[SpectraSet], bands: Bands, usable: np.ndarray) -> Self:
        return cls(*match_spectra(given, bands, usable))

    @staticmethod
    def resampled(given: Sequence[SpectraSet], bands: Bands) -> xr.DataArray:
        return on_bands(given, bands)

    @staticmethod
    def target(spectrum: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return spectrum

    @staticmethod
    def strongest_implant(alpha: float) -> float:
        return max(1.0, alpha)

    @staticmethod
    def describe(alpha: float, beta: float) -> str:
        return f"α = {alpha:.3g}, β = {beta:.3g}"

    def check_against(self, mean: np.ndarray, deviation: np.ndarray) -> None:
        super().check_against(mean, deviation)
        near = np.minimum(SAME_VALUE * (np.abs(mean) + 1e-6 * deviation), SAME_DEVIATIONS * deviation)
        if (same := (np.abs(self.spectra - mean) <= near).all(axis=1)).any():
            raise EcflowError(
                f"Target {self.names[same.argmax()]!r} equals the scene's mean spectrum, so nothing sets it "
                "apart from the background. Use the spectrum of the material itself."
            )


class PartialSolids(Solids):
    """Solids that are each scored on the bands that they cover."""

    @classmethod
    def match(cls, given: Sequence[SpectraSet], bands: Bands, usable: np.ndarray) -> Self:
        return cls(*match_each(given, bands, usable))

    @property
    def covered(self) -> np.ndarray:
        return np.isfinite(self.spectra).any(axis=0)

    def check_against(self, mean: np.ndarray, deviation: np.ndarray) -> None:
        Solids(self.names, np.nan_to_num(self.spectra)).check_against(mean, deviation)

    def completed(self, used: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> Self:
        """With what the scene's covariance expects in a missing band, so that a matched filter gives it no weight."""
        spectra, scale = self.spectra.copy(), np.sqrt(np.diag(covariance))
        departures, correlation = (spectra[:, used] - mean) / scale, covariance / scale / scale[:, None]
        gaps = np.isnan(departures)
        if not gaps.any():
            return self
        # The little that is added keeps a singular covariance invertible.
        precision = np.linalg.inv(correlation + 1e-11 * np.eye(len(mean)))
        _, firsts, which = np.unique(
            np.packbits(gaps, axis=1), return_index=True, return_inverse=True, axis=0
        )
        for number, missing in enumerate(gaps[firsts]):
            rows = np.flatnonzero(which.ravel() == number)
            pull = departures[rows][:, ~missing] @ precision[np.ix_(~missing, missing)]
            expected = -np.linalg.solve(precision[np.ix_(missing, missing)], pull.T).T
            spectra[np.ix_(rows, np.flatnonzero(used)[missing])] = mean[missing] + expected * scale[missing]
        return replace(self, spectra=spectra)


class Anomalies(Solids):
    """A run without targets. Its one stand-in spectrum gives the maps their `target` axis."""

    default_detectors = ("rx",)
    search_defaults: ClassVar = {}

    @classmethod
    def match(cls, given: Sequence[SpectraSet], bands: Bands, usable: np.ndarray) -> Self:
        return cls([NO_TARGET], np.ones((1, bands.count)))

    @property
    def stored_spectra(self) -> np.ndarray:
        return np.full_like(self.spectra, np.nan)
