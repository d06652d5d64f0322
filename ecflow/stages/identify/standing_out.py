"""The pixels of a tile that stand out of the ground towards a spectrum, and the ground that they stand out of."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import lstsq

from ecflow.backgrounds.block import Block
from ecflow.backgrounds.moments import Moments
from ecflow.backgrounds.whitening import Whitener, squared_norms
from ecflow.stages.identify import recipe
from ecflow.stages.identify.absorptions import SIGMAS_PER_MAD
from ecflow.stages.identify.contest import FIT, Fits
from ecflow.stages.identify.directions import Directions, one_of_each, unit_rows
from ecflow.stages.identify.library import MaterialLibrary
from ecflow.stages.identify.mixture import BandSet, Metric, evidence, least_gain

# The ground around a pixel is the ring at this distance, which is just clear of the sensor's blur.
RING = 2
# Objects that lack up to so much evidence are still fitted, to say why they are not listed.
NEAR_MISS = 2.0
STRANGERS = 50  # of a tile
# The scene's mean counts as this many pixels of each ring, so that an empty ring has a ground too.
_MEAN_WEIGHT = 0.5
# The ground is measured on so many pixels. With fewer than this for each band, none are left out of it.
GROUND_PIXELS, _FEWEST_PER_BAND = 16384, 2
_MEDIAN_PIXELS = 512
_BATCH = 4096

_STEPS = np.array([(y, x) for y in range(-RING, RING + 1) for x in range(-RING, RING + 1)])
_AROUND, _BESIDE = (_STEPS[np.abs(_STEPS).max(axis=1) == reach] for reach in (RING, 1))


class Screen:
    """Each pixel's best ACE, as a gain, over spectra that stand for the library."""

    def __init__(self, ground: Moments, library: MaterialLibrary) -> None:
        whitener, directions = Whitener.of(ground.covariance), []
        for bands, own in library.band_sets():
            departures = library.spectra[own] - ground.mean
            if not bands.all():
                # With what the covariance expects in the other bands, those get no weight.
                covariance = ground.covariance[bands]
                departures = departures[:, bands] @ lstsq(covariance[:, bands], covariance, 1e-12)[0]
            directions.append(unit_rows(whitener(departures)))
        self.mean, self.whitener = ground.mean.astype(np.float32), whitener.astype(np.float32)
        self.directions = Directions(np.vstack([np.empty((0, whitener.rank), np.float32), *directions]))

    def __call__(self, pixels: np.ndarray, with_strong: bool = True) -> np.ndarray:
        """For float32 pixels."""
        white = self.whitener.consume(pixels - self.mean)
        along = self.directions.farthest_along(white)
        share = np.minimum(along**2 / (recipe.NU + squared_norms(white)), 1 - 1e-6)
        gain = -(self.whitener.rank + recipe.NU) / 2 * np.log1p(-share)
        # A strong object that differs from its sample has a low ACE, but a high matched filter.
        return np.maximum(gain, along**2 / 2 / recipe.NOISIEST) if with_strong else gain


def robust_ground(
    sample: np.ndarray,
    loading: float,
    library: MaterialLibrary,
    bar: float,
    is_deposit: Callable[[np.ndarray], np.ndarray],
) -> Moments:
    """The sample's moments without its objects, which would teach the covariance to ignore their very material.

    Pixels that lie far out, or far towards a spectrum, are left out on trial. Only those that then show a spectrum
    stay out. Deposits count as ground unless they lie far out, as their absorptions name them better.
    """
    sample = sample[:GROUND_PIXELS].astype(np.float32)
    whole = _moments(sample)
    whole.scatter[np.diag_indices(len(whole.mean))] *= 1 + loading
    spectra = library.spectra[library.competes & ~library.is_rival]
    is_far, out = _suspects(Metric.of(whole, library.wavelengths, library.errors), sample, spectra)
    doubted = np.flatnonzero(out & ~is_far)
    out[doubted] = ~is_deposit(sample[doubted])
    for _ in range(2):
        if (~out).sum() < _FEWEST_PER_BAND * sample.shape[1]:
            return whole
        rest = _without(whole, sample[out])
        out = Screen(rest, library)(sample, with_strong=False) >= np.where(is_far, recipe.PROMISING, 1) * bar
        if len(doubted := np.flatnonzero(out & ~is_far)):
            metric = Metric.of(rest, library.wavelengths, library.errors)
            pixels, white = metric.whiten(sample[doubted]), metric.whiten(spectra)
            _, fit = metric.gain_and_fit(pixels, white[(pixels @ unit_rows(white).T).argmax(axis=1)])
            out[doubted] = (fit >= recipe.FAR_FIT) & ~is_deposit(sample[doubted])
    return _without(whole, sample[out]) if (~out).sum() >= _FEWEST_PER_BAND * sample.shape[1] else whole


def _suspects(metric: Metric, sample: np.ndarray, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pixels that lie far out, and those that lie far out or far towards a spectrum."""
    white = (sample - metric.mean.astype(np.float32)) @ metric.basis.T
    is_far = squared_norms(white) > recipe.OUTLYING * white.shape[1]
    is_suspect, spectra = is_far.copy(), metric.whiten(spectra)
    # The larger the departure r, the less the covariance counts, and the larger an object it cannot hide.
    for roots in metric.roots[[0, recipe.DEPARTURE_SIZES // 2, -1]]:
        centres = one_of_each(unit_rows(spectra * roots)) * roots
        along = centres @ white[:_MEDIAN_PIXELS].T
        middle = np.median(along, axis=1, keepdims=True)
        deviation = SIGMAS_PER_MAD * np.median(np.abs(along - middle), axis=1, keepdims=True)
        for start in range(0, len(white), _BATCH):
            some = white[start : start + _BATCH]
            least = np.maximum(
                middle + recipe.FAR_SIGMAS * deviation, recipe.FAR_COSINE * np.sqrt(some**2 @ roots**2)
            )
            is_suspect[start : start + _BATCH] |= (centres @ some.T > least).any(axis=0)
    return is_far, is_suspect


def _moments(pixels: np.ndarray) -> Moments:
    return Moments.of([pixels.astype(float)] if len(pixels) else [], pixels.shape[1])


def _without(whole: Moments, pixels: np.ndarray) -> Moments:
    """A trace of the whole stays, so that a scene without noise still spans the directions of its objects."""
    part = _moments(pixels)
    rest = whole.merge(Moments(-part.count, part.mean, -part.scatter))
    return Moments(rest.count, rest.mean, rest.scatter + 1e-6 * whole.scatter)


class StandingOut:
    """A library made ready for one scene's ground."""

    def __init__(
        self, library: MaterialLibrary, ground: Moments, trials: float, least_evidence: float
    ) -> None:
        """`trials` are the pixels times the materials of the search."""
        self.ground, self.trials, self.screen = ground, trials, Screen(ground, library)
        self.sets = [BandSet(library, ground, bands, own) for bands, own in library.band_sets()]
        self.least_evidence = min(least_evidence, 0)
        self.bar = least_gain(self.least_evidence, trials)

    def fit(self, block: Block, promise: np.ndarray) -> Fits:
        """For a block without a halo, and the `screen` of its pixels as a map."""
        odd = np.flatnonzero(promise >= recipe.PROMISING * max(self.bar, recipe.LEAST_GAIN))
        best = self._best(block, odd)
        is_seed = best["gain"] >= max(self.bar - recipe.OVERCOUNT * NEAR_MISS, recipe.LEAST_GAIN)
        is_ground = block.valid.copy()
        is_ground.flat[odd[is_seed]] = False
        seeds = self._fit(block, best[is_seed], is_ground)
        # Only an object that may be listed is outlined, with the fainter pixels beside it.
        is_hopeful = seeds["evidence"] >= self.least_evidence - NEAR_MISS
        beside, is_inside = _at(seeds["pixel"][is_hopeful], _BESIDE, promise.shape)
        beside = np.unique(beside[is_inside & is_ground.flat[beside]])
        around = self._best(block, beside[promise.flat[beside] >= recipe.PROMISING * recipe.LEAST_GAIN])
        fits = np.append(seeds, self._fit(block, around[around["gain"] >= recipe.LEAST_GAIN], is_ground))
        # The oddest of the rest are fitted only to say why they are not listed.
        strangers = best[~is_seed & ~np.isin(odd, beside)]
        strangers = strangers[np.argsort(-promise.flat[strangers["pixel"]])[:STRANGERS]]
        return np.append(fits[fits["gain"] >= recipe.LEAST_GAIN], self._fit(block, strangers, is_ground))

    def _fit(self, block: Block, best: np.ndarray, is_ground: np.ndarray) -> Fits:
        parts = [np.zeros(0, FIT)]
        for number, one in enumerate(self.sets):
            chosen = best[best["set"] == number]
            for start in range(0, len(chosen), _BATCH):
                positions, sizes = (chosen[name][start : start + _BATCH] for name in ("pixel", "size"))
                around = self._around(block, positions, is_ground)
                parts.append(one.fit(block.pixels(positions), around, sizes, least_gain(0, self.trials)))
                parts[-1]["pixel"] = positions[parts[-1]["pixel"]]
        fits = np.concatenate(parts)
        # Only the share of the gain that the material explains speaks for it.
        fits["evidence"] = evidence(fits["gain"] * fits["fit"], fits["fraction"], self.trials)
        return fits

    def explain(
        self, pixel: np.ndarray, spectrum: np.ndarray, fraction: float, rivals: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The spectra of an `Evidence`. `rivals` are those of the runner-up, of which the best is taken."""
        mean, axes, left = self.ground.mean, self._leading_axes, 1 - fraction
        rest = pixel - fraction * spectrum - left * mean
        # The ground under an object is unknown. Where little of it shows, it is held to the mean.
        ground = mean + axes @ (rest @ axes) * left / (left**2 + fraction / 20)
        found = {"ground": ground, "model": left * ground + fraction * spectrum}
        if len(rivals):
            steps = rivals - ground
            shares = np.clip(steps @ (pixel - ground) / (squared_norms(steps) + 1e-30), 0, 1)
            best = squared_norms(pixel - ground - shares[:, None] * steps).argmin()
            found |= {"runner_up": rivals[best], "runner_up_model": ground + shares[best] * steps[best]}
        return found

    @cached_property
    def _leading_axes(self) -> np.ndarray:
        return np.linalg.eigh(self.ground.covariance)[1][:, ::-1][:, : min(6, len(self.ground.mean) // 4)]

    def _best(self, block: Block, positions: np.ndarray) -> np.ndarray:
        """Each pixel's highest gain, and the band set and the r that give it."""
        best = np.zeros(len(positions), [("pixel", int), ("gain", float), ("set", int), ("size", int)])
        best["pixel"] = positions
        for start in range(0, len(best), _BATCH):
            some = best[start : start + _BATCH]
            pixels = block.pixels(some["pixel"])
            gains, sizes = np.array([one.best(pixels) for one in self.sets]).swapaxes(0, 1)
            some["gain"] = gains.max(axis=0)
            some["set"] = gains.argmax(axis=0)
            some["size"] = sizes[some["set"], np.arange(len(some))]
        return best

    def _around(self, block: Block, positions: np.ndarray, is_ground: np.ndarray) -> np.ndarray:
        ring, counts = _at(positions, _AROUND, is_ground.shape)
        counts &= is_ground.flat[ring]
        total = np.tile(_MEAN_WEIGHT * self.ground.mean, (len(positions), 1))
        for places, own in zip(ring.T, counts.T, strict=True):
            total[own] += block.pixels(places[own])
        return total / (counts.sum(axis=1, keepdims=True) + _MEAN_WEIGHT)


def _at(positions: np.ndarray, steps: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """On (pixel, step): the flat positions at these steps, and whether they lie inside."""
    rows, columns = (
        own[:, None] + step for own, step in zip(np.divmod(positions, shape[1]), steps.T, strict=True)
    )
    is_inside = (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
    return np.where(is_inside, rows * shape[1] + columns, 0), is_inside
