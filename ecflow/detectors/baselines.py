"""The field's usual detectors.

`mf` and `ace` look along t − μ, where the additive ones look along t. `sam`, `cem`, `osp` and `tcimf` are as in ENVI
and MATLAB, and do not remove the mean.
"""

import numpy as np

from ecflow.backgrounds.projections import Projections, Values
from ecflow.detectors.base import Scores
from ecflow.errors import EcflowError

# Turns 0/0, for a pixel or a target at the mean, into 0.
TINY = 1e-100


def rx(p: Projections) -> Scores:
    return Scores(p.A)


def mf(p: Projections) -> Scores:
    return Scores(p.us / np.maximum(p.ss, TINY))


def ace(p: Projections) -> Scores:
    return Scores(np.clip(p.us / np.sqrt(np.maximum(p.ss * p.A, TINY)), -1, 1))


def sam(p: Projections) -> np.ndarray:
    """Minus the spectral angle, in radians. Cosines would crowd the scores that matter against 1."""
    lengths = np.sqrt(np.einsum("nb,nb->n", p.pixels, p.pixels)) * np.linalg.norm(p.targets, axis=1)[:, None]
    return -np.arccos(np.clip(p.targets @ p.pixels.T / lengths, -1, 1))


def cem(p: Projections) -> np.ndarray:
    """The filter of least output energy that gives 1 for the target."""
    return _with_pixel(p, p.ut, p.tm) / (p.tt - p.tm * p.tm / (1 + p.mm))


def osp(p: Projections) -> np.ndarray:
    """t'Px / t'Pt, where P projects the other spectra out. That is the target's share by least squares."""
    spectra = np.vstack([p.targets, p.confusers])
    return np.linalg.pinv(spectra.T)[: len(p.targets)] @ p.pixels.T


def tcimf(p: Projections) -> np.ndarray:
    """The filter of least output energy that gives 1 for the target and 0 for every other spectrum."""
    ut, tm, tt = p.cross
    if len(ut) > p.dimensions:
        raise EcflowError(
            f"tcimf cannot tell {len(ut)} targets and confusers apart, as the scene spans only {p.dimensions} "
            "dimensions. Give fewer spectra, or use loading."
        )
    gram, along = (tt - tm[:, None] * tm / (1 + p.mm)).T, _with_pixel(p, ut, tm)
    shares = (
        np.linalg.solve(gram[0], along)
        if len(gram) == 1
        else np.linalg.solve(gram, along.T[..., None])[..., 0].T
    )
    return shares[: len(p.targets)]


def _with_pixel(p: Projections, ut: np.ndarray, tm: Values) -> np.ndarray:
    """t'S⁻¹x for the correlation matrix S = R + μμ', from a'S⁻¹b = ⟨a, b⟩ − ⟨a, μ⟩⟨μ, b⟩/(1 + ⟨μ, μ⟩)."""
    return ut + tm * (1 - p.um) / (1 + p.mm)
