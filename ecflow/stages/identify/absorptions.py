"""What a pixel's own absorptions show, region by region. It needs no statistics of the scene but its noise.

The absorbance −log x of a pixel is a sum of its materials' absorbances, a smooth continuum and noise. Whitening by a
fixed covariance, with a quadratic projected out, leaves the features that are some tens of nm wide.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ecflow.backgrounds.whitening import row_products, squared_norms
from ecflow.stages.identify import recipe
from ecflow.stages.identify.contest import FIT, MOST_MATERIALS, Choice, Contest, Fits
from ecflow.stages.identify.directions import Directions, unit_rows
from ecflow.stages.identify.library import MaterialLibrary
from ecflow.stages.identify.rivals import damage

NOISE_PIXELS = 2048
# Few pixels pass the first test, so it takes this many to make the later steps worth their calls.
FITTED_AT_ONCE = 8192
# With fewer pixels, the noise is taken along the spectrum, over so many bands.
_FEW_PIXELS, _NOISE_BANDS = 16, 15
_FEWEST_BANDS = 8
SIGMAS_PER_MAD = 1.4826


def band_noise(pixels: np.ndarray, wavelengths: np.ndarray) -> np.ndarray:
    """From how far each band lies off the line between its neighbours. What all pixels share is no noise."""
    order = np.argsort(wavelengths)
    values, at = pixels[:, order], wavelengths[order]
    share = (at[2:] - at[1:-1]) / np.maximum(at[2:] - at[:-2], 1e-6)
    off = values[:, 1:-1] - share * values[:, :-2] - (1 - share) * values[:, 2:]
    off /= np.sqrt(1 + share**2 + (1 - share) ** 2)
    if len(pixels) >= _FEW_PIXELS:
        typical = np.median(np.abs(off - np.median(off, axis=0)), axis=0)
    else:
        padded = np.pad(np.abs(off), ((0, 0), (_NOISE_BANDS // 2,) * 2), "symmetric")
        typical = np.median(np.lib.stride_tricks.sliding_window_view(padded, _NOISE_BANDS, 1), axis=(0, 2))
    return SIGMAS_PER_MAD * np.pad(typical, 1, "edge")[np.argsort(order)]


@dataclass(frozen=True)
class Filter:
    """The whitening of one region."""

    region: recipe.Region
    bands: np.ndarray
    continuum: np.ndarray  # (band, term)
    matrix: np.ndarray  # (component, band)
    smooth: np.ndarray  # (band, band): it gives the continuum that fits best

    @classmethod
    def of(
        cls, region: recipe.Region, wavelengths: np.ndarray, errors: np.ndarray, noise: np.ndarray
    ) -> Self | None:
        """`errors` and `noise` are each band's, relative to its value. None if the region has too few bands."""
        inside = np.array([(wavelengths >= low) & (wavelengths < high) for low, high, _ in region.stretches])
        inside &= inside.sum(axis=1, keepdims=True) > _FEWEST_BANDS // 2
        bands = np.flatnonzero(inside.any(axis=0))
        if len(bands) < _FEWEST_BANDS:
            return None
        at, inside = wavelengths[bands], inside[:, bands]
        apart, per_band = at[:, None] - at, 10 / max(np.median(np.diff(np.sort(at))), 0.1)
        scale = np.array([stretch[2] for stretch in region.stretches]) @ inside
        linked = np.exp(-np.abs(apart) / recipe.WANDER_REACH) * (inside.T @ inside)
        wander = recipe.WANDER**2 * linked
        covariance = (recipe.ROUGHNESS**2 * per_band * np.eye(len(at)) + wander) * np.outer(scale, scale)
        air = sum(
            size * np.exp(-(((at - centre) / width) ** 2) / 2) for centre, width, size in recipe.ATMOSPHERE
        )
        covariance += np.diag(noise[bands] ** 2 + air**2 * per_band)
        covariance += np.outer(errors[bands], errors[bands]) * linked
        if region.widest:
            covariance += (50 * recipe.ROUGHNESS) ** 2 * np.exp(-((apart / region.widest) ** 2) / 2)
        terms = [np.vander((at - at[own].mean()) / 400, 3) * own[:, None] for own in inside if own.any()]
        continuum, whitener = np.hstack(terms), np.linalg.inv(np.linalg.cholesky(covariance))
        across = np.linalg.qr(whitener @ continuum, "complete")[0][:, continuum.shape[1] :]
        weights = np.diag(covariance) ** -0.5
        smooth = continuum @ np.linalg.pinv(continuum * weights[:, None]) * weights
        return cls(region, bands, continuum, (across.T @ whitener).astype(np.float32), smooth)

    def __call__(self, absorbance: np.ndarray) -> np.ndarray:
        first, last = self.bands[[0, -1]]
        is_run = last - first < len(self.bands)
        return absorbance[:, slice(first, last + 1) if is_run else self.bands] @ self.matrix.T

    def depths(self, absorbance: np.ndarray, wavelengths: np.ndarray) -> np.ndarray:
        """On (spectrum, band of the region): how far each lies below the lower of its two shoulders."""
        found = np.zeros((len(absorbance), len(self.bands)))
        for stretch in self.continuum[:, 2::3].T.astype(bool):
            own = np.flatnonzero(stretch)[np.argsort(wavelengths[self.bands[stretch]])]
            values, line = absorbance[:, self.bands[own]], np.vander(wavelengths[self.bands[own]], 2)
            values = values - values @ np.linalg.pinv(line).T @ line.T
            from_right = np.minimum.accumulate(values[:, ::-1], axis=1)[:, ::-1]
            found[:, own] = values - np.maximum(np.minimum.accumulate(values, axis=1), from_right)
        return found


class RegionFit:
    """The contest of the spectra that are sought in one region."""

    def __init__(
        self,
        whiten: Filter,
        library: MaterialLibrary,
        absorbance: np.ndarray,
        own: np.ndarray,
        noise: np.ndarray,
    ) -> None:
        self.whiten, members = whiten, np.flatnonzero(own)
        white, material, is_rival = (
            whiten(absorbance[members]),
            library.material[members],
            library.is_rival[members],
        )
        depths = whiten.depths(absorbance, library.wavelengths).astype(np.float32)
        # Where each spectrum's absorptions lie, and how dark it is there.
        self.depth, self.where = depths.max(axis=1), depths / (depths.sum(axis=1, keepdims=True) + 1e-30)
        self.darkness = row_products(self.where, absorbance[:, whiten.bands])
        prior = library.prior[material] * _shares(white, material, is_rival)
        self.contest = Contest(members, white, material, prior, min(len(whiten.matrix), recipe.FEATURES))
        self.rarity = np.log(np.clip(np.bincount(material, prior) / recipe.RARE, 1e-30, 1))
        # Even the commonest material needs this gain over something else.
        self.least_gain = -recipe.OVERCOUNT * self.rarity[material[~is_rival]].max()
        # The rivals have two main shapes, which are those of green and dry plants.
        self.plants = np.linalg.svd(unit_rows(white[is_rival]), full_matrices=False)[2][:2]
        self.beside_plants = Directions(unit_rows(self._less_plants(white[~is_rival])))
        self.is_rival = library.is_rival[self.contest.members]
        self.faults = unit_rows(whiten(damage(library.wavelengths)))
        self.noise = np.zeros(len(noise), np.float32)
        self.noise[whiten.bands] = np.square(whiten.matrix).sum(axis=0) * noise[whiten.bands] ** 2

    def fit(self, absorbance: np.ndarray, noise: np.ndarray) -> Fits:
        """The rows of the pixels that show a material. `noise` is the squared length that it has in each pixel."""
        pixels, contest = self.whiten(absorbance), self.contest
        least = recipe.LEAST_SIGMAS**2 * noise / pixels.shape[1]
        chosen = self._promising(pixels, noise, least)
        if not len(chosen):
            return np.zeros(0, FIT)
        pixels, noise, least = pixels[chosen], noise[chosen], least[chosen]
        whole = squared_norms(pixels)
        floor = recipe.MISMATCH * whole

        def is_likely(choice: Choice) -> np.ndarray:
            at, count = choice.pixel, choice.members.shape[1]
            # Choosing the members of a mixture again may leave less.
            left = choice.left * (1 if count == 1 else recipe.ALIKE)
            rivals = self.is_rival[choice.members].sum(axis=1)
            return (rivals < count) & (
                self._over_else(whole[at], noise[at], left, count + rivals) >= self.least_gain
            )

        first, further = contest.gain(np.array([1 / MOST_MATERIALS / 2, 1 - recipe.LEFT_BY_NEXT]))
        choices = contest.choose(pixels, floor, first, further, recipe.LEAST_SHARE_OF_ABSORPTIONS)
        fits = contest.fit(pixels, floor, (choice.where(is_likely(choice)) for choice in choices))
        at = fits["pixel"]
        # Plants vary more than their few spectra do, so a mixture with them counts as one of more materials.
        count = np.bincount(at, 1 + self.is_rival[contest.places(fits["spectrum"])])
        over_else = self._over_else(whole[at], noise[at], fits["left"], count[at])
        noise = np.minimum(noise[at], fits["left"])
        signal = np.maximum(whole[at] - noise, 1e-9)
        # Among few bands, chance alone fits well.
        over_chance = fits["gain"] * pixels.shape[1] / contest.freedom - recipe.CHANCE
        fits["evidence"] = (
            np.minimum(over_else, over_chance) / recipe.OVERCOUNT + self.rarity[fits["materials"][:, 0]]
        )
        fits["odds"] /= 1 + np.exp(-fits["evidence"].clip(-50))[:, None]
        fits["fit"] = np.clip(1 - (fits["left"] - noise) / signal, 0, 1)
        fits["depth"] = 1 - np.exp(-fits["fraction"] * self.depth[fits["spectrum"]])
        # On the share α of a pixel, an absorption is α times as deep in reflectance as the sample's.
        darkness = row_products(self.where[fits["spectrum"]], absorbance[chosen[at]][:, self.whiten.bands])
        for name in ("fraction", "error"):
            fits[name] *= np.exp(self.darkness[fits["spectrum"]] - darkness)
        kept = (fits["evidence"] >= 0) & (fits["depth"] >= recipe.LEAST_DEPTH)
        fits = fits[kept & (fits["explained"] > least[at])]
        fits = fits[~contest.is_damage(pixels, self.faults, fits)]
        fits["pixel"] = chosen[fits["pixel"]]
        return fits

    def _over_else(
        self, whole: np.ndarray, noise: np.ndarray, left: np.ndarray, count: np.ndarray | int
    ) -> np.ndarray:
        """The gain of `count` materials over the rival that the pixel holds something else."""
        noise = np.minimum(noise, left)
        bar = (1 - self.whiten.region.least_fit) * recipe.LEFT_BY_NEXT ** (count - 1) * (
            whole - noise
        ) + noise
        # As rough as ground is, a faint absorption says little.
        floor = recipe.MISMATCH * whole + self.contest.freedom / 2
        return self.contest.freedom / 2 * np.log((bar + floor) / (left + floor))

    def _promising(self, pixels: np.ndarray, noise: np.ndarray, least: np.ndarray) -> np.ndarray:
        """The pixels in which a spectrum may explain much of what plants leave, or a third if that is plenty."""
        whole = squared_norms(pixels)
        left = whole - squared_norms(pixels @ self.plants.T)
        needed = np.maximum(recipe.LEAST_SHARE_OF_ABSORPTIONS * (whole - noise), least / 2)
        own = np.maximum(left - noise, left / 4)
        of_mixture = own / MOST_MATERIALS + self.contest.freedom
        needed = np.maximum(needed, np.minimum(recipe.PROMISING_FIT * own, of_mixture))
        # A faint absorption falls short even if its fit leaves less than the noise.
        is_strong = self._over_else(whole, noise, np.minimum(noise, whole) / 2, 1) >= self.least_gain
        chosen = np.flatnonzero((left > needed) & is_strong)
        return chosen[self.beside_plants.farthest_along(pixels[chosen]) ** 2 > needed[chosen]]

    def _less_plants(self, white: np.ndarray) -> np.ndarray:
        return white - white @ self.plants.T @ self.plants


class Absorptions:
    """A library made ready for one scene's bands and noise."""

    def __init__(self, library: MaterialLibrary, pixels: np.ndarray) -> None:
        """`pixels` are a sample of the scene."""
        pixels, wavelengths = pixels[:NOISE_PIXELS].astype(float), library.wavelengths
        level, noise = np.maximum(np.median(pixels, axis=0), 0), band_noise(pixels, wavelengths)
        self.dark = np.float32(recipe.DARK * level.mean())
        relative = noise / (level + self.dark)
        spectra = np.maximum(library.spectra, 0)
        darks = recipe.DARK * spectra.mean(axis=1, keepdims=True) + 1e-30
        self.absorbance = -np.log(spectra + darks).astype(np.float32)
        self.absorbance[~spectra.any(axis=1)] = 0
        tried = (Filter.of(region, wavelengths, library.errors, relative) for region in recipe.REGIONS)
        filters = [one for one in tried if one]
        covers = np.array([library.covering(one.bands) for one in filters], bool).reshape(
            len(filters), len(spectra)
        )
        white = [one(self.absorbance) * own[:, None] for one, own in zip(filters, covers, strict=True)]
        self.library, self.is_ground = _settled_with_rivals(library, white)
        self.regions = []
        for one, own in zip(filters, covers & _sought_in(filters, white, covers, library), strict=True):
            own &= self.library.competes & ~self.is_ground
            if (own & ~library.is_rival).any():
                self.regions.append(RegionFit(one, library, self.absorbance, own, noise))

    def fit(self, pixels: np.ndarray) -> Fits:
        """Rows for the targets that the absorptions of these float32 pixels show."""
        found = [np.zeros(0, FIT)]
        if self.regions:
            # In place, as every pixel of the scene comes through here.
            inverse = self.lifted(pixels)
            absorbance = np.log(np.reciprocal(inverse, out=inverse))
            noise = np.square(inverse, out=inverse) @ np.transpose([one.noise for one in self.regions])
            for number, one in enumerate(self.regions):
                found.append(one.fit(absorbance, noise[:, number]))
                found[-1]["region"] = number
        fits = np.concatenate(found)
        fits = fits[self.library.is_sought[fits["materials"][:, 0]]]
        # A material that shows in two regions counts in the first.
        key = fits["pixel"] * len(self.library.names) + fits["materials"][:, 0]
        return fits[np.unique(key, return_index=True)[1]]

    def lifted(self, pixels: np.ndarray) -> np.ndarray:
        """Ready for their logarithm."""
        lifted = pixels + self.dark
        return np.maximum(lifted, self.dark, out=lifted)

    def explain(
        self, pixel: np.ndarray, region: int, spectrum: int, rivals: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The spectra of an `Evidence`, in the region. Of the runner-up's spectra, `rivals`, the best is taken."""
        whiten, wavelengths = self.regions[region].whiten, self.library.wavelengths
        absorbance = -np.log(self.lifted(pixel[None]))
        white, chosen, found = whiten(absorbance)[0], {"model": spectrum}, {}
        if len(rivals):
            chosen = {
                "runner_up_model": rivals[(unit_rows(whiten(self.absorbance[rivals])) @ white).argmax()]
            } | chosen
        for name, own in chosen.items():
            feature = whiten(self.absorbance[[own]])[0]
            amount = max(white @ feature, 0) / (feature @ feature + 1e-30)
            feature = amount * self.absorbance[own, whiten.bands]
            found[name] = feature + whiten.smooth @ (absorbance[0, whiten.bands] - feature)
        depths = amount * whiten.depths(self.absorbance[[spectrum]], wavelengths)[0]
        found["ground"] = found["model"] - depths
        spectra = {name: np.full(len(pixel), np.nan) for name in found}
        for name, values in found.items():
            spectra[name][whiten.bands] = np.exp(-values) - self.dark
        if len(rivals):
            spectra["runner_up"] = self.library.spectra[chosen["runner_up_model"]]
        order = np.argsort(wavelengths[whiten.bands])
        edges = np.flatnonzero(np.diff(depths[order] > depths.max() / 4, prepend=False, append=False))
        edges[1::2] -= 1
        return spectra | {"absorptions": wavelengths[whiten.bands][order][edges]}


def _settled_with_rivals(
    library: MaterialLibrary, white: list[np.ndarray]
) -> tuple[MaterialLibrary, np.ndarray]:
    """A few targets that resemble a rival take its place. Many cannot be told apart, and are marked as ground."""
    rivals, explained, whole = np.flatnonzero(library.is_rival), np.zeros(1), 1e-9
    for own in white:
        lengths = np.linalg.norm(own[rivals], axis=1)
        along = own @ unit_rows(own[rivals]).T
        amount = np.clip(along, 0, recipe.DEEPEST * lengths)
        explained, whole = explained + amount * (2 * along - amount), whole + squared_norms(own)[:, None]
    shares = pd.DataFrame(np.broadcast_to(explained / whole, (len(library.material), len(rivals))))
    by_kind = shares.T.groupby(library.material[rivals]).max().T.groupby(library.material).mean()
    is_like = (by_kind > recipe.ALIKE) & library.is_sought[:, None]
    is_few = is_like.sum().between(1, MOST_MATERIALS)
    is_ground = is_like.any(axis=1) & ~is_like.loc[:, is_few].any(axis=1)
    gives_way = is_few & (by_kind[library.is_sought].max() > recipe.TAKES_RIVALS_PLACE)
    is_replaced = np.isin(library.material, gives_way.index[gives_way])
    return library.without(is_replaced), is_ground.to_numpy()[library.material]


def _sought_in(
    filters: list[Filter], white: list[np.ndarray], covers: np.ndarray, library: MaterialLibrary
) -> np.ndarray:
    """On (region, spectrum). Most samples of a material decide, so that the clay in one hematite does not count."""
    lengths = np.array([np.linalg.norm(own, axis=1) for own in white]).reshape(covers.shape)
    shares = pd.DataFrame((lengths / lengths.max(axis=0, initial=1e-9)).T)
    typical = (
        shares.where(pd.Series(covers.all(axis=0)), axis=0).groupby(library.material).transform("median")
    )
    typical = typical.fillna(shares).to_numpy().T
    sought, is_open = np.zeros_like(covers), np.ones(covers.shape[1], bool)
    for own, share, one in zip(sought, typical, filters, strict=True):
        # A region without a bar takes the materials that have nothing better.
        own[:] = (share >= one.region.least_strength) if one.region.least_strength else is_open
        is_open &= ~own
    return (sought | library.is_rival) & (lengths > 1e-3)


def _shares(white: np.ndarray, material: np.ndarray, is_rival: np.ndarray) -> np.ndarray:
    """Each spectrum's share of its material's prior: more if others confirm it, and little if it looks impure."""
    units, lengths = unit_rows(white), np.linalg.norm(white, axis=1)
    confirmed = np.ones(len(units))
    for own in pd.Series(material).groupby(material).indices.values():
        confirmed[own] = (units[own] @ units[own].T > recipe.NEAR_COPY).sum(axis=1) if len(own) > 1 else 1
    shares = confirmed / np.bincount(material, confirmed)[material]
    # A weaker copy of the absorptions of one or two far better confirmed materials is an impurity.
    common = np.flatnonzero(confirmed >= 4)
    doubted = np.flatnonzero((4 * confirmed <= confirmed.max()) & ~is_rival)
    for own in np.array_split(doubted, len(doubted) // 256 + 1) if len(common) else ():
        allowed = (confirmed[common] >= 4 * confirmed[own, None]) & (material[common] != material[own, None])
        allowed &= lengths[common] > recipe.ALIKE * lengths[own, None]
        cosines = units[own] @ units[common].T
        first, best = (cosines * allowed).argmax(axis=1), (cosines * allowed).max(axis=1, keepdims=True)
        between = units[common[first]] @ units[common].T
        second = np.maximum(cosines - best * between, 0) ** 2 / np.maximum(1 - between**2, 0.02) * allowed
        shares[own[best[:, 0] ** 2 + second.max(axis=1) > recipe.IMPURE_FIT]] *= np.exp(-recipe.IMPURE_ODDS)
    return shares
