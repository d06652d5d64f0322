"""Scenes and results for the tests of all that follows a detection."""

import numpy as np
import xarray as xr
from dask.callbacks import Callback

import ecflow
from tests.readers import products
from tests.reference import make_cube

PLANTED = {(10, 12): 0.95, (30, 41): 0.8, (44, 5): 0.7}
MAP_INFO = "map info = {UTM, 1, 1, 500000, 4100000, 30, 30, 11, North, WGS-84}"


def planted_cube(rows=48, columns=56, bands=20):
    cube, target = make_cube(rows, columns, bands, nu=30)
    for place, alpha in PLANTED.items():
        cube[place] += alpha * (target - cube[place])
    return cube.astype("f4"), target


def planted_file(folder, placed=True):
    cube, target = planted_cube()
    extra = f"wavelength units = nm\nwavelength = {products.braces(np.linspace(450, 900, cube.shape[2]))}\n"
    return products.envi(folder / "scene", cube, extra=extra + MAP_INFO * placed), target


CENTRES = np.r_[450:900:20, 1100:1400:20].astype(float)
SPECTRA = {
    name: 0.3 + 0.15 * np.sin(CENTRES / period)
    for name, period in {"felt": 25, "tarp": 37, "absent": 14}.items()
}
SPECTRA["roof"] = SPECTRA["felt"] + 0.1 * np.sin(CENTRES / 9)
PATCHES = [("felt", np.s_[10:12, 12:15]), ("tarp", np.s_[10:12, 15:17]), ("felt", np.s_[30:31, 41:42])]


def two_materials(folder, names=("felt", "tarp", "absent"), roof=False):
    """The store of a scene that holds `PATCHES`, lacks its first pixel, and has a gap in its bands."""
    cube = np.random.default_rng(0).normal(0.3, 0.01, (64, 72, len(CENTRES)))
    for name, patch in [*PATCHES, *[("roof", np.s_[50, 20])] * roof]:
        cube[patch] += 0.6 * (SPECTRA[name] - cube[patch])
    cube[0, 0] = np.nan
    extra = f"wavelength units = nm\nwavelength = {products.braces(CENTRES)}\n{MAP_INFO}"
    scene = ecflow.open_scene(products.envi(folder / "scene", cube.astype("f4"), extra=extra))
    result = ecflow.detect(scene, np.array(list(SPECTRA.values())[:3]), detectors="ace")
    ecflow.write(result.assign_coords(target=list(names)), folder / "s.zarr")
    return folder / "s.zarr"


def result_of(scores, **coords):
    """A result made by hand, of one map. α is the pixel's flat position, from 1."""
    scores = np.asarray(scores, "f4")[None, None]
    position = np.arange(1, scores.size + 1, dtype="f4").reshape(scores.shape)
    dims = ("detector", "target", "y", "x")
    layers = {"score": (dims, scores), "alpha": (dims, position), "beta": (dims, -position)}
    return xr.Dataset(layers, {"detector": ["mine"], "target": ["thing"]} | coords)


class TilesScored(Callback):
    """Counts the tasks that run detectors."""

    count = 0

    def _pretask(self, key, graph, state):
        self.count += "score-tile" in str(key)
