"""Formats that hold any array: GDAL's, NetCDF, HDF5, Zarr, NumPy and MATLAB."""

import itertools
import warnings

import h5py
import numpy as np
import pytest
import rasterio
import rioxarray
import scipy.io
import xarray as xr
import zarr
from rasterio.control import GroundControlPoint

from ecflow import EcflowError, open_scene
from ecflow.model import geo
from ecflow.model.scene import Scene
from ecflow.readers.arrays import source
from tests.readers.products import GRID, centres, matlab_73, random_cube, raster

CUBE = random_cube()
WRITERS = {
    "netcdf4": lambda ds, path: ds.to_netcdf(path, engine="h5netcdf"),
    "netcdf3": lambda ds, path: ds.to_netcdf(path, engine="scipy"),
    "zarr2": lambda ds, path: ds.to_zarr(path, zarr_format=2),
    "zarr3": lambda ds, path: ds.to_zarr(path, zarr_format=3, consolidated=False),
}


def labelled(cube=CUBE):
    coordinates = {
        "x": GRID.c + 30 * (np.arange(7) + 0.5),
        "y": GRID.f - 30 * (np.arange(9) + 0.5),
        "wavelength": ("wavelength", centres(cube) / 1000, {"units": "um"}),
        "fwhm": ("wavelength", np.full(6, 0.01)),
        "time": np.datetime64("2021-03-04T05:06:07"),
    }
    return xr.Dataset({"rfl": (("y", "x", "wavelength"), cube)}, coordinates).rio.write_crs(32611)


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("packed", [False, True])
def test_cf_cubes_agree_with_xarray(tmp_path, kind, packed):
    cube = CUBE.copy()
    cube[2, 3] = np.nan
    dataset = labelled(cube).transpose(*(("wavelength", "y", "x") if packed else ("x", "wavelength", "y")))
    packing = {"dtype": "i2", "scale_factor": 1e-4, "add_offset": 0.5} if packed else {}
    dataset["rfl"].encoding.update(packing, _FillValue=-9999)
    WRITERS[kind](dataset, tmp_path / "no_extension")
    scene = open_scene(tmp_path / "no_extension", chunks=(4, 5, 3))
    np.testing.assert_allclose(scene["cube"], cube, atol=6e-5 * packed)
    np.testing.assert_allclose([scene["wavelength"], scene["fwhm"]], [centres(cube), [10] * 6])
    assert geo.affine_of(scene) == GRID and scene.rio.crs.to_epsg() == 32611
    assert (scene.attrs["quantity"], scene.attrs["time"]) == ("reflectance", "2021-03-04T05:06:07Z")


def test_netcdf3_records_are_interleaved_with_other_variables(tmp_path):
    dataset = labelled(random_cube(dtype="i2")).drop_vars(["time", "spatial_ref"]).isel(wavelength=slice(5))
    dataset.to_netcdf(tmp_path / "a.nc", engine="scipy", unlimited_dims=["y"])
    np.testing.assert_array_equal(open_scene(tmp_path / "a.nc", chunks=4)["cube"], dataset["rfl"])


def test_the_usual_dimension_names_in_any_order(tmp_path):
    names = [
        ("line", "sample", "band"),
        ("downtrack", "crosstrack", "bands"),
        ("lat", "lon", "wl"),
        ("y", "x", "k"),
    ]
    for dims, order in zip(itertools.cycle(names), itertools.permutations(range(3))):
        array = xr.DataArray(CUBE, dims=dims).transpose(*(dims[axis] for axis in order))
        array.expand_dims("time").to_dataset(name="data").to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
        np.testing.assert_array_equal(open_scene(tmp_path / "a.nc")["cube"], CUBE)


def test_coordinates_outrank_a_stale_transform(tmp_path):
    labelled().rio.write_transform(GRID).isel(y=slice(2, None), x=slice(None, None, -2)).to_zarr(
        tmp_path / "a", zarr_format=2
    )
    assert geo.locate(open_scene(tmp_path / "a"), 1, 1)[:2] == GRID @ (4.5, 3.5)


def test_what_netcdf_left_unwritten_is_no_data(tmp_path):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.create_dataset("cube", CUBE.shape, "f4", fillvalue=9.96921e36)[1:] = CUBE[1:]
    assert open_scene(tmp_path / "a.nc")["cube"].isnull().sum() == CUBE[0].size


def test_longitudes_and_latitudes_of_a_swath(tmp_path):
    lat, lon = np.indices((9, 7)) + 20.0
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["science/cube"], file["science/wavelengths"] = CUBE.transpose(2, 0, 1), centres(CUBE)
        file["navigation/longitude"], file["navigation/latitude"] = lon, lat
    scene = open_scene(tmp_path / "a.h5")
    np.testing.assert_array_equal(scene["cube"], CUBE)
    assert (
        geo.locate(scene, 8, 1)[2:] == (21, 28)
        and "(band, row, column) was inferred" in scene.attrs["notes"][0]
    )


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"chunks": (5, 7, 3), "compression": "lzf"},
        {"chunks": (32, 24, 16), "compression": "gzip"},
        {"chunks": (32, 24, 16), "compression": "gzip", "shuffle": True},
        {"chunks": (32, 24, 16), "compression": "gzip", "fletcher32": True},
    ],
)
def test_hdf5_layouts_agree_with_h5py(tmp_path, layout):
    cube = random_cube((70, 50, 20), ">f4")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        stored = file.create_dataset("cube", cube.shape, cube.dtype, fillvalue=7, **layout)
        stored[:64] = cube[:64]
        expected = stored[:]
    for chunks in ("auto", (27, 31, 11)):
        np.testing.assert_array_equal(open_scene(tmp_path / "a.h5", chunks=chunks)["cube"], expected)
    path = matlab_73(tmp_path / "a.mat", {"cube": cube.T}, **layout)
    np.testing.assert_array_equal(open_scene(path, chunks=(11, 31, 27))["cube"], cube.T)


@pytest.mark.parametrize(("order", "blocks"), [((2, 0, 1), (1, 90, 70)), ((0, 1, 2), (90, 70, 1))])
def test_whole_compressed_bands_are_unpacked_once_and_chunked_small(tmp_path, monkeypatch, order, blocks):
    monkeypatch.setattr(source, "LARGEST_STACK_BYTES", 50_000)
    monkeypatch.setattr("ecflow.readers.arrays.source.CHUNK_BYTES", 20_000)
    cube, reads = random_cube((90, 70, 6)), []
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("cube", data=cube.transpose(order), chunks=blocks, compression="gzip")
        file["wavelength"] = centres(cube)
    scene, read = open_scene(tmp_path / "a.h5"), h5py.Dataset.__getitem__
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *given: reads.append(1) or read(*given))
    np.testing.assert_array_equal(scene["cube"], cube)
    assert scene["cube"].data.npartitions > 5 and len(reads) == 1


def test_chunks_are_whole_native_blocks(tmp_path):
    zarr.create_array(tmp_path / "a", shape=(5000, 3000, 200), chunks=(48, 80, 50), dtype="i2")
    height, width, bands = open_scene(tmp_path / "a")["cube"].data.chunksize
    assert (height % 48, width % 80, bands) == (0, 0, 200) and 16e6 < height * width * bands * 4 <= 32 * 2**20
    assert open_scene(tmp_path / "a", chunks={"y": 7})["cube"].data.chunksize == (7, width, 200)
    for wrong in ("big", {"rows": 3}, (0, 1, 1), (1, 2, 3, 4)):
        with pytest.raises(EcflowError, match="chunks"):
            open_scene(tmp_path / "a", chunks=wrong)


@pytest.mark.parametrize("order", "CF")
def test_npy(tmp_path, order):
    np.save(tmp_path / "a.npy", np.asarray(CUBE, ">f8", order))
    np.testing.assert_array_equal(open_scene(tmp_path / "a.npy", chunks=4)["cube"], CUBE)


def test_a_cube_that_may_have_its_bands_first_is_questioned(tmp_path):
    np.save(tmp_path / "a.npy", random_cube((5, 8, 8)))
    with pytest.raises(EcflowError, match="first or last"):
        open_scene(tmp_path / "a.npy")
    for count, order in ((5, (1, 2, 0)), (8, (0, 1, 2))):
        scene = open_scene(tmp_path / "a.npy", wavelengths=np.linspace(400, 900, count))
        np.testing.assert_array_equal(scene["cube"], random_cube((5, 8, 8)).transpose(order))


@pytest.mark.parametrize("version", ["plain", "compressed", "7.3"])
def test_matlab_picks_the_only_cube_or_lists_several(tmp_path, version):
    cube, path = random_cube((40, 30, 20), "f8"), tmp_path / "a.mat"

    def save(**arrays):
        if version == "7.3":
            flat = {f"hsi/{key}": value for key, value in arrays.pop("hsi", {}).items()}
            return matlab_73(path, arrays | flat)
        scipy.io.savemat(path, arrays, do_compression=version == "compressed")
        return path

    scene = open_scene(save(truth=cube[..., 0], hsi={"note": "x", "Data": cube, "wavelength": centres(cube)}))
    np.testing.assert_array_equal(scene["cube"], cube)
    np.testing.assert_allclose(scene["wavelength"], centres(cube))
    with pytest.raises(EcflowError, match=r"a \(40 × 30 × 20\), second \(40 × 30 × 2\).*--variable"):
        open_scene(save(a=cube, second=cube[..., :2], truth=cube[..., 0]))
    np.testing.assert_array_equal(open_scene(path, variable="second", chunks=17)["cube"], cube[..., :2])
    for name, message in (("secnd", "Did you mean 'second'"), ("truth", "not a cube")):
        with pytest.raises(EcflowError, match=message):
            open_scene(path, variable=name)


def test_real_matlab_scenes_agree_with_scipy(data):
    paths = [path for path in data.glob("[sc]*es/*.mat") if "target" not in path.name]
    assert len(paths) == 11
    for path in paths:
        (expected,) = (array for array in scipy.io.loadmat(path).values() if np.ndim(array) == 3)
        np.testing.assert_array_equal(open_scene(path)["cube"], expected)


@pytest.mark.parametrize(
    "profile",
    [
        {"interleave": "band", "compress": "deflate"},
        {"interleave": "pixel", "tiled": True, "blockxsize": 16, "blockysize": 16},
        {"driver": "HFA"},
        {"driver": "EHdr"},
    ],
)
def test_gdal_rasters(tmp_path, profile):
    cube = random_cube((40, 35, 4), "i2")
    cube[3, 4] = -5
    tags = [{"wavelength": w / 1000, "wavelength_units": "Micrometers", "fwhm": 0.01} for w in centres(cube)]
    path = raster(
        tmp_path / ("a.bil" if profile.get("driver") == "EHdr" else "a.x"), cube, tags, nodata=-5, **profile
    )
    scene = open_scene(path, chunks=(17, 20, 3))
    np.testing.assert_array_equal(scene["cube"], np.where(cube < 0, np.nan, cube))
    np.testing.assert_allclose([scene["wavelength"], scene["fwhm"]], [centres(cube), [10] * 4])
    assert geo.affine_of(scene) == GRID


def test_a_geotiffs_own_mask_and_control_points(tmp_path):
    points = [
        GroundControlPoint(row, col, *(GRID @ (col, row))) for row, col in ((0, 0), (9, 0), (0, 7), (9, 7))
    ]
    with rasterio.open(raster(tmp_path / "a.tif", CUBE, transform=None, gcps=points), "r+") as dataset:
        dataset.write_mask(np.indices((9, 7))[0] != 4)
    scene = open_scene(tmp_path / "a.tif", chunks=3)
    assert np.flatnonzero(scene["cube"].isnull().all(["x", "band"]).values).tolist() == [4]
    assert geo.affine_of(scene).almost_equals(GRID, 1e-6)


@pytest.mark.parametrize("name", ["enmap_potsdam_tile", "neon_harv"])
def test_real_geotiffs_agree_with_rioxarray(data, name):
    scene = open_scene(data / f"cubes/{name}.tif")
    with warnings.catch_warnings(action="ignore"):
        peer = rioxarray.open_rasterio(data / f"cubes/{name}.tif", mask_and_scale=True).transpose(
            "y", "x", "band"
        )
        np.testing.assert_allclose(scene["cube"], peer, 1e-6)
    for axis in "xy":
        np.testing.assert_array_equal(scene[axis], peer[axis])
    assert scene.rio.crs == peer.rio.crs and scene.rio.transform() == peer.rio.transform()


@pytest.mark.parametrize("kind", WRITERS)
def test_unsigned_values_in_a_signed_type(tmp_path, kind):
    counts = np.linspace(20_000, 65_535, CUBE.size).astype("u2").reshape(CUBE.shape)
    dataset = labelled(counts.view("i2"))
    dataset["rfl"].attrs |= {"_Unsigned": "true", "missing_value": np.int16(-1)}
    WRITERS[kind](dataset, tmp_path / "s")
    np.testing.assert_array_equal(
        open_scene(tmp_path / "s")["cube"], np.where(counts == 65_535, np.nan, counts)
    )


def test_a_file_and_its_array_agree_on_a_reflectance_scale_factor_and_on_widths(tmp_path):
    stored = random_cube(dtype="i2")
    for number, (values, attrs, expected) in enumerate(
        [
            (stored, {"add_offset": -1000.0}, (stored - 1000.0) / 1e4),
            (stored / 1e4, {}, stored / 1e4),
            (stored.astype("f4"), {}, stored / 1e4),
        ]
    ):
        dataset = labelled(values).assign_coords(wavelength=("wavelength", centres(stored), {"units": "nm"}))
        dataset["rfl"].attrs |= attrs | {"reflectance_scale_factor": 10_000}
        dataset["fwhm"].attrs["units"] = "um"
        WRITERS["netcdf4"](dataset, path := tmp_path / f"{number}.nc")
        for scene in (open_scene(path), Scene.of(dataset).to_dataset()):
            np.testing.assert_allclose(scene["cube"], expected, atol=1e-6)
            np.testing.assert_allclose(scene["fwhm"], 10)
