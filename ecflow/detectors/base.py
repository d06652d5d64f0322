"""What a detector is: a formula over projections, and what that formula needs."""

import inspect
import json
import re
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from dask.tokenize import tokenize

from ecflow.backgrounds.projections import Projections, Request, Values
from ecflow.backgrounds.sample import Sample
from ecflow.backgrounds.scene_model import SceneModel
from ecflow.errors import EcflowError, suggest
from ecflow.model.code_token import code_token
from ecflow.model.option_kinds import plain_name
from ecflow.model.tail_prior import TailPrior

_NAME = re.compile(r"\w[\w.-]{0,63}")

# Values converted at a time: few enough to stay in cache.
SLAB_VALUES = 2**16


class Scores(NamedTuple):
    """What a detector returns, where it has more to give than the score. Each broadcasts to (target, pixel).

    Args:
        score: Larger is more like the target.
        alpha: The target's strength α in x = βz + αt, if the detector estimates it.
        beta: The share β of the background that remains, likewise.
        member: For a fusion, an index into its recipe's `members`.

    Example:
        >>> def abundance(p):
        ...     return ecflow.Scores(p.us / np.sqrt(p.ss), alpha=p.us / p.ss)
        >>> scene, target = ecflow.open_scene("scene.hdr"), ecflow.open_targets("target.csv")
        >>> result = ecflow.detect(scene, target, detectors=abundance)
        >>> bool(result.alpha.notnull().all())
        True
    """

    score: np.ndarray
    alpha: Values | None = None
    beta: Values | None = None
    member: np.ndarray | None = None

    def estimates(self) -> tuple[np.ndarray, np.ndarray]:
        """α and β, of a detector that has both."""
        assert self.alpha is not None and self.beta is not None
        return np.asarray(self.alpha), np.asarray(self.beta)


Scorer = Callable[[Projections], Scores]
Formula = Callable[..., Scores | np.ndarray]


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
    """A value that a detector takes in brackets after its name."""

    default: object = None
    accepts: Callable[..., bool] | None = None
    expected: str = "a number, a text, true or false, or a list of those"
    required: bool = False

    def check(self, value: object, what: str) -> None:
        try:
            json.dumps(value)
            accepted = self.accepts is None or self.accepts(value)
        except (TypeError, ValueError):
            accepted = False
        if not accepted:
            raise EcflowError(f"{what} must be {self.expected}, not {value!r}.")


@dataclass(frozen=True)
class Recipe:
    """A detector, declared: for `detectors=`, or for an entry point in the group `ecflow.detectors`.

    Args:
        formula: A function of `Projections` that returns `Scores`, or an array of scores on (target, pixel).
            Its other arguments are the detector's parameters; `using` sets them, as do brackets after a name.
        name: Its label in the result; by default the function's name. Case is ignored, and `_` is `-`.
        tail: What `find` should expect of the scores' upper tail.
        needs_target: False for an anomaly detector, which then runs without a target.
        needs_distance: False if it never reads `A`, which is the costliest product, and may then be NaN.
        needs_pixels: False if it never reads `pixels`, which allows larger batches.
        needs_cross: True if it reads `cross`, the products between targets and confusers.
        suppresses: True if it suppresses the confusers and the other targets, so that none of those spectra
            may be a mixture of the rest.
        occlusion: True if it assumes that the target hides the background, and so must refuse a gas.
        version: A number that the result records. Raise it when the scores change.

    The other fields serve the built-in detectors, and may change.

    Example:
        >>> def damped(p, power=0.5):
        ...     return p.us / np.sqrt(p.ss) / (1 + p.A) ** power
        >>> recipe = ecflow.Recipe(damped, tail=ecflow.TailPrior(centre=0.0), occlusion=True)
        >>> scene, target = ecflow.open_scene("scene.hdr"), ecflow.open_targets("target.csv")
        >>> ecflow.detect(scene, target, detectors=[recipe, recipe.using(power=0.25)]).detector.values.tolist()
        ['damped', 'damped(power=0.25)']
    """

    formula: Formula | None = None
    _: KW_ONLY
    name: str = ""
    tail: TailPrior = field(default_factory=TailPrior)
    needs_target: bool = True
    needs_distance: bool = True
    needs_pixels: bool = True
    needs_cross: bool = False
    suppresses: bool = False
    occlusion: bool = False
    version: int | None = None

    parameters: Mapping[str, Parameter] | None = None  # with checks; by default the formula's own arguments
    fit: Callable[..., Scorer] | None = None  # of `Training` and the parameters, in place of a formula
    probes: int = 0  # how many sample pixels `fit` wants to see under the run's background
    members: tuple[str, ...] = ()  # of a fusion that says which one fired
    takes_alpha_floor: bool = False
    needs_nu: bool = True
    built_in: bool = False

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise EcflowError(f"A Recipe needs a function of Projections, not {self.function!r}.")
        inner = self.function.func if isinstance(self.function, partial) else self.function
        name = self.name or getattr(inner, "__name__", type(inner).__name__).strip("<>_")
        if not isinstance(name, str) or not _NAME.fullmatch(name):
            raise EcflowError(
                f"{name!r} cannot name a detector. Give Recipe a name of up to 64 letters, digits, '-' and '.'."
            )
        if not isinstance(self.tail, TailPrior):
            raise EcflowError(f"tail of {name} must be a TailPrior, not {self.tail!r}.")
        if type(self.version) not in (int, type(None)):
            raise EcflowError(f"version of {name} must be a whole number, not {self.version!r}.")
        if self.parameters is None:
            object.__setattr__(self, "parameters", _parameters_of(self.function, name))
        elif not isinstance(self.parameters, Mapping) or {*map(type, self.parameters.values())} - {Parameter}:
            raise EcflowError(f"The parameters of {name} are its function's arguments. Declare them there.")
        object.__setattr__(self, "name", plain_name(name))

    @property
    def function(self) -> Callable[..., object] | None:
        return self.fit or self.formula

    def using(self, **given: object) -> "Detector":
        """The detector with these values for its parameters, for `detectors=`."""
        name, parameters = self.name, self.parameters or {}
        for key in given.keys() - parameters.keys():
            takes = ", ".join(parameters) or "none"
            raise EcflowError(f"{name} has no parameter {key!r}.{suggest(key, parameters)} It takes {takes}.")
        given = {
            key: value.item() if isinstance(value, np.generic) else value for key, value in given.items()
        }
        for key, parameter in parameters.items():
            if key in given:
                parameter.check(given[key], f"{key} of {name}")
            elif parameter.required:
                raise EcflowError(f"{name} needs {key} ({parameter.expected}): write {name}({key}=…).")
        listed = ", ".join(f"{key}={given[key]!r}" for key in parameters if key in given)
        arguments = {key: each.default for key, each in parameters.items()} | given
        return Detector(f"{name}({listed})" if listed else name, self, arguments)


@dataclass(frozen=True)
class Detector:
    """A recipe with its parameters chosen."""

    label: str
    recipe: Recipe
    arguments: Mapping[str, object]

    def __getstate__(self) -> dict[str, object]:
        # The parameters' checks have done their work, and as lambdas they would not pickle.
        return vars(self) | {"recipe": replace(self.recipe, parameters={})}

    @cached_property
    def token(self) -> str | None:
        """Changes with a user's code or declaration. None for a built-in detector, whose version says as much."""
        recipe = self.recipe
        return (
            None
            if recipe.built_in
            else tokenize(code_token(recipe.function), recipe.version, repr(recipe.tail))
        )

    @property
    def scores_targets_apart(self) -> bool:
        """Whether a target's map is the same whatever other targets there are. A user's formula may mix them."""
        return self.recipe.built_in and not (self.recipe.suppresses or self.recipe.needs_cross)

    def scorer(self, training: Training | None = None) -> Scorer:
        recipe = self.recipe
        if recipe.fit is not None:
            formula: Formula = recipe.fit(training, **self.arguments)
        else:
            assert recipe.formula is not None
            formula = partial(recipe.formula, **self.arguments)
        return partial(_trusted, formula) if recipe.built_in else partial(_checked, formula, self.label)


def _parameters_of(function: Callable[..., object], name: str) -> dict[str, Parameter]:
    """The arguments after the first, but for those whose default is more than a plain value."""
    try:
        signature = inspect.signature(function)
        signature.bind_partial(None)
    except (TypeError, ValueError):
        raise EcflowError(f"The detector {name} must take the Projections as its first argument.") from None
    return {
        each.name: Parameter(required=True) if each.default is each.empty else Parameter(each.default)
        for each in list(signature.parameters.values())[1:]
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
        and (each.default is each.empty or _is_plain(each.default))
    }


def _is_plain(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float | str | None)


def _trusted(formula: Formula, p: Projections) -> Scores:
    found = formula(p)
    return found if isinstance(found, Scores) else Scores(found)


def _checked(formula: Formula, label: str, p: Projections) -> Scores:
    try:
        found = _trusted(formula, p.read_only())
    except Exception as error:
        error.add_note(f"This was raised in the detector {label}.")
        raise
    layers = zip(Scores._fields, found, strict=True)
    return Scores(*(_checked_layer(values, name, label, p.ut.shape) for name, values in layers))  # type: ignore[arg-type]


def _checked_layer(values: object, name: str, label: str, shape: tuple[int, ...]) -> np.ndarray | None:
    if values is None and name != "score":
        return None
    if (
        not isinstance(values, np.ndarray | np.generic | float | int)
        or np.asarray(values).dtype.kind not in "buif"
    ):
        kind = getattr(values, "dtype", type(values).__name__)
        raise EcflowError(
            f"The detector {label} gave {kind} as its {name}. Return a NumPy array of real numbers, or Scores of those."
        )
    array = np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else np.asarray(values)  # type: ignore[union-attr]
    targets, pixels = shape
    allowed = [shape, (1, pixels), (pixels,)] + ([] if name == "score" else [(targets, 1), (1, 1), ()])
    if array.shape not in allowed:
        raise EcflowError(
            f"The detector {label} gave a {name} of shape {array.shape} for {targets} target(s) and {pixels} "
            f"pixels. It must have the shape (target, pixel), here {shape}, or (pixel,) if the targets share it."
        )
    return array


def products(
    filters: np.ndarray, pixels: np.ndarray, prepare: Callable[[np.ndarray], np.ndarray] = np.asarray
) -> np.ndarray:
    """``filters @ prepare(pixels).T`` in float64, with no float64 copy of all the pixels."""
    found = np.empty((len(pixels), len(filters)))
    step, columns = max(SLAB_VALUES // pixels.shape[1], 1), np.ascontiguousarray(filters.T)
    for start in range(0, len(pixels), step):
        slab = slice(start, start + step)
        np.matmul(prepare(pixels[slab]).astype(np.float64, copy=False), columns, out=found[slab])
    return found.T
