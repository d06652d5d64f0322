"""What a search found in one scene: the table, each object's pixels and evidence, and the facts of the search."""

import hashlib
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import wraps
from pathlib import PureWindowsPath
from typing import TYPE_CHECKING, Any, ParamSpec, Self

import dask.array as da
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from affine import Affine

from ecflow.errors import EcflowError, noted_warnings
from ecflow.model.detections import lies_within
from ecflow.model.geo import is_georeferenced, locate
from ecflow.model.geo.outlines import (
    corners_of,
    outline_in_pixels,
    outlines,
    pixel_outlines,
    pixels_without_grid,
    positions_within,
)
from ecflow.model.geo.shapes import VectorLayer, burnt, covered_pixels, single_parts
from ecflow.model.result import Result

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

GEOMETRY = "geometry"
LON_LAT = "EPSG:4326"
# Every table begins with these. Its own measures follow, and then `geometry` and `reason`.
FIRST_COLUMNS: dict[str, type] = {
    **dict.fromkeys(("id", "target"), str),
    **dict.fromkeys(("row", "col"), np.int64),
    **dict.fromkeys(("x", "y", "lon", "lat"), np.float64),
    "pixels": np.int64,
}
_LINK = "search"  # the key in a table's attrs that leads back to its `Objects`
_Arguments = ParamSpec("_Arguments")


@dataclass(frozen=True, eq=False)
class Evidence:
    """Of one object. Its spectra are on the bands of the `Facts`, with NaN in those that were not used."""

    positions: np.ndarray  # of its pixels: row × width + column
    fractions: np.ndarray  # of each of those pixels; for a gas, the enhancement in ppm·m
    pixel: np.ndarray | None = None  # the peak pixel; for a gas, the plume over its surroundings
    ground: np.ndarray | None = None  # what lies under the material, as fitted; for a deposit, the continuum
    spectrum: np.ndarray | None = None  # the material's, from the library
    model: np.ndarray | None = None  # what the fit makes of the pixel
    runner_up: np.ndarray | None = None  # the runner-up's spectrum
    runner_up_model: np.ndarray | None = None
    absorptions: np.ndarray | None = None  # that named it: the first and last nm of each, in one flat array
    chip: bytes = b""  # a PNG of the scene around the peak
    chip_corner: tuple[int, int] = (0, 0)  # its first row and column


@dataclass(frozen=True)
class Facts:
    """Of the search of one scene. All are plain JSON."""

    scene: str  # from which the ids are made
    shape: tuple[int, int]
    is_gas: bool = False
    wavelengths: list[float] | None = None
    # For each material, the fraction of a pixel from which it would be listed. None rules nothing out.
    smallest_fractions: Mapping[str, float | None] | None = None
    # For each gas, the rate in kg/h from which its plumes would be listed. None rules nothing out.
    smallest_rates: Mapping[str, float | None] | None = None
    mismatch: Mapping[str, Any] | None = None  # why the scores are wrong, if they are
    options: Mapping[str, Any] = field(default_factory=dict)  # those of the list that are not the default
    picture: str = ""  # the scene in colour, thinned, as WebP in base64
    caption: str = ""
    # A grey PNG in base64, thinned as the picture is. 0 is nothing, and n is `mapped_materials[n - 1]`.
    material_picture: str = ""
    mapped_materials: list[str] = field(default_factory=list)
    name: str = ""  # of the scene's file
    time: str | None = None
    corners: list[list[float]] | None = None  # as from `corners_of`
    settings: Mapping[str, Any] = field(default_factory=dict)  # of the detection
    notes: list[str] = field(default_factory=list)  # what was assumed
    warnings: list[str] = field(default_factory=list)  # those of a workflow are in the scene's record

    def about(self, result: xr.Dataset) -> Self:
        """With what a result says of its scene and of its run."""
        known = Result(result)
        settings = {name: own for name, own in known.settings.items() if name != "tail_priors"}
        return replace(
            self,
            name=PureWindowsPath(result.attrs.get("source", "")).name,
            time=result.attrs.get("time"),
            corners=corners_of(result),
            settings=settings,
            notes=[*self.notes, *known.notes],
        )


@dataclass(frozen=True, eq=False)
class Backdrop:
    """The ground against which a scene's solids were judged. With it, any place can be measured later."""

    used: np.ndarray  # true for some of the scene's bands. The next three are in those
    wavelengths: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    white: float  # the value of a reflectance of 1, or 0 if that is not known
    lines: Mapping[str, np.ndarray]  # the gains and offsets that made the scene reflectance, if any did


@dataclass(frozen=True, eq=False)
class Objects:
    rows: "GeoDataFrame"  # best first, and last those that have a `reason` not to be listed
    evidence: Mapping[str, Evidence]  # by id
    facts: Facts
    backdrop: Backdrop | None = None

    @classmethod
    def found(
        cls, grid: xr.Dataset, columns: pd.DataFrame, evidence: Sequence[Evidence], facts: Facts
    ) -> Self:
        """`columns` has `target`, `row`, `col` and `reason`, and the measures in their order and types."""
        from geopandas import GeoDataFrame

        columns = columns.reset_index(drop=True)
        ids = [object_id(facts.scene, *key) for key in columns[["target", "row", "col"]].to_numpy()]
        x, y, lon, lat = locate(grid, columns["row"].to_numpy(int), columns["col"].to_numpy(int))
        table = columns.assign(id=ids, x=x, y=y, lon=lon, lat=lat)
        table["pixels"] = [len(own.positions) for own in evidence]
        table[GEOMETRY] = outlines(grid, [own.positions for own in evidence])
        measures = [name for name in columns if name not in (*FIRST_COLUMNS, "reason")]
        table = table[[*FIRST_COLUMNS, *measures, GEOMETRY, "reason"]].astype(FIRST_COLUMNS | {"reason": str})
        rows = GeoDataFrame(table, crs=LON_LAT if is_georeferenced(grid) else None)
        return cls(rows, dict(zip(ids, evidence, strict=True)), facts.about(grid))

    @classmethod
    def of(cls, table: pd.DataFrame, grid: xr.Dataset | None = None) -> "Objects":
        """From a user's table of one scene, however it was filtered.

        One that was read from a file has only its pixels. Without the grid, those are estimated from its outlines.
        """
        if missing := {"id", "target", "row", "col"} - set(table):
            raise EcflowError(
                f"The objects lack the columns {', '.join(sorted(missing))}. Give a search's table."
            )
        shape = None if grid is None else (grid.sizes["y"], grid.sizes["x"])
        if shape and not lies_within(table, shape):
            raise EcflowError("The objects lie outside this scene. Give those that were found in it.")
        rows = with_geometry(table)
        rows["reason"] = rows["reason"].fillna("") if "reason" in rows else ""
        if (whole := cls.behind(table)) and shape in (None, whole.facts.shape):
            return replace(whole, rows=rows)
        peaks = rows[["col", "row"]].to_numpy(int)
        if grid is None:
            places = rows.reindex(columns=["lon", "lat", "pixels"]).to_numpy(float)
            shapes, shape, corners = pixels_without_grid(rows.geometry.to_numpy(), peaks, places)
            facts = Facts("", shape, "peak" in rows, corners=corners)
        else:
            shapes = pixel_outlines(grid, rows.geometry.to_numpy(), peaks)
            facts = Facts("", (grid.sizes["y"], grid.sizes["x"]), "peak" in rows).about(grid)
        pixels = (positions_within(outline, facts.shape[1]) for outline in shapes)
        evidence = (Evidence(own, np.full(len(own), np.nan)) for own in pixels)
        return cls(rows, dict(zip(rows["id"], evidence, strict=True)), facts)

    @staticmethod
    def behind(table: pd.DataFrame) -> "Objects | None":
        """All that was found by the search from which a table's rows come."""
        dates = getattr(table.attrs.get(_LINK), "dates", []) if "id" in table else []
        ids = set(table["id"]) if dates else set()
        return next((whole for whole in dates if ids <= whole.evidence.keys()), None)

    @property
    def listed(self) -> "GeoDataFrame":
        return self.rows[self.rows["reason"] == ""]

    @property
    def rejected(self) -> "GeoDataFrame":
        return self.rows[self.rows["reason"] != ""]

    def table(self, rejected: bool = False) -> "GeoDataFrame":
        """As users get it."""
        table = self.rows.copy() if rejected else self.listed.drop(columns="reason")
        table.attrs = {_LINK: _Shared({"scene": self.facts.scene}, [self])}
        if self.facts.smallest_fractions is not None:
            table.attrs["smallest_fractions"] = _Shared(self.facts.smallest_fractions)
        if self.facts.notes:
            table.attrs["notes"] = self.facts.notes
        if self.facts.smallest_rates is not None:
            table.attrs["smallest_rates"] = self.facts.smallest_rates
        if self.facts.mismatch:
            table.attrs["mismatch"] = self.facts.mismatch
        return table

    def outlines_in_pixels(self, ids: Sequence[str]) -> np.ndarray:
        width = self.facts.shape[1]
        return np.array([outline_in_pixels(self.evidence[name].positions, width) for name in ids], object)


@dataclass(frozen=True, eq=False)
class Series:
    """What a search found on each date of a stack."""

    rows: "GeoDataFrame"  # of all dates, ranked together. Their `scene` is the key in their date's facts
    dates: list[Objects]
    history: pd.DataFrame | None = None  # of their sites

    @classmethod
    def of(cls, dates: Iterable[tuple[Hashable, Objects]]) -> Self:
        times, found = zip(*dates, strict=True)
        rows = pd.concat([objects.rows for objects in found], ignore_index=True)
        counts = [len(objects.rows) for objects in found]
        rows.insert(0, "scene", np.repeat([objects.facts.scene for objects in found], counts))
        rows.insert(1, "time", pd.Index(times).repeat(counts))
        return cls(ranked(rows).reset_index(drop=True), list(found))

    @staticmethod
    def behind(table: pd.DataFrame) -> "Series | None":
        whole = getattr(table.attrs.get(_LINK), "series", None)
        return whole if whole and "id" in table and table["id"].isin(whole.rows["id"]).all() else None

    def table(self, rejected: bool = False) -> "GeoDataFrame":
        table = self.rows if rejected else self.rows[self.rows["reason"] == ""].drop(columns="reason")
        table = table.drop(columns="scene")
        table.attrs = {_LINK: _Shared({"dates": len(self.dates)}, self.dates, self)}
        return table


def ranked(rows: pd.DataFrame) -> pd.DataFrame:
    """Those of several scenes, best first, and last those that have a `reason` not to be listed."""
    rows = rows.sort_values(rank_of(rows), ascending=False, kind="stable")
    return rows.sort_values("reason", key=lambda reason: reason != "", kind="stable")


def rank_of(rows: pd.DataFrame) -> str:
    return "evidence" if "evidence" in rows else "significance"


class _Shared(dict):
    """A value for `attrs`, which pandas would copy at every step, and saves with a table as JSON."""

    def __init__(
        self, content: Mapping[str, object], dates: Sequence[Objects] = (), series: Series | None = None
    ) -> None:
        super().__init__(content)
        self.dates = dates
        self.series = series

    def __deepcopy__(self, _: object) -> Self:
        return self


def keeping_warnings(search: Callable[_Arguments, "GeoDataFrame"]) -> Callable[_Arguments, "GeoDataFrame"]:
    """For a public function that gives a table. Its warnings stay with the objects, for their report."""

    @wraps(search)
    def run(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> "GeoDataFrame":
        with noted_warnings() as warnings:
            table = search(*arguments, **options)
        for objects in table.attrs[_LINK].dates:
            objects.facts.warnings.extend(warnings)
        return table

    return run


def object_id(scene: str, material: str, row: int, col: int) -> str:
    """The same whenever the scene is searched. The letter keeps a spreadsheet from taking it for a number."""
    text = f"{scene}\0{material}\0{row}\0{col}"
    return "o" + hashlib.sha256(text.encode(errors="replace")).hexdigest()[:15]


def is_listed(table: object) -> bool:
    """Whether a user's table is one of objects or plumes, and not of `find`'s detections."""
    return isinstance(table, pd.DataFrame) and "id" in table and "detector" not in table


def is_rejected(table: pd.DataFrame) -> np.ndarray:
    """For each row of any table."""
    return np.array(table["reason"].fillna("") != "") if "reason" in table else np.zeros(len(table), bool)


def has_outlines(table: pd.DataFrame) -> bool:
    """As shapely's, or as the WKB that pandas reads from a Parquet file."""
    return GEOMETRY in table and all(
        isinstance(value, shapely.Geometry | bytes) for value in table[GEOMETRY].dropna()
    )


def with_geometry(table: pd.DataFrame) -> "GeoDataFrame":
    """Any table, with its outlines or else its points. They are in degrees, unless no row has a place."""
    from geopandas import GeoDataFrame

    if isinstance(table, GeoDataFrame) and GEOMETRY in table and table[GEOMETRY].dtype == "geometry":
        found = table.to_crs(LON_LAT) if table.crs else table.copy()
        found.attrs = {}
        if found.crs and "lon" in found:
            # Joined to placed rows, those of an unplaced scene would pass off columns and rows as degrees.
            found.loc[found["lon"].isna(), GEOMETRY] = None
        return found
    places = table.reindex(columns=["lon", "lat"]).to_numpy(float, na_value=np.nan)
    is_placed = np.isfinite(places).all(axis=1)
    in_degrees = is_placed.any() if len(table) else table.attrs.get("georeferenced", True)
    if has_outlines(table):
        given = [shapely.from_wkb(own) if isinstance(own, bytes) else own for own in table[GEOMETRY]]
        # A file has one coordinate system, so beside placed rows, one without a place has no outline.
        shapes = np.where(is_placed | (not in_degrees), np.array(given, object), np.array(None))
    else:
        shapes = np.where(is_placed, shapely.points(np.nan_to_num(places)), np.array(None))
    # A user's own column of that name stays as it is.
    name = "point" if GEOMETRY in table and not has_outlines(table) else GEOMETRY
    return GeoDataFrame(
        {**dict(table.items()), name: shapes}, geometry=name, crs=LON_LAT if in_degrees else None
    )


def pixels_under(table: pd.DataFrame, grid: xr.Dataset, shape: tuple[int, int], role: str) -> da.Array:
    """True under a table's outlines. Those on the map may be of another scene, and the others must be of this one."""
    rows = with_geometry(table)
    parts = single_parts(rows.geometry.to_numpy())
    if rows.crs and len(rows):
        sized = grid.assign(pixels=(("y", "x"), np.broadcast_to(False, shape)))
        return covered_pixels(VectorLayer(parts, LON_LAT), sized, role)
    whole = Objects.behind(table)
    is_of_one_scene = "scene" not in rows or rows["scene"].nunique() == 1
    fits = (
        {"row", "col"} <= set(rows) and lies_within(rows, shape) and (not whole or whole.facts.shape == shape)
    )
    if len(rows) and not (is_of_one_scene and fits):
        raise EcflowError(
            f"{role} is a table with no coordinate system, so it must hold objects of this very scene. Select those, "
            "or set its crs."
        )
    return burnt(parts, Affine.identity(), shape)
