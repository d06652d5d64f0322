"""Arrays as other libraries make them give what the same data in a file give."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.warp
import rioxarray
import shapely
import spectral
import xarray as xr

import ecflow
from ecflow import EcflowError
from ecflow.model import geo
from ecflow.model.scene import Scene
from tests.readers.products import GRID, braces, envi, raster

NM = np.linspace(450, 2400, 14)
TARGET = 0.35 + 0.2 * np.sin(NM / 170)
STORED = (3000 + 300 * np.random.default_rng(0).standard_normal((30, 24, 14))).astype("i2")
STORED[25, 17] = 0.3 * STORED[25, 17] + 7000 * TARGET
STORED[:2] = -9999
CUBE = np.where(STORED == -9999, np.nan, STORED / 1e4)
GOOD = np.arange(14) != 2
X, Y = 500_015.0 + 30 * np.arange(24), 4_099_985.0 - 30 * np.arange(30)
LON, LAT = 10 + 0.001 * np.arange(24), 40 - 0.001 * np.arange(30)
TIME = np.array(["2024-01-02"], "M8[ns]")


@pytest.fixture
def header(tmp_path):
    fields = (
        f"wavelength units = Micrometers\nwavelength = {braces(NM / 1000)}\nfwhm = {braces([0.01] * 14)}\n"
        f"bbl = {braces(GOOD * 1)}\ndata ignore value = -9999\nreflectance scale factor = 10000\n"
        "map info = {UTM, 1, 1, 500000, 4100000, 30, 30, 11, North, WGS-84}"
    )
    return envi(tmp_path / "s", STORED, extra=fields)


def assert_decoded(array, good=None, wavelengths=NM):
    scene = Scene.of(array)
    for decoded in (scene, Scene.of(scene.to_dataset())):
        np.testing.assert_allclose(decoded.cube, CUBE, 1e-6)
        np.testing.assert_allclose(decoded.bands.wavelengths, wavelengths)
        np.testing.assert_array_equal(decoded.bands.good, good)
        assert geo.affine_of(decoded.to_dataset()).almost_equals(GRID)
    best = ecflow.find(ecflow.detect(array, TARGET, detectors="ace"), threshold=0.9).iloc[0]
    assert (best.row, best.col, best.x, best.y) == (25, 17, X[17], Y[25])
    assert best.lon == pytest.approx(-116.9941, abs=1e-4)


@pytest.mark.parametrize(
    "read",
    [
        rioxarray.open_rasterio,
        lambda path: rioxarray.open_rasterio(path, mask_and_scale=True, chunks=True),
        lambda path: rioxarray.open_rasterio(path, masked=True) / 10000,
        lambda path: xr.open_dataset(path, engine="rasterio"),
        lambda path: spectral.open_image(str(path.with_suffix(".hdr"))),
        lambda path: spectral.open_image(str(path.with_suffix(".hdr"))).load(),
    ],
)
def test_an_envi_file_through_rioxarray_and_spectral_python(header, read):
    with xr.set_options(keep_attrs=True):
        array = read(header.with_suffix(".img"))
    assert_decoded(array, GOOD)
    np.testing.assert_allclose(Scene.of(array).bands.fwhm, 10)


def test_rioxarrays_lists_follow_a_selection_of_bands(header, tmp_path):
    np.testing.assert_array_equal(
        Scene.of(rioxarray.open_rasterio(header.with_suffix(".img")).sel(band=[5, 3, 1])).bands.good,
        [1, 0, 1],
    )
    with rasterio.open(raster(tmp_path / "s.tif", STORED, nodata=-9999), "r+") as file:
        file.descriptions, file.scales = [f"band {nm:g} nm" for nm in NM], [1e-4] * 14
    array = rioxarray.open_rasterio(tmp_path / "s.tif")
    with xr.set_options(keep_attrs=True):
        for same in (array, array.where(array != -9999), array.where(array != -9999) * 1e-4):
            assert_decoded(same)
    assert_decoded(rioxarray.open_rasterio(tmp_path / "s.tif", band_as_variable=True).pipe(with_wavelengths))
    np.testing.assert_allclose(Scene.of(array.isel(band=[4, 1])).bands.wavelengths, NM[[4, 1]])


def with_wavelengths(bands):
    return bands.assign(
        {n: v.assign_attrs(wavelength=nm) for (n, v), nm in zip(bands.items(), NM, strict=True)}
    )


def test_a_target_in_the_files_own_units_follows_the_scale_factor(header):
    array = rioxarray.open_rasterio(header.with_suffix(".img"))
    for target in (STORED[25, 17], array.isel(y=25, x=17)):
        found = ecflow.detect(array, target, detectors="ace")["target_spectrum"][0]
        np.testing.assert_allclose(found[GOOD], CUBE[25, 17, GOOD], 1e-6)


def as_stackstac():
    """Its x and y are corners, equal widths are one number, and STAC's fields are coordinates of any type."""
    coords = {
        "time": TIME,
        "id": ("time", ["i"]),
        "band": [f"B{n}" for n in range(14)],
        "x": X - 15,
        "y": Y + 15,
    }
    coords |= {"center_wavelength": ("band", NM / 1000), "full_width_half_max": 0.01, "epsg": 32611}
    coords |= {"proj:shape": np.array({24, 30}), "common_name": np.array(None)}
    attrs = {"crs": "epsg:32611", "transform": GRID, "resolution": 30.0}
    return xr.DataArray(
        CUBE.transpose(2, 0, 1)[None], coords, ("time", "band", "y", "x"), attrs=attrs
    ).chunk()


def test_stackstacs_layout(tmp_path):
    stack = as_stackstac()
    assert_decoded(stack)
    mask = (stack.isel(time=0, band=0).x < 500_100).broadcast_like(stack.isel(time=0, band=0)).drop_attrs()
    ecflow.write(ecflow.detect(stack, TARGET, detectors="ace", mask=mask), tmp_path / "s.zarr")
    stored = ecflow.open_scores(tmp_path / "s.zarr")
    assert int(stored["count"]) == 28 * 20 and stored.attrs["time"] == "2024-01-02T00:00:00Z"
    with pytest.raises(EcflowError, match=r"2 entries along 'time'.*isel\(time=0\)"):
        ecflow.statistics(xr.concat([stack, stack], "time"))


def test_odc_stacs_layout():
    bands = {f"B{n}": (("time", "y", "x"), STORED[None, ..., n], {"nodata": -9999}) for n in range(14)}
    loaded = xr.Dataset(bands, {"time": TIME, "y": Y, "x": X}).rio.write_crs(32611)
    np.testing.assert_allclose(Scene.of(loaded).cube, CUBE * 1e4)
    for stacked in (loaded.to_array(), loaded.to_array("band").squeeze()):
        np.testing.assert_array_equal(Scene.of(stacked).cube[2:], STORED[2:])
    with pytest.raises(EcflowError, match="not all bands"):
        Scene.of(loaded.assign(cloud=loaded["B0"] > 0))


def test_hypercoasts_neon_is_not_scaled_twice(tmp_path):
    coords = {
        "y": np.linspace(4_100_000, 4_099_100, 30),
        "x": np.linspace(500_000, 500_720, 24),
        "wavelength": NM,
    }
    attrs = {"scale_factor": 10000.0, "no_data_value": -9999.0, "crs": "EPSG:32611", "transform": GRID[:6]}
    neon = xr.DataArray(CUBE, coords, attrs=attrs).to_dataset(name="reflectance")
    assert_decoded(neon)
    neon.to_netcdf(tmp_path / "neon.nc", engine="h5netcdf")
    np.testing.assert_allclose(ecflow.open_scene(tmp_path / "neon.nc")["cube"], CUBE)


def test_emit_tools_and_tanager_layouts():
    lat, lon = np.meshgrid(LAT, LON, indexing="ij")
    bands = {"wavelengths": NM, "good_wavelengths": ("wavelengths", GOOD * 1.0)}
    swath = ("downtrack", "crosstrack")
    for dims, coords in [
        (swath, {"lat": (swath, lat), "lon": (swath, lon)}),
        (("latitude", "longitude"), {"latitude": LAT, "longitude": LON}),
        (("y", "x"), {"latitude": (("x", "y"), lat.T), "longitude": (("x", "y"), lon.T)}),
    ]:
        scene = xr.Dataset({"reflectance": ((*dims, "wavelengths"), CUBE)}, coords | bands)
        result = ecflow.detect(scene, TARGET, detectors="ace")
        best = ecflow.find(result, threshold=0.9).iloc[0]
        assert (best.lon, best.lat) == pytest.approx((LON[17], LAT[25])) and result["band_used"].sum() == 13
        region = xr.zeros_like(scene["reflectance"].isel(wavelengths=0), bool)
        region[25, 17] = True
        turned = region.isel({dims[0]: slice(None, None, -1)}).T
        np.testing.assert_allclose(ecflow.target_from_scene(scene, region=turned)[0], CUBE[25, 17])


def test_wavenumbers_in_an_array():
    numbers = xr.DataArray(np.linspace(850, 1250, 14), dims="band", attrs={"units": "cm-1"})
    scene = xr.DataArray(CUBE, {"wavelength": numbers}, ("y", "x", "band"))
    np.testing.assert_allclose(Scene.of(scene).bands.wavelengths, 1e7 / numbers)


def test_a_target_is_matched_by_its_wavelengths_wherever_it_keeps_them():
    scene = xr.DataArray(CUBE, {"wavelength": ("band", np.linspace(600, 1000, 14))}, ("y", "x", "band"))
    ramp = NM / 5000
    for target in [
        xr.DataArray(ramp, {"wavelengths": NM}),
        xr.DataArray(ramp[:, None], {"wl": NM / 1000, "sample": ["a"]}),
        xr.DataArray(ramp, {"band": NM}).to_dataset(name="soil"),
        pd.Series(ramp, NM),
        pd.DataFrame({"Wavelength": NM, "soil": ramp}),
        pd.DataFrame([ramp], ["soil"], NM),
        spectral.envi.SpectralLibrary(ramp[None], {"wavelength": NM.tolist(), "spectra names": ["soil"]}),
    ]:
        with pytest.warns(ecflow.EcflowWarning, match="coarser"):
            found = ecflow.detect(scene, target, detectors="ace")["target_spectrum"]
        np.testing.assert_allclose(found[0], scene["wavelength"] / 5000, 1e-3)


def test_a_layer_is_aligned_or_refused(header, tmp_path):
    scene, labels = Scene.of(ecflow.open_scene(header)), np.arange(720).reshape(30, 24)
    layer = xr.DataArray(labels, {"y": Y, "x": X}).rio.write_crs(32611)
    wider = layer.reindex(x=np.r_[X[0] - 30, X], y=np.r_[Y, Y[-1] - 30], fill_value=-1)
    for same in (
        layer.sortby("y"),
        layer.rename(y="northing", x="easting").T[::-1],
        wider,
        layer.rio.write_crs(26911),
    ):
        np.testing.assert_array_equal(scene.layer(same, "mask"), labels)
    wider.sortby("y").astype("i2").rio.to_raster(tmp_path / "wider.tif")
    np.testing.assert_array_equal(ecflow.open_layer(tmp_path / "wider.tif", scene), labels)
    assert np.isnan(scene.layer(layer.assign_attrs(_FillValue=5), "mask")[0, 5])
    for other in (
        layer.rio.write_crs(32612),
        layer.assign_coords(x=X + 60),
        xr.DataArray(labels, {"lat": LAT, "lon": LON}),
        xr.DataArray(
            np.ones((90, 72)), {"y": Y[0] + 10 - 10 * np.arange(90), "x": X[0] - 10 + 10 * np.arange(72)}
        ),
    ):
        with pytest.raises(EcflowError, match="off its grid"):
            scene.layer(other, "mask")


@pytest.fixture
def item(tmp_path):
    """A STAC item with a local GeoTIFF for each band."""
    import pystac

    west, south, east, north = box = rasterio.warp.transform_bounds(
        32611, 4326, 500_000, 4_099_100, 500_720, 4_100_000
    )
    outline = shapely.geometry.mapping(shapely.box(west, south, east, north))
    grid = {"proj:epsg": 32611, "proj:shape": [30, 24], "proj:transform": list(GRID)[:6]}
    extension = "https://stac-extensions.github.io/projection/v1.1.0/schema.json"
    made = pystac.Item("i", outline, list(box), datetime(2024, 1, 2), grid, stac_extensions=[extension])
    for band, nm in enumerate(NM.tolist()):
        path, profile = (
            tmp_path / f"B{band:02}.tif",
            {"crs": "EPSG:32611", "transform": GRID, "nodata": -9999},
        )
        with rasterio.open(path, "w", "GTiff", 24, 30, 1, dtype="int16", **profile) as file:
            file.write(STORED[..., band], 1)
        fields = {
            "eo:bands": [{"name": path.stem, "center_wavelength": nm / 1000}],
            "raster:bands": [{"data_type": "int16", "nodata": -9999, "scale": 1e-4}],
        }
        made.add_asset(
            path.stem, pystac.Asset(str(path), None, None, pystac.MediaType.GEOTIFF, ["data"], fields)
        )
    return made


def test_what_odc_stac_itself_makes(item):
    loaded = pytest.importorskip("odc.stac").load([item], chunks={})
    np.testing.assert_allclose(Scene.of(loaded).cube, CUBE * 1e4)
    best = ecflow.search(loaded, TARGET * 1e4).iloc[0]
    assert (best.x, best.y, best.lon) == (X[17], Y[25], pytest.approx(-116.9941, abs=1e-4))


def test_a_target_in_percent_does_not_follow_the_scale_factor(header):
    array = rioxarray.open_rasterio(header.with_suffix(".img"))
    with pytest.warns(ecflow.EcflowWarning, match="multiplied by 0.01"):
        found = ecflow.detect(array, 100 * TARGET, detectors="ace", rescale=True)["target_spectrum"].values
    np.testing.assert_allclose(found[0, GOOD], TARGET[GOOD], 1e-6)


def test_each_bands_scale_is_applied_once():
    scales = np.linspace(1e-4, 2e-4, 14)
    for values in (STORED[2:], STORED[2:] * scales):
        array = xr.DataArray(values, dims=("y", "x", "band"), attrs={"scales": list(scales)})
        np.testing.assert_allclose(Scene.of(array).cube, STORED[2:] * scales, 1e-6)


def test_a_sites_own_longitude_and_latitude_do_not_place_every_pixel(header):
    scene = ecflow.open_scene(header)
    with_site = scene.assign_coords(lon=-117.0, lat=37.0)
    np.testing.assert_array_equal(
        geo.locate(with_site, [3, 25], [4, 17]), geo.locate(scene, [3, 25], [4, 17])
    )
