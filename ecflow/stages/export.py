"""`export`: a result's maps as GeoTIFFs."""

import pandas as pd
import xarray as xr

from ecflow.errors import EcflowError, warn
from ecflow.graph.tasks import runs_detection
from ecflow.model.objects import check_identified, is_listed, split_rejected
from ecflow.model.result import Names, Result
from ecflow.model.targets import NO_TARGET, Library, Solids, Spectra, recorded_kind
from ecflow.stages.identify.api import identify
from ecflow.stages.identify.groups import materials_of
from ecflow.stages.identify.options import Groups, IdentifyOptions
from ecflow.stages.inputs import open_input
from ecflow.stages.scene_link import GivenScene
from ecflow.storage.locations import Location, PathOrUrl, StorageOptions
from ecflow.writers.geotiff import MapFile, map_grid_of, score_files, write_maps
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
        The paths of the score maps, and then of the other two if an argument asked for them.

    Example:
        >>> ecflow.export(ecflow.open_scores("scores.zarr"), "maps", detector="ace")
        ['maps/ace_mineral.tif']
    """
    identifying = IdentifyOptions.of({"confusers": confusers, "groups": groups})
    destination = Location(folder, storage_options)
    names = write_export(
        Result.of(result),
        destination,
        detector,
        target,
        overwrite,
        allow_unplaced,
        objects,
        scene,
        identifying,
    )
    is_asked = _is_asked(objects, scene, identifying)
    asked = [name for name in names if is_asked or name not in (BEST_MATERIAL, OBJECT_MAP)]
    return [f"{str(folder).rstrip('/')}/{name}" for name in asked]


def write_export(
    whole: Result,
    folder: Location,
    detector: Names,
    target: Names,
    overwrite: bool,
    allow_unplaced: bool,
    objects: pd.DataFrame | bool | None,
    scene: GivenScene,
    identifying: IdentifyOptions,
) -> list[str]:
    """The names of all the files that it wrote."""
    if not (isinstance(objects, bool | None) or is_listed(objects)):
        raise EcflowError("objects must be True, False or a table from identify.")
    chosen = whole.select(detector or "all", target or "all")
    if folder.is_file:
        raise EcflowError(f"{folder} is a file. Give a folder for the maps.")
    files, is_asked = score_files(whole, chosen), _is_asked(objects, scene, identifying)
    for name in [file.name for file in files] + [BEST_MATERIAL, OBJECT_MAP] * is_asked:
        folder.child(name).check_vacant(overwrite)
    grid, materials = map_grid_of(chosen.dataset, allow_unplaced), _materials(whole, identifying, folder)

    def object_map() -> MapFile:
        table = objects
        if not isinstance(table, pd.DataFrame):
            reading = identifying.arguments()
            table = identify(whole.dataset, scene=scene, storage_options=folder.storage_options, **reading)
        check_identified(table, whole)
        return object_file(whole, split_rejected(table)[0], materials)

    if is_asked:
        files += [best_material_file(whole, materials), object_map()]
    elif objects is None and chosen.dataset.sizes == whole.dataset.sizes and _is_stored_solids(whole):
        try:
            for name in (BEST_MATERIAL, OBJECT_MAP):
                folder.child(name).check_vacant(overwrite)
            files.append(best_material_file(whole, materials))
            if whole.source:
                files.append(object_map())
        except EcflowError as error:
            warn(f"The object map is left out. {error}")
    write_maps(chosen.dataset, grid, files, folder, overwrite)
    return [file.name for file in files]


def _is_asked(objects: pd.DataFrame | bool | None, scene: GivenScene, identifying: IdentifyOptions) -> bool:
    if objects is None:
        return scene is not None or bool(identifying.arguments())
    return objects is not False


def _materials(result: Result, identifying: IdentifyOptions, folder: Location) -> list[str]:
    """Of each target."""
    if identifying.groups is None:
        return result.targets
    files = {
        name: open_input(*file, None, folder.storage_options) for name, file in identifying.files().items()
    }
    options = identifying.replace(**files)
    # A group may hold only confusers.
    rivals = [] if options.confusers is None else Library.of(options.confusers).names
    return materials_of(result.targets + rivals, options.groups)[: len(result.targets)]


def _is_stored_solids(result: Result) -> bool:
    """`identify` would run the detection of an unwritten result once more."""
    is_solid = recorded_kind(result.settings) is Solids and result.targets != [NO_TARGET]
    return (
        is_solid and "target_spectrum" in result.dataset and not runs_detection(result.layers["score"].data)
    )
