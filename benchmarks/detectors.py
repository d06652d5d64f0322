"""What each detector costs from file to scores, beside `ec-2spade`; and how `np-amf` grows with the pixels."""

from functools import partial
from pathlib import Path

import numpy as np

import ecflow
from benchmarks.harness import best_times, publish, scratch, target_spectrum, write_envi

DETECTORS = (
    *("ec-2spade", "auto", "robust-mf", "quiet-ftmf"),
    *("full-pixel", "penalized", "bayes", "fusion", "np-amf"),
)
# Rows, columns, bands and targets.
CASES = ((600, 600, 224, 1), (600, 600, 64, 1), (300, 300, 224, 10), (200, 200, 224, 50))


def run(header: Path, targets: np.ndarray, detector: str) -> None:
    ecflow.detect(ecflow.open_scene(header), targets, detectors=detector).score.compute()


def library(bands: int, count: int) -> np.ndarray:
    return np.stack([np.roll(target_spectrum(bands), 3 * shift) for shift in range(count)])


def costs(folder: Path) -> None:
    columns = []
    for *shape, count in CASES:
        header = write_envi(folder / "scene", tuple(shape))
        targets = library(shape[2], count)
        times = best_times(*(partial(run, header, targets, name) for name in DETECTORS), repeats=2)
        columns.append([f"{time:.2f} s, {time / times[0]:.1f}×" for time in times])
    names = [
        f"{rows} × {width} × {bands}, {count} target{'s' * (count > 1)}"
        for rows, width, bands, count in CASES
    ]
    publish(
        "detector-costs",
        ["Detector", *names],
        list(zip((f"`{n}`" for n in DETECTORS), *columns, strict=True)),
    )


def growth(folder: Path) -> None:
    rows = []
    for height in (250, 500, 1000, 2000):
        header = write_envi(folder / "scene", (height, 400, 64))
        (time,) = best_times(partial(run, header, library(64, 1), "np-amf"), repeats=2)
        rows.append([f"{height * 400:,}", f"{time:.2f}", f"{1e6 * time / (height * 400):.1f}"])
    publish("np-amf-growth", ["Pixels", "Seconds", "µs per pixel"], rows)


if __name__ == "__main__":
    with scratch() as place:
        costs(place)
        growth(place)
