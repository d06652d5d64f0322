"""From fitted pixels to objects and deposits: pixels of one material that touch, with the look-alikes beside them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import coo_array

from ecflow.stages.find.components import connected, touching
from ecflow.stages.identify import recipe
from ecflow.stages.identify.contest import CONTENDERS, STANDS_OUT, Fits


@dataclass(frozen=True)
class Pieces:
    """Pixels that touch, and in which one kind of evidence shows one material."""

    of_row: np.ndarray  # for each of the fits
    peak: np.ndarray  # of each piece, as an index into the fits
    summary: Fits  # its peak's row, with the name, the evidence and the fit of the whole piece
    pixels: np.ndarray

    @classmethod
    def of(cls, fits: Fits, shape: tuple[int, int]) -> "Pieces":
        of_row, peak = labels_and_peaks(fits, shape)
        summary, pixels = fits[peak], np.bincount(of_row)
        # The clearest pixels have the most say.
        weights = np.square(fits["gain"], dtype=float) + 1e-9
        weights /= np.bincount(of_row, weights)[of_row]
        summary["fit"] = np.bincount(of_row, weights * fits["fit"])
        summary["materials"], summary["odds"] = _pooled(fits, of_row, weights)
        np.maximum.at(summary["evidence"], of_row, fits["evidence"])
        # Every pixel of a deposit shows it by itself, though they are far from independent.
        together = np.bincount(of_row, fits["evidence"]) / np.sqrt(pixels)
        together -= np.log1p(shape[0] * shape[1] / recipe.SMALL_SCENE)
        summary["evidence"] = np.where(summary["region"] == STANDS_OUT, summary["evidence"], together)
        return cls(of_row, peak, summary, pixels)


def labels_and_peaks(fits: Fits, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The piece of each row, and the row of each piece's fullest and clearest pixel."""
    # Each material and kind gets a sheet of its own, with an empty row below it.
    sheet = 2 * fits["materials"][:, 0].astype(np.int64) + (fits["region"] == STANDS_OUT)
    places, slot = np.unique(fits["pixel"] + sheet * ((shape[0] + 1) * shape[1]), return_inverse=True)
    label = connected(len(places), *touching(places, shape[1]))[slot]
    # Rounded, so that of equal pixels the first counts, however the tiles fall.
    strength = np.round(np.log(np.maximum(fits["fraction"] * fits["gain"], 1e-30)), 3)
    order = np.lexsort((fits["pixel"], -strength, label))
    return label, order[np.flatnonzero(np.diff(label[order], prepend=-1))]


def _pooled(fits: Fits, label: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count = label.max(initial=-1) + 1
    places = np.repeat(label, CONTENDERS), fits["materials"].ravel()
    summed = coo_array(
        ((fits["odds"] * weights[:, None]).ravel(), places), (count, places[1].max(initial=0) + 1)
    )
    summed = summed.tocsr().tocoo()
    order = np.lexsort((-summed.data, summed.row))
    row, material, odds = summed.row[order], summed.col[order], summed.data[order]
    place = np.arange(len(row)) - np.searchsorted(row, row)
    materials, pooled = np.zeros((count, CONTENDERS), np.int32), np.zeros((count, CONTENDERS), np.float32)
    at = row[place < CONTENDERS], place[place < CONTENDERS]
    materials[at], pooled[at] = material[place < CONTENDERS], odds[place < CONTENDERS]
    return materials, pooled


def owners(
    fits: Fits,
    pieces: Pieces,
    is_listed: np.ndarray,
    is_confuser: np.ndarray,
    cosines: Callable[[np.ndarray, np.ndarray], np.ndarray],
    width: int,
) -> np.ndarray:
    """For each piece, itself or the one that takes it over. `cosines` compares pairs of the library's spectra."""
    own, other, overlap = _neighbours(fits["pixel"], pieces.of_row, width)
    summary, pixels = pieces.summary, pieces.pixels
    is_object = summary["region"] == STANDS_OUT
    rank = np.argsort(
        np.lexsort((summary["materials"][:, 0], summary["pixel"], summary["evidence"].round(2)))
    )

    def may_be(one: np.ndarray, name: np.ndarray, share: float = recipe.TIE) -> np.ndarray:
        odds = summary["odds"][one]
        is_name = summary["materials"][one] == summary["materials"][name, :1]
        return (is_name & (odds >= share * odds[:, :1])).any(axis=1)

    def outranks(found: np.ndarray, deposit: np.ndarray) -> np.ndarray:
        """Whether an object's name counts for more than a deposit's."""
        covers = may_be(deposit, found) & (2 * pixels[found] >= pixels[deposit])
        return (is_listed | is_confuser)[found] & ((pixels[deposit] < recipe.SMALL_DEPOSIT) | covers)

    ties, is_alike = may_be(own, other), np.zeros(len(own), bool)
    at = np.flatnonzero(is_object[own])
    is_alike[at] = cosines(summary["spectrum"][own[at]], summary["spectrum"][other[at]]) >= recipe.ALIKE
    # An object within a deposit is its richest part under another name, unless it is small and plainly different.
    is_part = (2 * overlap > pixels[own]) & (
        is_alike | ~is_listed[own] | (pixels[own] >= recipe.SMALL_DEPOSIT)
    )
    # A fringe may take a look-alike's name, and so may any part of what the library has no close match for.
    # A second material in the same pixels was needed beside the first.
    is_fringe = summary["fraction"][own] < recipe.MINOR * summary["fraction"][other]
    is_fringe &= may_be(own, other, recipe.UNLIKELY) | ~is_object[other]
    is_alike &= (is_fringe | (summary["fit"][other] < recipe.NEAR_COPY)) & (overlap == 0)
    # What is listed does not give way to a poor fit that is not, such as shade beside a dark roof.
    is_poor = ~is_listed[other] & (summary["fit"][other] < recipe.ALIKE * summary["fit"][own])
    is_stronger = (rank[other] > rank[own]) & ~(is_listed[own] & is_poor)
    yields = np.select(
        [is_object[own] & is_object[other], is_object[own], is_object[other]],
        [
            is_stronger & (ties | is_alike),
            is_listed[other] & ~outranks(own, other) & (ties | is_alike | is_part),
            (outranks(other, own) | ~is_listed[own]) & (ties | (overlap > 0)),
        ],
        is_stronger & ties & is_listed[other] & (overlap == 0),
    )
    links = pd.DataFrame({"own": own[yields], "other": other[yields], "rank": rank[other[yields]]})
    links = links.sort_values("rank").drop_duplicates("own", keep="last")
    group = connected(len(rank), links["own"].to_numpy(), links["other"].to_numpy())
    # In each group one piece yields to none. In a ring of pieces, the strongest counts as that.
    order = np.lexsort((-rank, np.isin(np.arange(len(rank)), links["own"]), group))
    return order[np.flatnonzero(np.diff(group[order], prepend=-1))][group]


def _neighbours(
    position: np.ndarray, piece: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs of pieces that touch or overlap, both ways round, and the pixels that they share."""
    places, slot = np.unique(position, return_inverse=True)
    first, second = touching(places, width)
    within = coo_array((np.ones(len(slot)), (slot, piece)), (len(places), piece.max(initial=0) + 1)).tocsr()
    beside = within[first].T @ within[second]
    # The fraction marks a touch, and the whole part counts the shared pixels.
    pairs = (within.T @ within + 0.5 * (beside + beside.T).sign()).tocoo()
    differ = pairs.row != pairs.col
    return pairs.row[differ], pairs.col[differ], pairs.data[differ].astype(int)
