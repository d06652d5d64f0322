"""Writing and reopening score stores."""

import json

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import ecflow
from ecflow import EcflowError
from ecflow.storage.chunks import by_xarray, directly
from ecflow.storage.locations import DRAFT, Location
from ecflow.storage.store import Store
from tests.reference import make_cube

CUBE, TARGET = make_cube(30, 20, 4)


def result(target=TARGET, cube=None):
    lazy = da.from_array(CUBE, (10, 10, 4)) if cube is None else cube
    return ecflow.detect(lazy, target, detectors=["ace", "ec-2spade"])


def assert_stored(path, expected, **options):
    xr.testing.assert_equal(ecflow.open_scores(path, **options).compute(), expected.compute())


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_store_opens_in_plain_xarray_with_its_version_and_settings(tmp_path, zarr_format):
    ecflow.write(result(), tmp_path / "s.zarr", zarr_format=zarr_format)
    assert_stored(tmp_path / "s.zarr", result())
    plain = xr.open_zarr(tmp_path / "s.zarr", consolidated=True)
    assert (plain.attrs["ecflow_format_version"], plain.attrs["ecflow_complete"]) == (2, True)
    assert json.loads(plain.attrs["settings"])["detectors"] == ["ace", "ec-2spade"]
    assert (plain["quality"].dtype, plain["band_used"].dtype) == (np.uint8, bool)
    assert plain["quality"].attrs["flag_meanings"].split()[:2] == ["no_data", "masked"]


def test_metadata_made_directly_is_what_xarray_would_write():
    # Older xarray stores booleans as bytes.
    dataset = result().drop_vars("band_used").assign_coords(y=("y", np.arange(30.0), {"size": np.int32(3)}))
    chunks = {name: v.data.chunksize for name, v in dataset.variables.items() if v.chunks is not None}
    ours, theirs = directly(dataset, chunks), by_xarray(dataset, chunks, 2)
    assert theirs.keys() <= ours.keys()
    for key, content in theirs.items():
        if key.endswith((".zarray", ".zattrs", ".zgroup")):
            assert json.loads(ours[key]) == json.loads(content), key


def test_slices_and_computed_results_are_stored_whole(tmp_path):
    for index, part in enumerate([result().isel(y=slice(3, 27), x=slice(7, None)), result().compute()]):
        ecflow.write(part, tmp_path / f"{index}.zarr")
        assert_stored(tmp_path / f"{index}.zarr", part)


def test_nothing_is_replaced_unasked_and_only_stores_ever(tmp_path):
    ecflow.write(result(), tmp_path / "s.zarr")
    with pytest.raises(EcflowError, match="already exists"):
        ecflow.write(result(TARGET + 1), tmp_path / "s.zarr")
    ecflow.write(result(TARGET + 1), tmp_path / "s.zarr", overwrite=True)
    assert_stored(tmp_path / "s.zarr", result(TARGET + 1))
    assert [path.name for path in tmp_path.iterdir()] == ["s.zarr"]

    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis" / "draft.txt").write_text("precious")
    xr.Dataset({"score": ("x", [1])}).to_zarr(tmp_path / "foreign.zarr", zarr_format=2)
    for path in ("thesis", "thesis/draft.txt", "foreign.zarr"):
        with pytest.raises(EcflowError, match="not a score store"):
            ecflow.write(result(), tmp_path / path, overwrite=True)
    assert (tmp_path / "thesis" / "draft.txt").read_text() == "precious"


def test_a_failed_run_leaves_nothing_and_keeps_what_it_was_to_replace(tmp_path):
    ecflow.write(result(), tmp_path / "old.zarr")
    for name in ("old.zarr", "new.zarr"):
        with pytest.raises(EcflowError, match="equals the scene's mean"):
            ecflow.write(result(CUBE.mean(axis=(0, 1))), tmp_path / name, overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["old.zarr"]
    assert_stored(tmp_path / "old.zarr", result())


def test_a_store_can_be_replaced_by_a_slice_of_itself(tmp_path):
    ecflow.write(result(), tmp_path / "s.zarr")
    ecflow.write(
        ecflow.open_scores(tmp_path / "s.zarr").isel(y=slice(12)), tmp_path / "s.zarr", overwrite=True
    )
    assert_stored(tmp_path / "s.zarr", result().isel(y=slice(12)))


def test_a_stopped_run_is_refused_and_then_resumed_by_chunk(tmp_path):
    import dask

    reads, allowed = [], [9]

    def read(chunk):
        reads.append(1)
        if len(reads) > allowed[0]:
            raise KeyboardInterrupt
        return chunk

    lazy = da.from_array(CUBE, (10, 10, 4)).map_blocks(read, name="stopping", meta=CUBE[:0])
    with dask.config.set(scheduler="sync"):
        with pytest.raises(KeyboardInterrupt):
            ecflow.write(result(cube=lazy), tmp_path / "s.zarr")
        with pytest.raises(EcflowError, match="unfinished"):
            ecflow.open_scores(tmp_path / "s.zarr")
        with pytest.raises(EcflowError, match="other input or settings"):
            ecflow.write(result(TARGET + 1, lazy), tmp_path / "s.zarr", resume=True)
        reads.clear()
        allowed[0] = 100
        for _ in range(2):
            ecflow.write(result(cube=lazy), tmp_path / "s.zarr", resume=True)
    assert len(reads) == 6 + 3
    assert_stored(tmp_path / "s.zarr", result())


def test_a_missing_chunk_is_noticed_and_can_be_made_again(tmp_path):
    ecflow.write(result(), tmp_path / "s.zarr")
    (tmp_path / "s.zarr" / "score" / "0.0.1.1").unlink()
    with pytest.raises(EcflowError, match="chunks of score are missing"):
        ecflow.open_scores(tmp_path / "s.zarr")
    ecflow.write(result(), tmp_path / "s.zarr", resume=True)
    assert_stored(tmp_path / "s.zarr", result())


def test_a_withdrawn_store_resumes_without_the_drafts_of_a_killed_run(tmp_path):
    path = tmp_path / "s.zarr"
    path.mkdir()
    (path / f"{DRAFT}1.partial").touch()
    ecflow.write(result(), path)
    Store(Location(path)).withdraw()
    with pytest.raises(EcflowError, match="unfinished"):
        ecflow.open_scores(path)
    chunk = path / "score" / "0.0.1.1"
    written = chunk.stat().st_ino
    (path / "score" / f"{DRAFT}2.partial").touch()
    ecflow.write(result(), path, resume=True)
    assert_stored(path, result())
    assert chunk.stat().st_ino == written and not list(path.rglob("*.partial"))


@pytest.mark.parametrize("remote", [False, True])
def test_a_file_appears_whole_or_not_at_all(request, tmp_path, remote):
    bucket = request.getfixturevalue("bucket") if remote else None
    folder = Location(bucket.url, bucket.options) if remote else Location(tmp_path)
    file = folder.child("deep/a.txt")
    assert (file.read_bytes(), file.parent.names()) == (None, [])
    file.write_bytes(b"old")
    with pytest.raises(ZeroDivisionError), file.writing() as draft:
        draft.write_bytes(b"half")
        raise ZeroDivisionError
    with pytest.raises(EcflowError, match="already exists"), file.new_file(overwrite=False):
        pass
    assert (file.read_bytes(), folder.keys()) == (b"old", {"deep/a.txt"})
    with file.new_file(overwrite=True) as draft:
        draft.write_bytes(b"new")
    assert (file.read_bytes(), file.parent.names()) == (b"new", ["a.txt"])
    file.parent.remove(recursive=True)
    assert not file.exists()


def test_a_location_never_shows_its_credentials():
    file = Location("https://ann:secret@127.0.0.1/a/b.TIF?signature=secret", {"token": "secret"})
    assert "secret" not in f"{file} {file!r} {file.sibling('b.hdr')}" and file.suffix == ".tif"
    assert file.sibling("b.hdr").location == "https://ann:secret@127.0.0.1/a/b.hdr?signature=secret"


def test_a_newer_format_and_other_things_are_refused(tmp_path):
    ecflow.write(result(), tmp_path / "s.zarr")
    attrs = tmp_path / "s.zarr" / ".zattrs"
    attrs.write_text(json.dumps(json.loads(attrs.read_text()) | {"ecflow_format_version": 99}))
    for path, message in (("s.zarr", "Upgrade"), ("absent", "does not exist"), (".", "not a score store")):
        with pytest.raises(EcflowError, match=message):
            ecflow.open_scores(tmp_path / path)


@pytest.mark.slow
def test_on_s3(bucket):
    url, options = f"{bucket.url}/s.zarr", {"storage_options": bucket.options}
    ecflow.write(result(), url, **options)
    ecflow.write(result(TARGET + 1), url, overwrite=True, **options)
    assert_stored(url, result(TARGET + 1), **options)
    assert all("/s.zarr/" in key for key in bucket.fs.find(bucket.url))
