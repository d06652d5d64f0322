import os
import re

import numpy as np
import pandas as pd
import pytest

import ecflow
from ecflow.graph.windows import source_of
from ecflow.model.result import Result
from ecflow.report import page
from ecflow.report.evidence import gather_evidence
from ecflow.report.scene_report import render_report
from ecflow.stages.find.options import FindOptions
from ecflow.stages.pictures import CHIP_SIDE
from ecflow.stages.scene_link import read_surroundings, scene_of
from tests.findings.scenes import PLANTED, TilesScored, planted_cube, planted_file, result_of
from tests.readers import products
from tests.report.browser import chromium

NAME = '</script><img src=x onerror="window.ran=1"> $x^$ {{7*7}}'


@pytest.fixture
def store(tmp_path):
    header, target = planted_file(tmp_path)
    result = ecflow.detect(ecflow.open_scene(header), target, detectors="ec-ftmf")
    ecflow.write(result.assign_coords(target=[NAME]), tmp_path / "s.zarr")
    return tmp_path / "s.zarr"


@pytest.mark.slow
def test_the_page_works_offline_in_a_browser(cli, store, tmp_path):
    assert cli("report", store, "-o", tmp_path / "r.html", "--title", NAME, "--no-identify").status == 0
    with chromium() as browser:
        tab, faults, requests = browser.new_context(offline=True).new_page(), [], []
        tab.on("pageerror", lambda error: faults.append(error))
        tab.on("console", lambda message: faults.append(message.text))
        tab.on("request", lambda request: requests.append(request.url))
        tab.goto((tmp_path / "r.html").as_uri())
        assert tab.title() == tab.inner_text("h1") == tab.inner_text("td:nth-child(2)") == NAME
        assert tab.evaluate("window.ran") is None
        assert tab.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert [tab.locator(part).count() for part in ("img.chip", "img.spectrum", "img.tail")] == [3, 3, 1]

        picture, mark = (
            tab.locator(f".overview {part}").first.bounding_box() for part in ("img", "[href='#hit-2']")
        )
        across, down = (
            (mark[a] + mark[size] / 2 - picture[a]) / picture[size]
            for a, size in (("x", "width"), ("y", "height"))
        )
        assert (int(down * 48), int(across * 56)) == (30, 41)

        columns = tab.locator("td:nth-child(5)")
        assert columns.all_inner_texts() == ["12", "41", "5"]
        for expected in (["5", "12", "41"], ["41", "12", "5"]):
            tab.get_by_role("button", name="col").click()
            assert columns.all_inner_texts() == expected
        tab.uncheck("#marks")
        assert not tab.locator(".overview .mark").first.is_visible()
        tab.set_viewport_size({"width": 400, "height": 800})
        assert tab.evaluate("document.documentElement.scrollWidth") == 400
    assert not faults and [url for url in requests if not url.startswith("data:")] == [
        (tmp_path / "r.html").as_uri()
    ]


@pytest.mark.slow
def test_a_moved_or_changed_scene_is_not_shown_until_it_is_named(cli, store, tmp_path):
    def report(*more):
        done = cli("report", store, "-o", tmp_path / "r.html", "--overwrite", "--top", 1, *more)
        return done, 'class="chip"' in (tmp_path / "r.html").read_text()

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
    assert "--top" in report("--evidence", 3)[0].err
    assert "already exists" in cli("report", store, "-o", tmp_path / "r.html").err


@pytest.mark.filterwarnings("error::ecflow.EcflowWarning")
def test_a_caller_learns_of_a_missing_scene_without_a_warning(store, tmp_path):
    assert render_report(ecflow.open_scores(store), FindOptions(), top=0).missing_scene is None
    os.remove(tmp_path / "scene.hdr")
    missing = render_report(ecflow.open_scores(store), FindOptions(), top=0).missing_scene
    assert "scene.hdr" in missing and "--scene" not in missing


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
    (around,) = read_surroundings(scene, [(30, 41)], CHIP_SIDE)
    seen = gather_evidence(around, scene.bands, result, NAME, estimates)
    np.testing.assert_array_equal(seen.pixel, cube[30, 41])
    np.testing.assert_array_equal(around.values[30 - around.corner[0], 41 - around.corner[1]], cube[30, 41])
    np.testing.assert_allclose(seen.target, target)
    assert np.linalg.norm(seen.pixel - seen.mixture) < 0.15 * np.linalg.norm(seen.pixel - seen.background)


def test_an_unwritten_result_is_detected_once(tmp_path):
    cube, target = planted_cube()
    result = ecflow.detect(cube, target, detectors=["ec-ftmf", "ace"])
    with TilesScored() as tiles:
        ecflow.write_report(result, tmp_path / "r.html", scene=cube, top=0)
    simulated_backgrounds = 2
    assert tiles.count == result["score"].data.npartitions + simulated_backgrounds
    assert (tmp_path / "r.html").read_text().count("plot tail") == 2


def test_of_many_targets_those_found_are_shown(tmp_path, monkeypatch):
    monkeypatch.setattr("ecflow.report.contents.MOST_TARGETS", 1)
    cube, target = planted_cube()
    result = ecflow.detect(cube, [target[::-1], target], detectors="ec-ftmf").assign_coords(
        target=["absent", "there"]
    )
    ecflow.write_report(result, tmp_path / "r.html", scene=cube, top=0)
    assert re.findall("<h3>ec-ftmf · (.*)</h3>", (tmp_path / "r.html").read_text()) == ["there"]


def test_given_detections_and_empty_results(store, tmp_path):
    result = ecflow.open_scores(store)
    ecflow.write_report(result, tmp_path / "one.html", detections=ecflow.find(result, pfa=1e-4)[2:])
    html = (tmp_path / "one.html").read_text()
    assert html.count('class="hit"') == 1 and f'data-key="{list(PLANTED)[2][0]}"' in html and ">1e-4<" in html
    with pytest.raises(ecflow.EcflowError, match="Run find on it"):
        ecflow.write_report(result.isel(y=slice(20)), tmp_path / "no.html", detections=ecflow.find(result))
    with pytest.warns(ecflow.EcflowWarning):
        ecflow.write_report(result_of(np.full((20, 20), np.nan)), tmp_path / "none.html")
    assert "Nothing passed" in (tmp_path / "none.html").read_text()


def test_a_table_links_only_to_pages():
    html = page.table_html(pd.DataFrame({"<a>": ["x", "y"]}), links={"<a>": ['a".html', " JavaScript:f()"]})
    assert re.findall('href="(.*?)"', html) == ["a&#34;.html"] and "&lt;a&gt;" in html
