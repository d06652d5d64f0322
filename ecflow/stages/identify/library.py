"""The spectra that compete for each pixel, and the materials that they stand for."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from ecflow.model.groups import materials_of, redundant_mixtures
from ecflow.stages.identify import recipe
from ecflow.stages.identify.options import Groups
from ecflow.stages.identify.rivals import SHADE, ordinary_ground

# A spectrum that lacks up to this share of some bands is filled in, and counts as covering them.
SMALL_GAP = 0.07
# Spectra that lack more are fitted on their own bands. Past so many sets of bands, a rare set gives way to the widest
# one within it.
MOST_BAND_SETS = 4
FEWEST_BANDS = 5


class Role(IntEnum):
    TARGET = 0
    CONFUSER = 1
    RIVAL = 2


@dataclass(frozen=True)
class MaterialLibrary:
    wavelengths: np.ndarray  # of the bands used
    spectra: np.ndarray  # (spectrum, band), with the gaps filled. The targets come first
    known: np.ndarray  # likewise: false in the gaps
    labels: list[str]  # of the targets' and the confusers' spectra
    material: np.ndarray  # of each spectrum, as an index into the two below
    names: list[str]
    role: np.ndarray
    competes: np.ndarray  # for each spectrum
    errors: np.ndarray  # relative, of each band, if a model of the atmosphere gave the reflectance

    @classmethod
    def of(
        cls,
        targets: pd.DataFrame,
        confusers: pd.DataFrame,
        groups: Groups | None,
        wavelengths: np.ndarray,
        white: float | None,
        errors: np.ndarray,
    ) -> Self:
        """From spectra in rows, by name. `white` is the value of a reflectance of 1, if the scene is reflectance."""
        labels = [*targets.index, *confusers.index]
        materials = np.array(materials_of(labels, groups), object)
        sought, others = materials[: len(targets)], materials[len(targets) :]
        if groups is None:
            # Equal names are chance: unnamed spectra are all called "target".
            others = np.where(confusers.index.isin(targets.index), others + " (confuser)", others)
        rivals = [(SHADE, np.zeros(len(wavelengths)))]
        rivals += [(name, white * own) for name, own in ordinary_ground(wavelengths)] if white else []
        material, names = pd.factorize(np.concatenate([sought, others]))
        role = np.where(np.arange(len(names)) <= material[: len(sought)].max(), Role.TARGET, Role.CONFUSER)
        kinds, kind_names = pd.factorize(np.array([name for name, _ in rivals], object))
        spectra = np.vstack([targets.to_numpy(), confusers.to_numpy(), *(own for _, own in rivals)])
        known, material = np.isfinite(spectra), np.append(material, kinds + len(names))

        competes = known.sum(axis=1) >= min(FEWEST_BANDS, len(wavelengths))
        competes[: len(labels)] &= ~redundant_mixtures(labels, list(materials))
        # A confuser that is a target too counts as the target.
        same = {row.tobytes() for row in spectra[: len(sought)]}
        for row in range(len(sought), len(materials)):
            competes[row] &= spectra[row].tobytes() not in same
        role = np.append(role, [Role.RIVAL] * len(kind_names))
        filled = _filled(spectra, wavelengths)
        return cls(
            wavelengths, filled, known, labels, material, [*names, *kind_names], role, competes, errors
        )

    def without(self, spectra: np.ndarray) -> Self:
        return replace(self, competes=self.competes & ~spectra)

    @cached_property
    def is_sought(self) -> np.ndarray:
        """For each material."""
        return self.role == Role.TARGET

    @cached_property
    def is_rival(self) -> np.ndarray:
        """For each spectrum."""
        return self.role[self.material] == Role.RIVAL

    @cached_property
    def prior(self) -> np.ndarray:
        """Of each material. The library's add up to 1."""
        weights = np.minimum(np.bincount(self.material), recipe.COMMON)
        is_rival = self.role == Role.RIVAL
        return np.where(
            is_rival, max(recipe.RIVAL_SHARE, 1 / (~is_rival).sum()), weights / weights[~is_rival].sum()
        )

    def covering(self, bands: np.ndarray) -> np.ndarray:
        """True for the spectra that compete on these bands."""
        return self.competes & (self.known[:, bands].mean(axis=1) >= 1 - SMALL_GAP)

    def band_sets(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Sets of bands, the widest first, each with the spectra for which it is the widest.

        A short spectrum gets no set if its material has a longer one.
        """
        widths = self.known.sum(axis=1)
        waiting = self.competes & ~self.is_rival
        for number in range(len(waiting)):
            if not waiting.any():
                return
            own = np.flatnonzero(waiting)
            bands = self.known[own[widths[own].argmax()]]
            if number >= MOST_BAND_SETS - 1:
                # The narrowest of those that overlap it serves the most spectra.
                inside = own[~(self.known[own] & ~bands).any(axis=1)]
                bands = self.known[inside[np.argsort(widths[inside])[len(inside) // 10]]]
            served = self.covering(bands) & waiting
            yield bands, served
            waiting &= ~np.isin(self.material, self.material[served])


def _filled(spectra: np.ndarray, wavelengths: np.ndarray) -> np.ndarray:
    missing, order = np.isnan(spectra), np.argsort(wavelengths)
    for row in np.flatnonzero(missing.any(axis=1)):
        known = order[~missing[row, order]]
        spectra[row] = np.interp(wavelengths, wavelengths[known], spectra[row, known]) if len(known) else 0
    return spectra
