"""EnMAP and DESIS, which DLR packs alike: a spectral image beside its METADATA.XML and quality layers."""

import re
from xml.etree.ElementTree import Element

import numpy as np

from ecflow.errors import EcflowError, note_and_warn
from ecflow.model.spellings import degrees
from ecflow.readers.arrays.source import CubeSource, Flagged
from ecflow.readers.file import File
from ecflow.readers.protocol import Scene
from ecflow.readers.scenes import envi, gdal

FORMAT = "EnMAP or DESIS"

NO_DATA = -32768

_PART = re.compile(
    r"(.*)(METADATA\.XML|SPECTRAL_IMAGE(?:_VNIR|_SWIR)?(?:_COG)?\.(?:TIFF?|JP2|BSQ|BIL|BIP|HDR))", re.I
)
_IMAGE = r"SPECTRAL_IMAGE(_VNIR|_SWIR)?(_COG)?\.(TIFF?|JP2|BSQ|BIL|BIP)"
_CLOUDS = r"QL_QUALITY(_CLOUD|_CIRRUS|-2)(_COG)?\.TIFF?"
# Of the ten layers in DESIS's QL_QUALITY-2, which only level 2 has: cloud over land, and over water.
_DESIS_CLOUDS = (5, 6)
_BAND_FIELDS = ("wavelengthcenterofband", "fwhmofband", "gainofband", "offsetofband")


def recognises(file: File) -> bool:
    return _PART.fullmatch(file.name) is not None and bool(_metadata(file))


def files(file: File) -> list[File]:
    image = _image(file)
    parts = envi.files(image)[::-1] if envi.recognises(image) else gdal.files(image)
    return [*parts, *_metadata(file), *_clouds(file)]


def open_scene(file: File, variable: str | None, cloud_mask: bool) -> Scene:
    image, metadata = _image(file), _metadata(file)[0]
    root = metadata.read_xml()
    is_desis = root.find(".//{*}wavelengthWidthOfBand") is not None
    scene = (envi if envi.recognises(image) else gdal).open_scene(image, None, False)
    stored = scene.pixels
    assert isinstance(stored, CubeSource)
    scene.wavelengths, scene.fwhm, gain, offset = _bands(root, image, stored.shape[2])
    level = root.findtext(".//{*}level") or root.findtext(".//{*}processingLevel") or file.name
    is_radiance = bool(re.search("L?1[BC](?![A-Z])|L1A", level))
    stored.calibrate(gain, offset)
    stored.add_no_data([NO_DATA, 0] if is_radiance and not is_desis else [NO_DATA])
    scene.format = "DESIS" if is_desis else "EnMAP"
    scene.wavelength_units = "nm"
    scene.quantity = "radiance" if is_radiance else "reflectance"
    if is_radiance:
        scene.units = "mW/cm2/sr/um" if is_desis else "W/m2/sr/nm"
    scene.solar_zenith, scene.view_zenith = _zeniths(root, is_desis)
    scene.time = root.findtext(".//{*}temporalCoverage/{*}startTime") or scene.time
    scene.notes = [f"The gains, offsets and wavelengths come from {metadata.name}."]
    if re.search("L?1B", level):
        scene.in_sensor_geometry = True
        scene.notes.append(
            "L1B is in sensor geometry, so its place is only approximate. Use L1C or L2A for more."
        )
    for layer in _clouds(file) if cloud_mask else ():
        flags = gdal.open_scene(layer, None, False).pixels
        stored.add_mask(Flagged(flags, _DESIS_CLOUDS if is_desis else [0]), layer)
        scene.notes.append(f"Pixels flagged in {layer.name} were masked.")
    if cloud_mask and not stored.masks:
        note_and_warn(
            scene.notes,
            f"No {scene.format} cloud layer was found, so clouds are not masked. Put it beside the image, or do "
            "without it by cloud_mask=False (--no-cloud-mask).",
        )
    return scene


def _zeniths(root: Element, is_desis: bool) -> tuple[float, float]:
    def angle(name: str) -> float:
        return degrees(root.findtext(f".//{{*}}{name}Angle" + ("" if is_desis else "/{*}center")))

    if is_desis:
        return angle("sunZenith"), angle("sceneIncidence")
    return 90 - angle("sunElevation"), float(np.hypot(angle("acrossOffNadir"), angle("alongOffNadir")))


def _bands(root: Element, image: File, count: int) -> np.ndarray:
    bands = [
        {part.tag.rpartition("}")[2].lower().replace("wavelengthwidth", "fwhm"): part.text for part in band}
        for band in root.iterfind(".//{*}bandCharacterisation/*")
    ]
    texts = [[band[key] for key in _BAND_FIELDS] for band in bands if all(map(band.get, _BAND_FIELDS))]
    if "_VNIR" in image.name.upper():
        texts = texts[:count]
    elif "_SWIR" in image.name.upper():
        texts = texts[-count:]
    if len(texts) != count:
        raise EcflowError(
            f"{image} has {count} bands, but its metadata fully describes {len(texts)}. Use the two files of one "
            "product."
        )
    return np.array(texts, float).T


def _beside(file: File, pattern: str, usual: tuple[str, ...]) -> list[File]:
    """The product's files with this ending; where the folder cannot be listed, those of the usual names."""
    prefix = _PART.fullmatch(file.name)[1]  # type: ignore[index]
    names = [name for name in file.beside(prefix) if name.startswith(prefix)]
    matching = [name for name in names if re.fullmatch(pattern, name[len(prefix) :], re.I)]
    if prefix.startswith("DESIS"):
        usual = tuple(name[:-4] + name[-4:].lower() for name in usual)
    guessed = [] if matching or file.is_local else [prefix + ending for ending in usual]
    return [part for name in matching or guessed if (part := file.sibling(name)).is_file]


def _metadata(file: File) -> list[File]:
    return _beside(file, r"METADATA\.XML", ("METADATA.XML",))[:1]


def _clouds(file: File) -> list[File]:
    """A product's rasters all end alike, as in `_COG.TIF`."""
    ending = re.search(r"(_COG)?\.TIFF?$", _image(file).name, re.I)
    kinds = ["-2"] if file.name.startswith("DESIS") else ["_CLOUD", "_CIRRUS"]
    return _beside(
        file, _CLOUDS, tuple(f"QL_QUALITY{kind}{ending[0] if ending else '.TIF'}" for kind in kinds)
    )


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
