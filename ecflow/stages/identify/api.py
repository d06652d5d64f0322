"""`identify`: say what each object is, and list nothing where nothing is."""

import math
from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from ecflow.backgrounds.moments import Moments
from ecflow.backgrounds.whitening import loaded
from ecflow.errors import EcflowError, warn
from ecflow.graph.sampling import read_thinned
from ecflow.graph.schedulers import current_scheduler
from ecflow.model.bands import Bands
from ecflow.model.mismatch import mismatch_inputs, mismatch_of
from ecflow.model.objects import Facts, Objects, keeping_warnings
from ecflow.model.result import BEST_TARGET, SAMPLED, WILD_FLAG, Result
from ecflow.model.scene import Scene
from ecflow.model.targets import NO_TARGET, Library, Solids, Spectra, recorded_kind
from ecflow.model.targets.matching import on_bands
from ecflow.model.targets.scale import SceneUnits, on_scene_scale
from ecflow.readers.stores import StoredObjects
from ecflow.stages.calibration import as_scored
from ecflow.stages.computed import with_computed
from ecflow.stages.detect.api import statistics as scene_statistics
from ecflow.stages.detect.blocks import Inputs
from ecflow.stages.identify.fitting import Fitting, SceneStatistics, first_depth
from ecflow.stages.identify.groups import materials_of
from ecflow.stages.identify.library import MaterialLibrary
from ecflow.stages.identify.maps import ScoreMaps
from ecflow.stages.identify.options import Groups, IdentifyOptions
from ecflow.stages.identify.table import identified_objects
from ecflow.stages.inputs import with_files_open
from ecflow.stages.pictures import with_pictures
from ecflow.stages.scene_link import GivenScene, check_content, identity_of, scene_of
from ecflow.storage.locations import PathOrUrl, StorageOptions
from ecflow.storage.objects import read_facts, read_objects

# Raise it with any change that moves the list, so that workflows identify their objects again.
RECIPE_VERSION = 1
# Bands without wavelengths are taken to be evenly spread over this range, in nm.
USUAL_RANGE = (400.0, 2400.0)
_STATISTICS = ("mean", "covariance", "count", "band_used")
_CHECKED_SIDE = 256


@IdentifyOptions.document
@keeping_warnings
def identify(
    result: xr.Dataset,
    *,
    scene: GivenScene = None,
    confusers: Spectra | PathOrUrl | None = None,
    groups: Groups | None = None,
    rejected: bool = False,
    min_evidence: float = 0.0,
    min_fit: float = 0.25,
    storage_options: StorageOptions = None,
) -> pd.DataFrame:
    """List the objects in a result, each under the name of the material that explains it, best first.

    The highest pixels of every map are fitted against the targets, the confusers and "something else". Pixels of
    one material that touch are one object, and an object that needs several materials gets a row for each.

    Args:
        result: From `detect` or `open_scores`, whole or sliced. Rows and columns count from its first pixel.
        scene: The scene that was scored, or its path. By default it is found again.
        storage_options: For fsspec, to reach the scene.

    Returns:
        A GeoDataFrame with a row for each object and material: `id, target, row, col, x, y, lon, lat, pixels,
        fraction, fraction_error, fit, evidence, runner_up, margin, spectrum, score, pfa, geometry`, and with
        `rejected` also `reason`, which is empty in the rows that passed.
        ``attrs["smallest_fractions"]`` gives the fraction from which each material would be listed.
        If scores are wrong, ``attrs["mismatch"]`` says why, as in `find`.

    Example:
        >>> objects = ecflow.identify(ecflow.open_scores("scores.zarr"), scene="scene.hdr")
        >>> objects[["target", "row", "col"]].values.tolist()
        [['mineral', 7, 11]]
    """
    options = IdentifyOptions.of(locals(), "result", "scene", "storage_options")
    objects = objects_of(result, scene, options, storage_options)
    if objects.facts.mismatch:
        warn(objects.facts.mismatch["message"])
    return objects.table(rejected)


def objects_of(
    result: xr.Dataset, scene: GivenScene, options: IdentifyOptions, storage_options: StorageOptions
) -> Objects:
    """Those that a workflow stored with the result, or else new ones, by default with that workflow's options."""
    key = None
    if stored := StoredObjects.of(result):
        objects = read_objects(stored.file)
        if stored.are_those_of(result) and not objects.facts.is_gas:
            asked, used = options.arguments(), objects.facts.options
            if asked.keys() <= {"rejected"} and (
                "rejected" in used or not asked or "target_spectrum" not in result
            ):
                return objects
            key = objects.facts.scene
    options = with_stored_options(options, result)
    if isinstance(result, xr.Dataset) and (BEST_TARGET in result or (stored and "score" not in result)):
        raise EcflowError(
            "This store keeps its objects, but not the maps from which to list them with other options. Run its "
            "workflow again, with those options under identify."
        )
    scores = Result.of(result)
    check_identifiable(scores)
    try:
        found = scene_of(scores, scene, storage_options)
    except EcflowError as error:
        remedy = " Give the scene that was scored with scene= (--scene)." * (scene is None)
        raise EcflowError(f"identify reads the scene's spectra. {error}{remedy}") from None
    if scene is not None and not scores.settings.get("transform"):
        scores = with_computed(scores, _STATISTICS)[0]
        bands = np.flatnonzero(scores.dataset["band_used"].values)[:1].tolist()
        check_content(scores, read_thinned(found.cube, -(-max(found.shape) // _CHECKED_SIDE), bands), bands)
    return identify_in(ScoreMaps(scores), found, with_files_open(options, found), key or identity_of(found))


def _recorded(options: IdentifyOptions, targets: list[str], confusers: pd.DataFrame) -> dict[str, object]:
    """As JSON, with the groups and confusers as they were settled."""
    record = options.arguments()
    if options.groups is not None:
        names = [*targets, *confusers.index]
        record["groups"] = dict(zip(names, materials_of(names, options.groups), strict=True))
    if options.confusers is not None:
        record["confusers"] = {name: spectrum.tolist() for name, spectrum in confusers.iterrows()}
    return record


def with_stored_options(given: IdentifyOptions, result: xr.Dataset) -> IdentifyOptions:
    """Those that were given, and for the rest those of the workflow that stored the result, if one did."""
    stored = StoredObjects.of(result)
    facts = stored and read_facts(stored.file)
    options = dict(facts.options) if facts and not facts.is_gas else {}
    if groups := options.get("groups"):
        options["groups"] = pd.DataFrame(groups.items(), columns=["name", "class"])
    if confusers := options.get("confusers"):
        spectra = np.array([*confusers.values()], float)
        options["confusers"] = xr.DataArray(
            spectra, {"target": [*confusers]}, ("target", "band"), attrs={"scale": 1}
        )
    return IdentifyOptions.of(options | given.arguments())


def check_identifiable(result: Result) -> None:
    if recorded_kind(result.settings) is not Solids:
        raise EcflowError("identify is for solid materials. For a gas, use find_plumes.")
    result.check_statistics()
    dataset = result.dataset
    if missing := [name for name in (*_STATISTICS, "target_spectrum") if name not in dataset]:
        raise EcflowError(
            f"identify needs the whole Dataset from detect, and this one lacks {', '.join(missing)}."
        )
    if result.settings.get("detectors") == ["rx"] and result.targets == [NO_TARGET]:
        raise EcflowError("The result has no targets to identify. List its anomalies with find.")


def identify_in(maps: ScoreMaps, scene: Scene, options: IdentifyOptions, key: str) -> Objects:
    """For the scene of the maps, and options whose files are open. The ids are made from `key`."""
    result = maps.result
    settings, as_measured = result.settings, result.untransformed
    scene = as_scored(scene, as_measured.dataset)
    unscored = scene.layer(maps.unscored(), "mask") if settings.get("mask") else None
    source, is_whole = result.dataset, not any(map(settings.get, ("statistics", "exclude")))
    held = np.full(result.shape[0], is_whole)
    if SAMPLED in source:
        held &= source[SAMPLED].values.astype(bool)
    if settings.get("transform"):
        # A transform may bend mixtures and hide features, so the spectra are fitted as they were measured.
        in_its_bands = scene.to_dataset().assign_coords(good_band=("band", as_measured.bands_used))
        source, held = scene_statistics(in_its_bands, mask=unscored), np.ones_like(held)
    # Deep enough for any set of bands that most targets share. Other maps, and crowded ones, are read again.
    sought, lists = len(result.targets), maps.maps_per_target
    keep = first_depth(math.prod(result.shape), math.ceil(sought * 2 / 3), lists, sought * lists) + 1
    nu = result.dataset["nu"].data if "nu" in result.dataset else np.nan
    spectra = as_measured.dataset["target_spectrum"].transpose("target", ...).data
    lazy = maps.highest(keep, range(sought)), nu, spectra, *(source[name].data for name in _STATISTICS)
    result, has_wild, scores, nu, spectra, mean, covariance, count, used = with_computed(
        result, mismatch_inputs(result.dataset), maps.has_wild_pixels(), *lazy
    )
    maps.remember(scores, float(nu))
    if has_wild:
        wild = scene.layer(maps.quality() == WILD_FLAG, "quality").persist(scheduler=current_scheduler().get)
        scene = replace(scene, cube=da.where(wild[..., None], np.float32(np.nan), scene.cube))
    used, count = np.asarray(used, bool), int(count)

    wavelengths = _wavelengths(scene.bands, used)
    covariance = loaded(covariance[np.ix_(used, used)], float(settings.get("loading") or 0))
    # A crop of the result is judged as the whole is. Borrowed or sampled statistics do not count its pixels.
    searched = scores[0, 0].count if settings.get("statistics") or settings.get("sample") else count
    statistics = SceneStatistics(wavelengths, Moments(count, mean[used], covariance * count), searched, held)
    targets = pd.DataFrame(spectra[:, used], result.targets)
    units = SceneUnits(scene.bands, used, mean[used], covariance)
    confusers = _confusers(options.confusers, scene, used, units if settings.get("rescale") else None)
    library = MaterialLibrary.of(targets, confusers, options.groups, wavelengths)
    least = -np.inf if options.rejected else options.min_evidence
    fits = Fitting(maps, Inputs(scene, used, unscored), statistics, library, least).run(scores)
    on_all_bands = confusers.set_axis(np.flatnonzero(used), axis=1).reindex(columns=range(len(used)))
    facts = Facts(
        key,
        result.shape,
        wavelengths=None if scene.bands.wavelengths is None else np.asarray(scene.bands.wavelengths).tolist(),
        mismatch=mismatch_of(result.dataset),
        options=_recorded(options, result.targets, on_all_bands),
    )
    return with_pictures(identified_objects(result, maps, library, fits, options, facts, used), scene, used)


def _wavelengths(bands: Bands, used: np.ndarray) -> np.ndarray:
    known = bands.wavelengths is not None and np.isfinite(bands.wavelengths[used]).all()
    return np.asarray(bands.wavelengths if known else np.linspace(*USUAL_RANGE, bands.count))[used]


def _confusers(
    given: Spectra | None, scene: Scene, used: np.ndarray, units: SceneUnits | None
) -> pd.DataFrame:
    if given is None:
        return pd.DataFrame(np.empty((0, used.sum())))
    try:
        if Library.of(given).kind is not Solids:
            raise EcflowError("They must be solids, as the targets are.")
        library = Library.of(given)
        spectra = on_scene_scale(library, units) if units else on_bands(library.parts, scene.bands)
    except EcflowError as error:
        raise EcflowError(f"confusers: {error}") from None
    return pd.DataFrame(spectra.values[:, used], spectra["target"].values.tolist())
