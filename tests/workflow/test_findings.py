"""What an archive keeps over time: its area, sites, verdicts, and tables that a user edited."""

import json
import shutil
import sqlite3

import numpy as np
import pandas as pd
import pyogrio.raw
import pyproj
import pytest
import shapely

import ecflow
from ecflow import EcflowError, EcflowWarning
from ecflow.readers import File
from ecflow.readers.tables import Review, read_reviews
from ecflow.workflow.results import quicklooks
from ecflow.workflow.results.edits import WrittenTables
from tests.workflow.helpers import ROOT, SHAPE, Project
from workflows.make_archive import METRES, ground, mineral, write_emit, write_envi, write_spectrum

NM, WEST, NORTH = np.linspace(500, 2400, 24), 480_000, 4_150_000
TO_DEGREES = pyproj.Transformer.from_crs(32611, 4326, always_xy=True).transform
MINE, HEAP = (10, 20), (30, 25)


def add_scene(project, name, month, *pixels, east=0, material=mineral, hidden=None):
    """`pixels` count from the common corner, and the scene begins `east` columns further on."""
    cube = ground(*SHAPE, NM, month)
    for row, column in pixels:
        cube[row, column - east] += 0.5 * (material(NM) - cube[row, column - east])
    if hidden:
        cube[hidden] = np.nan
    (project.folder / "archive").mkdir(exist_ok=True)
    write_envi(
        project.folder / "archive" / name, cube, NM, f"2024-{month:02}-15", (WEST + METRES * east, NORTH)
    )


def new_project(folder, **settings):
    return Project(folder, scenes=0, detect={"detectors": ["ace"]}, **settings)


def table(project, name):
    return pd.read_parquet(project.output / f"{name}.parquet")


def month(times):
    return times.dt.month.fillna(0).astype(int).tolist()


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    project = new_project(tmp_path_factory.mktemp("findings"))
    add_scene(project, "e-before", 2)
    add_scene(project, "d-first", 3, MINE)
    add_scene(project, "c-cloudy", 4, HEAP, hidden=np.s_[9:12, 19:22])
    add_scene(project, "b-shifted", 5, (11, 21), east=15)
    add_scene(project, "a-beside", 6, east=23)
    assert not project.run().failures
    return project


def test_sightings_are_joined_and_only_clear_pixels_count_as_absence(searched):
    sites, objects = table(searched, "sites").sort_values("first_seen"), table(searched, "objects")
    assert sites["sightings"].tolist() == [2, 1]
    assert (month(sites["first_seen"]), month(sites["last_seen"])) == ([3, 4], [5, 4])
    # The mine is under cloud in April, and outside June's scene.
    assert sites["clear_without"].tolist() == [1, 4]
    assert (month(sites["clear_before"]), month(sites["clear_after"])) == ([2, 3], [0, 5])
    mine, heap = sites["id"]
    assert dict(zip(objects["scene"], objects["site"], strict=True)) == {
        "d-first": mine,
        "b-shifted": mine,
        "c-cloudy": heap,
    }
    best = objects.drop_duplicates("site").set_index("site").loc[sites["id"]]
    assert (
        sites[["object", "lon", "geometry"]].values.tolist()
        == best[["id", "lon", "geometry"]].values.tolist()
    )
    assert pyogrio.read_info(searched.output / "sites.gpkg")["features"] == 2


def test_neighbours_stay_apart_and_a_site_keeps_its_id_as_the_archive_grows_backwards(tmp_path):
    project = new_project(tmp_path)
    add_scene(project, "june", 6, (10, 20), (10, 22), (10, 24))
    project.run()
    before = table(project, "objects").set_index("col")["site"].to_dict()
    add_scene(project, "may", 5, (10, 20), (10, 22), (10, 24))
    assert project.run().reused == 1
    assert set(table(project, "objects")[["col", "site"]].itertuples(index=False)) == set(before.items())
    assert table(project, "sites")["sightings"].tolist() == [2, 2, 2]


@pytest.mark.slow
def test_swaths_are_joined_across_the_antimeridian_and_pooling_never_clears_a_cloud(tmp_path, monkeypatch):
    monkeypatch.setattr(quicklooks, "MOST_EDGES", 3)
    project = new_project(tmp_path).change(
        scenes={"path": "*.nc", "cloud_mask": False}, area=[179.9, 4, -179.9, 6]
    )
    for name, shift, value in (
        ("a", 0, mineral(NM)),
        ("b", 12, mineral(NM)),
        ("c", 3, None),
        ("d", 0, -9999),
    ):
        cube = ground(*SHAPE, NM, shift)
        if value is not None:
            cube[10, 20 - shift] = value
        write_emit(tmp_path / f"{name}.nc", cube, NM, (179.9946 + 0.00054 * shift + 180) % 360 - 180, 5.0)
    assert project.run().done == 4
    assert table(project, "sites")[["sightings", "clear_without"]].values.tolist() == [[2, 1]]


@pytest.mark.slow
def test_an_area_selects_scenes_and_rows_but_changes_no_value(searched, tmp_path):
    corners = np.array([(18, 8), (22.5, 8), (22.5, 14), (18, 14)]) * (METRES, -METRES) + np.array(
        [WEST, NORTH]
    )
    around_the_mine = [shapely.Polygon(corners).wkb]
    pyogrio.raw.write(
        tmp_path / "area.gpkg",
        np.array(around_the_mine, object),
        [],
        [],
        crs="EPSG:32611",
        geometry_type="Polygon",
    )
    project = new_project(tmp_path, area="area.gpkg").change(scenes=str(searched.folder / "archive"))
    assert project.run().total == 4
    for name in ("objects", "detections"):
        whole = table(searched, name).query("scene != 'c-cloudy'").reset_index(drop=True)
        pd.testing.assert_frame_equal(table(project, name), whole)

    ecflow.build_catalog(searched.folder / "archive", tmp_path / "catalog.json")
    (west, east), (south, north) = TO_DEGREES([WEST + 720, WEST + 810], [NORTH - 960, NORTH - 870])
    assert len(project.change(scenes="catalog.json").run(dry_run=True).scenes) == 4
    status = project.change(scenes=str(searched.folder / "archive"), area=[west, south, east, north]).run()
    assert (status.total, status.reused, table(project, "objects")["scene"].tolist()) == (5, 4, ["c-cloudy"])
    for area, words in (
        ([0, 0, 1, 1], "none of the 5 scenes"),
        ([south, west, north, east], "west, south"),
        ("no.shp", "area: .*no.shp"),
    ):
        with pytest.raises(EcflowError, match=words):
            project.change(area=area).run()


def test_verdicts_survive_reruns_and_a_moved_peak(tmp_path):
    project, text = new_project(tmp_path), "id,verdict,note\r\n{},TRUE,'=a note\r\n"
    add_scene(project, "a", 3, MINE, (10, 21), HEAP)
    project.run()
    first = table(project, "objects").set_index("row").loc[10]
    (project.output / "reviews.csv").write_bytes(text.format(first["id"]).encode())
    mask = np.zeros(SHAPE, bool)
    mask[10, first["col"]] = True
    np.save(tmp_path / "mask.npy", mask)
    for detect in ({"mask": "mask.npy"}, {}):
        project.change(detect={"detectors": ["ace"], **detect}).run()
        objects = table(project, "objects").sort_values("row")
        assert objects[["verdict", "note"]].values.tolist() == [["true", "=a note"], ["", ""]]
        assert (objects["id"].iloc[0] == first["id"]) == (not detect)
    assert sorted(table(project, "sites")["verdict"]) == ["", "true"]
    assert (project.output / "reviews.csv").read_bytes() == text.format(first["id"]).encode()
    (project.output / "reviews.csv").write_text("id,verdict\no123,false")
    with pytest.warns(EcflowWarning, match="1 ids are of no object"):
        project.run()


@pytest.mark.slow
def test_a_false_object_serves_as_a_confuser(tmp_path):
    def roof(nm):
        return mineral(nm) + 0.05 * np.sin(nm / 60)

    project = new_project(tmp_path)
    add_scene(project, "mine", 3, MINE)
    add_scene(project, "roof-1", 4, HEAP, material=roof)
    add_scene(project, "roof-2", 5, (40, 5), material=roof)
    project.run()
    objects = table(project, "objects").set_index("scene")
    assert len(objects) == 3
    (tmp_path / "marks.csv").write_text(f"id,verdict,note\n{objects['id']['roof-1']},false,\n")
    project.change(reviews={"path": "marks.csv", "confusers": True}).run()
    assert table(project, "objects")["scene"].tolist() == ["mine"]
    assert project.run().reused == 3


@pytest.mark.parametrize("scale", [1, 100])
def test_true_objects_sharpen_their_spectrum_for_as_long_as_they_are_true(tmp_path, scale):
    def weathered(nm):
        return mineral(nm) + 0.03 * np.sin(nm / 60)

    def error():
        """Of the spectrum's shape. Its contrast and the ground under it cannot be known."""
        sought = ecflow.open_scores(project.store("other"))["target_spectrum"].values[0]
        grounds = np.linalg.svd(ground(*SHAPE, NM, 0).reshape(-1, len(NM)), full_matrices=False)[2][:6]
        return np.sqrt(np.linalg.lstsq(np.vstack([sought, grounds]).T, weathered(NM))[1].item())

    project = new_project(tmp_path, reviews={"sharpen": True})
    fine = np.arange(400.0, 2500, 5)
    write_spectrum(tmp_path / "mineral.csv", "mineral", fine, scale * mineral(fine))
    add_scene(
        project, "seen", 3, *((row, column) for row in (5, 20, 35) for column in (8, 30)), material=weathered
    )
    add_scene(project, "other", 4, HEAP, material=weathered)
    project.run()
    before = table(project, "objects")
    first_error = error()
    marks = before[before["scene"] == "seen"].assign(verdict="true")[["id", "verdict"]]
    marks.to_csv(project.output / "reviews.csv", index=False)
    project.run()
    after = table(project, "objects")
    assert error() < 0.7 * first_error
    assert after["verdict"].value_counts().to_dict() == {"true": 6, "": 1}
    evidence = [own.set_index("scene")["evidence"]["other"] for own in (before, after)]
    assert evidence[1] > evidence[0] + 1
    assert project.run().reused == 2
    marks.assign(verdict="unsure").to_csv(project.output / "reviews.csv", index=False)
    project.run()
    assert error() == first_error


@pytest.mark.parametrize(
    "content",
    [
        b'id,verdict,note\r\no1,true,"caf\xc3\xa9, north"\r\no2,false,\r\n',
        b"\xef\xbb\xbfsep=;\nMy reviews;;\n;;\nID;Verdict;Notes\nO1;WAHR;caf\xc3\xa9, north\no2;FALSCH\n;;\n",
        "note\tid\tverdict\ncafé, north\to1\t1\n\to2\t0".encode("utf-16"),
        b"id, verdict, note\ro1, yes, caf\xe9, north\ro2, no\ro2,,\r",
    ],
)
def test_reviews_are_read_however_they_were_saved(tmp_path, content):
    (tmp_path / "r.csv").write_bytes(content)
    assert read_reviews(File(tmp_path / "r.csv")) == {
        "o1": Review("true", "café, north"),
        "o2": Review("false", ""),
    }


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("o1,flase", "line 2: 'flase'"),
        ("o1,true\no1,false", "line 3: o1 is both"),
        ('o1,true,"a\no2,false,b', "never closed"),
    ],
)
def test_a_doubtful_review_is_refused(tmp_path, rows, words):
    (tmp_path / "r.csv").write_text(f"id,verdict,note\n{rows}\n")
    with pytest.raises(EcflowError, match=words):
        read_reviews(File(tmp_path / "r.csv"))


def test_an_edited_table_is_kept_and_a_copied_one_is_not_taken_for_edited(tmp_path, recwarn):
    project = new_project(tmp_path)
    add_scene(project, "a", 3, MINE)
    project.run()
    copy = shutil.copytree(project.output, tmp_path / "copy", copy_function=shutil.copyfile)
    project.change(output="copy").run()
    assert not list(copy.glob("*.edited*")) and not [w for w in recwarn if w.category is EcflowWarning]

    pd.read_parquet(copy / "detections.parquet").assign(mine="yes").to_parquet(copy / "detections.parquet")
    (copy / "status.csv").write_text("scene,state,seconds,error,checked\na,done,1,,yes\n")
    in_a_gis = sqlite3.connect(copy / "objects.gpkg", isolation_level=None)
    in_a_gis.executescript("PRAGMA journal_mode = WAL; CREATE TABLE mine AS SELECT 'yes'")
    with pytest.warns(EcflowWarning, match="was edited, so it is kept as") as warned:
        project.change(find={"pfa": 1e-5}).run()
    assert len(warned) == 3
    assert pd.read_parquet(copy / "detections.edited.parquet")["mine"].tolist() == ["yes"]
    assert "checked" in (copy / "status.edited.csv").read_text()
    kept = sqlite3.connect(copy / "objects.edited.gpkg")
    assert kept.execute("SELECT * FROM mine").fetchall() == [("yes",)]
    kept.close(), in_a_gis.close()
    assert "mine" not in pd.read_parquet(copy / "detections.parquet")


def test_an_edit_to_a_table_of_the_release_is_noticed_without_a_checksum(tmp_path):
    old = shutil.copytree(ROOT / "tests" / "release" / "format-1", tmp_path / "old")
    results = (old / "finished").rename(old / "results")
    features = results / "detections.geojson"
    features.write_text(features.read_text().replace('"mineral"', '"a roof"'))
    with pytest.warns(EcflowWarning, match="detections.geojson was edited"):
        ecflow.run_workflow(old / "workflow.yaml")
    (kept,) = results.glob("*.edited*")
    assert json.loads(kept.read_text())["features"][0]["properties"]["target"] == "a roof"


def test_a_table_of_a_run_that_was_killed_as_it_wrote_is_not_taken_for_edited(tmp_path, monkeypatch):
    project = Project(tmp_path, scenes=1)
    project.run()
    note = WrittenTables.note

    def killed_before_the_last_note(written, names):
        if names:
            raise KeyboardInterrupt
        note(written, names)

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(WrittenTables, "note", killed_before_the_last_note)
        project.change(find={"pfa": 1e-2}).run()
    assert project.run().done == 1 and not list(project.output.glob("*.edited*"))
