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


class _Forwarded:
    """The public function of the same name as a method, with that function's signature and docstring."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, accessor: EcflowAccessor | None, owner: type) -> Callable[..., object]:
        return self._method if accessor is None else MethodType(self._method, accessor)

    @cached_property
    def _method(self) -> Callable[..., object]:
        function = getattr(importlib.import_module(__package__), self._name)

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


def _plots() -> ModuleType:
    return importlib.import_module("ecflow.report.notebook")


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

    def plot_rgb(
        self,
        *,
        rgb: Sequence[float] | None = None,
        detections: pd.DataFrame | None = None,
        scene: GivenScene = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the scene in colour.

        Args:
            rgb: Three wavelengths in nm, or band numbers where there are none.
            detections: A table from `identify`, whose objects are outlined, or from `find`, whose are marked.
            scene: On a result: its scene or that scene's path, if the result cannot find it.
            ax: Where to draw; by default a new figure.

        Returns:
            The axes.

        Example:
            >>> ax = ecflow.open_scene("scene.hdr").ecflow.plot_rgb()
        """
        return _plots().plot_rgb(self._data, rgb, detections, scene, ax)

    def plot_scores(
        self,
        *,
        detector: str | None = None,
        target: str | None = None,
        pfa: float = 1e-5,
        detections: pd.DataFrame | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw one score map, with its detections.

        Args:
            detector: By default the result's first.
            target: By default the result's first.
            pfa: The false-alarm rate at which objects are marked.
            detections: A table from `identify` or `find`, to draw in their place.
            ax: Where to draw; by default a new figure.

        Returns:
            The axes.

        Example:
            >>> ax = ecflow.open_scores("scores.zarr").ecflow.plot_scores(detector="ace", pfa=1e-3)
        """
        return _plots().plot_scores(self._data, detector, target, pfa, detections, ax)

    def plot_spectrum(
        self,
        row: int,
        col: int,
        *,
        detector: str | None = None,
        target: str | None = None,
        scene: GivenScene = None,
        axes: Sequence[Axes] | None = None,
    ) -> Sequence[Axes]:
        """Draw a pixel beside its surroundings and, on a result, the target and the fitted mixture.

        Args:
            row: The pixel's row, from 0.
            col: Its column, from 0.
            detector: The one whose fit is drawn; by default the result's first.
            target: By default the one that the pixel is most like.
            scene: On a result: its scene or that scene's path, if the result cannot find it.
            axes: Two axes to draw on; by default a new figure.

        Returns:
            The two axes.

        Example:
            >>> axes = ecflow.open_scores("scores.zarr").ecflow.plot_spectrum(7, 11, scene="scene.hdr")
        """
        return _plots().plot_spectrum(self._data, row, col, detector, target, scene, axes)

    def plot_tail(
        self,
        *,
        detector: str | None = None,
        target: str | None = None,
        pfa: float = 1e-5,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw a score map's tail and its fit, beside those of Gaussian and t backgrounds.

        Args:
            detector: By default the result's first.
            target: By default the result's first.
            pfa: The false-alarm rate whose threshold is marked.
            ax: Where to draw; by default a new figure.

        Returns:
            The axes.

        Example:
            >>> ax = ecflow.open_scores("scores.zarr").ecflow.plot_tail(pfa=1e-3)
        """
        return _plots().plot_tail(self._data, detector, target, pfa, ax)

    def plot_roc(self, *, target: str | None = None, ax: Axes | None = None) -> Axes:
        """Draw the curves from `evaluate`.

        Args:
            target: By default the first.
            ax: Where to draw; by default a new figure.

        Returns:
            The axes.

        Example:
            >>> scene, target = ecflow.open_scene("scene.hdr"), ecflow.open_targets("target.csv")
            >>> ax = scene.ecflow.evaluate(target, alpha=0.3, pfa=0.01, sweep=False).ecflow.plot_roc()
        """
        return _plots().plot_roc(self._data, target, ax)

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
        return _plots().plot_evidence(self._table, id, axes)

    def explore(self) -> Viewer:
        """The report's map, table and evidence, for Jupyter.

        Returns:
            The widget, which shows when it is a cell's last value. Its `selected` is the id of the chosen object.

        Example:
            >>> viewer = ecflow.search("scene.hdr", "target.csv").ecflow.explore()
        """
        return _viewers().table_viewer(self._table)
