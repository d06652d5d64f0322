"""Task arguments that read a tile, with its halo, masks and labels."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.tokenize import tokenize

from ecflow.backgrounds.base import RunShape
from ecflow.backgrounds.block import Block, Quality, packed_type
from ecflow.backgrounds.screen import Screen
from ecflow.graph.sampling import rows_of
from ecflow.graph.tasks import Call, Graph, Ref, Region, call
from ecflow.graph.windows import Windows
from ecflow.model.atmosphere import in_water_vapour
from ecflow.model.bands import Bands
from ecflow.model.scene import Scene
from ecflow.stages.detect.gases import GasMasks
from ecflow.transforms.chain import Chain, FittedChain

Reach = Callable[[int, int, int], tuple[int, int]]
Read = Callable[[], np.ndarray]


@dataclass(frozen=True)
class Inputs:
    """All that decides which values a run reads."""

    scene: Scene
    usable: np.ndarray  # true for each of the scene's bands that may be used
    mask: da.Array | None = None
    exclude: da.Array | None = None
    labels: da.Array | None = None
    plume: da.Array | None = None  # excluded too; it comes from a whole run, so it is computed only once
    transform: Chain | None = None
    gas_masks: GasMasks | None = None
    bands_chosen: bool = False  # by the user, whose choice of water-vapour bands stands
    sampled: np.ndarray | None = None  # true for each row that gives the global statistics, if not all do

    def sample(self) -> "Inputs":
        """The rows that give the global statistics, as a scene of their own."""
        if self.sampled is None:
            return self
        layers: dict[str, Any] = {
            name: rows_of(layer, self.sampled)
            for name in ("mask", "exclude", "labels", "plume")
            if (layer := getattr(self, name)) is not None
        }
        scene = replace(self.scene, cube=rows_of(self.scene.cube, self.sampled))
        return replace(self, scene=scene, sampled=None, **layers)

    @property
    def doubtful_wavelengths(self) -> np.ndarray | None:
        """Of the usable bands, if some lie in water vapour and nobody has said whether those are good."""
        bands = self.scene.bands
        is_listed = bands.good is not None and not bands.good.all()
        if self.bands_chosen or is_listed or bands.wavelengths is None or bands.quantity == "radiance":
            return None
        wet = in_water_vapour(bands.wavelengths[self.usable])
        return bands.wavelengths[self.usable] if wet.any() and not wet.all() else None

    @property
    def bands(self) -> Bands:
        """Those of the statistics and of the result, which a transform may change."""
        return self.transform.bands if self.transform else self.scene.bands

    @property
    def candidates(self) -> np.ndarray:
        """Which of `bands` may be used."""
        return self.transform.candidates if self.transform else self.usable

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(float) if self.transform else self.scene.cube.dtype

    @property
    def span(self) -> slice:
        """The stretch of the scene's bands that is read."""
        chosen = np.flatnonzero(self.usable)
        return slice(int(chosen[0]), int(chosen[-1]) + 1)

    @property
    def bands_held(self) -> int:
        """A pixel's memory, counted in the scene's own values."""
        transformed = self.bands.count * self.dtype.itemsize if self.transform else 0
        return self.span.stop - self.span.start + transformed // self.scene.cube.dtype.itemsize

    @property
    def arrays(self) -> list[da.Array | None]:
        return [self.scene.cube, self.mask, self.exclude, self.labels, self.plume]

    @property
    def token(self) -> str:
        names = [None if array is None else array.name for array in self.arrays]
        return tokenize(names, self.usable, repr(self.gas_masks))

    def run_shape(
        self, loading: float = 0.0, shrinkage: float = 0.0, maps: int = 0, precision: str = "float64"
    ) -> RunShape:
        return RunShape(
            shape=self.scene.shape,
            bands=int(self.candidates.sum()),
            pixel_bytes=self.bands_held * self.scene.cube.dtype.itemsize,
            packed_itemsize=packed_type(self.dtype).itemsize,
            output_bytes=maps * 16,
            loading=loading,
            shrinkage=shrinkage,
            precision=precision,
        )


@dataclass(frozen=True)
class Unread:
    """A block that has not been read yet. A task that turns out not to need it reads nothing."""

    origin: tuple[int, int]
    core: tuple[slice, slice]
    scene_shape: tuple[int, int]
    span: slice
    values: Read
    mask: Read | None
    exclude: Read | None
    labels: Read | None
    plume: Read | None
    gas_masks: GasMasks | None
    inside: tuple[slice, ...]  # the block within `values`, which reach further where flares are masked
    screen: Screen | None = None
    transform: Callable[[np.ndarray], np.ndarray] | None = None

    def read(self, bands: np.ndarray) -> Block:
        """The block in the bands where `bands` is true. Only the masks and the screen have been applied to `valid`."""
        values, flags = self.values(), None
        if self.gas_masks:
            values, flags = values[self.inside], self.gas_masks.flags(values)[self.inside]
        if self.screen and (wild := self.screen.finds(values)).any():
            flags = np.where(wild, Quality.WILD, 0 if flags is None else flags).astype(np.uint8)
            values = np.where(wild[..., None], 0, values) if self.transform else values
        values = self.transform(values) if self.transform else values
        masked, excluded = (
            None if layer is None else _as_flags(layer()) for layer in (self.mask, self.exclude)
        )
        if flags is not None and masked is not None:
            flags = np.where(masked, 0, flags)
        if self.plume is not None:
            excluded = self.plume() if excluded is None else excluded | self.plume()
        valid = np.ones(values.shape[:2], bool) if masked is None else ~masked
        valid = valid if flags is None else valid & (flags == 0)
        labels = None if self.labels is None else self.labels()
        place = self.origin, self.core, self.scene_shape
        return Block(values, *place, np.flatnonzero(bands[self.span]), valid, masked, excluded, labels, flags)

    def read_valid(self, bands: np.ndarray) -> Block:
        block = self.read(bands)
        return block.validated(block.bands)


def _as_flags(layer: np.ndarray) -> np.ndarray:
    # A raster's no-data, read as NaN, flags nothing.
    return np.nan_to_num(layer) != 0 if layer.dtype.kind == "f" else layer.astype(bool, copy=False)


class Blocks:
    """Makes the task argument that becomes a tile's `Unread`. `fitted` gives the transform, if there is one."""

    def __init__(self, graph: Graph, pixels: Inputs, fitted: Ref | None = None) -> None:
        self.pixels, self.fitted = pixels, fitted
        self.token = tokenize(pixels.token, fitted and fitted.key)
        self.screen: Ref | None = None
        self._span = pixels.span
        self._cube = Windows(graph, pixels.scene.cube)
        self._layers = [
            None if array is None else Windows(graph, array, once=array is pixels.plume)
            for array in pixels.arrays[1:]
        ]

    def screened(self, screen: Ref) -> "Blocks":
        """The same, less the pixels that a task's `Screen` finds, if it gives one."""
        blocks = copy.copy(self)
        blocks.screen = screen
        blocks.token = tokenize(self.token, screen.key)
        return blocks

    def sample(self, graph: Graph) -> "Blocks":
        """Of the rows that give the global statistics."""
        if self.pixels.sampled is None:
            return self
        blocks = Blocks(graph, self.pixels.sample(), self.fitted)
        return blocks.screened(self.screen) if self.screen else blocks

    def unread(self, tile: Region, reach: Reach | None = None) -> Call:
        shape, span = self.pixels.scene.shape, self._span
        window = [slice(*reach(s.start, s.stop, n)) if reach else s for s, n in zip(tile, shape, strict=True)]
        core = tuple(slice(s.start - w.start, s.stop - w.start) for s, w in zip(tile, window, strict=True))
        masks = self.pixels.gas_masks
        margin = masks.reach if masks else 0
        wider = [
            slice(max(w.start - margin, 0), min(w.stop + margin, n))
            for w, n in zip(window, shape, strict=True)
        ]
        inside = tuple(slice(w.start - o.start, w.stop - o.start) for w, o in zip(window, wider, strict=True))
        values = self._cube.reader(*wider, span)
        transform = None
        if self.fitted is not None:
            transform = call(partial, _transformed, self.fitted, self.pixels.bands.count, span.start)
            span = slice(None)
        layers = [None if layer is None else layer.reader(*window) for layer in self._layers]
        return call(
            Unread,
            (window[0].start, window[1].start),
            core,
            shape,
            span,
            values,
            *layers,
            masks,
            inside,
            self.screen,
            transform,
        )


def _transformed(fitted: FittedChain, count: int, first_band: int, values: np.ndarray) -> np.ndarray:
    return fitted.apply(values, count, first_band)
