"""A scene with a dimension of time, taken one date at a time."""

import contextlib
import itertools
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from ecflow.errors import EcflowError, collected_warnings, warn
from ecflow.graph.windows import slices_of
from ecflow.model.decoding.axes import time_dimension
from ecflow.model.decoding.cubes import series_in
from ecflow.model.scene import Scene
from ecflow.model.spellings import iso_time

Options = Mapping[str, Any]

# Scenes that were joined by xarray keep the attributes of the first file, and these hold only for that one.
_OF_ONE_FILE = ("source", "cloud_share", "solar_zenith", "view_zenith")


@dataclass(frozen=True)
class Stack:
    cube: xr.DataArray
    frame: xr.Dataset  # the rest
    dim: Hashable

    @classmethod
    def of(cls, scene: object, fewest: int = 2) -> "Stack | None":
        """None for anything that has fewer dates."""
        if not isinstance(scene, xr.Dataset | xr.DataArray):
            return None
        dim = time_dimension(scene)
        if dim is None or 0 < scene.sizes[dim] < fewest:
            return None
        if not scene.sizes[dim]:
            raise EcflowError("The stack has no dates. Check how it was selected.")
        cube, frame = series_in(scene, dim)
        if dim not in cube.dims or cube.ndim < 4:
            return None
        dropped = ("time", *_OF_ONE_FILE * ("source_fingerprint" in scene.attrs))
        frame.attrs = {name: own for name, own in frame.attrs.items() if name not in dropped}
        return cls(cube, frame, dim)

    @property
    def times(self) -> pd.Index:
        """In UTC, as in a workflow's tables. Labels that are no times stay as they are."""
        labels = self.cube[self.dim].to_index()
        return pd.to_datetime(labels, utc=True).as_unit("us") if labels.dtype.kind == "M" else labels

    def dates(self, options: Options) -> Iterator[tuple[Scene, Options]]:
        """Each scene, with its own date of any layer that has them."""
        layers = {name: self._layers(name, own) for name, own in options.items()}
        for number, (time, cube) in enumerate(zip(self.times, self._slices(self.cube), strict=True)):
            frame = self.frame.isel({self.dim: number}, drop=True, missing_dims="ignore")
            if isinstance(time, pd.Timestamp | str) and (stated := iso_time(time)):
                frame = frame.assign_attrs(time=stated)
            yield Scene.decoded(cube, frame), {name: next(own) for name, own in layers.items()}

    def mapped(self, function: Callable[[Scene, Options], xr.Dataset], options: Options) -> xr.Dataset:
        """The lazy results of all dates. Each of their variables gains the dimension."""
        with each_warning_once():
            results = list(itertools.starmap(function, self.dates(options)))
        along = {name: own.variable for name, own in self.cube.coords.items() if own.dims == (self.dim,)}
        joined = xr.concat(
            results, self.dim, data_vars="all", coords="minimal", compat="override", join="exact"
        )
        joined.attrs.pop("time", None)
        return joined.assign_coords({name: own for name, own in along.items() if own.dtype != object})

    def _layers(self, name: str, value: object) -> Iterator[object]:
        if not isinstance(value, xr.DataArray) or self.dim not in value.dims:
            return itertools.repeat(value)
        if not value[self.dim].variable.equals(self.cube[self.dim].variable):
            raise EcflowError(f"{name} has other dates than the scene. Give it the same ones, or none.")
        return self._slices(value)

    def _slices(self, array: xr.DataArray) -> Iterator[xr.DataArray]:
        dates = (array.isel({self.dim: number}, drop=True) for number in range(array.sizes[self.dim]))
        if array.chunks is None:
            return dates
        lazy = slices_of(array.data, array.dims.index(self.dim))
        return (date.copy(deep=False, data=values) for date, values in zip(dates, lazy, strict=True))


@contextlib.contextmanager
def each_warning_once() -> Iterator[None]:
    """Most hold for every date."""
    with collected_warnings() as texts:
        yield
    for text in dict.fromkeys(texts):
        warn(text)
