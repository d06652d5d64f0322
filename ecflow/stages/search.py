"""Searching one scene. Python returns what `search_scene` gives, and a workflow stores it."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ecflow.errors import AccessRefused, ChangedInput, EcflowError, NoBackground, suggest, warn
from ecflow.graph.progress import Step, progress_bar, report
from ecflow.graph.schedulers import showing_progress
from ecflow.model.digest import digest
from ecflow.model.groups import table_path
from ecflow.model.objects import Objects, Series, keeping_warnings
from ecflow.model.opening import SceneOptions, SpectraOptions
from ecflow.model.options import Options
from ecflow.model.result import Result, json_attribute
from ecflow.model.scene import Scene, SceneLike
from ecflow.model.targets import Anomalies, Gases, Library, Solids, Spectra, recorded_kind
from ecflow.model.targets.gases import may_widen, widened
from ecflow.readers import open_scene, open_targets
from ecflow.readers.band_values import with_values
from ecflow.stages.anomalies import anomalies_in, check_anomaly_options
from ecflow.stages.atmosphere import corrected, needs_correction
from ecflow.stages.computed import held_if_small
from ecflow.stages.detect.api import plan_of
from ecflow.stages.detect.detection import build_result
from ecflow.stages.detect.fitted_run import FittedRun
from ecflow.stages.detect.options import DetectOptions
from ecflow.stages.detect.plan import Plan, check_detection
from ecflow.stages.identify.api import check_identifiable, objects_of
from ecflow.stages.identify.material_maps import material_maps
from ecflow.stages.identify.options import IdentifyOptions
from ecflow.stages.identify.scenes import Identification
from ecflow.stages.inputs import with_files_open
from ecflow.stages.plumes.api import check_has_plumes, plumes_in, plumes_of
from ecflow.stages.plumes.options import PlumeOptions
from ecflow.stages.scene_link import GivenScene, identity_of
from ecflow.stages.sites.change import with_changes
from ecflow.stages.stacks import Stack, each_warning_once
from ecflow.storage.locations import PathOrUrl, StorageOptions, is_path
from ecflow.transforms.chain import calibration_in, choose_transforms

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

# With fewer pixels than this for each band, a wide window adds more noise than it takes clutter away.
PIXELS_TO_WIDEN = 20
_FOR_MAPS = {"groups", "confusers", "mask", "bands", "transform", "reference_regions", "reference_spectra"}


@dataclass(frozen=True, eq=False)
class Search:
    """What is sought and how, decoded and checked."""

    targets: Library
    detecting: DetectOptions
    listing: IdentifyOptions | PlumeOptions

    def plan(self, scene: Scene, may_be_radiance: bool = True) -> Plan:
        targets = self.targets
        # Only a covariance pooled over a large scene has pixels enough for the wide window.
        is_pooled = targets.kind is Gases and self.detecting.background_name == "pooled"
        is_large = math.prod(scene.shape) >= PIXELS_TO_WIDEN * scene.bands.count
        if is_pooled and is_large and all(map(may_widen, targets.parts)):
            targets = Library(Gases, [widened(gas) for gas in targets.parts])
        options = self.detecting
        may_convert = may_be_radiance and options.rescale and not calibration_in(options.transform)
        if targets.kind is Solids and may_convert and needs_correction(scene, targets):
            scene = corrected(scene, options)
            warn(scene.notes[-1])
        return plan_of(scene, targets, options)


@dataclass(frozen=True, eq=False)
class Found:
    result: xr.Dataset  # the statistics and the lazy maps, as from `detect`
    run: FittedRun | None  # not of a gas. From it, other maps cost one read of the scene
    objects: Objects
    searched: np.ndarray | None = None  # true for each pixel that was, if that is at hand


#: Takes a scene and the options as a user gives them.
Decoder = Callable[[Any, Mapping[str, Any]], tuple[Scene, Search]]
#: Stores a lazy result, and gives it back as it is stored.
Keep = Callable[[xr.Dataset, FittedRun | None], xr.Dataset]


def search_scene(scene: Scene, search: Search, key: str, keep: Keep | None = None) -> Found:
    """The objects' ids are made from `key`."""
    plan = search.plan(scene)
    if search.targets.kind is Solids:
        assert isinstance(search.listing, IdentifyOptions)
        try:
            run = FittedRun.of(plan)
        except NoBackground:
            if not (ready := Identification.without_background(plan, search.listing)):
                raise
        else:
            scored = Result.of(keep(run.result, run) if keep else run.result)
            check_identifiable(scored)
            ready = Identification.of(scored, scene, run)
        return Found(ready.result.dataset, ready.run, *ready.objects(search.listing, key))
    if isinstance(search.listing, IdentifyOptions):
        run = FittedRun.of(plan)
        ready = Identification.of(Result.of(keep(run.result, None) if keep else run.result), scene, run)
        return Found(ready.result.dataset, run, anomalies_in(ready, search.listing, key))
    result = keep(build_result(plan), None) if keep else held_if_small(build_result(plan))
    check_has_plumes(Result.of(result))
    return Found(result, None, plumes_in(Result.of(result), scene, search.listing, key))


def objects_in(
    result: xr.Dataset, scene: GivenScene, options: IdentifyOptions, storage_options: StorageOptions
) -> Objects:
    """As `identify` lists them, or for a gas `find_plumes`."""
    if recorded_kind(json_attribute(result, "settings")) is Gases:
        return plumes_of(result, scene, PlumeOptions(), storage_options)
    return objects_of(result, scene, options, storage_options)


def with_search_defaults(
    given: Mapping[str, Any], targets: Library, confusers: object = None
) -> dict[str, Any]:
    """The options of `detect` for a search. Detectors that suppress confusers are given those too."""
    checked = DetectOptions.of(given)
    options = dict(targets.kind.search_defaults)
    if any(detector.recipe.suppresses for detector in check_detection(checked, targets)):
        options["coverage"] = "shared"
        if confusers is not None:
            options["confusers"] = confusers
    if choose_transforms(checked.transform):
        options["coverage"] = "shared"
    if checked.has_saved_background:
        options.pop("refits", None)
    return options | dict(given)


@keeping_warnings
def search(
    scene: SceneLike | PathOrUrl,
    targets: Spectra | PathOrUrl | list[Spectra | PathOrUrl] | None = None,
    *,
    storage_options: StorageOptions = None,
    **options: object,
) -> "GeoDataFrame":
    """Say what is where in one scene: `detect` and `identify` in one step, without storing the score maps.

    Unlike `detect`, it scores each target on the bands that it covers, so a short spectrum costs the others nothing.
    It brings reflectance as 0–1, percent or 0–10,000 to one scale, where the values leave no doubt. For reflectance
    spectra it turns a scene of radiance into `reflectance`, and says so.
    For a gas from `gas_target` it ends with `find_plumes`, after a run with the `pooled` background, `albedo`, two
    `refits` and, for methane, the wide window.

    Args:
        scene: A path or URL, or anything that `detect` takes.
        targets: The path of a spectrum or a library, anything that `detect` takes, or a list of these. With
            none, the objects are the scene's anomalies.
        storage_options: For fsspec, to reach the scene and the targets.
        options: Any of `identify` (such as `groups`, `confusers` and `rejected`) or for a gas of `find_plumes`,
            of `detect` (such as `mask` and `bands`), of `open_scene`, and `names` and `layout` of `open_targets`,
            whose `scale` and `wavelengths` are `target_scale` and `target_wavelengths` here.

    Returns:
        The objects, best first, as `identify` or `find_plumes` gives them. A scene with a dimension `time` is
        searched date by date, and its table has `time`. If it lies on the map, each row also has its `site`, and
        that site's `change`: new, gone, lasting or unsure.

    Example:
        >>> objects = ecflow.search("scene.hdr", "target.csv")
        >>> objects[["target", "row", "col"]].values.tolist()
        [['mineral', 7, 11]]
    """
    decoded = _decoder("search", targets, storage_options, options)
    if stack := Stack.of(scene, fewest=1):
        with each_warning_once(), progress_bar():
            return _search_dates(stack, decoded, options).table(bool(options.get("rejected")))
    opened, settings = decoded(scene, options)
    with showing_progress():
        objects = search_scene(opened, settings, identity_of(opened)).objects
    return objects.table(settings.listing.rejected)


def _search_dates(stack: Stack, decoded: Decoder, options: Mapping[str, Any]) -> Series:
    """A date that cannot be searched, as one under cloud, is left out."""
    found: dict[str, tuple[Hashable, Objects]] = {}
    scenes = {}
    faults = []
    count = len(stack.times)
    for number, (time, date) in enumerate(zip(stack.times, stack.dates(options), strict=True)):
        report(Step("searching", number, count, f"{number:,} of {count:,} dates"))
        scene, settings = decoded(*date)
        key = identity_of(scene)
        key = digest(key, len(found)) if key in found else key
        try:
            objects = search_scene(scene, settings, key).objects
        except (AccessRefused, ChangedInput):
            raise
        except EcflowError as error:
            faults.append(error)
            warn(f"The date {time} is left out. {error}")
        else:
            found[key] = time, objects
            scenes[key] = scene, settings.detecting.mask
    if not found:
        raise faults[0]
    return with_changes(Series.of(found.values()), scenes)


def map_materials(
    scene: SceneLike | PathOrUrl,
    targets: Spectra | PathOrUrl | list[Spectra | PathOrUrl],
    *,
    storage_options: StorageOptions = None,
    **options: object,
) -> xr.Dataset:
    """Name the materials of every pixel by its own absorptions, lazily. It needs no statistics of the scene.

    Args:
        scene: Reflectance with wavelengths, as for `search`. It may also be one spectrum, or a row of them.
        targets: As for `search`.
        storage_options: For fsspec, to reach the scene and the targets.
        options: As for `search`: `groups`, `confusers`, `mask`, `bands`, and those that open the scene and the targets.

    Returns:
        A lazy Dataset on (rank, y, x), with up to three materials for each pixel. `material` is an index into
        ``material.attrs["names"]``, or −1 for nothing, and `tied` is another that the data cannot tell from it.
        `fit` and `depth` are those of the absorptions. `fraction` is the share of the pixel that the library's spectrum
        must cover to give them. `write` and `export` take it.

    Example:
        >>> maps = ecflow.map_materials("scene.hdr", "target.csv")
        >>> maps["material"].attrs["names"], maps["material"].dims
        (['mineral'], ('rank', 'y', 'x'))
    """
    for name in (
        DetectOptions.declared().keys() | IdentifyOptions.declared().keys()
    ) & options.keys() - _FOR_MAPS:
        raise EcflowError(f"map_materials has no option {name!r}, as it uses no detector and lists nothing.")
    decoded = _decoder("map_materials", targets, storage_options, options)

    def maps_of(date: object, own: Mapping[str, Any]) -> xr.Dataset:
        opened, settings = decoded(date, own)
        if settings.targets.kind is not Solids or not isinstance(settings.listing, IdentifyOptions):
            raise EcflowError("map_materials is for solid materials. For a gas or for anomalies, use search.")
        # Only pixels can show that a scene which states nothing is radiance, and none are read yet.
        return material_maps(settings.plan(opened, opened.bands.quantity == "radiance"), settings.listing)

    stack = Stack.of(scene)
    return stack.mapped(maps_of, options) if stack else maps_of(scene, options)


def _decoder(
    function: str, targets: Any, storage_options: StorageOptions, options: dict[str, Any]
) -> Decoder:
    """It opens the targets, whose options leave `options`."""
    selecting = _taken(options, SpectraOptions, *SceneOptions.declared())
    for name in ("scale", "wavelengths"):
        if (value := options.pop(f"target_{name}", None)) is not None:
            selecting[name] = value
    library = _open_library(targets, selecting, options.get("groups"), storage_options)
    return partial(_decoded, function, library, storage_options)


def _decoded(
    function: str, library: Library, storage_options: StorageOptions, scene: Any, given: Mapping[str, Any]
) -> tuple[Scene, Search]:
    options = dict(given)
    kind = PlumeOptions if library.kind is Gases else IdentifyOptions
    listing = kind.of(_taken(options, kind))
    if library.kind is Anomalies:
        check_anomaly_options(listing)
    detecting = _taken(options, DetectOptions)
    opening = _taken(options, SceneOptions)
    for name in options:
        known = [
            name for stage in (kind, DetectOptions, SceneOptions, SpectraOptions) for name in stage.declared()
        ]
        raise EcflowError(f"{function} has no option {name!r}.{suggest(name, known)}")
    if isinstance(scene, xr.DataArray) and scene.ndim < 3 and "wavelength" in scene.coords:
        scene = _as_rows(scene)
    if is_path(scene):
        scene = open_scene(scene, storage_options=storage_options, **opening)
    else:
        bands = SceneOptions.of({name: opening.pop(name, None) for name in ("wavelengths", "fwhm")})
        _refuse_opening(opening, "a scene")
        if bands.arguments():
            scene = Scene.of(scene).with_bands(with_values(bands, lambda _: storage_options)).to_dataset()
    opened = Scene.of(scene)
    listing = with_files_open(listing, opened)
    detecting = with_search_defaults(detecting, library, getattr(listing, "confusers", None))
    return opened, Search(library, with_files_open(DetectOptions.of(detecting), opened), listing)


def _as_rows(spectra: xr.DataArray) -> xr.DataArray:
    """One spectrum, or a series of them such as a drill core, as a scene of one column."""
    (band,) = spectra["wavelength"].dims
    values = spectra.transpose(..., band).data.reshape(-1, 1, spectra.sizes[band])
    along = {
        name: ("band", own.values, own.attrs) for name, own in spectra.coords.items() if own.dims == (band,)
    }
    return xr.DataArray(values, along, ("y", "x", "band"), attrs=spectra.attrs)


def _taken(options: dict[str, Any], stage: type[Options], *but: str) -> dict[str, Any]:
    """Those that the stage declares, which leave `options`."""
    return {name: options.pop(name) for name in stage.declared() if name in options and name not in but}


def _open_library(
    targets: Any, options: Mapping[str, Any], groups: Any, storage_options: StorageOptions
) -> Library:
    parts = targets if isinstance(targets, list | tuple) else [targets]
    if not any(map(is_path, parts)):
        _refuse_opening(options, "targets")
        return Library.of(targets)
    options = with_classes(options, groups)
    return Library.of(
        [
            open_targets(part, storage_options=storage_options, **options) if is_path(part) else part
            for part in parts
        ]
    )


def with_classes(options: Mapping[str, Any], groups: Any) -> dict[str, Any]:
    """The options of `open_targets`, with a table of classes if `names` may select one of those."""
    is_table = isinstance(groups, pd.DataFrame) or table_path(groups)
    return {**options, "groups": groups} if is_table and options.get("names") else dict(options)


def _refuse_opening(options: Mapping[str, object], what: str) -> None:
    if options:
        raise EcflowError(
            f"{min(options)} is for {what} that search opens itself. Give a path, or leave it out."
        )
