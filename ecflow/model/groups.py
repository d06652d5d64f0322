"""Which material each spectrum belongs to: by its name, by patterns, or by a table of classes."""

import fnmatch
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from ecflow.errors import EcflowError

Groups: TypeAlias = (
    str | os.PathLike[str] | Iterable[str] | Mapping[str, str | Iterable[str]] | pd.Series | pd.DataFrame
)

MAX_PATTERN = 1000
_CLASS_HEADINGS = ("class", "group", "material")
_REGULAR_EXPRESSION = re.compile(r"^\^|\$$|\\|[\])][+*?{]|\.[+*]|^\(.*\)|\(\?")
# The USGS ends a name with the spectrometer and the kind of measurement, and begins its sample's code with a number.
_USGS = re.compile(
    r"(.+?)(?:[ _]+(?:[^ _+]*[\d(]).*)?[ _]+(?:ASD|BECK|NIC|AVIRIS)\w*[ _]+(?:AREF|RREF|RTGC)( \(\d+\))?"
)
_NUMBERED = re.compile(r"(.*\S)(?: |(?<=\)))\d{1,2}")
# A library that numbers the samples of so many materials is taken to do so throughout.
_FEWEST_NUMBERED = 3


def materials_of(names: list[str], groups: Groups | None) -> list[str]:
    """Each name's material. A spectrum that is in no group has the material that its name gives."""
    named = _by_their_names(names)
    if groups is None:
        return named
    if isinstance(groups, pd.DataFrame):
        classes = _from_table(names, groups)
    elif isinstance(groups, Mapping | pd.Series):
        classes = _from_mapping(names, dict(groups.items()))
    else:
        classes = {}
        for pattern in _listed(groups):
            classes = _matches(names, pattern) | classes
    grouped = [classes.get(name, own) for name, own in zip(names, named, strict=True)]
    # A pattern must not cut "Alun.33+Kaol.33" down to "Alun".
    is_cut = _mixes(named, grouped) & [name.startswith(own) for name, own in zip(names, grouped, strict=True)]
    return np.where(is_cut, named, grouped).tolist()


def table_path(groups: object) -> str | None:
    """If `groups` names a file."""
    is_table = isinstance(groups, str) and re.search(r"\.(csv|tsv|txt)(#.*)?$", groups, re.IGNORECASE)
    return os.fspath(groups) if is_table or isinstance(groups, os.PathLike) else None  # type: ignore[call-overload]


def redundant_mixtures(names: list[str], materials: list[str]) -> np.ndarray:
    """True for the USGS's mixtures of a material that is there by itself. Pixels are fitted with mixtures anyway."""
    return _mixes(materials, materials) & [bool(_USGS.fullmatch(name)) for name in names]


def _mixes(named: list[str], materials: list[str]) -> np.ndarray:
    starts = {
        own[:size]
        for name, own in zip(named, materials, strict=True)
        if "+" not in name
        for size in range(3, 7)
    }
    return np.array(["+" in name and re.split("[^A-Za-z]", name)[0][:6] in starts for name in named], bool)


def _by_their_names(names: list[str]) -> list[str]:
    """The samples of a material are one: "Alunite GDS84 Na03 BECKa AREF" in the USGS's way, or "red tile 2"."""
    usgs, numbered = (
        {name: found[1] for name in names if (found := own.fullmatch(name))} for own in (_USGS, _NUMBERED)
    )
    if sum(count > 1 for count in Counter(numbered.values()).values()) < _FEWEST_NUMBERED:
        numbered = {}
    stems = {name: stem.replace("_", " ") for name, stem in usgs.items()}
    counts = Counter(stems.values())
    for name, stem in stems.items():
        # "Alunite K" and "Muscovite-low-Al" are kinds of a material that has more samples.
        shorter = (stem[: end.start()] for end in re.finditer("[ -]", stem) if "+" not in stem)
        stems[name] = next((own for own in shorter if counts[own] > max(counts[stem], 2)), stem)
    return [stems.get(name) or numbered.get(name, name) for name in names]


def _listed(patterns: object) -> list[object]:
    return list(patterns) if isinstance(patterns, Iterable) and not isinstance(patterns, str) else [patterns]


def _key(name: object) -> str:
    return " ".join(str(name).replace("_", " ").casefold().split())


def _matches(names: list[str], pattern: object) -> dict[str, str]:
    """The names that match, each with the material that the pattern names."""
    if not isinstance(pattern, str | re.Pattern) or len(str(pattern)) > MAX_PATTERN:
        raise EcflowError(
            f"groups takes a mapping, a table, or patterns of up to {MAX_PATTERN} letters, not {repr(pattern)[:60]}."
        )
    found = {}
    if isinstance(pattern, str):
        material, wanted = pattern.replace("*", " ").strip(" ?_-") or pattern, _key(pattern)
        found = {n: material for n in names if _key(n) == wanted or fnmatch.fnmatchcase(_key(n), wanted)}
    if not found and (isinstance(pattern, re.Pattern) or _REGULAR_EXPRESSION.search(pattern)):
        try:
            matches = {name: re.search(pattern, name) for name in names}
        except re.error as error:
            raise EcflowError(f"groups: {pattern!r} is not a regular expression: {error}.") from None
        found = {
            n: text for n, match in matches.items() if match and (text := match[match.lastindex or 0].strip())
        }
    if not found:
        raise EcflowError(
            f"groups: {pattern!r} matches no spectrum. The names begin {', '.join(map(repr, names[:3]))}. Give a "
            "pattern such as 'Alunite*', or a regular expression such as '^[A-Za-z]+'."
        )
    return found


def _from_mapping(names: list[str], given: Mapping[object, object]) -> dict[str, str]:
    known = set(map(_key, names))
    has_patterns = any(not pd.api.types.is_scalar(value) or "*" in str(value) for value in given.values())
    if not has_patterns and any(_key(name) in known for name in given):
        return _by_name(names, given.items())
    return {
        name: str(material)
        for material, patterns in reversed(list(given.items()))
        for pattern in _listed(patterns)
        for name in _matches(names, pattern)
    }


def class_columns(names: list[str], table: pd.DataFrame) -> tuple[pd.Series | None, pd.DataFrame]:
    """A table's column of the spectra's names, if it has one, and its other columns."""
    only_numbers_rows = table.index.name is None and pd.api.types.is_integer_dtype(table.index)
    table = table if only_numbers_rows or isinstance(table.index, pd.RangeIndex) else table.reset_index()
    known = set(map(_key, names))
    hits = {heading: column.map(_key).isin(known).sum() for heading, column in table.items()}
    if not any(hits.values()):
        return None, table
    heading = max(hits, key=hits.__getitem__)
    return table[heading], table.drop(columns=[heading])


def _from_table(names: list[str], table: pd.DataFrame) -> dict[str, str]:
    own, others = class_columns(names, table)
    if own is None:
        raise EcflowError(
            f"groups: no column of the table holds the spectra's names, which begin {', '.join(map(repr, names[:3]))}."
        )
    chosen = [heading for heading in others if _key(heading) in _CLASS_HEADINGS] or list(others)
    if len(chosen) > 1 and all(re.fullmatch(r"level ?\d", _key(heading)) for heading in chosen):
        chosen = [max(chosen, key=_key)]  # the finest of EnMAP-Box's levels
    if len(chosen) != 1:
        raise EcflowError(
            f"groups: the table needs one column of classes beside the names, and has {list(map(str, others))}. "
            "Call it class, or name it after the file, as classes.csv#level_2."
        )
    return _by_name(names, zip(own, others[chosen[0]], strict=True))


def _by_name(names: list[str], pairs: Iterable[tuple[object, object]]) -> dict[str, str]:
    classes: dict[str, str] = {}
    for name, material in pairs:
        text = str(material).strip() if pd.notna(material) else ""  # type: ignore[call-overload]
        if text and classes.setdefault(_key(name), text) != text:
            raise EcflowError(f"groups: {name!r} is in two classes, {classes[_key(name)]!r} and {text!r}.")
    # A library numbers the repeats of a name, as "tile (2)".
    keys = {name: (_key(name), re.sub(r" \(\d+\)$", "", _key(name))) for name in names}
    return {name: classes[key] for name in names for key in reversed(keys[name]) if key in classes}
