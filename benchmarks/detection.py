"""Detection rates on real scenes, for every detector and background. docs/benchmarks.md has the method.

The scenes are read from $ECFLOW_TEST_DATA, and from the folder `field` beside it.
Name some of TABLES to make only those.
"""

import itertools
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import io, ndimage

import ecflow
from benchmarks.harness import publish
from benchmarks.real_data import DATA, ordway_swisher, potsdam, require_data, usgs
from ecflow.backgrounds import multiscale
from ecflow.detectors import auto
from ecflow.detectors.table import RECIPES

SCENES = (
    *("sandiego1", "sandiego2", "hydice_urban", "abu_airport1"),
    *("abu_beach2", "abu_urban1", "abu_beach4_pavia", "belcher_gf5"),
    *("abu_airport3", "abu_urban3"),
)
PROTOCOLS = ("Objects", "Faint", "Shaded")
DETECTORS = (
    *("clairvoyant(alpha=0.2, beta=0.8)" if name == "clairvoyant" else name for name in RECIPES),
    *("ec-ftmf(noise=0.9)", "ec-2spade(noise=0.9)"),
)
USUAL = ("auto", "ace", "ec-2spade")
BACKGROUNDS: dict[str, dict[str, object]] = {
    "`global`": {},
    "`semi-local`": {"background": "semi-local", "window": 21, "guard": 7},
    "`local`, `step=3`": {"background": "local", "window": 35, "guard": 5, "step": 3},
    "`multiscale`": {"background": "multiscale"},
    "`columnwise`": {"background": "columnwise", "group": 20},
    "`classes`": {"background": "classes", "classes": 4},
}
SHORTCUTS: dict[str, dict[str, object]] = {
    "Exact": {},
    '`precision="float32"`': {"precision": "float32"},
    "`sample=0.1`": {"sample": 0.1},
}
FALSE_ALARM_RATE = 1e-3
# What each scene's constants are chosen from, on the other scenes.
CLEAR_SIGMAS = (3.2, 3.4, 3.6, 3.8, 4.0)
OUTLIER_RATIOS = (8, 10, 12)  # at 16 a plain object of 7 × 7 pixels erases itself
RIDGES = (0.1, 0.3, 1)
LEAST_SHARE_OF_ACE = 0.9
LEAST_OBJECT_RATE = 0.3
# Seeds that took no part in the design.
SEEDS = (101, 102, 103)
SIGMAS, MOST_FRACTION, SHADE = 4, 0.5, 0.4
BLURS = (0.4, 0.7)  # the range of σ, in pixels
PIXELS_AN_IMPLANT, LEAST_APART = 170, 6
SIGNAL_COMPONENTS = 10


@dataclass(frozen=True)
class Trial:
    """A cube and targets for a detector to see, and the truth that it does not."""

    protocol: str
    cube: np.ndarray
    targets: np.ndarray  # (target, band)
    present: np.ndarray  # (target, y, x): the test pixels
    absent: np.ndarray  # (y, x)
    mask: np.ndarray | None = None

    def rates(self, detectors: Sequence[str], **options: object) -> np.ndarray:
        result = ecflow.detect(self.cube, self.targets, detectors=detectors, mask=self.mask, **options)
        scores = np.nan_to_num(result.score.values, nan=-np.inf)
        thresholds = np.quantile(scores[..., self.absent], 1 - FALSE_ALARM_RATE, axis=-1, method="higher")
        found = scores > thresholds[..., None, None]
        if self.protocol != "Objects":
            found = ndimage.maximum_filter(found, (1, 1, 3, 3))
        return ((found & self.present).sum(axis=(2, 3)) / self.present.sum(axis=(1, 2))).mean(axis=1)


def objects(cube: np.ndarray, truth: np.ndarray) -> Trial:
    labels, _ = ndimage.label(truth, np.ones((3, 3)))
    largest = 1 + np.argsort(-np.bincount(labels[truth] - 1), kind="stable")[:3]
    targets = np.stack([cube[labels == label].mean(axis=0) for label in largest])
    return Trial("Objects", cube, targets, truth & (labels != largest[:, None, None]), ~truth)


def scattered(allowed: np.ndarray, rng: np.random.Generator) -> Iterator[tuple[int, int]]:
    """Random places that keep their distance, since a background could profit from a regular pattern."""
    free = ndimage.binary_erosion(allowed, np.ones((3, 3)))
    for _ in range(allowed.sum() // PIXELS_AN_IMPLANT):
        row, column = rng.choice(np.argwhere(free))
        top, left = max(row - LEAST_APART + 1, 0), max(column - LEAST_APART + 1, 0)
        free[top : row + LEAST_APART, left : column + LEAST_APART] = False
        yield row, column


def implants(protocol: str, cube: np.ndarray, clear: np.ndarray, target: np.ndarray, seed: int) -> Trial:
    """Blurred, and hiding only the ground's signal, so that the sensor's noise stays."""
    rng, mean, covariance = np.random.default_rng(seed), cube[clear].mean(axis=0), np.cov(cube[clear].T)
    alpha = min(SIGMAS / np.sqrt((target - mean) @ np.linalg.solve(covariance, target - mean)), MOST_FRACTION)
    hidden = 1 - (1 - alpha) * (1 - SHADE * (protocol == "Shaded"))
    signal = np.linalg.eigh(covariance)[1][:, -SIGNAL_COMPONENTS:]
    mixed, present = cube.copy(), np.zeros_like(clear)
    for row, column in scattered(clear, rng):
        sigma, offsets = rng.uniform(*BLURS), rng.uniform(-0.5, 0.5, 2)
        down, across = (
            np.exp(((offset**2) - (np.arange(-1, 2) - offset) ** 2) / (2 * sigma**2)) for offset in offsets
        )
        around = np.s_[row - 1 : row + 2, column - 1 : column + 2]
        ground = (cube[around] - mean) @ signal @ signal.T + mean
        mixed[around] += np.outer(down, across)[..., None] * (alpha * target - hidden * ground)
        present[row, column] = True
    absent = clear & ~ndimage.maximum_filter(present, 3)
    return Trial(protocol, mixed, target[None], present[None], absent, ~clear)


def implant_trials(
    cube: np.ndarray, clear: np.ndarray, target: np.ndarray, seeds: Sequence[int]
) -> list[Trial]:
    return [implants(protocol, cube, clear, target, seed) for protocol in PROTOCOLS[1:] for seed in seeds]


def scene_file(folder: Path, scene: str) -> Path:
    own = folder / f"{scene}.mat"
    return own if own.exists() else folder.resolve().parents[1] / "field" / "scenes" / own.name


def labelled_trials(path: Path, seeds: Sequence[int]) -> list[Trial]:
    stored = io.loadmat(path)
    cube, truth = stored["data"].astype(float), stored["map"] > 0
    # An implant is a faint copy of a real object's rim, which would count as a false alarm: mask those.
    clear = ~ndimage.maximum_filter(truth, 5)
    return [objects(cube, truth), *implant_trials(cube, clear, cube[truth].mean(axis=0), seeds)]


def mean_rates(trials: Sequence[Trial], detectors: Sequence[str], **options: object) -> np.ndarray:
    """On (detector, protocol); NaN for a protocol without a trial."""
    rates = defaultdict(list)
    for trial in trials:
        rates[trial.protocol].append(trial.rates(detectors, **options))
    none = [np.full(len(detectors), np.nan)]
    return np.transpose([np.mean(rates.get(protocol, none), axis=0) for protocol in PROTOCOLS])


def measure(folder: Path, detectors: Sequence[str], seeds: Sequence[int], **options: object) -> np.ndarray:
    """Detection rates on (detector, protocol, scene)."""
    trials = (labelled_trials(scene_file(folder, scene), seeds) for scene in SCENES)
    return np.stack([mean_rates(some, detectors, **options) for some in trials], axis=2)


def triple(rates: np.ndarray) -> str:
    return "/".join("–" if np.isnan(rate) else f"{rate:.2f}" for rate in rates)


def with_global_background(folder: Path) -> None:
    means = measure(folder, DETECTORS, SEEDS).mean(axis=2).round(2)
    rows = [
        [
            f"`{name}`",
            *(f"**{r:.2f}**" if r == top else f"{r:.2f}" for r, top in zip(row, means.max(0), strict=True)),
        ]
        for name, row in zip(DETECTORS, means, strict=True)
    ]
    publish("detection-rates", ["Detector", *PROTOCOLS], rows)


def auto_with_each_scene_left_out(folder: Path) -> None:
    """The other scenes choose the ceiling that finds most objects, of those that keep up with `ace` on each."""
    ace = measure(folder, ["ace"], SEEDS)[0]
    rates = {}
    for sigmas in CLEAR_SIGMAS:
        with mock.patch.object(auto, "CLEAR_SIGMAS", sigmas):
            rates[sigmas] = measure(folder, ["auto"], SEEDS)[0]
    rows = []
    found = []
    for index, scene in enumerate(SCENES):
        others = np.arange(len(SCENES)) != index
        safe = [one for one in rates if (rates[one][1] >= LEAST_SHARE_OF_ACE * ace[1])[others].all()]
        chosen = max(safe, key=lambda one: rates[one][0, others].mean())
        found.append(rates[chosen][:, index])
        rows.append([f"`{scene}`", chosen, triple(found[-1]), triple(ace[:, index])])
    rows.append(["Mean", "", triple(np.mean(found, axis=0)), triple(ace.mean(axis=1))])
    publish("detection-auto-left-out", ["Left out", "Ceiling", "`auto`", "`ace`"], rows)


def multiscale_with_each_scene_left_out(folder: Path) -> None:
    """The other scenes choose the constants with which `ace` finds most faint targets, and enough objects."""
    scenes = {f"`{scene}`": labelled_trials(scene_file(folder, scene), SEEDS) for scene in SCENES}
    scenes |= dict(other_trials(folder.parent))
    rates = {}
    for ratio, ridge in itertools.product(OUTLIER_RATIOS, RIDGES):
        with mock.patch.multiple(multiscale, OUTLIER_RATIO=ratio, RIDGE=ridge):
            unshaded = ([one for one in trials if one.protocol != "Shaded"] for trials in scenes.values())
            rates[ratio, ridge] = np.array(
                [mean_rates(some, ["ace"], background="multiscale")[0] for some in unshaded]
            )
    rows = []
    found = []
    for index, scene in enumerate(scenes):
        others = {one: np.nanmean(np.delete(rates[one][:, :2], index, axis=0), axis=0) for one in rates}
        safe = [one for one in others if others[one][0] >= LEAST_OBJECT_RATE]
        chosen = max(safe, key=lambda one: others[one][1])
        found.append(rates[chosen][index, :2])
        rows.append([scene, "{}, {}".format(*chosen), triple(found[-1])])
    rows.append(["Mean", "", triple(np.nanmean(found, axis=0))])
    publish(
        "detection-multiscale-left-out",
        ["Left out", "Ratio and ridge", "`ace`: Objects/Faint"],
        rows,
    )


def with_each_background(folder: Path) -> None:
    rows = [
        [name, *map(triple, measure(folder, USUAL, SEEDS, **options).mean(axis=2))]
        for name, options in BACKGROUNDS.items()
    ]
    publish("detection-backgrounds", ["Background", *(f"`{name}`" for name in USUAL)], rows)


def with_shortcuts(folder: Path) -> None:
    """These scenes are so small that `sample` is raised, to the fewest pixels that it ever takes."""
    rows, stored = [], [io.loadmat(scene_file(folder, scene)) for scene in SCENES]
    for name, options in SHORTCUTS.items():
        errors = []
        for cube, truth in ((one["data"], one["map"] > 0) for one in stored):
            own, exact = (
                ecflow.detect(cube, cube[truth].mean(axis=0), detectors="ace", **given).score.values
                for given in (options, {})
            )
            errors.append(np.nanstd(own - exact) / np.nanstd(exact))
        rates = measure(folder, ("ace", "auto"), SEEDS, **options).mean(axis=2)
        rows.append([name, f"{max(errors):.1g}", *map(triple, rates)])
    publish("detection-shortcuts", ["Run", "Worst scene's error in `ace`, σ", "`ace`", "`auto`"], rows)


def other_trials(data: Path) -> Iterator[tuple[str, list[Trial]]]:
    """Scenes of other sensors, with field and laboratory spectra."""
    cube = ecflow.open_scene(data / "hysu" / "Full.tif")["cube"].values.astype(float)
    table = np.loadtxt(data / "hysu" / "DLR_HySU_SVC_ASCII.txt", comments=("ENVI", "Column"))
    spectra, masks = table[:, 1:6].T / 1e4, io.loadmat(data / "hysu" / "masks.mat")
    clear = np.isfinite(cube).all(axis=2) & ~ndimage.maximum_filter(masks["targetsROI"] > 0, 3)
    # The panels of 3, 2 and 1 m, under pixels of 0.7 m.
    panels = (np.moveaxis(masks["materials"], 2, 0) > 0) & np.isin(masks["targetsROI"], (1, 2, 3))
    yield (
        "HySU",
        [Trial("Objects", cube, spectra, panels, clear), *implant_trials(cube, clear, spectra[1], SEEDS)],
    )

    stored = io.loadmat(data / "scenes" / "muufl_sub.mat")
    cloth = io.loadmat(data / "scenes" / "muufl_demo.mat")["tgt_spectra"].ravel()
    yield "MUUFL", implant_trials(stored["hsi_img_sub"].astype(float), stored["mask_sub"] > 0, cloth, SEEDS)

    stored = io.loadmat(data / "backgrounds" / "salton_sea.mat")
    good = stored["bbl"].ravel() > 0
    grounds = {"Salton Sea": (stored["I"][..., good], 1000 * stored["wl"].ravel()[good])}
    for name, scene in (("Potsdam", potsdam()), ("Ordway-Swisher", ordway_swisher())):
        grounds[name] = scene.values, scene["wavelength"].values
    for name, (cube, wavelengths) in grounds.items():
        yield (
            name,
            implant_trials(cube, np.isfinite(cube).all(axis=2), usgs("Buddingtonite", wavelengths), SEEDS),
        )


def on_other_scenes(folder: Path) -> None:
    detectors = ("auto", "ace")
    rows = [
        [name, *map(triple, mean_rates(trials, detectors))] for name, trials in other_trials(folder.parent)
    ]
    publish("detection-other-scenes", ["Scene", *(f"`{name}`" for name in detectors)], rows)


TABLES = {
    "global": with_global_background,
    "auto-left-out": auto_with_each_scene_left_out,
    "multiscale-left-out": multiscale_with_each_scene_left_out,
    "other-scenes": on_other_scenes,
    "backgrounds": with_each_background,
    "shortcuts": with_shortcuts,
}

if __name__ == "__main__":
    require_data()
    warnings.simplefilter("ignore", ecflow.EcflowWarning)
    for table in [name for name in sys.argv[1:] if name != "--record"] or TABLES:
        TABLES[table](DATA / "scenes")
