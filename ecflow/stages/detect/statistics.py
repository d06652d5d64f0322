"""Global statistics as a Dataset that users keep, pool and pass back."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import TypeGuard

import numpy as np
import xarray as xr
from dask.tokenize import tokenize

from ecflow.backgrounds.moments import Moments
from ecflow.backgrounds.sample import SAMPLE_SIZE, Sample
from ecflow.backgrounds.scene_model import Summary
from ecflow.errors import EcflowError
from ecflow.graph.tasks import Graph, Ref
from ecflow.model.bands import BandRanges, Bands
from ecflow.stages.detect import transforming
from ecflow.stages.detect.blocks import Blocks, Inputs
from ecflow.stages.detect.first_pass import scan_scene, screened_blocks
from ecflow.transforms.base import Transform
from ecflow.transforms.chain import Chain
from ecflow.version import FORMATS, __version__, check_format

_SAMPLE = ("sample", "sample_row", "sample_col")


def is_statistics(value: object) -> TypeGuard[xr.Dataset]:
    return (
        isinstance(value, xr.Dataset) and "cube" not in value and ("mean" in value or "covariance" in value)
    )


def build_statistics(
    sources: Sequence[Inputs | xr.Dataset], ranges: BandRanges | None, steps: list[Transform]
) -> xr.Dataset:
    """Lazy statistics of scenes and earlier statistics, pooled."""
    graph, first = Graph(""), sources[0]
    bands = first.scene.bands if isinstance(first, Inputs) else _scene_bands(first, steps)
    scenes = [source for source in sources if isinstance(source, Inputs)]
    finished = [source for source in sources if not isinstance(source, Inputs)]
    for pixels in scenes:
        bands.check_same(pixels.scene.bands, "The scenes to pool")
    for statistics in finished:
        check_statistics(bands, steps, statistics, "The scenes to pool")
    chain = fitted = None
    if steps:
        chain = Chain(
            steps, bands, np.all([bands.candidates(ranges), *(one.usable for one in scenes)], axis=0)
        )
        scenes = [replace(one, usable=chain.usable, transform=chain) for one in scenes]
        bands = chain.bands
        if finished:
            fitted = transforming.stored_fit(graph, chain, finished)
        else:
            fitted = transforming.fit_to_scenes(
                graph, chain, scenes, transforming.scan_untransformed(graph, scenes)
            )

    scanned = (
        scan_scene(graph, screened_blocks(graph, one, fitted) if fitted else Blocks(graph, one)).summary
        for one in scenes
    )
    given = (
        read_summary(
            graph, one, chain.candidates if chain else _bands_of(one).candidates(ranges), with_sample=True
        )
        for one in finished
    )
    summaries = [next(scanned if isinstance(source, Inputs) else given) for source in sources]
    graph = graph.branch(tokenize([summary.key for summary in summaries]))
    summary = graph.add("statistics", None, Summary.with_nu, graph.merge("pool", summaries))

    samples = [one["sample"] for one in finished if "sample" in one]
    size = sum(math.prod(one.scene.shape) for one in scenes) + sum(map(len, samples))
    dtype = np.result_type(np.float32, *(one.dtype for one in scenes), *(one.dtype for one in samples))
    variables = {
        **moment_variables(graph, summary, bands.count),
        "nu": nu_variable(graph, summary),
        **(_sample_variables(graph, summary, (min(size, SAMPLE_SIZE), bands.count), dtype) if size else {}),
        **(transforming.transform_variables(graph, chain, fitted) if chain and fitted else {}),
    }
    attrs = {
        "ecflow_format": "background",
        "ecflow_format_version": FORMATS["background"],
        "ecflow_version": __version__,
        **({"quantity": bands.quantity} if bands.quantity else {}),
    }
    return xr.Dataset(variables, bands.coordinates, attrs)


def moment_variables(graph: Graph, holder: Ref, bands: int) -> dict[str, xr.Variable]:
    """The variables of anything with `used` and `moments`, over all bands, NaN in those not used."""

    def variable(name: str, pick: Callable[[Summary], np.ndarray], dtype: type, *dims: str) -> xr.Variable:
        return xr.Variable(dims, graph.small_array(name, holder, pick, (bands,) * len(dims), dtype))

    return {
        "mean": variable("mean", partial(_on_all_bands, "mean"), float, "band"),
        "covariance": variable("covariance", partial(_on_all_bands, "covariance"), float, "band", "band2"),
        "count": variable("count", partial(_number, "moments.count"), np.int64),
        "band_used": variable("band-used", attrgetter("used"), bool, "band"),
    }


def nu_variable(graph: Graph, holder: Ref) -> xr.Variable:
    return xr.Variable((), graph.small_array("nu", holder, partial(_number, "nu", dtype=float), (), float))


def _number(name: str, holder: object, dtype: type = np.int64) -> np.ndarray:
    return np.array(attrgetter(name)(holder), dtype)


def _on_all_bands(name: str, holder: Summary) -> np.ndarray:
    values = getattr(holder.moments, name)
    spread = np.full([len(holder.used)] * values.ndim, np.nan)
    spread[np.ix_(*[holder.used] * values.ndim)] = values
    return spread


def _sample_variables(
    graph: Graph, summary: Ref, shape: tuple[int, int], dtype: np.dtype
) -> dict[str, xr.Variable]:
    pixels = graph.small_array("sample", summary, partial(_sample_pixels, shape[0], dtype), shape, dtype)
    variables = {"sample": xr.Variable(("sample_pixel", "band"), pixels)}
    for name, field in (("sample_row", "rows"), ("sample_col", "columns")):
        pick = partial(_sample_positions, shape[0], field)
        variables[name] = xr.Variable(
            "sample_pixel", graph.small_array(name, summary, pick, shape[:1], np.int32)
        )
    return variables


def _sample_pixels(size: int, dtype: np.dtype, summary: Summary) -> np.ndarray:
    pixels = np.full((size, len(summary.used)), np.nan, dtype)
    if summary.sample:
        pixels[: len(summary.sample), summary.used] = summary.sample.pixels[:size]
    return pixels


def _sample_positions(size: int, field: str, summary: Summary) -> np.ndarray:
    positions = np.full(size, -1, np.int32)
    if summary.sample:
        positions[: len(summary.sample)] = getattr(summary.sample, field)[:size]
    return positions


def _bands_of(statistics: xr.Dataset) -> Bands:
    """The bands of some statistics, whose shape is checked on the way."""
    check_format(statistics.attrs, "These statistics")
    missing = [name for name in ("mean", "covariance", "count") if name not in statistics]
    if missing:
        raise EcflowError(
            f"The statistics lack {', '.join(missing)}. They need mean(band), covariance(band, band2) and "
            "count, as statistics() gives them."
        )
    bands = statistics["mean"].size
    shapes = [statistics[name].shape for name in ("mean", "covariance", "count", "nu") if name in statistics]
    if shapes != [(bands,), (bands, bands), (), ()][: len(shapes)]:
        raise EcflowError(
            "The statistics need mean(band), covariance(band, band2) and single numbers for count and nu, "
            f"but have the shapes {shapes}."
        )
    return Bands.of(statistics, statistics["mean"].dims[0])


def _scene_bands(statistics: xr.Dataset, steps: list[Transform]) -> Bands:
    """The bands of the scenes behind some statistics, which must have been made with these transforms."""
    own = _bands_of(statistics)
    transforming.check_same_transform(steps, statistics)
    if not steps:
        return own
    before = transforming.bands_before(statistics)
    return own if own.wavelengths is not None and own.count == before.count else before


def check_statistics(bands: Bands, steps: list[Transform], statistics: xr.Dataset, both: str) -> None:
    bands.check_same(_scene_bands(statistics, steps), both)


def has_sample(statistics: xr.Dataset) -> bool:
    return all(name in statistics for name in _SAMPLE)


def read_summary(graph: Graph, statistics: xr.Dataset, candidates: np.ndarray, with_sample: bool) -> Ref:
    """A task that gives the statistics as a `Summary`, in those of the candidate bands that they hold."""
    names = [
        "mean",
        "covariance",
        "count",
        "nu",
        *(_SAMPLE if with_sample and has_sample(statistics) else ()),
    ]
    arrays = [statistics[name].data if name in statistics else np.nan for name in names]
    graph = graph.branch(tokenize(arrays, candidates))
    parts = [graph.whole(f"given-{name}", array) for name, array in zip(names, arrays, strict=True)]
    return graph.add("given-summary", None, _to_summary, candidates, *parts)


def _to_summary(
    candidates: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    count: np.ndarray,
    nu: np.ndarray,
    *sampled: np.ndarray,
) -> Summary:
    if len(mean) != len(candidates):
        raise EcflowError(
            f"The transform gave the statistics {len(mean)} bands, and gives {len(candidates)} here. Use the same "
            "bands for both."
        )
    used = np.isfinite(mean)
    covariance = covariance[np.ix_(used, used)].astype(float)
    _check_values(covariance, count, nu)
    sample = None
    if sampled:
        pixels, rows, columns = sampled
        kept = np.count_nonzero(rows >= 0)
        sample = Sample(rows[:kept], columns[:kept], pixels[:kept]).select(used) if kept else None
    moments = Moments(int(count), mean[used].astype(float), (covariance + covariance.T) * (int(count) / 2))
    return (
        Summary(used, moments, sample, None if np.isnan(nu) else float(nu))
        .within(candidates)
        .without_flat_bands()
    )


def _check_values(covariance: np.ndarray, count: np.ndarray, nu: np.ndarray) -> None:
    remedy = "Make them with statistics(), or correct them."
    if not 1 <= count < np.inf:
        raise EcflowError(
            f"The statistics' count must be the number of pixels behind them, not {count}. {remedy}"
        )
    if nu <= 2:
        raise EcflowError(
            f"The statistics' nu must be above 2, or the covariance does not exist; it is {nu}. {remedy}"
        )
    if not covariance.size or not np.isfinite(covariance).all():
        raise EcflowError(
            f"The statistics' mean and covariance hold NaN or infinity in the bands used. {remedy}"
        )
    variance = np.abs(np.diag(covariance))
    scale = np.where(variance > 0, variance, 1) ** -0.5
    correlation = covariance * scale * scale[:, None]
    if np.abs(correlation - correlation.T).max() > 1e-5 or np.linalg.eigvalsh(correlation)[0] < -1e-4:
        raise EcflowError(f"The statistics' covariance is not symmetric and positive. {remedy}")
