"""The identified objects as one ranked table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ecflow.model.objects import Evidence, Facts, Objects
from ecflow.model.result import Result
from ecflow.stages.identify.evidence import Mixing
from ecflow.stages.identify.fitting import CandidateFits, Lists
from ecflow.stages.identify.joining import join_objects, leftover_objects
from ecflow.stages.identify.library import MaterialLibrary
from ecflow.stages.identify.maps import ScoreMaps
from ecflow.stages.identify.options import IdentifyOptions

# The columns between `pixels` and `geometry`.
MEASURES: dict[str, type] = {
    **dict.fromkeys(("fraction", "fraction_error", "fit", "evidence"), np.float32),
    "runner_up": str,
    "margin": np.float32,
    "spectrum": str,
    "score": np.float32,
    "pfa": np.float64,
}
# A sample is brighter or darker than its library spectrum by about this share, which no fit can tell from its fraction.
BRIGHTNESS_ERROR = 0.2


def identified_objects(
    result: Result,
    maps: ScoreMaps,
    library: MaterialLibrary,
    fits: CandidateFits,
    options: IdentifyOptions,
    facts: Facts,
    used: np.ndarray,
) -> Objects:
    objects = join_objects(fits, result.shape)
    if options.rejected:
        leftovers = leftover_objects(fits, maps.hits(), objects, result.shape)
        objects = pd.concat([objects, leftovers], ignore_index=True)
    objects = objects.assign(reason=_reasons(objects, library, options))
    if not options.rejected:
        objects = objects[objects["reason"] == ""]
    objects = _under_a_targets_name(objects, library, fits.lists)
    order = np.lexsort(
        (objects["material"], objects["position"], -objects["evidence"], objects["reason"] != "")
    )
    objects = objects.iloc[order]

    position, target, fraction = (objects[name].to_numpy() for name in ("position", "spectrum", "fraction"))
    rows, columns = np.divmod(position, result.shape[1])
    names, (score, pfa) = np.array([*library.names, None], object), maps.first_detector(target, position)
    fraction = np.minimum(fraction, 1)
    columns = {
        "target": names[objects["material"]],
        "row": rows,
        "col": columns,
        "fraction": fraction,
        "fraction_error": np.hypot(objects["fraction_error"], BRIGHTNESS_ERROR * fraction),
        **{name: objects[name] for name in ("fit", "evidence", "margin", "reason")},
        "runner_up": names[objects["runner_up"]],
        "spectrum": np.array(result.targets, object)[target],
        "score": score,
        "pfa": pfa,
    }
    table = pd.DataFrame({name: np.asarray(values) for name, values in columns.items()})
    table = table[["target", "row", "col", *MEASURES, "reason"]]
    # Older pandas would write a missing name as "None".
    table = table.astype(MEASURES).where(table.notna())
    facts = replace(facts, smallest_fractions=_smallest_fractions(library, fits, options))
    return Objects.found(result.dataset, table, _evidence(objects, library, fits, used), facts)


def _evidence(
    objects: pd.DataFrame, library: MaterialLibrary, fits: CandidateFits, used: np.ndarray
) -> list[Evidence]:
    fractions = fits.rows.groupby("position")["fraction"].max().clip(upper=1)
    mixing = Mixing.of(fits.statistics.moments)
    found = []
    for one in objects.itertuples():
        pixel = fits.candidates.spectra[one.pixel]
        rivals = library.spectra[library.material == one.runner_up]
        spectra = mixing.explain(pixel, library.spectra[one.spectrum], one.fraction, rivals)
        spectra = {name: _on_all_bands(values, used) for name, values in spectra.items()}
        found.append(Evidence(one.positions, fractions[one.positions].to_numpy(np.float32), **spectra))  # type: ignore[arg-type]
    return found


def _on_all_bands(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    spread = np.full(len(used), np.nan, np.float32)
    spread[used] = values
    return spread


def _reasons(objects: pd.DataFrame, library: MaterialLibrary, options: IdentifyOptions) -> list[str]:
    def reason(material: int, odds: float, fit: float, fraction: float) -> str:
        if not library.is_target[material] and odds >= options.min_evidence:
            return f"the confuser {library.names[material]!r} explains it better"
        if fit < options.min_fit:
            return f"something else: the material explains only {fit:.0%} of what sets it apart"
        if odds < options.min_evidence or not library.is_target[material]:
            return f"too little evidence to tell a fraction of {min(fraction, 1):.1%} from ordinary ground"
        return ""

    return [
        reason(*row) for row in objects[["material", "evidence", "fit", "fraction"]].itertuples(index=False)
    ]


def _under_a_targets_name(objects: pd.DataFrame, library: MaterialLibrary, lists: Lists) -> pd.DataFrame:
    """With a target's spectrum in each row. Where a confuser won, that is the target whose map ranks the pixel best."""
    objects, first_spectra = objects.copy(), np.unique(library.material, return_index=True)[1]
    borrowed = objects["spectrum"] >= library.target_count
    objects.loc[borrowed, "spectrum"] = first_spectra[objects["material"][borrowed]]
    lost = ~library.is_target[objects["material"]]
    if lost.any():
        wanted = objects["position"][lost].to_numpy()
        ranks = pd.DataFrame(
            {
                "position": np.concatenate([*lists.values()]),
                "rank": np.concatenate([np.arange(len(own)) for own in lists.values()]),
                "target": np.repeat([target for _, target in lists], [*map(len, lists.values())]),
            }
        )
        best = (
            ranks.sort_values(["rank", "target"]).drop_duplicates("position").set_index("position")["target"]
        )
        objects.loc[lost, "runner_up"] = objects["material"][lost]
        objects.loc[lost, "spectrum"] = best[wanted].to_numpy()
        objects.loc[lost, ["fraction", "fraction_error", "fit", "evidence", "margin"]] = np.nan
    return objects.assign(material=library.material[objects["spectrum"]])


def _smallest_fractions(
    library: MaterialLibrary, fits: CandidateFits, options: IdentifyOptions
) -> dict[str, float | None]:
    smallest = np.full(len(library.names), np.nan)
    for fitter, (_, own) in zip(fits.fitters, library.band_sets(), strict=True):
        np.fmin.at(smallest, library.material[own], fitter.smallest_fractions(own, options.min_evidence))
    found = zip(library.names, smallest.tolist(), library.is_target, strict=True)
    return {
        name: None if np.isnan(value) else float(f"{value:.2g}") for name, value, sought in found if sought
    }
