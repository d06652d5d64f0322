"""What a detector is: a formula over projections, and what that formula needs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ecflow.backgrounds.projections import Projections, Request, Values
from ecflow.backgrounds.sample import Sample
from ecflow.backgrounds.scene_model import SceneModel


class Scores(NamedTuple):
    """Each broadcasts to (target, pixel). None where the detector has no such estimate."""

    score: np.ndarray
    alpha: Values | None = None
    beta: Values | None = None
    member: np.ndarray | None = None  # an index into the recipe's `members`

    def estimates(self) -> tuple[np.ndarray, np.ndarray]:
        """α and β, of a detector that has both."""
        assert self.alpha is not None and self.beta is not None
        return np.asarray(self.alpha), np.asarray(self.beta)


Scorer = Callable[[Projections], Scores]


@dataclass(frozen=True)
class Training:
    """What a detector may be fitted to, once a scene. No chunking changes it."""

    scene: SceneModel
    sample: Sample  # in random order, in the bands used
    request: Request
    nu: float
    # The first pixels of the sample under the run's background, if the recipe asks for `probes`.
    probes: Projections | None


@dataclass(frozen=True)
class Parameter:
    """A number that a detector takes in brackets. Without a default it must be given."""

    default: Any
    accepts: Callable[[Any], bool]
    expected: str
    required: bool = False


@dataclass(frozen=True)
class Recipe:
    """A row of the table of detectors.

    Give either `formula(projections, **parameters)`, or `fit(training, **parameters)`, which returns one.
    Both must pickle.
    """

    formula: Callable[..., Scores] | None = None
    fit: Callable[..., Scorer] | None = None
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    needs_target: bool = True
    needs_distance: bool = True
    takes_alpha_floor: bool = False
    suits_gas: bool = False
    probes: int = 0  # how many sample pixels `fit` wants to see under the run's background
    members: tuple[str, ...] = ()  # of a fusion that says which one fired
    version: int | None = None  # of a recipe that later releases may improve


@dataclass(frozen=True)
class Detector:
    """A recipe with its parameters chosen."""

    label: str
    recipe: Recipe
    arguments: Mapping[str, Any]

    def __getstate__(self) -> dict[str, Any]:
        # The parameters' checks have done their work, and as lambdas they would not pickle.
        return vars(self) | {"recipe": replace(self.recipe, parameters={})}

    def scorer(self, training: Training | None = None) -> Scorer:
        if self.recipe.fit is not None:
            return self.recipe.fit(training, **self.arguments)
        assert self.recipe.formula is not None
        return partial(self.recipe.formula, **self.arguments)
