"""The small tables that users write: spectra's classes, the wind at each scene, and an analyst's verdicts."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import pandas as pd

from ecflow.errors import EcflowError, suggest
from ecflow.readers.file import File, decode, reading
from ecflow.storage.locations import StorageOptions

MAX_BYTES = 64 * 2**20
_SEPARATORS = ",;\t|"

WIND_COLUMNS = ("wind_speed", "wind_direction", "wind_error")
_NO_VALUE = ("", "nan", "na", "n/a", "null", "none")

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


@dataclass(frozen=True)
class _HeadedTable:
    separator: str
    headings: list[str]  # in lower case, with underscores for spaces
    rows: dict[int, list[str]]  # by the line on which each ends, and no shorter than the headings

    @classmethod
    def read(cls, file: File, what: str, needed: set[str], remedy: str, may_be_empty: bool = False) -> Self:
        """From the first line that has the needed headings. Titles may stand above it."""
        content = file.read_all(MAX_BYTES, what)
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise EcflowError(f"{file} is a workbook. Save it as CSV.")
        lines = io.StringIO(decode(content), newline=None).readlines()
        for (number, line), separator in itertools.product(enumerate(lines[:100], 1), _SEPARATORS):
            cells = line.rstrip(f"{separator} \n").split(separator)
            headings = [re.sub(r"[\s-]+", "_", cell.strip(' \t"#').lower()) for cell in cells]
            if needed <= set(headings):
                return cls(
                    separator, headings, dict(_rows_after(number, lines, separator, len(headings), file))
                )
        if may_be_empty and not "".join(lines).strip():
            return cls(",", [], {})
        raise EcflowError(f"{file} {remedy}")


def _rows_after(
    start: int, lines: list[str], separator: str, width: int, file: File
) -> Iterator[tuple[int, list[str]]]:
    # The empty line added at the end becomes part of a row only if a quotation mark was left open.
    reader = csv.reader([*lines[start:], "\n"], delimiter=separator, skipinitialspace=True)
    try:
        for row in filter(None, reader):
            if start + reader.line_num > len(lines):
                raise csv.Error("a quotation mark is never closed")
            cells = [cell.strip() for cell in row] + [""] * (width - len(row))
            if any(cells):
                yield start + reader.line_num, cells
    except csv.Error as error:
        raise EcflowError(f"{file}, line {start + reader.line_num}: {error}. Save it again as CSV.") from None


def split_column(path: str) -> tuple[str, str]:
    """``classes.csv#level_2`` as the file and the column."""
    file, mark, column = path.rpartition("#")
    return (file, column) if mark and file.lower().endswith((".csv", ".tsv", ".txt")) else (path, "")


def read_classes(path: str, storage_options: StorageOptions = None) -> pd.DataFrame:
    """The cells as text. A column that the path names is renamed `class`. The headings stay as a first row too."""
    location, column = split_column(path)
    file = File(location, storage_options)
    with reading(file, "table of classes"):
        text = decode(file.read_all(MAX_BYTES, "a table of classes"))
        lines = [line for line in text.splitlines() if not line.startswith(("#", "sep="))]
        readings = (_class_rows(lines, separator) for separator in _SEPARATORS)
        rows = max(readings, key=lambda rows: (len(rows), rows and len(rows[0])))
    if not rows:
        raise EcflowError(
            f"{file} is not a table of classes. Give a column of spectra's names and one of their classes."
        )
    headings = [f"{text} ({n})" if text in rows[0][:n] else text for n, text in enumerate(rows[0])]
    table = pd.DataFrame([row[: len(headings)] for row in rows], columns=headings)
    if not column:
        return table
    if column not in headings:
        raise EcflowError(
            f"{file} has no column {column!r}.{suggest(column, headings)} It has {', '.join(headings)}."
        )
    return table.rename(columns=lambda heading: "class" if heading == column else f"{heading} column")


def _class_rows(lines: list[str], separator: str) -> list[list[str]]:
    """From the first row of two cells or more, without empty rows and columns."""
    rows = [
        [cell.strip() for cell in row]
        for row in csv.reader(lines, delimiter=separator, skipinitialspace=True)
    ]
    table = pd.DataFrame([row for row in rows if sum(map(bool, row)) >= 2]).fillna("")
    return table.loc[:, (table != "").any()].to_numpy().tolist()


def read_winds(path: str, storage_options: StorageOptions = None) -> dict[str, dict[str, float]]:
    """By scene, the values that its row holds. Other columns are ignored."""
    file = File(path, storage_options).require()
    remedy = (
        "needs one column each of scene and wind_speed (m/s), and may have wind_direction and wind_error."
    )
    table = _HeadedTable.read(file, "a table of winds", {"scene", "wind_speed"}, remedy)
    if any(table.headings.count(name) > 1 for name in ("scene", *WIND_COLUMNS)):
        raise EcflowError(f"{file} {remedy}")
    winds: dict[str, dict[str, float]] = {}
    for row in table.rows.values():
        if row[0].startswith("#"):
            continue
        cells = dict(zip(table.headings, row, strict=False))
        scene = cells["scene"]
        if not scene or any(row[len(table.headings) :]):
            raise EcflowError(
                f"{file} has a row with no scene, or with more cells than headings: {row!r:.200}."
            )
        wind = {}
        for name in WIND_COLUMNS:
            if (text := cells.get(name, "")).lower() not in _NO_VALUE:
                try:
                    wind[name] = float(text if table.separator == "," else text.replace(",", "."))
                except ValueError:
                    raise EcflowError(
                        f"{file}: the {name} of {scene!r} must be a number, not {text!r}."
                    ) from None
        if winds.setdefault(scene, wind) != wind:
            raise EcflowError(f"{file} gives {scene!r} two different winds. Keep one row for it.")
    return winds


class Review(NamedTuple):
    verdict: str = ""  # TRUE, FALSE, UNSURE, or empty for none
    note: str = ""


def read_reviews(file: File) -> dict[str, Review]:
    """By the object's id."""
    remedy = "is not a table of reviews. Give it the headings id, verdict and note."
    table = _HeadedTable.read(file, "a table of reviews", {"id", "verdict"}, remedy, may_be_empty=True)
    headings = ["note" if heading == "notes" else heading for heading in table.headings]
    reviews: dict[str, Review] = {}
    for line, row in table.rows.items():
        if headings[-1] == "note":
            # Typed by hand, a note has its commas without quotes around them.
            last = len(headings) - 1
            row = [*row[:last], f"{table.separator} ".join(filter(None, row[last:]))]
        cells = dict(zip(headings, row, strict=False))
        if (
            cells["id"].startswith("#") or cells["verdict"].lower() == "verdict"
        ):  # a comment, or the headings again
            continue
        name, word = cells["id"].lower(), cells["verdict"]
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
            reviews[name] = Review(verdict or earlier.verdict, "; ".join(notes))
    return reviews
