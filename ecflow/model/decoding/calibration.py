"""What products and catalogs state of their bands and their scale, in files and arrays alike."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ecflow.errors import EcflowError
from ecflow.model.cube import PixelSource, Scaled
from ecflow.model.opening import SceneOptions

#: What is known of one band, under the keys of STAC's eo and raster extensions. Wavelengths are in µm.
BandFacts = Mapping[str, float]

_STAC_KEYS = ("center_wavelength", "full_width_half_max", "scale", "offset", "nodata")
# The nominal centre and width of each band in nm, in the order in which the product's metadata count them.
SENTINEL_2 = {
    "1": (443, 20),
    "2": (490, 65),
    "3": (560, 35),
    "4": (665, 30),
    "5": (705, 15),
    "6": (740, 15),
    "7": (783, 20),
    "8": (842, 115),
    "8A": (865, 20),
    "9": (945, 20),
    "10": (1375, 30),
    "11": (1610, 90),
    "12": (2190, 180),
}
LANDSAT_OLI = {
    "1": (443, 16),
    "2": (482, 60),
    "3": (561, 57),
    "4": (655, 37),
    "5": (865, 28),
    "6": (1609, 85),
    "7": (2201, 187),
    "8": (590, 172),
    "9": (1373, 20),
}


def band_number(name: str) -> str:
    """As in B02, SR_B4 or a file's name with B8A in it; empty if there is none."""
    found = re.search(r"(?<![a-z\d])b(?:and)?[ _]?0?(\d\d?a?)(?![a-z\d])", name, re.IGNORECASE)
    return found[1].upper() if found else ""


def nominal_band(sensor: Mapping[str, tuple[int, int]], number: str) -> BandFacts:
    return dict(zip(_STAC_KEYS, np.divide(sensor.get(number, ()), 1000), strict=False))


def stac_bands(asset: Mapping[str, Any], properties: Mapping[str, Any]) -> list[BandFacts]:
    """From STAC 1.0's `eo:bands` and `raster:bands`, or 1.1's `bands`. An item's own list stands in for its asset's."""
    lists = [asset.get(key) or properties.get(key) or [] for key in ("eo:bands", "raster:bands", "bands")]
    count = max((len(asset.get(key) or []) for key in ("eo:bands", "raster:bands", "bands")), default=0)
    count = count or max(map(len, lists)) or 1
    shared = {key: value for key, value in asset.items() if key.startswith("raster:") or key == "nodata"}
    bands: list[BandFacts] = []
    for parts in zip([shared] * count, *(entries for entries in lists if len(entries) == count), strict=True):
        stated = {key.rpartition(":")[2]: value for part in parts for key, value in part.items()}
        bands.append({key: float(stated[key]) for key in _STAC_KEYS if stated.get(key) is not None})
    return bands if any(bands) else []


def column(bands: Sequence[BandFacts], key: str, default: float = np.nan) -> np.ndarray:
    return np.array([band.get(key, default) for band in bands], float)


def to_reflectance(stated: Callable[[str], np.ndarray | None]) -> tuple[np.ndarray, np.ndarray] | None:
    """The gain and offset that ENVI's or Sentinel-2's keys give counts. `stated` gives a key's numbers."""

    def first(*keys: str) -> np.ndarray | None:
        return next((found for key in keys if (found := stated(key)) is not None), None)

    gain, offset = first("data reflectance gain values"), first("data reflectance offset values")
    if gain is not None and not np.isin(gain, (0, 1)).all():
        return gain, np.zeros(1) if offset is None else offset
    divisor = first("boa_quantification_value", "quantification_value")
    offset = first("boa_add_offset", "radio_add_offset")
    if divisor is None and offset is None:
        return None
    if offset is None:
        # Every product since baseline 4 has this offset, which older versions of GDAL leave out.
        baseline = first("processing_baseline")
        offset = np.array([-1000 * (baseline is not None and baseline[0] >= 4)])
    gain = np.array([1e-4]) if divisor is None else 1 / divisor
    return gain, offset * gain


def rescaled(source: PixelSource, given: SceneOptions, quantity: str | None, notes: list[str]) -> PixelSource:
    """With the scale and offset that a user gives. Those that the file states too are applied once."""
    scale, offset = given.scale or 1, given.for_bands("offset", source.shape[2])
    if not np.isfinite(offset).all() or (scale <= 1e-3 and offset.max() <= -100):
        raise EcflowError(
            f"offset is a number that is added after scale, so for counts give {offset[0] * scale:g}."
        )
    own_gain, own_offset = (getattr(source, name, None) for name in ("gain", "offset"))
    # Radiance may well be wanted in other units.
    if own_gain is not None and quantity != "radiance" and np.allclose(own_gain, scale, 1e-3, 0):
        notes.append("The scale that was given is the one that the file states, and was applied once.")
        scale = 1
        offset *= own_offset is None or not np.allclose(own_offset, offset, 1e-3)
    if scale == 1 and not offset.any():
        return source
    notes.append(f"Values were multiplied by {scale:g}{' and offset' * bool(offset.any())}, as asked.")
    return Scaled(source, scale, offset)
