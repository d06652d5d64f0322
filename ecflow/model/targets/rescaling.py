"""Bringing reflectance as 0–1, percent or 0–10,000 to its scene's scale, where the values leave no doubt."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ecflow.errors import EcflowError, warn
from ecflow.model.atmosphere import lacks_dips_of, shows_atmosphere
from ecflow.model.targets.base import some
from ecflow.model.targets.scale import Units, compare_units, fades_as_radiance, filled_level

EMPIRICAL_LINE_REMEDY = (
    "If you know the reflectance of two or more places in the scene, give transform='empirical-line' with "
    "reference_regions and reference_spectra (--transform, --reference-regions, --reference-spectra)."
)
_NAMES = {1: "0–1", 100: "percent", 10_000: "0–10,000"}
# The bright level that shows each scale. Between them lie other scales, such as 0–1,000.
_OF_SPECTRA = {1: (0.005, 1.1), 100: (3, 110), 10_000: (600, 12_000)}
_OF_SCENES = {1: (0.01, 1.5), 100: (4, 130), 10_000: (1200, 15_000)}
# A spectrum that a pixel comes this near to, as a share of its length, may be on the scene's scale as it is.
_NEAR, _MOST_COMPARED = 0.3, 64


def scale_of(spectra: np.ndarray) -> float:
    """Of the spectra of one file, on (spectrum, band): 1, 100 or 10,000, or NaN if in doubt."""
    known = spectra[np.isfinite(spectra).any(axis=1)]
    if not len(known):
        return np.nan
    # Field spectra run wild in the water bands and at their ends, so judge by the bulk of the values.
    levels = np.percentile(filled_level(known), 80, axis=1)
    scale = _within(np.percentile(levels, 90), _OF_SPECTRA)
    # A hundredth of the bright level would be a file that mixes scales. So would many spectra that can be fractions.
    is_mixed = np.percentile(levels, 10) <= scale / 300 or np.mean(levels <= _OF_SPECTRA[1][1]) >= 0.25
    return np.nan if is_mixed and scale != 1 else scale


def _within(level: float, ranges: Mapping[int, tuple[float, float]]) -> float:
    return next((scale for scale, (low, high) in ranges.items() if low < level <= high), np.nan)


@dataclass(frozen=True)
class SceneLevels:
    """What shows a scene's scale, in the bands used."""

    mean: np.ndarray
    deviation: np.ndarray
    wavelengths: np.ndarray | None
    quantity: str | None
    pixels: np.ndarray | None = None  # a sample

    def factors(self, names: Sequence[str], spectra: np.ndarray, scales: Mapping[str, float]) -> np.ndarray:
        """What to multiply each spectrum by. `scales` are from `scale_of`. It says what it changes."""
        own, factors = np.array([scales.get(name, np.nan) for name in names]), np.ones(len(names))
        self._refuse_reflectance_on_radiance(names, spectra, own)
        ours = self._scale()
        for scale in _NAMES if np.isfinite(ours) else ():
            if (
                scale != ours
                and (chosen := own == scale).any()
                and not self._has_pixels_like(spectra[chosen])
            ):
                factors[chosen] = ours / scale
                warn(
                    f"The values of {some(names, chosen)} are reflectance as {_NAMES[scale]}, and the scene's as "
                    f"{_NAMES[int(ours)]}, so they were multiplied by {ours / scale:g}. If that is wrong, give their "
                    "scale (--target-scale)."
                )
        return factors

    def _scale(self) -> float:
        if np.mean(self.mean > self.deviation / 2) < 0.8 or self._may_be_radiance():
            return np.nan
        scale = _within(np.percentile(self.mean + 2 * self.deviation, 80), _OF_SCENES)
        # Whole numbers of that size are more often bytes, 0–255, than percent.
        return np.nan if scale == 100 and self.pixels is not None and not (self.pixels % 1).any() else scale

    def _may_be_radiance(self) -> bool:
        if self.quantity:
            return self.quantity != "reflectance"
        is_jagged = self.wavelengths is None and _has_narrow_dip(self.mean)
        return bool(
            is_jagged or fades_as_radiance(self.mean) or shows_atmosphere(self.mean, self.wavelengths)
        )

    def _has_pixels_like(self, spectra: np.ndarray) -> bool:
        if self.pixels is None:
            return False
        pixels, some_spectra = self.pixels.astype(float), filled_level(spectra[:_MOST_COMPARED])
        lengths = (some_spectra**2).sum(axis=1)
        distances = (pixels**2).sum(axis=1)[:, None] - 2 * pixels @ some_spectra.T + lengths
        return bool((distances.min(axis=0) < _NEAR**2 * lengths).mean() >= 0.5)

    def _refuse_reflectance_on_radiance(
        self, names: Sequence[str], spectra: np.ndarray, own: np.ndarray
    ) -> None:
        if self.quantity == "reflectance":
            return
        if shows_atmosphere(self.mean, self.wavelengths):
            sign = "has the atmosphere's absorption bands, as radiance does"
            wrong = np.array([lacks_dips_of(self.mean, spectrum, self.wavelengths) for spectrum in spectra])
        elif self.quantity == "radiance" or fades_as_radiance(self.mean):
            sign = "is radiance" if self.quantity else "fades with wavelength, as radiance does"
            wrong = (own == 1) & (compare_units(spectra, self.mean, self.deviation) != Units.MATCH)
        else:
            return
        if 2 * wrong.sum() > len(names):
            raise EcflowError(
                f"The scene {sign}, but the values of {some(names, wrong)} look like reflectance. Use a reflectance "
                f"scene, or a target in radiance such as a pixel of the scene. {EMPIRICAL_LINE_REMEDY} If both are "
                "reflectance, give their scale, and turn rescale off (--no-rescale)."
            )


def _has_narrow_dip(mean: np.ndarray) -> bool:
    """The atmosphere's, in a scene of many bands without wavelengths."""
    if len(mean) < 50:
        return False
    windows = np.lib.stride_tricks.sliding_window_view(mean, 9)
    return bool(
        (windows[:, 4] < 0.7 * np.minimum(windows[:, :4].max(axis=1), windows[:, 5:].max(axis=1))).any()
    )
