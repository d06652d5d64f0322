"""Spectra in ENVI libraries, ASD files, files of named arrays, and Excel workbooks."""

import functools
import logging
import math
import re
import sys
import tempfile
import types
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ecflow.errors import EcflowError, suggest
from ecflow.model.spellings import FWHM_NAMES, WAVELENGTH_NAMES, declared_quantity, stated_scale
from ecflow.readers.cells import MAX_CELLS, Rows, grid_of, parse_lines
from ecflow.readers.containers.conventions import Container, Variable
from ecflow.readers.envi_header import Header
from ecflow.readers.file import File
from ecflow.readers.spectra import FileSpectra, Spectrum, table

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

MAX_LIBRARY_VALUES = 50_000_000

MAX_ASD_BYTES = 16 * 2**20
_ASD_VERSIONS = (b"ASD", *(b"as%d" % version for version in range(2, 9)))
_SPLICE_REACH = 5  # samples on each side
_ASD_REMEDY = "Export its reflectance as text, as ViewSpec does."

_ELEMENT = re.compile(r"\(\d+\)|\{\d+\}")
_NOT_SPECTRA = {*WAVELENGTH_NAMES, *FWHM_NAMES, "band", "bands", "good_band", "bbl", "x", "y"}

MAX_UNPACKED_BYTES = 512 * 2**20


def read_envi_library(file: File) -> FileSpectra:
    """A library has a spectrum on each line. An image of one pixel is a spectrum too."""
    header = Header(file)
    source = header.source()
    lines, samples, bands = source.shape
    if not header.is_library and (lines, samples) != (1, 1):
        raise EcflowError(
            f"{file} is an ENVI image of {lines} × {samples} pixels and {bands} bands, not a spectral library. "
            "Take a target from a scene with target_from_scene (--target-pixel), or from a gas table with gas_target."
        )
    if lines * samples * bands > MAX_LIBRARY_VALUES:
        raise EcflowError(
            f"{file} has over {MAX_LIBRARY_VALUES:,} values, the limit for a library. Split it."
        )
    values = source[:, :, :].astype(float).reshape(-1, samples if bands == 1 else bands)
    names = header.strings("spectra names") or [f"{file.stem} {n + 1}" for n in range(len(values))]
    if len(names) != len(values):
        raise EcflowError(
            f"{header.file} has {len(names)} spectra names for {len(values)} spectra. Correct it."
        )
    per_band = {key: header.per_band(key, values.shape[1]) for key in ("wavelength", "fwhm", "bbl")}
    if per_band["bbl"] is not None:
        values[:, per_band["bbl"] == 0] = np.nan
    stated = header.numbers("reflectance scale factor")
    scale = 1 if stated is not None and stated[0] > 1 else header.title_scale  # the first is applied already
    units, quantity = header.text("wavelength units"), header.quantity
    spectra = [
        Spectrum(name, row, per_band["wavelength"], units, per_band["fwhm"], quantity, scale, True)
        for name, row in zip(names if header.is_library else [file.stem], values, strict=True)
    ]
    return FileSpectra("ENVI spectral library", spectra, header.notes)


def is_asd(file: File) -> bool:
    return file.head.startswith(_ASD_VERSIONS) and b"\0" in file.head


def read_asd(file: File) -> FileSpectra:
    """The target's scan over the white reference's, which the file holds side by side."""
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "spectrum.asd")).write_bytes(file.read_all(MAX_ASD_BYTES, "an ASD file"))
        found = _asd_class()(str(copy))
    header = found.metadata
    target, white = (part and part.spectra for part in (found.spectrumData, found.referenceData))
    if header is None or target is None or white is None or header.dataFormat.name != "df_DOUBLE":
        raise EcflowError(f"{file} is a binary ASD file that is cut short, or of an old kind. {_ASD_REMEDY}")
    has_reference = found.referenceFileHeader.referenceFlag and white.any()
    if not has_reference or header.dataType.name not in ("dt_REF_TYPE", "dt_RAW_TYPE"):
        raise EcflowError(
            f"{file} is a binary ASD file without reflectance or a white reference. {_ASD_REMEDY}"
        )
    wavelengths = header.channel1Wavelength + header.wavelengthStep * np.arange(header.channels)
    values = target / np.where(white > 0, white, np.nan)
    notes = ["The scan was divided by its white reference."]
    for splice, side in ((header.splice1_wavelength, -1), (header.splice2_wavelength, 1)):
        if factor := _splice_factor(values, int(np.searchsorted(wavelengths, splice, "right")), side):
            values[(wavelengths > splice) == (side > 0)] *= factor
            notes.append(
                f"The step at {splice:g} nm was removed, by a factor of {factor:.3f} on the outer detector."
            )
    spectrum = Spectrum(file.stem, values, wavelengths, "nm", quantity="reflectance", scale=1)
    return FileSpectra("ASD", [spectrum], notes)


def _splice_factor(values: np.ndarray, at: int, side: int) -> float | None:
    """What brings the detector on one side of a splice to the middle one. None if the step is lost in noise."""
    if not _SPLICE_REACH <= at <= values.size - _SPLICE_REACH:
        return None
    offsets = np.arange(_SPLICE_REACH) + 0.5
    sides = np.column_stack([values[at - _SPLICE_REACH : at][::-1], values[at : at + _SPLICE_REACH]])
    (_, ends), misfits, *_ = np.polyfit(offsets, np.nan_to_num(sides), 1, full=True)
    middle, outer = ends[::side]
    return float(middle / outer) if np.sqrt(misfits.sum()) < abs(middle - outer) < min(ends) else None


@functools.cache
def _asd_class() -> type:
    """On import the library would open a log in the working folder, and send all of the program's logging there."""
    quiet = types.ModuleType("pyASDReader.logger_setup")
    vars(quiet)["setup_logging"] = lambda *arguments: None
    sys.modules.setdefault(quiet.__name__, quiet)
    logging.getLogger("pyASDReader").addHandler(logging.NullHandler())
    from pyASDReader import ASDFile

    return ASDFile


def read_arrays(container: Container, name: str | None, format_name: str) -> FileSpectra:
    """From the named arrays of a MATLAB, NumPy, NetCDF, HDF5 or Zarr file."""
    # The same field of every element of a MATLAB struct array counts as one choice.
    families: dict[str, list[Variable]] = {}
    for variable in container:
        families.setdefault(_ELEMENT.sub("", variable.name), []).append(variable)
    if name not in container.variables:
        merged = {key: replace(members[0], name=key) for key, members in families.items()}
        choices = Container(container.file, merged)
    else:
        choices, families = container, {variable.name: [variable] for variable in container}
    fitting = [v for v in choices if v.dtype.kind in "iuf" and 0 < sum(size > 1 for size in v.shape) <= 2]
    if name is None:
        fitting = [v for v in fitting if _could_be_spectra(families[v.name][0], container)]
    chosen = choices.choose(name, fitting, "a spectrum or a table of spectra", "target-variable")
    library = FileSpectra(format_name, [])
    for variable in families[chosen.name]:
        library.spectra += _spectra(variable, container, library.notes)
    return library


def _beside(variable: Variable, container: Container, names: tuple[str, ...]) -> Variable | None:
    """A vector along one of its axes: a field of the same struct, or else the nearest."""
    fields = (container.variables.get(f"{variable.name.rpartition('.')[0]}.{name}") for name in names)
    own = next((field for field in fields if field and math.prod(field.shape) in variable.shape), None)
    return own or container.near(variable, names, lambda v: math.prod(v.shape) in set(variable.shape) - {1})


def _could_be_spectra(variable: Variable, container: Container) -> bool:
    if variable.leaf in _NOT_SPECTRA or variable.dims == (variable.leaf,):
        return False
    for cube in container:
        if len(cube.shape) == 3 and min(cube.shape) > 1 and variable.shown_shape == cube.shown_shape[:2]:
            return False  # a mask or a truth map
    has_wavelengths = any(other.leaf in WAVELENGTH_NAMES for other in container)
    return not has_wavelengths or _beside(variable, container, WAVELENGTH_NAMES) is not None


def _spectra(variable: Variable, container: Container, notes: list[str]) -> list[Spectrum]:
    values = variable.values().squeeze()
    values = values[None] if values.ndim < 2 else values
    centres, widths = (_beside(variable, container, names) for names in (WAVELENGTH_NAMES, FWHM_NAMES))
    centres = centres or container.wavelengths_of(variable, set(variable.shape) - {1})
    wavelengths = centres.values().ravel() if centres else None
    count = max(values.shape) if wavelengths is None else wavelengths.size
    bands_first = variable.column_major or (variable.dims[:1] in (("band",), ("wavelength",)))
    if variable.dims[1:] == ("band",):
        count = values.shape[1]
    elif variable.dims[:1] == ("band",):
        count = variable.shape[0]
    if values.shape[0] == count and (values.shape[1] != count or bands_first):
        values = values.T
    if wavelengths is None and len(values) > 1:
        notes.append(f"{variable.name} was read as {len(values)} spectra of {count} bands.")
    label = " ".join(str(variable.attribute(key, "")) for key in ("quantity", "long_name", "units"))
    units = str(centres.attribute("units", "")) if centres else None
    fwhm = widths.values().ravel() if widths and math.prod(widths.shape) == count else None
    quantity = declared_quantity(label, variable.leaf)
    return [
        Spectrum(name, row, wavelengths, units, fwhm, quantity, stated_scale(label))
        for name, row in zip(_names(variable, container, len(values)), values, strict=True)
    ]


def _names(variable: Variable, container: Container, count: int) -> list[str]:
    owner, dot, own_name = variable.name.rpartition(".")
    for key in ("names", "name", "labels", "target"):
        listed, texts = container.attrs.get(owner + dot + key), container.variables.get(key)
        stored = container.strings(key) if texts and texts.dtype.kind in "OSUT" else None
        cells = [container.attrs.get(f"{owner}{dot}{key}{{{number + 1}}}") for number in range(count)]
        for names in ([listed] if isinstance(listed, str) else listed, cells, stored):
            if isinstance(names, list) and len(names) == count and all(isinstance(n, str) for n in names):
                return [" ".join(name.split()) for name in names]
    stem = variable.name if _ELEMENT.search(variable.name) else own_name
    return [stem] if count == 1 else [f"{stem} {number + 1}" for number in range(count)]


def read_workbook(file: File, sheet_name: str | None, layout: str | None) -> FileSpectra:
    """The spectra of the sheet named, or of every visible sheet that has a table of numbers."""
    sheets = _sheets(file, sheet_name)
    library = FileSpectra("Excel workbook", [])
    tables = {name: rows for name, rows in sheets.items() if sum(map(_has_number, rows.values())) > 1}
    for name, rows in (tables or sheets).items():
        where, stem = f"{file} (sheet {name!r})", name if len(tables) > 1 else file.stem
        is_pasted = all(len(row) == 1 for row in rows.values())  # text that was never split into columns
        grid = parse_lines([row[0] for row in rows.values()], where) if is_pasted else grid_of(rows, where)
        try:
            library.spectra += table.spectra_in(grid, stem, library.notes, layout)
        except EcflowError as error:
            hint = " To read one sheet, name it with variable= (--target-variable)." * (len(sheets) > 1)
            raise EcflowError(f"{error}{hint}") from None
    return library


def _has_number(row: list[str]) -> bool:
    return any(cell[:1].isdigit() and cell[-1].isdigit() for cell in row)


def _sheets(file: File, wanted: str | None) -> dict[str, Rows]:
    import openpyxl

    with file.open() as stream, warnings.catch_warnings(action="ignore"):
        with zipfile.ZipFile(stream) as archive:
            if not any(name.startswith("xl/") and name.endswith(".xml") for name in archive.namelist()):
                raise EcflowError(
                    f"{file} is an archive, not an .xlsx workbook. Unpack it, and name the scene or spectra inside."
                )
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise EcflowError(
                    f"{file} unpacks to over {MAX_UNPACKED_BYTES:,} bytes, the limit for a workbook."
                )
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        if wanted is not None and wanted not in book.sheetnames:
            raise EcflowError(
                f"{file} has no sheet {wanted!r}.{suggest(wanted, book.sheetnames)} "
                f"It has {', '.join(book.sheetnames)}."
            )
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        return {sheet.title: _rows(sheet, file) for sheet in ([book[wanted]] if wanted else visible)}


def _rows(sheet: "Worksheet", file: File) -> Rows:
    sheet.reset_dimensions()  # the stated size is often wrong
    rows: Rows = {}
    count = 0
    for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if (count := count + len(row) + 1) > MAX_CELLS:
            raise EcflowError(f"A sheet of {file} has over {MAX_CELLS:,} cells, the limit for a table.")
        # An exponent keeps a stored number from being mistaken for one with a thousands separator.
        cells = [
            f"{value:.17e}" if isinstance(value, float) else "" if value is None else str(value).strip()
            for value in row
        ]
        while cells and not cells[-1]:
            cells.pop()
        rows |= {line: cells} if cells else {}
    return rows
