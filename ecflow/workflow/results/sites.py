"""The table of a workflow's sites."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import shapely

from ecflow.model.geo.outlines import around_the_globe, as_polygon
from ecflow.model.objects import rank_of
from ecflow.readers.tables import FALSE, TRUE, UNSURE
from ecflow.stages.sites.change import changes_in
from ecflow.workflow.results.index import Settled, in_parallel

#: Of some sites, those that a scene could have shown, and did not.
SeenClear = Callable[[Settled, pd.DataFrame], np.ndarray]


def sites_table(
    sightings: pd.DataFrame, history: pd.DataFrame, scenes: list[Settled], seen_clear: SeenClear
) -> pd.DataFrame:
    """From objects with their `site`, best first. A site has the scene, place, outline and rank of its best."""
    of_site = sightings.groupby("site", sort=False)
    best = sightings.drop_duplicates("site").set_index("site")
    sites = best[["scene", "time", "target", "lon", "lat"]].assign(
        first_seen=of_site["time"].min(),
        last_seen=of_site["time"].max(),
        sightings=of_site["scene"].nunique(),
    )
    sites["change"] = changes_in(history, sites.index.to_series())
    sites = sites.join(_absences(sites, sightings, scenes, seen_clear))
    sites["verdict"] = _joint_verdicts(sightings, sites.index)
    sites["object"] = best["id"]
    sites = sites.join(best[["fit", rank_of(best), "geometry"]])
    sites.insert(2, "id", sites.index)
    return sites.reset_index(drop=True)


def _absences(
    sites: pd.DataFrame, sightings: pd.DataFrame, scenes: list[Settled], seen_clear: SeenClear
) -> pd.DataFrame:
    """How many scenes showed each site's place without it, and the nearest of those before and after it."""
    tree = shapely.STRtree(shapely.points(sites[["lon", "lat"]].to_numpy()))
    sighted = pd.Series(sites.index.get_indexer(pd.Index(sightings["site"])))
    sighted_in = sighted.groupby(sightings["scene"].to_numpy()).unique()

    def clear_in(scene: Settled) -> np.ndarray:
        within = tree.query(around_the_globe(as_polygon(np.asarray(scene.footprint).tolist())))[1]
        unseen = np.setdiff1d(within, sighted_in.get(scene.id, []))
        return unseen[seen_clear(scene, sites.iloc[unseen])] if len(unseen) else unseen

    count = np.zeros(len(sites), np.int64)
    first, last = (sites[name].dt.tz_localize(None).to_numpy() for name in ("first_seen", "last_seen"))
    before, after = np.full((2, len(sites)), np.datetime64("NaT", "us"))
    for scene, clear in in_parallel(clear_in, (scene for scene in scenes if scene.footprint is not None)):
        count[clear] += 1
        if scene.time:
            time = pd.Timestamp(scene.time).to_datetime64()
            earlier = clear[time < first[clear]]
            before[earlier] = np.fmax(before[earlier], time)
            later = clear[time > last[clear]]
            after[later] = np.fmin(after[later], time)
    times = {"clear_before": pd.to_datetime(before, utc=True), "clear_after": pd.to_datetime(after, utc=True)}
    return pd.DataFrame({"clear_without": count, **times}, sites.index)


def _joint_verdicts(sightings: pd.DataFrame, sites: pd.Index) -> np.ndarray:
    true, false, unsure = (
        sites.isin(sightings["site"][sightings["verdict"] == one]) for one in (TRUE, FALSE, UNSURE)
    )
    return np.select([true & false, true, false, unsure], ["mixed", TRUE, FALSE, UNSURE], "")
