"""After a change to its files or settings, an archive's tables are those of a fresh run, and its verdicts stay."""

import json

import pytest

import ecflow
from ecflow import EcflowError, EcflowWarning
from tests.workflow.test_findings import HEAP, MINE, add_scene, new_project, table


def test_another_column_or_order_of_groups_is_noticed(tmp_path):
    project = new_project(tmp_path)
    add_scene(project, "a", 3, MINE)
    (tmp_path / "classes.csv").write_text("name,coarse,fine\nmineral,clay,kaolin\n")
    for groups, name in (("classes.csv#coarse", "clay"), ("classes.csv#fine", "kaolin")):
        project.change(identify={"groups": groups}).run()
        assert table(project, "objects")["target"].tolist() == [name]
    for names in (["any", "own"], ["own", "any"]):
        settings = project.settings | {"identify": {"groups": {name: ["min*"] for name in names}}}
        project.file.write_text(json.dumps(settings))
        project.run()
        assert table(project, "objects")["target"].tolist() == names[:1]


def test_a_site_under_an_object_that_joined_another_is_not_clear(tmp_path):
    project = new_project(tmp_path)
    add_scene(project, "two", 3, (10, 20), (10, 25))
    add_scene(project, "grown", 6, *((10, column) for column in range(20, 26)))
    add_scene(project, "gone", 9)
    project.run()
    sites = table(project, "sites")
    assert sorted(sites["sightings"]) == [1, 2]
    assert sites["clear_without"].tolist() == [1, 1] and set(sites["clear_after"].dt.month) == {9}


def test_a_verdict_follows_a_renamed_scene_and_a_new_group_but_not_another_date(tmp_path):
    project = new_project(tmp_path)
    add_scene(project, "a", 3, MINE)
    add_scene(project, "later", 4, MINE)
    project.run()
    name = table(project, "objects").set_index("scene")["id"]["a"]
    (project.output / "reviews.csv").write_text(f"id,verdict\n{name},true\n")
    for file in tmp_path.glob("archive/a.*"):
        file.rename(file.with_stem("a-v2"))
    for identify in ({}, {"groups": {"clay": ["mineral"]}}):
        project.change(identify=identify).run()
        assert table(project, "objects").set_index("scene")["verdict"].to_dict() == {
            "a-v2": "true",
            "later": "",
        }
    project.change(scenes="archive/later.hdr")
    with pytest.warns(EcflowWarning, match="1 ids are of no object"):
        project.run()


def test_a_new_folder_says_that_its_false_objects_are_not_yet_confusers(tmp_path):
    project = new_project(tmp_path)
    add_scene(project, "a", 3, HEAP)
    project.run()
    (tmp_path / "marks.csv").write_text(f"id,verdict\n{table(project, 'objects')['id'][0]},false\n")
    project.change(output="other", reviews={"path": "marks.csv", "confusers": True})
    with pytest.warns(EcflowWarning, match="Run again to use them"):
        assert project.run().objects == 1
    assert project.run().objects == 0


def test_new_settings_withdraw_nothing_while_the_disk_is_away(tmp_path):
    project = new_project(tmp_path).change(scenes="list.txt")
    add_scene(project, "a", 3, MINE)
    (tmp_path / "list.txt").write_text("archive/a.hdr\n")
    project.run()
    (tmp_path / "archive").rename(tmp_path / "away")
    with pytest.raises(EcflowError, match="earlier results are untouched"):
        project.change(identify={"min_fit": 0.3}).run()
    assert len(table(project, "objects")) == len(table(project, "sites")) == 1


def test_a_table_that_the_run_no_longer_writes_is_withdrawn(tmp_path):
    project = new_project(tmp_path).change(scenes="archive/a.hdr")
    add_scene(project, "a", 3, MINE)
    add_scene(project, "b", 4, HEAP)
    del project.settings["find"]
    project.change().run()
    assert len(project.detections())
    project.change(scenes="archive/b.hdr", keep="objects").run()
    assert not list(project.output.glob("detections.*"))


def test_a_catalogs_time_leaves_with_the_catalog(tmp_path):
    project = new_project(tmp_path)
    del project.settings["find"]
    add_scene(project, "a", 3, MINE)
    ecflow.build_catalog(tmp_path / "archive", tmp_path / "stac" / "catalog.json")
    for file in tmp_path.glob("stac/**/*.json"):
        file.write_text(file.read_text().replace("2024-03", "2020-03"))
    for scenes, year in (("stac/catalog.json", 2020), ("archive/a.hdr", 2024)):
        project.change(scenes=scenes, keep="objects").run()
        assert table(project, "objects")["time"].dt.year.tolist() == [year]
