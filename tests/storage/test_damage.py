"""Damaged stores are named and mended, and a scene that changes under a run is noticed."""

import json
import os
import pickle
import shutil
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
import zarr

import ecflow
from ecflow import EcflowError, EcflowWarning
from ecflow.errors import AccessRefused
from ecflow.readers import RawArray
from ecflow.storage.checked import DamagedStore
from ecflow.storage.chunks import ChunkWriter
from ecflow.storage.store import Store
from tests.workflow.helpers import Project

FORMAT_1 = Path(__file__).parents[1] / "release" / "format-1"
CHUNK = "score/0.0.0.0"


def flipped(content):
    return content[:-5] + bytes([content[-5] ^ 1]) + content[-4:]


HARMS = {"empty": lambda content: b"", "cut": lambda content: content[:-9], "flipped": flipped}


def harm(file, how=flipped):
    """It keeps the file's time of modification."""
    status = file.stat()
    file.write_bytes(how(file.read_bytes()))
    os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))


def contents(folder):
    return {str(file.relative_to(folder)): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    for name in ("scene.hdr", "scene.img", "target.csv"):
        shutil.copy(FORMAT_1 / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    with dask.config.set({"ecflow.tile": [12, 20]}):
        yield


@pytest.fixture
def store(tmp_path):
    ecflow.write(result(), tmp_path / "s.zarr")
    return tmp_path / "s.zarr"


def result(factor=1.0, scene="scene.hdr", **options):
    target = ecflow.open_targets("target.csv")
    return ecflow.detect(
        scene, target.copy(data=target.values * factor), detectors=["ec-2spade", "ace"], **options
    )


@pytest.mark.parametrize(("how", "zarr_format"), [*((how, 2) for how in HARMS), ("stale", 2), ("stale", 3)])
def test_a_bad_chunk_is_named_when_read_and_it_alone_is_made_again(tmp_path, how, zarr_format):
    store, key = tmp_path / "s.zarr", CHUNK if zarr_format == 2 else "score/c/0/0/0/0"
    ecflow.write(result(), store, zarr_format=zarr_format)
    before, other = contents(store), (store / key.replace("score", "alpha")).stat().st_ino
    if how == "stale":
        ecflow.write(result(1.1), "other.zarr", zarr_format=zarr_format)
        shutil.copy(tmp_path / "other.zarr" / key, store / key)
    else:
        harm(store / key, HARMS[how])
    scores = ecflow.open_scores(store)["score"]
    assert np.isfinite(scores[..., 12:, :]).all()
    with pytest.raises(EcflowError, match=f"damaged.*{key} is.*--resume"):
        scores.compute()
    ecflow.write(result(), store, resume=True, zarr_format=zarr_format)
    assert contents(store) == before and (store / key.replace("score", "alpha")).stat().st_ino == other


@pytest.mark.slow
def test_no_emptied_file_gives_wrong_values_and_each_is_mended(store):
    before, expected = contents(store), ecflow.open_scores(store).compute()
    for key in before:
        if key.startswith((".", "score/", "x/", "count/")):
            harm(store / key, HARMS["empty"])
            try:
                xr.testing.assert_identical(ecflow.open_scores(store).compute(), expected)
            except EcflowError as error:
                assert "--resume" in str(error), key
            ecflow.write(result(), store, resume=True)
            assert contents(store) == before, key


def test_every_command_names_the_damage(store, cli):
    harm(store / CHUNK)
    for command, *rest in (["find"], ["identify"], ["export", "-o", "maps"], ["report", "-o", "r.html"]):
        run = cli(command, store, *rest)
        assert (run.status, f"the chunk {CHUNK} is not what was written" in run.err) == (2, True), run
    assert (
        cli(
            "detect", "scene.hdr", "target.csv", "-d", "ec-2spade", "-d", "ace", "-o", store, "--resume"
        ).status
        == 0
    )
    assert cli("find", store).status == 0


@pytest.mark.parametrize(
    ("command", "key", "read"),
    [("convert", "cube/0.0.0", ecflow.open_scene), ("statistics", "covariance/0.0", ecflow.open_statistics)],
)
def test_cubes_and_backgrounds_are_checked_and_mended_too(tmp_path, cli, command, key, read):
    assert cli(command, "scene.hdr", "-o", "s.zarr").status == 0
    before = contents(tmp_path / "s.zarr")
    harm(tmp_path / "s.zarr" / key)
    with pytest.raises(EcflowError, match=f"{key} is not what was written"):
        read("s.zarr").compute()
    with pytest.raises(EcflowError, match=key):
        (result(scene="s.zarr") if command == "convert" else result(background="s.zarr")).compute()
    assert cli(command, "scene.hdr", "-o", "s.zarr", "--resume").status == 0
    assert contents(tmp_path / "s.zarr") == before


def test_a_variable_that_is_opened_as_a_layer_is_checked(store):
    harm(store / "quality" / "0.0")
    with pytest.raises(EcflowError, match="is not what was written"):
        ecflow.open_layer(store, variable="quality").compute()


def test_on_a_cluster_the_workers_check_and_mend(store, client):
    before, scores = contents(store), ecflow.open_scores(store)
    assert CHUNK.encode() not in pickle.dumps(scores), "the list of checksums travels with the graph"
    harm(store / CHUNK)
    with pytest.raises(EcflowError, match=CHUNK):
        scores.compute()
    ecflow.write(result(), store, resume=True)
    assert contents(store) == before


def test_a_store_that_is_replaced_or_loses_a_chunk_while_open_is_refused(store):
    scores = ecflow.open_scores(store)
    (store / "beta" / "0.0.1.0").unlink()
    with pytest.raises(EcflowError, match="is missing"):
        scores["beta"].compute()
    ecflow.write(result(1.1), store, overwrite=True)
    with pytest.raises(EcflowError, match="replaced since it was opened"):
        scores["score"].compute()


def test_resume_trusts_no_chunk_of_an_unfinished_store_without_its_checksum(tmp_path, store, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            "ecflow.storage.datasets.encode_checksums", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt)
        )
        ecflow.write(result(1.1), "stopped.zarr")
    shutil.copy(store / CHUNK, tmp_path / "stopped.zarr" / CHUNK)
    kept = (tmp_path / "stopped.zarr" / "score" / "0.0.1.0").stat().st_ino
    ecflow.write(result(1.1), "stopped.zarr", resume=True)
    xr.testing.assert_equal(ecflow.open_scores("stopped.zarr").compute(), result(1.1).compute())
    assert (tmp_path / "stopped.zarr" / "score" / "0.0.1.0").stat().st_ino == kept


def test_a_user_may_add_to_a_store_or_copy_it_with_xarray(store):
    plain = xr.open_zarr(store)
    plain.assign(mine=plain["score"] * 2)[["mine"]].to_zarr(store, mode="a")
    zarr.open_group(store).attrs["reviewed"] = True
    zarr.consolidate_metadata(store)
    scores = ecflow.open_scores(store)
    assert scores.attrs["reviewed"] and (scores["mine"] == 2 * scores["score"]).all()
    plain.to_zarr("copy.zarr", zarr_format=2, write_empty_chunks=True)
    with pytest.warns(EcflowWarning, match="has lost score/checksums.json"):
        xr.testing.assert_equal(ecflow.open_scores("copy.zarr")["score"], scores["score"])


@pytest.mark.parametrize("how", ["empty", "cut", "unfinished"])
def test_a_store_of_format_1_is_checked_as_far_as_it_can_be_and_resumed(tmp_path, how):
    store = shutil.copytree(FORMAT_1 / "scores.zarr", tmp_path / "s.zarr")
    if how == "unfinished":
        state = {"ecflow_format": "scores", "ecflow_complete": False, "ecflow_fingerprint": "0f1e"}
        (store / ".zattrs").write_text(json.dumps(state))
        (store / ".zmetadata").unlink()
    else:
        harm(store / "alpha/0.0.0.0", HARMS[how])
    with pytest.raises(EcflowError, match="--resume"):
        ecflow.open_scores(store).compute()
    before = contents(store)
    with pytest.raises(EcflowError, match="other input or settings"):
        ecflow.write(result(1.1), store, resume=True)
    assert contents(store) == before and not (tmp_path / "s.zarr.partial").exists()
    ecflow.write(result(), store, resume=True)
    xr.testing.assert_equal(ecflow.open_scores(store).compute(), result().compute())


def test_a_cube_of_format_1_without_a_readable_chunk_is_resumed(tmp_path):
    store = shutil.copytree(FORMAT_1 / "cube.zarr", tmp_path / "s.zarr")
    harm(store / "cube/0.0.0", HARMS["cut"])
    with pytest.raises(EcflowError, match=r"cube/0\.0\.0"):
        ecflow.open_scene(store).compute()
    ecflow.convert(ecflow.open_scene("scene.hdr"), store, resume=True)
    np.testing.assert_array_equal(ecflow.open_scene(store)["cube"], ecflow.open_scene("scene.hdr")["cube"])


@pytest.mark.slow
def test_a_workflow_mends_damage_that_keeps_size_and_time_and_reuses_a_copy(tmp_path):
    project = Project(tmp_path / "first", scenes=2)
    project.run()
    harm(project.store("s1") / CHUNK)
    assert project.run().reused == 1
    project.assert_right()
    shutil.copytree(project.output.rename(tmp_path / "moved"), project.output)
    assert project.run().reused == 2


@pytest.mark.slow
def test_a_workflow_mends_damage_that_shows_only_when_a_stage_reads_it(tmp_path, monkeypatch):
    monkeypatch.setattr("ecflow.workflow.faults.FIRST_DELAY", 0.01)
    project = Project(tmp_path / "first", scenes=1)
    project.run()
    harm(project.store("s0") / CHUNK)
    # As when a disk decays: no listing shows it.
    monkeypatch.setattr(Store, "matches", lambda store, _: store.inventory() is not None)
    assert project.change(find={"pfa": 1e-5}).run().done == 1
    project.assert_right()


WRITES = {
    "detect": lambda scene, **options: ecflow.write(result(scene=scene), "s.zarr", **options),
    "a slice": lambda scene, **options: ecflow.write(
        result(scene=scene.isel(y=slice(20))), "s.zarr", **options
    ),
    "statistics": lambda scene, **options: ecflow.write(ecflow.statistics([scene]), "s.zarr", **options),
    "convert": lambda scene, **options: ecflow.convert(scene, "s.zarr", **options),
}


@pytest.mark.parametrize("name", WRITES)
def test_a_scene_that_is_replaced_during_a_run_is_never_sealed(tmp_path, monkeypatch, name):
    read = RawArray.read
    (np.fromfile("scene.img", "<f4")[::-1] * 2).tofile("next.img")

    def read_then_replace(array, window):
        values = read(array, window)
        if os.path.exists("next.img"):
            os.replace("next.img", "scene.img")
        return values

    monkeypatch.setattr(RawArray, "read", read_then_replace)
    with dask.config.set(scheduler="sync"), pytest.raises(EcflowError, match="changed after it was opened"):
        WRITES[name](ecflow.open_scene("scene.hdr"), resume=name == "detect")
    assert not list(tmp_path.glob("s.zarr*"))


def test_a_mask_that_changes_leaves_the_old_store(store):
    before = contents(store)
    np.save("mask.npy", np.eye(24, 20, dtype=bool))
    masked = result(mask="mask.npy")
    np.save("mask.npy", np.eye(24, 20, 1, dtype=bool))
    os.utime("mask.npy", (0, 0))
    with pytest.raises(EcflowError, match=r"mask\.npy changed"):
        ecflow.write(masked, store, overwrite=True)
    assert contents(store) == before


def test_a_lapsed_credential_keeps_the_finished_chunks(tmp_path, monkeypatch):
    cube = xr.DataArray(np.random.default_rng(0).random((40, 30, 5)), dims=("y", "x", "band"))
    result = ecflow.detect(cube, detectors="rx").compute().chunk(y=10)

    def fill_and_lapse(*arguments, fill=ChunkWriter.fill):
        fill(*arguments)
        raise AccessRefused("The token has lapsed.")

    with monkeypatch.context() as patch, pytest.raises(AccessRefused):
        patch.setattr(ChunkWriter, "fill", fill_and_lapse)
        ecflow.write(result, tmp_path / "s.zarr")
    written = (tmp_path / "s.zarr" / CHUNK).stat().st_mtime_ns
    ecflow.write(result, tmp_path / "s.zarr", resume=True)
    assert (tmp_path / "s.zarr" / CHUNK).stat().st_mtime_ns == written
    np.testing.assert_array_equal(ecflow.open_scores(tmp_path / "s.zarr")["score"], result["score"])


def test_a_large_result_in_memory_is_stored_in_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr("ecflow.storage.datasets.LARGEST_UNCHUNKED", 2000)
    cube = xr.DataArray(np.random.default_rng(0).random((40, 30, 5)), dims=("y", "x", "band"))
    ecflow.write(result := ecflow.detect(cube, detectors="rx").compute(), tmp_path / "s.zarr")
    assert zarr.open_array(tmp_path / "s.zarr" / "score").nchunks > 1
    np.testing.assert_array_equal(ecflow.open_scores(tmp_path / "s.zarr")["score"], result["score"])


def test_damage_that_find_meets_fails_the_scene(tmp_path, monkeypatch):
    def damaged(*arguments, **options):
        raise DamagedStore("A chunk is damaged.")

    monkeypatch.setattr("ecflow.workflow.scene_run.find", damaged)
    assert "damaged" in Project(tmp_path, scenes=1).run().failures["s0"]
