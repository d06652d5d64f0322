"""A pixel's own absorptions name it, with real spectra whose samples are not in the library."""

import re

import dask
import numpy as np
import pytest
import xarray as xr

import ecflow
from benchmarks.materials import cuprite_hill
from benchmarks.objects import names_near
from benchmarks.real_data import (
    FIELD,
    USGS,
    ground_of,
    implant,
    labelled,
    potsdam,
    usgs,
    usgs_library,
    usgs_names,
)
from ecflow import EcflowError

pytestmark = [pytest.mark.usefixtures("data"), pytest.mark.filterwarnings("ignore::ecflow.EcflowWarning")]

NM = np.arange(420, 2460, 8.0)
SOME = "Alunite |Calcite |Goethite |Gypsum |Hematite |Kaolinite |Muscovite |Neodymium|Samarium|Plastic [HP]|Talc "


def library(*without):
    wanted = [bool(re.match(SOME, name)) and not name.startswith(without) for name in usgs_names()]
    return usgs_library()[wanted]


def noisy(spectrum, shape=()):
    return spectrum + 0.002 * np.random.default_rng(0).standard_normal((*shape, len(NM)))


def names_of(spectrum, targets):
    maps = ecflow.map_materials(xr.DataArray(noisy(spectrum), {"wavelength": ("band", NM)}, "band"), targets)
    return [maps["material"].attrs["names"][own] for own in maps["material"].values.ravel() if own >= 0]


@pytest.mark.parametrize(
    ("sample", "name"),
    [
        ("Kaolinite CM9", "Kaolinite"),
        ("Calcite WS272", "Calcite"),
        ("Hematite GDS27", "Hematite"),
        ("Goethite WS222", "Goethite"),
        ("Neodymium Oxide GDS34", "Neodymium Oxide"),
        ("Plastic PETE GDS380", "Plastic PETE"),
        ("Plastic HDPE GDS384", "Plastic HDPE"),
    ],
)
def test_one_spectrum_is_named(sample, name):
    assert names_of(0.7 * usgs(sample, NM), library(sample)) == [name]


@pytest.mark.parametrize(
    "samples",
    [
        ("Kaolinite CM9", "Calcite WS272"),
        ("Alunite GDS84", "Muscovite GDS107"),
        ("Hematite GDS27", "Kaolinite CM9"),
        ("Alunite GDS84", "Talc GDS23", "Neodymium Oxide GDS34"),
    ],
)
def test_each_material_of_a_mixture_is_named(samples):
    mixture = np.mean([usgs(sample, NM) for sample in samples], axis=0)
    assert set(names_of(mixture, library())) == {sample.rpartition(" ")[0] for sample in samples}


@pytest.mark.parametrize("ground", ["Lawn Grass", "Grass Golden Dry", "Seawater Open", "Quartz HS32.4B"])
def test_plants_water_and_what_has_no_absorptions_are_nothing(ground):
    assert names_of(usgs(ground, NM), library()) == []


def test_a_deposit_is_mapped_alike_in_any_tiles_and_stored_from_a_cluster(client, no_compute, tmp_path):
    cube = noisy(0.3 + 0.1 * NM / 2500, (30, 20))
    cube[5:15, 4:9] += 0.6 * (usgs("Alunite GDS84", NM) - 0.35)
    cube[20, 15] = np.nan
    scene, targets = labelled(cube, NM), library("Alunite GDS84")
    with no_compute(), dask.config.set({"ecflow.tile": (8, 7)}):
        maps = ecflow.map_materials(scene, targets)
    ecflow.write(maps, tmp_path / "maps.zarr")
    stored, whole = xr.open_zarr(tmp_path / "maps.zarr"), ecflow.map_materials(scene, targets).compute()
    expected = np.full((3, 30, 20), -1)
    expected[0, 5:15, 4:9] = stored["material"].attrs["names"].index("Alunite")
    np.testing.assert_array_equal(stored["material"], expected)
    np.testing.assert_allclose(stored["fit"], whole["fit"], atol=1e-4)
    assert stored["fraction"][0, 5:15, 4:9].mean().compute() == pytest.approx(0.6, rel=0.4)


def test_a_scan_with_fewer_pixels_than_bands_is_searched():
    cube = noisy(0.7 * usgs("Calcite WS272", NM), (4, 5))
    cube[:2] = noisy(0.6 * usgs("Talc GDS23", NM), (2, 5))
    table = ecflow.search(labelled(cube, NM), library("Calcite WS272", "Talc GDS23"))
    found = sorted(table[["target", "kind", "pixels"]].values.tolist())
    assert found == [["Calcite", "deposit", 10], ["Talc", "deposit", 10]]


def test_small_objects_within_a_deposit_keep_their_own_rows():
    scene = cuprite_hill()[0]
    ground, nm = ground_of(scene.values), scene["wavelength"].values
    # Two lie on the hill of kaolinite, and one on the fan of alunite.
    places = {"Talc WS659": (40, 6), "Neodymium Oxide ND64-1": (32, 10), "Gypsum SU2202": (5, 35)}
    for sample, place in places.items():
        implant(scene.values, ground, np.array(place), usgs(sample, nm), 0.2)
    table = ecflow.search(scene, library(*places))
    for sample, place in places.items():
        assert sample.rpartition(" ")[0] in names_near(table, np.array(place))
    assert {"Alunite", "Kaolinite"} <= set(table["target"][table["pixels"] > 300])


def test_a_rock_of_illite_is_listed_and_not_ruled_out():
    table = ecflow.search(FIELD / "minerals" / "fenix_rock.hdr", USGS, names="Illite*")
    assert table["pixels"][table["target"] == "Illite"].sum() > 38 * 23 / 2
    assert table.attrs["smallest_fractions"] == {"Illite": None}


@pytest.mark.slow
def test_a_lake_and_damaged_pixels_are_no_objects(data):
    scene = potsdam()
    is_lake = scene.values[..., np.abs(scene["wavelength"].values - 1600).argmin()] < 0.02
    damaged = np.argwhere(np.isfinite(scene.values[..., 0]) & ~is_lake)[[2000, 6000, 9000]]
    scene.values[(*damaged[0], scene["wavelength"].values > 900)] = 0
    scene.values[(*damaged[1], 100)] = 0.9
    scene.values[(*damaged[2], slice(60))] *= 3
    table = ecflow.search(scene, usgs_library())
    on_lake = table["target"][is_lake[table["row"], table["col"]]]
    assert is_lake.sum() > 500 and on_lake.str.contains("ater").all()
    assert not {*zip(table["row"], table["col"], strict=True)} & {*map(tuple, damaged)}


def test_a_class_of_a_table_can_be_selected(data):
    berlin, classes = data / "spectra" / "berlin_library.sli", FIELD / "spectra" / "berlin_classes.csv"
    table = ecflow.search(potsdam(), berlin, groups=f"{classes}#level_3", names="roof")
    assert set(table["target"]) == {"roof"}


def test_the_usgs_library_has_one_name_for_a_mineral_and_cuts_no_mixture():
    materials = set(usgs_library()["material"].values)
    assert {"Alunite", "Kaolinite", "Plastic HDPE"} <= materials and not {"Alun", "Kaol"} & materials


def test_a_scene_without_wavelengths_has_no_absorptions():
    with pytest.raises(EcflowError, match="wavelengths are known"):
        ecflow.map_materials(np.ones((4, 4, 30)), np.arange(30.0))
