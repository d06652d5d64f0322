"""The report of one scene."""

import posixpath
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd
import xarray as xr
from markupsafe import Markup

from ecflow.errors import EcflowError, collected_warnings, warn
from ecflow.graph.schedulers import release_freed_memory
from ecflow.model.detections import Detections
from ecflow.model.mismatch import mismatch_of
from ecflow.model.objects import Objects, is_listed
from ecflow.model.result import BEST_TARGET, Names, Result, json_attribute
from ecflow.model.scene import Scene
from ecflow.model.targets import NO_TARGET, Gases, Spectra, recorded_kind
from ecflow.readers.stores import StoredObjects
from ecflow.report import page, plots
from ecflow.report.contents import MOST_TARGETS, STATISTICS, ReportContents
from ecflow.report.evidence import gather_evidence
from ecflow.report.ideal import ideal_tails
from ecflow.report.listing import Listing
from ecflow.report.object_list import object_listing
from ecflow.report.overview import DECADES, paint_levels, score_levels
from ecflow.report.plume_list import plume_listing
from ecflow.stages.computed import held_if_small, with_computed
from ecflow.stages.find.api import ObjectSearch
from ecflow.stages.find.options import DEFAULT_PFA, FindOptions
from ecflow.stages.identify.api import check_identifiable, identify_in
from ecflow.stages.identify.maps import ScoreMaps
from ecflow.stages.identify.options import Groups, IdentifyOptions
from ecflow.stages.inputs import with_files_open
from ecflow.stages.pictures import CHIP_SIDE, Composite, step_for
from ecflow.stages.plumes.api import check_has_plumes, plumes_in
from ecflow.stages.plumes.options import PlumeOptions
from ecflow.stages.scene_link import GivenScene, check_content, identity_of, read_surroundings, scene_of
from ecflow.stages.search import objects_in
from ecflow.storage.locations import Location, PathOrUrl, StorageOptions

Fields = dict[str, object]  # for a template

TOP, MOST_HITS = 12, 200
# Below a list of objects from a larger library, `find` searches only the maps that are shown.
MOST_TARGETS_SEARCHED = 100
# A detection's number is left out if it is nearer than this to a better one, in percent of the map's longer side.
_CROWDED = 5
_SCENE_REMEDY = "Give it with --scene (scene=)."


@dataclass(frozen=True)
class SceneReport:
    html: str
    missing_scene: str | None  # what the page leaves out for want of the scene, and why


@IdentifyOptions.document
@FindOptions.document
def write_report(
    result: xr.Dataset,
    path: PathOrUrl,
    *,
    scene: GivenScene = None,
    detections: pd.DataFrame | None = None,
    pfa: float = DEFAULT_PFA,
    detector: Names = None,
    threshold: float | None = None,
    min_pixels: int = 1,
    top: int = TOP,
    title: str | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    false_alarms: float | None = None,
    identify: bool = True,
    confusers: Spectra | PathOrUrl | None = None,
    groups: Groups | None = None,
) -> None:
    """Write one HTML page that shows a result's objects, and the evidence for them, without a network.

    The objects are those of `identify`, or for a gas the plumes of `find_plumes`, without rates unless
    `detections` has them. Below them are the detections of `find`, to which its options apply.

    Args:
        result: From `detect` or `open_scores`.
        path: A path or URL.
        scene: The scene, or its path, if it is not where the result says. Without it, the page identifies nothing,
            leaves out the colour picture, chips and spectra, and says so.
        detections: A table from `identify`, `find_plumes`, `search` or `find` to show, in place of the page's own.
        top: How many of the best rows get a chip and a spectrum.
        title: By default, the name of the scene's file.
        overwrite: Replace a file that is there.
        storage_options: For fsspec, both to read the scene and to write the page.
        identify: False shows only the detections of `find`, as a table from `find` does.

    Example:
        >>> ecflow.write_report(ecflow.open_scores("scores.zarr"), "report.html", scene="scene.hdr", top=1)
    """
    options = FindOptions(
        pfa=pfa, detector=detector, threshold=threshold, min_pixels=min_pixels, false_alarms=false_alarms
    )
    identifying = IdentifyOptions.of({"confusers": confusers, "groups": groups})
    listed = is_listed(detections)
    identify = listed or (identify and detections is None)
    if not identify and identifying.arguments():
        raise EcflowError("confusers and groups are for a page of identified objects. Leave them out.")
    Location(path, storage_options).check_vacant(overwrite)
    report = render_report(
        result,
        options,
        scene=scene,
        detections=None if listed else detections,
        objects=Objects.of(detections, result) if listed else None,
        identifying=identifying if identify else None,
        top=top,
        title=title,
        storage_options=storage_options,
    )
    if report.missing_scene:
        warn(f"{report.missing_scene} {_SCENE_REMEDY}")
    page.write_page(report.html, path, overwrite, storage_options)


def render_report(
    scores: xr.Dataset,
    options: FindOptions,
    *,
    scene: GivenScene = None,
    detections: pd.DataFrame | None = None,
    objects: Objects | None = None,
    identifying: IdentifyOptions | None = None,
    top: int,
    title: str | None = None,
    storage_options: StorageOptions = None,
) -> SceneReport:
    """The page of `write_report`. A scene that cannot be found is told in the answer, and not in a warning.

    `detections` is a table from `find`. The page leads with `objects`, or given `identifying` makes its own.
    """
    if not isinstance(top, Integral) or not 0 <= top <= MOST_HITS:
        raise EcflowError(f"top must be a whole number from 0 to {MOST_HITS}, not {top!r}.")
    if StoredObjects.of(scores) and identifying and not objects:
        objects = objects_in(scores, scene, identifying, storage_options)
    if objects and ("score" not in scores or BEST_TARGET in scores):
        alone = _listing(objects, top)
        name = title or posixpath.basename(scores.attrs.get("source", "Objects"))
        return SceneReport(page.render_page(name, page.facts_html(alone.facts) + alone.html), None)
    result = Result.of(scores)
    result.check_statistics()
    found = None if detections is None else Detections.of(detections, result)
    if found and found.calibration and 0 < (found.calibration[0].get("pfa") or 0) < 1:
        options = options.replace(pfa=found.calibration[0]["pfa"], false_alarms=None)
    # Names that the result lacks, and a given scene that does not fit, are errors that come before the work.
    ObjectSearch.of(result, options)
    given = None if scene is None else scene_of(result, scene, storage_options)

    result, missing = with_computed(Result(held_if_small(result.dataset)), STATISTICS)[0], None
    shown: tuple[Scene, Composite] | None = None
    try:
        pixels = given or scene_of(result, None, storage_options)
        composite = Composite.of(pixels)
        check_content(result, composite.sample, composite.bands)
        shown = pixels, composite
    except (EcflowError, OSError) as error:
        if given is not None:
            raise
        missing = (
            "Without the scene, nothing can be identified, and the colour picture, image chips and spectra are "
            f"left out. {error}"
        )
    notes = [f"{missing} {_SCENE_REMEDY}"] if missing else []
    if identifying and not objects and result.targets != [NO_TARGET]:
        try:
            if shown or recorded_kind(result.settings) is Gases:
                with collected_warnings():
                    objects = _found(result, shown and shown[0], identifying)
        except EcflowError as error:
            if identifying.arguments():
                raise
            notes.append(f"The objects are not identified. {error}")
    listing = objects and _listing(objects, top)
    first = listing.targets if listing else []
    if listing and found is None and len(result.targets) > MOST_TARGETS_SEARCHED:
        options = options.replace(target=list(dict.fromkeys([*first, *result.targets]))[:MOST_TARGETS])
    release_freed_memory()
    search = ObjectSearch.of(result, options)
    contents = ReportContents.of(result, search, found, first)
    release_freed_memory()

    name = posixpath.basename(result.source.location.replace("\\", "/").rstrip("/")) if result.source else ""
    size = "{:,} × {:,} pixels".format(*result.shape)
    searched = contents.objects.table["detector"].unique().tolist() or search.result.detectors
    searched = ", ".join(result.detectors if listing else searched)
    subtitle = " · ".join(filter(None, [size, f"searched with {searched}", result.dataset.attrs.get("time")]))
    body = _body(contents, search, shown, top, listing, notes)
    return SceneReport(page.render_page(title or name or "Detections", body, subtitle=subtitle), missing)


def _found(result: Result, scene: Scene | None, options: IdentifyOptions) -> Objects:
    key = identity_of(scene) if scene else ""
    if recorded_kind(result.settings) is Gases:
        check_has_plumes(result)
        return plumes_in(result, scene, PlumeOptions(rejected=True), key)
    assert scene
    check_identifiable(result)
    return identify_in(ScoreMaps(result), scene, with_files_open(options.replace(rejected=True), scene), key)


def _listing(objects: Objects, top: int) -> Listing:
    return (plume_listing if objects.facts.is_gas else object_listing)(objects, top)


def _body(
    contents: ReportContents,
    search: ObjectSearch,
    shown: tuple[Scene, Composite] | None,
    top: int,
    listing: Listing | None,
    notes: list[str],
) -> Markup:
    result, table = contents.result, contents.objects.table
    scene, composite = shown or (None, None)
    # Two sets of numbers on one page would be confused.
    top = 0 if listing else top
    hits = _hits(contents, scene, composite, top) if scene and composite and top else []
    height, width = result.shape
    step = step_for((height, width))
    # The pictures end at a whole cell.
    height, width = height + -height % step, width + -width % step
    peaks = table[["row", "col"]].head(top).to_numpy(float) * 100 / max(height, width)
    is_crowded = np.tril(np.abs(peaks[:, None] - peaks).max(axis=2) < _CROWDED, -1).any(axis=1)
    marks = [
        {
            "rank": rank,
            "target": hit["target"],
            "map": (hit["detector"], hit["target"]),
            "top": rank <= top,
            "numbered": rank <= top and not is_crowded[rank - 1],
            "left": round(100 * (hit["col"] + 0.5) / width, 3),
            "down": round(100 * (hit["row"] + 0.5) / height, 3),
        }
        for rank, hit in enumerate(table.head(plots.MOST_MARKS).to_dict("records"), 1)
    ]
    listed = table.dropna(axis="columns", how="all").drop(columns="rank", errors="ignore")
    listed.insert(0, "rank", np.arange(1, len(table) + 1))
    links = [f"#hit-{rank + 1}" if rank < len(hits) else None for rank in range(len(table))]
    return page.render(
        "scene.html",
        mismatch=mismatch_of(result.dataset),
        facts=page.facts_html((listing.facts if listing else _findings(contents, search)) | _facts(contents)),
        notes=notes,
        listing=listing and listing.html,
        findings=_findings(contents, search),
        cautions=_cautions(contents.objects),
        targets_searched=len(search.result.targets),
        targets=len(result.targets),
        count=len(table),
        table=page.table_html(listed, links={"rank": links}),
        marks=marks,
        aspect=round(width / height, 5),
        step=step,
        panels=_panels(contents),
        maps=len(result.detectors) * len(result.targets),
        colour_bar=page.picture_address(paint_levels(np.linspace(0, 1, 256)[None])),
        ticks=["1", *(f"1e-{decade}" for decade in range(2, DECADES + 1, 2))],
        run=_run(result),
        composite=composite,
        picture=composite and not listing and page.picture_address(composite.picture),
        hits=hits,
    )


def _findings(contents: ReportContents, search: ObjectSearch) -> Fields:
    calibration, options = contents.objects.calibration, search.options
    facts: Fields = {"Detections": len(contents.objects.table)}
    if options.threshold is None:
        asked = options.pfa_of_map(contents.maps[0].thresholded.pixels, search.maps)
        facts["False-alarm rate asked"] = page.probability(asked)
    else:
        facts["Score threshold"] = options.threshold
    if calibration:
        facts["False alarms expected"] = float(
            f"{sum(c['expected_false_alarms'] or 0 for c in calibration):.2g}"
        )
    return facts


def _facts(contents: ReportContents) -> Fields:
    used = contents.result.bands_used
    facts: Fields = {"Pixels scored": contents.maps[0].thresholded.pixels}
    if used is not None:
        facts["Bands used"] = f"{used.sum()} of {len(used)}"
    if steps := contents.result.settings.get("transform"):
        facts["Transform"] = f"{', '.join(steps)}; pictures and spectra are from before the transform"
    if "nu" in contents.result.dataset:
        facts["Tail weight ν"] = round(float(contents.result.dataset["nu"]), 1)
    return facts


def _cautions(objects: Detections) -> list[str]:
    return [
        f"A rate of {page.probability(c['pfa'])} is less than one in this scene's {c['pixels']:,} pixels, so the "
        "threshold is extrapolated. Real clutter may pass it more often than that."
        for c in objects.calibration
        if c["extrapolated"] and c["pfa"]
    ][:1]


def _panels(contents: ReportContents) -> list[dict[str, str | None]]:
    ideal, panels = ideal_tails(contents), []
    for one in contents.maps:
        picture, plot = (
            page.picture_address(paint_levels(score_levels(one.pooled, one.thresholded.tail))),
            None,
        )
        if one.thresholded.tail is not None:
            plot = plots.figure_address(
                plots.tail_figure(one.thresholded, ideal.get((one.detector, one.target), {}))
            )
        panels.append({"detector": one.detector, "target": one.target, "picture": picture, "plot": plot})
    return panels


def _hits(contents: ReportContents, scene: Scene, composite: Composite, top: int) -> list[Fields]:
    hits, best = [], contents.objects.table.head(top).to_dict("records")
    surroundings = read_surroundings(scene, [(hit["row"], hit["col"]) for hit in best], CHIP_SIDE)
    for rank, (hit, around) in enumerate(zip(best, surroundings, strict=True), 1):
        estimates = hit.get("alpha", np.nan), hit.get("beta", np.nan)
        seen = gather_evidence(around, scene.bands, contents.result, hit["target"], estimates)
        height, width = around.values.shape[:2]
        box = {"left": around.place[1] / width, "top": around.place[0] / height}
        box |= {"width": 1 / width, "height": 1 / height}
        numbers = {name: hit[name] for name in ("score", "pixels", "member") if hit.get(name)}
        numbers["pfa"] = page.probability(hit.get("pfa")) + (
            ", extrapolated" if hit.get("extrapolated") else ""
        )
        if pd.notna(hit.get("lon")):
            numbers |= {name: f"{hit[name]:.6f}" for name in ("lon", "lat")}
        hits.append(
            {
                "rank": rank,
                "target": hit["target"],
                "chip": page.picture_address(composite.paint(around.values[..., composite.bands])),
                "aspect": round(width / height, 5),
                "peak": "; ".join(f"{side}: {share:.2%}" for side, share in box.items()),
                "numbers": numbers,
                "plot": plots.figure_address(plots.spectra_figure(seen)),
            }
        )
    return hits


def _run(result: Result) -> Fields:
    def words(value: object) -> object:
        if isinstance(value, dict):
            return ", ".join(f"{key} {item}" for key, item in value.items())
        return ", ".join(map(str, value)) if isinstance(value, list) else value

    run = {
        "scene": result.source and result.source.location,
        **result.settings,
        "notes": "\n".join(result.notes),
    }
    run |= {"tail_priors": None, "versions": json_attribute(result.dataset, "versions")}
    return {
        name: words(value)
        for name, value in run.items()
        if value or (name == "alpha_floor" and value is False)
    }
