"""Unit vectors of a library, and a quick estimate of how far each pixel lies along the nearest of them."""

import numpy as np

from ecflow.backgrounds.whitening import squared_norms
from ecflow.stages.identify import recipe

TINY = 1e-30
# Pixels at a time, whose products with a library stay in the processor's cache.
_BATCH = 256


def unit_rows(rows: np.ndarray) -> np.ndarray:
    return (rows / np.sqrt(squared_norms(rows) + TINY)[:, None]).astype(np.float32)


def one_of_each(units: np.ndarray) -> np.ndarray:
    """Rows that stand for all: each the mean direction of a set of near copies."""
    is_waiting = np.ones(len(units), bool)
    centres = [units[:0]]
    for start in range(0, len(units), _BATCH):
        leaders = start + np.flatnonzero(is_waiting[start : start + _BATCH])
        for leader, cosines in zip(leaders, units[leaders] @ units.T, strict=True):
            if is_waiting[leader]:
                is_copy = is_waiting & (cosines >= recipe.NEAR_COPY)
                is_copy[leader] = True
                centres.append(units[is_copy].sum(axis=0, keepdims=True))
                is_waiting &= ~is_copy
    return unit_rows(np.vstack(centres))


def farthest_along(units: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Each pixel's highest product with any of the units, or 0."""
    found = np.empty(len(pixels), np.float32)
    for start in range(0, len(pixels), _BATCH):
        some = slice(start, start + _BATCH)
        (units @ pixels[some].T).max(axis=0, initial=0, out=found[some])
    return found


def nearest(units: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """For each pixel, the index of the unit along which it lies farthest."""
    starts = range(0, len(pixels), _BATCH)
    found = [(pixels[start : start + _BATCH] @ units.T).argmax(axis=1) for start in starts]
    return np.concatenate([np.empty(0, int), *found])


class Directions:
    """Gives nearly what `farthest_along` does, in a small part of the time.

    Near copies count as one, and most of a real library lies close to a few dozen axes.
    """

    def __init__(self, units: np.ndarray) -> None:
        centres = one_of_each(units)
        count = recipe.LIBRARY_AXES if min(centres.shape) > 1.5 * recipe.LIBRARY_AXES else 0
        self.axes = np.linalg.eigh(centres.T @ centres)[1].T[::-1][:count].copy() if count else centres[:0]
        on_axes = centres @ self.axes.T
        is_close = squared_norms(on_axes) >= recipe.NEAR_COPY
        self.close = unit_rows(on_axes[is_close])
        self.others = centres[~is_close]

    def farthest_along(self, pixels: np.ndarray) -> np.ndarray:
        found = farthest_along(self.others, pixels)
        if len(self.close):
            np.maximum(found, farthest_along(self.close, pixels @ self.axes.T), out=found)
        return found
