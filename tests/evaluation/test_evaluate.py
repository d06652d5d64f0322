import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage, stats

import ecflow
from ecflow.backgrounds.implants import Sensor
from ecflow.stages.detect.api import plan_detection
from ecflow.stages.detect.detection import build_result
from tests.detectors.backgrounds import BACKGROUNDS, scene_and_spectra, statistics
from tests.findings.scenes import PLANTED, planted_cube, planted_file, result_of
from tests.reference import (
    TWELVE,
    assert_scores,
    make_cube,
    moments,
    multiscale_statistics,
    ring_mask,
    score_pixel,
)


def auc(absent, present):
    return stats.mannwhitneyu(present, absent).statistic / len(absent) / len(present)


@pytest.mark.parametrize("background", [{}, {"background": "local", "window": 9, "guard": 3}])
def test_implants_match_a_plain_loop_over_untouched_backgrounds(background):
    cube, target = make_cube(20, 25, 5)[0], np.array([16.0, 5, 15, 6, 10])
    names, alpha, beta = ["ec-2spade", "ace"], 0.15, 0.85
    options = {"detectors": names, "nu": 8, "pfa": 0.051, "sweep": False, "keep_noise": False} | background
    found = ecflow.evaluate(cube, target, alpha=alpha, beta=beta, **options).isel(target=0)
    places = list(np.ndindex(20, 25))
    known = [moments(cube[ring_mask((20, 25), *at, 9, 3)] if background else cube) for at in places]
    for name in names:
        absent, present = (
            np.array(
                [
                    score_pixel(name, pixels[at], target, *own, 8)
                    for at, own in zip(places, known, strict=True)
                ]
            ).round(9)
            for pixels in (cube, beta * cube + alpha * target)
        )
        expected = (present > np.sort(absent)[-26]).mean()
        assert 0.1 < expected < 0.99
        assert found["detection_rate"].sel(detector=name) == pytest.approx(expected, abs=0.005)
        assert found["auc"].sel(detector=name) == pytest.approx(auc(absent, present), abs=0.002)
    assert found["best_detector"] == found["detection_rate"].idxmax()
    assert (found["pd"].diff("pfa") >= 0).all() and (found["pd"].sel(pfa=1) == 1).all()


@pytest.mark.parametrize("name", BACKGROUNDS)
def test_an_implant_hides_the_signal_alone_and_blurs_into_the_mean(name):
    cube, spectra = scene_and_spectra(2)
    names, sensor = [one for one in TWELVE if one not in ("kelly", "acute", "spade")], Sensor(True, 0.6)
    plan = plan_detection(cube, spectra, detectors=names, nu=8, **BACKGROUNDS[name])
    found = build_result(plan, [(0, 1), (0.3, 0.5)], sensor).compute()
    (means, covariances), (mean, covariance, _) = statistics(cube, name), moments(cube)
    signal = np.linalg.eigh(covariance)[1][:, -3:]
    added = 0.3 * spectra[1] - 0.5 * (mean + (cube - mean) @ signal @ signal.T)
    neighbours = multiscale_statistics(cube, np.ones(cube.shape[:2], bool), 4, 11, 3)
    followed = neighbours.followed(0.3 * spectra[1] - 0.5 * mean)
    for at in [(0, 0), (6, 7), (12, 3)]:
        in_mean = followed * (name == "multiscale" and not found["quality"][at].item())
        spilled = in_mean * sensor.in_neighbours(*np.array(at)[:, None]) / 8
        seen = cube[at] + added[at], spectra[1], means[at] + spilled * added[at], covariances[at], 0, 8
        assert_scores(
            found["score"].values[1, :, 1][(..., *at)], [score_pixel(n, *seen) for n in names], 1e-4
        )
    assert_scores(found["score"][0], build_result(plan)["score"])


def test_the_blur_is_that_of_a_point_anywhere_in_its_pixel():
    offsets, grid = np.random.default_rng(0).uniform(-0.5, 0.5, (2, 20_000, 1, 1)), np.arange(-4, 5)
    image = np.exp(-((grid[:, None] - offsets[0]) ** 2 + (grid - offsets[1]) ** 2) / (2 * 0.6**2))
    image /= image[:, 4:5, 4:5]
    sensor, quantiles = Sensor(blur=0.6), [0.1, 0.5, 0.9]
    assert sensor.area == pytest.approx(image.sum(axis=(1, 2)).mean(), rel=0.01) and Sensor().area == 1
    np.testing.assert_allclose(
        np.quantile(sensor.in_neighbours(*np.indices((100, 100)).reshape(2, -1)), quantiles),
        np.quantile(image[:, 3:6, 3:6].sum(axis=(1, 2)) - 1, quantiles),
        rtol=0.02,
    )


@pytest.mark.parametrize(("background", "contrast"), [("global", 0.02), ("multiscale", 0.012)])
def test_targets_of_the_smallest_strength_are_found_when_they_are_really_there(background, contrast):
    rng, shape = np.random.default_rng(0), (120, 120, 40)
    covers = rng.uniform(0, 1, (5, 40))
    ground = (0.2 + 0.3 * ndimage.gaussian_filter(rng.normal(size=(120, 120, 5)), (2, 2, 0))) @ covers
    target, noise = covers.mean(axis=0) + contrast * rng.normal(size=40), 0.01 * rng.normal(size=shape)
    options, saved = (
        {"detectors": "ec-ftmf", "background": background},
        ecflow.statistics(ground + noise).compute(),
    )
    honest, paper = (
        ecflow.evaluate(
            ground + noise, target, alpha=0.5, pfa=0.01, wanted_pd=0.7, **options, **sensor
        ).squeeze()
        for sensor in ({}, {"keep_noise": False, "blur": 0})
    )
    assert honest["smallest_area"] > 1.5 * honest["smallest_alpha"]

    def found(alpha):
        shares, centres = np.zeros(shape[:2]), np.s_[4::15, 4::15]
        for row, column in np.ndindex(8, 8):
            offsets = np.arange(-1, 2) - rng.uniform(-0.5, 0.5, (2, 1))
            spot = np.outer(*np.exp(-(offsets**2) / 0.5))
            shares[15 * row + 3 :, 15 * column + 3 :][:3, :3] = alpha * spot / spot.max()
        cube = ground + shares[..., None] * (target - ground) + noise
        scores = ecflow.detect(cube, target, statistics=saved, **options).score.values[0, 0]
        return (scores[centres] > np.quantile(scores[shares == 0], 0.99)).mean()

    assert found(honest["smallest_alpha"].item()) == pytest.approx(0.7, abs=0.15)
    assert found(paper["smallest_alpha"].item()) < 0.5


def test_the_smallest_strength_is_that_of_theory():
    cube, target = np.random.default_rng(0).normal(size=(300, 300, 4)) + 5, np.array([40.0, 0, 0, 0])
    found = ecflow.evaluate(cube, target, alpha=0.05, beta=1, detectors=["amf", "rx"], pfa=1e-2).isel(
        target=0
    )
    assert found["detection_rate"][0] == pytest.approx(stats.norm.sf(stats.norm.isf(1e-2) - 2), abs=0.02)
    assert found["smallest_alpha"][0] == pytest.approx(
        (stats.norm.isf(1e-2) + stats.norm.ppf(0.9)) / 40, rel=0.02
    )
    assert found["smallest_alpha"][1] > found["smallest_alpha"][0] and found["best_detector"] == "amf"
    weak = ecflow.evaluate(cube[:50], target, alpha=0.01, beta=1, detectors="amf", sweep=[0.001, 0.002])
    assert np.isnan(weak["smallest_alpha"]).all()


def test_each_target_is_implanted_alone_whatever_the_chunks_or_scheduler(client):
    cube, target = make_cube(40, 50, 8)
    options = {"alpha": 0.3, "detectors": ["mf", "ec-ftmf"], "pfa": 1e-2, "sweep": [0.1, 0.5, 1]}
    both = ecflow.evaluate(
        xr.DataArray(cube, dims=("y", "x", "band")).chunk(y=13, x=20), [target[::-1], target], **options
    )
    alone = ecflow.evaluate(cube, target, **options)
    assert both.attrs["beta"] == 0.7 and both["sweep_beta"].values == pytest.approx([0.9, 0.5, 0])
    for name in ("pd", "auc", "sweep_pd"):
        np.testing.assert_allclose(both[name][:, 1], alone[name][:, 0], atol=1e-3)


@pytest.mark.parametrize("halo", [0, 2])
def test_truth_matches_a_plain_count(halo):
    rng = np.random.default_rng(halo)
    truth = rng.random((70, 80)) < 0.01
    truth[19:22, 29:32] = truth[0, 79] = truth[1, 0] = True
    scores = (rng.normal(size=truth.shape) + 1.5 * truth).astype("f4")
    scores[50:52, ::2] = np.nan
    truth[50:52] = False
    found = ecflow.evaluate(result_of(scores).chunk(y=20, x=30), truth=truth, halo=halo).isel(
        detector=0, target=0
    )

    best = ndimage.maximum_filter(np.nan_to_num(scores, nan=-99), 2 * halo + 1, mode="constant", cval=-99)
    absent = scores[~ndimage.maximum_filter(truth, 2 * halo + 1, mode="constant") & np.isfinite(scores)]
    labels, count = ndimage.label(truth, np.ones((3, 3)))
    expected = np.array([(absent > best[labels == n].max()).sum() for n in range(1, count + 1)])
    np.testing.assert_allclose(found["false_alarms"], expected, rtol=4e-4)
    assert found["object_pixels"].values.tolist() == np.bincount(labels.ravel())[1:].tolist()
    assert found["auc"] == pytest.approx(auc(absent, best[truth]), abs=1e-4)


def test_the_truth_may_be_a_path(tmp_path):
    scores = np.random.default_rng(0).normal(size=(40, 50))
    np.save(tmp_path / "truth.npy", scores > 2)
    found = ecflow.evaluate(result_of(scores), truth=tmp_path / "truth.npy", pfa=0.01)
    assert (
        found["auc"].item() == pytest.approx(1, abs=1e-4)
        and found["object_pixels"].sum() == (scores > 2).sum()
    )


def test_real_targets_are_not_false_alarms_among_implants():
    cube, target = planted_cube()
    truth = np.zeros(cube.shape[:2], bool)
    truth[tuple(np.transpose(list(PLANTED)))] = True
    options = {"alpha": 0.6, "detectors": "mf", "pfa": 1e-3, "sweep": False}
    found = ecflow.evaluate(cube, target, truth=truth, **options)
    assert found["detection_rate"] > 0.9 > 0.5 > ecflow.evaluate(cube, target, **options)["detection_rate"]
    assert found["truth_auc"] == pytest.approx(1) and not found["false_alarms"].any()


def test_a_gas_is_implanted_in_ppm_m(tmp_path):
    wavelengths, rng = np.linspace(2200, 2400, 12), np.random.default_rng(0)
    absorption = -1e-5 * (1 + np.cos(np.arange(12)))
    np.savetxt(tmp_path / "gas.txt", np.c_[np.arange(1, 13), wavelengths, 1e5 * absorption])
    scene = xr.DataArray(
        rng.normal(1, 0.01, (150, 150, 12)), {"wavelength": ("band", wavelengths)}, ("y", "x", "band")
    )
    found = ecflow.evaluate(
        scene, ecflow.gas_target(tmp_path / "gas.txt"), alpha=500, detectors="amf", pfa=1e-2
    )
    sigma = 0.01 / np.linalg.norm(absorption)
    assert found.attrs["beta"] == 1
    assert found["smallest_alpha"].item() == pytest.approx(3.608 * sigma, rel=0.04)


def test_muufl_has_the_known_false_alarms(data):
    path = data / "scenes" / "muufl_demo.mat"
    scene, target = (
        ecflow.open_scene(path, variable="hsi_sub"),
        ecflow.open_targets(path, variable="tgt_spectra"),
    )
    truth = ecflow.open_layer(path, variable="gtImg_sub")
    found = ecflow.evaluate(scene, target, truth=truth, halo=2, detectors="ace")
    assert found["false_alarms"].values.ravel().tolist() == [0, 0, 2]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "Give alpha"),
        *[({"alpha": 0.1, "blur": bad}, "blur") for bad in (-1, 2, np.nan)],
        *[({"alpha": bad}, "above 0") for bad in (0, -1, np.nan, [0.1, 0.2])],
        ({"alpha": 20}, "more than the pixel"),
        ({"alpha": 0.2, "beta": 1.5}, "from 0 to 1"),
        ({"alpha": 0.2, "sweep": [2]}, "up to 1"),
        ({"alpha": 0.2, "pfa": 2}, "between 0 and 1"),
        ({"alpha": 0.2, "halo": 2}, "truth mask"),
        ({"alpha": 0.2, "windw": 9}, "Did you mean 'window'"),
        ({"truth": np.ones((3, 3))}, "shape"),
        ({"truth": np.ones((20, 20)), "halo": 99}, "radius"),
    ],
)
def test_bad_options_are_refused_before_any_work(options, words, no_compute):
    with no_compute(), pytest.raises(ecflow.EcflowError, match=words):
        ecflow.evaluate(*make_cube(20, 20, 4), **options)


def test_what_only_the_data_can_show():
    cube, target = make_cube(20, 20, 4)
    for fill, words in ((0, "marks no pixel"), (1, "every scored pixel")):
        with pytest.raises(ecflow.EcflowError, match=words):
            ecflow.evaluate(cube, target, truth=np.full((20, 20), fill), detectors="mf")
    with pytest.warns(ecflow.EcflowWarning, match="under one in"):
        ecflow.evaluate(cube, target, alpha=0.2, pfa=1e-6, detectors="mf", sweep=False)


def test_the_command(cli, tmp_path):
    header, target = planted_file(tmp_path)
    np.savetxt(tmp_path / "t.csv", np.c_[np.linspace(450, 900, 20), target], delimiter=",")
    truth = np.zeros((48, 56), "u1")
    truth[10, 12] = 1
    np.save(tmp_path / "truth.npy", truth)
    outputs = [part for suffix in ("csv", "nc", "png") for part in ("-o", tmp_path / f"roc.{suffix}")]
    given = ["evaluate", header, tmp_path / "t.csv", "-d", "ace,ec-2spade", "--pfa", 0.01]
    done = cli(*given, "--alpha", 0.2, "--beta", 0.5, "--truth", tmp_path / "truth.npy", *outputs)
    assert done.status == 0 and "best detector is ec-2spade" in done.out and "False alarms above" in done.out
    saved = xr.load_dataset(tmp_path / "roc.nc")
    assert f"{saved['smallest_alpha'][1, 0].item():.3g}" in done.out
    np.testing.assert_allclose(pd.read_csv(tmp_path / "roc.csv")["pd"], saved["pd"].values.ravel())
    assert (tmp_path / "roc.png").read_bytes().startswith(b"\x89PNG")
    assert "already exists" in cli(*given, "--alpha", 0.2, *outputs).err
    assert cli(*given).status == 2
