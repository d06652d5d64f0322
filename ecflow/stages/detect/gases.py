"""What a run for a gas settles first: the light's path, and the pixels that its filter cannot read."""

import math
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ecflow.backgrounds.block import Quality
from ecflow.backgrounds.projections import Request
from ecflow.detectors.base import Detector
from ecflow.detectors.choice import match_request
from ecflow.errors import note_and_warn
from ecflow.model.scene import Scene
from ecflow.model.spellings import radiance_unit
from ecflow.model.sun import zeniths_of
from ecflow.model.targets import Gases, Library, gases
from ecflow.model.targets.absorption import USUAL_AIR_MASS, air_mass_of
from ecflow.stages.detect.options import DetectOptions

# Radiances are in µW/cm²/nm/sr. Ground does not reach a flare's, which scatters into the pixels around it.
FLARE_NM, FLARE_RADIANCE, FLARE_REACH = 2389.0, 1.5, 2
# Between the lines near 2140 nm, this is a reflectance of 0.6% under a sun overhead.
WATER_NM, WATER_RADIANCE = 2140.0, 0.017
NEAREST_NM = 20.0
# A spectrum is clipped if it holds its highest value in this many bands.
CLIPPED_BANDS = 5
_PAIR_STEP = 4

# For the water mask under an unknown sun: low, so that dark ground is not taken for water.
ASSUMED_ZENITH = 60.0


@dataclass(frozen=True)
class GasMasks:
    """Bands count from the first that is read, and levels are in the scene's own units."""

    bands: tuple[int, ...]
    saturation: float | None
    water: tuple[int, float] | None
    flare: tuple[int, float] | None

    @classmethod
    def of(
        cls, scene: Scene, usable: np.ndarray, saturation: float | None, solar_zenith: float
    ) -> "GasMasks":
        chosen = np.flatnonzero(usable)
        wavelengths = scene.bands.wavelengths
        unit = radiance_unit(scene.cube_attrs.get("units"))

        def test(nm: float, radiance: float) -> tuple[int, float] | None:
            if wavelengths is None or unit is None:
                return None
            band = chosen[np.argmin(np.abs(wavelengths[chosen] - nm))]
            return (
                (int(band - chosen[0]), radiance / unit)
                if abs(wavelengths[band] - nm) <= NEAREST_NM
                else None
            )

        water = test(WATER_NM, WATER_RADIANCE * math.cos(math.radians(solar_zenith)))
        return cls(tuple((chosen - chosen[0]).tolist()), saturation, water, test(FLARE_NM, FLARE_RADIANCE))

    @property
    def reach(self) -> int:
        return FLARE_REACH if self.flare else 0

    @property
    def notes(self) -> list[str]:
        missing = [name for name, test in (("water", self.water), ("flares", self.flare)) if test is None]
        needs = f"radiance in known units, and bands near {WATER_NM:.0f} and {FLARE_NM:.0f} nm"
        return [f"There is no mask for {' or '.join(missing)}, which takes {needs}."] if missing else []

    def flags(self, values: np.ndarray) -> np.ndarray:
        """The `Quality` of (y, x, band) pixels. It is right only `reach` pixels inside a cut edge."""
        flags = np.where(self._saturated(values), Quality.SATURATED, 0).astype(np.uint8)
        if self.water:
            band, level = self.water
            dark = values[..., band] < level
            # A pixel that is zero throughout has no data.
            dark[dark] = values[dark].any(axis=-1)
            flags[dark] |= np.uint8(Quality.WATER)
        if self.flare and (hot := values[..., self.flare[0]] > self.flare[1]).any():
            from scipy import ndimage

            flags[ndimage.maximum_filter(hot, 2 * FLARE_REACH + 1)] |= np.uint8(Quality.FLARE)
        return flags

    def _saturated(self, values: np.ndarray) -> np.ndarray:
        bands, found = list(self.bands), np.zeros(values.shape[:2], bool)
        if self.saturation is not None:
            return np.array([(row[:, bands] >= self.saturation).any(axis=-1) for row in values])
        # Any run of clipped bands holds one of these pairs, so few whole spectra need a look.
        suspect = (values[..., :-1:_PAIR_STEP] == values[..., 1::_PAIR_STEP]).any(axis=-1)
        for row in np.flatnonzero(suspect.any(axis=1)):
            spectra = values[row, suspect[row]][:, bands]
            highest = np.fmax.reduce(spectra, axis=1)
            clipped = (spectra == highest[:, None]).sum(axis=1) >= CLIPPED_BANDS
            # Rounding makes dark spectra flat too, but only at a few counts.
            floor = 255 if values.dtype.kind in "ui" else 0
            found[row, suspect[row]] = clipped & (highest > floor)
        return found


def gas_request(
    detectors: list[Detector], given: Library, scene: Scene, usable: np.ndarray, options: DetectOptions
) -> tuple[Request, GasMasks | None]:
    light = Sunlight.of(scene, options)
    confusers = options.confuser_library
    targets, notes = light.applied(given)
    if confusers is not None and confusers.kind is Gases:
        confusers, _ = light.applied(confusers)
    request = match_request(detectors, targets, confusers, scene.bands, usable, options.albedo)
    if options.bands is not None and (dropped := int((usable & ~request.covered).sum())):
        note_and_warn(
            notes,
            f"{dropped} of the bands asked for lie outside the gas's window, and are not used. To use them, widen the "
            "window (--gas-window wide).",
        )
    masks = None
    if options.gas_masks:
        zenith = ASSUMED_ZENITH if light.solar is None else light.solar
        masks = GasMasks.of(scene, usable & request.covered, options.saturation, zenith)
        notes += masks.notes
    return replace(request, targets=replace(request.targets, notes=request.targets.notes + notes)), masks


@dataclass(frozen=True)
class Sunlight:
    """Zenith angles in degrees; None where neither the options nor the scene give one."""

    solar: float | None
    view: float | None
    asked: bool  # by an option

    @classmethod
    def of(cls, scene: Scene, options: DetectOptions) -> "Sunlight":
        solar, view = zeniths_of(scene, options.solar_zenith, options.view_zenith)
        return cls(solar, view, options.solar_zenith is not None or options.view_zenith is not None)

    def applied(self, given: Library) -> tuple[Library, list[str]]:
        """The gases along this path, and notes on what was assumed."""
        found, notes = zip(*map(self._applied, given.parts), strict=True)
        return Library(Gases, found), list(dict.fromkeys(filter(None, notes)))

    def _applied(self, gas: xr.DataArray) -> tuple[xr.DataArray, str]:
        stated = gases.stated_air_mass(gas)
        if not gases.is_sunlit(gas):
            return gas, ""
        # A plain spectrum is often made for the very scene, so only the user can have it scaled.
        if "concentration" not in gas.dims and not stated and not self.asked:
            return gas, (
                "The gas's spectrum is assumed to hold for this scene's air mass. If it does not, give the "
                "air_mass that it was made for."
            )
        own = stated or USUAL_AIR_MASS
        if self.solar is None and not self.asked:
            return gas, (
                f"The sun's angle is unknown, so an air mass of {own:.3g} is assumed. Under a lower sun, enhancements "
                "read high. Give solar_zenith."
            )
        path = air_mass_of(self.solar or 0, self.view or 0)
        sun, view = (f"{a:.1f}°" if a is not None else "0° (assumed)" for a in (self.solar, self.view))
        return gases.along_path(gas, path / own), (
            f"Absorption is scaled from an air mass of {own:.3g} to {path:.3g}, for a solar zenith of {sun} and a "
            f"view zenith of {view}."
        )
