"""The detections in a result and pictures of its best score maps, from as few reads of it as can be."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ecflow.graph.fold import MapChunk, MapIndex, fold_maps
from ecflow.graph.tasks import Lazy
from ecflow.model.mismatch import MISMATCH
from ecflow.model.result import Result
from ecflow.stages.computed import with_computed
from ecflow.stages.find.api import ObjectSearch, ThresholdedMap
from ecflow.stages.find.tail import Tail
from ecflow.stages.pictures import step_for

MOST_MAPS = 6
STATISTICS = (
    *("mean", "covariance", "count", "nu", "band_used", "target_spectrum", MISMATCH),
    *("scene_band_used", "scene_target_spectrum"),
)
# Score maps are coloured by false-alarm probability, from 1 down through this many powers of ten.
DECADES, SCORE_COLOURS = 8, "magma"


@dataclass(frozen=True)
class ShownMap:
    detector: str
    target: str
    pooled: np.ndarray
    thresholded: ThresholdedMap


@dataclass(frozen=True)
class ShownScores:
    result: Result  # with its statistics computed
    objects: pd.DataFrame
    maps: list[ShownMap]

    @classmethod
    def of(cls, result: Result, search: ObjectSearch, objects: pd.DataFrame | None = None) -> "ShownScores":
        """`search` is over some of the result's maps. It is not run where the objects are given."""
        if objects is None and len(result.targets) > MOST_MAPS:
            # Which targets to show is not known until all have been searched.
            objects = search.objects(search.first_read().compute())
        targets = _by_interest("target", objects, result.targets)[:MOST_MAPS]
        detectors = _by_interest("detector", objects, [*search.result.detectors, *result.detectors])
        shown = result.select(detectors[: MOST_MAPS // len(targets)], targets)
        result, first_read, thresholded, pooled = with_computed(
            result,
            STATISTICS,
            search.first_read() if objects is None else None,
            search.over(shown).first_read(keep_scores=True),
            pooled_scores(shown),
        )
        maps = [
            ShownMap(shown.detectors[d], shown.targets[t], pooled[d, t], thresholded[d, t]) for d, t in pooled
        ]
        return cls(result, search.objects(first_read) if objects is None else objects, maps)

    def layers(self) -> dict[str, np.ndarray]:
        from matplotlib import colormaps

        paint = partial(colormaps[SCORE_COLOURS], bytes=True)
        return {
            f"{one.detector} · {one.target}": paint(score_levels(one.pooled, one.thresholded.tail))
            for one in self.maps
        }


def _by_interest(column: str, objects: pd.DataFrame | None, known: list[str]) -> list[str]:
    """The detectors or targets of the best objects come first."""
    return list(dict.fromkeys([*(() if objects is None else objects[column].unique()), *known]))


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
