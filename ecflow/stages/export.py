"""`export`: a result's maps as GeoTIFFs."""

import pandas as pd
import xarray as xr

from ecflow.errors import EcflowError, warn
from ecflow.graph.tasks import runs_detection
from ecflow.model.objects import Objects, is_listed
from ecflow.model.result import Names, Result
from ecflow.model.targets import NO_TARGET, Solids, Spectra, recorded_kind
from ecflow.readers.stores import StoredObjects
from ecflow.stages.identify.options import Groups, IdentifyOptions
from ecflow.stages.inputs import with_files_open
from ecflow.stages.scene_link import GivenScene
from ecflow.stages.search import objects_in
from ecflow.storage.locations import Location, PathOrUrl, StorageOptions
from ecflow.writers.geotiff import MapFile, map_grid_of, score_files, write_maps
from ecflow.writers.material_maps import MATERIAL_MAP, OBJECT_MAP, files_of_maps, material_file, object_file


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
    """Write cloud-optimised GeoTIFFs: one for each detector and target, a material map and an object map.

    A score map's bands are `score`, `alpha`, `beta`, then `alpha_error` and `member` where the result has them, and
    last `quality`. A swath is put on its map grid by its lookup table.

    Args:
        result: From `detect`, `map_materials` or `open_scores`, whole or sliced. Of material maps, each rank gives
            materials.tif and absorptions.tif, numbered from the second on.
        folder: A path or URL. The score maps are named DETECTOR_TARGET.tif.
        detector: A name or several. By default all.
        target: A name or several. By default all.
        overwrite: Replace files of the same names.
        storage_options: For fsspec, such as credentials.
        allow_unplaced: Write plain TIFFs if the scene has no georeferencing.
        objects: Whether to add materials.tif and objects.tif, or the table from `identify` to draw in them.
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
    if isinstance(result, xr.Dataset) and "time" in result.dims:
        raise EcflowError("A GeoTIFF holds one date. Pick one, as with result.isel(time=0).")
    if isinstance(result, xr.Dataset) and "material" in result.data_vars and not StoredObjects.of(result):
        return _written(result, files_of_maps(result), folder, destination, overwrite, allow_unplaced)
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
    is_usual = objects is None and (
        whole is None or (shown.sizes == whole.dataset.sizes and _is_stored_solids(whole))
    )
    if is_asked or is_usual:
        try:
            for name in (MATERIAL_MAP, OBJECT_MAP):
                destination.child(name).check_vacant(overwrite)
            if isinstance(objects, pd.DataFrame):
                found = Objects.of(objects, shown)
            else:
                found = objects_in(
                    result, scene, with_files_open(options, None, storage_options), storage_options
                )
            files += [material_file(found), object_file(found)]
        except EcflowError as error:
            if is_asked or not files:
                raise
            warn(f"The material and object maps are left out. {error}")
    return _written(shown, files, folder, destination, overwrite, allow_unplaced)


def _written(
    result: xr.Dataset,
    files: list[MapFile],
    folder: PathOrUrl,
    place: Location,
    overwrite: bool,
    allow_unplaced: bool,
) -> list[str]:
    for file in files:
        place.child(file.name).check_vacant(overwrite)
    write_maps(result, map_grid_of(result, allow_unplaced), files, place, overwrite)
    return [f"{str(folder).rstrip('/')}/{file.name}" for file in files]


def _is_stored_solids(result: Result) -> bool:
    """`identify` would run the detection of an unwritten result once more."""
    is_solid = recorded_kind(result.settings) is Solids and result.targets != [NO_TARGET]
    has_scene = "target_spectrum" in result.dataset and "source" in result.dataset.attrs
    return (
        is_solid
        and (has_scene or bool(StoredObjects.of(result.dataset)))
        and not runs_detection(result.layers["score"].data)
    )
