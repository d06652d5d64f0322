"""`find`, `export` and `evaluate` beside the `detect` before them, and their memory as the scene grows."""

import shutil
from pathlib import Path

import numpy as np

import ecflow
from benchmarks.harness import ECFLOW, best_times, publish, run_measured, scratch, spectra, write_envi


def beside_detect(folder: Path) -> None:
    rows = []
    for shape, targets, detector in (
        ((100, 100, 200), 1, "auto"),
        ((1000, 1000, 100), 1, "auto"),
        ((1000, 1000, 100), 1, "mf"),
        ((400, 400, 100), 100, "auto"),
        ((400, 400, 100), 100, "mf"),
        ((100, 100, 200), 200, "mf"),
    ):
        scene, store = ecflow.open_scene(write_envi(folder / "scene", shape)), folder / "scores.zarr"
        result = ecflow.detect(
            scene, spectra(targets, shape[2], 1) * np.linspace(0.8, 1.2, shape[2]), detectors=detector
        )
        detecting, finding = best_times(
            lambda result=result, store=store: ecflow.write(result, store, overwrite=True),
            lambda store=store: ecflow.find(ecflow.open_scores(store)),
            repeats=2,
        )
        size = " × ".join(map(str, shape))
        rows.append(
            [size, targets, detector, f"{detecting:.2f}", f"{finding:.2f}", f"{finding / detecting:.2f}"]
        )
    publish("find-time", ["Scene", "Targets", "Detector", "detect, s", "find, s", "Ratio"], rows)


def memory(folder: Path) -> None:
    rows = []
    for side in (1500, 4500):
        header, store = write_envi(folder / "wide", (side, side, 8)), folder / "wide.zarr"
        with header.open("a") as file:
            file.write("map info = {UTM, 1, 1, 500000, 4100000, 3, 3, 11, North, WGS-84}\n")
        given = header, header.with_suffix(".csv"), "-d", "ec-ftmf"
        commands = (
            ("detect", *given, "-o", store),
            ("find", store, "-o", folder / "hits.csv"),
            ("export", store, "-o", folder / "maps"),
            ("report", store, "-o", folder / "report.html"),
        )
        measured = [run_measured([*ECFLOW, *command, "--overwrite"]) for command in commands]
        measured.append(run_measured([*ECFLOW, "evaluate", *given, "--alpha", 0.2]))
        rows.append(
            [f"{side}²", *(f"{seconds:.1f} s, {megabytes:.0f} MB" for seconds, megabytes in measured)]
        )
        shutil.rmtree(store)
    publish("find-memory", ["Pixels", "detect", "find", "export", "report", "evaluate"], rows)


def main() -> None:
    with scratch() as folder:
        beside_detect(folder)
        memory(folder)


if __name__ == "__main__":
    main()
