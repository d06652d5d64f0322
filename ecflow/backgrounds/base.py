"""What the engine asks of a background, and the simplest one: `global`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from ecflow.backgrounds.block import Block
from ecflow.backgrounds.ellipsoid import Batches, Ellipsoid
from ecflow.backgrounds.projections import Request
from ecflow.backgrounds.sample import Sample
from ecflow.backgrounds.scan import Mergeable
from ecflow.backgrounds.scene_model import SceneModel
from ecflow.errors import warn

# In standard deviations of the background. Beyond it, float64 is used though float32 was asked for.
LARGEST_ERROR = 0.01
# Likewise, for a rough distance. On real scenes this keeps `ace` within a quarter of its tolerance of 1e-5.
LARGEST_ROUGH_ERROR = 1e-5
# With fewer bands the whitening costs too little for float32 to gain anything.
FEWEST_ROUGH_BANDS = 32
SINGLE_ROUNDING = float(np.finfo(np.float32).eps / 2)


@dataclass(frozen=True)
class RunShape:
    """What is known of a run before any pixel is read."""

    shape: tuple[int, int]
    bands: int
    pixel_bytes: int  # of a pixel as it is read
    packed_itemsize: int  # of a value in `Block.packed`
    output_bytes: int  # of a pixel's results
    loading: float
    shrinkage: float
    precision: str = "float64"


class FittedBackground(Protocol):
    @property
    def nu(self) -> float: ...

    def project(self, block: Block, chosen: np.ndarray, request: Request) -> Batches:
        """The tile's chosen pixels, each once: batches of flat positions and their projections."""


class Background(ABC):
    """A choice of mean and covariance for each pixel. The defaults suit one that looks at no neighbours."""

    name: ClassVar[str]
    options: ClassVar[tuple[str, ...]] = ()  # the arguments of `detect` that its constructor takes

    gathers = False  # it collects statistics of its own in pass 1, by `gather`
    learns = False  # `gather` has to wait for `learn`, which costs one more read
    estimates_nu = False  # from what it gathered, where `fit` is asked to
    cuts_rows = True  # false if its tiles must keep the shape it gives them
    most_cross_spectra = 256  # targets and confusers whose products with each other it can give
    notes: tuple[str, ...] = ()  # of what was chosen for the user

    def __init__(self, context: RunShape) -> None:
        self.context = context

    def neighbour_share(self, fitted: FittedBackground, added: np.ndarray) -> float:
        """How far the mean moves along a spectrum that is added to one adjacent pixel, as by a blurred target."""
        return 0.0

    @property
    def settings(self) -> dict[str, object]:
        return {option: getattr(self, option) for option in self.options}

    def tile_shape(self, usual: tuple[int, int]) -> tuple[int, int]:
        """The tiles to score by, given those that suit the input."""
        return usual

    def reach(self, start: int, stop: int, size: int) -> tuple[int, int]:
        """The stretch of an axis that must be read to score the stretch from `start` to `stop`."""
        return start, stop

    def learn(self, scene: SceneModel, sample: Sample) -> "Background":
        return self

    def gather(self, block: Block, rate: float) -> Mergeable | None:
        """Its statistics of one tile. `rate` is the share of pixels to draw, should it want a sample."""
        return None

    @abstractmethod
    def fit(self, scene: SceneModel, gathered: Mergeable | None, wants_nu: bool) -> FittedBackground: ...


@dataclass(frozen=True)
class FittedGlobal:
    ellipsoid: Ellipsoid
    dtype: type[np.floating]  # of the arithmetic on each pixel
    has_rough_distance: bool  # float32 is good enough for a request that needs no more

    @property
    def nu(self) -> float:
        return self.ellipsoid.nu

    def project(self, block: Block, chosen: np.ndarray, request: Request) -> Batches:
        is_rough = request.rough_distance and self.has_rough_distance
        return self.ellipsoid.project(block.slabs(chosen, self.dtype), request, whitens_in_single=is_rough)


class Global(Background):
    name = "global"

    def fit(self, scene: SceneModel, gathered: object, wants_nu: bool) -> FittedGlobal:
        is_single = self.context.precision == "float32"
        if is_single and (error := single_precision_error(scene)) > LARGEST_ERROR:
            warn(
                f"Scores are computed in float64: the bands are so closely correlated that float32 would move each "
                f"whitened value by about {error:.1g} of a standard deviation."
            )
            is_single = False
        return FittedGlobal(
            scene.ellipsoid, np.float32 if is_single else np.float64, allows_rough_distance(scene)
        )


def single_precision_error(scene: SceneModel) -> float:
    """What rounding each band to float32 does to the worst whitened value, in standard deviations."""
    sizes = scene.moments.mean**2 + np.diag(scene.moments.covariance)
    return float(SINGLE_ROUNDING * np.sqrt((scene.ellipsoid.whitener.matrix**2 @ sizes).max()))


def allows_rough_distance(scene: SceneModel) -> bool:
    """Whether pixels that were centred in float64 may be whitened in float32, which takes half the time."""
    variances = np.diag(scene.moments.covariance)
    is_in_range = variances.min() > 1e-30 and variances.max() < 1e30
    if scene.rank < max(len(variances), FEWEST_ROUGH_BANDS) or not is_in_range:
        return False
    error = SINGLE_ROUNDING * np.sqrt((scene.ellipsoid.whitener.matrix**2 @ variances).mean())
    return bool(error <= LARGEST_ROUGH_ERROR)
