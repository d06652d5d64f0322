"""Pictures of score maps, of bounded size, read a chunk at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib import colormaps

from ecflow.graph.fold import MapChunk, MapIndex, fold_maps
from ecflow.graph.tasks import Lazy
from ecflow.model.result import Result
from ecflow.stages.find.tail import Tail
from ecflow.stages.pictures import step_for

# Score maps are coloured by false-alarm probability, from 1 down through this many powers of ten.
DECADES, SCORE_COLOURS = 8, "magma"


def pooled_scores(result: Result) -> Lazy[dict[MapIndex, np.ndarray]]:
    """The highest score in each cell, so that no hit is lost between the pixels shown."""
    pool = partial(_pool, step_for(result.shape))
    return fold_maps({"score": result.layers["score"]}, pool, _merge_patches, _values)


def score_levels(scores: np.ndarray, tail: Tail | None) -> np.ndarray:
    """From 0 to 1 along the colour scale. Without a tail, that is the range of the scores."""
    if tail is not None:
        return -np.log10(tail.pfa(scores)) / DECADES
    known = scores[np.isfinite(scores)]
    return (scores - known.min()) / (np.ptp(known) or 1) if known.size else scores


def paint_levels(levels: np.ndarray) -> np.ndarray:
    return colormaps[SCORE_COLOURS](levels, bytes=True)


@dataclass(frozen=True)
class _Patch:
    top: int
    left: int
    values: np.ndarray


def _pool(step: int, chunk: MapChunk) -> _Patch:
    values = chunk.layers["score"]
    for axis, start in enumerate((chunk.top, chunk.left)):
        cell_starts = np.union1d([0], np.arange(-start % step, values.shape[axis], step))
        values = np.fmax.reduceat(values, cell_starts, axis=axis)
    return _Patch(chunk.top // step, chunk.left // step, values)


def _merge_patches(patches: Sequence[_Patch]) -> _Patch:
    top, left = min(patch.top for patch in patches), min(patch.left for patch in patches)
    height = max(patch.top + patch.values.shape[0] for patch in patches) - top
    width = max(patch.left + patch.values.shape[1] for patch in patches) - left
    whole = np.full((height, width), np.nan, np.float32)
    for patch in patches:
        rows, columns = patch.values.shape
        place = whole[patch.top - top :, patch.left - left :][:rows, :columns]
        np.fmax(place, patch.values, out=place)
    return _Patch(top, left, whole)


def _values(patch: _Patch, _index: MapIndex) -> np.ndarray:
    return patch.values
