"""A run's transform in its graph: fitted to the scene or taken from statistics, and stored with what it made.

A band that is empty but not marked bad would spoil every band that it is mixed into. So the scene is scanned as it
is first, and the transform is given only the bands that hold data.
"""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter

import numpy as np
import xarray as xr
from dask.tokenize import tokenize

from ecflow.backgrounds.projections import Request
from ecflow.backgrounds.scene_model import Summary
from ecflow.errors import EcflowError
from ecflow.graph.tasks import Graph, Ref
from ecflow.graph.tiling import choose_tiling
from ecflow.model.bands import Bands
from ecflow.model.result import json_attribute
from ecflow.model.targets import Anomalies, Targets
from ecflow.stages.calibration import COORDINATES
from ecflow.stages.detect.blocks import Blocks, Inputs, Unread
from ecflow.stages.detect.first_pass import scan_scene, screened_blocks
from ecflow.transforms.base import LearnedTransform, Transform
from ecflow.transforms.chain import Chain, FittedChain, record_of

USED = "scene_band_used"


def scan_untransformed(graph: Graph, scenes: Sequence[Inputs]) -> Ref:
    """The pooled `Summary` of scenes as they are."""
    summaries = [scan_scene(graph, Blocks(graph, replace(one, transform=None))).summary for one in scenes]
    return graph.branch(tokenize([summary.key for summary in summaries])).merge("pool", summaries)


def fit_to_scenes(graph: Graph, chain: Chain, scenes: Sequence[Inputs], untransformed: Ref) -> Ref:
    """A task that gives the `FittedChain`."""
    wavelengths = chain.scene_bands.wavelengths
    graph = graph.branch(tokenize(untransformed.key, wavelengths, record_of(chain.steps)))
    fitted = graph.add("transform", 0, _start, untransformed, wavelengths)
    for number, step in enumerate(chain.steps, 1):
        gathered = None
        if isinstance(step, LearnedTransform):
            tiles = [
                blocks.unread(tile, step.reach)
                for blocks in (screened_blocks(graph, replace(one, transform=None)) for one in scenes)
                for tile in choose_tiling(blocks.pixels.scene.cube, blocks.pixels.bands_held)
            ]
            parts = [
                graph.add(f"learn-{number}", i, _gather, tile, fitted, step) for i, tile in enumerate(tiles)
            ]
            gathered = graph.merge(f"merge-learned-{number}", parts)
        fitted = graph.add("transform", number, _learn, fitted, step, gathered)
    return fitted


def _start(summary: Summary, wavelengths: np.ndarray | None) -> FittedChain:
    return FittedChain.start(summary.used, wavelengths)


def _gather(unread: Unread, fitted: FittedChain, step: LearnedTransform) -> object:
    block, positions = unread.read(fitted.used), fitted.output.positions
    sound = block.values if block.flags is None else np.where(block.valid[..., None], block.values, 0)
    values = fitted.apply(sound, positions[-1] + 1, unread.span.start)
    return step.gather(replace(block, values=values, bands=positions).validated(positions))


def _learn(fitted: FittedChain, step: Transform, gathered: object) -> FittedChain:
    return fitted.then(
        step, step.learn(gathered, fitted.output) if isinstance(step, LearnedTransform) else None
    )


def check_same_transform(steps: Sequence[Transform], statistics: xr.Dataset) -> None:
    ours = record_of(steps)
    theirs = json_attribute(statistics[USED], "made_with") if USED in statistics else record_of([])
    if ours != theirs:
        used, made = (", ".join(record.get("transform") or ["none"]) for record in (ours, theirs))
        differ = (
            f"the transform {made}, and this run has {used}" if used != made else f"other code for {made}"
        )
        raise EcflowError(f"The statistics were made with {differ}. Give both the same transform.")


def bands_before(statistics: xr.Dataset) -> Bands:
    """The scene's bands, of statistics that were made with a transform."""
    wavelengths = statistics["scene_wavelength"].values if "scene_wavelength" in statistics else None
    return Bands(statistics[USED].size, wavelengths, quantity=statistics.attrs.get("quantity"))


def stored_fit(graph: Graph, chain: Chain, statistics: Sequence[xr.Dataset]) -> Ref:
    """A task that gives the `FittedChain` behind some statistics, which must agree in it."""
    names = [USED, *_fit_shapes(chain)]
    if missing := {name for name in names for one in statistics if name not in one}:
        raise EcflowError(f"The statistics lack {min(missing)}, the fit of their transform. Make them again.")
    arrays = [one[name].data for one in statistics for name in names]
    graph = graph.branch(
        tokenize(arrays, chain.usable, chain.scene_bands.wavelengths, record_of(chain.steps))
    )
    parts = [graph.whole(f"given-fit-{index}", array) for index, array in enumerate(arrays)]
    return graph.add("transform", None, _restore, graph.constant("chain", chain), len(names), *parts)


def _restore(chain: Chain, each: int, *arrays: np.ndarray) -> FittedChain:
    if not all(
        np.array_equal(array, arrays[index % each], equal_nan=True) for index, array in enumerate(arrays)
    ):
        raise EcflowError(
            "The statistics to pool had their transform fitted to different scenes or bands. Pool the scenes instead."
        )
    used, learned = arrays[0].astype(bool), iter(arrays[1:])
    if (used & ~chain.usable).any():
        raise EcflowError(
            f"The statistics' transform took in {(used & ~chain.usable).sum()} bands that this run cannot use: they "
            "are bad, not selected, or not covered by a target. Make the statistics without them (bands)."
        )
    fitted = FittedChain.start(used, chain.scene_bands.wavelengths)
    for step in chain.steps:
        bands = fitted.output
        if isinstance(step, LearnedTransform):
            fitted = fitted.then(step, next(learned)[: len(bands), : step.learned_columns(bands)])
        else:
            fitted = fitted.then(step)
    return fitted


def transform_variables(graph: Graph, chain: Chain, fitted: Ref) -> dict[str, xr.Variable]:
    """What lets statistics be used again with the same transform, and a result lead back to its scene."""
    scene = chain.scene_bands
    used = graph.small_array("scene-band-used", fitted, attrgetter("used"), (scene.count,), bool)
    variables = {USED: xr.Variable("scene_band", used, {"made_with": json.dumps(record_of(chain.steps))})}
    if scene.wavelengths is not None:
        variables["scene_wavelength"] = xr.Variable("scene_band", scene.wavelengths, {"units": "nm"})
    for name in COORDINATES & set(scene.coordinates):
        variables[f"scene_{name}"] = xr.Variable("scene_band", scene.coordinates[name].values)
    for name, (index, shape) in _fit_shapes(chain).items():
        values = graph.small_array(name, fitted, partial(_padded_fit, index, shape), shape, float)
        variables[name] = xr.Variable((f"{name}_row", f"{name}_column"), values)
    return variables


def _fit_shapes(chain: Chain) -> dict[str, tuple[int, tuple[int, int]]]:
    return {
        f"transform_fit_{index}": (index, (len(bands), step.learned_columns(bands)))
        for index, (step, bands) in enumerate(zip(chain.steps, chain.stages, strict=False))
        if isinstance(step, LearnedTransform)
    }


def _padded_fit(index: int, shape: tuple[int, int], fitted: FittedChain) -> np.ndarray:
    """Empty bands make a fit smaller than was planned."""
    learned = np.asarray(fitted.learned[index])
    padded = np.full(shape, np.nan)
    padded[: learned.shape[0], : learned.shape[1]] = learned
    return padded


def transform_request(request: Request, fitted: FittedChain, count: int) -> Request:
    """The targets and confusers as the scene now is."""
    if isinstance(request.targets, Anomalies):
        return replace(request, targets=replace(request.targets, spectra=np.ones((1, count))))

    def transformed(targets: Targets) -> Targets:
        return replace(targets, spectra=fitted.apply(targets.spectra[None], count)[0])

    confusers = request.confusers and transformed(request.confusers)
    return replace(request, targets=transformed(request.targets), confusers=confusers)
