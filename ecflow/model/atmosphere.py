"""What the atmosphere leaves in a scene: dips in radiance, and noise in reflectance where no light got through."""

import numpy as np

# In nm. Water vapour is opaque here.
WATER_VAPOUR = ((1340, 1445), (1790, 1955))
# A band with less than this share of its neighbours' light is mostly noise.
_DIMMEST = 0.15
# Oxygen, and water vapour twice: each dip with its two shoulders, and the depth that no ground shows.
_DIPS = (
    ((757, 770), (740, 755), (772, 790), 0.12),
    ((925, 965), (860, 890), (995, 1060), 0.3),
    ((1110, 1150), (1020, 1070), (1225, 1260), 0.3),
)
# The share of that depth that a target in radiance has at the least.
_FAINTEST_DIP = 0.4
# Dry bands are sought between these distances from a window, in nm, and its edge reaches to the first.
_EDGE, _REACH = 45, 300
_FEWEST_PIXELS = 32
# A spectrum of fewer different values was drawn, and not measured.
_FEWEST_VALUES = 10


def marked_gaps(spectra: np.ndarray, wavelengths: np.ndarray) -> np.ndarray:
    """Where spectra on (spectrum, band) hold a value that stands for no data, such as 0 or 9999.

    Such a value fills a stretch of water vapour, and the spectrum jumps to it. Radiance fades into its zeros.
    """
    order, found = np.argsort(wavelengths), np.zeros(spectra.shape, bool)
    is_wet = in_water_vapour(wavelengths[order])
    wet = spectra[:, order[is_wet]]
    repeats = (wet[:, :-2] == wet[:, 1:-1]) & (wet[:, 1:-1] == wet[:, 2:])
    for index in np.flatnonzero(repeats.any(axis=1)):
        values = spectra[index, order]
        for marker in np.unique(wet[index, :-2][repeats[index]]):
            if _is_marker(marker, values, is_wet):
                found[index] |= spectra[index] == marker
    return found


def _is_marker(marker: float, values: np.ndarray, is_wet: np.ndarray) -> bool:
    """The values are in order of wavelength."""
    is_marked = values == marker
    rest = values[~is_marked & np.isfinite(values)]
    if np.unique(rest).size < _FEWEST_VALUES or is_marked[is_wet].mean() < 1 / 3:
        return False
    edges = np.flatnonzero(is_marked[1:] != is_marked[:-1])
    beside = np.where(is_marked[edges], values[edges + 1], values[edges])
    floor = np.median(np.abs(rest)) / 10
    return bool(((np.abs(beside - marker) > np.abs(beside) / 2) & (np.abs(beside) > floor)).any())


def shows_atmosphere(spectrum: np.ndarray, wavelengths: np.ndarray | None) -> bool:
    """Whether a spectrum has most of the dips of sunlight through air that it covers, as radiance and raw counts do."""
    found = _dips(spectrum, wavelengths, 1)
    return 2 * sum(found.values()) > len(found)


def lacks_atmosphere(spectrum: np.ndarray, wavelengths: np.ndarray) -> bool:
    """Whether a spectrum covers some of those dips, and has not a trace of them."""
    found = _dips(spectrum, wavelengths, _FAINTEST_DIP)
    return bool(found) and not any(found.values())


def may_show_atmosphere(spectrum: np.ndarray) -> bool:
    """Whether a spectrum of many bands has a narrow dip anywhere. It needs no wavelengths."""
    if len(spectrum) < 50:
        return False
    windows = np.lib.stride_tricks.sliding_window_view(spectrum, 9)
    shoulders = np.minimum(windows[:, :4].max(axis=1), windows[:, 5:].max(axis=1))
    return bool((windows[:, 4] < 0.7 * shoulders).any())


def lacks_dips_of(radiance: np.ndarray, spectrum: np.ndarray, wavelengths: np.ndarray | None) -> bool:
    """Whether a spectrum is smooth at any dip that this radiance has. A wet mineral has the others by itself."""
    theirs, own = _dips(radiance, wavelengths, 1), _dips(spectrum, wavelengths, _FAINTEST_DIP)
    return any(theirs.get(dip) and not is_there for dip, is_there in own.items())


def _dips(spectrum: np.ndarray, wavelengths: np.ndarray | None, depth: float) -> dict[int, bool]:
    """For each of `_DIPS` that the spectrum covers, whether it has this share of the usual depth."""
    found: dict[int, bool] = {}
    if wavelengths is None:
        return found
    for number, (*ranges, usual) in enumerate(_DIPS):
        dip, *sides = (
            spectrum[(wavelengths >= a) & (wavelengths <= b) & np.isfinite(spectrum)] for a, b in ranges
        )
        if dip.size and all(side.size for side in sides):
            shoulder = min(side.mean() for side in sides)
            found[number] = bool(shoulder > 0 and dip.min() < (1 - depth * usual) * shoulder)
    return found


def in_water_vapour(wavelengths: np.ndarray, margin: float = 0) -> np.ndarray:
    return np.any(
        [(wavelengths >= a - margin) & (wavelengths <= b + margin) for a, b in WATER_VAPOUR], axis=0
    )


def ruined_bands(light: np.ndarray, wavelengths: np.ndarray | None) -> np.ndarray:
    """From what white ground gives in each band, in any units: the bands to which the air lets little through."""
    from scipy.ndimage import maximum_filter1d

    light = np.nan_to_num(light)
    if not (may_show_atmosphere(light) if wavelengths is None else shows_atmosphere(light, wavelengths)):
        return np.zeros(len(light), bool)
    # A seventh of the usual range is wider than any window of water vapour.
    is_dim = light < _DIMMEST * maximum_filter1d(light, len(light) // 7 + 1)
    return is_dim if wavelengths is None else is_dim | in_water_vapour(wavelengths)


def noisy_water_bands(pixels: np.ndarray, wavelengths: np.ndarray) -> np.ndarray:
    """From reflectance on (n, band): the bands of each window in which a third or more are noise.

    The bands at such a window's edges go with it if many pixels have no value there.
    """
    noisy = np.zeros(len(wavelengths), bool)
    if len(pixels) < _FEWEST_PIXELS:
        return noisy
    known = np.isfinite(pixels)
    gaps, live = 1 - known.mean(axis=0), np.fmin.reduce(pixels) < np.fmax.reduce(pixels)
    mean = np.where(known, pixels, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    if shows_atmosphere(np.where(live, mean, np.nan), wavelengths):
        return noisy
    centred = np.where(known, pixels - mean, 0)
    dry = live & (gaps < 0.1) & ~in_water_vapour(wavelengths, _EDGE)
    for low, high in WATER_VAPOUR:
        distance = np.maximum(low - wavelengths, wavelengths - high)
        inside, beside = live & (distance <= 0), np.flatnonzero(dry & (distance < _REACH))
        if not inside.any() or beside.size < 2:
            continue
        beside = beside[np.linspace(0, beside.size - 1, min(beside.size, 6)).astype(int)]
        if np.mean(_is_noise(centred[:, inside], centred[:, beside]) | (gaps[inside] > 0.1)) >= 1 / 3:
            noisy |= (distance <= 0) | (live & (gaps > 0.1) & (distance < 2 * _EDGE))
    return noisy


def _is_noise(wet: np.ndarray, dry: np.ndarray) -> np.ndarray:
    """A wet band varies far more than the dry ones, or they predict one another but not it."""
    usual = np.median([_unexplained(dry[:, [n]], np.delete(dry, n, axis=1)) for n in range(dry.shape[1])])
    varies_more = wet.std(axis=0) > 4 * dry.std(axis=0).max()
    return varies_more | ((usual < 0.15) & (_unexplained(wet, dry) > 0.5))


def _unexplained(bands: np.ndarray, by: np.ndarray) -> np.ndarray:
    residual = bands - by @ np.linalg.lstsq(by, bands)[0]
    return residual.var(axis=0) / np.maximum(bands.var(axis=0), 1e-300)
