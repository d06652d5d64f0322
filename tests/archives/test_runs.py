"""Workflows on an archive that is elsewhere: credentials, outages and stalls."""

import json
import threading
from urllib.parse import urlsplit

import dask
import pandas as pd
import psutil
import pytest
import yaml

import ecflow
from ecflow import EcflowError, EcflowWarning
from ecflow.readers.arrays.stored import RawArray
from tests.archives.products import CLOUD, SHAPE, objects_of, planted, publish, write_cube
from tests.archives.stand_ins import TOKEN, Files, page
from tests.workflow.helpers import ROOT, Project, has_ended, snapshot, wait_until

pytestmark = pytest.mark.slow


@pytest.fixture
def archive(project, gateway, cmr):
    cmr.items = [publish(gateway, number) for number in range(3)]
    return project.change(scenes=f"{cmr.address}/collections/EMITL2ARFL_001", retries=1)


def results(project):
    return {file: file.read_bytes() for file in snapshot(project.output) if "locks" not in file.parts}


def test_from_a_catalogs_address_to_a_ranked_list_and_a_report(archive, gateway, cmr, cli):
    run = cli(
        "search", archive.settings["scenes"], "-t", archive.folder / "mineral.csv", "-o", archive.output
    )
    assert (run.status, run.err) == (0, "")
    objects = pd.read_parquet(archive.output / "objects.parquet")
    assert sorted(zip(objects["row"], objects["col"], strict=True)) == [
        planted(number) for number in range(3)
    ]
    item = json.loads(next(archive.output.glob("items/*")).read_text())
    assert item["properties"]["ecflow:cloud_share"] == 2 / (SHAPE[0] * SHAPE[1])
    assert ecflow.open_scores(next(archive.output.glob("scenes/*")))["score"][0, 0][CLOUD].isnull()
    assert not (cmr.saw(TOKEN) or gateway.files.saw(TOKEN))
    assert not any(
        b"X-Amz-Sig" in content or TOKEN.encode() in content for content in results(archive).values()
    )


def test_by_s3_with_temporary_keys(project, gateway, cmr, bucket):
    cmr.items = [publish(gateway, number, bucket=bucket.url) for number in range(2)]
    bucket.fs.put(f"{gateway.files.folder}/lp-prod-protected/", f"{bucket.url}/", recursive=True)
    s3 = {"endpoint_url": bucket.options["endpoint_url"], "credentials_url": f"{gateway.url}/s3credentials"}
    project.change(scenes={"path": cmr.address, "protocol": "s3"}, storage_options={"s3": s3})
    assert project.run().warned == 0
    assert objects_of(project) == {number: planted(number) for number in range(2)}
    assert [request.path for request in gateway.requests] == ["/s3credentials"]


def test_a_finished_run_outlives_its_credentials_and_its_server(archive, gateway, cli):
    assert cli("run", archive.file).status == 0
    before, table = results(archive), archive.detections()

    gateway.tokens.clear()
    run = cli("run", archive.file)
    assert (run.status, "have lapsed" in run.err, TOKEN in run.err) == (2, True, False)
    assert results(archive) == before

    gateway.before = lambda _: page(403)
    assert (cli("run", archive.file).status, results(archive) == before) == (2, True)

    for status in (503, 404):
        gateway.before = lambda _, status=status: page(status)
        with pytest.warns(EcflowWarning, match="3 finished scenes cannot be reached"):
            assert archive.run().reused == 3
        pd.testing.assert_frame_equal(archive.detections(), table)

    before, gateway.before = results(archive), lambda _: page(503)
    with pytest.raises(EcflowError, match=r"503.*untouched"):
        archive.change(detect={"detectors": ["mf"]}).run()
    assert results(archive) == before


def test_old_results_are_not_passed_off_as_those_of_new_settings(archive, gateway):
    archive.run()
    gateway.before = lambda request: "20220801" in request.path and page(503)
    first = archive.settings["detect"]
    assert (archive.change(detect={"detectors": ["mf"]}).run().failed, list(objects_of(archive))) == (
        1,
        [1, 2],
    )

    gateway.before, stores = lambda _: None, sorted(archive.output.glob("scenes/*"))
    kept = snapshot(stores[0])
    assert (archive.change(detect=first).run().done, snapshot(stores[0])) == (3, kept)


def test_a_token_that_lapses_during_a_run_stops_it_and_a_new_one_resumes(archive, gateway, cli):
    gateway.before = lambda request: gateway.tokens.clear() if "20220803" in request.path else None
    run = cli("run", archive.file)
    assert (run.status, "login page" in run.err) == (2, True)
    status = ecflow.workflow_status(archive.output)
    assert (status.state, status.failed, status.done) == ("stopped", 0, 2)
    gateway.before, gateway.tokens = lambda _: None, {TOKEN}
    assert (archive.run().reused, len(objects_of(archive))) == (2, 3)


def test_one_forbidden_file_fails_alone_and_many_stop_the_run(archive, gateway, cmr):
    cmr.items += [publish(gateway, number) for number in (3, 4)]
    gateway.before = lambda _: page(403)
    with pytest.raises(EcflowError, match="credentials were refused"):
        archive.run()
    assert ecflow.workflow_status(archive.output).left == 2
    gateway.before = lambda request: "20220801" in request.path and page(403)
    assert (archive.run().failed, len(objects_of(archive))) == (1, 4)


def test_given_headers_go_only_to_hosts_that_the_user_named(project, gateway, cmr, monkeypatch):
    monkeypatch.delenv("EARTHDATA_TOKEN")
    with Files(gateway.files.folder, host="127.0.0.4") as other:
        cmr.items = [
            publish(gateway, 0),
            json.loads(json.dumps(publish(gateway, 1)).replace(gateway.url, other.url)),
        ]
        options = {"headers": {"Authorization": f"Bearer {TOKEN}"}}
        project.change(scenes=cmr.address, storage_options={"http": options})
        assert project.run().done == 2 and not other.saw(TOKEN)
        cmr.requests.clear()
        project.change(storage_options={"http": options | {"hosts": [gateway.host]}})
        assert project.run().done == 2 and not (other.saw(TOKEN) or cmr.saw(TOKEN))


def test_a_stalled_transfer_is_named_then_fails_and_its_worker_goes_on(archive, gateway, cli):
    released, said = threading.Event(), []
    gateway.files.before = lambda request: "RFL_001_20220801" in request.path and not released.wait(60)

    def look(status):
        if not said and max(status.at_work.values(), default=0) > 1.2:
            said.append(cli("status", archive.output).out)

    try:
        status = archive.change(timeout=3).run(progress=look)
    finally:
        released.set()
    assert (status.done, status.at_work) == (2, {})
    assert ["no progress for 3 s" in reason for reason in status.failures.values()] == [True]
    assert "at work: EMIT_L2A_RFL_001_20220801T060753_2223904_013, for " in said[0]


def test_a_scene_stuck_in_its_own_code_fails_and_a_slow_one_does_not(tmp_path, monkeypatch):
    project, read = Project(tmp_path, scenes=2, detect={"detectors": ["ace"]}), RawArray.read
    released = threading.Event()
    project.run()

    def hindered(array, window):
        released.wait(60 if array.file.stem == "s0" else 0.25)
        return read(array, window)

    monkeypatch.setattr(RawArray, "read", hindered)
    try:
        with dask.config.set({"ecflow.tile": [12, 40]}):
            status = project.change(timeout=1.5, output="again").run()
    finally:
        released.set()
    assert (status.done, list(status.failures)) == (1, ["s0"])
    assert status.table().set_index("scene")["seconds"]["s1"] > 1.5


def test_a_process_with_a_stuck_scene_is_restarted(tmp_path):
    project = Project(tmp_path, scenes=3, cluster={"kind": "local", "workers": 1}, timeout=8)
    with project.started({"s0": ["hold", 2], "s2": ["hold", 2]}) as process:
        wait_until((tmp_path / "hold-s0").exists, process)
        (stuck,) = [
            child for child in psutil.Process(process.pid).children() if "spawn_main" in child.cmdline()[-2]
        ]
        wait_until(lambda: has_ended(stuck), process)
        (tmp_path / "release").touch()
        assert process.wait() == 1
    assert project.statuses()["state"].to_dict() == {"s0": "failed", "s1": "done", "s2": "done"}
    assert "no progress for 8 s" in project.statuses()["error"]["s0"]


def test_the_shipped_example_with_the_stand_ins_in_nasas_place(project, gateway, cmr):
    box, passes = (-117.5, 37.2, -116.9, 37.8), [("2023-06-01", 5), ("2024-06-01", 90), ("2022-06-01", 5)]
    cmr.items = [
        publish(gateway, number, box=box, day=day, **{"eo:cloud_cover": cloud})
        for number, (day, cloud) in enumerate(passes)
    ]
    write_cube(gateway.files.folder / "lp-prod-protected", 0, corner=(-117.2, 37.55))
    example = yaml.safe_load((ROOT / "workflows" / "emit-cloud.yaml").read_text())
    example["scenes"]["path"] = cmr.url + urlsplit(example["scenes"]["path"]).path
    project.file.write_text(yaml.safe_dump(example | {"cluster": "threads"}))
    (project.folder / "mineral.csv").rename(project.folder / "minerals.csv")
    status = project.run()
    assert (status.total, status.done, cmr.items_sent) == (1, 1, 1)
    for name in ("objects", "sites"):
        (row,) = pd.read_parquet(project.output / "emit-cloud" / f"{name}.parquet").itertuples()
        assert (row.target, row.lat) == ("mineral", pytest.approx(37.55 - 0.00054 * (planted(0)[0] + 0.5)))
