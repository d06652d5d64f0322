"""The options with which scenes, spectra and gases are opened."""

import os
from collections.abc import Iterable, Sequence

import numpy as np
import numpy.typing as npt

from ecflow.errors import EcflowError
from ecflow.model.option_kinds import GasWindow, Kind, Names, Number, Numbers, OneOf, PerBand, Switch
from ecflow.model.options import Options, option

BandValues = str | os.PathLike[str] | npt.ArrayLike

_SCALE = Number("be a positive number, such as 0.0001 for values stored as 0–10,000", gt=0)


class SceneOptions(Options):
    variable: str | None = option(None, Kind(), "The scene's array, in a file that holds several.")
    cloud_mask: bool = option(True, Switch(), "Leave out the pixels that the product itself flags as cloud.")
    dilate_clouds: bool = option(False, Switch(), "Also leave out EMIT's margin of kilometres around clouds.")
    scale: float | None = option(
        None,
        _SCALE,
        "Multiply the scene's values by this, after any scale that its file states: 0.0001 for 0–10,000.",
    )
    offset: BandValues | None = option(
        None, PerBand(), "Add this after scale: one number, one for each band, or a file of them."
    )
    wavelengths: BandValues | None = option(
        None,
        PerBand(),
        "The centres of the scene's bands in nm or µm, in place of any that its file states: numbers, an ENVI header, "
        "or a table with one column of them, which their widths may follow.",
    )
    fwhm: BandValues | None = option(
        None, PerBand(), "The widths of the scene's bands: one number, one for each band, or a file of them."
    )

    def for_bands(self, name: str, count: int) -> np.ndarray:
        """The numbers of `offset`, `wavelengths` or `fwhm`, one for each band."""
        values = np.ravel(getattr(self, name) or 0)
        if values.size != count and (values.size > 1 or name == "wavelengths"):
            raise EcflowError(
                f"{name} has {values.size} values, but the scene has {count} bands. Give one for each."
            )
        return np.broadcast_to(values, count).astype(float)


class SpectraOptions(Options):
    names: str | Iterable[str] | None = option(
        None,
        Names(),
        "The spectra to take, by name or by a pattern such as 'Alunite*', in any letter case. A leading '!' "
        "leaves the matches out.",
        "--target-name",
        "--name",
    )
    variable: str | None = option(
        None,
        Kind(),
        "The array or sheet with the spectra, in a file that holds several.",
        "--target-variable",
    )
    wavelengths: BandValues | None = option(
        None,
        PerBand(),
        "Wavelengths for spectra that have none: numbers, or a file of one column.",
        "--target-wavelengths",
    )
    scale: float | None = option(
        None,
        _SCALE,
        "Multiply the spectra by this, after any scale that their file states: 0.01 for percent.",
        "--target-scale",
    )
    layout: str | None = option(
        None,
        OneOf("columns", "rows", "long", "value-columns", "value-rows"),
        "How a table holds its spectra, where that is in doubt: in columns or in rows, in a long table of name, "
        "wavelength and value, or as values without wavelengths.",
        "--target-layout",
    )


class GasOptions(Options):
    name: str | None = option(
        None, Kind(), "The gas's name in results; by default the file's stem.", "--gas-name"
    )
    scale: float | None = option(
        None,
        Number("be a finite number, such as 1 or 1e-5"),
        "What turns the values of a gas's spectrum into absorption per ppm·m. By default 1 or 1e-5, by their size.",
        "--gas-scale",
    )
    concentrations: Sequence[float] | None = option(
        None,
        Numbers(),
        "The concentration in ppm·m of each spectrum of a radiance table, if its header has none.",
        "--gas-concentrations",
    )
    window: tuple[float, float] | list[tuple[float, float]] | str | None = option(
        None,
        GasWindow(),
        "The wavelengths in nm at which to seek the gas: one range, several, or wide (500-1340,1500-1790,1950-2450). "
        "By default 2122-2488 for methane, and where any other gas absorbs.",
        "--gas-window",
    )
    air_mass: float | None = option(
        None,
        Number("be 1/cos(solar zenith) + 1/cos(view zenith), from 1 to 20", ge=1, le=20),
        "The air mass that the gas's file was made for. A table's is 2 by default, and a spectrum's the scene's own.",
        "--gas-air-mass",
    )
