"""What every kind of target offers. All that differs between kinds lives in the subclasses."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from ecflow.errors import EcflowError, first_few
from ecflow.model.bands import Bands


@dataclass(frozen=True)
class Targets(ABC):
    """Named spectra on a scene's bands. The class attributes and methods need no scene."""

    names: list[str]
    spectra: np.ndarray  # (target, band), NaN in the bands that a target does not cover
    notes: list[str] = field(default_factory=list)

    record: ClassVar[Mapping[str, bool]]  # what marks the kind in a result's settings
    default_detectors: ClassVar[tuple[str, ...]]
    # The options of `detect` with which `search` differs.
    search_defaults: ClassVar[Mapping[str, object]] = {}
    hides_background: ClassVar[bool]  # in the share of a pixel that it fills
    follows_mean: ClassVar[bool] = False  # `target` is proportional to the mean, and not constant
    units: ClassVar[str] = ""  # of α, for people
    extra_layers: ClassVar[tuple[str, ...]] = ()  # the maps that `estimates` adds to a result
    layer_attrs: ClassVar[Mapping[str, Mapping[str, str]]]  # of the variables whose meaning the kind decides

    @classmethod
    @abstractmethod
    def match(cls, given: Sequence[Any], bands: Bands, usable: np.ndarray) -> Self:
        """Put a `Library`'s parts on a scene's bands, of which those where `usable` is true may be used."""

    @staticmethod
    @abstractmethod
    def resampled(given: Sequence[Any], bands: Bands) -> xr.DataArray:
        """On (target, band), each with all the bands that it covers, and labelled so that it is still of this kind."""

    @staticmethod
    @abstractmethod
    def target(spectrum: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """t of the model x = βz + αt, on a background of this mean. The two broadcast."""

    @staticmethod
    @abstractmethod
    def strongest_implant(alpha: float) -> float:
        """Where a sweep of strengths around α ends."""

    @staticmethod
    @abstractmethod
    def describe(alpha: float, beta: float) -> str:
        """A pixel's estimates, for a caption."""

    @classmethod
    def default_beta(cls, alpha: float) -> float:
        """The share of the background that is left beside a target of strength α."""
        return 1 - alpha if cls.hides_background else 1.0

    @classmethod
    def check_options(cls, given: Mapping[str, object]) -> None:
        """`given` holds the options of `detect` that are not at their default."""
        if "albedo" in given or "refits" in given:
            raise EcflowError(
                "albedo and refits are for gases. Leave them out, or use a target from gas_target."
            )
        if names := {"gas_masks", "saturation"} & set(given):
            raise EcflowError(f"{min(names)} is for gases. Leave it out, or use a target from gas_target.")

    def brightness_weights(self, mean: np.ndarray) -> np.ndarray:
        """Their product with a pixel is its albedo, x'μ/μ'μ. The bands are the last axis."""
        return mean / np.einsum("...b,...b->...", mean, mean)[..., None]

    def calibrated(self, mean: np.ndarray, whitening: np.ndarray, albedo: bool) -> Self:
        """With whatever `estimates` needs to know of the scene's filter."""
        return self

    def estimates(self, alpha: np.ndarray, tt: np.ndarray, albedo: np.ndarray) -> dict[str, np.ndarray]:
        """The maps `alpha` and `extra_layers`, from a detector's α and the pixels' projections."""
        return {"alpha": alpha}

    @property
    def covered(self) -> np.ndarray:
        """The bands in which every spectrum has a value."""
        return np.isfinite(self.spectra).all(axis=0)

    @property
    def stored_spectra(self) -> np.ndarray:
        """A result's `target_spectrum`."""
        return self.spectra

    def at(self, mean: np.ndarray) -> np.ndarray:
        """Each t, as (target, band), on a background of this mean."""
        return self.target(self.spectra, mean)

    def within(self, used: np.ndarray) -> Self:
        """In the bands where `used` is true."""
        return replace(self, spectra=self.spectra[:, used])

    def completed(self, used: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> Self:
        """With a value in every band used, given the scene's statistics in those."""
        return self

    def check_against(self, mean: np.ndarray, deviation: np.ndarray) -> None:
        """Refuse, or warn of, what the scene's statistics show to be wrong."""
        for name, spectrum in zip(self.names, self.spectra, strict=True):
            if not spectrum.any():
                raise EcflowError(
                    f"Target {name!r} is zero in every band used. Check its file and the bands."
                )


def unique_names(names: Sequence[str]) -> list[str]:
    """The names, with (2), (3) and so on after repeats."""
    taken, seen, result = set(names), dict[str, int](), []
    for name in names:
        fresh = name
        while name in seen and fresh in taken:
            seen[name] += 1
            fresh = f"{name} ({seen[name]})"
        seen.setdefault(name, 1)
        taken.add(fresh)
        result.append(fresh)
    return result


def some(names: Sequence[str], chosen: np.ndarray | np.bool_ | None = None) -> str:
    """The names, or those where `chosen` is true, as the subject of a message."""
    picked = list(names) if chosen is None else [names[index] for index in np.flatnonzero(chosen).tolist()]
    return f"target{'s' * (len(picked) != 1)} {first_few([repr(str(name)) for name in picked], 3)}"
