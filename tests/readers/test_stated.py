"""What a file, its sidecar, its catalog or its user states is applied, and no band or scene is lost in silence."""

import json

import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import scipy.io
import spectral
import xarray as xr

import ecflow
from ecflow import EcflowError, EcflowWarning, open_scene
from ecflow.model.scene import Scene
from ecflow.readers import find_scenes, scene_files
from ecflow.workflow.config.access import Access
from ecflow.workflow.config.sections import ScenesSection
from ecflow.workflow.sources.listing import list_scenes
from tests.archives.stand_ins import stac_item
from tests.identify.test_ordinary_inputs import NM, assert_planted, library, scene
from tests.readers import products
from tests.readers.products import braces, centres, envi, random_cube, raster

COUNTS = random_cube(dtype="u2") * 20 + 1000
pytestmark = pytest.mark.filterwarnings("error::ecflow.EcflowWarning")


def assert_cube(found, expected):
    np.testing.assert_allclose(Scene.of(found).cube, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("own", "whole", "offset"),
    [
        ({"BOA_ADD_OFFSET": -1000}, {"BOA_QUANTIFICATION_VALUE": 10000}, -0.1),
        ({"RADIO_ADD_OFFSET": -1000}, {"QUANTIFICATION_VALUE": 10000}, -0.1),
        ({}, {"BOA_QUANTIFICATION_VALUE": 10000, "PROCESSING_BASELINE": "05.10"}, -0.1),
        ({}, {"QUANTIFICATION_VALUE": 10000, "PROCESSING_BASELINE": "02.09"}, 0),
        ({"scale_factor": 1e-4, "add_offset": -0.2}, {}, -0.2),
    ],
)
def test_a_rasters_tags(tmp_path, own, whole, offset):
    expected = COUNTS / 1e4 + offset
    for name, values in {"counts": COUNTS, "divided": expected.astype("f4")}.items():
        with rasterio.open(path := raster(tmp_path / f"{name}.tif", values, [own] * 6), "r+") as file:
            file.update_tags(**whole)
        assert_cube(open_scene(path), expected)
        if whole:
            assert_cube(rioxarray.open_rasterio(path), expected)
    assert_cube(open_scene(tmp_path / "counts.tif", scale=1e-4, offset=offset), expected)


def test_envis_reflectance_gains(tmp_path):
    gains = 1 / np.linspace(2e4, 6e4, 6)
    extra = f"data reflectance gain values = {braces(gains)}\ndata reflectance offset values = {braces([-0.01] * 6)}"
    header = envi(tmp_path / "s", COUNTS, extra=f"{extra}\ndata gain values = {braces([3] * 6)}")
    for found in (
        open_scene(header),
        spectral.open_image(str(header)),
        rioxarray.open_rasterio(tmp_path / "s.img"),
    ):
        assert_cube(found, COUNTS * gains - 0.01)
        assert Scene.of(found).bands.quantity == "reflectance"


@pytest.mark.parametrize(("level", "gain", "offset"), [("L2SP", 2.75e-5, -0.2), ("L1TP", 4e-5, -0.2)])
def test_landsats_metadata(tmp_path, level, gain, offset):
    product, text = f"LC09_{level}_041035_20240101_20240102_02_T1", "SUN_ELEVATION = 30.00\n"
    for stated in [("2.75e-05", "-0.200000")] * (level == "L2SP") + [("2.0000E-05", "-0.100000")]:
        for band in range(1, 7):
            text += "REFLECTANCE_MULT_BAND_{0} = {1}\nREFLECTANCE_ADD_BAND_{0} = {2}\n".format(band, *stated)
            raster(tmp_path / f"{product}_SR_B{band}.TIF", COUNTS[..., [band - 1]])
    raster(tmp_path / f"{product}_QA_PIXEL.TIF", COUNTS[..., :1])
    (metadata := tmp_path / f"{product}_MTL.txt").write_text(text)
    found = open_scene(tmp_path)
    assert_cube(found, COUNTS * gain + offset)
    assert (found["wavelength"][5], found["fwhm"][5], found.attrs["quantity"]) == (1609, 85, "reflectance")
    assert str(metadata) in scene_files(tmp_path)


def test_sentinel_2s_metadata_and_its_band_8a(tmp_path):
    (folder := tmp_path / "GRANULE/L2A/IMG_DATA/R20m").mkdir(parents=True)
    names = ["B02", "B07", "B8A", "B09", "B11", "B12"]
    for band, name in enumerate(names):
        raster(folder / f"T11SNA_20240101T180000_{name}_20m.tif", COUNTS[..., [band]])
    offsets = "".join(f"<BOA_ADD_OFFSET band_id='{n}'>{-1000 - n}</BOA_ADD_OFFSET>" for n in range(13))
    (tmp_path / "MTD_MSIL2A.xml").write_text(
        f"<a><BOA_QUANTIFICATION_VALUE>10000</BOA_QUANTIFICATION_VALUE>{offsets}</a>"
    )
    assert_cube(open_scene(folder), (COUNTS - 1000.0 - [1, 6, 8, 9, 11, 12]) / 1e4)
    assert open_scene(folder)["wavelength"].values.tolist() == [490, 783, 865, 945, 1610, 2190]
    with rasterio.open(path := raster(tmp_path / "stack.tif", COUNTS), "r+") as file:
        file.descriptions = names[::-1]
    assert open_scene(path)["wavelength"].values.tolist() == [2190, 1610, 945, 865, 783, 490]


def item_of(version):
    spectral, packing = [{"center_wavelength": nm / 1000} for nm in NM], {"scale": 1e-4, "offset": -0.1}
    listed = {"eo:bands": spectral, "raster:bands": [packing | {"nodata": 0}] * NM.size}
    if version == "1.1":
        listed = {
            "bands": [{f"eo:{key}": value for key, value in band.items()} for band in spectral],
            "nodata": 0,
        }
        listed |= {f"raster:{key}": value for key, value in packing.items()}
    return json.dumps(stac_item("s", "c", {"data": {"href": "./s.tif", "roles": ["data"], **listed}}))


@pytest.mark.parametrize("version", ["1.0", "1.1"])
@pytest.mark.parametrize("states_its_own", [False, True])
def test_a_stac_item_beside_its_raster(tmp_path, version, states_its_own):
    stored = ((scene().values + 0.1) * 1e4).round().astype("u2")
    stored[0] = 0
    with rasterio.open(path := raster(tmp_path / "s.tif", stored), "r+") as file:
        if states_its_own:
            file.scales, file.offsets = [1e-4] * NM.size, [-0.1] * NM.size
    (tmp_path / "s.json").write_text(item_of(version))
    assert_cube(open_scene(path), np.where(stored, stored / 1e4 - 0.1, np.nan))
    np.testing.assert_allclose(open_scene(path)["wavelength"], NM)


@pytest.mark.slow
@pytest.mark.parametrize("by", ["catalog", "keys", "flags"])
def test_a_workflow_gives_a_bare_cube_its_bands_and_its_store_finds_it_again(tmp_path, by, cli):
    path = raster(tmp_path / "s.tif", ((scene().values + 0.1) * 1e4).round().astype("u2"))
    library().to_csv(tmp_path / "t.csv")
    np.savetxt(tmp_path / "nm.txt", NM)
    (tmp_path / "item.json").write_text(item_of("1.0"))
    scenes = {"path": "s.tif", "wavelengths": "nm.txt", "fwhm": 20, "scale": 1e-4, "offset": -0.1}
    if by == "flags":
        flags = ["--wavelengths", tmp_path / "nm.txt", "--fwhm", 20, "--scale", 1e-4, "--offset", -0.1]
        assert cli("search", path, "-t", tmp_path / "t.csv", "-o", tmp_path / "out", *flags).status == 0
    else:
        workflow = {"version": 1, "scenes": scenes if by == "keys" else "item.json", "targets": "t.csv"}
        (tmp_path / "w.yaml").write_text(json.dumps(workflow | {"output": "out", "cluster": "threads"}))
        ecflow.run_workflow(tmp_path / "w.yaml")
    assert_planted(pd.read_parquet(tmp_path / "out/objects.parquet"))
    (tmp_path / "nm.txt").unlink()
    assert_planted(ecflow.identify(ecflow.open_scores(tmp_path / "out/scenes/s.zarr")))


def test_bands_that_a_user_gives(tmp_path):
    np.save(path := tmp_path / "s.npy", COUNTS)
    nm, widths = centres(COUNTS), np.arange(10.0, 16)
    np.savetxt(tmp_path / "numbered.txt", np.c_[range(6), nm / 1000, widths / 1000])
    pd.DataFrame({"Wavelength (nm)": nm, "FWHM": widths}).to_csv(
        tmp_path / "headed.csv", sep=";", decimal=","
    )
    np.savetxt(tmp_path / "row.csv", [nm], delimiter=",")
    np.savetxt(tmp_path / "widths.txt", widths)
    header = envi(tmp_path / "other", COUNTS, extra=f"wavelength = {braces(nm)}\nfwhm = {braces(widths)}")
    for options in [
        {"wavelengths": nm, "fwhm": widths},
        {"wavelengths": ",".join(map(str, nm / 1000)), "fwhm": list(widths / 1000)},
        {"wavelengths": tmp_path / "row.csv", "fwhm": tmp_path / "widths.txt"},
        *({"wavelengths": file} for file in (header, tmp_path / "numbered.txt", tmp_path / "headed.csv")),
    ]:
        found = open_scene(path, **options)
        np.testing.assert_allclose([found["wavelength"], found["fwhm"]], [nm, widths])
    assert_cube(open_scene(path, scale=1e-4, offset=tmp_path / "widths.txt") - 10, COUNTS / 1e4 + widths - 10)
    assert open_scene(header, wavelengths=nm + 5, fwhm=7)["fwhm"].values.tolist() == [7] * 6
    for words, options in {
        "5 values": {"wavelengths": nm[:5]},
        "need wavelengths": {"fwhm": 10},
        "positive": {"wavelengths": nm, "fwhm": -1},
        "give -0.1": {"scale": 1e-4, "offset": -1000},
        "does not exist": {"offset": "none.txt"},
    }.items():
        with pytest.raises(EcflowError, match=words):
            open_scene(path, **options)


def test_search_takes_the_bands_of_a_bare_cube(tmp_path):
    np.save(tmp_path / "s.npy", scene().values + 0.1)
    assert_planted(ecflow.search(tmp_path / "s.npy", library(), wavelengths=NM, fwhm=20, offset=-0.1))


@pytest.mark.parametrize("count", [1, 3, 5])
def test_an_alpha_band_masks_any_number_of_bands(tmp_path, count):
    alpha, kinds = np.tri(9, 7, dtype="u2")[..., None] * 65535, rasterio.enums.ColorInterp
    with rasterio.open(
        path := raster(tmp_path / "s.tif", np.dstack([COUNTS[..., :count], alpha])), "r+"
    ) as file:
        file.colorinterp = [kinds.gray, *[kinds.undefined] * (count - 1), kinds.alpha]
    assert_cube(open_scene(path), np.where(alpha, COUNTS[..., :count], np.nan))


@pytest.mark.parametrize("stated", ["-3.39999999999999996e+38", "-3.4028235e+38", "-1.79769e+308"])
def test_no_data_near_the_least_float(tmp_path, stated):
    cube = random_cube()
    cube[0] = np.finfo("f4").min
    found = open_scene(envi(tmp_path / "s", cube, extra=f"data ignore value = {stated}"))
    assert_cube(found, np.where(cube < 0, np.nan, cube))


@pytest.mark.parametrize(
    "limits",
    [
        {"valid_range": np.int16([0, 10000])},
        {"valid_min": np.int16(0), "valid_max": np.int16(10000)},
        {"valid_range": np.float32([0, 1])},
        {"missing_value": np.int16([-5, 20000])},
    ],
)
@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
def test_cfs_valid_range(tmp_path, limits):
    stored = COUNTS.astype("i2")
    stored[0, :4, 0] = -5, 20000, 0, 10000
    given = xr.DataArray(stored, dims=("y", "x", "band"), name="r", attrs=limits | {"scale_factor": 1e-4})
    given.to_netcdf(path := tmp_path / "s.nc", engine="h5netcdf")
    for found in (open_scene(path), given, xr.load_dataarray(path, engine="h5netcdf")):
        assert_cube(found, np.where(np.isin(stored, (-5, 20000)), np.nan, stored / 1e4))


def test_a_range_that_arithmetic_has_outdated_is_not_applied():
    assert_cube(xr.DataArray(COUNTS * 1.5, attrs={"valid_range": [0.0, 1.0]}), COUNTS * 1.5)


def test_a_variable_for_each_band(tmp_path):
    cube, nm = random_cube(), centres(COUNTS)
    surface = {
        f"rhos_{w:.0f}": (("y", "x"), cube[..., n], {"wavelength": w + 0.25}) for n, w in enumerate(nm)
    }
    top = {f"rhot_{w:.0f}": (("y", "x"), cube[..., n] + 1) for n, w in enumerate(nm)}
    flags = {"l2_flags": (("y", "x"), COUNTS[..., 0])}
    xr.Dataset(surface | flags).to_netcdf(tmp_path / "one.nc", engine="h5netcdf")
    xr.Dataset(surface | top).to_netcdf(tmp_path / "two.nc", engine="h5netcdf")
    assert_cube(found := open_scene(tmp_path / "one.nc"), cube)
    np.testing.assert_allclose(found["wavelength"], nm + 0.25)
    with pytest.raises(EcflowError, match="rhos and rhot"):
        open_scene(tmp_path / "two.nc")
    assert_cube(open_scene(tmp_path / "two.nc", variable="rhot"), cube + 1)


def test_wavelengths_that_matlab_calls_bands(tmp_path):
    scipy.io.savemat(tmp_path / "s.mat", {"cube": COUNTS.transpose(2, 0, 1), "bands": centres(COUNTS)})
    assert_cube(found := open_scene(tmp_path / "s.mat"), COUNTS)
    np.testing.assert_allclose(found["wavelength"], centres(COUNTS))
    scipy.io.savemat(tmp_path / "s.mat", {"cube": COUNTS, "bands": np.arange(3, 9)})
    assert "wavelength" not in open_scene(tmp_path / "s.mat").coords


def test_a_band_file_of_another_name_is_named(tmp_path):
    for band, name in enumerate(["s_B1.tif", "s_b2.TIF", "s_B3.tiff", "s_B4 (1).tif", "s_QA.tif"]):
        raster(tmp_path / name, COUNTS[..., [band]])
    with pytest.warns(EcflowWarning, match=r", s_B4 \(1\).tif are not named as the bands"):
        assert_cube(open_scene(tmp_path), COUNTS[..., :3])
    header = envi(tmp_path / "whole", COUNTS)
    assert find_scenes(tmp_path) == [str(tmp_path), str(header)]


def test_an_archive_passes_over_nothing_in_silence(tmp_path):
    header = envi(tmp_path / "a", COUNTS)
    for name, suffix in (("b", ".img"), ("c", "")):
        envi(tmp_path / name, COUNTS, suffix=suffix).unlink()
    raster(tmp_path / "red.tif", COUNTS[..., :1])
    with pytest.warns(EcflowWarning, match="not taken as scenes: c, red.tif"):
        assert find_scenes(tmp_path) == [str(header), str(tmp_path / "b.img")]
    with pytest.raises(EcflowError, match="put its header"):
        open_scene(tmp_path / "b.img")


def test_a_shells_star_over_a_products_folder(tmp_path):
    image = products.enmap(tmp_path, random_cube(dtype="i2"))
    raster(tmp_path / image.name.replace("SPECTRAL_IMAGE", "QL_VNIR"), COUNTS[..., :3])
    for name, text in {
        "notes.txt": "Ordered in May",
        "HISTORY.XML": "<a/>",
        "look.png": "",
        "order.json": "{}",
    }.items():
        (tmp_path / name).write_text(text)
    scenes = ScenesSection(path=list(map(str, tmp_path.iterdir())))
    assert [entry.location for entry in list_scenes(scenes, "/", Access(), ())] == [str(image)]
