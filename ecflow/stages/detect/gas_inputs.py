"""What a run for a gas settles first: the light's path, which sets how much the gas absorbs, and its masks."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ecflow.backgrounds.request import Request
from ecflow.detectors.base import Detector
from ecflow.detectors.choice import match_request
from ecflow.errors import warn
from ecflow.model.scene import Scene
from ecflow.model.targets import Gases, Library, gases
from ecflow.model.targets.absorption import USUAL_AIR_MASS, air_mass_of
from ecflow.stages.detect.gas_masks import GasMasks
from ecflow.stages.detect.options import ZENITH, DetectOptions

# For the water mask under an unknown sun: low, so that dark ground is not taken for water.
ASSUMED_ZENITH = 60.0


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
        notes.append(
            f"{dropped} of the bands asked for lie outside the gas's window, and are not used. To use them, widen the "
            "window (--gas-window wide)."
        )
        warn(notes[-1])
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
        angles = []
        for name, given in (("solar_zenith", options.solar_zenith), ("view_zenith", options.view_zenith)):
            own = scene.frame.attrs.get(name) if given is None else None
            angles.append(given if own is None else ZENITH.check(f"The scene's {name}", own))
        return cls(angles[0], angles[1], options.solar_zenith is not None or options.view_zenith is not None)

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
