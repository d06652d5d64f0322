"""ESRI's BIL, BIP and BSQ rasters, whose .hdr is not ENVI's. GDAL reads the pixels."""

import re

import numpy as np

from ecflow.errors import EcflowError
from ecflow.readers.envi_header import MAX_HEADER_BYTES, binary_of
from ecflow.readers.file import File, decode
from ecflow.readers.protocol import Scene
from ecflow.readers.scenes import gdal

FORMAT = "ESRI raster"


def recognises(file: File) -> bool:
    return _header_of(file) is not None


def files(file: File) -> list[File]:
    binary = binary_of(file) if file.suffix == ".hdr" else file
    return gdal.files(binary) if binary else [file]


def open_scene(file: File, variable: str | None, cloud_mask: bool) -> Scene:
    header, binary = _header_of(file) or file, binary_of(file) if file.suffix == ".hdr" else file
    if binary is None:
        raise EcflowError(
            f"{file} is an ESRI (ArcGIS) header, not an ENVI one, and its binary data file is missing. "
            f"Put {file.stem}.bil beside it."
        )
    scene = gdal.open_scene(binary, variable, cloud_mask)
    text = decode(header.read_all(MAX_HEADER_BYTES, "a header"))
    if listed := re.search(r"WAVELENGTHS([\s\d.]+)", text):
        scene.wavelengths = np.array(listed[1].split(), float)
    if not re.search(r"ulxmap|xllc", text, re.IGNORECASE) and not scene.crs:
        scene.affine, scene.notes = None, []  # GDAL makes one up
    scene.format = FORMAT
    return scene


def _header_of(file: File) -> File | None:
    if file.suffix not in (".hdr", ".bil", ".bip", ".bsq", ".flt"):
        return None
    header = file if file.suffix == ".hdr" else file.sibling(f"{file.stem}.hdr")
    is_esri = all(re.search(rb"(?im)^[ \t]*%s[ \t]+\d" % key, header.head) for key in (b"nrows", b"ncols"))
    return header if is_esri else None
