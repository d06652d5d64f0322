"""Spectra as users hold them, as a DataArray on (target, band) with `wavelength` in nm."""

import numpy as np
import pandas as pd
import xarray as xr

from ecflow.errors import EcflowError
from ecflow.model.decoding.axes import axis_of, without_lone_axes
from ecflow.model.decoding.bands import band_coordinates
from ecflow.model.decoding.cubes import from_spectral_python, is_from_spectral_python
from ecflow.model.decoding.headings import is_ancillary, is_width, levels_beside
from ecflow.model.decoding.values import Packing, without_packing
from ecflow.model.spellings import (
    FWHM_NAMES,
    GOOD_BAND_NAMES,
    WAVELENGTH_NAMES,
    are_wavelengths,
    declared_quantity,
    numbers_in,
)

# What libraries call an array, which says nothing of its material.
_PLAIN_NAMES = ("cube", "spectra", "band_data")


def decoded_spectra(given: object) -> xr.DataArray:
    """Gaps and bad bands are NaN. A spectrum without a name has an empty one."""
    array = without_lone_axes(_labelled(given), 2)
    if array.ndim not in (1, 2) or not array.size:
        raise EcflowError(f"Targets must have the shape (band,) or (target, band), not {array.shape}.")
    along = [c.dims[0] for n, c in array.coords.items() if c.ndim == 1 and str(n).lower() in WAVELENGTH_NAMES]
    band = max(array.dims[::-1], key=lambda dim: (dim in along, axis_of(dim) == "b", dim != "target"))
    if "wavelength" in array.coords and array["wavelength"].dims != (band,):
        raise EcflowError("A target's wavelength coordinate must have one value for each of its bands.")
    array = array.transpose(..., band)
    values = np.atleast_2d(Packing.of(array, band).applied(array.values)).astype(float)
    found = band_coordinates(array.coords.to_dataset(), array.attrs, band, values.shape[1], [])
    good = found.pop("good_band").values if "good_band" in found else True
    coords = {name: ("band", variable.values) for name, variable in found.items()}
    if "wavelength" in array.coords:
        coords.setdefault("wavelength", ("band", array["wavelength"].values))
    coords["target"] = ("target", _names(array, len(values)))
    material = (
        array.coords["material"].values
        if "material" in array.coords and band not in array["material"].dims
        else ""
    )
    coords["material"] = ("target", np.broadcast_to(material, len(values)).astype(str))
    attrs = without_packing(array.attrs)
    stated = array.coords["quantity"].values if "quantity" in array.coords else attrs.get("quantity")
    if stated is None:
        stated = declared_quantity(
            array.name if str(array.name) in ("radiance", "reflectance", "emissivity") else None
        )
    coords["quantity"] = (
        "target",
        np.array([str(kind or "") for kind in np.broadcast_to(np.asarray(stated), len(values))]),
    )
    return xr.DataArray(
        np.where(np.isfinite(values) & good, values, np.nan), coords, ("target", "band"), attrs=attrs
    )


def _labelled(given: object) -> xr.DataArray:
    if is_from_spectral_python(given):
        given = from_spectral_python(given)
    elif isinstance(given, pd.Series | pd.DataFrame):
        given = _from_pandas(given)
    elif isinstance(given, xr.Dataset):
        about_bands = (*WAVELENGTH_NAMES, *FWHM_NAMES, *GOOD_BAND_NAMES)
        dataset = given.set_coords([name for name in given.data_vars if name in about_bands])
        spectra = [array for array in dataset.data_vars.values() if array.ndim]
        given = spectra[0] if len(spectra) == 1 else given
    if isinstance(given, xr.DataArray) and given.dtype.kind in "biuf":
        return given
    try:
        values: np.ndarray = np.ma.filled(
            np.ma.array(given.values if isinstance(given, xr.DataArray) else given, float), np.nan
        )
    except (TypeError, ValueError):
        raise EcflowError(
            f"A target must be an array of numbers, not {type(given).__name__}. Open a file with open_targets."
        ) from None
    if values.ndim > 2:
        raise EcflowError(f"Targets must have the shape (band,) or (target, band), not {values.shape}.")
    return given.copy(data=values) if isinstance(given, xr.DataArray) else xr.DataArray(values)


def _from_pandas(given: pd.Series | pd.DataFrame) -> xr.DataArray | pd.Series | pd.DataFrame:
    """With wavelengths as a column, the index or the headings. Without them, it is an array like any other."""
    table = given.to_frame(given.name or "") if isinstance(given, pd.Series) else given
    headed = [name for name in table.columns if str(name).lower() in WAVELENGTH_NAMES]
    table = table.set_index(headed[0]) if headed else table
    for view in (table, table.T):
        centres = numbers_in(view.index.tolist())
        if centres is not None and (headed or are_wavelengths(centres, None)) and centres.size > 1:
            view = _only_spectra(view)
            coords = {"wavelength": ("band", centres), "target": list(map(str, view.columns))}
            return xr.DataArray(view.to_numpy(), coords, ("band", "target"))
    return given


def _only_spectra(table: pd.DataFrame) -> pd.DataFrame:
    """Without the columns that a file's reader skips too: indices, widths, flags and spreads."""
    if not all(map(pd.api.types.is_numeric_dtype, table.dtypes)):
        return table
    values = table.to_numpy(float, na_value=np.nan)
    widths = [n for n, name in enumerate(table.columns) if is_width(str(name))]
    columns = zip(map(str, table.columns), values.T, levels_beside(values, widths), strict=True)
    kept = [not (is_width(name) or is_ancillary(name, own, level)) for name, own, level in columns]
    return table.loc[:, kept] if any(kept) else table


def _names(array: xr.DataArray, count: int) -> np.ndarray:
    if "target" in array.coords:
        return np.broadcast_to(array["target"].values, count).astype(str)
    if array.ndim == 2 and array[array.dims[0]].dtype.kind in "OU":
        return array[array.dims[0]].values.astype(str)
    own = count == 1 and array.name is not None and array.name not in _PLAIN_NAMES
    return np.array([str(array.name) if own else ""] * count)
