"""Putting targets on a scene's bands, and refusing those that cover too few of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import xarray as xr
from dask.tokenize import tokenize
from numpy.typing import ArrayLike

from ecflow.errors import EcflowError, note_and_warn, warn
from ecflow.model.atmosphere import marked_gaps
from ecflow.model.bands import Bands
from ecflow.model.decoding.spectra import decoded_spectra
from ecflow.model.targets.base import some, unique_names
from ecflow.model.targets.resampling import band_widths, responses, spacing_of

MAX_TARGETS = 20_000
# From this many spectra on, one that would cost the rest their bands is left out instead of stopping the run.
LIBRARY_SIZE = 20
# A scene of so few bands is often stacked by hand, from bands that do not touch.
_FEW_BANDS = 24
_FILLS = (-1, -99, -999, -9999, -99999, -32767, -32768, 255, 999, 9999, 99999, 32767, 65535)
_WILDEST = 1e20
# Tiles and dates share their bands, and resampling a library takes longer than searching a small one.
_recently_resampled: dict[str, np.ndarray] = {}
_MOST_KEPT = 4

# What a user may give: spectra on (band,) or (target, band), or a list of those.
Spectra = ArrayLike | Sequence[ArrayLike]


@dataclass(frozen=True)
class SpectraSet:
    """Spectra that share their wavelengths."""

    names: list[str]
    values: np.ndarray
    wavelengths: np.ndarray | None
    quantities: list[str | None]
    materials: list[str]  # empty where none is stated
    is_marked: np.ndarray  # for each spectrum, whether a value of it was taken as a gap
    has_scale: bool  # the user gave its scale
    is_from_scene: bool  # by `target_from_scene`
    file_level: float  # of the whole file that they were picked from; NaN if unknown

    def select(self, keep: np.ndarray) -> "SpectraSet":
        return replace(
            self,
            names=list(compress(self.names, keep)),
            values=self.values[keep],
            quantities=list(compress(self.quantities, keep)),
            materials=list(compress(self.materials, keep)),
            is_marked=self.is_marked[keep],
        )


def on_bands(groups: Sequence[SpectraSet], bands: Bands) -> xr.DataArray:
    """On (target, band). Bands match by wavelength where both sides have them, else by position."""
    names = unique_names([name for group in groups for name in group.names])
    if not 0 < len(names) <= MAX_TARGETS:
        raise EcflowError(f"There are {len(names)} targets. Give from 1 to {MAX_TARGETS:,}.")
    quantities = [kind for group in groups for kind in group.quantities]
    notes: list[str] = []
    spectra = np.concatenate([_group_on_bands(group, bands, notes) for group in groups])
    declared = {"quantity": ("target", [kind or "" for kind in quantities])} if any(quantities) else {}
    attrs = {"notes": list(dict.fromkeys(notes))}
    return xr.DataArray(spectra, {"target": names, **declared}, ("target", "band"), "spectra", attrs)


def match_spectra(
    given: Sequence[SpectraSet], bands: Bands, usable: np.ndarray
) -> tuple[list[str], np.ndarray, list[str]]:
    """As `on_bands`, for spectra that are scored together and so must share enough of the usable bands."""
    found = on_bands(given, bands)
    names, spectra, notes = found["target"].values.tolist(), found.values, found.attrs["notes"]
    kept = _share_most_bands(spectra[:, usable])
    if not kept.all():
        note_and_warn(
            notes,
            f"Left out {(~kept).sum()} of {kept.size} spectra, which are empty or would cost the others "
            f"most of their bands: {some(names, ~kept)}. Run those on their own.",
        )
        names, spectra = [name for name, keep in zip(names, kept, strict=True) if keep], spectra[kept]
    _check_coverage(names, spectra, usable, bands.wavelengths, notes)
    return names, spectra, notes


def match_each(
    given: Sequence[SpectraSet], bands: Bands, usable: np.ndarray
) -> tuple[list[str], np.ndarray, list[str]]:
    """As `on_bands`, without the spectra that cover too few of the usable bands to be scored even on their own."""
    found = on_bands(given, bands)
    names, spectra, notes = found["target"].values.tolist(), found.values, found.attrs["notes"]
    counts, total = np.isfinite(spectra[:, usable]).sum(axis=1), int(usable.sum())
    kept = np.nan_to_num(spectra[:, usable]).any(axis=1) & [not _is_too_few(count, total) for count in counts]
    if not kept.any():
        _check_coverage(names, spectra, usable, bands.wavelengths, notes)
    if not kept.all():
        note_and_warn(
            notes,
            f"Left out {some(names, ~kept)}: empty, or covering too few of the scene's {total} usable bands.",
        )
    if (short := kept & (counts < total)).any():
        fewest, most = counts[short].min(), counts[short].max()
        share = f"{fewest}" if fewest == most else f"{fewest} to {most}"
        notes.append(
            f"Only {share} of the {total} usable bands are covered by, and used for, {some(names, short)}."
        )
    return [name for name, keep in zip(names, kept, strict=True) if keep], spectra[kept], notes


def decode_sets(given: Sequence[object]) -> list[SpectraSet]:
    """Each of the arrays that a user gave. Spectra without names are numbered."""
    groups = [_decoded_set(part) for part in given]
    total, number = sum(len(group.names) for group in groups), 0
    for group in groups:
        for index, name in enumerate(group.names):
            number += 1
            group.names[index] = name or ("target" if total == 1 else f"target {number}")
    return groups


def _decoded_set(target: object) -> SpectraSet:
    found = decoded_spectra(target)
    wavelengths = np.asarray(found["wavelength"], float) if "wavelength" in found.coords else None
    quantities = [kind or None for kind in found["quantity"].values.tolist()]
    gaps = np.zeros(found.shape, bool) if wavelengths is None else marked_gaps(found.values, wavelengths)
    gaps |= "from_scene" not in found.attrs and _fill_in(found.values, wavelengths is not None)
    names, is_marked = found["target"].values.tolist(), np.asarray(gaps.any(axis=1))
    values = np.where(gaps, np.nan, found.values) if is_marked.any() else found.values
    origin = "scale" in found.attrs, "from_scene" in found.attrs, found.attrs.get("file_level", np.nan)
    return SpectraSet(
        names, values, wavelengths, quantities, found["material"].values.tolist(), is_marked, *origin
    )


def _fill_in(spectra: np.ndarray, has_wavelengths: bool) -> np.ndarray:
    """Where spectra hold a usual fill value that they jump to. Bare values may be a scene's, with its dead bands."""
    found = np.abs(spectra) > _WILDEST
    is_suspect = np.isin(spectra, [*_FILLS, *[0] * has_wavelengths])
    for index in np.flatnonzero(is_suspect.any(axis=1)):
        values = spectra[index]
        is_real = np.isfinite(values) & ~is_suspect[index] & ~found[index]
        # A spectrum of few different values was drawn, and not measured.
        if np.unique(values[is_real]).size < min(10, values.size / 2):
            continue
        bands = np.arange(values.size)
        expected = np.interp(bands, bands[is_real], values[is_real])
        jumps = (
            np.abs(values - expected) > np.maximum(np.abs(expected), np.median(np.abs(values[is_real]))) / 2
        )
        for fill in np.unique(values[is_suspect[index]]):
            found[index] |= (
                (values == fill) & (jumps[values == fill].mean() > 0.5) & (np.median(values[is_real]) > 0)
            )
    return found


def by_position(names: list[str], values: np.ndarray, bands: Bands) -> np.ndarray:
    """(target, band) values that cannot be matched by wavelength, if they have the scene's band count."""
    if values.shape[1] != bands.count:
        hint = " Its shape must be (target, band)." if len(values) == bands.count else ""
        raise EcflowError(
            f"{some(names)} has {values.shape[1]} bands and the scene has {bands.count}. As {_lacking(bands)} has "
            f"no wavelengths, bands match by position: give {bands.count} values, or wavelengths for both.{hint}"
        )
    return values


def _lacking(bands: Bands) -> str:
    return "the scene" if bands.wavelengths is None else "the target"


def _group_on_bands(group: SpectraSet, bands: Bands, notes: list[str]) -> np.ndarray:
    source, values, centres = group.wavelengths, group.values, bands.wavelengths
    if group.is_marked.any():
        notes.append(
            f"A value that only marks missing bands of {some(group.names, group.is_marked)} was taken as a gap."
        )
    if source is None or centres is None:
        notes.append(f"Bands were matched by position, as {_lacking(bands)} has no wavelengths.")
        values = by_position(group.names, values, bands)
        if source is not None and not group.is_from_scene:
            _question_order(group.names, source)
        return values
    if (same := _same_bands(source, centres)) is not None:
        return np.where(same >= 0, values[:, same], np.nan)
    widths = band_widths(centres, bands.fwhm)
    spectra = _resampled(values, source, centres, widths)
    if np.isnan(spectra).all() and np.isfinite(values).any():
        raise EcflowError(
            f"{some(group.names)} covers {_span(source)} and the scene {_span(centres)}, so they do not "
            "overlap. Check that both have their wavelengths in nm."
        )
    steps = np.diff(np.sort(centres))
    if bands.fwhm is None and 2 < bands.count <= _FEW_BANDS and np.nanmax(steps) > 2 * np.nanmin(steps):
        _refuse_guessed_widths(group, spectra, bands, widths)
    how = "its widths" if bands.fwhm is not None else "widths equal to its band spacing"
    notes.append(f"Resampled from {source.size} samples to the scene's bands, with Gaussians of {how}.")
    inside = source[(source >= np.nanmin(centres)) & (source <= np.nanmax(centres))]
    if (step := spacing_of(inside if inside.size > 1 else source)) > max(4 * np.nanmedian(widths), 30):
        note_and_warn(
            notes,
            f"{some(group.names)} has a sample only every {step:.0f} nm, far coarser than the scene's bands. "
            "The bands between are interpolated; use a finer spectrum if there is one.",
        )
    return spectra


def _resampled(values: np.ndarray, source: np.ndarray, centres: np.ndarray, widths: np.ndarray) -> np.ndarray:
    key = tokenize(values, source, centres, widths)
    if (spectra := _recently_resampled.get(key)) is None:
        spectra = np.empty((len(values), len(centres)))
        patterns: dict[bytes, list[int]] = {}
        for index, present in enumerate(np.isfinite(values)):
            patterns.setdefault(present.tobytes(), []).append(index)
        for members in patterns.values():
            weights = responses(source, np.isfinite(values[members[0]]), centres, widths)
            spectra[members] = np.nan_to_num(values[members]) @ weights.T
        if len(_recently_resampled) >= _MOST_KEPT:
            _recently_resampled.clear()
        _recently_resampled[key] = spectra
    return spectra.copy()


def _question_order(names: list[str], wavelengths: np.ndarray) -> None:
    """For spectra that have wavelengths, on a scene that has none."""
    fact = f"The scene has no wavelengths, so those of {some(names)} go unused, and bands match by position."
    remedy = "Give the scene's wavelengths (--wavelengths)."
    if wavelengths.size <= _FEW_BANDS or wavelengths[0] > wavelengths[-1]:
        raise EcflowError(f"{fact} Their order may well differ. {remedy}")
    warn(f"{fact} If their order may differ: {remedy}")


def _refuse_guessed_widths(group: SpectraSet, spectra: np.ndarray, bands: Bands, widths: np.ndarray) -> None:
    """Uneven bands may be far narrower than their spacing, which matters unless the spectra are smooth."""
    narrow = _group_on_bands(group, replace(bands, fwhm=widths / 4), [])
    differs = (np.abs(narrow - spectra) > 0.02 * np.abs(narrow)).any(axis=1)
    if differs.any():
        raise EcflowError(
            f"The scene's {bands.count} bands are unevenly spaced and state no widths, on which the values of "
            f"{some(group.names, differs)} depend. Give them as fwhm (--fwhm)."
        )


def _same_bands(source: np.ndarray, centres: np.ndarray) -> np.ndarray | None:
    """If the target is on this sensor's bands, less or plus a few: each band's place in it, or -1."""
    spacing = spacing_of(centres)
    tolerance = max(0.02 * spacing, min(0.1 * spacing, 0.51) * np.array_equal(source, np.round(source)), 1e-3)
    if source.size == centres.size and not (np.abs(source - centres) > tolerance).any():
        return np.arange(source.size)
    if not 0.67 * spacing <= spacing_of(source) <= 1.5 * spacing:
        return None
    order = np.argsort(source)
    above = np.searchsorted(source[order], centres).clip(0, source.size - 1)
    either = order[np.stack([np.maximum(above - 1, 0), above])]
    nearest = np.where(
        np.abs(source[either[1]] - centres) < np.abs(source[either[0]] - centres), *either[::-1]
    )
    found = np.abs(source[nearest] - centres) <= tolerance
    return np.where(found, nearest, -1) if found.sum() >= min(source.size, centres.size) else None


def _is_too_few(shared: int, usable: int) -> bool:
    return shared < 0.1 * usable or shared < min(5, usable / 2)


def _share_most_bands(spectra: np.ndarray) -> np.ndarray:
    """In a library, the spectra that can be scored together on most of a typical one's bands."""
    kept = np.ones(len(spectra), bool)
    if len(spectra) < LIBRARY_SIZE:
        return kept
    covered = np.isfinite(spectra) & (np.nan_to_num(spectra) != 0).any(axis=1, keepdims=True)
    counts, shared = covered.sum(axis=1), np.ones(spectra.shape[1], bool)
    enough = max(0.75 * np.median(counts), 1)
    for index in np.argsort(-counts, kind="stable"):
        kept[index] = (shared & covered[index]).sum() >= enough
        if kept[index]:
            shared &= covered[index]
    return kept if kept.any() else ~kept


def _check_coverage(
    names: list[str], spectra: np.ndarray, usable: np.ndarray, centres: np.ndarray | None, notes: list[str]
) -> None:
    covered = np.isfinite(spectra) & usable
    shared, total = covered.all(axis=0), int(usable.sum())
    if total and (empty := ~covered.any(axis=1)).any():
        raise EcflowError(f"{some(names, empty)} has no values that overlap the bands in use. Leave it out.")
    if shared.sum() < total:
        counts = covered.sum(axis=1)
        worst = [names[index] for index in np.argsort(counts, kind="stable") if counts[index] < total]
        span = f" ({_span(np.asarray(centres)[shared])})" if centres is not None and shared.any() else ""
        fact = f"only {shared.sum()} of the scene's {total} usable bands{span}"
        if _is_too_few(int(shared.sum()), total):
            raise EcflowError(
                f"Because of {some(worst)}, the targets overlap {fact}, which is too few. Use a spectrum "
                "that covers more, or name the wavelengths that you mean to use with bands (--bands)."
            )
        note_and_warn(notes, f"Using {fact}: the others are not covered by {some(worst)}.")
    if total and (zero := ~spectra[:, shared].any(axis=1)).any():
        raise EcflowError(f"{some(names, zero)} is all zeros in the bands in use. Give a real spectrum.")


def _span(wavelengths: np.ndarray) -> str:
    return f"{np.nanmin(wavelengths):.5g}–{np.nanmax(wavelengths):.5g} nm"
