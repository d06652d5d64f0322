"""Metadata beside a file or under another spelling, and bands in pages or files of their own."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from PIL import Image

from ecflow import EcflowError, open_scene
from ecflow.readers import find_scenes, fingerprint
from tests.readers.products import GRID, braces, centres, envi, random_cube, raster

CUBE = random_cube()
NM, GOOD = centres(CUBE), np.arange(6) != 2
HOLED = np.where(np.arange(9)[:, None, None] == 0, -9999, CUBE).astype("f4")


def assert_read(scene):
    np.testing.assert_array_equal(scene["cube"], np.where(HOLED == -9999, np.nan, CUBE))
    np.testing.assert_allclose([scene["wavelength"], scene["good_band"]], [NM, GOOD])


def test_gdals_sidecar_of_an_envi_file(tmp_path):
    header = envi(tmp_path / "s", HOLED)
    before = fingerprint(header)
    (tmp_path / "s.img.aux.xml").write_text('<PAMDataset><PAMRasterBand band="1"/></PAMDataset>')
    assert fingerprint(header) == before
    bands = "".join(
        f'<PAMRasterBand band="{n + 1}"><NoDataValue>-9.999E+03</NoDataValue><Metadata><MDI key="bbl">{int(GOOD[n])}'
        f'</MDI><MDI key="wavelength">{NM[n]}</MDI></Metadata></PAMRasterBand>'
        for n in range(6)
    )
    place = "<SRS>EPSG:32611</SRS><GeoTransform>500000, 30, 0, 4100000, 0, -30</GeoTransform>"
    (tmp_path / "s.img.aux.xml").write_text(f"<PAMDataset>{place}{bands}</PAMDataset>")
    assert_read(scene := open_scene(header))
    assert scene["x"][0] == 500_015 and fingerprint(header) != before


def test_a_plain_header_beside_a_tiff(tmp_path):
    header = envi(tmp_path / "s", HOLED, extra=f"wavelength = {braces(NM)}\nbbl = {braces(GOOD * 1)}")
    tiff = raster(tmp_path / "s.tif", HOLED, nodata=-9999)
    assert_read(open_scene(tiff))
    (tmp_path / "s.img").unlink()
    assert_read(open_scene(tiff))
    assert_read(open_scene(header))


def test_every_reader_takes_every_spelling(tmp_path):
    keys = {"band centers": braces(NM / 1e6), "wavelength_unit": "mm", "good_wavelengths": braces(GOOD * 1)}
    keys["no_data_value"] = "-9999"
    header = envi(tmp_path / "a", HOLED, extra="\n".join(f"{key} = {text}" for key, text in keys.items()))
    with rasterio.open(raster(tmp_path / "b.tif", HOLED), "r+") as file:
        file.update_tags(**keys)
    xr.DataArray(HOLED, dims=("y", "x", "band"), attrs=keys).to_netcdf(tmp_path / "c.nc", engine="h5netcdf")
    for path in (header, tmp_path / "b.tif", tmp_path / "c.nc"):
        assert_read(open_scene(path))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_declared_value_is_matched_as_gdal_matches_it(tmp_path, dtype):
    cube = CUBE.astype(dtype)
    cube[0, :3] = np.array([np.float32(-9999.9), -9999.9 * (1 + 2e-7), -9999.8])[:, None]
    with rasterio.open(path := raster(tmp_path / "s.tif", cube, nodata=-9999.9)) as file:
        expected = file.read_masks(1) == 0
    assert expected.sum() == 2
    np.testing.assert_array_equal(open_scene(path)["cube"][..., 0].isnull(), expected)


def test_a_page_for_each_band(tmp_path):
    first, *others = (Image.fromarray(CUBE[..., band]) for band in range(6))
    first.save(tmp_path / "s.tif", save_all=True, append_images=others)
    np.testing.assert_array_equal(open_scene(tmp_path / "s.tif")["cube"], CUBE)


def test_a_file_for_each_band(tmp_path):
    (folder := tmp_path / "product").mkdir()
    for band in range(6):
        raster(
            folder / f"plot_B{band + 8}.tif",
            HOLED[..., [band]],
            [{"wavelength": NM[band], "bbl": int(GOOD[band])}],
            nodata=-9999,
        )
    assert_read(open_scene(folder, chunks=(4, 4, 4)))
    assert find_scenes(tmp_path) == find_scenes(folder) == [str(folder)]
    raster(folder / "plot_B14.tif", CUBE[..., :1], transform=GRID @ GRID.translation(1, 0))
    with pytest.raises(EcflowError, match=r"plot_B14\.tif is not on the grid"):
        open_scene(folder)


def test_hyperion(tmp_path):
    stored = random_cube((9, 7, 4), "i2")
    for index, number in enumerate((7, 50, 77, 224)):
        raster(tmp_path / f"EO1H0440342002212110KZ_B{number:03}_L1T.TIF", stored[..., [index]])
    scene = open_scene(tmp_path)
    np.testing.assert_allclose(scene["cube"], stored / [40, 40, 80, 80], 1e-6)
    np.testing.assert_allclose(scene["wavelength"], [416.64, 854.18, 912.45, 2395.5], atol=0.02)
    assert scene["good_band"].values.tolist() == [False, True, True, True]


@pytest.mark.parametrize("unit_gains", ["", f"data gain values = {braces([1] * 6)}"])
def test_a_headers_no_data_value_leaves_the_tiffs_own_scale_and_mask(tmp_path, unit_gains):
    stored = np.where(HOLED == -9999, -9999, random_cube(dtype="i2"))
    envi(tmp_path / "s", stored, extra=f"data ignore value = -9999\n{unit_gains}")
    (tmp_path / "s.img").unlink()
    with rasterio.open(raster(tmp_path / "s.tif", stored), "r+") as file:
        file.scales, file.offsets = [1e-4] * 6, [0.5] * 6
        file.write_mask(np.broadcast_to(np.arange(7) != 3, (9, 7)))
    expected = np.where(stored == -9999, np.nan, stored * 1e-4 + 0.5)
    expected[:, 3] = np.nan
    np.testing.assert_allclose(open_scene(tmp_path / "s.tif")["cube"], expected, 1e-6)


def test_thermal_bands_named_by_their_wavelengths(tmp_path):
    for band, nm in enumerate((9500, 10500, 11500)):
        raster(tmp_path / f"plot_{nm}nm.tif", CUBE[..., [band]])
    assert open_scene(tmp_path)["wavelength"].values.tolist() == [9500, 10500, 11500]


def test_linked_folders_are_searched_once(tmp_path):
    for name in ("archive/own", "elsewhere"):
        (tmp_path / name).mkdir(parents=True)
        envi(tmp_path / name / "s", CUBE)
    for name, target in {"a": "archive/own", "loop": "archive", "more": "elsewhere"}.items():
        (tmp_path / "archive" / name).symlink_to(tmp_path / target)
    assert find_scenes(tmp_path / "archive") == [
        f"{tmp_path}/archive/{name}/s.hdr" for name in ("more", "own")
    ]
