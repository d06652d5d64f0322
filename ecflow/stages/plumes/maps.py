"""A gas's maps in scratch files, and any part of them with how far each of its pixels can be trusted."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import dask.array as da
import numpy as np
from scipy import ndimage

from ecflow.graph.staging import Staged, stage
from ecflow.model.result import Result

Box = tuple[slice, slice]

# Of a pixel's squared score, this share may show as misfit, because strong absorption changes its shape.
OWN_MISFIT = 0.1
# A pixel with less than this share of the usual weight takes part of its value from its neighbours.
POOR_WEIGHT, FILL_PIXELS = 0.1, 1.5
# Beyond this, `ec-amf` is too near `amf` for float32 to hold their difference.
LARGEST_NU = 1e5

STATISTICS = ("covariance", "band_used", "target_spectrum")


@dataclass(frozen=True)
class Enhancement:
    """`weights` are inverse variances. Both arrays are 0 where there is no value."""

    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, alpha: np.ndarray, error: np.ndarray, misfit: np.ndarray | None = None) -> "Enhancement":
        """A pixel of unusual ground, which `misfit` shows, is taken to have an error that much larger."""
        valid = np.isfinite(alpha) & np.isfinite(error) & (error > 0)
        error = np.where(valid, error, np.inf).astype(float)
        if misfit is not None and (known := valid & np.isfinite(misfit) & (misfit > 0)).any():
            error *= np.maximum(np.where(known, misfit, 0) / np.median(misfit[known]), 1)
        return cls(np.where(valid, alpha, 0).astype(float), error**-2)

    @cached_property
    def valid(self) -> np.ndarray:
        return self.weights > 0

    @cached_property
    def usual_weight(self) -> float:
        return float(np.median(self.weights[self.valid])) if self.valid.any() else 1.0

    @cached_property
    def filled(self) -> np.ndarray:
        """Values to add up: those of dark, odd or missing pixels come from around them."""
        own = np.minimum(self.weights / self.usual_weight / POOR_WEIGHT, 1)
        return own * self.values + (1 - own) * self.mean_within(FILL_PIXELS)

    def noise_scale(self, used: np.ndarray) -> float:
        """How the scatter of these pixels compares with their stated errors."""
        return (robust_spread((self.values * np.sqrt(self.weights))[used]) if used.any() else 0.0) or 1.0

    def mean_within(self, sigma: float) -> np.ndarray:
        """Weighted, under a Gaussian. Far from any value it fades to 0."""
        weights = self.weights / self.usual_weight
        total = ndimage.gaussian_filter(self.values * weights, sigma)
        return total / np.maximum(ndimage.gaussian_filter(weights, sigma), POOR_WEIGHT**2)


def misfit_of(amf: np.ndarray, ec_amf: np.ndarray, nu: np.ndarray | float) -> np.ndarray:
    """Each pixel's squared Mahalanobis distance across the gas's direction, from the ratio of its two scores."""
    with np.errstate(divide="ignore", invalid="ignore"):
        distance = 1 + (np.where(nu < LARGEST_NU, nu, np.nan) - 1) * ((amf.astype(float) / ec_amf) ** 2 - 1)
        return (distance - (1 + OWN_MISFIT) * amf**2).astype(np.float32)


def robust_spread(values: np.ndarray) -> float:
    """The standard deviation that the median absolute deviation implies."""
    return float(1.4826 * np.median(np.abs(values - np.median(values))))


@dataclass(frozen=True)
class GasMaps:
    layers: list[Staged | np.ndarray]  # as from `layers_of`

    @property
    def shape(self) -> tuple[int, int]:
        height, width = self.layers[0].shape
        return height, width

    def read(self, box: Box) -> Enhancement:
        """The box may reach beyond the scene, where there are no values."""
        inside, margins = clipped(box, self.shape)
        return Enhancement.of(
            *(np.pad(layer[inside], margins, constant_values=np.nan) for layer in self.layers)
        )


def clipped(box: Box, shape: tuple[int, int]) -> tuple[Box, list[tuple[int, int]]]:
    """The part of a box that lies in the scene, and how much was cut from each side."""
    rows, columns = (slice(max(s.start, 0), min(s.stop, size)) for s, size in zip(box, shape, strict=True))
    margins = [
        (kept.start - s.start, s.stop - kept.stop) for s, kept in zip(box, (rows, columns), strict=True)
    ]
    return (rows, columns), margins


def layers_of(result: Result, target: int) -> list[da.Array | np.ndarray]:
    """The enhancement and its error, and the misfit if the result has both `amf` and `ec-amf`."""
    detectors, layers = result.detectors, result.layers
    first, *others = [detectors.index("amf")] if "amf" in detectors else range(len(detectors))
    alpha, error = (layers[name].data[:, target] for name in ("alpha", "alpha_error"))
    found = [alpha[first], error[first]]
    # A detector that estimates no amount leaves these maps empty, so the next one stands in.
    for other in others:
        is_empty = np.isnan(found[1])
        found = [np.where(is_empty, alpha[other], found[0]), np.where(is_empty, error[other], found[1])]
    if {"amf", "ec-amf"} <= set(detectors) and "nu" in result.dataset:
        amf, ec_amf = (
            da.asarray(layers["score"].data[detectors.index(d), target]) for d in ("amf", "ec-amf")
        )
        nu = da.asarray(result.dataset["nu"].data)
        found.append(da.map_blocks(misfit_of, amf, ec_amf, nu, meta=np.empty((0, 0), np.float32)))
    return found


def staged_maps(result: Result, folder: Path) -> tuple[list[GasMaps], Result]:
    """Each gas's maps, and the result with its statistics in memory, all from one computation."""
    layers = [layers_of(result, target) for target in range(len(result.targets))]
    small = {name: result.dataset[name].variable for name in STATISTICS if name in result.dataset}
    staged = iter(
        stage([*(layer for own in layers for layer in own), *(v.data for v in small.values())], folder)
    )
    maps = [GasMaps([next(staged) for _ in own]) for own in layers]
    known = {name: variable.copy(data=next(staged)[(slice(None),)]) for name, variable in small.items()}
    return maps, Result(result.dataset.assign(known))
