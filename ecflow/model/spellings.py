"""Keys, units, quantities and times, as the many ways of writing them are understood in files and arrays alike."""

import re
from collections.abc import Callable, Iterable, Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np
import numpy.typing as npt

WAVELENGTH_NAMES = (
    *("wavelength", "wavelengths", "wl", "wvl", "wav", "wave", "waves", "wavelen", "lambda", "wavelength_nm"),
    *("radiation_wavelength", "central_wavelength", "center_wavelength", "band_centers", "centers", "wvls"),
    *("wavelength_3d", "band_centres", "centres", "wavelengths_nm", "wave_nm", "wl_nm", "wavelength_um"),
    "lambdas",
)
WAVELENGTH_UNIT_NAMES = ("wavelength_units", "wavelength_unit", "wavelengths_units")
FWHM_NAMES = ("fwhm", "fwhms", "bandwidth", "bandwidths", "band_width", "full_width_half_max")
GOOD_BAND_NAMES = ("good_band", "good_bands", "good_wavelengths", "bbl", "bad_band_list")
NO_DATA_NAMES = (
    *("_FillValue", "missing_value", "data_ignore_value", "nodata", "no_data", "nodata_value"),
    *("no_data_value", "nodatavals", "special_value_nodata", "special_value_saturated"),
)
TIME_NAMES = ("time", "time_coverage_start", "acquisition_time", "start_time", "datetime")
LONGITUDE_NAMES, LATITUDE_NAMES = ("lon", "longitude"), ("lat", "latitude")
AXIS_NAMES = {
    "y": {"y", "row", "rows", "line", "lines", *LATITUDE_NAMES, "northing", "downtrack", "along_track"}
    | {"number_of_lines", "scans", "ydim", "height", "ny"},
    "x": {"x", "col", "cols", "column", "columns", "sample", "samples", *LONGITUDE_NAMES, "easting"}
    | {"crosstrack", "cross_track", "across_track", "pixels_per_line", "pixels", "xdim", "width", "nx"},
    "b": {"band", "bands", "channel", "channels", "spectral", "number_of_bands", "nbands", *WAVELENGTH_NAMES},
}
_CRS_NAMES = (
    *("crs_wkt", "spatial_ref", "_CRS", "crs", "proj:wkt2", "proj:code"),
    *("epsg_code", "epsg", "proj:epsg"),
)
_UNIT_PATTERNS = {
    "cm-1": r"wave[\s_]?(?:numbers?|no|nr)|^wn(?![\s_-]*\d)|wellenzahl(?:en)?|nombre d.onde"
    r"|cm\s?(?:\^|\*\*)?[({]?[-−–]1|1\s?/\s?cm|cm⁻¹",
    "nm": r"nano\s?met(?:er|re)s?|nm",
    "µm": r"micro\s?met(?:er|re)s?|microns?|[uµμ]m",
    "mm": r"millimet(?:er|re)s?|mm",
    "Å": r"[aå]ngstr[oö]ms?|å",
    "m": r"met(?:er|re)s?|^m$",
}
_UNITS = {unit: re.compile(rf"(?<![a-z])(?:{text})(?![a-z])") for unit, text in _UNIT_PATTERNS.items()}
_NANOMETRES_IN = {"nm": 1.0, "µm": 1e3, "mm": 1e6, "Å": 0.1, "m": 1e9}
_LABELLED = re.compile(r"(\d+(?:\.\d+)?)\s*(nano\s?met\w+|nm|micro\s?met\w+|microns?|[uµμ]m)(?![a-z])", re.I)
_QUANTITIES = {
    "radiance": re.compile(r"(?<![a-z])(radiances?|rdn)(?![a-z])|w.{0,16}(?<![a-z])sr(?![a-z])"),
    "reflectance": re.compile(r"reflectanc|reflectivit|(?<![a-z])(refl|rfl)(?![a-z])"),
    "emissivity": re.compile(r"emissivit"),
}
_RADIANCE_UNITS = {
    frozenset(("uw", "cm2", "nm", "sr")): 1.0,
    frozenset(("mw", "cm2", "um", "sr")): 1.0,
    frozenset(("mw", "m2", "nm", "sr")): 0.1,
    frozenset(("w", "m2", "um", "sr")): 0.1,
    frozenset(("w", "m2", "nm", "sr")): 100.0,
}
# No optical instrument has bands between these, in nm or in µm, so values show their own unit.
_LONGEST_IN_MICROMETRES = 100


def folded(key: object) -> str:
    return str(key).lower().replace(" ", "_")


def attribute(attrs: Mapping[Any, object], names: Iterable[str], default: object = None) -> Any:
    """The first of these attributes that is there, in any letter case, with spaces or underscores."""
    known = {folded(key): value for key, value in attrs.items()}
    return next((known[folded(name)] for name in names if known.get(folded(name)) is not None), default)


def numbers_in(stated: object) -> np.ndarray | None:
    """An attribute's numbers, whether it holds them as such or as text; None if it holds anything else."""
    if isinstance(stated, bytes):
        stated = stated.decode(errors="replace")
    if isinstance(stated, str):
        stated = stated.strip("{}[]() \n").replace(",", " ").split()
    try:
        values = np.array([] if stated is None else stated, float).ravel()
    except (TypeError, ValueError):
        return None
    return values if values.size else None


def stated_crs(attrs: Mapping[Any, object]) -> str | None:
    """The coordinate system that attributes name, or describe by the CF conventions."""
    stated = attribute(attrs, _CRS_NAMES)
    if isinstance(stated, dict):
        stated = stated.get("wkt") or stated.get("url")
    if stated is not None:
        return f"EPSG:{stated}" if str(stated).isdigit() else str(stated)
    if "grid_mapping_name" not in attrs:
        return None
    import pyproj

    try:
        return pyproj.CRS.from_cf(dict(attrs)).to_wkt()
    except (pyproj.exceptions.CRSError, KeyError):
        return str(attrs["grid_mapping_name"])


def stated_gain(scale_factor: float, is_stored: Callable[[], bool]) -> float:
    """What to multiply by. NEON's `scale_factor` is a divisor, and some readers keep it after they have divided."""
    if scale_factor not in (100, 1000, 10_000):
        return scale_factor
    return 1 / scale_factor if is_stored() else 1.0


def is_unscaled(values: np.ndarray) -> bool:
    """Whether some values are still as they were stored, and not fractions."""
    known = values[np.isfinite(values) & (values != 0)]
    return bool(not known.size or np.median(np.abs(known)) > 2 or not (known % 1).any())


def are_wavelengths(labels: np.ndarray, units: object) -> bool:
    """Whether the labels of bands are wavelengths. They may as well be band numbers."""
    return bool(wavelength_unit(str(units or "")) or labels.min() > 300 or (labels % 1).any())


def wavelength_unit(label: str | None) -> str | None:
    """The unit that a label names: "nm", "µm", "mm", "Å", "m" or "cm-1"."""
    text = (label or "").strip().lower()[:200]
    return next((unit for unit, pattern in _UNITS.items() if pattern.search(text)), None)


def to_nanometres(
    wavelengths: npt.ArrayLike, fwhm: npt.ArrayLike | None, label: str | None, notes: list[str]
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Centres and widths in nm, or None for values that cannot be wavelengths. What is inferred is noted."""
    centres = np.array(wavelengths, float).ravel()
    centres[~(centres > 0) | (centres > 1e12)] = np.nan
    unit = wavelength_unit(label)
    known = centres[np.isfinite(centres)]
    counting = known.size > 1 and known[0] == 1 and (np.diff(known) == 1).all()
    if not known.size or (counting and unit != "µm") or (label or "").strip().lower() == "index":
        notes.append("The wavelengths are only band numbers or blanks, and were ignored.")
        return None, None
    typical = float(np.median(known))
    guess = "m" if typical < 1e-4 else "µm" if typical < _LONGEST_IN_MICROMETRES else "nm"
    if unit is None:
        notes.append(f"The wavelength units are not stated; {guess} was inferred from the values.")
        unit = guess
    elif unit in ("nm", "µm") and guess != unit and (typical < 30 or typical > 300):
        notes.append(f"The wavelengths are said to be in {unit}, but {guess} was inferred from the values.")
        unit = guess
    widths = None if fwhm is None else np.array(fwhm, float).ravel()
    with np.errstate(all="ignore"):
        if unit == "cm-1":
            return 1e7 / centres, None if widths is None else 1e7 * widths / centres**2
        centres = np.round(centres * _NANOMETRES_IN[unit], 9)
        if widths is None or not ((widths > 0) & (widths < 1e12)).any():
            return centres, None
        widths = np.where((widths > 0) & (widths < 1e12), np.round(widths * _NANOMETRES_IN[unit], 9), np.nan)
        share = np.median(widths[np.isfinite(widths)]) / np.nanmedian(centres)
    if share > 1 and unit == "µm":
        notes.append("The band widths were inferred to be in nm, unlike the wavelengths.")
        widths = widths / 1e3
    return centres, widths


def widths_in_nanometres(widths: np.ndarray, label: object) -> np.ndarray | None:
    """For widths that state a unit of their own, which need not be that of the centres; else None."""
    unit = wavelength_unit(str(label or ""))
    is_plausible = unit == "nm" or (unit == "µm" and not (widths >= 1).any())
    return widths * _NANOMETRES_IN[unit] if unit and is_plausible else None


def wavelengths_in_names(names: list[str]) -> np.ndarray | None:
    """Centres in nm from band names such as "376.44 Nanometers", if every name has one."""
    found = [_LABELLED.search(name[:200]) for name in names]
    if names and all(found):
        return np.array(
            [float(m[1]) * _NANOMETRES_IN.get(wavelength_unit(m[2]) or "", 1) for m in found if m]
        )
    # Wyvern writes Band_445. Bands that are merely numbered so count up by one.
    bare = [re.fullmatch(r"(?i)band[ _]?([3-9]\d\d|\d{4})", name.strip()) for name in names]
    if len(names) > 1 and all(bare):
        values = np.array([found[1] for found in bare if found], float)
        return values if np.median(np.abs(np.diff(values))) > 1 else None
    if len(names) > 1 and all(re.fullmatch(r"\d{1,5}\.\d+|[3-9]\d\d|\d{4}", name.strip()) for name in names):
        values = np.array(names, float)
        if not (np.diff(values) == 1).all() or values[0] > 300:
            return values * (1e3 if np.median(values) < _LONGEST_IN_MICROMETRES else 1)
    return None


def declared_quantity(*labels: object) -> str | None:
    """Radiance, reflectance or emissivity, from the first label that names just one of them."""
    for label in labels:
        text = str(label or "").lower()[:2000]
        named = [quantity for quantity, pattern in _QUANTITIES.items() if pattern.search(text)]
        if len(named) == 1:
            return named[0]
    return None


def radiance_unit(stated: object) -> float | None:
    """One of these units in µW/cm²/nm/sr; None if they are no units of radiance."""
    text = str(stated).lower().replace("²", "2").replace("⁻", "").replace("¹", "")
    for spelling, short in (
        (r"micro(meter|metre|n)s?", "um"),
        (r"[µμ]|micro", "u"),
        (r"milli", "m"),
        (r"nano", "n"),
        (r"centi", "c"),
        (r"watts?", "w"),
        (r"met(er|re)s?", "m"),
        (r"steradians?", "sr"),
        (r"[ _]squared", "2"),
        (r"\^?-?1(?!\d)|\bper\b", " "),
        (r"(\^|\*\*)?-?2", "2 "),
    ):
        text = re.sub(spelling, short, text)
    return _RADIANCE_UNITS.get(frozenset(re.findall(r"[a-z0-9]+", text)))


def stated_scale(label: str) -> float | None:
    """What reflectance was multiplied by, from a label such as "Reflectance (percent)" or "[%*100]"."""
    text = label.lower()[:200]
    factor = re.search(r"(?:\*|×|(?<![a-z])x|scaled by)\s*(10{2,5}|10,000)(?![\d.])", text)
    percent = re.search(r"(?<![\d\s])\s*%|^\s*%|per\s?cent|(?<![a-z])pct(?![a-z])", text)
    if not factor and not percent:
        return None
    return (float(factor[1].replace(",", "")) if factor else 1) * (100 if percent else 1)


def iso_time(text: object) -> str | None:
    """A time in ISO 8601, taken as UTC unless it says otherwise; None if it cannot be read."""
    try:
        moment = datetime.fromisoformat(str(text).strip().removesuffix("UTC").strip())
        moment = moment.astimezone(UTC) if moment.tzinfo else moment
    except (ValueError, OverflowError):
        return None
    return moment.replace(tzinfo=None).isoformat() + "Z"


def time_in_name(name: str) -> str | None:
    """The time in a flight line's name, such as ang20170323t202244."""
    found = re.search(r"(?:ang|AV3|AV5|emit|prm)(\d{8})t(\d{6})", name)
    return iso_time(f"{found[1]}T{found[2]}") if found else None


def degrees(value: object) -> float:
    """An angle that metadata give as a number or as text; NaN for anything else."""
    try:
        return float(np.asarray(value).item())
    except (TypeError, ValueError):
        return np.nan
