"""The weight of a background's tail: ν of the multivariate t."""

import numpy as np
from scipy.special import digamma

# At the upper end the t law cannot be told from a Gaussian.
NU_RANGE = (2.001, 10_000.0)


def estimate_nu(distances: np.ndarray, dimensions: int) -> float:
    """Maximum likelihood from squared Mahalanobis distances; the moment estimate fails on a few outliers."""

    def slope(log_excess: float) -> float:
        k = np.exp(log_excess)
        nu = k + 2
        per_pixel = (dimensions + nu) * distances / (k * (k + distances)) - np.log1p(distances / k)
        return digamma((dimensions + nu) / 2) - digamma(nu / 2) - dimensions / k + per_pixel.mean()

    low, high = np.log(np.array(NU_RANGE) - 2)
    if not len(distances) or slope(high) >= 0:
        return NU_RANGE[1]
    if slope(low) <= 0:
        return NU_RANGE[0]
    # Bisection takes milliseconds; importing scipy.optimize would cost every command a fifth of a second.
    while high - low > 1e-10:
        middle = (low + high) / 2
        low, high = (middle, high) if slope(middle) > 0 else (low, middle)
    return 2 + float(np.exp((low + high) / 2))
