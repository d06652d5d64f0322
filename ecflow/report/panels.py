"""What is plotted of an object's evidence. The page and matplotlib draw the same panels."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from ecflow.model.objects import Evidence

INK, GREY, BLUE, ORANGE, GREEN = "#17222e", "#8794a1", "#0b6bcb", "#e8590c", "#2b8a3e"
# The colour of each part, and whether its line is dashed.
STYLES = {
    "ground": (GREY, False),
    "runner_up": (BLUE, True),
    "material": (ORANGE, False),
    "pixel": (INK, False),
}
# A step between bands that is this many times the usual one is a gap.
_GAP_STEPS = 2.5


class Panel(NamedTuple):
    title: str
    curves: dict[str, np.ndarray]  # by part
    level: float | None = None  # of the ground


def panels_of(seen: Evidence, row: Mapping[str, Any], wavelengths: Sequence[float] | None) -> list[Panel]:
    if seen.pixel is None:
        return []
    if seen.ground is None:
        return [_plume_panel(seen.pixel, seen.model, wavelengths)]
    spectra = _known(ground=seen.ground, runner_up=seen.runner_up, material=seen.spectrum, pixel=seen.pixel)
    fitted = _known(runner_up=seen.runner_up_model, material=seen.model, pixel=seen.pixel)
    if row.get("kind") == "deposit":
        continuum = np.where(seen.ground > 0, seen.ground, np.nan)
        second = Panel(
            "Over the continuum, as fitted", {part: own / continuum for part, own in fitted.items()}, 1
        )
    else:
        title = "Less the ground" + ", as fitted" * (seen.model is not None)
        second = Panel(title, {part: own - seen.ground for part, own in fitted.items()}, 0)
    return [Panel("Spectra", spectra), second]


def labels_of(seen: Evidence, row: Mapping[str, Any]) -> dict[str, str]:
    target = str(row.get("target"))
    return {
        "pixel": "plume" if seen.ground is None else "pixel",
        "ground": "continuum" if row.get("kind") == "deposit" else "ground",
        # Of a tie, only the spectrum that fits best is drawn.
        "material": str(row.get("spectrum", target)) if " or " in target else target,
        "runner_up": f"runner-up: {row.get('runner_up')}",
    }


def band_axis(wavelengths: Sequence[float] | None, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The places along a plot, and the band at each. Where the sensor skips some it is −1, which no line crosses."""
    if wavelengths is None:
        return np.arange(count), np.arange(count)
    centres = np.array(wavelengths, float)
    bands = np.argsort(centres, kind="stable")[: np.isfinite(centres).sum()]
    places = centres[bands]
    if len(steps := np.diff(places)) < 2:
        return places, bands
    # The spacing changes from one of a sensor's spectrometers to the next, and shrinks where they overlap.
    usual = np.maximum(median_filter(steps, 5, mode="mirror"), np.median(steps))
    gaps = np.flatnonzero(steps > _GAP_STEPS * usual) + 1
    return np.insert(places, gaps, places[gaps]), np.insert(bands, gaps, -1)


def along(bands: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """On the bands of `band_axis`."""
    return np.append(spectrum, np.nan)[bands]


def _known(**curves: np.ndarray | None) -> dict[str, np.ndarray]:
    return {part: values for part, values in curves.items() if values is not None}


def _plume_panel(ratio: np.ndarray, model: np.ndarray | None, wavelengths: Sequence[float] | None) -> Panel:
    if model is not None and (known := np.isfinite(ratio - model)).sum() > 3:
        # The ground's own slope is no evidence either way, and would hide the gas's bands.
        places = np.arange(len(ratio)) if wavelengths is None else np.array(wavelengths, float)
        ratio = ratio - np.polynomial.Polynomial.fit(places[known], (ratio - model)[known], 2)(places)
    return Panel("The plume over its surroundings, less a slope", _known(material=model, pixel=ratio), 1)
