"""The small tables that users write: spectra's classes, the wind at each scene, and an analyst's verdicts."""

import csv
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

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
_HEADINGS = {"id": "id", "verdict": "verdict", "note": "note", "notes": "note"}
# The apostrophe that keeps a spreadsheet from running a note as a formula.
_GUARD = re.compile(r"^'(?=\s*[=+@-])")


def split_column(path: str) -> tuple[str, str]:
    """``classes.csv#level_2`` as the file and the column."""
    file, mark, column = path.rpartition("#")
    return (file, column) if mark and file.lower().endswith((".csv", ".tsv", ".txt")) else (path, "")


def read_classes(path: str, storage_options: StorageOptions = None) -> pd.DataFrame:
    """The cells as text. A column that the path names is renamed `class`. The headings stay as a first row too."""
    location, column = split_column(path)
    file = File(location, storage_options)
    with reading(file, "table of classes"):
        if file.size > MAX_BYTES:
            raise EcflowError(
                f"{file} is larger than the {MAX_BYTES // 2**20} MB that a table of classes may be."
            )
        lines = [
            line
            for line in decode(file.read(0, file.size)).splitlines()
            if not line.startswith(("#", "sep="))
        ]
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
    with reading(file, "table of winds"):
        lines = decode(file.read_all(MAX_BYTES, "a table of winds")).splitlines()
        lines = [line for line in lines if line.strip() and not line.startswith(("#", "sep="))] or [""]
        separator = max(",;\t", key=lines[0].count)
        headings, *rows = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    headings = [re.sub(r"[\s-]+", "_", heading.strip().lower()) for heading in headings]
    if not {"scene", "wind_speed"} <= set(headings) or any(
        headings.count(n) > 1 for n in ("scene", *WIND_COLUMNS)
    ):
        raise EcflowError(
            f"{file} needs one column each of scene and wind_speed (m/s), and may have wind_direction and wind_error."
        )
    winds: dict[str, dict[str, float]] = {}
    for row in filter(any, rows):
        cells = {heading: cell.strip() for heading, cell in zip(headings, row, strict=False)}
        scene = cells.get("scene", "")
        if not scene or any(row[len(headings) :]):
            raise EcflowError(
                f"{file} has a row with no scene, or with more cells than headings: {row!r:.200}."
            )
        wind = {}
        for name in WIND_COLUMNS:
            if (text := cells.get(name, "")).lower() not in _NO_VALUE:
                try:
                    wind[name] = float(text if separator == "," else text.replace(",", "."))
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
    content = file.read_all(MAX_BYTES, "a table of reviews")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise EcflowError(f"{file} is a workbook. Save it as CSV.")
    reviews: dict[str, Review] = {}
    for line, cells in _review_rows(decode(content), file):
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


def _review_rows(text: str, file: File) -> Iterator[tuple[int, dict[str, str]]]:
    """The cells under each heading that we know, with the number of the line on which their row ends."""
    if not text.strip():
        return
    lines = io.StringIO(text, newline=None).readlines()
    start, separator, headings = _review_header(lines, file)
    width = max(n for n, heading in enumerate(headings) if heading) + 1
    body = lines[start + 1 :]
    # The empty line added at the end becomes part of a row only if a quotation mark was left open.
    reader = csv.reader([*body, "\n"], delimiter=separator, skipinitialspace=True)
    try:
        for row in filter(None, reader):
            if reader.line_num > len(body):
                raise csv.Error("a quotation mark is never closed")
            if headings[width - 1] == "note":
                # Typed by hand, a note has its commas without quotes around them.
                row[width - 1 :] = [f"{separator} ".join(filter(None, row[width - 1 :]))]
            cells = {
                heading: cell.strip() for heading, cell in zip(headings, row + [""] * width, strict=False)
            }
            if not cells["id"].startswith("#") and cells["verdict"].lower() != "verdict":
                yield start + 1 + reader.line_num, cells
    except csv.Error as error:
        raise EcflowError(
            f"{file}, line {start + 1 + reader.line_num}: {error}. Save it again as CSV."
        ) from None


def _review_header(lines: list[str], file: File) -> tuple[int, str, list[str]]:
    for number, line in enumerate(lines[:100]):
        for separator in _SEPARATORS:
            names = [cell.strip().strip('"#').strip().lower() for cell in line.split(separator)]
            if {"id", "verdict"} <= set(names):
                return number, separator, [_HEADINGS.get(name, name) for name in names]
    raise EcflowError(f"{file} is not a table of reviews. Give it the headings id, verdict and note.")
