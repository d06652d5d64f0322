"""The options of `identify`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from ecflow.model import option_kinds as kinds
from ecflow.model.groups import Groups, table_path
from ecflow.model.options import Options, option

if TYPE_CHECKING:
    from ecflow.model.targets import Spectra


class PatternsOrClasses(kinds.Kind):
    in_yaml = str | list[str] | dict[str, str | list[str]]
    as_flag = list[str]
    in_python = "Or a DataFrame, or a mapping from names to classes, or from classes to patterns."
    metavar = "PATTERN|CSV"
    holds = kinds.Holds.CLASSES

    def from_flag(self, value: object) -> object:
        return value[0] if isinstance(value, list) and len(value) == 1 else value

    def path(self, value: object) -> str | None:
        return table_path(value)


class IdentifyOptions(Options):
    confusers: "Spectra | None" = option(
        None,
        kinds.SpectraFile(),
        "Spectra that compete with the targets for each object, but are never listed.",
    )
    groups: Groups | None = option(
        None,
        PatternsOrClasses(),
        "What makes several spectra one material: a pattern such as 'Alunite*', a regular expression whose match "
        "names the material, such as '^[A-Za-z]+', or a CSV of names and classes (FILE#COLUMN if it has several).",
    )
    rejected: bool = option(False, kinds.Switch(), "Add the candidates that failed, each with its reason.")
    min_evidence: float = option(
        0.0,
        kinds.Number("be a finite number, such as -2 or 5"),
        "The least evidence that is listed. Lower it to see fainter objects, and more wrong ones.",
    )
    min_fit: float = option(
        0.25, kinds.Number("lie between 0 and 1", ge=0, le=1), "The least fit that is listed."
    )

    def groups_or(self, stated: Mapping[str, str]) -> Groups | None:
        """Without `groups`, the materials that a library states."""
        if self.groups is not None or not stated:
            return self.groups
        return pd.DataFrame(stated.items(), columns=["name", "class"])
