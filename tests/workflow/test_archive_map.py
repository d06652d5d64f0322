"""The archive's page in a real browser: its map, its tables, and marking objects."""

import io
import math
import re
import shutil

import pandas as pd
import pytest
from PIL import Image

import ecflow
from tests.report.browser import chromium
from tests.workflow.helpers import SHAPE, Project
from tests.workflow.test_findings import NM
from workflows.make_archive import ground, mineral, write_emit

pytestmark = pytest.mark.slow
LONG = "EMIT_L2A_RFL_001_20240704T190000_2418613_00"
NOTE = '=1+1, "</script><img src=x onerror=alert(1)>" é'


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    """Two sightings at one place in Nevada, and a fainter object in Australia."""
    project = Project(tmp_path_factory.mktemp("map"), scenes=0, detect={"detectors": ["ace"]})
    for number, (west, north, share) in enumerate([(-117, 37, 0.6), (-117, 37, 0.4), (130, -25, 0.2)]):
        cube = ground(*SHAPE, NM, number)
        cube[10, 30] += share * (mineral(NM) - cube[10, 30])
        write_emit(project.folder / f"{LONG}{number}.nc", cube, NM, west, north)
    project.change(scenes={"path": "*.nc", "cloud_mask": False}).run()
    return project


@pytest.fixture
def opened(searched, tmp_path):
    """Gives a function that opens the report. No request leaves the browser: each is noted, and answered in it."""
    tile = io.BytesIO()
    Image.new("RGB", (256, 256), "green").save(tile, "png")

    def answer(route):
        page.asked.append(route.request.url)
        route.fulfill(body=tile.getvalue(), content_type="image/png") if page.is_online else route.abort()

    def open_report():
        ecflow.write_archive_report(searched.output, tmp_path / "report.html", evidence=0, overwrite=True)
        page.goto((tmp_path / "report.html").as_uri())
        return page

    with chromium() as browser:
        page, faults = browser.new_context(offline=True).new_page(), []
        page.asked, page.is_online = [], True
        page.on("pageerror", lambda error: faults.append(error))
        page.route("http*://**/*", answer)
        yield open_report
    assert not faults


def middle(box):
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def test_the_map_opens_on_the_best_hit_which_lies_on_top_and_on_its_pixel(opened, searched):
    page, best = opened(), pd.read_parquet(searched.output / "objects.parquet").iloc[0]
    assert page.inner_text("#in-view") == "2 of 3 hits are in view."
    x, y = middle(page.locator(f'[data-id="{best["id"]}"] circle').bounding_box())
    assert page.evaluate(f"document.elementFromPoint({x}, {y}).parentNode.dataset.id") == best["id"]
    picture = page.locator("#pictures image").last.bounding_box()
    assert picture["height"] > 300
    assert (x - picture["x"]) / picture["width"] * SHAPE[1] == pytest.approx(30.5, abs=0.2)
    assert (y - picture["y"]) / picture["height"] * SHAPE[0] == pytest.approx(10.5, abs=0.2)
    page.click("#zoom-hits")
    assert page.inner_text("#in-view") == ""

    for width in (1600, 1100, 420):
        page.set_viewport_size({"width": width, "height": 800})
        page.locator("#detections details").evaluate("details => details.open = true")
        page.wait_for_function(
            "() => [document.body, ...document.querySelectorAll('.scroll')].every(e => e.scrollWidth <= e.clientWidth)"
        )
    assert page.asked == []


def test_a_base_map_loads_only_when_chosen_and_lies_under_the_right_place(opened, searched):
    page, best = opened(), pd.read_parquet(searched.output / "objects.parquet").iloc[0]
    page.select_option("#base-map", "own")
    page.fill("#tile-address", "http://127.0.0.1:9999/{z}/{x}/{y}.png")
    with page.expect_response("**/*.png"):
        page.press("#tile-address", "Enter")
    zoom = int(page.asked[0].split("/")[3])
    across = (best["lon"] + 180) / 360 * 2**zoom
    down = (1 - math.log(math.tan(math.pi / 4 + math.radians(best["lat"]) / 2)) / math.pi) / 2 * 2**zoom
    tile = page.locator(f'#tiles [href$="/{zoom}/{int(across)}/{int(down)}.png"]').bounding_box()
    expected = tile["x"] + across % 1 * tile["width"], tile["y"] + down % 1 * tile["height"]
    assert middle(page.locator(f'[data-id="{best["id"]}"] circle').bounding_box()) == pytest.approx(
        expected, abs=1.5
    )

    page.is_online = False
    page.click("#zoom-out")
    page.get_by_text("The base map cannot be loaded").wait_for()
    page.select_option("#base-map", "")
    assert page.locator("#tiles image").count() == 0


def test_esris_maps_are_credited_as_their_terms_ask(searched, tmp_path):
    ecflow.write_archive_report(searched.output, tmp_path / "report.html", evidence=0)
    offered = re.findall(r'<option value="(.+?)" data-credit="(.+?)"', (tmp_path / "report.html").read_text())
    assert len(offered) == 2
    for address, credit in offered:
        assert address.endswith("/{z}/{y}/{x}")
        assert credit.startswith("Powered by Esri") and "USGS" in credit


def test_marks_are_saved_and_come_back_through_a_run(opened, searched):
    page, reviews = opened(), searched.output / "reviews.csv"
    rows = page.locator("#objects tbody tr")
    rows.nth(0).get_by_label("true").click()
    rows.nth(2).get_by_label("false").click()
    rows.nth(2).get_by_label("note").fill(NOTE)
    page.reload()
    assert page.inner_text("#reviews output") == "2 not saved"
    with page.expect_download() as download:
        page.click("#reviews button")
    assert download.value.suggested_filename == "reviews.csv"
    shutil.copy(download.value.path(), reviews)
    assert pd.read_csv(reviews)["note"][1] == f"'{NOTE}"

    searched.run()
    objects = pd.read_parquet(searched.output / "objects.parquet")
    assert objects[["verdict", "note"]].values.tolist() == [["true", ""], ["", ""], ["false", NOTE]]

    # A later change in a spreadsheet wins over the browser's memory, and a row of no shown object is kept.
    reviews.write_text(reviews.read_text("utf-8").replace('"true"', "FALSE") + "o123,true,\n", "utf-8")
    opened()
    assert rows.nth(0).get_by_label("false").get_attribute("aria-pressed") == "true"
    assert rows.nth(2).get_by_label("note").input_value() == NOTE
    with page.expect_download() as download:
        page.click("#reviews button")
    assert pd.read_csv(download.value.path())["id"].tolist() == [*objects["id"][[0, 2]], "o123"]
