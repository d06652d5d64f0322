"""The one hash by which ecflow tells whether settings or inputs are unchanged. Output folders keep it."""

import dataclasses
import hashlib
import json

import numpy as np
import pandas as pd
import xarray as xr


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, default=_content).encode()).hexdigest()[:32]


def _content(value: object) -> object:
    """Arrays count by their values, so that saving a target again changes nothing."""
    if isinstance(value, xr.DataArray):
        attrs = {key: v for key, v in value.attrs.items() if key not in ("source", "format", "notes")}
        return [value.values, {str(name): coord.values for name, coord in value.coords.items()}, attrs]
    if isinstance(value, xr.Dataset):
        return {str(name): value.variables[name].values for name in sorted(map(str, value.variables))}
    if isinstance(value, pd.DataFrame):
        return [value.columns, value.to_numpy()]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    array = np.asarray(value)
    if array.dtype.kind not in "buif":
        return str(array.tolist())
    return [array.shape, hashlib.sha256(array.astype(float).tobytes()).hexdigest()]
