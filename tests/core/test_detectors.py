"""The paper's detectors and the baselines, against scipy's densities and Spectral Python."""

import numpy as np
import pytest
import scipy.io
import spectral
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import ecflow
from tests.reference import NINE, TWELVE, assert_scores, make_cube, moments, score_scene

NU = 7.0


@pytest.fixture(scope="module")
def case():
    """A small background, and pixels that hold more or less of the target or its opposite."""
    training, target = make_cube(6, 10, 5)
    mixes = np.array(
        [(0, 1), (0.3, 0.7), (0.6, 0.2), (0.2, 1), (-0.2, 0.9), (0, 0.5), (-0.1, 1.2), (1.5, 0.6)]
    )
    pixels = mixes[:, 1:] * make_cube(7, 10, 5)[0][-1, :8] + mixes[:, :1] * target
    return training.reshape(-1, 5), pixels, target


def log_density(law, training):
    mean, covariance, count = moments(training)
    if law == "gaussian":
        return stats.multivariate_normal(mean, covariance).logpdf
    if law == "t":
        return stats.multivariate_t(mean, covariance * (NU - 2) / NU, NU).logpdf
    # The mean and covariance are fitted to the training pixels and this one together.
    return lambda z: -(count + 1) / 2 * np.linalg.slogdet(np.cov(np.vstack([training, z]).T))[1]


def optimum(model, density, x, t, alpha_floor=True):
    def ratio(alpha, beta):
        return density((x - alpha * t) / beta) - len(x) * np.log(beta) - density(x)

    def maximise(function, low, high):
        found = optimize.minimize_scalar(lambda v: -function(v), bounds=(low, high), options={"xatol": 1e-10})
        return max((function(value), value) for value in (found.x, low, high))

    if model == "additive":
        return (*maximise(lambda alpha: ratio(alpha, 1), -5, 5), 1)
    if model == "replacement":
        score, beta = maximise(lambda beta: ratio(1 - beta, beta), 1e-3, 1)
        return score, 1 - beta, beta
    lowest = 0 if alpha_floor else -5
    _, beta = maximise(lambda beta: maximise(lambda alpha: ratio(alpha, beta), lowest, 5)[0], 1e-3, 1)
    return (*maximise(lambda alpha: ratio(alpha, beta), lowest, 5), beta)


def run(case, name, **options):
    training, pixels, target = case
    background = ecflow.statistics(training[None])
    result = ecflow.detect(pixels[None], target, detectors=name, background=background, nu=NU, **options)
    return result.compute().squeeze()


@pytest.mark.parametrize(
    ("name", "alpha_floor"), [*((name, True) for name in NINE), ("2spade", False), ("ec-2spade", False)]
)
def test_closed_form_is_the_numerical_optimum(case, name, alpha_floor):
    training, pixels, target = case
    model, law = divmod(NINE.index(name), 3)
    model, law = ("additive", "replacement", "modified")[model], ("gaussian", "t", "one-step")[law]
    density, result = log_density(law, training), run(case, name, alpha_floor=alpha_floor)
    score, alpha, beta = np.array([optimum(model, density, x, target, alpha_floor) for x in pixels]).T
    if model == "additive":
        # The signed statistic is a monotone function of the log ratio.
        m, factor = (5 + NU, NU - 1) if law == "t" else (61, 61)
        score = np.sign(alpha) * np.sqrt(
            2 * score if law == "gaussian" else -factor * np.expm1(-2 * score / m)
        )
    assert_scores(result["score"], score)
    np.testing.assert_allclose(result["alpha"], alpha, atol=1e-4)
    np.testing.assert_allclose(result["beta"], beta, atol=1e-4)
    assert (alpha.min() < -0.01) == (model == "additive" or not alpha_floor)


def test_clairvoyant_is_the_log_ratio(case):
    training, pixels, target = case
    density, result = log_density("t", training), run(case, "Clairvoyant( beta=0.8,ALPHA=0.2 )")
    assert_scores(result["score"], density((pixels - 0.2 * target) / 0.8) - 5 * np.log(0.8) - density(pixels))
    assert result["detector"] == "clairvoyant(alpha=0.2, beta=0.8)"


@pytest.mark.parametrize("name", ["sandiego1", "hydice_urban", "abu_beach2", "belcher_gf5"])
def test_real_scenes_agree_with_spectral_python_and_plain_numpy(data, name):
    stored = scipy.io.loadmat(data / "scenes" / f"{name}.mat")
    cube = stored["data"].astype(float)
    target, count = cube[stored["map"] > 0].mean(axis=0), cube[..., 0].size
    result = ecflow.detect(
        ecflow.open_scene(data / "scenes" / f"{name}.mat"), target, detectors=TWELVE
    ).compute()
    score = result["score"].squeeze("target")
    assert_scores(score.sel(detector="rx"), spectral.rx(cube) * count / (count - 1))
    assert_scores(score.sel(detector="mf"), spectral.matched_filter(cube, target))
    assert_scores(score.sel(detector="ace") ** 2, spectral.ace(cube, target))
    rows, columns = np.argwhere(stored["map"] > 0)[:8].T
    rows, columns, known = np.r_[rows, 0:8], np.r_[columns, 0:8], moments(cube)
    expected = score_scene(
        cube, target, TWELVE, float(result["nu"]), lambda *_: known, zip(rows, columns, strict=True)
    )
    assert_scores(score.values[:, rows, columns], expected[:, rows, columns])


@pytest.mark.parametrize("nu", [1e9, np.inf])
def test_t_and_one_step_laws_tend_to_the_gaussian(nu):
    cube, target = make_cube(12, 12, 6)
    background = ecflow.statistics(cube).compute().assign(count=10**12)
    score = ecflow.detect(cube, target, detectors=NINE, background=background, nu=nu)["score"].values
    for model in score.reshape(3, 3, -1):
        assert_scores(model[1], model[0])
        assert_scores(model[2], model[0])


@given(st.integers(0, 1000))
def test_linear_maps_of_the_bands_change_nothing(seed):
    cube, target = make_cube(9, 11, 4, seed)
    rng = np.random.default_rng(seed)
    mapping = np.linalg.qr(rng.normal(size=(4, 4)))[0] * 10 ** rng.uniform(-2, 2, 4)
    plain, mapped = (
        ecflow.detect(cube @ m, target @ m, detectors=TWELVE).compute(scheduler="sync")
        for m in (np.eye(4), mapping)
    )
    for name in ("score", "alpha", "beta", "nu"):
        assert_scores(mapped[name], plain[name])


@pytest.mark.parametrize("background", ["global", "local", "semi-local", "columnwise"])
def test_a_pixel_equal_to_the_target_is_finite_and_best(background):
    cube, target = make_cube(30, 20, 6)
    cube[3, 4], cube[20, 15] = target, 0.5 * target
    options = {"window": 9} if "local" in background else {}
    result = ecflow.detect(cube, target, detectors=TWELVE, background=background, **options).compute()
    assert np.isfinite(result["score"]).all()
    found = result.sel(detector=["ftmf", "ec-ftmf", "acute"]).squeeze("target")
    assert (found["score"].argmax(["y", "x"])["y"] == 3).all()
    np.testing.assert_allclose(found["beta"][:, 3, 4], 1e-4)
    np.testing.assert_allclose(result["alpha"].sel(detector="ec-2spade")[0, 20, 15], 0.5, atol=1e-3)


def test_targets_and_detectors_do_not_affect_each_other():
    cube, target = make_cube(40, 30, 5)
    targets = target + np.random.default_rng(0).normal(size=(150, 5))
    together = ecflow.detect(cube, targets, detectors=TWELVE).compute()
    assert together["score"].dims == ("detector", "target", "y", "x")
    assert together["score"].dtype == np.float32
    for name, index in (("amf", 0), ("mf", 77), ("spade", 149), ("rx", 5)):
        alone = ecflow.detect(cube, targets[index], detectors=name)
        assert_scores(together["score"].sel(detector=name)[index], alone["score"])
    assert together["alpha"].sel(detector=["rx", "mf", "ace"]).isnull().all()


def test_loading_adds_to_the_diagonal():
    cube, target = make_cube(8, 8, 5)
    mean, covariance, count = moments(cube)
    known = mean, covariance + 0.05 * np.diag(np.diag(covariance)), count
    result = ecflow.detect(cube, target, detectors=TWELVE, loading=0.05, nu=NU)
    assert_scores(result["score"], score_scene(cube, target, TWELVE, NU, lambda *_: known))


def test_a_background_made_by_hand():
    cube, target = make_cube(8, 8, 3)
    known = np.full(3, 10.0), np.eye(3) * 2, 500
    by_hand = xr.Dataset(
        {"mean": ("band", known[0]), "covariance": (("band", "band2"), known[1]), "count": 500}
    )
    result = ecflow.detect(cube, target, detectors=TWELVE, background=by_hand.assign(nu=5.0))
    assert_scores(result["score"], score_scene(cube, target, TWELVE, 5, lambda *_: known))
    assert 2 < ecflow.detect(cube, target, background=by_hand).compute()["nu"] <= 1e4
