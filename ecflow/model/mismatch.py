"""The warning of an old store whose scores are wrong, because its targets were not in the scene's units.

`detect` now converts or refuses such targets, so no new result has this variable.
"""

from typing import TypedDict

import numpy as np
import xarray as xr

from ecflow.model.result import Result
from ecflow.model.targets.base import some

# A store's variable on `target`, and the key in a table's attrs.
MISMATCH = "mismatch"
# The attribute of an opened store. It outlasts a reduction over targets.
WARNING = "warning"
_FAULTS = {
    1: "are not on the scale of the scene's",
    2: "look like reflectance, and the scene's like radiance",
}


class Mismatch(TypedDict):
    message: str
    targets: list[str]  # whose scores are wrong


def mismatch_of(scores: xr.Dataset) -> Mismatch | None:
    """If most targets are affected, the fault is the scene's or the whole library's, and so none is trusted."""
    is_reduced = MISMATCH in scores and "target" in scores.dims and "target" not in scores["score"].dims
    if MISMATCH not in scores or "target" not in scores.coords or is_reduced:
        message = scores.attrs.get(WARNING)
        return {"message": str(message), "targets": Result.of(scores).targets} if message else None
    names = [str(name) for name in np.ravel(scores["target"])]
    stored = scores[MISMATCH]
    faults = np.broadcast_to(stored.max([dim for dim in stored.dims if dim != "target"]).values, len(names))
    for code, fault in _FAULTS.items():
        if (faults == code).any():
            wrong = [name for name, own in zip(names, faults, strict=True) if own]
            message = f"The values of {some(names, faults == code)} {fault}, so the scores are wrong. Run detect again."
            return {"message": message, "targets": names if 2 * len(wrong) > len(names) else wrong}
    return None
