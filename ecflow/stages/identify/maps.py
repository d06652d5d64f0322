"""What `identify` reads of the score maps: the highest pixels of all, and the whole of a few."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from ecflow.backgrounds.base import Global
from ecflow.detectors.stored import tail_prior_of
from ecflow.graph.fold import MapChunk, MapIndex, Record, fold_maps
from ecflow.graph.tasks import Graph, Lazy, compute
from ecflow.model.result import WILD_FLAG, Result
from ecflow.model.tail_prior import TailPrior
from ecflow.stages.detect.fitted_run import FittedRun
from ecflow.stages.detect.leaders import Leaders, Race
from ecflow.stages.detect.library_pass import DETECTORS
from ecflow.stages.find.histogram import EXACT_RANKS, ScoreDistribution, comparable
from ecflow.stages.find.options import DEFAULT_PFA
from ecflow.stages.find.tail import Tail, fit_tail

# Up to this many targets, one read takes all that may be needed of every map.
FEW_TARGETS = 16


class CalibratedMap(NamedTuple):
    tail: Tail | None
    hits: np.ndarray  # the positions that `find` would list


Calibrations = dict[MapIndex, CalibratedMap]


@dataclass(frozen=True)
class Highest:
    """The highest pixels of one map, best first."""

    score: np.ndarray
    position: np.ndarray  # it may lack those that tie for the last place
    count: int  # of the map's pixels that have a score
    whole: ScoreDistribution | None = None

    @classmethod
    def of(cls, leaders: Leaders, row: int = 0) -> "Highest":
        score, position, count = leaders.score[row], leaders.position[row], int(leaders.count[row])
        order = np.lexsort((position, -score))[:count]
        return cls(score[order], position[order], count)

    @classmethod
    def of_distribution(cls, whole: ScoreDistribution) -> "Highest":
        order = np.lexsort((whole.top.position, -whole.top.score))
        return cls(whole.highest, whole.top.position[order], whole.count, whole)

    def first(self, depth: int) -> np.ndarray:
        """The positions of up to `depth` pixels. Pixels that tie are all taken or all left."""
        return self.position[: (self.score > self.score[depth]).sum() if depth < len(self.score) else None]


class ScoreMaps:
    """The score maps of a result, as `identify` reads them."""

    def __init__(self, result: Result) -> None:
        self.result, self._nu = result, np.nan
        self._known: dict[MapIndex, ScoreDistribution] = {}

    @property
    def maps_per_target(self) -> int:
        return len(self.result.detectors)

    def has_wild_pixels(self) -> object:
        """True or false, or lazy."""
        return self.result.has_wild_pixels()

    def quality(self) -> da.Array | np.ndarray:
        return self.result.dataset["quality"].transpose("y", "x").data

    def unscored(self) -> da.Array | np.ndarray:
        return self.result.layers["score"][0, 0].isnull().data

    def highest(self, keep: int, targets: Sequence[int]) -> Lazy[dict[MapIndex, Highest]]:
        """By the index of detector and target."""
        layer, width = self._layer(targets), self.result.shape[1]
        if len(self.result.targets) <= FEW_TARGETS:
            found = _distributions(
                layer, max(keep, EXACT_RANKS), lambda whole, _: Highest.of_distribution(whole)
            )
        else:
            summarise = partial(_leaders_of, keep, width)
            found = fold_maps({"score": layer}, summarise, _joined, lambda leaders, _: Highest.of(leaders))
        graph = Graph()
        return graph.lazy(_by_target, graph.value(found), list(targets))

    def sigmas(self, detector: int, scores: np.ndarray, dimensions: int) -> np.ndarray | None:
        """The scores of `highest` in standard deviations of the scene, if they can be put so."""
        return None

    def remember(self, highest: dict[MapIndex, Highest], nu: float) -> None:
        """What the first read gave."""
        self._nu = nu
        self._known |= {index: one.whole for index, one in highest.items() if one.whole}

    def hits(self) -> np.ndarray:
        """The pixels that `find` would list in any map."""
        targets = range(len(self.result.targets))
        (found,) = compute(self._calibrated(targets, first_only=False))
        return np.concatenate([one.hits for one in found.values()])

    def first_detector(self, target: np.ndarray, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its scores at these pixels of these targets' maps, and their false-alarm rates."""
        score, points = np.full(len(position), np.nan, np.float32), None
        targets, within = np.unique(target, return_inverse=True)
        if not len(targets):
            return score, score
        for one in targets.tolist():
            if known := self._known.get((0, one)):
                top = pd.Series(known.top.score, known.top.position)
                score[target == one] = top.reindex(position[target == one])
        if (missing := np.isnan(score)).any():
            layer = self._layer(targets.tolist(), first_only=True)[0]
            places = np.array([within, *np.divmod(position, self.result.shape[1])])[:, missing]
            points = layer[tuple(xr.Variable("point", at) for at in places)].data
        read, found = compute(points, self._calibrated(targets.tolist(), first_only=True))
        score[missing] = read
        tails = [found[0, place].tail for place in within.tolist()]
        return score, np.array(
            [tail.pfa(one) if tail else np.nan for tail, one in zip(tails, score, strict=True)]
        )

    def _calibrated(self, targets: Sequence[int], first_only: bool) -> Lazy[Calibrations] | Calibrations:
        """By the index of detector, and the place among these targets."""
        detectors = self.result.detectors[: 1 if first_only else None]
        priors = [tail_prior_of(name, self.result.settings, self._nu) for name in detectors]
        if not self._known:
            return _distributions(self._layer(targets, first_only), EXACT_RANKS, partial(_calibrate, priors))
        indices = itertools.product(range(len(priors)), range(len(targets)))
        return {(d, t): _calibrate(priors, self._known[d, targets[t]], (d, t)) for d, t in indices}

    def _layer(self, targets: Sequence[int], first_only: bool = False) -> xr.Variable:
        layer = self.result.layers["score"][: 1 if first_only else None]
        return layer if len(targets) == layer.shape[1] else layer[:, list(targets)]


class ScreenedMaps(ScoreMaps):
    """The maps of a library run that is not stored. `ace` and `mf` pick the candidates.

    The run's own detectors score only the targets that end up listed.
    """

    def __init__(self, run: FittedRun) -> None:
        super().__init__(Result.of(run.result))
        self.run = run

    @property
    def maps_per_target(self) -> int:
        return len(DETECTORS)

    def has_wild_pixels(self) -> object:
        return self.run.may_have_wild_pixels and (self.quality() == WILD_FLAG).any()

    def quality(self) -> da.Array:
        return self.run.unscored

    def unscored(self) -> da.Array:
        return self.run.unscored != 0

    def highest(self, keep: int, targets: Sequence[int]) -> Lazy[dict[MapIndex, Highest]]:
        graph = Graph()
        return graph.lazy(_each_map, graph.value(self.run.leaders(targets, keep)), list(targets))

    def sigmas(self, detector: int, scores: np.ndarray, dimensions: int) -> np.ndarray | None:
        if not isinstance(self.run.plan.background, Global) or self.run.plan.pixels.transform:
            return None
        if DETECTORS[detector] == "mf":
            return scores
        return np.sign(scores) * np.sqrt(-dimensions * np.log(np.maximum(1 - scores**2, 1e-12)))

    def _layer(self, targets: Sequence[int], first_only: bool = False) -> xr.Variable:
        return self.run.maps(targets, self.run.plan.detectors[: 1 if first_only else None])["score"]


def maps_of(run: FittedRun, result: xr.Dataset) -> ScoreMaps:
    """Screened if the targets are many, and a map does not depend on which others are scored with it."""
    is_library = len(run.plan.names) > FEW_TARGETS and all(
        one.scores_targets_apart for one in run.plan.detectors
    )
    return ScreenedMaps(run) if is_library else ScoreMaps(Result.of(result))


def _calibrate(priors: list[TailPrior], whole: ScoreDistribution, index: MapIndex) -> CalibratedMap:
    tail = fit_tail(whole, priors[index[0]])
    return CalibratedMap(
        tail, whole.top.position[whole.top.score > (tail.threshold(DEFAULT_PFA) if tail else np.inf)]
    )


def _distributions(layer: xr.Variable, keep: int, *finish: Any) -> Lazy[dict[MapIndex, Any]]:
    summarise = partial(ScoreDistribution.of_chunk, keep=keep, width=layer.shape[-1])
    return fold_maps({"score": layer}, summarise, partial(ScoreDistribution.merge, keep=keep), *finish)


def _leaders_of(keep: int, width: int, chunk: MapChunk) -> Leaders:
    scores, race = comparable(chunk.layers["score"]), Race(1, keep)
    scored = np.flatnonzero(~np.isnan(scores))
    race.add(scores.ravel()[None, scored], scored)
    found = race.leaders()
    rows, columns = np.divmod(found.position, scores.shape[1])
    return replace(found, position=(rows + chunk.top) * width + columns + chunk.left)


def _joined(parts: Sequence[Leaders]) -> Leaders:
    return Leaders.join(list(parts))


def _by_target(maps: dict[MapIndex, Record], targets: list[int]) -> dict[MapIndex, Record]:
    return {(detector, targets[place]): one for (detector, place), one in maps.items()}


def _each_map(leaders: Leaders, targets: list[int]) -> dict[MapIndex, Highest]:
    indices = itertools.product(range(len(DETECTORS)), targets)
    return {index: Highest.of(leaders, row) for row, index in enumerate(indices)}
