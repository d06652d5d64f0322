"""The bands, scale and offset of a raster that Landsat's, Sentinel-2's or STAC's metadata state beside it."""

import json
import re
from collections.abc import Sequence

import numpy as np

from ecflow.model.decoding import calibration
from ecflow.model.decoding.calibration import LANDSAT_OLI, SENTINEL_2, BandFacts, column, nominal_band
from ecflow.readers.arrays.source import CubeSource
from ecflow.readers.file import MAX_XML_BYTES, File, decode
from ecflow.readers.protocol import Scene

_LANDSAT = re.compile(r"L[CETO]0\d_L[12]\w\w_\d{6}_\d{8}_\d{8}_\d\d_\w\w")
_SENTINEL = re.compile(r"T\d\d[A-Z]{3}_\d{8}T\d{6}_B")


def metadata_of(file: File) -> list[File]:
    """One file, or none."""
    names = [name for name in file.sidecars if name == f"{file.stem}.json"]
    if product := _LANDSAT.match(file.name):
        names = [f"{product[0]}_MTL.txt"]
    elif _SENTINEL.match(file.name):
        # A product keeps its images three or four folders down.
        names = [f"{'../' * up}MTD_MSIL{level}.xml" for up in (0, 3, 4) for level in ("2A", "1C")]
    return [found for name in names if (found := file.sibling(name)).is_file][:1]


def add_metadata(scene: Scene, file: File) -> None:
    names = scene.band_names if scene.pixels.shape[2] > 1 and scene.band_names else [file.name]
    numbers = list(map(calibration.band_number, names))
    for metadata in metadata_of(file):
        if metadata.suffix == ".json":
            bands = _from_item(metadata, file.name)
        else:
            bands = (_from_landsat if metadata.suffix == ".txt" else _from_sentinel)(metadata, numbers)
            scene.quantity = "reflectance" if all("scale" in band for band in bands) else scene.quantity
        add_bands(scene, bands, metadata.name)
    if "8A" in numbers and len(numbers) > 1:
        add_bands(scene, [nominal_band(SENTINEL_2, number) for number in numbers], "Sentinel-2's band names")


def add_bands(scene: Scene, bands: Sequence[BandFacts], source_name: str) -> None:
    """Add what the scene's own file does not say."""
    source, added = scene.pixels, []
    if not isinstance(source, CubeSource) or len(bands) not in (1, source.shape[2]):
        return
    centres = column(bands, "center_wavelength")
    if scene.wavelengths is None and len(bands) == source.shape[2] and np.isfinite(centres).any():
        scene.wavelengths, scene.wavelength_units = centres, "µm"
        scene.fwhm = column(bands, "full_width_half_max")
        added.append("wavelengths")
    source.add_no_data([band["nodata"] for band in bands if "nodata" in band])
    if source.gain is None and source.offset is None:
        source.calibrate(column(bands, "scale", 1), column(bands, "offset", 0))
        added += ["scale and offset"] * (source.gain is not None or source.offset is not None)
    scene.notes += [f"The {what} come from {source_name}." for what in added]


def _from_item(metadata: File, name: str) -> list[BandFacts]:
    try:
        item = json.loads(metadata.read_all(MAX_XML_BYTES, "a file of metadata"))
        (asset,) = (asset for asset in item["assets"].values() if asset["href"].rpartition("/")[2] == name)
        return calibration.stac_bands(asset, item["properties"])
    except (ValueError, KeyError, TypeError, AttributeError):
        return []  # it is some other JSON


def _from_landsat(metadata: File, numbers: list[str]) -> list[BandFacts]:
    text = decode(metadata.read_all(MAX_XML_BYTES, "a file of metadata"))
    # The first of each counts, since level 2 repeats those of level 1 after its own.
    stated = {
        key: float(v) for key, v in reversed(re.findall(r"(\w+) = ([-+]?\d+\.\d+(?:[eE][-+]\d+)?)\s", text))
    }
    sun = np.sin(np.radians(stated.get("SUN_ELEVATION", 90))) if "_L1" in metadata.name else 1
    sensor = LANDSAT_OLI if metadata.name[3] in "89" else {}
    bands = [dict(nominal_band(sensor, number), nodata=0) for number in numbers]
    for band, number in zip(bands, numbers, strict=True):
        if gain := stated.get(f"REFLECTANCE_MULT_BAND_{number}"):
            band |= {"scale": gain / sun, "offset": stated[f"REFLECTANCE_ADD_BAND_{number}"] / sun}
    return list(bands)


def _from_sentinel(metadata: File, numbers: list[str]) -> list[BandFacts]:
    root = metadata.read_xml()
    divisor = float(
        root.findtext(".//BOA_QUANTIFICATION_VALUE") or root.findtext(".//QUANTIFICATION_VALUE") or 1e4
    )
    stated = {part.get("band_id"): part.text for part in root.iter() if part.tag.endswith("_ADD_OFFSET")}
    offsets = {
        number: float(stated.get(str(index)) or 0) / divisor for index, number in enumerate(SENTINEL_2)
    }
    return [
        dict(nominal_band(SENTINEL_2, number), scale=1 / divisor, offset=offsets.get(number, 0), nodata=0)
        for number in numbers
    ]
