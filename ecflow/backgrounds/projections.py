"""What a background hands to the detectors: inner products, ⟨a, b⟩ = a'R⁻¹b."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

Values = np.ndarray | float


@dataclass(frozen=True)
class Request:
    """What the detectors of a run ask of its background."""

    spectra: np.ndarray  # (target, band) in the bands used
    gas: bool = False  # the spectra are unit absorptions κ, and each background's target is μ ⊙ κ
    distance: bool = True  # without it, A may be left out, and the whitening with it
    albedo: bool = False

    @property
    def batch_pixels(self) -> int:
        """Pixels to score at a time, so that the formulas' temporaries stay in cache."""
        return max(512, 2**16 // len(self.spectra))

    def targets_at(self, mean: np.ndarray) -> np.ndarray:
        return self.spectra * mean if self.gas else self.spectra


@dataclass
class Projections:
    """Inner products of u = x − μ, μ (m), t and s = t − μ, for n pixels and T targets.

    Each broadcasts to (T, n): a product without a target is (n,), and one that the pixels share is a scalar
    or (T, 1). Products of u are carried and not those of x, since ⟨μ, μ⟩ dwarfs A on real scenes.
    """

    dimensions: int  # d: the rank of R
    count: Values  # N: the pixels behind R
    nu: float
    A: np.ndarray  # ⟨u, u⟩
    um: np.ndarray
    mm: Values
    ut: np.ndarray
    tm: np.ndarray
    tt: np.ndarray
    ss: np.ndarray
    albedo: Values = 1.0  # x'μ / μ'μ, where it was requested
    quality: int = 0
    fetch_pixels: Callable[[], np.ndarray] | None = None
    _shared: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def us(self) -> np.ndarray:
        return self.ut - self.um

    @cached_property
    def pixels(self) -> np.ndarray:
        """The spectra themselves, (n, band), for a detector with a model of its own."""
        if self.fetch_pixels is None:
            raise ValueError("these projections were made without their pixels")
        return self.fetch_pixels()

    def shared(self, compute: Callable[..., Any], *arguments: Any) -> Any:
        """``compute(self, *arguments)``, worked out once however many detectors ask."""
        key = (compute, arguments)
        if key not in self._shared:
            self._shared[key] = compute(self, *arguments)
        return self._shared[key]

    def implanted(self, target: int, alpha: float, beta: float, spectrum: np.ndarray) -> "Projections":
        """With βx + αt in place of each pixel x, under the same background. Only that target's row holds."""
        ut, tm = self.ut[target], self.tm[target]
        lost = 1 - beta
        um = beta * self.um + alpha * tm - lost * self.mm
        along_u = beta * self.A + alpha * ut - lost * self.um
        along_t = beta * self.ut + alpha * self.tt - lost * self.tm
        distance = np.maximum(beta * along_u + alpha * along_t[target] - lost * um, 0)
        return replace(
            self, A=distance, um=um, ut=along_t, fetch_pixels=lambda: beta * self.pixels + alpha * spectrum
        )

    @classmethod
    def join(cls, parts: Sequence["Projections"], order: Any = slice(None)) -> "Projections":
        """The parts' pixels side by side, then taken in `order`."""

        def joined(name: str) -> np.ndarray:
            like = "ut" if name in ("ut", "tm", "tt", "ss") else "um"
            pieces = [np.broadcast_to(getattr(part, name), getattr(part, like).shape) for part in parts]
            return np.concatenate(pieces, axis=-1)[..., order]

        names = ("count", "A", "um", "mm", "ut", "tm", "tt", "ss", "albedo")
        fields: dict[str, Any] = {name: joined(name) for name in names}
        return cls(parts[0].dimensions, nu=parts[0].nu, **fields)
