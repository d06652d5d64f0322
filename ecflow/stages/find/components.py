"""Pixels that touch, at a side or a corner, are one object, in whichever chunks they lie."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ecflow.graph.fold import MapChunk
from ecflow.stages.find.histogram import PixelValues


@dataclass(frozen=True)
class Components:
    """Connected pixels: whole objects, or the pieces of them in some chunks."""

    peaks: PixelValues
    sizes: np.ndarray
    # The pixels through which a piece may yet join another, and the piece that each belongs to.
    border: np.ndarray
    border_owner: np.ndarray
    # The chunks follow each other in reading order, and cover these rows from side to side.
    whole_rows: tuple[int, int] = (0, 0)

    @classmethod
    def of_pixels(cls, pixels: PixelValues, width: int, layers: Sequence[str] = ()) -> "Components":
        """Of those that hold some of their target: a dark pixel can score high with none."""
        if "alpha" in layers:
            pixels = pixels[pixels.values[layers.index("alpha")] != 0]
        each = np.arange(len(pixels))
        return cls(pixels, np.ones_like(each), pixels.position, each).joined(width)

    @classmethod
    def of_chunk(cls, chunk: MapChunk, threshold: float, width: int) -> "Components":
        scores = chunk.layers["score"]
        chosen = np.flatnonzero(scores >= np.float64(threshold))
        found = cls.of_pixels(PixelValues.of(chunk, chosen, width), width, list(chunk.layers))
        rows, columns = np.divmod(found.border, width)
        bottom, right = chunk.top + scores.shape[0] - 1, chunk.left + scores.shape[1] - 1
        outer = (rows == chunk.top) | (rows == bottom) | (columns == chunk.left) | (columns == right)
        whole_rows = bottom + 1 if chunk.left else chunk.top, bottom + 1 if right == width - 1 else chunk.top
        return cls(found.peaks, found.sizes, found.border[outer], found.border_owner[outer], whole_rows)

    @classmethod
    def merge(cls, parts: Sequence["Components"], width: int) -> "Components":
        offsets = np.cumsum([0, *(len(part.sizes) for part in parts[:-1])])
        pieces = cls(
            PixelValues.join([part.peaks for part in parts]),
            np.concatenate([part.sizes for part in parts]),
            np.concatenate([part.border for part in parts]),
            np.concatenate([part.border_owner + offset for part, offset in zip(parts, offsets, strict=True)]),
        )
        found, rows = pieces.joined(width), pieces.border // width
        first, stop = parts[0].whole_rows[0], parts[-1].whole_rows[1]
        unsettled = (rows <= first) | (rows >= stop - 1)
        return cls(
            found.peaks, found.sizes, found.border[unsettled], found.border_owner[unsettled], (first, stop)
        )

    def joined(self, width: int) -> "Components":
        """With the pieces whose borders touch made one. Of equal peaks, the first in reading order counts."""
        first, second = touching(self.border, width)
        label = connected(len(self.sizes), self.border_owner[first], self.border_owner[second])
        order = np.lexsort((self.peaks.position, -self.peaks.score, label))
        peaks = order[np.flatnonzero(np.diff(label[order], prepend=-1))]
        sizes = np.bincount(label, self.sizes).astype(np.int64)
        return Components(self.peaks[peaks], sizes, self.border, label[self.border_owner])


def touching(positions: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of indices whose pixels are neighbours."""
    order = np.argsort(positions, kind="stable")
    # With a spare column, the end of a row does not touch the start of the next.
    spaced = positions[order] + positions[order] // width
    firsts, seconds = [], []
    for step in (1, width, width + 1, width + 2):
        nearest = np.minimum(np.searchsorted(spaced, spaced + step), len(spaced) - 1)
        found = np.flatnonzero(spaced[nearest] == spaced + step)
        firsts.append(order[found])
        seconds.append(order[nearest[found]])
    return np.concatenate(firsts), np.concatenate(seconds)


def connected(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A label from 0 for each of `count` things, the same for those that the pairs link."""
    if not len(first):
        return np.arange(count)
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(len(first), bool), (first, second)), (count, count))
    return connected_components(links, directed=False)[1].astype(np.intp)
