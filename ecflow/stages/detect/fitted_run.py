"""A run on solid targets whose first pass is done, so that any of its maps costs one read of the scene."""

import json
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.tokenize import tokenize

from ecflow.backgrounds.base import FittedBackground
from ecflow.backgrounds.implants import IDEAL_SENSOR
from ecflow.backgrounds.projections import Request
from ecflow.backgrounds.scene_model import SceneModel
from ecflow.detectors import baselines
from ecflow.detectors.base import Detector
from ecflow.detectors.choice import choose_detectors, needs_of
from ecflow.detectors.stored import detector_record
from ecflow.graph.schedulers import computing_with, current_scheduler, in_threads
from ecflow.graph.tasks import Graph, Ref, call
from ecflow.graph.tiling import Tiling
from ecflow.model.result import BEST_TARGET, MAP_DIMS, QUALITY, json_attribute
from ecflow.model.targets import Solids
from ecflow.stages.detect.blocks import Unread
from ecflow.stages.detect.detection import QUALITY_ATTRS, map_variables, result_of
from ecflow.stages.detect.fitting import Fitted, fit, fit_detectors
from ecflow.stages.detect.plan import Plan
from ecflow.stages.detect.second_pass import Origin, Scoring, quality_of, score_pixels

NO_BEST = -1
_TARGETS_AT_A_TIME = 512


@dataclass(frozen=True)
class FittedRun:
    plan: Plan
    graph: Graph  # in which the tasks of `fitted` are values
    fitted: Fitted
    sample: np.ndarray  # of the scene's pixels, in the bands used
    used: np.ndarray

    @classmethod
    def of(cls, plan: Plan) -> "FittedRun":
        """Runs the first pass."""
        graph = Graph(plan.token)
        fitted = fit(graph, plan)
        wanted = [fitted.sample, fitted.model, fitted.background, fitted.blocks.screen, fitted.blocks.fitted]
        wanted += [fitted.given_request, fitted.whole_request, fitted.request, fitted.with_nu]
        sample, model, *_ = graph.settle([*filter(None, wanted)])
        return cls(
            plan, graph, fitted, sample.pixels if sample else np.empty((0, model.used.sum())), model.used
        )

    @cached_property
    def result(self) -> xr.Dataset:
        """As from `detect`."""
        return result_of(self.graph.copy(self.plan.token), self.plan, self.fitted)

    @cached_property
    def unscored(self) -> da.Array:
        """The flags of `quality` that say why a pixel has no score. They need no arithmetic."""
        graph, arguments = self.branch("unscored"), (self.fitted.model, self.plan.origin)
        tiles = [
            graph.add("read-flags", i, _flags, self.fitted.blocks.unread(tile), *arguments)
            for i, tile in enumerate(self._tiling)
        ]
        return graph.array("flags", tiles, np.asarray, self._tiling.chunks, QUALITY.dtype)

    def maps(self, targets: Sequence[int], detectors: list[Detector]) -> dict[str, xr.Variable]:
        """The lazy layers of some targets."""
        plan = self.plan.of_part(targets, detectors)
        graph = self.branch(plan.token)
        fitted = replace(self.fitted, request=self._request(graph, plan, targets))
        return map_variables(graph, plan, fitted)

    def scores_of(
        self, targets: Sequence[int], pixels: np.ndarray, detectors: list[Detector]
    ) -> dict[str, xr.Variable]:
        """As `maps`, for pixels in the bands used that are laid out as one row. The background must be global."""
        plan = self.plan.of_part(targets, detectors)
        graph = self.branch(uuid.uuid4().hex)
        request = self._request(graph, plan, targets)
        parts = (
            self.fitted.model,
            self.fitted.background,
            request,
            fit_detectors(graph, plan, self.fitted, request),
        )
        scoring = call(Scoring, *parts, plan.layers, "scene", [], IDEAL_SENSOR, 0.0)
        scored = graph.add("score-pixels", None, score_pixels, graph.constant("pixels", pixels), scoring)
        # Unless a detector is fitted to the scene, all that it needs is here, and takes longer to send than to score.
        scheduler = current_scheduler()
        is_local = scheduler.client and not any(detector.recipe.fit for detector in detectors)
        with computing_with(in_threads() if is_local else scheduler):
            (maps,) = graph.gather([scored])
        return {name: xr.Variable(MAP_DIMS, maps[name]) for name in plan.layers}

    def best(self) -> xr.Dataset:
        """The result with one map, of each pixel's best `ace`, and with the index of that target."""
        graph, chunks = self.branch("best"), self._tiling.chunks
        every = range(len(self.plan.names))
        request = self._request(graph, self.plan.of_part(every, choose_detectors("ace", Solids)), every)
        known = self.fitted.model, self.fitted.background, request, self.plan.origin
        unread = [self.fitted.blocks.unread(tile, self.plan.background.reach) for tile in self._tiling]
        tiles = [graph.add("best-tile", i, _best, one, *known) for i, one in enumerate(unread)]

        def layer(name: str, dims: tuple[str, ...], dtype: type, attrs: Mapping[str, object]) -> xr.Variable:
            sizes = ((1,), (1,), *chunks)[-len(dims) :]
            return xr.Variable(dims, graph.array(name, tiles, itemgetter(name), sizes, dtype), attrs)

        index = {"long_name": f"index into targets, or {NO_BEST}", "targets": json.dumps(self.plan.names)}
        layers = {
            "score": layer("score", MAP_DIMS, np.float32, {"long_name": "the highest ace of all targets"}),
            BEST_TARGET: layer(BEST_TARGET, ("y", "x"), np.int32, index),
            "quality": layer("quality", ("y", "x"), QUALITY.dtype, QUALITY_ATTRS),
        }
        rest = self.result.drop_dims(["detector", "target"])
        settings = json_attribute(rest, "settings") | detector_record(choose_detectors("ace", Solids))
        labelled = rest.assign_coords(detector=["ace"], target=["best"])
        return labelled.assign(layers).assign_attrs(settings=json.dumps(settings))

    @cached_property
    def _tiling(self) -> Tiling:
        """For a pass that holds no maps."""
        return self.plan.tiling_for(0)

    def branch(self, *purpose: object) -> Graph:
        """A graph in which the first pass is done."""
        return self.graph.copy(tokenize(self.plan.token, *purpose))

    def _request(self, graph: Graph, plan: Plan, targets: Sequence[int]) -> Ref:
        return graph.add("part", None, _part, self.fitted.request, list(targets), needs_of(plan.detectors))


def _part(request: Request, targets: list[int], needs: dict[str, Any]) -> Request:
    needs = needs | {"cross": False, "independent": request.independent}
    return replace(request.of_targets(targets), **needs)


def _flags(unread: Unread, model: SceneModel, origin: Origin) -> np.ndarray:
    block = unread.read_valid(model.used)
    return quality_of(block, origin).reshape(block.tile_shape)


def _best(
    unread: Unread, model: SceneModel, background: FittedBackground, request: Request, origin: Origin
) -> dict[str, np.ndarray]:
    block = unread.read_valid(model.used)
    quality, count = quality_of(block, origin), len(request.targets.names)
    score, target = np.full(quality.shape, np.nan, np.float32), np.full(quality.shape, NO_BEST, np.int32)
    for start in range(0, count, _TARGETS_AT_A_TIME):
        some = request.of_targets(range(start, min(start + _TARGETS_AT_A_TIME, count)))
        for positions, projections in background.project(block, block.valid, some):
            ace = np.broadcast_to(baselines.ace(projections).score, projections.ut.shape)
            is_better = ~(ace.max(axis=0) <= score[positions])
            score[positions[is_better]] = ace.max(axis=0)[is_better]
            target[positions[is_better]] = start + ace.argmax(axis=0)[is_better]
    layers = {"score": score.reshape(1, 1, -1), BEST_TARGET: target, "quality": quality}
    return {name: v.reshape(*v.shape[:-1], *block.tile_shape) for name, v in layers.items()}
