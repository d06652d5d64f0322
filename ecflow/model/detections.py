"""The table of detections that `find` gives: its columns, their types, and the calibration that goes with it."""

from collections.abc import Mapping
from typing import TypedDict

import numpy as np
import pandas as pd

from ecflow.errors import EcflowError
from ecflow.model.result import LAYERS, Result

# Every table has these, in this order.
COLUMNS: dict[str, type] = {
    **dict.fromkeys(("target", "detector"), str),
    **dict.fromkeys(("row", "col"), np.int64),
    **dict.fromkeys(("x", "y", "lon", "lat"), np.float64),
    "pixels": np.int64,
    "score": np.float32,
    "pfa": np.float64,
    **dict.fromkeys(("alpha", "beta"), np.float32),
    "extrapolated": np.bool_,
}
# A result's other layers follow, where it has them. A member is listed by its name.
COLUMN_TYPES = COLUMNS | {name: layer.dtype for name, layer in LAYERS.items()} | {"member": str}


def lies_within(table: pd.DataFrame, shape: tuple[int, int]) -> bool:
    height, width = shape
    return bool(table["row"].between(0, height - 1).all() and table["col"].between(0, width - 1).all())


class MapCalibration(TypedDict):
    """The threshold of one score map. None stands for what could not be calibrated."""

    detector: str
    target: str
    pixels: int
    threshold: float | None
    pfa: float | None
    expected_false_alarms: float | None
    extrapolated: bool


def checked_detections(table: object, result: Result) -> pd.DataFrame:
    """A user's table. One that cannot have come from this result is refused."""
    if not isinstance(table, pd.DataFrame) or not {"target", "detector", "row", "col"} <= set(table):
        raise EcflowError(
            "detections must be a table from identify, or from find with its target, detector, row and col."
        )
    is_named = table["detector"].isin(result.detectors) & table["target"].isin(result.targets)
    if not (is_named.all() and lies_within(table, result.shape)):
        raise EcflowError(
            "The detections name pixels, detectors or targets that this result lacks. Run find on it."
        )
    return table


def detections_table(columns: Mapping[str, np.ndarray], **attrs: object) -> pd.DataFrame:
    """With the declared order and types. One of `COLUMNS` that is not given is NaN."""
    missing = np.full(len(columns["row"]), np.nan)
    kinds = {name: kind for name, kind in COLUMN_TYPES.items() if name in COLUMNS or name in columns}
    table = pd.DataFrame({name: pd.Series(columns.get(name, missing), dtype=kinds[name]) for name in kinds})
    table.attrs = attrs
    return table
