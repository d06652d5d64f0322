"""Every detector, by name."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from ecflow.detectors import additive, auto, baselines, np_amf, quiet_ftmf, robust_mf
from ecflow.detectors.base import Parameter, Recipe
from ecflow.detectors.bayes import bayes
from ecflow.detectors.full_pixel import full_pixel
from ecflow.detectors.fusion import fusion
from ecflow.detectors.laws import gaussian, one_step, student
from ecflow.detectors.occlusion import clairvoyant, modified, replacement
from ecflow.detectors.penalized import penalized

DEFAULT = ("auto", "ec-2spade")
DEFAULT_FOR_GAS = ("amf", "ec-amf")

MAX_POINTS = 1000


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
    def all_accepted(points: Any) -> bool:
        ordered = isinstance(points, list | tuple) and all(isinstance(p, list | tuple) for p in points)
        return ordered and 0 < len(points) <= MAX_POINTS and all(accepts(*point) for point in points)

    return Parameter(
        None, all_accepted, f"a list such as [(0.2, 0.8), (0.5, 0.5)] of up to {MAX_POINTS} {each}"
    )


RECIPES: dict[str, Recipe] = {
    "auto": Recipe(fit=auto.fit, probes=quiet_ftmf.PROBES, members=auto.MEMBERS, version=auto.VERSION),
    "amf": Recipe(additive.amf, needs_distance=False, suits_gas=True),
    "ec-amf": Recipe(additive.ec_amf, suits_gas=True),
    "kelly": Recipe(additive.kelly, suits_gas=True),
    "ftmf": Recipe(partial(replacement, gaussian)),
    "ec-ftmf": Recipe(partial(replacement, student)),
    "acute": Recipe(partial(replacement, one_step)),
    "2spade": Recipe(partial(modified, gaussian), takes_alpha_floor=True),
    "ec-2spade": Recipe(partial(modified, student), takes_alpha_floor=True),
    "spade": Recipe(partial(modified, one_step), takes_alpha_floor=True),
    "clairvoyant": Recipe(
        partial(clairvoyant, student),
        parameters={
            "alpha": Parameter(None, lambda value: 0 <= value < math.inf, "0 or more", required=True),
            "beta": Parameter(None, lambda value: 0 < value <= 1, "above 0 and at most 1", required=True),
        },
    ),
    "full-pixel": Recipe(full_pixel, parameters={"spread": _number(1.0, 1e-6, 1e6)}),
    "penalized": Recipe(
        penalized,
        parameters={"sigma": Parameter(0.1, lambda value: value > 0, "above 0")},
        takes_alpha_floor=True,
    ),
    "bayes": Recipe(
        bayes,
        parameters={
            "points": _points(_is_weighted, "(α, β) or (α, β, weight), with α ≥ 0, 0 < β ≤ 1 and weight > 0")
        },
    ),
    "fusion": Recipe(
        fusion, parameters={"points": _points(_is_member, "(α, β), with α ≥ 0 and 0 < β ≤ 1, but not (0, 1)")}
    ),
    "np-amf": Recipe(
        fit=np_amf.fit,
        parameters={"kernels": _count(np_amf.KERNELS, 4096), "components": _count(np_amf.COMPONENTS, 32)},
        needs_distance=False,
        suits_gas=True,
        version=1,
    ),
    "robust-mf": Recipe(
        fit=robust_mf.fit,
        parameters={
            "loading": _number(robust_mf.LOADING, 1e-9, 1e3),
            "leave_out": _number(robust_mf.LEAVE_OUT, 0, 0.4),
            "classes": _count(robust_mf.CLASSES, 32),
        },
        needs_distance=False,
        version=auto.VERSION,
    ),
    "quiet-ftmf": Recipe(fit=quiet_ftmf.fit, probes=quiet_ftmf.PROBES, version=auto.VERSION),
    "rx": Recipe(baselines.rx, needs_target=False, suits_gas=True),
    "mf": Recipe(baselines.mf, needs_distance=False),
    "ace": Recipe(baselines.ace),
}
