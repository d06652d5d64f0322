import os

import dask
import h5py
import numpy as np
import pytest
import rasterio

import ecflow
from tests.findings.scenes import TilesScored, planted_cube, planted_file, result_of
from tests.readers import products


@pytest.fixture
def result(tmp_path):
    header, target = planted_file(tmp_path)
    scene = ecflow.open_scene(header, chunks={"y": 20})
    return ecflow.detect(scene, [target, target[::-1]], detectors=["ec-2spade", "ace"]).assign_coords(
        target=["../a b", "A-B"]
    )


def read(path):
    with rasterio.open(path) as tiff:
        return tiff.read()


def test_each_map_is_a_cog_with_named_bands_from_one_detection(result, tmp_path):
    with TilesScored() as tiles:
        paths = ecflow.export(result, tmp_path / "maps")
    assert tiles.count == result["score"].data.npartitions
    names = ["ec-2spade_a-b.tif", "ec-2spade_A-B-2.tif", "ace_a-b.tif", "ace_A-B-2.tif"]
    assert [os.path.basename(path) for path in paths] == names and sorted(
        os.listdir(tmp_path / "maps")
    ) == sorted(names)
    with rasterio.open(paths[1]) as tiff:
        assert tiff.descriptions == ("score", "alpha", "beta", "quality")
        assert tiff.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG" and tiff.tags()["target"] == "A-B"
        assert tiff.transform == products.GRID and tiff.crs.to_epsg() == 32611 and np.isnan(tiff.nodata)
        one = result.isel(detector=0, target=1).compute()
        np.testing.assert_array_equal(tiff.read(), [one[name] for name in tiff.descriptions])


def test_a_slice_lands_where_it_came_from(result, tmp_path):
    (path,) = ecflow.export(
        result.isel(detector=1, target=0, y=slice(10, 30), x=slice(4, None, 2)), tmp_path / "m"
    )
    with rasterio.open(path) as tiff:
        assert tiff.xy(0, 1) == (result["x"][6], result["y"][10])
        assert tiff.read(1)[0, 1] == result["score"][1, 0, 10, 6].values


def test_a_large_map_has_overviews(tmp_path):
    scores = np.random.default_rng(0).random((600, 2100), "f4")
    (path,) = ecflow.export(result_of(scores)[["score"]].chunk(y=250), tmp_path, allow_unplaced=True)
    with pytest.warns(rasterio.errors.NotGeoreferencedWarning), rasterio.open(path) as tiff:
        assert tiff.overviews(1)[:2] == [2, 4]
        np.testing.assert_array_equal(tiff.read(1), scores)


def test_a_swath_is_put_on_its_map_grid(tmp_path):
    cube, target = planted_cube()
    ecflow.write(
        ecflow.detect(ecflow.open_scene(products.emit(tmp_path, cube)), target, detectors="mf"),
        tmp_path / "s.zarr",
    )
    result = ecflow.open_scores(tmp_path / "s.zarr")
    path, *_ = ecflow.export(result, tmp_path / "maps")
    with rasterio.open(path) as tiff:
        assert tiff.transform == products.LOOKUP_GRID and tiff.crs.to_epsg() == 4326
        np.testing.assert_array_equal(
            tiff.read(1), np.pad(result["score"][0, 0].T, 1, constant_values=np.nan)
        )
        best = ecflow.find(result).iloc[0]
        assert next(tiff.sample([(best["lon"], best["lat"])]))[0] == best["score"]
    path, *_ = ecflow.export(result.isel(y=slice(5, 9)), tmp_path / "part")
    assert np.isfinite(read(path)[0]).sum() == 4 * cube.shape[1]


@pytest.mark.parametrize("file", ["materials.tif", "objects.tif"])
def test_an_object_that_the_lookup_table_skips_is_still_on_the_map(tmp_path, file):
    cube, target = planted_cube()
    path = products.emit(tmp_path, cube)
    objects = ecflow.search(path, target)
    lone = objects[objects["pixels"] == 1].iloc[0]
    with h5py.File(path, "r+") as product:
        product["location/glt_y"][lone["col"] + 1, lone["row"] + 1] += 1
    result = ecflow.detect(path, target, detectors="ace").compute()
    ecflow.export(result, tmp_path / "maps", objects=True)
    found = read(tmp_path / "maps" / file)[0, 1:-1, 1:-1].T > 0
    assert found.sum() == objects["pixels"].sum()
    assert found[lone["row"], lone["col"] - 1] and not found[lone["row"], lone["col"]]


def test_longitudes_and_latitudes_alone_become_control_points(tmp_path):
    rows, columns = np.mgrid[:20, :30]
    result = result_of(rows, lon=(("y", "x"), 10 + columns / 100), lat=(("y", "x"), 50 - rows / 100))
    with pytest.warns(ecflow.EcflowWarning, match="ground control points"):
        (path,) = ecflow.export(result, tmp_path)
    with rasterio.open(path) as tiff:
        last = tiff.gcps[0][-1]
    assert (last.row, last.col, last.x, last.y) == pytest.approx((19.5, 29.5, 10.29, 49.81))


def test_on_a_cluster_and_to_a_bucket(result, client, bucket, tmp_path):
    with dask.config.set(scheduler="synchronous"):
        expected = read(ecflow.export(result, tmp_path / "m", detector="ace")[0])
    url = ecflow.export(result, f"{bucket.url}/maps", detector="ace", storage_options=bucket.options)[0]
    with rasterio.MemoryFile(bucket.fs.cat_file(url)) as file, file.open() as tiff:
        np.testing.assert_array_equal(tiff.read(), expected)


def test_the_command(cli, result, tmp_path):
    ecflow.write(result, tmp_path / "s.zarr")
    assert (
        cli("export", tmp_path / "s.zarr", "-o", tmp_path / "m", "-d", "ace", "--target", "A-B").status == 0
    )
    refused = cli("export", tmp_path / "s.zarr", "-o", tmp_path / "m")
    assert (
        refused.status == 2
        and "--overwrite" in refused.err
        and os.listdir(tmp_path / "m") == ["ace_A-B-2.tif"]
    )
    assert cli("export", tmp_path / "s.zarr", "-o", tmp_path / "m", "--overwrite").out.count("Wrote") == 6
    ecflow.write(result.drop_vars(["x", "y", "spatial_ref"]), tmp_path / "bare.zarr")
    refused = cli("export", tmp_path / "bare.zarr", "-o", tmp_path / "none")
    assert refused.status == 2 and "no georeferencing" in refused.err and not (tmp_path / "none").exists()
