"""A workflow's `area`. It picks scenes and rows; a scene that it touches is still scored and calibrated whole."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd
import shapely

from ecflow.errors import EcflowError, collected_warnings, warn
from ecflow.graph.schedulers import computing_with, in_threads
from ecflow.model.geo import footprint
from ecflow.model.geo.outlines import around_the_globe, as_polygon, covers
from ecflow.model.geo.shapes import LON_LAT
from ecflow.readers import File
from ecflow.readers.vectors import read_shapes
from ecflow.workflow.config.access import Access
from ecflow.workflow.config.loading import errors_under, resolve
from ecflow.workflow.settings import Settings
from ecflow.workflow.sources.entries import SceneEntry

_AT_A_TIME = 16


@dataclass(frozen=True)
class Area:
    region: shapely.Geometry  # in longitude and latitude; it may reach beyond 180

    @classmethod
    def of(cls, given: str | Sequence[float], folder: str, access: Access) -> "Area":
        if not isinstance(given, str):
            west, south, east, north = given
            return cls(shapely.box(west, south, east + 360 * (east < west), north))
        with errors_under("area"):
            location = resolve(given, folder)
            file = File(location, access.to_read(location))
            parts = read_shapes(file).in_crs(LON_LAT)
            if not len(polygons := parts[shapely.get_dimensions(parts) == 2]):
                raise EcflowError(f"{file} holds no polygon. Buffer its points or lines.")
            if len(polygons) < len(parts):
                warn(f"area: the points and lines in {file} are ignored. Buffer them.")
        return cls(shapely.union_all(shapely.make_valid(polygons)))

    @property
    def box(self) -> tuple[float, float, float, float]:
        """West, south, east and north, as STAC has them: west exceeds east across the antimeridian."""
        west, south, east, north = self.region.bounds
        if east - west >= 360:
            return -180, south, 180, north
        return (west + 180) % 360 - 180, south, 180 - (180 - east) % 360, north

    def rows_within(self, table: pd.DataFrame) -> pd.DataFrame:
        """Rows count by their own longitude and latitude: those of the peak pixel, or of a plume's source."""
        return table[covers(self.region, table["lon"].to_numpy(), table["lat"].to_numpy())]

    def scenes_within(self, entries: Iterable[SceneEntry], settings: Settings) -> Iterator[SceneEntry]:
        """A scene that cannot be opened stays, so that it fails by name or keeps the results that it has."""
        counts, waiting = Counter[str](), iter(entries)
        outline_of = partial(_outline, replace(settings, opening=settings.opening.replace(cloud_mask=False)))
        with ThreadPoolExecutor(_AT_A_TIME) as pool:
            while page := list(itertools.islice(waiting, 4 * _AT_A_TIME)):
                for entry, outline in zip(page, pool.map(outline_of, page), strict=True):
                    if outline is None or shapely.intersects(self.region, around_the_globe(outline)).any():
                        counts["taken"] += 1
                        yield entry
                    else:
                        counts["unplaced" if outline.is_empty else "outside"] += 1
        if counts["unplaced"]:
            warn(f"area: {counts['unplaced']:,} scenes are not georeferenced, and were left out.")
        if not counts["taken"]:
            box = ", ".join(f"{edge:.6g}" for edge in self.box)
            raise EcflowError(
                f"area: none of the {counts.total():,} scenes meets it. It lies within [{box}]: check that this "
                "is west, south, east and north."
            )


def _outline(settings: Settings, entry: SceneEntry) -> shapely.Geometry | None:
    """Empty for a scene without a place, and None for one that cannot be opened."""
    if entry.outline:
        return shapely.from_wkb(entry.outline)
    try:
        with computing_with(in_threads()), collected_warnings():
            ring = footprint(settings.open(entry))
    except (EcflowError, OSError):
        return None
    return as_polygon(ring) if ring else shapely.Polygon()
