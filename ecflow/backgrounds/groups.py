"""`classes` and `columnwise`: pixels are sorted into groups, each with a mean and covariance of its own."""

import copy
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ecflow.backgrounds.base import Background, RunShape
from ecflow.backgrounds.block import Block, Quality
from ecflow.backgrounds.ellipsoid import Batches, Ellipsoid
from ecflow.backgrounds.moments import Moments
from ecflow.backgrounds.projections import Request
from ecflow.backgrounds.sample import Sample
from ecflow.backgrounds.scene_model import SceneModel, fewest_pixels
from ecflow.backgrounds.whitening import Whitener
from ecflow.errors import EcflowError

# A tile's group for each pixel, on (y, x). A negative one is none.
Labeller = Callable[[Block], np.ndarray]

MAX_CLASSES = 256
# k-means sees the sample's leading principal components, which hold the land cover and little of the noise.
COMPONENTS = 10
FROM_LABELS = "labels"

STRIP_BYTES = 256 * 2**20


def members(labels: np.ndarray, chosen: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each label, with the flat positions of its chosen pixels."""
    positions = np.flatnonzero(chosen)
    positions = positions[np.argsort(labels.ravel()[positions], kind="stable")]
    ordered = labels.ravel()[positions]
    for group in np.split(positions, np.flatnonzero(ordered[1:] != ordered[:-1]) + 1):
        if len(group):
            yield int(labels.flat[group[0]]), group


def moments_at(block: Block, positions: np.ndarray) -> Moments:
    return Moments.of((slab for _, slab in block.slabs_at(positions)), len(block.bands))


def fit_group(moments: Moments | None, scene: SceneModel) -> tuple[Ellipsoid, int]:
    """A group's ellipsoid and no flag, or the scene's and the reason."""
    if moments is None or moments.count < scene.fewest_pixels:
        return scene.ellipsoid, Quality.THIN_BACKGROUND
    whitener = Whitener.of(scene.regularised(moments.varying_covariance))
    if whitener.rank < scene.rank:
        return scene.ellipsoid, Quality.SINGULAR_BACKGROUND
    return Ellipsoid(moments.mean, whitener, moments.count, scene.ellipsoid.nu), 0


@dataclass(frozen=True)
class GroupMoments:
    by_label: dict[int, Moments]

    @classmethod
    def of(cls, block: Block, labels: np.ndarray) -> "GroupMoments":
        block = block.packed()
        groups = members(labels, block.training[block.core] & (labels >= 0))
        return cls({label: moments_at(block, positions) for label, positions in groups})

    def merge(self, other: "GroupMoments") -> "GroupMoments":
        both = self.by_label.keys() & other.by_label.keys()
        shared = {label: self.by_label[label].merge(other.by_label[label]) for label in both}
        return type(self)(self.by_label | other.by_label | shared)

    def select(self, keep: np.ndarray) -> "GroupMoments":
        return type(self)({label: moments.select(keep) for label, moments in self.by_label.items()})


@dataclass(frozen=True)
class FittedGroups:
    scene: SceneModel
    label: Labeller
    # None where each group lies within one tile, and is fitted there.
    fits: dict[int, tuple[Ellipsoid, int]] | None

    @classmethod
    def of(cls, scene: SceneModel, label: Labeller, gathered: object) -> "FittedGroups":
        if not isinstance(gathered, GroupMoments):
            return cls(scene, label, None)
        return cls(
            scene, label, {key: fit_group(moments, scene) for key, moments in gathered.by_label.items()}
        )

    @property
    def nu(self) -> float:
        return self.scene.ellipsoid.nu

    def project(self, block: Block, chosen: np.ndarray, request: Request) -> Batches:
        block = block.packed()
        labels = self.label(block)
        training = dict(members(labels, block.training[block.core])) if self.fits is None else {}
        for label, positions in members(labels, chosen[block.core]):
            if self.fits is not None and label in self.fits:
                ellipsoid, flag = self.fits[label]
            else:
                ellipsoid, flag = fit_group(
                    moments_at(block, training[label]) if label in training else None, self.scene
                )
            yield from ellipsoid.project(block.slabs_at(positions), request, flag)


def _check_count(count: int) -> None:
    if count > MAX_CLASSES:
        raise EcflowError(
            f"There are at least {count} classes; the limit is {MAX_CLASSES}. Merge some of them."
        )


class _ClassMoments(GroupMoments):
    def __init__(self, by_label: dict) -> None:
        _check_count(len(by_label))
        super().__init__(by_label)


class Classes(Background):
    name = "classes"
    options = ("classes",)
    gathers = True

    def __init__(self, context: RunShape, classes: int | str | None = None) -> None:
        super().__init__(context)
        if classes is None:
            raise EcflowError(
                "The classes background needs classes: a label map, or a number for k-means to find."
            )
        self.classes, self.learns = classes, classes != FROM_LABELS
        if isinstance(classes, int):
            _check_count(classes)

    def learn(self, scene: SceneModel, sample: Sample) -> "Classes":
        """k-means on the sample alone, from a fixed seed, so that no chunking moves a boundary."""
        from scipy.cluster.vq import kmeans2

        pixels = np.array(sample.pixels, np.float64, order="C")
        mean, deviation = pixels.mean(axis=0), pixels.std(axis=0)
        deviation[deviation == 0] = np.inf
        pixels = (pixels - mean) / deviation
        axes = np.linalg.eigh(pixels.T @ pixels)[1][:, -COMPONENTS:]
        points = pixels @ axes
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "One of the clusters is empty")
            count = min(int(self.classes), len(np.unique(points.round(9), axis=0)))
            centres, _ = kmeans2(points, count, iter=20, minit="++", rng=0)
        learned = copy.copy(self)
        # The nearest centre is the largest of these linear scores.
        learned._weights = (axes / deviation[:, None]) @ centres.T
        learned._offsets = -mean @ learned._weights - np.square(centres).sum(axis=1) / 2
        return learned

    _weights: np.ndarray
    _offsets: np.ndarray

    def _label(self, block: Block) -> np.ndarray:
        if block.labels is not None:
            return _whole_labels(block.labels[block.core])
        labels = np.full(block.tile_shape, -1)
        for positions, pixels in block.slabs(block.valid):
            labels.flat[positions] = (pixels @ self._weights + self._offsets).argmax(axis=1)
        return labels

    def gather(self, block: Block, rate: float) -> GroupMoments:
        labels = self._label(block)
        _check_count(len(np.unique(labels[labels >= 0])))
        return _ClassMoments.of(block, labels)

    def fit(self, scene: SceneModel, gathered: object, wants_nu: bool) -> FittedGroups:
        return FittedGroups.of(scene, self._label, gathered)


def _whole_labels(labels: np.ndarray) -> np.ndarray:
    if labels.dtype.kind == "f":
        labels = np.where(np.isfinite(labels), labels, -1)
        if (labels != np.round(labels)).any():
            raise EcflowError("The label map holds fractions. Give each class a whole number from 0.")
    return labels.astype(np.int64)


class Columnwise(Background):
    """A task takes a strip of whole columns where that fits, so that no covariance outlives its task."""

    name = "columnwise"
    options = ("group",)

    def __init__(self, context: RunShape, group: int = 1) -> None:
        super().__init__(context)
        (height, width), self.group = context.shape, group
        pixels = height * min(self.group, width)
        fewest = fewest_pixels(context.bands, context.loading, context.shrinkage)
        if pixels < fewest:
            raise EcflowError(
                f"A group of {self.group} column(s) holds {pixels} pixels, too few for a covariance of "
                f"{context.bands} bands. Use a group of at least {math.ceil(fewest / height)}, fewer bands, or "
                "shrinkage or loading."
            )
        held = context.pixel_bytes + context.bands * context.packed_itemsize + context.output_bytes
        self._groups_a_strip = STRIP_BYTES // (pixels * held)
        self.gathers = self.cuts_rows = not self._groups_a_strip

    def tile_shape(self, usual: tuple[int, int]) -> tuple[int, int]:
        if self.gathers:
            return usual
        height, width = self.context.shape
        groups = math.ceil(width / self.group)
        strips = max(4, math.ceil(groups / self._groups_a_strip))
        return height, math.ceil(groups / strips) * self.group

    def _label(self, block: Block) -> np.ndarray:
        columns = np.arange(block.tile_shape[1]) + block.tile_origin[1]
        return np.tile(columns // self.group, (block.tile_shape[0], 1))

    def gather(self, block: Block, rate: float) -> GroupMoments:
        return GroupMoments.of(block, self._label(block))

    def fit(self, scene: SceneModel, gathered: object, wants_nu: bool) -> FittedGroups:
        return FittedGroups.of(scene, self._label, gathered)
