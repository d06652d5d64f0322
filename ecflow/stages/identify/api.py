"""`identify`: say what each object and deposit is, and list nothing where nothing is."""

import numpy as np
import pandas as pd
import xarray as xr

from ecflow.errors import EcflowError, warn
from ecflow.graph.sampling import read_thinned
from ecflow.model.objects import Objects, keeping_warnings
from ecflow.model.result import BEST_TARGET, Result
from ecflow.model.targets import NO_TARGET, Solids, Spectra, recorded_kind
from ecflow.readers.stores import StoredObjects
from ecflow.stages.computed import held_if_small, with_computed
from ecflow.stages.identify.options import Groups, IdentifyOptions
from ecflow.stages.identify.scenes import STATISTICS, Identification
from ecflow.stages.inputs import with_files_open
from ecflow.stages.scene_link import GivenScene, check_content, identity_of, scene_of
from ecflow.storage.locations import PathOrUrl, StorageOptions
from ecflow.storage.objects import read_facts, read_objects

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
    """List the objects and deposits of a result's scene, each under the name of its material, best first.

    An object stands out of its ground, and a deposit is named by its own absorptions. The targets compete with the
    confusers, with ordinary ground and with "something else". Pixels of one material that touch are one row.

    Args:
        result: From `detect` or `open_scores`, whole or sliced. Rows and columns count from its first pixel.
        scene: The scene that was scored, or its path. By default it is found again.
        storage_options: For fsspec, to reach the scene.

    Returns:
        A GeoDataFrame with a row for each object and material: `id, target, row, col, x, y, lon, lat, pixels,
        kind, fraction, fraction_error, fit, depth, evidence, runner_up, margin, spectrum, score, alpha, beta, pfa,
        geometry`, and with `rejected` also `reason`, which is empty in the rows that passed.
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
            if options.arguments().keys() <= {"rejected"}:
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
        scores = with_computed(scores, STATISTICS)[0]
        bands = np.flatnonzero(scores.dataset["band_used"].values)[:1].tolist()
        check_content(scores, read_thinned(found.cube, -(-max(found.shape) // _CHECKED_SIDE), bands), bands)
    scores = Result.of(held_if_small(scores.dataset))
    return Identification.of(scores, found).objects(
        with_files_open(options, found), key or identity_of(found)
    )[0]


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
    if missing := [name for name in (*STATISTICS, "target_spectrum") if name not in dataset]:
        raise EcflowError(
            f"identify needs the whole Dataset from detect, and this one lacks {', '.join(missing)}."
        )
    if result.settings.get("detectors") == ["rx"] and result.targets == [NO_TARGET]:
        raise EcflowError(
            "The result has no targets to identify. List its anomalies with find, or with search."
        )
