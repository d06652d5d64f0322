"""Signs, in the values alone, that a target is not in its scene's units."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from ecflow.model.targets.base import some

_FRACTION = 1.5  # no reflectance on the 0–1 scale goes above this
_SCALE_FACTOR = 20  # brightness ratio beyond which a target cannot be on the scene's scale
_BEYOND_WATER = 500  # a white target is not this much brighter even than deep water


class Units(IntEnum):
    """How a target's values compare with its scene's."""

    MATCH = 0
    OTHER_SCALE = 1
    OTHER_QUANTITY = 2


def compare_units(spectra: np.ndarray, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """One of `Units` for each spectrum, which may be NaN in the bands that it does not cover."""
    spectra, mean = filled_level(np.atleast_2d(np.asarray(spectra, float))), np.asarray(mean, float)
    level, spread = np.sqrt(np.mean(mean**2)), np.sqrt(np.mean(np.square(deviation)))
    found = np.full(len(spectra), Units.MATCH, np.uint8)
    # Centred or simulated data has no brightness to compare with.
    if not level > spread / 2 or np.mean(mean > 0) < 0.8:
        return found
    fades = _fall(mean[None])[0]
    if fades_as_radiance(mean):
        # Field spectra run wild in the water bands and at their ends, so judge by the bulk of the values.
        fractional = np.percentile(spectra, 85, axis=1) <= _FRACTION
        found[fractional & (_fall(spectra.clip(-_FRACTION, _FRACTION)) < fades / 2)] = Units.OTHER_QUANTITY
    levels, peaks = np.sqrt(np.mean(spectra**2, axis=1)), np.abs(spectra).max(axis=1)
    broad = np.percentile(np.abs(spectra), 75, axis=1)  # blind to a spike in a few bands
    bright = broad > max(_SCALE_FACTOR * (level + spread), _FRACTION)
    if level < 1:
        bright |= broad > min(max(6 * (level + spread), _FRACTION), _BEYOND_WATER * (level + spread))
    # In a scene of fractions a faint target may be an added signal, so only larger scenes make one suspect.
    dark = ((levels < level / _SCALE_FACTOR) & (peaks <= _FRACTION)) | (
        levels < level / (2.5 * _SCALE_FACTOR)
    )
    found[bright | (dark & (level > _FRACTION))] = Units.OTHER_SCALE
    return found


def scale_warning(
    names: Sequence[str], spectra: np.ndarray, mean: np.ndarray, deviation: np.ndarray
) -> str | None:
    """A warning if the values suggest that targets are not in the scene's units."""
    return units_warning(names, compare_units(spectra, mean, deviation), spectra, mean)


def units_warning(
    names: Sequence[str], units: np.ndarray, spectra: np.ndarray | None = None, mean: np.ndarray | None = None
) -> str | None:
    """What `compare_units` found, in words. Given the spectra and the mean, it says how large each is."""
    if (wrong := units == Units.OTHER_SCALE).any():
        ours = theirs = ""
        if spectra is not None and mean is not None:
            levels = np.sqrt(np.mean(filled_level(np.atleast_2d(np.asarray(spectra, float))) ** 2, axis=1))
            ours = f" (about {np.median(levels[wrong]):.3g})"
            theirs = f" (about {np.sqrt(np.mean(np.asarray(mean, float) ** 2)):.3g})"
        return (
            f"The values of {some(names, wrong)}{ours} are not on the scale of the scene's{theirs}. One may be a "
            "0–1 fraction and the other percent, 0–10,000 or radiance. "
            "The scores are then wrong: give the scale of one (scale, --scale, --target-scale), or take the target "
            "from a pixel of the scene."
        )
    if (wrong := units == Units.OTHER_QUANTITY).any():
        return (
            f"The values of {some(names, wrong)} look like reflectance, but the scene fades with wavelength as "
            "radiance does. If so the scores are wrong: use a reflectance scene, or a target in radiance."
        )
    return None


def filled_level(spectra: np.ndarray) -> np.ndarray:
    """Each spectrum with its own mean in the bands that it lacks."""
    known = np.isfinite(spectra)
    levels = np.nansum(spectra, axis=1, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1)
    return np.where(known, spectra, levels)


def fades_as_radiance(mean: np.ndarray) -> bool:
    """Whether a scene's mean is too large for fractions, and falls with wavelength as sunlight does."""
    return bool(_fall(mean[None])[0] > 3 and mean.max() > 2 * _FRACTION)


def _fall(spectra: np.ndarray) -> np.ndarray:
    """How much brighter the first third of the bands is than the last."""
    third, sizes = max(1, spectra.shape[1] // 3), np.abs(spectra)
    return sizes[:, :third].mean(axis=1) / np.maximum(sizes[:, -third:].mean(axis=1), 1e-30)
