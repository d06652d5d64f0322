import numpy as np
import pytest
from scipy import stats

from ecflow.detectors.fusion import POINTS
from tests.detectors.known_law import STRENGTHS, KnownLaw


def members(points):
    return [f"fusion(points=[{point}])" for point in points]


@pytest.mark.parametrize(
    ("bands", "nu", "brightness"), [(1, 5, 3), (2, 2.5, 3), (10, 10, 6), (10, np.inf, 6), (60, 20, 40)]
)
def test_each_member_has_its_stated_false_alarm_rate(bands, nu, brightness):
    law, count = KnownLaw.make(bands, nu, brightness), 200_000
    scores = law.detect(law.draw(count), members([*POINTS[::2], (0.5, 1.0), (0, 0.7)])).score.values
    for rate in (0.5, 1e-1, 1e-2, 1e-3):
        alarms = (scores > -np.log10(rate)).sum(axis=1)
        np.testing.assert_allclose(alarms, rate * count, rtol=0.02, atol=4 * np.sqrt(rate * count))


def test_far_tail_of_an_additive_member_on_a_gaussian():
    law = KnownLaw.make(200, np.inf)
    pixels = law.mixed([(alpha, 1) for alpha in np.linspace(0, 1, 30)])
    fused, sigmas = law.detect(pixels, [*members([(0.3, 1)]), "amf"]).score.values
    assert sigmas.max() > 10
    np.testing.assert_allclose(fused, -stats.norm.logsf(sigmas) / np.log(10), rtol=0.01, atol=0.01)


@pytest.mark.parametrize("nu", [2.5, 12, 500])
def test_far_tail_of_a_member_that_sees_only_quiet(nu):
    """At mean 0 and α = 0, the ratio falls with A, which follows an F law."""
    law = KnownLaw.make(200, nu, brightness=0)
    pixels = law.mixed([(0, beta) for beta in np.linspace(0.2, 1, 30)])
    fused, distance = law.detect(pixels, [*members([(0, 0.5)]), "rx"]).score.values.astype(float)
    expected = -stats.f.logcdf(distance * nu / (nu - 2) / 200, 200, nu) / np.log(10)
    np.testing.assert_allclose(fused, expected, rtol=0.01, atol=0.01)


def test_a_member_ranks_pixels_as_its_clairvoyant_does():
    law = KnownLaw.make(20)
    found = law.detect(
        law.mixed(STRENGTHS * 30), [*members([(0.2, 0.6)]), "clairvoyant(alpha=0.2, beta=0.6)"]
    )
    fused, clairvoyant = found.score.values
    assert (np.diff(fused[np.argsort(clairvoyant)]) >= 0).all()


def test_takes_the_largest_member_and_names_it():
    law = KnownLaw.make(20)
    found = law.detect(law.mixed(STRENGTHS[:-1] * 10), ["fusion", *members(POINTS)])
    np.testing.assert_array_equal(found.score[0], found.score[1:].max("detector"))
    winners = np.array(POINTS, np.float32)[found.score.values[1:].argmax(axis=0)]
    np.testing.assert_array_equal(np.c_[found.alpha[0], found.beta[0]], winners)
