"""What a column's heading says that it holds. Materials have such names too, so its values must agree."""

import re

import numpy as np

from ecflow.errors import EcflowError
from ecflow.model.spellings import declared_quantity, wavelength_unit

UNIT = r"nm|[uµμ]m|microns?|(?:nano|micro)met(?:er|re)s?|cm-1"
_SPELLED_OUT = (
    r"wave[ _-]?(?:len|num)|wellen[lz]|longueur|longitud de|lunghezza|comprimento de|golflengte|波[长長]"
)
_SURELY_WAVELENGTH = re.compile(rf"{_SPELLED_OUT}|[(\[]?(?:{UNIT})[)\]]?$", re.IGNORECASE)
WAVELENGTH = re.compile(
    rf"{_SURELY_WAVELENGTH.pattern}|(?:wave[ _-]?(?:l|no|nr)?|wl|wn|wvl|wv|wav|lambda|λ)(?![a-z])"
    r"|(?:band[ _]?)?cent(?:er|re|ral)s?(?:$|[ _]*[(\[]|.*wavel)",
    re.IGNORECASE,
)
_NAME = re.compile(
    r"(?:sample|spectrum|spectra|target|material|file|species)?[ _]?(?:names?|id|label)?", re.IGNORECASE
)
_WIDTH = re.compile(
    rf"(?:fwhm|band[ _]?(?:width|pass)|resolution)s?(?:[\W_]|{UNIT}|fwhm|in)*|fwhm(?![a-z]).*", re.IGNORECASE
)
_INDEX = re.compile(
    r"(?:band|channel|chan|index|idx|no|nr|#|id|pixel|n|count|unnamed: 0)[ _]?(?:no|nr|number|id|#|index)?\.?",
    re.IGNORECASE,
)
_FLAGS = re.compile(r"bbl|(?:good|bad)[ _]?bands?(?:[ _]list)?|good_wavelengths|flags?|mask|valid", re.I)
_SURELY_SPREAD = (
    r"(?:standard|std?)[ ._-]{0,2}(?:dev(?:iation)?s?|err(?:or)?s?)(?:[ ._]?[sp])?|standardabweichung|[ée]cart.type"
    r"|uncertaint(?:y|ies)|variance|error ?bars?|±|\+/?-"
)
_SPREAD = r"std|sd|s\.d|se|sem|sigma|σ|err(?:or)?s?|unc|var|cv|ci|rmse|noise"
_RAW_SCAN = re.compile(r"(?:dark|ref|reference|white|sample|scope|raw)(?:[ _](?:data|counts|scan))?", re.I)
_TRANSMITTANCE = re.compile(r"\W*(?:transmittance|transmission)\b|% ?T\b", re.IGNORECASE)
_DETECTOR = re.compile(r"(?:uv|vis|v?nir|[smlt]w?ir|detector|spectrometer)[\W\d_]{,3}|", re.I)
_AXIS_UNITS = re.compile(r"\W*x[ _-]?(?:axis[ _-]?)?units?\b(.*)", re.IGNORECASE)
_OTHER_AXIS = re.compile(r"(?<![a-z\d])(?<!\d )([kTG]Hz|m?eV)(?![a-zA-Z])")


def is_surely_wavelength(heading: str) -> bool:
    """Abbreviations are not sure: WL-1 and WV coal are samples."""
    return bool(_SURELY_WAVELENGTH.match(heading[:200]))


def is_name(heading: str, tail: str = "") -> bool:
    """Whether it heads the names of spectra. It may end in the characters of `tail`."""
    return bool(heading and _NAME.fullmatch(heading.rstrip(tail)))


def is_width(heading: str) -> bool:
    return bool(_WIDTH.fullmatch(heading[:80]))


def is_beside_reflectance(heading: str, units: str, values: np.ndarray) -> bool:
    """What instruments write next to it: the raw scans, or the transmittance."""
    is_raw = _RAW_SCAN.fullmatch(heading[:40]) and ("count" in units.lower() or (values > 200).any())
    return bool(is_raw or _TRANSMITTANCE.match(heading))


def is_ancillary(heading: str, values: np.ndarray, level: float) -> bool:
    """Band numbers, flags, or the spread of other columns, of which the brightest has this level."""
    known, heading = values[np.isfinite(values)], heading[:200]
    if not known.size:
        return False
    if not (known % 1).any() and _INDEX.fullmatch(heading):
        return True
    if _FLAGS.fullmatch(heading):
        return bool(np.isin(known, (0, 1)).all())
    if re.search(rf"(?<![a-z])(?:{_SURELY_SPREAD})(?![a-z])", heading, re.IGNORECASE):
        return bool(level > 0)
    # As the last word, or the first of a compound such as sd_calcite: "Sigma calcite" names a supplier.
    word = rf"(?:.*[\W_])?\d?(?:{_SPREAD})(?:[\W\d_]|%|refl\w*)*|(?:{_SPREAD})(?:[_.(:]| of ).*"
    return bool(
        re.fullmatch(word, heading, re.IGNORECASE) and known.min() >= 0 and np.median(known) < level / 3
    )


def levels_beside(values: np.ndarray, axes: list[int]) -> np.ndarray:
    """For each column, the greatest mean size among the other columns that are not wavelengths."""
    sizes = np.nansum(np.abs(values), axis=0) / np.maximum(np.isfinite(values).sum(axis=0), 1)
    sizes[[axis for axis in axes if axis >= 0]] = 0
    sizes[(np.diff(values, axis=0) == 1).all(axis=0)] = 0
    second, first = np.sort(np.r_[0, sizes])[-2:]
    return np.where(sizes == first, float(second), float(first))


def are_detectors(labels: np.ndarray) -> bool:
    return all(map(_DETECTOR.fullmatch, set(labels)))


def quantity_of(heading: str) -> str | None:
    """Of a spectrum, which may also be one that no scene holds."""
    if re.search(r"absorbance|log ?(?:10)?\(1/R\)", heading[:200], re.IGNORECASE):
        return "absorbance"
    return "transmittance" if _TRANSMITTANCE.match(heading) else declared_quantity(heading)


def axis_heading(above: np.ndarray, column: int) -> tuple[str, str]:
    """A column's heading and its unit, from the cells above the numbers."""
    own = [cell[:200] for cell in above[-3:, column] if cell]
    heading = next(filter(WAVELENGTH.match, own), "".join(own[-1:]))
    if WAVELENGTH.match(heading) and (unit := wavelength_unit(" ".join(own[own.index(heading) :]))):
        return heading, unit
    stated = [found[1] for line in above[-200:] if (found := _AXIS_UNITS.fullmatch(" ".join(line[:4])[:200]))]
    # A unit after a number, as in "4 cm-1", is not the axis's.
    bare = [re.sub(r"(?<![a-z(/^*-])\d+\.?\d*\s*(?=[^\W\d])\S+", "", text, flags=re.I) for text in own]
    units = (wavelength_unit(text) for text in [*stated, *bare[::-1]])
    return heading, next((unit for unit in units if unit in ("nm", "µm", "cm-1", "Å")), "")


def check_axis_unit(heading: str, unit: str, others: list[str], where: object) -> None:
    """Refuse an axis of frequency or of energy, or one without a unit beside values per cm-1."""
    if unit:
        return
    if found := _OTHER_AXIS.search(heading):
        raise EcflowError(f"In {where}, the spectra run along {found[1]}. Convert that to nm, µm or cm-1.")
    may_be_wavenumbers = heading.lower().startswith("freq") or "cm-1" in map(wavelength_unit, others[:100])
    if may_be_wavenumbers and not is_surely_wavelength(heading):
        raise EcflowError(
            f"{where} may run along wavelengths or wavenumbers. Head that column nm, µm or cm-1."
        )
