"""Pass 1: what each tile reports about the scene, and how those reports merge.

Which pixels are valid depends on which bands are flat (empty or constant) across the whole scene, and no tile
knows that. So a tile guesses that its own flat bands are the scene's. Nearly always the guess changes nothing,
or is right; `BandRescan` names the tiles that must be read again.

The same look at each tile gives the scene's `Screen` for wild pixels. A tile whose own pixels look wrong is not summed
until that is known, so a clean scene is read once, and of any other only those tiles are read again.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, Self, TypeVar

import numpy as np

from ecflow.backgrounds.block import Block, Quality, complete, has_data
from ecflow.backgrounds.moments import Moments
from ecflow.backgrounds.sample import Sample, drawn, sample_key, sampling_rate
from ecflow.backgrounds.screen import LARGEST, Screen
from ecflow.model.atmosphere import in_water_vapour, noisy_water_bands

# With a smaller share of the scene holding data, the sample is drawn again at a higher rate.
SPARSE = 1 / 8

# The pixels from which the scene's screen is learned, and those from which a tile guesses it.
PROBES, TILE_PROBES = 1024, 128


class Mergeable(Protocol):
    """Statistics of some tiles, such as those that a background gathers for itself."""

    def merge(self, other: Self) -> Self: ...

    def select(self, keep: np.ndarray) -> Self:
        """In the bands where `keep` is true."""


Part = TypeVar("Part", bound=Mergeable)
Gather = Callable[[Block, float], Mergeable | None]
# The pixels that hold data, and what `band_ranges` gives for them.
Ranges = tuple[np.ndarray, np.ndarray, np.ndarray, bool]


def merged(first: Part | None, second: Part | None) -> Part | None:
    """Merge two records, either of which may be None."""
    if first is None or second is None:
        return second if first is None else first
    return first.merge(second)


@dataclass(frozen=True)
class TileStatistics:
    """The statistics of some tiles' training pixels. Flat bands may hold NaN."""

    moments: Moments
    samples: list[Sample]
    gathered: Mergeable | None

    @classmethod
    def of(cls, block: Block, rate: float, gather: Gather | None) -> "TileStatistics":
        training = block.training
        moments = Moments.of((slab for _, slab in block.slabs(training)), len(block.bands))
        positions = np.flatnonzero(training[block.core])
        positions = positions[drawn(*block.scene_positions(positions), rate)]
        sample = Sample(*block.scene_positions(positions), block.pixels(positions))
        return cls(moments, [sample], gather(block, rate) if gather else None)

    def merge(self, other: "TileStatistics") -> "TileStatistics":
        gathered = merged(self.gathered, other.gathered)
        return TileStatistics(self.moments.merge(other.moments), self.samples + other.samples, gathered)

    def select(self, keep: np.ndarray) -> "TileStatistics":
        return TileStatistics(
            self.moments.select(keep), [sample.select(keep) for sample in self.samples], self.gathered
        )


@dataclass(frozen=True)
class BandRescan:
    """The tiles to read again once the scene's flat bands are known."""

    varying: np.ndarray  # per band: neither empty nor constant in the scene
    redo: frozenset[int]  # tiles
    rate: float


@dataclass(frozen=True)
class Scan:
    """Of some tiles: each band's range, and their statistics."""

    low: np.ndarray  # per band; NaN where it is empty
    high: np.ndarray
    present: int  # training pixels that hold any data
    sure: TileStatistics | None  # of the tiles whose guess changed nothing
    guessed: TileStatistics | None  # of the tiles whose guess is still the best one
    guesses: dict[int, bytes | None]  # by tile that holds data; None where the guess changed nothing
    wild: int = 0  # pixels that the screen left out
    unreadable: int = 0  # pixels that a gas's masks left out
    masked: int = 0  # pixels with data that the user's mask left out

    @property
    def varying(self) -> np.ndarray:
        return self.low < self.high

    @classmethod
    def of(cls, tile: int, block: Block, gather: Gather | None, known: Ranges | None = None) -> "Scan":
        values, bands = block.values, block.bands
        present = known[0] if known else block.valid & has_data(values, bands)
        low, high, all_finite = known[1:] if known else band_ranges(values, bands, present)
        flags = np.zeros(0) if block.flags is None else block.flags[block.core]
        wild = int((flags == Quality.WILD).sum())
        count = int(replace(block, valid=present).training[block.core].sum())
        masked = (
            0 if block.masked is None else int((block.masked & has_data(values, bands))[block.core].sum())
        )
        scan = cls(low, high, count, None, None, {}, wild, int(np.count_nonzero(flags)) - wild, masked)
        if not present[block.core].any():
            return scan
        varying = bands[scan.varying]
        finite = present if all_finite else present & complete(values, varying)
        valid = finite if len(varying) == len(bands) else finite & has_data(values, varying)
        # The scene's flat bands are among this tile's. If none and all of those give the same valid pixels, any do.
        sure = len(varying) == len(bands) or (
            np.array_equal(valid, finite)
            and (all_finite or complete(values, np.setdiff1d(bands, varying))[finite].all())
        )
        rate = sampling_rate(block.scene_shape[0] * block.scene_shape[1])
        statistics = TileStatistics.of(replace(block, valid=valid), rate, gather)
        if sure:
            return replace(scan, sure=statistics, guesses={tile: None})
        return replace(scan, guessed=statistics, guesses={tile: scan.varying.tobytes()})

    def merge(self, other: "Scan") -> "Scan":
        low, high = np.fmin(self.low, other.low), np.fmax(self.high, other.high)
        first, second = (
            part.guessed if np.array_equal(part.varying, low < high) else None for part in (self, other)
        )
        present, guesses = self.present + other.present, self.guesses | other.guesses
        sure, guessed = merged(self.sure, other.sure), merged(first, second)
        wild, unreadable = self.wild + other.wild, self.unreadable + other.unreadable
        return Scan(low, high, present, sure, guessed, guesses, wild, unreadable, self.masked + other.masked)

    def rereads(self, scene_pixels: int) -> BandRescan:
        if self._sparse(scene_pixels):
            return BandRescan(self.varying, frozenset(self.guesses), sampling_rate(self.present))
        right = (None, self.varying.tobytes())
        redo = frozenset(tile for tile, guess in self.guesses.items() if guess not in right)
        return BandRescan(self.varying, redo, sampling_rate(scene_pixels))

    def kept(self, scene_pixels: int) -> TileStatistics | None:
        """The statistics of the tiles that need not be read again."""
        return None if self._sparse(scene_pixels) else merged(self.sure, self.guessed)

    def _sparse(self, scene_pixels: int) -> bool:
        return sampling_rate(scene_pixels) < 1 and self.present < SPARSE * scene_pixels


def band_ranges(
    values: np.ndarray, bands: np.ndarray, present: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Each band's least and greatest finite value among the present pixels, and whether all were finite."""
    if present.all():
        low, high = (extreme(extreme(values, axis=0), axis=0)[bands] for extreme in (np.min, np.max))
        if np.isfinite(low).all() and np.isfinite(high).all():
            return low.astype(float), high.astype(float), True
    low, high, all_finite = np.full(len(bands), np.nan), np.full(len(bands), np.nan), True
    for row in np.flatnonzero(present.any(axis=1)):
        spectra = values[row] if present[row].all() else values[row, present[row]]
        finite = np.isfinite(spectra)
        if not finite.all():
            all_finite &= bool(finite.all(axis=0)[bands].all())
            spectra = np.where(finite, spectra, np.nan)
        low = np.fmin(low, np.fmin.reduce(spectra)[bands])
        high = np.fmax(high, np.fmax.reduce(spectra)[bands])
    return low, high, all_finite


@dataclass(frozen=True)
class ScreenRescan:
    """The tiles to read again once the scene's screen is known."""

    screen: Screen | None
    candidates: np.ndarray  # true for each of the scene's bands that is left
    tiles: frozenset[int]
    keeps_scan: bool  # the sums of the first look still hold for the other tiles


@dataclass(frozen=True)
class FirstLook:
    """Of some tiles: a few pixels to learn the screen from, and the sums of the tiles that look clean."""

    bands: np.ndarray
    probes: Sample | None
    scan: Scan | None  # of the tiles that are summed
    summed: frozenset[int]
    waiting: frozenset[int]
    # No summed pixel has one negative value in all of these bands.
    witnesses: frozenset[int] = frozenset()

    @classmethod
    def of(
        cls, tile: int, block: Block, gather: Gather | None, wavelengths: np.ndarray | None
    ) -> "FirstLook":
        """`wavelengths` are those of the block's bands, if noisy water-vapour bands are to be left out."""
        present = block.valid & has_data(block.values, block.bands)
        ranges = band_ranges(block.values, block.bands, present)
        positions = np.flatnonzero(present[block.core])
        keys = sample_key(*block.scene_positions(positions))
        first = np.argpartition(keys, PROBES)[:PROBES] if len(keys) > PROBES else np.arange(len(keys))
        positions = positions[first[np.argsort(keys[first])]]
        probes = Sample(*block.scene_positions(positions), block.pixels(positions)) if len(first) else None
        witnesses: frozenset[int] = frozenset()
        if probes:
            screen, wet = _learn(probes.pixels[:TILE_PROBES], block.bands, wavelengths)
            if wet.any() or screen.may_find(*ranges[:2]) or screen.has_flat_negative(block.values):
                return cls(block.bands, probes, None, frozenset(), frozenset([tile]))
            witnesses = frozenset(screen.bands[screen.live].tolist())
        scan = Scan.of(tile, block, gather, (present, *ranges))
        return cls(block.bands, probes, scan, frozenset([tile]), frozenset(), witnesses)

    def merge(self, other: "FirstLook") -> "FirstLook":
        parts = [look.probes for look in (self, other) if look.probes]
        return FirstLook(
            self.bands,
            Sample.of(parts)[:PROBES] if parts else None,
            merged(self.scan, other.scan),  # type: ignore[type-var]
            self.summed | other.summed,
            self.waiting | other.waiting,
            self.witnesses | other.witnesses,
        )

    def rescans(self, candidates: np.ndarray, wavelengths: np.ndarray | None) -> ScreenRescan:
        if self.probes is None:
            return ScreenRescan(None, candidates, frozenset(), True)
        screen, wet = _learn(self.probes.pixels, self.bands, wavelengths)
        left = candidates.copy()
        left[candidates] = ~wet
        # A spectrum that repeats has shown itself in the tiles that wait, but may lie in others too.
        keeps_scan = not (wet.any() or (self.scan and _may_hold(screen, self.scan, self.witnesses)))
        return ScreenRescan(
            screen, left, self.waiting if keeps_scan else self.waiting | self.summed, keeps_scan
        )


def _may_hold(screen: Screen, scan: Scan, witnesses: frozenset[int]) -> bool:
    may_be_negative = screen.is_positive and (scan.low[screen.live] < 0).all()
    if may_be_negative and not witnesses.issubset(screen.bands[screen.live].tolist()):
        return True
    within = ((screen.fills >= scan.low) & (screen.fills <= scan.high))[:, screen.live].all(axis=1)
    return replace(screen, fills=screen.fills[within]).may_find(scan.low, scan.high)


def _learn(
    pixels: np.ndarray, bands: np.ndarray, wavelengths: np.ndarray | None
) -> tuple[Screen, np.ndarray]:
    """The screen, and the bands that it leaves out. Noise in those is no reason to lose a pixel."""
    if wavelengths is None:
        return Screen.of(pixels, bands), np.zeros(len(bands), bool)
    dry = ~in_water_vapour(wavelengths)
    screen = Screen.of(pixels[:, dry], bands[dry])
    sound = pixels[~screen.among(pixels[:, dry])].astype(float)
    wet = noisy_water_bands(np.where(np.abs(sound) < LARGEST, sound, np.nan), wavelengths)
    return screen if np.array_equal(wet, ~dry) else Screen.of(pixels[:, ~wet], bands[~wet]), wet
