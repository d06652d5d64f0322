"""Outlines in files, as GDAL reads them back."""

import json

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pyogrio
import pyproj
import pytest
import shapely
import xarray as xr

import ecflow
from ecflow.model.geo.outlines import outlines
from ecflow.model.objects import Objects
from ecflow.stages.identify.options import IdentifyOptions
from ecflow.storage.objects import write_objects
from ecflow.workflow.results.index import SceneIndex
from ecflow.workflow.results.output import Output
from ecflow.workflow.results.records import DONE, Record
from ecflow.workflow.results.reviews import Reviews
from ecflow.workflow.results.tables import Tables
from ecflow.workflow.sources.entries import SceneEntry
from tests.findings.scenes import PLANTED, planted_file
from tests.readers.products import raster


def searched(folder, placed):
    header, target = planted_file(folder, placed)
    ecflow.write(ecflow.detect(ecflow.open_scene(header), target, detectors="ace"), folder / "s.zarr")
    return folder / "s.zarr", ecflow.identify(ecflow.open_scores(folder / "s.zarr"))


@pytest.fixture(scope="module")
def placed(tmp_path_factory):
    return searched(tmp_path_factory.mktemp("placed"), True)[1]


@pytest.fixture(scope="module")
def unplaced(tmp_path_factory):
    return searched(tmp_path_factory.mktemp("unplaced"), False)


def read(path):
    """The coordinate system, the shapes and the table."""
    if path.suffix == ".parquet":
        geo, table = json.loads(pq.read_schema(path).metadata[b"geo"]), pd.read_parquet(path)
        column = geo["columns"][geo["primary_column"]]
        assert column["encoding"] == "WKB"
        return (
            column["crs"] and pyproj.CRS(column["crs"]).to_string(),
            shapely.from_wkb(table["geometry"].to_numpy(object)),
            table,
        )
    meta, _, shapes, fields = (
        pyogrio.raw.read(path, GEOM_POSSIBLE_NAMES="geometry")
        if path.suffix == ".csv"
        else pyogrio.raw.read(path)
    )
    return meta["crs"], shapely.from_wkb(shapes), pd.DataFrame(dict(zip(meta["fields"], fields, strict=True)))


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "parquet", "csv"])
def test_each_outline_is_its_pixel_on_the_ground(placed, tmp_path, suffix):
    ecflow.write_detections(placed, tmp_path / f"o.{suffix}")
    crs, shapes, table = read(tmp_path / f"o.{suffix}")
    assert crs == (None if suffix == "csv" else "EPSG:4326") and table["id"].tolist() == placed["id"].tolist()
    to_utm = pyproj.Transformer.from_crs(4326, 32611, always_xy=True).transform
    bounds = shapely.bounds(shapely.transform(shapes, lambda points: np.column_stack(to_utm(*points.T))))
    west, north = 500_000 + 30 * placed["col"], 4_100_000 - 30 * placed["row"]
    assert set(zip(placed["row"], placed["col"], strict=True)) == set(PLANTED)
    np.testing.assert_allclose(bounds, np.column_stack([west, north - 30, west + 30, north]), atol=0.01)
    ecflow.write_detections(placed[:0], tmp_path / f"none.{suffix}")
    assert len(read(tmp_path / f"none.{suffix}")[1]) == 0


def test_a_table_read_from_parquet_keeps_its_outlines(placed, tmp_path):
    ecflow.write_detections(placed, tmp_path / "o.parquet")
    again = pd.read_parquet(tmp_path / "o.parquet")
    assert again.attrs == placed.attrs
    ecflow.write_detections(again, tmp_path / "o.gpkg")
    assert shapely.equals(read(tmp_path / "o.gpkg")[1], placed["geometry"].to_numpy()).all()


def test_a_users_own_column_named_geometry_stays_text(placed, tmp_path):
    ecflow.write_detections(placed.assign(geometry="round"), tmp_path / "o.geojson")
    _, shapes, table = read(tmp_path / "o.geojson")
    assert shapes[0].geom_type == "Point" and set(table["geometry"]) == {"round"}


def test_pixels_never_pass_for_degrees(cli, placed, unplaced, tmp_path):
    store, table = unplaced
    refused = cli("identify", store, "-o", tmp_path / "o.geojson")
    assert refused.status == 2 and "no georeferencing" in refused.err and not refused.out
    assert "columns and rows" in cli("identify", store, "-o", tmp_path / "o.gpkg").err
    ecflow.write_detections(table, tmp_path / "o.parquet")
    for name in ("o.gpkg", "o.parquet"):
        crs, shapes, _ = read(tmp_path / name)
        assert crs is None and shapely.bounds(shapes)[:, :2].tolist() == table[["col", "row"]].values.tolist()
    ecflow.write_detections(table, tmp_path / "o.geojson", allow_unplaced=True)
    assert read(tmp_path / "o.geojson")[1].tolist() == [None] * 3
    with pytest.warns(ecflow.EcflowWarning, match="3 detections have no longitude"):
        ecflow.write_detections(pd.concat([placed, table]), tmp_path / "both.parquet")
    assert pd.isna(read(tmp_path / "both.parquet")[1]).tolist() == [False] * 3 + [True] * 3


def published(folder, **scenes):
    output, index = Output(folder), SceneIndex([SceneEntry(name, name) for name in scenes])
    for name, table in scenes.items():
        objects = Objects.of(table, xr.Dataset(coords={"y": range(100), "x": range(100)}))
        write_objects(objects, output.rows(name, "objects"))
        index.settle(Record(name, name, DONE, rows={"objects": len(table)}))
    tables = Tables(output, ["objects"], IdentifyOptions(rejected=True), None, Reviews(output), None)
    tables.begin()
    tables.publish(index, settings=None, retries=0)  # scenes without a time are not read again
    return [read(folder / f"objects.{suffix}") for suffix in ("parquet", "gpkg", "geojson")]


def test_an_archives_tables_hold_outlines_in_one_coordinate_system(placed, unplaced, tmp_path):
    for crs, shapes, table in published(tmp_path / "mixed", a=unplaced[1], b=placed):
        assert crs == "EPSG:4326" and pd.isna(shapes).tolist() == (table["scene"] == "a").tolist()
        assert shapely.equals(shapes[table["scene"] == "b"], placed["geometry"].to_numpy()).all()
    *in_pixels, (_, in_degrees, _) = published(tmp_path / "unplaced", a=unplaced[1])
    assert [(crs, shapely.area(shapes).sum()) for crs, shapes, _ in in_pixels] == [(None, 3)] * 2
    assert in_degrees.tolist() == [None] * 3
    for _, shapes, table in published(tmp_path / "empty", a=placed[:0])[:2]:
        assert not len(shapes) and "fit" in table


def test_rejected_rows_rank_after_all_that_are_listed(placed, tmp_path):
    strong = placed.assign(evidence=1e6, reason=["", "something else", "something else"])
    for _, _, table in published(tmp_path, a=strong, b=placed.assign(reason="")):
        assert table["scene"].tolist() == list("abbbaa")


@pytest.mark.parametrize("shape", [(1, 5), (5, 1), (1, 1)])
def test_a_placed_scene_of_one_row_has_outlines_with_area(tmp_path, shape):
    thin, wide = (
        ecflow.open_scene(raster(tmp_path / f"{n}.tif", np.ones((*size, 2), "u1")))
        for n, size in enumerate([shape, (6, 6)])
    )
    found, expected = (outlines(scene, [np.array([0])])[0] for scene in (thin, wide))
    assert found.area > 0 and found.equals_exact(expected, 1e-9)
