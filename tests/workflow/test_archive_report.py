"""The report of an output folder, and what runs do with it."""

import re
import shutil

import pandas as pd
import pytest

from ecflow import EcflowWarning, write_archive_report
from tests.report.browser import cells_in, data_in
from tests.workflow.helpers import ROOT, Project, snapshot, write_scene

OLD_PAGE = "<footer>Made by ecflow 1.1.0. This page needs no network.</footer>"
NAME = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("report"), scenes=2)
    target = project.folder / "mineral.csv"
    target.write_text(target.read_text().replace("mineral", NAME))
    (project.folder / "archive" / "<b>broken.hdr").write_text("ENVI\n")
    project.run()
    return project


def test_the_page_stands_alone_and_needs_no_scene(searched, cli, tmp_path, no_compute):
    output = shutil.copytree(searched.output, tmp_path / "results")
    report = tmp_path / "sent" / "my report.html"
    with no_compute():
        write_archive_report(output, report)
    assert [*report.parent.iterdir()] == [report]
    assert not re.search(r"<img|<b>", report.read_text())
    rows = data_in(report)["lists"]["Objects"]
    assert {
        row["cells"]["scene"]: (row["cells"]["row"], row["cells"]["col"]) for row in rows
    } == searched.planted
    assert all(row["chip"] and row["plot"]["labels"]["material"] == NAME for row in rows)
    assert "<b>broken.hdr" in cells_in(report, "Scenes", "error")[-1]
    assert cli("report", output, "-o", report).status == 2


def test_a_lost_store_costs_only_its_own_evidence(searched, tmp_path):
    output = shutil.copytree(searched.output, tmp_path / "copy")
    best = pd.read_parquet(searched.output / "objects.parquet")["scene"][0]
    shutil.rmtree(output / "scenes" / f"{best}.zarr")
    with pytest.warns(EcflowWarning, match=f"{best}: Its pictures and spectra are left out"):
        write_archive_report(output, tmp_path / "report.html", evidence=1)
    assert ["plot" in row for row in data_in(tmp_path / "report.html")["lists"]["Objects"]] == [False, True]


@pytest.mark.parametrize(("release", "title"), [("format-1", "Detections"), ("format-2", "Objects")])
def test_a_folder_of_an_earlier_release_gets_a_whole_page(release, title, tmp_path):
    write_archive_report(ROOT / "tests/release" / release / "finished", tmp_path / "r.html")
    assert [cells_in(tmp_path / "r.html", title, name) for name in ("row", "col")] == [[7], [11]]
    assert data_in(tmp_path / "r.html")["scenes"][0]["shape"] == [24, 20]


def test_an_archive_of_anomalies_has_their_spectra(tmp_path):
    project = Project(tmp_path, scenes=1, targets=[], detect={"detectors": ["rx"]}, find={"pfa": 1e-3})
    project.run()
    write_archive_report(project.output, tmp_path / "r.html")
    best = data_in(tmp_path / "r.html")["lists"]["Objects"][0]
    assert (best["cells"]["row"], best["cells"]["col"]) == project.planted["s0"] and best["plot"]


def test_runs_refresh_their_own_report_and_nothing_else(cli, tmp_path):
    project = Project(tmp_path, scenes=1)
    report, old_pages = project.output / "report.html", project.output / "report-scenes"
    search = "search", project.scene("s0"), "-t", tmp_path / "mineral.csv", "-o", project.output
    old_pages.mkdir(parents=True)
    report.write_text("mine")
    assert "no run made it" in cli(*search).err and report.read_text() == "mine"
    project.run()
    assert report.read_text() == "mine"

    report.write_text(OLD_PAGE)
    (old_pages / "gone.html").write_text(OLD_PAGE)
    (old_pages / "mine.html").write_text("mine")
    write_scene(tmp_path / "archive" / "s1", 1)
    project.run()
    assert set(cells_in(report, "Objects", "scene")) == {"s0", "s1"}
    assert [file.name for file in old_pages.iterdir()] == ["mine.html"]

    report.write_text(edited := report.read_text().replace("mineral", "my name"))
    assert cli(*search).status == 2 and report.read_text() == edited
    assert cli(*search, "--overwrite").status == 0
    assert cells_in(report, "Objects", "scene") == ["s0"]


def test_a_run_without_a_change_writes_no_table_and_no_report(tmp_path):
    project = Project(tmp_path, scenes=1)
    project.run()
    report = project.output / "report.html"
    write_archive_report(project.output, report)
    (project.output / "reviews.csv").write_text("id,verdict\no123,true\n")

    def rewritten():
        before = snapshot(project.output)
        with pytest.warns(EcflowWarning, match="ids are of no object"):
            assert project.run().objects == 1
        changed = {file.name for file, time in snapshot(project.output).items() if before.get(file) != time}
        return changed - {"run.json", "status.csv", "tables.json"}

    assert {"objects.parquet", "report.html"} <= rewritten()
    assert "ids are of no object" in report.read_text()
    assert rewritten() == set()
    (project.output / "sites.gpkg").unlink()
    assert "sites.gpkg" in rewritten()
    project.change(sites={"distance": 5})
    assert {"sites.parquet", "report.html"} <= rewritten()


def test_a_run_that_is_killed_leaves_no_outdated_report(tmp_path):
    project = Project(tmp_path, scenes=1)
    project.run()
    report = project.output / "report.html"
    write_archive_report(project.output, report)
    target = tmp_path / "mineral.csv"
    target.write_text(target.read_text().replace("mineral", "clay"))
    while_searching = set()
    project.run(progress=lambda now: now.activity == "searching" and while_searching.add(report.read_text()))
    (page,) = while_searching
    assert "are being made again" in page and cells_in(report, "Objects", "target") == ["clay"]


def test_a_file_from_an_old_report_undoes_nothing_and_a_typed_one_is_the_whole_truth(tmp_path):
    project = Project(tmp_path, scenes=2)
    project.run()
    first, second = pd.read_parquet(project.output / "objects.parquet")["id"]

    def verdicts_after(*lines):
        (project.output / "reviews.csv").write_text("\n".join(lines))
        project.run()
        return pd.read_parquet(project.output / "objects.parquet")["verdict"].tolist()

    timed, early, late = (
        "id,verdict,note,verdict_time,note_time",
        "2025-01-01T00:00:00.000Z",
        "2025-01-02T00:00:00.000Z",
    )
    assert verdicts_after(timed, f"{first},false,,{late},") == ["false", ""]
    with pytest.warns(EcflowWarning, match="is behind on 1 objects"):
        assert verdicts_after(timed, f"{first},true,,{early},", f"{second},true,,{early},") == [
            "false",
            "true",
        ]
    assert verdicts_after(timed, f"{first},unsure,,{late},", f"{second},,,{late},") == ["unsure", ""]
    assert verdicts_after("id,verdict", f"{second},false") == ["", "false"]
