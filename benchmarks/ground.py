"""Real ground of any size, for timings. Its dark water and odd pixels cost time that synthetic ground hides."""

from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks.harness import write_header
from benchmarks.real_data import potsdam, usgs

SIDE = 32
# Fresh noise keeps the copies of a tile apart, and the interpolated bands independent.
NOISE = 5e-4


@cache
def _mosaic() -> xr.DataArray:
    return potsdam().sortby("wavelength").swap_dims(band="wavelength")


def wavelengths(bands: int) -> np.ndarray:
    """Spread as EnMAP's good bands are."""
    own = _mosaic()["wavelength"].values
    return np.interp(np.linspace(0, len(own) - 1, bands), np.arange(len(own)), own)


def target_spectrum(bands: int) -> np.ndarray:
    return usgs("Buddingtonite", wavelengths(bands))


def ground(shape: tuple[int, int, int]) -> np.ndarray:
    """The EnMAP tiles of Potsdam, drawn and turned at random, as float32 in so many bands."""
    rows, columns, bands = shape
    cube = _mosaic().interp(wavelength=wavelengths(bands)).values.astype(np.float32)
    tiles = cube.reshape(-1, SIDE, cube.shape[1] // SIDE, SIDE, bands).swapaxes(1, 2)
    tiles = np.ascontiguousarray(tiles[np.isfinite(tiles).all(axis=(2, 3, 4))])
    rng = np.random.default_rng(0)
    found = np.empty(shape, np.float32)
    for top in range(0, rows, SIDE):
        for left in range(0, columns, SIDE):
            part = found[top : top + SIDE, left : left + SIDE]
            part[...] = np.rot90(tiles[rng.integers(len(tiles))], rng.integers(4))[
                : len(part), : part.shape[1]
            ]
            part += NOISE * rng.standard_normal(part.shape, np.float32)
    return found


def write_ground(stem: Path, shape: tuple[int, int, int]) -> Path:
    """As a line-interleaved ENVI file, with a target beside it as `stem.csv`. Returns the header's path."""
    with stem.with_suffix(".img").open("wb") as file:
        for row in ground(shape):
            file.write(row.T.tobytes())
    return write_header(stem, shape, "bil", wavelengths(shape[2]), target_spectrum(shape[2]))
