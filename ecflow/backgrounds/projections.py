"""What detectors ask of a background, and what it hands them: inner products, ⟨a, b⟩ = a'R⁻¹b."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import NamedTuple, TypeVar, cast

import numpy as np

from ecflow.backgrounds.block import SLAB_PIXELS
from ecflow.errors import EcflowError
from ecflow.model.targets import Targets

Values = np.ndarray | float
Shared = TypeVar("Shared")

# A spectrum is a mixture of others if they leave less than this share of its length unexplained.
DEPENDENT = 1e-6


class CrossProducts(NamedTuple):
    """Products of K spectra: the targets, then the confusers. The last axis is n, or 1 if all pixels share them."""

    ut: np.ndarray  # (K, n)
    tm: np.ndarray  # (K, n or 1)
    tt: np.ndarray  # (K, K, n or 1): ⟨tᵢ, tⱼ⟩


@dataclass
class Projections:
    """What a detector is given: a batch of n pixels and T targets, measured against their background.

    A pixel x has a background of mean μ and covariance R, which may be its own. Write ⟨a, b⟩ = a'R⁻¹b, u = x − μ,
    and s = t − μ for a target t. Each product broadcasts to (T, n): one without a target is (n,), and one that
    all pixels share is a number or (T, 1). A formula that relies on broadcasting alone therefore works with every
    background. The batches come in no particular order and depend on the chunks, so a pixel's score must not
    depend on the other pixels. Nor may one target's depend on another's products, except through `cross`.

    Attributes:
        A: ⟨u, u⟩, the squared Mahalanobis distance.
        ut: ⟨u, t⟩. Products of u are given and not those of x, since ⟨μ, μ⟩ dwarfs A on real scenes.
        us: ⟨u, s⟩.
        um: ⟨u, μ⟩.
        tt: ⟨t, t⟩.
        ss: ⟨s, s⟩.
        tm: ⟨t, μ⟩.
        mm: ⟨μ, μ⟩.
        dimensions: d, the rank of R.
        count: N, the number of pixels behind R.
        nu: ν, the degrees of freedom of the scene's t law.
        pixels: x, as float64 on (n, band). This and the next two hold only the bands that are used.
        targets: The spectra, on (T, band). For a gas they are its unit absorption κ, and t is μ·κ.
        confusers: The spectra of `detect`'s `confusers`, on (confuser, band). There may be none.
        cross: With `Recipe(needs_cross=True)`, the products of all K targets and confusers, in that order:
            `cross.ut` on (K, n), `cross.tm` on (K, n or 1), and `cross.tt`, each ⟨tᵢ, tⱼ⟩, on (K, K, n or 1).

    Example:
        >>> def cosine(p: ecflow.Projections):
        ...     return p.us / np.sqrt(p.ss * p.A)
        >>> scene, target = ecflow.open_scene("scene.hdr"), ecflow.open_targets("target.csv")
        >>> scores = ecflow.detect(scene, target, detectors=[cosine, "ace"]).score.values
        >>> np.allclose(scores[0], scores[1])
        True
    """

    dimensions: int
    count: Values
    nu: float
    A: np.ndarray
    um: np.ndarray
    mm: Values
    ut: np.ndarray
    tm: np.ndarray
    tt: np.ndarray
    ss: np.ndarray
    targets: np.ndarray
    confusers: np.ndarray
    requested_cross: CrossProducts | None = None
    albedo: Values = 1.0  # x'μ / μ'μ, where it was requested
    quality: int = 0
    fetch_pixels: Callable[[], np.ndarray] | None = None
    _shared: dict[Hashable, object] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def us(self) -> np.ndarray:
        return self.ut - self.um

    @cached_property
    def raw_pixels(self) -> np.ndarray:
        """`pixels` in the type that they were read in, which spares a copy."""
        assert self.fetch_pixels is not None
        return _frozen(self.fetch_pixels())

    @cached_property
    def pixels(self) -> np.ndarray:
        return _frozen(self.raw_pixels.astype(np.float64, copy=False))

    @property
    def cross(self) -> CrossProducts:
        if self.requested_cross is None:
            raise EcflowError(
                "Products between targets are worked out only on request. Declare the detector as "
                "Recipe(function, needs_cross=True)."
            )
        return self.requested_cross

    def shared(self, compute: Callable[..., Shared], *arguments: Hashable) -> Shared:
        """``compute(self, *arguments)``, worked out once however many detectors ask."""
        key = (compute, arguments)
        if key not in self._shared:
            self._shared[key] = compute(self, *arguments)
        return cast(Shared, self._shared[key])

    def read_only(self) -> "Projections":
        """A copy through which a user's function cannot change what the other detectors see."""
        found = {each.name: getattr(self, each.name) for each in fields(self) if each.init}
        found |= {name: _frozen(value) for name, value in found.items() if isinstance(value, np.ndarray)}
        if self.requested_cross is not None:
            found["requested_cross"] = CrossProducts(*map(_frozen, self.requested_cross))
        return Projections(**found)

    @staticmethod
    def join(parts: Sequence["Projections"], order: np.ndarray) -> "Projections":
        """The parts' pixels side by side, then taken in `order`. Cross products are left out."""

        def joined(name: str) -> np.ndarray:
            like = "ut" if name in ("ut", "tm", "tt", "ss") else "um"
            pieces = [np.broadcast_to(getattr(part, name), getattr(part, like).shape) for part in parts]
            return np.concatenate(pieces, axis=-1)[..., order]

        names = ("count", "A", "um", "mm", "ut", "tm", "tt", "ss", "albedo")
        bare = replace(parts[0], requested_cross=None, quality=0)
        return replace(bare, **{name: joined(name) for name in names})  # type: ignore[arg-type]


def _frozen(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True)
class Request:
    targets: Targets
    confusers: Targets | None = None  # of the same kind
    distance: bool = True  # without it, A may be left out, and the whitening with it
    rough_distance: bool = False  # A only scales the scores, so five digits of it are enough
    albedo: bool = False
    cross: bool = False  # products between all targets and confusers
    pixels: bool = False  # a detector may hold a batch's spectra as float64
    independent: bool = False  # a detector tells each spectrum from all the others

    @cached_property
    def projected(self) -> Targets:
        """The spectra that a background must give products of."""
        return self._with_confusers if self.cross else self.targets

    @property
    def covered(self) -> np.ndarray:
        """The bands in which every target and confuser has a value."""
        return self._with_confusers.covered

    @property
    def batch_pixels(self) -> int:
        """Pixels to score at a time, so that the formulas' temporaries stay in cache."""
        usual = max(512, 2**16 // len(self.targets.names))
        return min(usual, SLAB_PIXELS) if self.pixels or self.cross else usual

    @property
    def _with_confusers(self) -> Targets:
        if self.confusers is None:
            return self.targets
        spectra = np.vstack([self.targets.spectra, self.confusers.spectra])
        return replace(self.targets, names=self.targets.names + self.confusers.names, spectra=spectra)

    def of_targets(self, chosen: Sequence[int]) -> "Request":
        """For some of its targets, which must be solids unless they are all."""
        names, spectra = self.targets.names, self.targets.spectra
        if list(chosen) == list(range(len(names))):
            return self
        return replace(
            self,
            targets=replace(self.targets, names=[names[n] for n in chosen], spectra=spectra[list(chosen)]),
        )

    def within(self, used: np.ndarray) -> "Request":
        """In the bands where `used` is true."""
        narrowed = replace(
            self, targets=self.targets.within(used), confusers=self.confusers and self.confusers.within(used)
        )
        if self.independent:
            _check_independent(narrowed._with_confusers)
        return narrowed

    def projections(
        self,
        dimensions: int,
        count: Values,
        nu: float,
        of_pixels: tuple[np.ndarray, np.ndarray, Values],
        of_spectra: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
        between: np.ndarray | None,
        albedo: Values,
        quality: int = 0,
    ) -> Projections:
        """From (A, um, mm), and (ut, tm, tt, ss) of `projected`. `between` counts only where `cross` is asked."""
        targets = self.targets.spectra
        cross = CrossProducts(*of_spectra[:2], between) if self.cross and between is not None else None
        ut, tm, tt, ss = (product[: len(targets)] for product in of_spectra)
        confusers = targets[:0] if self.confusers is None else self.confusers.spectra
        return Projections(
            dimensions, count, nu, *of_pixels, ut, tm, tt, ss, targets, confusers, cross, albedo, quality
        )


def _check_independent(spectra: Targets) -> None:
    count, bands = spectra.spectra.shape
    if count > bands:
        raise EcflowError(
            f"{count} targets and confusers cannot be told apart in {bands} bands. Give at most {bands}, or "
            "choose a detector that scores each target on its own."
        )
    unexplained = np.abs(np.diag(np.linalg.qr(spectra.spectra.T, mode="r")))
    if (dependent := unexplained <= DEPENDENT * np.linalg.norm(spectra.spectra, axis=1)).any():
        raise EcflowError(
            f"Among the targets and confusers, number {dependent.argmax() + 1} ({spectra.names[dependent.argmax()]!r}) "
            "is a multiple or a mixture of those before it, so it cannot be told from them. Leave it out."
        )
