"""The kinds of value that options take: how each is checked, typed as text, and recorded."""

import ast
import enum
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, TypeAlias, cast

import numpy as np
import xarray as xr

from ecflow.errors import EcflowError
from ecflow.model.bands import BandRanges, parse_band_ranges
from ecflow.model.cube import MAX_ZENITH

Json: TypeAlias = "bool | int | float | str | Sequence[Json] | Mapping[str, Json] | None"

MAX_TEXT = 10_000
_CALL = re.compile(r"([^()]*)(?:\((.*)\))?", re.DOTALL)


class Holds(enum.Enum):
    """What is in the file that an option names."""

    LAYER = enum.auto()  # it lies on one scene's grid
    STATISTICS = enum.auto()
    SPECTRA = enum.auto()
    CLASSES = enum.auto()  # a table of spectra's names and their materials
    OTHER = enum.auto()  # the function that takes the option reads it


class Kind:
    """Text, by default."""

    in_yaml: object = str  # the type of a value in a workflow
    as_flag: object = str  # the type of a flag's value; a list is a repeatable flag
    in_python = ""  # a sentence for docstrings, on what else Python may pass
    metavar: str | None = None
    holds = Holds.OTHER

    @property
    def bounds(self) -> dict[str, float]:
        """Of a number, by the names ge, gt, le and lt."""
        return {}

    def check(self, name: str, value: object) -> object:
        """The value in its normal form, which must pass this check too."""
        return value

    def from_flag(self, value: object) -> object:
        return value

    def path(self, value: object) -> str | None:
        """The file that a value names, if it names one."""
        return None

    def record(self, value: object) -> Json:
        return cast(Json, value)


class Switch(Kind):
    in_yaml = as_flag = bool

    def check(self, name: str, value: object) -> bool:
        if value is not None and not (isinstance(value, Real) and value in (0, 1)):
            raise EcflowError(f"{name} must be True or False, not {value!r}.")
        return bool(value)


class OneOf(Kind):
    def __init__(self, *choices: str) -> None:
        self.choices, self.metavar = choices, "|".join(choices)

    def check(self, name: str, value: object) -> str:
        if not isinstance(value, str) or value.strip().lower() not in self.choices:
            raise EcflowError(f"{name} must be {' or '.join(self.choices)}, not {value!r}.")
        return value.strip().lower()


@dataclass
class Number(Kind):
    """A finite number. `must` completes the sentence "It must …"."""

    must: str
    ge: float | None = None
    gt: float | None = None
    le: float | None = None
    lt: float | None = None

    in_yaml = as_flag = float

    @property
    def bounds(self) -> dict[str, float]:
        return {key: limit for key in ("ge", "gt", "le", "lt") if (limit := getattr(self, key)) is not None}

    def check(self, name: str, value: object) -> float:
        number = _as_number(value)
        within = (getattr(number, f"__{key}__")(limit) for key, limit in self.bounds.items())
        if not math.isfinite(number) or not all(within):
            raise EcflowError(f"{name} must {self.must}, not {value!r}.")
        return number


@dataclass
class WholeNumber(Kind):
    least: int = 1
    most: int | None = None
    odd: bool = False
    advice: str = ""  # for one who gave too much

    in_yaml = as_flag = int

    @property
    def bounds(self) -> dict[str, float]:
        return {"ge": self.least} | ({} if self.most is None else {"le": self.most})

    def check(self, name: str, value: object) -> int:
        number = _as_number(value)
        if number % 1 or number < self.least or (self.odd and number % 2 == 0):
            kind = "an odd number" if self.odd else "a whole number"
            raise EcflowError(f"{name} must be {kind} of {self.least} or more, not {value!r}.")
        if self.most is not None and number > self.most:
            raise EcflowError(f"{name} may be at most {self.most}, not {value}. {self.advice}".strip())
        return int(number)


def _as_number(value: object) -> float:
    """NaN for what is no number, or too large for one."""
    try:
        return float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    except OverflowError:
        return math.nan


class DegreesOfFreedom(Kind):
    in_yaml = float | Literal["auto"]

    def check(self, name: str, value: object) -> float | str:
        if value is None or (isinstance(value, str) and value.strip().lower() == "auto"):
            return "auto"
        try:
            if (number := float(cast(float, value))) > 2:
                return number
        except (TypeError, ValueError, OverflowError):
            pass
        raise EcflowError(
            f"nu (ν) must be a number above 2, where the covariance exists, not {value!r}. Give 'auto' to estimate it."
        )

    def record(self, value: object) -> Json:
        return "inf" if value == math.inf else cast(Json, value)


class Names(Kind):
    """One or several."""

    in_yaml = str | list[str]
    as_flag = list[str]

    def check(self, name: str, value: object) -> object:
        return (
            list(value)
            if isinstance(value, Iterable) and not (isinstance(value, str) or callable(value))
            else value
        )


class Calls(Names):
    """Names with parameters in brackets. One flag may give several, with commas between."""

    def from_flag(self, value: object) -> object:
        parts = []
        for text in cast(list[str], value):
            depth, start = 0, 0
            for position, character in enumerate(text):
                depth += (character in "([") - (character in ")]")
                if character == "," and not depth:
                    parts.append(text[start:position])
                    start = position + 1
            parts.append(text[start:])
        return parts[0] if len(parts) == 1 else parts


class CallsOrFunctions(Calls):
    """The plan records what these stand for, with a hash of each function's code."""

    def __init__(self, in_python: str) -> None:
        self.in_python = in_python

    def record(self, value: object) -> Json:
        return repr(value)


class Numbers(Kind):
    in_yaml = list[float]
    metavar = "A,B,…"

    def check(self, name: str, value: object) -> list[float]:
        parts = value.split(",") if isinstance(value, str) else value
        try:
            return [float(part) for part in cast(Iterable[float], parts)]
        except (TypeError, ValueError, OverflowError):
            raise EcflowError(
                f"{name} must be a list of numbers, such as 0,500,1000, not {value!r}."
            ) from None


class WavelengthRanges(Kind):
    in_yaml = str | list[str | float | tuple[float, float]]
    as_flag = list[str]
    in_python = "Or pairs, as [(400, 1300), (1450, 1780)]."
    metavar = "RANGES"

    def check(self, name: str, value: object) -> list[tuple[float, float]]:
        return parse_band_ranges(cast(BandRanges, value))

    def from_flag(self, value: object) -> str:
        return ",".join(cast(list[str], value))


class GasWindow(Kind):
    """One range as a pair, several as a list, or the word wide."""

    in_yaml = str | tuple[float, float] | list[tuple[float, float]]
    in_python = "Or a pair of numbers, or a list of pairs."
    metavar = "RANGES|wide"

    def check(self, name: str, value: object) -> object:
        if isinstance(value, str) and value.strip().lower() == "wide":
            return "wide"
        try:
            ranges = parse_band_ranges(cast(BandRanges, value))
        except EcflowError:
            ranges = []
        if not ranges or not all(0 <= low <= high < 1e9 for low, high in ranges):
            raise EcflowError(
                f"{name} must be one range of wavelengths in nm, as 2122-2488, several, or wide, not {value!r}."
            )
        return ranges[0] if len(ranges) == 1 else ranges


class FileOrArray(Kind):
    """A path, or what such a file holds. An array is recorded by a hash of where it comes from."""

    metavar = "FILE"

    def path(self, value: object) -> str | None:
        return os.fspath(value) if isinstance(value, str | os.PathLike) else None

    def record(self, value: object) -> Json:
        from dask.tokenize import tokenize

        return tokenize(
            [part.data for part in value.data_vars.values()] if isinstance(value, xr.Dataset) else value
        )


class PerBand(FileOrArray):
    """Numbers, which text may give with commas between, or the path of a file of them."""

    in_yaml = float | str | list[float]
    metavar = "A,B,…|FILE"

    def check(self, name: str, value: object) -> object:
        if isinstance(value, os.PathLike) or (
            isinstance(value, str) and not re.fullmatch(r"[-+.,\d\seE]+", value)
        ):
            return os.fspath(value)
        return Numbers().check(name, value if isinstance(value, str) else np.ravel(cast(list[float], value)))


class Raster(FileOrArray):
    in_python = "An array on (y, x), a table of objects or any GeoDataFrame, or the path of a raster or a vector file."
    metavar = "RASTER"
    holds = Holds.LAYER

    def record(self, value: object) -> Json:
        is_geographic = hasattr(value, "to_wkb")
        return super().record(cast(Any, value).geometry.to_wkb().tolist() if is_geographic else value)


class CountOrLayer(Raster):
    in_yaml = int | str
    in_python = "A map is an array on (y, x), or the path of a raster."
    metavar = "K|RASTER"

    def check(self, name: str, value: object) -> object:
        return WholeNumber().check(name, value) if isinstance(value, Real) else value

    def from_flag(self, value: object) -> object:
        return int(str(value)) if re.fullmatch(r"-?\d{1,9}", str(value)) else value

    def record(self, value: object) -> Json:
        return value if isinstance(value, int) else super().record(value)


class SpectraFile(FileOrArray):
    in_python = "A path, or anything that `targets` takes."
    holds = Holds.SPECTRA


class SavedStatistics(FileOrArray):
    in_python = "The Dataset from `statistics`, or the path of its store."
    metavar = "STORE"
    holds = Holds.STATISTICS

    def check(self, name: str, value: object) -> object:
        if not isinstance(value, str | os.PathLike | xr.Dataset):
            raise EcflowError(f"{name} must be {self.expected}, not {type(value).__name__}.")
        return value

    expected = "the Dataset from statistics(), or the path of its store"


class NameOrSavedStatistics(SavedStatistics):
    """Text is a path if it has a dot or a slash."""

    in_python = "A saved one is the Dataset from `statistics`, or the path of its store."
    metavar = "NAME|STORE"
    expected = "a name such as 'global', or the Dataset from statistics()"

    def path(self, value: object) -> str | None:
        return None if isinstance(value, str) and not re.search(r"[./\\]|::", value) else super().path(value)

    def record(self, value: object) -> Json:
        return value if isinstance(value, str) else super().record(value)


def plain_name(name: str) -> str:
    return name.strip().lower().replace("_", "-")


def called_name(text: str) -> str:
    """The name before the brackets, or the whole text if it is no call."""
    call = _CALL.fullmatch(text.strip())
    return plain_name(call[1]) if call else text


def called_arguments(text: str, parameters: Iterable[str], example: str) -> dict[str, object]:
    """The literal values in the brackets, by name. Names take any letter case, and are spelled as in `parameters`."""
    spelled = {key.lower(): key for key in parameters} | {key: key for key in parameters}
    inside = text.strip().partition("(")[2] or ")"
    try:
        call = _AnyCaseConstants().visit(ast.parse(f"f({inside}", mode="eval").body)
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name) or call.args:
            raise ValueError
        given = {}
        for keyword in call.keywords:
            key = str(keyword.arg)
            given[spelled.get(key) or spelled.get(key.lower(), key.lower())] = ast.literal_eval(keyword.value)
        if len(given) < len(call.keywords):
            raise ValueError
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        raise EcflowError(
            f"Cannot read the parameters of {text!r}. Name each once, as in {example}."
        ) from None
    return given


class _AnyCaseConstants(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.AST:
        word = node.id.lower()
        return ast.Constant(word == "true") if word in ("true", "false") else node


ZENITH = Number(f"be in degrees from the vertical, from 0 to {MAX_ZENITH}", ge=0, le=MAX_ZENITH)
