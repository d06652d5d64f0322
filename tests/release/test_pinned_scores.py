"""No constant of a detector changes unnoticed."""

import hashlib

import numpy as np
import pytest

from ecflow.detectors.table import RECIPES
from ecflow.stages.identify import recipe
from tests.release import pinned_scores


@pytest.mark.parametrize("case", pinned_scores.CASES)
def test_scores_move_only_with_their_recipes_version(case):
    with np.load(pinned_scores.PINNED) as pinned:
        for name, layers in pinned_scores.current(case).items():
            assert name in pinned, "pin it with `python -m tests.release.pinned_scores`"
            np.testing.assert_allclose(layers, pinned[name], rtol=2e-4, atol=2e-4, err_msg=name)


def test_every_detector_is_pinned():
    pinned = {name.partition("(")[0] for _, names, _ in pinned_scores.CASES.values() for name in names}
    assert pinned == RECIPES.keys()


def test_the_constants_of_identify_move_only_with_its_recipes_version():
    constants = sorted((name, value) for name, value in vars(recipe).items() if name.isupper())
    pinned = {2: "c4ffc72c46fbad09"}
    assert hashlib.sha256(repr(constants).encode()).hexdigest()[:16] == pinned[recipe.RECIPE_VERSION]
