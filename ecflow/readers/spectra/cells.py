"""Delimited text as a grid of cells and numbers, whatever its separator and decimal mark."""

import csv
import io
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ecflow.errors import EcflowError
from ecflow.readers.file import File, decode

MAX_TEXT_BYTES = 64 * 2**20
MAX_CELLS = 8_000_000

_MISSING = {"", "na", "nan", "-nan", "n/a", "<na>", "null", "none", "-", "--", "—", ".", "?", "nodata"}
_MISSING |= {"inf", "-inf", "+inf", "infinity", "-infinity", "#n/a", "#div/0!", "#num!", "#value!"}
_PLAIN = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_POWER = r"(?:[eEdD][+-]?[0-9]+)?"
_WITH_MARK = {
    ".": re.compile(
        rf"[+-]?(?:(?:[1-9][0-9]{{0,2}}(?:[,' ][0-9]{{3}})+|[0-9]+)(?:\.[0-9]*)?|\.[0-9]+){_POWER}"
    ),
    ",": re.compile(
        rf"[+-]?(?:(?:[1-9][0-9]{{0,2}}(?:[.' ][0-9]{{3}})+|[0-9]+)(?:,[0-9]+)?|,[0-9]+){_POWER}"
    ),
}
_OTHER_DIGITS = "０１２３４５６７８９．－٠١٢٣٤٥٦٧٨٩٫۰۱۲۳۴۵۶۷۸۹"
_DIGITS = "0123456789.-0123456789.0123456789"
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_PLAIN_CHARACTERS = str.maketrans("\xa0" + _OTHER_DIGITS, " " + _DIGITS, "\0\ufeff\u200b")
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!A])|//|%(?=\s*\w))+\s*")
_LONGEST_NUMBER = 64


@dataclass
class Grid:
    """`numbers` is NaN wherever a cell is empty, a mark for a missing value, or other text (`is_text`)."""

    cells: np.ndarray
    numbers: np.ndarray
    is_text: np.ndarray
    #: The line and the column of each row and column in the file, for messages.
    lines: np.ndarray
    columns: np.ndarray
    turned: bool = False

    def transposed(self) -> "Grid":
        return Grid(self.cells.T, self.numbers.T, self.is_text.T, self.columns, self.lines, not self.turned)

    def place(self, row: int, column: int) -> str:
        first, second = self.lines[row], self.columns[column]
        return f"line {second}, column {first}" if self.turned else f"line {first}, column {second}"


def filled_onward(cells: np.ndarray) -> np.ndarray:
    """Each empty cell of a row or column takes the last text before it, as merged cells show it."""
    return cells[np.maximum.accumulate(np.where(cells != "", np.arange(cells.size), 0))]


def read_lines(file: File) -> list[str]:
    text = decode(file.read_all(MAX_TEXT_BYTES, "a text file of spectra"))
    # Avantes pads a field of its header with NULs. Any other control character shows a binary file.
    if (
        "\0" in text[:8]
        or "\0" in text[4096:]
        or ("\0" in text and re.search("[\1-\10\16-\31]", text[:4096]))
    ):
        raise EcflowError(
            f"{file} is binary, in no format of spectra that ecflow reads. Export it as text, or if it is an "
            "ENVI library, put its header beside it."
        )
    return re.split(r"\r?\r\n|\r|\n", text.translate(_PLAIN_CHARACTERS))


def parse_lines(lines: list[str], where: object, first_line: int = 1) -> Grid:
    """Split lines of text into a grid. Lines that start with # count only as headings."""
    if len(lines) > MAX_CELLS // 4:
        raise EcflowError(
            f"{where} has {len(lines):,} lines, but a table may have at most {MAX_CELLS // 4:,}."
        )
    lines, started = list(lines), False
    for index, line in enumerate(lines):
        if comment := _COMMENT.match(line):
            heading = line[comment.end() :]
            if heading[:1] in (",", ";") or "\t" in comment[0].lstrip():
                heading = line  # a column that is headed "#"
            lines[index] = "" if started or _is_numeric(re.split(r"[\s,;|]+", heading.strip())) else heading
        elif not started:
            started = _is_numeric(re.split(r"[\s,;|]+", line.strip())[:2])
    separator = _separator(lines)
    rows = _split(lines, separator)
    if separator == ",":
        rows = _settle_commas(rows, where)
    if separator in (" ", "any"):
        rows = _regroup_headings(lines, _regroup_names(rows))
    return grid_of(_with_corner(rows), where, first_line)


def grid_of(rows: list[list[str]], where: object, first_line: int = 1) -> Grid:
    """Rows of cells as a grid, without its empty rows and columns."""
    kept = [index for index, row in enumerate(rows) if any(cell.strip() for cell in row)]
    width = max((len(rows[index]) for index in kept), default=0)
    if len(kept) * width > MAX_CELLS:
        raise EcflowError(f"{where} has {len(kept):,} × {width:,} cells, but a table may have {MAX_CELLS:,}.")
    cells = np.full((len(kept), width), "", object)
    for line, index in zip(cells, kept, strict=True):
        line[: len(rows[index])] = [
            (cell if cell.isascii() else cell.translate(_PLAIN_CHARACTERS)).strip() for cell in rows[index]
        ]
    filled = np.flatnonzero((cells != "").any(axis=0))
    cells = cells[:, filled]
    numbers, is_text = _numbers(cells, where)
    return Grid(cells, numbers, is_text, np.array(kept, int) + first_line, filled + 1)


def _readings(cell: str) -> dict[str, float]:
    """A cell's value under each decimal mark that fits it."""
    if len(cell) > _LONGEST_NUMBER:
        return {}
    text = cell.translate(_TYPOGRAPHY).strip().removeprefix("'")
    scale = 100 if text.endswith("%") else 1
    text = text.removesuffix("%").rstrip()
    return {
        mark: float(re.sub(r"[^-+0-9eEdD" + mark + "]", "", text).replace(",", ".").lower().replace("d", "e"))
        / scale
        for mark, pattern in _WITH_MARK.items()
        if pattern.fullmatch(text)
    }


def _is_numeric(cells: list[str]) -> bool:
    return bool(cells) and all(_readings(cell) for cell in cells[:200])


def _numbers(cells: np.ndarray, where: object) -> tuple[np.ndarray, np.ndarray]:
    numbers, is_text = np.full(cells.shape, np.nan), np.zeros(cells.shape, bool)
    # 1,234 and 1.234 can be read two ways. The cells that can be read only one way settle it.
    doubtful: dict[tuple[int, int], dict[str, float]] = {}
    votes = {".": np.zeros(cells.shape[1], int), ",": np.zeros(cells.shape[1], int)}
    has_commas = any("," in cell and _readings(cell) for cell in cells.flat)
    for row, line in enumerate(cells):
        if not has_commas and all(len(cell) <= _LONGEST_NUMBER and _PLAIN.fullmatch(cell) for cell in line):
            numbers[row] = line
            continue
        for column, cell in enumerate(line):
            if not has_commas and len(cell) <= _LONGEST_NUMBER and _PLAIN.fullmatch(cell):
                numbers[row, column] = float(cell)
            elif cell.lower() in _MISSING:
                continue
            elif not (readings := _readings(cell)):
                is_text[row, column] = True
            elif len(set(readings.values())) > 1:
                doubtful[row, column] = readings
            else:
                mark, numbers[row, column] = next(iter(readings.items()))
                votes[mark][column] += len(readings) == 1
    overall = votes["."].sum() - votes[","].sum()
    for (row, column), readings in doubtful.items():
        lead = votes["."][column] - votes[","][column] or overall
        if not lead:
            raise EcflowError(
                f"In {where}, {cells[row, column]!r} is ambiguous: it may be {readings['.']:g} or "
                f"{readings[',']:g}. Save the table with decimal points and no thousands separator."
            )
        numbers[row, column] = readings["." if lead > 0 else ","]
    numbers[np.isinf(numbers)] = np.nan
    return numbers, is_text


def _separator(lines: list[str]) -> str:
    """The separator under which most of the digits in the last lines fall into numbers."""
    last = [line for line in lines if any(digit in line for digit in "0123456789")][-40:]
    sample = [re.sub(r"(?<=\d) ?[nuµμ]m\b", "", line[:4000]) for line in last]
    scores = {}
    for separator in ("\t", ";", "|", ",", " ", "any"):
        rows = [_splitter(separator)(line) for line in sample]
        if sum(len(row) > 1 for row in rows) * 2 > len(rows):
            scores[separator] = sum(
                sum(map(str.isdigit, cell)) for row in rows for cell in row if _readings(cell)
            )
    spaced = [line.split() for line in sample]
    if sum(len(row) > 1 and _is_numeric(row) for row in spaced) * 2 > len(spaced):
        scores.pop(",", None)
        if scores.get("\t", 0) < 0.95 * scores.get(" ", 0):
            scores.pop("\t", None)
    best = max(scores.values(), default=0)
    single = sum(sum(map(str.isdigit, line)) for line in sample if _readings(line.strip('" ')))
    if not best or single > best:
        return "\t"
    return next(separator for separator, score in scores.items() if score >= 0.7 * best)


def _splitter(separator: str) -> Callable[[str], list[str]]:
    if separator == " ":
        return lambda line: [quoted or bare for quoted, bare in _WORD.findall(line)]
    if separator == "any":
        return lambda line: re.sub(r"[,;]", " ", line).split()

    def split(line: str) -> list[str]:
        try:
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            return line.split(separator)

    return split


def _split(lines: list[str], separator: str) -> list[list[str]]:
    if separator not in (" ", "any"):
        # Read as one text first, since a quoted heading may span lines.
        reader = csv.reader(
            io.StringIO("\n".join(lines)), delimiter=separator, skipinitialspace=True, strict=True
        )
        rows: list[list[str]] = []
        try:
            for row in reader:
                rows += [[]] * (reader.line_num - 1 - len(rows)) + [row]
        except csv.Error:
            pass
        else:
            return rows
    return [_splitter(separator)(line) for line in lines]


def _settle_commas(rows: list[list[str]], where: object) -> list[list[str]]:
    """Between whole numbers, a comma may be a decimal mark and not a separator."""
    body = [row for row in rows if _is_numeric(row)]
    if len(body) < 3 or not all(
        re.fullmatch(r" ?-?\d+(?:[eE][+-]?\d+)?\s*", cell) for row in body for cell in row
    ):
        return rows
    padded = any(re.match(r"0\d", cell) for row in body for cell in row[1:])
    widths = {len(row) for row in body}
    start = rows.index(body[0])
    heading = next((row for row in reversed(rows[:start]) if any(row)), [])
    width = max(widths)
    if width == 2 and len(heading) < 2:
        steps = np.diff([float(row[0]) for row in body])
        is_one_column = padded or max(np.mean(steps > 0), np.mean(steps < 0)) < 0.75
        return [[",".join(row)] for row in rows] if is_one_column else rows
    under_one = width > 2 and all(row[-2].strip() in ("0", "-0") for row in body if row[1:])
    too_wide = 1 < len(heading) < width - (body[0][0] == "1")
    if too_wide or (len(heading) != width and (padded or under_one)):
        raise EcflowError(
            f"{where} is ambiguous: in {','.join(body[0])[:60]!r} the comma seems to be both the separator and the "
            "decimal mark. Save it with decimal points, or with semicolons between the columns."
        )
    return rows


def _regroup_headings(lines: list[str], rows: list[list[str]]) -> list[list[str]]:
    """Where spaces separate the columns, keep a heading of several words together if the width allows."""
    start = next((index for index, row in enumerate(rows) if _is_numeric(row)), 0)
    width = len(rows[start]) if rows else 0
    for index in range(start):
        if len(rows[index]) != width:
            line = lines[index].strip()
            choices = (re.split(gap, line) for gap in (r"\s{2,}|\t", r"\s+(?![(\[%\s])", r"[,;]"))
            rows[index] = next((cells for cells in choices if len(cells) == width), [line])
    return rows


def _regroup_names(rows: list[list[str]]) -> list[list[str]]:
    """Where spaces separate the values of named rows, keep a name of several words together."""
    longest = max(map(len, rows), default=0)
    named = [
        row for row in rows if 2 * len(row) > longest > 3 and _is_numeric(row[-3:]) and not _readings(row[0])
    ]
    bare = [len(row) + 1 for row in rows if 2 * len(row) > longest and _is_numeric(row)]
    if len(named) > len(bare):
        width = min([len(row) for row in named] + bare)
        for row in named:
            row[: len(row) - width + 1] = [" ".join(row[: len(row) - width + 1])]
    return rows


def _with_corner(rows: list[list[str]]) -> list[list[str]]:
    """R and others write no heading over the column of row names."""
    filled = [row for row in rows if any(row)]
    if len(filled) > 1 and {len(row) for row in filled[1:]} == {len(filled[0]) + 1} and filled[1][-1].strip():
        firsts = [row[0].strip() for row in filled[1:]]
        numbered = firsts == [str(number + 1) for number in range(len(firsts))]
        if len(filled[0]) > 1 and (numbered or not any(map(_readings, firsts))):
            filled[0].insert(0, "")
    return rows
