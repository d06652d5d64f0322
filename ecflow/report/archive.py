"""One page for a whole archive: a map and a table of the best hits, which lead to each scene's evidence."""

import json
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from markupsafe import Markup

from ecflow.report import page
from ecflow.report.materials import Material, materials_in
from ecflow.report.object_list import shown_columns
from ecflow.storage.locations import Location

MOST_HITS = page.MAX_TABLE_ROWS
MOST_OUTLINES = 1000
MOST_THUMBNAILS = 300
CHIPS = 4  # on each scene's page
# OpenStreetMap's servers refuse a page that was opened from a file, which sends no Referer.
_BASE_MAPS = {"Imagery (Esri)": "Esri.WorldImagery", "Topography (Esri)": "Esri.WorldTopoMap"}
_SITE_COLUMNS = (
    "scene",
    "target",
    "first_seen",
    "last_seen",
    "sightings",
    "clear_without",
    "verdict",
    "lon",
    "lat",
    "id",
)


@dataclass(frozen=True, eq=False)
class ArchivePage:
    folder: Location
    state: str  # of the run
    searched: int  # how many scenes
    objects: pd.DataFrame | None  # the best, ranked, with their `scene` and `time`; None if the run has none
    detections: pd.DataFrame | None  # likewise
    # `scene`, its numbers of `objects` and `detections`, and their best `pfa`; best first.
    scenes: pd.DataFrame
    failed: pd.DataFrame  # `scene` and `error`
    mismatched: int  # how many scenes have wrong scores
    mismatches: dict[str, str]  # the warnings of the first few
    outlines: list[list[list[float]]]  # rings of longitude and latitude
    links: dict[str, str]  # to the page of each scene that has one
    thumbnails: list[tuple[bytes, list[list[float]]]]  # WebP, with the places of three corners; best first
    sites: pd.DataFrame | None  # the best, ranked
    reviews: Mapping[str, tuple[str, str]]  # verdict and note by id, of objects that are not shown too
    reviews_file: str  # where the next run looks for them

    def html(self) -> str:
        has_objects = self.objects is not None
        hits = self.detections if self.objects is None else self.objects
        assert hits is not None
        counts = self.scenes["objects" if has_objects else "detections"]
        links, hrefs, materials = self.links, self._hrefs(hits), materials_in(hits["target"])
        marks = [
            hit | {"rank": rank, "href": href, "material": materials[hit["target"]]}
            for rank, (hit, href) in enumerate(zip(hits.to_dict("records"), hrefs, strict=True), 1)
            if pd.notna(hit["lon"]) and pd.notna(hit["lat"])
        ]
        total, with_hits = int(counts.sum()), counts > 0
        facts = {"Scenes searched": self.searched, f"With {counts.name}": int(with_hits.sum())}
        facts |= {str(counts.name).capitalize(): total, "Scenes failed": len(self.failed)}
        body = page.render(
            "archive.html",
            facts=page.facts_html(facts),
            state=self.state,
            mismatched=self.mismatched,
            mismatches=page.table_html(pd.DataFrame(self.mismatches.items(), columns=["scene", "warning"])),
            marks=marks[::-1],
            materials=list(materials.values()),
            unplaced=len(hits) - len(marks),
            outlines=json.dumps([[[round(v, 6) for v in point] for point in ring] for ring in self.outlines]),
            thumbnails=[
                (page.data_address("image/webp", webp), json.dumps(at)) for webp, at in self.thumbnails[::-1]
            ],
            base_maps=base_maps(),
            reviews=json.dumps(self.reviews),
            reviews_file=self.reviews_file,
            sites=self._sites_html(materials),
            total=total,
            shown=len(hits),
            without_page=int((with_hits & ~self.scenes["scene"].isin(links)).sum()),
            folder=str(self.folder),
            objects=has_objects
            and page.table_html(_for_review(hits), links={"scene": hrefs}, materials=materials),
            detection_count=int(np.sum(self.scenes.get("detections", 0))),
            detections=self._detections_html(None if has_objects else (hrefs, materials)),
            scenes=page.table_html(self.scenes, links={"scene": [*map(links.get, self.scenes["scene"])]}),
            failed=len(self.failed) and page.table_html(self.failed[["scene", "error"]]),
        )
        return page.render_page(self.folder.name, body, subtitle="A search of an archive", takes_tiles=True)

    def _detections_html(
        self, as_hits: tuple[list[str | None], Mapping[str, Material]] | None
    ) -> Markup | None:
        """`as_hits` has their links and colours, where they head the page."""
        if self.detections is None:
            return None
        pages, materials = as_hits or ([*map(self.links.get, self.detections["scene"])], None)
        table = _with_times(self.detections).drop(columns=["x", "y"]).dropna(axis="columns", how="all")
        table.insert(0, "rank", range(1, len(table) + 1))
        return page.table_html(table, links={"scene": pages}, materials=materials)

    def _sites_html(self, materials: Mapping[str, Material]) -> str:
        if self.sites is None or self.sites.empty:
            return ""
        days = {name: self.sites[name].dt.strftime("%Y-%m-%d") for name in ("first_seen", "last_seen")}
        # A material is known to the page's filter only if one of the best objects is of it.
        sites = self.sites.assign(**days).filter(_SITE_COLUMNS)[self.sites["target"].isin(materials)]
        return page.table_html(
            sites, links={"scene": [*map(self.links.get, sites["scene"])]}, materials=materials
        )

    def _hrefs(self, hits: pd.DataFrame) -> list[str | None]:
        in_scene = hits.groupby("scene").cumcount() + 1
        return [
            self.links[scene] + (f"#hit-{place}" if place <= CHIPS else "") if scene in self.links else None
            for scene, place in zip(hits["scene"], in_scene, strict=True)
        ]


def _for_review(objects: pd.DataFrame) -> pd.DataFrame:
    """With empty `verdict` and `note` after the material, where the page's script puts its controls."""
    shown = shown_columns(_with_times(objects).drop(columns=["site", "verdict", "note"], errors="ignore"))
    for name in ("note", "verdict"):
        shown.insert(min(3, shown.shape[1]), name, "")
    return shown


def _with_times(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(time=table["time"].dt.strftime("%Y-%m-%d %H:%M"))


def base_maps() -> dict[str, tuple[str, str]]:
    """By name: the address of the tiles, and the credit that their terms ask for."""
    from xyzservices import providers

    found = {name: providers.query_name(key) for name, key in _BASE_MAPS.items()}
    # The page holds no whole address, so that nothing is fetched until a map is chosen.
    return {
        name: (tiles.build_url().removeprefix("https:"), f"Powered by Esri. {tiles.attribution}")
        for name, tiles in found.items()
    }
