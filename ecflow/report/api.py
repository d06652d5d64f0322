"""`write_report`: the page of a table, or of a result."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from numbers import Integral

import numpy as np
import pandas as pd
import xarray as xr

from ecflow.errors import EcflowError, noted_warnings, warn
from ecflow.model.detections import checked_detections
from ecflow.model.digest import digest
from ecflow.model.mismatch import mismatch_of
from ecflow.model.objects import Objects, Series, is_listed, is_rejected, with_geometry
from ecflow.model.result import Names, Result
from ecflow.model.scene import Scene
from ecflow.model.targets import NO_TARGET, Gases, Spectra, recorded_kind
from ecflow.readers import open_scene
from ecflow.readers.stores import StoredObjects
from ecflow.report.evidence import with_evidence, with_ids
from ecflow.report.page import Page, numbered, title_of, within_limits, write_page
from ecflow.report.score_maps import STATISTICS, ShownScores
from ecflow.stages.computed import held_if_small, with_computed
from ecflow.stages.find.api import ObjectSearch
from ecflow.stages.find.options import DEFAULT_PFA, FindOptions
from ecflow.stages.identify.options import Groups, IdentifyOptions
from ecflow.stages.pictures import Composite
from ecflow.stages.scene_link import GivenScene, check_content, scene_of
from ecflow.stages.search import objects_in
from ecflow.stages.sites.change import changes_in_words
from ecflow.storage.locations import Location, PathOrUrl, StorageOptions, is_path


@IdentifyOptions.document
@FindOptions.document
def write_report(
    result: xr.Dataset | pd.DataFrame,
    path: PathOrUrl,
    *,
    scene: GivenScene = None,
    detections: pd.DataFrame | None = None,
    pfa: float = DEFAULT_PFA,
    detector: Names = None,
    threshold: float | None = None,
    min_pixels: int = 1,
    top: int = 12,
    title: str | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    false_alarms: float | None = None,
    identify: bool = True,
    confusers: Spectra | PathOrUrl | None = None,
    groups: Groups | None = None,
) -> None:
    """Write one HTML page with a map, a table and the evidence for each object. It needs no network.

    Of a result, it shows the objects of `identify`, or for a gas the plumes of `find_plumes`. Where there can be
    none, or where you give an option of `find`, it shows the detections of `find` and the best score maps.

    Args:
        result: A table from `search`, `identify` or `find_plumes`, however it was filtered. Or a result from
            `detect` or `open_scores`.
        path: A path or URL.
        scene: The scene or its path, for a result that cannot find it or a table that was read from a file.
            Without it, those get a page with no pictures and spectra.
        detections: A table from `identify`, `find_plumes`, `search` or `find` to show, in place of the result's own.
        top: How many of the best rows in view carry their number on the map.
        title: By default, the name of the scene's file.
        overwrite: Replace a file that is there.
        storage_options: For fsspec, both to read the scene and to write the page.
        identify: False shows only the detections of `find`, as a table from `find` does.

    Example:
        >>> ecflow.write_report(ecflow.search("scene.hdr", "target.csv"), "report.html")
    """
    finding = FindOptions(
        pfa=pfa, detector=detector, threshold=threshold, min_pixels=min_pixels, false_alarms=false_alarms
    )
    identifying = IdentifyOptions.of({"confusers": confusers, "groups": groups})
    is_table = isinstance(result, pd.DataFrame)
    if not isinstance(top, Integral) or top < 0:
        raise EcflowError(f"top must be a whole number of 0 or more, not {top!r}.")
    if is_table and (
        detections is not None or finding.arguments() or identifying.arguments() or not identify
    ):
        raise EcflowError(
            "A table is shown as it is. Filter it, and leave out the options that list a result."
        )
    identify = is_listed(detections) or (identify and detections is None)
    if not identify and identifying.arguments():
        raise EcflowError("confusers and groups are for a page of identified objects. Leave them out.")
    file = Location(path, storage_options)
    file.check_vacant(overwrite)
    with noted_warnings() as warnings:
        if isinstance(result, pd.DataFrame):
            page = table_page(result, scene, storage_options)
        else:
            asked = identifying if identify else None
            page = _result_page(result, scene, detections, finding, asked, storage_options)
    page.say("warning", warnings)
    page.top = int(top)
    page.title = title or page.title
    write_page(page.html(), file, overwrite)


def table_page(table: pd.DataFrame, scene: GivenScene = None, storage_options: StorageOptions = None) -> Page:
    table = with_ids(table)
    if series := Series.behind(table):
        return _series_page(table, series)
    if Objects.behind(table):
        return page_of(Objects.of(table), Objects.behind(table))
    if scene is not None:
        pixels = Scene.of(open_scene(scene, storage_options=storage_options) if is_path(scene) else scene)  # type: ignore[arg-type]
        if "scene" in table and table["scene"].nunique() > 1:
            raise EcflowError("The table holds several scenes. Keep the rows of the one that you give.")
        return page_of(
            Objects.of(table, pixels.to_dataset()), None, partial(with_evidence, scene=pixels, result=None)
        )
    Objects.of(table.iloc[:0])  # refuses what is no table of ours
    shown = within_limits(numbered(table))
    listed = table[~is_rejected(table)]
    page = Page(title_of(table), listed["target"], shown)
    page.lists[title_of(table)] = []
    page.totals[title_of(table)] = len(listed)
    page.say("note", ["This table does not lead back to a search, so it has no pictures and spectra."])
    for name, objects in _by_scene(shown):
        page.add_objects(objects, page.add_scene(replace(objects.facts, name=name)))
    return page


def _series_page(table: pd.DataFrame, series: Series) -> Page:
    whole = series.rows
    rows = with_geometry(table)
    rows = (
        rows
        if is_rejected(rows).any()
        else pd.concat([rows, whole[is_rejected(whole)].drop(columns="scene")])
    )
    shown = within_limits(numbered(rows, whole))
    dates = dict(iter(shown.groupby(shown["id"].map(whole.set_index("id")["scene"]))))
    page = Page(title_of(table), whole["target"][~is_rejected(whole)], shown, len(dates))
    page.summary = [f"{len(series.dates):,} dates"]
    page.reviews["project"] = digest([objects.facts.scene for objects in series.dates])
    page.lists[title_of(table)] = []
    rejected = int(is_rejected(rows).sum())
    page.totals = {title_of(table): len(rows) - rejected, "Rejected": rejected}
    for objects in [own for own in series.dates if own.facts.scene in dates] or series.dates[-1:]:
        scene = page.add_scene(replace(objects.facts, name=objects.facts.time or "", material_picture=""))
        page.add_objects(replace(objects, rows=dates.get(objects.facts.scene, shown)), scene)
    if series.history is not None and {"site", "change"} <= set(table):
        page.add_history(series.history, shown)
        page.summary += changes_in_words(table.drop_duplicates("site")["change"])
    return page


def _by_scene(table: pd.DataFrame) -> Iterator[tuple[str, Objects]]:
    for name, rows in table.groupby(table.get("scene", np.full(len(table), "")), sort=False, dropna=False):
        parts = [rows] if _lie_on_one_grid(rows) else [rows.iloc[[at]] for at in range(len(rows))]
        yield from ((str(name), Objects.of(part)) for part in parts)


def _lie_on_one_grid(rows: pd.DataFrame) -> bool:
    """Whether they are about as far apart on the ground as in pixels. Joined tables of several scenes are not."""
    first = Objects.of(rows.iloc[:1]).facts
    if first.corners is None:
        return True
    origin, *ends = np.array(first.corners)
    to_pixels = np.linalg.pinv((ends - origin) / np.flip(first.shape)[:, None])
    degrees, pixels = (rows[pair].to_numpy(float) for pair in (["lon", "lat"], ["col", "row"]))
    on_the_ground = np.hypot(*(((degrees - degrees[0] + 180) % 360 - 180) @ to_pixels).T)
    return np.allclose(on_the_ground, np.hypot(*(pixels - pixels[0]).T), rtol=0.5, atol=5)


def page_of(
    objects: Objects,
    whole: Objects | None = None,
    completed: Callable[[Objects], Objects] | None = None,
    layers: dict[str, np.ndarray] | None = None,
) -> Page:
    """Of one scene. `whole` is the list of which the objects are a part. `completed` gives them their evidence."""
    whole = whole or objects
    rows = objects.rows if len(objects.rejected) else pd.concat([objects.rows, whole.rejected])
    shown = replace(objects, rows=within_limits(numbered(rows, None if whole is objects else whole.rows)))
    shown = completed(shown) if completed else shown
    page = Page(shown.facts.name or title_of(rows), whole.listed["target"], shown.rows)
    page.summary = ["{:,} × {:,} pixels".format(*shown.facts.shape), *filter(None, [shown.facts.time])]
    page.reviews["project"] = shown.facts.scene or page.title
    page.totals = {title_of(rows): len(objects.listed), "Rejected": len(rows) - len(objects.listed)}
    page.add_objects(shown, page.add_scene(shown.facts, layers))
    return page


def _result_page(
    scores: xr.Dataset,
    scene: GivenScene,
    table: pd.DataFrame | None,
    finding: FindOptions,
    identifying: IdentifyOptions | None,
    storage_options: StorageOptions,
) -> Page:
    objects = whole = None
    if table is not None and is_listed(table):
        objects = Objects.of(table, scores)
        whole = Objects.behind(table)
        table = None
    elif identifying and StoredObjects.of(scores):
        objects = whole = objects_in(scores, scene, identifying, storage_options)
    if objects and ("score" not in scores or (whole and not finding.arguments())):
        return page_of(objects, whole)

    result = Result.of(scores)
    result.check_statistics()
    given = None if table is None else checked_detections(table, result)
    # Names that the result lacks, and a given scene that does not fit, are errors that come before the work.
    ObjectSearch.of(result, finding)
    pixels = None if scene is None else scene_of(result, scene, storage_options)
    result = with_computed(Result(held_if_small(result.dataset)), STATISTICS)[0]
    pixels = checked_scene(result, pixels, storage_options)
    if identifying and not objects:
        objects = whole = _identified(result, scene, pixels is not None, identifying, storage_options)
    completed = partial(with_evidence, scene=pixels, result=result) if pixels else None
    if objects and not finding.arguments():
        return page_of(objects, whole, None if whole else completed)

    maps = ShownScores.of(result, ObjectSearch.of(result, finding), given)
    if not objects:
        return detections_page(maps, completed)
    page = page_of(objects, whole, None if whole else completed, maps.layers())
    found = Objects.of(within_limits(numbered(with_ids(maps.objects))), result.dataset)
    page.add_objects(completed(found) if completed else found, 0)
    page.totals["Detections"] = len(maps.objects)
    page.say("note", _calibration(maps.objects))
    return page


def detections_page(maps: ShownScores, completed: Callable[[Objects], Objects] | None) -> Page:
    grid = maps.result.dataset
    found = Objects.of(with_ids(maps.objects), grid)
    found = replace(found, facts=replace(found.facts, mismatch=mismatch_of(grid)))
    page = page_of(found, None, completed, maps.layers())
    page.say("note", _calibration(maps.objects))
    return page


def checked_scene(result: Result, given: Scene | None, storage_options: StorageOptions) -> Scene | None:
    """The given one, or else the result's own. If that cannot be found, it is None with a warning."""
    try:
        scene = given or scene_of(result, None, storage_options)
        composite = Composite.of(scene, longest_side=256)
        check_content(result, composite.sample, composite.bands)
    except (EcflowError, OSError) as error:
        if given is not None:
            raise
        warn(
            "Without the scene, nothing can be identified, and the pictures and spectra are left out. "
            f"{error} Give it with --scene (scene=)."
        )
        return None
    return scene


def _identified(
    result: Result,
    scene: GivenScene,
    has_scene: bool,
    options: IdentifyOptions,
    storage_options: StorageOptions,
) -> Objects | None:
    if result.targets == [NO_TARGET] or not (has_scene or recorded_kind(result.settings) is Gases):
        return None
    try:
        return objects_in(result.dataset, scene, options, storage_options)
    except EcflowError as error:
        if options.arguments():
            raise
        warn(f"The objects are not identified. {error}")
        return None


def _calibration(found: pd.DataFrame) -> list[str]:
    maps = [one for one in found.attrs.get("calibration") or [] if one["pfa"]]
    if not maps:
        return []
    expected = sum(one["expected_false_alarms"] or 0 for one in maps)
    text = f"At a false-alarm rate of {maps[0]['pfa']:.2g}, about {expected:.2g} detections are expected by chance."
    if any(one["extrapolated"] for one in maps):
        text += " The scene has too few pixels to show that rate, so real clutter may pass more often."
    return [text]
