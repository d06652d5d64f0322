"""sam, cem, osp and tcimf against their textbook forms."""

import numpy as np
import pytest

import ecflow
from ecflow import EcflowError
from ecflow.detectors import baselines
from ecflow.stages.detect.api import plan_detection
from ecflow.stages.detect.detection import build_result
from tests.detectors.backgrounds import BACKGROUNDS, BANDS, SHAPE, scene_and_spectra, statistics
from tests.reference import assert_scores, make_cube, with_wavelengths

FOUR = ["sam", "cem", "osp", "tcimf"]


def textbook(x, t, others, mean, covariance):
    inverse = np.linalg.inv(covariance + np.outer(mean, mean))
    projector = np.eye(len(x)) - others.T @ np.linalg.inv(others @ others.T) @ others
    spectra = np.vstack([t, others]).T
    tcimf = inverse @ spectra @ np.linalg.inv(spectra.T @ inverse @ spectra)[:, 0]
    return [
        -np.arccos(t @ x / np.sqrt((t @ t) * (x @ x))),
        t @ inverse @ x / (t @ inverse @ t),
        t @ projector @ x / (t @ projector @ t),
        tcimf @ x,
    ]


def expected(cube, spectra, targets, name, pixel=lambda x, t: x):
    means, covariances = statistics(cube, name)
    scores = np.empty((len(FOUR), targets, *SHAPE))
    for target, *place in np.ndindex(targets, *SHAPE):
        t, others, place = spectra[target], np.delete(spectra, target, axis=0), tuple(place)
        scores[:, target, *place] = textbook(
            pixel(cube[place], t), t, others, means[place], covariances[place]
        )
    return scores


@pytest.mark.parametrize("name", BACKGROUNDS)
def test_each_is_its_textbook_form(name):
    # So many spectra fill several of the local kernel's panels.
    cube, spectra = scene_and_spectra(11)
    result = ecflow.detect(cube, spectra[:3], detectors=FOUR, confusers=spectra[3:], **BACKGROUNDS[name])
    assert result.sizes["target"] == 3
    assert_scores(result["score"], expected(cube, spectra, 3, name))


@pytest.mark.parametrize("name", ["global", "semi-local", "local"])
def test_an_implant_is_scored_as_that_pixel_would_be(name):
    cube, spectra = scene_and_spectra(3)
    plan = plan_detection(cube, spectra[:2], detectors=FOUR, confusers=spectra[2], **BACKGROUNDS[name])
    implanted = expected(cube, spectra, 2, name, lambda x, t: 0.6 * x + 0.3 * t)
    assert_scores(build_result(plan, [(0.3, 0.6)])["score"], implanted)


def test_the_target_gives_one_and_the_other_spectra_nothing():
    cube, spectra = scene_and_spectra(3)
    cube[0, :3] = spectra
    sam, cem, osp, tcimf = ecflow.detect(cube, spectra[:2], detectors=FOUR, confusers=spectra[2]).score.values
    assert_scores([osp[:, 0, :3], tcimf[:, 0, :3]], [np.eye(2, 3)] * 2)
    assert_scores([cem[0, 0, 0], sam[0, 0, 0]], [1, 0])
    assert sam[1].argmax() == 1


def test_with_nothing_to_suppress_tcimf_is_cem():
    cube, spectra = scene_and_spectra(1)
    assert_scores(*ecflow.detect(cube, spectra, detectors=["cem", "tcimf"]).score.values)


def test_they_score_alike_when_a_user_brings_them():
    cube, spectra = scene_and_spectra(2)
    counts = (cube * 2000).astype(np.int16)
    own = [ecflow.Recipe(getattr(baselines, name), name=f"my-{name}", needs_cross=True) for name in FOUR]
    scores = ecflow.detect(counts, spectra * 2000, detectors=[*FOUR, *own]).score.values
    np.testing.assert_array_equal(scores[:4], scores[4:])
    assert_scores(scores[:4], expected(counts.astype(float), spectra * 2000, 2, "global"))


def test_confusers_change_no_other_detector_and_are_resampled():
    cube, spectra = scene_and_spectra(2)
    centres, fine = np.linspace(500, 1050, BANDS), np.arange(400.0, 1200)
    scene = with_wavelengths(cube, centres)
    ramp = with_wavelengths(fine[None, None] / 80, fine)["cube"][0, 0]
    for background in ("global", "local"):
        options = {"detectors": ["tcimf", "auto", "ec-2spade"], **BACKGROUNDS[background]}
        plain, numbers, resampled = (
            ecflow.detect(scene, spectra, confusers=given, **options).score.values
            for given in (None, centres / 80, ramp)
        )
        assert_scores(resampled, numbers, 1e-4)
        assert_scores(numbers[1:], plain[1:])
        assert np.abs(numbers[0] - plain[0]).max() > 0.01


def test_what_cannot_be_suppressed_is_refused_at_the_call(no_compute):
    cube, spectra = scene_and_spectra(BANDS + 1)
    wide, _ = make_cube(30, 30, 40)
    with no_compute():
        for targets, options, message in [
            (
                spectra[:2],
                {"confusers": spectra[0] + 2 * spectra[1]},
                "number 3 .* is a multiple or a mixture",
            ),
            (spectra, {}, "13 targets and confusers cannot be told apart in 12 bands"),
            (spectra[0], {"confusers": spectra[1, :5]}, "confusers: .* has 5 bands"),
            (spectra[0], {"confusers": spectra[1], "detectors": "cem"}, "no effect on cem.*osp or tcimf"),
            (
                None,
                {"confusers": spectra[1], "detectors": ecflow.Recipe(abs, needs_target=False)},
                "own kind",
            ),
        ]:
            with pytest.raises(EcflowError, match=message):
                ecflow.detect(cube, targets, **{"detectors": "osp"} | options)
        with pytest.raises(EcflowError, match="limit with the local background is 32"):
            ecflow.detect(
                wide, wide[:3, :11].reshape(33, 40), detectors="tcimf", background="local", window=21
            )


def test_tcimf_refuses_more_spectra_than_the_scene_spans():
    cube, spectra = scene_and_spectra(4)
    flat = cube[..., :3] @ np.random.default_rng(0).uniform(0.2, 0.5, (3, BANDS))
    with pytest.warns(ecflow.EcflowWarning, match="singular"), pytest.raises(EcflowError, match="only 3 dim"):
        ecflow.detect(flat, spectra, detectors="tcimf").compute()


def test_find_keeps_its_false_alarm_rate():
    cube, target = make_cube(200, 200, 10)
    result = ecflow.detect(cube, target, detectors=FOUR, confusers=target[::-1]).compute()
    counts = ecflow.find(result, detector="all", pfa=2e-3).groupby("detector")["pixels"].sum()
    assert len(counts) == 4 and counts.between(40, 160).all(), counts
