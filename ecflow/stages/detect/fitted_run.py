"""A run on solid targets whose first pass is done, so that any of its maps costs one read of the scene."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter

import dask.array as da
import numpy as np
import xarray as xr
from dask.tokenize import tokenize

from ecflow.backgrounds.projections import Request
from ecflow.backgrounds.scene_model import SceneModel
from ecflow.detectors.base import Detector
from ecflow.detectors.choice import choose_detectors
from ecflow.detectors.stored import detector_record
from ecflow.graph.tasks import Call, Graph, Lazy, Ref, call, listed
from ecflow.graph.tiling import Tiling
from ecflow.model.result import BEST_TARGET, MAP_DIMS, QUALITY, json_attribute
from ecflow.model.targets import Solids
from ecflow.stages.detect.blocks import Unread
from ecflow.stages.detect.detection import QUALITY_ATTRS, map_variables, result_of
from ecflow.stages.detect.fitting import Fitted, fit
from ecflow.stages.detect.leaders import Leaders
from ecflow.stages.detect.library_pass import DETECTORS, NO_BEST, LibraryPass
from ecflow.stages.detect.plan import Plan
from ecflow.stages.detect.second_pass import Origin, quality_of


@dataclass(frozen=True)
class FittedRun:
    plan: Plan
    graph: Graph  # in which the tasks of `fitted` are values
    fitted: Fitted
    may_have_wild_pixels: bool

    @classmethod
    def of(cls, plan: Plan) -> "FittedRun":
        """Runs the first pass."""
        graph = Graph(plan.token)
        fitted = fit(graph, plan)
        trains = any(detector.recipe.fit for detector in plan.detectors)
        screen, wanted = fitted.blocks.screen, [fitted.blocks.fitted, fitted.sample if trains else None]
        wanted += [fitted.given_request, fitted.whole_request, fitted.request, fitted.with_nu]
        values = graph.settle([*filter(None, [screen, fitted.model, fitted.background, *wanted])])
        return cls(plan, graph, fitted, screen is not None and values[0] is not None)

    @cached_property
    def result(self) -> xr.Dataset:
        """As from `detect`."""
        return result_of(self.graph.copy(self.plan.token), self.plan, self.fitted)

    @cached_property
    def unscored(self) -> da.Array:
        """The flags of `quality` that say why a pixel has no score. They need no arithmetic."""
        graph, arguments = self._graph("unscored"), (self.fitted.model, self.plan.origin)
        tiles = [
            graph.add("read-flags", i, _flags, self.fitted.blocks.unread(tile), *arguments)
            for i, tile in enumerate(self._tiling)
        ]
        return graph.array("flags", tiles, np.asarray, self._tiling.chunks, QUALITY.dtype)

    def maps(self, targets: Sequence[int], detectors: list[Detector]) -> dict[str, xr.Variable]:
        """The lazy layers of some targets."""
        plan = self.plan.of_part(targets, detectors)
        graph = self._graph(plan.token)
        fitted = replace(self.fitted, request=self._request(graph, plan, targets))
        return map_variables(graph, plan, fitted)

    def leaders(self, targets: Sequence[int], keep: int) -> Lazy[Leaders]:
        graph = self._graph("leaders", list(targets), keep)
        library = self._library(graph, targets)
        tiles = [call(LibraryPass.leaders, library, unread, keep) for unread in self._unread()]
        return graph.lazy(Leaders.join, listed([graph.reduce("leaders", tiles, Leaders.join)]))

    def best(self) -> xr.Dataset:
        """The result with one map, of each pixel's best `ace`, and with the index of that target."""
        graph, chunks = self._graph("best"), self._tiling.chunks
        library = self._library(graph, range(len(self.plan.names)))
        tiles = [
            graph.add("best-tile", i, LibraryPass.best, library, one) for i, one in enumerate(self._unread())
        ]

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

    def _graph(self, *purpose: object) -> Graph:
        return self.graph.copy(tokenize(self.plan.token, *purpose))

    def _unread(self) -> list[Call]:
        return [self.fitted.blocks.unread(tile, self.plan.background.reach) for tile in self._tiling]

    def _request(self, graph: Graph, plan: Plan, targets: Sequence[int]) -> Ref:
        return graph.add(
            "part",
            None,
            _part,
            self.fitted.request,
            list(targets),
            plan.request.distance,
            plan.request.pixels,
        )

    def _library(self, graph: Graph, targets: Sequence[int]) -> Ref:
        request = self._request(
            graph, self.plan.of_part(targets, choose_detectors(DETECTORS, Solids)), targets
        )
        return graph.add(
            "library", None, LibraryPass, self.fitted.model, self.fitted.background, request, self.plan.origin
        )


def _part(request: Request, targets: list[int], distance: bool, pixels: bool) -> Request:
    return replace(request.of_targets(targets), distance=distance, pixels=pixels, cross=False)


def _flags(unread: Unread, model: SceneModel, origin: Origin) -> np.ndarray:
    block = unread.read_valid(model.used)
    return quality_of(block, origin).reshape(block.tile_shape)
