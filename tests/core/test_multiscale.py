"""The multiscale background, against brute force and on scenes with known objects."""

import json

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import ecflow
from ecflow import EcflowError, EcflowWarning
from ecflow.model.targets.gases import as_gas
from tests.core.test_rings import SOME, THIN, cut_up, holed, tiles
from tests.reference import TWELVE, assert_scores, make_cube, multiscale_statistics, score_scene

NAMES = ("components", "window", "guard", "step")


def textured(side=64, bands=30, seed=0):
    """Smooth mixtures of six covers, with a texture that differs between the halves. Gives cube and target."""
    rng = np.random.default_rng(seed)
    covers = ndimage.gaussian_filter1d(rng.uniform(0, 1, (6, bands)), 2)
    shares = 1 / 6 + 0.3 * ndimage.gaussian_filter(rng.standard_normal((side, side, 6)), (3, 3, 0))
    shares[:, : side // 2, 0] += 0.03 * rng.standard_normal((side, side // 2))
    return shares @ covers + 0.002 * rng.standard_normal((side, side, bands)), covers[1]


@settings(max_examples=14)
@given(
    tiles,
    st.sampled_from([(2, 9, 3, 1), (1, 3, 1, 1), (9, 13, 5, 1), (3, 11, 3, 3), (5, 13, 1, 7)]),
    st.integers(0, 3),
)
def test_is_brute_force_at_borders_seams_and_holes(tile, shape, variant):
    cube, target, mask, valid = holed(19, 15, 5, variant)
    exclude = np.zeros_like(mask)
    exclude[10:14, 3:7] = True
    loading, shrinkage = [(0, 0), (0.1, 0), (0, 0.3), (0.05, 1)][variant]
    options = dict(zip(NAMES, shape, strict=True), loading=loading, shrinkage=shrinkage)
    layers = {"mask": mask, "exclude": exclude}
    result = cut_up(cube, tile, target, detectors=SOME, background="multiscale", nu=6, **layers, **options)
    at = multiscale_statistics(cube, valid & ~exclude, **options)
    assert_scores(
        result["score"], score_scene(cube, target, SOME, 6, lambda *p: at(*p) if valid[p] else None)
    )
    assert (result["quality"].values[11:13, 4:6][valid[11:13, 4:6]] == THIN).all()


def test_defaults_with_more_rings_in_a_row_than_a_batch_holds():
    cube, target = make_cube(19, 90, 29)
    result = ecflow.detect(cube.astype("f4"), target, detectors=TWELVE, background="multiscale", nu=6)
    at = multiscale_statistics(cube.astype("f4").astype(float), np.ones((19, 90), bool), 24, 17, 1)
    places = [(0, 0), (9, 31), (9, 32), (10, 70), (18, 89)]
    where = (slice(None), *np.transpose(places))
    expected = score_scene(cube, target, TWELVE, 6, at, places)
    assert_scores(result["score"].values[:, 0][where], expected[where], 1e-4)
    assert [json.loads(result.attrs["settings"])[name] for name in NAMES] == [24, 17, 1, 1]


def test_a_gas_follows_each_pixels_own_mean():
    cube, _ = make_cube(14, 15, 6)
    absorption = -1e-4 * np.random.default_rng(2).uniform(size=6)
    gas = as_gas(xr.DataArray(absorption, dims="band"), "gas", None)
    at = multiscale_statistics(cube, np.ones((14, 15), bool), 3, 9, 3)
    options = {"background": "multiscale", "components": 3, "window": 9, "guard": 3, "nu": 6}
    plain, corrected = (cut_up(cube, (5, 6), gas, albedo=albedo, **options) for albedo in (False, True))
    assert_scores(plain["score"], score_scene(cube, lambda mean: mean * absorption, ["amf", "ec-amf"], 6, at))
    means = np.reshape([at(*place)[0] for place in np.ndindex(14, 15)], cube.shape)
    assert_scores(corrected["alpha"] * ((cube * means).sum(2) / (means**2).sum(2)), plain["alpha"], 1e-4)


def test_a_blinding_pixel_leaves_no_drift_behind_it(unscreened):
    cube, target = make_cube(60, 20, 8)
    saved, exclude = ecflow.statistics(cube).compute(), np.zeros((60, 20), bool)
    cube[8, 8] *= 1e9
    exclude[8, 8] = True
    options = {"detectors": "ace", "background": "multiscale", "statistics": saved, "exclude": exclude}
    assert_scores(*(cut_up(cube, tile, target, **options)["score"] for tile in ((60, 20), (7, 9))))


def test_finds_faint_targets_that_the_global_background_misses():
    cube, target = textured()
    places = np.s_[5::9, 5::9]
    cube[places] += 0.035 * (target - cube[places])
    absent = np.ones(cube.shape[:2], bool)
    absent[places] = False
    rates = []
    for background in ("global", "multiscale"):
        score = ecflow.detect(cube, target, detectors="ace", background=background).score.values[0, 0]
        rates.append((score[places] > np.quantile(score[absent], 0.999)).mean())
    assert rates[1] > 0.8 > 0.4 > rates[0]


def test_keeps_the_inside_of_an_object():
    cube, target = textured()
    cube[20:27, 40:47] += 0.8 * (target - cube.mean(axis=(0, 1)))
    score = ecflow.detect(cube, target, detectors="mf", background="multiscale").score.values[0, 0]
    np.testing.assert_allclose(score[20:27, 40:47], 0.8, atol=0.2)


def test_a_duplicated_band_changes_only_the_weights_of_the_axes():
    cube, target = make_cube(20, 20, 5)
    with pytest.warns(EcflowWarning, match="singular"):
        twice = ecflow.detect(cube[..., [0, *range(5)]], target[[0, *range(5)]], background="multiscale")
        twice = twice.score.values[1]
    once = ecflow.detect(cube, target, background="multiscale").score.values[1]
    assert np.corrcoef(once.ravel(), twice.ravel())[0, 1] > 0.98


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((20, 20), {"components": 0}, "components"),
        ((20, 20), {"components": 65}, "components"),
        ((20, 20), {"window": 21}, "larger than the scene"),
        ((2, 200), {}, "larger than the scene"),
        ((20, 20), {"window": 5, "guard": 5}, "leaves no ring"),
        ((20, 20), {"background": "local", "components": 4}, "choose the background multiscale"),
        ((20, 20), {"mask": np.indices((20, 20))[0] % 3 > 0}, "valid neighbours"),
    ],
)
def test_what_cannot_work_is_refused(shape, options, message):
    with pytest.raises(EcflowError, match=message):
        ecflow.detect(*make_cube(*shape, 5), **{"background": "multiscale", **options}).compute()


@pytest.mark.parametrize(
    ("shape", "step", "ring"), [((4, 30), 1, [3, 1]), ((12, 12), 1, [11, 1]), ((40, 40), 9, [19, 1])]
)
def test_the_default_ring_suits_the_scene_and_the_step(shape, step, ring):
    result = ecflow.detect(*make_cube(*shape, 5), background="multiscale", step=step)
    assert [json.loads(result.attrs["settings"])[name] for name in ("window", "guard")] == ring
    assert np.isfinite(result.score).all()


def test_a_wide_faint_target_does_not_cancel_in_its_neighbours():
    """It fills a tenth of each pixel. The plain mean of the neighbours would leave none of that."""
    cube, _ = textured()
    signature = np.random.default_rng(1).standard_normal(cube.shape[2])
    target = cube.mean(axis=(0, 1)) + 0.02 * signature
    cube[20:25, 40:45] += 0.002 * signature
    score = ecflow.detect(cube, target, detectors="mf", background="multiscale").score.values[0, 0]
    assert score[21:24, 41:44].mean() > 0.05
