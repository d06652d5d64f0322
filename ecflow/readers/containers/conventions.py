"""Files of named arrays (NetCDF, HDF5, Zarr, MATLAB): choosing one, and reading it by the CF conventions."""

import math
import posixpath
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from ecflow.errors import EcflowError, suggest, warn
from ecflow.model import geo
from ecflow.model.decoding.values import no_data_of
from ecflow.model.spellings import (
    AXIS_NAMES,
    FWHM_NAMES,
    GOOD_BAND_NAMES,
    TIME_NAMES,
    WAVELENGTH_NAMES,
    WAVELENGTH_UNIT_NAMES,
    are_wavelengths,
    attribute,
    declared_quantity,
    degrees,
    is_unscaled,
    numbers_in,
    stated_crs,
    stated_gain,
    wavelength_unit,
    widths_in_nanometres,
)
from ecflow.readers.arrays.source import CubeSource
from ecflow.readers.arrays.stored import StoredArray, Unsigned, whole
from ecflow.readers.file import File
from ecflow.readers.protocol import Lookup, NotAScene, Scene

MAX_VARIABLES = 10_000
MAX_LOADED_VALUES = 50_000_000
_SWATH_AXES = {"downtrack", "along_track", "crosstrack", "cross_track", "across_track"}


@dataclass
class Variable:
    """One named array. `stored` is called only for those that are used."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    stored: Callable[[], StoredArray]
    dims: tuple[str, ...] = ()
    attrs: dict[str, object] = field(default_factory=dict)
    #: MATLAB stores its axes in the reverse of the order that its users see.
    column_major: bool = False

    def __post_init__(self) -> None:
        """NetCDF's classic model has no unsigned types, and marks them with an attribute."""
        if self.dtype.kind == "i" and str(self.attrs.get("_Unsigned")).lower() == "true":
            signed, self.dtype = self.stored, np.dtype(self.dtype.str.replace("i", "u"))
            self.stored = lambda: Unsigned(signed())
            for name in {"_FillValue", "missing_value"} & self.attrs.keys():
                self.attrs[name] = np.asarray(self.attrs[name]).astype(np.int64).astype(self.dtype)[()]

    @property
    def leaf(self) -> str:
        return self.name.replace(".", "/").rpartition("/")[2].lower()

    @property
    def shown_shape(self) -> tuple[int, ...]:
        return self.shape[::-1] if self.column_major else self.shape

    def raw(self) -> np.ndarray:
        if math.prod(self.shape) > MAX_LOADED_VALUES:
            raise EcflowError(f"{self.name} has over {MAX_LOADED_VALUES:,} values, too many to load whole.")
        return self.stored().read(whole(self.shape))

    def values(self) -> np.ndarray:
        """All the values, unpacked by the CF attributes. For small arrays."""
        raw = self.raw()
        values = np.where(np.isin(raw, self.no_data()), np.nan, raw.astype(float))
        values = values * self.attribute("scale_factor", 1.0) + self.attribute("add_offset", 0.0)
        return values.T if self.column_major else values

    def attribute(self, name: str, default: object = None) -> Any:
        return attribute(self.attrs, [name], default)

    def no_data(self) -> list[float]:
        return no_data_of(self.attrs)

    def source(
        self, axes: str, *no_data: float, gain: float | None = None, offset: float | None = None
    ) -> CubeSource:
        """The physical values. `no_data` adds to what the attributes state; `gain` and `offset` replace it."""
        divisor = 1.0
        if gain is None:
            scale = self.attribute("scale_factor", 1.0)
            scale = stated_gain(scale, self._is_unscaled) if np.ndim(scale) == 0 and "b" in axes else scale
            stated = numbers_in(self.attribute("reflectance_scale_factor"))
            # The attribute outlasts a division, so floats that are fractions already are left as they are.
            if stated is not None and stated[0] > 0 and (stated[0] <= 1 or self._is_unscaled()):
                divisor = stated[0]
            gain = np.divide(scale, divisor)
        offset = np.divide(self.attribute("add_offset", 0.0), divisor) if offset is None else offset
        return CubeSource(self.stored(), axes, no_data=[*no_data, *self.no_data()], gain=gain, offset=offset)

    def _is_unscaled(self) -> bool:
        if self.dtype.kind != "f":
            return True
        middle = self.stored().read(tuple(slice(size // 2, min(size // 2 + 16, size)) for size in self.shape))
        return is_unscaled(middle[~np.isin(middle, self.no_data())])


@dataclass
class Container:
    file: File
    variables: dict[str, Variable]
    attrs: dict[str, Any] = field(default_factory=dict)
    #: The attributes of each group.
    groups: dict[str, dict[str, object]] = field(default_factory=dict)

    def values(self, name: str) -> np.ndarray | None:
        return self.variables[name].values() if name in self.variables else None

    def strings(self, name: str) -> list[str]:
        """The entries of a small variable as text; none if it is absent."""
        if name not in self.variables:
            return []
        stored = self.variables[name].raw()
        if stored.dtype == "S1" and stored.ndim:
            stored = np.ascontiguousarray(stored).view(f"S{stored.shape[-1]}")
        entries = stored.ravel().tolist()
        return [text.decode(errors="replace") if isinstance(text, bytes) else str(text) for text in entries]

    def choose(
        self, name: str | None, fitting: Sequence[Variable], what: str, flag: str = "variable"
    ) -> Variable:
        """The variable named, or else the only one that fits."""
        option = f"{flag.replace('target-', '')}= (--{flag})"
        if name is not None:
            named = [v for v in self.variables.values() if v.name == name.strip("/")] or [
                v for v in self.variables.values() if v.leaf == name.lower()
            ]
            if len(named) == 1 and named[0].name in [variable.name for variable in fitting]:
                return named[0]
            if len(named) == 1:
                raise NotAScene(f"In {self.file}, {listing(named)} is not {what}. It holds {listing(self)}.")
            raise EcflowError(
                f"{self.file} has no single array {name!r}.{suggest(name, self.variables)} It holds {listing(self)}."
            )
        if not fitting:
            raise NotAScene(f"{self.file} holds no array that is {what}. It holds {listing(self)}.")
        if len(fitting) > 1:
            raise EcflowError(
                f"{self.file} holds several arrays that fit: {listing(fitting)}. Pick one with {option}."
            )
        return fitting[0]

    def __iter__(self) -> Iterator[Variable]:
        return iter(self.variables.values())

    def near(
        self, owner: Variable, names: Iterable[str], fits: Callable[[Variable], bool]
    ) -> Variable | None:
        """A fitting variable of one of these names, the closest to the owner in the hierarchy."""
        ranks = {name.lower(): rank for rank, name in enumerate(names)}
        found = [v for v in self if v.leaf in ranks and v.dtype.kind in "biuf" and fits(v)]
        shared = {v.name: len(posixpath.commonpath([posixpath.dirname(v.name), owner.name])) for v in found}
        return min(found, key=lambda v: (-shared[v.name], ranks[v.leaf]), default=None)


def listing(variables: Iterable[Variable]) -> str:
    entries = [f"{v.name} ({' × '.join(map(str, v.shown_shape))})" for v in variables if v.shape]
    return ", ".join(entries[:20]) + (f" and {len(entries) - 20} more" if entries[20:] else "") or "no arrays"


@dataclass(frozen=True)
class ContainerReader:
    """The reader of a container that is no known product."""

    FORMAT: str
    recognises: Callable[[File], bool]
    contents: Callable[[File], Container]

    def open_scene(self, file: File, variable: str | None, cloud_mask: bool) -> Scene:
        return generic_scene(self.contents(file), variable)

    def open_layer(self, file: File, variable: str | None) -> Scene:
        return generic_layer(self.contents(file), variable)


def generic_scene(
    container: Container, name: str | None, default_axes: str | None = None, no_data: Sequence[float] = ()
) -> Scene:
    """The cube of a container, with whatever its usual names and CF attributes say."""
    if container.attrs.get("ecflow_format") == "scores":
        raise NotAScene(
            f"{container.file} is a score store, not a scene. Open it with open_scores or ecflow info."
        )
    cubes = [v for v in map(_without_lone_axes, container) if len(v.shape) == 3 and v.dtype.kind in "biuf"]
    if name is None:
        cubes = [cube for cube in cubes if not cube.leaf.endswith(("_bnds", "_bounds"))]
    cube = _without_lone_axes(container.choose(name, cubes, "a cube of three dimensions"))
    notes: list[str] = []
    axes = _named_axes(cube, "yxb") or default_axes or _guessed_axes(container, cube, notes)
    scene = Scene(cube.source(axes, *no_data), notes=notes)
    _describe_bands(scene, container, cube, axes)
    _place(scene, container, cube, axes)
    labels = [attribute(attrs, ["quantity"]) for attrs in (cube.attrs, container.attrs)]
    labels += [cube.attribute(key) for key in ("standard_name", "long_name", "units")]
    scene.quantity = declared_quantity(*labels, cube.leaf)
    scene.units = units if isinstance(units := attribute(cube.attrs, ["units", "data_units"]), str) else None
    scene.time = attribute(container.attrs | cube.attrs, TIME_NAMES) or _cf_time(container, cube)
    scene.solar_zenith, scene.view_zenith = (
        degrees(container.attrs.get(f"{to}_zenith")) for to in ("solar", "view")
    )
    if container.attrs.get("ecflow_format") == "cube":
        scene.notes += container.attrs.get("notes", [])
    return scene


def generic_layer(container: Container, name: str | None) -> Scene:
    """A two-dimensional array of a container, as a scene of one band."""
    layers = [v for v in container if len(v.shape) == 2 or (len(v.shape) == 3 and 1 in v.shape)]
    layers = [v for v in layers if v.dtype.kind in "biuf"]
    if name is None:
        ancillary = {"lon", "lat", "longitude", "latitude", "xc", "yc", "lookup_row", "lookup_column"}
        layers = [v for v in layers if v.leaf not in ancillary]
        layers = [v for v in layers if sum(size > 1 for size in v.shape) == 2] or layers
    layer = container.choose(name, layers, "a layer of two dimensions")
    axes = "yx"
    if len(layer.shape) == 3:
        lone = layer.shown_shape.index(1) if layer.shown_shape[2] != 1 else 2
        axes = axes[:lone] + "b" + axes[lone:]
    axes = _named_axes(layer, axes) or (axes[::-1] if layer.column_major else axes)
    scene = Scene(layer.source(axes))
    _place(scene, container, layer, axes)
    return scene


def _describe_bands(scene: Scene, container: Container, cube: Variable, axes: str) -> None:
    count = scene.pixels.shape[2]

    def per_band(names: Sequence[str]) -> tuple[np.ndarray | None, Variable | None]:
        found = container.near(cube, names, lambda v: count in v.shape and np.prod(v.shape) == count)
        listed = numbers_in(attribute(container.attrs | cube.attrs, names))
        return (found.values() if found else listed), found

    scene.wavelengths, variable = per_band(WAVELENGTH_NAMES)
    if scene.wavelengths is None and cube.dims:
        values, variable = per_band([cube.dims[axes.index("b")]])
        if variable and values is not None and are_wavelengths(values, variable.attribute("units")):
            scene.wavelengths = values
    units = attribute(container.attrs | cube.attrs, WAVELENGTH_UNIT_NAMES)
    scene.wavelength_units = str((variable.attribute("units") if variable else None) or units or "")
    (scene.fwhm, widths), scene.good_bands = per_band(FWHM_NAMES), per_band(GOOD_BAND_NAMES)[0]
    if widths and scene.fwhm is not None and wavelength_unit(scene.wavelength_units) == "nm":
        stated = widths_in_nanometres(scene.fwhm, widths.attribute("units"))
        scene.fwhm = scene.fwhm if stated is None else stated
    if isinstance(names := cube.attribute("long_name"), list):
        scene.band_names = [str(name) for name in names]


def _place(scene: Scene, container: Container, owner: Variable, axes: str) -> None:
    """Georeferencing from a grid mapping, coordinate vectors, longitudes and latitudes, or a lookup table."""
    height, width, _ = scene.pixels.shape
    names = [str(owner.attribute("grid_mapping", "")).partition(":")[0], "spatial_ref", "crs"]
    mapping = next((v.attrs for name in names for v in container if v.leaf == name.lower()), {})
    stated = container.attrs | owner.attrs | mapping
    scene.crs = stated_crs(stated)
    scene.affine = geo.parse_transform(attribute(stated, ["GeoTransform"]))
    own_grid = attribute(owner.attrs | mapping, ["GeoTransform"]) is not None
    if scene.affine and not own_grid and _SWATH_AXES & {dim.lower() for dim in owner.dims}:
        # As in a cut of an EMIT file, where it places the whole granule's lookup table.
        scene.affine = None
        scene.notes.append(
            "The pixels are in sensor geometry, so the file's geotransform was not applied to them."
        )
    rows, columns = container.values("file_row"), container.values("file_column")
    original = geo.parse_transform(mapping.get("file_transform"))
    if original and rows is not None and columns is not None:
        scene.affine = geo.sliced(original, rows, columns)
    dims = dict(zip(axes, owner.dims, strict=False))
    x = container.near(owner, [dims.get("x", "x"), "x"], lambda v: v.shape == (width,))
    y = container.near(owner, [dims.get("y", "y"), "y"], lambda v: v.shape == (height,))
    if x and y and not (scene.affine and (scene.affine.b or scene.affine.d)):
        in_degrees = x.leaf in ("lon", "longitude") or "degree" in str(x.attribute("units"))
        if in_degrees and not scene.crs:
            scene.crs = "EPSG:4326"
            scene.notes.append("Longitude and latitude were assumed to be on WGS 84.")
        if scene.crs or scene.affine:
            _place_on_axes(scene, x, y)
    plane = tuple(size for axis, size in zip(axes, owner.shape, strict=True) if axis != "b")
    lon = container.near(owner, ["lon", "longitude"], lambda v: v.shape == plane)
    lat = container.near(owner, ["lat", "latitude"], lambda v: v.shape == plane)
    if lon and lat:
        east, north = (v.source(_named_axes(v, "yx") or axes.replace("b", "")) for v in (lon, lat))
        scene.lon_lat = east, north
    tables = [container.variables.get(name) for name in ("lookup_row", "lookup_column")]
    if (grid := geo.parse_transform(mapping.get("lookup_transform"))) and tables[0] and tables[1]:
        scene.lookup = Lookup(tables[0].source("yx", offset=1), tables[1].source("yx", offset=1), grid)


def _place_on_axes(scene: Scene, x: Variable, y: Variable) -> None:
    """Coordinate vectors outrank a stated transform, which goes stale when a cube is sliced."""
    scale = 1000 if x.attribute("units") == "km" else 1
    xs, ys = ((v.values() * scale).astype(v.dtype if v.dtype == np.float32 else float) for v in (x, y))
    scene.affine = geo.affine_through(xs, ys, scene.affine)
    if scene.affine is None:
        scene.x_y = xs.astype(float), ys.astype(float)


def _cf_time(container: Container, cube: Variable) -> str | None:
    variable = container.near(cube, ["time"], lambda v: np.prod(v.shape) == 1)
    if variable is None or " since " not in str(variable.attribute("units")):
        return None
    stored = xr.Dataset({"time": ("t", variable.values().ravel(), {"units": variable.attribute("units")})})
    try:
        return str(xr.decode_cf(stored)["time"].values[0])[:26]
    except (ValueError, OverflowError, ImportError):
        return None


def _named_axes(variable: Variable, wanted: str) -> str | None:
    """The axes as the dimension names give them; one unknown name takes the axis that is left."""
    axes = [next((a for a in wanted if dim.lower() in AXIS_NAMES[a]), "?") for dim in variable.dims]
    left = [axis for axis in "yxb" if axis in wanted and axis not in axes]
    if len(axes) != len(wanted) or len(left) != axes.count("?") or (len(left) > 1 and "b" not in axes):
        return None
    return "".join(left.pop(0) if axis == "?" else axis for axis in axes)


def _guessed_axes(container: Container, cube: Variable, notes: list[str]) -> str:
    shape = cube.shown_shape
    vector = container.near(cube, WAVELENGTH_NAMES, lambda v: np.prod(v.shape) in shape)
    listed = numbers_in(attribute(container.attrs | cube.attrs, WAVELENGTH_NAMES))
    count = np.prod(vector.shape) if vector else 0 if listed is None else listed.size
    axes = "byx" if count == shape[0] != shape[2] else "ybx" if count == shape[1] != shape[2] else "yxb"
    order = ", ".join({"y": "row", "x": "column", "b": "band"}[axis] for axis in axes)
    why = ", from the number of wavelengths" if count in shape else ""
    notes.append(f"The axes of {cube.name} are not named; ({order}) was inferred{why}.")
    if not why and shape[1] == shape[2] != shape[0]:
        warn(
            f"{cube.name} in {container.file.name} has the shape {shape} and was read as (row, column, band). "
            "If its bands come first, transpose it or store its wavelengths beside it."
        )
    return axes[::-1] if cube.column_major else axes


def _without_lone_axes(variable: Variable) -> Variable:
    """A cube with a leading axis of length 1, such as time, as three-dimensional."""
    if len(variable.shape) != 4 or variable.shape[0] != 1:
        return variable
    shape, dims = variable.shape[1:], variable.dims[1:]
    return replace(variable, shape=shape, dims=dims, stored=lambda: _FirstOf(variable.stored()))


class _FirstOf:
    def __init__(self, array: StoredArray) -> None:
        self.array, self.shape, self.dtype = array, array.shape[1:], array.dtype
        self.blocks = array.blocks and array.blocks[1:]

    def read(self, window: tuple[slice, ...]) -> np.ndarray:
        return self.array.read((slice(0, 1), *window))[0]
