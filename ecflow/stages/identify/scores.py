"""What a result's detectors say of each object's peak: the columns `score`, `pfa`, `alpha` and `beta`."""

from functools import partial

import numpy as np
import xarray as xr

from ecflow.backgrounds.base import Global
from ecflow.detectors.stored import tail_prior_of
from ecflow.graph.fold import fold_maps
from ecflow.graph.tasks import compute
from ecflow.model.result import Result
from ecflow.stages.detect.fitted_run import FittedRun
from ecflow.stages.find.histogram import EXACT_RANKS, ScoreDistribution
from ecflow.stages.find.tail import fit_tail
from ecflow.stages.identify.table import Listing

COLUMNS = ("score", "alpha", "beta", "pfa")


def detector_columns(result: Result, run: FittedRun | None, listing: Listing) -> dict[str, np.ndarray]:
    """From the result's maps. A run scores only what is needed, and against the global background reads nothing."""
    columns = {name: np.full(len(listing.rows), np.nan) for name in COLUMNS}
    if not len(listing.rows):
        return columns
    targets, own = np.unique(listing.spectrum, return_inverse=True)
    listed = np.unique(own[listing.rows["reason"] == ""])
    if run and not all(one.scores_targets_apart for one in run.plan.detectors):
        run = None  # it would score the listed targets as if there were no others
    is_global = run and isinstance(run.plan.background, Global) and run.plan.origin != "passed"
    if run and is_global and not run.plan.pixels.transform:
        layers = run.scores_of(targets.tolist(), listing.pixels, run.plan.detectors)
        peaks = np.zeros(len(own), int), np.arange(len(own))
        if len(listed):
            ground = run.scores_of(targets[listed].tolist(), run.sample, run.plan.detectors[:1])["score"]
    else:
        if run and not _is_stored(result, run):
            layers = run.maps(targets.tolist(), run.plan.detectors)
        else:
            layers = _of_targets(result, targets)
        peaks = listing.rows["row"].to_numpy(), listing.rows["col"].to_numpy()
        ground = layers["score"][:1, listed]
    # α and β are the paper's, if its detector ran.
    fitting = next((at for at, name in enumerate(result.detectors) if "2spade" in name), 0)
    points = tuple(xr.Variable("point", at) for at in (own, *peaks))
    wanted = {
        name: at for name, at in (("score", 0), ("alpha", fitting), ("beta", fitting)) if name in layers
    }
    nu, distributions, *values = compute(
        result.dataset["nu"].data if "nu" in result.dataset else np.nan,
        _distributions(ground) if len(listed) else None,
        *(layers[name][at][points].data for name, at in wanted.items()),
    )
    columns |= dict(zip(wanted, values, strict=True))
    prior = tail_prior_of(result.detectors[0], result.settings, float(nu))
    for place, target in enumerate(listed):
        if tail := fit_tail(distributions[0, place], prior):
            columns["pfa"][own == target] = tail.pfa(columns["score"][own == target])
    return columns


def _is_stored(result: Result, run: FittedRun) -> bool:
    """Whether the maps come from a store, and no longer from the run's own graph."""
    return result.dataset["score"].data.name != run.result["score"].data.name


def _distributions(scores: xr.Variable) -> object:
    summarise = partial(ScoreDistribution.of_chunk, keep=EXACT_RANKS, width=scores.shape[-1])
    merge = partial(ScoreDistribution.merge, keep=EXACT_RANKS)
    return fold_maps({"score": scores}, summarise, merge, lambda whole, _: whole)


def _of_targets(result: Result, targets: np.ndarray) -> dict[str, xr.Variable]:
    return {
        name: own if len(targets) == own.shape[1] else own[:, targets] for name, own in result.layers.items()
    }
