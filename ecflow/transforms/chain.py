"""The transforms of a run, one after another: as they are chosen, planned, and fitted to the scene."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ecflow.backgrounds.block import SLAB_PIXELS
from ecflow.errors import EcflowError, suggest
from ecflow.model.bands import Bands
from ecflow.model.option_kinds import MAX_TEXT, called_arguments, called_name
from ecflow.transforms.base import SpectralFunction, Transform, UsedBands
from ecflow.transforms.built_in import BUILT_IN
from ecflow.transforms.user_function import UserFunction

MAX_STEPS = 16
# These turn the scene alone into reflectance.
EMPIRICAL_LINE = "empirical-line"
ATMOSPHERE = "atmosphere"


def choose_transforms(given: object) -> list[Transform]:
    """From a name with its parameters or a function, or a list of those. A calibration is no step."""
    listed = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if len(listed) > MAX_STEPS:
        raise EcflowError(f"transform may have at most {MAX_STEPS} steps, not {len(listed)}.")
    listed = listed[1:] if calibration_in(listed) else listed
    return [UserFunction(choice) if callable(choice) else _built_in(choice) for choice in listed]


def calibration_in(transform: object) -> str | None:
    """The first of the given steps, if it gives reflectance. Anywhere else, or with parameters, that is an error."""
    steps = list(transform) if isinstance(transform, list | tuple) else [transform]
    found = None
    for index, step in enumerate(steps):
        if isinstance(step, str) and (name := called_name(step)) in (EMPIRICAL_LINE, ATMOSPHERE):
            if index:
                raise EcflowError(
                    f"{name} works on the scene as it was measured. Give it once, as the first transform."
                )
            if step.partition("(")[2].strip(" )"):
                options = "solar_zenith" if name == ATMOSPHERE else "reference_regions and reference_spectra"
                raise EcflowError(f"{name} has no parameters. Give it {options}.")
            found = name
    return found


def _built_in(text: object) -> Transform:
    name = called_name(text) if isinstance(text, str) and len(text) <= MAX_TEXT else ""
    if name not in BUILT_IN:
        known = [*BUILT_IN, EMPIRICAL_LINE, ATMOSPHERE]
        raise EcflowError(
            f"Unknown transform {repr(text)[:80]}.{suggest(name, known)} Choose from {', '.join(known)}, "
            "or in Python pass a function of the spectrum."
        )
    kind = BUILT_IN[name]
    try:
        return kind.of(called_arguments(str(text), kind.declared(), "smooth(window=7, order=2)"))
    except EcflowError as error:
        raise EcflowError(f"The transform {name}: {error}") from None


@dataclass(frozen=True)
class FittedChain:
    """The steps so far, ready for the bands that turned out to hold data."""

    used: np.ndarray  # true for each of the scene's bands that goes in
    output: UsedBands
    functions: tuple[SpectralFunction, ...] = ()
    learned: tuple[np.ndarray | None, ...] = ()

    @classmethod
    def start(cls, used: np.ndarray, wavelengths: np.ndarray | None) -> "FittedChain":
        return cls(used, UsedBands(np.flatnonzero(used), None if wavelengths is None else wavelengths[used]))

    def then(self, step: Transform, learned: np.ndarray | None = None) -> "FittedChain":
        functions = *self.functions, step.function(self.output, learned)
        return FittedChain(self.used, step.output(self.output), functions, (*self.learned, learned))

    def apply(self, values: np.ndarray, count: int, first_band: int = 0) -> np.ndarray:
        """From (y, x, band) values that start at `first_band`, to `count` bands. NaN marks all that has no value."""
        taken, positions = np.flatnonzero(self.used) - first_band, self.output.positions
        height, width, _ = values.shape
        out, rows = np.full((height * width, count), np.nan), max(1, SLAB_PIXELS // width)
        for top in range(0, height, rows):
            spectra = values[top : top + rows][..., taken].reshape(-1, len(taken)).astype(np.float64)
            places, keep = np.arange(len(spectra)) + top * width, spectra.any(axis=1)
            for function in self.functions:
                keep = keep & np.isfinite(spectra).all(axis=1)
                if not keep.any():
                    break
                places, spectra, keep = places[keep], function(spectra[keep]), np.True_
            else:
                if spectra.shape[1] != len(positions) or positions[-1] >= count:
                    raise EcflowError(
                        "The transform gave another number of bands than it did when it was tried. If the scene "
                        "has empty bands, leave them out (bands, or good_band)."
                    )
                out[np.ix_(places, positions)] = spectra
        return out.reshape(height, width, count)


@dataclass(frozen=True)
class Chain:
    """All that can be settled before a pixel is read."""

    steps: list[Transform]
    scene_bands: Bands
    usable: np.ndarray  # of the scene's bands

    @cached_property
    def stages(self) -> list[UsedBands]:
        """What goes into each step, and what comes out of the last."""
        stages = [FittedChain.start(self.usable, self.scene_bands.wavelengths).output]
        for step in self.steps:
            stages.append(step.output(stages[-1]))
        return stages

    @cached_property
    def bands(self) -> Bands:
        """Those of the result."""
        last = self.stages[-1]
        return Bands(len(last), quantity=self.scene_bands.quantity) if last.new else self.scene_bands

    @cached_property
    def candidates(self) -> np.ndarray:
        constant = self.steps[-1].constant_bands(self.stages[-2])
        return np.isin(np.arange(self.bands.count), np.setdiff1d(self.stages[-1].positions, constant))

    @cached_property
    def is_linear(self) -> bool:
        return all(step.is_linear(bands) for step, bands in zip(self.steps, self.stages, strict=False))


def record_of(steps: Sequence[Transform]) -> dict[str, list[str] | None]:
    """For a result's settings, and for statistics."""
    return {
        "transform": [s.label for s in steps] or None,
        "transform_tokens": [s.token for s in steps] or None,
    }
