"""The paper's occlusion detectors with a share of noise that does not shrink, against scipy's densities."""

import json

import numpy as np
import pytest
from scipy import stats

import ecflow
from tests.reference import make_cube, moments

BETAS = np.linspace(0, 1, 2001)[:, None]
SIX = ["ftmf", "ec-ftmf", "acute", "2spade", "ec-2spade", "spade"]


@pytest.fixture(scope="module")
def case():
    """Training pixels, a target, and pixels to score."""
    cube, target = make_cube(12, 12, 6)
    pairs = [(0, 1), (0.2, 0.8), (0.9, 0.1), (0.3, 0.3), (-0.3, 0.7), (1, 0), (0, 0.4), (0.5, 1.2)]
    return cube, target, np.array([a * target + b * x for (a, b), x in zip(pairs, cube[0], strict=False)])


def run(case, detectors):
    cube, target, pixels = case
    return ecflow.detect(pixels[None], target, detectors=detectors, background=ecflow.statistics(cube), nu=7)


@pytest.mark.parametrize("noise", [0.02, 0.6, 1])
@pytest.mark.parametrize("name", SIX)
def test_is_the_best_of_a_fine_grid(case, name, noise):
    (cube, target, pixels), found = case, run(case, f"{name}(noise={noise})").compute()
    mean, covariance, count = moments(cube)
    if name in ("ftmf", "2spade"):
        law = stats.multivariate_normal(cov=covariance)
    else:
        m, k = (6 + 7, 7 - 2) if name.startswith("ec-") else (count + 1, count + 1)
        law = stats.multivariate_t(shape=covariance * k / (m - 6), df=m - 6)
    deviations, along = np.sqrt(noise + (1 - noise) * BETAS**2), np.linalg.solve(covariance, target)
    for index, x in enumerate(pixels):
        free = np.maximum((x - BETAS * mean) @ along / (target @ along), 0)[:, None]
        alphas = free if "spade" in name else 1 - BETAS
        ratios = law.logpdf((x - BETAS * mean - alphas * target) / deviations) - 6 * np.log(deviations[:, 0])
        best, one = ratios.argmax(), found.isel(x=index).squeeze()
        assert one["score"] == pytest.approx(ratios[best] - law.logpdf(x - mean), abs=2e-3)
        assert [one["alpha"], one["beta"]] == pytest.approx([alphas[best, 0], BETAS[best, 0]], abs=2e-3)


def test_without_noise_nothing_changes(case):
    plain, zero = run(case, SIX), run(case, [f"{name}(noise=0)" for name in SIX])
    np.testing.assert_array_equal(plain["score"], zero["score"])
    assert all(own["noise"] == 0 for own in json.loads(plain.attrs["settings"])["parameters"].values())
