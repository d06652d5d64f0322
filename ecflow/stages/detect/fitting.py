"""Between the passes: the scene's model, the background and the detectors are fitted, once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

import numpy as np

from ecflow.backgrounds.base import Background, FittedBackground, Global
from ecflow.backgrounds.local import Local
from ecflow.backgrounds.projections import Projections, Request
from ecflow.backgrounds.sample import Sample, sample_key
from ecflow.backgrounds.scene_model import SceneModel, Summary
from ecflow.backgrounds.screen import Screen
from ecflow.detectors.base import Training
from ecflow.errors import EcflowError, warn
from ecflow.graph.tasks import Graph, Ref, call, listed
from ecflow.model.bands import Bands
from ecflow.model.targets import Targets
from ecflow.model.targets.scale import SceneUnits, Source, in_scene_units
from ecflow.stages.detect.blocks import Blocks, Unread
from ecflow.stages.detect.first_pass import gather_again, scan_scene, screened_blocks
from ecflow.stages.detect.plan import SAMPLED_PER_BAND, Plan
from ecflow.stages.detect.statistics import has_sample, read_summary
from ecflow.stages.detect.transforming import fit_to_scenes, scan_untransformed, stored_fit, transform_request

FEWEST_PROBES = 1024
# A batch of sample pixels: their keys, spectra and projections.
Probes = tuple[np.ndarray, np.ndarray, Projections]


@dataclass(frozen=True)
class Fitted:
    """The tasks that pass 2 waits for, whatever its detectors."""

    blocks: Blocks
    given_request: Ref  # in the scene's units, before any transform
    whole_request: Ref  # over all bands
    model: Ref
    background: Ref
    with_nu: Ref  # a record that has ν
    sample: Ref
    request: Ref  # in the bands used


def fit(graph: Graph, plan: Plan) -> Fitted:
    blocks, given_request, whole_request = _transformed(graph, plan)
    options, background, given = plan.options, plan.background, plan.options.statistics
    trains = any(detector.recipe.fit for detector in plan.detectors)
    is_sample = plan.pixels.sampled is not None
    gathers_in_scan = background.gathers and not background.learns and given is None and not is_sample
    refitting = plan.pixels.plume is not None
    wants_nu = options.nu == "auto" and (given is None or refitting or "nu" not in given)
    gathered: Ref | None
    if given is None:
        summary, gathered, screen, *_ = scan_scene(graph, blocks, background if gathers_in_scan else None)
    else:
        wants_sample = trains or background.learns or wants_nu
        summary = read_summary(graph, given, plan.pixels.candidates, wants_sample)
        if refitting:
            summary = graph.add("refit", None, _in_same_bands, summary, scan_scene(graph, blocks).summary)
        elif wants_sample and not has_sample(given):
            summary = graph.add(
                "borrow-sample", None, _borrow_sample, summary, scan_scene(graph, blocks).summary
            )
        screen = graph.add("given-screen", None, _screen_around, summary, plan.pixels.span)
    blocks = blocks if plan.pixels.transform else blocks.screened(screen)
    if not plan.pixels.transform:
        given_request = whole_request = _in_scene_units(graph, plan, whole_request, summary)
    # So that pass 2 need not wait for it, ν is estimated apart where no detector reads it.
    is_apart = (
        wants_nu and isinstance(background, Global) and not any(d.recipe.needs_nu for d in plan.detectors)
    )
    nu = None if options.nu == "auto" else options.nu
    if is_apart or (wants_nu and background.estimates_nu):
        # A placeholder, which keeps the model from estimating a ν that is estimated elsewhere.
        nu = np.inf
    model = graph.add("model", None, _fit_model, summary, nu, options.loading, options.shrinkage, is_sample)
    sample = graph.add("sample", None, attrgetter("sample"), summary)

    learned: Background | Ref = background
    if background.learns:
        learned = graph.add("learn", None, background.learn, model, sample)
    if not gathers_in_scan:
        gathered = gather_again(graph, blocks, background, learned, model) if background.gathers else None
    fitted = graph.add("background", None, type(background).fit, learned, model, gathered, wants_nu)
    with_nu = graph.add("tail", None, _with_nu_alone, summary) if is_apart else fitted

    needs_target = any(detector.recipe.needs_target for detector in plan.detectors)
    request = graph.add("request", None, _narrow_request, whole_request, model, needs_target)
    return Fitted(blocks, given_request, whole_request, model, fitted, with_nu, sample, request)


def fit_detectors(graph: Graph, plan: Plan, fitted: Fitted, request: Ref) -> Ref:
    """The scorer of each of the plan's detectors, for the targets of `request`."""
    model, background, sample, training = fitted.model, fitted.background, fitted.sample, None
    if any(detector.recipe.fit for detector in plan.detectors):
        probes = _probe(graph, fitted.blocks, plan, model, background, request, sample)
        nu = call(attrgetter("nu"), background)
        training = graph.add("training", None, Training, model, sample, request, nu, probes)
    scorers = [graph.add("fit-detector", i, d.scorer, training) for i, d in enumerate(plan.detectors)]
    return graph.add("scorers", None, list, listed(scorers))


def _transformed(graph: Graph, plan: Plan) -> tuple[Blocks, Ref, Ref]:
    """The pixels, and the request before and after the transform if there is one."""
    pixels, chain, given = plan.pixels, plan.pixels.transform, plan.options.statistics
    request = graph.constant("targets", plan.request)
    if chain is None:
        return Blocks(graph, pixels), request, request
    if given is None:
        before = scan_untransformed(graph, [pixels])
        fitted = fit_to_scenes(graph, chain, [pixels], before)
    else:
        before = scan_scene(graph, Blocks(graph, replace(pixels, transform=None))).rough_summary
        fitted = stored_fit(graph, chain, [given])
    request = _in_scene_units(graph, plan, request, before)
    after = graph.add("transformed", None, transform_request, request, fitted, chain.bands.count)
    return screened_blocks(graph, pixels, fitted, early=given is not None), request, after


def _in_scene_units(graph: Graph, plan: Plan, request: Ref, scene: Ref) -> Ref:
    recipes = [detector.recipe for detector in plan.detectors if detector.recipe.needs_target]
    if not plan.sources or not recipes:
        return request
    are_signals = all(recipe.built_in and not recipe.occlusion for recipe in recipes)
    convert = partial(_converted, plan.sources, replace(plan.pixels.scene.bands, coordinates={}), are_signals)
    return graph.add("rescaled", None, convert, request, scene)


def _converted(
    sources: Sequence[Mapping[str, Source]],
    bands: Bands,
    are_signals: bool,
    request: Request,
    scene: Summary | None,
) -> Request:
    if scene is None:
        return request
    pixels = scene.sample.pixels if scene.sample else None
    units = SceneUnits(
        bands, scene.used, scene.moments.mean, scene.moments.covariance, pixels, scene.extremes
    )

    def converted(given: Targets, own: Mapping[str, Source]) -> Targets:
        return replace(given, spectra=in_scene_units(given.names, given.spectra, own, units, are_signals))

    confusers = request.confusers and converted(request.confusers, sources[1])
    return replace(request, targets=converted(request.targets, sources[0]), confusers=confusers)


def _screen_around(given: Summary, span: slice) -> Screen:
    deviation = np.sqrt(np.diag(given.moments.covariance))
    return Screen.around(given.moments.mean, deviation, np.flatnonzero(given.used[span]))


def _in_same_bands(given: Summary, own: Summary) -> Summary:
    """Passed statistics serve to find the plume. They hold it too, so a refit keeps only their choice of bands."""
    return own.within(given.used)


def _borrow_sample(given: Summary, own: Summary) -> Summary:
    """Statistics made by hand have no sample, so the scene lends its own."""
    return replace(given.within(own.used), sample=own.within(given.used).sample)


def _with_nu_alone(summary: Summary) -> Summary:
    return replace(summary.with_nu(), sample=None)


def _fit_model(
    summary: Summary, nu: float | None, loading: float, shrinkage: float, is_sample: bool
) -> SceneModel:
    count, bands = summary.moments.count, int(summary.used.sum())
    if is_sample and count < SAMPLED_PER_BAND * bands / 2:
        warn(
            f"The sample holds only {count:,} valid pixels for {bands} bands, which weakens detection. Raise sample."
        )
    model = SceneModel.fit(summary if nu is None else replace(summary, nu=nu), loading, shrinkage)
    if np.isnan(model.ellipsoid.nu):
        raise EcflowError("The statistics' nu is NaN. Give nu a number, or drop nu from the statistics.")
    return model


def _narrow_request(request: Request, model: SceneModel, needed: bool) -> Request:
    """The targets in the bands used, checked against what the data show."""
    given, mean, covariance = request.targets, model.moments.mean, model.moments.covariance
    request = replace(request, targets=given.completed(model.used, mean, covariance))
    for spectra in filter(None, (request.targets, request.confusers)):
        if not (finite := np.isfinite(spectra.spectra[:, model.used]).all(axis=1)).all():
            raise EcflowError(
                f"After the transform, {spectra.names[finite.argmin()]!r} lacks a value in a band where the scene "
                "has one. Check it for zeros and negative values, or leave those bands out."
            )
    request = request.within(model.used)
    if needed:
        given.within(model.used).check_against(mean, np.sqrt(np.diag(covariance)))
    return replace(
        request, targets=request.targets.calibrated(mean, model.ellipsoid.whitener.matrix, request.albedo)
    )


def _probe(
    graph: Graph,
    blocks: Blocks,
    plan: Plan,
    model: Ref,
    fitted: Ref,
    request: Ref,
    sample: Ref,
) -> Ref | None:
    """The projections of the first pixels of the sample under the run's background."""
    count = max(detector.recipe.probes for detector in plan.detectors)
    if not count:
        return None
    background: Background = plan.background
    if isinstance(background, Global):
        return graph.add("probes", None, _project_sample, model, sample, request, count)
    # A lone pixel cannot share the work on its ring with its neighbours.
    rows, columns = plan.pixels.scene.shape
    count = min(count, max(FEWEST_PROBES, rows * columns // 8)) if isinstance(background, Local) else count
    last = graph.add("last-probe", None, _last_key, sample, count)
    parts = [
        graph.add(
            "probe", i, _probe_tile, blocks.unread(tile, background.reach), model, fitted, request, last
        )
        for i, tile in enumerate(plan.tiling)
    ]
    return graph.add("probes", None, _join_probes, listed(parts), model, sample, request, count)


def _project_sample(model: SceneModel, sample: Sample, request: Request, count: int) -> Projections:
    return model.ellipsoid.projections(sample.pixels[:count], request)


def _last_key(sample: Sample, count: int) -> np.uint64:
    return sample_key(sample.rows[:count], sample.columns[:count]).max()


def _probe_tile(
    unread: Unread, model: SceneModel, background: FittedBackground, request: Request, last: np.uint64
) -> list[Probes]:
    block = unread.read_valid(model.used)
    rows, columns = np.ogrid[: block.valid.shape[0], : block.valid.shape[1]]
    chosen = block.training & (sample_key(rows + block.origin[0], columns + block.origin[1]) <= last)
    return [
        (sample_key(*block.scene_positions(positions)), block.pixels(positions), projections)
        for positions, projections in background.project(block, chosen, request)
    ]


def _join_probes(
    tiles: list[list[Probes]], model: SceneModel, sample: Sample, request: Request, count: int
) -> Projections:
    batches = [batch for tile in tiles for batch in tile]
    if not batches:
        return _project_sample(model, sample, request, count)
    keys, pixels, parts = zip(*batches, strict=True)
    order = np.argsort(np.concatenate(keys))[:count]
    projections = Projections.join(parts, order)
    projections.fetch_pixels = np.concatenate(pixels)[order].view
    return projections
