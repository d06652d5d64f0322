"""The spectra that show why an object has its name: its pixel, and what the material and the runner-up make of it."""

from dataclasses import dataclass

import numpy as np

from ecflow.backgrounds.moments import Moments

# The ground under an object is unknown. It is drawn as the scene's mean plus so many of its principal components.
GROUND_COMPONENTS = 6
# Where a material leaves little of the ground to be seen, that is held to the mean as firmly as this.
PULL_TO_MEAN = 0.05


@dataclass(frozen=True)
class Mixing:
    mean: np.ndarray
    axes: np.ndarray  # (band, component)

    @classmethod
    def of(cls, moments: Moments) -> "Mixing":
        count = min(GROUND_COMPONENTS, len(moments.mean) // 4)
        return cls(moments.mean, np.linalg.eigh(moments.covariance)[1][:, ::-1][:, :count])

    def explain(
        self, pixel: np.ndarray, spectrum: np.ndarray, fraction: float, rivals: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The spectra of an `Evidence`. `rivals` are those of the runner-up, of which the best is taken."""
        fraction = min(np.nan_to_num(fraction), 1)
        left = 1 - fraction
        rest = np.nan_to_num(pixel - fraction * spectrum - left * self.mean)
        ground = self.mean + self.axes @ (rest @ self.axes) * left / (left**2 + PULL_TO_MEAN * fraction)
        found = {
            "pixel": pixel,
            "ground": ground,
            "spectrum": spectrum,
            "model": left * ground + fraction * spectrum,
        }
        if len(rivals):
            steps = np.nan_to_num(rivals - ground)
            shares = np.clip(steps @ (pixel - ground) / np.maximum((steps**2).sum(axis=1), 1e-30), 0, 1)
            best = ((pixel - ground - shares[:, None] * steps) ** 2).sum(axis=1).argmin()
            found["runner_up"] = rivals[best]
            found["runner_up_model"] = ground + shares[best] * (rivals[best] - ground)
        return {name: values.astype(np.float32) for name, values in found.items()}
