"""Targets on a scene's own bands, and their kinds."""

# ruff: noqa: F401
from collections.abc import Mapping

from ecflow.model.targets.base import Targets, unique_names
from ecflow.model.targets.gases import Gases
from ecflow.model.targets.library import Library
from ecflow.model.targets.matching import Spectra
from ecflow.model.targets.solids import NO_TARGET, Anomalies, PartialSolids, Solids


def recorded_kind(settings: Mapping[str, object]) -> type[Targets]:
    """The kind of a result's targets, from its settings."""
    return Gases if settings.get("gas") else Solids
