"""The targets that a user gives, decoded once and still on their own wavelengths."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ecflow.errors import EcflowError
from ecflow.model.targets.base import Targets, unique_names
from ecflow.model.targets.gases import Gases, is_gas, separated
from ecflow.model.targets.matching import Spectra, decode_sets
from ecflow.model.targets.solids import Anomalies, Solids


@dataclass(frozen=True, eq=False)
class Library:
    kind: type[Targets]
    parts: Sequence[Any]  # a `SpectraSet` for each file or array of solids, or a DataArray for each gas

    @classmethod
    def of(cls, given: "Library | Spectra | None") -> "Library":
        if isinstance(given, Library):
            return given
        if given is None:
            return cls(Anomalies, [])
        is_list = isinstance(given, list | tuple) and not all(map(np.isscalar, given))
        parts: list[Any] = list(given) if is_list else [given]  # type: ignore[arg-type]
        if all(map(is_gas, parts)):
            return cls(Gases, [gas for part in parts for gas in separated(part)])
        if any(map(is_gas, parts)):
            raise EcflowError("Gases and solids need other bands and detectors. Run them apart.")
        return cls(Solids, decode_sets(parts))

    @cached_property
    def names(self) -> list[str]:
        if self.kind is Gases:
            return unique_names([str(gas["gas"].item()) for gas in self.parts])
        return unique_names([name for part in self.parts for name in part.names])

    @property
    def materials(self) -> dict[str, str]:
        """Of the solids whose library states one."""
        stated = [own for part in self.parts for own in part.materials] if self.kind is Solids else []
        return {name: own for name, own in zip(self.names, stated, strict=False) if own}
