"""Where the sun stood when a scene was taken."""

import math

import numpy as np
import pandas as pd

from ecflow.model.cube import MAX_ZENITH
from ecflow.model.geo import locate
from ecflow.model.scene import Scene


def computed_zenith(scene: Scene) -> float | None:
    """In degrees, from the scene's time and the place of its middle.

    None without either, for a date with no hour, and where the sun was down, as a local time can make it seem.
    """
    time = pd.to_datetime(scene.frame.attrs.get("time"), utc=True, errors="coerce")
    if pd.isna(time) or time == time.normalize():
        return None
    _, _, lon, lat = locate(scene.to_dataset(), *np.array(scene.shape) // 2)
    if not math.isfinite(lon + lat):
        return None
    from pvlib.solarposition import get_solarposition  # slow to import

    zenith = float(get_solarposition(time, float(lat), float(lon))["zenith"].iloc[0])
    return zenith if zenith <= MAX_ZENITH else None
