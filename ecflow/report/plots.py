"""The plots of notebooks. Each draws on the axes that it is given."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from ecflow.model.objects import Evidence, Facts
from ecflow.report.panels import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    STYLES,
    along,
    band_axis,
    labels_of,
    panels_of,
)
from ecflow.report.score_maps import DECADES, SCORE_COLOURS, ShownMap, score_levels
from ecflow.stages.find.api import ThresholdedMap
from ecflow.stages.find.tail import Tail
from ecflow.stages.pictures import Composite, step_for

MARK = "#21f0ff"
MOST_MARKS, NUMBERED_MARKS = 300, 12
# Peaks within this share of the picture take turns at the corners, in points. After those, a number is left out.
_CROWDED = 0.06
_CORNERS = ((9, 9), (-9, 9), (9, -9), (-9, -9))


def plain(name: object, width: int = 45) -> str:
    """A user's name, which matplotlib must not take for mathematics. A long one is wrapped, to stay distinct."""
    text = "".join(character if character.isprintable() else " " for character in str(name))
    return textwrap.fill(text, width, max_lines=6, placeholder="…").replace("$", r"\$")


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
    _draw_numbers(ax, best.assign(number=np.arange(1, len(best) + 1)), [MARK] * len(best))


def draw_objects(ax: Axes, objects: pd.DataFrame, outlines: np.ndarray, colours: Mapping[str, str]) -> None:
    """Numbered rows, in the colour of each material. `outlines` are in columns and rows."""
    own = [colours[name] for name in objects["target"]]
    for outline, colour in zip(outlines, own, strict=True):
        rings = shapely.get_rings(shapely.get_parts(outline))
        points = [part for ring in rings for part in (shapely.get_coordinates(ring), [[np.nan, np.nan]])]
        ax.plot(*(np.vstack(points[:-1]) - 0.5).T, color=colour, linewidth=1.4)
    _draw_numbers(ax, objects, own)
    if names := objects["target"].unique().tolist()[:NUMBERED_MARKS]:
        keys = [Patch(facecolor=colours[name], edgecolor=INK) for name in names]
        labels = [plain(name, 26) for name in names]
        ax.legend(keys, labels, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=3)


def _draw_numbers(ax: Axes, table: pd.DataFrame, colours: list[str]) -> None:
    peaks = table[["col", "row"]].head(NUMBERED_MARKS).to_numpy(float)
    least = _CROWDED * max(np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim()))
    turns = np.tril(np.abs(peaks[:, None] - peaks).max(axis=2, initial=0) < least, -1).sum(axis=1)
    shade = [withStroke(linewidth=2, foreground="black")]
    for at in np.flatnonzero(turns < len(_CORNERS)):
        number = str(table["number"].iloc[at])
        label = ax.annotate(
            number, peaks[at], _CORNERS[turns[at]], textcoords="offset points", ha="center", va="center"
        )
        label.set(color=colours[at], fontsize="small", weight="bold", path_effects=shade)


def draw_evidence(
    axes: Sequence[Axes], seen: Evidence, row: Mapping[str, Any], wavelengths: Sequence[float] | None
) -> None:
    """One of the panels on each of the axes."""
    labels = labels_of(seen, row)
    for ax, panel in zip(axes, panels_of(seen, row, wavelengths), strict=False):
        if panel.level is not None:
            ax.axhline(panel.level, color=GREY, linewidth=1.2)
        for first, last in () if seen.absorptions is None else np.reshape(seen.absorptions, (-1, 2)):
            ax.axvspan(first, last, color=ORANGE, alpha=0.12, linewidth=0)
        lines = []
        for part, spectrum in panel.curves.items():
            places, bands = band_axis(wavelengths, len(spectrum))
            values = along(bands, spectrum)
            known = np.pad(np.isfinite(values), 1)
            is_lone = known[1:-1] & ~known[:-2] & ~known[2:]
            colour, is_dashed = STYLES[part]
            (line,) = ax.plot(places, values, "--" if is_dashed else "-", color=colour, linewidth=1.3)
            line.set(
                label=plain(labels[part]), marker="." if is_lone.any() else "", markevery=is_lone.tolist()
            )
            lines.append(line)
        # Given by name, since matplotlib leaves out a label that starts with an underscore.
        ax.legend(lines, [str(line.get_label()) for line in lines], fontsize="small", edgecolor="none")
        ax.set_title(panel.title, fontsize="medium", loc="left")
        ax.set_xlabel("band" if wavelengths is None else "wavelength (nm)")
        tidy(ax)


def draw_enhancement(ax: Axes, seen: Evidence, row: Mapping[str, Any], facts: Facts) -> None:
    rows, columns = np.divmod(seen.positions, facts.shape[1])
    gas = np.full((np.ptp(rows) + 1, np.ptp(columns) + 1), np.nan)
    gas[rows - rows.min(), columns - columns.min()] = seen.fractions
    extent = columns.min() - 0.5, columns.max() + 0.5, rows.max() + 0.5, rows.min() - 0.5
    image = ax.imshow(gas, "plasma", vmin=0, extent=extent, interpolation="none")
    ax.figure.colorbar(image, ax=ax, label=f"{plain(row['target'])} (ppm·m)")
    source = "source" if "wind_direction" in facts.options else "source, guessed without the wind's direction"
    ax.plot(row["col"], row["row"], "o", mfc="none", mec="white", markersize=11, mew=1.8, label=source)
    ax.set(xlabel="column", ylabel="row", facecolor=GREY)
    ax.legend(fontsize="small", facecolor=GREY, loc="upper center", bbox_to_anchor=(0.5, -0.16))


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
    ax.axvline(one.threshold, color=GREY, label=f"threshold {one.threshold:.3g}, pfa {asked:.2g}")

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
