"""What the absorptions of every pixel show, as lazy maps. They need only a few pixels of the scene beforehand."""

from collections.abc import Mapping, Sequence
from operator import itemgetter

import numpy as np
import pandas as pd
import xarray as xr
from dask.tokenize import tokenize

from ecflow.backgrounds.block import has_data
from ecflow.backgrounds.sample import Sample, sample_key
from ecflow.errors import EcflowError
from ecflow.graph.tasks import Graph, Ref, call
from ecflow.model.bands import Bands
from ecflow.model.digest import digest
from ecflow.model.groups import materials_of
from ecflow.model.targets import Library, Targets
from ecflow.model.targets.scale import Source, in_scene_units
from ecflow.stages.calibration import band_errors
from ecflow.stages.detect.blocks import Blocks, Unread
from ecflow.stages.detect.detection import grid_coordinates, result_attrs
from ecflow.stages.detect.plan import Plan
from ecflow.stages.identify import recipe
from ecflow.stages.identify.absorptions import FITTED_AT_ONCE, NOISE_PIXELS, Absorptions
from ecflow.stages.identify.contest import MOST_MATERIALS, stated
from ecflow.stages.identify.finder import Ground, check_has_absorptions
from ecflow.stages.identify.options import IdentifyOptions
from ecflow.storage.store import KIND, VERSION
from ecflow.version import FORMATS

NOTHING = -1
_DIMS = ("rank", "y", "x")
_INDICES = {
    "material": f"an index into names, or {NOTHING} for nothing",
    "tied": f"a material that the data cannot tell from it, as an index into names, or {NOTHING}",
}
_MEASURES = {
    "fit": "the share of the region's absorptions that the pixel's materials explain, beyond the noise",
    "depth": "of the material's deepest absorption, as a share of the continuum",
    "fraction": "the share of the pixel that its library spectrum must cover to give absorptions so deep",
}


def material_maps(plan: Plan, options: IdentifyOptions) -> xr.Dataset:
    """For options whose files are open."""
    pixels, groups = plan.pixels, options.groups_or(plan.materials)
    bands = pixels.scene.bands
    check_has_absorptions(bands.wavelengths is not None and bands.quantity != "radiance")
    confusers = Library.of(options.confusers)
    materials = materials_of([*plan.names, *confusers.names], groups)
    graph = Graph(tokenize(plan.token, recipe.RECIPE_VERSION, materials, digest(confusers.parts)))
    blocks, tiling = Blocks(graph, pixels), plan.tiling_for(0)
    sought = graph.constant("library", (plan.request.targets, plan.sources, options.confusers, groups))
    model = graph.add("absorptions", None, _made_ready, first_look(graph, blocks, plan), sought)
    tiles = [
        graph.add("map-materials", i, _in_tile, blocks.unread(tile), model) for i, tile in enumerate(tiling)
    ]

    names, chunks = list(dict.fromkeys(materials[: len(plan.names)])), ((MOST_MATERIALS,), *tiling.chunks)
    variables = {}
    for name, meaning in (_INDICES | _MEASURES).items():
        values = graph.array(
            name, tiles, itemgetter(name), chunks, np.int16 if name in _INDICES else np.float32
        )
        variables[name] = xr.Variable(
            _DIMS, values, {"long_name": meaning} | ({"names": names} if name in _INDICES else {})
        )
    coords = {"rank": np.arange(MOST_MATERIALS), **grid_coordinates(pixels.scene)}
    return xr.Dataset(
        variables, coords, {**result_attrs(plan), KIND: "materials", VERSION: FORMATS["materials"]}
    )


def first_look(graph: Graph, blocks: Blocks, plan: Plan) -> Ref:
    """The task that gives a `Ground` without moments. One pixel is enough for it."""
    usable = plan.pixels.usable
    tiles = [call(_draw, blocks.unread(tile), usable) for tile in plan.tiling_for(0)]
    sample, scene = graph.reduce("draw", tiles, _first_of), plan.pixels.scene
    return graph.add("ground", None, _ground, sample, scene.bands, usable, band_errors(scene))


def _draw(unread: Unread, usable: np.ndarray) -> Sample:
    block = unread.read(usable)
    positions = np.flatnonzero(block.valid & has_data(block.values, block.bands))
    positions = positions[np.argsort(sample_key(*block.scene_positions(positions)))[:NOISE_PIXELS]]
    return Sample(*block.scene_positions(positions), block.pixels(positions))


def _first_of(parts: Sequence[Sample]) -> Sample:
    return Sample.of(list(parts))[:NOISE_PIXELS]


def _ground(sample: Sample, bands: Bands, usable: np.ndarray, error: np.ndarray | None) -> Ground:
    """In the bands that most pixels have a value in. One that is constant among others that vary is fill."""
    pixels = sample.pixels.astype(np.float32)
    is_filled = 2 * (np.isfinite(pixels) & (pixels > 0)).sum(axis=0) > len(pixels)
    pixels = pixels[np.isfinite(pixels[:, is_filled]).all(axis=1)]
    varies = is_filled & (pixels != pixels[:1]).any(axis=0)
    used = usable.copy()
    used[usable] = kept = varies if 2 * varies.sum() > is_filled.sum() else is_filled
    if not len(pixels) or not kept.any():
        raise EcflowError("The scene has no valid pixels. Check the file's no-data value and the mask.")
    return Ground(bands, used, pixels[:, kept], error=error)


def _made_ready(ground: Ground, sought: tuple) -> tuple[np.ndarray, Absorptions]:
    targets, sources, confusers, groups = sought
    library = ground.library(
        in_units(ground, targets, sources), ground.confusers(confusers, bool(sources)), groups
    )
    return ground.used, ground.absorptions(library)


def in_units(ground: Ground, targets: Targets, sources: Sequence[Mapping[str, Source]]) -> pd.DataFrame:
    """A plan's targets in rows by name, in the bands used and on the scene's scale."""
    spectra = (
        in_scene_units(targets.names, targets.spectra, sources[0], ground.units)
        if sources
        else targets.spectra
    )
    return pd.DataFrame(spectra[:, ground.used], targets.names)


def _in_tile(unread: Unread, model: tuple[np.ndarray, Absorptions]) -> dict[str, np.ndarray]:
    used, absorptions = model
    block = unread.read_valid(used)
    shape = MOST_MATERIALS, block.valid.size
    maps = {name: np.full(shape, NOTHING, np.int16) for name in _INDICES}
    maps |= {name: np.full(shape, np.nan, np.float32) for name in _MEASURES}
    for positions, pixels in block.slabs(block.valid, np.float32, FITTED_AT_ONCE):
        fits = absorptions.fit(pixels)
        is_named = stated(fits["materials"], fits["odds"], absorptions.library.role)
        order = np.lexsort((-fits["fraction"], fits["region"], fits["pixel"]))
        order = order[is_named[order, 0]]
        rank = np.arange(len(order)) - np.searchsorted(fits["pixel"][order], fits["pixel"][order])
        order, rank = order[rank < MOST_MATERIALS], rank[rank < MOST_MATERIALS]
        fits, at = fits[order], (rank, positions[fits["pixel"][order]])
        maps["material"][at] = fits["materials"][:, 0]
        maps["tied"][at] = np.where(is_named[order, 1], fits["materials"][:, 1], NOTHING)
        for name in _MEASURES:
            maps[name][at] = np.minimum(fits[name], 1)
    return {name: values.reshape(-1, *block.tile_shape) for name, values in maps.items()}
