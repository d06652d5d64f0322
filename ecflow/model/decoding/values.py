"""The no-data values, scale and offset that an array's attributes state, and that are still to be applied."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import dask.array as da
import numpy as np
import xarray as xr

from ecflow.model.decoding.bands import listed_for_bands
from ecflow.model.spellings import NO_DATA_NAMES, attribute, folded, is_unscaled, numbers_in, stated_gain

_Array = TypeVar("_Array", np.ndarray, da.Array)

_PACKING = {folded(name) for name in NO_DATA_NAMES}
_PACKING |= {"scale_factor", "add_offset", "scales", "offsets", "reflectance_scale_factor"}
_PEEK_SIDE = 64

_Values = TypeVar("_Values")

# GDAL's tolerance for floats of either size, as a share of the value.
_TOLERANCE = 4 * float(np.finfo(np.float32).eps)


@dataclass(frozen=True)
class Packing:
    no_data: list[float]
    gain: np.ndarray
    offset: np.ndarray
    #: The part of the gain that is a reflectance scale factor, which GDAL leaves to its users.
    divisor: float = 1.0

    @classmethod
    def of(cls, array: xr.DataArray, band: Hashable | None = None) -> Self:
        """Attributes outlast arithmetic, so a scale is believed of floats only if their values bear it out."""
        attrs = _from_stac(array, band) | array.attrs

        def stated(one: str, each: str, neutral: float) -> np.ndarray:
            found = listed_for_bands(attrs, [each], array, band) if band else None
            found = numbers_in(attribute(attrs, [one])) if found is None else found
            return np.array([neutral]) if found is None or not np.isfinite(found).all() else found

        def is_stored() -> bool:
            return array.dtype.kind != "f" or "rasterio_dtype" in array.encoding or is_unscaled(_peek(array))

        gain, offset = stated("scale_factor", "scales", 1), stated("add_offset", "offsets", 0)
        if gain.size == 1:
            gain = np.array([stated_gain(float(gain[0]), is_stored)])
        if ((gain > 0) & (gain <= 0.01)).all() and not is_stored():
            gain, offset = np.ones(1), np.zeros(1)
        divisor = float(stated("reflectance_scale_factor", "", 1)[0])
        divisor = divisor if divisor > 1 and is_stored() else 1.0
        return cls(no_data_of(attrs), gain / divisor, offset / divisor, divisor)

    def applied(self, values: _Array) -> _Array:
        """To values whose last axis is the bands."""
        no_data = representable(self.no_data, values.dtype)
        if no_data:
            holes = sum(is_no_data(values, value) for value in no_data)
            values = np.where(holes, np.nan, values.astype(np.result_type(values.dtype, np.float32)))  # type: ignore[assignment]
        if (self.gain == 1).all() and not self.offset.any():
            return values
        gain, offset = (part.item() if part.size == 1 else part for part in (self.gain, self.offset))
        return values * gain + offset


def no_data_of(attrs: Mapping[Any, object]) -> list[float]:
    stated = (numbers_in(attribute(attrs, [name])) for name in NO_DATA_NAMES)
    return [float(value) for values in stated if values is not None for value in np.unique(values)[:8]]


def without_packing(attrs: Mapping[Hashable, object]) -> dict[Hashable, object]:
    return {key: value for key, value in attrs.items() if folded(key) not in _PACKING}


def _from_stac(array: xr.DataArray, band: Hashable | None) -> dict[Hashable, object]:
    """stackstac applies an item's `raster:bands` unless it is asked for whole numbers."""
    if "raster:bands" not in array.coords or array.dtype.kind == "f" or band is None:
        return {}
    entries = [e[0] if isinstance(e, list) and e else e for e in np.ravel(array["raster:bands"].values)]
    if not all(isinstance(entry, dict) for entry in entries):
        return {}
    entries *= array.sizes[band] // len(entries)
    return {
        "nodata": [entry.get("nodata", np.nan) for entry in entries],
        "scales": [entry.get("scale", 1) for entry in entries],
        "offsets": [entry.get("offset", 0) for entry in entries],
    }


def _peek(array: xr.DataArray) -> np.ndarray:
    """Some values: from all over an array in memory, and from the middle of one that is not."""
    lazy, half = array.chunks is not None, _PEEK_SIDE // 2
    window = [
        slice(max(size // 2 - half, 0), size // 2 + half) if lazy else slice(None, None, size // half + 1)
        for size in array.shape
    ]
    values = array.variable[tuple(window)].values
    return values[~np.isin(values, no_data_of(array.attrs))]


def representable(values: Sequence[float], dtype: np.dtype) -> list[float]:
    """The no-data values in the stored type, less those that it cannot hold."""
    if dtype.kind == "f":
        # The largest float is a common choice, and is often printed with too few digits.
        limits = [float(np.finfo(kind).max) for kind in (dtype, np.float32)]
        near = [
            next((np.sign(v) * limit for limit in limits if abs(abs(v) / limit - 1) < 1e-5), v)
            for v in map(float, values)
        ]
        wanted = dict.fromkeys([*near, *(v for v in map(float, values) if dtype.itemsize > 4)])
        return [dtype.type(value) for value in wanted if abs(value) <= limits[0] or np.isinf(value)]
    if dtype.kind == "b":
        return []
    bounds = np.iinfo(dtype)
    held = [value for value in dict.fromkeys(values) if bounds.min <= value <= bounds.max]
    return [dtype.type(value) for value in held if value == int(value)]


def span_of(no_data: float) -> tuple[float, float]:
    """The least and the greatest value that match one from `representable`."""
    if not isinstance(no_data, np.floating) or np.isinf(no_data):
        return no_data, no_data
    largest, slack = float(np.finfo(no_data).max), abs(float(no_data)) * _TOLERANCE
    return max(float(no_data) - slack, -largest), min(float(no_data) + slack, largest)


def is_no_data(values: _Values, no_data: float) -> _Values:
    """For a NumPy or dask array."""
    low, high = span_of(no_data)
    return values == no_data if low == high else (values >= low) & (values <= high)  # type: ignore[operator, return-value]
