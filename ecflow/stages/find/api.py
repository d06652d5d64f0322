"""`find`: calibrate each score map, threshold it, and list its objects.

One read calibrates each map and keeps its highest pixels.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from ecflow.detectors.stored import tail_prior_of
from ecflow.errors import EcflowError, warn
from ecflow.graph.fold import MapChunk, MapIndex, fold_maps
from ecflow.graph.tasks import Lazy
from ecflow.model.detections import MapCalibration, detections_table
from ecflow.model.geo import crs_of, is_georeferenced, locate
from ecflow.model.mismatch import MISMATCH, mismatch_of
from ecflow.model.result import Names, Result
from ecflow.model.tail_prior import TailPrior
from ecflow.stages.find.components import Components
from ecflow.stages.find.histogram import EXACT_RANKS, ScoreDistribution
from ecflow.stages.find.options import DEFAULT_PFA, FindOptions
from ecflow.stages.find.tail import LEAST_PIXELS, Tail, fit_tail

# If more pixels than the first read keeps pass a map's threshold, that map is read again.
MOST_KEPT_PIXELS = 2**17


@FindOptions.document
def find(
    result: xr.Dataset,
    *,
    pfa: float = DEFAULT_PFA,
    detector: Names = None,
    target: Names = "all",
    threshold: float | None = None,
    min_pixels: int = 1,
    false_alarms: float | None = None,
) -> pd.DataFrame:
    """List the objects in a result, best first. Pixels that pass the threshold and touch are one object.

    `pfa` tells how unlike the bulk of the scene a pixel is. It is not the chance that a row is wrong: any rare
    material may score as high as the target. `identify` checks what each object is.

    Args:
        result: From `detect` or `open_scores`, whole or sliced. Rows and columns count from its first pixel.

    Returns:
        A row for each object, at its peak pixel: `target, detector, row, col, x, y, lon, lat, pixels, score,
        pfa, alpha, beta, extrapolated`, then `alpha_error` for a gas, and `member` for a fused detector.
        `extrapolated` marks a `pfa` under one in the scene's pixel count. ``attrs["calibration"]`` lists each
        map's threshold and the false alarms to expect. If an old store's scores are wrong,
        ``attrs["mismatch"]`` has the warning's `message` and its `targets`.

    Example:
        >>> objects = ecflow.find(ecflow.open_scores("scores.zarr"), pfa=1e-4)
        >>> objects[["row", "col"]].values[0].tolist()
        [7, 11]
    """
    options = FindOptions.of(locals(), "result")
    search = ObjectSearch.of(Result.of(result), options)
    table = search.objects(search.first_read().compute())
    if mismatch := mismatch_of(search.result.dataset):
        table.attrs[MISMATCH] = mismatch
        warn(mismatch["message"])
    return table


@dataclass(frozen=True)
class ThresholdedMap:
    pixels: int
    tail: Tail | None
    threshold: float
    components: Components | None  # None until a second read, where too many pixels passed
    scores: ScoreDistribution | None  # kept only for plots


def threshold_map(
    scores: ScoreDistribution,
    index: MapIndex,
    nu: float,
    *,
    priors: list[TailPrior],
    options: FindOptions,
    maps: int,
    layers: list[str],
    width: int,
    keep_scores: bool,
) -> ThresholdedMap:
    tail = fit_tail(scores, priors[index[0]].on_scene(float(nu)))
    if options.threshold is not None:
        # A score printed as 0.7 is the float32 nearest to it, and must reach a threshold of 0.7.
        threshold = min(options.threshold, float(np.float32(np.clip(options.threshold, -3e38, 3e38))))
    else:
        pfa = options.pfa_of_map(scores.count, maps)
        threshold = math.nextafter(tail.threshold(pfa), math.inf) if tail else math.inf
    components = None
    if threshold > scores.floor:
        components = Components.of_pixels(
            scores.top[scores.top.score >= np.float64(threshold)], width, layers
        )
    return ThresholdedMap(scores.count, tail, threshold, components, scores if keep_scores else None)


Maps = dict[MapIndex, ThresholdedMap]  # by the index of detector and target


@dataclass(frozen=True)
class ObjectSearch:
    """Every map of `result` is searched."""

    result: Result
    options: FindOptions

    @classmethod
    def of(cls, result: Result, options: FindOptions) -> "ObjectSearch":
        """Of the maps that the options name."""
        target = "all" if options.target is None else options.target
        return cls(result.select(options.detector, target), options)

    @property
    def maps(self) -> int:
        return len(self.result.detectors) * len(self.result.targets)

    def over(self, other: Result) -> "ObjectSearch":
        """Of other maps, each with the rate that one of these has."""
        search = ObjectSearch(other, self.options)
        total = self.options.false_alarms
        if total is None:
            return search
        return ObjectSearch(other, self.options.replace(false_alarms=total * search.maps / self.maps))

    def first_read(self, keep_scores: bool = False) -> Lazy[Maps]:
        """Lazy, so that a caller can compute other things from the same read of the result."""
        options = self.options
        nu = self.result.dataset.get("nu")
        height, width = self.result.shape
        pfa = options.pfa_of_map(height * width, self.maps) if options.threshold is None else 0
        expected = int(2 * pfa * height * width)
        keep = EXACT_RANKS + min(expected, MOST_KEPT_PIXELS)
        # ν may be lazy, so the tasks adapt these to it.
        priors = [tail_prior_of(name, self.result.settings, np.nan) for name in self.result.detectors]
        return fold_maps(
            self.result.layers,
            partial(ScoreDistribution.of_chunk, keep=keep, width=width),
            partial(ScoreDistribution.merge, keep=keep),
            partial(
                threshold_map,
                priors=priors,
                options=options,
                maps=self.maps,
                layers=list(self.result.layers),
                width=width,
                keep_scores=keep_scores,
            ),
            [np.nan if nu is None or nu.ndim else nu.data],
        )

    def objects(self, maps: Maps) -> pd.DataFrame:
        """From the computed first read."""
        crowded = {index: one.threshold for index, one in maps.items() if one.components is None}
        if crowded:
            width = self.result.shape[1]
            label, merge = partial(_label, crowded, width), partial(Components.merge, width=width)
            found: dict[MapIndex, Components] = fold_maps(self.result.layers, label, merge).compute()
            maps = maps | {index: replace(maps[index], components=found[index]) for index in crowded}
        if self.options.threshold is None:
            self._report_uncalibrated(maps)
        return object_table(self.result, self.options, maps)

    def _report_uncalibrated(self, maps: Maps) -> None:
        failed = [index for index, one in maps.items() if one.tail is None]
        if not failed:
            return
        (detector, target), pixels = failed[0], maps[failed[0]].pixels
        subject = f"{self.result.detectors[detector]} for {self.result.targets[target]!r}"
        subject += f" and {len(failed) - 1} more" if len(failed) > 1 else ""
        if not pixels:
            warn(f"No pixel has a score from {subject}, so nothing can be found there.")
            return
        too_few = f"{pixels} pixels are too few (it takes {LEAST_PIXELS})"
        cause = too_few if pixels < LEAST_PIXELS else "the scores are all alike"
        message = f"Cannot calibrate {subject}: {cause}. Give a plain score threshold instead of pfa."
        if len(failed) == len(maps):
            raise EcflowError(message)
        warn(message)


def _label(thresholds: dict[MapIndex, float], width: int, chunk: MapChunk) -> Components:
    return Components.of_chunk(chunk, thresholds.get(chunk.index, np.nan), width)


def object_table(result: Result, options: FindOptions, maps: dict[MapIndex, ThresholdedMap]) -> pd.DataFrame:
    detectors, targets, dataset = result.detectors, result.targets, result.dataset
    parts = [_columns(index, one, list(result.layers), options.min_pixels) for index, one in maps.items()]
    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.lexsort((found["position"], -found["score"], found["pfa"]))
    columns = {name: values[order] for name, values in found.items()}

    columns["row"], columns["col"] = np.divmod(columns["position"], result.shape[1])
    columns |= zip(("x", "y", "lon", "lat"), locate(dataset, columns["row"], columns["col"]), strict=True)
    columns["detector"] = np.array(detectors, object)[columns["detector"]]
    columns["target"] = np.array(targets, object)[columns["target"]]
    if "member" in columns:
        members = result.members
        fired = zip(columns["detector"], columns["member"].astype(int), strict=True)
        columns["member"] = np.array(
            [members[d][m] if m >= 0 and d in members else "" for d, m in fired], object
        )
    return detections_table(
        columns,
        crs=crs_of(dataset),
        georeferenced=is_georeferenced(dataset),
        calibration=[
            _calibration(detectors[d], targets[t], one, options, len(maps)) for (d, t), one in maps.items()
        ],
    )


def _columns(
    index: MapIndex, one: ThresholdedMap, layers: list[str], min_pixels: int
) -> dict[str, np.ndarray]:
    assert one.components is not None
    large = one.components.sizes >= min_pixels
    peaks, tail = one.components.peaks[large], one.tail
    pfa = tail.pfa(peaks.score) if tail else np.full(len(peaks), np.nan)
    return {
        "detector": np.full(len(peaks), index[0]),
        "target": np.full(len(peaks), index[1]),
        "position": peaks.position.astype(np.int64),
        "pixels": one.components.sizes[large],
        "pfa": pfa,
        "extrapolated": ~tail.supports(pfa) if tail else np.ones(len(peaks), bool),
        **dict(zip(layers, peaks.values, strict=True)),
    }


def _calibration(
    detector: str, target: str, one: ThresholdedMap, options: FindOptions, maps: int
) -> MapCalibration:
    tail, pfa = one.tail, None
    if tail:
        asked = options.pfa_of_map(one.pixels, maps)
        pfa = float(asked if options.threshold is None else tail.pfa(np.array(one.threshold)))
    return {
        "detector": detector,
        "target": target,
        "pixels": one.pixels,
        "threshold": one.threshold if math.isfinite(one.threshold) else None,
        "pfa": pfa,
        "expected_false_alarms": None if pfa is None else pfa * one.pixels,
        "extrapolated": not (tail and pfa and tail.supports(pfa)),
    }
