import numpy as np
import pytest

from tests.detectors.known_law import STRENGTHS, KnownLaw


@pytest.mark.parametrize("nu", [4.0, np.inf])
@pytest.mark.parametrize(("name", "spread"), [("full-pixel", 1), ("full-pixel(spread=0.3)", 0.3)])
def test_is_the_ratio_of_two_densities(nu, name, spread):
    law = KnownLaw.make(12, nu)
    pixels = np.vstack([law.mixed(STRENGTHS), law.target])
    expected = law.density(law.target, spread).logpdf(pixels) - law.density().logpdf(pixels)
    np.testing.assert_allclose(law.detect(pixels, name).score[0], expected, rtol=1e-5, atol=1e-5)


def test_on_a_gaussian_it_is_the_matched_filter():
    law = KnownLaw.make(12, np.inf, contrast=6)
    full, mf = law.detect(law.mixed(STRENGTHS), ["full-pixel", "mf"]).score.values
    np.testing.assert_allclose(full, 6**2 * (mf - 0.5), rtol=1e-5, atol=1e-4)
