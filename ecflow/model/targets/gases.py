"""Gases. A gas's spectrum is its unit absorption κ: the change of log radiance per ppm·m."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import xarray as xr

from ecflow.errors import EcflowError, note_and_warn
from ecflow.model.bands import SAME_BAND, Bands, parse_band_ranges
from ecflow.model.targets import absorption
from ecflow.model.targets.absorption import Saturation
from ecflow.model.targets.base import Targets, some, unique_names
from ecflow.model.targets.matching import by_position
from ecflow.model.targets.resampling import band_widths, gaussian_responses

Ranges = list[tuple[float, float]]

# xr.concat keeps the attributes of its first array only, so each gas carries its window and air mass as coordinates
# too. `window_ranges` is empty unless the user chose the window.
WINDOW_COORDS = ("window_start", "window_end", "window_of", "window_ranges")
SWEEP_REACH = 30  # times the strength asked for
WIDE = "wide"
# Beyond this wavelength in nm the light is the ground's own, and the sun's path does not matter.
SUNLIT_NM = 3000


@dataclass(frozen=True)
class Gases(Targets):
    saturations: tuple[Saturation | None, ...] = ()  # of each gas that came as a table
    absorbing: np.ndarray | None = None  # the bands that give a pixel's brightness; None for all

    record: ClassVar = {"gas": True}
    default_detectors = ("amf", "ec-amf")
    search_defaults: ClassVar = {"background": "pooled", "albedo": True, "refits": 2}
    hides_background = False
    follows_mean = True
    units = "ppm·m"
    extra_layers = ("alpha_error",)
    layer_attrs: ClassVar = {
        "alpha": {"long_name": "gas enhancement", "units": "ppm m"},
        "alpha_error": {"long_name": "standard error of the gas enhancement", "units": "ppm m"},
        "target_spectrum": {"long_name": "unit absorption, per ppm m"},
    }

    @classmethod
    def match(cls, given: Sequence[xr.DataArray], bands: Bands, usable: np.ndarray) -> Self:
        """κ in each band, and NaN outside each gas's window."""
        if bands.quantity == "reflectance":
            raise EcflowError(
                "A gas target needs radiance, but the scene is declared as reflectance, whose atmospheric "
                "correction distorts gas absorption. Use the scene's radiance product."
            )
        names, spectra, saturations = absorptions(given, bands)
        own = np.isfinite(spectra) & usable
        shared = own.all(axis=0)
        if shared.sum() < 3 or not spectra[:, shared].any(axis=1).all():
            apart = " Gases that are run together use only the bands that they share." * (len(names) > 1)
            raise EcflowError(
                f"Only {shared.sum()} of the scene's usable bands lie where the gas is sought, or it absorbs in "
                f"none of them. Use a scene that covers its absorption (methane: 2122–2488 nm), or other bands.{apart}"
            )
        notes = []
        if bands.wavelengths is not None:
            span = bands.wavelengths[shared].min(), bands.wavelengths[shared].max()
            notes.append(f"The gas is sought in {shared.sum()} bands, {span[0]:.0f}–{span[1]:.0f} nm.")
        if (narrowed := own.sum(axis=1) > shared.sum()).any():
            note_and_warn(
                notes,
                f"The gases share only {shared.sum()} bands, which narrows the window of "
                f"{some(names, narrowed)}. Run them apart to give each its whole window.",
            )
        for name, gas in zip(names, given, strict=True):
            if dropped := _dropped_ranges(gas, bands, shared):
                note_and_warn(
                    notes, f"{name} is not sought in {dropped} nm: no usable band of the scene lies there."
                )
        absorbing = [
            absorption.absorbing_bands(bands.wavelengths, np.where(shared, s, np.nan)) for s in spectra
        ]
        return cls(names, spectra, notes, saturations=saturations, absorbing=np.any(absorbing, axis=0))

    @staticmethod
    def resampled(given: Sequence[xr.DataArray], bands: Bands) -> xr.DataArray:
        names, spectra, _ = absorptions(given, bands)
        made_for = [
            stated_air_mass(gas) or (absorption.USUAL_AIR_MASS if "concentration" in gas.dims else np.nan)
            for gas in given
        ]
        coords = {"target": names, "gas": ("target", names), "air_mass": ("target", made_for)}
        return xr.DataArray(spectra, coords, ("target", "band"), "absorption")

    @staticmethod
    def target(spectrum: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Beer's law to first order: a plume changes each band in proportion to its radiance."""
        return spectrum * mean

    @staticmethod
    def strongest_implant(alpha: float) -> float:
        return SWEEP_REACH * alpha

    @staticmethod
    def describe(alpha: float, beta: float) -> str:
        return f"{alpha:,.0f} {Gases.units}"

    @classmethod
    def check_options(cls, given: Mapping[str, object]) -> None:
        pass

    def within(self, used: np.ndarray) -> Self:
        return replace(
            super().within(used),
            saturations=tuple(own and own.within(used) for own in self.saturations),
            absorbing=None if self.absorbing is None else self.absorbing[used],
        )

    def brightness_weights(self, mean: np.ndarray) -> np.ndarray:
        """Only the ground under the gas's own bands sets the depth of its absorption."""
        narrower = self.absorbing is not None and self.absorbing.any()
        return super().brightness_weights(mean * self.absorbing if narrower else mean)

    def calibrated(self, mean: np.ndarray, whitening: np.ndarray, albedo: bool) -> Self:
        white = self.at(mean) @ whitening.T
        brightness = self.brightness_weights(mean) if albedo else None
        saturations = (
            own and own.read_by(target @ whitening / (target @ target), mean, brightness)
            for own, target in zip(self.saturations, white, strict=False)
        )
        return replace(self, saturations=tuple(saturations))

    def estimates(self, alpha: np.ndarray, tt: np.ndarray, albedo: np.ndarray) -> dict[str, np.ndarray]:
        # A pixel that is not brighter than black has no concentration to give.
        albedo = np.where(albedo > 0, albedo, np.nan)
        alpha, error = map(np.array, np.broadcast_arrays(alpha / albedo, 1 / (np.sqrt(tt) * albedo)))
        for gas, own in enumerate(self.saturations):
            if own:
                alpha[gas], slope = own.corrected(alpha[gas])
                error[gas] *= slope
        return {"alpha": alpha, "alpha_error": error}


def is_gas(spectra: object) -> bool:
    return isinstance(spectra, xr.DataArray) and "gas" in spectra.coords


def as_gas(
    values: xr.DataArray,
    name: str,
    window: Ranges | str | None,
    chosen: bool = False,
    air_mass: float | None = None,
) -> xr.DataArray:
    """Mark an absorption spectrum or a radiance table as a gas, in a way that survives `xr.concat`."""
    gas = values.assign_coords(gas=name, air_mass=air_mass or np.nan)
    gas = gas.assign_attrs(air_mass=air_mass) if air_mass else gas
    if window is None:
        return gas
    ranges = _ranges(window)
    span = min(low for low, _ in ranges), max(high for _, high in ranges)
    text = window if isinstance(window, str) else _spelled(ranges)
    # With an index, spectra of different lengths can be joined.
    coords = dict(
        zip(WINDOW_COORDS, (*span, name, text * chosen), strict=True), band=gas["wavelength"].values
    )
    gas = gas.assign_coords(coords).assign_attrs(window=span, window_as_opened=span)
    return gas.assign_attrs(window_ranges=text) if len(ranges) > 1 else gas


def absorptions(
    gases: Sequence[xr.DataArray], bands: Bands
) -> tuple[list[str], np.ndarray, tuple[Saturation | None, ...]]:
    """The gases' names, their κ on (gas, band), and how each saturates."""
    spectra, saturations = zip(*(_absorption(gas, bands) for gas in gases), strict=True)
    return unique_names([str(gas["gas"].item()) for gas in gases]), np.stack(spectra), saturations


def may_widen(gas: xr.DataArray) -> bool:
    """Whether it is methane in a window that nobody chose. Other gases may absorb beyond their files."""
    return _chosen_window(gas) is None and _window(gas) == [absorption.METHANE_WINDOW]


def widened(gas: xr.DataArray) -> xr.DataArray:
    return as_gas(gas, str(gas["gas"].item()), WIDE, True, stated_air_mass(gas))


def stated_air_mass(gas: xr.DataArray) -> float | None:
    return float(gas["air_mass"]) if "air_mass" in gas.coords and gas["air_mass"] > 0 else None


def is_sunlit(gas: xr.DataArray) -> bool:
    return "wavelength" not in gas.coords or bool(gas["wavelength"].min() < SUNLIT_NM)


def along_path(gas: xr.DataArray, stretch: float) -> xr.DataArray:
    """The gas as it absorbs where the light's path is `stretch` times as long as in its file."""
    if "concentration" not in gas.dims:
        return gas.copy(data=gas.values * stretch**absorption.AIR_MASS_POWER)
    gas, levels = gas.transpose("concentration", "band"), gas["concentration"].values
    return gas.copy(data=absorption.radiance_at(levels, levels, gas.values, stretch))


def separated(joined: xr.DataArray) -> list[xr.DataArray]:
    """The gases that `xr.concat` joined, each without the padding that aligned it with the others."""
    dims = [dim for dim in joined.dims if dim not in ("band", "wavelength", "concentration")]
    labels = [joined[name] for name in ("gas", *WINDOW_COORDS) if name in joined.coords]
    if len(dims) > 1 or joined.ndim == len(dims) or any(set(label.dims) - set(dims) for label in labels):
        raise EcflowError(
            f"The gases are on {joined.dims}. Join them along one new dimension, as in "
            "xr.concat(gases, 'gas'), or pass them as a list."
        )
    if not dims:
        return [_without_padding(joined)]
    has_window = "window" in joined.attrs or len(labels) > 1
    if joined.sizes[dims[0]] > 1 and has_window and not any(label.ndim for label in labels[1:]):
        raise EcflowError(
            "The joined gases do not each have a name and a window of their own. Pass them as a list, or give "
            "each a name and join them with xr.concat(gases, 'gas', coords='different', join='outer')."
        )
    return [_without_padding(joined.isel({dims[0]: index})) for index in range(joined.sizes[dims[0]])]


def _without_padding(gas: xr.DataArray) -> xr.DataArray:
    if "wavelength" in gas.coords and "band" in gas.dims:
        gas = gas.isel(band=np.isfinite(gas["wavelength"].values))
    if "concentration" not in gas.dims:
        return gas
    gas = gas.dropna("concentration", how="all")
    # A spectrum that was joined with a table is repeated for each concentration.
    first = gas.isel(concentration=0, drop=True)
    return first if first.sum() < 0 and first.broadcast_like(gas).equals(gas) else gas


def _ranges(window: Ranges | str) -> Ranges:
    return list(absorption.WIDE_WINDOW) if window == WIDE else parse_band_ranges(window)


def _spelled(ranges: Ranges) -> str:
    return ",".join(f"{low:.10g}-{high:.10g}" for low, high in ranges)


def _chosen_window(gas: xr.DataArray) -> Ranges | str | None:
    """That of the coordinates, unless the user has set the attribute since."""
    stated = gas.attrs.get("window")
    if stated is not None and not np.array_equal(stated, gas.attrs.get("window_as_opened", ())):
        return [tuple(stated)]
    return (str(gas["window_ranges"].item()) or None) if "window_ranges" in gas.coords else None


def _window(gas: xr.DataArray) -> Ranges:
    if chosen := _chosen_window(gas):
        return _ranges(chosen)
    if "window_start" in gas.coords:
        return [(float(gas["window_start"]), float(gas["window_end"]))]
    return [tuple(gas.attrs.get("window", (-np.inf, np.inf)))]


def _dropped_ranges(gas: xr.DataArray, bands: Bands, used: np.ndarray) -> str:
    chosen = _chosen_window(gas)
    if chosen is None or chosen == WIDE or bands.wavelengths is None:
        return ""
    centres = bands.wavelengths[used]
    return _spelled([(a, b) for a, b in _ranges(chosen) if not ((centres >= a) & (centres <= b)).any()])


def _widths(bands: Bands, gas: xr.DataArray) -> np.ndarray | None:
    """Bands that state none are no wider than the closer ones are apart, for they may be a few out of many."""
    if bands.fwhm is not None or bands.wavelengths is None:
        return bands.fwhm
    centres = bands.wavelengths
    lines = gas["wavelength"].values
    steps = np.diff(np.unique(centres[(centres >= lines.min()) & (centres <= lines.max())]))
    return (
        np.minimum(band_widths(centres, None), np.quantile(steps, 0.2, method="lower"))
        if steps.size
        else None
    )


def _absorption(gas: xr.DataArray, bands: Bands) -> tuple[np.ndarray, Saturation | None]:
    centres, saturation = bands.wavelengths, None
    if "concentration" not in gas.dims:
        if centres is None or "wavelength" not in gas.coords:
            values = np.atleast_2d(gas.values.astype(float))
            return by_position([str(gas["gas"].item())], values, bands)[0], None
        source, kappa = gas["wavelength"].values, gas.values.astype(float)
        if source.shape != centres.shape or not np.abs(source - centres).max() < SAME_BAND:
            known = np.isfinite(kappa)
            kappa = gaussian_responses(source[known], centres, _widths(bands, gas)) @ kappa[known]
    elif centres is None:
        raise EcflowError(
            "A radiance table is convolved to the scene's bands, so the scene needs wavelengths."
        )
    else:
        # A sensor averages radiance and not its logarithm, so convolve first.
        source, levels = gas["wavelength"].values, gas["concentration"].values
        table = gas.transpose("concentration", "band").values
        responses = gaussian_responses(source, centres, _widths(bands, gas))
        with np.errstate(divide="ignore", invalid="ignore"):
            centred = levels - levels.mean()
            kappa = np.log(responses @ table.T) @ centred / (centred @ centred)
            saturation = Saturation.of(levels, table, responses)
    if _chosen_window(gas) and np.nan_to_num(kappa).any():
        # Beyond its file a gas does not absorb, unless the file stops short of where it usually does.
        low, high = absorption.usual_window(centres, kappa)
        beyond = (centres < min(np.nanmin(source), low)) | (centres > max(np.nanmax(source), high))
        kappa = np.where(beyond, 0.0, kappa)
    inside = np.any([(centres >= low) & (centres <= high) for low, high in _window(gas)], axis=0)
    return np.where(inside & np.isfinite(kappa), kappa, np.nan), saturation
