"""The options with which scenes, spectra and gases are opened."""

import os
from collections.abc import Iterable, Sequence

import numpy.typing as npt

from ecflow.model.option_kinds import FileOrArray, GasWindow, Kind, Names, Number, Numbers, OneOf, Switch
from ecflow.model.options import Options, option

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
    wavelengths: str | os.PathLike[str] | npt.ArrayLike | None = option(
        None,
        FileOrArray(),
        "Wavelengths for spectra that have none, as a file of one column.",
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
