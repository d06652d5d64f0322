"""From what a user names or passes to the detectors of a run, and what they ask of its background."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

import numpy as np

from ecflow.backgrounds.base import Background
from ecflow.backgrounds.projections import Request
from ecflow.detectors import baselines
from ecflow.detectors.base import Detector, Formula, Recipe
from ecflow.detectors.table import RECIPES
from ecflow.errors import EcflowError, suggest, warn
from ecflow.model.bands import Bands
from ecflow.model.option_kinds import MAX_TEXT, called_arguments, called_name, plain_name
from ecflow.model.targets import Anomalies, Library, PartialSolids, Targets

Choice = str | Formula | Recipe | Detector

ENTRY_POINT_GROUP = "ecflow.detectors"


def choose_detectors(
    given: Choice | Iterable[Choice] | None, kind: type[Targets], alpha_floor: bool = True
) -> list[Detector]:
    """Detectors for a kind of target, each once: by default its own, else from names, functions and recipes."""
    given = kind.default_detectors if given is None else given
    chosen: dict[str, Detector] = {}
    by_name: dict[str, Recipe] = {}
    for choice in given if isinstance(given, Iterable) and not isinstance(given, str) else [given]:
        detector = _detector(choice)
        recipe = detector.recipe
        first = by_name.setdefault(recipe.name, RECIPES.get(recipe.name, recipe))
        if first.function is not recipe.function or first != recipe:
            other = "a built-in detector" if recipe.name in RECIPES else "another of the detectors"
            raise EcflowError(
                f"{recipe.name!r} is already the name of {other}. Rename the function, or pass it as "
                "Recipe(function, name='…')."
            )
        _check_suits(detector, kind)
        floor = {"alpha_floor": alpha_floor} if recipe.takes_alpha_floor else {}
        chosen[detector.label] = replace(detector, arguments={**detector.arguments, **floor})
    if not chosen:
        raise EcflowError(f"No detector was named. Choose from {', '.join(_known_names())}.")
    return list(chosen.values())


def check_confusers(detectors: list[Detector]) -> None:
    """Refuse confusers that no detector would look at."""
    if all(detector.recipe.built_in and not detector.recipe.suppresses for detector in detectors):
        takers = " or ".join(name for name, recipe in RECIPES.items() if recipe.suppresses)
        raise EcflowError(
            f"confusers has no effect on {', '.join(d.label for d in detectors)}. Leave it out, or choose the "
            f"detector {takers}."
        )


def match_request(
    detectors: list[Detector],
    targets: Library,
    confusers: Library | None,
    bands: Bands,
    usable: np.ndarray,
    albedo: bool = False,
    own_bands: bool = False,
) -> Request:
    """The request over all of a scene's bands. Only those that are usable and `covered` can be used."""
    kind = targets.kind
    matched = (PartialSolids if own_bands else kind).match(targets.parts, bands, usable)
    others = None
    if confusers is not None:
        check_confusers(detectors)
        if confusers.kind is not kind:
            raise EcflowError(
                "confusers need targets of their own kind: solids for solids, and gases for gases."
            )
        try:
            others = kind.match(confusers.parts, bands, usable & matched.covered)
        except EcflowError as error:
            raise EcflowError(f"confusers: {error}") from None
        notes = [note for note in others.notes if note not in matched.notes]
        matched = replace(matched, notes=[*matched.notes, *(f"Confusers: {note}" for note in notes)])
    request = Request(matched, others, albedo=albedo, **needs_of(detectors))
    if not (usable & request.covered).any():
        raise EcflowError("The targets have no band in common. Run those with other coverage apart.")
    return request


def needs_of(detectors: list[Detector]) -> dict[str, Any]:
    """The fields of a `Request` that follow from its detectors."""
    recipes = [detector.recipe for detector in detectors]
    return {
        "distance": any(recipe.needs_distance for recipe in recipes),
        "rough_distance": all(recipe.formula is baselines.ace for recipe in recipes if recipe.needs_distance),
        "cross": any(recipe.needs_cross for recipe in recipes),
        "pixels": any(recipe.needs_pixels for recipe in recipes),
        "independent": any(recipe.suppresses for recipe in recipes),
    }


def check_request(request: Request, background: Background, used: np.ndarray) -> None:
    """Refuse now what would fail once the scene is read, given the bands that can be used."""
    count, most = len(request.within(used).projected.names), background.most_cross_spectra
    if request.cross and count > most:
        raise EcflowError(
            f"Products between {count} targets and confusers need too much memory; the limit with the "
            f"{background.name} background is {most}. Give fewer spectra, or choose another detector."
        )


def _known_names() -> list[str]:
    return list(dict.fromkeys([*RECIPES, *installed_detectors()]))


def _detector(choice: Choice) -> Detector:
    if isinstance(choice, Detector):
        return choice
    if isinstance(choice, Recipe):
        return choice.using()
    if callable(choice):
        return Recipe(choice).using()
    if not isinstance(choice, str) or len(choice) > MAX_TEXT:
        raise EcflowError(
            f"Name each detector with a text of at most {MAX_TEXT} characters, such as 'ace', or pass a function."
        )
    name, known = called_name(choice), _known_names()
    if name not in known:
        raise EcflowError(
            f"Unknown detector {choice!r}.{suggest(name, known)} Choose from {', '.join(known)}."
        )
    if name in RECIPES:
        _warn_if_hidden(name)
    recipe = RECIPES.get(name) or _load_installed(name)
    example = "clairvoyant(alpha=0.2, beta=0.8)"
    return recipe.using(**called_arguments(choice, recipe.parameters or (), example))


def _check_suits(detector: Detector, kind: type[Targets]) -> None:
    if kind is Anomalies and detector.recipe.needs_target:
        raise EcflowError(f"{detector.label} needs a target spectrum. Give one, or use rx to find anomalies.")
    if detector.recipe.occlusion and not kind.hides_background:
        additive = [name for name, recipe in RECIPES.items() if recipe.needs_target and not recipe.occlusion]
        raise EcflowError(
            f"{detector.label} looks for a solid that replaces the background, but a gas adds to it. "
            f"Use an additive detector: {', '.join(additive)}."
        )


@cache
def installed_detectors() -> dict[str, list[EntryPoint]]:
    """Those that other packages offer by entry points. None is imported yet."""
    by_name: dict[str, dict[str, EntryPoint]] = {}
    for entry in entry_points(group=ENTRY_POINT_GROUP):
        by_name.setdefault(plain_name(entry.name), {})[entry.value] = entry
    return {name: list(entries.values()) for name, entries in sorted(by_name.items())}


def _load_installed(name: str) -> Recipe:
    """Import an installed detector. It takes its entry point's name."""
    entry, *rivals = installed_detectors()[name]
    if rivals:
        raise EcflowError(
            f"The detector {name!r} is offered twice, as {entry.value} and as {rivals[0].value}. Uninstall one "
            "of the packages, or rename its entry point."
        )
    try:
        found = entry.load()
        return replace(found, name=name) if isinstance(found, Recipe) else Recipe(found, name=name)
    except Exception as error:
        raise EcflowError(
            f"The detector {name!r} ({entry.value}) does not load: {type(error).__name__}: {str(error).rstrip('.')}. "
            "Its entry point must lead to a function or a Recipe. Repair or reinstall the package that offers it."
        ) from error


def _warn_if_hidden(built_in: str) -> None:
    for entry in installed_detectors().get(built_in, ()):
        warn(
            f"The built-in {built_in} is used, and not the installed {entry.value} of the same name. Rename that "
            "entry point to use it."
        )
