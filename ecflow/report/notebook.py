"""The plots behind the `.ecflow` accessor. Each returns its axes, or makes them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from ecflow.errors import EcflowError
from ecflow.graph.tasks import compute
from ecflow.model.detections import COLUMNS, Detections
from ecflow.model.objects import Objects, is_listed
from ecflow.model.result import Result, select
from ecflow.model.scene import Scene
from ecflow.report import plots
from ecflow.report.contents import ReportContents
from ecflow.report.evidence import gather_evidence
from ecflow.report.ideal import ideal_tails
from ecflow.stages.find.api import ObjectSearch
from ecflow.stages.find.options import FindOptions
from ecflow.stages.pictures import CHIP_SIDE, Composite, Rgb
from ecflow.stages.scene_link import GivenScene, read_surroundings, scene_of

Data = xr.Dataset | xr.DataArray


def is_result(data: Data) -> bool:
    return "score" in data if isinstance(data, xr.Dataset) else data.name == "score"


def one_map(data: Data, detector: str | None, target: str | None) -> Result:
    chosen = Result.of(data).select(detector, target)
    if len(chosen.detectors) * len(chosen.targets) > 1:
        raise EcflowError("A plot shows one score map. Name one detector and one target.")
    return chosen


def contents_of(one: Result, pfa: float, objects: Detections | None = None) -> ReportContents:
    return ReportContents.of(one, ObjectSearch(one, FindOptions(pfa=pfa)), objects)


def pixels_of(data: Data, scene: GivenScene) -> Scene:
    """A scene itself, or the one behind a result."""
    if not is_result(data):
        return Scene.of(data)
    try:
        return scene_of(Result.of(data), scene)
    except EcflowError as error:
        if scene is not None:
            raise
        raise EcflowError(f"This needs the scene's pixels. {error} Pass it as scene=.") from error


def plot_rgb(
    data: Data, rgb: Rgb, detections: pd.DataFrame | None, scene: GivenScene, ax: Axes | None
) -> Axes:
    pixels = pixels_of(data, scene)
    composite = Composite.of(pixels, rgb=rgb)
    ax = ax or _new_axes()[0]
    plots.draw_composite(ax, composite, pixels.shape)
    if detections is not None and is_listed(detections):
        _draw_objects(ax, pixels.to_dataset(), detections)
    elif detections is not None:
        plots.draw_marks(ax, detections)
    return ax


def plot_scores(
    data: Data,
    detector: str | None,
    target: str | None,
    pfa: float,
    detections: pd.DataFrame | None,
    ax: Axes | None,
) -> Axes:
    chosen, objects = one_map(data, detector, target), None
    if detections is not None and is_listed(detections):
        objects = Detections(pd.DataFrame(columns=list(COLUMNS)))
    elif detections is not None:
        table = Detections.of(detections, Result.of(data)).table
        objects = Detections(table[table["target"] == chosen.targets[0]])
    contents = contents_of(chosen, pfa, objects)
    ax = ax or _new_axes(size=(7.5, 5.5))[0]
    plots.draw_scores(ax, contents.maps[0], chosen.shape)
    if detections is not None and is_listed(detections):
        _draw_objects(ax, chosen.dataset, detections)
    else:
        plots.draw_marks(ax, contents.objects.table)
    return ax


def plot_spectrum(
    data: Data,
    row: int,
    col: int,
    detector: str | None,
    target: str | None,
    scene: GivenScene,
    axes: Sequence[Axes] | None,
) -> Sequence[Axes]:
    pixels = pixels_of(data, scene)
    (around,) = read_surroundings(pixels, [(row, col)], CHIP_SIDE)
    if is_result(data):
        chosen, estimates = at_pixel(one_map(data, detector, target), row, col)
        seen = gather_evidence(around, pixels.bands, chosen, chosen.targets[0], estimates)
    else:
        seen = gather_evidence(around, pixels.bands)
    left, right = axes = _new_axes(2, (11, 3.8)) if axes is None else axes
    plots.draw_spectra(left, right, seen)
    return axes


def plot_tail(data: Data, detector: str | None, target: str | None, pfa: float, ax: Axes | None) -> Axes:
    contents = contents_of(one_map(data, detector, target), pfa)
    (one,) = contents.maps
    if one.thresholded.tail is None:
        raise EcflowError("No pixel has a score, so there is no tail to show. Check the mask and the slice.")
    ax = ax or _new_axes()[0]
    plots.draw_tail(ax, one.thresholded, ideal_tails(contents).get((one.detector, one.target), {}))
    ax.set_title(f"{plots.plain(one.detector)} · {plots.plain(one.target)}", fontsize="medium")
    return ax


def plot_roc(evaluation: Data, target: str | None, ax: Axes | None) -> Axes:
    curves = evaluation.get("pd") if isinstance(evaluation, xr.Dataset) else evaluation
    if curves is None or "pfa" not in curves.dims:
        raise EcflowError(
            "plot_roc takes the Dataset from evaluate, which has detection rates `pd` along `pfa`."
        )
    curves = curves.expand_dims([dim for dim in ("detector", "target") if dim not in curves.dims])
    chosen = select(curves.to_dataset(name="pd"), "target", target)["pd"].isel(target=0)
    ax = ax or _new_axes()[0]
    plots.draw_roc(ax, chosen)
    return ax


def at_pixel(one: Result, row: int, col: int) -> tuple[Result, tuple[float, float]]:
    """A single map with its band statistics computed, and the pixel's α and β, from one computation."""
    one = one.untransformed
    small = [name for name in ("band_used", "mean") if name in one.dataset]
    lazy = [
        one.layers[name].data[0, 0, row, col] if name in one.layers else np.nan for name in ("alpha", "beta")
    ]
    alpha, beta, *values = compute(*lazy, *(one.dataset[name].data for name in small))
    known = {name: ("band", value) for name, value in zip(small, values, strict=True)}
    return Result(one.dataset.assign(known)), (float(alpha), float(beta))


def _draw_objects(ax: Axes, grid: xr.Dataset, table: pd.DataFrame) -> None:
    objects = Objects.of(table, grid)
    best = objects.listed.head(plots.MOST_MARKS)
    plots.draw_objects(ax, best, objects.outlines_in_pixels(best["id"]))


def _new_axes(columns: int = 1, size: tuple[float, float] = (6.5, 5)) -> Sequence[Axes]:
    from matplotlib import pyplot

    return pyplot.subplots(1, columns, figsize=size, layout="constrained", squeeze=False)[1][0]
