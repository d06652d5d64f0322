"""The additive model, x = z + αt. Scores are signed, so that an anti-target scores low."""

import numpy as np

from ecflow.backgrounds.projections import Projections
from ecflow.detectors.base import Scores


def _matched(p: Projections) -> Scores:
    return Scores(p.ut / np.sqrt(p.tt), p.ut / p.tt, 1.0)


def amf(p: Projections) -> Scores:
    return p.shared(_matched)


def ec_amf(p: Projections) -> Scores:
    plain = amf(p)
    return plain._replace(score=plain.score / np.sqrt(1 + (p.A - 1) / (p.nu - 1)))


def kelly(p: Projections) -> Scores:
    plain = amf(p)
    return plain._replace(score=plain.score / np.sqrt(1 + p.A / (p.count + 1)))
