"""The material map of a search: which listed material each pixel shows, and the colour of each."""

import colorsys
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ecflow.model.objects import Objects

# Bright enough to show on imagery, and to carry black figures.
_COLOURS = (
    *("#21f0ff", "#ff9f1c", "#ff6ec7", "#b6f500", "#ffe933", "#7aa7ff"),
    *("#ff5c4d", "#c792ff", "#3ddc97", "#ffffff", "#d9b38c", "#ffc9de"),
)
_GOLDEN_TURN = 0.381966
# Up to so many materials keep the library's order, so that the maps of an archive share their classes.
_FEW_MATERIALS = 12
# In nm. Absorptions below are of iron, which stains many of the minerals that show above.
_VIBRATIONS = 1330


class ClassMap(NamedTuple):
    names: list[str]
    positions: np.ndarray  # row × width + column, ascending
    classes: np.ndarray  # at those: 1 for the first name
    rows: np.ndarray  # likewise: the rank of the object, from 1

    @classmethod
    def of(cls, objects: Objects) -> "ClassMap":
        """Where rows overlap, a pixel goes to the best, but iron only where there is nothing else."""
        listed, library = objects.listed, list(objects.facts.smallest_fractions or ())
        names = list(dict.fromkeys([*library * (len(library) <= _FEW_MATERIALS), *listed["target"]]))
        evidence = [objects.evidence[name] for name in listed["id"]]
        is_stain = [own.absorptions is not None and (own.absorptions < _VIBRATIONS).all() for own in evidence]
        order = np.argsort(np.array(is_stain, bool), kind="stable")
        places = [evidence[row].positions for row in order]
        positions, first = np.unique(np.concatenate([np.empty(0, np.int64), *places]), return_index=True)
        rows = np.repeat(order, [len(own) for own in places])[first]
        return cls(
            names, positions, pd.Index(names).get_indexer(pd.Index(listed["target"]))[rows] + 1, rows + 1
        )


def colours_of(names: Iterable[str]) -> dict[str, str]:
    """In the order in which the names first come."""
    return {name: _colour(number) for number, name in enumerate(dict.fromkeys(names))}


def _colour(number: int) -> str:
    if number < len(_COLOURS):
        return _COLOURS[number]
    parts = colorsys.hls_to_rgb(number * _GOLDEN_TURN % 1, (0.6, 0.72, 0.84)[number % 3], 0.85)
    return "#" + bytes(round(255 * part) for part in parts).hex()
