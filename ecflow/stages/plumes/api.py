"""`find_plumes`: one row for each plume in a gas's maps."""

import tempfile
from pathlib import Path

import pandas as pd
import xarray as xr

from ecflow.errors import EcflowError, warn
from ecflow.model.objects import Objects, keeping_warnings
from ecflow.model.result import Names, Result
from ecflow.model.scene import Scene
from ecflow.model.targets import Gases, recorded_kind
from ecflow.readers.stores import StoredObjects
from ecflow.stages.pictures import with_pictures
from ecflow.stages.plumes.maps import STATISTICS, staged_maps
from ecflow.stages.plumes.options import PlumeOptions
from ecflow.stages.plumes.table import plume_objects
from ecflow.stages.plumes.tracing import Tracer
from ecflow.stages.scene_link import GivenScene, identity_of, scene_of
from ecflow.storage.locations import StorageOptions
from ecflow.storage.objects import read_objects

# Raise it with any change that moves the list, so that workflows find their plumes again.
PLUMES_VERSION = 2


@PlumeOptions.document
@keeping_warnings
def find_plumes(
    result: xr.Dataset,
    *,
    scene: GivenScene = None,
    wind_speed: float | None = None,
    wind_direction: float | None = None,
    wind_error: float | None = None,
    target: Names = "all",
    significance: float = 5.0,
    min_fit: float = 0.3,
    rejected: bool = False,
    pixel_size: float | None = None,
    molar_mass: float | None = None,
    storage_options: StorageOptions = None,
) -> pd.DataFrame:
    """List the plumes in a gas's result, the most significant first, with their mass and emission rate.

    Rates were tested on simulated plumes only.

    Args:
        result: From `detect` or `open_scores`, whole or sliced. Rows and columns count from its first pixel.
        scene: The scene that was scored, or its path. By default it is found again. Without it there is no spectral
            fit, and clutter is listed too.
        storage_options: For fsspec, to reach the scene.

    Returns:
        A GeoDataFrame with a row for each plume: `id, target`, the source's `row, col, x, y, lon, lat`, `pixels`,
        `peak` (ppm·m), `mass` and `mass_error` (kg), `length` (m), `rate` and `rate_error` (kg/h), `fit`,
        `significance`, `source_guessed` and `geometry`, and with `rejected` also `reason`. Errors are one standard
        deviation. What needs a wind or a pixel's size is NaN without it. ``attrs["smallest_rates"]`` gives the rate in
        kg/h from which each gas's plumes would be listed.

    Example:
        >>> nm = np.arange(2130.0, 2480, 10)
        >>> absorption = -1e-5 * np.exp(-(((nm - 2340) / 60) ** 2)) * (1 + np.cos(nm))
        >>> np.savetxt("ch4.txt", np.c_[nm, absorption])
        >>> cube = np.random.default_rng(0).normal(1, 0.003, (100, 100, len(nm)))
        >>> cube[30:60, 50] *= np.exp(3000 * absorption)
        >>> scene = xr.DataArray(cube, {"wavelength": ("band", nm)}, ("y", "x", "band"))
        >>> result = ecflow.detect(scene, ecflow.gas_target("ch4.txt"), refits=1)
        >>> plumes = ecflow.find_plumes(result, scene=scene, wind_speed=3, wind_direction=0, pixel_size=60)
        >>> plumes[["row", "col"]].values.tolist(), plumes.rate.round(-2).tolist()
        ([[30, 50]], [1500.0])
    """
    options = PlumeOptions.of(locals(), "result", "scene", "storage_options")
    return plumes_of(result, scene, options, storage_options).table(rejected)


def plumes_of(
    result: xr.Dataset, scene: GivenScene, options: PlumeOptions, storage_options: StorageOptions
) -> Objects:
    """Those that a workflow stored with the result, or else new ones, by default with that workflow's options."""
    key = None
    if (stored := StoredObjects.of(result)) and (objects := read_objects(stored.file)).facts.is_gas:
        if stored.are_those_of(result):
            if options.replace(rejected=False).arguments().items() <= objects.facts.options.items():
                return objects
            key = objects.facts.scene
        if "score" not in result:
            raise EcflowError(
                "This store keeps its plumes, but not the maps from which to list them with other options. Run its "
                "workflow again, with those options under plumes."
            )
        options = PlumeOptions.of({**objects.facts.options, **options.arguments()})
    scores = Result.of(result)
    check_has_plumes(scores)
    try:
        found = scene_of(scores, scene, storage_options)
    except (EcflowError, OSError) as error:
        if scene is not None:
            raise
        warn(
            f"Without the scene there is no spectral fit, so clutter may be listed as plumes. {error} Give the scene "
            "with scene= (--scene)."
        )
        return plumes_in(scores, None, options, key or str(scores.source and scores.source.fingerprint))
    return plumes_in(scores, found, options, key or identity_of(found))


def check_has_plumes(result: Result) -> None:
    if recorded_kind(result.settings) is not Gases:
        raise EcflowError("find_plumes is for a gas's result. For solid materials, use identify.")
    result.check_statistics()
    missing = [name for name in ("alpha", "alpha_error") if name not in result.layers]
    if missing := missing + [name for name in STATISTICS if name not in result.dataset]:
        raise EcflowError(
            f"find_plumes needs the whole Dataset from detect, and this one lacks {', '.join(missing)}."
        )


def plumes_in(result: Result, scene: Scene | None, options: PlumeOptions, key: str) -> Objects:
    """For a scene that is known to be the result's. The ids are made from `key`."""
    with tempfile.TemporaryDirectory(prefix="ecflow-") as folder:
        staged, result = staged_maps(result.select(target=options.target), Path(folder))
        tracers = {
            gas: Tracer(result, gas, maps, options) for gas, maps in zip(result.targets, staged, strict=True)
        }
        plumes = [plume for tracer in tracers.values() for plume in tracer.plumes(scene)]
        plumes.sort(key=lambda plume: (bool(plume.reason), -plume.region.significance))
        objects = plume_objects(tracers, plumes, result, key)
    return objects if scene is None else with_pictures(objects, scene, None)
