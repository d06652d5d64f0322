"""`find_plumes`, and the search, command, workflow and report around it."""

import contextlib

import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib.figure import Figure
from scipy import ndimage

import ecflow
from ecflow import EcflowError, EcflowWarning
from ecflow.readers.tables import read_winds
from tests.plumes.scenes import KG_A_PIXEL, NM, methane, plume, radiance, write_envi, write_table
from tests.report.browser import data_in

SHAPE, SOURCES, RATES = (120, 110), [[20, 15], [25, 70]], [3000, 800]
# Towards the south-east, from the north-west.
HEADING, WIND = (2, 1), {"wind_speed": 3.0, "wind_direction": 360 - np.degrees(np.arctan(0.5))}
GAS = [plume(SHAPE, source, rate, heading=HEADING) for source, rate in zip(SOURCES, RATES, strict=True)]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Two plumes, and a roof that absorbs like the gas and has bands of its own."""
    folder, roof = tmp_path_factory.mktemp("plumes"), np.zeros(SHAPE)
    roof[93:103, 8:18] = 1
    scene = radiance(sum(GAS) + 300 * roof, noise=6e-4)
    scene += 0.0013 * roof[..., None] * np.cos(NM).astype("f4")
    header, table = write_envi(folder / "scene", scene.astype("f4")), write_table(folder)
    result = ecflow.detect(header, ecflow.gas_target(table), background="pooled", albedo=True, refits=1)
    ecflow.write(result, folder / "scores.zarr")
    return folder


@pytest.fixture
def result(files):
    return ecflow.open_scores(files / "scores.zarr")


def test_each_plume_is_one_row_with_its_source_mass_and_rate(result):
    found = ecflow.find_plumes(result, **WIND, wind_error=0)
    np.testing.assert_allclose(found[["row", "col"]], SOURCES, atol=1)
    np.testing.assert_allclose(found["rate"], RATES, rtol=0.12)
    np.testing.assert_allclose(found["mass"], [gas.sum() * KG_A_PIXEL for gas in GAS], rtol=0.15)
    np.testing.assert_allclose(found["length"], 40 * 60, rtol=0.25)
    assert found["peak"][0] == pytest.approx(GAS[0].max(), rel=0.15) and (found["fit"] > 0.8).all()
    assert shapely.contains_xy(found["geometry"], found["lon"], found["lat"]).all()
    assert (found["rate_error"] / found["rate"]).between(0.18, 0.3).all()
    usual = ecflow.find_plumes(result, **WIND)
    np.testing.assert_allclose(
        usual["rate_error"], np.hypot(found["rate_error"], found["rate"] / 2), rtol=1e-5
    )


def test_a_roof_is_rejected_by_its_spectrum(result):
    rejected = ecflow.find_plumes(result, rejected=True).query("reason != ''")
    assert len(rejected) == 1 and rejected["row"].between(93, 103).all() and rejected["rate"].isna().all()


def test_the_wind_follows_the_map_and_not_the_rows(result):
    flipped = ecflow.find_plumes(result.isel(y=slice(None, None, -1)), **WIND)
    np.testing.assert_allclose(np.c_[SHAPE[0] - 1 - flipped["row"], flipped["col"]], SOURCES, atol=1)
    np.testing.assert_allclose(ecflow.find_plumes(result)[["row", "col"]], SOURCES, atol=1)


def test_a_source_is_a_guess_without_a_direction_or_at_the_scenes_edge(result):
    assert not ecflow.find_plumes(result, **WIND)["source_guessed"].any()
    assert ecflow.find_plumes(result)["source_guessed"].tolist() == [True, True]
    cut = ecflow.find_plumes(result.isel(x=slice(20, None)), **WIND)
    assert cut["source_guessed"].tolist() == [True, False]


def test_an_empty_list_gives_a_rate_that_would_be_listed(cli, tmp_path):
    def listed(rate, seed):
        scene = radiance(plume(SHAPE, SOURCES[0], rate, heading=HEADING), noise=6e-4, seed=seed)
        return ecflow.search(scene, methane(tmp_path), pixel_size=60, **WIND)

    empty = listed(0, 0)
    smallest = empty.attrs["smallest_rates"]["ch4"]
    assert empty.empty and len(listed(smallest, 1)) == 1 and listed(smallest / 8, 1).empty
    header = write_envi(tmp_path / "clear", radiance(np.zeros(SHAPE), noise=6e-4))
    run = cli("search", header, "--gas", tmp_path / "ch4.lut", "--wind-speed", 3, "-o", tmp_path / "out")
    assert f"would be listed from about {smallest:,.0f} kg/h" in run.out
    assert ecflow.search(header, methane(tmp_path)).attrs["smallest_rates"] == {"ch4": None}


def test_a_plume_that_lowers_the_whole_map_makes_none_of_its_corners(tmp_path):
    scene = radiance(plume((60, 60), (30, 15), 9000, heading=(0, 1)), noise=6e-4)
    result = ecflow.detect(scene, methane(tmp_path), detectors="amf")
    found = ecflow.find_plumes(result, scene=scene, wind_direction=270, rejected=True)
    np.testing.assert_allclose(found[["row", "col"]].to_numpy(), [[30, 15]], atol=1)
    assert len(found) == 1


@pytest.mark.parametrize("fwhm", [5.9, None])
def test_a_real_plume_in_eight_bands(data, fwhm):
    chip = data.parent / "field/methane/ang20190927t153023_r7101_c126_w151_h151"
    if not chip.exists():
        pytest.skip("the real plume is absent")
    scene = ecflow.open_scene(chip)
    scene = scene.assign_coords(fwhm=("band", np.full(8, fwhm))) if fwhm else scene
    gas = ecflow.gas_target(data / "spectra/mag1c_ch4.lut")
    found = ecflow.search(scene, gas, wind_speed=3, rejected=True)
    listed = found["reason"] == ""
    label = ecflow.open_layer(f"{chip}_label.tif", scene).values > 0
    assert (
        listed[0] and ndimage.binary_dilation(label, iterations=3)[found["row"], found["col"]][listed].all()
    )
    assert len(found) > 3 and found["fit"].max() < 0.8 and found["rate"].notna().equals(listed)
    assert "solar zenith of 57." in ecflow.detect(scene, gas).attrs["notes"]


def test_chunks_and_tiles_change_nothing(result, monkeypatch):
    expected = ecflow.find_plumes(result, **WIND)
    pd.testing.assert_frame_equal(ecflow.find_plumes(result.chunk(y=17, x=23), **WIND), expected)
    monkeypatch.setattr("ecflow.stages.plumes.regions.TILE", 40)
    tiled = ecflow.find_plumes(result, **WIND)
    np.testing.assert_allclose(tiled[["row", "col", "rate"]], expected[["row", "col", "rate"]], rtol=0.08)


def test_a_gap_neither_splits_a_plume_nor_lowers_its_rate(tmp_path):
    scene = radiance(plume(SHAPE, (20, 50), 2000, length=70), noise=6e-4)
    scene[40:48] = np.nan
    found = ecflow.search(scene, methane(tmp_path), wind_speed=3, wind_direction=0, pixel_size=60)
    assert found["rate"].tolist() == [pytest.approx(2000, rel=0.1)]


def test_what_is_missing_is_left_out_with_a_warning(tmp_path):
    scene = radiance(GAS[0], noise=6e-4)
    result = ecflow.detect(scene, methane(tmp_path), refits=1).compute()
    with (
        pytest.warns(EcflowWarning, match="no spectral fit"),
        pytest.warns(EcflowWarning, match="pixel_size"),
    ):
        found = ecflow.find_plumes(result, **WIND)
    assert len(found) == 1 and found[["fit", "mass", "length", "rate"]].isna().all(axis=None)
    empty = ecflow.find_plumes(result.isel(y=slice(80, None)), scene=scene)
    assert empty.empty and empty.dtypes.equals(found.dtypes)
    with pytest.raises(EcflowError, match="lacks alpha"):
        ecflow.find_plumes(result.drop_vars("alpha"))
    with pytest.raises(EcflowError, match="use identify"):
        ecflow.find_plumes(ecflow.detect(scene, scene.values[0, 0]))


def test_the_commands(cli, files, tmp_path):
    run = cli("plumes", files / "scores.zarr", "--wind-speed", 3, "-o", tmp_path / "plumes.csv")
    assert "Found 2 plumes" in run.out and "rate (kg/h)" in run.out
    np.testing.assert_allclose(pd.read_csv(tmp_path / "plumes.csv")["rate"], RATES, rtol=0.12)
    assert (
        cli("report", files / "scores.zarr", "--wind-speed", 3, "--top", 1, "-o", tmp_path / "r.html").status
        == 0
    )
    lists = data_in(tmp_path / "r.html")["lists"]
    assert all(row["gas"] and row["plot"] and row["cells"]["rate"] for row in lists["Plumes"])
    assert (len(lists["Plumes"]), len(lists["Rejected"])) == (2, 1)
    for wind, words in (
        ({}, "source, guessed without the wind's direction"),
        ({"wind_direction": 0}, "source"),
    ):
        plumes = ecflow.find_plumes(ecflow.open_scores(files / "scores.zarr"), **wind)
        (source,) = plumes.ecflow.plot_evidence(plumes["id"][0], axes=Figure().subplots(1, 2))[0].lines
        assert source.get_label() == words and [*source.get_xydata()[0]] == [*plumes.loc[0, ["col", "row"]]]
    run = cli("search", files / "scene.hdr", "-t", "a.csv", "--wind-speed", 3, "-o", tmp_path / "out")
    assert run.status == 2 and "--wind-speed is for a gas" in run.err


@pytest.mark.slow
def test_a_workflow_takes_each_scenes_wind_from_a_table(files, tmp_path):
    def rates(winds):
        (tmp_path / "winds.csv").write_text(winds)
        ecflow.run_workflow(
            {
                "version": 1,
                "scenes": str(files / "scene.hdr"),
                "targets": [{"gas": str(files / "ch4.lut"), "window": "2100-2200,2220-2450"}],
                "detect": {"albedo": True, "refits": 1},
                "plumes": {"wind_speed": 3, "significance": 10, "winds": str(tmp_path / "winds.csv")},
                "output": str(tmp_path / "out"),
                "cluster": "threads",
            }
        )
        return pd.read_parquet(tmp_path / "out" / "objects.parquet")["rate"]

    first = rates("scene,wind_speed\nanother,9\n")
    np.testing.assert_allclose(first, RATES, rtol=0.2)
    (store,) = (tmp_path / "out" / "scenes").iterdir()
    np.testing.assert_array_equal(
        ecflow.open_scores(store)["band_used"], (NM <= 2200) | (NM >= 2220) & (NM <= 2450)
    )
    np.testing.assert_allclose(rates("Scene;Wind speed\nscene.hdr;4,5\n"), 1.5 * first, rtol=1e-5)
    with pytest.raises(EcflowError, match=r"at scene.*wind_speed must"):
        rates("scene,wind_speed\nscene,-1\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "one column each"),
        ("scene,wind_speed\na,fast", "must be a number"),
        ("scene,wind_speed\na,3,5", "more cells"),
        ("scene,wind_speed\na,3\na,4", "two different winds"),
    ],
)
def test_a_wrong_table_of_winds_is_refused(tmp_path, text, message):
    (tmp_path / "winds.csv").write_text(text)
    with pytest.raises(EcflowError, match=message):
        read_winds(str(tmp_path / "winds.csv"))


@pytest.mark.parametrize(
    ("name", "molar_mass"),
    [
        ("ang_CH4_unit", 16.04),
        ("xco2", 44.01),
        ("dichloromethane", None),
        ("patch4", None),
        ("ch4 less co2", None),
    ],
)
def test_a_gas_is_known_by_a_whole_word_of_its_name(result, name, molar_mass):
    usual, renamed = ecflow.find_plumes(result), result.assign_coords(target=[name])
    with contextlib.nullcontext() if molar_mass else pytest.warns(EcflowWarning, match="give molar_mass"):
        found = ecflow.find_plumes(renamed)
    np.testing.assert_allclose(found["mass"], usual["mass"] * (molar_mass or 16.04) / 16.04, 1e-5)


def test_a_given_molar_mass_spares_the_known_gases_among_several(files):
    gases = [ecflow.gas_target(write_table(files), name=name) for name in ("ch4", "ethane")]
    found = ecflow.find_plumes(ecflow.detect(files / "scene.hdr", gases, detectors="amf"), molar_mass=32.08)
    mass = found.groupby("target")["mass"].sum()
    assert mass["ethane"] == pytest.approx(2 * mass["ch4"], 1e-4)


def test_the_order_of_the_detectors_does_not_hide_a_plume(files):
    def sources(*detectors):
        result = ecflow.detect(files / "scene.hdr", methane(files), detectors=list(detectors))
        return ecflow.find_plumes(result)[["row", "col"]].values.tolist()

    assert sources("rx", "ec-amf") == sources("ec-amf", "rx") != []
