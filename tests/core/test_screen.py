"""Wild pixels, undeclared fill and noisy water bands give what declaring them gives."""

import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.io
import xarray as xr

import ecflow
from ecflow import EcflowWarning
from ecflow.stages.detect import first_pass

NM = np.linspace(450, 2400, 40)
TARGET = 0.35 + 0.2 * np.sin(NM / 170)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::ecflow.EcflowWarning")


def ground(dtype="f4", shape=(60, 50)):
    rng = np.random.default_rng(0)
    cube = 0.3 * rng.lognormal(0, 0.2, (*shape, 1)) + 0.01 * rng.standard_normal((*shape, NM.size))
    cube[40, 30] = 0.3 * cube[40, 30] + 0.7 * TARGET
    return cube.astype(dtype)


def assert_as_if_masked(cube, where, target=TARGET, chunks=(-1, 17), **options):
    options = {"detectors": ["ace", "ec-2spade"]} | options
    mask = np.zeros(cube.shape[:2], bool)
    mask[where] = True
    expected = ecflow.detect(cube, target, mask=mask, **options).compute()
    for size in chunks:
        with pytest.warns(EcflowWarning, match=f"^{mask.sum():,} pixel"):
            found = ecflow.detect(da.from_array(cube, (size, size, -1)), target, **options).compute()
        np.testing.assert_allclose(found["score"], expected["score"], 1e-4, 1e-5)
        np.testing.assert_array_equal(found["quality"] == 128, mask)


@pytest.mark.parametrize("value", [1e4, 1e10, 9.96921e36, -3.4028235e38, 1e200, -1.797e308, -9999])
@pytest.mark.parametrize("bands", [slice(None), 7])
def test_one_wild_pixel(value, bands):
    cube = ground("f8" if abs(value) > 1e39 else "f4")
    cube[5, 5, bands] = value
    assert_as_if_masked(cube, (5, 5))


@pytest.mark.parametrize(
    "fill", [-50, -9999, 65535, 32767, -5 * np.linspace(0.97, 1.03, 40), np.linspace(2e4, 9e4, 40)]
)
@pytest.mark.parametrize("rows", [5, 38])
def test_a_border_of_fill(fill, rows):
    warnings.filterwarnings("ignore", "The mask leaves out")
    cube = ground() * 1e4
    cube[:rows] = fill
    assert_as_if_masked(cube, slice(rows), TARGET * 1e4)


@pytest.mark.parametrize(("fill", "bands"), [(-50, slice(None)), (32767, slice(None)), (-9999, slice(3, 6))])
def test_fill_in_one_pixel_of_whole_numbers(fill, bands):
    cube = (ground() * 1e4).astype("i2")
    cube[9, 9, bands] = fill
    assert_as_if_masked(cube, (9, 9), TARGET * 1e4)


@pytest.mark.parametrize(
    "options",
    [
        {"background": "semi-local", "window": 7, "guard": 3},
        {"background": "columnwise", "group": 10},
        {"background": "classes", "classes": 2},
        {"transform": "mnf(components=5)"},
    ],
)
def test_every_background_and_transform_does_without_them(options):
    cube = ground()
    cube[5, 5], cube[:, 0] = 1e30, -9999
    assert_as_if_masked(cube, ([*range(60), 5], [0] * 60 + [5]), chunks=[17], **options)


def test_a_saved_background_and_identify_do_without_them():
    cube, background = ground(), ecflow.statistics(ground()).compute()
    cube[5, 5], cube[41] = 1e30, -0.9999
    with pytest.warns(EcflowWarning, match="128"):
        result = ecflow.detect(cube, TARGET, detectors="ace", background=background).compute()
        assert (result["quality"] == 128).sum() == 51
        objects = ecflow.identify(ecflow.detect(cube, TARGET, detectors="ace"), scene=cube)
    assert objects[["row", "col"]].values.tolist() == [[40, 30]]
    assert objects["fraction"][0] == pytest.approx(0.7, abs=0.1)


@pytest.mark.parametrize("transform", ["smooth", "mnf"])
def test_statistics_made_with_a_transform_do_without_them(transform):
    cube, statistics = ground(), ecflow.statistics(ground(), transform=transform).compute()
    options = {"detectors": "ace", "transform": transform, "statistics": statistics}
    expected = ecflow.detect(cube, TARGET, **options)["score"].values
    lone = ecflow.detect(cube[40:41, 30:31], TARGET, **options)["score"]
    np.testing.assert_allclose(lone, expected[..., 40:41, 30:31], 1e-5)
    cube[5, 5, 7], cube[:, 0] = 1e30, -9999
    expected[..., 5, 5] = expected[..., 0] = np.nan
    with pytest.warns(EcflowWarning, match="128"):
        found = ecflow.detect(cube, TARGET, **options).compute()
    np.testing.assert_allclose(found["score"], expected, 1e-4, 1e-5)
    assert (found["quality"] == 128).sum() == 61


def test_a_repeated_spectrum_near_the_data_is_only_warned_of():
    cube = ground()
    cube[:15] = np.linspace(-0.05, 0.02, 40)
    with pytest.warns(EcflowWarning, match="About 2.% of the pixels have one and the same"):
        assert ecflow.statistics(cube)["count"].values == 3000


def with_dark_water():
    """Noise takes every band of the first rows below zero somewhere."""
    cube = ground()
    cube[:3] = 0.002 * np.random.default_rng(3).standard_normal(cube[:3].shape)
    return cube


def test_dark_water_costs_no_second_read(monkeypatch):
    monkeypatch.setattr(first_pass, "_read_again", lambda *_: pytest.fail("a tile was read again"))
    assert ecflow.statistics(da.from_array(with_dark_water(), (30, 25, -1)))["count"].values == 3000


@pytest.mark.parametrize("where", [np.s_[1, 7], np.s_[17:34, 17:34]], ids=["a pixel", "a tile"])
def test_a_small_negative_fill_is_told_from_dark_water(where):
    cube = with_dark_water()
    cube[where] = -0.001
    assert_as_if_masked(cube, where)


def test_bright_saturated_and_repeated_targets_stay():
    cube = ground()
    cube[1, 1], cube[2, 2], cube[3, 3, 30:], cube[10:18, 10:18] = 100 * TARGET, 1.0, 200, 3 * TARGET
    centred = np.random.default_rng(1).standard_normal((60, 50, 3)).round()
    for scene in (cube, np.minimum(cube * 1e4, 65535).astype("u2")[4:], centred + 0.5):
        assert not ecflow.detect(scene, detectors="rx")["quality"].values.any()


def test_no_pixel_of_a_real_scene_is_wild(data):
    warnings.simplefilter("ignore", ecflow.EcflowWarning)
    paths = [*data.glob("scenes/*.mat"), data / "backgrounds/salton_sea.mat"]
    cubes = [v for path in paths for v in scipy.io.loadmat(path).values() if np.ndim(v) == 3]
    assert len(cubes) >= 11
    for cube in cubes:
        assert not (ecflow.detect(cube, detectors="rx")["quality"] == 128).any()


@pytest.mark.parametrize("kind", ["loud", "faint", "holes"])
def test_water_bands_are_left_out_where_they_are_noise(kind):
    cube, wet = ground(), ((NM > 1340) & (NM < 1445)) | ((NM > 1790) & (NM < 1955))

    def used(bands=None, chunks=17, **attrs):
        scene = xr.DataArray(cube, {"wavelength": ("band", NM)}, ("y", "x", "band"), attrs=attrs)
        result = ecflow.detect(scene.chunk(y=chunks), TARGET, detectors="ace", bands=bands).compute()
        return result["band_used"].values.tolist(), int(result["count"])

    assert used() == ([True] * 40, 3000)
    noise = np.random.default_rng(2).standard_normal(cube[..., wet].shape)
    cube[..., wet] = {
        "loud": noise**9,
        "faint": noise / 100,
        "holes": np.where(noise > 1, np.nan, 0.3 + noise / 100),
    }[kind]
    for chunks in (17, 60):
        with pytest.warns(EcflowWarning, match=f"{wet.sum()} water-vapour band.* 1350–1400 and 1800–"):
            assert used(chunks=chunks) == ((~wet).tolist(), 3000)
    if kind == "faint":
        assert used(bands="400-2500") == used(quantity="radiance") == ([True] * 40, 3000)


def test_columnwise_warns_on_a_map_grid():
    scene = xr.DataArray(ground(), {"y": -np.arange(60.0), "x": np.arange(50.0)}, ("y", "x", "band"))
    ecflow.detect(scene, TARGET, background="columnwise")
    with pytest.warns(EcflowWarning, match="columns are not the detector's"):
        ecflow.detect(scene.assign_attrs(crs="EPSG:32611"), TARGET, background="columnwise")
