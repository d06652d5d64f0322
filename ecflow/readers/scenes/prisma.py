"""PRISMA levels 1 and 2: two detectors' cubes, joined in order of wavelength."""

import re

import numpy as np
from affine import Affine

from ecflow.errors import EcflowError
from ecflow.model.decoding.values import Span
from ecflow.model.spellings import degrees
from ecflow.readers.arrays.source import CubeSource, Flagged
from ecflow.readers.arrays.stored import StoredArray, Window
from ecflow.readers.containers.conventions import Container
from ecflow.readers.containers.hdf5 import contents, is_hdf5
from ecflow.readers.file import File
from ecflow.readers.protocol import Scene

FORMAT = "PRISMA"
# Part of the fingerprint: results from before the swaths were turned must not be laid on these pixels.
REVISION = 2

PIXEL_METRES = 30
_FULL_SCALE = 65535
_CUBE = re.compile(r"(HDFEOS/SWATHS/PRS_(L1|L2[BCD])_HCO)/Data Fields/VNIR_Cube")


def recognises(file: File) -> bool:
    return is_hdf5(file) and any(map(_CUBE.fullmatch, contents(file).variables))


def open_scene(file: File, variable: str | None, cloud_mask: bool) -> Scene:
    container = contents(file)
    swath, level = next(filter(None, map(_CUBE.fullmatch, container.variables))).groups()
    try:
        arrays = [
            container.variables[f"{swath}/Data Fields/{name}_Cube"].stored() for name in ("VNIR", "SWIR")
        ]
        bands = np.hstack(
            [_bands(container, level, *pair) for pair in zip(("Vnir", "Swir"), arrays, strict=True)]
        )
    except KeyError as error:
        raise EcflowError(f"{file} is a PRISMA product, but lacks {error}. Fetch it again.") from None
    used = np.flatnonzero(bands[0] > 0)
    order = used[np.argsort(bands[0, used], kind="stable")]
    centres, widths, gain, offset = bands[:, order]
    # Only L2D is on the map. The swaths are stored across the track first, and a column must be one detector's.
    plane = "yx" if level == "L2D" else "xy"
    # Outside the swath all bands are 0. In level 2, any 0 is a failed retrieval.
    no_data = [] if level == "L1" else [0]
    source = CubeSource(
        _Joined(arrays, order), "b".join(plane), no_data=no_data, fill=0, gain=gain, offset=offset
    )
    scene = Scene(
        source,
        wavelengths=centres,
        fwhm=widths,
        wavelength_units="nm",
        quantity="radiance" if level in ("L1", "L2B") else "reflectance",
        time=container.attrs.get("Product_StartTime"),
        units="W/m2/sr/um" if level in ("L1", "L2B") else None,
        solar_zenith=degrees(container.attrs.get("Sun_zenith_angle")),
        format=f"PRISMA {level}",
        notes=[
            f"Both detectors' bands were put in order of wavelength, less {bands.shape[1] - order.size} unused."
        ],
    )
    if (
        cloud_mask
        and level == "L1"
        and (clouds := container.variables.get(f"{swath}/Data Fields/Cloud_Mask"))
    ):
        # Codes above 1 are for pixels that could not be judged.
        source.add_mask(Flagged(clouds.source(plane, Span(2, np.inf))), file)
        scene.notes.append("Pixels flagged in Cloud_Mask were masked.")
    fields = (
        f"{swath}/Geolocation Fields/{name}{'_SWIR' * (level == 'L1')}" for name in ("Longitude", "Latitude")
    )
    lon, lat = map(container.variables.get, fields)
    if level == "L2D" and "Epsg_Code" in container.attrs:
        scene.crs, scene.affine = f"EPSG:{int(container.attrs['Epsg_Code'])}", _grid(container, scene)
    elif lon and lat:
        scene.lon_lat = lon.source(plane), lat.source(plane)
    return scene


def _bands(container: Container, level: str, detector: str, array: StoredArray) -> np.ndarray:
    """Centre, width, gain and offset of each stored band."""
    attrs = container.attrs
    centres, widths = (np.ravel(attrs[f"List_{name}_{detector}"]).astype(float) for name in ("Cw", "Fwhm"))
    if len(array.shape) != 3 or not centres.size == widths.size == array.shape[1]:
        raise EcflowError(
            f"{container.file} lists {centres.size} {detector} bands for a cube of shape {array.shape}."
        )
    if level == "L1":
        centres = np.where(np.ravel(attrs.get(f"List_Cw_{detector}_Flags", 1)), centres, 0)
        scale, offset = (
            np.ravel(attrs[f"{name}_{detector}"]).astype(float) for name in ("ScaleFactor", "Offset")
        )
        return np.array(np.broadcast_arrays(centres, widths, 1 / scale, -offset))
    low, high = (float(attrs[f"L2Scale{detector}{end}"]) for end in ("Min", "Max"))
    return np.array(np.broadcast_arrays(centres, widths, (high - low) / _FULL_SCALE, low))


def _grid(container: Container, scene: Scene) -> Affine:
    """The stated corners are the centres of the corner pixels, unless their distance shows otherwise."""
    attrs = container.attrs
    left, top = float(attrs["Product_ULcorner_easting"]), float(attrs["Product_ULcorner_northing"])
    right = float(attrs.get("Product_LRcorner_easting", attrs.get("Product_URcorner_easting", left)))
    at_edges = round((right - left) / PIXEL_METRES) == scene.pixels.shape[1]
    inset = 0 if at_edges else PIXEL_METRES / 2
    return Affine(PIXEL_METRES, 0, left - inset, 0, -PIXEL_METRES, top + inset)


class _Joined:
    """The bands of both detectors, in `order`."""

    def __init__(self, arrays: list[StoredArray], order: np.ndarray) -> None:
        first, second = self.arrays = arrays
        if first.shape[::2] != second.shape[::2]:
            raise EcflowError(f"PRISMA's two cubes differ in size: {first.shape} and {second.shape}.")
        self.order, self.dtype = order, first.dtype
        self.shape: tuple[int, ...] = first.shape[0], order.size, first.shape[2]
        self.blocks = first.blocks and (first.blocks[0], order.size, first.blocks[2])

    def read(self, window: Window) -> np.ndarray:
        cubes = [array.read((window[0], slice(0, array.shape[1]), window[2])) for array in self.arrays]
        return np.concatenate(cubes, axis=1).take(self.order[window[1]], axis=1)
