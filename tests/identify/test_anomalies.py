"""A search with no targets lists what is unlike the scene and its own surroundings."""

import dask
import numpy as np
import pandas as pd
import pytest
from scipy import io

import ecflow
from benchmarks.anomalies import shares
from benchmarks.real_data import DATA
from ecflow import EcflowError
from ecflow.model.objects import Objects
from ecflow.stages.anomalies import BOLD, RING, SUBTLE, Measure
from workflows.make_archive import ground, mineral, write_envi

NM = np.linspace(500, 2400, 24)


def planted():
    """Two objects, and a road of the same material."""
    cube = ground(64, 60, NM, 0)
    for place in (np.s_[14:18, 10:13], np.s_[40, 25], np.s_[:, 50]):
        cube[place] += 0.8 * (mineral(NM) - cube[place])
    return cube


def test_objects_are_listed_with_their_spectra_but_not_a_road(tmp_path):
    cube = planted()
    objects = ecflow.search(cube)
    assert sorted(objects["pixels"]) == [1, 12]
    assert set(objects["target"]) == {"anomaly"}
    (single,) = objects[objects["pixels"] == 1].itertuples()
    assert (single.row, single.col) == (40, 25)
    np.testing.assert_allclose(Objects.behind(objects).evidence[single.id].pixel, cube[40, 25], 1e-6)
    assert len(objects.ecflow.plot_evidence(single.id)[0].lines) == 2
    ecflow.write_report(objects, tmp_path / "report.html")
    assert single.id in (tmp_path / "report.html").read_text()
    assert len(ecflow.search(cube, min_evidence=objects["evidence"].mean())) == 1


def test_scores_are_those_of_brute_force_in_any_tiles():
    cube = planted()
    cube[33:36, 18:30] = np.nan
    whole = ecflow.search(cube)
    with dask.config.set({"ecflow.tile": [8, 12]}):
        tiled = ecflow.search(cube)
    pd.testing.assert_frame_equal(whole, tiled, rtol=1e-4)
    measures = [Measure.of(cube[np.isfinite(cube[..., 0])], *own) for own in (BOLD, SUBTLE)]
    for own in whole.itertuples():
        apart = np.abs(np.indices(cube.shape[:2]) - np.array([own.row, own.col])[:, None, None]).max(axis=0)
        steps = [np.vstack([cube[apart == RING], one.mean]) - cube[own.row, own.col] for one in measures]
        squares = [np.square(step @ one.whitener.matrix.T) for step, one in zip(steps, measures, strict=True)]
        assert own.score == pytest.approx(np.nanmin(np.sum(squares, axis=2), axis=1).max(), 1e-3)


def test_a_narrow_absorption_counts_though_the_ground_varies_more():
    cube = ground(64, 60, NM, 0)
    cube[20, 30, 18] -= 0.12
    assert ecflow.search(cube)[["row", "col"]].values.tolist() == [[20, 30]]


@pytest.mark.parametrize("bands", [1, 3, 200])
def test_noise_lists_nothing(bands):
    assert ecflow.search(np.random.default_rng(0).normal(10, 1, (80, 80, bands))).empty


def test_a_mask_hides_an_object():
    mask = np.zeros((64, 60), bool)
    mask[40] = True
    assert ecflow.search(planted(), mask=mask)["pixels"].tolist() == [12]


def test_options_for_targets_are_refused():
    with pytest.raises(EcflowError, match="confusers is for a search with targets"):
        ecflow.search(planted(), confusers=mineral(NM))


@pytest.mark.parametrize("keep", ["all", "objects"])
def test_the_command_lists_the_same(tmp_path, cli, keep):
    write_envi(tmp_path / "a", planted(), NM, "2024-03-15", (480_000, 4_150_000))
    run = cli("search", tmp_path / "a.hdr", "-o", tmp_path / "out", "--keep", keep)
    assert (run.status, "Found 2 objects" in run.out) == (0, True), run
    expected = ecflow.search(tmp_path / "a.hdr")["id"].tolist()
    assert pd.read_parquet(tmp_path / "out" / "objects.parquet")["id"].tolist() == expected
    assert expected[0] in (tmp_path / "out" / "report.html").read_text()
    assert ecflow.run_workflow(tmp_path / "out" / "workflow.yaml").reused == 1


@pytest.mark.skipif(not (DATA / "scenes").is_dir(), reason="the real scenes are absent")
def test_half_of_the_hydice_scenes_objects_with_half_of_the_rows_right():
    stored = io.loadmat(DATA / "scenes" / "hydice_urban.mat")
    assert min(shares(ecflow.search(stored["data"]), stored["map"] > 0)) >= 0.5
