"""DESIS: a spectral image beside its METADATA.xml. Its files are named as EnMAP's are, but its XML differs."""

import re

import numpy as np

from ecflow.errors import EcflowError
from ecflow.model.spellings import degrees
from ecflow.readers.arrays.source import CubeSource
from ecflow.readers.file import File
from ecflow.readers.protocol import Scene
from ecflow.readers.scenes import gdal
from ecflow.readers.scenes.enmap import NO_DATA

FORMAT = "DESIS"

_PART = re.compile(r"(DESIS.*)(?:METADATA\.xml|SPECTRAL_IMAGE\.tiff?)", re.IGNORECASE)
_BAND_FIELDS = ("wavelengthCenterOfBand", "wavelengthWidthOfBand", "gainOfBand", "offsetOfBand")


def recognises(file: File) -> bool:
    return _PART.fullmatch(file.name) is not None and _beside(file, "METADATA", "xml") is not None


def files(file: File) -> list[File]:
    image, metadata = _parts(file)
    return [*gdal.files(image), metadata]


def open_scene(file: File, variable: str | None, cloud_mask: bool) -> Scene:
    image, metadata = _parts(file)
    root = metadata.read_xml()
    scene = gdal.open_scene(image, None, False)
    stored, bands = scene.pixels, root.findall(".//{*}bandCharacterisation/{*}band")
    assert isinstance(stored, CubeSource)
    texts = [[band.findtext("{*}" + field) for band in bands] for field in _BAND_FIELDS]
    if len(bands) != stored.shape[2] or not all(map(all, texts)):
        raise EcflowError(
            f"{image} has {stored.shape[2]} bands, which {metadata.name} does not describe in full. Use the two "
            "files of one product."
        )
    scene.wavelengths, scene.fwhm, gain, offset = np.array(texts, float)
    no_data = [*stored.no_data, NO_DATA]
    scene.pixels = CubeSource(stored.array, stored.axes, no_data=no_data, gain=gain, offset=offset)
    is_radiance = re.search("L1[ABC]", root.findtext(".//{*}level") or file.name)
    scene.quantity, scene.units = ("radiance", "mW/cm2/sr/um") if is_radiance else ("reflectance", None)
    scene.solar_zenith, scene.view_zenith = (
        degrees(root.findtext(f".//{{*}}{name}Angle")) for name in ("sunZenith", "sceneIncidence")
    )
    scene.time = root.findtext(".//{*}temporalCoverage/{*}startTime") or scene.time
    scene.format, scene.wavelength_units = FORMAT, "nm"
    scene.notes = [f"The gains, offsets and wavelengths come from {metadata.name}. Clouds are not masked."]
    return scene


def _parts(file: File) -> tuple[File, File]:
    image = _beside(file, "SPECTRAL_IMAGE", "tif", "tiff") if file.suffix == ".xml" else file
    if image is None or (metadata := _beside(file, "METADATA", "xml")) is None:
        raise EcflowError(f"{file} has no spectral image beside it. Put the SPECTRAL_IMAGE.tif there.")
    return image, metadata


def _beside(file: File, part: str, *endings: str) -> File | None:
    prefix = _PART.fullmatch(file.name)[1]  # type: ignore[index]
    names = (f"{prefix}{part}.{case}" for ending in endings for case in (ending, ending.upper()))
    return next((found for name in names if (found := file.sibling(name)).is_file), None)
