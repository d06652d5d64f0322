"""Which of an array's dimensions are its rows, columns and bands, and where it lies on the map."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr
from affine import Affine

from ecflow.errors import EcflowError, warn
from ecflow.model import geo
from ecflow.model.geo.grids import reference_of
from ecflow.model.spellings import (
    AXIS_NAMES,
    LATITUDE_NAMES,
    LONGITUDE_NAMES,
    WAVELENGTH_NAMES,
    attribute,
    iso_time,
    stated_crs,
)

#: Coordinates that marked pixels' corners are kept under these names, for the layers that share them.
AS_GIVEN = {"y": "given_y", "x": "given_x"}
_MAP_NAMES = {"y": ("y", "northing", *LATITUDE_NAMES), "x": ("x", "easting", *LONGITUDE_NAMES)}


def axis_of(dim: Hashable) -> str | None:
    """The letter y, x or b, if the name is a usual one."""
    return next((axis for axis, names in AXIS_NAMES.items() if str(dim).lower() in names), None)


def without_lone_axes(array: xr.DataArray, ndim: int) -> xr.DataArray:
    """Less the spare dimensions of length 1. The value of a lone time becomes the attribute `time`."""
    lone = [dim for dim in array.dims if array.sizes[dim] == 1]
    lone.sort(key=lambda dim: (not _is_time(array, dim), [None, "b", "y", "x"].index(axis_of(dim))))
    spare = lone[: max(array.ndim - ndim, 0)]
    times = [iso_time(str(array[dim].values[0])[:26]) for dim in spare if _is_time(array, dim)]
    array = array.isel(dict.fromkeys(spare, 0), drop=True)
    return array.assign_attrs(time=times[0]) if any(times) else array


def refuse_series(array: xr.DataArray) -> None:
    """Several times, or several of anything else, are several scenes."""
    spare = [dim for dim in array.dims if _is_time(array, dim) and array.sizes[dim] > 1]
    if array.ndim > 3:
        spare = spare or [dim for dim in array.dims if not axis_of(dim)]
    if spare:
        raise EcflowError(
            f"The scene has {array.sizes[spare[0]]} entries along {spare[0]!r}, but a scene is one image on "
            f"(y, x, band). Pick one, as with scene.isel({spare[0]}=0)."
        )


def axis_order(array: xr.DataArray, wanted: str) -> list[Hashable]:
    """The array's own names for the wanted axes. Those without a usual name take what is left, in order."""
    found: dict[str | None, Hashable] = {}
    for dim in array.dims:
        found.setdefault(axis_of(dim), dim)
    for name, coordinate in array.coords.items():
        if coordinate.ndim == 1 and str(name).lower() in WAVELENGTH_NAMES:
            found.setdefault("b", coordinate.dims[0])
    named = {dim: axis for axis, dim in found.items() if axis and axis in wanted}
    by_axis = {axis: dim for dim, axis in named.items()}
    left = [d for d in array.dims if d not in named]
    return [by_axis[axis] if axis in by_axis else left.pop(0) for axis in wanted]


def renamed(frame: xr.Dataset, order: Sequence[Hashable], names: Sequence[str]) -> xr.Dataset:
    """On the new dimensions. Coordinates keep their own names, less those that no store could hold."""
    dims = dict(zip(order, names, strict=True))
    groups: list[dict[Hashable, xr.Variable]] = [{}, {}]
    for name, variable in frame.variables.items():
        new = tuple(dims.get(dim, dim) for dim in variable.dims)
        if variable.dtype == object:
            if not all(isinstance(entry, str) for entry in np.ravel(variable.values)):
                continue
            variable = variable.astype(str)
        if len(set(new)) < len(new) or (name in names and new != (name,)):
            continue
        if new != variable.dims:
            variable = variable.to_base_variable().copy(deep=False)
            variable.dims = new
        groups[name in frame.coords][name] = variable.transpose("y", "x") if new == ("x", "y") else variable
    return xr.Dataset(groups[0], groups[1], frame.attrs)


def time_dimension(scene: xr.Dataset | xr.DataArray) -> Hashable | None:
    return next((dim for dim in scene.dims if _is_time(scene, dim) and not axis_of(dim)), None)


def _is_time(array: xr.Dataset | xr.DataArray, dim: Hashable) -> bool:
    return str(dim).lower() == "time" or (dim in array.coords and array[dim].dtype.kind == "M")


def placed(frame: xr.Dataset, attrs: Mapping[Hashable, object], notes: list[str]) -> xr.Dataset:
    """`frame` is on y and x, and `attrs` are all that the array and its Dataset state."""
    numeric = {name: v for name, v in frame.variables.items() if v.dtype.kind in "iuf"}
    planes = {name: v for name, v in numeric.items() if v.dims == ("y", "x")}
    lon, lat = attribute(planes, LONGITUDE_NAMES), attribute(planes, LATITUDE_NAMES)
    if lon is not None and lat is not None:
        frame = frame.assign_coords(lon=lon, lat=lat)
    vectors = {dim: {n: v for n, v in numeric.items() if v.dims == (dim,)} for dim in _MAP_NAMES}
    axes = {dim: attribute(vectors[dim], names) for dim, names in _MAP_NAMES.items()}
    if axes["x"] is None or axes["y"] is None:
        return frame
    in_degrees = axes["x"] is attribute(vectors["x"], LONGITUDE_NAMES) or "degree" in str(axes["x"].attrs)
    frame = frame.assign_coords({dim: axis for dim, axis in axes.items() if dim not in frame.coords})
    reference = reference_of(frame) or {}
    if not geo.crs_of(frame):
        scalars = {name: v.values.item() for name, v in numeric.items() if not v.ndim and "epsg" in str(name)}
        mapping = frame.variables.get(str(attrs.get("grid_mapping")))
        crs = stated_crs({**scalars, **attrs, **(mapping.attrs if mapping is not None else {})})
        if crs is None and in_degrees:
            crs = "EPSG:4326"
            notes.append("Longitude and latitude were assumed to be on WGS 84.")
        if crs and (wkt := geo.as_wkt(crs)):
            reference |= {"crs_wkt": wkt, "spatial_ref": wkt}
            frame = frame.assign_coords(spatial_ref=xr.Variable((), 0, reference))
        elif crs:
            warn("The array's coordinate system cannot be understood, so there is no longitude or latitude.")
    grid = _affine(attrs.get("transform")) or geo.parse_transform(reference.get("GeoTransform"))
    return _at_centres(frame, grid, notes) if grid and not (grid.b or grid.d) else frame


def _affine(stated: object) -> Affine | None:
    """From six or nine numbers in rasterio's order."""
    numbers = list(stated) if isinstance(stated, Affine | tuple | list | np.ndarray) else []
    if len(numbers) not in (6, 9):
        return None
    return geo.parse_transform([numbers[index] for index in (2, 0, 1, 5, 3, 4)])


def _at_centres(frame: xr.Dataset, grid: Affine, notes: list[str]) -> xr.Dataset:
    """stackstac and HyperCoast label a pixel by its corner, which their own transform shows."""
    steps = {"y": (grid.f, grid.e), "x": (grid.c, grid.a)}
    cells = {dim: _cells((frame[dim].values - edge) / step) for dim, (edge, step) in steps.items()}
    centres = {dim: steps[dim][0] + steps[dim][1] * (c + 0.5) for dim, c in cells.items() if c is not None}
    if len(centres) < 2:
        return frame
    notes.append("x and y marked the pixels' corners, and were moved to their centres.")
    given = {AS_GIVEN[dim]: (dim, frame[dim].values) for dim in centres}
    return frame.assign_coords(given | {dim: (dim, at, frame[dim].attrs) for dim, at in centres.items()})


def _cells(positions: np.ndarray) -> np.ndarray | None:
    """The pixels whose corners lie at these positions; or those of n labels spread from one edge to the other."""
    step = abs(positions[1] - positions[0]) if positions.size > 1 else 0
    spread = 1 < step < 1.5 and abs(step / (step - 1) - round(step / (step - 1))) < 0.01
    if abs(step - 1) > 1e-5 and not spread:
        return None
    cells = positions / step if spread else positions
    return np.round(cells) if np.abs(cells - np.round(cells)).max() < 1e-3 else None
