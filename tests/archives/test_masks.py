"""Finding a product's cloud mask wherever the product is."""

import numpy as np
import pytest

import ecflow
from ecflow import EcflowError, EcflowWarning, open_scene
from ecflow.readers.containers.hdf5 import Hdf5Array
from tests.archives.products import BRIGHT, CLOUD, MARGIN, NM, SHAPE, write_cube, write_mask
from tests.readers import products
from workflows.make_archive import mineral


def blanks(scene):
    return list(map(tuple, np.argwhere(np.isnan(scene["cube"].values[..., 0]))))


@pytest.mark.parametrize("where", ["disk", "web", "bucket"])
@pytest.mark.slow
def test_the_newest_mask_is_found_from_the_cubes_own_address(gateway, where, request):
    root, options = gateway.files.folder / "any" / "prefix", None
    cases = [
        ("L1B_RAD", "001", ["001"]),
        ("L2A_RFL", "001", ["001", "002"]),
        ("L1B_RAD", "001", ["001", "002"]),
    ]
    cases += [("L1B_RAD", "002", ["001", "002", "003"]), ("L2A_RFL", "002", ["003"])]
    for number, (product, version, masks) in enumerate(cases):
        cube = write_cube(root, number, product, version)
        newest = [write_mask(root, number, mask) for mask in masks][-1]
        base = gateway.url if where == "web" else gateway.files.folder
        if where == "bucket":
            bucket = request.getfixturevalue("bucket")
            bucket.fs.put(f"{gateway.files.folder}/", f"{bucket.url}/", recursive=True)
            base, options = bucket.url, bucket.options
        scene = open_scene(f"{base}/{cube.relative_to(gateway.files.folder)}", storage_options=options)
        expected = [CLOUD, BRIGHT] if masks == ["001"] else [CLOUD]
        assert blanks(scene) == expected
        assert newest.name in scene.attrs["notes"][-1]
        assert scene.attrs["cloud_share"] == len(expected) / np.prod(SHAPE)


def test_clouds_are_dilated_only_on_request(tmp_path, cli):
    cube, _ = write_cube(tmp_path, 0), write_mask(tmp_path, 0, "002")
    assert blanks(open_scene(cube, dilate_clouds=True)) == [CLOUD, BRIGHT, MARGIN]
    run = cli("detect", cube, "--detectors", "rx", "--dilate-clouds", "-o", tmp_path / "s.zarr")
    assert "0.2% of the scene's pixels were masked as cloud" in run.out
    assert '"dilate_clouds": true' in ecflow.open_scores(tmp_path / "s.zarr").attrs["source_options"]
    with pytest.raises(EcflowError, match="no effect"):
        open_scene(cube, dilate_clouds=True, cloud_mask=False)


def test_a_missing_mask_is_a_warning_in_python_a_command_and_a_workflow(tmp_path, cli, project):
    cube = write_cube(tmp_path, 0)
    with pytest.warns(EcflowWarning, match="clouds are not masked"):
        open_scene(cube)
    assert "clouds are not masked" in cli("detect", cube, "--detectors", "rx", "-o", tmp_path / "s.zarr").err
    assert "clouds are not masked" in cli("run", project.change(scenes=str(cube)).file).err


def test_the_mask_is_decoded_once_however_many_tiles_there_are(tmp_path, monkeypatch):
    cube, _ = write_cube(tmp_path, 0), write_mask(tmp_path, 0, "002")
    windows, read = [], Hdf5Array.read
    monkeypatch.setattr(
        Hdf5Array, "read", lambda array, window: windows.append(window) or read(array, window)
    )
    scores = ecflow.detect(open_scene(cube, chunks=(7, 9)), mineral(NM), detectors="mf")["score"]
    assert np.argwhere(np.isnan(scores.values[0, 0])).tolist() == [list(CLOUD)]
    assert [len(window) for window in windows] == [1, 3]  # the layers' names, and the layers


def test_a_side_file_from_elsewhere_is_found_again_from_the_scores(tmp_path):
    cube, mask = write_cube(tmp_path / "a", 0), write_mask(tmp_path / "b", 0, "002")
    scene = open_scene(cube, side_files=[mask, tmp_path / "unused.nc"])
    assert blanks(scene) == [CLOUD] and "unused" not in scene.attrs["source_options"]
    ecflow.write(ecflow.detect(scene, mineral(NM), detectors="ace"), tmp_path / "s.zarr")
    assert ecflow.identify(ecflow.open_scores(tmp_path / "s.zarr"))[["row", "col"]].values.tolist() == [
        [10, 30]
    ]


@pytest.mark.parametrize("ending", ["_COG.TIF", "_COG.tiff", ".TIF"])
def test_enmaps_mask_is_found_on_a_server_that_cannot_be_listed(gateway, ending):
    folder = gateway.files.folder
    name = products.enmap(folder, products.random_cube(dtype="u2")).name.replace(".TIF", ending)
    for raster in list(folder.glob("*.TIF")):
        raster.rename(str(raster).replace(".TIF", ending))
    for named in (name, next(folder.glob("*.XML")).name):
        assert blanks(open_scene(f"{gateway.url}/{named}")) == [(0, 1)]
    next(folder.glob("*CLOUD*")).unlink()
    with pytest.warns(EcflowWarning, match="clouds are not masked"):
        open_scene(f"{gateway.url}/{name}")
