"""A run is killed, or suspended while another runs, before each of its storage operations in turn.

A kill leaves the files as they are at that moment, so one run gives every state that a kill could leave.
"""

import asyncio
import contextlib
import itertools
import re
import sys
import uuid

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import ecflow
from ecflow import EcflowError
from ecflow.storage.locations import Location
from ecflow.storage.store import Store

DISK_CHANGES = {"os.rename", "os.remove", "os.rmdir", "os.mkdir", "os.link"}
S3_CHANGES = {"put_object", "copy_object", "delete_object", "delete_objects"}
OLD, NEW, LATER = 1, 2, 3
watchers = []


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="sync"):
        yield


@pytest.fixture(scope="module")
def before_each_change():
    """A context that calls a function before each change to any file. It hears Python itself, not ecflow."""

    def audit(event, arguments):
        if watchers and (event in DISK_CHANGES or (event == "open" and "w" in str(arguments[1]))):
            watcher = watchers.pop()
            try:
                watcher()
            finally:
                watchers.append(watcher)

    @contextlib.contextmanager
    def watching(watcher):
        watchers.append(watcher)
        try:
            yield
        finally:
            watchers.clear()

    sys.addaudithook(audit)
    return watching


def values(run):
    return np.arange(8, dtype="f4").reshape(1, 1, 4, 2) + 10 * run


def write(run, folder, cube=False, **options):
    """The old store has a chunk that the others lack."""
    place, lazy = folder.child("s.zarr").location, da.from_array(values(run), (1, 1, 2 - (run == OLD), 2))
    options["storage_options"] = folder.storage_options
    if cube:
        ecflow.convert(lazy[0, 0, :, :, None], place, tile=2, **options)
    else:
        ecflow.write(xr.Dataset({"score": (("detector", "target", "y", "x"), lazy)}), place, **options)


def opened(folder, cube=False):
    """The run whose values the store gives; None if it is refused."""
    place, options = folder.child("s.zarr").location, {"storage_options": folder.storage_options}
    try:
        found = (
            ecflow.open_scene(place, **options)["cube"]
            if cube
            else ecflow.open_scores(place, **options)["score"]
        )
        found = found.values.ravel()
    except EcflowError:
        return None
    (run,) = (run for run in (OLD, NEW, LATER) if np.array_equal(found, values(run).ravel()))
    return run


def on_disk(path):
    """Files by key, and None for each folder."""
    return {str(p.relative_to(path)): p.read_bytes() if p.is_file() else None for p in path.rglob("*")}


def restored(state, path):
    for key, content in sorted(state.items()):
        (path / key).mkdir(parents=True) if content is None else (path / key).write_bytes(content)
    return Location(path)


def distinct(states):
    """Without those that differ only in random names, or in the drafts within a run's own folder."""

    def outline(state):
        kept = {key: content for key, content in state.items() if not re.search(r"\.ecflow-run-[^/]*/", key)}
        return frozenset((re.sub("[0-9a-f]{32}", "", key), content) for key, content in kept.items())

    return list({outline(state): state for state in states}.values())


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ({}, {}),
        pytest.param({"cube": True}, {"cube": True}, marks=pytest.mark.slow),
        pytest.param({}, {"zarr_format": 3}, marks=pytest.mark.slow),
        pytest.param({"zarr_format": 3}, {}, marks=pytest.mark.slow),
    ],
    ids=["scores", "cube", "to-zarr-3", "from-zarr-3"],
)
def test_after_any_kill_of_an_overwrite_one_store_opens_and_the_next_run_cleans_up(
    tmp_path, before_each_change, old, new
):
    path, states, cube = tmp_path / "first", [], "cube" in new
    write(OLD, Location(path), **old)
    with before_each_change(lambda: states.append(on_disk(path))):
        write(NEW, Location(path), overwrite=True, **new)
    assert len(states) > 50 and [entry.name for entry in path.iterdir()] == ["s.zarr"]
    seen = []
    for number, state in enumerate(distinct(states)):
        folder = restored(state, copy := tmp_path / str(number))
        seen.append(opened(folder, cube))
        write(NEW, folder, overwrite=True, resume=bool(number % 2), **new)
        assert on_disk(copy) == on_disk(path), number
    assert [run for run, _ in itertools.groupby(seen)] == [OLD, NEW]


def test_after_any_kill_of_a_first_run_nothing_wrong_opens_and_it_resumes(tmp_path, before_each_change):
    path, states = tmp_path / "first", []
    path.mkdir()
    with before_each_change(lambda: states.append(on_disk(path))):
        write(NEW, Location(path))
    seen = []
    for number, state in enumerate(distinct(states)):
        folder = restored(state, copy := tmp_path / str(number))
        seen.append(opened(folder))
        write(NEW, folder, resume=True)
        assert on_disk(copy) == on_disk(path), number
    assert [run for run, _ in itertools.groupby(seen)] == [None, NEW]


@pytest.mark.parametrize("replaces", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_run_that_wakes_after_a_later_one_changes_nothing(tmp_path, before_each_change, replaces):
    write(LATER, Location(tmp_path / "undisturbed"))
    for moment in itertools.count():
        path, changes = tmp_path / str(moment), itertools.count()
        if replaces:
            write(OLD, Location(path))

        def suspend(moment=moment, path=path, changes=changes):
            if next(changes) == moment:
                write(LATER, Location(path), overwrite=True)

        with contextlib.suppress(EcflowError), before_each_change(suspend):
            write(NEW, Location(path), overwrite=True)
        if next(changes) <= moment:
            break
        files = {key: content for key, content in on_disk(path).items() if content is not None}
        assert files == {k: v for k, v in on_disk(tmp_path / "undisturbed").items() if v is not None}, moment
    assert moment > 20


@contextlib.contextmanager
def s3_changes(bucket, before):
    """Gives the bucket as a run sees it for which `before(method, arguments)` is awaited before each change."""
    import s3fs

    secret, call = uuid.uuid4().hex, s3fs.S3FileSystem._call_s3

    async def intercepted(fs, method, *arguments, **named):
        if method in S3_CHANGES and fs.secret == secret:
            await before(method, named)
        return await call(fs, method, *arguments, **named)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(s3fs.S3FileSystem, "_call_s3", intercepted)
        yield Location(bucket.url, bucket.options | {"secret": secret})


def in_bucket(folder):
    return {key: folder.child(key).read_bytes() for key in sorted(folder.keys())}


@pytest.mark.slow
def test_after_any_kill_of_an_overwrite_on_s3_one_store_opens_and_the_next_run_cleans_up(bucket):
    folder = Location(bucket.url, bucket.options)
    write(OLD, folder)
    states = [in_bucket(folder)]

    async def record(method, named):
        if method == "put_object":
            states.append(states[-1] | {named["Key"]: named["Body"]})
        elif method == "copy_object":
            source = named["CopySource"]
            source = source["Key"] if isinstance(source, dict) else source.partition("/")[2]
            states.append(states[-1] | {named["Key"]: states[-1][source]})
        else:  # a request that deletes several files may be cut short too
            for doomed in named["Delete"]["Objects"] if "Delete" in named else [named]:
                states.append({key: value for key, value in states[-1].items() if key != doomed["Key"]})

    with s3_changes(bucket, record) as watched:
        write(NEW, watched, overwrite=True)
    finished, seen = in_bucket(folder), []
    assert states[-1] == finished and len(states) > 30
    replay = folder.child("replay")
    for number, (before, state) in enumerate(itertools.pairwise([{}, *states])):
        replay.write_files(dict(state.items() - before.items()))
        for key in before.keys() - state.keys():
            replay.child(key).remove()
        seen.append(opened(replay))
        # moto is slow, so most of the next runs go to a bucket in memory, which takes the same steps.
        copy = (
            folder.child(f"state-{number}") if number % 16 == 15 else Location(f"memory://{uuid.uuid4().hex}")
        )
        copy.write_files(state)
        write(NEW, copy, overwrite=True, resume=bool(number % 3))
        assert in_bucket(copy) == finished, number
    assert [run for run, _ in itertools.groupby(seen)] == [OLD, NEW]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "replaces"), [("score/0.0.1.0", False), ("score/0.0.1.0", True), (".zattrs", False)]
)
def test_a_write_to_s3_that_arrives_after_a_later_run_changes_nothing(bucket, key, replaces):
    folder, later = Location(bucket.url, bucket.options), []
    if replaces:
        write(OLD, folder)

    async def suspend(method, named):
        is_first_mark = key.endswith(".zattrs") and "IfMatch" not in named
        if method == "put_object" and named["Key"].endswith(key) and not (later or is_first_mark):
            later.append(True)
            await asyncio.to_thread(write, LATER, folder, overwrite=True)

    with s3_changes(bucket, suspend) as watched, pytest.raises(EcflowError, match="another run has taken"):
        write(NEW, watched, overwrite=True)
    assert opened(folder) == LATER
    write(LATER, folder, resume=True)
    assert all(key.startswith("s.zarr/") and ".ecflow-" not in key for key in in_bucket(folder))


def test_a_server_without_conditional_writes_is_written_too(bucket):
    async def refuse(method, named):
        if {"IfMatch", "IfNoneMatch"} & set(named):
            raise OSError(38, "A header you provided implies functionality that is not implemented")

    with s3_changes(bucket, refuse) as watched:
        write(NEW, watched)
    assert opened(Location(bucket.url, bucket.options)) == NEW


def test_anothers_folder_with_the_successors_name_is_left_alone(tmp_path):
    (tmp_path / "s.zarr.partial").mkdir()
    (tmp_path / "s.zarr.partial" / "notes.txt").write_text("precious")
    write(OLD, Location(tmp_path))
    with pytest.raises(EcflowError, match="left alone"):
        write(NEW, Location(tmp_path), overwrite=True)
    assert (opened(Location(tmp_path)), on_disk(tmp_path / "s.zarr.partial")) == (
        OLD,
        {"notes.txt": b"precious"},
    )


@pytest.mark.parametrize("is_finished", [True, False])
def test_a_users_store_with_the_successors_name_is_left_alone(tmp_path, is_finished):
    write(LATER, Location(tmp_path))
    if not is_finished:
        Store(Location(tmp_path / "s.zarr")).withdraw()
    own = (tmp_path / "s.zarr").rename(tmp_path / "s.zarr.partial")
    before = on_disk(own)
    write(OLD, Location(tmp_path))
    write(OLD, Location(tmp_path), resume=True)
    with pytest.raises(EcflowError, match="left alone"):
        write(NEW, Location(tmp_path), overwrite=True)
    assert (opened(Location(tmp_path)), on_disk(own)) == (OLD, before)


def test_a_name_in_a_bucket_is_never_taken_for_a_pattern():
    bucket = Location(f"memory://{uuid.uuid4().hex}")
    write(OLD, bucket.child("a1"))
    write(OLD, bucket.child("a[1]"))
    write(NEW, bucket.child("a[1]"), overwrite=True)
    assert (opened(bucket.child("a1")), opened(bucket.child("a[1]"))) == (OLD, NEW)
    assert bucket.child("a[1]").names() == ["s.zarr"]
