"""What an empty list rules out: for each material, the fraction of a pixel from which it would have been listed."""

import numpy as np

from ecflow.stages.identify.contest import stated
from ecflow.stages.identify.finder import Finder
from ecflow.stages.identify.mixture import evidence

# The fit knows a typical pixel and the library's own sample. Real ones need up to this many times the fraction.
MARGIN = 3.0
# A material may be part of the ground if this share of the pixels lean towards its absorptions, at this cosine
# and by so many times their noise.
GROUND_SHARE, GROUND_COSINE, GROUND_SIGMAS = 0.1, 0.55, 3.0
_FRACTIONS = np.geomspace(1e-3, 1 / MARGIN, 51)
_PIXELS = 256


def smallest_fractions(
    finder: Finder, sample: np.ndarray, doubted: set[int], least_evidence: float
) -> dict[str, float | None]:
    """None where nothing is ruled out. `doubted` are the materials that a rejected candidate may hold."""
    library, standing_out = finder.library, finder.standing_out
    smallest = np.full(len(library.names), np.nan)
    for one in standing_out.sets if standing_out else ():
        assert standing_out
        own = one.own[library.is_sought[library.material[one.own]]]
        # Each material is judged by its sample of middle strength.
        own = own[np.lexsort((np.linalg.norm(one.white[own], axis=1), library.material[own]))]
        _, starts, counts = np.unique(library.material[own], return_index=True, return_counts=True)
        own = own[starts + (counts - 1) // 2]
        gains, contest = one.expected_gain(own, _FRACTIONS), one.contest(1)[0]
        is_found = evidence(gains, _FRACTIONS, standing_out.trials) >= least_evidence
        # A faint object may be found and still not be told from the other materials.
        at = contest.places(own)
        shares, level = np.maximum(contest.units[at] @ contest.units.T, 0) ** 2, is_found.argmax(axis=1)
        waiting = np.flatnonzero(is_found.any(axis=1))
        while len(waiting):
            materials, odds = contest.contenders(
                shares[waiting] * gains[waiting, level[waiting], None].astype("f4")
            )
            material = library.material[own[waiting]]
            is_named = (stated(materials, odds, library.role) & (materials == material[:, None])).any(axis=1)
            smallest[material[is_named]] = MARGIN * _FRACTIONS[level[waiting[is_named]]]
            level += 4
            waiting = waiting[~is_named & (level[waiting] < len(_FRACTIONS))]
    smallest[list(doubted)] = np.nan
    if absorptions := finder.absorptions:
        smallest[library.material[absorptions.is_ground]] = np.nan
        values = absorptions.lifted(sample[:_PIXELS])
        for region in absorptions.regions:
            white = region.whiten(-np.log(values))
            noise = np.square(1 / values) @ region.noise / white.shape[1]
            least = np.maximum(GROUND_COSINE * np.linalg.norm(white, axis=1), GROUND_SIGMAS * np.sqrt(noise))
            leans = white @ region.contest.units.T > least[:, None]
            smallest[region.contest.material[leans.mean(axis=0) > GROUND_SHARE]] = np.nan
    found = zip(library.names, smallest.tolist(), library.is_sought, strict=True)
    return {
        name: None if np.isnan(value) else float(f"{value:.2g}") for name, value, sought in found if sought
    }
