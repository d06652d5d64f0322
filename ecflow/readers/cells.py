"""Any table as cells and numbers, whatever its encoding, separator and decimal mark."""

import csv
import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from ecflow.errors import EcflowError
from ecflow.model.decoding.headings import WAVELENGTH
from ecflow.readers.file import File, decode

MAX_TEXT_BYTES = 64 * 2**20
MAX_CELLS = 8_000_000
SEPARATORS = ("\t", ";", "|", ",")
_SPACES, _MIXED = " ", ",; "

#: The cells of each row that has any, by the line on which it ends.
Rows = dict[int, list[str]]

_MISSING = {"", "na", "nan", "-nan", "n/a", "<na>", "null", "none", "-", "--", "—", ".", "?", "nodata"}
_MISSING |= {"inf", "-inf", "+inf", "infinity", "-infinity", "#n/a", "#div/0!", "#num!", "#value!"}
_PLAIN = re.compile(r"[+-]?(?:[0-9]{1,30}(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_NUMBER = (
    r"[+-]?(?:(?:[1-9][0-9]{0,2}(?:[%s' ][0-9]{3})+|[0-9]+)(?:[%s][0-9]*)?|[%s][0-9]+)(?:[ed][+-]?[0-9]+)?"
)
_WITH_MARK = {".": re.compile(_NUMBER % tuple(",..")), ",": re.compile(_NUMBER % tuple(".,,"))}
_AS_ASCII = str.maketrans(
    "−–\xa0\u202f\u2009’０１２３４５６７８９．－٠١٢٣٤٥٦٧٨٩٫۰۱۲۳۴۵۶۷۸۹",
    "--   '0123456789.-0123456789.0123456789",
)
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!A])|//|%(?=\s*\w))+\s*")
_LONGEST_NUMBER = 64


@dataclass
class Grid:
    """`numbers` is NaN wherever a cell is empty, a mark for a missing value, or other text (`is_text`)."""

    cells: np.ndarray
    numbers: np.ndarray
    is_text: np.ndarray
    #: The file, and the line and the column in it of each row and column, for messages.
    where: object
    lines: np.ndarray
    columns: np.ndarray
    turned: bool = False

    def transposed(self) -> "Grid":
        turned = self.cells.T, self.numbers.T, self.is_text.T
        return Grid(*turned, self.where, self.columns, self.lines, not self.turned)

    def without(self, rows: list[int]) -> "Grid":
        parts = ("cells", "numbers", "is_text", "lines")
        return replace(self, **{part: np.delete(getattr(self, part), rows, axis=0) for part in parts})

    def place(self, row: int, column: int) -> str:
        if self.turned:
            return f"line {self.columns[column]}, column {self.lines[row]}"
        return f"line {self.lines[row]}, column {self.columns[column]}"

    def not_a_number(self, row: int, column: int) -> EcflowError:
        return EcflowError(
            f"In {self.where}, {self.cells[row, column][:40]!r} at {self.place(row, column)} is not a number. "
            "Correct it, leave the cell empty for a missing value, and keep to one table a file."
        )


def read_lines(file: File) -> list[str]:
    content = file.read_all(MAX_TEXT_BYTES, "a table")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise EcflowError(f"{file} is a workbook. Save it as CSV.")
    text = decode(content)
    # Avantes pads a field of its header with NULs. Any other control character shows a binary file.
    has_controls = "\0" in text and re.search("[\1-\10\16-\31]", text[:4096])
    if has_controls or "\0" in text[:8] or "\0" in text[4096:]:
        raise EcflowError(
            f"{file} is binary, in no format that ecflow reads. Export it as text, or if it is an ENVI library, "
            "put its header beside it."
        )
    text = re.sub("[\0\ufeff\u200b]", "", text).replace("\xa0", " ")
    return re.sub(r"\r\r?\n|\r", "\n", text).split("\n")


def split_rows(
    lines: list[str], separator: str, where: object, first_line: int = 1, strict: bool = False
) -> Rows:
    """With `strict`, an open quotation mark is refused: in free text, it hides where the row ends."""
    # Counting is much quicker than splitting.
    counts = (len(line.split()) if " " in separator else line.count(separator) + 1 for line in lines)
    _check_size(sum(counts) if len(lines) <= MAX_CELLS // 4 else 4 * len(lines), where)
    try:
        # Read as one text first, since a quoted cell may span lines.
        texts = (f"{line}\n" for line in lines if separator in SEPARATORS)
        reader = csv.reader(
            texts, delimiter=separator[-1], skipinitialspace=separator in SEPARATORS, strict=True
        )
        found = {first_line + reader.line_num - 1: row for row in reader}  # noqa: B035
    except csv.Error:
        found = {}
        unclosed = [number for number, line in enumerate(lines, first_line) if line.count('"') % 2]
        if strict and unclosed:
            raise EcflowError(
                f"{where}, line {unclosed[0]}: a quotation mark is never closed. Close it."
            ) from None
    found = found or {number: _split(line, separator) for number, line in enumerate(lines, first_line)}
    rows = {number: [cell.strip() for cell in row] for number, row in found.items()}
    return {number: row for number, row in rows.items() if any(row)}


def _split(line: str, separator: str) -> list[str]:
    if separator == _SPACES:
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    if separator == _MIXED:
        return re.sub("[,;]", " ", line).split()
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return line.split(separator)


def _check_size(cells: int, where: object) -> None:
    if cells > MAX_CELLS:
        raise EcflowError(
            f"{where} is past a table's limit of {MAX_CELLS:,} cells or {MAX_CELLS // 4:,} lines."
        )


def parse_lines(lines: list[str], where: object, first_line: int = 1) -> Grid:
    """A table that is mostly numbers. Lines that start with # count only as headings."""
    lines = _without_comments(lines)
    separator = _separator(lines)
    rows = split_rows(lines, separator, where, first_line)
    if separator == ",":
        rows = _settle_commas(rows, where)
    elif " " in separator:
        _join_names(list(rows.values()))
    start = next((line for line, row in rows.items() if _is_numeric(row)), 0)
    for line in (line for line in rows if line < start and len(rows[line]) != len(rows[start])):
        text = lines[line - first_line].strip()
        if " " in separator or (len(rows[line]) == 1 and WAVELENGTH.match(text[:200])):
            rows[line] = _headings_in(text, len(rows[start]))
    _add_corner(list(rows.values()))
    return grid_of(rows, where)


def grid_of(rows: Rows, where: object) -> Grid:
    """Without its empty columns."""
    width = max(map(len, rows.values()), default=0)
    _check_size(len(rows) * width, where)
    cells = np.full((len(rows), width), "", object)
    for line, row in zip(cells, rows.values(), strict=True):
        line[: len(row)] = row
    filled = np.flatnonzero((cells != "").any(axis=0))
    cells = cells[:, filled]
    numbers, is_text = (part.reshape(cells.shape) for part in numbers_of(cells.ravel().tolist(), where))
    return Grid(cells, numbers, is_text, where, np.array(list(rows), int), filled + 1)


def _readings(cell: str) -> dict[str, float]:
    """A cell's value under each decimal mark that fits it."""
    if len(cell) > _LONGEST_NUMBER:
        return {}
    text = cell.translate(_AS_ASCII).lower().strip().removeprefix("'")
    scale = 100 if text.endswith("%") else 1
    text = text.removesuffix("%").rstrip().replace("d", "e")
    marks = [mark for mark, pattern in _WITH_MARK.items() if pattern.fullmatch(text) and text[-1] != ","]
    return {mark: float(re.sub(f"[^-+0-9e{mark}]", "", text).replace(",", ".")) / scale for mark in marks}


def _is_numeric(cells: list[str]) -> bool:
    return bool(cells) and all(_readings(cell) for cell in cells[:200])


def numbers_of(cells: list[str], where: object) -> tuple[np.ndarray, np.ndarray]:
    """1,234 and 1.234 can be read two ways. The cells that can be read only one way settle it."""
    has_commas = any("," in cell and _readings(cell) for cell in cells)
    numbers = np.array(
        [np.nan if has_commas or not _PLAIN.fullmatch(cell) else float(cell) for cell in cells]
    )
    others = np.flatnonzero(np.isnan(numbers))
    readings = {cell: _readings(cell) for cell in dict.fromkeys(cells[index] for index in others)}
    votes = Counter(mark for found in readings.values() if len(found) == 1 for mark in found)
    mark = "," if votes[","] > votes["."] else "."
    is_settled = not has_commas or votes[mark] > 0.75 * votes.total()
    is_text = np.zeros(len(cells), bool)
    for index in others:
        found = readings[cells[index]]
        if len(set(found.values())) > 1 and not is_settled:
            raise EcflowError(
                f"In {where}, {cells[index]!r} is ambiguous: it may be {found['.']:g} or {found[',']:g}. Save the "
                "table with decimal points and no thousands separator."
            )
        numbers[index] = found.get(mark, next(iter(found.values()), np.nan))
        is_text[index] = not found and cells[index].lower() not in _MISSING
    return np.where(np.isinf(numbers), np.nan, numbers), is_text


def _without_comments(lines: list[str]) -> list[str]:
    """Above the numbers a comment loses only its mark, since it may hold the headings."""
    lines = list(lines)
    started = False
    for index, line in enumerate(lines):
        if comment := _COMMENT.match(line):
            is_heading = line[comment.end() :].startswith((",", ";")) or "\t" in comment[0].lstrip()
            text = line if is_heading else line[comment.end() :]  # a column may be headed "#"
            lines[index] = "" if started or _is_numeric(re.split(r"[\s,;|]+", text.strip())) else text
        elif not started:
            started = _is_numeric(re.split(r"[\s,;|]+", line.strip(), maxsplit=2)[:2])
    return lines


def _separator(lines: list[str]) -> str:
    """The separator under which most of the digits in the last lines fall into numbers."""
    last = [line for line in lines[-10_000:] if re.search(r"\d", line)][-40:]
    sample = [re.sub(r"(?<=\d) ?[nuµμ]m\b", "", line[:4000]) for line in last]
    scores = {}
    for separator in (*SEPARATORS, _SPACES, _MIXED):
        rows = [_split(line, separator) for line in sample]
        if sum(len(row) > 1 for row in rows) * 2 > len(rows):
            scores[separator] = sum(_digits(cell) for row in rows for cell in row)
    if sum(len(row) > 1 and _is_numeric(row) for row in map(str.split, sample)) * 2 > len(sample):
        scores.pop(",", None)
        if scores.get("\t", 0) < 0.95 * scores.get(_SPACES, 0):
            scores.pop("\t", None)
    best = max(scores.values(), default=0)
    if not best or sum(_digits(line.strip('" ')) for line in sample) > best:
        return "\t"
    return next(separator for separator, score in scores.items() if score >= 0.7 * best)


def _digits(cell: str) -> int:
    return sum(map(str.isdigit, cell)) if _readings(cell) else 0


def _settle_commas(rows: Rows, where: object) -> Rows:
    """Between whole numbers, a comma may be a decimal mark and not a separator."""
    listed = list(rows.values())
    body = [row for row in listed[:1000] if _is_numeric(row)]
    if len(body) < 3 or not all(
        re.fullmatch(r"-?\d+(?:[eE][+-]?\d+)?", cell) for row in body for cell in row
    ):
        return rows
    is_padded = any(re.match(r"0\d", cell) for row in body for cell in row[1:])
    headings = len([[], *listed][listed.index(body[0])])
    width = max(map(len, body))
    if width == 2 and headings < 2:
        is_one_column = is_padded or share_in_order([float(row[0]) for row in body]) < 0.75
        return {line: [",".join(row)] for line, row in rows.items()} if is_one_column else rows
    is_under_one = width > 2 and all(row[-2] in ("0", "-0") for row in body if row[1:])
    if 1 < headings < width - (body[0][0] == "1") or (headings != width and (is_padded or is_under_one)):
        raise EcflowError(
            f"{where} is ambiguous: in {','.join(body[0])[:60]!r} the comma seems to be both the separator and the "
            "decimal mark. Save it with decimal points, or with semicolons between the columns."
        )
    return rows


def share_in_order(values: np.ndarray | list[float]) -> float:
    """The share of the steps that rise, or that fall."""
    steps = np.diff(values)
    return float(max(np.mean(steps > 0), np.mean(steps < 0)))


def _headings_in(line: str, width: int) -> list[str]:
    """From a line that is not separated as the numbers are. Remarks may follow the last heading."""
    splits = [re.split(gap, line) for gap in (r"\s{2,}|\t", r"\s*[,;]\s*", r"\s+(?![(\[%\s])")]
    splits += [cells[:width] for cells in splits[:2] if WAVELENGTH.match(line[:200])]
    return next((cells for cells in splits if len(cells) == width), [line])


def _join_names(rows: list[list[str]]) -> None:
    """Where spaces separate the values of named rows, keep a name of several words together."""
    longest = max(map(len, rows), default=0)
    long = [row for row in rows if 2 * len(row) > longest > 3 and _is_numeric(row[-3:])]
    named = [row for row in long if not _readings(row[0])]
    if 2 * len(named) > len(long):
        count = min(len(row) - (not _readings(row[0])) for row in long)
        for row in named:
            row[:-count] = [" ".join(row[:-count])]


def _add_corner(rows: list[list[str]]) -> None:
    """R and others write no heading over the column of row names."""
    lacks_one_heading = len(rows) > 1 and {len(row) - 1 for row in rows[1:]} == {len(rows[0])}
    if lacks_one_heading and len(rows[0]) > 1 and rows[1][-1]:
        firsts = [row[0] for row in rows[1:]]
        if firsts == [str(number) for number in range(1, len(rows))] or not any(map(_readings, firsts)):
            rows[0].insert(0, "")
