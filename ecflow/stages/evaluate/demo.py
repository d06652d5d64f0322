"""A made-up scene with sub-pixel targets, strangers among them, a wide deposit, and a material that is absent."""

from collections.abc import Iterable
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path

import numpy as np
import pandas as pd

from ecflow.errors import EcflowError

SHAPE = (480, 480, 120)
WAVELENGTHS = np.linspace(400, 2500, SHAPE[2])
MINERAL_COUNT, CLAY_COUNT, STRANGER_COUNT, ROOF_COUNT = 24, 6, 40, 30
NOISE = 0.003
CRS = "EPSG:32611"  # as in the header
DEPOSIT = "sulfate"
# The deposit's row, column and radius in pixels, and its share of the ground at the centre.
_DEPOSIT_CENTRE, _DEPOSIT_RADIUS, _DEPOSIT_SHARE = (130, 330), 50, 0.7
# Each thing lies in a square cell of its own, of this many pixels a side.
_CELL = 20
_SIGNATURE = "description = {A synthetic scene made by ecflow demo}"
_STRIP_ROWS = 32
_LEAST_APART_NM = 25
# The centre and width in nm, and the depth, of each absorption.
_ABSORPTIONS = {
    "mineral": [(1480, 25, 0.16), (1760, 22, 0.12), (2170, 35, 0.22), (2320, 20, 0.1)],
    "clay": [(950, 120, 0.08), (1400, 18, 0.2), (2205, 20, 0.22), (2440, 30, 0.08)],
    "carbonate": [(1880, 25, 0.06), (2000, 25, 0.08), (2160, 25, 0.04), (2335, 35, 0.22)],
    DEPOSIT: [(1200, 35, 0.08), (1540, 30, 0.12), (1750, 25, 0.1), (2080, 25, 0.08), (2265, 22, 0.14)],
}


@dataclass(frozen=True)
class Demo:
    header: Path
    target: Path
    library: Path
    truth: pd.DataFrame  # target, row, col, alpha, beta. A stranger has no target.
    deposit: np.ndarray  # its share of each pixel


def make_demo(folder: Path) -> Demo:
    """Write `scene.hdr`, `scene.img`, `library.csv`, and the mineral's `target.csv` and `truth.csv`."""
    header = folder / "scene.hdr"
    ours = header.is_file() and _SIGNATURE in header.read_text(errors="replace")
    if folder.exists() and not ours and (not folder.is_dir() or any(folder.iterdir())):
        raise EcflowError(
            f"{folder} exists and was not made by the demo, so it is left alone. Choose another folder."
        )
    folder.mkdir(parents=True, exist_ok=True)
    rng, (rows, columns, bands) = np.random.default_rng(1), SHAPE
    header.write_text(
        f"ENVI\n{_SIGNATURE}\nsamples = {columns}\nlines = {rows}\nbands = {bands}\nheader offset = 0\n"
        "data type = 4\ninterleave = bil\nbyte order = 0\n"
        "map info = {UTM, 1, 1, 480000, 4160000, 5, 5, 11, North, WGS-84, units=Meters}\n"
        f"wavelength units = Nanometers\nwavelength = {{{', '.join(f'{w:.2f}' for w in WAVELENGTHS)}}}\n"
    )
    library = pd.DataFrame(
        {name: _bright(dips) for name, dips in _ABSORPTIONS.items()},
        pd.Index(WAVELENGTHS.round(2), name="wavelength"),
    ).round(6)
    places = rng.permutation(np.mgrid[0:rows:_CELL, 0:columns:_CELL].reshape(2, -1).T)
    places += rng.integers(5, _CELL - 5, places.shape)
    deposit = _deposit()
    places = places[deposit[tuple(places.T)] == 0]
    truth = _implants(places)
    demo = Demo(header, folder / "target.csv", folder / "library.csv", truth, deposit)
    library.to_csv(demo.library)
    library["mineral"].to_csv(demo.target)
    truth[truth["target"] == "mineral"].drop(columns="target").to_csv(folder / "truth.csv", index=False)

    # No sample is quite like its library spectrum.
    samples = [
        library[name].to_numpy() * (1 + 0.03 * _wiggles(rng, 1)[0]) if name else _stranger(rng)
        for name in [*truth["target"], DEPOSIT]
    ]
    fractions = np.dstack([_cover_fractions(rng, places[-ROOF_COUNT:]) * (1 - deposit[..., None]), deposit])
    _write_pixels(folder / "scene.img", fractions, np.vstack([_covers(), samples.pop()]), truth, samples, rng)
    return demo


def count_found(demo: Demo, objects: pd.DataFrame) -> tuple[int, bool, int]:
    """How many implants have a row of their own name on or beside them, whether the deposit has, and the other rows."""
    offsets = demo.truth[["row", "col"]].to_numpy()[:, None] - objects[["row", "col"]].to_numpy()
    right = np.abs(offsets).max(axis=2, initial=0) <= 1
    right &= demo.truth["target"].to_numpy()[:, None] == objects["target"].to_numpy()
    on_deposit = (objects["target"] == DEPOSIT) & (demo.deposit[objects["row"], objects["col"]] > 0)
    return int(right.any(axis=1).sum()), bool(on_deposit.any()), int((~right.any(axis=0) & ~on_deposit).sum())


def _write_pixels(
    path: Path,
    fractions: np.ndarray,
    covers: np.ndarray,
    truth: pd.DataFrame,
    samples: list[np.ndarray],
    rng: np.random.Generator,
) -> None:
    roughness = np.exp(0.4 * _landscape(rng))
    with open(path, "wb") as binary:
        for top in range(0, SHAPE[0], _STRIP_ROWS):
            own = slice(top, top + _STRIP_ROWS)
            strip = fractions[own] @ covers
            # Bright ground varies more than dark, some districts more than others, and a few pixels far more.
            spread = roughness[own] * np.sqrt(6 / rng.chisquare(8, strip.shape[:2]))
            strip *= 1 + 0.03 * spread[..., None] * _wiggles(rng, spread.size).reshape(strip.shape)
            for one in truth[truth["row"].between(top, own.stop - 1)].itertuples():
                place = one.row - top, one.col
                strip[place] = one.beta * strip[place] + one.alpha * samples[one.Index]
            strip += NOISE * rng.standard_normal(strip.shape)
            binary.write(strip.transpose(0, 2, 1).astype("<f4").tobytes())


def _implants(places: np.ndarray) -> pd.DataFrame:
    """Targets fill 10–30% of a pixel, and strangers 20–60%. Every other one also casts a shadow."""
    kinds = [("mineral", MINERAL_COUNT, 0.1), ("clay", CLAY_COUNT, 0.1), ("", STRANGER_COUNT, 0.2)]
    alpha = np.concatenate([np.linspace(least, 3 * least, count) for _, count, least in kinds])
    return pd.DataFrame(
        {
            "target": [name for name, count, _ in kinds for _ in range(count)],
            "row": places[: len(alpha), 0],
            "col": places[: len(alpha), 1],
            "alpha": alpha.round(3),
            "beta": ((1 - alpha) * np.resize([1, 0.7], len(alpha))).round(3),
        }
    )


def _deposit() -> np.ndarray:
    """A lobed patch that thins towards its rim."""
    down, across = np.indices(SHAPE[:2]) - np.reshape(_DEPOSIT_CENTRE, (2, 1, 1))
    angle = np.arctan2(down, across)
    rim = _DEPOSIT_RADIUS * (1 + 0.25 * np.sin(2 * angle + 1) + 0.15 * np.sin(5 * angle))
    return _DEPOSIT_SHARE * np.sqrt(np.clip(1 - (np.hypot(down, across) / rim) ** 2, 0, 1))


def _cover_fractions(rng: np.random.Generator, roofs: np.ndarray) -> np.ndarray:
    natural = np.exp(4 * np.stack([_landscape(rng) for _ in range(4)], axis=-1) + [0.5, 0.5, 0, -3])
    natural *= (1 + 0.1 * _landscape(rng)[..., None]) / natural.sum(axis=-1, keepdims=True)
    fractions = np.pad(natural, ((0, 0), (0, 0), (0, 2)))
    for number, (row, col) in enumerate(roofs):
        fractions[row - 2 : row + 2, col - 3 : col + 3] = np.eye(6)[4 + number % 2] * rng.uniform(0.7, 1.2)
    return fractions


def _covers() -> np.ndarray:
    """Vegetation, soil, rock, water, and two kinds of roof."""
    ramp = (WAVELENGTHS - 400) / 2100
    wet = 1 - 0.5 * _bump(1440, 60) - 0.7 * _bump(1930, 80)
    leaves = (
        0.04 + 0.06 * _bump(550, 35) + 0.45 / (1 + np.exp((715 - WAVELENGTHS) / 18)) * (1 - 0.75 * ramp) * wet
    )
    soil = 0.08 + 0.3 * np.sqrt(ramp) - 0.03 * _bump(1920, 50)
    rock = 0.2 + 0.1 * _bump(1500, 700) - 0.04 * _bump(1000, 150)
    water = 0.015 + 0.06 * _bump(480, 110)
    tile = 0.06 + 0.35 / (1 + np.exp((590 - WAVELENGTHS) / 25)) - 0.08 * _bump(870, 90)
    return np.array([leaves, soil, rock, water, tile, 0.45 - 0.1 * ramp - 0.12 * _bump(1720, 25)])


def _stranger(rng: np.random.Generator) -> np.ndarray:
    """As bright as the materials that are sought, with four absorptions at random.

    None lies on the main absorption of such a material, since a pixel that has it may well hold that material.
    """
    dips = rng.uniform((500, 15, 0.08), (2450, 60, 0.2), (4, 3))
    main = [max(own, key=itemgetter(2))[0] for own in _ABSORPTIONS.values()]
    if np.abs(dips[:, :1] - main).min() < _LEAST_APART_NM:
        return _stranger(rng)
    return _bright(map(tuple, dips)).clip(0.02)


def _bright(absorptions: Iterable[tuple[float, ...]]) -> np.ndarray:
    dips = sum(depth * _bump(centre, width) for centre, width, depth in absorptions)
    return 0.3 + 0.2 * _bump(1200, 700) - dips


def _bump(centre: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((WAVELENGTHS - centre) / width) ** 2)


def _wiggles(rng: np.random.Generator, count: int) -> np.ndarray:
    """Smooth random curves over the bands, of about unit size."""
    orders = np.arange(1, 25)[:, None]
    return rng.standard_normal((count, len(orders))) @ (
        np.cos(np.pi * orders * np.linspace(0, 1, SHAPE[2])) / orders
    )


def _landscape(rng: np.random.Generator) -> np.ndarray:
    """A random field of unit variance, with more power at large scales."""
    frequency = np.hypot(np.fft.fftfreq(SHAPE[0])[:, None], np.fft.rfftfreq(SHAPE[1]))
    field = np.fft.irfft2(np.fft.rfft2(rng.standard_normal(SHAPE[:2])) / (frequency + 0.006) ** 1.9)
    return (field - field.mean()) / field.std()
