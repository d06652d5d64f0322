"""Pages and plots that lead with identified objects."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import ecflow
from ecflow.report import labels, plots
from tests.findings.scenes import CENTRES, PATCHES, SPECTRA, two_materials
from tests.report.browser import chromium

NAME = '</script><img src=x onerror="window.ran=1"> $x^$ {{7*7}}'
ROOF = xr.DataArray(
    [SPECTRA["roof"]], {"target": ["roof"], "wavelength": ("band", CENTRES)}, ("target", "band")
)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return two_materials(tmp_path_factory.mktemp("objects"), ("felt", NAME, "absent"), roof=True)


@pytest.fixture(autouse=True)
def drawn(monkeypatch):
    """What each object's plot was given. The tails, which have their own tests, are left out for speed."""
    calls, draw = [], plots.object_figure
    monkeypatch.setattr(plots, "object_figure", lambda *given: calls.append(given) or draw(*given))
    monkeypatch.setattr("ecflow.report.scene_report.ideal_tails", lambda _: {})
    monkeypatch.setattr(plots, "tail_figure", lambda *_: Figure())
    return calls


def page_of(store, folder, **options):
    ecflow.write_report(ecflow.open_scores(store), folder / "r.html", overwrite=True, **options)
    return (folder / "r.html").read_text()


@pytest.mark.slow
def test_outlines_labels_and_filters_in_a_browser(store, tmp_path):
    page_of(store, tmp_path, confusers=ROOF)
    with chromium() as browser:
        tab, faults = browser.new_context(offline=True).new_page(), []
        tab.on("pageerror", lambda error: faults.append(error))
        tab.on("console", lambda message: faults.append(message.text))
        tab.goto((tmp_path / "r.html").as_uri())
        assert tab.locator("h2").all_inner_texts()[:3] == ["Objects", "Evidence", "Detections"]
        assert tab.evaluate("window.ran") is None and NAME in tab.inner_text(".materials")
        names = tab.locator(".hit h3").evaluate_all("all => all.map(one => one.lastChild.textContent.trim())")
        inside = """([row, col]) => {
            const {x, y, width} = document.querySelector(".outlines image").getBBox(), side = width / 72;
            const point = new DOMPoint(x + (col + 0.5) * side, y + (row + 0.5) * side);
            const paths = [...document.querySelectorAll(".outlines .shade")].reverse();
            return paths.findIndex(path => path.isPointInFill(point));
        }"""
        for name, (rows, columns) in PATCHES:
            for corner in ([rows.start, columns.start], [rows.stop - 1, columns.stop - 1]):
                assert (rank := tab.evaluate(inside, corner)) >= 0
                assert names[rank] == name.replace("tarp", NAME)
            assert tab.evaluate(inside, [rows.stop, columns.start]) == -1

        parts = (".outlines .outline", ".outlines .label", "#objects > .scroll tbody tr", ".hit")
        assert [tab.locator(f"{part}:visible").count() for part in parts] == [3] * 4
        tab.get_by_label("felt").uncheck()
        assert [tab.locator(f"{part}:visible").count() for part in parts] == [1] * 4
        tab.click(".outlines .label:visible")
        assert NAME in tab.inner_text(".hit:target")
        reason = tab.get_by_text("the confuser 'roof' explains it better")
        assert not reason.is_visible()
        tab.click("#rejected summary")
        assert reason.is_visible()
        tab.set_viewport_size({"width": 400, "height": 800})
        assert tab.evaluate("document.documentElement.scrollWidth") == 400
    assert not faults


def test_the_evidence_draws_the_material_and_a_confuser_that_came_second(store, tmp_path, drawn):
    table = ecflow.identify(ecflow.open_scores(store), confusers=ROOF)
    felt = table[table["target"] == "felt"][:1]
    page_of(store, tmp_path, detections=felt)
    seen, _, _, runner_up = drawn[-1]
    np.testing.assert_allclose(seen.runner_up, SPECTRA[runner_up], rtol=1e-5)
    np.testing.assert_allclose(seen.ground, 0.3, atol=0.02)
    np.testing.assert_allclose(seen.model, 0.4 * 0.3 + 0.6 * SPECTRA["felt"], atol=0.02)
    assert 3 * np.linalg.norm(seen.pixel - seen.model) < np.linalg.norm(seen.pixel - seen.runner_up_model)


def test_an_empty_list_says_what_it_rules_out(store, tmp_path):
    result = ecflow.open_scores(store).sel(target=["absent"])
    table = ecflow.identify(result)
    ecflow.write_report(result, tmp_path / "r.html")
    html = " ".join((tmp_path / "r.html").read_text().split())
    share = re.search(r"No object was found.</strong> absent would be listed from about ([\d.]+)%", html)
    assert float(share[1]) == pytest.approx(100 * table.attrs["smallest_fractions"]["absent"], rel=0.05)


def test_tables_of_another_result_are_refused(store, tmp_path):
    table = ecflow.identify(ecflow.open_scores(store))
    for wrong, words in (
        (table.assign(row=99), "outside this scene"),
        (table.drop(columns="target"), "lack the columns target"),
    ):
        with pytest.raises(ecflow.EcflowError, match=words):
            page_of(store, tmp_path, detections=wrong)
    table.to_csv(tmp_path / "t.csv")
    assert page_of(store, tmp_path, detections=pd.read_csv(tmp_path / "t.csv"), top=0).count(
        'class="label"'
    ) == len(table)


@pytest.mark.filterwarnings("ignore::ecflow.EcflowWarning")
def test_wrong_scores_head_the_page(store, tmp_path):
    result = ecflow.detect(
        ecflow.open_scene(store.parent / "scene.hdr"), SPECTRA["felt"] * 1e4, detectors="mf", rescale=False
    ).assign(mismatch=("target", [1]))  # as the release stored it
    ecflow.write_report(result, tmp_path / "r.html", top=0)
    assert re.search(
        r'<main>\s*<p class="note wrong".*?not on the scale', (tmp_path / "r.html").read_text(), re.S
    )


def test_of_a_large_library_only_the_maps_shown_are_searched(store, tmp_path, monkeypatch):
    monkeypatch.setattr("ecflow.report.scene_report.MOST_TARGETS_SEARCHED", 2)
    monkeypatch.setattr("ecflow.report.scene_report.MOST_TARGETS", 2)
    assert "Only the maps of the 2 targets" in page_of(store, tmp_path, top=0)


@pytest.mark.slow
def test_the_page_of_a_search_of_one_scene_shows_its_objects(cli, store, tmp_path, drawn):
    for file, names in (("t.csv", ["felt"]), ("c.csv", ["roof"])):
        pd.DataFrame({"wavelength": CENTRES} | {n: SPECTRA[n] for n in names}).to_csv(
            tmp_path / file, index=False
        )
    files = "-t", tmp_path / "t.csv", "--confusers", tmp_path / "c.csv", "-o", tmp_path / "out"
    assert cli("search", store.parent / "scene.hdr", *files).status == 0
    assert (tmp_path / "out" / "report.html").read_text().count('class="label"') == len(drawn) == 2
    np.testing.assert_allclose(drawn[0][2].spectrum, SPECTRA["roof"], atol=1e-4)


def test_labels_never_overprint_however_crowded():
    centres = np.random.default_rng(0).normal([30, 300], 25, (300, 2)).clip(5)
    numbers = list(range(1, 301))
    places = labels.place_labels(np.hstack([centres - 4, centres + 4]), numbers, (900, 660))
    assert (places > 0).all() and (places < [900, 660]).all()
    for one, other in itertools.combinations(range(300), 2):
        across, down = np.abs(places[one] - places[other])
        assert down >= labels.HEIGHT or 2 * across >= labels.width_of(one + 1) + labels.width_of(other + 1)


@pytest.mark.parametrize(
    ("wavelengths", "pieces"),
    [
        (CENTRES, [23, 15]),
        (CENTRES[::-1], [23, 15]),
        (np.r_[400:700:3, 700:900:10], [120]),  # a coarser spectrometer
        (np.r_[400:700:10, 681:900:10], [52]),  # two that overlap
    ],
)
def test_no_line_crosses_a_gap_in_the_bands(wavelengths, pieces):
    _, values = plots.with_gaps(wavelengths.astype(float), np.ones(len(wavelengths)))
    assert [len(list(run)) for known, run in itertools.groupby(np.isfinite(values)) if known] == pieces


def test_notebook_plots_outline_objects(store):
    result = ecflow.open_scores(store)
    table = ecflow.identify(result, confusers=ROOF, rejected=True)
    expected = sorted((c.start - 0.5, r.start - 0.5, c.stop - 0.5, r.stop - 0.5) for _, (r, c) in PATCHES)
    for plot in (result.ecflow.plot_rgb, result.ecflow.plot_scores):
        ax = plot(detections=table, ax=Figure().subplots())
        assert sorted((*line.get_xydata().min(0), *line.get_xydata().max(0)) for line in ax.lines) == expected
        assert len({line.get_color() for line in ax.lines}) == 2 and len(ax.texts) == 3
