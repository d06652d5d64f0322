"""The interactive map: a click shows that pixel's spectrum. It needs no network."""

from pathlib import Path

import anywidget
import numpy as np
import traitlets
import xarray as xr

from ecflow.errors import EcflowError
from ecflow.graph.tasks import runs_detection
from ecflow.report import page, plots
from ecflow.report.evidence import Evidence, gather_evidence
from ecflow.report.notebook import Data, at_pixel, contents_of, is_result, one_map, pixels_of
from ecflow.report.overview import paint_levels, score_levels
from ecflow.stages.pictures import CHIP_SIDE, Composite, Rgb
from ecflow.stages.scene_link import GivenScene, read_surroundings

_ASSETS = Path(__file__).parent / "assets"


class Viewer(anywidget.AnyWidget):
    """`pixel` is the (row, column) last clicked; set it to move. `spectrum` holds that pixel's values."""

    _esm = (_ASSETS / "viewer.js").read_text("utf-8")
    _css = (_ASSETS / "viewer.css").read_text("utf-8")

    pixel = traitlets.Tuple().tag(sync=True)
    _map = traitlets.Dict().tag(sync=True)
    _detail = traitlets.Dict().tag(sync=True)

    def __init__(
        self, data: Data, detector: str | None, target: str | None, pfa: float, rgb: Rgb, scene: GivenScene
    ) -> None:
        pixels = pixels_of(data, scene)
        contents = contents_of(one_map(data, detector, target), pfa) if is_result(data) else None
        composite = Composite.of(pixels, contents.result.untransformed.bands_used if contents else None, rgb)
        pictures, marks = {"Colour": composite.picture}, []
        if contents:
            (scores,) = contents.maps
            name = f"{scores.detector} · {scores.target}"
            pictures[name] = paint_levels(score_levels(scores.pooled, scores.thresholded.tail))
            marks = contents.objects.table[["row", "col"]].head(plots.MOST_MARKS).to_numpy().tolist()
        layers = [[name, page.picture_address(picture)] for name, picture in pictures.items()]
        super().__init__(
            _map={"layers": layers, "marks": marks, "shape": pixels.shape, "step": composite.step}
        )
        self._pixels, self._contents, self._composite = pixels, contents, composite
        self.spectrum: xr.DataArray | None = None
        if marks:
            self.pixel = tuple(marks[0])

    @traitlets.observe("pixel")
    def _show_pixel(self, change: object) -> None:
        try:
            seen = self._evidence(*self.pixel)
        except (EcflowError, OSError) as error:
            self.spectrum, self._detail = None, {"message": str(error)}
            return
        coords = {} if seen.wavelengths is None else {"wavelength": ("band", seen.wavelengths)}
        self.spectrum = xr.DataArray(seen.pixel, coords, "band")
        self._detail = {
            "message": f"Row {seen.around.row}, column {seen.around.col}"
            + (f": {seen.fit}" if seen.fit else ""),
            "plot": plots.figure_address(plots.spectra_figure(seen)),
            "chip": page.picture_address(
                self._composite.paint(seen.around.values[..., self._composite.bands])
            ),
            "corner": list(seen.around.corner),
            "shape": seen.around.values.shape[:2],
        }

    def _evidence(self, row: int, col: int) -> Evidence:
        (around,) = read_surroundings(self._pixels, [(row, col)], CHIP_SIDE)
        if self._contents is None:
            return gather_evidence(around, self._pixels.bands)
        result, table = self._contents.result, self._contents.objects.table
        estimates = np.nan, np.nan
        listed = table[(table["row"] == row) & (table["col"] == col)]
        if len(listed):
            estimates = listed["alpha"].item(), listed["beta"].item()
        elif not runs_detection(result.layers["score"].data):
            # An unwritten result would read the whole scene again for each click.
            estimates = at_pixel(result, row, col)[1]
        return gather_evidence(around, self._pixels.bands, result, self._contents.maps[0].target, estimates)
