"""The small tables that users write: spectra's classes, the wind at each scene, and an analyst's verdicts."""

import itertools
import re
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from ecflow.errors import EcflowError, suggest
from ecflow.readers.cells import SEPARATORS, Rows, numbers_of, read_lines, split_rows
from ecflow.readers.file import File
from ecflow.storage.locations import StorageOptions

# What one of each unit is in m/s, or in degrees.
_SPEEDS = {
    "m/?s(ec|-1)?|mps|-|": 1,
    "km/?hr?(-1)?|kph": 1 / 3.6,
    "kn|kts?|knots?": 1852 / 3600,
    "mph": 0.44704,
}
_DIRECTIONS = {"deg.*|°.*|-|": 1.0}
_WIND_UNITS = {"wind_speed": _SPEEDS, "wind_direction": _DIRECTIONS, "wind_error": _SPEEDS}
_HEADING = re.compile(r"[\s\"#]*(.*?)[\s\"]*(?:[(\[](.*)[)\]][\s\"]*)?", re.DOTALL)

TRUE, FALSE, UNSURE = "true", "false", "unsure"
# A spreadsheet saves true and false in its own language.
_SPELLINGS = {
    TRUE: "true t yes y 1 1.0 wahr vrai verdadero verdadeiro vero waar sant sand sann tosi prawda pravda истина",
    FALSE: "false f no n 0 0.0 falsch faux falso onwaar falskt falsk usann epätosi fałsz nepravda ложь",
    UNSURE: "unsure unknown maybe ?",
}
_VERDICTS = {word: verdict for verdict, words in _SPELLINGS.items() for word in words.split()} | {"": ""}
# The apostrophe that keeps a spreadsheet from running a note as a formula.
_GUARD = re.compile(r"^'(?=\s*[=+@-])")


class _Table(NamedTuple):
    headings: list[str]  # in lower case, with underscores for spaces
    units: list[str]  # what each has in brackets
    rows: Rows  # no shorter than the headings, and without comments
    separator: str


def _headed_table(file: File, needed: set[str]) -> _Table | None:
    """From the first line that has the needed headings. Titles may stand above it. An empty file has no rows."""
    lines = read_lines(file)
    for (number, line), separator in itertools.product(enumerate(lines[:100], 1), SEPARATORS):
        parts = [_HEADING.fullmatch(cell[:100]) for cell in line.rstrip(f"{separator} ").split(separator)]
        headings = [re.sub(r"[\s-]+", "_", part[1].lower()) for part in parts if part]
        if needed <= set(headings):
            rows = {
                line: row + [""] * (len(headings) - len(row))
                for line, row in split_rows(lines[number:], separator, file, number + 1, strict=True).items()
                if not next(filter(None, row)).startswith("#")
            }
            return _Table(headings, [part[2] or "" for part in parts if part], rows, separator)
    return None if "".join(lines).strip() else _Table([], [], {}, ",")


def read_classes(path: str, storage_options: StorageOptions = None) -> pd.DataFrame:
    """The cells as text. A column named as in ``classes.csv#level_2`` becomes `class`. The headings stay a row too."""
    location, *columns = re.split(r"(?i)(?<=\.(?:csv|tsv|txt))#", path, maxsplit=1)
    column = "".join(columns)
    file = File(location, storage_options)
    lines = [line for line in read_lines(file) if not line.startswith(("#", "sep="))]
    # A title has one cell.
    readings = (
        [row for row in split_rows(lines, separator, file).values() if sum(map(bool, row)) > 1]
        for separator in SEPARATORS
    )
    table = pd.DataFrame(max(readings, key=lambda rows: (len(rows), rows and len(rows[0])))).fillna("")
    if table.empty:
        raise EcflowError(
            f"{file} is not a table of classes. Give a column of spectra's names and one of their classes."
        )
    table = table.loc[:, (table != "").any()]
    first = table.iloc[0].tolist()
    table.columns = headings = [
        f"{text} ({n})" if text in first[:n] else text for n, text in enumerate(first)
    ]
    if not column:
        return table
    if column not in headings:
        raise EcflowError(
            f"{file} has no column {column!r}.{suggest(column, headings)} It has {', '.join(headings)}."
        )
    return table.rename(columns=lambda heading: "class" if heading == column else f"{heading} column")


def read_winds(path: str, storage_options: StorageOptions = None) -> dict[str, dict[str, float]]:
    """By scene, the values that its row holds, in m/s and degrees. Other columns are ignored."""
    file = File(path, storage_options).require()
    table = _headed_table(file, {"scene", "wind_speed"})
    if (
        not table
        or not table.headings
        or any(table.headings.count(name) > 1 for name in ("scene", *_WIND_UNITS))
    ):
        raise EcflowError(
            f"{file} needs one column each of scene and wind_speed (m/s), and may have wind_direction and wind_error."
        )
    rows = list(table.rows.values())
    scene, speed = map(table.headings.index, ("scene", "wind_speed"))
    units = table.units
    if (
        rows
        and rows[0][speed]
        and _size_of(rows[0][speed], _SPEEDS)
        and (rows[0][speed] != "-" or not rows[0][scene])
    ):
        units = rows.pop(0)
    for row in rows:
        if not row[scene] or any(row[len(table.headings) :]):
            raise EcflowError(
                f"{file} has a row with no scene, or with more cells than headings: {row!r:.200}."
            )
    values = pd.DataFrame(index=[row[scene] for row in rows])
    for column, name in enumerate(table.headings):
        if name in _WIND_UNITS:
            unit = units[column] or units[speed] * (name == "wind_error")
            if (size := _size_of(unit, _WIND_UNITS[name])) is None:
                raise EcflowError(f"{file} gives {name} in {unit!r}. Use m/s, and degrees.")
            numbers, is_text = numbers_of([row[column] for row in rows], file)
            if is_text.any():
                row = rows[is_text.argmax()]
                raise EcflowError(
                    f"{file}: the {name} of {row[scene]!r} must be a number, not {row[column]!r}."
                )
            values[name] = numbers * size
    winds: dict[str, dict[str, float]] = {}
    for name, record in zip(values.index, values.to_dict("records"), strict=True):
        wind = {str(key): value for key, value in record.items() if not np.isnan(value)}
        if winds.setdefault(name, wind) != wind:
            raise EcflowError(f"{file} gives {name!r} two different winds. Keep one row for it.")
    return winds


def _size_of(unit: str, known: dict[str, float]) -> float | None:
    unit = re.sub(r"[\s()\[\]^]", "", unit.lower())
    return next((size for pattern, size in known.items() if re.fullmatch(pattern, unit)), None)


class Review(NamedTuple):
    verdict: str = ""  # TRUE, FALSE, UNSURE, or empty for none
    note: str = ""
    # When each of the two was given, in ms since 1970, as a report saves it. 0 is unknown.
    verdict_time: int = 0
    note_time: int = 0


def read_reviews(file: File) -> dict[str, Review]:
    """By the object's id."""
    if (table := _headed_table(file, {"id", "verdict"})) is None:
        raise EcflowError(f"{file} is not a table of reviews. Give it the headings id, verdict and note.")
    headings = ["note" if heading == "notes" else heading for heading in table.headings]
    reviews: dict[str, Review] = {}
    for line, row in table.rows.items():
        if headings[-1] == "note":
            # Typed by hand, a note has its commas without quotes around them.
            last = len(headings) - 1
            row = [*row[:last], f"{table.separator} ".join(filter(None, row[last:]))]
        cells = dict(zip(headings, row, strict=False))
        name, word = cells["id"].lower(), cells["verdict"]
        if word.lower() == "verdict":  # the headings again
            continue
        if (verdict := _VERDICTS.get(word.casefold())) is None:
            raise EcflowError(
                f"{file}, line {line}: {word[:40]!r} is no verdict. Write true, false or unsure."
            )
        review, earlier = Review(verdict, _GUARD.sub("", cells.get("note", ""))), reviews.get(name, Review())
        if verdict and not name:
            raise EcflowError(f"{file}, line {line}: the verdict has no id. Give that of its object.")
        if verdict and earlier.verdict not in ("", verdict):
            raise EcflowError(
                f"{file}, line {line}: {name} is both {earlier.verdict} and {verdict}. Keep one."
            )
        if name:
            notes = dict.fromkeys(filter(None, (earlier.note, review.note)))
            times = (_milliseconds(cells.get(column, "")) for column in ("verdict_time", "note_time"))
            reviews[name] = Review(verdict or earlier.verdict, "; ".join(notes), *times)
    return reviews


def _milliseconds(time: str) -> int:
    try:
        return round(1000 * datetime.fromisoformat(time).timestamp())
    except (ValueError, OverflowError, OSError):
        return 0
