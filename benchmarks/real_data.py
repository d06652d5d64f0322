"""The real scenes and spectra under $ECFLOW_TEST_DATA, made ready for trials."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import io

import ecflow
from benchmarks.harness import ROOT

DATA = Path(os.environ.get("ECFLOW_TEST_DATA", ROOT.parent / "shared" / "data"))
FIELD = DATA.parent / "field"
USGS = DATA / "spectra" / "usgs_s07_av95.sli"
WATER_VAPOUR = ((0, 420), (1330, 1460), (1780, 1980), (2430, np.inf))
# The NEON tiles state no wavelengths. These are the sensor's nominal ones, less the bands that the tiles leave out.
NEON_WAVELENGTHS = np.delete(np.linspace(382.67, 2511.71, 426), np.r_[192:210, 283:315, 419:426])
# The sensor's point spread, in pixels.
BLUR = 0.45
GROUND_COMPONENTS = 10


def require_data() -> None:
    if not (DATA / "scenes").is_dir():
        raise SystemExit("the real scenes are absent: set ECFLOW_TEST_DATA to the folder that holds scenes/")


def potsdam() -> xr.DataArray:
    """The EnMAP tiles, each in its place."""
    mosaic = ecflow.open_mosaic(DATA / "backgrounds/enmap_potsdam")["cube"]
    return _reflectance(mosaic.values.astype(float), mosaic["wavelength"].values)


def ordway_swisher() -> xr.DataArray:
    """The 36 NEON tiles, six by six."""
    tiles = [
        ecflow.open_scene(DATA / f"backgrounds/neon_osbs/OSBS_{n + 1}.tif")["cube"].values for n in range(36)
    ]
    return _reflectance(
        np.block([[[tile] for tile in tiles[n : n + 6]] for n in range(0, 36, 6)]), NEON_WAVELENGTHS
    )


def salton_sea() -> xr.DataArray:
    """AVIRIS over fields, mud and water. No constant was chosen on it."""
    stored = io.loadmat(DATA / "backgrounds" / "salton_sea.mat")
    is_good = stored["bbl"][0] > 0
    return _reflectance(stored["I"][..., is_good], 1000 * stored["wl"][0, is_good])


def usgs(name: str, wavelengths: np.ndarray) -> np.ndarray:
    """The first spectrum of the USGS library whose name begins so."""
    library = usgs_library()
    first = [own.startswith(name) for own in usgs_names()].index(True)
    spectrum = library[first].dropna("band").sortby("wavelength")
    return np.interp(wavelengths, spectrum["wavelength"], spectrum)


@cache
def usgs_library() -> xr.DataArray:
    return ecflow.open_targets(USGS)


@cache
def usgs_names() -> list[str]:
    return [str(own).replace("_", " ") for own in usgs_library()["target"].values]


def ground_of(cube: np.ndarray) -> np.ndarray:
    """The scene without its noise, which an implant must leave as it is."""
    pixels = cube[np.isfinite(cube).all(axis=-1)]
    mean, axes = pixels.mean(axis=0), np.linalg.eigh(np.cov(pixels.T))[1][:, -GROUND_COMPONENTS:]
    return mean + (cube - mean) @ axes @ axes.T


def implant(
    cube: np.ndarray, ground: np.ndarray, place: np.ndarray, spectrum: np.ndarray, fraction: float
) -> None:
    """Blur a point at a (row, column) between pixels over the nearest 3 × 3. `fraction` is that of the fullest."""
    row, column = np.rint(place).astype(int)
    near = np.s_[row - 1 : row + 2, column - 1 : column + 2]
    distances = ((np.moveaxis(np.mgrid[near], 0, -1) - place) ** 2).sum(axis=-1, keepdims=True)
    cube[near] += fraction * np.exp((distances.min() - distances) / (2 * BLUR**2)) * (spectrum - ground[near])


def labelled(cube: np.ndarray, wavelengths: np.ndarray) -> xr.DataArray:
    return xr.DataArray(cube, {"wavelength": ("band", wavelengths)}, ("y", "x", "band"))


def _reflectance(cube: np.ndarray, wavelengths: np.ndarray) -> xr.DataArray:
    kept = np.nan_to_num(cube).std(axis=(0, 1)) > 0
    for low, high in WATER_VAPOUR:
        kept &= (wavelengths <= low) | (wavelengths >= high)
    cube = cube[..., kept] / (10_000.0 if np.nanmean(cube) > 10 else 1.0)
    return labelled(cube, wavelengths[kept])
