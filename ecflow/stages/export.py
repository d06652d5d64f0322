"""`export`: a result's maps as GeoTIFFs."""

import json

import pandas as pd
import xarray as xr

from ecflow.errors import EcflowError, warn
from ecflow.graph.tasks import runs_detection
from ecflow.model.objects import Objects, is_listed
from ecflow.model.result import BEST_TARGET, Names, Result
from ecflow.model.targets import NO_TARGET, Library, Solids, Spectra, recorded_kind
from ecflow.readers.stores import StoredObjects
from ecflow.stages.identify.api import with_stored_options
from ecflow.stages.identify.groups import materials_of
from ecflow.stages.identify.options import Groups, IdentifyOptions
from ecflow.stages.inputs import with_files_open
from ecflow.stages.scene_link import GivenScene
from ecflow.stages.search import objects_in
from ecflow.storage.locations import Location, PathOrUrl, StorageOptions
from ecflow.writers.geotiff import map_grid_of, score_files, write_maps
from ecflow.writers.material_maps import BEST_MATERIAL, OBJECT_MAP, best_material_file, object_file


@IdentifyOptions.document
def export(
    result: xr.Dataset,
    folder: PathOrUrl,
    *,
    detector: Names = "all",
    target: Names = "all",
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    allow_unplaced: bool = False,
    objects: pd.DataFrame | bool | None = None,
    scene: GivenScene = None,
    confusers: Spectra | PathOrUrl | None = None,
    groups: Groups | None = None,
) -> list[str]:
    """Write cloud-optimised GeoTIFFs: one for each detector and target, a best-material map and an object map.

    A score map's bands are `score`, `alpha`, `beta`, then `alpha_error` and `member` where the result has them, and
    last `quality`. A swath is put on its map grid by its lookup table.

    Args:
        result: From `detect` or `open_scores`, whole or sliced.
        folder: A path or URL. The score maps are named DETECTOR_TARGET.tif.
        detector: A name or several. By default all.
        target: A name or several. By default all.
        overwrite: Replace files of the same names.
        storage_options: For fsspec, such as credentials.
        allow_unplaced: Write plain TIFFs if the scene has no georeferencing.
        objects: Whether to add best-material.tif and objects.tif, or the table from `identify` to draw in the second.
            By default they are added, as far as they can be made, when a whole store of solid targets is exported.
        scene: For `identify`, if the scene is not where the result says.

    Returns:
        The path of each file that was written, the score maps first.

    Example:
        >>> ecflow.export(ecflow.open_scores("scores.zarr"), "maps", detector="ace")
        ['maps/ace_mineral.tif']
    """
    if not (isinstance(objects, bool | None) or is_listed(objects)):
        raise EcflowError("objects must be True, False or a table from identify.")
    destination = Location(folder, storage_options)
    if destination.is_file:
        raise EcflowError(f"{destination} is a file. Give a folder for the maps.")
    options = IdentifyOptions.of({"confusers": confusers, "groups": groups})
    is_asked = (scene is not None or bool(options.arguments())) if objects is None else objects is not False
    has_objects = StoredObjects.of(result) is not None
    # A search that kept no maps has only its objects to draw.
    whole = None if has_objects and "score" not in result else Result.of(result)
    chosen = whole and whole.select(detector or "all", target or "all")
    shown = chosen.dataset if chosen else result
    files = score_files(whole, chosen) if whole and chosen else []
    for file in files:
        destination.child(file.name).check_vacant(overwrite)
    grid = map_grid_of(shown, allow_unplaced)
    is_usual = objects is None and (
        whole is None or (shown.sizes == whole.dataset.sizes and _is_stored_solids(whole))
    )
    if is_asked or is_usual:
        try:
            for name in (BEST_MATERIAL, OBJECT_MAP):
                destination.child(name).check_vacant(overwrite)
            options = with_files_open(options, None, storage_options)
            materials = _materials(whole, options) if whole else []
            files += [best_material_file(whole, materials)] if whole else []
            if isinstance(objects, pd.DataFrame):
                files.append(object_file(Objects.of(objects, shown), materials))
            elif is_asked or has_objects or "source" in shown.attrs:
                files.append(object_file(objects_in(result, scene, options, storage_options), materials))
        except EcflowError as error:
            if is_asked or not files:
                raise
            warn(f"The object map is left out. {error}")
    write_maps(shown, grid, files, destination, overwrite)
    return [f"{str(folder).rstrip('/')}/{file.name}" for file in files]


def _materials(result: Result, options: IdentifyOptions) -> list[str]:
    """Of each target."""
    targets = result.targets
    if BEST_TARGET in result.dataset:
        targets = json.loads(result.dataset[BEST_TARGET].attrs["targets"])
    options = with_stored_options(options, result.dataset)
    # A group may hold only confusers.
    return materials_of(targets + Library.of(options.confusers).names, options.groups)[: len(targets)]


def _is_stored_solids(result: Result) -> bool:
    """`identify` would run the detection of an unwritten result once more."""
    is_solid = recorded_kind(result.settings) is Solids and result.targets != [NO_TARGET]
    has_spectra = "target_spectrum" in result.dataset or BEST_TARGET in result.dataset
    return is_solid and has_spectra and not runs_detection(result.layers["score"].data)
