"""`search`: from a scene and spectra to a list of objects, with the best defaults that we know."""

import math
from collections.abc import Mapping, Sequence
from typing import cast

import pandas as pd
import xarray as xr

from ecflow.errors import EcflowError, suggest
from ecflow.model.opening import SceneOptions, SpectraOptions
from ecflow.model.options import Options
from ecflow.model.result import Result
from ecflow.model.scene import Scene, SceneLike
from ecflow.model.targets import Library, Spectra, Targets, gases
from ecflow.model.targets.gases import may_widen, widened
from ecflow.readers import open_scene, open_targets
from ecflow.stages.detect.api import detect, plan_detection
from ecflow.stages.detect.fitted_run import FittedRun
from ecflow.stages.detect.options import DetectOptions
from ecflow.stages.detect.plan import check_detection
from ecflow.stages.identify.api import check_identifiable, identify_in
from ecflow.stages.identify.maps import maps_of
from ecflow.stages.identify.options import IdentifyOptions
from ecflow.stages.inputs import is_path
from ecflow.stages.plumes.api import check_has_plumes, plumes_in
from ecflow.stages.plumes.options import PlumeOptions
from ecflow.storage.locations import PathOrUrl, StorageOptions
from ecflow.transforms.chain import choose_transforms

# An option that several stages declare goes to `identify` or `find_plumes`, or else to the first of these.
_EARLIER_STAGES: tuple[type[Options], ...] = (DetectOptions, SceneOptions, SpectraOptions)
# With fewer pixels than this for each band, a wide window adds more noise than it takes clutter away.
PIXELS_TO_WIDEN = 20


def search(
    scene: SceneLike | PathOrUrl,
    targets: Spectra | PathOrUrl | list[Spectra | PathOrUrl],
    *,
    storage_options: StorageOptions = None,
    **options: object,
) -> pd.DataFrame:
    """Say what is where in one scene: `detect` and `identify` in one step, without storing the score maps.

    Unlike `detect`, it scores each target on the bands that it covers, so a short spectrum costs the others nothing.
    It brings reflectance as 0–1, percent or 0–10,000 to one scale, where the values leave no doubt.
    For a gas from `gas_target` it ends with `find_plumes`, after a run with the `pooled` background, `albedo`, two
    `refits` and, for methane, the wide window.

    Args:
        scene: A path or URL, or anything that `detect` takes.
        targets: The path of a spectrum or a library, anything that `detect` takes, or a list of these.
        storage_options: For fsspec, to reach the scene and the targets.
        options: Any of `identify` (such as `groups`, `confusers` and `rejected`) or for a gas of `find_plumes`,
            of `detect` (such as `mask` and `bands`), of `open_scene`, and `names` of `open_targets`, whose
            `scale` is `target_scale` here.

    Returns:
        The objects, best first, as `identify` or `find_plumes` gives them.

    Example:
        >>> objects = ecflow.search("scene.hdr", "target.csv")
        >>> objects[["target", "row", "col"]].values.tolist()
        [['mineral', 7, 11]]
    """
    if targets is None:
        raise EcflowError(
            "search needs the spectra to look for. To find anomalies, use detect with rx, and find."
        )
    is_gas = any(map(gases.is_gas, targets if isinstance(targets, list | tuple) else [targets]))
    target_scale = options.pop("target_scale", None)
    listing, detecting, opening, selecting = _by_stage(options, PlumeOptions if is_gas else IdentifyOptions)
    selecting |= {} if target_scale is None else {"scale": target_scale}
    sought = _opened_targets(targets, selecting, storage_options)
    opened = _opened_scene(scene, opening, storage_options)
    if is_gas:
        return _search_for_gases(Scene.of(opened), sought, detecting, PlumeOptions.of(listing))
    checked = IdentifyOptions.of(listing)
    detecting = with_search_defaults(detecting, sought, checked.confusers)
    maps = maps_of(FittedRun.of(plan_detection(opened, sought, **DetectOptions.of(detecting).arguments())))
    check_identifiable(maps.result)
    return identify_in(maps, Scene.of(opened), checked)


def _opened_scene(
    scene: SceneLike | PathOrUrl, options: Mapping[str, object], storage_options: StorageOptions
) -> SceneLike:
    if is_path(scene):
        return open_scene(scene, storage_options=storage_options, **SceneOptions.of(options).arguments())
    _refuse_opening(options, "a scene")
    return scene


def _opened_targets(
    targets: object, options: Mapping[str, object], storage_options: StorageOptions
) -> Spectra:
    parts = targets if isinstance(targets, list | tuple) else [targets]
    if not any(map(is_path, parts)):
        _refuse_opening(options, "targets")
        return cast(Spectra, targets)
    reading = SpectraOptions.of(options).arguments()
    return cast(
        Spectra,
        [
            open_targets(part, storage_options=storage_options, **reading) if is_path(part) else part
            for part in parts
        ],
    )


def _refuse_opening(options: Mapping[str, object], what: str) -> None:
    if options:
        raise EcflowError(
            f"{min(options)} is for {what} that search opens itself. Give a path, or leave it out."
        )


def _search_for_gases(
    scene: Scene, gases: Spectra, detecting: Mapping[str, object], options: PlumeOptions
) -> pd.DataFrame:
    checked, parts = DetectOptions.of(with_search_defaults(detecting, gases)), Library.of(gases).parts
    is_large = math.prod(scene.shape) >= PIXELS_TO_WIDEN * scene.bands.count
    if is_large and takes_wide_window(checked, parts):
        parts = [widened(gas) for gas in parts]
    result = Result.of(detect(scene.to_dataset(), parts, **checked.arguments()))
    check_has_plumes(result)
    return plumes_in(result, scene, options)


def takes_wide_window(options: DetectOptions, gases: Sequence[xr.DataArray]) -> bool:
    """Only a covariance pooled over the scene has pixels enough for so many bands."""
    return options.background_name == "pooled" and all(map(may_widen, gases))


def with_search_defaults(
    given: Mapping[str, object], targets: Spectra, confusers: object = None
) -> dict[str, object]:
    """The options of `detect` for a search. Detectors that suppress confusers are given those too."""
    kind: type[Targets] = Library.of(targets).kind
    options = {**kind.search_defaults, **given}
    if any(d.recipe.suppresses for d in check_detection(DetectOptions.of(given), Library.of(targets))):
        options |= {"coverage": "shared"} | ({} if confusers is None else {"confusers": confusers})
    if choose_transforms(options.get("transform")):
        options["coverage"] = "shared"
    if DetectOptions.of(given).has_saved_background:
        options.pop("refits", None)
    return options | dict(given)


def _by_stage(options: Mapping[str, object], last: type[Options]) -> list[dict[str, object]]:
    stages = (last, *_EARLIER_STAGES)
    found: list[dict[str, object]] = [{} for _ in stages]
    for name, value in options.items():
        taker = next((n for n, stage in enumerate(stages) if name in stage.declared()), None)
        if taker is None:
            known = [name for stage in stages for name in stage.declared()]
            raise EcflowError(f"search has no option {name!r}.{suggest(name, known)}")
        found[taker][name] = value
    return found
