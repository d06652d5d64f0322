"""Fitting a result's candidates: on each set of bands, and as deep into the score maps as objects go."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ecflow.backgrounds.moments import Moments
from ecflow.backgrounds.whitening import Whitener
from ecflow.errors import warn
from ecflow.graph.fold import MapIndex
from ecflow.model.targets.base import some
from ecflow.stages.detect.blocks import Inputs
from ecflow.stages.find.components import connected, touching
from ecflow.stages.identify.candidates import Candidates, read_candidates
from ecflow.stages.identify.extended import ExtendedFilters, extended_filters, probe_positions, read_extended
from ecflow.stages.identify.library import FEWEST_BANDS, MaterialLibrary
from ecflow.stages.identify.maps import Highest, ScoreMaps
from ecflow.stages.identify.mixture import MixtureModel
from ecflow.stages.identify.pixel_fits import LEAST_GAIN, PixelFitter, evidence, least_listed_gain

# A target's maps together give this many candidates, times the root of the pixels over the targets.
DEPTH, LEAST_DEPTH = 4.0, 16
# A map is read so many times deeper if this share of its weakest candidates still hold a material.
DEEPER, CROWDED = 4, 0.25
MOST_CANDIDATES = 100_000
# A candidate whose squared distance is this many times the usual one is taken out of the background.
OUTLYING, LEAST_EXCESS = 2.0, 30.0
# Nothing is taken out of a background that would keep fewer pixels per band than this.
LEAST_PIXELS_PER_BAND = 4
# A patch of a library's candidates is fitted only if a score alone gives this share of the gain that is listed.
PROMISING = 0.5
# So many of the best are fitted whatever they score. In a small scene, objects lower their own scores.
FITTED_ANYWAY = 4096
# The candidates of an extended object are listed as if from a detector of this index.
EXTENDED = -1

Lists = dict[MapIndex, np.ndarray]  # of positions, best first


@dataclass(frozen=True)
class SceneStatistics:
    """In the bands used."""

    wavelengths: np.ndarray
    moments: Moments
    pixels: int  # that were searched
    # True for each row whose pixels are all in the moments, and so can be taken out again.
    rows_held: np.ndarray
    taken_out: ExtendedFilters | None = None


class BandSet(NamedTuple):
    bands: np.ndarray
    spectra: np.ndarray  # those of the library that are judged on these bands
    targets: np.ndarray  # the targets among them


@dataclass(frozen=True)
class CandidateFits:
    candidates: Candidates
    rows: pd.DataFrame  # from `PixelFitter.fit`, with `position`, `material`, `band_set` and `trials`
    fitters: list[PixelFitter]  # by band set
    statistics: SceneStatistics
    lists: Lists  # that gave the candidates

    def fitter_for(self, one: int, other: int) -> PixelFitter | None:
        """On the bands that two band sets share, if they share enough."""
        first, second = self.fitters[one], self.fitters[other]
        shared = first.bands & second.bands
        for fitter in (first, second):
            if (fitter.bands == shared).all():
                return fitter
        if shared.sum() < FEWEST_BANDS:
            return None
        model = MixtureModel.of(self.statistics.moments.select(shared), self.statistics.wavelengths[shared])
        return PixelFitter(model, first.library, shared, first.trials)


@dataclass(frozen=True)
class Fitting:
    maps: ScoreMaps
    pixels: Inputs  # whose `usable` bands are those used
    statistics: SceneStatistics
    library: MaterialLibrary
    least_evidence: float  # of the objects that are wanted

    def run(self, scores: dict[MapIndex, Highest]) -> CandidateFits:
        depths, fitting, extended = self._first_depths(scores), self, None
        while True:
            scores = self._deep_enough(scores, depths)
            lists = {index: scores[index].first(depth) for index, depth in depths.items()}
            promising = self._promising(lists, scores) | (extended or {})
            fits = fitting._fit(promising, lists | (extended or {}), with_probes=extended is None)
            if extended is None:
                fitting, extended = self._without_extended(fits)
                if extended:
                    continue
            crowded = _crowded(lists, depths, fits.rows, extended)
            if not crowded:
                return fits
            if (
                len(fits.candidates.position) + (DEEPER - 1) * sum(map(depths.__getitem__, crowded))
                > 2 * MOST_CANDIDATES
            ):
                self._warn_of_too_many(target for _, target in crowded)
                return fits
            depths |= {index: DEEPER * depths[index] for index in crowded}

    def _deep_enough(
        self, scores: dict[MapIndex, Highest], depths: dict[MapIndex, int]
    ) -> dict[MapIndex, Highest]:
        short = {index[1] for index, one in scores.items() if depths[index] >= len(one.score) < one.count}
        if not short:
            return scores
        # Deep enough for one more round, which may spare a read.
        keep = DEEPER * max(depth for index, depth in depths.items() if index[1] in short) + 1
        return scores | self.maps.highest(keep, sorted(short)).compute()

    @cached_property
    def _band_sets(self) -> list[BandSet]:
        return [
            BandSet(bands, own, own[own < self.library.target_count])
            for bands, own in self.library.band_sets()
        ]

    def _first_depths(self, scores: dict[MapIndex, Highest]) -> dict[MapIndex, int]:
        depths: dict[MapIndex, int] = {}
        detectors = self.maps.maps_per_target
        for _, _, targets in self._band_sets:
            for index in ((detector, int(target)) for detector in range(detectors) for target in targets):
                count = scores[index].count
                depths[index] = first_depth(count, len(targets), detectors, len(scores))
        return depths

    def _promising(self, lists: Lists, scores: dict[MapIndex, Highest]) -> Lists:
        """Without the patches in which no pixel comes near to being listed. Those are most of a library's."""
        position = np.unique(np.concatenate(list(lists.values())))
        dimensions = len(self.statistics.wavelengths)
        if len(position) <= FITTED_ANYWAY:
            return lists
        # The gain that each pixel's best score implies, as a share of the least gain that is listed.
        promise = np.zeros(len(position))
        for _, _, targets in self._band_sets:
            bar = least_listed_gain(self.least_evidence, self.statistics.pixels * len(targets))
            for index in itertools.product(range(self.maps.maps_per_target), targets.tolist()):
                sigmas = self.maps.sigmas(index[0], scores[index].score[: len(lists[index])], dimensions)
                if sigmas is None or bar <= 0:
                    return lists
                np.maximum.at(
                    promise, np.searchsorted(position, lists[index]), sigmas * np.abs(sigmas) / 2 / bar
                )
        patch = connected(len(position), *touching(position, self.pixels.scene.shape[1]))
        is_kept = np.isin(patch, patch[promise >= min(PROMISING, np.sort(promise)[-FITTED_ANYWAY])])
        return {index: own[is_kept[np.searchsorted(position, own)]] for index, own in lists.items()}

    def _fit(self, lists: Lists, unusual: Lists, with_probes: bool) -> CandidateFits:
        statistics, position = self.statistics, np.unique(np.concatenate(list(lists.values())))
        shape = self.pixels.scene.shape
        probes = probe_positions(shape) if with_probes and statistics.rows_held.any() else position[:0]
        no_ground = np.concatenate(list(unusual.values()))
        candidates = read_candidates(self.pixels, position, no_ground, probes, statistics.moments)
        sound, outlying = np.isfinite(candidates.spectra).all(axis=1), self._outlying(candidates)
        fitters, parts, of_interest = [], [], np.zeros(len(position), bool)
        for number, (bands, own, targets) in enumerate(self._band_sets):
            own_targets = set(targets.tolist())
            raised = [pixels for (_, target), pixels in lists.items() if target in own_targets]
            wanted = (np.isin(position, np.concatenate([position[:0], *raised])) | of_interest) & sound
            out = candidates.spectra[outlying & wanted].astype(float)
            outliers = Moments.of([out] if len(out) else [], len(bands))
            model = MixtureModel.of(
                _without(statistics.moments, outliers).select(bands), statistics.wavelengths[bands]
            )
            fitters.append(PixelFitter(model, self.library, bands, statistics.pixels * max(len(targets), 1)))
            pixels = np.flatnonzero(wanted)
            rows = fitters[-1].fit(candidates.spectra[pixels], candidates.ground[pixels])
            rows = rows.assign(pixel=pixels[rows["pixel"]], band_set=number, trials=fitters[-1].trials)
            # Spectra that cover more bands only compete here. They are judged on their own bands.
            parts.append(rows[rows["spectrum"].isin(own)])
            of_interest[rows["pixel"][rows["gain"] >= LEAST_GAIN]] = True
        rows = pd.concat(parts, ignore_index=True)
        rows = rows.assign(position=position[rows["pixel"]], material=self.library.material[rows["spectrum"]])
        return CandidateFits(candidates, rows, fitters, statistics, lists)

    def _outlying(self, candidates: Candidates) -> np.ndarray:
        """A strong object in the covariance teaches it to ignore that very material."""
        moments, taken_out = self.statistics.moments, self.statistics.taken_out
        spectra, rows = candidates.spectra, candidates.position // self.pixels.scene.shape[1]
        held = self.statistics.rows_held[rows]
        if not held.any():
            return held
        whitener = Whitener.of(moments.covariance)
        least = max(OUTLYING * whitener.rank, whitener.rank + LEAST_EXCESS)
        outlying = held & (whitener.distances(spectra, moments.mean) > least)
        return outlying if taken_out is None else outlying & (taken_out(spectra).max(axis=1) <= 1)

    def _without_extended(self, fits: CandidateFits) -> tuple["Fitting", Lists]:
        """With extended objects taken out of the statistics, and their pixels as candidates."""
        probes, statistics = fits.candidates.probes, self.statistics
        probes = probes[np.isfinite(probes).all(axis=1) & probes.any(axis=1)]
        sought, weights, offsets, listed = [], [], [], _listed(fits.rows)
        for fitter, (bands, _, targets) in zip(fits.fitters, self._band_sets, strict=True):
            spectra = self.library.spectra[targets][:, bands]
            for one in extended_filters(fitter.model, probes[:, bands], spectra):
                alike = listed["pixel"][listed["material"] == self.library.material[targets[one.spectrum]]]
                if not one.is_ground_to(fits.candidates.spectra[alike][:, bands]):
                    sought.append(int(targets[one.spectrum]))
                    offsets.append(one.offset)
                    weights.append(np.zeros(len(bands)))
                    weights[-1][bands] = one.weights
        if not sought:
            return self, {}
        filters = ExtendedFilters(np.array(weights), np.array(offsets))
        found = read_extended(self.pixels, filters, statistics.moments, statistics.rows_held, MOST_CANDIDATES)
        if len(found.position) >= MOST_CANDIDATES:
            self._warn_of_too_many(sought)
        target = np.array(sought)[found.filter]
        lists: Lists = {(EXTENDED, one): found.position[target == one] for one in sought}
        statistics = replace(
            statistics, moments=_without(statistics.moments, found.moments), taken_out=filters
        )
        return replace(self, statistics=statistics), lists

    def _warn_of_too_many(self, targets: Iterable[int]) -> None:
        names = sorted({self.maps.result.targets[target] for target in targets})
        warn(
            f"More pixels look like {some(names)} than the {MOST_CANDIDATES:,} that can be fitted, so only the "
            "strongest are listed. Search the scene in parts, or for fewer targets."
        )


def first_depth(pixels: int, targets: int, detectors: int, maps: int) -> int:
    """How many of a map's pixels are fitted at first. `targets` are those on its set of bands."""
    wanted = max(DEPTH * np.sqrt(pixels / targets) / detectors, LEAST_DEPTH)
    return int(max(min(wanted, MOST_CANDIDATES / maps, pixels / 8), 1))


def _without(whole: Moments, part: Moments) -> Moments:
    count, step = whole.count - part.count, part.mean - whole.mean
    if not part.count or count < LEAST_PIXELS_PER_BAND * len(step):
        return whole
    between = np.outer(step, step * (whole.count * part.count / count))
    return Moments(count, whole.mean - step * (part.count / count), whole.scatter - part.scatter - between)


def _listed(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[evidence(*(rows[name].to_numpy() for name in ("scene_gain", "fraction", "trials"))) >= 0]


def _crowded(
    lists: Lists, depths: dict[MapIndex, int], rows: pd.DataFrame, extended: Lists
) -> list[MapIndex]:
    """The maps whose objects go on beyond their candidates. An extended object is there in full already."""
    filled = set(_listed(rows)["position"]).difference(*extended.values())
    return [
        index
        for index, pixels in lists.items()
        if 2 * len(pixels) > depths[index]
        and len(filled.intersection(weakest := pixels[3 * len(pixels) // 4 :].tolist()))
        > CROWDED * len(weakest)
    ]
