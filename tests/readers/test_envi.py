"""ENVI scenes, against NumPy, GDAL and Spectral Python."""

import gzip
import pickle
import warnings

import numpy as np
import pytest
import rasterio
import spectral
from hypothesis import given
from hypothesis import strategies as st

from ecflow import EcflowError, EcflowWarning, open_scene
from ecflow.model import geo
from ecflow.readers import File
from ecflow.readers.arrays import stored as stored_arrays
from tests.readers.products import ENVI_TYPES, GRID, braces, envi, random_cube, raster

INTERLEAVES = ["bsq", "bil", "bip"]
UTM = "map info = {{UTM, {}, {}, 500000, 4100000, 2, 3, 11, North, WGS-84, units=Meters, rotation={}}}"


@pytest.mark.parametrize("interleave", INTERLEAVES)
@pytest.mark.parametrize("order", "<>")
def test_every_type_is_read_exactly(tmp_path, interleave, order):
    for kind in ENVI_TYPES:
        cube = random_cube(dtype=order + kind)
        read = open_scene(envi(tmp_path / kind, cube, interleave, offset=13), chunks=(4, 3, 4))["cube"]
        assert read.dtype == (np.float32 if kind in ("u1", "i2", "u2", "f4") else np.float64)
        np.testing.assert_array_equal(read, cube)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("raw") / "values"
    values = np.arange(11 * 13 * 700, dtype=">i4").reshape(11, 13, 700)
    path.write_bytes(b"abc" + values.tobytes())
    return path, values


@given(st.data(), st.sampled_from([100, 5000, 2**23]), st.sampled_from([8, 2**15]), st.booleans())
def test_any_window_is_right_however_it_is_fetched(stored, data, piece_bytes, run_bytes, remote):
    path, values = stored
    ends = [
        sorted(data.draw(st.lists(st.sampled_from([0, 1, n // 2, n]), min_size=2, max_size=2)))
        for n in values.shape
    ]
    window = tuple(
        slice(low, max(high, min(low + 2, n))) for (low, high), n in zip(ends, values.shape, strict=True)
    )
    array = stored_arrays.RawArray(File(f"local://{path}" if remote else path), 3, values.shape, values.dtype)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stored_arrays, "_PIECE_BYTES", piece_bytes)
        patch.setattr(stored_arrays, "_REMOTE_GAP_BYTES", piece_bytes)
        patch.setattr(stored_arrays, "_LONG_RUN_BYTES", run_bytes)
        np.testing.assert_array_equal(array.read(window), values[window])


def test_the_graph_holds_a_small_source_under_a_steady_name(tmp_path, no_compute):
    header = envi(tmp_path / "a", random_cube((50, 40, 30)))
    with no_compute():
        cube = open_scene(header)["cube"].data
    assert len(pickle.dumps(cube)) < 5000
    assert cube.name == open_scene(header)["cube"].data.name != open_scene(header, chunks=5)["cube"].data.name
    envi(tmp_path / "a", random_cube((50, 40, 30), seed=1))
    assert cube.name != open_scene(header)["cube"].data.name


@pytest.mark.parametrize("interleave", INTERLEAVES)
def test_no_data_is_tested_before_gain_offset_and_scale(tmp_path, monkeypatch, interleave):
    monkeypatch.setattr("ecflow.readers.arrays.source._SLAB_VALUES", 40)  # several slabs a window
    cube, gain, offset = random_cube(dtype="i2"), np.arange(1, 7), np.arange(6) / 2
    cube[2, 3, 0], cube[4, 4, 2] = -99, -34
    extra = f"data gain values = {braces(gain)}\ndata offset values = {braces(offset)}\n"
    scene = open_scene(
        envi(
            tmp_path / "a",
            cube,
            interleave,
            extra + "reflectance scale factor = 100\ndata ignore value = -99",
        ),
        chunks=(5, 4, 4),
    )
    np.testing.assert_allclose(
        scene["cube"], np.where(cube == -99, np.nan, (cube * gain + offset) / 100), 1e-6
    )
    assert scene.attrs["quantity"] == "reflectance"
    assert "gain and offset" in scene.attrs["notes"][0] and "scale factor" in scene.attrs["notes"][1]


@pytest.mark.parametrize(
    ("dtype", "value", "text", "blank"),
    [("f4", -3.4028235e38, "-3.40282e+38", True), ("f4", -0.1, "-0.1", True), ("u2", 55537, "-9999", False)],
)
def test_no_data_is_compared_in_the_stored_type(tmp_path, dtype, value, text, blank):
    cube = random_cube(dtype=dtype)
    cube[0, 0, 0] = value
    scene = open_scene(envi(tmp_path / "a", cube, extra=f"data ignore value = {text}"))
    assert int(scene["cube"].isnull().sum()) == blank


@pytest.mark.parametrize("suffix", ["", ".raw", ".IMG", ".anything"])
def test_either_file_opens_under_any_name(tmp_path, suffix):
    cube = random_cube()
    header = envi(tmp_path / "run 1.2 [é]", cube, suffix=suffix)
    binary = tmp_path / f"run 1.2 [é]{suffix}"
    (tmp_path / "run 1.2 [é].csv").write_text("400,0.1\n")
    for path in (header, binary):
        np.testing.assert_array_equal(open_scene(path)["cube"], cube)
    for path in (header.rename(f"{binary}.HDR"), binary):
        np.testing.assert_array_equal(open_scene(path)["cube"], cube)


def test_two_possible_binaries_are_not_guessed_between(tmp_path):
    envi(tmp_path / "a", random_cube(), suffix=".dat")
    with pytest.raises(EcflowError, match=r"a\.dat and a\.img"):
        open_scene(envi(tmp_path / "a", random_cube(seed=1)))


@pytest.mark.parametrize(("encoding", "end"), [("utf-8-sig", "\r\n"), ("utf-16", "\n"), ("cp1252", "\r")])
def test_a_header_however_it_was_saved(tmp_path, encoding, end):
    cube = random_cube((2, 3, 3), "u2")
    header = envi(tmp_path / "a", cube, "bip")
    lines = [
        "ENVI",
        "; samples = 9",
        "SAMPLES=3",
        "Lines   =  2 ",
        "bands = 3",
        "Data Type = 12",
        "sensor type =",
    ]
    lines += ["description = {lines = 7,", " at 20 °C}", "", "INTERLEAVE = BIP", "wavelength units = µm"]
    lines += ["wavelength =", "{0.5,", "; a comment", " 0.6", ", 0.7,}", "bbl = {1.0, 0.000e+00, 1}"]
    header.write_bytes(end.join(lines).encode(encoding))
    scene = open_scene(header)
    np.testing.assert_array_equal(scene["cube"], cube)
    assert list(scene["wavelength"]) == [500, 600, 700] and list(scene["good_band"]) == [True, False, True]
    assert scene.attrs["notes"] == ["The header gives no byte order; little-endian was assumed."]


@pytest.mark.parametrize(
    ("extra", "inferred"),
    [
        ("wavelength = {500, 600}", True),
        ("wavelength = {0.5, 0.6}\nwavelength units = Unknown", True),
        ("wavelength = {500, 600}\nwavelength units = Micrometers", True),
        ("band names = {500.0 Nanometers, 600.0 Nanometers}", True),
        ("wavelength = {500, 600}\nwavelength units = Nanometer", False),
        ("wavelength = {20000, 16666.666667}\nwavelength units = Wavenumber", False),
    ],
)
def test_wavelengths_come_in_nanometres_and_an_inference_is_recorded(tmp_path, extra, inferred):
    scene = open_scene(envi(tmp_path / "a", random_cube((2, 2, 2)), extra=extra))
    np.testing.assert_allclose(scene["wavelength"], [500, 600])
    assert any("inferred" in note for note in scene.attrs["notes"]) == inferred


def test_band_numbers_and_lists_of_the_wrong_length_are_no_wavelengths(tmp_path):
    cube = random_cube((2, 2, 3))
    assert "wavelength" not in open_scene(envi(tmp_path / "a", cube, extra="wavelength = {1, 2, 3}")).coords
    with pytest.warns(EcflowWarning, match="2 wavelengths for 3 bands"):
        assert (
            "wavelength" not in open_scene(envi(tmp_path / "a", cube, extra="wavelength = {500, 600}")).coords
        )


@pytest.mark.parametrize(
    ("extra", "quantity"),
    [
        ("description = {calibrated spectral radiance (units: uW nm-1 cm-2 sr-1)}", "radiance"),
        ("description = {made from /data/ang_rdn_radiance.img}", None),
        ("description = {reflectance from radiance}", None),
        ("data units = W/m^2/sr/nm\nreflectance scale factor = 1", "radiance"),
    ],
)
def test_the_quantity_is_only_what_is_declared(tmp_path, extra, quantity):
    assert open_scene(envi(tmp_path / "a", random_cube(), extra=extra)).attrs.get("quantity") == quantity


def test_a_binary_of_the_wrong_size(tmp_path):
    header, binary = envi(tmp_path / "a", random_cube()), tmp_path / "a.img"
    scene, content = open_scene(header), binary.read_bytes()
    binary.write_bytes(content[:1000])
    with pytest.raises(EcflowError, match=r"1000 bytes.*needs 1512"):
        open_scene(header)
    for part in (scene["cube"], scene["cube"][:, 2:4]):
        with pytest.raises(EcflowError, match="shorter"):
            part.compute()
    binary.write_bytes(content * 2)
    with pytest.raises(EcflowError, match=r"3024 bytes.*only 1512"):
        open_scene(header)
    binary.write_bytes(content + content[:1100])
    with pytest.warns(EcflowWarning, match=r"2612 bytes.*only 1512"):
        open_scene(header)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("data type = 6", "complex"),
        ("interleave = bpi", "bsq, bil or bip"),
        ("lines = -3", "whole number"),
        ("bands = 0", "empty"),
        ("wavelength = {1, 2", "closing brace"),
        ("fwhm = {a, b}", "must hold numbers"),
        ("map info = {UTM, 1}", "map info"),
        ("data gain values = {1, 2}", "one a band"),
    ],
)
def test_a_faulty_header_is_explained(tmp_path, extra, message):
    with pytest.raises(EcflowError, match=message):
        open_scene(envi(tmp_path / "a", random_cube(), extra=extra))


def test_a_tiff_takes_its_bands_from_the_header_that_envi_writes_beside_it(tmp_path):
    cube = random_cube((4, 5, 2), "i2")
    header = envi(tmp_path / "a", cube, extra="file type = TIFF\nwavelength = {500, 600}")
    (tmp_path / "a.img").unlink()
    for path in (raster(tmp_path / "a.tif", cube, compress="lzw", nodata=cube[0, 0, 0]), header):
        scene = open_scene(path)
        np.testing.assert_array_equal(scene["cube"], np.where(cube == cube[0, 0, 0], np.nan, cube))
        assert list(scene["wavelength"]) == [500, 600] and geo.affine_of(scene) == GRID


def test_a_compressed_binary(tmp_path):
    cube, binary = random_cube(), tmp_path / "a.img"
    header = envi(tmp_path / "a", cube, extra="file compression = 1", offset=5)
    binary.write_bytes(gzip.compress(binary.read_bytes()))
    np.testing.assert_array_equal(open_scene(header, chunks=3)["cube"], cube)


@pytest.mark.parametrize("interleave", INTERLEAVES)
def test_the_last_pixel_of_a_file_over_4_gib(tmp_path, interleave):
    sizes, spectrum = "lines = 30000\nsamples = 20000", [30000, 29999, -30000, 32767]
    header = envi(
        tmp_path / "a", random_cube((1, 1, 4), "i2"), interleave, sizes + "\ndata gain values = {3}"
    )
    step = {"bsq": 30000 * 20000, "bil": 20000, "bip": 1}[interleave]
    with open(tmp_path / "a.img", "wb") as binary:
        for band, value in enumerate(spectrum):
            binary.seek(2 * (30000 * 20000 * 4 - 1 - (3 - band) * step))
            binary.write(np.int16(value).tobytes())
    cube = open_scene(header)["cube"]
    assert cube[-1, -1].values.tolist() == [3 * value for value in spectrum]
    assert np.prod(cube.data.chunksize) * 4 <= 32 * 2**20 and cube.data.chunksize[1:] == (20000, 4)


@pytest.mark.parametrize("shape", [(4, 5, 2), (1, 1, 2)])
@pytest.mark.parametrize(
    "place",
    [
        *(UTM.format(1, 1, angle) for angle in (0, 30, 90, 180, -66)),
        UTM.format(2.5, 3, 30),
        UTM.format(1, 1, 30).replace("2, 3", "3, 3"),
        "map info = {UTM, 1.5, 1.5, 500000, 7100000, 2, 2, 33, South, WGS-84}",
        "map info = {UTM, 1, 1, 500000, 4100000, 2, 2, 13, North, North America 1983}",
        "map info = {UTM, 1, 1, 500000, 4100000, 2, 2, 31, North, European 1950}",
        "map info = {Geographic Lat/Lon, 1, 1, -77.5, 43.1, 1e-4, 1e-4, WGS-84, units=Degrees}",
    ],
)
def test_pixel_centres_agree_with_gdal(tmp_path, shape, place):
    import rasterio.warp
    import rioxarray  # noqa: F401

    scene = open_scene(envi(tmp_path / "a", random_cube(shape), extra=place))
    rows, columns = (index.ravel() for index in np.indices(shape[:2]))
    with rasterio.open(tmp_path / "a.img") as peer:
        x, y = peer.xy(rows, columns)
        lon, lat = rasterio.warp.transform(peer.crs, "EPSG:4326", x, y)
        if peer.transform.b == peer.transform.d:  # rioxarray sees a rotation only in square pixels
            assert scene.rio.transform().almost_equals(peer.transform, 1e-8)
    np.testing.assert_allclose(geo.locate(scene, rows, columns), [x, y, lon, lat], rtol=0, atol=1e-7)
    for name, expected in (("x", x), ("y", y)):
        coordinate = scene[name] if name in scene.coords else scene[name + "c"]
        np.testing.assert_allclose(
            coordinate.broadcast_like(scene["cube"][..., 0]).values.ravel(), expected, 1e-12
        )


def test_real_cubes_agree_with_gdal_and_spectral_python(data):
    headers = sorted((data / "cubes").glob("*.hdr"))
    assert len(headers) == 8
    for header in headers:
        scene = open_scene(header)
        binary = next(path for path in header.parent.glob(header.stem + "*") if path != header)
        with warnings.catch_warnings(action="ignore"), rasterio.open(binary) as peer:
            expected = peer.read(masked=True).astype("f4").filled(np.nan).transpose(1, 2, 0)
            if peer.crs:
                assert geo.affine_of(scene).almost_equals(peer.transform, 1e-8)
                assert rasterio.CRS.from_wkt(geo.crs_of(scene)).to_epsg() == peer.crs.to_epsg()
        np.testing.assert_array_equal(scene["cube"], expected)
        if header.stem != "corn_kernel":  # Spectral Python insists on a byte order
            other = spectral.envi.open(header, binary)
            np.testing.assert_array_equal(scene["cube"].fillna(-9999), other.open_memmap())
            if listed := other.bands.centers:
                np.testing.assert_allclose(
                    scene["wavelength"], np.multiply(listed, 1000 if listed[0] < 1 else 1)
                )
    assert open_scene(data / "cubes/avng_rdn_topo")["wavelength"][0] == 376.44


def test_real_headers_are_refused_alone_and_open_with_a_binary(data, tmp_path):
    scenes = {}
    for header in (data / "headers").glob("*.hdr"):
        with pytest.raises(EcflowError, match="ESRI" if header.stem == "arcgis" else "without its binary"):
            open_scene(header)
        (tmp_path / header.name).write_bytes(header.read_bytes())
        with open(tmp_path / f"{header.stem}.bil", "wb") as binary:
            binary.truncate(400_000_000)
        with warnings.catch_warnings(action="ignore"):
            scene = scenes[header.stem] = open_scene(tmp_path / header.name)
            if "map info" in header.read_text("latin-1") and header.stem != "resonon_pika":
                with rasterio.open(binary.name) as peer:
                    assert geo.affine_of(scene).almost_equals(peer.transform, 1e-8)
        if "wavelength" in scene.coords:
            assert 350 < scene["wavelength"].min() < scene["wavelength"].max() < 2520
    assert scenes["arcgis"]["cube"].shape == (540, 510, 636) and scenes["arcgis"]["wavelength"][0] == 899.59
    assert scenes["emit_l1b_reference"].attrs["quantity"] == "radiance"
    assert scenes["enmap_berlin"].attrs["time"] == "2009-08-20T09:44:50Z"
    assert scenes["hyspex_nir"].attrs["time"] == "2018-07-31T18:41:09Z"
    assert "zone 15N" in geo.crs_of(scenes["resonon_pika"])
    corner = geo.affine_of(scenes["rit_2017_radiance"]) @ (340, 234)
    np.testing.assert_allclose(corner, (-77.67730583, 43.08548575), atol=1e-8)
