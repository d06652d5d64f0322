"""Whole libraries, beside ACE written by hand in float32 NumPy. docs/benchmarks.md has the method.

Name `speed`, `growth` or `shortcuts` to make only that table.
"""

import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import ecflow
from benchmarks.draws import drawn, implanted, library_without
from benchmarks.ground import wavelengths, write_ground
from benchmarks.harness import ECFLOW, best_times, publish, run_measured, run_parts, scratch, write_envi
from benchmarks.objects import LEFT_OUT, SEEDS, USED
from benchmarks.real_data import USGS, require_data, usgs, usgs_names
from ecflow.stages.identify import absorptions, standing_out

SHAPE, GRANULE = (600, 600, 224), (1280, 1248, 209)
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


def implant_into(header: Path, shape: tuple[int, int, int], spectra: np.ndarray) -> Path:
    """Each spectrum fills a fifth of a pixel."""
    cube = np.memmap(header.with_suffix(".img"), "<f4", "r+", shape=(shape[0], shape[2], shape[1]))
    for number, spectrum in enumerate(spectra):
        at = 20 + 25 * number
        cube[at, :, at] = 0.8 * cube[at, :, at] + 0.2 * spectrum
    cube.flush()
    return header


def speed() -> None:
    def row(
        name: str, header: Path, shape: tuple[int, int, int], spectra: np.ndarray, targets: object
    ) -> list[str]:
        implant_into(header, shape, spectra[:: len(spectra) // IMPLANTS][:IMPLANTS])
        peer, ours = best_times(
            lambda: by_hand(header.with_suffix(".img"), shape, spectra),
            lambda: ecflow.search(header, targets),
            repeats=2,
        )
        return [name, f"{peer:.1f}", f"{ours:.1f}", f"{ours / peer:.1f}×"]

    real = np.array([usgs(name, wavelengths(GRANULE[2])) for name in usgs_names()])
    smooth = minerals(500, SHAPE[2])
    with scratch() as folder:
        rows = [
            row(
                "The USGS library on a granule",
                write_ground(folder / "granule", GRANULE),
                GRANULE,
                real,
                USGS,
            ),
            row(
                "500 synthetic spectra on 600 × 600 × 224",
                write_envi(folder / "scene", SHAPE),
                SHAPE,
                smooth,
                smooth,
            ),
        ]
    publish("library-search", ["Work", "By hand, s", "`search`, s", "Of the script's time"], rows)


def growth() -> None:
    rows = []
    for height in (128, 1280):
        with scratch() as folder:
            header = write_ground(folder / "scene", (height, *GRANULE[1:]))
            seconds, peak = run_measured([*ECFLOW, "search", header, "-t", USGS, "-o", folder / "results"])
        rows.append([f"{height:,}", f"{seconds:.0f}", f"{peak:.0f}"])
    publish("library-growth", ["Rows of 1,248 pixels", "Seconds", "Peak MB"], rows)


def shortcut_trial(seeds: tuple[int, ...] = SEEDS) -> tuple[int, int, int]:
    """The rows when every pixel is fitted, how many of those the shipped search lacks, and how many it adds."""
    screen = standing_out.Screen.__call__

    def all_promise(self: standing_out.Screen, pixels: np.ndarray, with_strong: bool = True) -> np.ndarray:
        # The choice of the ground asks without strong objects, and stays as it is.
        return screen(self, pixels, with_strong) + 1e3 * with_strong

    counts, grounds = [], USED + LEFT_OUT
    for seed in seeds:
        draw = drawn(seed)
        scene, library = implanted(grounds[seed % len(grounds)](), draw, seed)[0], library_without(draw)
        shipped = ecflow.search(scene, library)
        with (
            mock.patch.object(standing_out.Screen, "__call__", all_promise),
            mock.patch.object(
                absorptions.RegionFit, "_promising", lambda _, pixels, *__: np.arange(len(pixels))
            ),
        ):
            thorough = ecflow.search(scene, library)
        found, wanted = (
            set(zip(own["target"], own["row"], own["col"], strict=True)) for own in (shipped, thorough)
        )
        counts.append((len(wanted), len(wanted - found), len(found - wanted)))
    return tuple(np.sum(counts, axis=0).tolist())


def shortcuts() -> None:
    publish(
        "library-shortcuts",
        ["Rows when every pixel is fitted", "Lost by the shortcuts", "Added"],
        [shortcut_trial()],
    )


if __name__ == "__main__":
    require_data()
    warnings.simplefilter("ignore", ecflow.EcflowWarning)
    run_parts(speed, growth, shortcuts)
