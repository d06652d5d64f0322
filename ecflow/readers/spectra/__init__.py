"""Readers of spectra, one format a file, and the record that they all hand back."""

from dataclasses import dataclass, field

import numpy as np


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


@dataclass
class Library:
    format: str
    spectra: list[Spectrum]
    notes: list[str] = field(default_factory=list)
