"""`.ecflow` on Datasets, DataArrays and tables of objects. It only forwards, and loads nothing until it is used."""

from __future__ import annotations

import importlib
import inspect
import re
from collections.abc import Callable, Sequence
from functools import cached_property, wraps
from types import MethodType, ModuleType
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from ecflow.errors import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ecflow.report.viewer import Viewer
    from ecflow.stages.scene_link import GivenScene

_PLOTS = "ecflow.report.notebook"


class _Forwarded:
    """A module's function of the same name as a method, with that function's signature and docstring."""

    def __init__(self, module: str = "ecflow") -> None:
        self._module = module

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, accessor: EcflowAccessor | None, owner: type) -> Callable[..., object]:
        return self._method if accessor is None else MethodType(self._method, accessor)

    @cached_property
    def _method(self) -> Callable[..., object]:
        function = getattr(importlib.import_module(self._module), self._name)

        @wraps(function)
        def method(accessor: EcflowAccessor, /, *arguments: object, **options: object) -> object:
            return function(accessor._data, *arguments, **options)

        signature = inspect.signature(function)
        first, *others = signature.parameters.values()
        own = first.replace(name="self", annotation=first.empty)
        method.__signature__ = signature.replace(parameters=[own, *others])  # type: ignore[attr-defined]
        method.__doc__ = re.sub(
            rf"(?m)^( +){first.name}: .*\n(\1 .*\n)*", "", function.__doc__ or "", count=1
        )
        return method


def _viewers() -> ModuleType:
    require("anywidget", "notebook", "The interactive map")
    return importlib.import_module("ecflow.report.viewer")


@xr.register_dataset_accessor("ecflow")
@xr.register_dataarray_accessor("ecflow")
class EcflowAccessor:
    """The public functions, with this scene or result as their first argument, and plots."""

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data

    detect = _Forwarded()
    statistics = _Forwarded()
    local_statistics = _Forwarded()
    target_from_scene = _Forwarded()
    convert = _Forwarded()
    evaluate = _Forwarded()
    write = _Forwarded()
    find = _Forwarded()
    identify = _Forwarded()
    search = _Forwarded()
    export = _Forwarded()
    write_report = _Forwarded()
    plot_rgb = _Forwarded(_PLOTS)
    plot_scores = _Forwarded(_PLOTS)
    plot_spectrum = _Forwarded(_PLOTS)
    plot_tail = _Forwarded(_PLOTS)
    plot_roc = _Forwarded(_PLOTS)

    def explore(
        self,
        *,
        detector: str | None = None,
        target: str | None = None,
        pfa: float = 1e-5,
        rgb: Sequence[float] | None = None,
        scene: GivenScene = None,
    ) -> Viewer:
        """An interactive map for Jupyter, where a click shows that pixel's spectrum.

        Args:
            detector: By default the result's first.
            target: By default all, and a pixel is fitted with the one that it is most like.
            pfa: The false-alarm rate at which objects are marked.
            rgb: Three wavelengths in nm, or band numbers where there are none.
            scene: On a result: its scene or that scene's path, if the result cannot find it.

        Returns:
            The widget, which shows when it is a cell's last value.

        Example:
            >>> viewer = ecflow.open_scene("scene.hdr").ecflow.explore()
        """
        return _viewers().pixel_viewer(self._data, detector, target, pfa, rgb, scene)


@pd.api.extensions.register_dataframe_accessor("ecflow")
class TableAccessor:
    """The report's views, for a table from `search`, `identify` or `find_plumes`, however it was filtered."""

    def __init__(self, table: pd.DataFrame) -> None:
        self._table = table

    def plot_evidence(self, id: str, *, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
        """Draw an object's pixel beside its material and the runner-up, or a plume beside its gas.

        Args:
            id: From the table's column of that name.
            axes: Two axes to draw on; by default a new figure.

        Returns:
            The two axes.

        Example:
            >>> objects = ecflow.search("scene.hdr", "target.csv")
            >>> axes = objects.ecflow.plot_evidence(objects["id"][0])
        """
        return importlib.import_module(_PLOTS).plot_evidence(self._table, id, axes)

    def explore(self) -> Viewer:
        """The report's map, table and evidence, for Jupyter.

        Returns:
            The widget, which shows when it is a cell's last value. Its `selected` is the id of the chosen object.

        Example:
            >>> viewer = ecflow.search("scene.hdr", "target.csv").ecflow.explore()
        """
        return _viewers().table_viewer(self._table)
