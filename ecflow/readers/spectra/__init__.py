"""Readers of spectra, and the record that they all hand back."""

from dataclasses import dataclass, field

import numpy as np

_GAP_VALUES = (-999, -9999, -32768)
# USGS marks gaps with -1.23e34, and its resampled libraries smear that into neighbours as mild as -1e25.
_LOWEST, _HIGHEST = -1e9, 1e30


@dataclass
class Spectrum:
    """One spectrum as its file has it. Spectra on the same wavelengths should share that array."""

    name: str
    values: np.ndarray
    wavelengths: np.ndarray | None = None
    wavelength_units: str | None = None
    fwhm: np.ndarray | None = None
    quantity: str | None = None
    #: What the file says its values were multiplied by: 100 for percent. None if it does not say.
    scale: float | None = None
    #: The scale is only in a heading or a title, which often outlives a division.
    scale_may_be_stale: bool = False
    #: The name of its file, if it is one of a folder's.
    file: str = ""
    #: What it is a sample of, if its format says.
    material: str = ""


@dataclass
class FileSpectra:
    format: str
    spectra: list[Spectrum]
    notes: list[str] = field(default_factory=list)


def is_gap(values: np.ndarray) -> np.ndarray:
    return ~((values > _LOWEST) & (values < _HIGHEST)) | np.isin(values, _GAP_VALUES)
