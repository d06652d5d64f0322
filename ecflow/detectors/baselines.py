"""The field's usual detectors. `mf` and `ace` look along t − μ, where the additive ones look along t."""

import numpy as np

from ecflow.backgrounds.projections import Projections
from ecflow.detectors.base import Scores

# Turns 0/0, for a pixel or a target at the mean, into 0.
TINY = 1e-100


def rx(p: Projections) -> Scores:
    return Scores(p.A)


def mf(p: Projections) -> Scores:
    return Scores(p.us / np.maximum(p.ss, TINY))


def ace(p: Projections) -> Scores:
    return Scores(np.clip(p.us / np.sqrt(np.maximum(p.ss * p.A, TINY)), -1, 1))
