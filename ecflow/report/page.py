"""The viewer's data, and the page that holds them with its style and script."""

import html
import json
import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ecflow.model.classes import colours_of
from ecflow.model.objects import GEOMETRY, Evidence, Facts, Objects, is_rejected
from ecflow.report.columns import COLUMNS, Column
from ecflow.report.packing import Arrays, address_of, cropped, runs_of, shrunk
from ecflow.report.panels import STYLES, along, band_axis, labels_of, panels_of
from ecflow.stages.pictures import step_for
from ecflow.stages.sites.change import ABSENT, GONE, NEW, PRESENT, UNSURE
from ecflow.storage.locations import Location
from ecflow.version import __version__

Json = dict[str, Any]

ASSETS = Path(__file__).parent / "assets"
# With these, a page stays under 20 MB.
MOST_ROWS = 2000
MOST_REJECTED = 200
MOST_RUNS = 600_000  # of pixels, in all outlines
MOST_CHIP_BYTES = 3_500_000
MOST_PICTURE_BYTES = 1_500_000  # for all scenes' pictures, and again for their material maps
MOST_SITE_CHIPS = 600
LEAST_RUNS = 100  # of one outline
_REVIEWED = {"Objects": ("verdict", "note"), "Plumes": ("verdict", "note"), "Sites": ("verdict",)}
# OpenStreetMap's servers refuse a page that was opened from a file, which sends no Referer.
_BASE_MAPS = {"Imagery (Esri)": "Esri.WorldImagery", "Topography (Esri)": "Esri.WorldTopoMap"}


def numbered(table: pd.DataFrame, whole: pd.DataFrame | None = None) -> pd.DataFrame:
    """With each row's `number` in the whole list. The rejected have a count of their own."""
    ranked = table if whole is None else whole
    rejected = is_rejected(ranked)
    numbers = np.where(rejected, np.cumsum(rejected), np.cumsum(~rejected))
    if whole is None:
        return table.assign(number=numbers)
    return table.assign(number=table["id"].map(dict(zip(whole["id"], numbers, strict=True))))


def within_limits(table: pd.DataFrame) -> pd.DataFrame:
    """Of a numbered table, the rows that a page shows. Past the limit, each material in turn gives its best."""
    table = table.sort_values("number", kind="stable", ignore_index=True)
    rejected = is_rejected(table)
    turn = table[~rejected].groupby("target", dropna=False).cumcount()
    listed = turn.sort_values(kind="stable").index[:MOST_ROWS].sort_values()
    return table.loc[[*listed, *table.index[rejected][:MOST_REJECTED]]]


class Page:
    """It takes one scene at a time, and keeps only what it will show."""

    def __init__(self, title: str, materials: Iterable[str], rows: pd.DataFrame, scenes: int = 1) -> None:
        """`materials` are those of the whole list. The `rows` and the `scenes` that are to come share the limits."""
        self.title = title
        self.top = 12  # how many of the best rows in view are numbered
        self.summary: list[str] = []
        # Each text, with the scenes of which it is said.
        self.messages: dict[str, dict[str, list[str]]] = {"wrong": {}, "warning": {}, "note": {}}
        self.settings: Mapping[str, object] = {}
        self.reviews: Json = {"project": title, "file": None, "held": {}}
        self.lists: dict[str, list[Json]] = {}  # by title, in the order of their tabs
        self.totals: dict[str, int] = {}  # where a list is not whole
        self._materials = dict.fromkeys(name for name in materials if isinstance(name, str))
        self._runs_per_pixel = MOST_RUNS / max(np.nansum(rows.get("pixels", 0)), 1)
        self._chip_bytes = MOST_CHIP_BYTES / max(len(rows), 1)
        self._picture_bytes = MOST_PICTURE_BYTES / max(scenes, 1)
        self._scenes: list[Json] = []
        self._smallest: dict[str, list[float | None]] = defaultdict(list)
        self._arrays = Arrays()
        self._dates: list[object] = []
        self._histories: dict[str, Json] = {}  # by site

    def say(self, level: str, texts: Iterable[str], scene: str | None = None) -> None:
        for text in dict.fromkeys(texts):
            self.messages[level].setdefault(text, []).extend([scene] if scene else [])

    def add_scene(self, facts: Facts, layers: Mapping[str, np.ndarray] | None = None) -> int:
        """`layers` are RGBA pictures, thinned as the scene's own is. Returns the number that its rows refer to."""
        step = step_for(facts.shape)
        scene: Json = {
            "name": facts.name,
            "key": facts.scene,
            "time": facts.time,
            "shape": facts.shape,
            "corners": facts.corners,
            "caption": facts.caption,
            "extent": [size + -size % step for size in facts.shape],  # a picture ends at a whole cell
            "layers": {name: address_of(picture) for name, picture in (layers or {}).items()},
            "wind": {name: facts.options.get(f"wind_{name}") for name in ("speed", "direction")},
        }
        if facts.picture:
            image, is_whole = shrunk(facts.picture, self._picture_bytes)
            own = f"data:image/webp;base64,{facts.picture}"
            scene["picture"] = own if is_whole else address_of(np.asarray(image), "webp")
            scene["step"] = round(scene["extent"][1] / image.width)
        if facts.material_picture:
            classes = np.asarray(shrunk(facts.material_picture, self._picture_bytes)[0], np.uint16)
            scene["classes"] = self._arrays.add(classes)
            scene["classesWidth"] = classes.shape[1]
            scene["materials"] = facts.mapped_materials
        for name, fraction in (facts.smallest_fractions or {}).items():
            self._smallest[name].append(fraction)
        self.say("wrong", [facts.mismatch["message"]] if facts.mismatch else [], facts.name)
        self.say("warning", facts.warnings, facts.name)
        self.say("note", facts.notes, facts.name)
        if facts.settings.get("transform"):
            self.say("note", ["Pictures and spectra are from before the transform."])
        options = {name: own for name, own in facts.options.items() if isinstance(own, int | float)}
        self.settings = self.settings or {**facts.settings, **options}
        self._scenes.append(scene)
        return len(self._scenes) - 1

    def add_objects(self, objects: Objects, scene: int) -> None:
        """Numbered rows, with their evidence."""
        title = title_of(objects.rows)
        self.lists.setdefault(title, [])
        axis = None
        for cells in records_of(objects.rows):
            seen = objects.evidence[cells["id"]]
            row = {"cells": cells, "scene": scene, **self._drawn(seen, cells, objects.facts)}
            if seen.pixel is not None:
                axis = axis or band_axis(objects.facts.wavelengths, len(seen.pixel))
                row["plot"] = self._plot(seen, cells, objects.facts, *axis)
            self.lists.setdefault("Rejected" if cells.get("reason") else title, []).append(row)
            if title == "Detections":
                del cells["id"]

    def add_history(self, history: pd.DataFrame, rows: pd.DataFrame) -> None:
        """Of the sites of these rows. The chips go first to those that are new or gone."""
        sites = pd.concat([rows["site"][rows["change"].isin([NEW, GONE])], rows["site"]]).unique()
        history = history[history["site"].isin(sites)]
        dates, times = pd.factorize(history["time"], sort=True)
        self._dates = list(map(_cell, times))
        states = pd.Index([PRESENT, ABSENT, UNSURE]).get_indexer(pd.Index(history["state"]))
        with_chips = set(sites[: MOST_SITE_CHIPS // 2])
        chips = history["chip"].to_numpy()
        measures = ["fraction", "fraction_error", "area", "area_error"]
        curves = dict(zip(measures, history[measures].to_numpy().T, strict=True))
        for site, own in history.groupby("site").indices.items():
            shown = enumerate(chips[own] if site in with_chips else [])
            self._histories[str(site)] = {
                "dates": self._arrays.add(dates[own].astype(np.uint32)),
                "states": self._arrays.add(states[own].astype(np.uint16)),
                "chips": [(at, address_of(chip)) for at, chip in shown if chip],
                **{name: self._arrays.add_curve(values[own]) for name, values in curves.items()},
            }

    def data(self) -> Json:
        lists = self.lists | self._not_found()
        rows = [row["cells"] for own in self.lists.values() for row in own]
        mapped = (name for scene in self._scenes for name in scene.get("materials", ()))
        names = [*self._materials, *mapped, *(row["target"] for row in rows if "target" in row)]
        return {
            "title": self.title,
            "summary": [
                *self.summary,
                f"made {datetime.now(UTC):%Y-%m-%d %H:%M} UTC by ecflow {__version__}",
            ],
            "messages": [[level, *own] for level, texts in self.messages.items() for own in texts.items()],
            "settings": {name: _in_words(own) for name, own in self.settings.items() if own or own is False},
            "lists": [self._list(title, own) for title, own in lists.items()],
            "scenes": self._scenes,
            "dates": self._dates,
            "histories": self._histories,
            "colours": list(colours_of(names).items()),
            "styles": STYLES,
            "top": self.top,
            "reviews": self.reviews,
            "baseMaps": _base_maps() if any(scene["corners"] for scene in self._scenes) else None,
            "arrays": self._arrays.text(),
        }

    def html(self) -> str:
        parts = {
            "title": html.escape(self.title),
            "style": (ASSETS / "viewer.css").read_text("utf-8"),
            "script": viewer_script(),
            "data": json.dumps(self.data(), ensure_ascii=False, separators=(",", ":")).replace(
                "<", "\\u003c"
            ),
        }
        return (ASSETS / "page.html").read_text("utf-8").format(**parts)

    def _drawn(self, seen: Evidence, row: Json, facts: Facts) -> Json:
        """What the map needs of one object."""
        most = max(LEAST_RUNS, self._runs_per_pixel * len(seen.positions))
        runs, cell = runs_of(seen.positions, facts.shape[1], most)
        drawn: Json = {"runs": self._arrays.add(runs), "cell": cell}
        if seen.chip:
            drawn["chip"] = cropped(seen.chip, seen.chip_corner, (row["row"], row["col"]), self._chip_bytes)
        if facts.is_gas and cell == 1 and np.isfinite(seen.fractions).any():
            drawn["gas"] = self._arrays.add_curve(seen.fractions[np.argsort(seen.positions)], 100)
        return drawn

    def _plot(self, seen: Evidence, row: Json, facts: Facts, places: np.ndarray, bands: np.ndarray) -> Json:
        panels = [
            [title, {part: self._arrays.add_curve(along(bands, own)) for part, own in curves.items()}, level]
            for title, curves, level in panels_of(seen, row, facts.wavelengths)
        ]
        return {
            "axis": "band" if facts.wavelengths is None else "wavelength (nm)",
            "places": self._arrays.add_curve(places, 60_000),
            "panels": panels,
            "labels": labels_of(seen, row),
            "absorptions": [] if seen.absorptions is None else np.reshape(seen.absorptions, (-1, 2)).tolist(),
        }

    def _list(self, title: str, rows: list[Json]) -> Json:
        used = dict.fromkeys(name for row in rows for name in row["cells"])
        if all(row["cells"].get("spectrum") == row["cells"].get("target") for row in rows):
            used.pop("spectrum", None)
        used |= dict.fromkeys(_REVIEWED.get(title, ()))
        order = {name: at for at, name in enumerate(COLUMNS)}
        names = sorted(used, key=lambda name: order.get(name, order["row"] - 0.5))
        return {
            "title": title,
            "total": max(self.totals.get(title, 0), len(rows)),
            "columns": [{"name": name, **COLUMNS.get(name, Column())._asdict()} for name in names],
            "rows": sorted(rows, key=lambda row: row["cells"].get("number", 0)),
        }

    def _not_found(self) -> dict[str, list[Json]]:
        """What the list rules out. Of several scenes, it is the median of those that rule anything out."""
        found = {part for name in self._materials for part in (name, *name.split(" or "))}
        rows = []
        for name, fractions in self._smallest.items():
            if name not in found:
                known = [fraction for fraction in fractions if fraction is not None]
                limit = statistics.median(known) if known else "The list rules nothing out."
                rows.append({"cells": {"target": name, "listed_from": limit}})
        limits = [row["cells"]["listed_from"] for row in rows]
        if not self._materials and (known := [limit for limit in limits if not isinstance(limit, str)]):
            subject = rows[0]["cells"]["target"] if len(rows) == 1 else "a typical target"
            self.summary.append(
                f"{subject} would be listed from about {statistics.median(known):.1%} of a pixel"
            )
        return {"Not found": rows} if rows else {}


def title_of(table: pd.DataFrame) -> str:
    return "Detections" if "detector" in table else "Plumes" if "peak" in table else "Objects"


def records_of(table: pd.DataFrame) -> list[Json]:
    """As JSON, without outlines and empty cells."""
    rows = pd.DataFrame(table).drop(columns=[GEOMETRY, "bbox", "point"], errors="ignore").to_dict("records")
    return [{str(name): cell for name, own in row.items() if (cell := _cell(own)) != ""} for row in rows]


def viewer_script() -> str:
    """It defines `showViewer(host, data)`."""
    parts = ("common.js", "reviews.js", "plot.js", "history.js", "paint.js", "map.js", "viewer.js")
    markup = json.dumps((ASSETS / "viewer.html").read_text("utf-8"))
    return "\n".join([f"const MARKUP = {markup};", *((ASSETS / name).read_text("utf-8") for name in parts)])


def write_page(text: str, file: Location, overwrite: bool) -> None:
    with file.new_file(overwrite) as draft:
        draft.write_bytes(text.encode(errors="replace"))


def _cell(value: Any) -> object:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, datetime):
        return f"{value.astimezone(UTC) if value.tzinfo else value:%Y-%m-%d %H:%M}"
    if isinstance(value, bool | int):
        return value
    return float(f"{value:.10g}") if isinstance(value, Real) and math.isfinite(value) else str(value)


def _in_words(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {own}" for key, own in value.items())
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)


def _base_maps() -> dict[str, tuple[str, str]]:
    """By name: the address of the tiles, and the credit that their terms ask for."""
    from xyzservices import providers

    found = {name: providers.query_name(key) for name, key in _BASE_MAPS.items()}
    # The page holds no whole address, so that nothing is fetched until a map is chosen.
    return {
        name: (tiles.build_url().removeprefix("https:"), f"Powered by Esri. {tiles.attribution}")
        for name, tiles in found.items()
    }
