"""The steps of the multiscale background, on one row of pixels at a time.

A pixel's terms are what it adds to the sums of a ring: a count, the lower triangle of the products of its leading
components, and the squares of the others. Each pixel's terms are bounded, so sums can slide without losing digits.
The small covariances of many rings are inverted side by side, one in each vector lane.
"""

from typing import NamedTuple

import numpy as np

from ecflow.kernels.jit import inner_kernel, kernel

# Rings inverted together: enough to hide the cost of a loop, few enough to stay in the fastest cache.
BATCH = 32


class Rows(NamedTuple):
    """The latest rows of a block, on (slot, column, …), with an empty column on either side."""

    pixels: np.ndarray  # whitened, and 0 where there is no data
    predictions: np.ndarray  # what each pixel adds to its neighbours' means
    typical: np.ndarray  # 1 where a pixel may enter its neighbours' means, else 0
    residuals: np.ndarray  # from the mean of the typical neighbours
    supported: np.ndarray  # there are enough of those
    terms: np.ndarray


class Blend(NamedTuple):
    """A ring's covariance is (own·sums + count·added + prior·I)/(count + prior)."""

    own: float
    added: np.ndarray  # as terms
    prior: float


class Precisions(NamedTuple):
    """The inverse covariance of each ring in a row."""

    leading: np.ndarray  # (ring, component, component)
    trailing: np.ndarray  # (ring, component): the rest of the diagonal


@kernel
def take_residuals(
    rows: Rows, above: int, own: int, below: int, leading: int, fewest: int, nu: float
) -> None:
    """Fill the residuals, the support and the terms of slot `own`."""
    top, middle, bottom = rows.predictions[above], rows.predictions[own], rows.predictions[below]
    pixels = rows.pixels[own]
    dimensions = pixels.shape[1]
    for x in range(1, len(middle) - 1):
        a, b, c = rows.typical[above, x - 1], rows.typical[above, x], rows.typical[above, x + 1]
        d, e = rows.typical[own, x - 1], rows.typical[own, x + 1]
        f, g, h = rows.typical[below, x - 1], rows.typical[below, x], rows.typical[below, x + 1]
        count = a + b + c + d + e + f + g + h
        share, residual, energy = 1 / max(count, 1.0), rows.residuals[own, x], 0.0
        for i in range(dimensions):
            total = a * top[x - 1, i] + b * top[x, i] + c * top[x + 1, i]
            total += d * middle[x - 1, i] + e * middle[x + 1, i]
            total += f * bottom[x - 1, i] + g * bottom[x, i] + h * bottom[x + 1, i]
            value = pixels[x, i] - share * total
            residual[i] = value
            energy += value * value
        rows.supported[own, x] = count >= fewest
        terms = rows.terms[own, x]
        if count >= fewest and rows.typical[own, x]:
            _set_terms(terms, residual, leading, (dimensions + nu) / (nu + energy))
        else:
            terms[:] = 0


@inner_kernel
def _set_terms(terms: np.ndarray, residual: np.ndarray, leading: int, weight: float) -> None:
    terms[0], at = 1, 1
    for i in range(leading):
        weighted, products = weight * residual[i], terms[at:]
        for j in range(i + 1):
            products[j] = weighted * residual[j]
        at += i + 1
    squares, rest = terms[at:], residual[leading:]
    for i in range(len(rest)):
        squares[i] = weight * rest[i] * rest[i]


@kernel
def exchange(sums: np.ndarray, entering: np.ndarray, leaving: np.ndarray) -> None:
    """Add `entering` to `sums` and subtract `leaving`. All three are flat."""
    for i in range(len(sums)):
        sums[i] += np.float64(entering[i]) - np.float64(leaving[i])


@kernel
def invert_rings(
    columns: np.ndarray,
    lefts: np.ndarray,
    sides: tuple[int, int],
    blend: Blend,
    work: np.ndarray,
    out: Precisions,
) -> None:
    """From the column sums of the window's rows and the guard's, and the first column of each square.

    `work` has `BATCH` columns, and a row for each term and two for each leading component.
    """
    count, leading = lefts.shape[1], out.leading.shape[1]
    triangle = leading * (leading + 1) // 2
    sums = work[triangle + 2 * leading :].reshape(-1)[: columns.shape[2]]
    sums[:] = 0
    for ring in range(count):
        for square in range(2):
            left, side, sign = lefts[square, ring], sides[square], 1.0 - 2 * square
            if ring == 0:
                for x in range(left, left + side):
                    for i in range(len(sums)):
                        sums[i] += sign * columns[square, x, i]
                continue
            for x in range(lefts[square, ring - 1], left):
                entering, leaving = columns[square, x + side], columns[square, x]
                for i in range(len(sums)):
                    sums[i] += sign * (entering[i] - leaving[i])
        lane = ring % BATCH
        _set_covariance(work, lane, out.trailing[ring], sums, leading, blend)
        if lane == BATCH - 1 or ring == count - 1:
            _sweep(work, leading, lane + 1)
            for done in range(lane + 1):
                inverse, at = out.leading[ring - lane + done], 0
                for i in range(leading):
                    for j in range(i + 1):
                        inverse[i, j] = inverse[j, i] = -work[at, done]
                        at += 1


@inner_kernel
def _set_covariance(
    work: np.ndarray, lane: int, trailing: np.ndarray, sums: np.ndarray, leading: int, blend: Blend
) -> None:
    """Put the leading block into a lane, and the reciprocals of the other variances into `trailing`."""
    scale, triangle = 1 / (sums[0] + blend.prior), leading * (leading + 1) // 2
    own, added, prior = blend.own * scale, sums[0] * scale, blend.prior * scale
    for at in range(triangle):
        work[at, lane] = own * sums[at + 1] + added * blend.added[at + 1]
    for i in range(leading):
        work[i * (i + 3) // 2, lane] += prior
    squares = sums[triangle + 1 :]
    floors = blend.added[triangle + 1 :]
    for i in range(len(squares)):
        trailing[i] = 1 / (own * squares[i] + added * floors[i] + prior)


@inner_kernel
def _sweep(work: np.ndarray, size: int, lanes: int) -> None:
    """Turn each lane's lower triangle into minus its inverse, by Beaton's sweep operator."""
    triangle = size * (size + 1) // 2
    column, scaled = work[triangle : triangle + size], work[triangle + size : triangle + 2 * size]
    for k in range(size):
        for i in range(size):
            at = max(i, k) * (max(i, k) + 1) // 2 + min(i, k)
            for lane in range(lanes):
                column[i, lane] = work[at, lane]
                work[at, lane] = 0.0
        for lane in range(lanes):
            scaled[k, lane] = -1 / column[k, lane]
            column[k, lane] = -1.0
        for i in range(size):
            if i != k:
                for lane in range(lanes):
                    scaled[i, lane] = -column[i, lane] * scaled[k, lane]
        at = 0
        for i in range(size):
            for j in range(i + 1):
                for lane in range(lanes):
                    work[at, lane] -= scaled[i, lane] * column[j, lane]
                at += 1


@kernel
def solve(precisions: Precisions, rings: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
    """Multiply each vector by the inverse covariance of its ring."""
    leading = precisions.leading.shape[1]
    for n in range(len(rings)):
        inverse, reciprocals = precisions.leading[rings[n]], precisions.trailing[rings[n]]
        for i in range(leading):
            total = 0.0
            for j in range(leading):
                total += inverse[i, j] * vectors[n, j]
            out[n, i] = total
        rest, solved = vectors[n, leading:], out[n, leading:]
        for i in range(len(rest)):
            solved[i] = reciprocals[i] * rest[i]
