"""An array's wavelengths, widths and bad bands, wherever its library keeps them."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from ecflow.errors import EcflowError, warn
from ecflow.model import spellings
from ecflow.model.opening import SceneOptions
from ecflow.model.spellings import attribute, numbers_in

_NM = {"units": "nm"}


def band_coordinates(
    frame: xr.Dataset, attrs: Mapping[Hashable, object], dim: Hashable, count: int, notes: list[str]
) -> dict[str, xr.Variable]:
    """Those of `wavelength`, `fwhm` (both in nm) and `good_band` that are known, on `dim`."""
    frame = frame if dim in frame.dims else frame.assign_coords({dim: np.zeros(count, bool)})
    centres, units = _along(frame, attrs, spellings.WAVELENGTH_NAMES, dim)
    widths, width_units = _along(frame, attrs, spellings.FWHM_NAMES, dim)
    good, _ = _along(frame, attrs, spellings.GOOD_BAND_NAMES, dim)
    units = units or attribute(attrs, spellings.WAVELENGTH_UNIT_NAMES)
    if centres is None:
        centres, units = _from_labels(frame, attrs, dim, units)
        notes += ["The wavelengths were inferred from the band names."] * (centres is not None)
    found = {}
    # Numbered bands stay as they are, so that a scene and a target that are numbered alike still match.
    if centres is not None and (units or not (centres[0] in (0, 1) and (np.diff(centres) == 1).all())):
        nanometres, converted = spellings.to_nanometres(centres, widths, units and str(units), notes)
        if nanometres is not None:
            same = np.allclose(nanometres, centres, 1e-9, 0, equal_nan=True)
            found["wavelength"] = xr.Variable(dim, centres if same else nanometres, _NM)
            if np.isnan(nanometres).any():
                notes.append(f"{np.isnan(nanometres).sum()} bands have no wavelength, and were marked bad.")
                good = np.isfinite(nanometres) * (1 if good is None else good)
        if nanometres is not None and widths is not None and converted is not None:
            stated = spellings.widths_in_nanometres(widths, width_units)
            converted = converted if stated is None else stated
            converted = converted * (1e3 if _are_micrometres(converted, nanometres) else 1)
            stays = np.allclose(converted, widths, 1e-6, 0)
            found["fwhm"] = xr.Variable(dim, widths if stays else converted, _NM)
    if "wavelength" not in found and any(v.attrs.get("given") for v in frame.variables.values()):
        raise EcflowError(
            "The bands need wavelengths in nm or µm. Give those as wavelengths (--wavelengths)."
        )
    if good is not None:
        found["good_band"] = xr.Variable(dim, good > 0)
    return found


def _are_micrometres(widths: np.ndarray, centres: np.ndarray) -> bool:
    """Whether widths are a tiny share of the spacing in nm, and would be likely ones if they were in µm."""
    spacing = np.nanmedian(np.abs(np.diff(centres))) if centres.size > 1 else 0
    return bool(np.nanmax(widths) < spacing / 30 and np.nanmax(1e3 * widths / centres) < 1 / 3)


def with_given_bands(frame: xr.Dataset, given: SceneOptions, count: int) -> xr.Dataset:
    """With a user's wavelengths and widths in place of its own, for `band_coordinates` to decode."""
    if given.fwhm and not (given.for_bands("fwhm", count) > 0).all():
        raise EcflowError("fwhm must be positive: the width of each band at half its height.")
    for option, name, units in (("wavelengths", "wavelength", "unknown"), ("fwhm", "fwhm", "nm")):
        if getattr(given, option):
            attrs = {"units": units, "given": True}
            frame = frame.assign_coords({name: ("band", given.for_bands(option, count), attrs)})
    return frame


def listed_for_bands(
    attrs: Mapping[Hashable, object], names: Sequence[str], owner: xr.Dataset | xr.DataArray, dim: Hashable
) -> np.ndarray | None:
    """An attribute's numbers, one for each band."""
    listed = numbers_in(attribute(attrs, names))
    found = None if listed is None else _of_own_bands(listed, owner, dim)
    if found is None and listed is not None and listed.size > 1:
        warn(
            f"The array's attributes list {listed.size} values of {names[0]} for {owner.sizes[dim]} bands, so "
            "they were ignored. Give it a coordinate along its bands instead."
        )
    return found


def _of_own_bands(listed: np.ndarray, owner: xr.Dataset | xr.DataArray, dim: Hashable) -> np.ndarray | None:
    """rioxarray numbers the bands from 1, and its attributes stay those of the whole file after a selection."""
    numbers = owner[dim].values
    is_numbered = "spatial_ref" in owner.coords and numbers.dtype.kind in "iu"
    if is_numbered and 1 <= numbers.min() <= numbers.max() <= listed.size:
        return listed[numbers - 1]
    return listed if listed.size == numbers.size else None


def _along(
    frame: xr.Dataset, attrs: Mapping[Hashable, object], names: Sequence[str], dim: Hashable
) -> tuple[np.ndarray | None, str | None]:
    """The values and their units, from a variable or else an attribute. stackstac makes equal widths one."""
    shapes = [(dim,), ()] if names is spellings.FWHM_NAMES else [(dim,)]
    fitting = {k: v for k, v in frame.variables.items() if v.dims in shapes and v.dtype.kind in "biuf"}
    variable = attribute(fitting, names)
    if variable is None:
        return listed_for_bands(attrs, names, frame, dim), None
    return np.broadcast_to(variable.values, frame.sizes[dim]).astype(float), variable.attrs.get("units")


def _from_labels(
    frame: xr.Dataset, attrs: Mapping[Hashable, object], dim: Hashable, units: str | None
) -> tuple[np.ndarray | None, str | None]:
    """From the bands' own coordinate, or their descriptions."""
    label = frame[dim]
    if label.dtype.kind in "iuf" and spellings.are_wavelengths(label.values, label.attrs.get("units")):
        return label.values.astype(float), label.attrs.get("units") or units
    texts = [v.values for v in frame.coords.variables.values() if v.dims == (dim,) and v.dtype.kind in "UOT"]
    described = attribute(attrs, ["long_name", "band_names"])
    if isinstance(described, list | tuple):
        texts.append(_of_own_bands(np.array(described, str), frame, dim))  # type: ignore[arg-type]
    found = (spellings.wavelengths_in_names(list(map(str, names))) for names in texts if names is not None)
    return next((centres for centres in found if centres is not None), None), "nm"
