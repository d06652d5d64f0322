"""`auto`: the largest of four members' scores, each put on the scale of a log likelihood ratio.

A member's scale says how far its model can be trusted on real scenes. docs/detectors.md gives the reasons.
"""

from dataclasses import dataclass

import numpy as np

from ecflow.backgrounds.projections import Projections
from ecflow.detectors import quiet_ftmf, robust_mf
from ecflow.detectors.base import Scores, Training
from ecflow.detectors.baselines import TINY
from ecflow.detectors.laws import student
from ecflow.detectors.occlusion import modified, replacement

# Raise it with any change that moves the scores, here or in a member.
VERSION = 1
MEMBERS = ("ec-ftmf", "ec-2spade", "quiet-ftmf", "robust-mf")

# A smaller sample supports no fitted member.
FEWEST_PIXELS = 64


@dataclass(frozen=True)
class Scales:
    knee: float = 4.25  # sigmas of robust-mf past which clutter is so common that only their log counts
    quiet_handicap: float = 1.25
    shade_weight: float = 0.22  # of ec-2spade on an uneven scene, where it also rewards water and shadow
    quiet_support: float = 0.5  # the share of quiet-ftmf that ec-2spade gets there instead


# The unevenness up to which a scene counts as elliptical, and that from which it does not at all.
EVEN, UNEVEN = 0.2, 0.6


@dataclass(frozen=True)
class Auto:
    robust: robust_mf.RobustFilter | None
    quiet: quiet_ftmf.QuietFilter | None
    trust: float  # in the elliptical model, from 0 to 1
    scales: Scales = Scales()

    def __call__(self, p: Projections) -> Scores:
        replaced, shaded = replacement(student, p), modified(student, p)
        ratios = [replaced.score + self.trust, shaded.score]
        if self.robust and self.quiet:
            ratios = self.scaled(replaced.score, shaded.score, self.quiet(p).score, self.robust(p).score)
        score, member = ratios[0], np.zeros(ratios[0].shape, np.uint8)
        for index, ratio in enumerate(ratios[1:], 1):
            np.maximum(member, (ratio > score) * np.uint8(index), out=member)
            score = np.maximum(score, ratio)
        # The fitted members take no noise for granted, and so measure α along t − μ alone.
        abundance = np.clip(p.us / np.maximum(p.ss, TINY), 0, 1)
        shaded_alpha, shaded_beta = shaded.estimates()
        alpha = np.where(member == 0, replaced.estimates()[0], np.where(member == 1, shaded_alpha, abundance))
        return Scores(score, alpha, np.where(member == 1, shaded_beta, 1 - alpha), member)

    def scaled(
        self, replaced: np.ndarray, shaded: np.ndarray, quiet: np.ndarray, robust: np.ndarray
    ) -> list[np.ndarray]:
        """The members' scores on their common scale."""
        scales, doubt = self.scales, 1 - self.trust
        weight = self.trust + doubt * scales.shade_weight
        past_knee = np.maximum(robust - scales.knee, 0)
        return [
            # ec-2spade is never the smaller, having one more unknown: where it is trusted, that costs it 1.
            replaced + self.trust,
            weight * shaded + doubt * scales.quiet_support * np.maximum(quiet, 0),
            quiet - scales.quiet_handicap,
            np.minimum(robust, scales.knee) + 2 * np.log1p(past_knee / 2),
        ]


def fit(training: Training) -> Auto:
    assert training.probes is not None
    if min(len(training.sample), len(training.probes.A)) < FEWEST_PIXELS:
        return Auto(None, None, 1.0)
    quiet = quiet_ftmf.fit(training)
    return Auto(robust_mf.fit(training), quiet, float(np.interp(quiet.unevenness, [EVEN, UNEVEN], [1, 0])))
