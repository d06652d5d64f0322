import csv
import json

import numpy as np
import pandas as pd
import pyogrio
import pytest

import ecflow
from tests.findings.scenes import planted_file

NAME = '=HYPERLINK("x"),\r<b>é'


def store_in(folder, placed=True):
    header, target = planted_file(folder, placed)
    result = ecflow.detect(ecflow.open_scene(header), target, detectors=["ec-ftmf", "ace"])
    ecflow.write(result.assign_coords(target=[NAME]), folder / "s.zarr")
    return folder / "s.zarr"


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return store_in(tmp_path_factory.mktemp("placed"))


@pytest.fixture(scope="module")
def table(store):
    return ecflow.find(ecflow.open_scores(store)).assign(
        scene="a", time=pd.Timestamp("2022-08-27T06:07Z").as_unit("us")
    )


@pytest.mark.parametrize("suffix", ["geojson", "GPKG"])
def test_gdal_reads_the_map_formats(table, tmp_path, suffix):
    ecflow.write_detections(table, tmp_path / f"hits.{suffix}")
    meta, _, geometry, fields = pyogrio.raw.read(tmp_path / f"hits.{suffix}")
    assert meta["crs"] == "EPSG:4326" and list(meta["fields"]) == list(table.columns)
    assert fields[0].tolist() == [NAME] * 3 and fields[2].tolist() == table["row"].tolist()
    np.testing.assert_array_equal(
        [np.frombuffer(point, "<f8", offset=5) for point in geometry], table[["lon", "lat"]]
    )
    ecflow.write_detections(table[:0], tmp_path / f"none.{suffix}")
    assert pyogrio.read_info(tmp_path / f"none.{suffix}")["features"] == 0


def test_parquet_keeps_everything_and_csv_keeps_names_as_text(table, tmp_path):
    ecflow.write_detections(table, tmp_path / "new" / "hits.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "new" / "hits.parquet"), table)
    ecflow.write_detections(table, tmp_path / "hits.csv")
    with open(tmp_path / "hits.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["target"] for row in rows] == [f"'{NAME}"] * 3
    assert [float(row["lon"]) for row in rows] == table["lon"].tolist()


def test_json_is_strict_and_an_unplaced_row_has_no_geometry(table, tmp_path):
    with pytest.warns(ecflow.EcflowWarning, match="1 detections have no longitude"):
        ecflow.write_detections(table.assign(lon=[1, np.nan, 2], alpha=np.inf), tmp_path / "h.geojson")
    features = json.loads((tmp_path / "h.geojson").read_text(), parse_constant=pytest.fail)["features"]
    assert [feature["geometry"] is None for feature in features] == [False, True, False]
    assert features[0]["properties"]["time"] == "2022-08-27T06:07:00Z"


def test_to_a_bucket(table, bucket):
    url = f"{bucket.url}/hits.gpkg"
    ecflow.write_detections(table, url, storage_options=bucket.options)
    assert bucket.fs.cat_file(url).startswith(b"SQLite")
    with pytest.raises(ecflow.EcflowError, match="already exists"):
        ecflow.write_detections(table, url, storage_options=bucket.options)


def test_the_command_never_replaces_a_file_unasked(cli, store, tmp_path):
    (tmp_path / "h.csv").write_text("mine")
    refused = cli("find", store, "-o", tmp_path / "h.csv")
    assert refused.status == 2 and "--overwrite" in refused.err and (tmp_path / "h.csv").read_text() == "mine"
    done = cli("find", store, "-o", tmp_path / "h.csv", "--overwrite", "--pfa", "1e-4", "-d", "ec-ftmf")
    assert (
        done.status == 0
        and "Found 3 objects" in done.out
        and "extrapolated" in done.out
        and "\r" not in done.out
    )
    assert len(pd.read_csv(tmp_path / "h.csv")) == 3 and len(list(tmp_path.iterdir())) == 1
    assert "Found 0 objects" in cli("find", store, "--min-pixels", 2, "-d", "all").out
    assert ".gpkg" in cli("find", store, "-o", tmp_path / "h.shp").err


def test_without_georeferencing_the_map_formats_say_what_is_missing(cli, tmp_path):
    store = store_in(tmp_path, placed=False)
    refused = cli("find", store, "-o", tmp_path / "h.geojson")
    assert (
        refused.status == 2 and "no georeferencing" in refused.err and not (tmp_path / "h.geojson").exists()
    )
    assert cli("find", store, "-o", tmp_path / "h.csv").status == 0
    table = pd.read_csv(tmp_path / "h.csv")
    assert table["row"].tolist() == [10, 30, 44] and table[["x", "y", "lon", "lat"]].isna().all(axis=None)
    for rows in (0, 3):
        with pytest.raises(ecflow.EcflowError, match="no georeferencing"):
            ecflow.write_detections(ecflow.find(ecflow.open_scores(store))[:rows], tmp_path / "h.gpkg")
