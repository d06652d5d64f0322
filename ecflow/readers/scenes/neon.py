"""NEON's airborne reflectance, as flight lines and mosaic tiles."""

import re

import numpy as np

from ecflow.model.geo.map_info import parse_map_info
from ecflow.model.spellings import attribute
from ecflow.readers.arrays.source import CubeSource
from ecflow.readers.containers.conventions import Container, Variable
from ecflow.readers.containers.hdf5 import contents, is_hdf5
from ecflow.readers.file import File
from ecflow.readers.protocol import Scene

FORMAT = "NEON"

_CUBE = "/Reflectance/Reflectance_Data"
_BAD_WINDOWS = ("Band_Window_1_Nanometers", "Band_Window_2_Nanometers")


def recognises(file: File) -> bool:
    return is_hdf5(file) and bool(_cubes(contents(file)))


def open_scene(file: File, variable: str | None, cloud_mask: bool) -> Scene:
    container = contents(file)
    cube = container.choose(variable, _cubes(container), "NEON reflectance")
    group = cube.name.rpartition("/")[0]
    scale = float(cube.attribute("Scale_Factor", 1))
    scene = Scene(
        CubeSource(cube.stored(), "yxb", no_data=cube.no_data(), gain=1 / scale),
        wavelengths=container.values(f"{group}/Metadata/Spectral_Data/Wavelength"),
        fwhm=container.values(f"{group}/Metadata/Spectral_Data/FWHM"),
        wavelength_units="nm",
        quantity="reflectance",
        notes=[f"Values were divided by the scale factor, {scale:g}."],
    )
    stated = {
        key: value for attrs in (*container.groups.values(), cube.attrs) for key, value in attrs.items()
    }
    windows = [window for name in _BAD_WINDOWS if (window := attribute(stated, [name])) is not None]
    if windows and scene.wavelengths is not None:
        bad = [
            (scene.wavelengths >= low) & (scene.wavelengths <= high) for low, high in map(np.ravel, windows)
        ]
        scene.good_bands = ~np.any(bad, axis=0)
    scene.time = _time(stated, file)
    for map_info in container.strings(f"{group}/Metadata/Coordinate_System/Map_Info")[:1]:
        scene.affine, scene.crs = parse_map_info(map_info, file)
    for code in container.strings(f"{group}/Metadata/Coordinate_System/EPSG Code")[:1]:
        scene.crs = f"EPSG:{code.strip()}"
    return scene


def _cubes(container: Container) -> list[Variable]:
    return [v for v in container if v.name.endswith(_CUBE) and len(v.shape) == 3]


def _time(stated: dict[str, object], file: File) -> str | None:
    text = str(attribute(stated, ["Acquisition_Time"], ""))
    found = re.search(r"(\d{4}-?\d\d-?\d\d)[,_T ]+(\d\d:?\d\d:?\d\d)", text) or re.search(
        r"_(20\d{6})_(\d{6})_", file.name
    )
    return f"{found[1]}T{found[2]}" if found else None
