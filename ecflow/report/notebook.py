"""The plots behind the `.ecflow` accessor. Each returns its axes, or makes them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from ecflow.errors import EcflowError
from ecflow.graph.tasks import compute, runs_detection
from ecflow.model.classes import colours_of
from ecflow.model.detections import COLUMNS, checked_detections
from ecflow.model.objects import Evidence, Objects, is_listed
from ecflow.model.result import Result, select
from ecflow.model.scene import Scene
from ecflow.report import plots
from ecflow.report.evidence import SIDE, Estimates, gather_evidence, likeliest_target
from ecflow.report.ideal import ideal_tails
from ecflow.report.page import numbered, records_of
from ecflow.report.score_maps import STATISTICS, ShownScores
from ecflow.stages.computed import with_computed
from ecflow.stages.find.api import ObjectSearch
from ecflow.stages.find.options import FindOptions
from ecflow.stages.pictures import Composite, Rgb
from ecflow.stages.scene_link import GivenScene, read_surroundings, scene_of

Data = xr.Dataset | xr.DataArray


def is_result(data: Data) -> bool:
    return "score" in data if isinstance(data, xr.Dataset) else data.name == "score"


def one_map(data: Data, detector: str | None, target: str | None) -> Result:
    chosen = Result.of(data).select(detector, target)
    if len(chosen.detectors) * len(chosen.targets) > 1:
        raise EcflowError("A plot shows one score map. Name one detector and one target.")
    return chosen


def some_maps(data: Data, detector: str | None, target: str | None) -> Result:
    """Those of one detector, by default for every target, with the statistics computed."""
    one_map(data, detector, target)
    chosen = Result.of(data).select(detector, Result.of(data).targets if target is None else target)
    return with_computed(chosen, STATISTICS)[0]


def scores_of(result: Result, pfa: float, objects: pd.DataFrame | None = None) -> ShownScores:
    return ShownScores.of(result, ObjectSearch(result, FindOptions(pfa=pfa)), objects)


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
    data: Data,
    *,
    rgb: Rgb = None,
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
    chosen, objects = one_map(data, detector, target), None
    if detections is not None and is_listed(detections):
        objects = pd.DataFrame(columns=list(COLUMNS))
    elif detections is not None:
        table = checked_detections(detections, Result.of(data))
        objects = table[table["target"] == chosen.targets[0]]
    scores = scores_of(chosen, pfa, objects)
    ax = ax or _new_axes(size=(7.5, 5.5))[0]
    plots.draw_scores(ax, scores.maps[0], chosen.shape)
    if detections is not None and is_listed(detections):
        _draw_objects(ax, chosen.dataset, detections)
    else:
        plots.draw_marks(ax, scores.objects)
    return ax


def plot_spectrum(
    data: Data,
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
    pixels = pixels_of(data, scene)
    result = some_maps(data, detector, target) if is_result(data) else None
    seen, name, fit = evidence_at(pixels, result, row, col, is_quick=False)
    axes = _new_axes(2, (11, 3.8)) if axes is None else axes
    wavelengths = None if pixels.bands.wavelengths is None else pixels.bands.wavelengths.tolist()
    plots.draw_evidence(axes, seen, {"target": name}, wavelengths)
    empty = "" if seen.pixel is not None and np.nan_to_num(seen.pixel).any() else ": no data"
    axes[0].set_title(f"Row {row}, column {col}{empty}", fontsize="medium", loc="left")
    axes[1].set_title("Less the ground" + f" ({fit})" * bool(fit), fontsize="medium", loc="left")
    return axes


def plot_evidence(table: pd.DataFrame, name: str, axes: Sequence[Axes] | None) -> Sequence[Axes]:
    if "id" not in table or not (is_it := table["id"] == str(name)).any():
        raise EcflowError(
            f"The table has no object {name!r}. Give a value from the id column of a search's table."
        )
    if (whole := Objects.behind(table[is_it])) is None:
        raise EcflowError(
            "This table does not lead back to a search, as one from a file does not, so it has no spectra. Take the "
            "table of search, or for a workflow that of identify on the scene's store."
        )
    row = records_of(numbered(table[is_it], whole.rows))[0]
    seen = whole.evidence[name]
    left, right = axes = _new_axes(2, (11, 4)) if axes is None else axes
    if whole.facts.is_gas:
        plots.draw_enhancement(left, seen, row, whole.facts)
    plots.draw_evidence([right] if whole.facts.is_gas else axes, seen, row, whole.facts.wavelengths)
    label = f"R{row['number']}" if "reason" in row else row["number"]
    title = f"{label}. {row['target']}, at row {row['row']}, column {row['col']}"
    left.set_title(plots.plain(title, 60), fontsize="medium", loc="left")
    return axes


def plot_tail(
    data: Data,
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
    scores = scores_of(one_map(data, detector, target), pfa)
    (one,) = scores.maps
    if one.thresholded.tail is None:
        raise EcflowError("No pixel has a score, so there is no tail to show. Check the mask and the slice.")
    ax = ax or _new_axes()[0]
    plots.draw_tail(ax, one.thresholded, ideal_tails(scores.result))
    ax.set_title(f"{plots.plain(one.detector)} · {plots.plain(one.target)}", fontsize="medium")
    return ax


def plot_roc(evaluation: Data, *, target: str | None = None, ax: Axes | None = None) -> Axes:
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


def evidence_at(
    scene: Scene, result: Result | None, row: int, col: int, is_quick: bool
) -> tuple[Evidence, str | None, str]:
    """With the likeliest target's name and its fit in words. If `is_quick`, no detection is run for the fit."""
    (around,) = read_surroundings(scene, [(row, col)], SIDE)
    if result is None:
        return gather_evidence(around, scene)[0], None, ""
    target = likeliest_target(result, around)
    layers = result.select(target=[target]).layers
    estimates: Estimates = np.nan, np.nan
    if {"alpha", "beta"} <= layers.keys() and not (is_quick and runs_detection(layers["alpha"].data)):
        alpha, beta = compute(*(layers[name].data[0, 0, row, col] for name in ("alpha", "beta")))
        estimates = float(alpha), float(beta)
    seen, fit = gather_evidence(around, scene, result, target, estimates)
    return seen, target if fit else None, fit


def _draw_objects(ax: Axes, grid: xr.Dataset, table: pd.DataFrame) -> None:
    objects = Objects.of(table, grid)
    whole = Objects.behind(table)
    best = numbered(objects.listed, whole and whole.rows).head(plots.MOST_MARKS)
    colours = colours_of([*(whole or objects).listed["target"], *best["target"]])
    plots.draw_objects(ax, best, objects.outlines_in_pixels(best["id"]), colours)


def _new_axes(columns: int = 1, size: tuple[float, float] = (6.5, 5)) -> Sequence[Axes]:
    from matplotlib import pyplot

    return pyplot.subplots(1, columns, figsize=size, layout="constrained", squeeze=False)[1][0]
