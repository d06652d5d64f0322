"""Wild pixels and undeclared fill, told from the scene's own values.

The rules are learned from a few pixels that are chosen by position, so no chunking can change them. They ask for
values that no measurement could give, as a bright target must stay.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ecflow.backgrounds.block import band_runs

# A wild value lies this many times the scene's bright level from its band's median. Glint and flares stay far below.
WILD = 1000
# Beyond this, sums of squares would overflow.
LARGEST = 1e100
# Fill in any one band whose values are nowhere near it.
NEGATIVE_FILLS = (-9999, -32767, -32768)
# Fill only in all bands at once, since a bright pixel may saturate some.
POSITIVE_FILLS = (9999, 32767, 65535, 99999, 3.2767, 6.5535)
# One spectrum is fill if it lies outside the range of all others, and this share of the scene has it.
WIDESPREAD = 0.05
_FEWEST_PIXELS, _FEWEST_BANDS, _FEWEST_REPEATS = 8, 3, 4


@dataclass(frozen=True)
class Screen:
    """All arrays run along `bands`."""

    bands: np.ndarray  # indices into the last axis of the values as they are read
    low: np.ndarray
    high: np.ndarray
    live: np.ndarray  # true where the data vary
    has_no_negative_fill: np.ndarray
    level: float  # of the scene's bright pixels
    is_positive: bool  # as measurements are, and centred data are not
    fills: np.ndarray  # (n, band)
    #: The share of the scene that has a spectrum like fill, but too near to the data to be sure of.
    doubtful: float = 0.0

    @classmethod
    def of(cls, pixels: np.ndarray, bands: np.ndarray) -> Self:
        """Learn the rules from some pixels on (n, band)."""
        with np.errstate(all="ignore"):
            pixels = np.where(np.isfinite(pixels), pixels, np.nan).astype(float, copy=False)
            groups = _repeated(pixels)
            single = pixels[~np.any(groups, axis=0)] if groups else pixels
            rest = cls._from_data(single if len(single) >= _FEWEST_PIXELS else pixels, bands)
            odd = [(pixels[g][0], g.mean()) for g in groups if rest._is_apart(pixels[g][0], g.mean(), single)]
        fills = [spectrum for spectrum, _ in odd if rest._is_no_measurement(spectrum)]
        doubtful = sum(share for spectrum, share in odd if not rest._is_no_measurement(spectrum))
        return replace(rest, fills=np.reshape(fills, (-1, len(bands))), doubtful=doubtful)

    @classmethod
    def around(cls, mean: np.ndarray, deviation: np.ndarray, bands: np.ndarray) -> Self:
        """From statistics alone, which cannot show a spectrum that repeats."""
        level, is_positive = (
            float(np.max(np.abs(mean) + 2 * deviation)),
            bool(np.mean(mean > deviation) > 0.5),
        )
        limits, far = _limits(mean, level), mean - 5 * deviation > NEGATIVE_FILLS[0] / 2
        return cls(bands, *limits, deviation > 0, far, level, is_positive, np.empty((0, len(bands))))

    @classmethod
    def _from_data(cls, pixels: np.ndarray, bands: np.ndarray) -> Self:
        data = np.where(np.isin(pixels, NEGATIVE_FILLS), np.nan, pixels)
        ordered, counts = np.sort(data, axis=0), np.isfinite(data).sum(axis=0)
        lower, median, upper = (
            ordered[(counts * share).astype(int).clip(0, len(data) - 1), range(len(bands))]
            for share in (0.1, 0.5, 0.9)
        )
        live = lower < upper
        sizes = np.fmax.reduce(np.abs(data[:, live]), axis=1, initial=0)
        sizes = np.sort(sizes[(sizes > 0) & (sizes < LARGEST)])
        if len(sizes) < _FEWEST_PIXELS:
            level, is_positive = np.inf, False
        else:
            sizes = sizes[sizes < 1e6 * sizes[len(sizes) // 2]]
            level = float(sizes[int(0.95 * len(sizes))])
            is_positive = bool(
                np.mean(np.nanmean(data[:, live][np.isfinite(data[:, live]).any(axis=1)], axis=1) > 0) > 0.9
            )
        far = (counts > 0) & (ordered[0] > NEGATIVE_FILLS[0] / 4)
        # A band that is empty holds one value, however large.
        centre = np.nan_to_num(np.where(counts > 0, median, np.fmax.reduce(pixels, axis=0)))
        centre[live & (np.abs(centre) > LARGEST)] = 0
        return cls(bands, *_limits(centre, level), live, far, level, is_positive, np.empty((0, len(bands))))

    def _is_apart(self, spectrum: np.ndarray, share: float, others: np.ndarray) -> bool:
        """Whether a spectrum that this share of the pixels repeat lies outside the range of the others."""
        values = spectrum[self.live]
        if values.size < _FEWEST_BANDS or len(others) < _FEWEST_PIXELS:
            return False
        if self.is_positive and (values < 0).all():
            return True
        ordered, spare = np.sort(np.nan_to_num(others[:, self.live]), axis=0), len(others) // 100
        outside = max(np.mean(values < ordered[spare]), np.mean(values > ordered[-1 - spare]))
        return bool(share >= WIDESPREAD and outside >= 0.9)

    def _is_no_measurement(self, spectrum: np.ndarray) -> bool:
        """It is far from the data, or one value but for the bands' gains."""
        values = spectrum[self.live]
        middle = np.median(values)
        return bool(middle > 2 * self.level or middle < -self.level / 2 or np.ptp(values) <= abs(middle) / 4)

    def may_find(self, low: np.ndarray, high: np.ndarray) -> bool:
        """Whether any pixel could be wild or fill, given each band's least and greatest value.

        Ranges cannot show a pixel with one small negative value in every band: `has_flat_negative` does.
        """
        is_whole = self.live.sum() >= _FEWEST_BANDS
        return bool(
            len(self.fills)
            or (low < self.low).any()
            or (high > self.high).any()
            or (self.has_no_negative_fill & (low <= NEGATIVE_FILLS[0])).any()
            or (is_whole and self.is_positive and (low[self.live] < -self.level / 2).all())
            or (is_whole and high[self.live].min() >= self._positive_fills.min(initial=np.inf) * (1 - 1e-6))
        )

    def has_flat_negative(self, values: np.ndarray) -> bool:
        """Whether a pixel of (y, x, band) values has one negative value in all live bands, if there are any."""
        live = self.bands[self.live]
        if not len(live):
            return bool((values < 0).any())
        first = values[..., live[0]]
        spectra = values[(first < 0) & (first == values[..., live[-1]])][:, live]
        return bool((spectra == spectra[:, :1]).all(axis=1).any())

    def finds(self, values: np.ndarray) -> np.ndarray:
        """True on (y, x) where a pixel of (y, x, band) values is wild or fill."""
        found = np.zeros(values.shape[:2], bool)
        parts = [values[..., run] for run in band_runs(self.bands)]
        floor = max(self.low.max(), NEGATIVE_FILLS[0] + 1 if self.has_no_negative_fill.any() else -np.inf)
        suspect = found.copy()
        for part in parts:
            for extreme, is_beyond, limit in (
                (np.fmin, np.less, floor),
                (np.fmax, np.greater, self.high.min()),
            ):
                if is_beyond(float(extreme.reduce(part, axis=None)), limit):
                    suspect |= is_beyond(extreme.reduce(part, axis=2), np.float64(limit))
        if self.live.any():
            # Fill of a whole pixel shows in any one band.
            band = np.flatnonzero(self.live)[self.live.sum() // 2]
            plane = values[..., self.bands[band]].astype(float)
            suspect |= np.isin(plane, self.fills[:, band])
            if self.is_positive:
                is_flat = plane == values[..., self.bands[self.live][0]]
                suspect |= (plane < -self.level / 2) | ((plane < 0) & is_flat)
            suspect |= plane >= self._positive_fills.min(initial=np.inf) * (1 - 1e-6)
        for row in np.flatnonzero(suspect.any(axis=1)):
            spectra = values[row, suspect[row]]
            # A border of fill holds one spectrum, which need be judged only once.
            fresh = np.r_[True, (spectra[1:] != spectra[:-1]).any(axis=1)]
            found[row, suspect[row]] = self.among(spectra[fresh][:, self.bands])[np.cumsum(fresh) - 1]
        return found

    def among(self, spectra: np.ndarray) -> np.ndarray:
        """Which of the spectra on (n, band) are wild or fill."""
        spectra = np.where(np.isfinite(spectra), spectra, np.nan).astype(float, copy=False)
        is_fill = self.has_no_negative_fill & np.isin(spectra, NEGATIVE_FILLS)
        found = ((spectra < self.low) | (spectra > self.high) | is_fill).any(axis=1)
        if self.live.sum() < _FEWEST_BANDS:
            return found
        live = spectra[:, self.live]
        least, most = live.min(axis=1), live.max(axis=1)
        is_usual = (np.abs(most[:, None] / self._positive_fills - 1) < 1e-6).any(axis=1)
        found |= (least == most) & (is_usual | (self.is_positive & (most < 0)))
        found |= self.is_positive & (most < -self.level / 2)
        for fill in self.fills:
            found |= (live == fill[self.live]).all(axis=1)
        return found

    @property
    def _positive_fills(self) -> np.ndarray:
        return np.array([fill for fill in POSITIVE_FILLS if fill > 2 * self.level], float)


def _limits(centre: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    reach = min(WILD * level, LARGEST)
    return centre - reach, centre + reach


def _repeated(pixels: np.ndarray) -> list[np.ndarray]:
    """For each spectrum that a hundredth of the pixels have, which those are. Equal sums stand for equal spectra."""
    weights = np.sin(np.arange(1, pixels.shape[1] + 1)) / pixels.shape[1]
    _, which, counts = np.unique((np.nan_to_num(pixels) * weights).sum(axis=1), False, True, True)
    return [which == index for index in np.flatnonzero(counts >= max(_FEWEST_REPEATS, len(pixels) / 100))]
