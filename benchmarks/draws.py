"""Minerals and strangers drawn at random from the USGS library, and real ground that holds them."""

import re
from collections import defaultdict
from functools import cache
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from benchmarks.real_data import ground_of, implant, usgs, usgs_library, usgs_names

FRACTIONS, STRANGER_FRACTION = (0.05, 0.1, 0.2, 0.4), 0.3
# A mineral can be drawn if two of its samples have an absorption so deep.
LEAST_DEPTH = 0.15
MAN_MADE = re.compile("Brick|Cardboard|Concrete|Fiberglass|Nylon|Painted|Plastic|Plywood|Polyester|Roofing")


class Draw(NamedTuple):
    minerals: dict[str, tuple[str, str]]  # the sample that is sought, and the other one that is implanted
    strangers: tuple[str, ...]


@cache
def samples() -> dict[str, list[str]]:
    """For each mineral, one spectrum of each physical sample, by the rest of its name."""
    library, names = usgs_library().sortby("wavelength"), usgs_names()
    values = library.values[:, (library["wavelength"] > 450) & (library["wavelength"] < 2400)]
    shoulders = np.fmin(np.fmax.accumulate(values, 1), np.fmax.accumulate(values[:, ::-1], 1)[:, ::-1])
    is_clear = (np.isnan(values).mean(axis=1) < 0.05) & (values < (1 - LEAST_DEPTH) * shoulders).any(axis=1)
    found: dict[str, dict[str, str]] = defaultdict(dict)
    # The chapter of minerals ends with zunyite.
    for at in np.flatnonzero(
        is_clear[: max(at for at, name in enumerate(names) if name.startswith("Zunyite"))]
    ):
        if parts := re.fullmatch(r"([A-Za-z]+) (([A-Za-z-]+\d+).*)", names[at]):
            found[parts[1]].setdefault(parts[3], parts[2])
    return {mineral: list(own.values()) for mineral, own in found.items() if len(own) > 1}


def drawn(seed: int, count: int = 14) -> Draw:
    rng = np.random.default_rng(seed)
    minerals = rng.choice(list(samples()), count, replace=False).tolist()
    strangers = rng.choice([name for name in usgs_names() if MAN_MADE.match(name)], 8, replace=False)
    return Draw(
        {name: tuple(rng.permutation(samples()[name])[:2].tolist()) for name in minerals}, tuple(strangers)
    )


def sought(draw: Draw, nm: np.ndarray) -> xr.DataArray:
    spectra = [usgs(f"{name} {sample}", nm) for name, (sample, _) in draw.minerals.items()]
    return xr.DataArray(
        spectra, {"target": list(draw.minerals), "wavelength": ("band", nm)}, ("target", "band")
    )


def library_without(draw: Draw) -> xr.DataArray:
    """The whole library, less every spectrum of the samples that are implanted."""
    codes = "|".join(
        re.match(r"\D+\d*", f"{name} {own}")[0] + r"\D" for name, (_, own) in draw.minerals.items()
    )
    return usgs_library()[[not re.match(codes, name) for name in usgs_names()]]


def places(scene: xr.DataArray, rng: np.random.Generator) -> np.ndarray:
    """Rows and columns between pixels, well apart and in random order."""
    inner = ndimage.binary_erosion(np.isfinite(scene.values[..., 0]), np.ones((3, 3)))
    step = 10 if len(inner) > 100 else 7
    sites = np.argwhere(inner[step // 2 :: step, step // 2 :: step]) * step + step // 2
    return rng.permutation(sites) + rng.uniform(-0.5, 0.5, sites.shape)


def implanted(
    scene: xr.DataArray, draw: Draw, seed: int
) -> tuple[xr.DataArray, list[tuple[str, np.ndarray]]]:
    """The scene with the strangers, and with half of the minerals at each fraction, and where those lie."""
    rng, nm = np.random.default_rng(seed), scene["wavelength"].values
    mixed, ground, free = scene.copy(), ground_of(scene.values), iter(places(scene, rng))
    truth = []
    for name in rng.choice(list(draw.minerals), len(draw.minerals) // 2, replace=False):
        sample = usgs(f"{name} {draw.minerals[name][1]}", nm)
        for fraction in FRACTIONS:
            truth.append((name, next(free)))
            implant(mixed.values, ground, truth[-1][1], sample * rng.uniform(0.7, 1.1), fraction)
    for name in draw.strangers:
        implant(mixed.values, ground, next(free), usgs(name, nm), STRANGER_FRACTION)
    return mixed, truth
