"""One pixel beside its surroundings, its target, and the mixture of the two that was fitted."""

import json
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import xarray as xr

from ecflow.engine.inputs import Scene
from ecflow.errors import EcflowError
from ecflow.maps import labels
from ecflow.report.overview import read_window

CHIP_SIDE = 31
# The background is taken from outside this many pixels, which may share the target, and up to this many.
_GUARD, _REACH = 2, 6


@dataclass(frozen=True)
class Evidence:
    """Spectra are NaN in the bands that were not used."""

    chip: np.ndarray  # (y, x, band)
    corner: tuple[int, int]  # the chip's first row and column in the scene
    row: int
    col: int
    wavelengths: np.ndarray | None
    pixel: np.ndarray
    background: np.ndarray
    target: np.ndarray | None = None
    mixture: np.ndarray | None = None
    fit: str = ""  # the mixture's parameters, in words
    gas: bool = False


def gather_evidence(
    scene: Scene,
    row: int,
    col: int,
    result: xr.Dataset | None = None,
    target: str | None = None,
    estimates: tuple[float, float] = (np.nan, np.nan),
) -> Evidence:
    """`estimates` are the detector's α and β. Where it has none, α is fitted by least squares."""
    check_pixel(scene.shape, row, col)
    top, left = (
        max(0, min(at - CHIP_SIDE // 2, size - CHIP_SIDE))
        for at, size in zip((row, col), scene.shape, strict=True)
    )
    chip = read_window(scene.cube, slice(top, top + CHIP_SIDE), slice(left, left + CHIP_SIDE))
    has_bands = result is not None and "band_used" in result
    used = (
        result["band_used"].values.astype(bool)
        if result is not None and has_bands
        else scene.candidates(None)
    )
    spectra = np.where(used, chip, np.nan)
    pixel, background = spectra[row - top, col - left], _surroundings(spectra, row - top, col - left)
    if np.isnan(background).all() and result is not None and "mean" in result:
        background = result["mean"].values
    seen = chip, (top, left), row, col, scene.band_values("wavelength"), pixel, background
    if result is None or target is None or "target_spectrum" not in result:
        return Evidence(*seen)
    spectrum = np.where(
        used, result["target_spectrum"].values[labels(result, "target").index(target)], np.nan
    )
    if np.isnan(spectrum).all():
        return Evidence(*seen)

    gas = bool(json.loads(result.attrs.get("settings", "{}")).get("gas"))
    spectrum = spectrum * background if gas else spectrum
    (alpha, beta), how = estimates, ""
    if np.isnan(alpha):
        direction = spectrum if gas else spectrum - background
        alpha = np.nansum(direction * (pixel - background)) / (np.nansum(direction**2) or np.nan)
        alpha = alpha if gas else np.clip(alpha, 0, 1)
        beta, how = 1 if gas else 1 - alpha, ", by least squares"
    fit = f"{alpha:,.0f} ppm·m{how}" if gas else f"α = {alpha:.3g}, β = {beta:.3g}{how}"
    return Evidence(*seen, spectrum, beta * background + alpha * spectrum, fit, gas)


def check_pixel(shape: tuple[int, int], row: int, col: int) -> None:
    if not all(
        isinstance(at, Integral) and 0 <= at < size for at, size in zip((row, col), shape, strict=True)
    ):
        raise EcflowError(
            f"Row {row!r}, column {col!r} is not one of the {shape[0]} × {shape[1]} pixels, counted from 0."
        )


def _surroundings(spectra: np.ndarray, row: int, col: int) -> np.ndarray:
    rows, columns = np.indices(spectra.shape[:2])
    distance = np.maximum(np.abs(rows - row), np.abs(columns - col))
    ring = spectra[(distance > _GUARD) & (distance <= _REACH)]
    ring = ring[np.nan_to_num(ring).any(axis=1)]
    median, known = np.full(spectra.shape[2], np.nan), np.isfinite(ring).any(axis=0)
    if known.any():
        median[known] = np.nanmedian(ring[:, known], axis=0)
    return median
