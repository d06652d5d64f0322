"""Each pixel's ring mean and covariance, as lazy arrays."""

import math
from functools import partial
from operator import attrgetter, itemgetter

import numpy as np
import xarray as xr
from dask.tokenize import tokenize

from ecflow.backgrounds.rings import Ring, Windowed
from ecflow.graph.tasks import Call, Graph, Ref, Region, call
from ecflow.graph.tiling import OUTPUT_BYTES, Tiling, choose_tiling
from ecflow.stages.detect.blocks import Blocks, Inputs, Unread
from ecflow.stages.detect.detection import grid_coordinates
from ecflow.stages.detect.first_pass import scan_scene, screened_blocks


def build_local_statistics(pixels: Inputs, windowed: Windowed) -> xr.Dataset:
    scene, ring, bands = pixels.scene, windowed.ring, pixels.bands.count
    tiling = choose_tiling(scene.cube, pixels.bands_held, 8 * bands, windowed.tile_shape)
    graph = Graph(tokenize(pixels.token, repr(ring), tiling.chunks))
    blocks = screened_blocks(graph, pixels)
    used = graph.add("used", None, attrgetter("used"), scan_scene(graph, Blocks(graph, pixels)).summary)
    tiles = [
        graph.add("ring-means", i, _means, blocks.unread(tile, ring.reach), used, ring)
        for i, tile in enumerate(tiling)
    ]
    side = max(1, math.isqrt(OUTPUT_BYTES // 2 // (8 * bands * bands)))
    chunks = (*Tiling.regular(scene.shape, (side, side)).chunks, (bands,), (bands,))
    covariance = graph.array_on_demand(
        "ring-covariance", partial(_covariance_call, blocks, used, ring), chunks, float
    )
    variables = {
        "mean": (
            ("y", "x", "band"),
            graph.array("mean", tiles, itemgetter(0), (*tiling.chunks, (bands,)), float),
        ),
        "covariance": (("y", "x", "band", "band2"), covariance),
        "count": (("y", "x"), graph.array("count", tiles, itemgetter(1), tiling.chunks, np.int64)),
        "band_used": ("band", graph.small_array("band-used", used, np.asarray, (bands,), bool)),
    }
    return xr.Dataset(variables, {**scene.bands.coordinates, **grid_coordinates(scene)}, windowed.settings)


def _means(unread: Unread, used: np.ndarray, ring: Ring) -> tuple[np.ndarray, np.ndarray]:
    block = unread.read_valid(used)
    means = np.full((*block.tile_shape, len(used)), np.nan)
    for rings in ring.means(block):
        means.reshape(-1, len(used))[np.ix_(rings.positions, used)] = rings.means
    return means, ring.counts(block).astype(np.int64)


def _covariance_call(blocks: Blocks, used: Ref, ring: Ring, region: Region) -> Call:
    return call(_covariances, blocks.unread(region[:2], ring.reach), used, ring)


def _covariances(unread: Unread, used: np.ndarray, ring: Ring) -> np.ndarray:
    found = ring.covariances(unread.read_valid(used))
    if used.all():
        return found
    full = np.full((*found.shape[:2], len(used), len(used)), np.nan)
    full[..., np.outer(used, used)] = found.reshape(*found.shape[:2], -1)
    return full
