import json
import os
import shutil
import subprocess

import numpy as np
import pytest
import rasterio
import xarray as xr

import ecflow
from ecflow.model.geo.outlines import outlines, pixel_outlines, positions_within
from ecflow.writers.geotiff import ScatteredBand
from tests.findings.scenes import PATCHES, result_of, two_materials


@pytest.fixture
def store(tmp_path):
    return two_materials(tmp_path)


def read(path):
    with rasterio.open(path) as tiff:
        bands = dict(zip(tiff.descriptions, tiff.read(), strict=True))
        legend = json.loads(tiff.tags(tiff.descriptions.index("material") + 1)["materials"])
        assert tiff.crs.to_epsg() == 32611 and tiff.transform.c == 500_000
    return bands, legend


@pytest.mark.parametrize("file", ["materials.tif", "objects.tif"])
def test_a_whole_export_adds_the_materials_and_the_objects(cli, store, tmp_path, file):
    assert file in cli("export", store, "-o", tmp_path / "maps").out
    result = ecflow.open_scores(store)
    bands, legend = read(tmp_path / "maps" / file)
    assert list(legend.values()) == result["target"].values.tolist()
    expected = np.full(result["quality"].shape, None)
    for name, patch in PATCHES:
        expected[patch] = name
    assert [[legend.get(f"{n:.0f}") for n in row] for row in bands["material"]] == expected.tolist()
    if "object" in bands:
        objects = ecflow.identify(result)
        assert bands["object"][objects["row"], objects["col"]].tolist() == list(range(1, len(PATCHES) + 1))


@pytest.mark.skipif(not shutil.which("gdalinfo"), reason="needs GDAL's programs")
def test_gdal_gives_each_class_its_name_and_colour(store, tmp_path):
    ecflow.export(ecflow.open_scores(store), tmp_path / "maps")
    info = subprocess.run(
        ["gdalinfo", "-json", tmp_path / "maps" / "materials.tif"], capture_output=True, check=True
    )
    (band,) = json.loads(info.stdout)["bands"]
    assert (
        band["categories"] == ["nothing", "felt", "tarp", "absent"]
        and band["colorInterpretation"] == "Palette"
    )
    nothing, *colours = map(tuple, band["colorTable"]["entries"][:4])
    assert nothing[3] == 0 and len(set(colours)) == 3


def test_every_file_that_is_written_is_returned(store, tmp_path):
    result, folder = ecflow.open_scores(store), tmp_path / "maps"
    assert len(ecflow.export(result.sel(target=["felt"]), folder)) == 3
    with pytest.warns(ecflow.EcflowWarning, match="left out"):
        assert len(ecflow.export(result.sel(target=["tarp"]), folder)) == 1
    ecflow.export(result, tmp_path / "one", target="felt")
    assert os.listdir(tmp_path / "one") == ["ace_felt.tif"]
    os.remove(tmp_path / "scene.hdr")
    with pytest.warns(ecflow.EcflowWarning, match="object maps are left out"):
        assert len(ecflow.export(result, tmp_path / "moved")) == 3
    with pytest.raises(ecflow.EcflowError, match="--scene"):
        ecflow.export(result, tmp_path / "asked", objects=True)


def test_a_given_table_is_drawn_under_its_groups(store, tmp_path):
    result, groups = ecflow.open_scores(store), {"felt": "cloth", "tarp": "cloth"}
    table = ecflow.identify(result, groups=groups)
    *_, best, objects = ecflow.export(result, tmp_path, target="felt", objects=table[:1], groups=groups)
    assert read(best)[1] == read(objects)[1] == {"1": "cloth", "2": "absent"}
    assert read(objects)[0]["object"].sum() == table["pixels"][0]
    assert not read(ecflow.export(result, tmp_path / "none", objects=table[:0])[-1])[0]["object"].any()


def test_a_scattered_band_reads_as_the_dense_one():
    dense = np.random.default_rng(0).integers(-20, 4, (9, 11)).clip(0)
    band = ScatteredBand(dense.shape, np.flatnonzero(dense), dense[dense > 0], {})
    for pixels in (np.s_[2:9, 3:8], np.nonzero(np.ones_like(dense))):
        np.testing.assert_array_equal(band[pixels], dense[pixels])


@pytest.mark.parametrize("west", [11.0, 179.99])
def test_outlines_come_back_to_their_pixels_on_a_bent_swath(west):
    rows, columns = np.indices((60, 70))
    lon = (west + 5e-4 * columns + 2e-4 * rows + 2e-6 * rows**2 + 180) % 360 - 180
    lat = 48 - 5e-4 * rows + 1e-4 * columns + 1e-6 * columns**2
    swath = result_of(rows, lon=xr.Variable(("y", "x"), lon), lat=xr.Variable(("y", "x"), lat))
    distance = np.hypot(rows - 30, columns - 35)
    masks = [(distance > 9) & (distance < 33), (rows == 59) & (columns == 69), rows == columns]
    positions = [np.flatnonzero(mask) for mask in masks]
    peaks = np.array([divmod(own[0], 70)[::-1] for own in positions])
    for outline, own in zip(pixel_outlines(swath, outlines(swath, positions), peaks), positions, strict=True):
        np.testing.assert_array_equal(positions_within(outline, 70), own)


def test_a_group_may_hold_only_confusers(store, tmp_path):
    result = ecflow.open_scores(store)
    roof = result["target_spectrum"][:1].assign_coords(target=["roof 1"]) ** 2
    *_, objects = ecflow.export(result, tmp_path / "maps", confusers=roof, groups="roof*")
    assert sorted(read(objects)[1].values()) == sorted(result["target"].values)
