"""Any scene as a lazy Dataset."""

import json
import os
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from dask.base import tokenize

from ecflow.errors import EcflowError, note_and_warn, warn
from ecflow.model.cube import DIMS, MAX_BANDS, MAX_ZENITH, Scaled, check_size
from ecflow.model.opening import SceneOptions
from ecflow.model.scene import Scene, SceneLike
from ecflow.model.spellings import iso_time, time_in_name, to_nanometres, wavelengths_in_names
from ecflow.readers import protocol
from ecflow.readers.arrays.source import ChunkRequest, cube_chunks
from ecflow.readers.coordinates import map_coordinates
from ecflow.readers.discovery import (
    change_check,
    fingerprint_of,
    lone_scene,
    reader_for,
    side_files_used,
)
from ecflow.readers.file import File, reading
from ecflow.readers.protocol import NotAScene, Reader
from ecflow.readers.remote import Scratch
from ecflow.storage.locations import PathOrUrl, StorageOptions

MAX_VALUES = 10**13
_MILDEST_RESCALING = 0.0101  # from percent, with room for float32


@SceneOptions.document
def open_scene(
    path: PathOrUrl,
    *,
    variable: str | None = None,
    chunks: ChunkRequest = "auto",
    storage_options: StorageOptions = None,
    cloud_mask: bool = True,
    dilate_clouds: bool = False,
    side_files: Sequence[PathOrUrl] = (),
    scale: float | None = None,
) -> xr.Dataset:
    """Open a scene lazily. Its format is recognised by content, and no pixel is read until it is needed.

    Args:
        path: A path or URL: the file, a header beside it, or the folder of one product.
        chunks: ``"auto"``, sizes for (y, x, band), or a mapping such as ``{"y": 256}``.
        storage_options: For fsspec, such as credentials. They are never stored.
        side_files: The product's other files, such as its mask, where they do not lie beside it.

    Returns:
        A Dataset of `cube(y, x, band)` in physical units, NaN for no data and cloud, with its bands and its
        place as coordinates. `attrs["notes"]` lists whatever had to be inferred.

    Example:
        >>> ecflow.open_scene("scene.hdr")["cube"].shape
        (24, 20, 5)
    """
    file = lone_scene(File(path, storage_options).with_side_files(side_files))
    reader = reader_for(file)
    with reading(file, reader.FORMAT):
        scene = _parts(file, reader, variable, cloud_mask, dilate_clouds)
        check_shape(scene, file)
        bands = _band_coordinates(scene)
    if (scale := SceneOptions(scale=scale).scale) is not None:
        gain = getattr(scene.pixels, "gain", None)
        if gain is not None and max(scale, gain.max()) <= _MILDEST_RESCALING:
            warn(
                f"{file.name} states its own scale, which was applied. It was then multiplied by {scale:g} too."
            )
        scene.pixels = Scaled(scene.pixels, scale)
        scene.notes.append(f"Values were multiplied by {scale:g}, as asked.")
    unusual = {
        "dilate_clouds": bool(dilate_clouds),
        "side_files": side_files_used(file, reader),
        "scale": scale,
    }
    options = json.dumps(
        {"variable": variable, "cloud_mask": bool(cloud_mask)} | {name: v for name, v in unusual.items() if v}
    )
    fingerprint = fingerprint_of(file, reader)
    scene.pixels.check_unchanged = change_check(file, fingerprint)
    token = tokenize(file.location, fingerprint, options)
    sizes = cube_chunks(scene.pixels, chunks)
    cube = scene.pixels.as_dask(sizes, f"scene-{tokenize(token, sizes)}")
    coordinates = bands | map_coordinates(scene, token, str(file))
    time = iso_time(scene.time) if scene.time else None
    if time is None and (time := time_in_name(file.name)):
        scene.notes.append("The time was inferred from the file's name.")
    attrs = {
        "source": str(file),
        "source_options": options,
        "source_fingerprint": fingerprint,
        "format": scene.format or reader.FORMAT,
        "quantity": scene.quantity,
        "time": time,
        "sensor_geometry": int(scene.in_sensor_geometry) or None,
        "solar_zenith": _zenith(scene.solar_zenith),
        "view_zenith": _zenith(scene.view_zenith),
        "cloud_share": scene.cloud_share,
        "notes": scene.notes,
    }
    if not file.is_local and file.session.scratch is None:
        file.session.scratch = Scratch.configured()
    cube_attrs = _known({"units": scene.units, "quantity": scene.quantity})
    return xr.Dataset({"cube": (DIMS, cube, cube_attrs)}, coordinates, _known(attrs))


def as_scene(scene: Scene | SceneLike | PathOrUrl, storage_options: StorageOptions = None) -> Scene:
    """Whatever a user passes as a scene: a path or URL, which is opened, or anything that `Scene.of` takes."""
    if isinstance(scene, str | os.PathLike):
        scene = open_scene(scene, storage_options=storage_options)
    return Scene.of(scene)


def _parts(
    file: File, reader: Reader, variable: str | None, cloud_mask: bool, dilated: bool
) -> protocol.Scene:
    if dilated and not cloud_mask:
        raise EcflowError("dilate_clouds has no effect with cloud_mask off. Leave one of them out.")
    if dilated and hasattr(reader, "open_dilated"):
        return reader.open_dilated(file, variable)
    scene = reader.open_scene(file, variable, cloud_mask)
    if dilated:
        note_and_warn(scene.notes, "Only EMIT's clouds can be dilated, so this scene's were not.")
    return scene


def check_shape(scene: protocol.Scene, file: File) -> None:
    height, width, bands = scene.pixels.shape
    if bands > MAX_BANDS and height * width <= 100:
        raise NotAScene(
            f"{file} holds {height * width} spectra of {bands} samples, not an image: a scene has at most "
            f"{MAX_BANDS} bands. If it is a gas's radiance table, give it to gas_target (--gas)."
        )
    remedy = "Check that it is an image, and not a table of spectra."
    check_size(scene.pixels.shape, file, remedy)
    if height * width * bands > MAX_VALUES:
        raise EcflowError(f"{file} has over {MAX_VALUES:.0e} values, the most that a file may have. {remedy}")


def _zenith(degrees: float | None) -> float | None:
    """None for a product's placeholder, or a sun too low to go by."""
    return float(degrees) if degrees is not None and 0 <= degrees <= MAX_ZENITH else None


def _known(attrs: Mapping[str, object]) -> dict[str, object]:
    return {key: value for key, value in attrs.items() if value is not None}


def _band_coordinates(scene: protocol.Scene) -> dict[str, xr.Variable]:
    centres = _one_per_band(scene, scene.wavelengths, "wavelengths")
    widths = _one_per_band(scene, scene.fwhm, "band widths")
    good = _one_per_band(scene, scene.good_bands, "bad-band flags")
    units = scene.wavelength_units
    if centres is None and len(scene.band_names or ()) == scene.pixels.shape[2]:
        centres, units = wavelengths_in_names(scene.band_names or []), "nm"
        if centres is not None:
            scene.notes.append("The wavelengths were inferred from the band names, and are in nm.")
            widths = widths * 1e3 if widths is not None and np.nanmax(widths) < 0.2 else widths
    coordinates = {}
    if centres is not None:
        centres, widths = to_nanometres(centres, widths, units, scene.notes)
    if centres is not None:
        coordinates["wavelength"] = xr.Variable("band", centres, {"units": "nm"})
        if widths is not None:
            coordinates["fwhm"] = xr.Variable("band", widths, {"units": "nm"})
        if np.isnan(centres).any():
            scene.notes.append(f"{np.isnan(centres).sum()} bands have no wavelength, and were marked bad.")
            good = np.isfinite(centres) * (1 if good is None else good)
    if good is not None:
        coordinates["good_band"] = xr.Variable("band", good > 0)
    return coordinates


def _one_per_band(scene: protocol.Scene, values: np.ndarray | None, what: str) -> np.ndarray | None:
    if values is None:
        return None
    values, count = np.array(values, float).ravel(), scene.pixels.shape[2]
    if values.size == count:
        return values
    if values.size:
        note_and_warn(
            scene.notes, f"The file lists {values.size} {what} for {count} bands, so they were ignored."
        )
    return None
