"""Every detector, by name."""

import math
from collections.abc import Callable
from functools import partial

from ecflow.detectors import additive, auto, baselines, np_amf, quiet_ftmf, robust_mf
from ecflow.detectors.base import Parameter, Recipe
from ecflow.detectors.bayes import bayes
from ecflow.detectors.fusion import fusion
from ecflow.detectors.occlusion import (
    clairvoyant,
    full_pixel,
    gaussian,
    modified,
    one_step,
    replacement,
    student,
)
from ecflow.detectors.penalized import penalized
from ecflow.model.tail_prior import TailPrior

MAX_POINTS = 1000
SCENE_TAIL = TailPrior(follows_scene=True)
# `auto` divides sigmas by a spread that it estimates, which gives a t law of some 15 degrees of freedom.
AUTO_TAIL = TailPrior(centre=0.07, scale=0.03, freedom=10)

_additive = partial(Recipe, built_in=True, needs_pixels=False, parameters={})
_solid = partial(_additive, occlusion=True)


def _number(default: float, low: float, high: float) -> Parameter:
    return Parameter(default, lambda value: low <= value <= high, f"from {low:g} to {high:g}")


def _count(default: int, most: int) -> Parameter:
    return Parameter(
        default, lambda value: type(value) is int and 1 <= value <= most, f"a whole number from 1 to {most}"
    )


def _is_strength(alpha: float, beta: float) -> bool:
    return 0 <= alpha < math.inf and 0 < beta <= 1


def _is_weighted(alpha: float, beta: float, weight: float = 1) -> bool:
    return _is_strength(alpha, beta) and 0 < weight < math.inf


def _is_member(alpha: float, beta: float) -> bool:
    return _is_strength(alpha, beta) and (alpha, beta) != (0, 1)


def _points(accepts: Callable[..., bool], each: str) -> Parameter:
    def all_accepted(points: object) -> bool:
        if not isinstance(points, list | tuple) or not 0 < len(points) <= MAX_POINTS:
            return False
        return all(isinstance(point, list | tuple) and accepts(*point) for point in points)

    return Parameter(
        None, all_accepted, f"a list such as [(0.2, 0.8), (0.5, 0.5)] of up to {MAX_POINTS} {each}"
    )


_STRENGTH = {
    "alpha": Parameter(None, lambda value: 0 <= value < math.inf, "0 or more", required=True),
    "beta": Parameter(None, lambda value: 0 < value <= 1, "above 0 and at most 1", required=True),
}
_SIGMA = Parameter(0.1, lambda value: value > 0, "above 0")
_PRIOR = _points(_is_weighted, "(α, β) or (α, β, weight), with α ≥ 0, 0 < β ≤ 1 and weight > 0")
_MEMBERS = _points(_is_member, "(α, β), with α ≥ 0 and 0 < β ≤ 1, but not (0, 1)")
_NOISE = Parameter(0, lambda value: 0 <= value <= 1, "a share from 0 to 1")
_replacing = partial(_solid, parameters={"noise": _NOISE})
_modifying = partial(_replacing, takes_alpha_floor=True)

_LISTED = [
    _solid(name="auto", fit=auto.fit, members=auto.MEMBERS, tail=AUTO_TAIL, version=auto.VERSION),
    _additive(additive.amf, needs_distance=False, needs_nu=False, tail=SCENE_TAIL),
    _additive(additive.ec_amf),
    _additive(additive.kelly, tail=SCENE_TAIL),
    _replacing(partial(replacement, gaussian), name="ftmf", tail=SCENE_TAIL),
    _replacing(partial(replacement, student), name="ec-ftmf"),
    _replacing(partial(replacement, one_step), name="acute", tail=SCENE_TAIL),
    _modifying(partial(modified, gaussian), name="2spade", tail=SCENE_TAIL),
    _modifying(partial(modified, student), name="ec-2spade"),
    _modifying(partial(modified, one_step), name="spade", tail=SCENE_TAIL),
    _solid(partial(clairvoyant, student), parameters=_STRENGTH),
    _solid(full_pixel, parameters={"spread": _number(1.0, 1e-6, 1e6)}),
    _solid(penalized, parameters={"sigma": _SIGMA}, takes_alpha_floor=True),
    _solid(bayes, parameters={"points": _PRIOR}),
    _solid(fusion, parameters={"points": _MEMBERS}),
    _additive(
        name="np-amf",
        fit=np_amf.fit,
        parameters={"kernels": _count(np_amf.KERNELS, 4096), "components": _count(np_amf.COMPONENTS, 32)},
        needs_distance=False,
        version=1,
    ),
    _solid(
        name="robust-mf",
        fit=robust_mf.fit,
        parameters={
            "loading": _number(robust_mf.LOADING, 1e-9, 1e3),
            "leave_out": _number(robust_mf.LEAVE_OUT, 0, 0.4),
            "classes": _count(robust_mf.CLASSES, 32),
        },
        needs_distance=False,
        tail=SCENE_TAIL,
        version=1,
    ),
    _solid(name="quiet-ftmf", fit=quiet_ftmf.fit, probes=quiet_ftmf.PROBES, version=1),
    _additive(baselines.rx, needs_target=False, needs_nu=False, tail=SCENE_TAIL),
    _solid(baselines.mf, needs_distance=False, needs_nu=False, tail=SCENE_TAIL),
    _solid(baselines.ace, needs_nu=False),
    _solid(baselines.sam, needs_distance=False, needs_pixels=True),
    _solid(baselines.cem, needs_distance=False, tail=SCENE_TAIL),
    _solid(baselines.osp, needs_distance=False, needs_pixels=True, suppresses=True, tail=SCENE_TAIL),
    _solid(baselines.tcimf, needs_distance=False, needs_cross=True, suppresses=True, tail=SCENE_TAIL),
]
RECIPES = {recipe.name: recipe for recipe in _LISTED}
