"""Estimating a gas's background again, without the plumes that biased it."""

from dataclasses import replace
from functools import reduce
from operator import or_

import dask.array as da
import numpy as np
from dask.tokenize import tokenize
from scipy import ndimage

from ecflow.backgrounds.base import Global
from ecflow.backgrounds.projections import Request
from ecflow.detectors.choice import choose_detectors
from ecflow.graph.tasks import Graph
from ecflow.graph.windows import Windows
from ecflow.model.result import Result
from ecflow.model.targets import Gases
from ecflow.stages.detect.blocks import Read
from ecflow.stages.detect.detection import build_result
from ecflow.stages.detect.plan import Plan
from ecflow.stages.plumes.maps import Box, Enhancement, layers_of
from ecflow.stages.plumes.regions import plume_significance, tile_edges, tiles

# Only regions that noise does not make are left out. A pixel scores higher once it is no part of its background, so
# leaving out the top of the noise would bend the tail from which `find` takes its threshold.
PLUME_SIGMAS = 5.5
FAINT_EDGE_PIXELS = 2
# A very strong plume is not quite the gas's shape, so a sharp filter that holds it learns to cancel it. This much
# loading, about a sensor's noise, blunts the first look enough to see it.
FIRST_LOADING = 1e-4


def without_plume(plan: Plan) -> Plan:
    """The plan with the plumes kept out of its backgrounds, found anew for each refit."""
    assert isinstance(plan.request.targets, Gases)
    # Uncorrected readings, whose errors do not grow with the gas.
    gases = replace(plan.request.targets, saturations=())
    finder = replace(plan, detectors=choose_detectors(None, type(gases)), request=Request(gases, albedo=True))
    # A plume can fill so much of a column or a ring that it hides there, so the first look is a global one.
    finder = replace(
        finder,
        options=plan.options.replace(loading=max(plan.options.loading, FIRST_LOADING)),
        background=Global(plan.background.context),
        pixels=replace(plan.pixels, labels=None),
    )
    pixels = plan.pixels
    for _ in range(plan.options.refits):
        result = Result(build_result(finder))
        plumes = (
            _plume_mask([*map(da.asarray, layers_of(result, target))]) for target in range(len(gases.names))
        )
        pixels = replace(plan.pixels, plume=reduce(or_, plumes))
        finder = replace(finder, options=plan.options, background=plan.background, pixels=pixels)
    return replace(plan, pixels=pixels)


def _plume_mask(layers: list[da.Array]) -> da.Array:
    graph, shape = Graph(tokenize("plume-mask", [layer.name for layer in layers])), layers[0].shape
    readers = [Windows(graph, layer, once=True) for layer in layers]
    parts = [
        graph.add("plume-tile", i, _plume_tile, core, *(reader.reader(*window) for reader in readers))
        for i, (window, core) in enumerate(tiles(shape))
    ]
    chunks = tuple(tuple(np.diff(tile_edges(size)).tolist()) for size in shape)
    return graph.array("plume", parts, np.asarray, chunks, bool)


def _plume_tile(core: Box, *reads: Read) -> np.ndarray:
    found = plume_significance(Enhancement.of(*(read() for read in reads)), PLUME_SIGMAS) > 0
    return ndimage.binary_fill_holes(ndimage.binary_dilation(found, iterations=FAINT_EDGE_PIXELS))[core]
