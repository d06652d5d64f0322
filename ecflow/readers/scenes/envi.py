"""ENVI: a text header beside a flat binary file."""

import re
from typing import cast

from ecflow.errors import EcflowError, note_and_warn
from ecflow.model.geo import parse_transform
from ecflow.model.geo.map_info import fit_affine, parse_map_info
from ecflow.model.spellings import degrees, iso_time
from ecflow.readers.arrays.gdal import opened
from ecflow.readers.arrays.source import CubeSource
from ecflow.readers.envi_header import Header, binary_of, describes_tiff, header_of, is_header, sidecar_of
from ecflow.readers.file import File
from ecflow.readers.protocol import NotAScene, Scene
from ecflow.readers.scenes import gdal

FORMAT = "ENVI"


def recognises(file: File) -> bool:
    return header_of(file) is not None


def files(file: File) -> list[File]:
    parts = [file, binary_of(file)] if is_header(file) else [header_of(file), file]
    if parts[1] is not None and sidecar_of(parts[1]):
        parts.append(Header(file).take_in_sidecar())
    return [part for part in parts if part is not None]


def open_scene(file: File, variable: str | None, cloud_mask: bool) -> Scene:
    header = Header(file)
    if header.is_library:
        raise NotAScene(f"{file} is an ENVI spectral library, not a scene. Give it as the target.")
    header.take_in_sidecar()
    # A plot title often survives rescaling, so the scale that it states is applied only to integer data.
    whole_numbers = header.integer("data type") not in (4, 5) and not header.text("data gain values")
    scene = Scene(
        header.source((header.title_scale or 1.0) if whole_numbers else 1.0),
        wavelengths=header.numbers("wavelength"),
        fwhm=header.numbers("fwhm"),
        wavelength_units=header.text("wavelength units"),
        good_bands=header.numbers("bbl"),
        band_names=header.strings("band names"),
        quantity=header.quantity,
        units=header.text("data units") or None,
        time=_time(header),
        solar_zenith=90 - degrees(header.text("sun elevation")),
        notes=header.notes,
    )
    _place(scene, header)
    if describes_tiff(header.file):
        _add_tiff_metadata(scene, header)
    return scene


def _add_tiff_metadata(scene: Scene, header: Header) -> None:
    own = gdal.open_scene(header.binary(), None, False)
    if own.affine is not None:
        scene.affine, scene.crs = own.affine, own.crs or scene.crs
    for field in ("wavelengths", "fwhm", "good_bands", "wavelength_units"):
        if (stated := getattr(scene, field)) is None or not len(stated):
            setattr(scene, field, getattr(own, field))
    described, tagged = cast(CubeSource, scene.pixels), cast(CubeSource, own.pixels)
    # The header's scale replaces the TIFF's. What either of them marks as missing is missing.
    scene.pixels = pixels = tagged if described.gain is None and described.offset is None else described
    pixels.no_data, pixels.masks = described.no_data + tagged.no_data, tagged.masks
    scene.format = "GeoTIFF with an ENVI header"


def _time(header: Header) -> str | None:
    day = header.text("acquisition date")
    if day_first := re.search(r"dd-mm-yyyy\):\s*(\d\d)-(\d\d)-(\d{4})", day):
        day = "-".join(day_first.groups()[::-1])
    clock = re.search(
        r"\d\d:\d\d:\d\d", header.text("acquisition start time") or header.text("gps start time")
    )
    candidates = (
        header.text("acquisition time"),
        header.text("emit acquisition start time"),
        f"{day}T{clock[0]}" if clock else day,
    )
    return next(filter(None, map(iso_time, candidates)), None)


def _place(scene: Scene, header: Header) -> None:
    wkt = header.text("coordinate system string")
    if map_info := header.text("map info"):
        scene.affine, named = parse_map_info(map_info, header.file)
        scene.crs = _registered(wkt, named) if wkt else named
        if scene.crs is None and not map_info.lower().startswith(("arbitrary", "pixel")):
            scene.crs = _crs_from_gdal(header)
    elif affine := parse_transform(header.text("geotransform")):
        scene.affine, scene.crs = affine, wkt or None
    elif (points := header.numbers("geo points")) is not None and points.size % 4 == 0:
        scene.affine = fit_affine(points.reshape(-1, 4)[:, [0, 1, 3, 2]] - [1, 1, 0, 0])
        scene.crs = "EPSG:4326"
        outcome = "was fitted to" if scene.affine else "is unknown: no affine fits"
        scene.notes.append(f"The place on the map {outcome} the header's geo points.")


def _registered(wkt: str, named: str | None) -> str | None:
    """The EPSG code in place of ESRI's nameless WKT, where both say the same."""
    import pyproj

    try:
        written = pyproj.CRS.from_wkt(wkt)
    except pyproj.exceptions.CRSError:
        return named or wkt
    return named if named and written.equals(named, ignore_axis_order=True) else wkt


def _crs_from_gdal(header: Header) -> str | None:
    """State planes, other datums and `projection info` need GDAL's tables."""
    try:
        with opened(header.binary()) as dataset:
            if dataset.crs and (dataset.crs.is_projected or dataset.crs.is_geographic):
                return str(dataset.crs.to_wkt())
    except EcflowError:
        pass
    note_and_warn(
        header.notes,
        f"The projection in {header.file.name} is unknown, so there is no longitude or latitude.",
    )
    return None
