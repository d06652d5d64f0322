import numpy as np
import pytest
from scipy.optimize import minimize

from tests.detectors.known_law import STRENGTHS, KnownLaw


def brute_force(law, pixel, sigma, alpha_floor=True):
    """The best of a dense grid's peaks in δ = α + β − 1, each polished by a general optimiser."""
    ratio = law.log_ratio(pixel)

    def objective(alpha, beta):
        return ratio(alpha, beta) - (alpha + beta - 1) ** 2 / (2 * sigma**2)

    delta, beta = np.linspace(-2, 2, 401)[:, None], np.linspace(0.005, 1, 200)
    alpha = np.maximum(1 + delta - beta, 0 if alpha_floor else -np.inf)
    grid = objective(alpha, beta)
    ridge = np.r_[-np.inf, grid.max(axis=1), -np.inf]
    peaks = np.flatnonzero((ridge[1:-1] > ridge[:-2]) & (ridge[1:-1] >= ridge[2:]))
    best = -np.inf
    for row in peaks[np.argsort(-ridge[1:-1][peaks])[:3]]:
        column = grid[row].argmax()
        found = minimize(
            lambda point: -objective(*point),
            [alpha[row, column], beta[column]],
            method="L-BFGS-B",
            jac="3-point",
            bounds=[(0 if alpha_floor else None, None), (1e-4, 1)],
            options={"ftol": 1e-15, "gtol": 1e-9},
        )
        best = max(best, -found.fun)
    return best, objective


@pytest.mark.parametrize(
    ("bands", "nu", "brightness", "sigma", "alpha_floor"),
    [(10, 10, 6, 0.1, True), (200, 15, 80, 0.03, True), (30, np.inf, 10, 0.3, True), (8, 3, 40, 0.1, False)],
)
def test_agrees_with_brute_force(bands, nu, brightness, sigma, alpha_floor):
    law = KnownLaw.make(bands, nu, brightness, contrast=20)
    pixels = law.mixed(STRENGTHS * 2)
    found = law.detect(pixels, f"penalized(sigma={sigma})", alpha_floor=alpha_floor).isel(detector=0)
    for pixel, score, alpha, beta in zip(pixels, *found.to_dataarray().values.astype(float), strict=True):
        best, objective = brute_force(law, pixel, sigma, alpha_floor)
        assert score == pytest.approx(best, rel=1e-5, abs=1e-5)
        assert objective(alpha, beta) == pytest.approx(best, rel=1e-5, abs=1e-4)
        assert alpha >= 0 or not alpha_floor


@pytest.mark.parametrize("alpha_floor", [True, False])
@pytest.mark.parametrize(("sigma", "limit"), [(1e-7, "ec-ftmf"), (1e-200, "ec-ftmf"), (1e5, "ec-2spade")])
def test_meets_its_two_limits(sigma, limit, alpha_floor):
    law = KnownLaw.make(50)
    found = law.detect(
        law.mixed(STRENGTHS * 50), [f"penalized(sigma={sigma})", limit], alpha_floor=alpha_floor
    )
    for layer in found.data_vars.values():
        np.testing.assert_allclose(layer[0], layer[1], rtol=1e-5, atol=1e-5)


def test_rises_with_sigma():
    law = KnownLaw.make(100, 5, brightness=60, contrast=30)
    pixels = law.mixed(law.rng.uniform([-0.2, 0.02], [1.5, 1.3], (4000, 2)))
    names = ["ec-ftmf", *(f"penalized(sigma={s})" for s in (0.003, 0.01, 0.02, 0.04, 0.1, 1)), "ec-2spade"]
    scores = law.detect(pixels, names).score.values
    assert (np.diff(scores, axis=0) >= -1e-5 * (1 + np.abs(scores[1:]))).all()
