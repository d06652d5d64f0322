"""The options of `detect`. A new one needs a field here and a parameter in `api.detect`."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import xarray as xr

from ecflow.errors import EcflowError
from ecflow.model import option_kinds as kinds
from ecflow.model.bands import BandRanges
from ecflow.model.option_kinds import ZENITH
from ecflow.model.options import Options, option

if TYPE_CHECKING:
    from ecflow.detectors.choice import Choice
    from ecflow.model.scene import LayerLike
    from ecflow.model.targets import Library, Spectra


class DetectOptions(Options):
    detectors: "Choice | Iterable[Choice] | None" = option(
        None,
        kinds.CallsOrFunctions("Or functions of `Projections`, or `Recipe` objects."),
        "Names in any letter case, with their parameters, such as ace or 'clairvoyant(alpha=0.2, beta=0.8)'. By "
        "default auto and ec-2spade; amf and ec-amf for a gas; rx without a target.",
        "--detector",
        "--detectors",
        "-d",
    )
    background: str | xr.Dataset = option(
        "global",
        kinds.NameOrSavedStatistics(),
        "global, semi-local, local, multiscale, columnwise, pooled (for a gas), classes, or a saved background.",
    )
    window: int | None = option(
        None,
        kinds.WholeNumber(3, odd=True),
        "The odd side of the square around a pixel that makes its ring. By default it follows from the band count, "
        "or is 17 for multiscale.",
    )
    guard: int | None = option(
        None, kinds.WholeNumber(odd=True), "The odd side of the square that is left out of the ring."
    )
    step: int | None = option(
        None,
        kinds.WholeNumber(odd=True),
        "The odd side of the cells whose pixels share a ring. 1, the default, is exact.",
    )
    components: int | None = option(
        None,
        kinds.WholeNumber(1, 64),
        "How many leading components have a full covariance in a multiscale ring; 24 by default.",
    )
    group: int | None = option(
        None, kinds.WholeNumber(), "How many detector columns share a columnwise background; 1 by default."
    )
    classes: "int | LayerLike | None" = option(
        None, kinds.CountOrLayer(), "The number of classes for k-means to find, or a map of labels."
    )
    nu: float | str = option(
        "auto",
        kinds.DegreesOfFreedom(),
        "The t law's degrees of freedom, above 2. auto takes that of passed statistics, or estimates it.",
    )
    loading: float = option(
        0.0,
        kinds.Number("be 0 or a small positive number such as 1e-3", ge=0),
        "Add this share of its diagonal to the covariance: λ in R + λ·diag(R).",
    )
    shrinkage: float = option(
        0.0,
        kinds.Number("lie between 0 and 1", ge=0, le=1),
        "Blend this share of the global covariance into a local one: λ in (1 − λ)·R_local + λ·R_global.",
    )
    alpha_floor: bool = option(
        True,
        kinds.Switch(),
        "Keep α of the modified model at 0 or above. The paper prints it without this floor.",
    )
    mask: "LayerLike | None" = option(
        None, kinds.Raster(), "Where this is not 0, a pixel is neither scored nor part of a background."
    )
    exclude: "LayerLike | None" = option(
        None, kinds.Raster(), "Where this is not 0, a pixel is scored, but is no part of a background."
    )
    bands: BandRanges | None = option(
        None, kinds.WavelengthRanges(), "The wavelengths to use, in nm, as 400-1300,1450-1780."
    )
    statistics: xr.Dataset | None = option(
        None,
        kinds.SavedStatistics(),
        "Global statistics that are already known, to spare a named background the first pass.",
    )
    albedo: bool = option(False, kinds.Switch(), "Divide a gas's α by each pixel's brightness, x'μ/μ'μ.")
    refits: int = option(
        0,
        kinds.WholeNumber(0, 10, advice="One or two are usually enough."),
        "How many times to find a gas's plume and estimate the background again without it.",
    )
    solar_zenith: float | None = option(
        None,
        ZENITH,
        "The sun's angle from the vertical in degrees. By default the scene's own, or from its time and place.",
    )
    view_zenith: float | None = option(
        None,
        ZENITH,
        "The sensor's angle from the vertical in degrees. By default the scene's own, or 0.",
    )
    gas_masks: bool = option(True, kinds.Switch(), "For a gas, leave out water, flares and saturated pixels.")
    saturation: float | None = option(
        None,
        kinds.Number("be a value above 0, in the scene's units", gt=0),
        "The value at which the sensor saturates, for a gas. By default, spectra with a flat top count as saturated.",
    )
    confusers: "Spectra | None" = option(
        None, kinds.SpectraFile(), "Spectra that are not targets, for osp and tcimf to suppress."
    )
    transform: object = option(
        None,
        kinds.CallsOrFunctions(
            "Or a function of a spectrum, which gets `wavelengths` if it has that parameter."
        ),
        "What to apply to scene, targets and confusers alike, in order: 'smooth(window=7, order=2)', continuum or "
        "'mnf(components=20)'. As the first, atmosphere or empirical-line turns the scene alone into reflectance.",
    )
    coverage: str = option(
        "shared",
        kinds.OneOf("shared", "each"),
        "Where spectra cover different bands: shared uses only the bands that all cover, and each scores every "
        "target on its own bands.",
    )
    rescale: bool = option(
        True,
        kinds.Switch(),
        "Bring spectra to the scene's scale and quantity where the values leave no doubt, and refuse those that "
        "cannot be in its units. Off, the values are taken as they are.",
    )
    reference_regions: "LayerLike | None" = option(
        None,
        kinds.Raster(),
        "For empirical-line: 0 but for a number in each region whose reflectance is known.",
    )
    reference_spectra: "Spectra | None" = option(
        None,
        kinds.SpectraFile(),
        "For empirical-line: the reflectance of each region, in the order of their numbers.",
    )
    sample: float | None = option(
        None,
        kinds.Number("be a share of the scene above 0 and up to 1, such as 0.1", gt=0, le=1),
        "The share of the scene's rows that gives the global statistics. By default all do.",
    )
    precision: str = option(
        "float64",
        kinds.OneOf("float64", "float32"),
        "The arithmetic of scoring against the global background. float32 is faster, and gives way to float64 "
        "where it would not be accurate.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.has_saved_background and self.statistics is not None:
            raise EcflowError("Statistics were passed both as background and as statistics. Pass one.")
        if self.sample is not None and (self.has_saved_background or self.statistics is not None):
            raise EcflowError("sample has no effect where the statistics are passed. Leave one out.")
        if self.has_saved_background and self.refits:
            raise EcflowError(
                "refits estimates the background again, so it cannot use a passed one. Leave one out."
            )

    @property
    def confuser_library(self) -> "Library | None":
        """Once the options' files are open."""
        from ecflow.model.targets import Library  # `ecflow --help` must not load it

        return None if self.confusers is None else Library.of(self.confusers)

    @property
    def has_saved_background(self) -> bool:
        return isinstance(self.background, xr.Dataset) or "background" in self.files()

    @property
    def background_name(self) -> str:
        return "global" if self.has_saved_background else str(self.background)
