"""Each byte is fetched once, in few requests, into room that leaves nothing behind."""

import collections
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import h5py
import numpy as np
import pandas as pd
import pytest

import ecflow
from ecflow.graph.windows import source_of
from ecflow.readers import File, remote
from ecflow.readers.caching import DecodedArray, decode_once
from ecflow.readers.containers.hdf5 import Hdf5Array
from ecflow.readers.remote import RemoteSession, Scratch
from ecflow.workflow import scene_run
from tests.archives.products import objects_of, planted, publish, reflectance
from tests.readers import products
from tests.workflow.helpers import wait_until
from workflows.make_archive import absorption, write_spectrum

pytestmark = pytest.mark.slow

SHAPE, NM = (160, 100), np.linspace(500, 2450, 48)
# As in a real scene, a window is a small part of this one.
LONG_SHAPE = (1600, 100)


@pytest.fixture(autouse=True)
def in_many_pieces(monkeypatch):
    """A small file then takes as many requests as a large one."""
    monkeypatch.setattr(remote, "PIECE_BYTES", (remote.BLOCK_BYTES, remote.PIECE_BYTES[1]))
    with dask.config.set({"ecflow.tile": [40, 100]}):
        yield


def size_of(folder):
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


def one_pass(gateway, count):
    """Scenes of one time, so that no site is measured afterwards."""
    return [publish(gateway, number, shape=SHAPE, nm=NM, day="2022-08-01") for number in range(count)]


def open_rooms():
    return [room for room in remote._taken if room.is_open]


@pytest.mark.parametrize(
    "detect",
    [
        {"background": "global"},
        {"background": "columnwise"},
        {"background": "semi-local"},
        {"background": "multiscale"},
        {"background": "classes", "classes": 3},
        pytest.param({"background": "local", "bands": [[500, 900]]}, marks=pytest.mark.slow),
        {"background": "columnwise", "refits": 2, "detectors": ["amf"]},
    ],
    ids=lambda detect: " ".join(map(str, detect.values())),
)
def test_every_stage_and_background_shares_one_fetch(project, gateway, cmr, detect):
    cmr.items, before = [publish(gateway, 0, shape=SHAPE, nm=NM)], open_rooms()
    if "refits" in detect:
        cube = next(gateway.files.folder.rglob("*_RFL_*.nc"))
        with h5py.File(cube, "r+") as file:
            file.move("reflectance", "radiance")
        write_spectrum(project.folder / "gas.csv", "methane", NM, absorption(NM))
        project.change(targets=[{"gas": "gas.csv"}])
    status = project.change(scenes=cmr.address, detect={"detectors": ["ace"], **detect}).run()
    assert (status.done, status.failures) == (1, {})
    assert gateway.files.bytes_sent <= size_of(gateway.files.folder)
    assert 40 < len(gateway.all_requests) <= 100
    assert set(open_rooms()) <= set(before)


def write_product(kind, folder, cube):
    if kind == "tanager":
        return products.tanager(folder, cube, chunks=(6, 8, 10), compression="gzip")
    if kind == "enmap":
        return products.enmap(folder, (cube * 1e4).astype("i2"), NM, compress="deflate", tiled=True)
    return products.envi(folder / "flight", cube, kind, extra=f"wavelength = {{{', '.join(map(str, NM))}}}")


@pytest.mark.parametrize("kind", ["bsq", "tanager", "enmap"])
def test_other_layouts_give_the_scores_of_the_local_file(project, gateway, kind):
    path = write_product(kind, gateway.files.folder, reflectance(0, SHAPE, NM))
    project.change(
        scenes=f"{gateway.url}/{path.name}", detect={"detectors": ["ace"], "background": "semi-local"}
    )
    assert project.run().failures == {}
    assert gateway.files.bytes_sent <= size_of(gateway.files.folder) and len(gateway.all_requests) <= 100
    target = ecflow.open_targets(project.folder / "mineral.csv")
    expected = ecflow.detect(ecflow.open_scene(path), target, **project.settings["detect"])["score"]
    np.testing.assert_array_equal(
        ecflow.open_scores(next(project.output.glob("scenes/*")))["score"], expected
    )


def test_only_the_bands_needed_are_fetched_where_they_lie_apart(project, gateway):
    """One window is read in all bands, to tell whether the scene is radiance."""
    path = write_product("bsq", gateway.files.folder, reflectance(0, LONG_SHAPE, NM))
    project.change(
        scenes=f"{gateway.url}/{path.name}", detect={"detectors": ["ace"], "bands": [[2000, 2450]]}
    )
    assert project.run().done == 1
    assert gateway.files.bytes_sent < 0.45 * size_of(gateway.files.folder)


def test_the_next_scene_comes_while_this_one_is_scored(project, gateway, cmr, monkeypatch):
    cmr.items = one_pass(gateway, 3)
    fetched, find = [], scene_run.find
    each = size_of(gateway.files.folder) / 3

    def after_the_next_has_come(*arguments, **options):
        wait_until(lambda: gateway.files.bytes_sent > 0.95 * each * min(len(fetched) + 2, 3))
        fetched.append(round(gateway.files.bytes_sent / each))
        return find(*arguments, **options)

    monkeypatch.setattr(scene_run, "find", after_the_next_has_come)
    assert project.change(scenes=cmr.address).run().done == 3
    assert (fetched, objects_of(project)) == ([2, 3, 3], {number: planted(number) for number in range(3)})
    assert gateway.files.bytes_sent <= 3 * each


def test_scenes_of_several_dates_are_read_again_only_around_their_sites(project, gateway, cmr):
    cmr.items = [publish(gateway, number, shape=LONG_SHAPE, nm=NM) for number in range(2)]
    assert project.change(scenes=cmr.address).run().done == 2
    assert {"present", "absent"} <= set(pd.read_parquet(project.output / "history.parquet")["state"])
    assert gateway.files.bytes_sent < 1.25 * size_of(gateway.files.folder)


@pytest.mark.parametrize("why", ["too large", "disk fills"])
def test_without_room_the_scene_is_streamed(project, gateway, cmr, monkeypatch, why):
    cmr.items = [publish(gateway, 0, shape=SHAPE, nm=NM)]
    if why == "disk fills":
        if not os.path.exists("/dev/full"):
            pytest.skip("there is no device that is always full")

        def full_file(**_):
            return open("/dev/full", "r+b")

        full = type("Full", (), {"TemporaryFile": full_file, "gettempdir": os.getcwd})
        monkeypatch.setattr(remote, "tempfile", full)
    project.change(scenes=cmr.address, scratch="1MB" if why == "too large" else "1GB").run()
    assert objects_of(project) == {0: planted(0)}
    assert gateway.files.bytes_sent > 1.5 * size_of(gateway.files.folder)


def test_a_file_that_changes_under_the_fetch_is_fetched_again(project, gateway):
    path = write_product("bil", gateway.files.folder, reflectance(0, SHAPE, NM))
    once = threading.Lock()

    def replace_it(request):
        if len(gateway.files.requests) > 30 and once.acquire(blocking=False):
            (reflectance(1, SHAPE, NM).transpose(0, 2, 1)).tofile(draft := path.with_name("draft"))
            draft.replace(path.with_suffix(".img"))

    gateway.files.before = replace_it
    project.change(scenes=f"{gateway.url}/{path.name}").run()
    assert once.locked() and project.detections()[["row", "col"]].values.tolist() == [list(planted(1))]


def test_outside_a_workflow_too(gateway):
    publish(gateway, 0, shape=SHAPE, nm=NM)
    path = next(gateway.files.folder.rglob("*_RFL_*.nc")).relative_to(gateway.files.folder)
    scene = ecflow.open_scene(f"{gateway.url}/{path}")
    scene["cube"][0, 0].compute()
    ecflow.detect(scene, detectors="rx", background="semi-local").compute()
    assert gateway.files.bytes_sent < 1.15 * size_of(gateway.files.folder)


def test_threads_that_read_at_random_get_the_right_bytes_and_fetch_each_once(gateway):
    rng = np.random.default_rng(0)
    (gateway.files.folder / "a").write_bytes(content := rng.bytes(3_000_001))
    ranges = [
        (int(start), int(start + rng.integers(1, 200_000))) for start in rng.integers(0, 3_000_000, 200)
    ]
    with RemoteSession(Scratch()).current() as session, ThreadPoolExecutor(8) as pool:
        file = File(f"{gateway.url}/a")
        pieces = [pool.submit(piece) for piece in file.planned([(10**6, 2 * 10**6)])[::2]]
        parts = list(pool.map(lambda part: file.read_ranges([part])[0], ranges))
        assert [piece.result() for piece in pieces]
    session.close()
    assert parts == [content[start:end] for start, end in ranges]
    assert gateway.files.bytes_sent <= len(content)


def test_a_compressed_scene_is_decoded_once(project, monkeypatch):
    cube = reflectance(0, SHAPE, NM)
    path = products.tanager(project.folder, cube, chunks=(7, 11, 13), compression="gzip")
    decoded, read = collections.Counter(), Hdf5Array.read

    def counted(array, window):
        decoded[array.name.rpartition("/")[2]] += (values := read(array, window)).size
        return values

    monkeypatch.setattr(Hdf5Array, "read", counted)
    assert (
        project.change(scenes=path.name, detect={"detectors": ["ace"], "background": "semi-local"}).run().done
    )
    assert decoded["surface_reflectance"] == cube.size

    source, session, rng = (
        source_of(ecflow.open_scene(path)["cube"].data),
        RemoteSession(Scratch()),
        np.random.default_rng(0),
    )
    decode_once(source, (33, 39), session)
    assert isinstance(source.array, DecodedArray)
    for _ in range(40):
        window = tuple(slice(*sorted(rng.integers(0, size + 1, 2).tolist())) for size in source.array.shape)
        np.testing.assert_array_equal(source.array.read(window), cube.transpose(2, 0, 1)[window])
    session.close()


def test_a_kill_leaves_nothing_in_scratch_and_processes_fetch_each_scene_once(
    project, gateway, cmr, tmp_path
):
    cmr.items = one_pass(gateway, 2)
    folder = tmp_path / "scratch"
    project.change(
        scenes=cmr.address, scratch={"folder": str(folder)}, cluster={"kind": "local", "workers": 2}
    )
    gateway.files.bytes_per_second = 10**6
    with project.started() as process:
        wait_until(lambda: gateway.files.bytes_sent > 10**6, process)
        os.killpg(process.pid, signal.SIGKILL)
    assert list(folder.iterdir()) == []
    wait_until(lambda: gateway.files._line_free < time.monotonic() - 0.5)
    gateway.files.bytes_per_second, gateway.files.bytes_sent = None, 0
    with project.started() as process:
        assert process.wait() == 0
    assert gateway.files.bytes_sent <= 1.15 * size_of(gateway.files.folder)
