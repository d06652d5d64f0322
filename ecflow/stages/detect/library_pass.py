"""A pass that scores a whole library by `ace` and `mf`, and keeps only the highest pixels or the best target.

Against the global background, all targets together cost one float32 matrix product.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ecflow.backgrounds.base import FittedBackground, FittedGlobal
from ecflow.backgrounds.block import Block
from ecflow.backgrounds.projections import Request
from ecflow.backgrounds.scene_model import SceneModel
from ecflow.backgrounds.whitening import squared_norms
from ecflow.detectors import baselines
from ecflow.stages.detect.blocks import Unread
from ecflow.stages.detect.leaders import Leaders, Race
from ecflow.stages.detect.plan import TARGETS_A_GROUP
from ecflow.stages.detect.second_pass import Origin, quality_of

DETECTORS = ("ace", "mf")
NO_BEST = -1
_TINY = 1e-30

# Some of a tile's flat positions, with their `ace` and what ranks as their `mf` does, on (target, pixel).
Batch = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class LibraryPass:
    model: SceneModel
    background: FittedBackground
    request: Request
    origin: Origin

    def leaders(self, unread: Unread, keep: int) -> Leaders:
        """Of each target's `ace`, and then of each target's `mf`."""
        block, races = unread.read_valid(self.model.used), []
        quality_of(block, self.origin)  # for its warnings
        for group in self._groups():
            races.append([Race(len(group), keep) for _ in DETECTORS])
            for positions, *maps in self._batches(block, group):
                rows, columns = block.scene_positions(positions)
                for race, scores in zip(races[-1], maps, strict=True):
                    race.add(scores, rows * block.scene_shape[1] + columns)
        return Leaders.stack([race.leaders() for same in zip(*races, strict=True) for race in same])

    def best(self, unread: Unread) -> dict[str, np.ndarray]:
        """Each pixel's highest `ace`, and the index of its target."""
        block = unread.read_valid(self.model.used)
        quality = quality_of(block, self.origin)
        score, target = np.full(quality.shape, np.nan, np.float32), np.full(quality.shape, NO_BEST, np.int32)
        for group in self._groups():
            for positions, ace, _ in self._batches(block, group):
                highest = ace.max(axis=0)
                is_better = ~(highest <= score[positions])
                score[positions[is_better]] = highest[is_better].clip(-1, 1)
                target[positions[is_better]] = group.start + (ace == highest).argmax(axis=0)[is_better]
        layers = {"score": score.reshape(1, 1, -1), "best_target": target, "quality": quality}
        return {name: v.reshape(*v.shape[:-1], *block.tile_shape) for name, v in layers.items()}

    def _groups(self) -> list[range]:
        count = len(self.request.targets.names)
        size = count if isinstance(self.background, FittedGlobal) else TARGETS_A_GROUP
        return [range(start, min(start + size, count)) for start in range(0, count, size)]

    def _batches(self, block: Block, group: range) -> Iterator[Batch]:
        request = self.request.of_targets(group)
        if isinstance(self.background, FittedGlobal):
            yield from _against_global(block, self.background, request.targets.spectra)
            return
        for positions, p in self.background.project(block, block.valid, request):
            ace, mf = (
                np.broadcast_to(formula(p).score, p.ut.shape) for formula in (baselines.ace, baselines.mf)
            )
            yield positions, ace.astype(np.float32), mf.astype(np.float32)


def _against_global(block: Block, background: FittedGlobal, spectra: np.ndarray) -> Iterator[Batch]:
    """Once whitened, pixels and targets are of like size in every direction, so float32 loses nothing that counts."""
    ellipsoid, dtype = background.ellipsoid, background.dtype
    mean, whitener = ellipsoid.mean.astype(dtype), ellipsoid.whitener.astype(dtype)
    white = ellipsoid.whitener(spectra - ellipsoid.mean)
    directions = (white / np.sqrt(squared_norms(white) + _TINY)[:, None]).astype(np.float32)
    for positions, pixels in block.slabs(block.valid, dtype):
        pixels -= mean
        white = whitener.consume(pixels).astype(np.float32, copy=False)
        sigmas = directions @ white.T
        yield positions, sigmas * (squared_norms(white) + _TINY) ** -0.5, sigmas
