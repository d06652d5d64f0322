"""Files of named arrays (NetCDF, HDF5, Zarr, MATLAB): choosing one, and reading it by the CF conventions."""

import math
import posixpath
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from ecflow.errors import EcflowError, first_few, suggest
from ecflow.model import geo
from ecflow.model.decoding.axes import axis_of
from ecflow.model.decoding.values import Packing, Span, no_data_of, outside_valid_range
from ecflow.model.spellings import (
    FWHM_NAMES,
    GOOD_BAND_NAMES,
    TIME_NAMES,
    WAVELENGTH_NAMES,
    WAVELENGTH_UNIT_NAMES,
    are_wavelengths,
    attribute,
    declared_quantity,
    degrees,
    numbers_in,
    stated_crs,
)
from ecflow.readers.arrays.source import CubeSource
from ecflow.readers.arrays.stored import StoredArray, View, holds_counts, whole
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
            signed = self.stored
            self.dtype = np.dtype(self.dtype.str.replace("i", "u"))
            self.stored = lambda: View(signed(), self.shape, self.dtype)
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
        packing = Packing.stated(self.attrs, lambda: True)
        values = replace(packing, no_data=self.no_data()).applied(self.raw().astype(float))
        return values.T if self.column_major else values

    def attribute(self, name: str, default: object = None) -> Any:
        return attribute(self.attrs, [name], default)

    def no_data(self) -> list[float | Span]:
        return [*no_data_of(self.attrs), *outside_valid_range(self.attrs, self.dtype, self.attrs)]

    def source(self, axes: str, *no_data: float | Span) -> CubeSource:
        """The physical values. `no_data` adds to what the attributes state."""
        packing = Packing.stated(self.attrs, lambda: holds_counts(self.stored(), no_data_of(self.attrs)))
        no_data += tuple(self.no_data())
        return CubeSource(self.stored(), axes, no_data=no_data, gain=packing.gain, offset=packing.offset)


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

    def wavelengths_of(
        self, owner: Variable, counts: Iterable[int], dims: Sequence[str] = ()
    ) -> Variable | None:
        """A vector that is named so, or one that labels the bands with values that can be wavelengths."""

        def fits(vector: Variable) -> bool:
            if math.prod(vector.shape) not in set(counts) & set(vector.shape):
                return False
            return vector.leaf in WAVELENGTH_NAMES or are_wavelengths(
                vector.values(), vector.attribute("units")
            )

        return self.near(owner, [*WAVELENGTH_NAMES, *dims, "bands", "band", "channels", "w", "nm"], fits)


def listing(variables: Iterable[Variable]) -> str:
    entries = [f"{v.name} ({' × '.join(map(str, v.shown_shape))})" for v in variables if v.shape]
    return first_few(entries, 20) or "no arrays"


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
    if not any(name in (None, cube.name, cube.leaf) for cube in cubes) and (
        planes := _planes(container, name)
    ):
        cube = next(iter(planes.values()))
        axes = _named_axes(cube, "yx") or ("xy" if cube.column_major else "yx")
        scene = Scene(
            CubeSource.stacked([plane.source(axes) for plane in planes.values()]), np.array(list(planes))
        )
        widths = [numbers_in(attribute(plane.attrs, FWHM_NAMES)) for plane in planes.values()]
        scene.fwhm = np.array([np.nan if width is None else width[0] for width in widths])
        scene.notes.append(f"{len(planes)} variables were stacked as bands, from {cube.name} on.")
    else:
        cube = _without_lone_axes(container.choose(name, cubes, "a cube of three dimensions"))
        notes: list[str] = []
        named = _named_axes(cube, "yxb") or default_axes
        axes, is_sure = (named, True) if named else _guessed_axes(container, cube, notes)
        scene = Scene(cube.source(axes, *no_data), notes=notes, has_unnamed_axes=not is_sure)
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


def _planes(container: Container, name: str | None) -> dict[float, Variable]:
    """By wavelength, where each band is a variable such as rhos_450. `name` chooses among several families."""
    families: dict[str, dict[float, Variable]] = {}
    for plane in (v for v in container if len(v.shape) == 2 and v.dtype.kind in "iuf"):
        named = re.fullmatch(r"(.*?)_?(\d{3,5})(?:_?nm)?", plane.leaf)
        centre = numbers_in(attribute(plane.attrs, WAVELENGTH_NAMES, named and named[2]))
        if centre is not None and centre.size == 1:
            family = named[1] if named else re.sub(r"_?\d.*|.*\D$", "", plane.leaf)
            families.setdefault(family, {})[centre[0]] = plane
    families = {key: own for key, own in families.items() if len(own) > 2 and (name or key).lower() == key}
    if len(families) > 1 or any(len({v.shape for v in own.values()}) > 1 for own in families.values()):
        raise EcflowError(
            f"{container.file} has a variable for each band of {' and '.join(families)}. Pick one family, whose "
            "variables are all of one size, with variable= (--variable)."
        )
    return {centre: own[centre] for own in families.values() for centre in sorted(own)}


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

    def per_band(names: Sequence[str], found: Variable | None = None) -> tuple[np.ndarray | None, str | None]:
        """With their units."""
        found = found or container.near(cube, names, lambda v: count in v.shape and np.prod(v.shape) == count)
        listed = numbers_in(attribute(container.attrs | cube.attrs, names))
        return (found.values(), found.attribute("units")) if found else (listed, None)

    vector = container.wavelengths_of(cube, [count], cube.dims[axes.index("b") :][:1])
    scene.wavelengths, units = per_band(WAVELENGTH_NAMES, vector)
    scene.wavelength_units = units or attribute(container.attrs | cube.attrs, WAVELENGTH_UNIT_NAMES)
    scene.fwhm, scene.fwhm_units = per_band(FWHM_NAMES)
    scene.good_bands, _ = per_band(GOOD_BAND_NAMES)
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
        rows_table, columns_table = (CubeSource(table.stored(), "yx", offset=1) for table in tables if table)
        scene.lookup = Lookup(rows_table, columns_table, grid)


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
    axes = [axis if (axis := axis_of(dim)) and axis in wanted else "?" for dim in variable.dims]
    left = [axis for axis in "yxb" if axis in wanted and axis not in axes]
    if len(axes) != len(wanted) or len(left) != axes.count("?") or (len(left) > 1 and "b" not in axes):
        return None
    return "".join(left.pop(0) if axis == "?" else axis for axis in axes)


def _guessed_axes(container: Container, cube: Variable, notes: list[str]) -> tuple[str, bool]:
    """And whether the number of wavelengths bears them out."""
    shape = cube.shown_shape
    vector = container.wavelengths_of(cube, shape)
    listed = numbers_in(attribute(container.attrs | cube.attrs, WAVELENGTH_NAMES))
    count = np.prod(vector.shape) if vector else 0 if listed is None else listed.size
    axes = axes_for(int(count), shape)
    order = ", ".join({"y": "row", "x": "column", "b": "band"}[axis] for axis in axes)
    why = ", from the number of wavelengths" if count in shape else ""
    notes.append(f"The axes of {cube.name} are not named; ({order}) was inferred{why}.")
    return axes[::-1] if cube.column_major else axes, count in shape


def axes_for(bands: int, shape: tuple[int, ...]) -> str:
    return "byx" if bands == shape[0] != shape[2] else "ybx" if bands == shape[1] != shape[2] else "yxb"


def _without_lone_axes(variable: Variable) -> Variable:
    """A cube with a leading axis of length 1, such as time, as three-dimensional."""
    if len(variable.shape) != 4 or variable.shape[0] != 1:
        return variable
    shape, dims = variable.shape[1:], variable.dims[1:]
    return replace(
        variable, shape=shape, dims=dims, stored=lambda: View(variable.stored(), shape, variable.dtype)
    )
