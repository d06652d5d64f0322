"""Every format on a cluster and in a bucket; folders of scenes; other packages' readers."""

import functools
import http.server
import json
import threading

import numpy as np
import pytest
import scipy.io
import xarray as xr

import ecflow
from ecflow import EcflowError, EcflowWarning, open_scene, open_targets
from ecflow.readers import discovery, find_scenes, fingerprint, scene_files
from tests.readers import products
from tests.readers.products import envi, random_cube, raster

CUBE = random_cube((40, 30, 16))
WHOLE = random_cube((40, 30, 16), "u2")


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """A folder with a scene of each format, and much that is no scene."""
    folder = tmp_path_factory.mktemp("archive")
    (folder / "deeper").mkdir()
    np.save(folder / "array.npy", CUBE)
    scipy.io.savemat(folder / "packed.mat", {"data": CUBE}, do_compression=True)
    ecflow.convert(open_scene(folder / "array.npy"), folder / "cube.zarr", tile=16)
    scenes = [
        *(folder / name for name in ("array.npy", "packed.mat", "cube.zarr")),
        envi(folder / "flight", CUBE, "bsq", suffix=""),
        raster(folder / "tiles.tif", CUBE, compress="deflate"),
        products.emit(folder, CUBE),
        products.neon(folder, WHOLE, compression="gzip", shuffle=True, chunks=(16, 16, 16)),
        products.prisma(folder, WHOLE),
        products.tanager(folder, CUBE),
        products.enmap(folder / "deeper", WHOLE),
    ]
    products.emit_mask(folder, random_cube((40, 30, 8)) > 0.99)
    raster(folder / "truth.tif", WHOLE[..., :1])
    raster(folder / "deeper/ENMAP01-QL_PIXELMASK.TIF", WHOLE)
    envi(folder / "flight_obs_ort", CUBE[..., :11])
    envi(folder / "library", CUBE[..., :1], extra="file type = ENVI Spectral Library", suffix=".sli")
    scipy.io.savemat(folder / "target.mat", {"target": CUBE[0, 0]})
    (folder / "target.csv").write_text("400,0.1\n500,0.2\n")
    (folder / "README").write_text("Flown in June.")
    ecflow.write(ecflow.detect(CUBE, detectors="rx", nu=10), folder / "scores.zarr")
    return folder, scenes


def test_a_folder_gives_each_scene_once(archive):
    folder, scenes = archive
    assert find_scenes(folder) == sorted(map(str, scenes))
    assert scene_files(folder / "flight") == [str(folder / "flight.hdr"), str(folder / "flight")]
    assert [fingerprint(path) for path in scenes] == [
        open_scene(p).attrs["source_fingerprint"] for p in scenes
    ]
    with pytest.raises(EcflowError, match="folder of 9 scenes"):
        open_scene(folder)
    with pytest.raises(EcflowError, match="score store"):
        open_scene(folder / "scores.zarr")


def test_a_damaged_scene_is_still_found_so_that_it_fails_by_name(tmp_path):
    header = envi(tmp_path / "a", CUBE)
    (tmp_path / "a.img").write_bytes(b"\0")
    (tmp_path / "b.nc").write_bytes(b"\x89HDF\r\n\x1a\n" + b"\0" * 100)
    assert find_scenes(tmp_path) == [str(header), str(tmp_path / "b.nc")]


def test_every_format_on_a_cluster(archive, client):
    scenes = [open_scene(path, chunks=(25, 30, 16)) for path in archive[1]]
    for scene, future in zip(scenes, client.compute(scenes), strict=True):
        xr.testing.assert_identical(future.result(), scene.compute(scheduler="synchronous"))
        assert json.loads(json.dumps(scene.attrs)) == scene.attrs


@pytest.mark.slow
def test_every_format_in_a_bucket(archive, bucket):
    folder, scenes = archive
    files = [path for path in folder.rglob("*") if path.is_file() and "scores.zarr" not in path.parts]
    bucket.fs.pipe({f"{bucket.url}/{path.relative_to(folder)}": path.read_bytes() for path in files})
    urls = [f"{bucket.url}/{path.relative_to(folder)}" for path in scenes]
    assert find_scenes(bucket.url, bucket.options) == sorted(urls)
    for path, url in zip(scenes, urls, strict=True):
        scene = open_scene(url, storage_options=bucket.options, chunks=(25, 30, 16))
        xr.testing.assert_equal(scene, open_scene(path))
        assert bucket.options["secret"] not in repr(scene.attrs)
    assert open_targets(f"{bucket.url}/target.csv", storage_options=bucket.options).shape == (1, 2)
    before = fingerprint(f"{bucket.url}/flight.hdr", bucket.options)
    bucket.fs.pipe(f"{bucket.url}/flight", CUBE.tobytes())
    assert fingerprint(f"{bucket.url}/flight.hdr", bucket.options) != before
    with pytest.raises(EcflowError, match="does not exist"):
        open_scene(f"{bucket.url}/absent.hdr", storage_options=bucket.options)


class Flaky(http.server.SimpleHTTPRequestHandler):
    down = False

    def send_head(self):
        return self.send_error(503) if Flaky.down else super().send_head()

    def log_message(self, *details):
        pass


@pytest.mark.parametrize("index", [1, 3, 4, 6], ids=["MATLAB", "ENVI", "GeoTIFF", "HDF5"])
def test_a_servers_passing_fault_is_an_oserror(archive, monkeypatch, index):
    folder, scenes = archive
    with http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(Flaky, directory=folder)
    ) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/{scenes[index].name}?signature=hush"
        scene = open_scene(url)
        monkeypatch.setattr(Flaky, "down", True)
        for attempt in (scene["cube"].compute, lambda: open_scene(url)):
            with pytest.raises(OSError, match="Try again") as caught:
                attempt()
            assert "hush" not in str(caught.value) + repr(scene.attrs)
        monkeypatch.setattr(Flaky, "down", False)
        xr.testing.assert_equal(scene, open_scene(scenes[index]))
        server.shutdown()


PLUGIN = """
import numpy as np
from ecflow.readers import CubeSource, RawArray, Scene

FORMAT = "Acme"

def recognises(file):
    return file.head.startswith(b"ACME")

def open_scene(file, variable, cloud_mask):
    return Scene(CubeSource(RawArray(file, 4, (1, 2, 3), np.dtype("u1")), "yxb", gain=0.5), wavelengths=[0.4, 0.5, 0.6])
"""


def test_another_package_adds_a_reader_by_entry_point(tmp_path, monkeypatch, request):
    (tmp_path / "acme_reader.py").write_text(PLUGIN)
    (metadata := tmp_path / "acme-1.0.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: acme\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text(
        "[ecflow.readers]\nacme = acme_reader\nbroken = absent_module\n"
    )
    (tmp_path / "a.acme").write_bytes(b"ACME" + bytes(range(6)))
    monkeypatch.syspath_prepend(tmp_path)
    discovery._plugins.cache_clear()
    request.addfinalizer(discovery._plugins.cache_clear)
    with pytest.warns(EcflowWarning, match="'broken'"):
        scene = open_scene(tmp_path / "a.acme")
    assert scene["cube"][0, 1].values.tolist() == [1.5, 2, 2.5] and scene["wavelength"][0] == 400
    assert scene.attrs["format"] == "Acme"


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (b"", "empty"),
        (b"PK\3\4\0", "archive"),
        (b"400,0.1\n500,0.2", "text"),
        (b"\0\1" * 99, "put its header"),
    ],
)
def test_what_is_no_scene_is_refused_with_the_reason(tmp_path, content, reason):
    (tmp_path / "flight").write_bytes(content)
    with pytest.raises(EcflowError, match=reason):
        open_scene(tmp_path / "flight")
    with pytest.raises(EcflowError, match=r"does not exist.*Did you mean 'flight'") as caught:
        open_scene(tmp_path / "fligth")
    assert caught.value.__cause__ is None
