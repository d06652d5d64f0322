"""The atmosphere over a scene, from its mean spectrum and that of its darkest pixels.

The mean's logarithm is the sum of three things: the model of `sunlight`, the ground, and the model's error. The last
two are Gaussian processes. The ground is smooth but for a few absorptions, and the error is rough and lies where the
gases absorb. So the fit can take out what the model misses, and leave a mineral that covers the whole scene.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ecflow.model.sunlight import REFERENCE_AIR_MASS, REFERENCE_WATER, Absorbers, Channels, Sky

# The ground's log reflectance: the standard deviations of its level, shape and absorptions, with their lengths in nm.
LEVEL = 3.0
SHAPE, SHAPE_NM = 0.6, 300.0
ABSORPTION, ABSORPTION_NM = 0.04, 40.0
# The model's error in a band is this much, plus this share of the band's optical depth.
ROUGH_ERROR, ROUGH_SHARE = 0.005, 0.1
# The same for its error that neighbouring bands share.
SMOOTH_ERROR, SMOOTH_SHARE, SMOOTH_NM = 0.01, 0.05, 18.0
# In apparent reflectance: how well a sensor's zero is known.
NOISE = 3e-4
# A band is ruined if the gases let less light through.
LEAST_TRANSMITTANCE = 0.25
# Ground is seldom darker, and its reflectance in the violet is this share of that in the blue, give or take the last.
DARKEST, VIOLET_SHARE, VIOLET_SPREAD = 0.008, 0.75, 0.15
VIOLET_NM, BLUE_NM = (390, 440), (470, 520)
ASSUMED_SUN = 1.3  # as an air mass, which is 40° from the zenith
USUAL_AEROSOL = 0.1
ROUNDS = 3


@dataclass(frozen=True)
class Atmosphere:
    """What was found, with the line that turns each band's radiance into reflectance. That is NaN in a ruined band."""

    sky: Sky
    water: float  # in cm
    gain: np.ndarray
    offset: np.ndarray
    error: np.ndarray  # of the gain, relative


@dataclass(frozen=True)
class Measurement:
    """Radiances are in µW/cm²/nm/sr, as they would be at the earth's mean distance from the sun."""

    channels: Channels
    mean: np.ndarray
    dark: np.ndarray
    sun: float | None  # air masses
    view: float


@dataclass(frozen=True)
class _Light:
    """What reaches each band under one atmosphere."""

    sunlight: np.ndarray  # on level ground above the air
    gases: np.ndarray  # the transmittance of the whole path
    dry_gases: np.ndarray  # that of the path radiance, which arises above most of the water

    @classmethod
    def of(cls, channels: Channels, absorbers: Absorbers) -> "_Light":
        water, dry = absorbers.depths()
        return cls(
            channels.sunlight, channels.transmittance(water + dry), channels.transmittance(water / 2 + dry)
        )

    def line(self, nm: np.ndarray, sky: Sky, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gain and offset. Light that the sky throws back has met the surroundings, for which the mean stands."""
        path, transmittance, albedo = sky.scattering(nm)
        gain = sky.sun / (self.sunlight * transmittance * np.maximum(self.gases, 1e-6))
        offset = -path * self.dry_gases * self.sunlight / sky.sun * gain
        returned = 1 + albedo * np.clip(gain * mean + offset, 0, 1)
        return gain / returned, offset / returned


def fit_atmosphere(seen: Measurement) -> Atmosphere:
    nm = seen.channels.centres
    sky = Sky(seen.sun or ASSUMED_SUN, seen.view, 0.5, USUAL_AEROSOL)
    state = np.zeros(len(_SPREADS))
    absorptions = np.full(len(nm), ABSORPTION)
    for _ in range(ROUNDS):
        light = _light_of(state, seen, sky)
        air_mass = sky.air_mass * np.exp(state[1])
        sky = _fit_sky(seen, light, sky, air_mass)
        state[1] = np.log(air_mass / sky.air_mass)
        prior = _Prior.of(seen, light, sky, absorptions)
        state = _fit_gases(seen, sky, prior, state)
        light = _light_of(state, seen, sky)
        absorptions = prior.absorptions_in(_ground(seen, light, sky))
    prior = _Prior.of(seen, light, sky, absorptions)
    missed, error = prior.error_in(_ground(seen, light, sky))
    gain, offset = light.line(nm, sky, seen.mean)
    is_ruined = light.gases < LEAST_TRANSMITTANCE
    line = np.where(is_ruined, np.nan, [gain / np.exp(missed), offset / np.exp(missed), error])
    water = REFERENCE_WATER * REFERENCE_AIR_MASS * np.exp(state[0]) / (sky.sun + sky.view)
    return Atmosphere(sky, water, *line)


# The state, by its prior spreads: the logarithms of water, of the air mass, and of carbon dioxide and methane beyond
# that; the water's shape; the bands' shift in nm below and above 1000 nm; and the logarithm of their width.
_SPREADS = np.array([1.5, 0.4, 0.3, 0.3, 0.1, 2.0, 2.0, 0.3])


def _light_of(state: np.ndarray, seen: Measurement, sky: Sky) -> _Light:
    water, air, carbon_dioxide, methane, shape, visible_shift, infrared_shift, width = state
    mixed = sky.air_mass / REFERENCE_AIR_MASS * np.exp(air)
    ozone = (sky.sun + sky.below**8 * sky.view) / REFERENCE_AIR_MASS
    absorbers = Absorbers(
        np.exp(water), mixed, mixed * np.exp(carbon_dioxide), mixed * np.exp(methane), ozone, np.exp(shape)
    )
    centres = seen.channels.centres
    centres = centres + np.where(centres < 1000, visible_shift, infrared_shift)
    return _Light.of(Channels(centres, seen.channels.widths * np.exp(width)), absorbers)


def _ground(seen: Measurement, light: _Light, sky: Sky) -> np.ndarray:
    """The logarithm of the mean reflectance."""
    gain, offset = light.line(seen.channels.centres, sky, seen.mean)
    return np.log(np.maximum(gain * seen.mean + offset, NOISE))


def _fit_gases(seen: Measurement, sky: Sky, prior: "_Prior", state: np.ndarray) -> np.ndarray:
    def misfits(scaled: np.ndarray) -> np.ndarray:
        return np.r_[prior.whitened(_ground(seen, _light_of(scaled * _SPREADS, seen, sky), sky)), scaled]

    from scipy.optimize import least_squares  # slow to import

    fit = least_squares(misfits, state / _SPREADS, bounds=(-3, 3), x_scale=1, ftol=1e-3, max_nfev=12)
    return fit.x * _SPREADS


def _fit_sky(seen: Measurement, light: _Light, sky: Sky, air_mass: float) -> Sky:
    """The darkest pixels bound the path radiance, and the gases' depth tells the length of the path."""
    nm = seen.channels.centres
    clear = (light.gases > 0.8) & (nm >= VIOLET_NM[0])
    violet, blue = ((nm >= low) & (nm <= high) for low, high in (VIOLET_NM, BLUE_NM))

    def sky_of(values: np.ndarray) -> Sky:
        return replace(sky, sun=seen.sun or values[0], below=values[1], aerosol=np.exp(values[2]))

    def misfits(values: np.ndarray) -> list[float]:
        trial = sky_of(values)
        gain, offset = light.line(nm, trial, seen.mean)
        dark = gain * seen.dark + offset
        found = [
            (values[0] - ASSUMED_SUN) / 0.3,
            (trial.below - 0.5) / 0.5,
            np.log(trial.aerosol / USUAL_AEROSOL) / 0.7,
            np.log(trial.air_mass / air_mass) / 0.2,
        ]
        if (visible := clear & (nm < 700)).any():
            found.append(np.sqrt(np.mean(np.minimum(dark[visible] - DARKEST, 0) ** 2)) / 0.001)
        if violet.any() and blue.any():
            level = dark[blue].mean()
            found.append((dark[violet].mean() - VIOLET_SHARE * level) / (VIOLET_SPREAD * abs(level) + 0.002))
        return found

    from scipy.optimize import least_squares

    start = [sky.sun, sky.below, np.log(sky.aerosol)]
    bounds = [1, 0, np.log(0.01)], [12, 1, 0]
    return sky_of(least_squares(misfits, start, bounds=bounds, ftol=1e-3).x)


@dataclass(frozen=True)
class _Prior:
    """The covariances of the mean's log reflectance between the bands."""

    nm: np.ndarray
    absorptions: np.ndarray
    error: np.ndarray
    root: np.ndarray  # the Cholesky factor of the sum of all

    @classmethod
    def of(cls, seen: Measurement, light: _Light, sky: Sky, absorptions: np.ndarray) -> "_Prior":
        nm = seen.channels.centres
        depth = -np.log(np.maximum(light.gases, 1e-6))
        apparent = light.gases * np.exp(_ground(seen, light, sky))
        # A ruined band holds mostly stray light, and tells nothing.
        apparent[light.gases < LEAST_TRANSMITTANCE] = 0
        noise = np.diag((NOISE / np.maximum(apparent, NOISE / 100)) ** 2)
        error = np.diag((ROUGH_ERROR + ROUGH_SHARE * depth) ** 2)
        error += _matern(nm, SMOOTH_ERROR + SMOOTH_SHARE * depth, SMOOTH_NM)
        features = _matern(nm, absorptions, ABSORPTION_NM)
        total = LEVEL**2 + _matern(nm, np.full(len(nm), SHAPE), SHAPE_NM) + features + error + noise
        return cls(nm, features, error, linalg.cholesky(total, lower=True))

    def whitened(self, values: np.ndarray) -> np.ndarray:
        return linalg.solve_triangular(self.root, values, lower=True)

    def absorptions_in(self, ground: np.ndarray) -> np.ndarray:
        """How deep they are near each band. Where the mean shows a deep one, the next round allows for deeper."""
        found = self.absorptions @ linalg.cho_solve((self.root, True), ground)
        near = np.exp(-0.5 * (np.subtract.outer(self.nm, self.nm) / ABSORPTION_NM) ** 2)
        return np.hypot(ABSORPTION, 2 * np.sqrt(near @ found**2 / near.sum(axis=1)))

    def error_in(self, ground: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The model's likeliest error in each band, and the standard deviation of what is left."""
        whitened = self.whitened(self.error)
        return whitened.T @ self.whitened(ground), np.sqrt(np.diag(self.error) - (whitened**2).sum(axis=0))


def _matern(nm: np.ndarray, spread: np.ndarray, length: float) -> np.ndarray:
    distance = np.sqrt(3) * np.abs(np.subtract.outer(nm, nm)) / length
    return np.outer(spread, spread) * (1 + distance) * np.exp(-distance)
