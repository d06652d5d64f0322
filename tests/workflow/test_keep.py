"""`keep`: fewer maps are stored, and the objects stay the same."""

import json

import numpy as np
import pandas as pd
import pytest

import ecflow
from tests.identify.test_library import library
from tests.identify.world import NM, scene
from tests.report.browser import data_in
from tests.workflow.helpers import Project
from workflows.make_archive import write_envi, write_spectrum

pytestmark = pytest.mark.slow


def project_with(folder, count, **settings):
    project, targets = Project(folder, scenes=0), library(count)
    (folder / "archive").mkdir()
    cube = scene(((10, 12), 0.3, targets.values[1]), (np.s_[40:42, 30:33], 0.2, targets.values[2]))
    cube[0, :5] = np.nan
    write_envi(folder / "archive" / "s0", cube.values, NM, "2024-05-15", (480_000, 4_150_000))
    targets.swap_dims(band="wavelength").to_pandas().T.to_csv(folder / "library.csv")
    del project.settings["find"]
    return project.change(targets=["library.csv"], detect={"detectors": ["ace", "mf"]}, **settings)


def objects(project):
    return pd.read_parquet(project.output / "objects.parquet")


def size_of(folder):
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


@pytest.mark.parametrize("count", [4, 40])
def test_each_keep_gives_the_same_objects_and_takes_the_others_place(tmp_path, count):
    project = project_with(tmp_path, count)
    project.run()
    expected, ace = (
        objects(project),
        ecflow.open_scores(project.store("s0"))["score"].sel(detector="ace").load(),
    )
    assert sorted(expected["target"]) == ["mineral 1", "mineral 2"]

    status = project.change(keep="best").run()
    pd.testing.assert_frame_equal(objects(project), expected, rtol=1e-4)
    best = ecflow.open_scores(project.store("s0"))
    np.testing.assert_allclose(best["score"][0, 0], ace.max("target"), atol=1e-5)
    names = np.array(json.loads(best["best_target"].attrs["targets"]))
    assert (names[best["best_target"][1:]] == ace[:, 1:].idxmax("target")).mean() > 0.999
    assert (best["best_target"][0, :5] == -1).all()
    assert status.detections is None and not (project.output / "detections.parquet").exists()
    assert ecflow.identify(best)["id"].tolist() == expected["id"].tolist()

    project.change(keep="objects").run()
    pd.testing.assert_frame_equal(objects(project), expected, rtol=1e-4)
    assert not (project.store("s0") / "score").exists() and project.run().reused == 1
    assert int(ecflow.open_statistics(project.store("s0"))["count"]) == 70 * 64 - 5

    project.change(keep="all").run()
    np.testing.assert_array_equal(ecflow.open_scores(project.store("s0"))["score"][0], ace)


@pytest.mark.parametrize("keep", ["best", "objects"])
def test_the_output_does_not_grow_with_the_library_and_still_has_its_evidence(tmp_path, keep):
    sizes = []
    for count in (20, 200):
        (tmp_path / str(count)).mkdir()
        project = project_with(tmp_path / str(count), count, keep=keep)
        project.run()
        sizes.append(size_of(project.output))
    assert sizes[1] < 1.1 * sizes[0]
    ecflow.write_archive_report(project.output, tmp_path / "page.html")
    assert ["plot" in row for row in data_in(tmp_path / "page.html")["lists"]["Objects"]] == [True, True]


def test_new_options_of_identify_and_find_need_no_stored_map(tmp_path):
    project = project_with(tmp_path, 20, keep="objects")
    project.run()
    status = project.change(identify={"min_evidence": 1e6}).run()
    assert (status.done, status.objects) == (1, 0)
    project.change(find={"pfa": 1e-6}).run()
    assert {"mineral 1", "mineral 2"} <= set(project.detections()["target"])


def test_a_gas_keeps_its_maps_or_none(tmp_path):
    nm = np.arange(400.0, 2500, 5)
    write_spectrum(tmp_path / "gas.csv", "gas", nm, -np.exp(-(((nm - 1500) / 600) ** 2)))
    gas = {"gas": "gas.csv", "scale": 3e-4, "window": [900, 2000]}
    project = Project(tmp_path, scenes=1, targets=[gas], detect={}, keep="best")
    assert project.run().done == 1 and "alpha" in ecflow.open_scores(project.store("s0"))
    assert project.change(keep="objects").run().done == 1 and not (project.store("s0") / "alpha").exists()


def test_the_command_keeps_no_maps_of_a_library(tmp_path, cli):
    project = project_with(tmp_path, 20)
    done = cli("search", project.scene("s0"), "-t", tmp_path / "library.csv", "-o", project.output)
    assert done.status == 0 and "keep: objects" in (project.output / "workflow.yaml").read_text()
    assert len(data_in(project.output / "report.html")["lists"]["Objects"]) == 2
    wrong = cli(
        "search", project.scene("s0"), "-t", tmp_path / "library.csv", "-o", project.output, "--keep", "some"
    )
    assert wrong.status == 2 and "'best'" in wrong.err
