"""The public functions that detect."""

import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import cast

import xarray as xr
from numpy.typing import ArrayLike

from ecflow.backgrounds.semilocal import SemiLocal
from ecflow.detectors.choice import Choice
from ecflow.detectors.table import RECIPES
from ecflow.errors import EcflowError, warn
from ecflow.model.bands import BandRanges
from ecflow.model.scene import LayerLike, Scene, SceneLike
from ecflow.model.targets import Library, Spectra
from ecflow.readers.scene import as_scene
from ecflow.stages.detect.blocks import Inputs
from ecflow.stages.detect.detection import build_result
from ecflow.stages.detect.local_statistics import build_local_statistics
from ecflow.stages.detect.options import DetectOptions
from ecflow.stages.detect.plan import Plan, make_plan
from ecflow.stages.detect.statistics import build_statistics, is_statistics
from ecflow.stages.inputs import with_files_open
from ecflow.stages.stacks import Stack
from ecflow.storage.locations import PathOrUrl
from ecflow.transforms.chain import calibration_in, choose_transforms

TransformStep = str | Callable[..., ArrayLike]


@DetectOptions.document
def detect(
    scene: SceneLike | PathOrUrl,
    targets: Spectra | None = None,
    *,
    detectors: Choice | Iterable[Choice] | None = None,
    background: PathOrUrl | xr.Dataset = "global",
    window: int | None = None,
    guard: int | None = None,
    step: int | None = None,
    components: int | None = None,
    group: int | None = None,
    classes: int | LayerLike | PathOrUrl | None = None,
    nu: float | str = "auto",
    loading: float = 0.0,
    shrinkage: float = 0.0,
    alpha_floor: bool = True,
    mask: LayerLike | PathOrUrl | None = None,
    exclude: LayerLike | PathOrUrl | None = None,
    bands: BandRanges | None = None,
    statistics: PathOrUrl | xr.Dataset | None = None,
    albedo: bool = False,
    refits: int = 0,
    solar_zenith: float | None = None,
    view_zenith: float | None = None,
    gas_masks: bool = True,
    saturation: float | None = None,
    confusers: Spectra | PathOrUrl | None = None,
    transform: TransformStep | Sequence[TransformStep] | None = None,
    coverage: str = "shared",
    rescale: bool = True,
    reference_regions: LayerLike | PathOrUrl | None = None,
    reference_spectra: Spectra | PathOrUrl | None = None,
    sample: float | None = None,
    precision: str = "float64",
) -> xr.Dataset:
    """Score every pixel of a scene for each detector and target. Nothing is computed until it is needed.

    The built-in detectors, with their parameters:
    {detectors}

    Args:
        scene: A path, a Dataset from `open_scene`, or a DataArray, dask or NumPy array on (y, x, band). With a
            dimension `time`, each date has its own statistics, and every variable of the result gains it.
        targets: From `open_targets` or `gas_target`, an array on (band,) or (target, band), or a list of
            these. None for `rx`.

    Returns:
        A lazy Dataset of `score`, `alpha` and `beta` on (detector, target, y, x), with `quality`, `nu`,
        `band_used`, the global statistics, the targets, the georeferencing and all settings.

    Example:
        >>> result = ecflow.detect("scene.hdr", ecflow.open_targets("target.csv"), detectors=["ace", "ec-2spade"])
        >>> divmod(int(result.score.sel(detector="ec-2spade").values.argmax()), result.sizes["x"])
        (7, 11)
    """
    options = {name: value for name, value in locals().items() if name not in ("scene", "targets")}
    if stack := Stack.of(scene):
        return stack.mapped(lambda date, own: build_result(plan_detection(date, targets, **own)), options)
    return build_result(plan_detection(scene, targets, **options))


_SIGNATURES = (f"{name}({','.join(r.parameters)})" if r.parameters else name for name, r in RECIPES.items())
_LISTED = textwrap.fill(", ".join(_SIGNATURES), 100, break_on_hyphens=False)
detect.__doc__ = str(detect.__doc__).replace("{detectors}", f"{_LISTED}.")


def plan_detection(
    scene: Scene | SceneLike | PathOrUrl, targets: Spectra | None = None, **options: object
) -> Plan:
    """From the arguments of `detect`, as a user gives them."""
    checked = DetectOptions.of(options)
    opened = as_scene(scene)
    return plan_of(opened, Library.of(targets), with_files_open(checked, opened))


def plan_of(scene: Scene, targets: Library, options: DetectOptions) -> Plan:
    """Settle all that needs no pixels. The options' files are open."""
    plan = make_plan(scene, targets, options)
    if not options.refits:
        return plan
    from ecflow.stages.detect.refits import without_plume  # loads much of SciPy

    return without_plume(plan)


@DetectOptions.document
def statistics(
    scene: SceneLike | PathOrUrl | Sequence[SceneLike | PathOrUrl],
    *,
    mask: LayerLike | PathOrUrl | Sequence[LayerLike | PathOrUrl | None] | None = None,
    bands: BandRanges | None = None,
    transform: TransformStep | Sequence[TransformStep] | None = None,
) -> xr.Dataset:
    """A background to save or to pass to `detect`, which must then be given the same transform.

    Args:
        scene: A scene as `detect` takes it, or a list of scenes and earlier statistics to pool.
        mask: Not 0 where a pixel is left out: an array on (y, x), or the path of a raster. For a list of
            scenes: one mask for all, or a list of them.

    Returns:
        The lazy global `mean`, `covariance`, `count` and `nu`, with a sample of pixels. Bands that are not used
        hold NaN.

    Example:
        >>> background = ecflow.statistics("scene.hdr").compute()
        >>> int(background["count"])
        480
        >>> result = ecflow.detect("scene.hdr", ecflow.open_targets("target.csv"), background=background)
    """
    options, pooled = DetectOptions.of(locals(), "scene", "mask"), isinstance(scene, list | tuple)
    if calibration_in(options.transform):
        raise EcflowError(
            "statistics does not calibrate. Pass it reflectance(scene) or empirical_line(...) as the scene."
        )
    items = list(cast(Sequence[SceneLike], scene)) if pooled else [cast(SceneLike, scene)]
    masks = list(mask) if pooled and isinstance(mask, list | tuple) else [mask] * len(items)
    if not items or len(masks) != len(items):
        raise EcflowError(
            f"There are {len(items)} scenes and {len(masks)} masks. Give scenes, and a mask or None for each."
        )
    sources: list[Inputs | xr.Dataset] = []
    for item, its_mask in zip(items, masks, strict=True):
        if not is_statistics(item):
            sources.append(_inputs(as_scene(item), options.replace(mask=its_mask)))
        elif its_mask is None:
            sources.append(item)
        else:
            raise EcflowError("A mask cannot be applied to finished statistics. Pass the scene instead.")
    return build_statistics(sources, options.bands, choose_transforms(options.transform))


@DetectOptions.document
def local_statistics(
    scene: SceneLike | PathOrUrl,
    *,
    window: int | None = None,
    guard: int | None = None,
    step: int = 1,
    mask: LayerLike | PathOrUrl | None = None,
    bands: BandRanges | None = None,
) -> xr.Dataset:
    """The statistics of each pixel's ring.

    Args:
        scene: As `detect` takes it.

    Returns:
        The lazy `mean`, `covariance` (divisor N) and `count`. They are NaN for an empty ring and in bands that are
        not used. The covariance is on (y, x, band, band2), which is vast: slice it, or reduce it blockwise.

    Example:
        >>> rings = ecflow.local_statistics("scene.hdr", window=7, guard=3)
        >>> int(rings["count"][10, 10])
        40
    """
    options = DetectOptions.of(locals(), "scene")
    pixels = _inputs(as_scene(scene), options)
    rings = SemiLocal(pixels.run_shape(), options.window, options.guard, options.step or 1)
    for note in rings.notes:
        warn(note)
    return build_local_statistics(pixels, rings)


def _inputs(scene: Scene, options: DetectOptions) -> Inputs:
    mask = with_files_open(options, scene).mask
    layer = None if mask is None else scene.layer(mask, "mask")
    return Inputs(scene, scene.bands.candidates(options.bands), layer, bands_chosen=options.bands is not None)
