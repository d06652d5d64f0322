"""What a result's detectors say of each object's peak: the columns `score`, `pfa`, `alpha` and `beta`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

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


class _Maps(NamedTuple):
    """On (detector, target, y, x)."""

    layers: Mapping[str, xr.Variable]
    peaks: Sequence[np.ndarray]  # the rows and columns in those
    ground: xr.Variable  # the scores that give the false-alarm rate


def detector_columns(result: Result, run: FittedRun | None, listing: Listing) -> dict[str, np.ndarray]:
    """From the result's maps. A run scores only what is needed, and against the global background reads nothing."""
    targets, own = np.unique(listing.spectrum, return_inverse=True)
    if not len(targets):
        return dict.fromkeys(COLUMNS, np.empty(0))
    peaks = listing.rows["row"].to_numpy(), listing.rows["col"].to_numpy()
    if (
        run
        and isinstance(run.plan.background, Global)
        and run.plan.origin != "passed"
        and not run.plan.pixels.transform
    ):
        ground = run.scores_of(targets.tolist(), run.sample, run.plan.detectors[:1])["score"]
        layers = run.scores_of(targets.tolist(), listing.pixels, run.plan.detectors)
        maps = _Maps(layers, (0 * own, np.arange(len(own))), ground)
    else:
        layers = run.maps(targets.tolist(), run.plan.detectors) if run else _of_targets(result, targets)
        maps = _Maps(layers, peaks, layers["score"][:1])
    # α and β are the paper's, if its detector ran.
    fitting = next((at for at, name in enumerate(result.detectors) if "2spade" in name), 0)
    points = tuple(xr.Variable("point", at) for at in (own, *maps.peaks))
    wanted = {
        name: at for name, at in (("score", 0), ("alpha", fitting), ("beta", fitting)) if name in maps.layers
    }
    summarise = partial(ScoreDistribution.of_chunk, keep=EXACT_RANKS, width=maps.ground.shape[-1])
    merge = partial(ScoreDistribution.merge, keep=EXACT_RANKS)
    nu, distributions, *values = compute(
        result.dataset["nu"].data if "nu" in result.dataset else np.nan,
        fold_maps({"score": maps.ground}, summarise, merge, lambda whole, _: whole),
        *(maps.layers[name][at][points].data for name, at in wanted.items()),
    )
    columns = {name: np.full(len(own), np.nan) for name in COLUMNS} | dict(zip(wanted, values, strict=True))
    prior = tail_prior_of(result.detectors[0], result.settings, float(nu))
    for place in np.unique(own[listing.rows["reason"] == ""]).tolist():
        if tail := fit_tail(distributions[0, place], prior):
            columns["pfa"][own == place] = tail.pfa(columns["score"][own == place])
    return columns


def _of_targets(result: Result, targets: np.ndarray) -> dict[str, xr.Variable]:
    return {
        name: own if len(targets) == own.shape[1] else own[:, targets] for name, own in result.layers.items()
    }
