"""Target spectra on a scene's own bands, and the checks that they belong with that scene."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ecflow.errors import EcflowError, warn

MAX_TARGETS = 20_000
# From this many spectra on, one that would cost the rest their bands is left out instead of stopping the run.
LIBRARY_SIZE = 20

_SIGMAS_PER_FWHM = 2 * np.sqrt(2 * np.log(2))
_REACH = 6  # standard deviations
_GAP_FACTOR = 4  # a step this much longer than those around it is a gap
_FRACTION = 1.5  # no reflectance on the 0–1 scale goes above this
_SCALE_FACTOR = 20  # brightness ratio beyond which a target cannot be on the scene's scale


@dataclass(frozen=True)
class MatchedTargets:
    """Spectra on (target, band), NaN in the bands that a target does not cover."""

    names: list[str]
    spectra: np.ndarray
    notes: list[str]


@dataclass(frozen=True)
class _Group:
    """Spectra that share their wavelengths."""

    names: list[str]
    values: np.ndarray
    wavelengths: np.ndarray | None
    quantities: list[str | None]


def match_targets(
    targets: Any,
    band_count: int,
    wavelengths: np.ndarray | None,
    fwhm: np.ndarray | None,
    quantity: str | None,
    usable: np.ndarray | None,
) -> MatchedTargets:
    """Put targets on a scene's bands: by wavelength where both have them, else by position."""
    usable = np.ones(band_count, bool) if usable is None else np.asarray(usable, bool)
    groups = list(_groups(targets))
    names = unique_names([name for group in groups for name in group.names])
    if not 0 < len(names) <= MAX_TARGETS:
        raise EcflowError(f"There are {len(names)} targets. Give from 1 to {MAX_TARGETS:,}.")
    _check_quantities(names, [kind for group in groups for kind in group.quantities], quantity)
    notes: list[str] = []
    spectra = np.concatenate([_on_bands(group, band_count, wavelengths, fwhm, notes) for group in groups])
    kept = _worth_keeping(spectra[:, usable])
    if not kept.all():
        _tell(
            notes,
            f"Left out {(~kept).sum()} of {kept.size} spectra, which are empty or would cost the others "
            f"most of their bands: {_some(names, ~kept)}. Run those on their own.",
        )
        names, spectra = [name for name, keep in zip(names, kept, strict=True) if keep], spectra[kept]
    _check_coverage(names, spectra, usable, wavelengths, notes)
    return MatchedTargets(names, spectra, list(dict.fromkeys(notes)))


def gaussian_responses(
    source_wavelengths: np.ndarray, centres: np.ndarray, fwhm: np.ndarray | None = None
) -> np.ndarray:
    """Weights on (band, source) that average a spectrum under each band's whole Gaussian response.

    Either set of wavelengths may be in any order. Each row sums to 1, or is NaN where the band's centre
    lies outside the source or in a gap of it. Without widths, the band spacing stands in.
    """
    source, centres = np.asarray(source_wavelengths, float), np.asarray(centres, float)
    return _responses(source, np.ones(source.size, bool), centres, _widths(centres, fwhm))


def scale_warning(
    names: Sequence[str], spectra: np.ndarray, mean: np.ndarray, deviation: np.ndarray
) -> str | None:
    """A warning if the values suggest that targets are not in the scene's units."""
    spectra, mean = np.atleast_2d(np.asarray(spectra, float)), np.asarray(mean, float)
    level, spread = np.sqrt(np.mean(mean**2)), np.sqrt(np.mean(np.square(deviation)))
    # Centred or simulated data has no brightness to compare with.
    if not level > spread / 2 or np.mean(mean > 0) < 0.8:
        return None
    levels, peaks = np.sqrt(np.mean(spectra**2, axis=1)), np.abs(spectra).max(axis=1)
    broad = np.percentile(np.abs(spectra), 75, axis=1)  # blind to a spike in a few bands
    bright = broad > max(_SCALE_FACTOR * (level + spread), _FRACTION)
    if level < 1:
        bright |= broad > max(6 * (level + spread), _FRACTION)
    # In a scene of fractions a faint target may be an added signal, so only larger scenes make one suspect.
    dark = ((levels < level / _SCALE_FACTOR) & (peaks <= _FRACTION)) | (
        levels < level / (2.5 * _SCALE_FACTOR)
    )
    if (wrong := bright | (dark & (level > _FRACTION))).any():
        typical = float(np.median(levels[wrong]))
        return (
            f"The values of {_some(names, wrong)} (about {typical:.3g}) are not on the scale of the scene's "
            f"(about {level:.3g}). One may be a 0–1 fraction and the other percent, 0–10,000 or radiance. "
            "The scores are then wrong: rescale the target, or take it from a pixel of the scene."
        )
    fades = _fall(mean[None])[0]
    wrong = (peaks <= _FRACTION) & (_fall(spectra) < fades / 2)
    if fades > 3 and mean.max() > 2 * _FRACTION and wrong.any():
        return (
            f"The values of {_some(names, wrong)} look like reflectance, but the scene fades with wavelength as "
            "radiance does. If so the scores are wrong: use a reflectance scene, or a target in radiance."
        )
    return None


def unique_names(names: Sequence[str]) -> list[str]:
    """The names, with (2), (3) and so on after repeats."""
    taken, seen, result = set(names), dict[str, int](), []
    for name in names:
        fresh = name
        while name in seen and fresh in taken:
            seen[name] += 1
            fresh = f"{name} ({seen[name]})"
        seen.setdefault(name, 1)
        taken.add(fresh)
        result.append(fresh)
    return result


def _fall(spectra: np.ndarray) -> np.ndarray:
    """How much brighter the first third of the bands is than the last."""
    third, sizes = max(1, spectra.shape[1] // 3), np.abs(spectra)
    return sizes[:, :third].mean(axis=1) / np.maximum(sizes[:, -third:].mean(axis=1), 1e-30)


def _groups(targets: Any) -> Iterator[_Group]:
    several = isinstance(targets, list | tuple) and not all(np.isscalar(part) for part in targets)
    parts = targets if several else [targets]
    groups = [_group(part) for part in parts]
    total, number = sum(len(group.names) for group in groups), 0
    for group in groups:
        for index, name in enumerate(group.names):
            number += 1
            group.names[index] = name or ("target" if total == 1 else f"target {number}")
        yield group


def _group(target: Any) -> _Group:
    labelled = isinstance(target, xr.DataArray)
    if (
        labelled
        and target.ndim == 2
        and (target.dims[0] in ("band", "wavelength") or target.dims[1] == "target")
    ):
        target = target.T
    try:
        values: np.ndarray = np.ma.filled(np.ma.array(target.values if labelled else target, float), np.nan)
    except (TypeError, ValueError):
        raise EcflowError(
            f"A target must be an array of numbers, not {type(target).__name__}. Open a file with open_targets."
        ) from None
    if values.ndim not in (1, 2) or not values.shape[-1]:
        raise EcflowError(f"Targets must have the shape (band,) or (target, band), not {values.shape}.")
    values = np.atleast_2d(np.where(np.isfinite(values), values, np.nan))
    count = len(values)
    if not labelled:
        return _Group([""] * count, values, None, [None] * count)
    own_name = target.name if count == 1 and target.name not in (None, "cube", "spectra") else ""
    names = np.broadcast_to(target.coords["target"].values if "target" in target.coords else own_name, count)
    declared = (
        target.coords["quantity"].values if "quantity" in target.coords else target.attrs.get("quantity")
    )
    wavelengths = np.asarray(target.coords["wavelength"], float) if "wavelength" in target.coords else None
    if wavelengths is not None and wavelengths.shape != values.shape[1:]:
        raise EcflowError("A target's wavelength coordinate must have one value for each of its bands.")
    quantities = [str(kind) if kind else None for kind in np.broadcast_to(np.array(declared), count)]
    return _Group([str(name) for name in names], values, wavelengths, quantities)


def _check_quantities(names: list[str], declared: list[str | None], scene: str | None) -> None:
    other = {"radiance": "reflectance", "reflectance": "radiance"}.get(scene or "")
    if other and other in declared:
        raise EcflowError(
            f"The scene is {scene}, but {_some(names, np.array(declared) == other)} is {other}. Use a "
            f"{other} scene, or a target in {scene} such as a pixel of the scene. If a file declares the "
            "wrong quantity, correct it there or in attrs['quantity']."
        )


def _on_bands(
    group: _Group, band_count: int, centres: np.ndarray | None, fwhm: np.ndarray | None, notes: list[str]
) -> np.ndarray:
    source, values = group.wavelengths, group.values
    if source is None or centres is None:
        lacking = "the scene has" if centres is None else "the target has"
        if values.shape[1] != band_count:
            hint = " Its shape must be (target, band)." if len(values) == band_count else ""
            raise EcflowError(
                f"{_some(group.names)} has {values.shape[1]} bands and the scene has {band_count}. As {lacking} "
                f"no wavelengths, bands match by position: give {band_count} values, or wavelengths for both.{hint}"
            )
        notes.append(f"Bands were matched by position, as {lacking} no wavelengths.")
        return values
    centres = np.asarray(centres, float)
    if (same := _same_bands(source, centres)) is not None:
        return np.where(same >= 0, values[:, same], np.nan)
    widths = _widths(centres, fwhm)
    spectra = np.empty((len(values), band_count))
    patterns: dict[bytes, list[int]] = {}
    for index, present in enumerate(np.isfinite(values)):
        patterns.setdefault(present.tobytes(), []).append(index)
    for members in patterns.values():
        weights = _responses(source, np.isfinite(values[members[0]]), centres, widths)
        spectra[members] = np.nan_to_num(values[members]) @ weights.T
    if np.isnan(spectra).all() and np.isfinite(values).any():
        raise EcflowError(
            f"{_some(group.names)} covers {_span(source)} and the scene {_span(centres)}, so they do not "
            "overlap. Check that both have their wavelengths in nm."
        )
    how = "its widths" if fwhm is not None else "widths equal to its band spacing"
    notes.append(f"Resampled from {source.size} samples to the scene's bands, with Gaussians of {how}.")
    inside = source[(source >= np.nanmin(centres)) & (source <= np.nanmax(centres))]
    if (step := _spacing(inside if inside.size > 1 else source)) > max(4 * np.nanmedian(widths), 30):
        _tell(
            notes,
            f"{_some(group.names)} has a sample only every {step:.0f} nm, far coarser than the scene's bands. "
            "The bands between are interpolated; use a finer spectrum if there is one.",
        )
    return spectra


def _spacing(wavelengths: np.ndarray) -> float:
    steps = np.diff(np.unique(wavelengths[np.isfinite(wavelengths)]))
    return float(np.median(steps)) if steps.size else 0.0


def _same_bands(source: np.ndarray, centres: np.ndarray) -> np.ndarray | None:
    """If the target is on this sensor's bands, less or plus a few: each band's place in it, or -1."""
    spacing = _spacing(centres)
    tolerance = max(0.02 * spacing, min(0.1 * spacing, 0.51) * np.array_equal(source, np.round(source)), 1e-3)
    if source.size == centres.size and not (np.abs(source - centres) > tolerance).any():
        return np.arange(source.size)
    if not 0.67 * spacing <= _spacing(source) <= 1.5 * spacing:
        return None
    order = np.argsort(source)
    above = np.searchsorted(source[order], centres).clip(0, source.size - 1)
    either = order[np.stack([np.maximum(above - 1, 0), above])]
    nearest = np.where(
        np.abs(source[either[1]] - centres) < np.abs(source[either[0]] - centres), *either[::-1]
    )
    found = np.abs(source[nearest] - centres) <= tolerance
    return np.where(found, nearest, -1) if found.sum() >= min(source.size, centres.size) else None


def _widths(centres: np.ndarray, fwhm: np.ndarray | None) -> np.ndarray:
    """The widths given, or else the distance to the neighbouring bands."""
    widths = (
        np.full(centres.size, np.nan) if fwhm is None else np.broadcast_to(fwhm, centres.shape).astype(float)
    )
    missing = ~(widths > 0)
    if missing.any():
        # Neighbours in the file belong to one detector, even where two detectors interleave in wavelength.
        steps = np.diff(centres)
        forward = steps * np.sign(np.nanmedian(steps)) > 0 if np.isfinite(steps).any() else steps > 0
        if forward.size and forward.mean() < 0.75:
            distinct, place = np.unique(centres, return_inverse=True)
            guessed = _step_widths(np.diff(distinct))[place]
        else:
            guessed = _step_widths(np.where(forward, np.abs(steps), np.nan))
        widths[missing] = np.where(guessed > 0, guessed, _spacing(centres) or 1.0)[missing]
    return widths


def _step_widths(steps: np.ndarray) -> np.ndarray:
    before, after = np.r_[np.nan, steps], np.r_[steps, np.nan]
    shorter, longer = np.fmin(before, after), np.fmax(before, after)
    return np.where(longer > 1.9 * shorter, shorter, (shorter + longer) / 2)


def _responses(
    source: np.ndarray, present: np.ndarray, centres: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    weights = np.zeros((centres.size, source.size))
    present = present & np.isfinite(source)
    grid, slot, repeats = np.unique(source[present], return_inverse=True, return_counts=True)
    if grid.size < 2:
        return weights * np.nan
    gaps = gaps_in(grid, source[~present])
    on_grid = np.zeros((centres.size, grid.size))
    for row, centre, width in zip(on_grid, centres, widths, strict=True):
        if not _fill_response(row, grid - centre, gaps, width):
            row[:] = np.nan
    weights[:, present] = on_grid[:, slot] / repeats[slot]
    weights[np.isnan(on_grid[:, 0])] = np.nan
    return weights


def gaps_in(grid: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Which steps of a sorted grid pass over missing samples, or over rows that were deleted."""
    steps = np.diff(grid)
    padded = np.pad(steps, 5, constant_values=np.median(steps))
    typical = np.median(np.lib.stride_tricks.sliding_window_view(padded, 5), axis=1)
    gaps = steps > _GAP_FACTOR * np.maximum(typical[: steps.size], typical[6:])
    inside = missing[(missing > grid[0]) & (missing < grid[-1]) & ~np.isin(missing, grid)]
    gaps[np.searchsorted(grid, inside) - 1] = True
    return gaps


def _fill_response(row: np.ndarray, offsets: np.ndarray, gaps: np.ndarray, width: float) -> bool:
    """Write one band's weights, given the samples' offsets from its centre. False if it is not covered."""
    sigma, slack = width / _SIGMAS_PER_FWHM, 1e-3 * width
    first, last = np.searchsorted(offsets, [-_REACH * sigma, _REACH * sigma])
    steps = np.arange(max(first - 1, 0), min(last, offsets.size - 1))
    steps = steps[~gaps[steps] | (offsets[steps + 1] - offsets[steps] <= width)]
    left, right = offsets[steps], offsets[steps + 1]
    if not ((left <= slack) & (right >= -slack)).any():
        return False
    # The trapezoid rule is exact to rounding on steps under σ. Longer ones are cut up and interpolated.
    low, high = np.maximum(left, -(_REACH + 2) * sigma), np.minimum(right, (_REACH + 2) * sigma)
    longest = (high - low).max() / sigma
    pieces = 1 if longest <= 1.2 else int(np.ceil(4 * longest))
    nodes = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, pieces + 1)
    mass = np.exp(-0.5 * (nodes / sigma) ** 2) * (high - low)[:, None]
    mass[:, [0, -1]] /= 2
    covered = mass.sum() / pieces / (sigma * np.sqrt(2 * np.pi))
    if covered < 0.45:
        return False
    mass /= mass.sum()
    # Tilt a response that an end or a gap cuts short, so that it is centred again.
    shift = (mass * nodes).sum()
    mass *= 1 - shift * (nodes - shift) / (mass * (nodes - shift) ** 2).sum()
    share = (nodes - left[:, None]) / (right - left)[:, None]
    row[steps] += (mass * (1 - share)).sum(axis=1)
    row[steps + 1] += (mass * share).sum(axis=1)
    return True


def _is_tiny(shared: int, usable: int) -> bool:
    return shared < 0.1 * usable or shared < min(5, usable / 2)


def _worth_keeping(spectra: np.ndarray) -> np.ndarray:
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
        raise EcflowError(f"{_some(names, empty)} has no values that overlap the bands in use. Leave it out.")
    if shared.sum() < total:
        counts = covered.sum(axis=1)
        worst = [names[index] for index in np.argsort(counts, kind="stable") if counts[index] < total]
        span = f" ({_span(np.asarray(centres)[shared])})" if centres is not None and shared.any() else ""
        fact = f"only {shared.sum()} of the scene's {total} usable bands{span}"
        if _is_tiny(int(shared.sum()), total):
            raise EcflowError(
                f"Because of {_some(worst)}, the targets overlap {fact}, which is too few. Use a spectrum "
                "that covers more, or name the wavelengths that you mean to use with bands (--bands)."
            )
        _tell(notes, f"Using {fact}: the others are not covered by {_some(worst)}.")
    if total and (zero := ~spectra[:, shared].any(axis=1)).any():
        raise EcflowError(f"{_some(names, zero)} is all zeros in the bands in use. Give a real spectrum.")


def _tell(notes: list[str], message: str) -> None:
    notes.append(message)
    warn(message)


def _span(wavelengths: np.ndarray) -> str:
    return f"{np.nanmin(wavelengths):.5g}–{np.nanmax(wavelengths):.5g} nm"


def _some(names: Sequence[str], chosen: Any = None) -> str:
    picked = list(names) if chosen is None else [names[index] for index in np.flatnonzero(chosen).tolist()]
    listed = ", ".join(repr(str(name)) for name in picked[:3])
    more = f" and {len(picked) - 3} more" if len(picked) > 3 else ""
    return f"target {listed}" if len(picked) == 1 else f"targets {listed}{more}"
