"""Every detector, by name."""

import math
from functools import partial

from ecflow.detectors import additive, baselines
from ecflow.detectors.base import Parameter, Recipe
from ecflow.detectors.laws import gaussian, one_step, student
from ecflow.detectors.occlusion import clairvoyant, modified, replacement

DEFAULT = ("ace", "ec-2spade")
DEFAULT_FOR_GAS = ("amf", "ec-amf")

RECIPES: dict[str, Recipe] = {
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
    "rx": Recipe(baselines.rx, needs_target=False, suits_gas=True),
    "mf": Recipe(baselines.mf, needs_distance=False),
    "ace": Recipe(baselines.ace),
}
