"""The columnwise and classes backgrounds, against plain NumPy."""

import dask.array as da
import numpy as np
import pytest

import ecflow
from ecflow import EcflowError
from ecflow.backgrounds import groups
from tests.reference import TWELVE, assert_scores, make_cube, moments, score_scene

THIN, SINGULAR = 4, 8


def by_label(cube, target, labels, fallen=()):
    valid = np.isfinite(cube).all(axis=2)
    known = {k: moments(cube[valid if k in fallen else valid & (labels == k)]) for k in np.unique(labels)}
    return score_scene(cube, target, TWELVE, 6, lambda *place: known[labels[place]])


@pytest.mark.parametrize("strips_fit", [True, False])
@pytest.mark.parametrize("group", [1, 3])
def test_columnwise(monkeypatch, group, strips_fit):
    if not strips_fit:
        monkeypatch.setattr(groups, "STRIP_BYTES", 1)
    cube, target = make_cube(20, 10, 4)
    cube[2:5, 3:6] = np.nan
    result = ecflow.detect(
        da.from_array(cube, (7, 4, 2)), target, detectors=TWELVE, background="columnwise", group=group, nu=6
    )
    assert_scores(result["score"], by_label(cube, target, np.tile(np.arange(10) // group, (20, 1))))


def test_a_thin_or_stuck_column_is_flagged_and_the_rest_is_scored():
    cube, target = make_cube(30, 5, 10)
    cube[8:, 1] = np.nan
    cube[:, 3, 2] = 0.1
    result = ecflow.detect(cube, target, detectors=TWELVE, background="columnwise", nu=6).compute()
    assert result["quality"][0].values.tolist() == [0, THIN, 0, SINGULAR, 0]
    assert_scores(result["score"], by_label(cube, target, np.tile(np.arange(5), (30, 1)), fallen=(1, 3)))


def test_classes_from_a_label_map():
    cube, target = make_cube(14, 15, 4)
    labels = np.random.default_rng(0).choice([0, 7, 1000], (14, 15))
    labels[0, :3], labels[5, :6] = 3, -1
    unlabelled_as_nan = da.from_array(np.where(labels < 0, np.nan, labels), 6)
    lazy = da.from_array(cube, (5, 4, 4))
    result = ecflow.detect(
        lazy, target, detectors=TWELVE, background="classes", classes=unlabelled_as_nan, nu=6
    )
    assert_scores(result["score"], by_label(cube, target, labels, fallen=(3, -1)))
    np.testing.assert_array_equal(result["quality"] == THIN, np.isin(labels, (3, -1)))


def test_k_means_finds_separate_covers():
    cube, target = make_cube(15, 16, 4)
    labels = np.random.default_rng(0).integers(0, 3, (15, 16))
    cube += np.array([[0, 0, 0, 0], [40, 0, 40, 40], [0, 60, 90, -30]])[labels]
    result = ecflow.detect(cube, target, detectors=TWELVE, background="classes", classes=3, nu=6)
    assert_scores(result["score"], by_label(cube, target, labels))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"background": "classes"}, "needs classes"),
        ({"background": "classes", "classes": 0}, "whole number"),
        ({"background": "classes", "classes": np.arange(300).reshape(5, 60)}, "limit is 256"),
        ({"background": "classes", "classes": np.full((5, 60), 0.5)}, "fractions"),
        ({"background": "columnwise"}, "group of at least 2"),
    ],
)
def test_bad_groups(options, message):
    with pytest.raises(EcflowError, match=message):
        ecflow.detect(make_cube(5, 60, 8)[0], **options).compute()
