"""The objects and deposits of a scene as one ranked table, with the spectra that show why each has its name."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ecflow.model.objects import Evidence
from ecflow.stages.identify import recipe
from ecflow.stages.identify.contest import STANDS_OUT, Fits, stated
from ecflow.stages.identify.finder import Finder, Finds
from ecflow.stages.identify.joining import Pieces, owners
from ecflow.stages.identify.library import MaterialLibrary, Role
from ecflow.stages.identify.options import IdentifyOptions

# The columns between `pixels` and `geometry`.
MEASURES: dict[str, type] = {
    "kind": str,
    **dict.fromkeys(("fraction", "fraction_error", "fit", "depth", "evidence"), np.float32),
    "runner_up": str,
    "margin": np.float32,
    "spectrum": str,
    **dict.fromkeys(("score", "alpha", "beta"), np.float32),
    "pfa": np.float64,
}
# A sample is brighter or darker than its library spectrum by about this share, which no fit can tell from its fraction.
BRIGHTNESS_ERROR = 0.2
# Beyond so many deposits, the rest of each name are one row.
MOST_DEPOSITS = 1000
# So many rejected candidates are kept, and more if they are asked for.
REJECTED_KEPT, MOST_REJECTED = 200, 10_000


@dataclass(frozen=True)
class Listing:
    rows: pd.DataFrame  # without the columns that a detector gives
    evidence: list[Evidence]
    spectrum: np.ndarray  # of each row: its target's index
    pixels: np.ndarray  # each row's peak, in the bands used
    doubted: set[int]  # the materials that a rejected candidate may hold


def listing_of(finds: Finds, finder: Finder, options: IdentifyOptions, shape: tuple[int, int]) -> Listing:
    fits, library = finds.fits, finder.library
    pieces = Pieces.of(fits, shape)
    is_named = stated(pieces.summary["materials"], pieces.summary["odds"], library.role)
    failures = _failures(pieces.summary, is_named, library, options)
    is_listed = failures == ""
    is_confuser = (failures == "beaten") & (library.role[pieces.summary["materials"][:, 0]] == Role.CONFUSER)
    owner = owners(fits, pieces, is_listed, is_confuser, _cosines(finder), shape[1])
    is_deposit = pieces.summary["region"] != STANDS_OUT
    is_deposit[owner[is_deposit & (pieces.pixels >= recipe.SMALL_DEPOSIT)]] = True

    summary = pieces.summary
    order = np.lexsort((summary["materials"][:, 0], summary["pixel"], -summary["evidence"].round(2)))
    order = order[owner[order] == order]
    listed, rejected = order[is_listed[order]], order[~is_listed[order]]
    doubted = summary["materials"][rejected[summary["evidence"][rejected] >= options.min_evidence]]
    names = dict(zip(listed, _names(summary[listed], is_named[listed], library), strict=True))
    rest = listed[is_deposit[listed]][MOST_DEPOSITS:]
    gathered = np.arange(len(owner))
    gathered[rest] = pd.Series(rest).groupby([names[own] for own in rest]).transform("first")
    rejected = rejected[library.is_sought[summary["materials"][rejected]].any(axis=1)]
    rejected = rejected[: MOST_REJECTED if options.rejected else REJECTED_KEPT]
    shown = np.append(listed[gathered[listed] == listed], rejected)

    rows, is_named, spectra = summary[shown], is_named[shown], finds.spectra_at(summary["pixel"][shown])
    reasons = [_reason(*one, library) for one in zip(failures[shown], rows, strict=True)]
    each, first = np.arange(len(rows)), library.is_sought[rows["materials"]].argmax(axis=1)
    is_named[each, first] = True
    # Where a confuser or a rival won, the row has the likeliest target's name, and none of the winner's measures.
    material, second = rows["materials"][each, first], is_named.argmin(axis=1)
    is_own = library.material[rows["spectrum"]] == material
    first_spectra = np.unique(library.material, return_index=True)[1]
    spectrum = np.where(is_own, rows["spectrum"], first_spectra[material])
    runner_up = np.where(rows["odds"][each, second] > 0, rows["materials"][each, second], -1)
    fraction = np.minimum(rows["fraction"], 1)
    measures = {
        "fraction": fraction,
        "fraction_error": np.hypot(rows["error"], BRIGHTNESS_ERROR * fraction),
        **{name: rows[name] for name in ("fit", "depth", "evidence")},
        "margin": np.log(rows["odds"][:, 0])
        - np.log(np.where(runner_up < 0, np.nan, rows["odds"][each, second])),
    }
    table = pd.DataFrame(
        {
            "target": _names(rows, is_named, library),
            **dict(zip(("row", "col"), np.divmod(rows["pixel"], shape[1]), strict=True)),
            "kind": np.where(is_deposit[shown], "deposit", "object"),
            **{name: np.where(first == 0, values, np.nan) for name, values in measures.items()},
            "runner_up": np.array([*library.names, None], object)[runner_up],
            "spectrum": np.array(library.labels, object)[spectrum],
            "reason": np.array(reasons, object),
        }
    )
    pixels = _pixels_of(fits, gathered[owner[pieces.of_row]], shown)
    evidence = [
        Evidence(*own, **_spectra(finder, *more))  # type: ignore[arg-type]
        for own, *more in zip(pixels, spectra, rows, spectrum, runner_up, strict=True)
    ]
    return Listing(table, evidence, spectrum, spectra, set(doubted[:, :-1].ravel().tolist()))


def _cosines(finder: Finder) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    has_sets = finder.standing_out and finder.standing_out.sets
    return finder.standing_out.sets[0].cosines if has_sets else lambda first, _: np.zeros(len(first))  # type: ignore[union-attr]


def _names(rows: Fits, is_named: np.ndarray, library: MaterialLibrary) -> list[str]:
    """In the order of the alphabet, so that a tie has one name."""
    chosen = np.where(is_named, rows["materials"], -1).tolist()
    return [" or ".join(sorted(library.names[one] for one in own if one >= 0)) for own in chosen]


def _failures(
    rows: Fits, is_named: np.ndarray, library: MaterialLibrary, options: IdentifyOptions
) -> np.ndarray:
    """The first test that each row fails, or ""."""
    is_weak = rows["evidence"] < options.min_evidence
    tests = {
        "damaged": rows["damaged"],
        "beaten": ~library.is_sought[rows["materials"][:, 0]] & ~is_weak,
        "poor": rows["fit"] < options.min_fit,
        "weak": is_weak,
        "tied": ~is_named[:, 0],
    }
    return np.select(list(tests.values()), list(tests), "")


def _reason(failure: str, row: Fits, library: MaterialLibrary) -> str:
    is_near = row["odds"] >= row["odds"][0] / 20
    first, *others = (library.names[own] for own in row["materials"][is_near])
    winner = (
        "the confuser " + repr(first)
        if library.role[row["materials"][0]] == Role.CONFUSER
        else f"ground ({first})"
    )
    # The fraction is the winner's.
    amount = (
        f"a fraction of {min(row['fraction'], 1):.1%}" if library.is_sought[row["materials"][0]] else "it"
    )
    return {
        "": "",
        "damaged": "a damaged spectrum, with a spike or a step, explains it better",
        "beaten": f"{winner} explains it better",
        "poor": f"something else: the material explains only {row['fit']:.0%} of what sets it apart",
        "weak": f"too little evidence to tell {amount} from ordinary ground",
        "tied": f"the data cannot tell it from {', '.join(others) or 'something else'}",
    }[failure]


def _pixels_of(fits: Fits, owner: np.ndarray, shown: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The positions and fractions of each of the pieces that are shown."""
    order = np.lexsort((-fits["gain"], fits["pixel"], owner))
    owner, position = owner[order], fits["pixel"][order]
    is_first = (np.diff(owner, prepend=-1) != 0) | (np.diff(position, prepend=-1) != 0)
    owner, position, fraction = (
        owner[is_first],
        position[is_first],
        fits["fraction"][order[is_first]].clip(max=1),
    )
    ends = zip(np.searchsorted(owner, shown), np.searchsorted(owner, shown, "right"), strict=True)
    return [(position[start:stop], fraction[start:stop]) for start, stop in ends]


def _spectra(
    finder: Finder, pixel: np.ndarray, row: Fits, spectrum: int, runner_up: int
) -> dict[str, np.ndarray]:
    library = finder.library
    rivals = np.flatnonzero((library.material == runner_up) & library.competes)
    if row["region"] == STANDS_OUT:
        assert finder.standing_out
        fraction = min(float(row["fraction"]), 1) if spectrum == row["spectrum"] else 0
        found = finder.standing_out.explain(
            pixel, library.spectra[spectrum], fraction, library.spectra[rivals]
        )
    else:
        assert finder.absorptions
        found = finder.absorptions.explain(pixel, int(row["region"]), spectrum, rivals)
    ranges = {"absorptions": found.pop("absorptions")} if "absorptions" in found else {}
    found |= {
        "pixel": pixel,
        "spectrum": np.where(library.known[spectrum], library.spectra[spectrum], np.nan),
    }
    spread = np.full((len(found), len(finder.used)), np.nan, np.float32)
    spread[:, finder.used] = list(found.values())
    return dict(zip(found, spread, strict=True)) | ranges
