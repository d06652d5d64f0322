"""A library is screened before its fits, and that changes no object."""

import dask
import numpy as np
import pandas as pd
import pytest

import ecflow
from ecflow.stages.detect import fitted_run, plan
from ecflow.stages.identify import absorptions, standing_out
from tests.identify.world import NM, SHAPE, STRANGER, dipped, listed, scene, spectra


def library(count=40):
    centres = np.random.default_rng(7).uniform(NM[0], NM[-1], (count, 3))
    return spectra({f"mineral {number}": dipped(*own) for number, own in enumerate(centres)})


def random_scene(seed, targets):
    """Objects from the barely listed to the plain, of one pixel and of several, and a stranger."""
    rng = np.random.default_rng(seed)
    corners = rng.permutation(
        [(row, col) for row in range(4, SHAPE[0] - 6, 9) for col in range(4, SHAPE[1] - 6, 9)]
    )
    implants = [
        (
            np.s_[row : row + rng.integers(1, 4), col : col + rng.integers(1, 4)],
            fraction,
            rng.choice(targets.values),
        )
        for (row, col), fraction in zip(corners[1:], np.geomspace(0.02, 0.4, 14), strict=False)
    ]
    return scene(*implants, (tuple(corners[0]), 0.4, STRANGER), seed=seed)


def unscreened(monkeypatch, cube, targets, **options):
    """Every pixel is fitted, against the same ground."""
    screen = standing_out.Screen.__call__

    def everything_promises(self, pixels, with_strong=True):
        return screen(self, pixels, with_strong) + 1e3 * with_strong

    with monkeypatch.context() as patch:
        patch.setattr(standing_out.Screen, "__call__", everything_promises)
        patch.setattr(absorptions.RegionFit, "_promising", lambda _, pixels, *__: np.arange(len(pixels)))
        return ecflow.search(cube, targets, **options)


@pytest.mark.parametrize("seed", range(8))
def test_screening_loses_no_object(seed, monkeypatch):
    targets = library()
    cube = random_scene(seed, targets)
    found, expected = ecflow.search(cube, targets), unscreened(monkeypatch, cube, targets)
    assert 5 <= len(expected) < 14, "the scene must have objects on both sides of the limit"
    assert listed(found, "target", "row", "col", "pixels") == listed(
        expected, "target", "row", "col", "pixels"
    )
    columns = ["fraction", "fit", "evidence", "score", "pfa"]
    pd.testing.assert_frame_equal(found[columns], expected[columns], rtol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"background": "multiscale"},
        {"detectors": ["auto"]},
        {"precision": "float32", "sample": 0.5},
        {"transform": "smooth(window=5, order=2)"},
        {"mask": np.indices(SHAPE)[0] > 50},
    ],
    ids=lambda options: " ".join(options),
)
@pytest.mark.slow
def test_screening_holds_with_other_options(options):
    targets = library(24)
    cube = random_scene(0, targets)
    with dask.config.set({"ecflow.tile": (30, 25)}):
        found = ecflow.search(cube, targets, **options)
    result = ecflow.detect(cube, targets, **{"detectors": ["ace", "mf"]} | options).compute()
    expected = ecflow.identify(result, scene=cube)
    assert len(found) and listed(found) == listed(expected)
    np.testing.assert_allclose(found["score"], expected["score"], rtol=1e-4)


def test_a_lower_bar_reaches_the_screen(monkeypatch):
    targets = library(24)
    cube = random_scene(1, targets)
    found = ecflow.search(cube, targets, min_evidence=-6)
    assert listed(found) == listed(unscreened(monkeypatch, cube, targets, min_evidence=-6))
    assert len(found) > len(ecflow.search(cube, targets))


def test_asking_for_the_rejected_changes_no_listed_row():
    targets = library(24)
    cube = random_scene(1, targets)
    found = ecflow.search(cube, targets, rejected=True)
    is_listed = found["reason"] == ""
    assert listed(found[is_listed]) == listed(ecflow.search(cube, targets)) and not is_listed.all()


def test_an_object_larger_than_the_first_read_is_outlined_whole():
    targets = library()
    cube = scene((np.s_[20:30, 20:32], 0.5, targets.values[3]), ((60, 5), 0.3, targets.values[9]))
    cube[2, 2] = 1e9
    with pytest.warns(ecflow.EcflowWarning, match="wild"):
        found = ecflow.search(cube, targets)
    assert listed(found, "target", "pixels") == [("mineral 3", 120), ("mineral 9", 1)]


def test_the_costly_detector_scores_only_what_is_listed(monkeypatch):
    scored, score_pixels, targets = set(), fitted_run.score_pixels, library()

    def watched(pixels, scoring):
        # The few rejected candidates are scored too, each at its own pixel.
        scored.update(scoring.request.targets.names if len(pixels) > 1000 else ())
        return score_pixels(pixels, scoring)

    monkeypatch.setattr(fitted_run, "score_pixels", watched)
    ecflow.search(scene(((10, 12), 0.3, targets.values[5])), targets, detectors="auto")
    assert scored == {"mineral 5"}


@pytest.mark.parametrize("background", ["global", "multiscale"])
def test_groups_of_targets_change_no_map(monkeypatch, tmp_path, background):
    cube, targets, options = (
        scene(),
        library(7),
        {"detectors": ["auto", "quiet-ftmf", "ace"], "background": background},
    )
    whole = ecflow.detect(cube, targets, **options).compute()
    monkeypatch.setattr(plan, "TARGETS_A_GROUP", 3)
    grouped = ecflow.detect(cube, targets, **options)
    assert grouped["score"].chunksizes["target"] == (3, 3, 1)
    ecflow.write(grouped, tmp_path / "s.zarr")
    for name in ("score", "alpha", "quality"):
        np.testing.assert_allclose(
            ecflow.open_scores(tmp_path / "s.zarr")[name], whole[name], rtol=1e-5, atol=1e-6
        )
