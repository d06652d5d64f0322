import errno
import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pyogrio
import pytest

import ecflow
from ecflow import EcflowError, EcflowWarning
from ecflow.readers import RawArray
from tests.readers import products
from tests.workflow.helpers import SHAPE, Project, chunk_times, snapshot, write_scene
from workflows.make_archive import ground, write_envi


def test_mixed_sensors_give_the_scores_and_detections_of_single_runs(project, cli):
    run = cli("run", project.file)
    assert (run.status, run.err) == (0, "")
    assert "3 of 3 scenes done" in run.out
    project.assert_right()
    assert (project.output / "status.csv").read_text().startswith("scene,state,seconds,error\ns0,done,")

    table = project.detections()
    assert {hit.scene: (hit.row, hit.col) for hit in table.itertuples()} == project.planted
    assert table["pfa"].is_monotonic_increasing
    for name in project.planted:
        own = table[table["scene"] == name].reset_index(drop=True)
        assert (own["time"] == pd.Timestamp(ecflow.open_scene(project.scene(name)).attrs["time"])).all()
        pd.testing.assert_frame_equal(own.iloc[:, 2:], ecflow.find(project.expected(name), pfa=1e-6))

    assert pyogrio.read_info(project.output / "detections.geojson")["features"] == len(table)
    features = json.loads((project.output / "detections.geojson").read_text())["features"]
    assert [feature["geometry"]["coordinates"] for feature in features] == table[
        ["lon", "lat"]
    ].values.tolist()
    status = cli("status", project.output)
    assert (status.status, "finished" in status.out, "3 detections" in status.out) == (0, True, True)


def test_a_finished_archive_is_left_alone_and_starts_no_cluster(project, monkeypatch):
    project.run()
    before, table = snapshot(project.output / "scenes"), project.detections()
    (project.output / "detections.parquet").unlink()
    os.utime(project.folder / "mineral.csv")
    monkeypatch.setattr("ecflow.workflow.execution.runner.Threads", None)
    status = project.run()
    assert (status.state, status.done, status.reused) == ("finished", 3, 3)
    assert snapshot(project.output / "scenes") == before
    pd.testing.assert_frame_equal(project.detections(), table)


@pytest.mark.slow
def test_only_what_has_changed_is_searched_again(project):
    project.run()
    untouched = snapshot(project.store("s0"))
    project.planted["s1"] = write_scene(project.folder / "archive" / "s1", seed=7, bands=30)
    project.planted["s3"] = write_scene(project.folder / "archive" / "s3", seed=3)
    project.scene("s2").unlink()
    del project.planted["s2"]
    assert project.run().reused == 1
    project.assert_right()
    assert {hit.scene: (hit.row, hit.col) for hit in project.detections().itertuples()} == project.planted

    assert project.change(find={"pfa": 0.01}).run().detections > 10
    changed = snapshot(project.store("s0")).items() ^ untouched.items()
    assert {file.name for file, _ in changed} == {"detections.parquet"}


@pytest.mark.parametrize("change", ["settings", "target"])
@pytest.mark.slow
def test_other_settings_are_never_mixed_into_a_half_written_store(tmp_path, small_tiles, change):
    project = Project(tmp_path, scenes=2)
    project.run()
    next(project.store("s0").glob("score/0.0.1.0")).unlink()
    if change == "settings":
        project.change(detect={"detectors": ["ec-2spade", "ace"], "nu": 4})
    else:
        target = tmp_path / "mineral.csv"
        target.write_text(target.read_text().replace(",0.5", ",0.6"))
    assert project.run().reused == 0
    project.assert_right()


@pytest.mark.slow
def test_a_damaged_store_is_mended(tmp_path, small_tiles):
    project = Project(tmp_path, scenes=6)
    project.run()
    before = chunk_times(project.store("s0"))
    (project.store("s0") / "score" / "0.0.2.0").unlink()
    (project.store("s1") / "score" / "0.0.2.0").write_bytes(b"cut")
    (project.store("s2") / ".zattrs").unlink()
    shutil.rmtree(project.store("s3"))
    ecflow.write(project.expected("s4", nu=3), project.store("s4"), overwrite=True)
    (project.output / "records" / "s5.json").write_text("{")
    status = project.run()
    assert (status.done, status.reused) == (6, 0)
    project.assert_right()
    assert [name for name, time in chunk_times(project.store("s0")).items() if before[name] != time] == [
        "0.0.2.0"
    ]


@pytest.mark.slow
def test_a_bad_scene_fails_alone_and_succeeds_once_mended(tmp_path, cli):
    project = Project(tmp_path, scenes=4)
    project.run()
    binary, header = project.scene("s1").with_suffix(".img"), project.scene("s2")
    whole, text = binary.read_bytes(), header.read_text()
    binary.write_bytes(whole[:1000])
    header.write_bytes(np.random.default_rng(0).bytes(500))
    np.full((*SHAPE, 30), np.nan, "<f4").tofile(project.scene("s3").with_suffix(".img"))

    run = cli("run", project.file)
    statuses = project.statuses()
    assert run.status == 1
    assert statuses["state"].tolist() == ["done", "failed", "failed", "failed"]
    assert "too short" in statuses["error"]["s1"]
    assert "too short" in run.out
    assert all(statuses["error"][1:])
    assert set(project.detections()["scene"]) == {"s0"}
    assert cli("status", project.output).status == 1
    for name in ("s1", "s2", "s3"):
        with pytest.raises(EcflowError):
            ecflow.open_scores(project.store(name))

    binary.write_bytes(whole)
    header.write_text(text)
    write_scene(project.folder / "archive" / "s3", 3, 30)
    assert cli("run", project.file).status == 0
    project.assert_right()


def test_passing_errors_are_retried_and_lasting_ones_are_not(project, monkeypatch, quick_retries):
    read, calls = RawArray.read, {"s0": 0, "s1": 0, "s2": 0}

    def unreliable(array, window):
        calls[name := array.file.stem] += 1
        if name == "s1" or (name == "s0" and calls[name] <= 2):
            raise OSError(errno.EIO, "Input/output error")
        if name == "s2":
            raise EcflowError("=damaged\nfor good")
        return read(array, window)

    monkeypatch.setattr(RawArray, "read", unreliable)
    status = project.change(retries=3).run()
    assert (calls["s1"], calls["s2"]) == (4, 1)
    assert list(status.failures) == ["s1", "s2"]
    assert status.table()["error"].tolist() == [
        "",
        "OSError: [Errno 5] Input/output error",
        "'=damaged for good",
    ]
    project.assert_right("s0")


def test_a_scene_that_changes_while_it_is_read_is_searched_again(tmp_path, monkeypatch, quick_retries):
    project, read, calls = Project(tmp_path, scenes=1), RawArray.read, []

    def read_then_replace(array, window):
        values = read(array, window)
        if not calls:
            calls.append(write_scene(tmp_path / "archive" / "s0", seed=9))
        return values

    monkeypatch.setattr(RawArray, "read", read_then_replace)
    assert project.run().done == 1
    project.assert_right()


def test_lists_folders_and_loose_globs_name_each_scene_once(tmp_path):
    project = Project(tmp_path / "a [b]", scenes=2)
    (project.folder / "archive" / "notes.txt").write_text("﻿# the first\r\ns0.hdr\r\n\r\ns1.hdr\r\n")
    forms = [
        "archive",
        "archive/*",
        "archive/s*",
        "**/*.hdr",
        "archive/notes.txt",
        ["archive/s1.hdr", "archive/*.hdr"],
        ["archive/s0.img", "archive/s0.hdr", "archive/s1.hdr", "archive/s1.img"],
        "archive/s?.???",
    ]
    for scenes in forms:
        assert project.change(scenes=scenes).run().table()["scene"].tolist() == ["s0", "s1"]
    status = project.change(scenes=["archive/s0.hdr", "archive/gone.hdr"]).run()
    assert (status.done, list(status.failures)) == (1, ["gone"])


def test_a_product_that_is_named_by_all_of_its_files_is_one_scene(tmp_path):
    project, folder = Project(tmp_path, scenes=1), tmp_path / "enmap"
    folder.mkdir()
    wavelengths = np.linspace(450, 2400, 20)
    image = products.enmap(folder, (1e4 * ground(30, 30, wavelengths, 0)).astype("i2"), wavelengths)
    status = project.change(scenes=[str(file) for file in sorted(folder.iterdir())]).run()
    assert (status.table()["scene"].tolist(), status.done) == ([image.stem], 1)


def test_a_scene_keeps_its_id_when_a_namesake_arrives(tmp_path):
    project = Project(tmp_path, scenes=1).change(scenes="**/*.hdr")
    project.run()
    write_scene(tmp_path / "another" / "s0", seed=4)
    write_scene(tmp_path / "another" / "S0", seed=5)
    status = project.run()
    assert (status.done, status.reused) == (3, 1)
    assert len({name.lower() for name in status.table()["scene"]}) == 3
    assert project.run().reused == 3


def test_masks_for_each_scene_and_a_saved_background(tmp_path):
    project = Project(tmp_path, scenes=1)
    mask = np.zeros(SHAPE, bool)
    mask[-9:] = True
    np.save(tmp_path / "s0-mask.npy", mask)
    write_scene(tmp_path / "other", seed=5)
    ecflow.write(ecflow.statistics(ecflow.open_scene(tmp_path / "other.hdr")), tmp_path / "saved.zarr")
    project.change(detect={"detectors": ["amf"], "mask": "{stem}-mask.npy", "background": "saved.zarr"}).run()
    saved = ecflow.open_statistics(tmp_path / "saved.zarr")
    project.assert_right(mask=mask, background=saved)
    assert project.run().reused == 1

    np.save(tmp_path / "s0-mask.npy", mask[::-1])
    project.run()
    project.assert_right(mask=mask[::-1], background=saved)


def test_anomalies_in_unplaced_scenes_from_a_mapping(tmp_path, monkeypatch):
    planted = write_scene(tmp_path / "lab", seed=1, placed=False)
    monkeypatch.chdir(tmp_path)
    workflow = {"version": 1, "scenes": tmp_path / "lab.hdr", "output": "out", "cluster": "threads"}
    with pytest.warns(EcflowWarning, match="lab: Only the best 2 detections"):
        ecflow.run_workflow(workflow | {"find": {"pfa": np.float32(0.01), "max_per_scene": 2}})
    table = pd.read_parquet("out/detections.parquet")
    assert (len(table), table["detector"][0], (table["row"][0], table["col"][0])) == (2, "rx", planted)
    assert table["time"].isna().all()
    assert (
        json.loads((tmp_path / "out" / "detections.geojson").read_text())["features"][0]["geometry"] is None
    )


def test_a_folder_with_other_peoples_files_is_refused(project):
    project.output.mkdir()
    (project.output / "catalog.json").write_text("mine")
    with pytest.raises(EcflowError, match="left alone"):
        project.run()
    assert [file.read_text() for file in project.output.iterdir()] == ["mine"]


def test_records_of_a_later_release_are_refused(project):
    project.output.mkdir()
    (project.output / "run.json").write_text('{"ecflow_format": "run", "ecflow_format_version": 3}')
    for call in (project.run, lambda: ecflow.workflow_status(project.output)):
        with pytest.raises(EcflowError, match="Upgrade"):
            call()


def test_progress_counts_scenes_and_time_left(project):
    seen = []
    project.run(progress=seen.append)
    assert list(dict.fromkeys(status.done for status in seen)) == [0, 1, 2, 3]
    assert all(status.seconds_left > 0 for status in seen if status.done == 2)


@pytest.mark.slow
def test_a_dry_run_lists_and_estimates_but_writes_nothing(project, cli):
    project.scene("s2").with_suffix(".img").write_bytes(b"short")
    before = snapshot(project.folder)
    run = cli("run", project.file, "--dry-run")
    assert run.status == 0
    for word in ("s0", "48 × 40 × 30", "would fail", "too short", "time", "memory", "output size"):
        assert word in run.out
    estimate = project.run(dry_run=True)
    assert snapshot(project.folder) == before
    assert not project.output.exists()

    project.run()
    files = [
        file for part in ("scenes", "quicklooks", "materials") for file in snapshot(project.output / part)
    ]
    stored = sum(file.stat().st_size for file in files)
    assert estimate.output_bytes == pytest.approx(stored, rel=0.05)
    assert project.run(dry_run=True).scenes["state"].tolist() == ["done", "done", "would fail"]


@pytest.mark.slow
def test_a_script_needs_no_main_guard(project):
    project.change(cluster={"kind": "local", "workers": 1})
    script = project.folder / "script.py"
    script.write_text(f"import ecflow\nprint(ecflow.run_workflow({str(project.file)!r}).done)\n")
    run = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert (run.stdout, run.stderr) == ("3\n", "")


def test_a_scene_too_small_to_calibrate_keeps_its_scores_and_says_so(tmp_path):
    project = Project(tmp_path, scenes=0)
    nm = np.linspace(500, 2400, 4)
    write_envi(tmp_path / "tiny", ground(6, 6, nm, 0), nm)
    with pytest.warns(EcflowWarning, match="tiny: .*no detections"):
        project.change(scenes="tiny.hdr").run()
    assert "Warnings for 1 of the scenes" in str(project.run())
    assert len(project.change(find={"threshold": 0}).run().table()) == 1
    assert len(project.detections())


@pytest.mark.slow
def test_secrets_in_urls_and_errors_are_written_nowhere(project, cli, monkeypatch, served):
    url, read = served(project.folder).replace("//", "//me:s3cr3t-password@"), RawArray.read

    def tactless(array, window):
        if array.file.stem == "s1":
            raise RuntimeError("denied for s3cr3t-of-the-options")
        return read(array, window)

    monkeypatch.setattr(RawArray, "read", tactless)
    scenes = [f"{url}/archive/{name}.hdr?signature=s3cr3t-query" for name in ("s0", "s1", "absent")]
    project.change(scenes=scenes, storage_options={"secret": "s3cr3t-of-the-options"})
    runs = [cli("run", project.file, "--dry-run"), cli("run", project.file), cli("status", project.output)]
    assert project.statuses()["state"].to_dict() == {"absent": "failed", "s0": "done", "s1": "failed"}
    runs.append(cli("report", project.output, "-o", project.output / "report.html"))
    assert [run.status for run in runs] == [0, 1, 1, 0]
    assert not any("s3cr3t" in run.out + run.err for run in runs)
    assert not any(b"s3cr3t" in file.read_bytes() for file in snapshot(project.output))
