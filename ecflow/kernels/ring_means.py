"""The mean of each pixel's ring, by running sums: the cost does not depend on the window."""

import numpy as np

from ecflow.kernels.jit import lean_kernel


@lean_kernel
def slide_down(
    sums: np.ndarray,
    counts: np.ndarray,
    pixels: np.ndarray,
    training: np.ndarray,
    old: int,
    new: int,
    size: int,
) -> None:
    """Move each column's sum over `size` rows from starting at row `old` (−1: nowhere) to row `new`."""
    afresh = old < 0 or 2 * (new - old) > size
    for x in range(len(sums)):
        total = sums[x]
        if afresh:
            total[:] = 0.0
            counts[x] = 0
        for offset in range(size if afresh else new - old):
            enters = new + offset if afresh else old + size + offset
            gains, loses = training[enters, x], not afresh and training[old + offset, x]
            counts[x] += int(gains) - int(loses)
            entering, leaving = pixels[enters, x], pixels[enters if afresh else old + offset, x]
            if gains and loses:
                for band in range(len(total)):
                    total[band] += np.float64(entering[band]) - np.float64(leaving[band])
            elif gains:
                for band in range(len(total)):
                    total[band] += entering[band]
            elif loses:
                for band in range(len(total)):
                    total[band] -= leaving[band]


@lean_kernel
def slide_across(
    sums: np.ndarray,
    counts: np.ndarray,
    starts: np.ndarray,
    sizes: tuple[int, int],
    ring: np.ndarray,
    means: np.ndarray,
    ring_counts: np.ndarray,
) -> None:
    """One row's ring means, from the column sums of the window (index 0) and the guard (1).

    `starts` is (2, pixel). `ring` is scratch. An empty ring's mean is NaN.
    """
    ring[:] = 0.0
    count = 0
    for pixel in range(starts.shape[1]):
        for square in range(2):
            sign, size, start = 1 - 2 * square, sizes[square], starts[square, pixel]
            if pixel == 0:
                for x in range(start, start + size):
                    count += sign * counts[square, x]
                    for band in range(len(ring)):
                        ring[band] += sign * sums[square, x, band]
                continue
            for x in range(starts[square, pixel - 1], start):
                count += sign * (counts[square, x + size] - counts[square, x])
                entering, leaving = sums[square, x + size], sums[square, x]
                for band in range(len(ring)):
                    ring[band] += sign * (entering[band] - leaving[band])
        ring_counts[pixel] = count
        scale, mean = 1 / count if count else np.nan, means[pixel]
        for band in range(len(ring)):
            mean[band] = ring[band] * scale
