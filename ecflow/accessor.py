"""`.ecflow` on Datasets and DataArrays. It only forwards, and loads nothing until it is used."""

import importlib
from typing import Any

import xarray as xr

from ecflow.errors import require


def _function(name: str) -> Any:
    return getattr(importlib.import_module(__package__), name)


def _plot(name: str) -> Any:
    return getattr(importlib.import_module("ecflow.report.notebook"), name)


@xr.register_dataset_accessor("ecflow")
@xr.register_dataarray_accessor("ecflow")
class EcflowAccessor:
    """The public functions, with this scene or result as their first argument, and plots."""

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data

    def detect(self, targets: Any = None, **options: Any) -> xr.Dataset:
        """Score this scene. See `ecflow.detect`."""
        return _function("detect")(self._data, targets, **options)

    def statistics(self, **options: Any) -> xr.Dataset:
        """This scene's global statistics. See `ecflow.statistics`."""
        return _function("statistics")(self._data, **options)

    def local_statistics(self, **options: Any) -> xr.Dataset:
        """Each pixel's ring statistics. See `ecflow.local_statistics`."""
        return _function("local_statistics")(self._data, **options)

    def target_from_scene(self, **options: Any) -> xr.DataArray:
        """A pixel or a region as a target. See `ecflow.target_from_scene`."""
        return _function("target_from_scene")(self._data, **options)

    def convert(self, store: Any, **options: Any) -> Any:
        """Copy this scene to Zarr. See `ecflow.convert`."""
        return _function("convert")(self._data, store, **options)

    def evaluate(self, targets: Any = None, **options: Any) -> xr.Dataset:
        """ROC curves on this scene. See `ecflow.evaluate`."""
        return _function("evaluate")(self._data, targets, **options)

    def write(self, store: Any, **options: Any) -> None:
        """Compute this result into a store. See `ecflow.write`."""
        _function("write")(self._data, store, **options)

    def find(self, **options: Any) -> Any:
        """This result's objects, best first. See `ecflow.find`."""
        return _function("find")(self._data, **options)

    def export(self, folder: Any, **options: Any) -> list[str]:
        """This result as GeoTIFFs. See `ecflow.export`."""
        return _function("export")(self._data, folder, **options)

    def write_report(self, path: Any, **options: Any) -> None:
        """This result as an HTML page. See `ecflow.write_report`."""
        _function("write_report")(self._data, path, **options)

    def plot_rgb(self, *, rgb: Any = None, detections: Any = None, scene: Any = None, ax: Any = None) -> Any:
        """The scene in colour. `rgb` is three wavelengths in nm, or band numbers where there are none."""
        return _plot("plot_rgb")(self._data, rgb, detections, scene, ax)

    def plot_scores(
        self,
        *,
        detector: str | None = None,
        target: str | None = None,
        pfa: float = 1e-5,
        detections: Any = None,
        ax: Any = None,
    ) -> Any:
        """One score map, by default the first, with the detections at `pfa` or those given."""
        return _plot("plot_scores")(self._data, detector, target, pfa, detections, ax)

    def plot_spectrum(
        self,
        row: int,
        col: int,
        *,
        detector: str | None = None,
        target: str | None = None,
        scene: Any = None,
        axes: Any = None,
    ) -> Any:
        """A pixel beside its surroundings and, on a result, the target and the fitted mixture. Takes two axes."""
        return _plot("plot_spectrum")(self._data, row, col, detector, target, scene, axes)

    def plot_tail(
        self, *, detector: str | None = None, target: str | None = None, pfa: float = 1e-5, ax: Any = None
    ) -> Any:
        """A score map's tail and its fit, beside those of Gaussian and t backgrounds."""
        return _plot("plot_tail")(self._data, detector, target, pfa, ax)

    def plot_roc(self, *, target: str | None = None, ax: Any = None) -> Any:
        """The curves from `evaluate`, for one target."""
        return _plot("plot_roc")(self._data, target, ax)

    def explore(
        self,
        *,
        detector: str | None = None,
        target: str | None = None,
        pfa: float = 1e-5,
        rgb: Any = None,
        scene: Any = None,
    ) -> Any:
        """An interactive map for Jupyter, where a click shows that pixel's spectrum."""
        require("anywidget", "notebook", "The interactive map")
        from ecflow.report.viewer import Viewer

        return Viewer(self._data, detector, target, pfa, rgb, scene)
