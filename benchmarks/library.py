"""One target and whole libraries, beside ACE written by hand in float32 NumPy."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import ecflow
from benchmarks.harness import (
    ECFLOW,
    best_times,
    publish,
    run_measured,
    run_parts,
    scratch,
    write_envi,
)

SHAPE, SMALL_SHAPE = (600, 600, 224), (300, 300, 200)
IMPLANTS = 10


def by_hand(image: Path, shape: tuple[int, int, int], targets: np.ndarray) -> np.ndarray:
    """Each pixel's best ACE for a BIL file: all in memory, without any check, and nothing is stored."""
    height, width, bands = shape
    cube = np.fromfile(image, np.float32).reshape(height, bands, width)
    mean = cube.mean(axis=(0, 2), dtype=float)
    cube -= mean[:, None].astype(np.float32)
    scatter = np.zeros((bands, bands))
    for row in cube:
        scatter += row @ row.T
    whiten = np.linalg.inv(np.linalg.cholesky(scatter / (height * width)))
    filters = (targets.reshape(-1, bands) - mean) @ whiten.T
    filters /= np.sqrt((filters**2).sum(axis=1, keepdims=True))
    whiten, filters, best = np.float32(whiten), np.float32(filters), np.empty((height, width), np.float32)
    for y, row in enumerate(cube):
        white = whiten @ row
        best[y] = (filters @ white).max(axis=0) / np.sqrt(np.einsum("bx,bx->x", white, white))
    return best


def minerals(count: int, bands: int) -> np.ndarray:
    """Smooth spectra, each with three absorption bands of its own."""
    rng, grid = np.random.default_rng(1), np.linspace(0, 1, bands)
    centres, widths = rng.random((count, 3, 1)), rng.uniform(0.01, 0.05, (count, 3, 1))
    continuum = rng.uniform(0.2, 0.7, (count, 1)) + rng.uniform(-0.15, 0.15, (count, 1)) * grid
    return continuum * (1 - 0.3 * np.exp(-(((grid - centres) / widths) ** 2))).prod(axis=1)


def scene_with(folder: Path, shape: tuple[int, int, int], library: np.ndarray) -> Path:
    """Ten of the library's spectra each fill a fifth of a pixel."""
    header = write_envi(folder / "scene", shape)
    cube = np.memmap(header.with_suffix(".img"), "<f4", "r+", shape=(shape[0], shape[2], shape[1]))
    for number in range(IMPLANTS):
        at = 20 + 25 * number
        cube[at, :, at] = 0.8 * cube[at, :, at] + 0.2 * library[number]
    cube.flush()
    return header


def whole_library() -> None:
    rows = []
    for count in (100, 500, 2000):
        library = minerals(count, SHAPE[2])
        with scratch() as folder:
            header = scene_with(folder, SHAPE, library)
            peer, ours = best_times(
                lambda header=header, library=library: by_hand(header.with_suffix(".img"), SHAPE, library),
                lambda header=header, library=library: ecflow.search(header, library),
            )
            listed = len(ecflow.search(header, library))
        rows.append([f"{count:,}", f"{peer:.2f}", f"{ours:.2f}", f"{ours / peer:.1f}×", listed])
    publish("library-search", ["Targets", "By hand, s", "`search`, s", "Of the script's time", "Rows"], rows)


def growth() -> None:
    cells: dict[str, list[str]] = {}
    for count in (500, 2000):
        with scratch() as folder:
            for name, arguments, output in commands_on_library(folder, count):
                seconds, peak = run_measured([*ECFLOW, *arguments, "-o", output])
                size = sum(file.stat().st_size for file in [output, *output.rglob("*")]) / 1e6
                cells.setdefault(name, []).append(f"{seconds:.0f} s, {peak:.0f} MB, writes {size:,.1f} MB")
    header = ["Command", "500 targets", "2,000 targets"]
    publish("library-growth", header, [[f"`{name}`", *row] for name, row in cells.items()])


def commands_on_library(folder: Path, count: int) -> Iterator[tuple[str, list[object], Path]]:
    library, table, store = minerals(count, SMALL_SHAPE[2]), folder / "library.csv", folder / "scores.zarr"
    header, names = scene_with(folder, SMALL_SHAPE, library), [f"mineral {n}" for n in range(count)]
    pd.DataFrame(library.T, np.linspace(400, 2500, SMALL_SHAPE[2]), names).to_csv(table, index_label="nm")
    yield "detect", ["detect", header, table], store
    yield "find", ["find", store], folder / "found.csv"
    yield "report", ["report", store], folder / "page.html"
    for keep in ("all", "best", "objects"):
        yield f"search --keep {keep}", ["search", header, "-t", table, "--keep", keep], folder / keep


if __name__ == "__main__":
    run_parts(whole_library, growth)
