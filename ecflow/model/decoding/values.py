"""The no-data values, scale and offset that an array's attributes state, and that are still to be applied."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeVar

import dask.array as da
import numpy as np
import xarray as xr

from ecflow.model.decoding.bands import listed_for_bands
from ecflow.model.decoding.calibration import column, stac_bands, to_reflectance
from ecflow.model.spellings import NO_DATA_NAMES, attribute, folded, is_unscaled, numbers_in, stated_gain

_Array = TypeVar("_Array", np.ndarray, da.Array)
#: Gives the numbers that an attribute lists, one for each band.
Listed = Callable[[str], np.ndarray | None]

_PACKING = {folded(name) for name in NO_DATA_NAMES}
_PACKING |= {"scale_factor", "add_offset", "scales", "offsets", "reflectance_scale_factor"}
_PACKING |= {"valid_range", "valid_min", "valid_max", "data_reflectance_gain_values", "quantification_value"}
_PACKING |= {"boa_quantification_value", "boa_add_offset", "radio_add_offset"}
_PEEK_SIDE = 64

_CF_PACKING = {"scale_factor": 1.0, "add_offset": 0.0}
# GDAL's tolerance for floats of either size, as a share of the value.
_TOLERANCE = 4 * float(np.finfo(np.float32).eps)
# The largest float is a common choice of no-data, and is often printed with too few digits.
_HUGE = 1e38


class Span(NamedTuple):
    """Stored values that stand for no data, ends included."""

    low: float
    high: float

    def holds(self, values: _Array) -> _Array:
        return values == self.low if self.low == self.high else (values >= self.low) & (values <= self.high)


@dataclass(frozen=True)
class Packing:
    no_data: Sequence[float | Span]
    gain: np.ndarray
    offset: np.ndarray
    #: The part of the gain that is a reflectance scale factor, which GDAL leaves to its users.
    divisor: float = 1.0
    is_reflectance: bool = False

    @classmethod
    def stated(
        cls, attrs: Mapping[Any, object], is_stored: Callable[[], bool], listed: Listed | None = None
    ) -> Self:
        """`is_stored` says whether the values are as they were stored, since attributes outlast a division."""

        def stated(one: str, each: str = "") -> np.ndarray | None:
            found = listed(each) if listed and each else None
            found = numbers_in(attribute(attrs, [one])) if found is None else found
            return found if found is not None and np.isfinite(found).all() else None

        no_data: list[float | Span] = [*no_data_of(attrs)]
        gain, offset = stated("scale_factor", "scales"), stated("add_offset", "offsets")
        gain, offset = np.ones(1) if gain is None else gain, np.zeros(1) if offset is None else offset
        if (own := to_reflectance(lambda key: stated(key, key))) and is_stored():
            return cls(no_data, *own, is_reflectance=True)
        if gain.size == 1:
            gain = np.array([stated_gain(float(gain[0]), is_stored)])
        factor = stated("reflectance_scale_factor")
        divisor = (
            float(factor[0])
            if factor is not None and factor[0] > 0 and (factor[0] <= 1 or is_stored())
            else 1.0
        )
        return cls(
            no_data, gain / divisor, offset / divisor, divisor, bool(factor is not None and factor[0] > 1)
        )

    @classmethod
    def of(cls, array: xr.DataArray, band: Hashable | None = None) -> Self:
        """Attributes outlast arithmetic, so floats must bear out a scale or a range."""
        attrs = _from_stac(array, band) | array.attrs

        def is_stored() -> bool:
            return array.dtype.kind != "f" or is_unscaled(_peek(array))

        def listed(name: str) -> np.ndarray | None:
            return listed_for_bands(attrs, [name], array, band)

        found = cls.stated(attrs, is_stored, listed if band else None)
        is_small = ((found.gain > 0) & (found.gain <= 0.01)).all()
        if is_small and "rasterio_dtype" not in array.encoding and not is_stored():
            found = replace(found, gain=np.ones(1), offset=np.zeros(1))
        outside = outside_valid_range(
            attrs, array.dtype, array.encoding if array.dtype.kind == "f" else attrs
        )
        believed = [
            span for span in outside if array.dtype.kind != "f" or not span.holds(_peek(array)).mean() > 0.5
        ]
        return replace(found, no_data=[*found.no_data, *believed])

    def applied(self, values: _Array) -> _Array:
        """To values whose last axis is the bands."""
        if spans := as_spans(self.no_data, values.dtype):
            holes = sum(span.holds(values) for span in spans)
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
    bands = stac_bands({"raster:bands": entries * (array.sizes[band] // len(entries))}, {})
    keys = {"nodata": ("nodata", np.nan), "scales": ("scale", 1), "offsets": ("offset", 0)}
    return {name: column(bands, *key) for name, key in keys.items() if bands}


def _peek(array: xr.DataArray) -> np.ndarray:
    """Some values: from all over an array in memory, and from the middle of one that is not."""
    lazy, half = array.chunks is not None, _PEEK_SIDE // 2
    window = [
        slice(max(size // 2 - half, 0), size // 2 + half) if lazy else slice(None, None, size // half + 1)
        for size in array.shape
    ]
    values = array.variable[tuple(window)].values
    return values[~np.isin(values, no_data_of(array.attrs))]


def outside_valid_range(
    attrs: Mapping[Any, object], dtype: np.dtype, packing: Mapping[Any, Any]
) -> list[Span]:
    """What CF's `valid_range`, `valid_min` and `valid_max` rule out, among values of this type."""
    limits = [-np.inf, np.inf]
    for ends, name in ((slice(2), "valid_range"), (slice(1), "valid_min"), (slice(1, 2), "valid_max")):
        if (stated := numbers_in(attribute(attrs, [name]))) is not None and stated.size == len(limits[ends]):
            # Limits have the type of the values that they are for: whole numbers if packed, or else floats.
            is_packed = not (stated % 1).any() and np.asarray(attribute(attrs, [name])).dtype.kind != "f"
            gain, offset = (float(np.ravel(packing.get(key, n))[0]) for key, n in _CF_PACKING.items())
            if dtype.kind == "f" and is_packed:
                stated = stated * gain + offset
            elif dtype.kind != "f" and not is_packed and np.abs(stated).max() < 100:
                stated = np.round((stated - offset) / gain)
            limits[ends] = stated
    low, high = (float(limit) for limit in limits)
    spans = Span(-np.inf, low - _slack(low)), Span(high + _slack(high), np.inf)
    return [span for span, limit in zip(spans, limits, strict=True) if np.isfinite(limit) and low < high]


def _slack(value: float) -> float:
    return max(abs(value) * _TOLERANCE, 1e-30)


def as_spans(no_data: Iterable[float | Span], dtype: np.dtype) -> list[Span]:
    """The stored values that match, less those that the type cannot hold."""
    spans = []
    for value in no_data if dtype.kind != "b" else ():
        if isinstance(value, Span):
            spans.append(value)
        elif dtype.kind != "f":
            is_held = np.iinfo(dtype).min <= value <= np.iinfo(dtype).max and value == int(value)
            spans += [Span(int(value), int(value))] if is_held else []
        elif abs(value) > _HUGE:
            spans.append(Span(_HUGE, np.inf) if value > 0 else Span(-np.inf, -_HUGE))
        elif not np.isnan(value):
            slack = abs(float(value)) * _TOLERANCE
            spans.append(Span(float(value) - slack, float(value) + slack))
    return list(dict.fromkeys(spans))
