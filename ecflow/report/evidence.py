"""Evidence for any pixel, from its surroundings in the scene. A search's objects bring their own."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ecflow.model.objects import Evidence, Objects
from ecflow.model.result import Result
from ecflow.model.scene import Scene
from ecflow.model.targets import Targets, recorded_kind
from ecflow.stages.pictures import Rgb, with_pictures
from ecflow.stages.scene_link import Surroundings, read_surroundings

Estimates = tuple[float, float]  # α and β; NaN where the detector gives none

# The ground is taken from outside this many pixels, which may share the target, and up to this many.
_GUARD, _REACH = 2, 6
SIDE = 2 * _REACH + 1
# The ground under a target is unknown. The neighbours that best complete the mixture stand for it, each made
# brighter or darker by up to a factor.
BEST_NEIGHBOURS, MOST_RESCALED = 8, 2.0
_READ_AT_ONCE = 256
_LOADING = 1e-9


def with_ids(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of `find` have none."""
    return table if "id" in table else table.assign(id=[f"d{number}" for number in range(len(table))])


def with_evidence(objects: Objects, scene: Scene, result: Result | None, rgb: Rgb = None) -> Objects:
    """For rows that have only their pixels: those of `find`, or of a table that was read from a file."""
    evidence = {}
    for start in range(0, len(objects.rows), _READ_AT_ONCE):
        rows = objects.rows.iloc[start : start + _READ_AT_ONCE].to_dict("records")
        surroundings = read_surroundings(scene, [(row["row"], row["col"]) for row in rows], SIDE)
        for row, around in zip(rows, surroundings, strict=True):
            estimates = row.get("alpha", np.nan), row.get("beta", np.nan)
            seen, _ = gather_evidence(around, scene, result, row.get("spectrum", row["target"]), estimates)
            own = objects.evidence[row["id"]]
            evidence[row["id"]] = replace(seen, positions=own.positions, fractions=own.fractions)
    wavelengths = None if scene.bands.wavelengths is None else scene.bands.wavelengths.tolist()
    objects = Objects(objects.rows, evidence, replace(objects.facts, wavelengths=wavelengths))
    return with_pictures(objects, scene, result.untransformed.bands_used if result else None, rgb)


def likeliest_target(result: Result, around: Surroundings) -> str:
    """By ACE, which costs nothing for one pixel, and compares between targets as other scores do not."""
    stored, used = result.untransformed.dataset, result.untransformed.bands_used
    if len(result.targets) == 1 or used is None or "target_spectrum" not in stored:
        return result.targets[0]
    if {"mean", "covariance"} <= set(stored) and not result.settings.get("transform"):
        mean = stored["mean"].values[used]
        covariance = stored["covariance"].values[np.ix_(used, used)]
    else:
        mean = np.nanmedian(around.values[..., used], axis=(0, 1))
        covariance = np.eye(len(mean))
    targets = recorded_kind(result.settings).target(stored["target_spectrum"].values[:, used], mean)
    steps = np.nan_to_num(targets - mean if recorded_kind(result.settings).hides_background else targets)
    filters = steps @ np.linalg.pinv(covariance, _LOADING, hermitian=True)
    lengths = np.sqrt(np.maximum((filters * steps).sum(axis=1), 1e-300))
    return result.targets[
        np.argmax(filters @ np.nan_to_num(around.values[around.place][used] - mean) / lengths)
    ]


def gather_evidence(
    around: Surroundings,
    scene: Scene,
    result: Result | None = None,
    target: str | None = None,
    estimates: Estimates = (np.nan, np.nan),
) -> tuple[Evidence, str]:
    """With the mixture's parameters in words. Where the detector has no estimates, α is fitted by least squares."""
    if result and result.settings.get("transform"):
        # The pixel is drawn as it was read, and the detector's estimates are of what it became.
        result = result.untransformed
        estimates = np.nan, np.nan
    used = None if result is None else result.bands_used
    used = scene.bands.candidates() if used is None else used
    mean = result.dataset["mean"].values[None] if result and "mean" in result.dataset else None
    spectra = np.where(used, around.values.astype(float), np.nan)
    pixel = spectra[around.place].copy()
    ring = _ring_around(spectra, *around.place)
    if not len(ring):
        ring = np.full((1, len(used)), np.nan) if mean is None else mean
    position = np.array([around.row * scene.shape[1] + around.col])
    seen = Evidence(position, np.full(1, np.nan), pixel, np.median(ring, axis=0))
    if result is None or "target_spectrum" not in result.dataset or target not in result.targets:
        return seen, ""
    spectrum = np.where(used, result.dataset["target_spectrum"].values[result.targets.index(target)], np.nan)
    if not np.nan_to_num(spectrum * pixel).any():
        return seen, ""

    kind = recorded_kind(result.settings)
    if not kind.hides_background and mean is not None:
        # A plume covers the neighbours too.
        ring = mean
    model = _DrawnMixture(kind, pixel, spectrum, *estimates)
    ring = ring if np.isnan(model.alpha) else model.rescaled(ring)
    misfit = np.nansum((model.fit(ring)[0] - pixel) ** 2, axis=1)
    ground = ring[np.argsort(misfit)[:BEST_NEIGHBOURS]].mean(axis=0)
    mixture, alpha, beta = (part[0] for part in model.fit(ground[None]))
    words = kind.describe(alpha, beta) + (", by least squares" if np.isnan(model.alpha) else "")
    return replace(
        seen, ground=ground, spectrum=None if kind.follows_mean else spectrum, model=mixture
    ), words


@dataclass(frozen=True)
class _DrawnMixture:
    """pixel = β·ground + α·t, on each of some (n, band) grounds."""

    kind: type[Targets]
    pixel: np.ndarray
    spectrum: np.ndarray
    alpha: float
    beta: float

    def rescaled(self, grounds: np.ndarray) -> np.ndarray:
        """Each at the brightness that fits best, which a detector cannot tell from β."""
        added = self.alpha * self.kind.target(self.spectrum, grounds)
        if self.kind.follows_mean:
            own, seen = grounds + added, self.pixel
        else:
            own, seen = self.beta * grounds, self.pixel - added
        return grounds * np.clip(_least_squares(own, seen), 1 / MOST_RESCALED, MOST_RESCALED)[:, None]

    def fit(self, grounds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mixtures, α and β."""
        targets, ones = self.kind.target(self.spectrum, grounds), np.ones(len(grounds))
        if not np.isnan(self.alpha):
            alpha, beta = self.alpha * ones, self.beta * ones
        elif self.kind.hides_background:
            alpha = np.clip(_least_squares(targets - grounds, self.pixel - grounds), 0, 1)
            beta = 1 - alpha
        else:
            alpha, beta = _least_squares(targets, self.pixel - grounds), ones
        return beta[:, None] * grounds + alpha[:, None] * targets, alpha, beta


def _least_squares(directions: np.ndarray, seen: np.ndarray) -> np.ndarray:
    return np.nansum(directions * seen, axis=1) / np.maximum(np.nansum(directions**2, axis=1), 1e-300)


def _ring_around(spectra: np.ndarray, row: int, col: int) -> np.ndarray:
    """The pixels around one, less those that lack a band which others have."""
    rows, columns = np.indices(spectra.shape[:2])
    distance = np.maximum(np.abs(rows - row), np.abs(columns - col))
    ring = spectra[(distance > _GUARD) & (distance <= _REACH)]
    ring = ring[np.nan_to_num(ring).any(axis=1)]
    known = np.isfinite(ring)
    return ring[(known == known.any(axis=0)).all(axis=1)]
