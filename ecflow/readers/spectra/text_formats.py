"""Spectra in the text formats of libraries and instruments. Each reader gives None for text of another format."""

import json
import re

import numpy as np

from ecflow.errors import EcflowError
from ecflow.model.decoding.headings import quantity_of
from ecflow.model.spellings import attribute, declared_quantity, stated_scale, wavelength_unit
from ecflow.readers.cells import Grid, parse_lines, read_lines
from ecflow.readers.file import File
from ecflow.readers.protocol import NotASpectrum
from ecflow.readers.spectra import FileSpectra, Spectrum, is_gap

_SPLIB_TITLE = re.compile(r'[\s"]*(?:splib0\d|s0\d)\w* +Record=\d+:(.*)', re.IGNORECASE)
_DESCRIBES_BANDS = re.compile(r"wavelengths?\b|wavenumbers?\b|bandpass|resolution", re.IGNORECASE)

# The exponent needs its sign: a bare E is a digit of the compressed forms.
_JCAMP_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]\d+)?|\?")


def read_ecostress(file: File, lines: list[str]) -> FileSpectra | None:
    """The ECOSTRESS library's files, and those of the ASTER library before it."""
    fields = fields_of(lines[:120])
    if not {"name", "x units", "y units"} <= set(fields):
        return None
    last_keys = ("y units", "number of x values", "additional information")
    start = 1 + max(
        index for index, line in enumerate(lines[:120]) if set(fields_of([line])) & set(last_keys)
    )
    values = numeric_body(parse_lines(lines[start:], file, start + 1), file, columns=2)
    check_count(len(values), fields.get("number of x values"), file)
    spectrum = Spectrum(
        " ".join(fields["name"].split()) or file.stem,
        values[:, 1],
        values[:, 0],
        fields["x units"],
        quantity=quantity_of(fields["y units"]),
        scale=stated_scale(fields["y units"]),
        # A mineral's name ends in its formula, which is not always written alike.
        material=re.split(r",| (?=\S*(?:\d|[A-Z]\S*[A-Z]|\())", " ".join(fields["name"].split()))[0]
        if fields.get("type", "").lower().startswith("mineral")
        else " ".join(fields["name"].split()),
    )
    return FileSpectra("ECOSTRESS", [spectrum])


def read_envi_plot(file: File, lines: list[str]) -> FileSpectra | None:
    """The text that ENVI's plot windows export."""
    if not any("envi ascii plot file" in line.lower() for line in lines[:20]):
        return None
    headings = [
        index for index, line in enumerate(lines) if re.match(r'[\s"]*column \d+:', line, re.IGNORECASE)
    ]
    if len(headings) < 2:
        raise EcflowError(f"{file} is an ENVI plot that names no spectra. Export it again.")
    axis, *labels = (lines[index].partition(":")[2].strip(' \t",;') for index in headings)
    start = headings[-1] + 1
    values = numeric_body(parse_lines(lines[start:], file, start + 1), file, columns=len(headings))
    wavelengths = None if re.search("band|index|location", axis, re.IGNORECASE) else values[:, 0]
    names = [label.partition("~~")[0].strip() for label in labels]
    spectra = [
        Spectrum(name, column, wavelengths, axis, None, declared_quantity(name), stated_scale(name))
        for name, column in zip(names, values.T[1:], strict=True)
    ]
    return FileSpectra("ENVI plot", spectra)


def read_envi_regions(file: File, lines: list[str]) -> FileSpectra | None:
    """ENVI's export of regions of interest has a row for each pixel. Each region's mean is a target."""
    remarks = [line for line in lines if line.startswith(";")]
    names, counts = (
        re.findall(rf"(?im)^; *ROI {key}: *(.*?)[ ,]*$", "\n".join(remarks)) for key in ("name", "npts")
    )
    if not names:
        return None
    pixels = numeric_body(
        parse_lines(["" if line.startswith(";") else line for line in lines], file), file, fewest=1
    )
    bands = max(len(re.findall(r"\bB\d+\b", line)) for line in remarks)
    sizes = [int(count) for count in counts if count.isdecimal()]
    if not bands or len(sizes) != len(names) or sum(sizes) != len(pixels):
        raise EcflowError(
            f"{file} is ENVI's export of ROIs, but lacks pixels or their bands. Export it again."
        )
    regions = np.split(np.where(is_gap(pixels), np.nan, pixels)[:, -bands:], np.cumsum(sizes)[:-1])
    spectra = [
        Spectrum(name, np.nanmean(own, axis=0)) for name, own in zip(names, regions, strict=True) if own.size
    ]
    return FileSpectra(
        "ENVI regions of interest", spectra, ["Each spectrum is the mean of a region's pixels."]
    )


def read_splib(file: File, lines: list[str], find_wavelengths: bool = True) -> FileSpectra | None:
    """USGS splib07: one column of values, with the wavelengths in a file of their own."""
    record = _splib_record(file, lines)
    if record is None:
        return None
    title, values = record
    if _DESCRIBES_BANDS.match(title):
        raise NotASpectrum(
            f"{file} lists a spectrometer's wavelengths or band widths ({title}), not a spectrum. "
            "Name a spectrum beside it, and this file is used as needed."
        )
    quantity = "reflectance" if title.endswith(("AREF", "RREF", "RTGC")) else None
    spectrum, notes = Spectrum(title, values, wavelength_units="µm", quantity=quantity, scale=1), []
    if find_wavelengths:
        source, spectrum.wavelengths = _splib_wavelengths(file, values.size)
        notes.append(f"The wavelengths come from {source.name}.")
    return FileSpectra("USGS splib07", [spectrum], notes)


def _splib_record(file: File, lines: list[str]) -> tuple[str, np.ndarray] | None:
    for index, line in enumerate(lines[:20]):
        if title := _SPLIB_TITLE.match(line):
            grid = parse_lines(lines[index + 1 :], file, index + 2)
            return " ".join(title[1].strip('",;\t ').split()), numeric_body(grid, file, columns=1)[:, 0]
    return None


def _splib_wavelengths(file: File, count: int) -> tuple[File, np.ndarray]:
    """The library keeps its wavelength files one folder above the chapters."""
    for place in (file, file.parent):
        named = [
            place.sibling(name) for name in place.neighbours if re.search(r"wave(?:l|s).*\.txt$", name, re.I)
        ]
        records = [(other, _splib_record(other, read_lines(other))) for other in named if other.is_file]
        fitting = [
            (other, record[1])
            for other, record in records
            if record and record[0].lower().startswith("wavelength") and record[1].size == count
        ]
        if fitting and all(np.allclose(values, fitting[0][1], 1e-5, equal_nan=True) for _, values in fitting):
            return fitting[0]
        if fitting:
            names = " and ".join(other.name for other, _ in fitting)
            raise EcflowError(
                f"The wavelengths of {file} are ambiguous: {names} both fit. Pick one with wavelengths=."
            )
    raise EcflowError(
        f"{file} is a USGS spectrum of {count} values, whose wavelengths are in a separate file. Put the "
        f"library's Wavelengths file of {count} channels beside it or in the folder above, or pass wavelengths=."
    )


def read_svc(file: File, lines: list[str]) -> FileSpectra | None:
    """Spectra Vista .sig: wavelength, reference, target, and reflectance in percent."""
    if not any("spectra vista sig" in line.lower() for line in lines[:20]):
        return None
    values = numeric_body(_after(r"data\s*=", lines, file), file, columns=4)
    spectrum = Spectrum(file.stem, values[:, 3], values[:, 0], "nm", quantity="reflectance", scale=100)
    return FileSpectra("SVC", [spectrum])


def read_spectral_evolution(file: File, lines: list[str]) -> FileSpectra | None:
    """Spectral Evolution .sed: named columns, of which reflectance is optional."""
    fields = fields_of(lines[:80])
    if "data" not in fields or not {"channels", "instrument"} <= set(fields):
        return None
    grid = _after(r"data\s*:", lines, file)
    values = numeric_body(grid, file)
    check_count(len(values), fields["channels"], file)
    heading = next((line for line in lines if line.strip(' "').lower().startswith("wvl")), "")
    # Split where a heading starts, so that any separator will do.
    labels = re.findall(
        r"wvl|tgt\./ref\.[ %]*|reflect\.?(?: %| \[1\.0\])?|[a-z][a-z. ]*\(\w+\.?\)|chan#", heading.lower()
    )
    if len(labels) != values.shape[1]:
        labels = [cell.lower() for cell in grid.cells[0]]
    notes = []

    def column(pattern: str) -> int | None:
        return next(
            (i for i, label in enumerate(labels[: values.shape[1]]) if re.search(pattern, label)), None
        )

    spectrum = Spectrum(
        file.stem, values[:, 0], values[:, column("wvl") or 0], "nm", quantity="reflectance", scale=1
    )
    ratio, target, reference = column(r"reflect|tgt\./ref"), column(r"\(target"), column(r"\(ref")
    if ratio is not None:
        spectrum.values, spectrum.scale = values[:, ratio], 100 if "%" in labels[ratio] else 1
    elif target is not None and reference is not None:
        spectrum.values = values[:, target] / np.where(values[:, reference] > 0, values[:, reference], np.nan)
        notes.append(
            "The file has no reflectance column, so the target's scan was divided by the reference's."
        )
    elif target is not None and labels[target].startswith("rad"):
        spectrum.values, spectrum.quantity = values[:, target], "radiance"
    else:
        raise EcflowError(f"{file} holds only raw counts. Export it with a reflectance column.")
    return FileSpectra("Spectral Evolution", [spectrum], notes)


def _after(marker: str, lines: list[str], file: File) -> Grid:
    start = next(
        (index + 1 for index, line in enumerate(lines) if re.match(marker, line.strip(' "'), re.I)), None
    )
    if start is None:
        raise EcflowError(f"{file} ends before its data begin. Copy it from the instrument again.")
    return parse_lines(lines[start:], file, start + 1)


def read_jcamp(file: File, lines: list[str]) -> FileSpectra | None:
    """JCAMP-DX, in which infrared spectrometers and NIST's WebBook give spectra."""
    if not any(re.match(r"\s*##\s*JCAMP", line, re.IGNORECASE) for line in lines[:20]):
        return None
    library = FileSpectra("JCAMP-DX", [])
    for block in re.split(r"(?im)^\s*##\s*END\s*=.*$", re.sub(r"\$\$.*", "", "\n".join(lines))):
        records = (record.partition("=") for record in re.split(r"(?m)^[ \t]*##", block))
        fields = {re.sub(r"[\s_/-]", "", key).upper(): value.strip() for key, _, value in records}
        if "XYDATA" in fields or "XYPOINTS" in fields:
            library.spectra.append(_jcamp_spectrum(fields, file))
    if not library.spectra:
        raise EcflowError(f"{file} is JCAMP-DX without a whole spectrum. Export the spectrum as CSV.")
    return library


def _jcamp_spectrum(fields: dict[str, str], file: File) -> Spectrum:
    form, _, body = (fields.get("XYDATA") or fields["XYPOINTS"]).partition("\n")
    if _JCAMP_NUMBER.sub("", body).strip(" \t\n,;"):
        raise EcflowError(
            f"{file} is JCAMP-DX with compressed values. Export it uncompressed (AFFN), or as CSV."
        )
    if not wavelength_unit(units := fields.get("XUNITS", "")):
        raise EcflowError(f"{file} is JCAMP-DX in {units[:40]!r}, not in wavelengths or wavenumbers.")
    rows = [[float(n.replace("?", "nan")) for n in _JCAMP_NUMBER.findall(line)] for line in body.splitlines()]
    if "++" in form:
        values = np.array([value for row in rows for value in row[1:]])
        axis = np.linspace(float(fields["FIRSTX"]), float(fields["LASTX"]), values.size)
    else:
        axis, values = np.array([value for row in rows for value in row]).reshape(-1, 2).T
        axis = axis * float(fields.get("XFACTOR", 1))
    if values.size != float(fields.get("NPOINTS", values.size)):
        raise EcflowError(
            f"{file} is JCAMP-DX with {values.size} values, but its header says {fields['NPOINTS']}. Fetch it again."
        )
    quantity = quantity_of(fields.get("YUNITS", ""))
    name = " ".join(fields.get("TITLE", "").split()) or file.stem
    return Spectrum(name, values * float(fields.get("YFACTOR", 1)), axis, units, quantity=quantity)


def read_enmapbox(file: File, lines: list[str]) -> FileSpectra | None:
    """The EnMAP-Box's libraries in GeoJSON: a feature for each spectrum."""
    text = "\n".join(lines)
    if not re.match(r'\s*(\{\s*["}]|\[\s*[\[{])', text[:2000]):
        return None
    try:
        features = [feature["properties"] for feature in json.loads(text)["features"]]
        spectra = [
            _profile_spectrum(profile, str(attribute(fields, ["name"], f"{file.stem} {number}")))
            for number, fields in enumerate(features, 1)
            for value in fields.values()
            if (profile := _profile(value))
        ]
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        spectra = []
    if not spectra:
        raise EcflowError(f"{file} is JSON, but no whole library of the EnMAP-Box. Save the spectra as CSV.")
    return FileSpectra("EnMAP-Box GeoJSON", spectra)


def _profile(value: object) -> dict[str, object] | None:
    if isinstance(value, str) and value.lstrip().startswith("{"):
        value = json.loads(value)
    return value if isinstance(value, dict) and "y" in value else None


def _profile_spectrum(profile: dict[str, object], name: str) -> Spectrum:
    values = np.array(profile["y"], float).ravel()
    if profile.get("bbl"):
        values[np.array(profile["bbl"], float) == 0] = np.nan
    centres = np.array(profile["x"], float).reshape(values.shape) if profile.get("x") else None
    units = str(profile.get("xUnit") or "")
    return Spectrum(name, values, centres, units, quantity=declared_quantity(profile.get("yUnit")))


def fields_of(lines: list[str]) -> dict[str, str]:
    """The `Key: value` lines, under lower-case keys."""
    pairs = (line.strip(' "').partition(":") for line in lines)
    return {" ".join(key.lower().split()): value.strip(' \t",;') for key, colon, value in pairs if colon}


def numeric_body(grid: Grid, file: File, columns: int | None = None, fewest: int = 2) -> np.ndarray:
    """The rows of numbers, between any headings and any closing remarks. Text among them is an error."""
    is_number = np.isfinite(grid.numbers)
    first = is_number.any(axis=0).argmax() if is_number.size else 0
    rows = np.flatnonzero(is_number[:, first]) if is_number.size else np.empty(0, int)
    if len(rows) < fewest:
        raise EcflowError(f"{file} has a header but no values. The copy may be incomplete: fetch it again.")
    used = np.flatnonzero(is_number[rows].any(axis=0))
    body = slice(rows[0], rows[-1] + 1)
    if columns == 1:  # a lone column may start or end with a missing value
        text = np.flatnonzero(grid.is_text[:, first])
        body = slice(max(text[text < rows[0]], default=-1) + 1, min(text[text > rows[-1]], default=None))
    if (is_text := grid.is_text[body][:, used]).any():
        row, column = np.argwhere(is_text)[0]
        raise grid.not_a_number(row + body.start, used[column])
    if columns is not None and used.size != columns:
        raise EcflowError(f"{file} has {used.size} columns of numbers, but its format has {columns}.")
    return grid.numbers[body][:, used]


def check_count(found: int, stated: str | None, file: File) -> None:
    if stated and re.fullmatch(r"[0-9]{1,9}", stated) and found < int(stated):
        raise EcflowError(
            f"{file} has {found} values, but its header says {stated}. The copy may be incomplete: fetch it "
            "again, or correct the header if rows were removed on purpose."
        )
