"""Stages: a new one needs only its class, each is redone only for its own reasons, and format 1 still counts."""

import json
import shutil
from collections import Counter
from importlib.metadata import EntryPoint

import numpy as np
import pandas as pd
import pytest
import yaml

import ecflow
from ecflow import EcflowError, EcflowWarning
from ecflow.detectors import choice
from ecflow.errors import warn
from ecflow.model.option_kinds import Number, Raster
from ecflow.model.options import Options, option
from ecflow.workflow import json_schema, stages
from ecflow.workflow.results.records import StageRecord, Table
from tests.workflow.helpers import ROOT, SHAPE, Project, snapshot


class BrightnessOptions(Options):
    gain: float = option(1.0, Number("be above 0", gt=0), "What the brightness is multiplied by.")
    offset: object = option(None, Raster(), "What is added to it.")


class BrightnessStage(stages.Stage):
    """Reads the scene again at each detection."""

    name, options_class = "brightness", BrightnessOptions
    table = Table("lights", ("row", "light"), {"row": np.int64}, highest_first="light")

    @classmethod
    def is_wanted(cls, inputs, has_section):
        return has_section

    def run(self, work, earlier):
        options = self.options_for(work)
        if options.gain > 100:
            raise EcflowError("That is too bright.")
        if options.gain > 10:
            warn("That is bright.")
        light = options.gain * work.scene["cube"].mean("band").values
        light += 0 if options.offset is None else options.offset.values
        hits = work.done["find"].rows
        return StageRecord(rows=[{"row": h["row"], "light": float(light[h["row"], h["col"]])} for h in hits])


@pytest.fixture
def runs(monkeypatch):
    """Puts the stage after detect and find. Gives a function that runs a project and counts each stage's runs."""
    monkeypatch.setattr(stages, "STAGES", (*stages.STAGES[:2], BrightnessStage))
    ran = Counter()
    for stage in stages.STAGES:

        def counted(self, work, earlier, run=stage.run):
            ran[self.name] += 1
            return run(self, work, earlier)

        monkeypatch.setattr(stage, "run", counted)

    def run(project, failed=0):
        ran.clear()
        assert project.run().failed == failed
        return dict(ran)

    return run


def test_a_new_stage_gets_its_section_its_checks_and_its_table(tmp_path, runs):
    project = Project(tmp_path, scenes=2)
    assert json_schema()["$defs"]["BrightnessSection"]["properties"]["gain"]["exclusiveMinimum"] == 0
    for section, words in (
        ({"gian": 2}, "brightness.gian.*'gain'"),
        ({"offset": "no.npy"}, "brightness.offset"),
    ):
        with pytest.raises(EcflowError, match=words):
            project.change(brightness=section).run()
    assert project.change(brightness={"gain": 2}).run(dry_run=True).tried
    runs(project)

    expected = [
        (2 * float(ecflow.open_scene(project.scene(name))["cube"][row, col].mean()), name, row)
        for name, (row, col) in project.planted.items()
    ]
    table = pd.read_parquet(project.output / "lights.parquet")
    assert list(table) == ["scene", "time", "row", "light"]
    assert table[["light", "scene", "row"]].values.tolist() == [
        [pytest.approx(light), name, row] for light, name, row in sorted(expected, reverse=True)
    ]
    assert len(json.loads((project.output / "lights.geojson").read_text())["features"]) == 2
    assert "./lights.parquet" in (project.output / "catalog.json").read_text()


def test_a_change_redoes_its_own_stage_and_those_after_it(tmp_path, runs):
    project = Project(tmp_path, scenes=1)
    assert runs(project) == {"detect": 1, "find": 1}
    assert not (project.output / "lights.parquet").exists()
    store = snapshot(project.store("s0"))

    np.save(tmp_path / "s0-offset.npy", np.zeros(SHAPE))
    assert runs(project.change(brightness={"offset": "{stem}-offset.npy"})) == {"brightness": 1}
    assert runs(project) == {}
    np.save(tmp_path / "s0-offset.npy", np.full(SHAPE, 50, np.int16))
    assert runs(project) == {"brightness": 1}
    assert pd.read_parquet(project.output / "lights.parquet")["light"].min() > 50
    assert runs(project.change(find={"pfa": 0.01})) == {"find": 1, "brightness": 1}
    assert len(pd.read_parquet(project.output / "lights.parquet")) == len(project.detections()) > 1

    assert runs(project.change(brightness={"gain": 200}), failed=1) == {"brightness": 1}
    assert project.detections().empty
    assert runs(project.change(brightness={"gain": 2})) == {"brightness": 1}
    assert runs(project.change(brightness=None)) == {}
    assert not (project.output / "lights.parquet").exists() and len(project.detections()) > 1
    assert snapshot(project.store("s0")) == store

    changed = project.change(detect={"detectors": ["ace"]}, brightness={"gain": 2})
    assert runs(changed) == {"detect": 1, "find": 1, "brightness": 1}


def test_a_warning_lasts_as_long_as_its_stages_output(tmp_path, runs):
    project = Project(tmp_path, scenes=1, find={"pfa": 0.01, "max_per_scene": 1}, brightness={"gain": 20})

    def warnings():
        with pytest.warns(EcflowWarning):
            runs(project)
        record = json.loads((project.output / "records" / "s0.json").read_text())
        return [text.split()[0] for text in record["warnings"]]

    assert warnings() == ["Only", "That"]
    project.change(brightness={"gain": 2})
    assert warnings() == ["Only"]


@pytest.fixture
def released(tmp_path, monkeypatch):
    """A folder that ecflow 1.0.0 finished, with its scene where it was then and as old as it was."""
    old = shutil.copytree(ROOT / "tests" / "release" / "format-1", tmp_path / "old")
    (old / "finished").rename(old / "results")
    then = ecflow.open_scores(old / "results" / "scenes" / "scene.zarr").attrs
    monkeypatch.setattr(
        stages.Stage, "fingerprints", lambda *_: [(then["source"], then["source_fingerprint"])]
    )
    return old, old / "results" / "records" / "scene.json"


def test_a_folder_of_format_1_is_not_searched_again(released):
    old, record = released
    before, table = snapshot(old / "results" / "scenes"), pd.read_parquet(old / "results/detections.parquet")
    features = (old / "results" / "detections.geojson").read_text()
    assert ecflow.run_workflow(old / "workflow.yaml").reused == 1
    pd.testing.assert_frame_equal(pd.read_parquet(old / "results/detections.parquet"), table)
    assert (old / "results" / "detections.geojson").read_text() == features
    objects = pd.read_parquet(old / "results/objects.parquet")
    assert objects[["row", "col"]].values.tolist() == table[["row", "col"]].values.tolist()

    # Such a record does not say which stage gave a warning, so one that no longer holds must not stay.
    first = json.loads(record.read_text())
    record.write_text(json.dumps(first | {"warnings": ["Only the best 1 detections are kept."]}))
    workflow = old / "workflow.yaml"
    workflow.write_text(workflow.read_text().replace("1.0e-3", "2.0e-3"))
    assert ecflow.run_workflow(workflow).warned == 0
    assert snapshot(old / "results" / "scenes") == before
    second = json.loads(record.read_text())
    assert second["calibration"][0]["pfa"] == 2e-3
    assert second.keys() >= first.keys()
    for key in ("ecflow_format_version", "scores_stamp", "store", "time", "footprint"):
        assert second[key] == first[key]


@pytest.mark.parametrize(
    ("detect", "released_stamp", "is_kept"),
    [
        ({"detectors": "ec-2spade", "alpha_floor": False}, "090ef7df8543257d73fcc3d9f4b1842c", True),
        ({"detectors": "auto", "alpha_floor": False}, "3634a5fc1dbc57a002e9396ab6109ef2", False),
    ],
)
def test_scores_that_the_release_got_wrong_are_not_kept(released, detect, released_stamp, is_kept):
    """Release 1.0.0 left `alpha_floor` out of `auto`. The stamps are those that it gave these settings."""
    old, record = released
    record.write_text(json.dumps(json.loads(record.read_text()) | {"scores_stamp": released_stamp}))
    workflow = yaml.safe_load((old / "workflow.yaml").read_text()) | {"detect": detect}
    (old / "workflow.yaml").write_text(yaml.safe_dump(workflow))
    assert ecflow.run_workflow(old / "workflow.yaml").reused == is_kept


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
