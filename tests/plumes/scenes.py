"""A made-up gas with saturating lines, and radiance that holds a known amount of it."""

import numpy as np
import xarray as xr

import ecflow
from tests.readers.products import braces

FINE, LEVELS = np.arange(2000.0, 2520, 0.5), [0, 500, 1000, 2000, 4000, 8000, 16000]
NM, FWHM = np.arange(2130.0, 2480, 12), 12.0
# Optical depth per ppm·m at an air mass of 2. The clear air holds 15,000 ppm·m.
LINES = 6e-5 * np.exp(-(((FINE - 2330) / 70) ** 2)) * np.sin(FINE / 9) ** 2 * np.sin(FINE) ** 4
AMBIENT, PIXEL, KG_A_PIXEL = 15_000, 60.0, 7.161e-7 * 60.0**2
UNITS = "uW/cm2/nm/sr"


def write_table(folder):
    np.exp(-np.outer(np.add(LEVELS, AMBIENT), LINES)).astype("<f8").tofile(folder / "ch4.lut")
    (folder / "ch4.hdr").write_text(
        f"ENVI\nsamples = 7\nlines = 1\nbands = {FINE.size}\ndata type = 5\ninterleave = bip\nbyte order = 0\n"
        f"wavelength units = nm\nwavelength = {braces(FINE)}\nconcentrations = {braces(LEVELS)}\n"
    )
    return folder / "ch4.lut"


def methane(folder, **options):
    return ecflow.gas_target(write_table(folder), **options)


def radiance(gas, air_mass=2.0, noise=2e-4, seed=0, nm=NM):
    """Over ground of varied brightness and slope, with `gas` in ppm·m on (y, x)."""
    rng = np.random.default_rng(seed)
    responses = np.exp(-4 * np.log(2) * ((FINE[:, None] - nm) / FWHM) ** 2) + 1e-300
    amounts, place = np.unique(np.round(gas), return_inverse=True)
    seen = np.exp(-np.outer(amounts + AMBIENT, LINES) * air_mass / 2) @ (responses / responses.sum(axis=0))
    brightness, slope = rng.uniform(0.4, 0.6, (*gas.shape, 1)), rng.normal(0, 1e-4, (*gas.shape, 1))
    cube = brightness * (1 + slope * (nm - 2300)) * seen[place.reshape(gas.shape)]
    bands = {"wavelength": ("band", nm), "fwhm": ("band", np.full(len(nm), FWHM))}
    cube += rng.normal(0, noise, cube.shape)
    return xr.DataArray(cube.astype("f4"), bands, ("y", "x", "band"), attrs={"units": UNITS})


def plume(shape, source, rate, speed=3.0, heading=(1, 0), length=40):
    """A steady Gaussian plume in ppm·m, for a rate in kg/h, a wind at 10 m and a heading as (rows, columns)."""
    down, across = np.indices(shape) - np.reshape(source, (2, 1, 1))
    a, b = np.divide(heading, np.hypot(*heading))
    x, y = down * a + across * b, across * a - down * b
    spread = 0.7 + 0.05 * np.abs(x)
    profile = np.exp(-0.5 * (y / spread) ** 2) / (np.sqrt(2 * np.pi) * spread)
    return rate / 3600 / (1.13 * speed) * PIXEL / KG_A_PIXEL * profile * np.clip(x + 0.5, 0, 1) * (x < length)


def write_envi(stem, scene, extra=""):
    """On a north-up grid of 60 m."""
    scene.values.tofile(stem.with_suffix(".img"))
    lines, samples, bands = scene.shape
    stem.with_suffix(".hdr").write_text(
        f"ENVI\nsamples = {samples}\nlines = {lines}\nbands = {bands}\n"
        f"data type = 4\ninterleave = bip\nbyte order = 0\n"
        f"wavelength units = nm\nwavelength = {braces(scene.wavelength.values)}\nfwhm = {braces(scene.fwhm.values)}\n"
        f"map info = {{UTM, 1, 1, 500000, 3600000, 60, 60, 13, North, WGS-84}}\ndata units = {UNITS}\n{extra}"
    )
    return stem.with_suffix(".hdr")
