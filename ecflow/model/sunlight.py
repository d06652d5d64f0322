"""A clear sky between the sun, the ground and a sensor, from 350 to 2550 nm.

The sun's spectrum and the gases' absorption come from the ASTM G173 reference spectra, which pvlib ships. Scattering
is Rayleigh's and one rural aerosol's, in the usual closed forms.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ecflow.model.targets.resampling import SIGMAS_PER_FWHM

FIRST_NM, LAST_NM = 350, 2550
_NM = np.arange(FIRST_NM - 30.0, LAST_NM + 31)
# The sky of G173: its air mass, its water vapour in cm, and its aerosol's optical depth at 500 nm.
REFERENCE_AIR_MASS, REFERENCE_WATER, REFERENCE_AEROSOL = 1.5, 1.42, 0.084
# From this wavelength, G173 is already smoothed over this many nm.
_COARSE_NM, _COARSE_WIDTH = 1700, 5.0
# Where gases other than water vapour absorb: each range in nm, with a ramp at both ends.
_DRY_BANDS = {
    "ozone": [(300, 310, 680, 690)],
    "oxygen": [(684, 686, 692, 696), (752, 756, 774, 780), (1235, 1245, 1280, 1300)],
    "carbon_dioxide": [(1520, 1560, 1620, 1630), (1945, 2005, 2085, 2120)],
    "methane": [(1620, 1630, 1690, 1740), (2120, 2200, 2330, 2420)],
}
# Lines saturate, so a band's optical depth grows as this power of the amount of gas.
GROWTH = 0.6
# Water vapour's grows faster towards the infrared, where its continuum adds to the lines: the powers at two nm.
_WATER_GROWTH = np.interp(_NM, (1300, 2000), (GROWTH, 0.8))
_ANGSTROM_EXPONENT = 1.3
# The aerosol's phase function for light that is thrown back, times its albedo.
_AEROSOL_PHASE = 0.18
# The shares of scattered light that a path loses.
_RAYLEIGH_LOSS, _AEROSOL_LOSS = 0.5, 0.2


@dataclass(frozen=True)
class Sky:
    """What scatters."""

    sun: float  # the air mass towards it, 1/cos(zenith)
    view: float  # the same towards the sensor
    below: float  # the share of the air that lies below the sensor: 0 for a drone, 1 in orbit
    aerosol: float  # the optical depth at 500 nm

    @property
    def air_mass(self) -> float:
        return self.sun + self.below * self.view

    def scattering(self, nm: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The path's reflectance, the transmittance down and up, and the sky's albedo from below."""
        air, haze = _optical_depths(nm, self.aerosol)
        air_below = air * self.below
        haze_below = haze * (1 - (1 - self.below) ** 4)  # haze lies four times as low as air
        down = 1 / (1 + (_RAYLEIGH_LOSS * air + _AEROSOL_LOSS * haze) * self.sun)
        up = 1 / (1 + (_RAYLEIGH_LOSS * air_below + _AEROSOL_LOSS * haze_below) * self.view)
        thrown_back = 0.75 * (1 + self.sun**-2) * air_below + _AEROSOL_PHASE * haze_below
        path = thrown_back * self.sun * self.view / 4 * down ** (1 - self.below)
        albedo = (0.92 * air + 0.33 * haze) * np.exp(-air - haze)
        return path, down * up, albedo


@dataclass(frozen=True)
class Absorbers:
    """The amounts along the whole path, as multiples of G173's."""

    water: float
    oxygen: float
    carbon_dioxide: float
    methane: float
    ozone: float
    # Weak lines saturate less than strong ones. This power of G173's optical depth allows for that.
    water_shape: float = 1.0

    def depths(self) -> tuple[np.ndarray, np.ndarray]:
        """The optical depths of water vapour and of the other gases, at every nm."""
        reference = _reference()
        water = reference["water"] ** self.water_shape * self.water**_WATER_GROWTH
        mixed = sum(reference[gas] * getattr(self, gas) ** GROWTH for gas in _DRY_BANDS if gas != "ozone")
        return water, mixed + reference["ozone"] * self.ozone


@dataclass(frozen=True, eq=False)
class Channels:
    """A sensor's Gaussian bands, in nm."""

    centres: np.ndarray
    widths: np.ndarray

    @cached_property
    def _weights(self) -> tuple[np.ndarray, np.ndarray]:
        """Each band's samples of the sun's spectrum, and the light that it takes from each."""
        left = self.widths**2 - (self.centres > _COARSE_NM) * _COARSE_WIDTH**2
        sigmas = np.sqrt(np.maximum(left, 2.0))[:, None] / SIGMAS_PER_FWHM
        reach = int(4 * sigmas.max()) + 1
        samples = np.rint(self.centres - _NM[0]).astype(int)[:, None] + np.arange(-reach, reach + 1)
        samples = np.clip(samples, 0, len(_NM) - 1)
        response = np.exp(-0.5 * ((_NM[samples] - self.centres[:, None]) / sigmas) ** 2)
        return samples, _reference()["sun"][samples] * response / response.sum(axis=1, keepdims=True)

    @cached_property
    def sunlight(self) -> np.ndarray:
        """The radiance of white ground under the sun overhead and no air, in µW/cm²/nm/sr."""
        return self._weights[1].sum(axis=1)

    def transmittance(self, depth: np.ndarray) -> np.ndarray:
        samples, light = self._weights
        return (np.exp(-depth)[samples] * light).sum(axis=1) / self.sunlight


def _optical_depths(nm: np.ndarray, aerosol: float) -> tuple[np.ndarray, np.ndarray]:
    """Of the air at sea level (Hansen and Travis, 1974), and of the aerosol."""
    microns = nm / 1000
    air = 0.008569 / microns**4 * (1 + 0.0113 / microns**2 + 0.00013 / microns**4)
    return air, aerosol * (nm / 500) ** -_ANGSTROM_EXPONENT


@cache
def _reference() -> dict[str, np.ndarray]:
    """At every nm: the sun's light, and each gas's optical depth in the direct beam of G173."""
    from pvlib.spectrum import get_reference_spectra  # slow to import
    from scipy.interpolate import CubicSpline

    spectra = get_reference_spectra()
    nm = spectra.index.to_numpy()
    sun = spectra["extraterrestrial"].to_numpy()
    beam = CubicSpline(nm, spectra["direct"].to_numpy() / sun)(_NM)
    scattered = REFERENCE_AIR_MASS * sum(_optical_depths(_NM, REFERENCE_AEROSOL))
    absorbed = np.maximum(-np.log(np.maximum(beam, 1e-6)) - scattered, 0)
    found = {"sun": np.interp(_NM, nm, sun) * 100 / np.pi}
    for gas, ranges in _DRY_BANDS.items():
        found[gas] = absorbed * sum(np.interp(_NM, ramp, [0, 1, 1, 0]) for ramp in ranges)
    found["water"] = np.maximum(absorbed - sum(found[gas] for gas in _DRY_BANDS), 0)
    return found
