"""Reflectance from radiance with no references, alone and in a search."""

import subprocess
import sys

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pvlib.spectrum import get_reference_spectra

import ecflow
from ecflow import EcflowError, EcflowWarning
from tests.readers.products import braces, envi

NM, UNITS = np.arange(400.0, 2460, 10), "uW/cm2/nm/sr"
TARGET = 0.5 - sum(0.2 * np.exp(-(((NM - at) / 30) ** 2)) for at in (650, 1050, 1650, 2200))
SOIL = 0.12 + 0.2 * (1 - np.exp((400 - NM) / 500))
pytestmark = pytest.mark.filterwarnings("error::ecflow.EcflowWarning")


def ground():
    rng = np.random.default_rng(0)
    cube = (
        SOIL * rng.lognormal(0, 0.2, (40, 30, 1)) * (1 + rng.normal(0, 0.05, (40, 30, 1)) * np.sin(NM / 400))
    )
    cube[30, 20] = 0.6 * cube[30, 20] + 0.4 * TARGET
    return cube + rng.normal(0, 0.002, cube.shape)


def radiance(cube, shift=0.0):
    """As a drone sees it under the reference sky's global light, at a solar zenith of 48°."""
    light = get_reference_spectra(np.arange(350, 2520))["global"]
    weights = np.exp(-0.5 * (np.subtract.outer(NM + shift, light.index.values) / 4.25) ** 2)
    return cube * (weights @ light.values / weights.sum(axis=1)) * 100 / np.pi / 1.5


def labelled(values, **attrs):
    return xr.DataArray(values, {"wavelength": ("band", NM)}, ("y", "x", "band")[-values.ndim :], attrs=attrs)


def write_scene(stem):
    extra = f"wavelength = {braces(NM)}\ndata units = {UNITS}\nsun elevation = 42\n"
    return envi(stem, radiance(ground()).astype("f4"), extra=extra)


@pytest.fixture
def field(data):
    if not (data.parent / "field" / "radiance").is_dir():
        pytest.skip("the real radiance is absent")
    return data.parent / "field" / "radiance"


@pytest.mark.parametrize(
    ("factor", "units", "shift"), [(1, UNITS, 0), (10, "W m-2 sr-1 um-1", 2), (10, None, -2), (0.01, None, 0)]
)
def test_any_usual_units_and_a_shift_of_the_bands(factor, units, shift):
    cube = ground()
    found = ecflow.reflectance(labelled(factor * radiance(cube, shift)), units=units, solar_zenith=48)
    good = found["good_band"].values
    assert isinstance(found["cube"].data, da.Array) and found.attrs["quantity"] == "reflectance"
    assert not good[np.isin(NM, [1380, 1400, 1850, 1900])].any() and good[np.isin(NM, [760, 940, 2200])].all()
    ratio = (found["cube"].values[30, 20] / cube[30, 20])[good & (NM > 500)]
    assert np.abs(ratio - 1).mean() < 0.05 and np.abs(np.diff(ratio)).mean() < 0.005
    error = found["reflectance_error"]
    assert error[NM == 1040] < error[NM == 940] < 0.1 and np.isfinite(error).values.tolist() == good.tolist()


def test_a_mineral_that_covers_the_scene_is_kept():
    found = ecflow.reflectance(labelled(radiance(TARGET[None, None]), units=UNITS))["cube"].values[0, 0]
    for at in (650, 1050, 1650, 2200):
        depth = 1 - found[at == NM] / found[np.abs(NM - at) == 80].mean()
        assert depth == pytest.approx(0.4, abs=0.04)


def test_chunks_and_fill_change_nothing():
    scene = labelled(radiance(ground()), units=UNITS)
    scene[:3] = 0
    scene[3] = np.nan
    found = ecflow.reflectance(scene)["cube"]
    assert found[:4].isnull().all()
    np.testing.assert_allclose(ecflow.reflectance(scene.chunk(y=7, x=11))["cube"], found)
    np.testing.assert_allclose(ecflow.reflectance(scene[4:])["cube"], found[4:], 1e-6)


@pytest.mark.parametrize(
    ("scene", "message"),
    [
        (lambda: labelled(np.rint(radiance(ground()) * 300).astype("u2")), "raw counts"),
        (lambda: labelled(radiance(ground()) * 300), "raw counts"),
        (lambda: labelled(radiance(ground()) * 100, units=UNITS), "would reflect"),
        (lambda: labelled(ground() * 20, units=UNITS), "lack the dips"),
    ],
)
def test_what_is_not_calibrated_sunlight_is_refused_with_the_remedy(scene, message):
    for call in (
        ecflow.reflectance,
        lambda own: ecflow.search(own, labelled(TARGET, quantity="reflectance")),
    ):
        with pytest.raises(EcflowError, match=f"{message}.*empirical-line"):
            call(scene())


def test_other_wrong_calls():
    scene = labelled(radiance(ground()), units=UNITS)
    with pytest.raises(EcflowError, match="reflectance already"):
        ecflow.reflectance(ecflow.reflectance(scene))
    with pytest.raises(EcflowError, match="no wavelengths"):
        ecflow.reflectance(scene.values)
    with pytest.raises(EcflowError, match="no unit of radiance"):
        ecflow.reflectance(scene, units="lux")
    with pytest.raises(EcflowError, match="transform='atmosphere'"):
        ecflow.detect(scene, labelled(TARGET)).compute()


@pytest.mark.parametrize("declared", [{}, {"units": UNITS}])
def test_search_converts_for_reflectance_spectra_only_and_says_so(declared):
    scene = labelled(radiance(ground()), **declared).chunk(y=20)
    with pytest.warns(EcflowWarning, match="turned into reflectance"):
        found = ecflow.search(scene, labelled(TARGET), solar_zenith=48)
    assert found[["row", "col"]].values.tolist() == [[30, 20]] and "zenith of 48°" in found.attrs["notes"][-1]
    assert found["fraction"][0] == pytest.approx(0.4, abs=0.04)
    as_measured = ecflow.search(scene, labelled(radiance(TARGET)))
    result = ecflow.detect(scene, labelled(TARGET), transform="atmosphere")
    assert as_measured["id"][0] == found["id"][0] == ecflow.identify(result, scene=scene)["id"][0]


@pytest.mark.parametrize("transform", ["atmosphere", ["atmosphere", "smooth"]])
def test_the_conversion_travels_with_a_store(tmp_path, transform):
    path = write_scene(tmp_path / "scene")
    options = {"detectors": ["ace", "mf"], "transform": transform}
    ecflow.write(ecflow.detect(path, labelled(TARGET), **options), tmp_path / "scores.zarr")
    stored = ecflow.open_scores(tmp_path / "scores.zarr")
    assert "turned into reflectance" in stored.attrs["notes"]
    columns = ["id", "row", "col", "fraction", "fit"]
    expected = ecflow.search(ecflow.reflectance(path), labelled(TARGET))[columns]
    assert len(expected) == 1
    pd.testing.assert_frame_equal(ecflow.identify(stored)[columns], expected, rtol=1e-3)


@pytest.mark.slow
def test_from_the_command_line_and_without_pvlib_until_it_is_needed(tmp_path):
    pd.DataFrame({"wavelength": NM, "mineral": TARGET}).to_csv(tmp_path / "t.csv", index=False)
    plain = envi(tmp_path / "plain", ground().astype("f4"), extra=f"wavelength = {braces(NM)}\n")
    for scene, converts in ((write_scene(tmp_path / "scene"), True), (plain, False)):
        output = tmp_path / str(converts)
        command = [
            "-X",
            "importtime",
            "-m",
            "ecflow",
            "search",
            scene,
            "-t",
            tmp_path / "t.csv",
            "-o",
            output,
        ]
        run = subprocess.run([sys.executable, *command], capture_output=True, text=True, check=True)
        assert ("pvlib" in run.stderr) == ("turned into reflectance" in run.stderr) == converts
        assert pd.read_parquet(output / "objects.parquet")[["row", "col"]].values.tolist() == [[30, 20]]


def real_pixels(field, places):
    read = np.array([np.loadtxt(field / f"{place}_radiance.txt") for place in places])
    return xr.DataArray(read[None, :, :, 1], {"wavelength": ("band", read[0, :, 0])}, ("y", "x", "band"))


def test_real_radiance_against_the_field(field):
    places = ["horse_ring", "lawn", "red_turf", "green_turf", "dark_lot"]
    found = ecflow.reflectance(real_pixels(field, places), units=UNITS)
    found = found.isel(band=found["good_band"].values)
    angles = []
    for place, ours in zip(places, found["cube"].values[0], strict=True):
        measured = np.interp(found["wavelength"], *np.loadtxt(field / f"{place}_field.txt", usecols=(0, 1)).T)
        angles.append(
            np.degrees(np.arccos(ours @ measured / np.linalg.norm(ours) / np.linalg.norm(measured)))
        )
        assert ours.mean() == pytest.approx(measured.mean(), rel=0.1)
    assert np.median(angles) < 3 and found.sizes["band"] > 320


def test_the_empirical_line_leaves_out_the_water_bands(field):
    places = ["dark_lot", "horse_ring", "green_turf", "lawn"]
    scene = real_pixels(field, places)
    known = [np.loadtxt(field / f"{place}_field.txt", usecols=(0, 1)).T for place in places[:2]]
    with pytest.warns(EcflowWarning, match="do not settle"):
        found = ecflow.empirical_line(
            scene, [[1, 2, 0, 0]], [np.interp(scene.wavelength, *own) for own in known]
        )
    values = found["cube"].values[..., found["good_band"].values]
    assert values.shape[-1] > 330 and values.min() > 0 and values.max() < 0.6
