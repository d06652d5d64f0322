"""A site's history, which has a row for each scene that covers it, and the change that it shows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import shapely

from ecflow.model.geo import footprint
from ecflow.model.geo.outlines import as_polygon
from ecflow.model.objects import Series
from ecflow.model.scene import LayerLike, Scene
from ecflow.stages.sites.joining import site_ids
from ecflow.stages.sites.measuring import Look, Site, looks_at

NEW, GONE, LASTING, UNSURE = "new", "gone", "lasting", "unsure"
PRESENT, ABSENT = "present", "absent"
# Chance adds sites with every date, so the work would grow with the square of the dates. A site is measured on so
# many: those nearest to the first and the last, and to its first and last sighting.
MOST_DATES = 100
# Scenes that are closer in time are of one pass.
ONE_PASS = pd.Timedelta(minutes=1)
# The material is present if it has this share of its usual area, and that lies so many errors above none.
PRESENT_SHARE, PRESENT_ERRORS = 1 / 3, 3.0
# It is absent if it has less than this share, and has fallen by so many errors.
ABSENT_SHARE, ABSENT_ERRORS = 1 / 4, 5.0
# Cloud or snow may hide a place that is so many times as bright as usual, and shadow one that is so many times darker.
CLOUD, SHADOW = 1.6, 3.0
_MEASURES = [name for name in Look._fields if name != "chip"]


def covering_scenes(
    sightings: pd.DataFrame, covers: Sequence[tuple[str, str | None, object]]
) -> pd.DataFrame:
    """The looks that are due, in order of time: the `site`, its best `object` with that one's `source`, and the
    `scene` and `time`. A site of one pass gets none.

    `sightings` are best first, and `covers` has the name, the time and the footprint of each scene.
    """
    scenes = pd.DataFrame(covers, columns=["scene", "time", "footprint"]).dropna().astype({"scene": str})
    scenes["time"] = pd.to_datetime(scenes["time"], utc=True, format="ISO8601").dt.as_unit("us")
    scenes = scenes.sort_values(["time", "scene"], ignore_index=True)
    outlines = np.array([as_polygon(ring) for ring in scenes["footprint"]], object)
    shapely.prepare(outlines)
    tree = shapely.STRtree(outlines)
    times = scenes["time"].array
    best = sightings.drop_duplicates("site")
    ranks = sightings["scene"].map(pd.Series(scenes.index, scenes["scene"]))
    seen = ranks.groupby(sightings["site"]).agg(["min", "max"]).loc[best["site"]].to_numpy(float)
    chosen = []
    for lon, lat, sighted in zip(best["lon"], best["lat"], seen, strict=True):
        turns = lon + np.array([-360, 0, 360])
        turn, near = tree.query(shapely.points(turns, lat))
        order = np.argsort(near)
        if len(near) > MOST_DATES:
            ends = [0, *np.searchsorted(near[order], sighted), len(near) - 1]
            apart = np.abs(np.arange(len(near))[:, None] - ends).min(axis=1)
            order = order[np.sort(np.argsort(apart, kind="stable")[:MOST_DATES])]
        near = near[order][shapely.intersects_xy(outlines[near[order]], turns[turn[order]], lat)]
        is_due = len(near) and np.isfinite(sighted).all() and times[near[-1]] - times[near[0]] > ONE_PASS
        chosen.append(near if is_due else near[:0])
    looks = scenes.loc[np.concatenate([np.empty(0, int), *chosen]), ["scene", "time"]]
    sites = best[["site", "id", "scene"]].set_axis(["site", "object", "source"], axis=1)
    sites = sites.iloc[np.repeat(np.arange(len(best)), [len(own) for own in chosen])]
    return sites.reset_index(drop=True).join(looks.reset_index(drop=True))


def history_of(due: pd.DataFrame, looks: Sequence[Look], sightings: pd.DataFrame) -> pd.DataFrame:
    """From `covering_scenes`, and a look for each of its rows."""
    measures = pd.DataFrame(looks, columns=Look._fields).astype(dict.fromkeys(_MEASURES, np.float32))
    history = due.drop(columns=["object", "source"]).join(measures)
    history.insert(3, "state", _states(history, sightings))
    history["chip"] = history["chip"].where(_are_before_and_after(history), b"")
    return history.drop(columns=["ground_area", "brightness", "surroundings"])


def _states(looks: pd.DataFrame, sightings: pd.DataFrame) -> np.ndarray:
    looked = pd.MultiIndex.from_frame(looks[["site", "scene"]])
    sighted = pd.MultiIndex.from_frame(sightings[["site", "scene"]])
    # A sighting beside the peak may be only what is left of the site's fringe.
    peaks = sightings.groupby("site")[["lon", "lat"]].transform("first").to_numpy()
    is_on_peak = looked.isin(sighted[shapely.intersects_xy(sightings["geometry"].to_numpy(), *peaks.T)])
    of_sites = looks[is_on_peak].groupby("site")[_MEASURES].median()
    usual = of_sites.reindex(looks["site"]).set_index(looks.index)

    # Ordinary ground may show some of a material's absorptions, and does so without the material too.
    floor = usual["ground_area"].clip(0, usual["area"].abs() / 3)
    share = (looks["area"] - floor) / (usual["area"] - floor)
    is_present = (share >= PRESENT_SHARE) & (looks["area"] > PRESENT_ERRORS * looks["area_error"])
    # Other ground may lean away from the material, which must not pass for a fall.
    fall = usual["area"] - looks["area"].clip(0)
    has_fallen = fall > ABSENT_ERRORS * np.hypot(usual["area_error"], looks["area_error"])

    # What takes a material's place may be as bright as that was, or as the ground around it.
    known = usual[["brightness", "surroundings"]]
    is_hidden = looks["surroundings"] > CLOUD * usual["surroundings"]
    is_hidden |= looks["brightness"] > CLOUD * known.max(axis=1)
    is_hidden |= looks["brightness"] < known.min(axis=1) / SHADOW
    is_absent = (share < ABSENT_SHARE) & has_fallen & ~is_hidden
    is_present = (is_present & ~is_hidden) | looked.isin(sighted)
    return np.select([is_on_peak, is_absent, is_present], [PRESENT, ABSENT, PRESENT], UNSURE)


def _are_before_and_after(history: pd.DataFrame) -> np.ndarray:
    """The two looks around a site's last change, or else its first and its last. Those that are sure come first."""
    is_sure = history["state"] != UNSURE
    looks = history[is_sure | (is_sure.groupby(history["site"]).transform("sum") < 2)]
    of_site = looks.groupby("site")
    before = pd.Series(looks.index, looks.index).groupby(looks["site"]).shift()
    changed = looks[before.notna() & (looks["state"] != of_site["state"].shift())].groupby("site").tail(1)
    steady = looks[~looks["site"].isin(changed["site"])].groupby("site").nth([0, -1])
    return history.index.isin([*changed.index, *before[changed.index], *steady.index])


def changes_in(history: pd.DataFrame, sites: pd.Series) -> np.ndarray:
    """For each of these ids, by the first and the last date on which it is sure."""
    of_site = history[history["state"] != UNSURE].groupby("site")[["state", "time"]]
    first, last = (ends.reindex(sites) for ends in (of_site.first(), of_site.last()))
    is_told = last["time"] - first["time"] > ONE_PASS
    return np.select(
        [~is_told, last["state"] == ABSENT, first["state"] == ABSENT], [UNSURE, GONE, NEW], LASTING
    )


def changes_in_words(changes: pd.Series) -> list[str]:
    """Of each site's change. Nothing if none is known."""
    counts = changes.value_counts().reindex([NEW, GONE, LASTING, UNSURE], fill_value=0)
    parts = ", ".join(f"{count:,} {change}" for change, count in counts.items())
    return [f"Sites: {parts}"] if counts[UNSURE] < counts.sum() else []


def with_changes(series: Series, scenes: Mapping[str, tuple[Scene, LayerLike | None]]) -> Series:
    """The rows of a stack with their `site` and `change`, if it has times and a place. `scenes` have their masks."""
    rows = series.rows
    ring = footprint(next(iter(scenes.values()))[0].to_dataset())
    if ring is None or rows["time"].dtype.kind != "M":
        return series
    sightings = rows[(rows["reason"] == "") & rows["lon"].notna()]
    sightings = sightings.assign(site=site_ids(sightings))
    dates = {objects.facts.scene: objects for objects in series.dates}
    due = covering_scenes(sightings, [(key, objects.facts.time, ring) for key, objects in dates.items()])
    sites: dict[str, Site] = {}
    for key, own in due.groupby("source")["object"]:
        sites |= Site.of(dates[key], own.unique())
    looks = [Look()] * len(due)
    for key, own in due[due["object"].isin(sites.keys())].groupby("scene")["object"]:
        scene, mask = scenes[key]
        if backdrop := dates[key].backdrop:
            taken = looks_at([sites[name] for name in own], scene, backdrop, mask)
            for row, look in zip(own.index, taken, strict=True):
                looks[row] = look
    history = history_of(due, looks, sightings)
    sightings["change"] = changes_in(history, sightings["site"])
    return replace(series, rows=rows.join(sightings[["site", "change"]]), history=history)
