"""The plots of the report and of notebooks. Each draws on the axes that it is given."""

import io
from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from scipy.ndimage import median_filter

from ecflow.model import objects
from ecflow.report import labels
from ecflow.report.contents import ShownMap
from ecflow.report.evidence import Evidence
from ecflow.report.materials import materials_in
from ecflow.report.overview import DECADES, SCORE_COLOURS, score_levels
from ecflow.report.page import data_address, probability
from ecflow.stages.find.api import ThresholdedMap
from ecflow.stages.find.tail import Tail
from ecflow.stages.pictures import Composite, step_for

INK, GREY, BLUE, ORANGE, GREEN, MARK = "#17222e", "#8794a1", "#0b6bcb", "#e8590c", "#2b8a3e", "#21f0ff"
MOST_MARKS, NUMBERED_MARKS = 300, 12
# A step between bands that is this many times the usual one is a gap.
_GAP_STEPS = 2.5


def plain(name: object, longest: int = 60) -> str:
    """A user's name, which matplotlib must not take for mathematics."""
    text = "".join(character if character.isprintable() else " " for character in str(name))
    return (text if len(text) <= longest else f"{text[: longest - 1]}…").replace("$", r"\$")


def figure_address(figure: Figure) -> str:
    saved = io.BytesIO()
    figure.savefig(
        saved, format="svg", metadata={"Date": None, "Creator": None, "Format": None, "Type": None}
    )
    return data_address("image/svg+xml", saved.getvalue())


def draw_composite(ax: Axes, composite: Composite, shape: tuple[int, int]) -> None:
    _show(ax, composite.picture, shape)
    ax.set_title(composite.caption.rstrip("."), fontsize="medium")


def draw_scores(ax: Axes, scores: ShownMap, shape: tuple[int, int]) -> None:
    tail = scores.thresholded.tail
    if tail is None:
        ax.figure.colorbar(_show(ax, scores.pooled, shape), ax=ax, label="score")
    else:
        image = _show(ax, score_levels(scores.pooled, tail), shape)
        image.set_clim(0, 1)
        bar = ax.figure.colorbar(image, ax=ax, label="score (false-alarm probability)", shrink=0.8)
        decades = np.arange(1, DECADES + 1)
        bar.set_ticks(
            list(decades / DECADES), labels=[f"{tail.threshold(10.0**-k):.3g} (1e-{k})" for k in decades]
        )
    ax.set_title(f"{plain(scores.detector)} · {plain(scores.target)}", fontsize="medium")


def draw_marks(ax: Axes, detections: pd.DataFrame) -> None:
    best = detections.head(MOST_MARKS)
    ax.scatter(best["col"], best["row"], s=90, facecolors="none", edgecolors=MARK, linewidths=1.2)
    _draw_numbers(ax, best, [MARK] * len(best))


def draw_objects(ax: Axes, objects: pd.DataFrame, outlines: np.ndarray) -> None:
    """In a colour for each material. `outlines` are from `pixel_outlines`."""
    materials = materials_in(objects["target"])
    colours = [materials[name].colour for name in objects["target"]]
    for outline, colour in zip(outlines, colours, strict=True):
        for ring in shapely.get_rings(shapely.get_parts(outline)):
            ax.plot(*(shapely.get_coordinates(ring) - 0.5).T, color=colour, linewidth=1.4)
    _draw_numbers(ax, objects, colours)
    if named := list(materials.values())[:NUMBERED_MARKS]:
        keys = [Patch(facecolor=material.colour, edgecolor=INK) for material in named]
        names = [plain(material.name, 30) for material in named]
        ax.legend(keys, names, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=3)


def _draw_numbers(ax: Axes, table: pd.DataFrame, colours: list[str]) -> None:
    ax.apply_aspect()
    in_points = 72 / ax.figure.dpi
    peaks = table[["col", "row"]].head(NUMBERED_MARKS).to_numpy(float)
    centres, ranks = (ax.transData.transform(peaks) - ax.bbox.p0) * in_points, [*range(1, len(peaks) + 1)]
    size = ax.bbox.width * in_points, ax.bbox.height * in_points
    places = labels.place_labels(np.hstack([centres - 3, centres + 3]), ranks, size)
    shade = [withStroke(linewidth=2, foreground="black")]
    for rank, peak, offset, colour in zip(
        ranks, peaks, np.nan_to_num(places - centres), colours, strict=False
    ):
        leader = {"arrowstyle": "-", "color": colour, "linewidth": 0.6} if np.hypot(*offset) > 20 else None
        label = ax.annotate(str(rank), peak, offset, textcoords="offset points", arrowprops=leader)
        label.set(color=colour, fontsize="small", weight="bold", ha="center", va="center", path_effects=shade)


def draw_spectra(left: Axes, right: Axes, seen: Evidence) -> None:
    """The spectra, and on the right their differences from the background."""
    line = partial(_draw_line, seen.wavelengths)
    line(left, seen.background, "background", GREY)
    right.axhline(0, color=GREY, linewidth=1.2)
    if seen.target is not None:
        line(left, seen.target, "target", GREEN)
    line(left, seen.pixel, "pixel", INK, 1.5)
    line(right, seen.pixel - seen.background, "pixel", INK, 1.5)
    if seen.mixture is not None:
        line(left, seen.mixture, "fitted mixture", ORANGE, dashes="--")
        line(right, seen.mixture - seen.background, "fitted mixture", ORANGE, dashes="--")
    empty = "" if np.nan_to_num(seen.pixel).any() else ": no data"
    left.set_title(f"Row {seen.around.row}, column {seen.around.col}{empty}", fontsize="medium", loc="left")
    right.set_title(
        "Less the background" + (f" ({seen.fit})" if seen.fit else ""), fontsize="medium", loc="left"
    )
    left.legend(fontsize="small", framealpha=0.7, edgecolor="none")
    for ax in (left, right):
        ax.set_xlabel("band" if seen.wavelengths is None else "wavelength (nm)")
        tidy(ax)


def object_figure(
    seen: objects.Evidence, wavelengths: np.ndarray | None, name: str, runner_up: str
) -> Figure:
    """The spectra, and on the right their differences from the ground."""
    figure, line = Figure((10, 3.7)), partial(_draw_line, wavelengths)
    margins = {"left": 0.06, "right": 0.99, "bottom": 0.13, "top": 0.83, "wspace": 0.15}
    left, right = figure.subplots(1, 2, width_ratios=(2, 3), gridspec_kw=margins)
    right.axhline(0, color=GREY, linewidth=1.2)
    assert seen.pixel is not None and seen.ground is not None
    for ax, pixel in ((left, seen.pixel), (right, seen.pixel - seen.ground)):
        line(ax, pixel, "pixel", INK, 1.6)
    line(left, seen.ground, "ground", GREY)
    for spectrum, model, label, colour, dashes in (
        (seen.spectrum, seen.model, plain(name, 38), ORANGE, "-"),
        (seen.runner_up, seen.runner_up_model, f"runner-up: {plain(runner_up, 38)}", BLUE, "--"),
    ):
        if spectrum is not None and model is not None:
            line(left, spectrum, label, colour, 1.2, dashes)
            line(right, model - seen.ground, label, colour, 1.2, dashes)
    # Given by name, since matplotlib leaves out a label that starts with an underscore.
    drawn = {str(one.get_label()): one for one in left.lines}
    figure.legend(drawn.values(), drawn, loc="upper center", ncols=4, fontsize="small", frameon=False)
    for ax, title in ((left, "Spectra"), (right, "Less the ground, as fitted")):
        ax.set_title(title, fontsize="medium", loc="left")
        ax.set_xlabel("band" if wavelengths is None else "wavelength (nm)")
        tidy(ax)
    return figure


def with_gaps(wavelengths: np.ndarray | None, spectrum: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In order of wavelength, with NaN wherever the sensor skips some, so that no line crosses there."""
    if wavelengths is None:
        return np.arange(len(spectrum)), spectrum
    order = np.argsort(wavelengths, kind="stable")
    places, values = wavelengths[order].astype(float), spectrum[order].astype(float)
    if len(steps := np.nan_to_num(np.diff(places))) < 2:
        return places, values
    # The spacing changes from one of a sensor's spectrometers to the next, and shrinks where they overlap.
    usual = np.maximum(median_filter(steps, 5, mode="mirror"), np.median(steps))
    gaps = np.flatnonzero(steps > _GAP_STEPS * usual) + 1
    return np.insert(places, gaps, places[gaps]), np.insert(values, gaps, np.nan)


def _draw_line(
    wavelengths: np.ndarray | None,
    ax: Axes,
    spectrum: np.ndarray,
    label: str,
    colour: str,
    width: float = 1.2,
    dashes: str = "-",
) -> None:
    places, values = with_gaps(wavelengths, spectrum)
    known = np.pad(np.isfinite(values), 1)
    lone = (known[1:-1] & ~known[:-2] & ~known[2:]).tolist()
    dots = {"marker": ".", "markevery": lone} if any(lone) else {}
    ax.plot(places, values, linestyle=dashes, label=label, color=colour, linewidth=width, **dots)


def spectra_figure(seen: Evidence) -> Figure:
    figure = Figure((10, 3.5))
    left, right = figure.subplots(
        1, 2, gridspec_kw={"left": 0.06, "right": 0.99, "bottom": 0.14, "top": 0.91}
    )
    draw_spectra(left, right, seen)
    return figure


def draw_tail(ax: Axes, one: ThresholdedMap, ideal: Mapping[str, Tail]) -> None:
    """The share of pixels above each score: as seen, as fitted, and on ideal backgrounds."""
    scores, tail = one.scores, one.tail
    assert scores is not None and tail is not None
    ranks = np.unique(np.geomspace(1, scores.count / 2, 300).astype(int))
    seen = scores.at_rank(ranks)
    asked = float(tail.pfa(np.array(one.threshold)))
    lowest = max(min(0.1 / scores.count, asked / 10), 1e-15)
    shares = np.geomspace(0.5, lowest, 80)
    ax.plot(seen, ranks / scores.count, ".", color=INK, markersize=4, label="this scene", zorder=3)
    fitted = [tail.threshold(share) for share in shares]
    ax.plot(fitted, shares, color=ORANGE, linewidth=2, label="fitted tail")
    for (law, curve), colour, dashes in zip(ideal.items(), (GREEN, BLUE), (":", "--"), strict=False):
        ax.plot([curve.threshold(share) for share in shares], shares, dashes, color=colour, label=law)
    ax.axvline(one.threshold, color=GREY, label=f"threshold {one.threshold:.3g}, pfa {probability(asked)}")

    # A pixel that equals the target scores far beyond all else, and is shown at the edge.
    start, reach = (
        min(seen[-1], one.threshold),
        max(one.threshold, tail.threshold(0.1 / scores.count)),
    )
    end = min(max(seen[0], reach), start + 4 * (reach - start))
    if (beyond := seen > end).any():
        label = f"further out, to {seen[0]:.4g}"
        ax.plot(
            np.full(beyond.sum(), end),
            ranks[beyond] / scores.count,
            ">",
            color=INK,
            markersize=4,
            label=label,
        )
    ax.set_xlim(start - 0.03 * (end - start), end + 0.02 * (end - start))
    ax.set(yscale="log", ylim=(lowest, 1), xlabel="score", ylabel="share of pixels that score higher")
    ax.legend(fontsize="small", loc="upper right", framealpha=0.8, edgecolor="none")
    tidy(ax)


def tail_figure(one: ThresholdedMap, ideal: Mapping[str, Tail]) -> Figure:
    figure = Figure((6, 4.3))
    draw_tail(
        figure.subplots(gridspec_kw={"left": 0.13, "right": 0.98, "bottom": 0.12, "top": 0.98}),
        one,
        ideal,
    )
    return figure


def draw_roc(ax: Axes, curves: xr.DataArray) -> None:
    """One target's detection rates on (detector, pfa)."""
    for index, curve in enumerate(curves.transpose("detector", "pfa")):
        dashes = ("-", "--", ":")[index // 10 % 3]
        ax.plot(curve["pfa"], curve, dashes, label=plain(curve["detector"].item()))
    ax.set(xscale="log", ylim=(-0.02, 1.02), xlabel="false-alarm rate", ylabel="detection rate")
    ax.set_title(plain(curves["target"].item()), fontsize="medium")
    ax.legend(fontsize="small", framealpha=0.8, edgecolor="none")
    tidy(ax)


def roc_figure(curves: xr.DataArray) -> Figure:
    """A panel for each target."""
    columns = min(curves.sizes["target"], 3)
    rows = -(-curves.sizes["target"] // columns)
    figure = Figure((5.5 * columns, 4.2 * rows), layout="constrained")
    for index, panel in enumerate(curves.transpose("target", ...), 1):
        draw_roc(figure.add_subplot(rows, columns, index), panel)
    return figure


def _show(ax: Axes, picture: np.ndarray, shape: tuple[int, int]) -> AxesImage:
    """A thinned picture, on axes that count the scene's own rows and columns."""
    height, width = np.multiply(picture.shape[:2], step_for(shape))
    image = ax.imshow(picture, extent=(-0.5, width - 0.5, height - 0.5, -0.5), cmap=SCORE_COLOURS)
    ax.set(xlim=(-0.5, shape[1] - 0.5), ylim=(shape[0] - 0.5, -0.5), xlabel="column", ylabel="row")
    return image


def tidy(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e6ebf0", linewidth=0.8)
    ax.set_axisbelow(True)
    ax.tick_params(labelsize="small")
