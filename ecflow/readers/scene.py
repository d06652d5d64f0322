"""Any scene as a lazy Dataset."""

import json
from collections.abc import Hashable, Mapping, Sequence
from typing import cast

import numpy as np
import xarray as xr
from dask.base import tokenize

from ecflow.errors import EcflowError, note_and_warn
from ecflow.model.cube import DIMS, MAX_BANDS, MAX_ZENITH, check_size
from ecflow.model.decoding.bands import band_coordinates, with_given_bands
from ecflow.model.decoding.calibration import BandFacts, rescaled
from ecflow.model.opening import BandValues, SceneOptions
from ecflow.model.scene import Scene, SceneLike
from ecflow.model.spellings import iso_time, time_in_name
from ecflow.readers import protocol
from ecflow.readers.arrays.source import ChunkRequest, CubeSource, cube_chunks
from ecflow.readers.band_values import with_values
from ecflow.readers.containers.conventions import axes_for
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
from ecflow.readers.scenes.sidecars import add_bands
from ecflow.storage.locations import PathOrUrl, StorageOptions, is_path, is_url

MAX_VALUES = 10**13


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
    offset: BandValues | None = None,
    wavelengths: BandValues | None = None,
    fwhm: BandValues | None = None,
    stac_bands: Sequence[BandFacts] = (),
) -> xr.Dataset:
    """Open a scene lazily. Its format is recognised by content, and no pixel is read until it is needed.

    Args:
        path: A path or URL: the file, a header beside it, or the folder of one product.
        chunks: ``"auto"``, sizes for (y, x, band), or a mapping such as ``{"y": 256}``.
        storage_options: For fsspec, such as credentials. They are never stored.
        side_files: The product's other files, such as its mask, where they do not lie beside it.
        stac_bands: What a catalog states of each band, which is used where the file says nothing: any of STAC's
            `center_wavelength` and `full_width_half_max` in µm, `scale`, `offset` and `nodata`.

    Returns:
        A Dataset of `cube(y, x, band)` in physical units, NaN for no data and cloud, with its bands and its
        place as coordinates. `attrs["notes"]` lists whatever had to be inferred.

    Example:
        >>> ecflow.open_scene("scene.hdr")["cube"].shape
        (24, 20, 5)
    """
    given = SceneOptions(scale=scale, offset=offset, wavelengths=wavelengths, fwhm=fwhm)
    given = with_values(given, lambda location: storage_options if is_url(location) else None)
    file = lone_scene(File(path, storage_options).with_side_files(side_files))
    reader = reader_for(file)
    with reading(file, reader.FORMAT):
        scene = _parts(file, reader, variable, cloud_mask, dilate_clouds)
        _settle_axes(scene, len(cast(list[float], given.wavelengths or [])), file)
        check_shape(scene, file)
        add_bands(scene, stac_bands, "the catalog")
        bands = _band_coordinates(scene, given)
    scene.pixels = rescaled(scene.pixels, given, scene.quantity, scene.notes)
    unusual = {"dilate_clouds": bool(dilate_clouds), "side_files": side_files_used(file, reader)}
    unusual |= {"stac_bands": list(stac_bands), **given.arguments()}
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


def as_scene(scene: Scene | SceneLike | PathOrUrl) -> Scene:
    """Whatever a user passes as a scene: a path or URL, which is opened, or anything that `Scene.of` takes."""
    return Scene.of(open_scene(scene) if is_path(scene) else scene)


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


def _settle_axes(scene: protocol.Scene, count: int, file: File) -> None:
    """Unnamed axes are (row, column, band), unless the number of wavelengths that were given says otherwise."""
    source, shape = scene.pixels, scene.pixels.shape
    if not (scene.has_unnamed_axes and isinstance(source, CubeSource)):
        return
    if not count and shape[1] == shape[2] != shape[0]:
        raise EcflowError(
            f"{file} has the shape {shape}, so its bands may come first or last. Give its wavelengths."
        )
    source.axes = source.axes.translate(str.maketrans("yxb", axes_for(count, shape)))
    source.shape = source.as_yxb(source.array.shape)
    scene.notes += ["The axes were turned to fit the wavelengths that were given."] * (source.shape != shape)


def _band_coordinates(scene: protocol.Scene, given: SceneOptions) -> dict[str, xr.Variable]:
    """Decoded as an array's are."""
    count = scene.pixels.shape[2]
    listed = {"wavelengths": scene.wavelengths, "fwhm": scene.fwhm, "good_bands": scene.good_bands}
    stated = xr.Dataset(coords={"band": np.zeros(count, bool)})
    for name, values in listed.items():
        if values is not None and np.size(values) == count:
            units = {"units": scene.fwhm_units} if name == "fwhm" else {}
            stated[name] = "band", np.array(values, float).ravel(), units
        elif values is not None and np.size(values) and not getattr(given, name, None):
            note_and_warn(scene.notes, f"The file's {np.size(values)} {name} for {count} bands were ignored.")
    attrs: dict[Hashable, object] = {
        "wavelength_units": scene.wavelength_units,
        "band_names": scene.band_names,
    }
    return band_coordinates(with_given_bands(stated, given, count), attrs, "band", count, scene.notes)
