"""`full-pixel`: a target that fills its pixel, and varies about its spectrum as the background does."""

import numpy as np

from ecflow.backgrounds.projections import Projections
from ecflow.detectors.base import Scores
from ecflow.detectors.laws import student


def full_pixel(p: Projections, spread: float) -> Scores:
    from_target = np.maximum(p.A - 2 * p.us + p.ss, 0) / spread**2
    return Scores(student(p).gain(p.A, from_target) - p.dimensions * np.log(spread))
