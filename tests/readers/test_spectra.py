"""Libraries and instruments' files, and choosing among their spectra."""

import shutil
import warnings

import numpy as np
import pytest
import scipy.io
import spectral
import xarray as xr

from ecflow import EcflowError, EcflowWarning, open_targets
from ecflow.model.bands import Bands
from ecflow.model.targets import Library, Solids
from tests.readers.products import braces, envi, matlab_73

# For each file: the shape, and the first wavelength and value as they can be read in it.
REAL = {
    "asd_export.txt": ((1, 2151), 350, 1.16243300965796e-02),
    "darwin.sed": ((1, 2151), 350, 0.038833),
    "ecosis.csv": ((6, 2151), 350, 0.029907192),
    "ecostress_a.spectrum.txt": ((1, 561), 300, 0.0882),
    "ecostress_soil.spectrum.txt": ((1, 2844), 14011.2, 0.016553),
    "envi_ascii_plot.txt": ((5, 7), 443, 47.715229),
    "muufl_asd_dark_green.txt": ((10, 751), 325, 0.078),
    "muufl_tgt_img.mat": ((4, 72), 367.700012, -0.04643668),
    "muufl_tgt_lab.mat": ((9, 2301), 200, 0.07083002),
    "red_felt_360.txt": ((1, 360), 395.27, 0.047856),
    "share2012_blue_felt.txt": ((1, 1954), 350, 0.03718203),
    "share2012_red_felt.txt": ((1, 1929), 350, 0.053407311),
    "splib07_brick.txt": ((1, 2151), 350, 6.5847017e-2),
    "splib07_hansa_yellow.txt": ((1, 2151), 350, 1.1358514e-2),
    "svc_decimal_comma.sig": ((1, 992), 338.5, 0.0625),
    "svc_decimal_point.sig": ((1, 992), 338.5, 0.0625),
    "ch4_unit_avng_425.txt": ((1, 425), 376.35, 0),
}


def quietly(path, **options):
    with warnings.catch_warnings(action="ignore"):
        return open_targets(path, **options)


@pytest.mark.parametrize("name", REAL)
def test_real_spectra_however_they_are_saved_again(data, tmp_path, name):
    shape, wavelength, value = REAL[name]
    spectra = quietly(data / "spectra" / name)
    assert spectra.shape == shape
    np.testing.assert_allclose([spectra["wavelength"][0], spectra[0, 0]], [wavelength, value], 1e-6)
    if not name.endswith(".mat"):
        shutil.copy(data / "spectra/splib07_wavelengths_asd.txt", tmp_path)
        lines = (data / "spectra" / name).read_text().splitlines()
        (tmp_path / name).write_bytes(("\r\n" + "\r\n\r\n".join(lines)).encode("utf-16"))
        xr.testing.assert_equal(quietly(tmp_path / name), spectra)


@pytest.mark.parametrize(
    ("name", "scale"), [("berlin_library.sli", 1e4), ("gamsberg_library", 1), ("usgs_s07_av95.sli", 1)]
)
def test_real_envi_libraries_agree_with_spectral_python(data, name, scale):
    path = data / "spectra" / name
    spectra, peer = open_targets(path), spectral.envi.open(path.with_suffix(".hdr"), path)
    kept = [not name.startswith(("error bars", "Wavelengths in", "Resolution ")) for name in peer.names]
    np.testing.assert_allclose(spectra, np.where(peer.spectra < -1e20, np.nan, peer.spectra / scale)[kept])
    assert spectra["target"][5].item() == " ".join(np.array(peer.names)[kept][5].split())
    assert 300 < spectra["wavelength"][0] < 500 and len(set(spectra["target"].values)) == sum(kept)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("spectra/mag1c_ch4.hdr", "gas_target"),
        ("spectra/splib07_fwhm_asdng.txt", "not a spectrum"),
        ("spectra/splib07_wavelengths_asd.txt", "not a spectrum"),
        ("scenes/sandiego1.mat", "no array that is a spectrum"),
        ("cubes/neon_harv.tif", "is a scene"),
    ],
)
def test_what_is_no_spectrum_is_refused(data, name, reason):
    with pytest.raises(EcflowError, match=reason):
        open_targets(data / name)


@pytest.mark.parametrize("name", ["darwin.sed", "ecostress_a.spectrum.txt"])
def test_a_file_cut_short_of_its_stated_length(data, tmp_path, name):
    (tmp_path / name).write_text("\n".join((data / "spectra" / name).read_text().splitlines()[:200]))
    with pytest.raises(EcflowError, match="its header says"):
        open_targets(tmp_path / name)


def test_spectral_evolution_without_a_reflectance_column(tmp_path):
    head = "Instrument: PSR\nChannels: 2\nData:\nWvl\tNorm. DN (Ref.)\tNorm. DN (Target)\n"
    (tmp_path / "a.sed").write_text(head + "400\t200\t50\n500\t100\t50\n")
    assert open_targets(tmp_path / "a.sed").values.tolist() == [[0.25, 0.5]]


def test_splib_finds_its_wavelengths_above_or_is_given_them(tmp_path):
    (chapter := tmp_path / "ChapterM").mkdir()
    (path := chapter / "a.txt").write_text(
        " splib07a Record=1: Alunite  GDS84 ASDFRa AREF\n-1.23e34\n0.2\n0.3\n"
    )
    with pytest.raises(EcflowError, match="separate file"):
        open_targets(path)
    assert list(open_targets(path, wavelengths=[1.0, 1.5, 2.0])["wavelength"]) == [1000, 1500, 2000]
    (tmp_path / "splib07a_Wavelengths_BECK.txt").write_text(
        " splib07a Record=3: Wavelengths BECK\n0.2\n0.3\n"
    )
    (tmp_path / "splib07a_Wavelengths_ASD.txt").write_text(
        " splib07a Record=2: Wavelengths ASD\n0.4\n0.5\n0.6\n"
    )
    spectra = open_targets(chapter)
    np.testing.assert_array_equal(spectra, [[np.nan, 0.2, 0.3]])
    assert list(spectra["wavelength"]) == [400, 500, 600] and spectra["target"] == "Alunite GDS84 ASDFRa AREF"


@pytest.mark.filterwarnings("ignore::ecflow.EcflowWarning")
@pytest.mark.parametrize(
    "declaration",
    [
        "wavelength units = Micrometers\nreflectance scale factor = 100\ndata ignore value = -1.23e34",
        "z plot titles = {Wavelength, Reflectance (%)}",
        "z plot titles = {Wavelength, Reflectance}",
    ],
)
def test_a_library_in_micrometres_and_percent_descending_with_gaps(tmp_path, declaration):
    source = np.arange(2500, 399, -1.0)
    values = 100 * (0.5 + 0.2 * np.cos(source / 10))
    values[(source > 1350) & (source < 1450)] = -1.23e34
    extra = (
        f"file type = ENVI Spectral Library\nspectra names = {{a}}\nwavelength = {braces(source / 1000)}\n"
    )
    spectra = open_targets(
        envi(tmp_path / "a", values[None, :, None], "bsq", extra + declaration, suffix=".sli")
    )
    centres = np.array([500.0, 900, 1200, 1400, 1700, 2200])
    matched = Solids.match(
        Library.of(spectra).parts,
        Bands(6, centres, np.full(6, 20.0), quantity="reflectance"),
        np.ones(6, bool),
    )
    # A whole Gaussian damps a cosine by exactly this.
    expected = 0.5 + 0.2 * np.cos(centres / 10) * np.exp(-0.5 * (20 / 2.354820045 / 10) ** 2)
    np.testing.assert_allclose(matched.spectra[0], np.where(centres == 1400, np.nan, expected), 1e-7)


def test_choosing_by_name_or_pattern(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text(
        "nm,Alunite GDS84,Alunite HS295,Kaolinite [KGa-1],tile,tile\n400,1,2,3,4,5\n500,1,2,3,4,5\n"
    )

    def chosen(names):
        return open_targets(path, names=names).values[:, 0].tolist()

    assert chosen("alunite*") == [1, 2] and chosen(["tile (2)", "Kaolinite [KGa-1]", "tile"]) == [5, 3, 4]
    assert chosen(["*ite*", "!*HS*"]) == [1, 3] and chosen("!tile*") == [1, 2, 3]
    for name, near in (("Alunite", "Did you mean 'Alunite GDS84'"), ("Kaolnite*", "Did you mean 'Kaolinite")):
        with pytest.raises(EcflowError, match=near):
            chosen(name)


def test_a_folder_of_spectra_on_different_wavelengths(tmp_path):
    (tmp_path / "a.csv").write_text("400,0.4\n600,0.6\n800,0.8\n")
    (tmp_path / "b.txt").write_text("0.5 0.1\n0.6 0.2\n0.7 0.3\n")
    spectra = open_targets(tmp_path)
    np.testing.assert_allclose(spectra, [[0.4, 0.5, 0.6, 0.7, 0.8], [np.nan, 0.1, 0.2, 0.3, np.nan]])
    assert list(spectra["target"].values) == ["a", "b"]


@pytest.mark.parametrize("save", [scipy.io.savemat, matlab_73])
def test_spectra_in_matlab_files(tmp_path, save):
    path, values = tmp_path / "a.mat", np.arange(10.0).reshape(2, 5)
    for stored in (values, values.T):
        save(path, {"library": stored, "wavelengths": np.linspace(0.4, 0.8, 5), "truth": np.eye(7)})
        np.testing.assert_array_equal(open_targets(path), values)
    save(path, {"first": values[0], "second": values[1], "name": "grass"})
    with pytest.raises(EcflowError, match=r"first.*second.*--target-variable"):
        open_targets(path)
    assert open_targets(path, variable="second").values.tolist() == [values[1].tolist()]


def test_targets_saved_by_xarray_or_numpy_open_again(tmp_path):
    (tmp_path / "a.csv").write_text("nm,red,green,blue\n400,1,2,3\n500,4,5,6\n")
    spectra = open_targets(tmp_path / "a.csv")
    spectra.drop_attrs(deep=False).to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    xr.testing.assert_equal(open_targets(tmp_path / "a.nc"), spectra)
    np.save(tmp_path / "a.npy", spectra[0])
    assert open_targets(tmp_path / "a.npy").values.tolist() == [[1, 4]]


def test_each_file_of_a_folder_has_its_own_scale(tmp_path):
    levels = {f"bright {n}": 40 for n in range(20)} | {"dark": 1.8, "fraction": 0.4}
    for name, level in levels.items():
        (tmp_path / f"{name}.csv").write_text(f"nm,reflectance\n500,{level}\n600,{level}\n700,{level}\n")
    with pytest.warns(EcflowWarning, match="percent was assumed"):
        found = open_targets(tmp_path)
    np.testing.assert_allclose(found[:, 0], [0.4] * 20 + [0.018, 0.4])


def test_more_spectra_than_bands_with_the_bands_first(tmp_path):
    values = np.random.default_rng(0).random((4, 9))
    xr.DataArray(values, dims=("band", "sample"), name="spectra").to_netcdf(
        tmp_path / "l.nc", engine="h5netcdf"
    )
    np.testing.assert_allclose(open_targets(tmp_path / "l.nc"), values.T)
