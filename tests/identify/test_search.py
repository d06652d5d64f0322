"""What `search` and `identify` list, and what they leave out."""

import numpy as np
import pandas as pd
import pytest
import shapely

import ecflow
from ecflow import EcflowError
from tests.identify.world import MATERIALS, NM, STRANGER, busy_scene, dipped, listed, scene, spectra
from workflows import make_archive


@pytest.fixture(scope="module")
def busy():
    return ecflow.search(busy_scene(), spectra())


def assert_same(table, expected):
    pd.testing.assert_frame_equal(
        table.drop(columns="geometry"), expected.drop(columns="geometry"), rtol=1e-3
    )
    assert shapely.equals(table["geometry"], expected["geometry"]).all()


def test_each_object_is_listed_once_under_its_own_name(busy):
    assert listed(busy, "target", "pixels") == [("alunite", 1), ("alunite", 1), ("talc", 12)]
    assert listed(busy[busy["target"] == "alunite"], "row", "col") == [(10, 12), (55, 50)]
    assert sorted(busy["fraction"]) == pytest.approx([0.1, 0.2, 0.3], abs=0.03)
    assert busy["evidence"].is_monotonic_decreasing and busy["id"].is_unique
    assert (busy["fit"] > 0.9).all() and (busy["margin"] > 0).all() and (busy["pfa"] < 1e-3).all()
    assert (busy["runner_up"] != busy["target"]).all()
    assert busy.set_index("target")["geometry"]["talc"].area == 12


@pytest.mark.parametrize("seed", range(3))
def test_a_scene_without_the_materials_gives_an_empty_list(seed, busy):
    table = ecflow.search(scene(((20, 20), 0.5, STRANGER), seed=seed), spectra())
    assert table.empty and table.dtypes.equals(busy.dtypes)


def test_an_empty_list_says_what_would_have_been_listed():
    smallest = ecflow.search(scene(), spectra()).attrs["smallest_fractions"]["talc"]
    places = np.s_[5::12, 5::12]
    counts = [
        len(ecflow.search(scene((places, share * smallest, "talc")), spectra())) for share in (1 / 6, 1)
    ]
    assert counts[0] <= 2 and counts[1] == 30


def test_rejected_candidates_follow_with_their_reasons(busy):
    lookalike = dipped(1480, 600, 800, 1000, 1200, 1650, 1950)
    table = ecflow.search(scene(((9, 9), 0.3, "talc"), ((40, 40), 0.5, lookalike)), spectra(), rejected=True)
    assert table["reason"][0] == "" and (table["reason"][1:] != "").all()
    assert table.query("row == 40 and col == 40")["reason"].item().startswith("something else")
    assert_same(ecflow.search(busy_scene(), spectra(), rejected=True).iloc[:3, :-1], busy)


def test_a_mixed_pixel_gets_a_row_for_each_material():
    table = ecflow.search(scene(((20, 30), 0.3, "alunite", 0.15, "talc")), spectra())
    assert listed(table) == [("alunite", 20, 30), ("talc", 20, 30)]
    assert table.sort_values("target")["fraction"].tolist() == pytest.approx([0.3, 0.15], abs=0.03)


def test_a_confuser_takes_the_objects_that_are_its_own():
    roof = dipped(1480, 1760, 2170) - 0.1 * np.exp(-(((NM - 1100) / 45) ** 2))
    cube = scene(((9, 9), 0.3, "alunite"), ((40, 40), 0.3, roof))
    assert len(ecflow.search(cube, spectra())) == 2
    table = ecflow.search(cube, spectra(), confusers=spectra({"roof": roof}), rejected=True)
    assert listed(table[table["reason"] == ""], "row", "runner_up") == [(9, "roof")]
    assert "confuser 'roof'" in table.query("row == 40 and col == 40")["reason"].item()
    assert len(ecflow.search(cube, spectra(), confusers=spectra())) == 2


def test_chunks_make_no_difference_even_through_an_object(busy):
    assert_same(ecflow.search(busy_scene().chunk(y=32, x=31), spectra()), busy)


@pytest.mark.slow
def test_a_cluster_gives_the_same_list(busy, client):
    assert_same(ecflow.search(busy_scene().chunk(y=32), spectra()), busy)


def test_wavelengths_are_not_needed(busy):
    table = ecflow.search(busy_scene().values, spectra().values)
    assert listed(table, "row", "col") == listed(busy, "row", "col")


def test_units_make_no_difference(busy):
    assert_same(
        ecflow.search(busy_scene() * 1e4, spectra() * 1e4).drop(columns="id"), busy.drop(columns="id")
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"detectors": ["ec-2spade", "rx"]},
        {"background": "semi-local", "window": 15, "guard": 7},
        {"transform": "continuum", "detectors": "ace"},
    ],
    ids=str,
)
def test_identify_takes_any_result_of_detect(options, busy):
    table = ecflow.identify(ecflow.detect(busy_scene(), spectra(), **options), scene=busy_scene())
    assert listed(table, "target", "pixels") == listed(busy, "target", "pixels")


def test_a_sliced_result_counts_from_its_own_corner():
    result = ecflow.detect(busy_scene(), spectra()).isel(y=slice(40, None), x=slice(20, None), target=[0])
    assert listed(ecflow.identify(result, scene=busy_scene())) == [("alunite", 15, 30)]


def test_masked_and_missing_pixels_are_neither_listed_nor_in_the_way():
    cube, mask = busy_scene(), np.zeros(busy_scene().shape[:2], bool)
    cube[8:13, 14], cube[:4], mask[25:40] = np.nan, np.nan, True
    assert listed(ecflow.search(cube, spectra(), mask=mask)) == [("alunite", 10, 12), ("alunite", 55, 50)]


@pytest.mark.parametrize("side", [8, 22])
def test_a_deposit_that_the_covariance_has_learnt_is_one_object(side):
    table = ecflow.search(scene((np.s_[10 : 10 + side, 10 : 10 + side], 0.4, "talc")), spectra())
    assert listed(table, "target", "pixels") == [("talc", side**2)]
    assert table["fraction"].item() == pytest.approx(0.4, abs=0.05)


def test_more_objects_than_the_first_candidates_are_all_listed():
    places = np.s_[3::10, 3::10]
    table = ecflow.search(scene((places, 0.3, "talc"), shape=(210, 210)), spectra())
    assert listed(table) == [("talc", row, col) for row in range(3, 210, 10) for col in range(3, 210, 10)]


def test_a_short_spectrum_costs_the_others_nothing(busy):
    short = np.where(NM < 1400, dipped(600, 1100), np.nan)
    table, kept = (
        ecflow.search(busy_scene(), spectra(MATERIALS | {"short": short})),
        ["id", "pixels", "score"],
    )
    pd.testing.assert_frame_equal(table[kept], busy[kept])
    table = ecflow.search(scene(((20, 20), 0.3, dipped(600, 1100))), spectra(MATERIALS | {"short": short}))
    assert listed(table) == [("short", 20, 20)]


def test_a_short_spectrum_is_scored_as_if_the_scene_had_only_its_bands():
    own, targets = (
        NM < 1400,
        spectra({"talc": MATERIALS["talc"], "short": np.where(NM < 1400, STRANGER, np.nan)}),
    )
    each = ecflow.detect(busy_scene(), targets, detectors="mf", coverage="each")["score"].values[0]
    for scores, bands, target in zip(each, (NM > 0, own), targets, strict=True):
        alone = ecflow.detect(busy_scene()[..., bands], target[bands], detectors="mf")["score"].values
        np.testing.assert_allclose(scores, alone[0, 0], atol=1e-4 * alone.max())


@pytest.mark.parametrize(("shape", "bands"), [((9, 9), 3), ((1, 300), 12), ((12, 10), 60)])
def test_tiny_scenes_give_a_list(shape, bands):
    kept = np.linspace(0, len(NM) - 1, bands).astype(int)
    table = ecflow.search(scene(shape=shape)[..., kept], spectra()[:, kept], rejected=True)
    assert (table["reason"] != "").all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ecflow.search(scene(), spectra(), confuser="a"), "no option 'confuser'.*'confusers'"),
        (lambda: ecflow.map_materials(scene(), None), "for solid materials"),
        (lambda: ecflow.search(scene(), spectra(), min_fit=2), "between 0 and 1"),
        (lambda: ecflow.search(scene(), spectra(), confusers=np.ones(7)), "confusers"),
        (lambda: ecflow.identify(ecflow.detect(scene(), spectra())), "scene="),
        (lambda: ecflow.identify(ecflow.detect(scene(), spectra()), scene=scene() + 0.2), "not the one"),
        (lambda: ecflow.identify(ecflow.detect(scene(), detectors="rx"), scene=scene()), "with find"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(call, words):
    with pytest.raises(EcflowError, match=words):
        call()


@pytest.mark.parametrize("detector", ["osp", "tcimf"])
def test_a_score_that_depends_on_the_other_targets_is_that_of_detect(detector):
    nm = np.linspace(500, 2400, 24)
    cube = make_archive.ground(40, 40, nm, 0)
    targets = np.array([make_archive.mineral(nm), 0.4 + 0.2 * np.sin(nm / 90)])
    cube[4, 20] += 0.5 * (targets[0] - cube[4, 20])
    (score,) = ecflow.search(cube, targets, detectors=[detector])["score"]
    expected = ecflow.detect(cube, targets, detectors=[detector], refits=0)["score"][0, 0, 4, 20]
    assert score == pytest.approx(float(expected), rel=1e-4)
