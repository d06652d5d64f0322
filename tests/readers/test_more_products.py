"""PRISMA level 1, DESIS, Wyvern, AVIRIS Classic, ASD, and EnMAP with DLR's own metadata."""

import re
import struct
import warnings
import zipfile

import h5py
import numpy as np
import pytest
import rasterio
import xarray as xr

from ecflow import EcflowError, EcflowWarning, open_scene, open_targets
from ecflow.readers import find_scenes, scene_files
from tests.readers import products
from tests.readers.products import centres, random_cube, raster


def test_prisma_level_1(tmp_path):
    cube = random_cube(dtype="u2")
    cube[0, 0], cube[1, 1, 4] = 0, 0
    with h5py.File(path := products.prisma(tmp_path, cube, "L1"), "r+") as file:
        file.attrs.update(ScaleFactor_Vnir=100.0, Offset_Vnir=0.5, ScaleFactor_Swir=50.0, Offset_Swir=0.0)
        file.attrs.update(List_Cw_Vnir_Flags=[0, 1, 0, 1], List_Cw_Swir_Flags=[0, 1, 1, 1])
        swath = file["HDFEOS/SWATHS/PRS_L1_HCO"]
        for name in ("Longitude", "Latitude"):
            swath.move(f"Geolocation Fields/{name}", f"Geolocation Fields/{name}_SWIR")
        swath.create_dataset("Data Fields/Cloud_Mask", cube.shape[1::-1], "u1")[:2, 2] = 1, 10
    kept = [0, 2, 3, 4, 5]
    expected = (cube / np.repeat([100, 50], 3) - np.repeat([0.5, 0], 3))[..., kept]
    expected[0, 0] = np.nan
    np.testing.assert_allclose(open_scene(path, cloud_mask=False)["cube"], expected, atol=1e-6)
    scene, expected[2, 0] = open_scene(path, chunks=4), np.nan
    np.testing.assert_allclose(scene["cube"], expected, atol=1e-6)
    np.testing.assert_allclose(scene["wavelength"], centres(cube)[kept])
    np.testing.assert_allclose(scene["lon"], products.swath_tables(9, 7)[2])
    assert scene.attrs["quantity"] == "radiance"


@pytest.mark.parametrize(("level", "quantity"), [("L1C", "radiance"), ("L2A", "reflectance")])
@pytest.mark.parametrize("kind", ["TIFF", "ENVI Standard"])
def test_desis(tmp_path, level, quantity, kind):
    cube, prefix = random_cube(dtype="i2"), f"DESIS-HSI-{level}-DT0454924728_005-20200604T170553-V0210-"
    cube[0] = -32768
    bands = "".join(
        f"<band><wavelengthCenterOfBand>{nm}</wavelengthCenterOfBand><wavelengthWidthOfBand>3.5</wavelengthWidthOfBand>"
        f"<gainOfBand>{n + 1}e-4</gainOfBand><offsetOfBand>0.5</offsetOfBand></band>"
        for n, nm in enumerate(centres(cube))
    )
    (metadata := tmp_path / f"{prefix}METADATA.xml").write_text(
        f"<hsi_doc><base><level>{level}</level></base><specific><bandCharacterisation>{bands}</bandCharacterisation>"
        "<interiorOrientation><band/></interiorOrientation></specific></hsi_doc>"
    )
    image = raster(tmp_path / f"{prefix}SPECTRAL_IMAGE.tif", cube)
    (header := image.with_suffix(".hdr")).write_text(
        f"ENVI\nsamples = 7\nlines = 9\nbands = 6\nfile type = {kind}\ndata type = 2\ninterleave = bip\n"
        f"data gain values = {products.braces(np.arange(1, 7) / 1e4)}\n"
    )
    quality = np.zeros((9, 7, 10), "u1")
    quality[..., [1, 8, 9]] = quality[2, 2, 5] = quality[3, 3, 6] = quality[4, 4, 0] = 1
    raster(tmp_path / f"{prefix}QL_QUALITY-2.tif", quality)
    raster(tmp_path / f"{prefix}QL_QUALITY.tif", cube)
    expected = np.where(cube < 0, np.nan, cube * np.arange(1, 7) / 1e4 + 0.5)
    np.testing.assert_allclose(open_scene(image, cloud_mask=False)["cube"], expected, 1e-6)
    expected[2, 2] = expected[3, 3] = np.nan
    for path in (image, metadata, header, tmp_path):
        scene = open_scene(path)
        np.testing.assert_allclose(scene["cube"], expected, 1e-6)
        assert (scene.attrs["format"], scene.attrs["quantity"], scene["fwhm"][0]) == ("DESIS", quantity, 3.5)
    assert find_scenes(tmp_path) == [str(image)]


def test_emit_on_the_map(tmp_path):
    cube, path = random_cube(), tmp_path / "EMIT_L3_RFL_002_20240318T165039.nc"
    cube[0, 0] = -9999
    place = {"lat": 37 - 0.001 * np.arange(9), "lon": -117 + 0.001 * np.arange(7)}
    gridded = xr.Dataset({"reflectance": (("bands", "lat", "lon"), cube.transpose(2, 0, 1))}, place)
    gridded.to_netcdf(path, engine="h5netcdf")
    bands = xr.Dataset(
        {"wavelengths": ("bands", centres(cube)), "good_wavelengths": ("bands", [1, 1, 0, 1, 1, 1])}
    )
    bands.to_netcdf(path, "a", group="sensor_band_parameters", engine="h5netcdf")
    with warnings.catch_warnings(action="error", category=EcflowWarning):
        scene = open_scene(path)
    np.testing.assert_array_equal(scene["cube"], np.where(cube < 0, np.nan, cube))
    np.testing.assert_allclose(
        [scene["x"][2], scene["y"][3], scene["wavelength"][0]], [-116.998, 36.997, 450]
    )
    assert (scene.attrs["format"], scene.attrs["quantity"], scene["good_band"].sum()) == (
        "EMIT",
        "reflectance",
        5,
    )


def test_wyverns_band_descriptions(tmp_path):
    for numbers, expected in (([503, 510, 519, 535, 549, 570], True), (range(301, 307), False)):
        with rasterio.open(path := raster(tmp_path / "wyvern.tiff", random_cube()), "r+") as file:
            file.descriptions = [f"Band_{number}" for number in numbers]
        found = open_scene(path).coords.get("wavelength")
        assert found.values.tolist() == numbers if expected else found is None


def test_aviris_classic(tmp_path):
    cube, gains = random_cube(dtype="i2"), np.repeat([300, 600, 1200], 2)
    cube[0], cube[1, 1, 0] = -50, -50
    header = products.envi(tmp_path / "f180820t01p00r09rdn_e_sc01_ort_img", cube, "bip", suffix="")
    with pytest.warns(EcflowWarning, match="No gain file"):
        assert open_scene(header)["cube"][0].isnull().all()
    (gain_file := tmp_path / "f180820t01p00r09rdn_e.gain").write_text(
        "".join(f"  {gain:.5f}  {band}\n" for band, gain in enumerate(gains, 1))
    )
    expected = cube / gains
    expected[0] = np.nan
    np.testing.assert_allclose(open_scene(header)["cube"], expected, 1e-6)
    assert str(gain_file) in scene_files(header)


@pytest.mark.parametrize(
    ("level", "part", "count"),
    [("L1B", "_VNIR", 88), ("L1B", "_SWIR", 130), ("L1C", "", 218), ("L2A", "", 218)],
)
def test_enmap_with_its_real_metadata(data, tmp_path, level, part, count):
    with zipfile.ZipFile(data / f"products/enmap_{level}_gtif_qualification.zip") as archive:
        name = next(name for name in archive.namelist() if name.endswith("METADATA.XML"))
        text, prefix = archive.read(name).decode(), name.rpartition("/")[2].removesuffix("METADATA.XML")
    (tmp_path / f"{prefix}METADATA.XML").write_text(text)
    stored = random_cube((3, 4, count), "i2" if level == "L2A" else "u2")
    stored[0, 0] = -32768 if level == "L2A" else 0
    scene = open_scene(raster(tmp_path / f"{prefix}SPECTRAL_IMAGE{part}.TIF", stored))
    own = slice(88, None) if part == "_SWIR" else slice(count)
    nm, gain, offset = (
        np.array(re.findall(f"<{tag}OfBand>(.*?)<", text), float)[own]
        for tag in ("wavelengthCenter", "Gain", "Offset")
    )
    np.testing.assert_allclose(scene["cube"], np.where(stored > 0, stored * gain + offset, np.nan), 1e-5)
    np.testing.assert_allclose(scene["wavelength"], nm)
    assert scene.attrs["time"].startswith("2017-06-26T10:20:20")
    assert scene.attrs["quantity"] == ("reflectance" if level == "L2A" else "radiance")
    assert any("only approximate" in note for note in scene.attrs["notes"]) == (level == "L1B")


@pytest.mark.parametrize("steps", [(1, 1), (1.06, 0.9)])
def test_binary_asd(tmp_path, monkeypatch, steps):
    """The fields lie where version 7 of ASD's format puts them."""
    monkeypatch.chdir(tmp_path)
    white, reflectance, header = np.linspace(9000, 20000, 50), np.linspace(0.1, 0.6, 50), bytearray(484)
    header[:3], header[186], header[199] = b"as7", 1, 2
    struct.pack_into("<9h", header, 160, 0, 0, 12, 1, 5, 120, 1, 152, 0)
    struct.pack_into("<ff", header, 191, 350, 1)
    struct.pack_into("<H", header, 204, 50)
    struct.pack_into("<L", header, 390, 17)
    struct.pack_into("<ff", header, 444, 365, 385)
    by_detector = np.repeat([steps[0], 1, steps[1]], [16, 20, 14])
    whole = (
        header
        + (white * reflectance * by_detector).tobytes()
        + b"\xff\xff"
        + struct.pack("<ddh", 44e3, 44e3, 0)
        + white.tobytes()
    )
    (path := tmp_path / "leaf.asd").write_bytes(whole)
    found = open_targets(tmp_path).sel(target="leaf")
    np.testing.assert_allclose([found["wavelength"], found], [np.arange(350, 400), reflectance])
    assert list(tmp_path.iterdir()) == [path]
    for size in (300, 700, 1000):
        path.write_bytes(whole[:size])
        with pytest.raises(EcflowError, match="cut short"):
            open_targets(path)
