"""The pages of a result and of a table."""

import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import ecflow
from ecflow.graph.windows import source_of
from ecflow.model.result import Result
from ecflow.report import page
from ecflow.report.evidence import SIDE, gather_evidence
from ecflow.report.packing import runs_of
from ecflow.stages.scene_link import read_surroundings, scene_of
from tests.findings.scenes import PLANTED, TilesScored, planted_cube, planted_file, result_of
from tests.readers import products
from tests.report.browser import cells_in, curve_in, data_in
from tests.report.scenes import crowded, with_deposit

NAME = '</script><img src=x onerror="window.ran=1"> $x^$ {{7*7}}'


@pytest.fixture
def store(tmp_path):
    header, target = planted_file(tmp_path)
    result = ecflow.detect(ecflow.open_scene(header), target, detectors="ec-ftmf")
    ecflow.write(result.assign_coords(target=[NAME]), tmp_path / "s.zarr")
    return tmp_path / "s.zarr"


def test_detections_have_their_evidence_and_names_stay_text(cli, store, tmp_path):
    assert cli("report", store, "-o", tmp_path / "r.html", "--title", NAME, "--no-identify").status == 0
    data = data_in(tmp_path / "r.html")
    assert "<img" not in (tmp_path / "r.html").read_text() and data["title"] == NAME
    assert list(data["scenes"][0]["layers"]) == [f"ec-ftmf · {NAME}"]
    for row, place in zip(data["lists"]["Detections"], PLANTED, strict=True):
        (_, spectra, _), _ = row["plot"]["panels"]
        pixel = planted_cube()[0][place]
        np.testing.assert_allclose(curve_in(data, spectra["pixel"]), pixel, atol=np.ptp(pixel) / 1000)
        assert row["chip"] and row["plot"]["labels"]["material"] == NAME


def test_anomalies_get_the_same_viewer(tmp_path):
    ecflow.write_report(
        ecflow.detect(planted_file(tmp_path)[0], detectors="rx"), tmp_path / "r.html", pfa=1e-3
    )
    rows = data_in(tmp_path / "r.html")["lists"]["Detections"]
    assert (rows[0]["cells"]["row"], rows[0]["cells"]["col"]) in PLANTED
    assert list(rows[0]["plot"]["panels"][0][1]) == ["ground", "pixel"]


@pytest.mark.slow
def test_a_moved_or_changed_scene_is_not_shown_until_it_is_named(cli, store, tmp_path):
    def report(*more):
        done = cli("report", store, "-o", tmp_path / "r.html", "--overwrite", "--top", 1, *more)
        return done, '"chip":[' in (tmp_path / "r.html").read_text()

    for suffix in ("hdr", "img"):
        os.rename(tmp_path / f"scene.{suffix}", tmp_path / f"moved.{suffix}")
    done, chips = report()
    assert (
        done.status == 0
        and not chips
        and "--scene" in done.err
        and "left out" in (tmp_path / "r.html").read_text()
    )
    assert report("--scene", tmp_path / "moved.hdr")[1]

    other = products.envi(tmp_path / "scene", planted_cube()[0] + 3)
    done, chips = report()
    assert not chips and "has changed" in done.err
    assert "mean spectrum differs" in report("--scene", other)[0].err
    small = products.envi(tmp_path / "small", planted_cube()[0][:20])
    assert report("--scene", small)[0].status == 2
    assert "output folder" in report("--evidence", 3)[0].err
    assert "already exists" in cli("report", store, "-o", tmp_path / "r.html").err


@pytest.mark.parametrize("placed", [True, False])
@pytest.mark.parametrize("rows", [slice(8, 40), slice(None, None, -1), slice(1, None, 3)])
def test_the_pixels_of_a_sliced_result_are_its_own(tmp_path, placed, rows):
    header, target = planted_file(tmp_path, placed)
    result = ecflow.detect(ecflow.open_scene(header), target, detectors="mf")
    np.testing.assert_array_equal(scene_of(Result.of(result.isel(y=rows))).cube, planted_cube()[0][rows])


def test_the_scene_of_a_whole_result_is_read_straight_from_its_file(store):
    assert source_of(scene_of(Result.of(ecflow.open_scores(store))).cube) is not None


def test_a_scene_changed_before_detection_is_not_read_again(tmp_path):
    header, target = planted_file(tmp_path, placed=False)
    flipped = ecflow.open_scene(header).isel(y=slice(None, None, -1))
    with pytest.raises(ecflow.EcflowError, match="sliced or changed"):
        scene_of(Result.of(ecflow.detect(flipped, target, detectors="mf")))


@pytest.mark.parametrize("estimates", [(0.8, 0.2), (np.nan, np.nan)])
def test_the_fitted_mixture_follows_a_planted_pixel(store, estimates):
    result, (cube, target) = Result.of(ecflow.open_scores(store)), planted_cube()
    scene = scene_of(result)
    (around,) = read_surroundings(scene, [(30, 41)], SIDE)
    seen, _ = gather_evidence(around, scene, result, NAME, estimates)
    np.testing.assert_array_equal(seen.pixel, cube[30, 41])
    np.testing.assert_array_equal(around.values[30 - around.corner[0], 41 - around.corner[1]], cube[30, 41])
    np.testing.assert_allclose(seen.spectrum, target)
    assert np.linalg.norm(seen.pixel - seen.model) < 0.15 * np.linalg.norm(seen.pixel - seen.ground)


def test_an_unwritten_result_is_detected_once(tmp_path):
    cube, target = planted_cube()
    result = ecflow.detect(cube, target, detectors=["ec-ftmf", "ace"])
    with TilesScored() as tiles:
        ecflow.write_report(result, tmp_path / "r.html", scene=cube, pfa=1e-4)
    assert tiles.count == result["score"].data.npartitions
    assert {"Objects", "Detections"} <= set(data_in(tmp_path / "r.html")["lists"])


def test_of_many_targets_the_maps_of_those_found_are_shown(tmp_path, monkeypatch):
    monkeypatch.setattr("ecflow.report.score_maps.MOST_MAPS", 1)
    cube, target = planted_cube()
    result = ecflow.detect(cube, [target[::-1], target], detectors="ec-ftmf")
    ecflow.write_report(
        result.assign_coords(target=["absent", "there"]), tmp_path / "r.html", scene=cube, identify=False
    )
    assert list(data_in(tmp_path / "r.html")["scenes"][0]["layers"]) == ["ec-ftmf · there"]


def test_given_detections_and_empty_results(store, tmp_path):
    result = ecflow.open_scores(store)
    found = ecflow.find(result, pfa=1e-4)[2:]
    ecflow.write_report(result, tmp_path / "one.html", detections=found)
    ecflow.write_report(found, tmp_path / "alone.html")
    for name in ("one.html", "alone.html"):
        assert cells_in(tmp_path / name, "Detections", "row") == [list(PLANTED)[2][0]]
    assert "rate of 0.0001" in (tmp_path / "one.html").read_text()
    with pytest.raises(ecflow.EcflowError, match="Run find on it"):
        ecflow.write_report(result.isel(y=slice(20)), tmp_path / "no.html", detections=ecflow.find(result))
    with pytest.warns(ecflow.EcflowWarning):
        ecflow.write_report(result_of(np.full((20, 20), np.nan)), tmp_path / "none.html")
    assert data_in(tmp_path / "none.html")["lists"] == {"Detections": []}


def test_what_is_no_table_of_ours_is_refused(tmp_path):
    with pytest.raises(ecflow.EcflowError, match="lack the columns col, row, target"):
        ecflow.write_report(pd.DataFrame({"a": [1]}), tmp_path / "r.html")
    with pytest.raises(ecflow.EcflowError, match="A table is shown as it is"):
        ecflow.write_report(with_deposit((20, 20))[0], tmp_path / "r.html", pfa=0.1)


@given(arrays(bool, (7, 9)).filter(np.any), st.integers(1, 30))
def test_runs_cover_just_the_cells_that_hold_a_pixel(mask, most):
    runs, cell = runs_of(np.flatnonzero(mask), 9, most)
    covered = {(row, first + at) for row, first, length in runs.T for at in range(length)}
    assert covered == set(map(tuple, np.argwhere(mask) // cell)) and runs.shape[1] <= most


def test_past_its_limit_a_page_keeps_the_best_of_each_material(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "MOST_ROWS", 85)
    ecflow.write_report(crowded(205)[0], tmp_path / "r.html")
    assert cells_in(tmp_path / "r.html", "Objects", "number") == [*range(1, 84), 201, 202]


@pytest.mark.slow
def test_a_full_page_of_425_bands_is_under_20_mb(tmp_path):
    table = crowded(page.MOST_ROWS + page.MOST_REJECTED, 425)[0]
    ecflow.write_report(
        table.assign(reason=[""] * page.MOST_ROWS + ["no"] * page.MOST_REJECTED), tmp_path / "r.html"
    )
    assert len(data_in(tmp_path / "r.html")["lists"]["Objects"]) == 2000
    assert (tmp_path / "r.html").stat().st_size < 20e6
