"""Gaussian band responses, and the gaps that they must not bridge."""

from functools import lru_cache

import numpy as np

SIGMAS_PER_FWHM = 2 * np.sqrt(2 * np.log(2))
_REACH = 6  # standard deviations
_GAP_FACTOR = 4  # a step this much longer than those around it is a gap


def gaussian_responses(
    source_wavelengths: np.ndarray, centres: np.ndarray, fwhm: np.ndarray | None = None
) -> np.ndarray:
    """Weights on (band, source) that average a spectrum under each band's whole Gaussian response.

    Either set of wavelengths may be in any order. Each row sums to 1, or is NaN where the band's centre
    lies outside the source or in a gap of it. Without widths, the band spacing stands in.
    """
    source, centres = np.asarray(source_wavelengths, float), np.asarray(centres, float)
    return responses(source, np.ones(source.size, bool), centres, band_widths(centres, fwhm))


def spacing_of(wavelengths: np.ndarray) -> float:
    steps = np.diff(np.unique(wavelengths[np.isfinite(wavelengths)]))
    return float(np.median(steps)) if steps.size else 0.0


def band_widths(centres: np.ndarray, fwhm: np.ndarray | None) -> np.ndarray:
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
        widths[missing] = np.where(guessed > 0, guessed, spacing_of(centres) or 1.0)[missing]
    return widths


def _step_widths(steps: np.ndarray) -> np.ndarray:
    before, after = np.r_[np.nan, steps], np.r_[steps, np.nan]
    shorter, longer = np.fmin(before, after), np.fmax(before, after)
    return np.where(longer > 1.9 * shorter, shorter, (shorter + longer) / 2)


def responses(source: np.ndarray, present: np.ndarray, centres: np.ndarray, widths: np.ndarray) -> np.ndarray:
    weights = np.zeros((centres.size, source.size))
    present = present & np.isfinite(source)
    grid, slot, repeats = np.unique(source[present].astype(float), return_inverse=True, return_counts=True)
    if grid.size < 2:
        return weights * np.nan
    gaps = gaps_in(grid, source[~present])
    on_grid = np.zeros((centres.size, grid.size))
    reach = _REACH * widths / SIGMAS_PER_FWHM
    firsts = (np.searchsorted(grid, centres - reach) - 1).clip(0).tolist()
    lasts = np.searchsorted(grid, centres + reach).clip(max=grid.size - 1).tolist()
    for row, centre, width, first, last in zip(on_grid, centres, widths, firsts, lasts, strict=True):
        own = _response((grid[first : last + 1] - centre).tobytes(), gaps[first:last].tobytes(), width)
        if own is None:
            row[:] = np.nan
        else:
            row[first : last + 1] = own
    weights[:, present] = on_grid[:, slot] / repeats[slot]
    weights[np.isnan(on_grid[:, 0])] = np.nan
    return weights


def interpolated(values: np.ndarray, source: np.ndarray, onto: np.ndarray) -> np.ndarray:
    """One spectrum on other wavelengths, linearly, and not across its gaps."""
    present = np.isfinite(values) & np.isfinite(source)
    grid, first = np.unique(source[present], return_index=True)
    if grid.size < 2:
        return np.full(onto.size, np.nan)
    found = np.interp(onto, grid, values[present][first], np.nan, np.nan)
    step = (np.searchsorted(grid, onto) - 1).clip(0, grid.size - 2)
    found[gaps_in(grid, source[~present])[step] & ~np.isin(onto, grid)] = np.nan
    return found


def gaps_in(grid: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Which steps of a sorted grid pass over missing samples, or over rows that were deleted."""
    steps = np.diff(grid)
    padded = np.pad(steps, 5, constant_values=np.median(steps))
    typical = np.median(np.lib.stride_tricks.sliding_window_view(padded, 5), axis=1)
    gaps = steps > _GAP_FACTOR * np.maximum(typical[: steps.size], typical[6:])
    inside = missing[(missing > grid[0]) & (missing < grid[-1]) & ~np.isin(missing, grid)]
    gaps[np.searchsorted(grid, inside) - 1] = True
    return gaps


# A library's spectra have their gaps in many places, but most bands see the same samples in all of them.
@lru_cache(maxsize=4096)
def _response(offset_bytes: bytes, gap_bytes: bytes, width: float) -> np.ndarray | None:
    """One band's weights, given the offsets from its centre of the samples in its reach. None if it is not covered."""
    offsets = np.frombuffer(offset_bytes)
    sigma = width / SIGMAS_PER_FWHM
    slack = 1e-3 * width
    steps = np.flatnonzero(~np.frombuffer(gap_bytes, bool) | (np.diff(offsets) <= width))
    left, right = offsets[steps], offsets[steps + 1]
    if not ((left <= slack) & (right >= -slack)).any():
        return None
    # The trapezoid rule is exact to rounding on steps under σ. Longer ones are cut up and interpolated.
    low, high = np.maximum(left, -(_REACH + 2) * sigma), np.minimum(right, (_REACH + 2) * sigma)
    longest = (high - low).max() / sigma
    pieces = 1 if longest <= 1.2 else int(np.ceil(4 * longest))
    nodes = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, pieces + 1)
    mass = np.exp(-0.5 * (nodes / sigma) ** 2) * (high - low)[:, None]
    mass[:, [0, -1]] /= 2
    covered = mass.sum() / pieces / (sigma * np.sqrt(2 * np.pi))
    if covered < 0.45:
        return None
    mass /= mass.sum()
    # Tilt a response that an end or a gap cuts short, so that it is centred again.
    shift = (mass * nodes).sum()
    mass *= 1 - shift * (nodes - shift) / (mass * (nodes - shift) ** 2).sum()
    share = (nodes - left[:, None]) / (right - left)[:, None]
    row = np.zeros(offsets.size)
    row[steps] += (mass * (1 - share)).sum(axis=1)
    row[steps + 1] += (mass * share).sum(axis=1)
    return row
