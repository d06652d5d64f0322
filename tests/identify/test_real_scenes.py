"""The list on real ground, with real spectra. docs/benchmarks.md describes the trials."""

import numpy as np
import pytest
import shapely
from scipy import io

import ecflow
from benchmarks import materials, objects

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("data")]


def test_minerals_are_found_where_they_are_and_nowhere_else():
    absent, found, right = objects.library_trial(ecflow.search, seeds=objects.SEEDS[:2])
    assert absent <= 1 and found >= 0.92 and right >= 0.92


def test_real_panels_are_listed_under_their_own_names():
    found, right = objects.panel_trial(ecflow.search)
    assert found >= 17 and right >= 0.8


def test_one_labelled_object_finds_the_others():
    found, right = objects.labelled_trial(ecflow.search, objects.SCENES[:8])
    assert found >= 0.75 and right >= 0.8
    assert objects.labelled_trial(ecflow.search)[0] >= 0.75


@pytest.mark.parametrize(
    ("rock", "least"),
    [(materials.cuprite_hill, 0.9), (materials.cuprite_regions, 0.75), (materials.drill_core, 0.9)],
)
def test_real_rocks_are_named(rock, least):
    named, wrong = materials.rock_trial(materials.by_search, rock)
    assert named >= least and wrong <= 0.05


def test_towns_and_forests_get_no_exotic_minerals():
    assert materials.stray_share(materials.by_search, objects.USED) <= 0.001


@pytest.mark.parametrize("share", [0.0004, 0.01, 0.034, 0.1, 0.5, 1])
def test_a_clear_mineral_is_named_at_any_share_of_the_scene(share):
    named, wrong = materials.deposit_trial(materials.by_search, objects.LEFT_OUT, share, (1, 2, 3))
    assert named >= 0.95 and wrong <= 0.05


def test_the_whole_library_names_implants_and_no_lake():
    unlikely, found, misnamed = objects.whole_library_trial(seeds=objects.SEEDS[:2])
    assert unlikely <= 3 and found >= 0.8 and misnamed <= 0.04


def test_what_an_empty_list_rules_out_is_listed_when_it_is_there():
    stated, _, listed = objects.ruled_out_trial(objects.USED + objects.LEFT_OUT, objects.SEEDS[:3])
    assert stated >= 0.5 and listed >= 0.95


def test_brown_cloth_is_not_taken_for_dark_green(data):
    scene, cloths = (
        data / "scenes" / "muufl_demo.mat",
        ecflow.open_targets(data / "spectra" / "muufl_tgt_lab.mat"),
    )
    panels = np.argwhere(io.loadmat(scene)["gtImg_sub"])

    def on_brown_panels(table):
        return (np.abs(table[["row", "col"]].to_numpy()[:, None] - panels).max(axis=2) <= 2).any(axis=1)

    table = ecflow.search(scene, cloths)
    # The makers' own image spectrum of pea green cloth is this object's pixel at row 4, column 26.
    assert table["target"][0] == "Pea Green" and table["geometry"][0].contains(shapely.Point(26.5, 4.5))
    assert (
        on_brown_panels(table).any() and table["target"][on_brown_panels(table)].str.contains("Brown").all()
    )
    green, brown = (cloths[cloths["target"].str.contains(name).values] for name in ("Dark Green", "Brown"))
    assert not on_brown_panels(ecflow.search(scene, green, confusers=brown)).any()
