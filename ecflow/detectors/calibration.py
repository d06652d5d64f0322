"""Put unlike scores on one scale: minus the log of the share of the scene that scores higher."""

from dataclasses import dataclass

import numpy as np

# The tail is drawn through the scores that these shares of the scene exceed. None lies further out,
# where the targets are.
SHARES = np.array([0.10, 0.03, 0.01])
# A tail that looks heavier than this is taken to hold targets.
HEAVIEST = 0.5
# The expected quantiles count for this many pixels, which steadies a tiny scene.
PRIOR_PIXELS = 100


@dataclass(frozen=True)
class Tail:
    """A generalised Pareto tail for each target; each field is (target, 1)."""

    start: np.ndarray
    scale: np.ndarray
    shape: np.ndarray

    @classmethod
    def fit(cls, scores: np.ndarray, expected: np.ndarray) -> "Tail":
        """From (target, pixel) scores, and their quantiles at `SHARES` on an ideal background."""
        weight = scores.shape[1] / (scores.shape[1] + PRIOR_PIXELS)
        seen = np.quantile(scores, 1 - SHARES, axis=1, keepdims=True)
        start, middle, far = weight * seen + (1 - weight) * expected[:, None, None]
        shapes = np.linspace(1e-6, HEAVIEST, 51)
        to_middle, to_far = (np.expm1(shapes * np.log(SHARES[0] / share)) / shapes for share in SHARES[1:])
        shape = np.interp((far - start) / (middle - start), to_far / to_middle, shapes)
        return cls(start, (middle - start) / np.interp(shape, shapes, to_middle), shape)

    def surprise(self, scores: np.ndarray) -> np.ndarray:
        """−ln of the chance of a higher score. Below the tail it goes on as a straight line."""
        excess = (scores - self.start) / self.scale
        curved = np.log1p(self.shape * np.maximum(excess, 0)) / self.shape
        return np.minimum(curved, excess, out=curved) - np.log(SHARES[0])
