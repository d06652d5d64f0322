"""The tails that a result's detector would have if the scene were exactly Gaussian, or exactly t."""

import warnings

import numpy as np

from ecflow.detectors.stored import is_built_in, tail_prior_of
from ecflow.detectors.table import RECIPES
from ecflow.errors import EcflowError, collected_warnings
from ecflow.model.result import Result
from ecflow.model.targets import recorded_kind
from ecflow.stages.detect.api import detect
from ecflow.stages.find.histogram import ScoreDistribution
from ecflow.stages.find.tail import Tail, fit_tail

_SIDE = 120


def ideal_tails(result: Result) -> dict[str, Tail]:
    """Of one map, by the law's name. Only built-in detectors on stored statistics have any."""
    stored = result.dataset
    used = result.bands_used
    (detector,) = result.detectors
    # A result does not keep the spectra that a detector suppresses.
    if not is_built_in(detector, result.settings) or RECIPES[detector.partition("(")[0]].suppresses:
        return {}
    if used is None or not {"mean", "covariance", "nu", "target_spectrum"} <= set(stored):
        return {}
    mean, nu = stored["mean"].values[used], float(stored["nu"])
    spectra = recorded_kind(result.settings).target(stored["target_spectrum"].values[:, used], mean)
    targets = None if np.isnan(spectra).all() else spectra
    options = {name: result.settings[name] for name in ("loading", "alpha_floor") if name in result.settings}

    values, vectors = np.linalg.eigh(stored["covariance"].values[np.ix_(used, used)])
    rng = np.random.default_rng(0)
    gaussian = rng.standard_normal((_SIDE, _SIDE, len(mean))) @ (vectors * np.sqrt(values.clip(0))).T
    laws = {"Gaussian": (np.inf, np.ones(1))}
    if np.isfinite(nu):
        laws[f"t, ν = {nu:.3g}"] = nu, np.sqrt((nu - 2) / rng.chisquare(nu, (_SIDE, _SIDE, 1)))
    tails = {}
    for law, (law_nu, spread) in laws.items():
        try:
            # Warnings about a simulated scene are not the user's.
            with warnings.catch_warnings(action="ignore"), collected_warnings():
                lazy = detect(mean + gaussian * spread, targets, detectors=detector, nu=nu, **options)
                scores = lazy["score"].compute(scheduler="synchronous").values
        except EcflowError:
            # A result made by hand may hold what `detect` refuses.
            return {}
        if tail := fit_tail(
            ScoreDistribution.of(scores[0, 0]), tail_prior_of(detector, result.settings, law_nu)
        ):
            tails[law] = tail
    return tails
