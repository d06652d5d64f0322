"""Pass 2: one task reads a tile and its halo, projects it once, and runs every detector on it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from ecflow.backgrounds.base import FittedBackground
from ecflow.backgrounds.block import Block, Quality, has_data
from ecflow.backgrounds.implants import Ground, Sensor, with_signal
from ecflow.backgrounds.projections import Projections, Request, Values
from ecflow.backgrounds.scene_model import SceneModel
from ecflow.detectors.base import Scorer, Scores
from ecflow.errors import warn
from ecflow.model.result import LAYERS, QUALITY
from ecflow.stages.detect.blocks import Unread

UNTOUCHED = (0.0, 1.0)
# Where the global statistics come from. Only a first pass over the whole scene has seen every pixel.
Origin = Literal["scene", "sample", "passed"]


@dataclass(frozen=True)
class Scoring:
    """All that a tile is scored with."""

    model: SceneModel
    background: FittedBackground
    request: Request
    scorers: list[Scorer]
    layers: list[str]
    origin: Origin
    implants: list[tuple[float, float]]  # (α, β), each giving maps of its own
    sensor: Sensor  # that sees the implants
    neighbour_share: Callable[[FittedBackground, np.ndarray], float]  # as in `Background`


def score_tile(unread: Unread, scoring: Scoring) -> dict[str, np.ndarray]:
    return _score_block(unread.read_valid(scoring.model.used), scoring)


def score_pixels(pixels: np.ndarray, scoring: Scoring) -> dict[str, np.ndarray]:
    """Of (pixel, band) in the bands used, as a tile of one row."""
    shape = 1, len(pixels)
    core = slice(0, 1), slice(0, len(pixels))
    return _score_block(
        Block(pixels[None], (0, 0), core, shape, np.arange(pixels.shape[1]), np.ones(shape, bool)), scoring
    )


def _score_block(block: Block, scoring: Scoring) -> dict[str, np.ndarray]:
    request = scoring.request
    valid, quality = block.valid[block.core].ravel(), quality_of(block, scoring.origin)
    implants = scoring.implants or [UNTOUCHED]
    shape = len(implants), len(scoring.scorers), len(request.targets.names), valid.size
    maps = {name: np.empty(shape, LAYERS[name].dtype) for name in scoring.layers}
    for name, values in maps.items():
        values[..., ~valid] = LAYERS[name].blank

    asked = with_signal(request, scoring.model) if scoring.sensor.keeps_noise else request
    if scoring.implants:  # an implant's A is a sum whose terms may cancel
        asked = replace(asked, rough_distance=False)
    for positions, projections in scoring.background.project(block, block.valid, asked):
        projections.fetch_pixels = partial(block.pixels_to_read, positions)
        where = _as_slice(positions)
        quality[where] = projections.quality
        for implant, targets, seen in _with_implants(projections, block, positions, scoring):
            for detector, scorer in enumerate(scoring.scorers):
                found = _layers_of(scorer(seen), seen, request)
                for name, values in maps.items():
                    layer = found.get(name, LAYERS[name].blank)
                    layer = np.broadcast_to(layer, seen.ut.shape)[targets]
                    values[implant, detector, targets][:, where] = layer
    flat = {name: values if scoring.implants else values[0] for name, values in maps.items()}
    return {n: v.reshape(*v.shape[:-1], *block.tile_shape) for n, v in (flat | {"quality": quality}).items()}


def quality_of(block: Block, origin: Origin) -> np.ndarray:
    """The flags that reading gives a tile's pixels, in a row. It warns of what the first pass could not see."""
    valid = block.valid[block.core].ravel()
    if origin == "passed" and not valid.any():
        _warn_of_missing_bands(block)
    quality = np.where(valid, 0, Quality.NO_DATA).astype(QUALITY.dtype)
    if block.flags is not None:
        flags = block.flags[block.core].ravel()
        quality = np.where(flags != 0, flags, quality)
        if origin != "scene" and (flags == Quality.WILD).any():
            warn(
                f"Some pixels are fill, or lie far beyond the {'passed' if origin == 'passed' else 'sampled'} "
                "statistics. They are not scored, and have the flag 128 in quality."
                + " If most are, the statistics are on another scale than the scene."
                * (origin == "passed")
            )
    if block.masked is not None:
        quality[block.masked[block.core].ravel()] = Quality.MASKED
    return quality


def _as_slice(positions: np.ndarray) -> slice | np.ndarray:
    return slice(positions[0], positions[-1] + 1) if (np.diff(positions) == 1).all() else positions


def _with_implants(
    p: Projections, block: Block, positions: np.ndarray, scoring: Scoring
) -> Iterator[tuple[int, slice, Projections]]:
    """The projections to score, each with the implant and the targets that it holds for."""
    if not scoring.implants:
        yield 0, slice(None), p
        return
    request, model, sensor = scoring.request, scoring.model, scoring.sensor
    ground = Ground.signal(p, request, model) if sensor.keeps_noise else Ground.whole(p)
    # A pixel that is flagged was scored against the global statistics.
    spilled = 0.0 if p.quality else sensor.in_neighbours(*block.scene_positions(positions))
    for implant, (alpha, beta) in enumerate(scoring.implants):
        if (alpha, beta) == UNTOUCHED:
            yield implant, slice(None), ground.pixels
            continue
        for target, spectrum in enumerate(request.targets.at(model.moments.mean)):
            added = alpha * spectrum - (1 - beta) * model.moments.mean
            in_mean = spilled * scoring.neighbour_share(scoring.background, added)
            yield implant, slice(target, target + 1), ground.implanted(target, alpha, beta, spectrum, in_mean)


def _layers_of(scores: Scores, p: Projections, request: Request) -> dict[str, Values]:
    found = {"score": scores.score, "beta": scores.beta, "member": scores.member}
    layers = {name: values for name, values in found.items() if values is not None}
    if scores.alpha is not None:
        layers |= request.targets.estimates(np.asarray(scores.alpha), p.tt, np.asarray(p.albedo))
    return layers


def _warn_of_missing_bands(block: Block) -> None:
    present = has_data(block.values, block.bands) & (block.flags is None or block.flags == 0)
    if (present if block.masked is None else present & ~block.masked)[block.core].any():
        warn(
            "Part of the scene is not scored, because it has no values in a band that the passed statistics "
            "use. Leave that band out (bands, or good_band)."
        )
