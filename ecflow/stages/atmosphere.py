"""A radiance scene as reflectance, with no references: the atmosphere is fitted to a sample of its pixels."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ecflow.errors import EcflowError
from ecflow.graph.sampling import read_windows
from ecflow.model.atmosphere import lacks_atmosphere, shows_atmosphere
from ecflow.model.scene import Scene, SceneLike
from ecflow.model.spellings import radiance_unit
from ecflow.model.sun import sun_strength, zeniths_of
from ecflow.model.sunlight import FIRST_NM, LAST_NM, Channels
from ecflow.model.targets import Library
from ecflow.model.targets.matching import on_bands
from ecflow.model.targets.resampling import band_widths
from ecflow.model.targets.scale import (
    USE_EMPIRICAL_LINE,
    SceneUnits,
    is_reflectance_on_radiance,
    sources_of,
)
from ecflow.readers import as_scene
from ecflow.stages.calibration import ERROR, with_line
from ecflow.stages.detect.options import DetectOptions
from ecflow.storage.locations import PathOrUrl
from ecflow.transforms.atmosphere import ASSUMED_SUN, Atmosphere, Measurement, fit_atmosphere
from ecflow.transforms.chain import ATMOSPHERE

# The sample is a grid of windows of this many rows and columns. The next, denser grid is read if one finds no data.
WINDOW, GRIDS = (16, 64), (4, 16)
# In µW/cm²/nm/sr: the usual units, which are that, W/m²/µm/sr and W/m²/nm/sr.
USUAL_UNITS = (1.0, 0.1, 100.0)
# A scene's brightest stretch of spectrum reflects this much. Only within the narrower range does that tell its units.
POSSIBLE_LEVELS, TELLING_LEVELS = (0.005, 1.6), (0.1, 0.75)


@DetectOptions.document
def reflectance(
    scene: SceneLike | PathOrUrl,
    *,
    units: str | None = None,
    solar_zenith: float | None = None,
    view_zenith: float | None = None,
) -> xr.Dataset:
    """A scene of sunlit radiance as reflectance, with no references on the ground.

    It is what ``transform="atmosphere"`` does. A sample of the pixels is read at once, and the rest stays lazy.

    Args:
        scene: Anything that `detect` takes, with wavelengths.
        units: Of the radiance, such as "W/m2/sr/um". By default the scene's own, or those that its values leave no
            doubt about.

    Returns:
        The scene as `open_scene` gives it, in fractions. Bands that the atmosphere has ruined are marked bad, and hold
        NaN. `reflectance_error` gives each band's relative error, and the notes say what was found.

    Example:
        >>> from pvlib.spectrum import get_reference_spectra
        >>> light = get_reference_spectra()["global"].loc[400:1700].rolling(9, center=True).mean().dropna()[::10]
        >>> radiance = np.full((4, 4, 1), 0.3) * light.values / 1.5 / np.pi
        >>> scene = xr.DataArray(radiance, {"wavelength": ("band", light.index)}, ("y", "x", "band"))
        >>> ground = ecflow.reflectance(scene, units="W/m2/sr/nm", solar_zenith=48)
        >>> round(float(ground.cube.mean()), 1), bool(ground.good_band[ground.wavelength == 1384].any())
        (0.3, False)
    """
    options = DetectOptions.of(locals(), "scene", "units")
    opened = as_scene(scene)
    if units is not None:
        if radiance_unit(units) is None:
            raise EcflowError(
                f"{units!r} is no unit of radiance. Give one such as uW/cm2/nm/sr or W/m2/sr/um."
            )
        opened = replace(opened, cube_attrs={**opened.cube_attrs, "units": units})
    return corrected(opened, options).to_dataset()


def corrected(scene: Scene, options: DetectOptions) -> Scene:
    if scene.bands.quantity not in (None, "radiance"):
        raise EcflowError(
            f"The scene is {scene.bands.quantity} already, so it has no atmosphere to take out."
        )
    sample = _Sample.of(scene, GRIDS)
    if sample is None or scene.bands.wavelengths is None:
        raise _refusal(f"it has no wavelengths, or no data between {FIRST_NM} and {LAST_NM} nm")
    nm = sample.wavelengths
    channels = Channels(nm, band_widths(scene.bands.wavelengths, scene.bands.fwhm)[sample.used])
    solar, view = zeniths_of(scene, options.solar_zenith, options.view_zenith)
    sun = None if solar is None else _air_mass(solar)
    mean, dark = sample.mean_and_dark()
    if lacks_atmosphere(mean, nm):
        raise _refusal("its spectra lack the dips of sunlight that has passed through air")
    apparent = mean * (sun or ASSUMED_SUN) / channels.sunlight
    unit = _unit(scene, sample, apparent) / sun_strength(scene)
    found = fit_atmosphere(Measurement(channels, unit * mean, unit * dark, sun, _air_mass(view or 0)))
    gain, offset, error = line = np.full((3, scene.bands.count), np.nan)
    line[:, sample.used] = unit * found.gain, found.offset, found.error
    if np.isnan(gain).all():
        raise _refusal("no light reaches the ground in its bands")
    scene = with_line(scene, ATMOSPHERE, gain, offset)
    note = _note(found, solar)
    frame = scene.frame.assign_coords({ERROR: ("band", error, {"note": note})})
    return replace(scene, frame=frame.assign_attrs(notes=[*scene.notes, note]))


def needs_correction(scene: Scene, targets: Library) -> bool:
    """Whether the scene is radiance, and all of the solid targets are reflectance."""
    quantity = scene.bands.quantity
    sources = sources_of(targets)
    if quantity not in (None, "radiance") or any(own.quantity == "radiance" for own in sources.values()):
        return False
    if quantity is None:
        # Most scenes that declare nothing are reflectance, which one window shows.
        glance = _Sample.of(scene, (1, *GRIDS))
        if glance is None or not shows_atmosphere(glance.pixels.mean(axis=0), glance.wavelengths):
            return False
    if (sample := _Sample.of(scene, GRIDS)) is None:
        return False
    pixels = sample.pixels
    units = SceneUnits(scene.bands, sample.used, pixels.mean(axis=0), np.diag(pixels.var(axis=0)), pixels)
    spectra = on_bands(targets.parts, scene.bands)
    return all(
        is_reflectance_on_radiance(
            spectra.values[[sources[name] == source for name in spectra["target"].values]][:, sample.used],
            source,
            units,
        )
        for source in set(sources.values())
    )


@dataclass(frozen=True)
class _Sample:
    """Pixels from all over a scene, in its good, sunlit bands."""

    used: np.ndarray  # true for each of the scene's bands that is here
    wavelengths: np.ndarray
    pixels: np.ndarray  # (pixel, band)

    @classmethod
    def of(cls, scene: Scene, grids: tuple[int, ...]) -> "_Sample | None":
        nm = scene.bands.wavelengths
        if nm is None:
            return None
        for count in grids:
            found = []
            # A row of windows at a time, which bounds the memory of the denser grid.
            for rows in _spans(scene.shape[0], WINDOW[0], count):
                windows = [(rows, columns) for columns in _spans(scene.shape[1], WINDOW[1], count)]
                pixels = np.vstack([own.reshape(-1, len(nm)) for own in read_windows(scene.cube, windows)])
                pixels = pixels[(pixels > 0).any(axis=1)]
                found.append(pixels[:: 1 + len(pixels) // (2 * math.prod(WINDOW))])
            pixels = np.vstack(found)
            has_light = 2 * (np.isfinite(pixels) & (pixels != 0)).sum(axis=0) > len(pixels)
            used = scene.bands.candidates() & has_light & (nm >= FIRST_NM) & (nm <= LAST_NM)
            pixels = pixels[:, used][np.isfinite(pixels[:, used]).all(axis=1)]
            if pixels.size:
                return cls(used, nm[used], pixels.astype(float))
        return None

    def mean_and_dark(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the middle four fifths by brightness, and of the darkest fiftieth less a few that may be damaged."""
        shortest = self.wavelengths <= max(700, self.wavelengths.min())
        ranked = self.pixels[np.argsort(self.pixels[:, shortest].mean(axis=1))]
        count = len(ranked)
        usual = ranked[count // 10 : count - count // 10]
        darkest = ranked[count // 200 : count // 50 + 1]
        return usual.mean(axis=0), darkest.mean(axis=0)


def _spans(size: int, side: int, count: int) -> list[slice]:
    """The middles of equal parts of an axis, each up to `side` long."""
    edges = np.linspace(0, size, min(count, math.ceil(size / side)) + 1).astype(int).tolist()
    starts = [(max(start, (start + stop - side) // 2), stop) for start, stop in itertools.pairwise(edges)]
    return [slice(start, min(start + side, stop)) for start, stop in starts]


def _unit(scene: Scene, sample: _Sample, apparent: np.ndarray) -> float:
    """One of the scene's units in µW/cm²/nm/sr. `apparent` is its mean as reflectance, if that were 1."""
    level = np.percentile(apparent, 90)
    stated = str(scene.cube_attrs.get("units") or "")
    if unit := radiance_unit(stated):
        if not POSSIBLE_LEVELS[0] < unit * level < POSSIBLE_LEVELS[1]:
            raise _refusal(f"in {stated} it would reflect {unit * level:.2g} of the sunlight. {_GIVE_UNITS}")
        return unit
    is_counts = not (sample.pixels % 1).any() or stated.lower() in ("dn", "count", "counts")
    for unit in () if is_counts else USUAL_UNITS:
        if TELLING_LEVELS[0] < unit * level < TELLING_LEVELS[1]:
            return unit
    raise _refusal(
        f"it states no units of radiance, and may be raw counts, whose gains are unknown. {_GIVE_UNITS}"
    )


_GIVE_UNITS = (
    "If it is calibrated, state its units in its header ('data units'), in attrs['units'] or to reflectance(), and "
    "give any factor by which it is stored as scale (--scale)"
)


def _refusal(cause: str) -> EcflowError:
    return EcflowError(f"The scene cannot be turned into reflectance: {cause}. {USE_EMPIRICAL_LINE}")


def _air_mass(zenith: float) -> float:
    return 1 / math.cos(math.radians(zenith))


def _note(found: Atmosphere, solar: float | None) -> str:
    zenith = math.degrees(math.acos(1 / found.sky.sun))
    note = (
        f"The radiance was turned into reflectance with a model of the atmosphere, for {found.water:.1f} cm of water "
        f"vapour and a solar zenith of {zenith:.0f}°. {np.isnan(found.gain).sum()} bands get too little light, and "
        "are left out."
    )
    guessed = " That angle is a guess, so brightness and fractions may be off by a third. Give solar_zenith."
    return note + guessed * (solar is None)
