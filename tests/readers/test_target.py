"""Putting targets on a scene's bands."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import quad

import ecflow
from ecflow import EcflowError, EcflowWarning, detect, open_scene, open_targets
from ecflow.model.bands import Bands
from ecflow.model.targets import Library, Solids
from ecflow.model.targets.resampling import gaussian_responses

CENTRES = np.arange(900.0, 2501, 10)
FINE = np.arange(350.0, 2601)

pytestmark = pytest.mark.filterwarnings("error::ecflow.EcflowWarning")


def shape(wavelengths):
    return 0.3 + wavelengths / 1e4 - 0.2 * np.exp(-0.5 * ((wavelengths - 952) / 6) ** 2)


def spectrum(wavelengths, values=None, **attrs):
    values = shape(wavelengths) if values is None else values
    return xr.DataArray(
        values, {"wavelength": ("band", wavelengths)}, ("target", "band")[-np.ndim(values) :], attrs=attrs
    )


def match(targets, centres=CENTRES, fwhm=None, quantity=None, usable=None):
    usable = np.ones(len(centres), bool) if usable is None else usable
    return Solids.match(
        Library.of(targets).parts, Bands(len(centres), centres, fwhm, quantity=quantity), usable
    )


def integrated(function, centre, fwhm):
    sigma = fwhm / np.sqrt(8 * np.log(2))
    weighted = quad(
        lambda z: function(centre + sigma * z) * np.exp(-z * z / 2), -8, 8, limit=400, epsabs=1e-7
    )
    return weighted[0] / np.sqrt(2 * np.pi)


def test_resampling_is_the_gaussian_integral_in_any_order():
    centres, widths = np.array([890.0, 950, 990, 910, 960, 1010]), np.array([6.0, 8, 10, 12, 9, 30])
    shuffled = np.random.default_rng(0).permutation(FINE)
    expected = [integrated(shape, *band) for band in zip(centres, widths, strict=True)]
    np.testing.assert_allclose(match(spectrum(shuffled), centres, widths).spectra[0], expected, 1e-7)


def test_dense_samples_do_not_outweigh_sparse_ones():
    uneven = np.r_[np.arange(900, 950, 0.1), np.arange(950, 1000, 1.0)]
    np.testing.assert_allclose(
        gaussian_responses(uneven, [950.0], [10.0]) @ shape(uneven), integrated(shape, 950, 10), 1e-3
    )


def test_a_coarse_spectrum_is_interpolated_and_a_very_coarse_one_warned_of():
    coarse = np.arange(803.0, 2600, 25)
    expected = [
        integrated(lambda w: np.interp(w, coarse, shape(coarse)), centre, 10) for centre in CENTRES[:12]
    ]
    np.testing.assert_allclose(match(spectrum(coarse)).spectra[0, :12], expected, 1e-3)
    with pytest.warns(EcflowWarning, match="every 100 nm"):
        match(spectrum(coarse[::4].tolist() + np.array(50)))


def test_widths_default_to_each_detectors_own_spacing():
    centres = np.r_[np.arange(900, 1000, 6.0), np.arange(955, 1100, 10.0), np.arange(1500, 1600, 10.0)]
    widths = np.where(np.arange(centres.size) < 17, 6.0, 10.0)
    np.testing.assert_allclose(gaussian_responses(FINE, centres), gaussian_responses(FINE, centres, widths))


def test_a_target_on_the_scenes_own_bands_is_not_resampled():
    for wavelengths in (CENTRES, CENTRES[::-1], np.arange(400.0, 2600, 10)):
        np.testing.assert_array_equal(match(spectrum(wavelengths)).spectra[0], shape(CENTRES))
    np.testing.assert_array_equal(match(spectrum(CENTRES + 0.004, shape(CENTRES))).spectra[0], shape(CENTRES))
    good = (CENTRES < 1350) | (CENTRES > 1450)
    np.testing.assert_array_equal(
        match(spectrum(CENTRES[good]), usable=good).spectra[0, good], shape(CENTRES)[good]
    )


def test_partial_coverage_is_used_and_reported_and_a_tiny_one_refused():
    with pytest.warns(EcflowWarning, match=r"141 of the scene's 161 usable bands \(1000–2400 nm\)"):
        matched = match(spectrum(np.arange(1000.0, 2401)))
    np.testing.assert_allclose(
        matched.spectra[0], np.where(abs(CENTRES - 1700) <= 700, shape(CENTRES), np.nan)
    )
    assert "141" in matched.notes[-1]
    with pytest.raises(EcflowError, match="only 6 of the scene's 161"):
        match(spectrum(np.arange(400.0, 951)))
    with pytest.raises(EcflowError, match="do not overlap"):
        match(spectrum(FINE * 10))
    match(spectrum(np.arange(400.0, 951)), usable=CENTRES <= 950)


@pytest.mark.parametrize("deleted", [True, False])
def test_a_wide_gap_is_not_bridged_but_a_lone_missing_sample_is(deleted):
    missing = (abs(FINE - 1400) < 45) | (FINE == 2000)
    target = spectrum(FINE[~missing]) if deleted else spectrum(FINE, np.where(missing, np.nan, shape(FINE)))
    with pytest.warns(EcflowWarning):
        values = match(target).spectra[0]
    np.testing.assert_allclose(values[20:], np.where(abs(CENTRES - 1400) < 45, np.nan, shape(CENTRES))[20:])


def test_a_few_patchy_spectra_do_not_cost_a_library_its_bands():
    values = np.tile(shape(FINE), (30, 1))
    values[3, FINE > 1000], values[7] = np.nan, 0
    with pytest.warns(EcflowWarning, match=r"Left out 2 of 30.*'target 4', 'target 8'"):
        matched = match(spectrum(FINE, values))
    assert len(matched.names) == 28 and np.isfinite(matched.spectra).all()
    with pytest.raises(EcflowError, match="'target 4'"):
        match(spectrum(FINE, values[:5]))


def test_lists_arrays_and_names():
    ones = np.ones(CENTRES.size)
    named = spectrum(FINE).assign_coords(target="tile")
    assert match([named, named, np.stack([ones, ones]), list(ones)]).names == [
        *("tile", "tile (2)", "target 3", "target 4", "target 5")
    ]
    assert match(list(ones)).names == ["target"] and "position" in match(ones).notes[0]


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        (np.ones(160), "160 bands and the scene has 161"),
        (np.ones((161, 2)), r"must be \(target, band\)"),
        (np.zeros(161), "all zeros"),
        (np.full(161, np.nan), "no values"),
        (np.ones((2, 2, 161)), "shape"),
        ("alunite.csv", "open_targets"),
    ],
)
def test_what_metadata_can_show_is_refused(targets, message):
    with pytest.raises(EcflowError, match=message):
        match(targets, quantity="radiance")


@pytest.mark.parametrize(
    "name",
    ["svc_decimal_comma.sig", "darwin.sed", "asd_export.txt", "berlin_library.sli", "share2012_red_felt.txt"],
)
def test_real_reflectance_on_undeclared_radiance_is_refused(data, name):
    scene, targets = (
        open_scene(data / "cubes" / "avng_rdn_topo"),
        open_targets(data / "spectra" / name),
    )
    with pytest.raises(EcflowError, match="looks like radiance"), warnings.catch_warnings(action="ignore"):
        detect(scene, targets[:1], detectors="mf").compute()


def test_resample_is_the_gaussian_integral_and_leaves_what_is_not_covered():
    short = spectrum(FINE[FINE < 1000]).rename("short")
    found = ecflow.resample([spectrum(FINE).rename("long"), short], [950, 1500], fwhm=[8, 20])
    first, second = integrated(shape, 950, 8), integrated(shape, 1500, 20)
    np.testing.assert_allclose(found, [[first, second], [first, np.nan]], 1e-7)
    assert found.dims == ("target", "band") and list(found["target"].values) == ["long", "short"]
    assert found["wavelength"].values.tolist() == [950, 1500] and found["fwhm"].values.tolist() == [8, 20]


def test_resample_gives_what_detect_would_use(tmp_path):
    cube = np.random.default_rng(0).uniform(0.2, 0.6, (20, 20, 9))
    coords = {"wavelength": ("band", CENTRES[:9]), "fwhm": ("band", np.full(9, 14.0))}
    scene = xr.Dataset({"cube": (("y", "x", "band"), cube)}, coords)
    scene.to_netcdf(tmp_path / "scene.nc", engine="h5netcdf")
    target = spectrum(FINE, quantity="reflectance")
    used = detect(scene, target)["target_spectrum"].values
    for to in (scene, scene["cube"], tmp_path / "scene.nc", scene["cube"][0, 0], scene["wavelength"]):
        np.testing.assert_allclose(ecflow.resample(target, to), used)
    resampled, radiance = ecflow.resample(target, scene), scene.assign_attrs(quantity="radiance")
    np.testing.assert_array_equal(detect(scene, resampled)["target_spectrum"], used)
    with pytest.raises(EcflowError, match="is reflectance"):
        detect(radiance, ecflow.resample(target, radiance))


@pytest.mark.parametrize(
    ("spectra", "to", "fwhm", "message"),
    [
        (np.ones(3), [500, 600, 700], None, "Only spectra with wavelengths"),
        (spectrum(FINE), np.ones((4, 4, 3)), None, "scene has no wavelengths"),
        (spectrum(FINE), [], None, "wavelengths must be 1 to"),
        (spectrum(FINE), [500, np.nan], None, "positive numbers"),
        (spectrum(FINE), [0.5, 0.6], None, "do not overlap"),
        (spectrum(FINE), [500, 600, 700], [5, 5], "fwhm must be 1 or 3"),
        (spectrum(FINE), [500, 600], 0, "fwhm must be"),
    ],
)
def test_resample_refuses_what_it_cannot_do(spectra, to, fwhm, message):
    with pytest.raises(EcflowError, match=message):
        ecflow.resample(spectra, to, fwhm=fwhm)
