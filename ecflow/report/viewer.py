"""The report's viewer as a widget for Jupyter. It needs no network."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import anywidget
import numpy as np
import pandas as pd
import traitlets
import xarray as xr

from ecflow.errors import EcflowError
from ecflow.model.objects import Facts, Objects
from ecflow.model.result import Result
from ecflow.model.scene import Scene
from ecflow.report.api import detections_page, page_of, table_page
from ecflow.report.evidence import with_evidence
from ecflow.report.notebook import Data, evidence_at, is_result, pixels_of, scores_of, some_maps
from ecflow.report.page import ASSETS, Json, Page, viewer_script
from ecflow.stages.pictures import CHIP_SIDE, Composite, Rgb, encoded
from ecflow.stages.scene_link import GivenScene, read_surroundings

Probe = Callable[[int, int], tuple[Json, xr.DataArray]]


class Viewer(anywidget.AnyWidget):
    """`selected` is the id of the chosen object, and `pixel` the (row, column) last clicked; set either to move.

    On a scene or a result, `spectrum` holds that pixel's values.
    """

    _esm = viewer_script() + (ASSETS / "widget.js").read_text("utf-8")

    selected = traitlets.Unicode().tag(sync=True)
    pixel = traitlets.Tuple().tag(sync=True)
    _style = traitlets.Unicode((ASSETS / "viewer.css").read_text("utf-8")).tag(sync=True)
    _data = traitlets.Dict().tag(sync=True)
    _detail = traitlets.Dict().tag(sync=True)

    def __init__(self, page: Page, probe: Probe | None = None) -> None:
        super().__init__(_data=page.data() | {"canProbe": probe is not None})
        self._probe = probe
        self.spectrum: xr.DataArray | None = None

    @traitlets.observe("pixel")
    def _show_pixel(self, change: object) -> None:
        if self._probe:
            try:
                self._detail, self.spectrum = self._probe(*self.pixel)
            except (EcflowError, OSError) as error:
                self._detail = {"message": str(error)}
                self.spectrum = None


def table_viewer(table: pd.DataFrame) -> Viewer:
    return Viewer(table_page(table))


def pixel_viewer(
    data: Data, detector: str | None, target: str | None, pfa: float, rgb: Rgb, scene: GivenScene
) -> Viewer:
    pixels = pixels_of(data, scene)
    scores = scores_of(some_maps(data, detector, target), pfa) if is_result(data) else None
    result = scores.result if scores else None
    completed = partial(with_evidence, scene=pixels, result=result, rgb=rgb)
    if scores:
        page = detections_page(scores, completed)
    else:
        nothing = pd.DataFrame(columns=["id", "target", "row", "col"])
        page = page_of(Objects.of(nothing, pixels.to_dataset()), None, completed)
        page.lists.clear()
    composite = Composite.of(pixels, result.untransformed.bands_used if result else None, rgb)
    viewer = Viewer(page, partial(_probe, pixels, result, composite))
    if scores and len(scores.objects):
        viewer.pixel = tuple(scores.objects[["row", "col"]].to_numpy()[0].tolist())
    return viewer


def _probe(
    scene: Scene, result: Result | None, composite: Composite, row: int, col: int
) -> tuple[Json, xr.DataArray]:
    """The viewer's data for one pixel, and its spectrum."""
    seen, target, fit = evidence_at(scene, result, row, col, is_quick=True)
    (around,) = read_surroundings(scene, [(row, col)], CHIP_SIDE)
    chip = encoded(composite.paint(around.values[..., composite.bands]), "png")
    evidence = {"pixel": replace(seen, chip=chip, chip_corner=around.corner)}
    wavelengths = scene.bands.wavelengths
    facts = Facts("", scene.shape, wavelengths=None if wavelengths is None else wavelengths.tolist())
    rows = pd.DataFrame([{"id": "pixel", "target": target, "row": row, "col": col}])
    page = Page("", [], rows)
    page.add_objects(Objects(rows, evidence, facts), 0)
    message = f"Row {row}, column {col}" + f": {target}, {fit}" * bool(fit)
    coords = {} if wavelengths is None else {"wavelength": ("band", wavelengths)}
    return page.data() | {"message": message}, xr.DataArray(np.asarray(seen.pixel), coords, "band")
