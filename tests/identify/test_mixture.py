"""The model of a pixel, against dense matrices and a numerical search."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_t

from ecflow.backgrounds.moments import Moments
from ecflow.stages.identify import recipe
from ecflow.stages.identify.contest import Contest
from ecflow.stages.identify.library import MaterialLibrary
from ecflow.stages.identify.mixture import BandSet
from tests.identify.world import MATERIALS, NM, STRANGER, scene

GROUND = scene().values.reshape(-1, len(NM))
MEAN = GROUND.mean(axis=0)


@pytest.fixture(scope="module")
def model():
    targets = pd.DataFrame(MATERIALS).T
    library = MaterialLibrary.of(targets, targets[:0], None, NM, None, np.zeros(len(NM)))
    return BandSet(library, Moments.of([GROUND.copy()], len(NM)), *next(library.band_sets()))


def dense_covariances(metric):
    at = NM - recipe.BLUE_SPREAD * recipe.BLUE_REACH * np.exp((400 - NM) / recipe.BLUE_REACH)
    apart = np.hypot(at[:, None] - at, recipe.NARROWEST_FEATURE) - recipe.NARROWEST_FEATURE
    departure = np.exp(-apart / recipe.WIDEST_FEATURE) + recipe.CALIBRATION_ERROR**2 * np.eye(len(NM))
    sizes = (1 / metric.weights[:, -1] - 1) / (metric.basis[-1] @ departure @ metric.basis[-1])
    return [np.cov(GROUND.T, ddof=0) + size * departure for size in sizes]


def most_likely(pixel, spectra, covariances):
    """The highest log likelihood of any fractions and any size of departure, and those fractions."""
    found = []
    for covariance in covariances:
        density = multivariate_t(shape=covariance, df=recipe.NU).logpdf
        if not len(spectra):
            found.append((density(pixel), []))
            continue
        start = np.full(len(spectra), 0.1)
        best = minimize(lambda a, f=density: -f(pixel - a @ spectra), start, method="Powell", tol=1e-9)
        found.append((-best.fun, best.x))
    return max(found, key=lambda one: one[0])


def fitted(model, pixel):
    return model.fit(pixel[None], MEAN[None], model.best(pixel[None])[1], 10)


@pytest.mark.parametrize("contents", [(0.2, "alunite"), (0.2, "alunite", 0.05, STRANGER)])
def test_gain_and_fraction_are_those_of_a_numerical_search(model, contents):
    pixel = scene(((0, 0), *contents), seed=1).values[0, 0]
    spectra, covariances = MATERIALS["alunite"][None] - MEAN, dense_covariances(model.metric)
    without, within = (most_likely(pixel - MEAN, spectra[:count], covariances) for count in range(2))
    (fit,) = fitted(model, pixel)
    assert fit["spectrum"] == 0
    assert fit["gain"] == pytest.approx(within[0] - without[0], abs=1e-2)
    assert fit["fraction"] == pytest.approx(within[1][0], abs=1e-4)


def test_two_materials_have_the_fractions_of_a_numerical_search(model):
    pixel = scene(((0, 0), 0.2, "alunite", 0.1, "talc"), seed=1).values[0, 0]
    spectra = np.array([MATERIALS["alunite"], MATERIALS["talc"]]) - MEAN
    (size,) = model.best(pixel[None])[1]
    _, fractions = most_likely(pixel - MEAN, spectra, dense_covariances(model.metric)[size : size + 1])
    fits = np.sort(fitted(model, pixel), order="spectrum")
    assert fits["spectrum"].tolist() == [0, 1]
    np.testing.assert_allclose(fits["fraction"], fractions, atol=1e-4)
    np.testing.assert_allclose(fits["fraction"], [0.2, 0.1], atol=0.02)


def test_a_negative_fraction_is_no_evidence(model):
    white = model.metric.whiten(MATERIALS["talc"][None])
    gain, fit = model.metric.gain_and_fit(-0.3 * white, white)
    assert (gain.item(), fit.item()) == (0, 0)


@pytest.mark.parametrize("seed", range(10))
def test_a_contest_finds_one_two_or_three_members_as_least_squares_do(seed):
    rng = np.random.default_rng(seed)
    spectra, each = rng.standard_normal((30, 50)), np.arange(30)
    held = np.sort(rng.choice(30, seed % 3 + 1, replace=False))
    pixel = rng.uniform(0.5, 1, len(held)) @ spectra[held] + 0.05 * rng.standard_normal(50)
    pixels, floor = pixel[None].astype("f4"), np.full(1, 0.01, "f4")
    contest = Contest(each, spectra, each, np.full(30, 1 / 30), 50)
    fits = np.sort(contest.fit(pixels, floor, contest.choose(pixels, floor, 0, 8, 0.06)), order="spectrum")
    assert fits["spectrum"].tolist() == held.tolist()
    np.testing.assert_allclose(fits["fraction"], np.linalg.lstsq(spectra[held].T, pixel)[0], rtol=1e-4)
