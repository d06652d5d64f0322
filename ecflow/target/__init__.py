"""Target spectra on a scene's own bands, and the checks that they belong with that scene."""

from ecflow.target.matching import MatchedTargets, match_targets
from ecflow.target.naming import unique_names
from ecflow.target.resampling import gaps_in, gaussian_responses
from ecflow.target.scale import scale_warning

__all__ = [
    "MatchedTargets",
    "gaps_in",
    "gaussian_responses",
    "match_targets",
    "scale_warning",
    "unique_names",
]
