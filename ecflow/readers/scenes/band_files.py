"""A folder with a GeoTIFF for each band, as Hyperion's are."""

import re
from dataclasses import replace
from typing import cast

import numpy as np

from ecflow.errors import EcflowError, note_and_warn
from ecflow.readers.arrays.source import CubeSource
from ecflow.readers.file import File
from ecflow.readers.protocol import Scene
from ecflow.readers.scenes import gdal
from ecflow.readers.scenes.sidecars import add_metadata, metadata_of

FORMAT = "One file a band"

FEWEST_BANDS = 3
_NUMBERED = re.compile(
    r"((?:.*[_. -])?(?:b|band|ch|channel)[_ -]?)(\d{1,4}a?)((?:[_. -].*)?\.(?:tiff?|jp2))", re.I
)
_IN_NANOMETRES = re.compile(r"(.*?)(\d{3,5}(?:\.\d+)?)([_ ]?nm.*\.(?:tiff?|jp2))", re.IGNORECASE)
_RASTER = re.compile(r"[^.].*\.(?:tiff?|jp2)", re.IGNORECASE)
#: Products ship rasters that are no spectra: geometry, quality and quick looks.
ANCILLARY = re.compile(
    r"(?:^|[_.-])(?:obs|loc|glt|igm|masks?|ql|qa|udm2?|fmask|scl|tci|aot|wvp|quicklook|browse|thumb|rgb)"
    r"(?:$|[_.-])",
    re.I,
)
_HYPERION = re.compile(r"EO1H\d{13}", re.IGNORECASE)


def recognises(file: File) -> bool:
    bands = _bands(file) if file.is_folder else {}
    return bool(bands) and gdal.open_scene(bands[min(bands)], None, False).pixels.shape[2] == 1


def files(file: File) -> list[File]:
    return [file, *metadata_of(next(iter(_bands(file).values())))]


def open_scene(file: File, variable: str | None, cloud_mask: bool) -> Scene:
    bands = _bands(file)
    numbers, names = np.array(list(bands)), [part.name for part in bands.values()]
    parts = [gdal.open_scene(part, None, False) for part in bands.values()]
    first = parts[0]
    for name, part in zip(names, parts, strict=True):
        if (part.pixels.shape, part.affine, part.crs) != (first.pixels.shape, first.affine, first.crs):
            raise EcflowError(
                f"In {file}, {name} is not on the grid of {names[0]}, so they cannot be stacked. Move it out of the "
                "folder, or resample it with gdalwarp."
            )
    source = CubeSource.stacked([cast(CubeSource, part.pixels) for part in parts])
    scene = replace(
        first, pixels=source, format=FORMAT, band_names=[(part.band_names or [""])[0] for part in parts]
    )
    scene.notes = [*first.notes, f"{len(names)} files were stacked as bands, from {names[0]} to {names[-1]}."]
    others = [name for name in file.names() if _RASTER.fullmatch(name) and not ANCILLARY.search(name)]
    if left_out := sorted(set(others) - set(names)):
        note_and_warn(
            scene.notes,
            f"In {file}, {', '.join(left_out[:5])} are not named as the bands are, and were left out.",
        )
    for field in ("wavelengths", "fwhm", "good_bands"):
        stated = [getattr(part, field) for part in parts]
        setattr(scene, field, None if any(one is None for one in stated) else np.concatenate(stated))
    if scene.wavelengths is None and _HYPERION.match(names[0]) and source.array.dtype == np.int16:
        source.calibrate(1 / _describe_hyperion(scene, numbers))
    elif not any(scene.band_names or ()):
        scene.band_names = [f"{n:g} nm" for n in numbers] if _IN_NANOMETRES.fullmatch(names[0]) else names
    add_metadata(scene, file)
    return scene


def _describe_hyperion(scene: Scene, numbers: np.ndarray) -> np.ndarray:
    """Set Hyperion's nominal bands, which its files do not state. Returns each band's radiance divisor."""
    is_swir = numbers > 70
    swir = np.interp(numbers, (71, 242), (851.92, 2577.08))
    vnir = np.interp(numbers, (1, 70), (355.59, 1057.68))
    scene.wavelengths, scene.wavelength_units = np.where(is_swir, swir, vnir).round(2), "nm"
    scene.good_bands = np.isin(numbers, np.r_[8:58, 77:225])
    scene.format, scene.quantity, scene.units = "Hyperion", "radiance", "W m-2 sr-1 µm-1"
    scene.notes.append(
        "Hyperion's nominal wavelengths, calibrated bands and divisors (40 and 80) were applied."
    )
    return np.where(is_swir, 80, 40)


def _bands(folder: File) -> dict[float, File]:
    """By number or wavelength, if the folder holds one series of names that differ only in that."""
    series: dict[tuple[str, str], dict[float, str]] = {}
    names = folder.names()
    for name in names:
        if not name.startswith(".") and (
            found := _IN_NANOMETRES.fullmatch(name) or _NUMBERED.fullmatch(name)
        ):
            # Sentinel-2's B8A lies between B08 and B09.
            number = float(found[2].lower().replace("a", ".5"))
            series.setdefault((found[1].lower(), found[3].lower().rpartition(".")[0]), {}).setdefault(
                number, name
            )
    whole = [members for members in series.values() if len(members) >= FEWEST_BANDS]
    bands = {number: folder.child(whole[0][number]) for number in sorted(whole[0])} if len(whole) == 1 else {}
    for band in bands.values():
        band.neighbours = names
    return bands
