"""Scoring only the targets that a finished store lacks, and joining their maps to it."""

import dask.array as da
import numpy as np
import xarray as xr

from ecflow.model.result import labels
from ecflow.stages.detect.detection import build_result
from ecflow.stages.detect.plan import Plan


def with_added_targets(plan: Plan, stored_plan: Plan, stored: xr.Dataset) -> xr.Dataset | None:
    """The plan's result, in which the maps of `stored` are read and not computed. None if they would differ."""
    whole, old = build_result(plan), labels(stored, "target")
    added = [number for number, name in enumerate(plan.names) if name not in old]
    # A target that covers other bands changes the bands, and so the scores, of all the rest.
    same_bands = np.array_equal(plan.pixels.usable, stored_plan.pixels.usable)
    if not (same_bands and old == stored_plan.names and set(old) <= set(plan.names)):
        return None
    # A file's scale is judged from all of its spectra, so new ones may change that of the old.
    for now, then in zip(plan.sources[:1], stored_plan.sources, strict=False):
        if any(now[name].scale != then[name].scale for name in old):
            return None
    # Where every new target is left out, one old one is scored, since a plan needs a target.
    new = plan.of_part(added or [0], plan.detectors)
    fresh = build_result(new)
    order = [[*old, *new.names].index(name) for name in plan.names]

    joined = whole.copy()
    for name, variable in whole.data_vars.variables.items():
        if variable.chunks is None:
            continue
        if "target" not in variable.dims:
            joined[name] = variable.copy(data=fresh[name].data)
        elif name in stored:
            axis, chunks = variable.dims.index("target"), variable.data.chunks
            tiled = {n: -1 if n == axis else sizes for n, sizes in enumerate(chunks)}
            parts = [da.asarray(part[name].data).rechunk(tiled, method="tasks") for part in (stored, fresh)]
            both = da.concatenate(parts, axis).rechunk(tiled, method="tasks")
            data = both.map_blocks(
                np.take,
                order,
                axis,
                chunks=(*chunks[:axis], (len(order),), *chunks[axis + 1 :]),
                dtype=variable.dtype,
            )
            joined[name] = variable.copy(data=data.rechunk(variable.data.chunks, method="tasks"))
    return joined
