"""A stack gives what its dates give one by one."""

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ecflow
from ecflow import EcflowError, EcflowWarning
from ecflow.model.targets import matching
from tests.area.test_mosaic import NM, write_tile
from workflows.make_archive import ground, mineral

TARGET = xr.DataArray([mineral(NM)], {"target": ["mineral"], "wavelength": ("band", NM)}, ("target", "band"))


def stack_of(folder, *cubes):
    """With the scenes of which it is made, a month apart."""
    paths = [write_tile(folder / f"d{n}", cube, time=f"2024-{n + 1:02}-15") for n, cube in enumerate(cubes)]
    scenes = [ecflow.open_scene(path) for path in paths]
    times = pd.DatetimeIndex([scene.attrs["time"][:-1] for scene in scenes], name="time")
    return xr.concat(scenes, times, data_vars="all"), scenes


def planted(seed, *pixels, fraction=0.5):
    cube = ground(40, 40, NM, seed)
    for pixel in pixels:
        cube[pixel] += fraction * (mineral(NM) - cube[pixel])
    return cube


@pytest.fixture
def dates(tmp_path):
    return stack_of(tmp_path, planted(0, (5, 5)), 1.2 * planted(1, (5, 5), (20, 30)))


@pytest.mark.parametrize("function", [ecflow.detect, ecflow.map_materials])
def test_each_date_has_its_own_statistics(dates, function, tmp_path):
    stack, scenes = dates
    ecflow.write(function(stack["cube"].transpose("time", "band", ...), TARGET), tmp_path / "all.zarr")
    stored = xr.open_zarr(tmp_path / "all.zarr")
    np.testing.assert_array_equal(stored["time"], stack["time"])
    for number, scene in enumerate(scenes):
        for name, expected in function(scene, TARGET).items():
            np.testing.assert_allclose(stored[name][number], expected, 1e-5, 1e-6)


def test_one_date_of_a_variable_for_each_band_computes_only_itself(no_compute):
    read = []

    def band(block_id=None, number=0):
        read.append(block_id[0])
        return ground(20, 20, NM, block_id[0])[None, ..., number]

    chunks, meta = ((1,) * 6, (20,), (20,)), np.empty((0, 0, 0))
    planes = {
        f"B{n}": (("time", "y", "x"), da.map_blocks(band, chunks=chunks, meta=meta, number=n))
        for n in range(24)
    }
    stack = xr.Dataset(planes, {"time": pd.date_range("2024", periods=6)})
    with no_compute():
        result = ecflow.detect(stack, mineral(NM))
    with dask.config.set(scheduler="sync"):
        scores = result["score"].isel(time=4).values
    assert set(read) == {4}
    np.testing.assert_allclose(scores, ecflow.detect(ground(20, 20, NM, 4), mineral(NM))["score"], 1e-5)
    with pytest.raises(EcflowError, match=r"isel\(time=0\)"):
        ecflow.find(result)


def test_the_table_has_the_objects_of_each_date_on_a_cluster(dates, client):
    stack, scenes = dates
    table = ecflow.search(stack.persist(), TARGET)
    for scene in scenes:
        assert set(table["id"][table["time"] == scene.attrs["time"]]) == set(
            ecflow.search(scene, TARGET)["id"]
        )
    assert len(table) == 3 and table["evidence"].is_monotonic_decreasing and table.crs == "EPSG:4326"
    assert len(table.ecflow.plot_evidence(table["id"][2])) == 2


def test_a_mask_may_have_dates_and_an_empty_date_is_left_out(dates):
    stack, _ = dates
    mask = xr.zeros_like(stack["cube"].isel(band=0, drop=True), bool).compute()
    mask[1, 5, 5] = True
    assert sorted(ecflow.search(stack, TARGET, mask=mask)["row"]) == [5, 20]
    mask[0] = True
    with pytest.warns(EcflowWarning, match="2024-01-15.* is left out"):
        assert ecflow.search(stack, TARGET, mask=mask)["row"].tolist() == [20]
    with pytest.raises(EcflowError, match="mask has other dates"):
        ecflow.search(stack, TARGET, mask=mask[::-1])


@pytest.mark.filterwarnings("error:Sending large graph")
def test_a_search_sends_a_cluster_no_sample_of_the_scene(tmp_path, client):
    cube = ground(200, 200, NM, 0)
    cube[9, 9] = mineral(NM)
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1MB"}):
        assert ecflow.search(write_tile(tmp_path / "scene", cube), TARGET)["row"].tolist() == [9]


def test_a_library_is_resampled_once_for_all_dates(dates, monkeypatch):
    calls, responses = [], matching.responses
    monkeypatch.setattr(matching, "responses", lambda *given: calls.append(1) or responses(*given))
    nm = np.linspace(401, 2499, 700)
    fine = xr.DataArray(mineral(nm), {"wavelength": ("band", nm)}, "band")
    assert len(ecflow.search(dates[0], fine)) == 3 and len(calls) == 1
    first = dates[1][0]
    shifted = first.assign_coords(wavelength=first["wavelength"] + 30)
    spectra = [ecflow.detect(scene, fine)["target_spectrum"].values for scene in (first, shifted)]
    assert len(calls) == 2 and not np.allclose(*spectra, 1e-3)
