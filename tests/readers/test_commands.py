"""`ecflow info` and `ecflow convert`, and files that have broken other tools, from end to end."""

import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine

import ecflow
from ecflow import EcflowError, open_scene
from ecflow.model import geo
from tests.readers import products
from tests.readers.products import GRID, envi, random_cube, raster

REFUSED = {
    "headers/*": "binary",
    "cubes/emit_mask.nc": "mask file",
    "cubes/emit_obs.nc": "geometry",
    "spectra/mag1c_ch4.lut": "gas",
    "spectra/splib07_fwhm_asdng.txt": "not a spectrum",
    "spectra/splib07_wavelengths_asd.txt": "not a spectrum",
    "backgrounds/enmap_potsdam": "folder of 18 scenes",
    "backgrounds/neon_osbs": "folder of 36 scenes",
    "backgrounds/salton_sea.mat": "I (51 × 56 × 224), rgb (51 × 56 × 3). Pick one",
    "products/enmap_*.zip": "Unpack it, and name the scene",
}
SHOWN = {
    "backgrounds/enmap_potsdam/*": ("32 rows × 32 columns, 224 bands", "418.24–2445.53 nm", "EPSG:32633"),
    "backgrounds/neon_osbs/*": ("20 rows × 20 columns, 369 bands", "EPSG:32617"),
    "hysu/Full.tif": ("86 rows × 123 columns, 135 bands", "417.4–902.79 nm", "factor, 10000", "EPSG:32632"),
    "hysu/DLR_HySU_SVC_ASCII.txt": ("6 spectra, 135 bands", "417.4–902.79 nm", "'Red Metal'"),
    "hysu/masks.mat": ("86 rows × 123 columns, 5 bands",),
    "products/*_unmix_ex": ("10 rows × 10 columns, 285 bands", "381.006–2492.92 nm", "2025-03-24T22:10:05Z"),
    "products/*_CH4PLM_*_002511.tif": ("30 rows × 35 columns, 1 bands", "ppm m", "longitude 113.26"),
    "products/*_CH4PLM_*_003234.tif": ("36 rows × 77 columns, 1 bands", "ppm m", "longitude 108.14"),
    # Its geotransform is that of the whole granule's lookup table, which was cut away.
    "products/*_crop.nc": ("32 rows × 32 columns, 3 bands", "place        unknown", "sensor geometry"),
}


@pytest.mark.slow
def test_info_describes_every_real_file_or_gives_the_reason(cli, data):
    paths = [*data.glob("*/*"), *data.glob("*/*/*")]
    assert all(any(path.match(pattern) for path in paths) for pattern in REFUSED | SHOWN)
    for path in paths:
        if path.suffix == ".hdr" and path.parent.name != "headers":
            continue  # its binary stands for both
        run = cli("info", path)
        if reasons := [reason for pattern, reason in REFUSED.items() if path.match(pattern)]:
            assert run.status == 2 and reasons[0] in run.err, path
        else:
            facts = next((facts for pattern, facts in SHOWN.items() if path.match(pattern)), ["bands"])
            assert run.status == 0 and all(fact in run.out for fact in facts), path
    shown = cli("info", data / "backgrounds/salton_sea.mat", "--variable", "I").out
    assert "51 rows × 56 columns, 224 bands" in shown and "bad bands" in shown
    shown = cli("info", data / "cubes/avng_rdn_topo").out
    assert all(
        part in shown for part in ("25 rows × 30 columns, 425 bands", "376.44", "EPSG:32611", "inferred")
    )
    shown = cli("info", data / "spectra/usgs_s07_av95.sli", "--name", "buddingtonite*").out
    assert "Buddingtonite GDS85" in shown and "Acmite" not in shown


def test_info_on_a_swath_a_mask_and_a_store(cli, tmp_path):
    path = products.emit(tmp_path, random_cube())
    assert all(
        part in cli("info", path).out for part in ("EMIT", "lookup table", "2022-08-27", "1: 3 (counted")
    )
    ecflow.write(ecflow.detect(open_scene(path), np.ones(6), detectors="ace", nu=9), tmp_path / "s.zarr")
    assert all(
        part in cli("info", tmp_path / "s.zarr").out for part in ("ace", "5 of 6", "9.0", "longitude 61.0")
    )
    (tmp_path / "a.csv").write_text("nm,\x1b[2Jred\n400,0.1\n500,0.2\n")
    assert "?[2Jred" in cli("info", tmp_path / "a.csv").out


@pytest.mark.parametrize("kind", ["north-up", "rotated", "swath"])
def test_a_converted_cube_is_the_same_scene(cli, tmp_path, kind):
    cube, store = random_cube(), tmp_path / "cube.zarr"
    grid = GRID @ Affine.rotation(30 * (kind == "rotated"))
    path = (
        products.emit(tmp_path, cube) if kind == "swath" else raster(tmp_path / "a.tif", cube, transform=grid)
    )
    assert cli("convert", path, "-o", store, "--tile", 4).status == 0
    scene, converted = open_scene(path), open_scene(store)
    xr.testing.assert_equal(converted, scene)
    assert all(converted.attrs.get(key) == scene.attrs.get(key) for key in ("quantity", "time"))
    assert xr.open_zarr(store)["cube"].encoding["chunks"] == (4, 4, 6)
    part = scene.isel(y=slice(2, None), x=slice(1, 5))
    ecflow.convert(part, store, overwrite=True)
    converted = open_scene(store)
    np.testing.assert_allclose(geo.locate(converted, 1, 2), geo.locate(scene, 3, 3), 1e-12)
    if kind == "swath":
        np.testing.assert_array_equal(geo.lookup_table(converted).rows, geo.lookup_table(part).rows)


def test_convert_decodes_an_array_as_detect_does(tmp_path):
    whole = random_cube(dtype="i2")
    whole[2, 3] = -1
    expected = np.where(whole == -1, np.nan, whole)
    packed = xr.DataArray(
        whole.transpose(2, 0, 1),
        {"wavelength": np.linspace(400, 900, 6)},
        ("wavelength", "y", "x"),
        attrs={"_FillValue": -1, "scale_factor": 0.5, "units": "percent"},
    )
    masked = np.ma.masked_equal(whole, -1)
    for scene, values in ((masked, expected), (da.from_array(masked, 5), expected), (packed, expected / 2)):
        ecflow.convert(scene, tmp_path / "cube.zarr", tile=4, overwrite=True)
        converted = open_scene(tmp_path / "cube.zarr")
        np.testing.assert_array_equal(converted["cube"], values)
    assert converted["wavelength"][-1] == 900 and converted["cube"].attrs["units"] == "percent"


@pytest.mark.slow
def test_convert_on_s3(tmp_path, bucket):
    scene, url = open_scene(envi(tmp_path / "a", random_cube())), f"{bucket.url}/cube.zarr"
    for part in (scene, scene.isel(y=slice(3))):
        ecflow.convert(part, url, tile=4, overwrite=True, storage_options=bucket.options)
        np.testing.assert_array_equal(open_scene(url, storage_options=bucket.options)["cube"], part["cube"])
    assert all("/cube.zarr/" in key for key in bucket.fs.find(bucket.url))


def test_convert_replaces_only_its_own_and_only_when_asked(cli, tmp_path):
    header, store = envi(tmp_path / "a", random_cube()), tmp_path / "cube.zarr"
    assert cli("convert", header, store).status == 0
    assert "--overwrite" in cli("convert", header, store).err
    assert "left alone" in cli("convert", header, tmp_path, "--overwrite").err and header.exists()
    assert cli("convert", store, store, "--overwrite", "--tile", 5).status == 0
    np.testing.assert_array_equal(open_scene(store)["cube"], random_cube())
    (store / "cube/1.1.0").unlink()
    with pytest.raises(EcflowError, match="chunks of cube are missing"):
        open_scene(store)


def test_a_failed_conversion_leaves_nothing(tmp_path):
    scene = open_scene(envi(tmp_path / "a", random_cube()))
    (tmp_path / "a.img").write_bytes(b"")
    with pytest.raises(EcflowError, match="shorter"):
        ecflow.convert(scene, tmp_path / "cube.zarr")
    assert not (tmp_path / "cube.zarr").exists()


def test_convert_on_a_cluster(tmp_path, client):
    ecflow.convert(open_scene(envi(tmp_path / "a", random_cube())), tmp_path / "cube.zarr", tile=4)
    np.testing.assert_array_equal(open_scene(tmp_path / "cube.zarr")["cube"], random_cube())


def scores(scene, target):
    return ecflow.detect(scene, target, detectors="ace", nu=10)["score"].values


@pytest.mark.filterwarnings("ignore::ecflow.EcflowWarning")
def test_bad_empty_and_constant_bands_change_no_score(tmp_path):
    cube = random_cube((12, 11, 4))
    cube[2, 2, 0] = -0.01
    target, kept = np.linspace(0.2, 0.9, 4), [0, 1, 3]
    expected = scores(cube[..., kept], target[kept])
    cube[..., 2] = np.where(cube[..., 2] > 0.5, 1e30, np.nan)
    junk = open_scene(envi(tmp_path / "a", cube, extra="bbl = {1.0, 1.0, 0.000e+00, 1}"))
    np.testing.assert_allclose(scores(junk, target), expected, atol=1e-6)
    cube[..., 2] = -0.01
    np.testing.assert_allclose(
        scores(open_scene(products.emit(tmp_path, cube, "radiance")), target), expected, atol=1e-6
    )
    whole = random_cube((12, 11, 6), "i2")
    whole[..., [1, 4]] = -32768
    scene = open_scene(products.enmap(tmp_path, whole), cloud_mask=False)
    expected = scores(whole[..., [0, 2, 3, 5]] / 1e4 + 0.01, target)
    np.testing.assert_allclose(scores(scene, np.insert(target, [1, 3], 1)), expected, atol=1e-5)


def test_a_library_spectrum_on_a_product_with_a_mask_and_band_ranges(cli, data, tmp_path):
    scene, store = data / "cubes/enmap_potsdam_tile.tif", tmp_path / "s.zarr"
    with rasterio.open(scene) as source:
        mask = raster(
            tmp_path / "m.tif", np.eye(32, dtype="u1")[..., None], crs=source.crs, transform=source.transform
        )
    library = [data / "spectra/berlin_library.sli", "--target-name", "red clay*", "-d", "ace"]
    run = cli("detect", scene, *library, "--mask", mask, "--bands", "500-1300,1500-1750", "-o", store)
    assert run.status == 0 and "scale" not in run.err
    result = ecflow.open_scores(store)
    assert result.sizes["target"] == 4 and (result["score"][0, 0].isnull() == np.eye(32)).all()
    assert 500 <= result["wavelength"].values[result["band_used"].values].min() < 510


def test_a_target_in_other_units_is_never_scored_silently(cli, data, tmp_path):
    brick, common = (
        data / "spectra/splib07_brick.txt",
        ["-d", "ace", "-o", tmp_path / "s.zarr", "--overwrite"],
    )
    assert (
        "multiplied by 10000" in cli("detect", data / "cubes/gatorsense_vi_224band.mat", brick, *common).err
    )
    run = cli("detect", data / "cubes/avng_rdn_topo", brick, *common)
    assert run.status == 2 and "looks like radiance" in run.err
    run = cli("detect", products.emit(tmp_path, random_cube(), "radiance"), brick, *common)
    assert run.status == 2 and "scene is radiance" in run.err
