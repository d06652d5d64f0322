"""An archive that grows: new targets, and new releases."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import ecflow
from ecflow.detectors.table import RECIPES
from ecflow.model.targets import Library
from ecflow.stages.detect import detection, plan
from ecflow.stages.search import with_search_defaults
from ecflow.workflow import settings
from tests.workflow.helpers import Project, snapshot

pytestmark = pytest.mark.slow

NM = np.arange(400.0, 2500, 5)


def write_library(path, *names, nm=NM):
    columns = [0.35 + 0.2 * np.sin(nm / (90 + 7 * ord(name[0]))) for name in names]
    np.savetxt(
        path, np.c_[nm, *columns], "%.6g", ",", header=",".join(["wavelength (nm)", *names]), comments=""
    )


@pytest.fixture
def scored(monkeypatch):
    """Gives a function that runs a project, and tells which targets had a tile scored."""
    names, score_tile = set(), detection.score_tile

    def watched(unread, scoring):
        names.update(scoring.request.targets.names)
        return score_tile(unread, scoring)

    def run(project):
        names.clear()
        assert not project.run().failures
        return set(names)

    monkeypatch.setattr(detection, "score_tile", watched)
    return run


def assert_as_if_scored_at_once(project):
    targets = [ecflow.open_targets(project.folder / name) for name in project.settings["targets"]]
    options = with_search_defaults(project.settings["detect"], Library.of(targets))
    expected = ecflow.detect(project.scene("s0"), targets, **options).compute(scheduler="sync")
    stored = ecflow.open_scores(project.store("s0")).compute(scheduler="sync")
    assert set(stored) == set(expected) and stored.attrs["settings"] == expected.attrs["settings"]
    xr.testing.assert_allclose(stored.reset_coords(drop=True), expected.reset_coords(drop=True), 1e-4, 1e-4)


APART = [name for name in RECIPES if name not in ("osp", "tcimf", "clairvoyant")]


@pytest.mark.parametrize(
    "detecting",
    [
        {"detectors": APART},
        {"detectors": ["ace"], "transform": "mnf(components=9)", "background": "classes", "classes": 2},
    ],
)
def test_only_new_targets_are_scored(tmp_path, scored, detecting):
    write_library(tmp_path / "library.csv", "a", "c")
    project = Project(tmp_path, scenes=1, targets=["library.csv"], detect=detecting)
    assert scored(project) == {"a", "c"}
    write_library(tmp_path / "library.csv", "a", "b", "c")
    assert scored(project.change(targets=["mineral.csv", "library.csv"])) == {"mineral", "b"}
    assert_as_if_scored_at_once(project)
    assert project.detections().loc[0, "target"] == "mineral"
    assert scored(project) == set()


def test_a_target_of_fewer_bands_is_added_where_each_has_its_own(tmp_path, scored, small_tiles):
    write_library(tmp_path / "short.csv", "short", nm=NM[NM < 2000])
    project = Project(tmp_path, scenes=1, detect={"detectors": ["ace"], "coverage": "each"})
    scored(project)
    assert scored(project.change(targets=["mineral.csv", "short.csv"])) == {"short"}
    assert_as_if_scored_at_once(project)


@pytest.mark.filterwarnings("ignore::ecflow.EcflowWarning")
@pytest.mark.parametrize(
    ("before", "after", "last_nm"),
    [(["ace"], ["ace"], 2000), (["tcimf"], ["tcimf"], 2500), (["ace"], ["mf"], 2500)],
)
def test_all_are_scored_again_where_the_old_maps_would_change(tmp_path, scored, before, after, last_nm):
    write_library(tmp_path / "new.csv", "new", nm=NM[last_nm > NM])
    project = Project(tmp_path, scenes=1, detect={"detectors": before, "coverage": "shared"})
    scored(project)
    project.change(targets=["mineral.csv", "new.csv"], detect={"detectors": after, "coverage": "shared"})
    assert scored(project) == {"mineral", "new"}
    assert_as_if_scored_at_once(project)


def test_a_release_redoes_only_what_its_recipes_changed(tmp_path, scored, monkeypatch):
    project = Project(tmp_path, scenes=1, detect={"detectors": ["ace"]})
    scored(project)
    store = snapshot(project.store("s0") / "score")
    for module in (ecflow.version, settings, plan, detection):
        monkeypatch.setattr(module, "__version__", "9.0.0", raising=False)
    monkeypatch.setitem(RECIPES, "mf", replace(RECIPES["mf"], version=1))
    assert project.run().reused == 1

    monkeypatch.setattr(settings, "FIND_VERSION", 99)
    assert project.run().reused == 0 and snapshot(project.store("s0") / "score") == store

    monkeypatch.setitem(RECIPES, "ace", replace(RECIPES["ace"], version=1))
    assert scored(project) == {"mineral"}
    for module in (settings, plan):
        monkeypatch.setattr(module, "ENGINE_VERSION", "9.0.0")
    assert scored(project) == {"mineral"}
