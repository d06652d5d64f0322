"""One labelled cube, from a Dataset or from an image of Spectral Python."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from ecflow.errors import EcflowError
from ecflow.model import geo
from ecflow.model.decoding.axes import axis_of, refuse_series, without_lone_axes
from ecflow.model.decoding.values import Packing, no_data_of, without_packing
from ecflow.model.geo.map_info import parse_map_info
from ecflow.model.spellings import (
    FWHM_NAMES,
    GOOD_BAND_NAMES,
    LATITUDE_NAMES,
    LONGITUDE_NAMES,
    WAVELENGTH_NAMES,
    WAVELENGTH_UNIT_NAMES,
    attribute,
    numbers_in,
)


def cube_in(scene: xr.Dataset) -> tuple[xr.DataArray, xr.Dataset]:
    """The cube, and the rest. Where there is a variable for each band, they are stacked."""
    cubes = [name for name, array in scene.data_vars.items() if without_lone_axes(array, 2).ndim > 2]
    if "cube" in scene:
        cubes = ["cube"]
    elif not cubes:
        cubes = [name for name, array in scene.data_vars.items() if array.ndim > 2]
        bands = _band_variables(scene)
        if len(bands) > 1:
            return _stacked(bands), scene.drop_vars([band.name for band in bands])
    if len(cubes) != 1:
        for name in cubes:
            refuse_series(scene[name])
        raise EcflowError(
            f"The Dataset has no variable 'cube', and {len(cubes)} with three dimensions {cubes[:20]}. "
            "Pass the one to use, as scene['name']."
        )
    return scene[cubes[0]], scene.drop_vars(cubes)


def series_in(scene: xr.Dataset | xr.DataArray, time: Hashable) -> tuple[xr.DataArray, xr.Dataset]:
    """As `cube_in`, with the dimension of time. Bands are stacked once, and not for each date."""
    if isinstance(scene, xr.DataArray):
        return scene, xr.Dataset(coords=scene.coords, attrs=without_packing(scene.attrs))
    first = scene.isel({time: 0}, drop=True)
    _, rest = cube_in(first)
    names = [name for name in first.data_vars if name not in rest]
    cube = scene[names[0]] if len(names) == 1 else _stacked([scene[name] for name in names])
    return cube, scene.drop_vars(names)


def _band_variables(scene: xr.Dataset) -> list[xr.DataArray]:
    names = [name for name in scene.data_vars if str(name).lower() not in (*LATITUDE_NAMES, *LONGITUDE_NAMES)]
    planes = [without_lone_axes(scene[name], 2) for name in names if scene[name].ndim > 1]
    planes = [plane for plane in planes if {axis_of(dim) for dim in plane.dims} == {"y", "x"}]
    bands = [plane for plane in planes if attribute(plane.attrs, WAVELENGTH_NAMES) is not None] or planes
    centres = [str(found) for band in bands if (found := attribute(band.attrs, WAVELENGTH_NAMES)) is not None]
    if len({(band.dtype, band.dims) for band in bands}) > 1 or len(set(centres)) < len(centres):
        raise EcflowError(
            f"The Dataset's variables {[band.name for band in bands[:20]]} differ in type or size, or share a "
            "wavelength, so they are not all bands of one cube. Select those that are, as scene[['B1', 'B2']]."
        )
    return bands


def _stacked(bands: list[xr.DataArray]) -> xr.DataArray:
    """Each band has its own attributes, which `to_array` would drop."""
    first = bands[0]
    lazy = (band if band.chunks else band.chunk("auto") for band in bands)
    values = np.stack(
        [Packing.of(band).applied(own.data) for band, own in zip(bands, lazy, strict=True)], axis=-1
    )
    attrs = {key: first.attrs[key] for key in ("time", "units", *WAVELENGTH_UNIT_NAMES) if key in first.attrs}
    cube = xr.DataArray(values, first.coords, (*first.dims, "band"), attrs=attrs)
    cube.coords["band"] = [str(band.name) for band in bands]
    for names in (WAVELENGTH_NAMES, FWHM_NAMES, GOOD_BAND_NAMES):
        found = [numbers_in(attribute(band.attrs, names)) for band in bands]
        if all(one is not None and one.size == 1 for one in found):
            cube.coords[names[0]] = ("band", np.concatenate(found))  # type: ignore[arg-type]
    return cube


def is_from_spectral_python(value: object) -> bool:
    return hasattr(value, "metadata") and hasattr(getattr(value, "bands", None), "centers")


def from_spectral_python(image: Any) -> xr.DataArray:
    """An image, loaded or not, or a library, with its header's fields as attributes."""
    attrs, bands = dict(image.metadata), image.bands
    attrs |= {"wavelength": bands.centers, "fwhm": bands.bandwidths, "wavelength units": bands.band_unit}
    attrs |= {"scales": attrs.get("data gain values"), "offsets": attrs.get("data offset values")}
    if hasattr(image, "spectra"):
        return xr.DataArray(image.spectra, {"target": list(image.names)}, ("target", "band"), attrs=attrs)
    is_whole = not hasattr(image, "parent")
    values = (
        image.open_memmap(interleave="bip") if is_whole and getattr(image, "using_memmap", False) else None
    )
    if values is None:
        # Loading divides by the scale factor, and the ignored value with the rest.
        values = np.asarray(image.load() if hasattr(image, "load") else image)
        factor = numbers_in(attribute(attrs, ["reflectance_scale_factor"], 1))
        attrs["nodata"] = [] if factor is None else np.divide(no_data_of(attrs), factor[0])
    cube = xr.DataArray(values, dims=("y", "x", "band"), attrs=attrs)
    if is_whole and (fields := attrs.get("map info")):
        affine, crs = parse_map_info(fields if isinstance(fields, str) else ",".join(fields), "the image")
        written = attrs.get("coordinate system string", "")
        wkt = geo.as_wkt(crs or (written if isinstance(written, str) else ",".join(written)))
        reference = {"crs_wkt": wkt, "spatial_ref": wkt} if wkt else {}
        cube = cube.assign_coords(
            geo.grid_coordinates_of(affine, cube.sizes["y"], cube.sizes["x"], reference)
        )
    return cube
