"""What a reader does with a report, in each real browser."""

import contextlib
import io
import math
import shutil

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import ecflow
from tests.report.browser import data_in, eventually, tabs_in
from tests.report.scenes import crowded, with_deposit
from tests.workflow.helpers import SHAPE, Project
from workflows.make_archive import ground, mineral, write_emit, write_envi, write_spectrum

pytestmark = pytest.mark.slow
NAME = '</script><img src=x onerror="window.ran=1"> $x^$ {7*7}'
NOTE = '=1+1, "<b>"'
NM = np.linspace(500, 2400, 24)


@pytest.fixture(scope="module")
def crowd(tmp_path_factory):
    table, colours = crowded(2400)
    ecflow.write_report(table, page := tmp_path_factory.mktemp("crowd") / "report.html", title=NAME)
    return page, table, colours


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """Six objects in Nevada, the best of which a later scene sees again, and a faint one in Australia."""
    project = Project(tmp_path_factory.mktemp("archive"), scenes=0, detect={"detectors": ["ace"]})
    for number, (west, north, shares) in enumerate(
        [(-117, 37, np.linspace(0.7, 0.45, 6)), (-117, 37, [0.3]), (130, -25, [0.2])]
    ):
        cube = ground(*SHAPE, NM, number)
        for at, share in enumerate(shares):
            cube[10 + 6 * at, 30] += share * (mineral(NM) - cube[10 + 6 * at, 30])
        write_emit(
            project.folder / f"EMIT_L2A_RFL_001_20240704T190000_2418613_00{number}.nc", cube, NM, west, north
        )
    project.change(scenes={"path": "*.nc", "cloud_mask": False}).run()
    return project.output


@pytest.fixture
def searched(archive, tmp_path):
    """A copy of the project, with a report that its runs refresh."""
    shutil.copytree(archive.parent, tmp_path, dirs_exist_ok=True)
    ecflow.write_archive_report(tmp_path / "results", tmp_path / "results/report.html")
    return tmp_path / "results"


def run_again(output):
    ecflow.run_workflow(output.parent / "workflow.yaml")
    return pd.read_parquet(output / "objects.parquet")["verdict"].tolist()[:4]


def test_a_rare_material_zooms_to_true_pixels_and_has_its_evidence(new_tab, crowd):
    page, table, colours = crowd
    tab = new_tab().open(page)
    assert tab.text("h1") == NAME and tab.evaluate("window.ran") is None
    assert "2,000 rows of 2,400: the best of each material" in tab.text("#about-list")
    tab.click('#materials [value="rare"]').keys("j", "ArrowDown", "z")
    assert tab.column("#") == [str(number) for number in range(2396, 2401)]
    assert tab.text("#evidence h2") == "2398rare"
    assert tab.texts(".legend span") == ["pixel", "rare", "runner-up: mineral 1", "ground"]
    assert tab.evaluate("document.querySelectorAll('#plots .curve').length") == 7

    # Odd rows and columns are those that a thinned picture lacks.
    row, col = table[["row", "col"]].iloc[2397]
    offsets = np.mgrid[2:9, -8:-1].reshape(2, -1)
    true = (np.clip((colours[row + offsets[0], col + offsets[1]] - 0.01) / 0.98, 0, 1) ** 0.75 * 255).round()

    def shown():
        canvas = tab.canvas()
        side = 0.96 * len(canvas) / 31
        y, x = (np.array(canvas.shape[:2])[:, None] / 2 + side * offsets).astype(int)
        return canvas[y, x, :3]

    # A label or two may lie over some.
    eventually(lambda: np.mean(np.abs(shown() - true).max(axis=1) <= 2) > 0.85)
    assert tab.keys("k").click("#map").text("#evidence h2") == "2398rare"
    assert tab.open().text("#evidence h2") == "2398rare" and len(tab.column("#")) == 5


def test_the_table_sorts_and_the_page_fits_a_phone(new_tab, crowd):
    tab = new_tab().open(crowd[0])
    at = tab.texts("th").index("fraction (%)") + 1
    tab.click(f"th:nth-child({at}) button").click(f"th:nth-child({at}) button").click("#later")
    fractions = sorted(
        (row["cells"]["fraction"] for row in data_in(crowd[0])["lists"]["Objects"]), reverse=True
    )
    np.testing.assert_allclose(
        np.array(tab.column("fraction (%)"), float) / 100, fractions[100:200], atol=6e-4
    )
    assert [term.partition(" (")[0] for term in tab.texts("#columns dt")] == [
        heading.strip(" ▼").partition(" (")[0] for heading in tab.texts("th")
    ]
    tab.resize(390, 800)
    tab.settle().settle()
    assert tab.evaluate("document.documentElement.scrollWidth") <= 390
    sizes = """[...document.querySelectorAll(".viewer *")].map(one =>
        parseFloat(getComputedStyle(one).fontSize) * (one.getScreenCTM?.()?.a ?? 1))"""
    assert min(tab.evaluate(sizes)) >= 12


def test_a_deposit_has_its_layer_and_its_absorptions(new_tab, tmp_path):
    table, mask = with_deposit()
    ecflow.write_report(table, tmp_path / "r.html")
    tab = new_tab().open(tmp_path / "r.html")
    assert tab.texts("#plots figcaption") == ["Spectra", "Over the continuum, as fitted"]
    drawn = "[...document.querySelectorAll('svg')[1].querySelectorAll('.absorption, .curve.pixel')]"
    (left, width), (start, whole) = tab.evaluate(
        f"{drawn}.map(one => [one.getBBox().x, one.getBBox().width])"
    )
    assert 2000 + 450 * np.array([left - start, left + width - start]) / whole == pytest.approx(
        [2150, 2250], abs=1
    )
    assert tab.column("novelty") == ["<b>high", "low"]

    tab.keys("j")
    assert tab.texts(".legend span") == ["pixel", "ground"]
    canvas = tab.canvas()
    scale = 0.96 * len(canvas) / len(mask)
    y, x = (
        (np.indices(mask.shape) + 0.5 - np.reshape(mask.shape, (2, 1, 1)) / 2) * scale
        + np.reshape(canvas.shape[:2], (2, 1, 1)) / 2
    ).astype(int)
    assert np.mean((canvas[y, x, 3] > 150) == mask) > 0.85
    assert tab.click('#materials [value="anomaly"]').canvas()[y, x, 3].mean() < 100
    tab.click('#materials [value="anomaly"]').click('#tabs [value="Not found"]')
    assert tab.column("listed from (%)") == ["The list rules nothing out.", "25"]


def test_a_copy_of_an_archives_page_leads_from_a_dot_to_its_evidence(new_tab, searched, tmp_path):
    tab = new_tab().open(shutil.copy(searched / "report.html", tmp_path / "sent.html"))
    shutil.rmtree(searched)
    tab.keys(*"jjjj", "z", "k").click("#map")
    assert tab.text("#evidence h2") == "5mineral" and tab.texts("tr[aria-selected=true] td")[0] == "5"
    assert len(tab.texts("#plots figure")) == 2
    eventually(lambda: len(np.unique(tab.canvas("#chip")[..., 1])) > 50)
    tab.keys(*"jjj")
    assert tab.text("#caption").startswith("1 of 8 are in view")


def test_no_order_of_tabs_and_runs_loses_a_verdict(new_tab, searched):
    page, reviews = searched / "report.html", searched / "reviews.csv"
    first = new_tab().open(page).keys("t", "j", "f", "n", *NOTE, "Enter")
    first.save(reviews)
    assert pd.read_csv(reviews)["note"].tolist()[1] == f"'{NOTE}"
    assert run_again(searched) == ["true", "false", "", ""]
    second = new_tab().open(page)
    assert second.column("verdict")[:3] == ["✓ true", "✗ false", ""] and not second.text("#saving")
    assert second.column("note")[1] == NOTE
    first.keys("j", "u").save(reviews)
    assert run_again(searched) == ["true", "false", "unsure", ""]

    # A change after saving outlasts the run, which takes in only what was saved.
    first.open().keys("k", "k", "f")
    assert run_again(searched)[0] == "true"
    assert first.open().column("verdict")[:2] == ["✗ falsein browser", "✗ false"]
    assert 'The results hold "true"' in first.text("#review output")

    # The download stays where it fell.
    first.save(searched.parent / "downloaded.csv")
    assert run_again(searched)[0] == "true"
    advice = first.open().text("#saving")
    assert "These results lack your marks on 1 object" in advice and str(reviews) in advice
    shutil.copy(searched.parent / "downloaded.csv", reviews)
    assert run_again(searched)[0] == "false" and not first.open().text("#saving")

    # A later change in a spreadsheet wins over the browser's memory.
    reviews.write_text(reviews.read_text("utf-8").replace('"unsure"', "TRUE"), "utf-8")
    assert run_again(searched)[2] == "true"
    assert first.open().column("verdict")[2] == "✓ true"


def test_an_older_copy_undoes_nothing(new_tab, browser, searched, tmp_path):
    page, reviews = searched / "report.html", searched / "reviews.csv"
    tab = new_tab().open(page).keys("t")
    tab.save(reviews)
    run_again(searched)
    older = shutil.copy(page, tmp_path / "older.html")
    tab.open().keys("f", "j", "t").save(reviews)
    assert run_again(searched) == ["false", "true", "", ""]

    # Firefox gives each file its own storage, so there the copy knows nothing of the later marks.
    copy = new_tab().open(older)
    assert copy.column("verdict")[0] == ("✓ true" if browser == "firefox" else "✗ falsein browser")
    copy.keys("j", "n", "x", "Enter", "j", "u").save(reviews)
    with (
        pytest.warns(ecflow.EcflowWarning, match="is behind")
        if browser == "firefox"
        else contextlib.nullcontext()
    ):
        assert run_again(searched) == ["false", "true", "unsure", ""]
    tab.raise_it()
    assert (
        tab.open().column("verdict")[:3] == ["✗ false", "✓ true", "? unsure"] and tab.column("note")[1] == "x"
    )


def test_sites_follow_their_objects_and_a_mark_follows_a_new_id(new_tab, searched):
    tab = new_tab().open(searched / "report.html").keys("t")
    assert tab.click('#tabs [value="Sites"]').column("verdict")[0] == "✓ truein browser"
    tab.click("#sightings button:not([aria-pressed=true])").keys("f")
    assert tab.text("#evidence h2") == "7mineral" and tab.column("verdict")[0] == "± mixedin browser"

    workflow = searched.parent / "workflow.yaml"
    workflow.write_text(workflow.read_text() + "identify: {groups: {clay: [mineral]}}\n")
    assert run_again(searched)[0] == ""
    tab.open().save(searched / "reviews.csv")
    assert run_again(searched)[0] == "true"
    assert pd.read_parquet(searched / "sites.parquet").loc[0, ["target", "verdict"]].tolist() == [
        "clay",
        "mixed",
    ]


def test_a_search_for_something_absent_says_what_was_rejected_and_assumed(new_tab, cli, tmp_path):
    cube = ground(*SHAPE, NM, 0)
    cube[20, 20] += 0.4 * (mineral(NM) + 0.5 * np.sin(NM / 37) - cube[20, 20])
    write_envi(tmp_path / "scene", cube, NM, None, None)
    write_spectrum(tmp_path / "t.csv", "absent", NM, 100 * mineral(NM))
    done = cli("search", tmp_path / "scene.hdr", "-t", tmp_path / "t.csv", "-o", tmp_path / "out")
    assert "multiplied by 0.01" in done.err
    tab = new_tab().open(tmp_path / "out/report.html")
    assert "No objects were found" in tab.text("#summary") and "absent would be listed from" in tab.text(
        "#summary"
    )
    assert "multiplied by 0.01" in tab.text("#messages")
    assert tab.texts("#remarks p") == [f"Rejected: {tab.column('reason')[0]}."] and tab.column("#")[0] == "R1"
    assert len(tab.texts("#plots figure")) == 2


def test_a_base_map_loads_only_when_chosen_and_lies_under_the_right_place(searched):
    best = pd.read_parquet(searched / "objects.parquet").iloc[0]
    asked = []

    def answer(route):
        """In the browser itself. Each pixel's red and green are its column and row in the tile."""
        asked.append(route.request.url)
        rows, columns = np.indices((256, 256), np.uint8)
        Image.fromarray(np.dstack([columns, rows, 0 * rows])).save(tile := io.BytesIO(), "png")
        route.fulfill(body=tile.getvalue(), content_type="image/png") if len(asked) < 200 else route.abort()

    ecflow.write_archive_report(searched, searched / "report.html", evidence=0, overwrite=True)
    for address, credit in data_in(searched / "report.html")["baseMaps"].values():
        assert address.endswith("/{z}/{y}/{x}") and credit.startswith("Powered by Esri") and "USGS" in credit
    with tabs_in("chromium") as new_tab:
        tab = new_tab()
        tab.page.route("http*://**/*", answer)
        tab.open(searched / "report.html").keys("z")
        assert asked == []
        tab.page.select_option("#base-map", "own")
        tab.page.fill("#tiles", "http://127.0.0.1:9/{z}/{x}/{y}.png")
        with tab.page.expect_response("**/*.png"):
            tab.page.press("#tiles", "Enter")
        count = 2 ** int(asked[0].split("/")[3])
        down = (1 - math.log(math.tan(math.pi / 4 + math.radians(best["lat"]) / 2)) / math.pi) / 2 * count
        assert any(f"/{int((best['lon'] + 180) / 360 * count)}/{int(down)}.png" in url for url in asked)

        def misses():
            """Far to the side of the object, on its parallel."""
            screen = np.asarray(Image.open(io.BytesIO(tab.page.locator("#map").screenshot())))
            return abs(int(screen[len(screen) // 2, 150, 1]) - down % 1 * 256)

        eventually(lambda: misses() < 3)
        asked += [""] * 200
        tab.click("#zoom-out")
        eventually(lambda: "cannot be loaded" in tab.text("#caption"))
