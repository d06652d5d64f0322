"""Changes on real ground, and what many dates and many tiles cost. docs/benchmarks.md has the method."""

import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import ecflow
from benchmarks import real_data
from benchmarks.harness import publish, run_parts, scratch
from ecflow.stages.identify.absorptions import band_noise
from workflows import make_archive

MINERALS = ("Alunite GDS84", "Kaolinite CM9", "Calcite WS272", "Muscovite GDS107")
FRACTIONS = (0.1, 0.2, 0.5)
PLANTED = {"lasting": (0, 1), "gone": (0,), "new": (1,)}  # on these dates
NM = np.linspace(500, 2400, 24)


def with_noise(scene: xr.Dataset, seed: int) -> xr.Dataset:
    """With as much again as it has."""
    cube = scene["cube"].values
    pixels = np.nan_to_num(cube[np.isfinite(cube).any(axis=2)][::9])
    noise = np.random.default_rng(seed).normal(0, band_noise(pixels, scene["wavelength"].values), cube.shape)
    return scene.assign(cube=scene["cube"].copy(data=cube + noise.astype(cube.dtype)))


def two_dates(ground: xr.DataArray, is_shifted: bool) -> tuple[xr.Dataset, xr.DataArray, pd.DataFrame]:
    """The stack, the targets, and the place and change of each implant."""
    rng = np.random.default_rng(0)
    nm = ground["wavelength"].values
    targets = xr.DataArray([real_data.usgs(name, nm) for name in MINERALS], dims=("target", "band"))
    targets = targets.assign_coords(target=list(MINERALS), wavelength=("band", nm))
    truth = pd.MultiIndex.from_product([MINERALS, FRACTIONS, PLANTED], names=["target", "fraction", "change"])
    truth = truth.to_frame(index=False)
    places = 10 * np.argwhere(np.isfinite(ground.values[5:-4:10, 5:-4:10]).all(axis=2)) + 5
    truth[["row", "col"]] = rng.permutation(places)[: len(truth)]
    under = real_data.ground_of(ground.values)
    dates = []
    for date in range(2):
        cube = ground.values.copy()
        for one in truth.itertuples():
            if date in PLANTED[one.change]:
                spectrum = targets.sel(target=one.target).values
                real_data.implant(cube, under, np.array([one.row, one.col]) + 0.2, spectrum, one.fraction)
        if date and is_shifted:
            cube = 0.8 * (cube + np.roll(cube, 1, axis=1)) / 2
        dates.append(with_noise(ground.copy(data=cube).to_dataset(name="cube"), date))
    stack = xr.concat(dates, pd.date_range("2024", periods=2, name="time"), data_vars="all")
    grid = {"y": 4e6 - 30.0 * np.arange(stack.sizes["y"]), "x": 5e5 + 30.0 * np.arange(stack.sizes["x"])}
    return stack.assign_coords(grid).assign_attrs(crs="EPSG:32611"), targets, truth


def changes() -> None:
    real_data.require_data()
    rows = []
    for name, ground in (("Potsdam", real_data.potsdam()), ("Ordway-Swisher", real_data.ordway_swisher())):
        for is_shifted in (False, True):
            stack, targets, truth = two_dates(ground, is_shifted)
            sites = ecflow.search(stack, targets).drop_duplicates("site")
            found, planted = (own[["row", "col"]].to_numpy() for own in (sites, truth))
            apart = np.abs(found[:, None] - planted).max(axis=2)
            nearest = truth["change"].to_numpy()[apart.argmin(axis=1)]
            true = np.where(apart.min(axis=1) <= 2, nearest, "lasting")
            outcome = np.select([sites["change"] == true, sites["change"] == "unsure"], [0, 1], 2)
            groups = outcome[true != "lasting"], outcome[true == "lasting"]
            cells = ["; ".join(map(str, np.bincount(own, minlength=3))) for own in groups]
            rows.append([name, "Shifted and dimmer" if is_shifted else "Fresh noise", *cells])
    publish("area-changes", ["Ground", "Second date", "New or gone", "Unchanged"], rows)


def write_dates(folder: Path, count: int) -> None:
    """Each has three objects that last, and two of its own."""
    (folder / "scenes").mkdir()
    rng = np.random.default_rng(0)
    mineral = make_archive.mineral(NM)
    make_archive.write_spectrum(folder / "mineral.csv", "mineral", NM, mineral)
    for number, day in enumerate(pd.date_range("2020", periods=count)):
        cube = make_archive.ground(200, 200, NM, number)
        for place in [(20, 20), (90, 150), (170, 60), *map(tuple, rng.integers(200, size=(2, 2)))]:
            cube[place] += 0.5 * (mineral - cube[place])
        make_archive.write_envi(
            folder / f"scenes/{number:04}", cube, NM, f"{day:%Y-%m-%d}", (480_000, 4_150_000)
        )


def growth() -> None:
    rows = []
    for count in (50, 500):
        with scratch() as folder:
            write_dates(folder, count)
            output = folder / "results"
            workflow = {"version": 1, "keep": "objects", "cluster": "threads", "output": str(output)}
            workflow |= {"scenes": str(folder / "scenes"), "targets": [str(folder / "mineral.csv")]}

            def seconds(workflow: dict = workflow) -> str:
                start = time.process_time()
                ecflow.run_workflow(workflow)
                return f"{time.process_time() - start:.1f} s"

            whole = seconds()
            ecflow.write_archive_report(output, output / "report.html")
            unchanged = seconds()
            (output / "sites.parquet").unlink()
            tables = seconds()
            sites = len(pd.read_parquet(output / "sites.parquet"))
            rows.append([f"{count:,}", f"{sites:,}", whole, tables, unchanged])
    header = ["Dates", "Sites", "The first run", "The tables and the report again", "No change"]
    publish("area-growth", header, rows)


def processor_seconds(command: list) -> float:
    """Of a command and all of its workers."""
    before = os.times()
    subprocess.run(command, check=True, capture_output=True)
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def tiles() -> None:
    real_data.require_data()
    real = [
        ecflow.open_scene(path).compute() for path in real_data.DATA.glob("backgrounds/enmap_potsdam/*.tif")
    ]
    rows = []
    for count in (18, 180):
        with scratch() as folder:
            (folder / "tiles").mkdir()
            for number in range(count):
                tile = with_noise(real[number % len(real)], number)
                corner = (480_000 + 2000 * number, 4_150_000)
                cube, nm = tile["cube"].values, tile["wavelength"].values
                make_archive.write_envi(folder / f"tiles/{number}", cube, nm, "2022-07-24", corner)
            command = [sys.executable, "-m", "ecflow", "search", folder / "tiles", "-o", folder / "results"]
            command += ["-t", real_data.DATA / "spectra/usgs_s07_av95.sli"]
            rows.append([count, *(f"{processor_seconds(command):.1f} s" for _ in range(2))])
    publish("area-tiles", ["Tiles", "The first run", "No change"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ecflow.EcflowWarning)
    run_parts(changes, growth, tiles)
