"""All that metadata can settle about a run. What is wrong here is an error at the call."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from dask.tokenize import tokenize

from ecflow.backgrounds import BACKGROUNDS, choose_background
from ecflow.backgrounds.base import Background, Global, RunShape
from ecflow.backgrounds.groups import FROM_LABELS
from ecflow.backgrounds.pooled import Pooled
from ecflow.backgrounds.projections import Request
from ecflow.detectors.base import Detector
from ecflow.detectors.choice import check_confusers, check_request, choose_detectors, match_request, needs_of
from ecflow.detectors.stored import detector_record
from ecflow.errors import EcflowError, warn
from ecflow.graph.sampling import sampled_rows
from ecflow.graph.tiling import Tiling, choose_tiling
from ecflow.model.cube import MAX_SIDE
from ecflow.model.geo import affine_of
from ecflow.model.result import LAYERS
from ecflow.model.scene import Scene
from ecflow.model.targets import Gases, Library, Solids
from ecflow.model.targets.scale import Source, check_quantities, sources_of, without_strays
from ecflow.stages.atmosphere import corrected
from ecflow.stages.calibration import ERROR, calibrated
from ecflow.stages.detect.blocks import Inputs
from ecflow.stages.detect.gases import gas_request
from ecflow.stages.detect.options import DetectOptions
from ecflow.stages.detect.second_pass import Origin
from ecflow.stages.detect.statistics import check_statistics
from ecflow.transforms.chain import (
    ATMOSPHERE,
    EMPIRICAL_LINE,
    Chain,
    calibration_in,
    choose_transforms,
    record_of,
)
from ecflow.version import ENGINE_VERSION

MAX_MAPS = 50_000
# A library is scored in groups of this many targets, so that neither a tile's maps nor their number grow with it.
TARGETS_A_GROUP = 64
# A sample holds at least this many pixels for each band, which costs a matched filter about 2% of its sigmas.
SAMPLED_PER_BAND = 25
_OF_BACKGROUNDS = {name: None for kind in BACKGROUNDS.values() for name in kind.options}
# So large, and of so few bands, that it rules out no option.
_ANY_SHAPE = RunShape((MAX_SIDE, MAX_SIDE), 1, 4, 4, 0, 0.0, 0.0)


@dataclass(frozen=True)
class Plan:
    options: DetectOptions  # with its files open, and a saved background as `statistics`
    pixels: Inputs
    background: Background
    detectors: list[Detector]
    request: Request  # over all of the scene's bands, before any transform
    #: Of the targets and then the confusers, if they are to be brought to the scene's units.
    sources: Sequence[Mapping[str, Source]] = ()
    materials: Mapping[str, str] = field(default_factory=dict)  # of the targets whose library states one
    copies: int = 1  # of each map, one for each implant

    @property
    def names(self) -> list[str]:
        return self.request.targets.names

    @property
    def origin(self) -> Origin:
        if self.options.statistics is not None:
            return "passed"
        return "scene" if self.pixels.sampled is None else "sample"

    @cached_property
    def layers(self) -> list[str]:
        """The result's variables on (detector, target, y, x)."""
        fused = any(detector.recipe.members for detector in self.detectors)
        return ["score", "alpha", "beta", *self.request.targets.extra_layers, *["member"] * fused]

    @cached_property
    def groups(self) -> list[range]:
        """The targets that are scored together."""
        count = len(self.names)
        size = _group_size(self.request, self.detectors)
        return [range(start, min(start + size, count)) for start in range(0, count, size)]

    def of_part(self, targets: Sequence[int], detectors: list[Detector]) -> "Plan":
        """For other maps of some of its solid targets."""
        request = replace(self.request.of_targets(targets), **needs_of(detectors))
        return replace(self, request=request, detectors=detectors)

    @cached_property
    def tiling(self) -> Tiling:
        map_bytes = sum(np.dtype(LAYERS[name].dtype).itemsize for name in self.layers)
        return self.tiling_for(map_bytes * len(self.detectors) * len(self.groups[0]) * self.copies)

    def tiling_for(self, output_bytes: int) -> Tiling:
        """For a pass that gives so much for each pixel."""
        background, pixels = self.background, self.pixels
        return choose_tiling(
            pixels.scene.cube, pixels.bands_held, output_bytes, background.tile_shape, background.cuts_rows
        )

    @cached_property
    def record(self) -> Mapping[str, object]:
        """Every option, with what was settled in place of what was asked."""
        asked, transform = self.options.record(), self.pixels.transform
        return {
            **{name: value for name, value in asked.items() if name not in _OF_BACKGROUNDS},
            **detector_record(self.detectors),
            **record_of(transform.steps if transform else []),
            "background": self.background.name,
            **self.background.settings,
            "labels": None if self.pixels.labels is None else asked["classes"],
            **self.request.targets.record,
        }

    @cached_property
    def token(self) -> str:
        request, pixels = self.request, self.pixels
        spectra = request.targets.spectra, request.confusers and request.confusers.spectra
        wavelengths = pixels.transform and pixels.scene.bands.wavelengths
        return tokenize(
            ENGINE_VERSION,
            repr(self.record),
            pixels.token,
            self.names,
            spectra,
            wavelengths,
            self.tiling.chunks,
            repr(self.sources),
            self.sources and (pixels.scene.bands.quantity, pixels.scene.bands.divided_by),
        )


def check_detection(options: DetectOptions, targets: Library) -> list[Detector]:
    """Check all that needs no scene, and give the detectors. The options' files need not be open."""
    kind = targets.kind
    detectors = choose_detectors(options.detectors, kind, options.alpha_floor)
    kind.check_options(options.arguments())
    if options.saturation is not None and not options.gas_masks:
        raise EcflowError("saturation has no effect with gas_masks off. Leave one of them out.")
    if options.confusers is not None:
        check_confusers(detectors)
    calibration = calibration_in(options.transform)
    has_line = calibration == EMPIRICAL_LINE
    steps = choose_transforms(options.transform)
    if any(has_line == (given is None) for given in (options.reference_regions, options.reference_spectra)):
        raise EcflowError(
            "transform='empirical-line', reference_regions and reference_spectra go together. Give all three, or none."
        )
    if (steps or calibration) and kind.follows_mean:
        raise EcflowError(
            "transform is not for gases: a gas's signature changes with the ground beneath it, so it has no one "
            "spectrum to transform. Leave transform out."
        )
    needs_shared_bands = kind is not Solids or steps or any(d.recipe.suppresses for d in detectors)
    if options.coverage == "each" and needs_shared_bands:
        raise EcflowError(
            "coverage='each' is for solid targets, without a transform, osp or tcimf. Leave it out."
        )
    background = _choose_background(options, _ANY_SHAPE)
    if isinstance(background, Pooled) and kind is not Gases:
        raise EcflowError("The pooled background is for gases. For solids, choose columnwise.")
    if options.precision != "float64" and not isinstance(background, Global):
        warn(f"Scores are computed in float64, which the {background.name} background needs.")
    return detectors


def make_plan(scene: Scene, targets: Library, options: DetectOptions) -> Plan:
    detectors = check_detection(options, targets)
    steps = choose_transforms(options.transform)
    if options.reference_regions is not None and options.reference_spectra is not None:
        scene = calibrated(scene, options.reference_regions, options.reference_spectra)
    angles = {"solar_zenith", "view_zenith"} & set(options.arguments())
    if calibration_in(options.transform) == ATMOSPHERE:
        scene = corrected(scene, options)
    elif angles and targets.kind is not Gases and ERROR not in scene.frame:
        raise EcflowError(
            f"{min(angles)} is for gases, and for radiance that is turned into reflectance. Leave it out."
        )
    if options.has_saved_background:
        options = options.replace(background="global", statistics=options.background)
    if options.statistics is not None:
        check_statistics(
            scene.bands, steps, options.statistics, "The scene and the statistics passed with it"
        )

    usable = scene.bands.candidates(options.bands)
    sources: list[dict[str, Source]] = []
    gas_masks = None
    if targets.kind is Gases:
        request, gas_masks = gas_request(detectors, targets, scene, usable, options)
    else:
        request, sources = _solid_request(detectors, targets, scene, usable, options)
    if ERROR in scene.frame and (note := scene.frame[ERROR].attrs.get("note")):
        request.targets.notes.append(note)
    usable &= request.covered
    maps = len(detectors) * len(request.targets.names)
    if maps > MAX_MAPS:
        raise EcflowError(
            f"{len(detectors)} detectors for {len(request.targets.names)} targets make more than the limit of "
            f"{MAX_MAPS} score maps. Select fewer targets."
        )

    labels = None if isinstance(options.classes, int) else options.classes
    given = {"mask": options.mask, "exclude": options.exclude, "classes": labels}
    layers = {role: scene.layer(values, role) for role, values in given.items() if values is not None}
    mask, exclude, labels = map(layers.get, given)
    transform = Chain(steps, scene.bands, usable) if steps else None
    pixels = Inputs(
        scene,
        usable,
        mask,
        exclude,
        labels,
        transform=transform,
        gas_masks=gas_masks,
        bands_chosen=options.bands is not None or targets.kind is Gases,
        sampled=_sampled_rows(options.sample, scene.shape, int(usable.sum())),
    )
    maps = len(detectors) * _group_size(request, detectors)
    shape = pixels.run_shape(options.loading, options.shrinkage, maps, options.precision)
    background = _choose_background(options, shape)
    check_request(request, background, usable)
    for note in background.notes:
        warn(note)
    has_sensor_columns = scene.frame.attrs.get("sensor_geometry")
    if background.name == "columnwise" and not has_sensor_columns and affine_of(scene.to_dataset()):
        warn(
            "The scene is on a map grid, whose columns are not the detector's, so columnwise cannot take out its "
            "stripes. Use the product in sensor geometry, or another background."
        )
    return Plan(options.replace(**layers), pixels, background, detectors, request, sources, targets.materials)


def _solid_request(
    detectors: list[Detector], targets: Library, scene: Scene, usable: np.ndarray, options: DetectOptions
) -> tuple[Request, list[dict[str, Source]]]:
    confusers = options.confuser_library
    notes: list[str] = []
    sources = []
    if options.rescale and targets.kind is Solids:
        targets, notes = without_strays(targets)
        sources.append(sources_of(targets))
        if confusers is not None and confusers.kind is Solids:
            confusers, _ = without_strays(confusers)
            sources.append(sources_of(confusers))
    for own in sources:
        check_quantities(own, scene.bands.quantity)
    own_bands = options.coverage == "each"
    request = match_request(detectors, targets, confusers, scene.bands, usable, own_bands=own_bands)
    request.targets.notes.extend(notes)
    return request, sources


def _group_size(request: Request, detectors: list[Detector]) -> int:
    count = len(request.targets.names)
    apart = isinstance(request.targets, Solids) and all(one.scores_targets_apart for one in detectors)
    return min(count, TARGETS_A_GROUP) if apart else count


def _sampled_rows(share: float | None, shape: tuple[int, int], bands: int) -> np.ndarray | None:
    if share is None:
        return None
    if share < (least := min(SAMPLED_PER_BAND * bands / (shape[0] * shape[1]), 1)):
        warn(f"sample was raised to {least:.2g}, since a covariance of {bands} bands needs so many pixels.")
    rows = sampled_rows(shape[0], max(share, least))
    return None if rows.all() else rows


def _choose_background(options: DetectOptions, shape: RunShape) -> Background:
    given = {name: getattr(options, name) for name in _OF_BACKGROUNDS}
    if not isinstance(options.classes, int | None):
        given["classes"] = FROM_LABELS
    return choose_background(options.background_name, shape, given)
