"""Spectra in a table: down its columns, along its rows, or one after another in a long table."""

import difflib
import re
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd

from ecflow.errors import EcflowError, note_and_warn
from ecflow.model.decoding import headings
from ecflow.model.decoding.headings import UNIT, WAVELENGTH, is_name, is_surely_wavelength
from ecflow.model.spellings import (
    declared_quantity,
    stated_scale,
    to_nanometres,
    wavelength_unit,
    wavelengths_in_names,
)
from ecflow.readers.cells import Grid, share_in_order
from ecflow.readers.protocol import NotASpectrum
from ecflow.readers.spectra import Spectrum

_UNITS_KEY = re.compile(
    r"(?:(?:y |measurement |data )?(?:units?|quantity)|measurement)\s*(?:[:=](.*))?", re.I
)
_ONLY_UNITS = re.compile(
    rf"(?:{UNIT}|reflect(?:ance|\.)?|refl|radiance|values?|percent|fraction|unitless|counts|[\W_])*", re.I
)
_DECORATED = re.compile(rf"(?:[xrw]|wl|wvl|nm|refl?|rfl)?[ _.]?(\d{{1,5}}(?:[.,]\d+)?)[ _]?({UNIT})?", re.I)
_MISTYPED = re.compile(r"[~≈<>]? ?[0-9]\S{,9}|(?:ca?\.|[lIO])[0-9]{2}[0-9.,]{,8}|\D{,8} [0-9]{3}[0-9.,]{,8}")
_TOTAL = re.compile(r"(?:grand |sub-?)?totals?:?|sum(?:me)?:?", re.IGNORECASE)
_BAND_NUMBER = re.compile(r"(?:b|band|ch|channel)[ _]?\d+", re.IGNORECASE)
_COLUMNS_SEARCHED = 64
# So few numbers are in order as often as not.
_FEW = 5
# The least wavelength, and the range of the greatest: in nm, in µm and in m.
_RANGES = ((100, 100, 250_000), (0.1, 0.4, 250), (1e-7, 1e-7, 3e-5))
_SEVERAL = "it repeats its wavelengths or its labels, as one spectrum after another would"
_LONG_OR_NOT = "columns, or as long with the three columns name, wavelength and value"


@dataclass
class _Axis:
    """The column that labels the bands, and the rows over which it runs."""

    column: int  # -1 in a table of values alone
    rows: np.ndarray
    values: np.ndarray
    heading: str = ""
    units: str = ""
    is_plausible: bool = False  # as wavelengths, by its values


def spectra_in(grid: Grid, stem: str, notes: list[str], layout: str | None = None) -> list[Spectrum]:
    """Those without a heading are named after `stem`."""
    numeric = np.flatnonzero(np.isfinite(grid.numbers).any(axis=1))
    if not numeric.size:
        raise NotASpectrum(f"{grid.where} holds no numbers. Give a table of wavelengths and values.")
    totals = [
        r for r, c in np.argwhere(grid.is_text) if r > numeric[0] and _TOTAL.fullmatch(grid.cells[r, c])
    ]
    sums = np.nansum(grid.numbers[numeric[:-1]], axis=0)
    if numeric.size > _FEW and (np.isclose(grid.numbers[numeric[-1]], sums, 1e-3) & (sums > 0)).sum() > 1:
        totals = sorted({*totals, numeric[-1]})
    notes += [f"The totals on line {grid.lines[row]} were left out." for row in totals]
    grid = grid.without(totals)
    grid, axis = _along_wavelengths(grid, layout) or _along_values(grid, layout)
    if not (spectra := _columns(grid, axis, notes, layout)):
        raise EcflowError(f"{grid.where} has wavelengths or band numbers, but no values beside them.")
    if len(spectra) > 1 and not (layout or any(one.name for one in spectra)):
        is_faint = len(spectra) == 2 and np.nanmedian(spectra[0].values) > 5 * np.nanmedian(spectra[1].values)
        if is_faint or axis.column < 0:
            doubt = "may be wavelengths or a spread. Head them, or give layout (--target-layout)"
            note_and_warn(notes, f"{grid.where} was read as {len(spectra)} spectra, of which one {doubt}.")
    for number, spectrum in enumerate(spectra, 1):
        if len(spectra) == 1 and re.match(r"(?:mean|average) (?:refl|rad)|$", spectrum.name, re.IGNORECASE):
            spectrum.name = stem
        spectrum.name = spectrum.name or f"{stem} {number}"
    return spectra


def _ambiguous(grid: Grid, doubt: str, layouts: str) -> EcflowError:
    return EcflowError(f"{grid.where} is ambiguous: {doubt}. Give layout (--target-layout) as {layouts}.")


def _along_wavelengths(grid: Grid, layout: str | None) -> tuple[Grid, _Axis] | None:
    """The grid with its wavelengths down a column, if it has any."""
    views = {"columns": [grid], "long": [grid], "rows": [grid.transposed()], None: [grid, grid.transposed()]}
    found = [(view, axis) for view in views.get(layout, []) if (axis := _main_axis(view, bool(layout)))]
    found = [pair for pair in found if pair[1].is_plausible] or found
    if len(found) == 2 and min(axis.rows.size for _, axis in found) > _FEW:
        found = [pair for pair in found if WAVELENGTH.match(pair[1].heading)][:1]
        if not found:
            raise _ambiguous(grid, "a column or a row may hold its wavelengths", "columns or rows")
    return max(found, key=lambda pair: pair[1].rows.size, default=None)


def _main_axis(grid: Grid, is_told: bool) -> _Axis | None:
    """The column that is headed as wavelengths, or else the first of numbers if they could be."""
    counts = (grid.cells != "").sum(axis=0)
    full = np.flatnonzero(counts * 2 > counts.max() * grid.turned)  # a title is no row of wavelengths
    axes = [axis for column in full[:_COLUMNS_SEARCHED] if (axis := _axis_at(grid, int(column)))]
    longest = max((axis.rows.size for axis in axes), default=0)
    first = next((a for a in axes if a.rows.size * 2 > longest and not _counts_up(a.values)), None)
    headed = [axis for axis in axes if WAVELENGTH.match(axis.heading)]
    for axis in headed or [axis for axis in axes if axis.units and axis.is_plausible]:
        # After wavelengths in nm, a name such as WL-1 is a spectrum's.
        is_late = first and first.is_plausible and first.column < axis.column and _in_nm(first) > _in_nm(axis)
        if not is_late and (axis.is_plausible or axis is axes[0] or is_surely_wavelength(axis.heading)):
            return axis
    if first is None or is_told:
        return first
    beside = np.isfinite(grid.numbers[first.rows, first.column + 1 :]).any(axis=0).sum()
    by_chance = first.rows.size <= min(beside, _FEW) and (first.rows.size < 3 or not _in_nm(first))
    if not first.is_plausible or not beside or by_chance or declared_quantity(first.heading):
        return None
    if 0.01 < np.max(first.values) <= 1.1 and not (first.units or first.heading.lower() in ("", "x", "band")):
        kind = "rows" if grid.turned else "columns"
        raise _ambiguous(
            grid, f"{first.heading!r} may be wavelengths or a spectrum", f"{kind} or value-{kind}"
        )
    return first


def _axis_at(grid: Grid, column: int) -> _Axis | None:
    cells = grid.cells[:, column]
    numbers, is_text, units = grid.numbers[:, column].copy(), grid.is_text[:, column].copy(), ""
    for row in np.flatnonzero(is_text):  # such as 350 nm, or as a heading X350
        if (found := _DECORATED.fullmatch(cells[row][:40])) and (grid.turned or found[2]):
            numbers[row], is_text[row], units = float(found[1].replace(",", ".")), False, found[2] or units
    bands = [row for row in np.flatnonzero(is_text) if _BAND_NUMBER.match(cells[row])]
    if len(bands) > 1 and (centres := wavelengths_in_names(list(cells[bands]))) is not None:
        numbers[bands], is_text[bands], units = centres, False, "nm"
    rows = _longest_run(np.isfinite(numbers), is_text)
    # RELAB and others put the number of rows above the first.
    if rows.size > 3 and numbers[rows[0]] == rows.size - 1 and np.ptp(np.diff(numbers[rows[:3]])):
        rows = rows[1:]
    if rows.size < 2:
        return None
    heading, stated = headings.axis_heading(grid.cells[: rows[0]], column)
    values = numbers[rows]
    is_ordered = share_in_order(values) >= 0.95 and not _counts_up(values)
    is_plausible = is_ordered and any(low <= values.min() and a <= values.max() <= b for low, a, b in _RANGES)
    return _Axis(
        column, rows, values, heading, units or stated, is_plausible or _stands_out(grid, rows, column)
    )


def _stands_out(grid: Grid, rows: np.ndarray, column: int) -> bool:
    """Whether numbers, in any order, are as large as nm, and dwarf those after them."""
    values, beside = (
        part[np.isfinite(part)] for part in np.hsplit(grid.numbers[rows, column : column + 2], [1])
    )
    is_large = beside.size and values.size and values.min() >= max(100, 10 * np.median(np.abs(beside)))
    return bool(is_large and np.unique(values).size > 0.9 * values.size)


def _longest_run(is_number: np.ndarray, is_text: np.ndarray) -> np.ndarray:
    """The rows of the most numbers that no text interrupts."""
    rows, stretch = np.flatnonzero(is_number), np.cumsum(is_text)
    return rows[stretch[rows] == np.bincount(stretch[rows]).argmax()] if rows.size else rows


def _counts_up(values: np.ndarray) -> bool:
    return values.size > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _in_nm(axis: _Axis) -> bool:
    return bool(np.min(axis.values) >= 100)


def _along_values(grid: Grid, layout: str | None) -> tuple[Grid, _Axis]:
    """Without wavelengths, spectra run along headings that number the bands, or else along the longer side."""
    is_number = np.isfinite(grid.numbers)
    top = grid.cells[max(is_number.any(axis=1).argmax() - 1, 0)]
    numbered = np.flatnonzero([bool(_BAND_NUMBER.fullmatch(cell)) for cell in top])
    if numbered.size > _FEW and layout != "value-columns":
        return grid.transposed(), _Axis(-1, numbered, numbered)
    if "rows" in layout if layout else is_number.sum(axis=1).max() > is_number.sum(axis=0).max():
        grid, is_number = grid.transposed(), is_number.T
    fullest = int(is_number.sum(axis=0).argmax())
    is_text = grid.is_text[:, fullest]
    # A missing value keeps its place, since bands will be matched by position.
    rows = _longest_run(~is_text & (is_number.any(axis=1) | (grid.cells[:, fullest] != "")), is_text)
    if rows.size < 2:
        raise NotASpectrum(f"{grid.where} holds no run of numbers. Give a table of wavelengths and values.")
    cut_off = np.setdiff1d(np.flatnonzero(is_number[:, fullest]), rows)
    if cut_off.size and not grid.turned:
        raise grid.not_a_number(rows[0] - 1 if cut_off[0] < rows[0] else rows[-1] + 1, fullest)
    return grid, _Axis(-1, rows, rows)


def _columns(grid: Grid, first: _Axis, notes: list[str], layout: str | None) -> list[Spectrum]:
    """The spectra, each on the last wavelengths to its left."""
    names, labels = _headings(grid, first.rows[0], max(first.column, 0))
    further, key = {}, None
    if first.column >= 0:
        _check_rows(grid, first, notes)
        headings.check_axis_unit(first.heading, first.units, labels[first.column + 1 :], grid.where)
        others = range(first.column + 1, len(names))
        further = {
            column: axis for column in others if (axis := _further(grid, first, column, names[column]))
        }
        key = _long_key(grid, first, names, layout) if layout in (None, "long") else None
    levels = headings.levels_beside(grid.numbers[first.rows], [first.column, *further])
    has_ratio = any(declared_quantity(name) == "reflectance" for name in names)
    axis, widths = first, None
    spectra: list[Spectrum] = []
    for column, (name, label) in enumerate(zip(names, labels, strict=True)):
        values, is_text = grid.numbers[axis.rows, column], grid.is_text[axis.rows, column]
        count = np.isfinite(values).sum()
        if column in further and not _are_same(further[column], axis):
            if not spectra or column + 1 in (len(names), *further):
                raise EcflowError(
                    f"{grid.where} is ambiguous: {name!r} holds other wavelengths than {axis.heading!r}. Keep one "
                    "column of them, or put each to the left of its own spectra."
                )
            axis = further[column]
        elif column in (first.column, key, *further):
            continue
        elif headings.is_width(name):
            widths = values
        elif (
            (column < first.column and (not name or (np.diff(values) == 1).all()))
            or (first.column < 0 and len(names) > 1 and _counts_up(values))
            or headings.is_ancillary(name, values, levels[column])
            or (has_ratio and headings.is_beside_reflectance(name, label, values))
            or count < max(is_text.sum(), 1 + (values.size > 2))
        ):
            which = f"{'row' if grid.turned else 'column'} {name or int(grid.columns[column])!r}"
            notes.append(f"The {which} is not a spectrum.")
        elif is_text.any():
            raise grid.not_a_number(axis.rows[is_text][0], column)
        else:
            is_divided = any(cell.endswith("%") for cell in grid.cells[axis.rows[:20], column])
            own = "" if _ONLY_UNITS.fullmatch(name[:80]) else name
            stated = headings.quantity_of(label), 1 if is_divided else stated_scale(label)
            centres = axis.values if axis.column >= 0 else None
            spectra.append(Spectrum(own, values, centres, axis.units, None, *stated, scale_may_be_stale=True))
    if key is not None:
        return _split(spectra, _filled_onward(grid.cells[first.rows, key]), first.values, grid)
    return [replace(one, fwhm=widths) if one.wavelengths is first.values else one for one in spectra]


def _further(grid: Grid, first: _Axis, column: int, name: str) -> _Axis | None:
    """More wavelengths: the same again, or others that a heading or the small values after them show."""
    repeats = np.array_equal(grid.numbers[first.rows, column], first.values)
    is_alike = name and _letters(name) == _letters(first.heading)
    is_suspect = repeats or is_alike or WAVELENGTH.match(name[:200]) or wavelength_unit(name)
    if not (is_suspect or _stands_out(grid, first.rows, column)) or not (axis := _axis_at(grid, column)):
        return None
    is_like = (
        is_surely_wavelength(name)
        or _letters(axis.heading) == _letters(first.heading)
        or (WAVELENGTH.match(name[:200]) and _in_nm(axis))
    )
    is_ordered = axis.is_plausible and (name or share_in_order(axis.values) >= 0.95)
    return axis if repeats or (is_like and is_ordered) or _are_same(axis, first) else None


def _letters(text: str) -> str:
    return re.sub(r"[\W\d_]", "", text.lower())


def _are_same(one: _Axis, other: _Axis) -> bool:
    ours, theirs = (to_nanometres(axis.values, None, axis.units, [])[0] for axis in (one, other))
    if ours is None or theirs is None or ours.size != theirs.size:
        return False
    return np.allclose(ours, theirs, 1e-3 * (one.units != other.units))


def _check_rows(grid: Grid, axis: _Axis, notes: list[str]) -> None:
    """Refuse rows of values that would otherwise be dropped, or shifted, without a word."""
    counts = np.isfinite(grid.numbers).sum(axis=1)
    usual, column = np.median(counts[axis.rows]), axis.column
    before, after = axis.rows[0] - 1, axis.rows[-1] + 1
    is_headed = bool(WAVELENGTH.match(axis.heading))
    notes += [f"The numbers from {grid.place(before + 1, column)} on were taken as wavelengths."] * (
        not is_headed
    )
    for row in np.setdiff1d(np.flatnonzero(counts), axis.rows):
        is_next = row in (before, after) and counts[row] >= max(usual - 1, 1)
        # Whole numbers with nothing in the corner may be headings.
        may_head = (
            row == before
            and not (row and (grid.turned or is_headed))
            and not np.nansum(grid.numbers[row] % 1)
        )
        if np.isfinite(grid.numbers[row, column]):
            if row != before and counts[row] >= max(usual, 2):
                raise grid.not_a_number(before if row < before else after, column)
        elif grid.is_text[row, column]:
            if is_next and _MISTYPED.fullmatch(grid.cells[row, column]):
                raise grid.not_a_number(row, column)
        elif before < row < after or (is_next and not may_head):
            raise EcflowError(f"In {grid.where}, {grid.place(row, column)} has no wavelength. Fill it in.")
        if row >= after or np.isfinite(grid.numbers[row, column]):
            notes.append(f"The numbers at {grid.place(row, column)} are no part of the spectra.")
    is_number = np.isfinite(grid.numbers[axis.rows])
    is_sparse = (is_number.mean(axis=0) < 0.25) & (grid.cells[: before + 1] == "").all(axis=0)
    is_stray = is_number & is_sparse & (not grid.turned)
    if np.max(axis.values) > 300 and not ((axis.values >= 30) & (axis.values <= 100)).any():
        is_stray[:, column] = (axis.values > 0) & (axis.values < 30)
    if is_stray.any():
        row, stray = np.argwhere(is_stray)[0]
        raise EcflowError(
            f"In {grid.where}, {grid.cells[axis.rows[row], stray]!r} at {grid.place(axis.rows[row], stray)} is "
            "ambiguous among the other rows. Look for a stray separator, a decimal comma or another unit."
        )


def _headings(grid: Grid, start: int, key_column: int) -> tuple[list[str], list[str]]:
    """Each column's name, and all that the rows above the values say of its units."""
    above = grid.cells[:start]
    has_values = np.isfinite(grid.numbers[start:]).any(axis=0)
    has_values[key_column] &= has_values.sum() == 1
    keys = [cell[:200] for cell in above[:, key_column]]
    of_units = [row for row in range(start) if _UNITS_KEY.fullmatch(keys[row])]
    is_bare = start and (not keys[-1] or wavelength_unit(keys[-1]))
    of_units += [start - 1] * bool(is_bare and all(_ONLY_UNITS.fullmatch(cell[:80]) for cell in above[-1]))
    others = [row for row in range(start) if row not in of_units]

    def rank(row: int) -> tuple[bool, ...]:
        is_distinct = len(set(above[row, has_values])) == has_values.sum()
        is_text, is_named = grid.is_text[row, has_values].all(), is_name(keys[row], ":")
        heads_axis = bool(WAVELENGTH.match(keys[row]) or not keys[row]) and is_distinct and not grid.turned
        is_species = bool(re.search("name|species", keys[row], re.IGNORECASE))
        return heads_axis, is_named and is_text, is_named, is_distinct and is_text, is_species, is_text

    # Above columns, any other row than the last is metadata, unless its first cell says otherwise.
    full = [row for row in others if 2 * (above[row, has_values] != "").sum() >= has_values.sum()]
    keyed = [row for row in full if WAVELENGTH.match(keys[row]) or is_name(keys[row], ":")]
    chosen = max(full if grid.turned else others[-1:] + keyed[::-1], key=rank, default=None)
    names = own = [""] * len(has_values) if chosen is None else [" ".join(c.split()) for c in above[chosen]]
    stacked = [row for row in range(start) if grid.is_text[row, has_values].any()][-2:]
    if not grid.turned and len(stacked) == 2 and len({*np.array(own)[has_values]}) < has_values.sum():
        # Each material may stand over its own columns, such as mean and std.
        pairs = list(zip(_filled_onward(above[stacked[0]]), above[stacked[1]], strict=True))
        theirs = [pair for pair in compress(pairs, has_values) if not is_surely_wavelength(pair[1])]
        materials, kinds = ({pair[part] for pair in theirs} for part in (0, 1))
        if len(set(theirs)) == len(theirs) and len(materials) > 1:
            own = list(above[stacked[1]])
            names = [f"{a} {b * (len(kinds) > 1)}".strip() if (a, b) in theirs else b for a, b in pairs]
    stated = [found[1] for cell in above[:, 0] if (found := _UNITS_KEY.fullmatch(cell[:200])) and found[1]]
    return names, [" | ".join([own[column], *above[of_units, column], *stated]) for column in range(len(own))]


def _filled_onward(cells: np.ndarray) -> np.ndarray:
    """Each empty cell takes the last text before it, as merged cells show it."""
    return cells[np.maximum.accumulate(np.where(cells != "", np.arange(cells.size), 0))]


def _long_key(grid: Grid, axis: _Axis, names: list[str], layout: str | None) -> int | None:
    """The column that says whose each row is, if the wavelengths are those of several spectra."""
    keys = {}
    for column, name in enumerate(names):
        cells, is_text = grid.cells[axis.rows, column], grid.is_text[axis.rows, column].any()
        # On the right, a column that is headed "sample" or "target" may hold a spectrum.
        is_named = is_name(name) and bool(column < axis.column or re.search("name|id|label", name, re.I))
        count = len({*cells} - {""}) if column != axis.column and (is_text or is_named or layout) else 0
        if 1 < count <= cells.size / 2 and not headings.are_detectors(cells):
            keys[column] = is_named, is_text, column < axis.column, count
    key = max(keys, key=keys.__getitem__, default=None)
    # The detectors of one instrument overlap too, but not by so much.
    starts_again = np.abs(np.diff(axis.values)).sum() > 1.5 * np.ptp(axis.values)
    repeats = np.unique(axis.values).size < 0.6 * axis.rows.size or (
        starts_again and share_in_order(axis.values) >= 0.9
    )
    if key is not None and (layout or repeats or keys[key][0]):
        return key
    if layout or repeats or (key is not None and key < axis.column):
        raise _ambiguous(grid, _SEVERAL, _LONG_OR_NOT)
    return None


def _split(columns: list[Spectrum], names: np.ndarray, centres: np.ndarray, grid: Grid) -> list[Spectrum]:
    """A long table's spectra. Names that differ only in their case and spacing are one."""
    folded = pd.Series(names).str.casefold().str.replace(r"[\s_]+", " ", regex=True)
    if len(columns) != 1 or len(set(zip(folded, centres, strict=True))) < 0.9 * names.size:
        raise _ambiguous(grid, _SEVERAL, _LONG_OR_NOT)
    members = folded.groupby(folded).indices
    counts = folded.value_counts()
    for name in counts.index[-20:]:
        # A misspelt name takes a few rows away from another, which it is like in more than a number.
        rows = members[name]
        longer = [other for other in counts.index[counts > len(rows)] if _letters(other) != _letters(name)]
        like = difflib.get_close_matches(name, longer, 1, 0.8)
        if len(rows) < 2 or (like and not np.isin(centres[rows], centres[members[like[0]]]).any()):
            raise EcflowError(
                f"In {grid.where}, only {len(rows)} of the rows have the name {names[rows[0]]!r}. Correct its "
                "spelling, or give it a name that is unlike the others."
            )
    return [
        replace(columns[0], name=names[rows[0]], values=columns[0].values[rows], wavelengths=centres[rows])
        for rows in sorted(members.values(), key=min)
    ]
