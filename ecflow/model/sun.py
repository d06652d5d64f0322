"""Where the sun stood when a scene was taken."""

import math

import numpy as np
import pandas as pd

from ecflow.model.cube import MAX_ZENITH
from ecflow.model.geo import locate
from ecflow.model.option_kinds import ZENITH
from ecflow.model.scene import Scene


def zeniths_of(scene: Scene, solar: float | None, view: float | None) -> tuple[float | None, float | None]:
    """The sun's and the sensor's, in degrees: those given, or else the scene's own. None where neither is known."""
    stated = scene.frame.attrs
    if solar is None and stated.get("solar_zenith") is not None:
        solar = ZENITH.check("The scene's solar_zenith", stated["solar_zenith"])
    if view is None and stated.get("view_zenith") is not None:
        view = ZENITH.check("The scene's view_zenith", stated["view_zenith"])
    return _computed_zenith(scene) if solar is None else solar, view


def sun_strength(scene: Scene) -> float:
    """Its light on the scene's day, over that at the earth's mean distance."""
    from pvlib.irradiance import get_extra_radiation  # slow to import

    time = _time_of(scene)
    return 1.0 if pd.isna(time) else float(get_extra_radiation(time.dayofyear, solar_constant=1))


def _time_of(scene: Scene) -> pd.Timestamp:
    return pd.to_datetime(scene.frame.attrs.get("time"), utc=True, errors="coerce")


def _computed_zenith(scene: Scene) -> float | None:
    """In degrees, from the scene's time and the place of its middle.

    None without either, for a date with no hour, and where the sun was down, as a local time can make it seem.
    """
    time = _time_of(scene)
    if pd.isna(time) or time == time.normalize():
        return None
    _, _, lon, lat = locate(scene.to_dataset(), *np.array(scene.shape) // 2)
    if not math.isfinite(lon + lat):
        return None
    from pvlib.solarposition import get_solarposition  # slow to import

    zenith = float(get_solarposition(time, float(lat), float(lon))["zenith"].iloc[0])
    return zenith if zenith <= MAX_ZENITH else None
