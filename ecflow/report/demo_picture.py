"""The demo's picture: the scene, and the score map with what was found."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy.ndimage import maximum_filter

RED_GREEN_BLUE = (650, 555, 470)


def save_demo_picture(
    scene: xr.Dataset, scores: xr.Dataset, truth: pd.DataFrame, detections: pd.DataFrame, path: Path
) -> None:
    bands = [int(np.abs(scene["wavelength"].values - centre).argmin()) for centre in RED_GREEN_BLUE]
    colour = scene["cube"].isel(band=bands).values
    score = scores["score"].isel(detector=0, target=0)
    figure = Figure(figsize=(10, 4.9), layout="constrained")
    left, right = figure.subplots(1, 2)

    left.imshow(np.clip(colour / np.percentile(colour, 99.5), 0, 1) ** 0.7)
    left.scatter(truth["col"], truth["row"], s=110, marker="s", facecolors="none", edgecolors="#e6007e")
    left.set_title(
        f"{len(truth)} targets, each {truth['alpha'].min():.0%}–{truth['alpha'].max():.0%} of one pixel"
    )
    # A lone pixel would vanish at this size.
    values = maximum_filter(score.values, 3)
    brightest = detections["score"].median() if len(detections) else None
    image = right.imshow(values, cmap="magma", vmin=np.median(values), vmax=brightest)
    right.scatter(detections["col"], detections["row"], s=130, facecolors="none", edgecolors="#5ce1e6")
    right.set_title(f"{score['detector'].item()} score, with {len(detections)} detections")
    figure.colorbar(image, ax=right, shrink=0.85)
    for axes in (left, right):
        axes.set_axis_off()
    figure.savefig(path, dpi=100)
