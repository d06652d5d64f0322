"""Masks and other layers over a scene, and a target taken from the scene's own pixels."""

import operator

import numpy as np
import xarray as xr
from dask.base import tokenize

from ecflow.errors import EcflowError
from ecflow.graph.schedulers import computed
from ecflow.model.decoding.axes import placed
from ecflow.model.decoding.layers import aligned, decoded_layer
from ecflow.model.geo.shapes import covered_pixels
from ecflow.model.scene import LayerLike, Scene, SceneLike
from ecflow.readers import protocol
from ecflow.readers.arrays.source import CubeSource, Plane
from ecflow.readers.coordinates import lazy_plane, map_coordinates
from ecflow.readers.discovery import change_check, fingerprint_of, reader_for
from ecflow.readers.file import File, reading
from ecflow.readers.scene import as_scene, check_shape
from ecflow.readers.vectors import is_vector, read_shapes
from ecflow.storage.locations import PathOrUrl, StorageOptions, is_path

_ALIGNED_WITHIN = 0.1  # of a pixel


def open_layer(
    path: PathOrUrl,
    scene: Scene | SceneLike | PathOrUrl | None = None,
    *,
    variable: str | None = None,
    storage_options: StorageOptions = None,
) -> xr.DataArray:
    """Open a mask, a map of classes or a truth map lazily.

    Args:
        path: A path or URL, in any format that `open_scene` reads. Or a vector file, whose shapes become
            true on the scene's pixels.
        scene: A scene or a result on whose grid the layer must lie. It then has no coordinates of its own.
        variable: An array in the file, or a band by its name or its number from 1, or a vector file's layer.
        storage_options: For fsspec, such as credentials.

    Returns:
        The values on (y, x) in their stored type; or, if the file has a scale or a no-data value other than 0,
        floats with NaN for no data.

    Example:
        >>> np.save("mask.npy", np.eye(24, 20, dtype=bool))
        >>> int(ecflow.open_layer("mask.npy", ecflow.open_scene("scene.hdr")).sum())
        20
    """
    file = File(path, storage_options)
    if is_vector(file):
        if scene is None:
            raise EcflowError(f"{file} holds shapes, not pixels. Give the scene to lay them on, as scene=.")
        covered = covered_pixels(read_shapes(file, variable), _grid_of(scene), file)
        return xr.DataArray(covered, dims=("y", "x"), name=variable or file.stem, attrs={"source": str(file)})
    reader = reader_for(file)
    with reading(file, reader.FORMAT):
        if hasattr(reader, "open_layer"):
            opened = reader.open_layer(file, variable)
        else:
            opened = reader.open_scene(file, None, False)
            opened.layer_band = _band(opened, variable, file)
        check_shape(opened, file)
    fingerprint = fingerprint_of(file, reader)
    opened.pixels.check_unchanged = change_check(file, fingerprint)
    token = tokenize(file.location, fingerprint, variable)
    values = lazy_plane(_plane(opened), f"layer-{token}")
    place = map_coordinates(opened, token, str(file))
    layer = xr.DataArray(values, place, ("y", "x"), variable or file.stem, {"source": str(file)})
    if scene is None:
        return layer
    grid = _grid_of(scene)
    layer = aligned(layer, grid, (grid.sizes["y"], grid.sizes["x"]), file, _ALIGNED_WITHIN)
    return layer.drop_vars(list(layer.coords))


def _plane(opened: protocol.Scene) -> Plane:
    source, band = opened.pixels, opened.layer_band
    if isinstance(source, CubeSource):
        # In a mask or a map of classes, 0 means "none", whether or not the file calls it no data.
        source.no_data = [span for span in source.no_data if span != (0, 0)]
        if not source.no_data and not source.masks and source.gain is None and source.offset is None:
            return Plane(source, band, source.array.dtype.newbyteorder("="))
    return Plane(source, band)


def _band(opened: protocol.Scene, wanted: str | None, file: File) -> int:
    count = opened.pixels.shape[2]
    names = [name.lower() for name in opened.band_names or []]
    if wanted is None and count == 1:
        return 0
    if wanted is not None and str(wanted).lower() in names[:count]:
        return names.index(str(wanted).lower())
    if str(wanted).isdecimal() and 1 <= int(str(wanted)) <= count:
        return int(str(wanted)) - 1
    raise EcflowError(
        f"{file} has {count} bands, but a mask or a map of classes is one. Save one band alone, or pick it by "
        "name or by number from 1 with open_layer's variable=."
    )


def _grid_of(scene: Scene | SceneLike | PathOrUrl) -> xr.Dataset | xr.DataArray:
    """Something on y and x. A result or another layer will do as well as a scene."""
    if isinstance(scene, xr.Dataset | xr.DataArray) and {"y", "x"} <= set(scene.dims):
        return placed(
            scene if isinstance(scene, xr.Dataset) else scene.to_dataset(name="values"), scene.attrs, []
        )
    if isinstance(scene, xr.DataArray) and scene.ndim == 2:
        return decoded_layer(scene)
    if len(shape := getattr(scene, "shape", ())) == 2 and not isinstance(scene, Scene):
        return xr.DataArray(np.broadcast_to(0, shape), dims=("y", "x"))
    return as_scene(scene).to_dataset()


def target_from_scene(
    scene: SceneLike | PathOrUrl,
    *,
    pixel: tuple[int, int] | str | None = None,
    region: LayerLike | PathOrUrl | None = None,
    name: str | None = None,
) -> xr.DataArray:
    """Take a target from a scene: one pixel, or the mean of a region.

    Args:
        scene: Anything that `detect` takes as its scene.
        pixel: A row and a column, counted from 0.
        region: An array on (y, x) that is true or non-zero inside, a table of objects or any GeoDataFrame, or
            the path of a raster or a vector file.
        name: For the result's `target`. By default it names the pixel or the region.

    Returns:
        One spectrum on (target, band), with the scene's wavelengths.

    Example:
        >>> ecflow.target_from_scene(ecflow.open_scene("scene.hdr"), pixel=(7, 11))["target"].item()
        'pixel 7,11'
    """
    if (pixel is None) == (region is None):
        raise EcflowError("Give either a pixel or a region to take the target from.")
    decoded = as_scene(scene)
    if pixel is not None:
        row, column = _inside(pixel, *decoded.shape)
        label = f"pixel {row},{column}"
        values = np.asarray(computed(decoded.cube[row, column]), float)
    elif region is not None:
        inside = open_layer(region, decoded) if is_path(region) else region
        label = str(inside.name or "region") if isinstance(inside, xr.DataArray) else "region"
        values = region_mean(decoded, inside)
    if not np.nan_to_num(values).any():
        raise EcflowError(f"The scene has no data at {label}, or it is under cloud. Choose another place.")
    bands = decoded.bands
    coordinates = {key: bands.coordinates[key] for key in ("wavelength", "fwhm") if key in bands.coordinates}
    attrs = {"from_scene": 1} | ({"quantity": bands.quantity} if bands.quantity else {})
    return xr.DataArray(
        values[None], {"target": [name or label], **coordinates}, ("target", "band"), "spectra", attrs
    )


def _inside(pixel: tuple[int, int] | str, height: int, width: int) -> tuple[int, int]:
    try:
        row, column = map(int, pixel.split(",")) if isinstance(pixel, str) else map(operator.index, pixel)
    except (TypeError, ValueError):
        raise EcflowError(f"A pixel is a row and a column, as (33, 51), not {pixel!r}.") from None
    if not (0 <= row < height and 0 <= column < width):
        raise EcflowError(
            f"Pixel {row},{column} is outside the scene, whose rows run from 0 to {height - 1} and columns "
            f"from 0 to {width - 1}."
        )
    return row, column


def region_mean(scene: Scene, region: LayerLike) -> np.ndarray:
    flags = scene.layer(region, "The region")
    inside = (flags != 0) & (flags == flags)
    rows, columns = (np.flatnonzero(computed(inside.any(axis=axis))) for axis in (1, 0))
    if not rows.size:
        raise EcflowError("The region is empty. It must be true, or non-zero, over the target.")
    box = slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
    pixels = scene.cube[box]
    valid = np.isfinite(pixels)
    valid &= (inside[box] & (valid & (pixels != 0)).any(axis=2))[..., None]
    sums = np.stack([np.where(valid, pixels, 0).sum(axis=(0, 1), dtype=float), valid.sum(axis=(0, 1))])
    total, count = np.asarray(sums)
    return total / np.where(count > 0, count, np.nan)
