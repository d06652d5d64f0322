"""Products with the pixels' own spectra, for detectors that bring a model of their own."""

from collections.abc import Callable

import numpy as np

# Values converted at a time: few enough to stay in cache.
SLAB_VALUES = 2**16


def products(
    filters: np.ndarray, pixels: np.ndarray, prepare: Callable[[np.ndarray], np.ndarray] = np.asarray
) -> np.ndarray:
    """``filters @ prepare(pixels).T`` in float64, with no float64 copy of all the pixels."""
    found = np.empty((len(pixels), len(filters)))
    step, columns = max(SLAB_VALUES // pixels.shape[1], 1), np.ascontiguousarray(filters.T)
    for start in range(0, len(pixels), step):
        slab = slice(start, start + step)
        np.matmul(prepare(pixels[slab]).astype(np.float64, copy=False), columns, out=found[slab])
    return found.T
