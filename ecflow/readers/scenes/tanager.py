"""Planet's Tanager: radiance or reflectance in HDF-EOS5, as a swath or on the map grid."""

import re
from datetime import UTC, datetime

import numpy as np
from affine import Affine

from ecflow.model.spellings import attribute, declared_quantity
from ecflow.readers.arrays.source import Flagged
from ecflow.readers.containers.conventions import Container, Variable
from ecflow.readers.containers.hdf5 import contents, is_hdf5
from ecflow.readers.file import File
from ecflow.readers.protocol import Scene

FORMAT = "Tanager"

NO_DATA = -9999
CLOUD_LAYERS = ("beta_cloud_mask", "beta_cirrus_mask")
_CUBE = re.compile(r"HDFEOS/(SWATHS|GRIDS)/HYP/Data[ _]Fields/(toa_radiance|surface_reflectance)")


def recognises(file: File) -> bool:
    return is_hdf5(file) and any(map(_CUBE.fullmatch, contents(file).variables))


def open_scene(file: File, variable: str | None, cloud_mask: bool) -> Scene:
    container = contents(file)
    cubes = [v for v in container if len(v.shape) == 3 and (variable or _CUBE.fullmatch(v.name))]
    cube = container.choose(variable, cubes, "a cube")
    source = cube.source("byx", NO_DATA)
    stated = container.attrs | container.groups.get(cube.name.rsplit("/", 2)[0], {}) | cube.attrs
    scene = Scene(
        source,
        wavelengths=cube.attribute("wavelengths"),
        fwhm=cube.attribute("fwhm"),
        wavelength_units=cube.attribute("wavelengths_units", "nm"),
        good_bands=cube.attribute("good_wavelengths"),
        quantity=declared_quantity(cube.leaf),
        units=cube.attribute("Unit") or cube.attribute("units"),
        time=_time(container, cube, str(stated.get("strip_id", file.name))),
    )
    for name in ("nodata_pixels", *(CLOUD_LAYERS if cloud_mask else ())):
        if layer := container.near(cube, [name], lambda v: len(v.shape) == 2):
            source.add_mask(Flagged(layer.source("yx")), file)
            scene.notes.append(f"Pixels flagged in {name} were masked.")
    scene.solar_zenith, scene.view_zenith = (
        _angle(container, cube, f"{to}_zenith") for to in ("sun", "sensor")
    )
    if "/GRIDS/" in cube.name:
        _place_on_grid(scene, container, attribute(stated, ["epsg_code"]))
    else:
        lon, lat = (
            container.near(cube, [name], lambda v: len(v.shape) == 2) for name in ("longitude", "latitude")
        )
        if lon and lat:
            scene.lon_lat = lon.source("yx", NO_DATA), lat.source("yx", NO_DATA)
    return scene


def _place_on_grid(scene: Scene, container: Container, code: object) -> None:
    text = "".join(container.strings("HDFEOS INFORMATION/StructMetadata.0"))
    corners = [
        re.search(rf"{key}\s*=\s*\(([^,)]+),([^)]+)\)", text)
        for key in ("UpperLeftPointMtrs", "LowerRightMtrs")
    ]
    if not corners[0] or not corners[1]:
        scene.notes.append("The file does not state its grid's corners, so results have no place.")
        return
    left, top, right, bottom = map(float, (*corners[0].groups(), *corners[1].groups()))
    height, width, _ = scene.pixels.shape
    scene.affine = Affine((right - left) / width, 0, left, 0, (bottom - top) / height, top)
    code = code or next(
        (attrs["epsg_code"] for attrs in container.groups.values() if "epsg_code" in attrs), None
    )
    if code is None and (zone := re.search(r"ZoneCode\s*=\s*(-?)(\d+)", text)):
        code = (32700 if zone[1] else 32600) + int(zone[2])
    scene.crs = f"EPSG:{str(code).upper().removeprefix('EPSG:')}" if code else None


def _angle(container: Container, cube: Variable, name: str) -> float | None:
    """The mean of the layer's middle row."""
    if not (layer := container.near(cube, [name], lambda v: len(v.shape) == 2)):
        return None
    row = layer.source("yx", NO_DATA)[layer.shape[0] // 2 : layer.shape[0] // 2 + 1, :, :]
    return float(np.nanmean(row)) if np.isfinite(row).any() else None


def _time(container: Container, cube: Variable, strip: str) -> str | None:
    if lines := container.near(cube, ["time"], lambda v: len(v.shape) == 1):
        seconds = lines.values()
        if (seconds := seconds[(seconds > 1e9) & (seconds < 1e10)]).size:
            return datetime.fromtimestamp(float(np.min(seconds)), UTC).isoformat()
    found = re.search(r"(20\d{6})_(\d{6})", strip)
    return f"{found[1]}T{found[2]}" if found else None
