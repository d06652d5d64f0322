"""Objects without a target: whatever is unlike both the scene as a whole and every pixel of a ring around it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import ndimage

from ecflow.backgrounds.whitening import Whitener, squared_norms
from ecflow.errors import EcflowError
from ecflow.graph.tasks import call
from ecflow.graph.tiling import choose_tiling
from ecflow.model.objects import Evidence, Facts, Objects
from ecflow.model.options import Options
from ecflow.stages.detect.blocks import Unread
from ecflow.stages.find.components import connected, touching
from ecflow.stages.identify.options import IdentifyOptions
from ecflow.stages.identify.scenes import Identification
from ecflow.stages.identify.table import MEASURES
from ecflow.stages.pictures import with_pictures

# Raise it with any change that moves the list, so that workflows list their anomalies again.
ANOMALIES_VERSION = 1
ANOMALY = "anomaly"
# This share of the ground's whole variance is added in every direction. Without it, faults of the sensor lead the list.
FLOOR = 0.01
# The ground is this share of the pixels, the most typical ones.
GROUND_SHARE = 0.9
# In pixels. Roads, shores and roofs reach the ring, and so find their like in it.
RING = 7
# A score is a squared distance over the ground's mean one. A peak has this score, and its rim this share of it.
LEAST_SCORE = 14.0
RIM_SHARE = 0.25

_STEPS = [(y, x) for y in range(-RING, RING + 1) for x in range(-RING, RING + 1) if RING in (abs(y), abs(x))]


@dataclass(frozen=True)
class OddPixels:
    """Of some tiles."""

    positions: np.ndarray
    scores: np.ndarray
    spectra: dict[
        int, np.ndarray
    ]  # by position, of those that may be peaks: the pixel and the ground most like it

    def merge(self, other: Self) -> "OddPixels":
        positions = np.append(self.positions, other.positions)
        return OddPixels(positions, np.append(self.scores, other.scores), self.spectra | other.spectra)


@dataclass(frozen=True)
class Scorer:
    used: np.ndarray
    mean: np.ndarray
    whitener: Whitener  # after which the ground's mean squared distance is 1
    least_score: float

    @classmethod
    def of(cls, sample: np.ndarray, used: np.ndarray, least_score: float) -> Self:
        ground = sample
        for _ in range(3):
            mean = ground.mean(axis=0, dtype=float)
            covariance = np.atleast_2d(np.cov(ground.T))
            whitener = Whitener.of(covariance + FLOOR * np.trace(covariance) * np.eye(len(mean)))
            distances = whitener.distances(sample, mean)
            is_ground = distances <= np.quantile(distances, GROUND_SHARE)
            # In a drawn scene the typical pixels may all be the same.
            if not np.ptp(sample[is_ground], axis=0).any():
                break
            ground = sample[is_ground]
        scaled = Whitener(whitener.matrix / np.sqrt(distances[is_ground].mean()))
        return cls(used, mean.astype(np.float32), scaled.astype(np.float32), least_score)

    def in_tile(self, unread: Unread) -> OddPixels:
        tile = unread.read_valid(self.used)
        block = tile.with_halo()
        white = np.zeros((block.valid.size, self.whitener.rank), np.float32)
        for positions, pixels in block.slabs(block.valid, np.float32):
            white[positions] = self.whitener.consume(pixels - self.mean)
        scores = np.zeros(block.valid.shape, np.float32)
        scores[tile.core] = squared_norms(white).reshape(scores.shape)[tile.core]
        odd, nearest = self._against_ring(white, scores, block.training)

        is_peak = scores >= np.maximum(ndimage.maximum_filter(scores, 3), self.least_score)
        peaks = odd[is_peak.flat[odd]]
        grounds = np.where(nearest[peaks, None] < 0, self.mean, block.pixels(nearest[peaks].clip(0)))
        spectra = np.stack([block.pixels(peaks), grounds], axis=1).astype(np.float32)
        positions = np.ravel_multi_index(block.scene_positions(odd), block.scene_shape)
        by_position = dict(zip(positions[is_peak.flat[odd]].tolist(), spectra, strict=True))
        return OddPixels(positions, scores.flat[odd], by_position)

    def _against_ring(
        self, white: np.ndarray, scores: np.ndarray, is_ground: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Lower each score to the distance from the most alike pixel of its ring.

        Gives the positions that are still odd, and for every position that pixel, or -1 if the mean is nearer.
        """
        width = scores.shape[1]
        rim = RIM_SHARE * self.least_score
        is_ground = np.pad(is_ground, RING)
        nearest = np.full(scores.size, -1)
        odd = np.flatnonzero(scores > rim)
        for down, across in _STEPS:
            own = odd[is_ground[odd // width + RING + down, odd % width + RING + across]]
            other = own + down * width + across
            distances = squared_norms(white[own] - white[other])
            is_nearer = distances < scores.flat[own]
            scores.flat[own[is_nearer]] = distances[is_nearer]
            nearest[own[is_nearer]] = other[is_nearer]
            odd = odd[scores.flat[odd] > rim]
        return odd, nearest


def check_anomaly_options(options: Options) -> None:
    for name in sorted(options.arguments().keys() - {"min_evidence", "rejected"}):
        raise EcflowError(f"{name} is for a search with targets. Leave it out, or give some.")


def anomalies_in(ready: Identification, options: IdentifyOptions, key: str) -> Objects:
    """The ids are made from `key`."""
    blocks = ready.blocks
    scene = blocks.pixels.scene
    used = ready.ground.used
    if len(ready.ground.sample) < 2:
        raise EcflowError("The scene has too few pixels for any to stand out. Search a larger part of it.")
    least_score = LEAST_SCORE * float(np.exp(np.clip(options.min_evidence, -50, 50)))
    scorer = ready.graph.constant("anomaly-scorer", Scorer.of(ready.ground.sample, used, least_score))
    tiling = choose_tiling(scene.cube, blocks.pixels.bands_held)
    tiles = [call(Scorer.in_tile, scorer, blocks.unread(tile, _with_ring)) for tile in tiling]
    (odd,) = ready.graph.gather([ready.graph.reduce("find-anomalies", tiles)])

    pixels = pd.DataFrame({"position": odd.positions, "score": odd.scores})
    pixels["object"] = connected(len(pixels), *touching(odd.positions, scene.shape[1]))
    pixels = pixels.sort_values(["score", "position"], ascending=[False, True])
    peaks = pixels.drop_duplicates("object").query("position in @odd.spectra")
    members = pixels.groupby("object").indices
    evidence = []
    for peak in peaks.itertuples():
        positions = np.sort(pixels["position"].to_numpy()[members[peak.object]])
        spectra = np.full((2, len(used)), np.nan, np.float32)
        spectra[:, used] = odd.spectra[peak.position]
        evidence.append(Evidence(positions, np.full(len(positions), np.nan, np.float32), *spectra))

    rows, columns = np.divmod(peaks["position"], scene.shape[1])
    measures = {"kind": "object", "evidence": np.log(peaks["score"] / LEAST_SCORE), "score": peaks["score"]}
    table = pd.DataFrame({"target": ANOMALY, "row": rows, "col": columns, **measures, "reason": ""})
    table = table.reindex(columns=["target", "row", "col", *MEASURES, "reason"])
    table = table.astype(MEASURES).where(table.notna())
    wavelengths = scene.bands.wavelengths
    facts = Facts(
        key,
        scene.shape,
        wavelengths=None if wavelengths is None else wavelengths.tolist(),
        options=options.arguments(),
    )
    return with_pictures(Objects.found(ready.result.dataset, table, evidence, facts), scene, used)


def _with_ring(start: int, stop: int, size: int) -> tuple[int, int]:
    return max(start - RING, 0), min(stop + RING, size)
