"""A table of objects stands for their pixels, as a region, a mask or what is excluded."""

import numpy as np
import pandas as pd
import pytest

import ecflow
from ecflow import EcflowError
from workflows.make_archive import ground, mineral, write_envi

NM = np.linspace(500, 2400, 24)
PLANTED = np.zeros((48, 40), bool)
PLANTED[10:13, 20:22] = PLANTED[13, 22] = PLANTED[30, 25] = True


@pytest.fixture(scope="module", params=["grid", "swath", "unplaced"])
def searched(request, tmp_path_factory):
    cube = ground(*PLANTED.shape, NM, 0)
    cube[PLANTED] += 0.6 * (mineral(NM) - cube[PLANTED])
    stem = tmp_path_factory.mktemp("layers") / "scene"
    write_envi(stem, cube, NM, corner=(480_000, 4_150_000) if request.param == "grid" else None)
    scene = ecflow.open_scene(f"{stem}.hdr")
    if request.param == "swath":
        rows, columns = np.indices(PLANTED.shape) * 3e-4
        places = {"lon": 10 + columns + rows / 3 + rows**2, "lat": 50 - rows + columns / 3}
        scene = scene.assign_coords({name: (("y", "x"), own) for name, own in places.items()})
    return scene, ecflow.search(scene, mineral(NM))


def unscored(scene, mask):
    return np.isnan(ecflow.detect(scene, detectors="rx", mask=mask)["score"].values[0, 0])


def test_as_a_mask_an_exclusion_and_a_region(searched):
    scene, objects = searched
    cube = scene["cube"].values
    np.testing.assert_array_equal(unscored(scene, objects), PLANTED)
    assert ecflow.search(scene, mineral(NM), mask=objects).empty
    mean = ecflow.detect(scene, detectors="rx", exclude=objects)["mean"]
    np.testing.assert_allclose(mean, cube[~PLANTED].mean(axis=0, dtype=float), 1e-6)
    single = objects[objects["pixels"] == 1]
    np.testing.assert_array_equal(ecflow.target_from_scene(scene, region=single)[0], cube[30, 25])


def test_saved_and_empty_tables(searched, tmp_path):
    scene, objects = searched
    ecflow.write_detections(objects, tmp_path / "objects.parquet")
    np.testing.assert_array_equal(unscored(scene, pd.read_parquet(tmp_path / "objects.parquet")), PLANTED)
    assert not unscored(scene, objects[:0]).any()


def test_another_grid_goes_by_the_map_or_is_refused(searched):
    scene, objects = searched
    crop = scene.isel(y=slice(5, None), x=slice(8, None))
    if objects.crs:
        np.testing.assert_array_equal(unscored(crop, objects.to_crs(3857)), PLANTED[5:, 8:])
    else:
        with pytest.raises(EcflowError, match="objects of this very scene"):
            unscored(crop, objects)


def test_the_settings_tell_tables_apart_by_their_outlines(searched):
    scene, objects = searched
    tables = objects, objects.assign(note="seen"), objects[:1]
    same, noted, fewer = (ecflow.detect(scene, mask=own).attrs["settings"] for own in tables)
    assert same == noted != fewer
