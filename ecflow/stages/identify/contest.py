"""Whitened spectra compete for whitened pixels: which one, two or three does a pixel hold, and how sure is each name?

Both kinds of evidence come to this. They differ in how they whiten.
"""

import numpy as np

from ecflow.backgrounds.whitening import row_products, squared_norms
from ecflow.stages.identify import recipe
from ecflow.stages.identify.library import Role

MOST_MATERIALS = 3
# A name has up to three materials, and the next is its runner-up.
CONTENDERS = 4
# Pixels times spectra at a time, which stay in the processor's cache.
_BATCH = 2**17
_TINY = 1e-30


#: A row for each pixel and each material in it. Its measures hold beside the pixel's other materials.
FIT = np.dtype(
    [
        ("pixel", np.int64),  # an index, and in the end row × width + column
        ("spectrum", np.int32),
        ("materials", np.int32, CONTENDERS),  # the likeliest first
        ("odds", np.float32, CONTENDERS),  # their probabilities
        ("explained", np.float32),  # of the pixel's squared length
        ("left", np.float32),  # by all of its materials
        *((name, np.float32) for name in ("fraction", "error", "gain", "evidence", "fit", "depth")),
        ("region", np.int8),  # whose absorptions show it, or `STANDS_OUT`
        ("damaged", bool),
    ]
)
STANDS_OUT = -1
Fits = np.ndarray


class Contest:
    """A pixel's residual has a t law of `freedom` degrees in all, so a gain is a log ratio of squared lengths."""

    def __init__(
        self,
        members: np.ndarray,
        spectra: np.ndarray,
        material: np.ndarray,
        prior: np.ndarray,
        freedom: float,
    ) -> None:
        """All but `freedom` are given for each member, which is an index into the library."""
        order = np.argsort(material, kind="stable")
        self.members, self.material, self.freedom = members[order], material[order], freedom
        self.units, self.lengths = (
            unit_rows(spectra[order]),
            np.linalg.norm(spectra[order], axis=1).astype("f4"),
        )
        self.log_prior = np.log(prior[order] + _TINY).astype(np.float32)
        self._starts = np.flatnonzero(np.diff(self.material, prepend=-1))

    def fit(self, pixels: np.ndarray, floor: np.ndarray, least_first: float, least_next: float) -> Fits:
        """`floor` is added to what is left of each pixel. The two bars are on the gain."""
        size = max(_BATCH // len(self.members), 64)
        batches = np.array_split(np.arange(len(pixels)), len(pixels) // size + 1)
        found = np.concatenate([self._fit(pixels, floor, own, least_first, least_next) for own in batches])
        found["spectrum"] = self.members[found["spectrum"]]
        return found

    def _fit(
        self, pixels: np.ndarray, floor: np.ndarray, own: np.ndarray, first: float, next_: float
    ) -> Fits:
        last = self._best(pixels, floor, own, np.empty((len(own), 0), int), first)
        chosen, parts = last["spectrum"][:, None], []
        for count in range(1, MOST_MATERIALS + 1):
            explained = squared_norms(pixels[last["pixel"]]) - last["left"]
            hopeful = (last["left"] > recipe.LEAST_SHARE * explained) & (count < MOST_MATERIALS)
            more = self._best(pixels, floor, last["pixel"][hopeful], chosen[hopeful], next_)
            at = np.searchsorted(last["pixel"], more["pixel"])
            needed = more["explained"] > recipe.LEAST_SHARE * (explained[at] + more["explained"])
            is_done = ~np.isin(last["pixel"], more["pixel"][needed])
            parts.append(last[is_done])
            # A name that was chosen before the others is chosen again beside them.
            settled = chosen[is_done]
            for slot in range(count - 1):
                again = self._best(
                    pixels, floor, last["pixel"][is_done], np.delete(settled, slot, 1), -np.inf
                )
                settled[:, slot] = again["spectrum"]
                parts.append(again)
            last, chosen = more[needed], np.c_[chosen[at[needed]], more["spectrum"][needed]]
            if not len(chosen):
                break
        return np.concatenate(parts)

    def _best(
        self, pixels: np.ndarray, floor: np.ndarray, own: np.ndarray, others: np.ndarray, least: float
    ) -> Fits:
        """For those of the pixels `own` whose likeliest spectrum, beside the `others`, has the least gain."""
        if not len(own):
            return np.zeros(0, FIT)
        rest, contrast = pixels[own], np.ones((1, len(self.units)), np.float32)
        axes: list[np.ndarray] = []
        for column in others.T:
            axis = self.units[column]
            for earlier in axes:
                axis = axis - earlier * np.einsum("pc,pc->p", axis, earlier)[:, None]
            axes.append(axis := unit_rows(axis))
            rest = rest - axis * np.einsum("pc,pc->p", rest, axis)[:, None]
            contrast = np.maximum(contrast - np.square(axis @ self.units.T), 0.02)
        along = rest @ self.units.T
        for column in others.T:
            along[self.material[column, None] == self.material] = 0
        amount = np.clip(along / contrast, 0, recipe.DEEPEST * self.lengths)
        explained = amount * (2 * along - amount * contrast)

        before = squared_norms(rest) + floor[own]
        kept = np.flatnonzero(self.gain(explained.max(axis=1, initial=0) / before) >= least)
        gains = self.gain(explained[kept] / before[kept, None])
        best = (gains + recipe.OVERCOUNT * self.log_prior).argmax(axis=1)
        fits, lengths = np.zeros(len(kept), FIT), self.lengths[best] + _TINY
        fits["pixel"], fits["spectrum"] = own[kept], best
        fits["gain"], fits["explained"] = gains[np.arange(len(kept)), best], explained[kept, best]
        fits["left"] = np.maximum(squared_norms(rest[kept]) - fits["explained"], 0)
        variance = (fits["left"] + floor[own[kept]]) / np.broadcast_to(contrast, along.shape)[kept, best]
        fits["fraction"], fits["error"] = (
            amount[kept, best] / lengths,
            np.sqrt(variance / self.freedom) / lengths,
        )
        fits["materials"], fits["odds"] = self.contenders(gains)
        return fits

    def is_damage(self, pixels: np.ndarray, faults: np.ndarray, fits: Fits) -> np.ndarray:
        """Whether a whitened fault, of unit length, explains a row's pixel better and leaves its material little."""
        own, units = pixels[fits["pixel"]], self.units[self.places(fits["spectrum"])]
        fault = faults[np.abs(own @ faults.T).argmax(axis=1)]
        by_fault, by_material, overlap = (
            row_products(*pair) for pair in ((own, fault), (own, units), (fault, units))
        )
        beside = (by_material - overlap * by_fault) ** 2 / np.maximum(1 - overlap**2, 1e-6)
        whole = squared_norms(own)
        least = np.maximum(whole - fits["left"], 2 * recipe.CHANCE * fits["left"] / self.freedom)
        return (by_fault**2 > least) & (2 * beside < by_material**2)

    def places(self, spectra: np.ndarray) -> np.ndarray:
        """Of some of the library's spectra among the members."""
        order = np.argsort(self.members)
        return order[np.searchsorted(self.members, spectra, sorter=order)]

    def gain(self, share: np.ndarray) -> np.ndarray:
        """Of explaining this share of what was left."""
        return np.float32(-self.freedom / 2) * np.log(np.maximum(1 - share, 1e-7))

    def contenders(self, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The likeliest materials and their probabilities, from gains on (pixel, member)."""
        best = gains.max(axis=1, keepdims=True, initial=0)
        spread = np.float32(recipe.SAMPLE_SPREAD) * best
        logits = self.log_prior - (np.sqrt(np.square(best - gains) + spread**2) - spread) / recipe.OVERCOUNT
        # The floor keeps the sums clear of subnormal numbers, which are slow.
        weights = np.add.reduceat(np.exp(np.maximum(logits, -80)), self._starts, axis=1)
        weights /= weights.sum(axis=1, keepdims=True)
        materials, odds = (
            np.empty((len(gains), CONTENDERS), np.int32),
            np.empty((len(gains), CONTENDERS), "f4"),
        )
        rows = np.arange(len(gains))
        for place in range(CONTENDERS):
            top = weights.argmax(axis=1)
            materials[:, place], odds[:, place] = self.material[self._starts[top]], weights[rows, top]
            weights[rows, top] = 0
        return materials, odds


def stated(materials: np.ndarray, odds: np.ndarray, role: np.ndarray) -> np.ndarray:
    """True for the contenders that make up each row's name. All are false where the data give no name."""
    is_sought, is_rival = role == Role.TARGET, role == Role.RIVAL
    counted = is_sought[materials] & (np.arange(CONTENDERS) < MOST_MATERIALS)
    among = 1 - (odds * is_rival[materials]).sum(axis=1)
    is_sure = counted[:, 0] & ((odds * counted).sum(axis=1) >= recipe.SURE * among)
    return counted & is_sure[:, None] & (odds >= recipe.TIE * odds[:, :1])


def unit_rows(rows: np.ndarray) -> np.ndarray:
    return (rows / np.sqrt(squared_norms(rows) + _TINY)[:, None]).astype(np.float32)


def one_of_each(units: np.ndarray) -> np.ndarray:
    """Rows that stand for all: each the mean direction of a set of near copies."""
    waiting, centres = units, [units[:0]]
    while len(waiting):
        is_copy = waiting @ waiting[0] >= recipe.NEAR_COPY
        is_copy[0] = True
        centres.append(waiting[is_copy].mean(axis=0, keepdims=True))
        waiting = waiting[~is_copy]
    return unit_rows(np.vstack(centres))
