"""Spectra on another sensor's bands, as `detect` puts them there."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ecflow.errors import EcflowError
from ecflow.model.bands import Bands
from ecflow.model.cube import MAX_BANDS
from ecflow.model.decoding.bands import band_coordinates
from ecflow.model.decoding.spectra import decoded_spectra
from ecflow.model.scene import SceneLike
from ecflow.model.targets import Library, Spectra
from ecflow.readers import as_scene
from ecflow.storage.locations import PathOrUrl


def resample(
    spectra: Spectra, to: SceneLike | PathOrUrl, *, fwhm: float | Sequence[float] | None = None
) -> xr.DataArray:
    """Spectra on a scene's bands, or at given wavelengths. Each band is the mean under a Gaussian response.

    It is what `detect` does with its targets. A spectrum that is on those bands already keeps its values.

    Args:
        spectra: From `open_targets` or `gas_target`, a DataArray with a `wavelength` coordinate in nm, or a
            list of those.
        to: A scene or its path, anything else with a `wavelength` coordinate, or the bands' centres in nm.
        fwhm: The bands' full width at half maximum in nm: one for all, or one each. By default the scene's
            own, or else the spacing of the bands.

    Returns:
        A DataArray on (target, band) with the new `wavelength`, which `detect` takes as targets. It is NaN in the
        bands that a spectrum does not cover. A gas gives its unit absorption, and is NaN outside its window.

    Example:
        >>> fine = np.arange(400.0, 1001.0)
        >>> ramp = xr.DataArray(fine / 1000, {"wavelength": ("band", fine)}, "band")
        >>> ecflow.resample(ramp, [500, 750, 1200], fwhm=20).values.round(3).tolist()
        [[0.5, 0.75, nan]]
    """
    bands = _bands_of(to)
    if fwhm is not None:
        bands = replace(bands, fwhm=_positive(fwhm, "fwhm", (1, bands.count)) * np.ones(bands.count))
    parts = spectra if isinstance(spectra, list | tuple) else [spectra]
    if not all("wavelength" in decoded_spectra(part).coords for part in parts):
        raise EcflowError(
            "Only spectra with wavelengths can be resampled. Open them with open_targets(path, wavelengths=…), "
            "or give a DataArray a wavelength coordinate in nm."
        )
    library = Library.of(spectra)
    resampled = library.kind.resampled(library.parts, bands)
    along = {"wavelength": bands.wavelengths, "fwhm": bands.fwhm}
    return resampled.assign_coords(
        {name: ("band", values, {"units": "nm"}) for name, values in along.items() if values is not None}
    )


def _bands_of(to: SceneLike | PathOrUrl) -> Bands:
    if isinstance(to, xr.DataArray | xr.Dataset) and "wavelength" in to.coords and to["wavelength"].ndim == 1:
        is_scene = any(array.ndim >= 3 for array in (to.values() if isinstance(to, xr.Dataset) else [to]))
        frame, dim = to.coords.to_dataset(), to["wavelength"].dims[0]
        frame = frame.assign_coords(band_coordinates(frame, to.attrs, dim, to.sizes[dim], []))
        bands = as_scene(to).bands if is_scene else Bands.of(frame, dim)
    elif isinstance(to, list | tuple | range) or getattr(to, "ndim", None) == 1:
        centres = _positive(to, "The wavelengths", range(1, MAX_BANDS + 1))  # type: ignore[arg-type]
        bands = Bands(len(centres), centres)
    else:
        bands = as_scene(to).bands
    if bands.wavelengths is None:
        raise EcflowError(
            "The scene has no wavelengths to resample to. Give the bands' centres in nm instead."
        )
    return bands


def _positive(given: ArrayLike, what: str, counts: Sequence[int]) -> np.ndarray:
    try:
        values = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or len(values) not in counts or not (np.isfinite(values) & (values > 0)).all():
        many = f"1 to {counts[-1]}" if isinstance(counts, range) else f"1 or {counts[-1]}"
        raise EcflowError(f"{what} must be {many} positive numbers, in nm.")
    return values
