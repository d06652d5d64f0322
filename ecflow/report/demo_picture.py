"""The demo's picture: what was hidden in the scene, and what was listed."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ecflow.stages.evaluate.demo import CRS, DEPOSIT, Demo

RED_GREEN_BLUE = (650, 555, 470)
FEWEST_OUTLINED = 25
COLOURS = ("#ff2d95", "#27e0ff", "#8c52ff", "#ffd400")


def save_demo_picture(
    scene: xr.Dataset, names: list[str], demo: Demo, objects: gpd.GeoDataFrame, path: Path
) -> None:
    colours = dict(zip(names, COLOURS, strict=True))
    figure = Figure(figsize=(10, 5.8), layout="constrained")
    hidden, listed = figure.subplots(1, 2)

    _show_rows(hidden, scene, demo.truth, colours)
    hidden.contour(scene["x"], scene["y"], demo.deposit, [0], colors=colours[DEPOSIT], linewidths=1.8)
    hidden.plot([], [], color=colours[DEPOSIT], label=f"{DEPOSIT}: 1 deposit")

    # The outline of a few pixels could not be seen.
    is_deposit = objects["pixels"] >= FEWEST_OUTLINED
    _show_rows(listed, scene, objects[~is_deposit], colours)
    for name, own in objects[is_deposit].to_crs(CRS).groupby("target"):
        label = f"{name}: {len(own)} deposit{'s' * (len(own) > 1)}"
        own.boundary.plot(ax=listed, color=colours.get(name, "white"), linewidth=1.8, label=label)

    for axes, title in ((hidden, "Hidden in the scene"), (listed, "Listed")):
        axes.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            ncols=3,
            frameon=False,
            handlelength=1.2,
            handletextpad=0.4,
            columnspacing=0.8,
        )
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(path, dpi=100, bbox_inches="tight")


def _show_rows(axes: Axes, scene: xr.Dataset, table: pd.DataFrame, colours: dict[str, str]) -> None:
    """The scene in colour, with a ring on each row of a material and a cross on each stranger."""
    bands = [int(np.abs(scene["wavelength"].values - centre).argmin()) for centre in RED_GREEN_BLUE]
    colour = scene["cube"].isel(band=bands).values
    x, y = scene["x"].values, scene["y"].values
    axes.imshow(np.clip(colour / np.percentile(colour, 99.5), 0, 1) ** 0.7, extent=(x[0], x[-1], y[-1], y[0]))
    for name, edge in colours.items():
        own = table[table["target"] == name]
        if len(own) or name != DEPOSIT:
            axes.scatter(
                x[own["col"]],
                y[own["row"]],
                s=110,
                label=f"{name}: {len(own)}",
                facecolors="none",
                edgecolors=edge,
                linewidths=1.8,
            )
    if len(strangers := table[table["target"] == ""]):
        label = f"strangers: {len(strangers)}"
        axes.scatter(x[strangers["col"]], y[strangers["row"]], s=30, marker="x", color="black", label=label)
