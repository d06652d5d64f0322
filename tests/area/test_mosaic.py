"""Tiles on one grid give what the scene from which they were cut gives."""

import numpy as np
import pandas as pd
import pytest
import rasterio.merge

import ecflow
from ecflow import EcflowError, EcflowWarning
from tests.workflow.helpers import snapshot
from workflows.make_archive import METRES, ground, mineral, write_envi, write_spectrum

NM, WEST, NORTH, TIME = np.linspace(500, 2400, 24), 480_000, 4_150_000, "2024-03-15"
# They overlap, and the first is not the upper left.
WINDOWS = {"a": np.s_[30:60, 0:50], "b": np.s_[0:30, 0:30], "c": np.s_[0:34, 24:50]}


def write_tile(stem, cube, top=0, left=0, time=TIME, nm=NM):
    stem.parent.mkdir(exist_ok=True)
    write_envi(stem, cube, nm, time, (WEST + METRES * left, NORTH - METRES * top))
    return stem.with_suffix(".hdr")


@pytest.fixture
def cube(tmp_path):
    """One object lies on a seam, and one where two tiles overlap."""
    cube = ground(60, 50, NM, 1)
    for place in (np.s_[29:31, 10], np.s_[12, 26]):
        cube[place] += 0.5 * (mineral(NM) - cube[place])
    write_tile(tmp_path / "whole", cube)
    for name, window in WINDOWS.items():
        write_tile(tmp_path / "tiles" / name, cube[window], window[0].start, window[1].start)
    write_spectrum(tmp_path / "mineral.csv", "mineral", NM, mineral(NM))
    return cube


def test_a_mosaic_is_the_whole_scene_on_any_scheduler(tmp_path, cube, no_compute, client):
    whole = ecflow.open_scene(tmp_path / "whole.hdr")
    with no_compute():
        mosaic = ecflow.open_mosaic(tmp_path / "tiles/*.hdr", chunks=(17, 23))
    np.testing.assert_array_equal(mosaic["cube"], whole["cube"])
    found, expected = (ecflow.search(scene, tmp_path / "mineral.csv") for scene in (mosaic, whole))
    assert sorted(found["pixels"]) == [1, 2]
    assert found[["id", "lon", "geometry"]].equals(expected[["id", "lon", "geometry"]])


def test_stored_scores_find_their_tiles_again(tmp_path, cube):
    result = ecflow.detect(
        ecflow.open_mosaic(tmp_path / "tiles"), ecflow.open_targets(tmp_path / "mineral.csv")
    )
    ecflow.write(result, tmp_path / "scores.zarr")
    stored = ecflow.open_scores(tmp_path / "scores.zarr")
    assert len(ecflow.identify(stored)) == 2
    (tmp_path / "tiles").rename(tmp_path / "moved")
    assert len(ecflow.identify(stored, scene=tmp_path / "moved")) == 2


@pytest.mark.parametrize("hole", [np.nan, 0])
def test_a_later_tile_only_fills_gaps(tmp_path, hole):
    first = np.full((4, 4, 24), 0.25, "f4")
    first[1, 3] = hole
    paths = [write_tile(tmp_path / "z", first), write_tile(tmp_path / "a", np.full_like(first, 0.5), 1, 2)]
    values = ecflow.open_mosaic(paths)["cube"].values[..., 0]
    np.testing.assert_array_equal(values[1], [0.25, 0.25, 0.25, 0.5, 0.5, 0.5])
    np.testing.assert_array_equal(values[4], [np.nan, np.nan, 0.5, 0.5, 0.5, 0.5])


def test_tiles_that_make_no_mosaic_are_named(tmp_path):
    cube = ground(4, 4, NM, 0)
    first = write_tile(tmp_path / "first", cube)
    for words, how in (
        ("pixel edges", {"left": 4.5}),
        ("bands", {"nm": NM + 2}),
        ("far apart", {"top": 9000}),
    ):
        with pytest.raises(EcflowError, match=words):
            ecflow.open_mosaic([first, write_tile(tmp_path / "other", cube, **how)])
    write_envi(tmp_path / "unplaced", cube, NM, None, None)
    with pytest.raises(EcflowError, match=r"unplaced\.hdr is not on a map grid"):
        ecflow.open_mosaic([first, tmp_path / "unplaced.hdr"])
    with pytest.raises(EcflowError, match="finds none"):
        ecflow.open_mosaic(tmp_path / "*.tif")
    with pytest.warns(EcflowWarning, match="of 2 days"):
        ecflow.open_mosaic([first, write_tile(tmp_path / "later", cube, left=4, time="2024-04-01")])


def test_the_command_suggests_a_mosaic_and_makes_one_for_each_day(tmp_path, cube, cli, cluster):
    def search(*flags):
        common = (
            "-t",
            tmp_path / "mineral.csv",
            "-o",
            tmp_path / "out",
            "--scheduler",
            cluster.scheduler_address,
        )
        return cli("search", tmp_path / "tiles", *common, *flags)

    assert "--mosaic" in search().err
    for left in (0, 25):
        write_tile(tmp_path / f"tiles/later{left}", cube[:, left : left + 25], 0, left, "2024-04-01")
    (tmp_path / "tiles/broken.tif").write_text("This download failed.")
    assert "--mosaic" not in search("--mosaic").err
    states = pd.read_csv(tmp_path / "out/status.csv").set_index("scene")["state"].to_dict()
    assert states == {"broken": "failed", "mosaic-2024-03-15": "done", "mosaic-2024-04-01": "done"}
    objects = pd.read_parquet(tmp_path / "out/objects.parquet").query("scene == 'mosaic-2024-03-15'")
    assert set(objects["id"]) == set(ecflow.search(tmp_path / "whole.hdr", tmp_path / "mineral.csv")["id"])

    before = snapshot(tmp_path / "out/scenes")
    search("--mosaic")
    assert snapshot(tmp_path / "out/scenes") == before
    cube[3, 45] = mineral(NM)
    write_tile(tmp_path / "tiles/c", cube[WINDOWS["c"]], 0, 24)
    search("--mosaic")
    assert len(pd.read_parquet(tmp_path / "out/objects.parquet")) == 5


def test_real_tiles_are_joined_as_gdal_joins_them(data):
    paths = sorted((data / "backgrounds/enmap_potsdam").glob("*.tif"))
    expected, affine = rasterio.merge.merge(paths, indexes=[40], masked=True)
    mosaic = ecflow.open_mosaic(paths)
    np.testing.assert_allclose(mosaic["cube"][..., 39], expected[0].filled(np.nan) / 1e4, 1e-6)
    assert (mosaic["x"][0], mosaic["y"][0]) == affine @ (0.5, 0.5)
