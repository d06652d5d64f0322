"""Objects without a target: whatever is unlike both the scene as a whole and every pixel of a ring around it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import ndimage

from ecflow.backgrounds.block import Block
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
ANOMALIES_VERSION = 2
ANOMALY = "anomaly"
# Each measure has a floor and a bar. The floor is the share of the ground's whole variance that is added in every
# direction. The bar is a squared distance over the ground's mean one. Faults of the sensor pass a low floor, which
# therefore needs a high bar.
BOLD = (0.01, 14.0)
SUBTLE = (1e-4, 45.0)
# The ground is this share of the pixels, the most typical ones.
GROUND_SHARE = 0.9
# In pixels. Roads, shores and roofs reach the ring, and so find their like in it.
RING = 7
# An object's rim has this share of the score that its peak needs.
RIM_SHARE = 0.25

_STEPS = [(y, x) for y in range(-RING, RING + 1) for x in range(-RING, RING + 1) if RING in (abs(y), abs(x))]


@dataclass(frozen=True)
class OddPixels:
    """Of some tiles."""

    positions: np.ndarray
    scores: np.ndarray
    # By position, of those that may be peaks: the pixel and the ground most like it.
    spectra: dict[int, np.ndarray]

    def merge(self, other: Self) -> "OddPixels":
        positions = np.append(self.positions, other.positions)
        return OddPixels(positions, np.append(self.scores, other.scores), self.spectra | other.spectra)


@dataclass(frozen=True)
class Measure:
    """A squared distance between spectra, which is 1 at the bar."""

    mean: np.ndarray
    whitener: Whitener

    @classmethod
    def of(cls, sample: np.ndarray, floor: float, bar: float) -> Self:
        ground = sample
        for _ in range(3):
            mean = ground.mean(axis=0, dtype=float)
            covariance = np.atleast_2d(np.cov(ground.T))
            whitener = Whitener.of(covariance + floor * np.trace(covariance) * np.eye(len(mean)))
            distances = whitener.distances(sample, mean)
            is_ground = distances <= np.quantile(distances, GROUND_SHARE)
            # In a drawn scene the typical pixels may all be the same.
            if not np.ptp(sample[is_ground], axis=0).any():
                break
            ground = sample[is_ground]
        scaled = Whitener(whitener.matrix / np.sqrt(bar * distances[is_ground].mean()))
        return cls(mean.astype(np.float32), scaled.astype(np.float32))

    def scores(self, tile: Block, least: float) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's distance from the mean or from the most alike pixel of its ring, and where that pixel lies.

        Both are flat, with the halo. The place of the mean is -1. A score under `least` may be too high.
        """
        height, width = tile.valid.shape
        white = np.zeros((height * width, self.whitener.rank), np.float32)
        for positions, pixels in tile.with_halo().slabs(tile.valid, np.float32):
            white[positions] = self.whitener.consume(pixels - self.mean)
        odd = np.arange(len(white)).reshape(height, width)[tile.core].ravel()
        scores = np.zeros(len(white), np.float32)
        scores[odd] = squared_norms(white)[odd]
        nearest = np.full(len(white), -1)
        is_ground = np.pad(tile.training, RING)
        for down, across in _STEPS:
            odd = odd[scores[odd] >= least]
            own = odd[is_ground[odd // width + RING + down, odd % width + RING + across]]
            other = own + down * width + across
            distances = squared_norms(white[own] - white[other])
            is_nearer = distances < scores[own]
            scores[own[is_nearer]] = distances[is_nearer]
            nearest[own[is_nearer]] = other[is_nearer]
        return scores, nearest


def _odd_pixels(unread: Unread, used: np.ndarray, measures: list[Measure], least: float) -> OddPixels:
    """`least` is the score that a peak needs."""
    tile = unread.read_valid(used)
    block = tile.with_halo()
    by_measure, places = zip(*(own.scores(tile, RIM_SHARE * least) for own in measures), strict=True)
    scores = np.max(by_measure, axis=0)
    odd = np.flatnonzero(scores >= RIM_SHARE * least)
    positions = np.ravel_multi_index(block.scene_positions(odd), block.scene_shape)

    highest_near = ndimage.maximum_filter(scores.reshape(block.tile_shape), 3).flat[odd]
    is_peak = scores[odd] >= np.maximum(highest_near, least)
    nearest = np.choose(np.argmax(by_measure, axis=0), places)[odd[is_peak]]
    grounds = np.where(nearest[:, None] < 0, measures[0].mean, block.pixels(nearest.clip(0)))
    spectra = np.stack([block.pixels(odd[is_peak]), grounds], axis=1).astype(np.float32)
    return OddPixels(positions, scores[odd], dict(zip(positions[is_peak].tolist(), spectra, strict=True)))


def check_anomaly_options(options: Options) -> None:
    if names := options.arguments().keys() - {"min_evidence", "rejected"}:
        raise EcflowError(f"{min(names)} is for a search with targets. Leave it out, or give some.")


def anomalies_in(ready: Identification, options: IdentifyOptions, key: str) -> Objects:
    """The ids are made from `key`."""
    blocks = ready.blocks
    scene = blocks.pixels.scene
    used = ready.ground.used
    if len(ready.ground.sample) < 2:
        raise EcflowError("The scene has too few pixels for any to stand out. Search a larger part of it.")
    least = float(np.exp(np.clip(options.min_evidence, -50, 50)))
    measures = [Measure.of(ready.ground.sample, *own) for own in (BOLD, SUBTLE)]
    shared = ready.graph.constant("measures", measures)
    tiling = choose_tiling(scene.cube, blocks.pixels.bands_held)
    tiles = [call(_odd_pixels, blocks.unread(tile, _with_ring), used, shared, least) for tile in tiling]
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
    own = {"kind": "object", "evidence": np.log(peaks["score"]), "score": peaks["score"]}
    table = pd.DataFrame({"target": ANOMALY, "row": rows, "col": columns, **own, "reason": ""})
    table = table.reindex(columns=["target", "row", "col", *MEASURES, "reason"])
    table = table.astype(MEASURES).where(table.notna())
    wavelengths = scene.bands.wavelengths
    facts = Facts(
        key,
        scene.shape,
        wavelengths=None if wavelengths is None else wavelengths.tolist(),
        options=options.arguments(),
    )
    objects = with_pictures(Objects.found(ready.result.dataset, table, evidence, facts), scene, used)
    moments = ready.ground.moments
    return replace(objects, backdrop=ready.backdrop(moments) if moments else None)


def _with_ring(start: int, stop: int, size: int) -> tuple[int, int]:
    return max(start - RING, 0), min(stop + RING, size)
