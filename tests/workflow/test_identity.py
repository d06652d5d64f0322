"""An object has one id everywhere, a scene is known by what it is, and what a run stored serves every command."""

import json
import shutil

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio

import ecflow
from ecflow.model.objects import object_id
from tests.identify.world import MATERIALS, NM, STRANGER, busy_scene, spectra
from tests.workflow.helpers import ROOT, SHAPE, Project
from tests.workflow.test_findings import MINE, add_scene, new_project, table
from workflows.make_archive import ground, mineral, write_envi


def review(project, *ids):
    (project.output / "reviews.csv").write_text("id,verdict\n" + "".join(f"{name},true\n" for name in ids))


def verdicts(project):
    return table(project, "objects").set_index("scene")["verdict"].to_dict()


@pytest.mark.parametrize("keep", ["all", "best", "objects"])
def test_a_store_alone_gives_its_workflows_objects(tmp_path, cli, keep):
    write_envi(tmp_path / "s", busy_scene().values, NM, "2024-05-15", (480_000, 4_150_000))
    for name, own in (
        ("library", spectra()),
        ("roofs", spectra({"roof": STRANGER, "own": MATERIALS["talc"]})),
    ):
        own.swap_dims(band="wavelength").to_pandas().T.to_csv(tmp_path / f"{name}.csv")
    options = {"groups": {"clay": ["talc", "own"]}, "confusers": str(tmp_path / "roofs.csv")}
    project = Project(tmp_path, scenes=0, targets=["library.csv"], identify=options, keep=keep)
    project.change(scenes="s.hdr").run()
    expected = ecflow.search(tmp_path / "s.hdr", tmp_path / "library.csv", **options)[["id", "target"]]
    assert sorted(expected["target"]) == ["alunite", "alunite", "clay"]
    assert table(project, "objects")[["id", "target"]].equals(expected)

    alone = shutil.copytree(project.store("s"), tmp_path / "alone.zarr")
    if keep == "all":
        again = ecflow.identify(ecflow.open_scores(alone), min_fit=0.3)
        assert again[["id", "target"]].equals(expected)
        part = ecflow.identify(ecflow.open_scores(alone).isel(y=slice(20, 45)))
        assert part["target"].tolist() == ["clay"]
    else:
        with pytest.raises(ecflow.EcflowError, match="workflow again"):
            ecflow.identify(ecflow.open_scores(alone), min_fit=0.3)
    shutil.rmtree(project.output)
    (tmp_path / "s.img").unlink()
    for command, name in (("identify", "o.parquet"), ("export", "maps"), ("report", "page.html")):
        assert cli(command, alone, "-o", tmp_path / name).status == 0
    assert geopandas.read_parquet(tmp_path / "o.parquet")[["id", "target"]].equals(expected)
    with rasterio.open(tmp_path / "maps" / "objects.tif") as tiff:
        assert json.loads(tiff.tags()["ids"]) == expected["id"].tolist()
    assert all(name in (tmp_path / "page.html").read_text() for name in expected["id"])


def test_an_id_does_not_depend_on_how_the_scene_was_given(tmp_path):
    project = Project(tmp_path, scenes=1)
    scene, target = project.scene("s0"), tmp_path / "mineral.csv"
    (name,) = ecflow.search(scene, target)["id"]
    assert ecflow.search(ecflow.open_scene(scene).load(), target)["id"].tolist() == [name]
    assert ecflow.search(scene, target, scale=100, bands="600-2400")["id"].tolist() == [name]


def test_a_project_that_moves_keeps_its_ids_names_and_verdicts(tmp_path):
    (first := tmp_path / "first").mkdir()
    project = new_project(first)
    add_scene(project, "a", 3, MINE)
    project.run()
    (name,) = table(project, "objects")["id"]
    review(project, name)
    moved = new_project(shutil.copytree(first, tmp_path / "moved"))
    shutil.rmtree(first)
    moved.run()
    assert table(moved, "objects")[["id", "scene", "verdict"]].values.tolist() == [[name, "a", "true"]]


def write_same_place(project, name, seed, day="2024-05-01"):
    nm = np.linspace(500, 2400, 24)
    cube = ground(*SHAPE, nm, seed)
    cube[MINE] += 0.5 * (mineral(nm) - cube[MINE])
    (project.folder / name).parent.mkdir(exist_ok=True)
    write_envi(project.folder / name, cube, nm, day, (480_000, 4_150_000))


def test_a_namesake_takes_neither_the_store_nor_the_verdict(tmp_path):
    project = new_project(tmp_path)
    write_same_place(project, "x/refl", 0)
    write_same_place(project, "y/refl", 1, "2025-06-01")
    project.change(scenes="x/refl.hdr").run()
    review(project, *table(project, "objects")["id"])
    with pytest.warns(ecflow.EcflowWarning, match="of no object"):
        project.change(scenes="y/refl.hdr").run()
    assert list(verdicts(project).values()) == [""]
    assert project.change(scenes="x/refl.hdr").run().reused == 1 and verdicts(project) == {"refl": "true"}


@pytest.mark.filterwarnings("ignore::ecflow.EcflowWarning")
def test_a_verdict_follows_a_new_version_but_no_scene_that_was_there_all_along(tmp_path):
    project = new_project(tmp_path)
    for seed, name in enumerate("ab"):
        write_same_place(project, f"archive/{name}", seed)
    project.run()
    review(project, table(project, "objects").set_index("scene")["id"]["a"])
    for file in tmp_path.glob("archive/a.*"):
        file.unlink()
    write_same_place(project, "archive/a-v2", 2)
    project.run()
    assert verdicts(project) == {"a-v2": "true", "b": ""}
    write_same_place(project, "archive/a-v2", 3, "2024-08-01")
    project.run()
    assert verdicts(project) == {"a-v2": "", "b": ""}


def test_a_verdict_on_a_released_id_finds_its_object_in_a_new_folder(tmp_path):
    old = shutil.copytree(ROOT / "tests" / "release" / "format-1", tmp_path / "old")
    reviews = ROOT / "tests" / "release" / "format-2" / "finished" / "reviews.csv"
    assert pd.read_csv(reviews)["id"].tolist() == [object_id("scene", "mineral", 7, 11)]
    workflow = {
        "version": 1,
        "scenes": old / "scene.hdr",
        "targets": old / "target.csv",
        "cluster": "threads",
    }
    ecflow.run_workflow(workflow | {"reviews": reviews, "output": tmp_path / "new"})
    assert pd.read_parquet(tmp_path / "new" / "objects.parquet")["note"].tolist() == ["seen on the ground"]
