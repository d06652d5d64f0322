"""`evaluate`: what the detectors can find in this scene."""

import json
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from ecflow.errors import EcflowError, warn
from ecflow.graph.fold import MapIndex
from ecflow.graph.tasks import compute
from ecflow.model.result import MAP_DIMS, Result, json_attribute, labels
from ecflow.model.scene import LayerLike, SceneLike, as_layer
from ecflow.model.targets import Spectra
from ecflow.readers import open_layer
from ecflow.stages.detect.api import plan_detection
from ecflow.stages.detect.detection import build_result
from ecflow.stages.evaluate.curves import (
    ASKED,
    UNTOUCHED,
    Implants,
    Roc,
    Truth,
    count_scores,
    pfa_grid,
    smallest_strength,
    sweep_rates,
    warn_of_unscored,
)
from ecflow.stages.evaluate.options import EvaluateOptions
from ecflow.storage.locations import PathOrUrl, is_path

# Each target is implanted in turn, so the work grows with the square of their number.
MAX_IMPLANTED_TARGETS = 32
_MAP = MAP_DIMS[:2]


@EvaluateOptions.document
def evaluate(
    scene: SceneLike,
    targets: Spectra | None = None,
    *,
    alpha: float | None = None,
    beta: float | None = None,
    keep_noise: bool = True,
    blur: float = 0.5,
    truth: LayerLike | PathOrUrl | None = None,
    halo: int = 0,
    pfa: float = 1e-3,
    wanted_pd: float = 0.9,
    sweep: bool | Sequence[float] = True,
    **options: object,
) -> xr.Dataset:
    """Measure detectors on a scene, by implanting the target in every pixel in turn, or against a truth mask.

    Args:
        scene: As for `detect`. With a truth mask, a result from `detect` or `open_scores` will also do.
        targets: As for `detect`.
        options: Any of `detect`, such as `detectors` and `background`.

    Returns:
        A computed Dataset: `pd` and `threshold` on (detector, target, pfa); `auc` and `detection_rate` (at
        `pfa`) on (detector, target); and `best_detector`. Implants add `sweep_pd`, `smallest_alpha` and, for a
        solid, `smallest_area`. A truth mask adds `false_alarms` and `object_score` for each object. Given both,
        the curves are the implants', and the truth's have names that start with `truth_`.

    Example:
        >>> scene, target = ecflow.open_scene("scene.hdr"), ecflow.open_targets("target.csv")
        >>> curves = ecflow.evaluate(scene, target, alpha=0.5, pfa=0.01, sweep=False, detectors=["amf", "ace"])
        >>> curves["pd"].dims
        ('detector', 'target', 'pfa')
    """
    asked = EvaluateOptions.of(locals(), "scene", "targets", "options")
    result, implants = _scores(scene, targets, asked, options)
    scores = result["score"].variable.transpose(..., *MAP_DIMS)
    pfa = asked.pfa
    untouched = scores[UNTOUCHED] if implants else scores
    known = None
    if truth is not None:
        layer = open_layer(truth, result) if is_path(truth) else truth
        known = Truth.of(as_layer(layer, "truth", (result.sizes["y"], result.sizes["x"]), result), asked.halo)
    histograms, comparisons = compute(
        count_scores(scores, known.near if known else None) if implants else None,
        known.compare(untouched) if known else None,
    )

    parts = []
    if implants:
        parts.append(_of_implants(_as_array(histograms, scores), implants, pfa, asked.wanted_pd))
    if known:
        parts.append(
            _of_truth(_as_array(comparisons, untouched), scores.shape[-1], pfa).assign_attrs(halo=asked.halo)
        )
    if implants and known:
        shared = set(parts[0].data_vars) & set(parts[1].data_vars)
        parts[1] = parts[1].rename({name: f"truth_{name}" for name in shared})
    found = xr.merge(parts, join="outer", compat="override", combine_attrs="no_conflicts")
    found = found.assign_coords({dim: labels(result, dim) for dim in _MAP})
    if pfa * found.attrs["pixels"] < 1:
        warn(
            f"A false-alarm rate of {pfa:g} is under one in the scene's {found.attrs['pixels']:,} background pixels. "
            "The figures are those for no false alarm here, and would be lower on a larger scene."
        )
    settings = json.dumps(json_attribute(result, "settings"))
    return found.assign(best_detector=_best(found)).assign_attrs(pfa=pfa, settings=settings)


def _scores(
    scene: SceneLike, targets: Spectra | None, asked: EvaluateOptions, options: dict[str, object]
) -> tuple[xr.Dataset, Implants | None]:
    if isinstance(scene, xr.Dataset) and "score" in scene:
        if asked.alpha is not None or targets is not None or options:
            raise EcflowError(
                "Scores can only be compared with a truth mask. To implant or detect, give the scene."
            )
        return Result.of(scene).dataset, None
    plan = plan_detection(scene, targets, **options)
    if asked.alpha is None:
        return build_result(plan), None
    if targets is None or len(plan.names) > MAX_IMPLANTED_TARGETS:
        raise EcflowError(
            f"Give from 1 to {MAX_IMPLANTED_TARGETS} targets to implant. Select them from a library by name."
        )
    implants = Implants.of(asked, asked.alpha, plan.request.targets)
    return build_result(plan, implants.pairs, implants.sensor), implants


def _of_implants(histograms: np.ndarray, implants: Implants, pfa: float, wanted_pd: float) -> xr.Dataset:
    pixels = min(histogram.count for histogram in histograms.flat)
    if not pixels:
        raise EcflowError("No pixel is left to implant in. Check the mask and the truth.")
    rocs = np.frompyfunc(Roc.of, 2, 1)(histograms[UNTOUCHED], histograms[ASKED])
    found = _curves(rocs, pixels, pfa).assign_attrs(implants.record)
    if not len(implants.sweep):
        return found
    rates = sweep_rates(histograms, rocs, pfa)
    smallest = np.apply_along_axis(lambda row: smallest_strength(implants.sweep, row, wanted_pd), -1, rates)
    found = found.assign(sweep_pd=((*_MAP, "sweep_alpha"), rates), smallest_alpha=(_MAP, smallest))
    if implants.is_solid:
        found["smallest_area"] = found["smallest_alpha"] * implants.sensor.area
    found = found.assign_coords(sweep_alpha=implants.sweep, sweep_beta=("sweep_alpha", implants.sweep_beta))
    return found.assign_attrs(wanted_pd=wanted_pd)


def _as_array(by_map: dict[MapIndex, object], scores: xr.Variable) -> np.ndarray:
    return np.array(list(by_map.values()), object).reshape(scores.shape[:-2])


def _of_truth(comparisons: np.ndarray, width: int, pfa: float) -> xr.Dataset:
    first = comparisons[0, 0]
    warn_of_unscored(first)
    rows, columns = np.divmod(first.first_pixels, width)
    found = _curves(np.frompyfunc(lambda one: one.roc, 1, 1)(comparisons), first.background_pixels, pfa)
    return found.assign(
        false_alarms=((*_MAP, "object"), _each(comparisons, lambda one: one.false_alarms)),
        object_score=((*_MAP, "object"), _each(comparisons, lambda one: one.scores)),
    ).assign_coords(
        object_row=("object", rows), object_col=("object", columns), object_pixels=("object", first.sizes)
    )


def _curves(rocs: np.ndarray, pixels: int, pfa: float) -> xr.Dataset:
    grid = pfa_grid(pixels, pfa)
    variables = {
        "pd": ((*_MAP, "pfa"), _each(rocs, lambda roc: roc.pd_at(grid))),
        "threshold": ((*_MAP, "pfa"), _each(rocs, lambda roc: roc.threshold_at(grid))),
        "auc": (_MAP, _each(rocs, lambda roc: roc.auc)),
        "detection_rate": (_MAP, _each(rocs, lambda roc: roc.pd_at(pfa))),
    }
    return xr.Dataset(variables, {"pfa": grid}, {"pixels": pixels})


def _each(items: np.ndarray, measure: Callable[..., object]) -> np.ndarray:
    return np.array([[measure(item) for item in row] for row in items])


def _best(found: xr.Dataset) -> tuple[str, np.ndarray]:
    """The highest detection rate; among equals, the smallest detectable strength, then the largest area."""
    smallest = (
        found["smallest_alpha"].fillna(np.inf).values
        if "smallest_alpha" in found
        else 0 * found["auc"].values
    )
    order = np.lexsort((-found["auc"].values, smallest, -found["detection_rate"].values), axis=0)
    return "target", found["detector"].values[order[0]]
