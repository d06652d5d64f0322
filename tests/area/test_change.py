"""A site changes only if its material, measured at that place, does."""

import re

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

import ecflow
from benchmarks.area import with_noise
from ecflow import EcflowWarning
from ecflow.stages.sites import change
from ecflow.workflow.results import looks
from tests.area.test_mosaic import NM, NORTH, WEST, write_tile
from tests.area.test_stacks import TARGET, planted, stack_of
from tests.report.browser import cells_in, data_in, tabs_in
from tests.workflow.helpers import snapshot
from tests.workflow.test_findings import new_project, table
from workflows.make_archive import METRES, ground, mineral, write_emit, write_envi, write_spectrum

# By the row of each site, which lies in column 20.
EXPECTED = {4: "lasting", 10: "gone", 16: "new", 22: "unsure", 28: "unsure", 34: "unsure"}


def two_dates():
    """On the second, three places are under a gap, a cloud and a shadow."""
    first = planted(0, *((row, 20) for row in (4, 10, 22, 28, 34)))
    second = planted(1, (4, 20), (16, 20))
    second[22, 20] = np.nan
    second[25:32, 17:24] += 0.4
    second[33:37, 17:24] *= 0.2
    return first, second


def changes(objects):
    return dict(objects.drop_duplicates("site")[["row", "change"]].to_numpy())


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    project = new_project(tmp_path_factory.mktemp("change"))
    write_spectrum(project.folder / "mineral.csv", "mineral", NM, mineral(NM))
    project.stack, _ = stack_of(project.folder / "archive", *two_dates())
    project.run()
    ecflow.write_archive_report(project.output, project.output / "report.html")
    return project


def test_a_stack_and_a_workflow_tell_the_same_changes(project):
    objects = ecflow.search(project.stack, project.folder / "mineral.csv")
    assert changes(objects) == EXPECTED
    sites = table(project, "sites").set_index("id")
    assert sites["change"].to_dict() == dict(objects[["site", "change"]].to_numpy())

    summary = "Sites: 1 new, 1 gone, 1 lasting, 3 unsure"
    assert summary in data_in(project.output / "report.html")["summary"]

    history = table(project, "history").set_index("site").loc[sites.index[sites["change"] == "gone"]]
    assert history["state"].tolist() == ["present", "absent"]
    assert (np.abs(history["fraction"] - [0.5, 0]) < 4 * history["fraction_error"]).all()
    assert history["area"].iloc[0] == pytest.approx(0.5 * METRES**2, rel=0.1)

    ecflow.write_report(objects[objects["change"] == "new"], page := project.folder / "new.html")
    assert cells_in(page, "Objects", "row") == [16]
    assert [len(own["chips"]) for own in data_in(page)["histories"].values()] == [2]


def test_the_report_of_a_stack_has_what_was_rejected(project, tmp_path):
    objects = ecflow.search(project.stack, TARGET, min_evidence=1000)
    ecflow.write_report(objects, page := tmp_path / "none.html")
    assert objects.empty and set(EXPECTED) <= set(cells_in(page, "Rejected", "row"))


def test_objects_at_the_threshold_come_and_go_but_do_not_change(tmp_path):
    pixels = [(row, col) for row in range(4, 40, 8) for col in range(4, 40, 8)]
    stack, _ = stack_of(tmp_path, *(planted(seed, *pixels[::2], fraction=0.07) for seed in range(4)))
    objects = ecflow.search(stack, TARGET)
    assert (objects["site"].value_counts() < 4).sum() >= 4
    assert set(objects["change"]) <= {"lasting", "unsure"} and (objects["change"] == "lasting").mean() > 0.8


def test_a_masked_place_is_unsure_and_a_new_name_is_no_change(tmp_path):
    stack, _ = stack_of(tmp_path, *two_dates())
    mask = xr.zeros_like(stack["cube"].isel(band=0, drop=True), bool).compute()
    mask[1, 10, 20] = True
    assert changes(ecflow.search(stack, TARGET, mask=mask)) == EXPECTED | {10: "unsure"}

    other = mineral(NM) + 0.06 * np.sin(NM / 40)
    second = ground(40, 40, NM, 1)
    second[4, 20] += 0.5 * (other - second[4, 20])
    stack, _ = stack_of(tmp_path, planted(0, (4, 20)), second)
    objects = ecflow.search(stack, [TARGET, TARGET.copy(data=[other]).assign_coords(target=["other"])])
    assert set(objects["target"]) == {"mineral", "other"} and set(objects["change"]) == {"lasting"}


def test_the_command_counts_the_changes_of_a_tie_between_two_materials(tmp_path, cli, cluster):
    stack_of(tmp_path / "archive", planted(0), planted(1, (4, 20)))
    for name, step in (("one", 0), ("other", 1e-4)):
        write_spectrum(tmp_path / f"{name}.csv", name, NM, mineral(NM) + step)
    flags = "-o", tmp_path / "out", "--scheduler", cluster.scheduler_address
    done = cli("search", tmp_path / "archive", "-t", tmp_path / "one.csv", tmp_path / "other.csv", *flags)
    assert "Sites: 1 new, 0 gone" in done.out
    sites = pd.read_parquet(tmp_path / "out/sites.parquet")
    assert sites[["target", "clear_without"]].values.tolist() == [["one or other", 1]]


def test_another_sensor_measures_the_same_area(tmp_path):
    """It has other bands, pixels of twice the size and values up to 10,000."""
    project = new_project(tmp_path)
    write_spectrum(tmp_path / "mineral.csv", "mineral", NM, mineral(NM))
    write_tile(tmp_path / "archive/fine", planted(0, np.s_[4:6, 20:22], np.s_[16:18, 20:22]))
    nm = np.linspace(520, 2380, 30)
    coarse = ground(30, 30, nm, 1)
    coarse[2, 10] += 0.5 * (np.interp(nm, NM, mineral(NM)) - coarse[2, 10])
    write_envi(tmp_path / "archive/coarse", 1e4 * coarse, nm, "2024-06-01", (WEST, NORTH))
    header = project.scene("coarse")
    header.write_text(header.read_text().replace(f"{METRES}, {METRES}", f"{2 * METRES}, {2 * METRES}"))
    project.run()
    sites = table(project, "sites").sort_values("lat")
    assert sites["change"].tolist() == ["gone", "lasting"]
    areas = table(project, "history").set_index("site")["area"][sites["id"].iloc[1]]
    np.testing.assert_allclose(areas, 2 * METRES**2, 0.15)


def test_a_look_is_taken_once_and_again_only_if_it_failed(tmp_path, monkeypatch):
    project = new_project(tmp_path).change(scenes="list.txt")
    stack_of(tmp_path / "archive", planted(0, (4, 20)), planted(1, (4, 20)), planted(2, (16, 20)))
    counts, looks_at = [], looks.looks_at
    monkeypatch.setattr(
        looks, "looks_at", lambda sites, *rest: counts.append(len(sites)) or looks_at(sites, *rest)
    )

    def run(*scenes):
        counts.clear()
        (tmp_path / "list.txt").write_text("".join(f"archive/d{number}.hdr\n" for number in scenes))
        project.run()
        return sum(counts), table(project, "sites").sort_values("lat")["change"].tolist()

    assert run(0) == (0, ["unsure"])
    assert run(0, 1) == (2, ["lasting"])
    (tmp_path / "archive/d0.hdr").rename(tmp_path / "away")
    (tmp_path / "archive/d1.hdr").rename(tmp_path / "away too")
    with pytest.warns(EcflowWarning, match="cannot be measured in 2 scenes"):
        assert run(0, 1, 2) == (2, ["unsure", "gone"])
    (tmp_path / "away").rename(tmp_path / "archive/d0.hdr")
    (tmp_path / "away too").rename(tmp_path / "archive/d1.hdr")
    assert run(0, 1, 2) == (2, ["new", "gone"])
    before = snapshot(project.output / "scenes"), (project.output / "history.parquet").stat().st_mtime_ns
    assert run(0, 1, 2)[0] == 0
    assert before == (
        snapshot(project.output / "scenes"),
        (project.output / "history.parquet").stat().st_mtime_ns,
    )


def test_of_many_dates_those_around_the_ends_and_the_sightings_are_measured(monkeypatch):
    monkeypatch.setattr(change, "MOST_DATES", 7)
    ring = [(179, 0), (-179, 0), (-179, 1), (179, 1), (179, 0)]
    covers = [(f"{day:02}", f"2024-01-{day:02}T00:00:00Z", ring) for day in range(30, 0, -1)]
    sightings = pd.DataFrame({"site": "s", "id": ["o"], "scene": "15", "lon": -179.5, "lat": 0.5})
    due = change.covering_scenes(
        sightings, [*covers, ("undated", None, ring), ("unplaced", covers[0][1], None)]
    )
    assert due["scene"].tolist() == ["01", "02", "14", "15", "16", "29", "30"]


@pytest.mark.slow
def test_swaths_across_the_antimeridian_are_measured_at_the_same_place(tmp_path):
    project = new_project(tmp_path).change(scenes={"path": "*.nc", "cloud_mask": False})
    for name, shift, rows in (("a", 0, (4, 10)), ("b", 12, (4, 16))):
        cube = planted(shift, *((row, 20 - shift) for row in rows))
        write_emit(tmp_path / f"{name}.nc", cube, NM, (179.9946 + 0.00054 * shift + 180) % 360 - 180, 5.0)
    with h5netcdf.File(tmp_path / "b.nc", "a") as file:
        file.attrs["time_coverage_start"] = "2024-08-04T19:00:00+0000"
    project.run()
    assert table(project, "sites").sort_values("lat")["change"].tolist() == ["new", "gone", "lasting"]


def swapped(first, one, other, library):
    """The sites, from the top down, when two places are swapped on a second date with fresh noise."""
    second = with_noise(first, seed=7)
    cube = second["cube"].values
    cube[one], cube[other] = cube[other].copy(), cube[one].copy()
    stack = xr.concat([first, second], pd.date_range("2022-07-24", periods=2, name="time"), data_vars="all")
    return ecflow.search(stack, library).drop_duplicates("site").sort_values("row")


@pytest.mark.slow
@pytest.mark.parametrize("library", ["spectra/berlin_library.sli", None], ids=["library", "anomalies"])
def test_of_real_ground_only_the_moved_pitch_changes(data, library):
    first = ecflow.open_mosaic(data / "backgrounds/enmap_potsdam").compute()
    pitch, forest = np.s_[151:160, 91:100], np.s_[170:179, 130:139]
    sites = swapped(first, pitch, forest, library and data / library)
    assert (sites["change"] == "lasting").mean() > 0.7
    changed = sites[sites["change"].isin(["new", "gone"])]
    assert changed["change"].tolist() == ["gone", "new"]
    np.testing.assert_allclose(changed[["row", "col"]], [[155, 95], [174, 134]], atol=3)


@pytest.mark.slow
def test_a_deposit_is_measured_by_its_absorptions(data, tmp_path):
    """The kaolinite hill at Cuprite is a tenth of the chip, so it hardly stands out of the ground."""
    library = ecflow.open_targets(data / "spectra/usgs_s07_av95.sli")
    header = (data / "spectra/usgs_s07_av95.hdr").read_text()
    nm = 1000 * np.array(re.search(r"wavelength = *{(.*?)}", header, re.DOTALL)[1].split(","), float)
    if not (file := data.parent / "field/minerals/cuprite_chip.mat").exists():
        pytest.skip("the field data are absent")
    cube = scipy.io.loadmat(file)["Rcuprite50x90x188"] / 1e4
    write_envi(tmp_path / "chip", cube, nm[np.r_[2:103, 113:147, 167:220]], corner=(WEST, NORTH))
    first = ecflow.open_scene(tmp_path / "chip.hdr").compute()
    sites = swapped(first, np.s_[30:50, 0:20], np.s_[0:20, 60:80], library)
    changed = sites[sites["change"].isin(["new", "gone"])]
    assert changed[["target", "change"]].values.tolist() == [["Kaolinite", "new"], ["Kaolinite", "gone"]]


@pytest.mark.slow
@pytest.mark.parametrize("browser", ["chromium", "firefox"])
def test_the_report_filters_by_change_and_shows_the_history(project, browser):
    with tabs_in(browser) as new_tab:
        tab = new_tab().open(project.output / "report.html")
        choose = "one => { one.value = 'gone'; one.dispatchEvent(new Event('change')); }"
        tab.evaluate(f"({choose})(document.querySelector('#changes'))")
        assert tab.open().column("row (pixels)") == ["10"]
        assert tab.texts("#history .chips figcaption") == ["2024-01-15 ●", "2024-02-15 ○"]
        heights = (
            "[...document.querySelectorAll('#history circle')].map(one => one.getBoundingClientRect().y)"
        )
        there, gone, *areas = tab.evaluate(heights)
        assert gone - there > 40 and len(areas) == 2
        assert tab.click("#tabs [value=Sites]").column("change") == ["gone"]
