"""Whatever a user passes as a scene, a mask or a label map, decoded once into lazy arrays on known axes."""

import uuid
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import dask.array as da
import numpy as np
import numpy.typing as npt
import pandas as pd
import xarray as xr

from ecflow.errors import EcflowError
from ecflow.internals import is_in_memory
from ecflow.model.bands import Bands
from ecflow.model.cube import DIMS, PixelSource, check_size, plain_array
from ecflow.model.decoding.axes import axis_order, placed, refuse_series, renamed, without_lone_axes
from ecflow.model.decoding.bands import band_coordinates, with_given_bands
from ecflow.model.decoding.cubes import cube_in, from_spectral_python, is_from_spectral_python
from ecflow.model.decoding.layers import aligned, decoded_layer
from ecflow.model.decoding.values import Packing, without_packing
from ecflow.model.opening import SceneOptions
from ecflow.model.result import notes_in
from ecflow.model.spellings import TIME_NAMES, attribute, declared_quantity, iso_time

LayerLike: TypeAlias = xr.DataArray | da.Array | npt.ArrayLike
SceneLike: TypeAlias = xr.Dataset | LayerLike

CHUNK_BYTES = 32 * 2**20
_CHECK_AXES = "Check how it was sliced, and that its axes are (y, x, band)."
_LOOKUP_DIMS = ("map_y", "map_x")


@dataclass(frozen=True)
class Scene:
    """Physical values on (y, x, band), NaN where there are no data, with their bands and their place."""

    cube: da.Array
    frame: xr.Dataset  # the coordinates and attributes, without the cube
    cube_attrs: Mapping[Hashable, object] = field(default_factory=dict)
    measured: da.Array | None = None  # the cube before it was turned into reflectance

    @classmethod
    def of(cls, scene: "Scene | SceneLike") -> "Scene":
        """From a Dataset, or from a DataArray, dask or NumPy array. Unnamed axes are (y, x, band)."""
        if isinstance(scene, Scene):
            return scene
        if is_from_spectral_python(scene):
            scene = from_spectral_python(scene)
        if isinstance(scene, xr.Dataset):
            return cls.decoded(*cube_in(scene))
        if isinstance(scene, xr.DataArray):
            return cls.decoded(scene, xr.Dataset(coords=scene.coords, attrs=without_packing(scene.attrs)))
        values = scene if isinstance(scene, da.Array | np.ndarray) else np.asarray(scene)
        _check_type(values)
        return cls(_lazy(values), xr.Dataset())

    @classmethod
    def decoded(cls, given: xr.DataArray, frame: xr.Dataset) -> "Scene":
        """From a labelled cube, and the rest of its Dataset."""
        array = without_lone_axes(given, 3)
        refuse_series(array)
        _check_type(array)
        order = axis_order(array, "yxb")
        check_size(tuple(array.sizes[dim] for dim in order), "The scene", _CHECK_AXES)
        packing = Packing.of(array, order[2])
        if array.chunks is None and not is_in_memory(array.variable):
            array = array.chunk({order[0]: "auto"})
        cube = packing.applied(_lazy(array.transpose(*order).data))
        lone = {
            dim: 0 for dim, size in frame.sizes.items() if size == 1 and dim not in (*order, *_LOOKUP_DIMS)
        }
        frame = frame.isel(lone, drop=True).assign_coords(
            {n: c for n, c in array.coords.items() if n not in frame}
        )
        stated, notes = {**frame.attrs, **array.attrs}, list[str]()
        frame = placed(renamed(frame, order, DIMS), stated, notes)
        frame = frame.assign_coords(band_coordinates(frame, stated, "band", cube.shape[2], notes))
        is_reflectance = packing.is_reflectance or attribute(stated, ["reflectance_scale_factor"]) is not None
        labels = [stated.get(key) for key in ("quantity", "standard_name", "units")]
        labels += [array.name, "reflectance" * is_reflectance]
        found = {
            "quantity": None if "source_fingerprint" in stated else declared_quantity(*labels),
            "time": iso_time(attribute(stated, TIME_NAMES)),
            "divided_by": packing.divisor if packing.divisor != 1 else None,
            "notes": notes,
        }
        frame.attrs = {key: value for key, value in found.items() if value} | frame.attrs
        return cls(cube, frame, without_packing(array.attrs))

    @property
    def shape(self) -> tuple[int, int]:
        return self.cube.shape[:2]

    @property
    def as_measured(self) -> da.Array:
        return self.cube if self.measured is None else self.measured

    @cached_property
    def bands(self) -> Bands:
        return Bands.of(self.frame, count=self.cube.shape[2])

    @property
    def notes(self) -> list[str]:
        """What was inferred when it was opened."""
        return notes_in(self.frame.attrs)

    def layer(self, values: LayerLike, role: str) -> da.Array:
        """A mask or label map on this scene's pixels. `role` names it in messages."""
        return as_layer(values, role, self.shape, self.frame)

    def cropped(self, rows: slice | np.ndarray, columns: slice | np.ndarray) -> "Scene":
        """The part at these positions, each a slice or an array of indices."""
        frame = self.frame.isel(y=rows, x=columns, missing_dims="ignore")
        measured = None if self.measured is None else self.measured[rows][:, columns]
        return Scene(self.cube[rows][:, columns], frame, self.cube_attrs, measured)

    def with_bands(self, given: SceneOptions) -> "Scene":
        """With the wavelengths and widths that a user gives."""
        count = self.cube.shape[2]
        found = band_coordinates(with_given_bands(self.frame, given, count), {}, "band", count, [])
        return Scene(self.cube, self.frame.assign_coords(found), self.cube_attrs)

    def to_dataset(self) -> xr.Dataset:
        """The scene in the form that `open_scene` gives."""
        return xr.Dataset({"cube": (DIMS, self.cube, self.cube_attrs)}, self.frame.coords, self.frame.attrs)


def as_layer(values: LayerLike, role: str, shape: tuple[int, int], grid: xr.Dataset) -> da.Array:
    """A mask or label map of this shape, aligned with the grid by whatever coordinates both have."""
    if isinstance(values, pd.DataFrame) and "geometry" in values:
        from ecflow.model.objects import pixels_under  # loads shapely

        return pixels_under(values, grid, shape, role)
    if isinstance(values, xr.DataArray):
        layer = decoded_layer(values)
        values = (aligned(layer, grid, shape, role) if layer.ndim == 2 else layer).data
    values = values if isinstance(values, da.Array) else plain_array(values)
    if values.shape != shape or values.dtype.kind not in "buif":
        raise EcflowError(
            f"{role} must be an array of numbers or booleans with the scene's shape {shape}, not "
            f"{values.dtype} with shape {values.shape}. Read a file with open_layer."
        )
    return values if isinstance(values, da.Array) else da.from_array(values, chunks=1024)


def _check_type(values: xr.DataArray | da.Array | np.ndarray) -> None:
    if values.ndim != 3 or values.dtype.kind not in "uif":
        raise EcflowError(
            f"A scene is an array of real numbers on (y, x, band), not {values.dtype} with shape "
            f"{values.shape}. Open a file with open_scene."
        )
    if np.isnan(values.shape).any():
        raise EcflowError("The scene's chunk sizes are unknown. Call compute_chunk_sizes() on it first.")


def _lazy(values: da.Array | np.ndarray) -> da.Array:
    check_size(values.shape, "The scene", _CHECK_AXES)
    if isinstance(values, da.Array):
        is_masked = np.ma.isMaskedArray(da.utils.meta_from_array(values))
        return (
            da.ma.filled(values.astype(np.result_type(values.dtype, "f4")), np.nan) if is_masked else values
        )
    rows = max(1, CHUNK_BYTES // values[0].nbytes)
    return _InMemory(values).as_dask((rows, -1, -1), f"array-{uuid.uuid4().hex}")


class _InMemory(PixelSource):
    """Keeps dask from copying and hashing a user's array."""

    def __init__(self, values: np.ndarray) -> None:
        self.values, self.shape = values, values.shape  # type: ignore[assignment]
        dtype = np.result_type(values.dtype, np.float32) if np.ma.is_masked(values) else values.dtype
        self.dtype = dtype.newbyteorder("=")

    def read(self, rows: slice, columns: slice, bands: slice) -> np.ndarray:
        return plain_array(self.values[rows, columns, bands]).astype(self.dtype, copy=False)
