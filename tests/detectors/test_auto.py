import json
import pickle

import dask.array as da
import numpy as np
import pytest
from scipy import io, ndimage, optimize, stats

import ecflow
from benchmarks import detection
from ecflow.detectors.auto import MEMBERS, VERSION
from tests.detectors.known_law import KnownLaw, detection_rate
from tests.reference import make_cube, moments

NEW = ["auto", "robust-mf", "quiet-ftmf", "np-amf", "full-pixel", "penalized", "bayes", "fusion"]


def land(shape=(48, 50, 12), seed=0):
    """A cube of three covers whose noise grows with their brightness, and two targets."""
    rng = np.random.default_rng(seed)
    covers = rng.uniform(0.8, 1.2, (3, shape[2])) * [[0.1], [0.3], [0.6]]
    cube = covers[rng.choice(3, shape[:2], p=[0.5, 0.3, 0.2])] * rng.uniform(0.9, 1.1, (*shape[:2], 1))
    return cube + 0.02 * cube * rng.standard_normal(shape), rng.uniform(0.2, 0.5, (2, shape[2]))


def implant(law, alpha, beta, share=0.005, count=20_000):
    pixels, present = law.draw(count), law.rng.random(count) < share
    pixels[present] = beta * pixels[present] + alpha * law.target
    return pixels, present


def rates(pixels, target, present, detectors):
    scores = ecflow.detect(pixels[None], target, detectors=detectors).score.values[:, 0, 0]
    return [detection_rate(one, present) for one in scores]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("background", "least"),
    [("global", [[0.6, 0.68, 0.83], [0, 0, 0]]), ("multiscale", [[0.57, 0.85, 0.88], [0.25, 0.88, 0]])],
)
def test_real_scenes(data, background, least):
    if not detection.scene_file(data / "scenes", detection.SCENES[-1]).exists():
        pytest.skip("the folder `field` does not lie beside the real data")
    found = detection.measure(data / "scenes", ["auto", "ace"], [7], background=background)
    assert (found.mean(axis=2) >= least).all(), found.mean(axis=2)
    auto, ace = found[:, detection.PROTOCOLS.index("Faint")]
    assert (auto >= 0.7 * ace).all(), auto / ace


@pytest.mark.parametrize("scene", ["abu_urban1", "abu_beach4_pavia", "belcher_gf5"])
def test_real_objects_stand_out_enough_for_find(data, scene):
    stored = io.loadmat(data / "scenes" / f"{scene}.mat")
    cube, truth = stored["data"], stored["map"] > 0
    hits = ecflow.find(ecflow.detect(cube, cube[truth].mean(axis=0), detectors="auto"), pfa=1e-4)
    objects, count = ndimage.label(truth, np.ones((3, 3)))
    assert len(set(objects[hits.row, hits.col]) - {0}) > count / 2


def false_alarms_on_muufl(folder, detectors):
    """For each detector, the pixels outside the halos that score above each target's best pixel."""
    stored = io.loadmat(folder / "muufl_demo.mat")
    objects, count = ndimage.label(stored["gtImg_sub"] > 0)
    halos = [ndimage.binary_dilation(objects == label + 1, np.ones((5, 5))) for label in range(count)]
    scores = ecflow.detect(stored["hsi_sub"], stored["tgt_spectra"].ravel(), detectors=detectors).score.values
    outside = ~np.any(halos, axis=0)
    return [sorted(int((s[outside] > np.nanmax(s[halo])).sum()) for halo in halos) for s in scores[:, 0]]


def test_muufl_which_had_no_part_in_the_recipe(data):
    ace, auto = false_alarms_on_muufl(data / "scenes", ["ace", "auto"])
    assert ace == [0, 0, 2]
    assert sum(auto) <= sum(ace)


@pytest.mark.parametrize(
    ("bands", "nu", "brightness", "contrast", "alpha", "beta"),
    [
        (10, 10, 6, 20, 0.2, 0.4),
        (10, 10, 6, 7, 0.6, 0.4),
        (5, np.inf, 5, 8, 0.5, 0.5),
        (50, 8, 0, 40, 0.1, 1),
    ],
)
def test_keeps_up_with_the_paper_on_its_law_when_the_noise_is_kept(
    bands, nu, brightness, contrast, alpha, beta
):
    law = KnownLaw.make(bands, nu, brightness, contrast)
    pixels, present = implant(law, 0, 1, count=40_000)
    pixels[present] += alpha * law.target - (1 - beta) * law.mean
    auto, *named = rates(pixels, law.target, present, ["auto", "ec-2spade", "ec-ftmf"])
    assert auto > max(named) - 0.15 > 0.3


def plain_fine(cube, target):
    """`fine` under the global background, as its module defines it, with a solver for the constraints."""
    pixels = cube.reshape(-1, cube.shape[2])
    mean, covariance, count = moments(pixels)
    variances, axes = (part[..., ::-1] for part in np.linalg.eigh(covariance))
    u, s, m = (rows @ axes / np.sqrt(variances) for rows in (pixels - mean, target - mean, mean))

    def across(rows, *directions):
        return rows - rows @ np.linalg.pinv(np.array(directions)) @ np.array(directions)

    def misfit(*directions):
        return np.array([optimize.nnls(np.transpose(directions), row)[1] ** 2 for row in u])

    rest = across(u, s, m)
    alike = rest[np.argsort(-u @ across(s, m))[: round(0.02 * count)]]
    spreads, directions = (part[..., -8:] for part in np.linalg.eigh(alike.T @ alike / len(alike)))
    energy = ((rest**2).sum(axis=1) + 8) / (len(mean) + 8)
    lookalike = (rest @ directions) ** 2 @ spreads / (len(mean) + 8)
    ground = ((across(u[:, :10], s[:10], m[:10]) ** 2).sum(axis=1) + 8) / 16
    shade = np.maximum(-u @ m, 0) ** 2 / (m @ m)
    sigmas = np.sqrt(np.maximum(misfit(-m) - misfit(s, -m), 0))
    return sigmas / np.sqrt((energy + lookalike) * ground) * (1 + shade / (shade + 64 * energy))


@pytest.mark.parametrize("contrast", [0.01, 0.03, 1])
def test_is_its_formula(contrast):
    cube, targets = land((50, 50, 44))
    target = cube.mean(axis=(0, 1)) + contrast * (targets[0] - 0.35)
    cube[3, ::5] += np.linspace(0.05, 0.9, 10)[:, None] * (target - cube[3, ::5])
    cube[5, ::5] = 0.3 * target + np.linspace(0.1, 0.7, 10)[:, None] * cube[5, ::5]
    cube[0, 0] = target
    result = ecflow.detect(cube, target, detectors=["auto", "robust-mf", "ace"]).compute()
    (auto, robust, ace), fine = result.score.values.reshape(3, -1), plain_fine(cube, target)
    abundance = np.maximum(robust, 0) / np.clip(robust[0], 3.6, 30)
    ceiling = abundance**0.25 * np.maximum(np.sqrt(44) * ace, 3.6)
    broad = np.minimum(robust * abundance, ceiling)
    seen = fine > 1e-3
    np.testing.assert_allclose(auto[seen], np.maximum(fine, broad)[seen], rtol=1e-4, atol=1e-4)
    assert (auto[~seen] <= broad[~seen] + 2e-3).all() and 0.3 < seen.mean() < 0.7
    np.testing.assert_array_equal(result.member.values[0].ravel()[seen], (broad > fine)[seen])


def test_neither_quiet_nor_shade_is_evidence_without_the_target():
    law = KnownLaw.make(60, 10, brightness=40, contrast=20)
    pixels = law.draw(5000)
    pixels[:50] = law.mean + 0.3 * (pixels[:50] - law.mean)
    pixels[50:100] -= 0.4 * law.mean
    auto, ec_2spade = ecflow.detect(pixels[None], law.target).score.values[:, 0, 0]
    passed = [scores[:100] > np.quantile(scores[100:], 0.999) for scores in (auto, ec_2spade)]
    assert not passed[0][:50].any() and passed[0][50:].mean() < 0.2 < 0.9 < passed[1][50:].mean()


@pytest.mark.parametrize("share", [0.02, 0.05, 0.2])
def test_a_common_target_is_still_found(share):
    law = KnownLaw.make(30, 12, brightness=50, contrast=20)
    pixels, present = implant(law, 0, 1, share, 8000)
    pixels[present] += law.target - law.mean
    assert min(rates(pixels, law.target, present, ["auto", "robust-mf"])) > 0.95


def test_is_the_default_and_records_its_recipe_and_member():
    cube, targets = land()
    cube[0, 0] = np.nan
    cube[5, 5], cube[9, 9] = targets[0], 0.3 * cube[9, 9] + 0.05 * targets[0]
    result = ecflow.detect(cube, targets).compute()
    assert list(result.detector.values) == ["auto", "ec-2spade"]
    assert json.loads(result.attrs["settings"])["recipe_versions"] == {"auto": VERSION}
    assert json.loads(result.member.attrs["members"]) == {"auto": list(MEMBERS)}
    auto = result.isel(detector=0, target=0)
    assert auto.member[0, 0] == -1
    assert auto.score[5, 5] == auto.score.max()
    assert auto.alpha[5, 5] == pytest.approx(1, abs=1e-3)


def test_estimates_the_fraction_with_and_without_shade():
    law = KnownLaw.make(30, 30, brightness=100, contrast=100)
    pixels = law.draw(3000)
    pixels[0], pixels[1] = 0.8 * pixels[0] + 0.2 * law.target, 0.5 * pixels[1] + 0.2 * law.target
    found = ecflow.detect(pixels[None], law.target, detectors="auto").compute()
    np.testing.assert_allclose(found.alpha.values.ravel()[:2], 0.2, atol=0.03)
    np.testing.assert_allclose(found.beta.values.ravel()[:2], [0.8, 0.5], atol=0.04)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"background": "semi-local", "window": 9, "guard": 3},
        {"background": "local", "window": 15, "guard": 3},
        {"background": "multiscale"},
        {"background": "columnwise", "group": 5},
        {"background": "classes", "classes": 3},
    ],
    ids=lambda options: options.get("background", "global"),
)
@pytest.mark.slow
def test_every_background_and_any_chunking(options, no_compute):
    cube, targets = land()
    cube[20, 30] = 0.7 * targets[1] + 0.3 * cube[20, 30]
    with no_compute():
        chunked = ecflow.detect(da.from_array(cube, (17, 23, 5)), targets, detectors=NEW, **options)
    whole = ecflow.detect(cube, targets, detectors=NEW, **options).score.values
    tolerance = 1e-3 if options.get("background") == "local" else 1e-5
    np.testing.assert_allclose(chunked.score, whole, rtol=tolerance, atol=tolerance, equal_nan=False)
    assert whole[0, 1, 20, 30] == whole[0, 1].max()


def test_a_target_scores_alike_alone_and_in_a_library_and_in_any_unit():
    cube, targets = land()
    together = ecflow.detect(cube, targets, detectors=NEW).score[:, 1]
    alone = ecflow.detect(10_000 * cube, 10_000 * targets[1], detectors=NEW).score[:, 0]
    np.testing.assert_allclose(alone, together, rtol=1e-3, atol=1e-3)


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::ecflow.EcflowWarning")
@pytest.mark.parametrize("case", ["one band", "tiny", "thin", "integers", "repeats", "singular", "one pixel"])
def test_awkward_scenes_give_finite_scores(case):
    (cube, targets), options = land((16, 16, 1 if case == "one band" else 12)), {}
    cube[1, 1], cube[2, 2] = targets[0], 0.5 * targets[0]
    if case == "tiny":
        cube = cube[:4, :4]
    elif case == "thin":
        cube, options = cube[:2, :3], {"loading": 1e-3}
    elif case == "integers":
        cube, targets = (cube * 300 - 100).astype(np.int8), targets * 300 - 100
    elif case == "repeats":
        cube[2:] = cube[0, 0]
    elif case == "singular":
        cube[..., 3] = cube[..., 4]
    elif case == "one pixel":
        cube, options = cube[:1, :1], {"background": ecflow.statistics(cube)}
    assert np.isfinite(ecflow.detect(cube, targets, detectors=NEW, **options).score).all()


def test_scores_neither_tie_nor_saturate():
    cube, targets = land()
    cube[0, :4] = cube[0, 0] + np.array([[0.3], [3], [30], [300]]) * targets[0]
    exclude = np.zeros(cube.shape[:2], bool)
    exclude[0] = True
    scores = ecflow.detect(cube, targets[0], detectors="auto", exclude=exclude).score.values[0, 0]
    assert (np.diff(scores[0, :4]) > 0.5).all()
    top = np.sort(scores.ravel())[-scores.size // 5 :]
    assert len(np.unique(top)) > 0.99 * len(top)


def test_robust_mf_with_one_class_is_a_loaded_filter_on_square_roots():
    cube, targets = land()
    pixels, offset = cube.reshape(-1, 12), 0.2 * cube.mean()
    roots, target = np.sqrt(pixels + offset), np.sqrt(targets[0] + offset)
    power = roots.mean(axis=0) ** 2
    load = 0.01 * np.diag(power) * np.mean(roots.var(axis=0) / power)

    def matched(kept):
        return roots @ np.linalg.solve(np.cov(kept.T, ddof=0) + load, target - kept.mean(axis=0))

    first = matched(roots)
    second = matched(roots[first <= np.quantile(first, 0.97)])
    expected = (
        (second - np.median(second)) / (np.quantile(second, 0.95) - np.median(second)) * stats.norm.ppf(0.95)
    )
    found = ecflow.detect(cube, targets[0], detectors="robust-mf(classes=1, loading=0.01, leave_out=0.03)")
    np.testing.assert_allclose(found.score.values.ravel(), expected, atol=1e-4)


def test_quiet_ftmf_rewards_damped_noise_and_favours_dark_cover_less_than_ftmf():
    cube, targets = land((60, 60, 100))
    target = cube.mean(axis=(0, 1)) + 0.1 * (targets[0] - 0.35)
    dark = cube.mean(axis=2) < 0.2
    # The same step towards the target, with the noise damped in one row and kept in the next.
    flat = cube[0].mean(axis=1, keepdims=True)
    cube[:2] = 0.7 * cube[0] + 0.3 * target
    cube[1] += 0.02 * flat * np.sqrt(1 - 0.7**2) * np.random.default_rng(1).standard_normal(cube[1].shape)
    exclude = np.indices(dark.shape)[0] < 2
    found = ecflow.detect(cube, target, detectors=["quiet-ftmf", "ftmf"], exclude=exclude)
    quiet, plain = found.score.values[:, 0]
    assert np.median(quiet[0] - quiet[1]) > 3
    in_dark = [dark[2:][one[2:] > np.quantile(one[2:], 0.98)].mean() for one in (quiet, plain)]
    assert in_dark[0] < in_dark[1] - 0.15


def test_a_result_with_fitted_detectors_pickles():
    result = ecflow.detect(*land((12, 12, 5)), detectors=NEW)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).score, result.score)


@pytest.mark.parametrize(
    "text",
    [
        *("penalized(sigma=0)", "penalized(sigma='a')", "full-pixel(spread=-1)", "np-amf(kernels=1e9)"),
        *("robust-mf(classes=2.5)", "robust-mf(leave_out=1)", "bayes(points=[])", "bayes(points=(0.2, 0.8))"),
        *("bayes(points=[(0.2, 0.8, 0)])", "fusion(points=[(0, 1)])", "fusion(points=[(0.2, 1.5)])"),
        *("ec-ftmf(noise=1.5)", "spade(noise='auto')"),
    ],
)
def test_bad_parameters_are_refused_at_the_call(text):
    with pytest.raises(ecflow.EcflowError, match="must be"):
        ecflow.detect(*land((12, 12, 5)), detectors=text)


@pytest.mark.parametrize("seed", range(6))
def test_find_lists_next_to_nothing_in_a_small_scene_without_targets(seed):
    cube, target = make_cube(48, 40, 24, seed)
    assert len(ecflow.find(ecflow.detect(cube, target, detectors="auto").compute(), pfa=1e-6)) <= 1
