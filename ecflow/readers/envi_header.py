"""ENVI's text header, GDAL's `.aux.xml` beside it, and the binary file that they describe.

Scenes, libraries and gas tables share it.
"""

import math
import re
from collections.abc import Sequence
from typing import cast

import numpy as np

from ecflow.errors import EcflowError, note_and_warn
from ecflow.model import spellings
from ecflow.model.cube import MAX_BANDS
from ecflow.model.decoding.calibration import to_reflectance
from ecflow.model.spellings import attribute, declared_quantity, stated_scale
from ecflow.readers.arrays.gdal import GdalArray, opened
from ecflow.readers.arrays.source import CubeSource
from ecflow.readers.arrays.stored import RawArray, StoredArray
from ecflow.readers.arrays.unpacked import Inflated
from ecflow.readers.file import File, decode

MAX_HEADER_BYTES = 16 * 2**20

_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_AXES = {"bsq": "byx", "bil": "ybx", "bip": "yxb"}
_BINARY_ENDINGS = ("img", "dat", "bsq", "bil", "bip", "raw", "bin", "sli", "lut", "hyspex", "cube")
_TIFF_SUFFIXES = (".tif", ".tiff")
# Other programs' names for a header's keys.
_SPELLINGS = {
    "wavelength": spellings.WAVELENGTH_NAMES,
    "wavelength units": spellings.WAVELENGTH_UNIT_NAMES,
    "fwhm": spellings.FWHM_NAMES,
    "bbl": spellings.GOOD_BAND_NAMES,
    "data ignore value": spellings.NO_DATA_NAMES,
}
_OTHER_SUFFIXES = re.compile(
    r"\.(hdr|xml|sta|aux|ovr|enp|csv|tsv|txt|json|geojson|ya?ml|png|jpe?g|tiff?|prj|md|log|kml|qml|roi|zarr|nc|h5"
    r"|mat|npy|xlsx|html|pdf|zip|bak|md5|sha\d*|parquet|gpkg|vrt|sig|sed|asd|asc)$",
    re.IGNORECASE,
)


def is_header(file: File) -> bool:
    start = file.head[:200].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").upper()
    return start.startswith(b"ENVI") and not re.match(rb"ENVI\W+ASCII", start) and not start[4:5].isalpha()


def header_of(file: File) -> File | None:
    """The file itself if it is an ENVI header, else the one beside it that describes it."""
    if is_header(file):
        return file
    is_tiff = file.suffix in _TIFF_SUFFIXES
    if not file.is_file or (_OTHER_SUFFIXES.search(file.name) and not is_tiff):
        return None
    names = dict.fromkeys(base + suffix for base in (file.name, file.stem) for suffix in (".hdr", ".HDR"))
    headers = (header for name in names if is_header(header := file.sibling(name)))
    return next((header for header in headers if describes_tiff(header) == is_tiff), None)


def describes_tiff(header: File) -> bool:
    """ENVI keeps the wavelengths of a TIFF in a header beside it. Other programs do so without saying it."""
    if re.search(rb"(?i)file type\s*=\s*(geo)?tiff", header.head):
        return True
    if "describes_tiff" not in header.remembered:
        header.remembered["describes_tiff"] = not _raw_binary_of(header) and any(
            name.lower().endswith(_TIFF_SUFFIXES) and header.stem in (name, name.rpartition(".")[0])
            for name in header.beside(header.stem)
        )
    return bool(header.remembered["describes_tiff"])


def binary_of(header: File) -> File | None:
    """The data file beside a header, which may have any extension or none."""
    found = _files_of(header, _TIFF_SUFFIXES) if describes_tiff(header) else _raw_binary_of(header)
    if len(found) > 1:
        names = " and ".join(sorted(file.name for file in found))
        raise EcflowError(f"{header} could describe {names}. Name the data file instead of the header.")
    return found[0] if found else None


def _raw_binary_of(header: File) -> list[File]:
    if "raw_binary" not in header.remembered:
        found = _files_of(header, [f".{ending}" for ending in _BINARY_ENDINGS])
        header.remembered["raw_binary"] = [file for file in found if file.suffix not in _TIFF_SUFFIXES]
    return cast(list[File], header.remembered["raw_binary"])


def _files_of(header: File, suffixes: Sequence[str]) -> list[File]:
    stem = header.stem
    if header.suffix and (bare := header.sibling(stem)).is_file:
        return [bare]
    usual = [stem + case for suffix in suffixes for case in (suffix, suffix.upper())]
    if not header.is_local and header.sidecars:
        usual = [name for name in usual if name in header.sidecars]
    found = [file for name in usual if (file := header.sibling(name)).is_file] or [
        file
        for name in header.sidecars
        if name.rpartition(".")[0].lower() == stem.lower() and not _OTHER_SUFFIXES.search(name)
        if (file := header.sibling(name)).is_file and name != header.name
    ]
    found = list({file.name.lower(): file for file in reversed(found)}.values())
    # One that has a header under its full name belongs to that header.
    return [file for file in found if not header.sibling(file.name + ".hdr").is_file] or found


class Header:
    """The fields of a header, under lower-case keys, and the array that they describe."""

    def __init__(self, file: File) -> None:
        """Takes the header or its binary."""
        found = header_of(file.require())
        if found is None:
            raise EcflowError(f"{file} has no ENVI header. Put {file.stem}.hdr beside it.")
        self.file, self._given = found, file
        self.fields = _parse(decode(found.read_all(MAX_HEADER_BYTES, "an ENVI header")), found)
        self.notes: list[str] = []
        for key, names in _SPELLINGS.items():
            stated = spellings.attribute(self.fields, [*names, *(name.strip("_") for name in names)])
            if stated and (key == "wavelength units" or spellings.numbers_in(stated) is not None):
                self.fields.setdefault(key, stated)

    def take_in_sidecar(self) -> File | None:
        """Add what GDAL's `.aux.xml` knows and the header does not. Gives that file, if it added anything."""
        if describes_tiff(self.file) or (sidecar := sidecar_of(self.binary())) is None:
            return None
        added = {}
        for key, text in fields_in(sidecar, min(self.integer("bands"), MAX_BANDS)).items():
            ours, theirs = spellings.numbers_in(self.text(key)), spellings.numbers_in(text)
            if key in ("geotransform", "coordinate system string") and self.text("map info"):
                continue
            if not self.text(key):
                added[key] = text
            elif ours is None or theirs is None or ours.size != theirs.size:
                continue
            elif key == "bbl" and (ours * theirs != ours).any():
                added[key] = ",".join(map(str, ours * theirs))
            elif key == "data ignore value" and not np.allclose(ours, theirs, 1e-5, 0, equal_nan=True):
                added["further ignore value"] = text
        self.fields |= added
        self.notes += [f"From {sidecar.name}: {', '.join(added)}."] if added else []
        return sidecar if added else None

    def text(self, key: str) -> str:
        return self.fields.get(key, "")

    def strings(self, key: str) -> list[str]:
        text = self.text(key)
        return [" ".join(part.split()) for part in text.split(",")] if text else []

    def numbers(self, key: str) -> np.ndarray | None:
        parts = self.text(key.replace("_", " ")).replace(",", " ").split()
        try:
            return np.array(parts, float) if parts else None
        except ValueError as error:
            raise EcflowError(f"In {self.file}, '{key}' must hold numbers: {str(error)[:80]}.") from None

    def integer(self, key: str, default: int | None = None) -> int:
        text = self.text(key).partition(";")[0].strip()
        if not text and default is not None:
            return default
        if not re.fullmatch(r"\+?[0-9]{1,18}(\.0*)?", text):
            found = f"is {text[:40]!r}" if text else "is missing"
            raise EcflowError(
                f"In {self.file}, '{key}' {found}. It must be a whole number: correct the header."
            )
        return int(text.partition(".")[0])

    @property
    def is_library(self) -> bool:
        return "spectral library" in self.text("file type").lower() or "spectra names" in self.fields

    @property
    def quantity(self) -> str | None:
        if to_reflectance(self.numbers):
            return "reflectance"
        titles = self.strings("z plot titles")[1:]
        labelled = declared_quantity(self.text("data units"), self.text("units"), " ".join(titles))
        # Descriptions often quote the names of earlier files, which declare nothing about this one.
        prose = " ".join(
            word for word in self.text("description").split() if not re.search(r"\w[_/\\.]\w", word)
        )
        scale = self.numbers("reflectance scale factor")
        if labelled or (scale is not None and scale[0] > 1 and declared_quantity(prose) != "radiance"):
            return labelled or "reflectance"
        return declared_quantity(prose)

    @property
    def title_scale(self) -> float | None:
        """The scale of reflectance, where only the plot titles state it."""
        title = " ".join(self.strings("z plot titles")[1:])
        stated = self.numbers("reflectance scale factor")
        unstated = stated is None or stated[0] == 1
        return stated_scale(title) if unstated and declared_quantity(title) != "radiance" else None

    def binary(self) -> File:
        binary = binary_of(self.file) if self._given is self.file else self._given
        if binary is None:
            raise EcflowError(
                f"{self.file} is an ENVI header without its binary data file. Put that beside it, named "
                f"{self.file.stem} or {self.file.stem}.img."
            )
        return binary

    def source(self, extra_scale: float = 1.0) -> CubeSource:
        """The physical values on (line, sample, band)."""
        array, axes = self._array()
        gain, offset = (
            self.per_band(f"data {key} values", self.integer("bands"), 1) for key in ("gain", "offset")
        )
        gain, offset = np.ones(1) if gain is None else gain, np.zeros(1) if offset is None else offset
        stated = self.numbers("reflectance scale factor")
        scale = (float(stated[0]) if stated is not None and 0 < stated[0] < np.inf else 1.0) * extra_scale
        if own := to_reflectance(self.numbers):
            (gain, offset), scale = own, 1
        if np.any(gain != 1) or np.any(offset != 0):
            self.notes.append(
                f"The header's data{' reflectance' * bool(own)} gain and offset values were applied."
            )
        if scale != 1:
            self.notes.append(f"Values were divided by the reflectance scale factor, {scale:g}.")
        ignored = (self.numbers(key) for key in ("data ignore value", "further ignore value"))
        no_data = [values[0] for values in ignored if values is not None]
        with np.errstate(over="ignore"):
            return CubeSource(array, axes, no_data=no_data, gain=gain / scale, offset=offset / scale)

    def per_band(self, key: str, *counts: int) -> np.ndarray | None:
        if (values := self.numbers(key)) is not None and values.size not in counts:
            raise EcflowError(
                f"In {self.file}, '{key}' has {values.size} values for {counts[0]} bands. Give one a band."
            )
        return values

    def _array(self) -> tuple[StoredArray, str]:
        sizes = {"y": self.integer("lines"), "x": self.integer("samples"), "b": self.integer("bands")}
        if not all(sizes.values()):
            raise EcflowError(f"{self.file} gives 0 for its lines, samples or bands, so it is empty.")
        if describes_tiff(self.file):
            with opened(self.binary()) as dataset:
                return GdalArray(self.binary(), dataset, list(dataset.indexes)), "byx"
        dtype, axes = self._dtype(), self._axes(sizes["b"])
        shape, offset = tuple(sizes[axis] for axis in axes), self.integer("header offset", 0)
        binary = self.binary()
        if self.integer("file compression", 0):
            return Inflated(binary, 0, offset, shape, dtype), axes
        if any(np.any(self.numbers(f"{kind} frame offsets")) for kind in ("major", "minor")):
            raise EcflowError(
                f"{self.file} has frame offsets, which ecflow does not read. Use gdal_translate."
            )
        array = RawArray(binary, offset, shape, dtype).check_size(f"its header {self.file.name}")
        needed = offset + math.prod(shape) * dtype.itemsize
        excess = f"{binary.name} has {binary.size} bytes, but its header describes only {needed}."
        if (binary.size - offset) / (needed - offset) in (2, 4, 8):
            raise EcflowError(f"{excess} Correct the header's data type, or its sizes.")
        if binary.size - needed >= max(needed // shape[0], 1024) or binary.size >= 2 * needed:
            note_and_warn(self.notes, f"{excess} Check the header's sizes.")
        return array, axes

    def _dtype(self) -> np.dtype:
        code, order = self.integer("data type"), self.integer("byte order", 0)
        if code not in _TYPES:
            kind = "complex" if code in (6, 9) else "unknown"
            raise EcflowError(
                f"{self.file} has the {kind} data type {code}. ecflow reads types 1–5 and 12–15."
            )
        if order > 1:
            raise EcflowError(f"In {self.file}, 'byte order' is {order}. It must be 0 or 1.")
        if not self.text("byte order") and code != 1:
            self.notes.append("The header gives no byte order; little-endian was assumed.")
        return np.dtype("<>"[order] + _TYPES[code])

    def _axes(self, bands: int) -> str:
        interleave = self.text("interleave").partition(";")[0].strip().lower()
        if interleave not in _AXES and (interleave or bands > 1):
            found = repr(interleave[:40]) if interleave else "missing"
            raise EcflowError(f"In {self.file}, 'interleave' is {found}. It must be bsq, bil or bip.")
        return _AXES[interleave or "bsq"]


def _parse(text: str, file: File) -> dict[str, str]:
    fields: dict[str, str] = {}
    lines = (line for line in text.splitlines() if not line.lstrip().startswith(";"))
    key = ""
    for line in lines:
        if line.lstrip().startswith("{") and key and not fields[key]:
            value = line.strip()  # a list that starts on the line after its key
        elif "=" in line:
            name, _, value = line.partition("=")
            key, value = " ".join(name.lower().replace("_", " ").split()), value.strip()
        else:
            continue
        if value.startswith("{"):
            parts = [value[1:]]
            while "}" not in parts[-1]:
                if (more := next(lines, None)) is None:
                    raise EcflowError(
                        f"In {file}, the list '{key[:40]}' has no closing brace. The header is cut short."
                    )
                parts.append(more)
            value = "\n".join(parts).rpartition("}")[0].strip()
        fields[key] = value
    return fields


def sidecar_of(binary: File) -> File | None:
    name = f"{binary.name}.aux.xml"
    is_there = (binary.is_local or name in binary.sidecars) and binary.sibling(name).is_file
    return binary.sibling(name) if is_there and binary.sibling(name).size else None


def fields_in(sidecar: File, count: int) -> dict[str, str]:
    """For a file of `count` bands. The place is under `geotransform` and `coordinate system string`."""
    root = sidecar.read_xml()
    whole = {item.get("key"): item.text for item in root.iterfind("Metadata/MDI")}
    bands: dict[str, dict[str, str | None]] = {}
    for band in root.iterfind("PAMRasterBand"):
        items = {item.get("key", ""): item.text for item in band.iterfind("Metadata/MDI")}
        bands[band.get("band", "")] = items | {part.tag: part.text for part in band if not len(part)}
    listed = [bands.get(str(number + 1), {}) for number in range(count if bands else 0)]

    def of_bands(names: tuple[str, ...], default: str | None = None) -> str | None:
        found = [attribute(band, names) for band in listed]
        return (
            ",".join(str(one or default) for one in found) if any(found) and (default or all(found)) else None
        )

    fields = {
        key: of_bands(names, "1" if key == "bbl" else None) or attribute(whole, names, "").strip("{} \n")
        for key, names in _SPELLINGS.items()
        if key in ("wavelength", "fwhm", "bbl")
    }
    fields |= {
        "wavelength units": attribute(whole | (listed or [{}])[0], spellings.WAVELENGTH_UNIT_NAMES),
        "data ignore value": next(filter(None, (band.get("NoDataValue") for band in listed)), None),
        "data gain values": of_bands(("Scale",), "1"),
        "data offset values": of_bands(("Offset",), "0"),
        "geotransform": root.findtext("GeoTransform"),
        "coordinate system string": root.findtext("SRS"),
    }
    return {key: value.strip() for key, value in fields.items() if value}
