"""EnMAP: a spectral image beside its METADATA.XML and quality layers."""

import re
from xml.etree.ElementTree import Element

import numpy as np

from ecflow.errors import EcflowError, note_and_warn
from ecflow.model.spellings import degrees
from ecflow.readers.arrays.source import CubeSource, Flagged
from ecflow.readers.file import File
from ecflow.readers.protocol import Scene
from ecflow.readers.scenes import envi, gdal

FORMAT = "EnMAP"

NO_DATA = -32768

_PART = re.compile(
    r"(.*)(METADATA\.XML|SPECTRAL_IMAGE(?:_VNIR|_SWIR)?(?:_COG)?\.(?:TIFF?|JP2|BSQ|BIL|BIP|HDR))", re.I
)
_IMAGE = r"SPECTRAL_IMAGE(_VNIR|_SWIR)?(_COG)?\.(TIFF?|JP2|BSQ|BIL|BIP)"
_CLOUDS = r"QL_QUALITY_(CLOUD|CIRRUS)(_COG)?\.TIFF?"
_BAND_FIELDS = ("wavelengthCenterOfBand", "FWHMOfBand", "GainOfBand", "OffsetOfBand")


def recognises(file: File) -> bool:
    return _PART.fullmatch(file.name) is not None and bool(_metadata(file))


def files(file: File) -> list[File]:
    image = _image(file)
    parts = envi.files(image)[::-1] if envi.recognises(image) else gdal.files(image)
    return [*parts, *_metadata(file), *_clouds(file)]


def open_scene(file: File, variable: str | None, cloud_mask: bool) -> Scene:
    image, metadata = _image(file), _metadata(file)[0]
    root = metadata.read_xml()
    scene = (envi if envi.recognises(image) else gdal).open_scene(image, None, False)
    stored = scene.pixels
    assert isinstance(stored, CubeSource)
    scene.wavelengths, scene.fwhm, gain, offset = _bands(root, image, stored.shape[2])
    level = root.findtext(".//{*}level") or root.findtext(".//{*}processingLevel") or file.name
    scene.quantity = "radiance" if re.search("L?1[BC](?![A-Z])", level) else "reflectance"
    no_data = [*stored.no_data, NO_DATA, *[0] * (scene.quantity == "radiance")]
    scene.pixels = source = CubeSource(stored.array, stored.axes, no_data=no_data, gain=gain, offset=offset)
    scene.wavelength_units = "nm"
    scene.units = "W/m2/sr/nm" if scene.quantity == "radiance" else scene.units
    sun, across, along = (
        degrees(root.findtext(f".//{{*}}{name}Angle/{{*}}center"))
        for name in ("sunElevation", "acrossOffNadir", "alongOffNadir")
    )
    scene.solar_zenith, scene.view_zenith = 90 - sun, float(np.hypot(across, along))
    scene.time = root.findtext(".//{*}temporalCoverage/{*}startTime") or scene.time
    scene.format, scene.notes = FORMAT, [f"The gains, offsets and wavelengths come from {metadata.name}."]
    if re.search("L?1B", level):
        scene.in_sensor_geometry = True
        scene.notes.append(
            "L1B is in sensor geometry, so its place is only approximate: a fit to the corners, without the RPCs. "
            "VNIR and SWIR are not co-registered. Use L1C or L2A for exact positions."
        )
    for layer in _clouds(file) if cloud_mask else ():
        source.add_mask(Flagged(gdal.open_scene(layer, None, False).pixels), layer)
        scene.notes.append(f"Pixels flagged in {layer.name} were masked.")
    if cloud_mask and not source.masks:
        note_and_warn(
            scene.notes,
            "No EnMAP cloud layer was found, so clouds are not masked. Put it beside the image, or do without it by "
            "cloud_mask=False (--no-cloud-mask).",
        )
    return scene


def _bands(root: Element, image: File, count: int) -> np.ndarray:
    bands = root.findall(".//{*}bandCharacterisation/{*}bandID")
    if "_VNIR" in image.name.upper():
        bands = bands[:count]
    elif "_SWIR" in image.name.upper():
        bands = bands[-count:]
    texts = [[band.findtext("{*}" + field) for band in bands] for field in _BAND_FIELDS]
    if len(bands) != count or not all(map(all, texts)):
        raise EcflowError(
            f"{image} has {count} bands, but its METADATA.XML fully describes "
            f"{sum(map(all, zip(*texts, strict=True)))}. Use the two files of one product."
        )
    return np.array(texts, float)


def _beside(file: File, pattern: str, usual: tuple[str, ...]) -> list[File]:
    """The product's files with this ending; where the folder cannot be listed, those of the usual names."""
    prefix = _PART.fullmatch(file.name)[1]  # type: ignore[index]
    names = [name for name in file.beside(prefix) if name.startswith(prefix)]
    matching = [name for name in names if re.fullmatch(pattern, name[len(prefix) :], re.I)]
    guessed = [] if matching or file.is_local else [prefix + ending for ending in usual]
    return [part for name in matching or guessed if (part := file.sibling(name)).is_file]


def _metadata(file: File) -> list[File]:
    return _beside(file, r"METADATA\.XML", ("METADATA.XML",))[:1]


def _clouds(file: File) -> list[File]:
    """A product's rasters all end alike, as in `_COG.TIF`."""
    ending = re.search(r"(_COG)?\.TIFF?$", _image(file).name, re.I)
    usual = tuple(f"QL_QUALITY_{name}{ending[0] if ending else '.TIF'}" for name in ("CLOUD", "CIRRUS"))
    return _beside(file, _CLOUDS, usual)


def _image(file: File) -> File:
    if file.suffix not in (".xml", ".hdr"):
        return file
    images = _beside(
        file, _IMAGE, ("SPECTRAL_IMAGE.TIF", "SPECTRAL_IMAGE_COG.TIF", "SPECTRAL_IMAGE_COG.tiff")
    )
    images = [image for image in images if image.stem == file.stem] or images
    if len(images) != 1:
        raise EcflowError(
            f"{file} has {len(images)} spectral images beside it. Name the SPECTRAL_IMAGE file itself."
        )
    return images[0]
