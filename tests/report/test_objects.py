"""Pages and plots that lead with identified objects."""

import itertools

import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import ecflow
from ecflow.cli.objects import print_objects
from ecflow.model.objects import FIRST_COLUMNS
from ecflow.report.columns import COLUMNS
from ecflow.report.panels import along, band_axis
from ecflow.stages.identify import table as solids
from ecflow.stages.plumes import table as plumes
from tests.findings.scenes import CENTRES, PATCHES, SPECTRA, two_materials
from tests.report.browser import cells_in, curve_in, data_in, pixels_in

NAME = '</script><img src=x onerror="window.ran=1"> $x^$ {{7*7}}'
ROOF = xr.DataArray(
    [SPECTRA["roof"]], {"target": ["roof"], "wavelength": ("band", CENTRES)}, ("target", "band")
)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return two_materials(tmp_path_factory.mktemp("objects"), ("felt", NAME, "absent"), roof=True)


def page_of(store, folder, **options):
    ecflow.write_report(ecflow.open_scores(store), folder / "r.html", overwrite=True, **options)
    return data_in(folder / "r.html")


def outlines_in(data):
    return sorted(sorted(pixels_in(data, row)) for row in data["lists"]["Objects"])


OUTLINES = sorted(
    [*itertools.product(range(r.start, r.stop), range(c.start, c.stop))] for _, (r, c) in PATCHES
)


def test_a_page_has_each_outline_and_what_was_rejected(store, tmp_path):
    data = page_of(store, tmp_path, confusers=ROOF)
    assert outlines_in(data) == OUTLINES
    assert "the confuser 'roof' explains it better" in cells_in(tmp_path / "r.html", "Rejected", "reason")
    assert cells_in(tmp_path / "r.html", "Not found", "target") == ["absent"]


def test_every_column_of_a_search_is_explained():
    assert {*FIRST_COLUMNS, *solids.MEASURES, *plumes.MEASURES, "time", "site", "change"} <= COLUMNS.keys()


def test_a_filtered_table_keeps_its_numbers_colours_and_evidence(store, tmp_path, no_compute):
    table = ecflow.identify(ecflow.open_scores(store), confusers=ROOF)
    last = table[table["target"] == "felt"][-1:]
    with no_compute():
        ecflow.write_report(table, tmp_path / "all.html")
        ecflow.write_report(last, tmp_path / "one.html")
        left, right = last.ecflow.plot_evidence(last["id"].item(), axes=Figure().subplots(1, 2))
    data = data_in(tmp_path / "one.html")
    (row,) = data["lists"]["Objects"]
    assert row["cells"]["number"] == last.index[0] + 1 > 1
    assert dict(data["colours"])["felt"] == dict(data_in(tmp_path / "all.html")["colours"])["felt"]

    runner_up = last["runner_up"].item()
    bands = band_axis(CENTRES, len(CENTRES))[1]
    (_, spectra, _), (_, fitted, _) = row["plot"]["panels"]
    for part, expected in {"material": SPECTRA["felt"], "runner_up": SPECTRA[runner_up]}.items():
        np.testing.assert_allclose(curve_in(data, spectra[part]), along(bands, expected), atol=1e-3)
    added = along(bands, 0.6 * (SPECTRA["felt"] - 0.3))
    np.testing.assert_allclose(curve_in(data, fitted["material"]), added, atol=0.03)
    drawn = {line.get_label(): line.get_ydata() for line in right.lines}
    np.testing.assert_allclose(drawn["felt"], curve_in(data, fitted["material"]), atol=1e-3)
    assert f"runner-up: {runner_up}" in drawn
    assert left.get_title("left").startswith(f"{row['cells']['number']}. felt")
    with pytest.raises(ecflow.EcflowError, match="has no object"):
        last.ecflow.plot_evidence(table["id"][0])


def test_the_warnings_of_a_search_in_python_are_on_its_page(store, tmp_path):
    with pytest.warns(ecflow.EcflowWarning, match="multiplied by 0.01") as shown:
        table = ecflow.search(store.parent / "scene.hdr", 100 * SPECTRA["absent"])
    ecflow.write_report(table, tmp_path / "r.html")
    data = data_in(tmp_path / "r.html")
    assert [text for level, text, _ in data["messages"] if level == "warning"] == [
        str(own.message) for own in shown
    ]
    (smallest,) = table.attrs["smallest_fractions"].values()
    assert f"would be listed from about {smallest:.1%} of a pixel" in " ".join(data["summary"])


def test_a_table_from_a_file_gets_a_whole_page_and_with_its_scene_spectra(store, tmp_path):
    ecflow.write_detections(ecflow.identify(ecflow.open_scores(store), confusers=ROOF), tmp_path / "t.gpkg")
    table = geopandas.read_file(tmp_path / "t.gpkg")
    for scene in (None, store.parent / "scene.hdr"):
        ecflow.write_report(table, tmp_path / "r.html", scene=scene, overwrite=True)
        data = data_in(tmp_path / "r.html")
        assert outlines_in(data) == OUTLINES
        assert ("plot" in data["lists"]["Objects"][0]) == bool(scene)
    with pytest.raises(ecflow.EcflowError, match="has no spectra"):
        table.ecflow.plot_evidence(table["id"][0])

    # The rows of two scenes lie on no one grid.
    far = table.assign(id=table["id"] + "2", lon=table["lon"] + 1, geometry=table.translate(1))
    ecflow.write_report(pd.concat([table, far]), tmp_path / "two.html")
    data = data_in(tmp_path / "two.html")
    wests = [data["scenes"][row["scene"]]["corners"][0][0] for row in data["lists"]["Objects"]]
    np.testing.assert_allclose(wests, cells_in(tmp_path / "two.html", "Objects", "lon"), atol=0.03)


def test_tables_of_another_result_are_refused(store, tmp_path):
    table = ecflow.identify(ecflow.open_scores(store))
    for wrong, words in (
        (table.assign(row=99), "outside this scene"),
        (table.drop(columns="target"), "lack the columns target"),
    ):
        with pytest.raises(ecflow.EcflowError, match=words):
            page_of(store, tmp_path, detections=wrong)
    table.to_csv(tmp_path / "t.csv")
    assert len(
        page_of(store, tmp_path, detections=pd.read_csv(tmp_path / "t.csv"))["lists"]["Objects"]
    ) == len(table)


@pytest.mark.filterwarnings("ignore::ecflow.EcflowWarning")
def test_wrong_scores_head_the_page(store, tmp_path):
    result = ecflow.detect(
        ecflow.open_scene(store.parent / "scene.hdr"), SPECTRA["felt"] * 1e4, detectors="mf", rescale=False
    ).assign(mismatch=("target", [1]))  # as the release stored it
    ecflow.write_report(result, tmp_path / "r.html")
    level, text, _ = data_in(tmp_path / "r.html")["messages"][0]
    assert level == "wrong" and "not on the scale" in text


def test_long_names_stay_distinct_in_the_terminal(capsys):
    names = [
        f"Montmorillonite {part} from the collection, measured by ASD"
        for part in ("white CM20", "white CM26")
    ]
    print_objects(pd.DataFrame({"target": names[:1], "row": 1, "col": 2, "runner_up": names[1:]}))
    out = capsys.readouterr().out
    assert "CM20" in out and "CM26" in out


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
    values = along(band_axis(wavelengths, len(wavelengths))[1], np.ones(len(wavelengths)))
    assert [len(list(run)) for known, run in itertools.groupby(np.isfinite(values)) if known] == pieces


def test_notebook_plots_outline_objects(store):
    result = ecflow.open_scores(store)
    table = ecflow.identify(result, confusers=ROOF, rejected=True)
    expected = sorted((c.start - 0.5, r.start - 0.5, c.stop - 0.5, r.stop - 0.5) for _, (r, c) in PATCHES)
    for plot in (result.ecflow.plot_rgb, result.ecflow.plot_scores):
        ax = plot(detections=table, ax=Figure().subplots())
        assert sorted((*line.get_xydata().min(0), *line.get_xydata().max(0)) for line in ax.lines) == expected
        assert len({line.get_color() for line in ax.lines}) == 2 and {
            text.get_text() for text in ax.texts
        } == {*"123"}
