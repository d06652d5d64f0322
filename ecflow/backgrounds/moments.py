"""Count, mean and scatter of a set of pixels, and their stable merge."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ecflow.kernels.blas import add_outer_products

# A deviation under this share of the mean is rounding error.
CONSTANT = 1e-14
# With deviations of this share of the mean, sums about zero lose two digits at most.
LEAST_SPREAD = 0.1


@dataclass(frozen=True)
class Moments:
    count: int
    mean: np.ndarray
    scatter: np.ndarray  # about the mean

    @property
    def covariance(self) -> np.ndarray:
        return self.scatter / max(self.count, 1)

    @property
    def varying(self) -> np.ndarray:
        """The bands whose spread is more than rounding error."""
        return np.diag(self.covariance) > np.square(CONSTANT * self.mean)

    @property
    def varying_covariance(self) -> np.ndarray:
        """With exact zeros in the other bands."""
        varying = self.varying
        return self.covariance if varying.all() else self.covariance * np.outer(varying, varying)

    @classmethod
    def of(cls, slabs: Iterable[np.ndarray], bands: int) -> "Moments":
        """The moments of float64 (n, band) slabs, which are overwritten."""
        count, shift, total, upper = 0, np.zeros(bands), np.zeros(bands), np.zeros((bands, bands))
        for slab in slabs:
            if not count:
                shift = _shift_for(slab)
            if shift.any():
                slab -= shift
            total += np.ones(len(slab)) @ slab
            add_outer_products(upper, slab)
            count += len(slab)
        offset = total / max(count, 1)
        scatter = upper + upper.T - np.outer(total, offset)
        scatter[np.diag_indices(bands)] -= np.diag(upper)
        return cls(count, shift + offset, scatter)

    def merge(self, other: "Moments") -> "Moments":
        """Chan's update: it adds scatters about their own means, so a large mean costs no accuracy."""
        if not self.count or not other.count:
            return self if self.count else other
        count, step = self.count + other.count, other.mean - self.mean
        between = np.outer(step, step * (self.count * other.count / count))
        return Moments(
            count, self.mean + step * (other.count / count), self.scatter + other.scatter + between
        )

    def select(self, keep: np.ndarray) -> "Moments":
        """The moments of the bands where `keep` is true."""
        return self if keep.all() else Moments(self.count, self.mean[keep], self.scatter[np.ix_(keep, keep)])


def _shift_for(slab: np.ndarray) -> np.ndarray:
    """A point near enough to the mean that sums about it cancel no digits that matter. Zero spares a pass."""
    mean = slab.mean(axis=0)
    is_spread = np.einsum("nb,nb->b", slab, slab) / len(slab) > (1 + LEAST_SPREAD**2) * mean**2
    return np.zeros_like(mean) if is_spread.all() else mean
