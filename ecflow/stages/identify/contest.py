"""Whitened spectra compete for whitened pixels: which one, two or three does a pixel hold, and how sure is each name?

Both kinds of evidence come to this. They differ in how they whiten.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ecflow.backgrounds.whitening import row_products, squared_norms
from ecflow.stages.identify import recipe
from ecflow.stages.identify.directions import TINY, unit_rows
from ecflow.stages.identify.library import Role

MOST_MATERIALS = 3
# A name has up to three materials, and the next is its runner-up.
CONTENDERS = 4
# Pixels times spectra at a time, which stay in the processor's cache.
_BATCH = 2**18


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


class Choice(NamedTuple):
    """The members that some pixels hold. All of these pixels hold equally many."""

    pixel: np.ndarray
    members: np.ndarray  # (pixel, slot)
    left: np.ndarray  # of each pixel's squared length

    def where(self, chosen: np.ndarray) -> "Choice":
        return Choice(*(own[chosen] for own in self))


class _Trial(NamedTuple):
    """Every member, tried beside those that a pixel already holds."""

    before: np.ndarray  # the squared length that those leave
    amount: np.ndarray  # (pixel, member), as are the next two
    explained: np.ndarray
    contrast: np.ndarray  # the squared length of each member beside those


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
        self.members = members[order]
        self.material = material[order]
        self.freedom = freedom
        self.units = unit_rows(spectra[order])
        self.lengths = np.linalg.norm(spectra[order], axis=1).astype(np.float32)
        self.log_prior = np.log(prior[order] + TINY).astype(np.float32)
        # What a member leaves is multiplied by this, which ranks as its gain and its prior do, without a logarithm.
        self._handicap = np.exp(-2 * recipe.OVERCOUNT / freedom * self.log_prior)
        self._starts = np.flatnonzero(np.diff(self.material, prepend=-1))

    def choose(
        self, pixels: np.ndarray, floor: np.ndarray, least_first: float, least_next: float, least_share: float
    ) -> list[Choice]:
        """The pixels with one member, with two and with three. `floor` is added to what is left of each pixel.

        Two bars are on the gain, and one on the share that a further member has of what all explain. Of three equal
        members the second gains little, so the third may make up for it.
        """
        whole = squared_norms(pixels)
        last = Choice(np.arange(len(pixels)), np.empty((len(pixels), 0), int), whole)
        choices = [last := self._with_next(pixels, floor, last, least_first)]
        for least in (least_next / 2, least_next):
            is_hopeful = last.left > least_share * (whole[last.pixel] - last.left)
            more = self._with_next(pixels, floor, last.where(is_hopeful), least)
            explained = last.left[np.searchsorted(last.pixel, more.pixel)] - more.left
            choices.append(last := more.where(explained > least_share * (whole[more.pixel] - more.left)))
        worth = np.full((MOST_MATERIALS, len(pixels)), -np.inf)
        for count, (at, _, left) in enumerate(choices):
            worth[count, at] = -self.freedom / 2 * np.log(left + floor[at] + TINY) - count * least_next
        best = worth.argmax(axis=0)
        return [choice.where(best[choice.pixel] == count) for count, choice in enumerate(choices)]

    def fit(self, pixels: np.ndarray, floor: np.ndarray, choices: Iterable[Choice]) -> Fits:
        """A row for each member that was chosen. Each is chosen again beside the others, the first one first."""
        parts = [np.zeros(0, FIT)]
        for some in itertools.chain.from_iterable(map(self._batches, choices)):
            for slot in range(some.members.shape[1]):
                trial = self._trial(pixels[some.pixel], np.delete(some.members, slot, axis=1))
                some.members[:, slot] = best = self._best(trial, floor[some.pixel])
                parts.append(self._rows(trial, best, floor[some.pixel]))
                parts[-1]["pixel"] = some.pixel
        return np.concatenate(parts)

    def _batches(self, choice: Choice) -> Iterator[Choice]:
        size = max(_BATCH // len(self.members), 32)
        for start in range(0, len(choice.pixel), size):
            yield choice.where(np.arange(start, min(start + size, len(choice.pixel))))

    def _with_next(self, pixels: np.ndarray, floor: np.ndarray, choice: Choice, least: float) -> Choice:
        """Those of the pixels in which one more member has the least gain, with the likeliest one added."""
        best, left, most = [np.empty(0, int)], [choice.left[:0]], [choice.left[:0]]
        for some in self._batches(choice):
            trial = self._trial(pixels[some.pixel], some.members)
            best.append(self._best(trial, floor[some.pixel]))
            left.append(trial.before - trial.explained[np.arange(len(some.pixel)), best[-1]])
            most.append(trial.explained.max(axis=1) / (trial.before + floor[some.pixel]))
        members = np.column_stack([choice.members, np.concatenate(best)])
        longer = Choice(choice.pixel, members, np.concatenate(left).clip(0))
        return longer.where(self.gain(np.concatenate(most)) >= least)

    def _trial(self, rest: np.ndarray, held: np.ndarray) -> _Trial:
        contrast = np.ones((1, len(self.units)), np.float32)
        axes: list[np.ndarray] = []
        for column in held.T:
            axis = self.units[column]
            for earlier in axes:
                axis = axis - earlier * row_products(axis, earlier)[:, None]
            axes.append(axis := unit_rows(axis))
            rest = rest - axis * row_products(rest, axis)[:, None]
            contrast = np.maximum(contrast - np.square(axis @ self.units.T), np.float32(0.02))
        along = rest @ self.units.T
        for column in held.T:
            along *= self.material[column, None] != self.material
        # In place, as these are the largest arrays of a search.
        amount = np.maximum(along / contrast if axes else along, np.zeros(len(self.units), np.float32))
        np.minimum(amount, recipe.DEEPEST * self.lengths, out=amount)
        along += along
        along -= amount * contrast if axes else amount
        along *= amount
        return _Trial(squared_norms(rest), amount, along, np.broadcast_to(contrast, along.shape))

    def _best(self, trial: _Trial, floor: np.ndarray) -> np.ndarray:
        left = (trial.before + floor)[:, None] - trial.explained
        left *= self._handicap
        return left.argmin(axis=1)

    def _rows(self, trial: _Trial, best: np.ndarray, floor: np.ndarray) -> Fits:
        at = np.arange(len(best)), best
        gains = self.gain(trial.explained / (trial.before + floor)[:, None])
        lengths = self.lengths[best] + TINY
        fits = np.zeros(len(best), FIT)
        fits["spectrum"] = self.members[best]
        fits["gain"] = gains[at]
        fits["explained"] = trial.explained[at]
        fits["left"] = np.maximum(trial.before - fits["explained"], 0)
        fits["fraction"] = trial.amount[at] / lengths
        fits["error"] = np.sqrt((fits["left"] + floor) / trial.contrast[at] / self.freedom) / lengths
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
