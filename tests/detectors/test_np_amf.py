import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import ecflow
from ecflow.detectors import np_amf
from tests.detectors.known_law import KnownLaw, detection_rate


def clustered(bands, clusters=4, count=20_000, seed=0):
    """Pixels, a target that lies mostly among the clusters, and where 4.5 local sigmas of it were added."""
    rng = np.random.default_rng(seed)
    means = 4 * rng.standard_normal((clusters, bands))
    pixels = means[rng.integers(clusters, size=count)] + rng.standard_normal((count, bands))
    target = rng.standard_normal(clusters) @ (means - means.mean(axis=0))
    target = target / np.linalg.norm(target) + 0.3 * rng.standard_normal(bands) / np.sqrt(bands)
    present = rng.random(count) < 0.005
    pixels[present] += 4.5 * target / np.linalg.norm(target)
    return pixels, target, present


@pytest.mark.parametrize("bands", [4, 20, 100])
def test_misses_half_as_much_as_amf_on_several_clusters(bands):
    pixels, target, present = clustered(bands)
    kernel, plain = ecflow.detect(pixels[None], target, detectors=["np-amf", "amf"]).score.values[:, 0, 0]
    assert 1 - detection_rate(kernel, present) < (1 - detection_rate(plain, present)) / 2


def test_is_nearly_amf_on_one_gaussian():
    law = KnownLaw.make(30, np.inf)
    found = ecflow.detect(law.draw(10_000)[None], law.target, detectors=["np-amf", "amf"])
    kernel, plain = found.score.values[:, 0, 0]
    assert np.corrcoef(kernel, plain)[0, 1] > 0.98
    assert kernel.std() == pytest.approx(1, abs=0.1)


def test_agrees_with_a_search_over_its_density(monkeypatch):
    pixels, target, present = clustered(12, count=5000)
    fitted, place = [], np_amf.KernelFilter
    monkeypatch.setattr(np_amf, "KernelFilter", lambda *a, **k: fitted.append(place(*a, **k)) or fitted[-1])
    found = ecflow.detect(pixels[None], target, detectors="np-amf(kernels=64)").squeeze().compute()
    model = fitted[0]
    leading = pixels @ model.axes
    # The Gaussian part is the scene's Gaussian, less its marginal in the leading components.
    rest = np.linalg.inv(np.cov(pixels.T, ddof=0))
    rest -= model.axes @ np.linalg.solve(np.cov(leading.T, ddof=0), model.axes.T)
    kernels = zip(model.kernels.centres, np.linalg.inv(model.kernels.precisions), strict=True)
    laws = [multivariate_normal(centre, bandwidth) for centre, bandwidth in kernels]

    def log_density(points):
        centred = points - pixels.mean(axis=0)
        kernels = logsumexp([law.logpdf(centred @ model.axes) for law in laws], axis=0)
        return kernels - np.einsum("ij,jk,ik->i", centred, rest, centred) / 2

    alphas = np.linspace(0, 15, 301)
    for index in [*np.flatnonzero(present)[:15], *range(15)]:
        along = log_density(pixels[index] - alphas[:, None] * target)
        score, alpha = found.score.values[index], found.alpha.values[index]
        assert max(score, 0) == pytest.approx(np.sqrt(2 * (along.max() - along[0])), abs=0.05)
        if score > 0:
            gain = log_density(pixels[index] - float(alpha) * target[None])[0] - along[0]
            assert score == pytest.approx(np.sqrt(2 * gain), abs=1e-4)
