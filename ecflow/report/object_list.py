"""The head of a page on solid targets: where each object is, what it is, and why."""

import statistics
from collections.abc import Mapping

import numpy as np
import pandas as pd
import shapely.affinity

from ecflow.model.objects import GEOMETRY, Objects
from ecflow.report import page, plots
from ecflow.report.listing import Listing
from ecflow.report.materials import materials_in
from ecflow.report.outline_map import outline_map, svg_path
from ecflow.stages.pictures import CHIP_SIDE

MOST_REJECTED = 300
_FIRST_COLUMNS = ("target", "fraction", "fit", "evidence", "runner_up", "margin", "pixels", "row", "col")
_NOT_SHOWN = ("rank", "x", "y", "fraction_error", "reason", "score", "pfa", GEOMETRY)
_REJECTED_COLUMNS = ("target", "row", "col", "pixels", "score", "pfa", "reason")


def object_listing(objects: Objects, top: int) -> Listing:
    """The first `top` rows get their evidence, each with the id `hit-RANK`."""
    listed, rejected = pd.DataFrame(objects.listed), pd.DataFrame(objects.rejected)
    cards = _cards(objects, top)
    links, materials = [f"#hit-{card['rank']}" for card in cards], materials_in(listed["target"])
    html = page.render(
        "objects.html",
        count=len(listed),
        map=outline_map(objects, links),
        table=page.table_html(
            shown_columns(listed),
            links={"rank": links + [None] * (len(listed) - len(links))},
            materials=materials,
        ),
        cards=cards,
        limits=_limits(objects.facts.smallest_fractions or {}, set(materials)),
        rejected_count=len(rejected),
        rejected=page.table_html(rejected.filter(_REJECTED_COLUMNS), most=MOST_REJECTED),
    )
    facts = {"Objects found": len(listed), "Materials found": len(materials)}
    return Listing(html, dict(facts), pd.concat([listed, rejected])["spectrum"].unique().tolist())


def shown_columns(objects: pd.DataFrame) -> pd.DataFrame:
    """With a rank, then what says most of an object, and without what is empty or repeats another column."""
    first = [name for name in ("scene", *_FIRST_COLUMNS) if name in objects]
    rest = [name for name in objects if name not in (*first, *_NOT_SHOWN, "id")]
    shown = objects.filter([*first, *rest, "id"]).dropna(axis="columns", how="all")
    if "spectrum" in shown and shown["spectrum"].equals(shown["target"]):
        shown = shown.drop(columns="spectrum")
    shown.insert(0, "rank", np.arange(1, len(objects) + 1))
    return shown


def _limits(smallest: Mapping[str, float | None], found: set[str]) -> dict[str, object] | None:
    """What the list rules out, for the materials that are not in it."""
    absent = {name: fraction for name, fraction in smallest.items() if name not in found}
    if not absent:
        return None
    known = [fraction for fraction in absent.values() if fraction is not None]
    table = pd.DataFrame({"target": list(absent), "fraction": np.array(list(absent.values()), float)})
    return {
        "count": len(absent),
        "first": next(iter(absent)),
        "typical": statistics.median(known) if known else None,
        "hidden": len(absent) - len(known),
        "table": page.table_html(table.sort_values("fraction")),
    }


def _cards(objects: Objects, top: int) -> list[dict[str, object]]:
    listed, facts, cards = objects.listed, objects.facts, []
    materials = materials_in(listed["target"])
    wavelengths = None if facts.wavelengths is None else np.array(facts.wavelengths)
    for rank, one in enumerate(listed.head(top).to_dict("records"), 1):
        seen = objects.evidence[one["id"]]
        if seen.pixel is None:
            break
        beside = listed["target"][(listed["row"] == one["row"]) & (listed["col"] == one["col"])]
        (outline,) = objects.outlines_in_pixels([one["id"]])
        figure = plots.object_figure(seen, wavelengths, one["target"], str(one["runner_up"]))
        cards.append(
            {
                "rank": rank,
                "material": materials[one["target"]],
                "chip": page.data_address("image/png", seen.chip),
                "shape": [min(CHIP_SIDE, size) for size in facts.shape],
                "outline": svg_path(shapely.affinity.translate(outline, *-np.flip(seen.chip_corner))),
                "numbers": _numbers(one, [name for name in beside if name != one["target"]]),
                "plot": plots.figure_address(figure),
            }
        )
    return cards


def _numbers(one: Mapping, beside: list[str]) -> dict[str, object]:
    fraction = page.percent(one["fraction"])
    if pd.notna(one.get("fraction_error")):
        fraction += f" ± {page.percent(one['fraction_error'])}"
    numbers: dict[str, object] = {"fraction": fraction}
    numbers["fit"] = f"{one['fit']:.2f}"
    if pd.notna(one["runner_up"]):
        numbers |= {"runner-up": one["runner_up"], "margin": f"{one.get('margin', np.nan):.1f}"}
    if one["spectrum"] != one["target"]:
        numbers["spectrum"] = one["spectrum"]
    if beside:
        numbers["mixed with"] = ", ".join(beside)
    numbers |= {"pixels": one.get("pixels"), "row, col": f"{one['row']}, {one['col']}"}
    if pd.notna(one.get("lon")):
        numbers |= {name: f"{one[name]:.6f}" for name in ("lon", "lat")}
    return dict(numbers)
