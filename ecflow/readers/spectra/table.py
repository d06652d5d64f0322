"""Spectra in a table, down its columns or along its rows, as people lay them out."""

import itertools
import re
from dataclasses import dataclass

import numpy as np

from ecflow.errors import EcflowError, note_and_warn, warn
from ecflow.model.decoding.headings import (
    UNIT,
    WAVELENGTH,
    axis_units,
    is_ancillary,
    is_name,
    is_raw_scan,
    is_surely_wavelength,
    is_width,
    levels_beside,
    other_axis_unit,
)
from ecflow.model.spellings import (
    declared_quantity,
    stated_scale,
    to_nanometres,
    wavelength_unit,
    wavelengths_in_names,
)
from ecflow.readers.file import File
from ecflow.readers.protocol import NotASpectrum
from ecflow.readers.spectra import FileSpectra, Spectrum
from ecflow.readers.spectra.cells import Grid, filled_onward, parse_lines
from ecflow.readers.spectra.long_table import LongTable

_UNITS_KEY = re.compile(
    r"(?:(?:y |measurement |data )?(?:units?|quantity)|measurement)\s*(?:[:=](.*))?", re.IGNORECASE
)
_ONLY_UNITS = re.compile(
    rf"(?:{UNIT}|reflect(?:ance|\.)?|refl|radiance|values?|percent|fraction|unitless|counts|[\W_])*",
    re.IGNORECASE,
)
_DECORATED = re.compile(rf"(?:[xrw]|wl|wvl|nm|refl?|rfl)?[ _.]?(\d{{1,5}}(?:[.,]\d+)?)[ _]?({UNIT})?", re.I)
_MISTYPED = re.compile(r"[~≈<>]? ?[0-9]\S{,9}|(?:ca?\.|[lIO])[0-9]{2}[0-9.,]{,8}|\D{,8} [0-9]{3}[0-9.,]{,8}")
_ABSORBANCE = re.compile(r"absorbance|log ?(?:10)?\(1/R\)", re.IGNORECASE)
_COLUMNS_SEARCHED = 64
_FEWEST_UNLABELLED = 5


@dataclass
class _Axis:
    """A column of wavelengths, and the rows over which it runs."""

    column: int
    rows: np.ndarray
    values: np.ndarray
    label: str
    by_values: bool
    by_label: bool
    heading: str


def read(file: File, lines: list[str]) -> FileSpectra:
    notes: list[str] = []
    return FileSpectra("text table", spectra_in(parse_lines(lines, file), file, file.stem, notes), notes)


def spectra_in(grid: Grid, where: object, stem: str, notes: list[str]) -> list[Spectrum]:
    """The spectra of a grid. Those without a heading are named after `stem`."""
    if not np.isfinite(grid.numbers).any():
        raise NotASpectrum(f"{where} holds no numbers. Give a table of wavelengths and values.")
    layouts = [(axis, view) for view in (grid, grid.transposed()) if (axis := _first_axis(view))]
    if layouts:
        axis, view = max(layouts, key=lambda pair: (pair[0].by_values, pair[0].rows.size))
        if not wavelength_unit(axis.label) and (unit := other_axis_unit(axis.heading)):
            raise EcflowError(f"In {where}, the spectra run along {unit}. Convert that to nm, µm or cm-1.")
        if not axis.by_label:
            notes.append(
                f"The numbers from {view.place(axis.rows[0], axis.column)} on were taken as wavelengths."
            )
            is_headed = axis.rows[0] and view.cells[axis.rows[0] - 1, axis.column]
            if is_headed and axis.values.max() <= 1.1 and axis.values.min() > 0.01:
                warn(f"{where}: {notes[-1]} If they are a spectrum, add a column headed 'wavelength'.")
        spectra = _against_wavelengths(view, axis, where, notes)
    else:
        spectra = _without_wavelengths(grid, where, notes)
    if not spectra:
        raise EcflowError(f"{where} has wavelengths or band numbers, but no values beside them.")
    if any(_ABSORBANCE.search(spectrum.name[:200]) for spectrum in spectra):
        note_and_warn(
            notes,
            f"{where} holds absorbance, which is used as it is. For a scene of reflectance, give 10^-A.",
        )
    for number, spectrum in enumerate(spectra, 1):
        spectrum.name = spectrum.name or (stem if len(spectra) == 1 else f"{stem} {number}")
    return spectra


def _longest_run(is_number: np.ndarray, is_text: np.ndarray) -> np.ndarray:
    """The rows of the most numbers that no text interrupts."""
    rows, stretch = np.flatnonzero(is_number), np.cumsum(is_text)
    return rows[stretch[rows] == np.bincount(stretch[rows]).argmax()] if rows.size else rows


def _counts_up(values: np.ndarray) -> bool:
    return values.size > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _could_be_wavelengths(values: np.ndarray, others: np.ndarray) -> bool:
    if values.size < 2 or _counts_up(values):
        return False
    low, high, steps = values.min(), values.max(), np.diff(values)
    ordered = max(np.mean(steps > 0), np.mean(steps < 0))
    if low >= 100 and high <= 250_000:
        small_beside = others.size and np.median(np.abs(others)) < low / 10
        return bool(ordered >= 0.95 or (small_beside and np.unique(values).size > 0.9 * values.size))
    return bool(ordered >= 0.95 and ((low >= 0.1 and 0.4 <= high <= 250) or (low >= 1e-7 and high <= 3e-5)))


def _axis_at(grid: Grid, column: int) -> _Axis | None:
    numbers, is_text, units = grid.numbers[:, column].copy(), grid.is_text[:, column].copy(), ""
    for row in np.flatnonzero(is_text):  # such as 350 nm, or as a heading X350
        if (found := _DECORATED.fullmatch(grid.cells[row, column][:40])) and (grid.turned or found[2]):
            numbers[row], is_text[row], units = float(found[1].replace(",", ".")), False, found[2] or units
    bands = [row for row in np.flatnonzero(is_text) if re.match(r"(?i)band[ _]?\d", grid.cells[row, column])]
    if len(bands) > 1 and (centres := wavelengths_in_names(list(grid.cells[bands, column]))) is not None:
        numbers[bands], is_text[bands], units = centres, False, "nm"
    rows = _longest_run(np.isfinite(numbers), is_text)
    rows = rows[1:] if _starts_with_count(numbers[rows]) else rows
    if rows.size < 2:
        return None
    headings = [cell for cell in grid.cells[: rows[0], column][-3:] if cell]
    labelled = [index for index, cell in enumerate(headings) if WAVELENGTH.match(cell[:200])]
    label = " ".join(headings[labelled[0] :] if labelled else [units])
    if not wavelength_unit(label):
        above = [" ".join(line[:4]) for line in grid.cells[: rows[0]][-200:]]
        label = axis_units(headings, above) or label
    beside = grid.numbers[rows, column + 1 : column + _COLUMNS_SEARCHED]
    by_values = _could_be_wavelengths(numbers[rows], beside[np.isfinite(beside)])
    return _Axis(
        column,
        rows,
        numbers[rows],
        label,
        by_values,
        bool(labelled),
        " ".join(headings[labelled[0] if labelled else -1 :]),
    )


def _starts_with_count(values: np.ndarray) -> bool:
    """RELAB and others put the number of rows above the first."""
    if values.size < 4 or values[0] != values.size - 1:
        return False
    steps = np.diff(values)
    return bool(
        max(np.mean(steps[1:] > 0), np.mean(steps[1:] < 0)) > 0.9 and not np.isclose(steps[0], steps[1])
    )


def _first_axis(grid: Grid) -> _Axis | None:
    """The column that is headed as wavelengths, or else the first of numbers if they could be."""
    counts = (grid.cells != "").sum(axis=0)
    full = np.flatnonzero(counts * 2 > counts.max() * grid.turned)  # a title is no row of wavelengths
    axes = [axis for column in full[:_COLUMNS_SEARCHED] if (axis := _axis_at(grid, int(column)))]
    labelled = [axis for axis in axes if axis.by_label]
    # After an axis that has no heading, or is out of order, a name such as WL-1 is a spectrum's.
    unheaded = next((axis for axis in axes if axis.by_values and axis.values.min() >= 100), None)
    for axis in labelled:
        is_sure = is_surely_wavelength(axis.heading)
        if (
            unheaded
            and unheaded.column < axis.column
            and not ((axis.by_values and is_sure) or axis.values.min() >= 100)
        ):
            continue
        if is_sure or axis.by_values or axis is axes[0]:
            return axis
    longest = max((axis.rows.size for axis in axes), default=0)
    axes = [axis for axis in axes if axis.rows.size * 2 > longest and not _counts_up(axis.values)]
    if not axes or not axes[0].by_values:
        return None
    first = axes[0]
    heading = " ".join(grid.cells[: first.rows[0], first.column][-1:])
    beside = np.isfinite(grid.numbers[first.rows, first.column + 1 :]).any(axis=0).sum()
    # A few numbers across a long table are in order as often as not.
    by_chance = first.rows.size <= min(beside, _FEWEST_UNLABELLED) and (
        first.rows.size < 3 or first.values.min() < 100
    )
    return first if beside and not by_chance and not declared_quantity(heading) else None


def _against_wavelengths(grid: Grid, first: _Axis, where: object, notes: list[str]) -> list[Spectrum]:
    _check_body(grid, first, where, notes)
    names, labels = _headings(grid, first.rows[0], first.column)
    axis, widths = first, None
    axes = {c: again for c, name in enumerate(names) if (again := _further_axis(grid, first, c, name))}
    levels = levels_beside(grid.numbers[first.rows], [first.column, *axes])
    has_ratio = any(declared_quantity(name) == "reflectance" for name in names)
    spectra: list[Spectrum] = []
    left_out: list[str] = []
    for column, name in enumerate(names):
        values = grid.numbers[axis.rows, column]
        if column == first.column:
            continue
        if column in axes:
            # The same wavelengths in another unit add nothing.
            axis = axes[column] if spectra and not np.array_equal(axes[column].values, axis.values) else axis
        elif is_width(name):
            widths = values
        elif not (
            (column < first.column and (not name or (values.size > 1 and (np.diff(values) == 1).all())))
            or is_ancillary(name, values, levels[column])
            or (
                has_ratio
                and is_raw_scan(name)
                and ("count" in labels[column].lower() or (values > 200).any())
            )
        ) and _holds_values(grid, axis.rows, column, where):
            spectra.append(_spectrum(grid, axis.rows, column, name, labels[column]))
            spectra[-1].wavelengths, spectra[-1].wavelength_units = axis.values, axis.label
        elif name or (grid.cells[axis.rows, column] != "").any():
            left_out.append(_left_out(grid, axis.rows, column, name))
    for spectrum in spectra:
        spectrum.fwhm = widths if spectrum.wavelengths is first.values else None
    if long := LongTable.of(grid, first.rows, first.column, first.values, names):
        return long.split(spectra, where)
    notes += left_out
    return spectra


def _further_axis(grid: Grid, first: _Axis, column: int, name: str) -> _Axis | None:
    """Wavelengths for the columns that follow. Under an abbreviation, they must be like the first."""
    repeats = np.array_equal(grid.numbers[first.rows, column], first.values)
    if column <= first.column or not (repeats or WAVELENGTH.match(name[:200])):
        return None
    if (axis := _axis_at(grid, column)) is None or repeats:
        return axis
    ours, theirs = (to_nanometres(one.values, None, one.label, [])[0] for one in (axis, first))
    if (
        ours is not None
        and theirs is not None
        and ours.size == theirs.size
        and np.allclose(ours, theirs, 1e-3)
    ):
        return axis
    stems = {re.sub(r"[\W\d_]", "", one.heading.lower()) for one in (axis, first)}
    is_like = (
        is_surely_wavelength(name)
        or len(stems) == 1
        or (axis.values.min() >= 100 and first.values.min() >= 100)
    )
    return axis if axis.by_values and is_like else None


def _left_out(grid: Grid, rows: np.ndarray, column: int, name: str) -> str:
    which = f"The {'row' if grid.turned else 'column'} {repr(name) if name else grid.columns[column]}"
    is_empty = not (np.isfinite(grid.numbers[rows, column]) | grid.is_text[rows, column]).any()
    return f"{which} has no values, and was left out." if is_empty else f"{which} is not a spectrum."


def _check_body(grid: Grid, axis: _Axis, where: object, notes: list[str]) -> None:
    """Refuse rows of values that would otherwise be dropped, or shifted, without a word."""
    counts = np.isfinite(grid.numbers).sum(axis=1)
    usual = np.median(counts[axis.rows])
    outside = np.setdiff1d(np.flatnonzero(np.isfinite(grid.numbers[:, axis.column])), axis.rows)
    if outside.size:
        notes.append(
            f"The number at {grid.place(outside[0], axis.column)} is no wavelength, and was left out."
        )
        outside = outside[outside != axis.rows[0] - 1]
    if (strays := outside[counts[outside] >= max(usual, 2)]).size and not grid.turned:
        text = np.flatnonzero(grid.is_text[:, axis.column])
        row = text[text < axis.rows[0]][-1] if strays[0] < axis.rows[0] else text[text > axis.rows[-1]][0]
        raise _not_a_number(grid, row, axis.column, where)
    if grid.turned and outside.size > 1:
        text = np.flatnonzero(grid.is_text[:, axis.column])
        between = text[(text > min(outside[0], axis.rows[0])) & (text < max(outside[-1], axis.rows[-1]))]
        if between.size:
            raise _not_a_number(grid, between[0], axis.column, where)
    before, after = axis.rows[0] - 1, axis.rows[-1] + 1
    ends = [row for row in (before, after) if 0 <= row < len(counts) and counts[row] >= max(usual - 1, 1)]
    for row in ends:
        if grid.is_text[row, axis.column] and _MISTYPED.fullmatch(grid.cells[row, axis.column]):
            raise _not_a_number(grid, row, axis.column, where)
        if (
            grid.is_text[row, axis.column]
            and counts[row]
            and not WAVELENGTH.match(grid.cells[row, axis.column])
        ):
            notes.append(
                f"The numbers beside {grid.cells[row, axis.column][:40]!r} are no part of the spectra."
            )
    ends = [row for row in ends if not np.isfinite(grid.numbers[row, axis.column])]
    # Above the values, numbers with nothing in the corner may be headings.
    ends = [row for row in ends if row == after or (row and (grid.turned or axis.by_label))]
    inside = np.setdiff1d([*range(before + 1, after), *ends], axis.rows)
    if (unplaced := inside[(counts[inside] > 0) & ~grid.is_text[inside, axis.column]]).size:
        raise EcflowError(
            f"In {where}, {grid.place(unplaced[0], axis.column)} has no wavelength. Fill it in."
        )
    small = (axis.values > 0) & (axis.values < 30)
    if small.any() and (axis.values > 300).any() and not ((axis.values >= 30) & (axis.values <= 100)).any():
        row = axis.rows[small][0]
        raise EcflowError(
            f"In {where}, the wavelength {grid.cells[row, axis.column]!r} at {grid.place(row, axis.column)} is "
            "ambiguous among others in nm. Use one unit, and no thousands separator."
        )
    filled = np.isfinite(grid.numbers[axis.rows]).mean(axis=0)
    headed = (grid.cells[: axis.rows[0]] != "").any(axis=0)
    if (sparse := np.flatnonzero((filled > 0) & (filled < 0.25) & ~headed)).size and not grid.turned:
        row = axis.rows[np.isfinite(grid.numbers[axis.rows, sparse[0]])][0]
        raise EcflowError(
            f"In {where}, {grid.place(row, sparse[0])} lies beyond the table's other rows, which is ambiguous. "
            "Look for a stray separator or a decimal comma on that line."
        )


def _not_a_number(grid: Grid, row: int, column: int, where: object) -> EcflowError:
    return EcflowError(
        f"In {where}, {grid.cells[row, column][:40]!r} at {grid.place(row, column)} is not a number. Correct it, "
        "leave the cell empty for a missing value, and keep to one table a file."
    )


def _holds_values(grid: Grid, rows: np.ndarray, column: int, where: object) -> bool:
    text, count = grid.is_text[rows, column], np.isfinite(grid.numbers[rows, column]).sum()
    if text.any() and count >= text.sum():
        raise _not_a_number(grid, rows[text][0], column, where)
    return bool(count) and not text.any() and (count > 1 or rows.size < 3)


def _headings(grid: Grid, start: int, key_column: int) -> tuple[list[str], list[str]]:
    """Each column's name, and all that the rows above the values say of its units."""
    above, width = grid.cells[:start], grid.cells.shape[1]
    has_values = np.isfinite(grid.numbers[start:]).any(axis=0)
    has_values[key_column] &= has_values.sum() == 1
    keys = [str(cell)[:200] for cell in above[:, key_column]]
    full = [row for row in range(start) if has_values.any() and (above[row, has_values] != "").mean() >= 0.5]
    of_units = [
        row
        for row in full
        if (
            _UNITS_KEY.fullmatch(keys[row])
            or (row == start - 1 and (not keys[row] or wavelength_unit(keys[row])))
        )
        and (_UNITS_KEY.fullmatch(keys[row]) or all(_ONLY_UNITS.fullmatch(cell[:80]) for cell in above[row]))
    ]
    candidates = [row for row in full if row not in of_units]

    def rank(row: int) -> tuple[bool, ...]:
        cells = above[row, has_values]
        distinct, textual = len(set(cells)) == len(cells), bool(grid.is_text[row, has_values].all())
        named = is_name(keys[row], ":")
        if not grid.turned:
            heads = bool(WAVELENGTH.match(keys[row]) or (row == start - 1 and textual and not keys[row]))
            return heads and distinct, named and textual, named, row == start - 1 and distinct, distinct
        names_species = bool(re.search("name|species", keys[row], re.I))
        return named and textual, named, distinct and textual, names_species, textual

    chosen = max(candidates if grid.turned else candidates[::-1], key=rank, default=None)
    names = [" ".join(cell.split()) for cell in above[chosen]] if chosen is not None else [""] * width
    adjacent = chosen is not None and all(row in of_units for row in range(chosen + 1, start))
    heads_wavelengths = chosen is not None and (WAVELENGTH.match(keys[chosen]) or is_name(keys[chosen], ":"))
    if start and not (grid.turned or adjacent or heads_wavelengths):
        # Just above the values is a title or a partial heading, so any fuller row further up is metadata.
        partial = (above[-1] != "").sum() > 1 or WAVELENGTH.match(keys[-1])
        names = list(above[-1]) if partial and start - 1 not in of_units else [""] * width
    stated = [found[1] for cell in above[:, 0] if (found := _UNITS_KEY.fullmatch(cell[:200])) and found[1]]
    own = names
    if not grid.turned and len({*np.array(names)[has_values]}) < has_values.sum():
        names, own = _two_rows_of_headings(grid, start, has_values) or (names, names)
    labels = [" | ".join([own[column], *above[of_units, column], *stated]) for column in range(width)]
    return names, labels


def _two_rows_of_headings(
    grid: Grid, start: int, has_values: np.ndarray
) -> tuple[list[str], list[str]] | None:
    """Where each material stands over its columns, such as mean and std: their names, and their own headings."""
    rows = [row for row in range(start) if grid.is_text[row, has_values].any()][-2:]
    if len(rows) < 2:
        return None
    materials, lower = filled_onward(grid.cells[rows[0]]), grid.cells[rows[1]]
    pairs = list(zip(materials, lower, strict=True))
    is_spectrum = has_values & [not is_surely_wavelength(own) for own in lower]
    theirs = list(itertools.compress(pairs, is_spectrum))
    if len(set(theirs)) < len(theirs) or len({material for material, _ in theirs}) < 2:
        return None
    differ = len({own for _, own in theirs}) > 1
    names = [
        own if is_surely_wavelength(own) else f"{material} {own * differ}".strip() for material, own in pairs
    ]
    return names, list(lower)


def _spectrum(grid: Grid, rows: np.ndarray, column: int, name: str, label: str) -> Spectrum:
    already_divided = any(cell.endswith("%") for cell in grid.cells[rows[:20], column])
    return Spectrum(
        "" if _ONLY_UNITS.fullmatch(name[:80]) else name,
        grid.numbers[rows, column],
        quantity=declared_quantity(label),
        scale=1 if already_divided else stated_scale(label),
        scale_may_be_stale=True,
    )


def _without_wavelengths(grid: Grid, where: object, notes: list[str]) -> list[Spectrum]:
    """Bare values: each spectrum runs along the table's longer side."""
    is_number = np.isfinite(grid.numbers)
    if is_number.sum(axis=1).max() > is_number.sum(axis=0).max():
        grid, is_number = grid.transposed(), is_number.T
    fullest = int(is_number.sum(axis=0).argmax())
    run = _longest_run(is_number[:, fullest], grid.is_text[:, fullest])
    if run.size < 2:
        raise NotASpectrum(f"{where} holds no run of numbers. Give a table of wavelengths and values.")
    if run.size < is_number[:, fullest].sum() and not grid.turned:
        text = np.flatnonzero(grid.is_text[:, fullest])
        raise _not_a_number(grid, text[text > np.flatnonzero(is_number[:, fullest])[0]][0], fullest, where)
    # A missing value keeps its place, since bands will be matched by position.
    stretch = np.cumsum(grid.is_text[:, fullest])
    has_cell = is_number.any(axis=1) | (grid.cells[:, fullest] != "")
    rows = np.flatnonzero((stretch == stretch[run[0]]) & ~grid.is_text[:, fullest] & has_cell)
    names, labels = _headings(grid, rows[0], fullest if grid.cells.shape[1] == 1 else 0)
    spectra, levels = [], levels_beside(grid.numbers[rows], [])
    for column, name in enumerate(names):
        values = grid.numbers[rows, column]
        index = grid.cells.shape[1] > 1 and (_counts_up(values) or is_ancillary(name, values, levels[column]))
        if not index and _holds_values(grid, rows, column, where):
            spectra.append(_spectrum(grid, rows, column, name, labels[column]))
        else:
            notes.append(_left_out(grid, rows, column, name))
    if len(spectra) > 1 and not any(names):
        note_and_warn(
            notes,
            f"{where} has no headings and no wavelengths that could be recognised, so it was read as "
            f"{len(spectra)} spectra of {rows.size} bands. If the first holds wavelengths, head it 'wavelength'.",
        )
    return spectra
