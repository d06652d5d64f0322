"""Masks and label maps, put on a scene's pixels by their coordinates. What does not lie on them is refused."""

import itertools

import numpy as np
import pandas as pd
import xarray as xr
from dask.tokenize import tokenize

from ecflow.errors import EcflowError
from ecflow.model import geo
from ecflow.model.decoding.axes import AS_GIVEN, axis_order, placed, renamed, without_lone_axes
from ecflow.model.decoding.values import Packing, no_data_of

Positions = dict[str, np.ndarray]

_REMEDY = "Put it on the scene's grid, as with gdalwarp, or pass its bare values to match by position."


def decoded_layer(layer: xr.DataArray) -> xr.DataArray:
    """On (y, x), with NaN for no data. In a mask or a map of classes, 0 means "none" and stays."""
    layer = without_lone_axes(layer, 2)
    if layer.ndim != 2:
        return layer
    order = axis_order(layer, "yx")
    frame = placed(renamed(layer.coords.to_dataset(), order, ("y", "x")), layer.attrs, [])
    no_data = [value for value in no_data_of(layer.attrs) if value != 0]
    values = Packing(no_data, np.ones(1), np.zeros(1)).applied(layer.transpose(*order).data)
    return xr.DataArray(values, frame.coords, ("y", "x"), layer.name)


def aligned(
    layer: xr.DataArray, grid: geo.Gridded, shape: tuple[int, int], subject: object, within: float = 0.5
) -> xr.DataArray:
    """The layer turned over or cut to the grid's pixels, from which its own may lie `within` a pixel."""
    if layer.shape != shape and not (layer.shape[0] >= shape[0] and layer.shape[1] >= shape[1]):
        raise _other_size(layer, shape, subject)
    within = within if layer.shape == shape else min(within, 0.1)
    for match in (_by_affines, _by_degrees, _by_labels):
        if (positions := match(layer, grid, shape, subject, within)) is not None:
            layer = layer.isel({dim: _as_slice(along) for dim, along in positions.items()})
            break
    if layer.shape != shape:
        raise _other_size(layer, shape, subject)
    return layer


def _other_size(layer: xr.DataArray, shape: tuple[int, int], subject: object) -> EcflowError:
    remedy = "It may be transposed." if layer.shape == shape[::-1] else "Resample it, as with gdalwarp."
    return EcflowError(
        "{} has the shape {} × {}, but the scene has {} × {} pixels. {}".format(
            subject, *layer.shape, *shape, remedy
        )
    )


def _off_grid(subject: object, shift: float) -> EcflowError:
    far = f"up to {shift:.3g} pixels" if np.isfinite(shift) else "far"
    return EcflowError(
        f"{subject} has other coordinates than the scene, and lies {far} off its grid. {_REMEDY}"
    )


def _as_slice(positions: np.ndarray) -> slice | np.ndarray:
    first, last = int(positions[0]), int(positions[-1])
    step = 1 if last >= first else -1
    is_run = (np.diff(positions) == step).all()
    return slice(first, last + step if last + step >= 0 else None, step) if is_run else positions


def _by_affines(
    layer: xr.DataArray, grid: geo.Gridded, shape: tuple[int, int], subject: object, within: float
) -> Positions | None:
    """Where the two may differ in more than x and y show: in their coordinate systems, or by a rotation."""
    own = geo.affine_of(layer)
    theirs = geo.affine_of(grid)
    first = geo.crs_of(grid)
    second = geo.crs_of(layer)
    is_other_crs = bool(first and second and first != second)
    if own is None or theirs is None or not (is_other_crs or own.b or own.d or theirs.b or theirs.d):
        return None
    rows, columns = np.array([[0, 0, 1, 1], [0, 1, 0, 1]]) * (np.array(shape)[:, None] - 1)
    x, y = geo.apply(theirs, columns + 0.5, rows + 0.5)
    if is_other_crs:
        import pyproj

        x, y = np.array(pyproj.Transformer.from_crs(first, second, always_xy=True).transform(x, y))
    with np.errstate(invalid="ignore"):
        found = np.array(geo.apply(~own, x, y))[::-1] - 0.5
    positions, shift = {}, 0.0
    for dim, at, wanted, size, held in zip("yx", found, (rows, columns), shape, layer.shape, strict=True):
        step = -1 if at[-1] < at[0] else 1
        start = np.clip(
            np.round(np.nan_to_num(at[0])), *((0, held - size) if step > 0 else (size - 1, held - 1))
        )
        positions[dim] = int(start) + step * np.arange(size)
        shift = np.max([shift, *np.abs(at - positions[dim][wanted])])
    if not shift < within:
        if _in_given_coordinates(layer, grid) and geo.is_same_crs(first, second):
            return None
        raise _off_grid(subject, shift)
    return positions


def _in_given_coordinates(layer: xr.DataArray, grid: geo.Gridded) -> bool:
    return all(
        given in grid.coords and dim in layer.coords and np.isin(grid[given].values, layer[dim].values).all()
        for dim, given in AS_GIVEN.items()
    )


def _by_degrees(
    layer: xr.DataArray, grid: geo.Gridded, shape: tuple[int, int], subject: object, within: float
) -> Positions | None:
    """Where either is a swath, or an uneven grid in another coordinate system: by the places of the corners."""
    on_axes = all(dim in part.coords for part in (layer, grid) for dim in "yx")
    if (
        layer.shape != shape
        or min(shape) < 2
        or (on_axes and geo.is_same_crs(geo.crs_of(layer), geo.crs_of(grid)))
    ):
        return None
    swaths = [[part.coords.variables.get(name) for name in ("lon", "lat")] for part in (layer, grid)]
    if "lon" in layer.coords and tokenize(swaths[0]) == tokenize(swaths[1]):
        return None
    rows, columns = np.ix_([0, shape[0] - 1], [0, shape[1] - 1])
    if not np.isfinite(own := np.array(geo.locate(layer, rows, columns)[2:])).all():
        return None
    if not np.isfinite(theirs := np.array(geo.locate(grid, rows, columns)[2:])).all():
        return None
    pixel = np.hypot(*(theirs[:, 0, 0] - theirs[:, 1, 1])) / np.hypot(*shape)
    shifts = {
        (down, across): np.hypot(*(own[:, ::down, ::across] - theirs)).max() / max(pixel, 1e-12)
        for down, across in itertools.product((1, -1), repeat=2)
    }
    steps = min(shifts, key=shifts.__getitem__)
    if not shifts[steps] < 0.5:
        raise _off_grid(subject, shifts[steps])
    return {dim: np.arange(size)[::step] for dim, size, step in zip("yx", shape, steps, strict=True)}


def _by_labels(
    layer: xr.DataArray, grid: geo.Gridded, shape: tuple[int, int], subject: object, within: float
) -> Positions:
    """Each axis by a coordinate that both have. Positions in a file count only where there is no other."""
    positions, as_given = {}, _in_given_coordinates(layer, grid)
    for dim in "yx":
        shared = [
            name
            for name in sorted(layer.coords, key=lambda name: (name != dim, str(name).startswith("file_")))
            if name in grid.coords and layer[name].dims == grid[name].dims == (dim,)
            if layer[name].dtype.kind in "uif" and grid[name].dtype.kind in "uif"
        ]
        if not shared or layer.sizes[dim] < 2:
            continue
        own, theirs = (
            a.values.astype(float) for a in (layer[shared[0]], grid[AS_GIVEN[dim] if as_given else shared[0]])
        )
        only_numbered = (
            geo.crs_of(layer) and not geo.crs_of(grid) and (theirs == np.arange(theirs.size)).all()
        )
        if only_numbered or np.array_equal(own, theirs, equal_nan=True):
            continue
        order = np.argsort(own)
        if not (step := np.diff(own[order]).min()) > 0:
            raise _off_grid(subject, np.inf)
        positions[dim] = order[pd.Index(own[order]).get_indexer(theirs, method="nearest")]
        shift = np.abs(own[positions[dim]] - theirs).max() / step
        # A finer layer has a label at each of the scene's, but its other pixels would be lost.
        is_finer = theirs.size > 1 and own.size > theirs.size and np.abs(np.diff(positions[dim])).min() != 1
        if not shift < within or is_finer:
            raise _off_grid(subject, shift if shift >= within else np.inf)
    return positions
