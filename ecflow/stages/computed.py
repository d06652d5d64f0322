"""Computing a result's small variables in the same pass as other work on it."""

from collections.abc import Iterable
from typing import Any

import xarray as xr

from ecflow.graph.schedulers import current_scheduler
from ecflow.graph.tasks import compute, runs_detection
from ecflow.model.result import Result

# An unwritten result up to this size is kept in memory, so that the detection runs once.
MOST_HELD_BYTES = 256 * 2**20


def held_if_small(scores: xr.Dataset) -> xr.Dataset:
    is_worth_it = runs_detection(scores["score"].data) and scores.nbytes <= MOST_HELD_BYTES
    return scores.persist(scheduler=current_scheduler().get) if is_worth_it else scores


def with_computed(result: Result, names: Iterable[str], *others: object) -> tuple[Result, *tuple[Any, ...]]:
    """The result with those of the named variables that it has in memory, and then the others' values.

    On a result that is not yet written, each pass would run the detection again.
    """
    variables = result.dataset.variables
    small = {
        name: variables[name] for name in names if name in variables and variables[name].chunks is not None
    }
    values = compute(*others, *(variable.data for variable in small.values()))
    known = {
        name: small[name].copy(data=value) for name, value in zip(small, values[len(others) :], strict=True)
    }
    return Result(result.dataset.assign(known)), *values[: len(others)]
