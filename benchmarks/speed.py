"""What `detect` costs in time and memory, beside a script and Spectral Python.

Name `one_target`, `backgrounds` or `windows` to make only that table.
"""

import warnings

import dask
import numpy as np
import spectral
from threadpoolctl import threadpool_limits

import ecflow
from benchmarks.ground import ground, target_spectrum, write_ground
from benchmarks.harness import (
    ECFLOW,
    best_times,
    publish,
    run_measured,
    run_parts,
    scratch,
)
from benchmarks.library import by_hand
from benchmarks.real_data import require_data

SHAPE = (600, 600, 224)
PART_OF_EMIT = (320, 1242, 285)
BACKGROUNDS = (
    "global",
    "multiscale",
    "semi-local --window 35 --guard 5",
    "local --window 35 --guard 5",
    "local --window 37 --guard 5 --step 9",
    "columnwise",
    "classes --classes 8",
)


def one_target() -> None:
    target = target_spectrum(SHAPE[2])
    with scratch() as folder:
        header = write_ground(folder / "scene", SHAPE)

        def scored(detector: str = "ace", **options: object):
            return ecflow.detect(ecflow.open_scene(header), target, detectors=detector, **options)

        runs = {
            "By hand": lambda: by_hand(header.with_suffix(".img"), SHAPE, target),
            "`ace`": lambda: scored()["score"].values,
            "`ace`, written to a store": lambda: ecflow.write(
                scored(), folder / "scores.zarr", overwrite=True
            ),
            "`ace` with `sample=0.1`": lambda: scored(sample=0.1)["score"].values,
            '`ace` with `precision="float32"`': lambda: scored(precision="float32")["score"].values,
            "`ec-2spade`": lambda: scored("ec-2spade")["score"].values,
            "`auto`": lambda: scored("auto")["score"].values,
            "Spectral Python's `ace`": lambda: spectral.ace(spectral.open_image(str(header)).load(), target),
        }
        times = best_times(*runs.values(), repeats=5)
    rows = [[name, f"{t:.2f}", f"{t / times[0]:.2f}×"] for name, t in zip(runs, times, strict=True)]
    publish("one-target", ["Run", "Seconds", "Of the script's time"], rows)


def backgrounds() -> None:
    rows = []
    with scratch() as folder:
        header = write_ground(folder / "scene", PART_OF_EMIT)
        command = [*ECFLOW, "detect", header, folder / "scene.csv", "-d", "ec-2spade"]
        command += ["-o", folder / "scores.zarr", "--overwrite", "--background"]
        for choice in BACKGROUNDS:
            seconds, peak = run_measured([*command, *choice.split()])
            rows.append([f"`{choice}`", f"{seconds:.1f}", f"{peak:.0f}"])
    publish("emit-sized", ["`--background`", "Seconds", "Peak MB"], rows)


def windows() -> None:
    """Spectral Python is so slow that it gets only one window's worth of pixels."""
    spectral.settings.show_progress = False
    rows = []
    for bands, window, guard, side in ((64, 21, 5, 500), (224, 31, 7, 270)):
        cube = ground((side, side, bands))
        corner = cube[:window, :window].astype(np.float64)
        options = {"detectors": ["rx", "ec-2spade"], "background": "local", "window": window, "guard": guard}
        with threadpool_limits(1), dask.config.set(scheduler="synchronous"):
            peer, ours = best_times(
                lambda corner=corner, ring=(guard, window): spectral.rx(corner, window=ring),
                ecflow.detect(cube, target_spectrum(bands), **options)["score"].compute,
                repeats=2,
            )
        peer *= 1e6 / window**2
        ours *= 1e6 / side**2
        rows.append([bands, window, f"{peer:,.0f}", f"{ours:.0f}", f"{peer / ours:,.0f}×"])
    publish("local-per-pixel", ["Bands", "Window", "Spectral Python, µs", "ecflow, µs", "Faster by"], rows)


if __name__ == "__main__":
    require_data()
    warnings.simplefilter("ignore", ecflow.EcflowWarning)
    run_parts(one_target, backgrounds, windows)
