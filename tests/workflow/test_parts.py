"""Each part of a scene's results is made again only for its own reasons, and format 1 still opens."""

import json
import shutil
from collections import Counter
from importlib.metadata import EntryPoint

import numpy as np
import pandas as pd
import pytest

import ecflow
from ecflow import EcflowWarning
from ecflow.detectors import choice
from ecflow.workflow import scene_run
from tests.workflow.helpers import ROOT, SHAPE, Project, snapshot


@pytest.fixture
def runs(monkeypatch):
    """Gives a function that runs a project, and tells which steps were taken."""
    ran = Counter()
    for name in ("write", "search_scene", "find"):
        step = getattr(scene_run, name)

        def counted(*arguments, name=name, step=step, **options):
            ran[name] += 1
            return step(*arguments, **options)

        monkeypatch.setattr(scene_run, name, counted)

    def run(project):
        ran.clear()
        assert not project.run().failures
        return dict(ran)

    return run


def test_a_change_redoes_only_the_parts_that_depend_on_it(tmp_path, runs):
    everything = {"write": 1, "search_scene": 1, "find": 1}
    project = Project(tmp_path, scenes=1)
    assert runs(project) == everything
    maps = snapshot(project.store("s0") / "score")
    assert runs(project) == {}
    assert runs(project.change(find={"pfa": 0.01})) == {"find": 1} and len(project.detections()) > 1
    assert runs(project.change(identify={"min_evidence": 1e6})) == {"search_scene": 1}
    assert pd.read_parquet(project.output / "objects.parquet").empty
    next(project.store("s0").glob("*/objects.parquet")).unlink()
    assert runs(project) == {"search_scene": 1}
    assert snapshot(project.store("s0") / "score") == maps

    np.save(tmp_path / "s0-mask.npy", np.zeros(SHAPE))
    assert runs(project.change(detect={"detectors": ["ace"], "mask": "{stem}-mask.npy"})) == everything
    assert runs(project) == {}
    np.save(tmp_path / "s0-mask.npy", np.eye(*SHAPE, dtype=np.int16))
    assert runs(project) == everything


def test_a_warning_lasts_as_long_as_the_part_that_gave_it(tmp_path):
    project = Project(tmp_path, scenes=1, find={"pfa": 0.01, "max_per_scene": 1})

    def warnings():
        return json.loads((project.output / "records" / "s0.json").read_text())["warnings"]

    with pytest.warns(EcflowWarning, match="Only the best 1"):
        project.run()
        project.change(identify={"min_fit": 0.3}).run()
    assert [text.split()[0] for text in warnings()] == ["Only"]
    project.change(find={"pfa": 0.01}).run()
    assert warnings() == []


def test_a_folder_of_format_1_keeps_its_rows_and_gains_objects(tmp_path):
    old = shutil.copytree(ROOT / "tests" / "release" / "format-1", tmp_path / "old")
    results = (old / "finished").rename(old / "results")
    before = pd.read_parquet(results / "detections.parquet")
    assert ecflow.run_workflow(old / "workflow.yaml").done == 1
    pd.testing.assert_frame_equal(pd.read_parquet(results / "detections.parquet"), before, rtol=1e-4)
    objects = pd.read_parquet(results / "objects.parquet")
    assert objects[["row", "col"]].values.tolist() == before[["row", "col"]].values.tolist()
    assert [store.name for store in (results / "scenes").iterdir()] == ["scene.zarr"]
    assert ecflow.run_workflow(old / "workflow.yaml").reused == 1


def distance(p):
    return ecflow.Scores(np.sign(p.us) * p.A)


def halved_distance(p):
    return ecflow.Scores(np.sign(p.us) * p.A / 2)


def test_new_code_in_an_installed_detector_redoes_the_scores(tmp_path, monkeypatch):
    project = Project(tmp_path, scenes=1, detect={"detectors": ["mine"]})

    def run_with(function):
        entry = EntryPoint("mine", f"{__name__}:{function}", choice.ENTRY_POINT_GROUP)
        monkeypatch.setattr(choice, "installed_detectors", lambda: {"mine": [entry]})
        return project.run().reused, project.detections()["score"][0]

    _, score = run_with("distance")
    assert run_with("distance") == (1, score)
    assert run_with("halved_distance") == (0, score / 2)


def test_a_window_is_judged_by_the_real_scene(tmp_path):
    project = Project(tmp_path, scenes=1, detect={"background": "semi-local", "window": 601})
    assert "larger than the scene, which is 48 × 40" in project.run().failures["s0"]
