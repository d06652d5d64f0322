"""Searches with many objects, for the tests and benchmarks of pages."""

import base64

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

from ecflow.model.objects import Evidence, Facts, Objects
from ecflow.model.scene import Scene
from ecflow.stages.pictures import encoded, with_pictures

SHAPE = 1200, 1500


def crowded(count, bands=12, rare=5):
    """Objects of one pixel, four rows apart, in a large scene of noise. The last few are of a rare material.

    Gives the table, and the scene's three colours.
    """
    rng = np.random.default_rng(0)
    nm = np.linspace(450, 2450, bands)
    rows, columns = np.divmod(np.arange(count), 100)
    rows = 101 + 4 * rows
    columns = 51 + 14 * columns
    colours = rng.random((*SHAPE, 3), "f4")
    names = [f"mineral {number % 40}" for number in range(count - rare)] + ["rare"] * rare
    library = {name: 0.4 + 0.1 * np.sin(nm / rng.uniform(30, 200)) for name in dict.fromkeys(names)}
    evidence = []
    for name, row, col in zip(names, rows, columns, strict=True):
        ground = rng.normal(0.3, 0.02, bands)
        model = 0.7 * ground + 0.3 * library[name]
        rival = library["mineral 1"]
        spectra = rng.normal(model, 0.005), ground, library[name], model, rival, 0.8 * ground + 0.2 * rival
        evidence.append(Evidence(np.array([row * SHAPE[1] + col]), np.full(1, 0.3), *spectra))
    table = pd.DataFrame(
        {"target": names, "row": rows, "col": columns, "runner_up": "mineral 1", "reason": ""}
    )
    table[["fraction", "fit", "margin", "score", "pfa"]] = rng.random((count, 5))
    table["evidence"] = np.linspace(90, 1, count)
    scene = Scene.of(xr.DataArray(colours, {"wavelength": ("band", [640, 550, 460])}, ("y", "x", "band")))
    objects = Objects.found(
        scene.to_dataset(), table, evidence, Facts("crowded", SHAPE, wavelengths=nm.tolist())
    )
    return with_pictures(objects, scene, None).table(), colours


def with_deposit(shape=(400, 500)):
    """A ragged deposit of 100,000 pixels with its material map, and beside it an anomaly, which has no material."""
    field = gaussian_filter(np.random.default_rng(0).normal(size=shape), 2)
    mask = field > np.median(field)
    nm = np.linspace(2000, 2450, 46)
    continuum = np.linspace(0.5, 0.4, len(nm))
    dip = 1 - 0.3 * np.exp(-(((nm - 2200) / 25) ** 2))
    rows, columns = np.unravel_index([field.argmax(), field.argmin()], shape)
    evidence = [
        Evidence(
            np.flatnonzero(mask),
            np.ones(mask.sum()),
            continuum * dip,
            continuum,
            dip,
            continuum * dip,
            absorptions=np.array([2150.0, 2250]),
        ),
        Evidence(np.array([field.argmin()]), np.ones(1), continuum + 0.1, continuum),
    ]
    table = pd.DataFrame(
        {"target": ["kaolinite or dickite", "anomaly"], "row": rows, "col": columns, "reason": ""}
    )
    table = table.assign(kind=["deposit", "object"], depth=[0.3, np.nan], novelty=["<b>high", "low"])
    facts = Facts(
        "deposit",
        shape,
        wavelengths=nm.tolist(),
        smallest_fractions={"kaolinite": 0.1, "talc": None, "gypsum": 0.25},
        material_picture=base64.b64encode(encoded(mask.astype(np.uint8), "png")).decode(),
        mapped_materials=["kaolinite or dickite"],
    )
    grid = xr.Dataset(coords={"y": range(shape[0]), "x": range(shape[1])})
    return Objects.found(grid, table, evidence, facts).table(), mask
