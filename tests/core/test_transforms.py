"""`transform=`, against SciPy, Spectral Python and scenes that were transformed beforehand."""

import json
import warnings

import dask
import dask.array as da
import numpy as np
import pytest
import spectral
from matplotlib import pyplot
from scipy.signal import savgol_filter

import ecflow
from ecflow import EcflowError, EcflowWarning
from tests.reference import assert_scores, make_cube, with_wavelengths

NAMES = ["ace", "ec-2spade", "sam"]
WAVELENGTHS = np.arange(400.0, 520, 10)


@pytest.fixture
def cube():
    return make_cube(22, 20, 12)[0]


@pytest.fixture
def target():
    return make_cube(22, 20, 12)[1]


def scores(*arguments, detectors=NAMES, **options):
    return ecflow.detect(*arguments, detectors=detectors, **options)["score"].values


def hull_removed(spectra, wavelengths=WAVELENGTHS):
    return spectral.remove_continuum(np.array(spectra, float), wavelengths)


def mnf_matrix(cube, components):
    found = spectral.mnf(spectral.calc_stats(cube), spectral.noise_from_diffs(cube))
    project = found.get_reduction_transform(num=components)
    return np.real(project(np.eye(cube.shape[-1])) - project(np.zeros(cube.shape[-1])))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"background": "local", "window": 11, "guard": 3},
        {"background": "semi-local", "window": 11, "guard": 3},
        {"background": "columnwise", "group": 5},
        {"background": "classes", "classes": 2},
    ],
    ids=lambda options: options.get("background", "global"),
)
def test_every_background_sees_what_a_scene_transformed_beforehand_gives(cube, target, options):
    def halved(spectra):
        return np.sqrt(np.abs(spectra[..., ::2] * spectra[..., 1::2]))

    lazy = da.from_array(cube, (9, 8, 5))
    assert_scores(
        scores(lazy, target, transform=halved, **options), scores(halved(cube), halved(target), **options)
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda s: (s / s.max())[:-1] + np.arange(11) * s[-1] / 1e3,
        lambda s: np.convolve(s, [1, 2, 1], "valid"),
        lambda s: s[::2],
        lambda s: s - 0.5 * s.mean(),
    ],
)
def test_a_function_of_one_spectrum_is_not_given_many(cube, target, function):
    expected = scores(np.apply_along_axis(function, -1, cube), function(target))
    assert_scores(scores(cube, target, transform=function), expected)


def test_a_function_gets_the_wavelengths_in_use_and_may_work_in_place(cube, target):
    def tilted(spectra, wavelengths):
        spectra *= wavelengths
        return spectra

    kept = cube.copy()
    found = scores(with_wavelengths(cube, WAVELENGTHS), target, transform=tilted, bands="420-500")
    assert_scores(found, scores((cube * WAVELENGTHS)[..., 2:11], (target * WAVELENGTHS)[2:11]))
    np.testing.assert_array_equal(cube, kept)


def test_smoothing_is_savitzky_golay_and_crosses_no_gap():
    cube, target = make_cube(22, 20, 24)
    wavelengths = np.r_[400:560:10, 900:980:10].astype(float)
    scene = with_wavelengths(cube, wavelengths).assign_coords(good_band=("band", np.arange(24) != 7))
    result = ecflow.detect(scene, target, detectors="sam", transform="Smooth(window=5)").compute()

    def smoothed(spectra):
        return np.concatenate(
            [savgol_filter(spectra[..., run], 5, 2, mode="mirror") for run in np.s_[:7, 8:16, 16:]], axis=-1
        )

    np.testing.assert_allclose(np.delete(result["target_spectrum"][0].values, 7), smoothed(target))
    assert_scores(result["score"], scores(smoothed(cube), smoothed(target), detectors="sam"))
    np.testing.assert_array_equal(result["wavelength"], wavelengths)
    assert json.loads(result.attrs["settings"])["transform"] == ["smooth(window=5, order=2)"]


@pytest.mark.filterwarnings("error::ecflow.EcflowWarning")
@pytest.mark.parametrize("order", [np.arange(12), np.r_[4:8, 0:4, 8:12]], ids=["ascending", "overlapping"])
def test_continuum_removal_is_spectral_pythons(cube, target, order):
    wavelengths = WAVELENGTHS + np.arange(12) ** 2
    scene = with_wavelengths(cube[..., order], wavelengths[order])
    expected = scores(hull_removed(cube, wavelengths)[..., 1:-1], hull_removed(target, wavelengths)[1:-1])
    assert_scores(scores(scene, target[order], transform="continuum"), expected)


def test_mnf_is_spectral_pythons_on_any_chunks(cube, target):
    cube = cube + np.linspace(0, 3, 22)[:, None, None] * np.sin(np.arange(12))
    matrix = mnf_matrix(cube, 4)
    with dask.config.set({"ecflow.tile": (7, 6)}):
        result = ecflow.detect(cube, target, detectors=NAMES, transform="mnf(components=4)").compute()
    assert_scores(result["score"], scores(cube @ matrix, target @ matrix))
    np.testing.assert_allclose(np.abs(result["transform_fit_0"]), np.abs(matrix), rtol=0.01)


def test_steps_follow_one_another_and_reach_the_confusers(cube, target):
    def rooted(spectra):
        return np.sqrt(np.abs(spectra))

    matrix, confuser = mnf_matrix(rooted(cube), 5), cube[3, 4] * np.linspace(1, 2, 12)
    found = scores(
        cube, target, detectors=["osp", "tcimf"], confusers=confuser, transform=[rooted, "mnf(components=5)"]
    )
    scene, spectrum, other = (rooted(spectra) @ matrix for spectra in (cube, target, confuser))
    assert_scores(found, scores(scene, spectrum, detectors=["osp", "tcimf"], confusers=other))


@pytest.mark.parametrize("transform", ["mnf", "smooth", np.diff])
@pytest.mark.parametrize("dead", [np.nan, 0])
def test_an_unmarked_empty_band_and_missing_pixels_spoil_nothing(cube, target, transform, dead):
    cube[2, 3, 1], cube[4, 5], cube[..., 6] = np.nan, 0, dead
    marked = with_wavelengths(cube, WAVELENGTHS).assign_coords(good_band=("band", np.arange(12) != 6))
    with pytest.warns(EcflowWarning, match="Dropped 1"):
        found = scores(cube, target, transform=transform)
    assert_scores(found, scores(marked, target, transform=transform))
    assert np.argwhere(np.isnan(found[0, 0])).tolist() == [[2, 3], [4, 5]]


def test_anomalies_need_no_target(cube):
    assert_scores(scores(cube, detectors="rx", transform=np.diff), scores(np.diff(cube), detectors="rx"))


@pytest.mark.slow
def test_it_is_lazy_and_runs_on_a_cluster(cube, target, client, no_compute, tmp_path):
    weights = np.linspace(1, 2, 12)
    steps = [lambda spectra: spectra * weights, "smooth", "mnf(components=6)"]
    with no_compute():
        result = ecflow.detect(da.from_array(cube, (9, 8, 12)), target, transform=steps)
    ecflow.write(result, tmp_path / "s.zarr")
    stored = ecflow.open_scores(tmp_path / "s.zarr")
    assert_scores(
        stored["score"], ecflow.detect(cube, target, transform=steps)["score"].compute(scheduler="sync")
    )
    np.testing.assert_array_equal(stored["scene_target_spectrum"][0], target)


def test_saved_statistics_bring_their_own_fit(cube, target, tmp_path):
    transform = ["smooth", "mnf(components=5)"]
    scene = with_wavelengths(cube, WAVELENGTHS)
    ecflow.write(ecflow.statistics(scene, transform=transform), tmp_path / "b.zarr")
    whole = ecflow.detect(scene, target, detectors=NAMES, transform=transform)
    ecflow.write(whole, tmp_path / "s.zarr")
    for store in ("b.zarr", "s.zarr"):
        corner = scores(
            scene.isel(y=slice(3), x=slice(2)), target, transform=transform, background=tmp_path / store
        )
        assert_scores(corner, whole["score"][..., :3, :2])
    with pytest.raises(EcflowError, match="1 bands that this run cannot use"):
        scores(scene, target, transform=transform, background=tmp_path / "b.zarr", bands="410-600")
    with pytest.raises(EcflowError, match="other bands"):
        scores(
            with_wavelengths(cube, WAVELENGTHS + 5),
            target,
            transform=transform,
            background=tmp_path / "b.zarr",
        )


def test_pooling_fits_once(cube):
    top, bottom = cube[:11], cube[11:]
    first = ecflow.statistics(top, transform="mnf(components=3)").compute()
    for sources in ([top, bottom], [first, bottom]):
        pooled = ecflow.statistics(sources, transform="mnf(components=3)").compute()
        np.testing.assert_allclose(pooled["mean"], cube.mean(axis=(0, 1)) @ pooled["transform_fit_0"].values)
    second = ecflow.statistics(bottom, transform="mnf(components=3)")
    with pytest.raises(EcflowError, match="fitted to different scenes"):
        ecflow.statistics([first, second], transform="mnf(components=3)").compute()


def scaled_by(factor):
    return lambda spectra: spectra * factor


@pytest.mark.parametrize(
    ("made", "used"),
    [(None, "smooth"), ("smooth", None), ("smooth", "smooth(window=5)"), (scaled_by(2), scaled_by(3))],
)
def test_statistics_of_another_transform_are_refused(cube, target, made, used, no_compute):
    with no_compute(), pytest.raises(EcflowError, match="Give both the same transform"):
        ecflow.detect(cube, target, background=ecflow.statistics(cube, transform=made), transform=used)


def test_resume_keeps_no_scores_of_another_function(cube, target, tmp_path):
    lazy, store = da.from_array(cube), tmp_path / "s.zarr"
    for _ in range(2):
        ecflow.write(ecflow.detect(lazy, target, detectors="ace", transform=scaled_by(2)), store, resume=True)
    with pytest.raises(EcflowError, match="settings"):
        ecflow.write(ecflow.detect(lazy, target, detectors="ace", transform=scaled_by(3)), store, resume=True)


def test_a_wrong_scale_is_refused_though_the_bands_are_mixed(cube, target):
    with pytest.raises(EcflowError, match="not on the scale"):
        scores(cube, 1000 * target, transform=np.diff)


def test_implants_go_only_through_a_linear_transform(cube, target):
    options = {"alpha": 0.2, "pfa": 0.01, "sweep": False, "detectors": "ace"}
    found = ecflow.evaluate(cube, target, transform=np.diff, **options)
    np.testing.assert_allclose(
        found["auc"], ecflow.evaluate(np.diff(cube), np.diff(target), **options)["auc"]
    )
    for transform in ("continuum", np.square):
        with pytest.raises(EcflowError, match="only for a linear one"):
            ecflow.evaluate(cube, target, transform=transform, **options)


def test_a_target_that_the_function_cannot_take_is_named(cube, target):
    with pytest.raises(EcflowError, match=r"After the transform, .* lacks a value"):
        scores(np.abs(cube), target * (np.arange(12) > 0), transform=np.log)


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        ("smoth", "Did you mean 'smooth'"),
        (5, "Unknown transform 5"),
        ("smooth(window=4)", "window must be an odd"),
        ("smooth(window=3)", "would change nothing"),
        ("smooth(windw=5)", "Did you mean 'window'"),
        ("smooth(5)", "Cannot read the parameters"),
        ("mnf(components=13)", "than the 12 bands"),
        (["smooth"] * 17, "at most 16"),
        (lambda s: s.sum(axis=-1), "must return a spectrum"),
        (lambda s: s @ np.ones((13, 2)), "failed on a spectrum of 12 bands"),
        (lambda s, wavelengths: s, "takes wavelengths"),
    ],
)
def test_a_bad_transform_is_an_error_at_the_call(cube, target, no_compute, transform, message):
    with no_compute(), pytest.raises(EcflowError, match=message):
        ecflow.detect(cube, target, transform=transform)


@pytest.mark.parametrize("transform", ["continuum", "mnf(components=5)"])
@pytest.mark.slow
def test_plots_and_reports_draw_pixel_and_target_untransformed(cube, target, transform, tmp_path, cli):
    cube[7, 11] = target
    ecflow.convert(with_wavelengths(cube, WAVELENGTHS), tmp_path / "scene.zarr")
    ecflow.write(ecflow.detect(tmp_path / "scene.zarr", target, transform=transform), tmp_path / "s.zarr")
    result = ecflow.open_scores(tmp_path / "s.zarr")
    for view in (result, result.isel(target=0)):
        drawn = {line.get_label(): line.get_xydata() for line in view.ecflow.plot_spectrum(7, 11)[0].lines}
        for name in ("pixel", result["target"].item()):
            np.testing.assert_allclose(drawn[name], np.c_[WAVELENGTHS, target], rtol=1e-6)
    pyplot.close("all")
    with warnings.catch_warnings(action="error", category=EcflowWarning):
        ecflow.write_report(result, tmp_path / "report.html", pfa=1e-2)
    assert "before the transform" in (tmp_path / "report.html").read_text()
    assert cli("info", tmp_path / "s.zarr").status == 0
