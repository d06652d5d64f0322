"""One pixel beside its surroundings, its target, and the mixture of the two that was fitted."""

from dataclasses import dataclass, replace

import numpy as np

from ecflow.model.bands import Bands
from ecflow.model.result import Result
from ecflow.model.targets import Targets, recorded_kind
from ecflow.stages.scene_link import Surroundings

Estimates = tuple[float, float]  # α and β; NaN where the detector gives none

# The background is taken from outside this many pixels, which may share the target, and up to this many.
_GUARD, _REACH = 2, 6
# The ground under a target is unknown. The neighbours that best complete the mixture stand for it, each made
# brighter or darker by up to a factor.
BEST_NEIGHBOURS, MOST_RESCALED = 8, 2.0


@dataclass(frozen=True)
class Evidence:
    """Spectra are NaN in the bands that were not used."""

    around: Surroundings
    wavelengths: np.ndarray | None
    pixel: np.ndarray
    background: np.ndarray
    target: np.ndarray | None = None  # of a solid
    mixture: np.ndarray | None = None
    fit: str = ""  # the mixture's parameters, in words


def gather_evidence(
    around: Surroundings,
    bands: Bands,
    result: Result | None = None,
    target: str | None = None,
    estimates: Estimates = (np.nan, np.nan),
) -> Evidence:
    """Where the detector has no estimates, α is fitted by least squares."""
    if result and result.settings.get("transform"):
        # The pixel is drawn as it was read, and the detector's estimates are of what it became.
        result, estimates = result.untransformed, (np.nan, np.nan)
    used = None if result is None else result.bands_used
    used = bands.candidates() if used is None else used
    mean = result.dataset["mean"].values[None] if result and "mean" in result.dataset else None
    spectra = np.where(used, around.values.astype(float), np.nan)
    pixel, ring = spectra[around.place], ring_around(spectra, *around.place)
    if not len(ring):
        ring = np.full((1, len(used)), np.nan) if mean is None else mean
    seen = Evidence(around, bands.wavelengths, pixel, np.median(ring, axis=0))
    if result is None or target is None or "target_spectrum" not in result.dataset:
        return seen
    spectrum = np.where(used, result.dataset["target_spectrum"].values[result.targets.index(target)], np.nan)
    if not np.nan_to_num(spectrum * pixel).any():
        return seen

    kind = recorded_kind(result.settings)
    if not kind.hides_background and mean is not None:
        # A plume covers the neighbours too.
        ring = mean
    model = _DrawnMixture(kind, pixel, spectrum, *estimates)
    ring = ring if np.isnan(model.alpha) else model.rescaled(ring)
    misfit = np.nansum((model.fit(ring)[0] - pixel) ** 2, axis=1)
    background = ring[np.argsort(misfit)[:BEST_NEIGHBOURS]].mean(axis=0)
    mixture, alpha, beta = (part[0] for part in model.fit(background[None]))
    fit = kind.describe(alpha, beta) + (", by least squares" if np.isnan(model.alpha) else "")
    shown = None if kind.follows_mean else spectrum
    return replace(seen, background=background, target=shown, mixture=mixture, fit=fit)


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
        return grounds * np.clip(least_squares(own, seen), 1 / MOST_RESCALED, MOST_RESCALED)[:, None]

    def fit(self, grounds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mixtures, α and β."""
        targets, ones = self.kind.target(self.spectrum, grounds), np.ones(len(grounds))
        if not np.isnan(self.alpha):
            alpha, beta = self.alpha * ones, self.beta * ones
        elif self.kind.hides_background:
            alpha = np.clip(least_squares(targets - grounds, self.pixel - grounds), 0, 1)
            beta = 1 - alpha
        else:
            alpha, beta = least_squares(targets, self.pixel - grounds), ones
        return beta[:, None] * grounds + alpha[:, None] * targets, alpha, beta


def least_squares(directions: np.ndarray, seen: np.ndarray) -> np.ndarray:
    return np.nansum(directions * seen, axis=1) / np.maximum(np.nansum(directions**2, axis=1), 1e-300)


def ring_around(spectra: np.ndarray, row: int, col: int) -> np.ndarray:
    """The pixels around one, less those that lack a band which others have."""
    rows, columns = np.indices(spectra.shape[:2])
    distance = np.maximum(np.abs(rows - row), np.abs(columns - col))
    ring = spectra[(distance > _GUARD) & (distance <= _REACH)]
    ring = ring[np.nan_to_num(ring).any(axis=1)]
    known = np.isfinite(ring)
    return ring[(known == known.any(axis=0)).all(axis=1)]
