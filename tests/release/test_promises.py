"""Programs and files of earlier releases keep working. Add to what is pinned here; never change it."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio

import ecflow
from ecflow.backgrounds import BACKGROUNDS
from ecflow.detectors.table import RECIPES
from ecflow.storage.locations import Location
from ecflow.storage.objects import read_backdrop
from tests.reference import TWELVE, assert_scores, moments, score_scene
from tests.release import interface
from tests.report.browser import cells_in, data_in


def test_the_public_interface_is_as_pinned():
    pinned, current = interface.promised(), interface.current()
    for name, parameters in pinned.items():
        assert {key: current[name].get(key) for key in parameters} == parameters, name
        assert all(
            new["default"] != "required" for key, new in current[name].items() if key not in parameters
        )
    assert current == pinned, "pin the additions with `python -m tests.release.interface`"


def test_detectors_and_backgrounds_keep_their_names():
    others = "clairvoyant full-pixel penalized bayes fusion np-amf auto robust-mf quiet-ftmf"
    assert {*TWELVE, *others.split()} <= RECIPES.keys()
    assert {"global", "semi-local", "local", "columnwise", "classes"} <= BACKGROUNDS.keys()


@pytest.fixture
def old(tmp_path):
    """Files of format version 1, as ecflow 1.0.0 wrote them."""
    return shutil.copytree(Path(__file__).with_name("format-1"), tmp_path / "format-1")


def scene_and_target(folder):
    cube = np.fromfile(folder / "scene.img", "<f4").reshape(24, 20, 5).astype(float)
    return cube, np.loadtxt(folder / "target.csv", delimiter=",", skiprows=1)[:, 1]


def test_a_version_1_store_opens_whole(old):
    (cube, target), scores = scene_and_target(old), ecflow.open_scores(old / "scores.zarr").compute()
    names = ["ec-2spade", "ace"]
    assert_scores(
        scores["score"], score_scene(cube, target, names, float(scores["nu"]), lambda *_: moments(cube))
    )
    assert json.loads(scores.attrs["settings"])["detectors"] == names
    assert {"alpha", "beta", "quality", "band_used", "mean", "covariance", "target_spectrum"} <= set(scores)
    best = ecflow.find(scores, pfa=1e-3).iloc[0]
    assert (best["row"], best["col"], best["x"], best["y"]) == (7, 11, 500_115, 3_999_925)
    ecflow.write_report(scores, old / "report.html", scene=old / "scene.hdr")
    assert ecflow.export(scores, old / "maps")


def test_a_version_1_background_gives_the_same_scores(old):
    cube, target = scene_and_target(old)
    saved = ecflow.open_statistics(old / "background.zarr")
    assert_scores(
        ecflow.detect(cube, target, background=saved)["score"], ecflow.detect(cube, target)["score"]
    )


def test_a_version_1_workflow_and_catalog_run(old):
    status = ecflow.run_workflow(old / "workflow.yaml")
    assert (status.done, status.failed) == (1, 0)
    assert pd.read_parquet(old / "results" / "detections.parquet").loc[0, ["row", "col"]].tolist() == [7, 11]


def test_a_version_1_converted_cube_opens_whole(old):
    converted, original = ecflow.open_scene(old / "cube.zarr"), ecflow.open_scene(old / "scene.hdr")
    np.testing.assert_array_equal(converted["cube"], scene_and_target(old)[0])
    for name in ("x", "y", "wavelength"):
        np.testing.assert_array_equal(converted[name], original[name])
    assert converted["spatial_ref"].attrs["crs_wkt"] == original["spatial_ref"].attrs["crs_wkt"]
    assert converted.attrs["time"] == "2024-05-01T18:00:00Z"


def test_a_version_1_output_folder_opens_whole_and_runs_again(old):
    results = (old / "finished").rename(old / "results")
    status, before = ecflow.workflow_status(results), pd.read_parquet(results / "detections.parquet")
    assert (status.state, status.done, status.detections) == ("finished", 1, len(before))
    stored = ecflow.find(ecflow.open_scores(results / "scenes" / "scene.zarr"), pfa=1e-3)
    assert stored[["row", "col"]].equals(before[["row", "col"]]) and len(before)
    ecflow.write_archive_report(results, old / "report.html")
    assert before.loc[0, "target"] in (old / "report.html").read_text()
    assert ecflow.run_workflow(old / "workflow.yaml").done == 1
    pd.testing.assert_frame_equal(pd.read_parquet(results / "detections.parquet"), before, rtol=1e-4)


def test_stores_of_version_2_open_whole_and_know_their_chunks(old, tmp_path):
    frozen = shutil.copytree(Path(__file__).with_name("format-2"), tmp_path / "format-2")
    (cube, target), scores = scene_and_target(old), ecflow.open_scores(frozen / "scores.zarr").compute()
    expected = score_scene(cube, target, ["ec-2spade", "ace"], float(scores["nu"]), lambda *_: moments(cube))
    assert_scores(scores["score"], expected)
    np.testing.assert_array_equal(ecflow.open_scene(frozen / "cube.zarr")["cube"], cube)
    np.testing.assert_allclose(
        ecflow.open_statistics(frozen / "background.zarr")["mean"], cube.mean((0, 1)), 1e-6
    )
    shutil.copy(frozen / "scores.zarr/alpha/0.0.0.0", frozen / "scores.zarr/score/0.0.0.0")
    with pytest.raises(ecflow.EcflowError, match="damaged"):
        ecflow.open_scores(frozen / "scores.zarr").compute()


def test_help_loads_no_heavy_library():
    script = "import sys, atexit, ecflow.cli; atexit.register(lambda: print(*sys.modules)); ecflow.cli.main()"
    loaded = set(subprocess.check_output([sys.executable, "-c", script, "--help"], text=True).split())
    assert {"detect", "ecflow.cli"} <= loaded
    assert not loaded & {
        "numba",
        "rasterio",
        "matplotlib",
        "scipy",
        "zarr",
        "distributed",
        "h5py",
        "pydantic",
    }


def test_an_output_folder_of_release_1_1_opens_whole_and_runs_again(old):
    shutil.rmtree(old / "finished")
    shutil.copy(Path(__file__).with_name("format-2") / "workflow.yaml", old)
    results = shutil.copytree(Path(__file__).with_name("format-2") / "finished", old / "finished")
    status, best = ecflow.workflow_status(results), ecflow.open_scores(results / "scenes" / "scene.zarr")
    assert (status.done, status.objects, status.detections) == (1, 1, None)
    assert divmod(int(best["score"].values.argmax()), 20) == (7, 11) and not best["best_target"].any()
    ecflow.write_archive_report(results, old / "report.html", evidence=0)
    assert "seen on the ground" in (old / "report.html").read_text()
    columns = {
        "objects": ["id", "row", "col", "site", "verdict", "note"],
        "sites": ["id", "sightings", "verdict"],
    }
    before = {
        name: pd.read_parquet(results / f"{name}.parquet", columns=own) for name, own in columns.items()
    }
    assert ecflow.run_workflow(old / "workflow.yaml").done == 1 and not list(results.glob("*.edited*"))
    for name, table in before.items():
        pd.testing.assert_frame_equal(
            pd.read_parquet(results / f"{name}.parquet", columns=columns[name]), table
        )


@pytest.fixture
def release_2(tmp_path):
    """Two dates of one place. Of three pixels with the mineral, one lasts, one is gone and one is new."""
    return shutil.copytree(Path(__file__).with_name("release-2.0"), tmp_path / "release-2.0")


def classified_pixels(file):
    with rasterio.open(file) as raster:
        return np.argwhere(raster.read(1) == 1).tolist()


def test_material_maps_of_release_2_0_open_whole(release_2):
    maps = ecflow.open_scores(release_2 / "materials.zarr").compute()
    assert maps["material"].attrs["names"] == ["mineral"] and (maps["tied"] == -1).all()
    for measure in ("fit", "depth", "fraction"):
        assert ((maps[measure] > 0) == (maps["material"] == 0)).all()
    ecflow.export(maps, release_2 / "maps")
    assert classified_pixels(release_2 / "maps/materials.tif") == [[4, 5], [10, 14]]


def test_objects_of_release_2_0_open_without_their_scene(release_2):
    (release_2 / "march.img").unlink()
    store = release_2 / "finished/scenes/march.zarr"
    objects = ecflow.identify(ecflow.open_scores(store).compute())
    assert objects[["target", "row", "col"]].values.tolist() == [["mineral", 4, 5], ["mineral", 10, 14]]
    np.testing.assert_allclose(objects["fraction"], 0.6, atol=0.1)
    ecflow.write_report(objects, page := release_2 / "report.html")
    assert cells_in(page, "Objects", "col") == [5, 14]
    # A workflow would quietly make these two again.
    assert read_backdrop(Location(store / "covariance/backdrop.npz")).covariance.shape == (23, 23)
    assert len(pd.read_parquet(store / "covariance/looks.parquet")) == 3


def test_an_output_folder_of_release_2_0_opens_whole_and_runs_again(release_2):
    results = release_2 / "finished"
    status = ecflow.workflow_status(results)
    assert (status.state, status.done, status.objects) == ("finished", 2, 4)
    assert classified_pixels(results / "materials/june.tif") == [[4, 5], [16, 8]]
    ecflow.write_archive_report(results, page := release_2 / "report.html")
    assert "seen on the ground" in page.read_text() and len(data_in(page)["histories"]) == 3

    def tables():
        columns = {
            "objects": ["id", "scene", "row", "col", "site", "verdict", "note"],
            "sites": ["id", "change", "sightings", "verdict"],
            "history": ["site", "scene", "state"],
        }
        read = {
            name: pd.read_parquet(results / f"{name}.parquet", columns=own) for name, own in columns.items()
        }
        return {name: set(table.itertuples(index=False)) for name, table in read.items()}

    before = tables()
    assert {site.change for site in before["sites"]} == {"new", "lasting", "gone"}
    # An older mark undoes nothing, which shows that the stored one keeps its time.
    (reviewed,) = (row.id for row in before["objects"] if row.verdict == "true")
    (results / "reviews.csv").write_text(
        f"id,verdict,note,verdict_time\n{reviewed},false,,2024-06-30T00:00:00Z\n"
    )
    with pytest.warns(ecflow.EcflowWarning, match="behind"):
        assert ecflow.run_workflow(release_2 / "workflow.yaml").done == 2
    assert tables() == before and not list(results.glob("*.edited*"))
