"""Detectors: short formulas over projections, chosen by name."""

import ast
import re
from collections.abc import Iterable
from typing import Any

from ecflow.detectors.base import Detector, Recipe
from ecflow.detectors.table import RECIPES
from ecflow.errors import EcflowError, suggest

MAX_TEXT = 10_000

_CALL = re.compile(r"([^()]*)(?:\((.*)\))?", re.DOTALL)


def choose_detectors(texts: str | Iterable[str], alpha_floor: bool = True) -> list[Detector]:
    """Detectors from names such as ``"ACE"`` and ``"clairvoyant(alpha=0.2, beta=0.8)"``, each once."""
    listed = texts if isinstance(texts, Iterable) and not isinstance(texts, str) else [texts]
    chosen = {detector.label: detector for detector in (_parse(text, alpha_floor) for text in listed)}
    if not chosen:
        raise EcflowError(f"No detector was named. Choose from {', '.join(RECIPES)}.")
    return list(chosen.values())


def _parse(text: str, alpha_floor: bool) -> Detector:
    if not isinstance(text, str) or len(text) > MAX_TEXT:
        raise EcflowError(f"Name each detector with a text of at most {MAX_TEXT} characters, such as 'ace'.")
    call = _CALL.fullmatch(text.strip().lower())
    name = call[1].strip().replace("_", "-") if call else text
    if call is None or name not in RECIPES:
        raise EcflowError(
            f"Unknown detector {text!r}.{suggest(name, RECIPES)} Choose from {', '.join(RECIPES)}."
        )
    recipe = RECIPES[name]
    given = _read_arguments(text, call[2] or "")
    _check_arguments(name, recipe, given)
    listed = ", ".join(f"{key}={given[key]!r}" for key in recipe.parameters if key in given)
    arguments = {key: given.get(key, parameter.default) for key, parameter in recipe.parameters.items()}
    if recipe.takes_alpha_floor:
        arguments["alpha_floor"] = alpha_floor
    return Detector(f"{name}({listed})" if listed else name, recipe, arguments)


def _read_arguments(text: str, inside: str) -> dict[str, Any]:
    inside = re.sub(r"\b(true|false)\b", lambda word: word[0].title(), inside)
    try:
        call = ast.parse(f"f({inside})", mode="eval").body
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name) or call.args:
            raise ValueError
        given = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
        if len(given) < len(call.keywords):
            raise ValueError
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        raise EcflowError(
            f"Cannot read the parameters of {text!r}. Name each once, as in clairvoyant(alpha=0.2, beta=0.8)."
        ) from None
    return given


def _check_arguments(name: str, recipe: Recipe, given: dict[str, Any]) -> None:
    for key in given.keys() - recipe.parameters.keys():
        takes = ", ".join(recipe.parameters) or "none"
        raise EcflowError(
            f"{name} has no parameter {key!r}.{suggest(key, recipe.parameters)} It takes {takes}."
        )
    for key, parameter in recipe.parameters.items():
        if key not in given:
            if parameter.required:
                raise EcflowError(f"{name} needs {key} ({parameter.expected}): write {name}({key}=…).")
            continue
        try:
            accepted = parameter.accepts(given[key])
        except (TypeError, ValueError):
            accepted = False
        if not accepted:
            raise EcflowError(f"{key} of {name} must be {parameter.expected}, not {given[key]!r}.")
