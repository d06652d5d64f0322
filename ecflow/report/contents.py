"""All that pictures need from a result, from as few reads of it as can be."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ecflow.model.detections import Detections
from ecflow.model.mismatch import MISMATCH
from ecflow.model.result import Result
from ecflow.report.overview import pooled_scores
from ecflow.stages.computed import with_computed
from ecflow.stages.find.api import ObjectSearch, ThresholdedMap

MOST_TARGETS, MOST_MAPS = 6, 12
STATISTICS = (
    *("mean", "covariance", "count", "nu", "band_used", "target_spectrum", MISMATCH),
    *("scene_band_used", "scene_target_spectrum"),
)


@dataclass(frozen=True)
class ShownMap:
    detector: str
    target: str
    pooled: np.ndarray
    thresholded: ThresholdedMap


@dataclass(frozen=True)
class ReportContents:
    result: Result  # with its statistics computed
    shown: Result  # the part of it that has pictures
    objects: Detections
    maps: list[ShownMap]  # that of the best object first

    @classmethod
    def of(
        cls,
        result: Result,
        search: ObjectSearch,
        objects: Detections | None = None,
        first: Sequence[str] = (),
    ) -> "ReportContents":
        """`search` is over some of the result's maps. It is not run where the objects are given.

        The maps of the targets in `first` come before all others.
        """
        if objects is None and len(result.targets) > MOST_TARGETS:
            # Which targets to show is not known until all have been searched.
            objects = search.objects(search.first_read().compute())
        detectors, targets = _by_interest(result, search, objects, first)
        targets = targets[:MOST_TARGETS]
        detectors = detectors[: MOST_MAPS // len(targets)]
        shown = _part(result, detectors, targets)
        result, first_read, thresholded, pooled = with_computed(
            result,
            STATISTICS,
            None if objects else search.first_read(),
            search.over(shown).first_read(keep_scores=True),
            pooled_scores(shown),
        )
        objects = objects or search.objects(first_read)
        maps = [
            ShownMap(shown.detectors[d], shown.targets[t], pooled[d, t], thresholded[d, t]) for d, t in pooled
        ]
        by_detector, by_target = _by_interest(result, search, objects, first)
        maps.sort(key=lambda one: (by_target.index(one.target), by_detector.index(one.detector)))
        return cls(result, _part(result, detectors, targets), objects, maps)


def _part(result: Result, detectors: list[str], targets: list[str]) -> Result:
    wanted = {"detector": (detectors, result.detectors), "target": (targets, result.targets)}
    fewer = {
        dim: sorted(map(known.index, names))
        for dim, (names, known) in wanted.items()
        if len(names) < len(known)
    }
    return Result(result.dataset.isel(fewer))


def _by_interest(
    result: Result, search: ObjectSearch, objects: Detections | None, first: Sequence[str]
) -> list[list[str]]:
    """The detectors, and the targets: those of the best objects, then those searched, then the rest."""
    orders = []
    for column, before, searched, known in (
        ("detector", (), search.result.detectors, result.detectors),
        ("target", first, search.result.targets, result.targets),
    ):
        found, present = objects.table[column].unique().tolist() if objects else [], set(known)
        orders.append(
            [name for name in dict.fromkeys([*before, *found, *searched, *known]) if name in present]
        )
    return orders
