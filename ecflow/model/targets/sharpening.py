"""Moving a library's spectra towards the objects that an analyst has confirmed."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TypedDict

import numpy as np

from ecflow.errors import collected_warnings
from ecflow.model.bands import Bands
from ecflow.model.objects import Objects
from ecflow.model.targets.library import Library
from ecflow.model.targets.matching import SpectraSet, on_bands

# The library's own spectrum counts as so many full pixels.
LIBRARY_WEIGHT = 1.0


class Sighting(TypedDict):
    """A spectrum as one object shows it, in plain JSON."""

    spectrum: str  # the name in the library
    fraction: float
    wavelengths: list[float] | None  # of the scene
    values: list[float | None]  # over the mean of the spectrum that was sought, so that they have no units


def sighting_at(objects: Objects, row: int, col: int, target: str) -> Sighting | None:
    """The peak of the object there, without its ground. A deposit or a tie tells nothing of one whole spectrum."""
    position = row * objects.facts.shape[1] + col
    for own in objects.listed.itertuples():
        seen = objects.evidence[own.id]
        is_meant = position in seen.positions and target in (own.target, own.spectrum)
        if is_meant and seen.absorptions is None and " or " not in own.target and own.fraction > 0:
            assert seen.spectrum is not None and seen.pixel is not None and seen.model is not None
            values = seen.spectrum + (seen.pixel - seen.model) / own.fraction
            values /= np.nanmean(np.abs(seen.spectrum))
            return Sighting(
                spectrum=own.spectrum,
                fraction=float(own.fraction),
                wavelengths=objects.facts.wavelengths,
                values=[value if np.isfinite(value) else None for value in values.tolist()],
            )
    return None


def sharpened(library: Library, sightings: Iterable[Sighting]) -> Library:
    """Each spectrum becomes a mean of itself and its sightings. Their errors go as 1 / fraction, which weights them."""
    by_name: dict[str, list[Sighting]] = {}
    for sighting in sightings:
        by_name.setdefault(sighting["spectrum"], []).append(sighting)
    names = iter(library.names)
    parts = []
    for part in library.parts:
        values = part.values.astype(float)
        for index in range(len(values)):
            if own := by_name.get(next(names)):
                spectrum = part.select(np.arange(len(values)) == index)
                weights = np.array([one["fraction"] ** 2 for one in own])
                departures = [_departure(spectrum, one) for one in own]
                values[index] += weights @ departures / (LIBRARY_WEIGHT + weights.sum())
        parts.append(replace(part, values=values))
    return Library(library.kind, parts)


def _departure(spectrum: SpectraSet, sighting: Sighting) -> np.ndarray:
    """Of the sighting from one spectrum, on the spectrum's own wavelengths, so that its finer features stay."""
    seen = np.array(sighting["values"], float)
    centres = None if sighting["wavelengths"] is None else np.array(sighting["wavelengths"])
    with collected_warnings():  # the search gives them
        sought = on_bands([spectrum], Bands(len(seen), centres)).values[0]
    known = np.isfinite(seen + sought)
    departure = seen * np.abs(sought[known]).mean() - sought
    wanted = spectrum.wavelengths
    if centres is None or wanted is None:
        centres = wanted = np.arange(len(seen))
    order = np.argsort(centres[known])
    return np.interp(wanted, centres[known][order], departure[known][order])
