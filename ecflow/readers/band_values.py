"""Wavelengths, widths or offsets that a user gives in a file, one for each band."""

from collections.abc import Callable

import numpy as np

from ecflow.errors import EcflowError
from ecflow.model.decoding.headings import axis_heading
from ecflow.model.opening import SceneOptions
from ecflow.model.spellings import to_nanometres
from ecflow.readers.cells import parse_lines, read_lines
from ecflow.readers.envi_header import Header, is_header
from ecflow.readers.file import File, reading
from ecflow.readers.spectra.text_formats import numeric_body
from ecflow.storage.locations import StorageOptions


def with_values(options: SceneOptions, options_for: Callable[[str], StorageOptions]) -> SceneOptions:
    """With each file replaced by its numbers, which a result can keep. One of wavelengths may hold widths too."""
    found: dict[str, object] = {}
    for name, (_, path) in options.files().items():
        columns = band_columns(File(path, options_for(path)).require(), name)
        found[name] = columns[0 if name == "wavelengths" else -1]
        if name == "wavelengths" and len(columns) > 1 and options.fwhm is None:
            found["fwhm"] = columns[1]
    return options.replace(**found)


def band_columns(file: File, name: str) -> list[np.ndarray]:
    """From an ENVI header, or a table that may number its bands: wavelengths in nm and any widths, or else values."""
    columns: list[np.ndarray | None]
    with reading(file, name):
        if is_header(file) and name != "offset":
            header = Header(file)
            columns = [header.numbers("wavelength"), header.numbers("fwhm")]
            units = header.text("wavelength units")
        else:
            grid = parse_lines(read_lines(file), file)
            grid = grid.transposed() if np.isfinite(grid.numbers).any(axis=1).sum() == 1 else grid
            values = numeric_body(grid, file).T
            top, first = np.argwhere(np.isfinite(grid.numbers))[0]
            is_numbered = len(values) > 1 and values[0, 0] < 100 and (np.diff(values[0]) == 1).all()
            columns = [*values[int(is_numbered) :], None]
            units = axis_heading(grid.cells[:top], first + is_numbered)[1]
    if len(columns) > 3 or columns[0] is None:
        raise EcflowError(
            f"{file} is no list of {name}. Give one column of numbers, or wavelengths and then widths."
        )
    if name == "wavelengths" or (name == "fwhm" and columns[1] is not None):
        columns = list(to_nanometres(columns[0], columns[1], units, []))
    if columns[0] is None:
        raise EcflowError(f"{file} holds only band numbers. Give their wavelengths.")
    return [column for column in columns if column is not None]
