import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, stats

import ecflow
from tests.findings.scenes import result_of
from tests.reference import TWELVE

DETECTORS = [*TWELVE, "auto", "clairvoyant(alpha=0.2, beta=0.8)", "full-pixel", "robust-mf", "quiet-ftmf"]


def t_scene(side, bands, nu, seed=0):
    rng = np.random.default_rng(seed)
    cube = (
        rng.standard_normal((side, side, bands)) * np.sqrt((nu - 2) / rng.chisquare(nu, (side, side, 1))) + 2
    )
    return cube, 2 + 20 * np.eye(bands)[0]


def uneven_scene(side: int, bands: int, nu: float, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Patches of water, plants and soil under varying light, with t noise that grows with the brightness."""
    rng, along = np.random.default_rng(seed), np.linspace(0, 1, bands)
    covers = np.array([0.06 - 0.05 * along, 0.08 + 0.4 / (1 + np.exp(14 - 40 * along)), 0.2 + 0.3 * along])
    fields = ndimage.gaussian_filter(rng.standard_normal((side, side, 3)), (7, 7, 0))
    shares = np.exp(3 * fields / fields.std())
    ground = shares / shares.sum(axis=2, keepdims=True) @ covers * rng.lognormal(0, 0.08, (side, side, 1))
    spread = 0.015 * ground.mean(axis=2, keepdims=True) * np.sqrt(nu / rng.chisquare(nu, (side, side, 1)))
    return (ground + spread * rng.standard_normal(ground.shape)).astype("f4"), 0.3 + 0.12 * np.sin(11 * along)


def threshold_of(scores, pfa):
    return ecflow.find(result_of(scores), pfa=pfa).attrs["calibration"][0]["threshold"]


@pytest.mark.parametrize(("bands", "nu"), [(10, 10), (24, 6)])
def test_the_rate_delivered_on_a_t_background_is_within_twice_that_asked(bands, nu):
    found = ecflow.find(
        ecflow.detect(*t_scene(700, bands, nu), detectors=DETECTORS), pfa=1e-4, detector="all"
    )
    delivered = found.groupby("detector")["pixels"].sum() / 49
    assert len(delivered) == len(DETECTORS)
    assert delivered.between(0.5, 2).all(), delivered


@pytest.mark.parametrize("background", ["global", "multiscale"])
@pytest.mark.slow
def test_auto_delivers_its_rate_on_an_uneven_background(background):
    result = ecflow.detect(*uneven_scene(500, 24, 8), detectors="auto", background=background).compute()
    for pfa in (1e-3, 1e-4):
        assert 0.5 < ecflow.find(result, pfa=pfa)["pixels"].sum() / (pfa * 500**2) < 2


@pytest.mark.parametrize(
    "law", [stats.norm(), stats.t(10), stats.expon(), stats.chi2(200), stats.beta(20, 20, -1, 2)]
)
@pytest.mark.slow
def test_small_scenes_deliver_the_rate_of_a_known_law_and_often_find_nothing(law):
    scenes = law.rvs((20, 100, 100), random_state=0)
    assert 0.5 < np.mean([law.sf(threshold_of(scores, 1e-4)) for scores in scenes]) / 1e-4 < 2
    assert sum(len(ecflow.find(result_of(scores), pfa=1e-6)) for scores in scenes) <= 2


@pytest.mark.parametrize("side", [60, 100, 400])
@pytest.mark.parametrize("sigmas", [5, 8, 1000])
def test_300_targets_do_not_raise_the_threshold(side, sigmas):
    thresholds = []
    for seed in range(5):
        scores = np.random.default_rng(seed).normal(size=(side, side))
        scores.flat[:300] += sigmas
        thresholds.append(threshold_of(scores, 1e-4))
    # A quantile would give 6.5 or more.
    assert np.median(thresholds) == pytest.approx(stats.norm.isf(1e-4), abs=0.45)


def test_300_implants_are_found_as_well_as_by_the_true_threshold():
    # The top of a large scene holds the targets and gives the statistics. The rest shows the true threshold.
    cube, target = t_scene(520, 30, 12)
    implanted = np.s_[:20:2, :60:2]
    cube[implanted] += 0.45 * (target - cube[implanted])
    detectors = ["auto", "mf", "ace", "ftmf", "ec-ftmf", "ec-2spade"]
    result = ecflow.detect(
        cube, target, detectors=detectors, background=ecflow.statistics(cube[:24])
    ).compute()
    for name, found in ecflow.find(result.isel(y=slice(24)), pfa=1e-4, detector="all").groupby("detector"):
        scores = result["score"].sel(detector=name).values[0]
        true = (found["row"] < 20) & (found["row"] % 2 == 0) & (found["col"] < 60) & (found["col"] % 2 == 0)
        possible = (scores[implanted] > np.quantile(scores[24:], 1 - 1e-4)).sum()
        assert possible > 250 and true.sum() >= 0.95 * possible and (~true).sum() <= 8, name


def test_the_scale_of_the_scores_and_duplicate_pixels_do_not_matter():
    scores = np.random.default_rng(1).standard_t(12, (100, 100))
    usual = threshold_of(scores, 1e-4)
    assert threshold_of(scores * 1e6, 1e-4) / 1e6 == pytest.approx(usual, rel=0.05)
    assert threshold_of(scores * 1e-6, 1e-4) * 1e6 == pytest.approx(usual, rel=0.05)
    assert threshold_of(np.vstack([scores, scores[:22]]), 1e-4) == pytest.approx(usual, rel=0.1)


@pytest.mark.parametrize("side", [40, 100, 500])
@pytest.mark.parametrize("offset", [-5000, -40, 1, 10, 40, 300, 5000])
def test_an_offset_hardly_moves_the_threshold(side, offset):
    scores = np.random.default_rng(2).normal(size=(side, side))
    assert threshold_of(scores + offset, 1e-4) - offset == pytest.approx(threshold_of(scores, 1e-4), abs=0.3)


def test_vast_scores_keep_their_order_and_are_marked_extrapolated():
    scores = np.random.default_rng(0).normal(size=(100, 100))
    scores[0, :12:2] = [np.inf, 1e30, 1e9, 1e4, 101, 100]
    found = ecflow.find(result_of(scores), pfa=1e-2)
    assert found["col"][:6].tolist() == [0, 2, 4, 6, 8, 10]
    assert found["pfa"][0] > 0 and (np.diff(found["pfa"][:7]) > 0).all()
    assert (found["extrapolated"] == (found["pfa"] < 1e-4)).all() and not found["extrapolated"].all()
    assert not found.attrs["calibration"][0]["extrapolated"]
    assert ecflow.find(result_of(scores), pfa=1e-30).attrs["calibration"][0]["extrapolated"]


def test_the_pfa_of_a_plain_threshold_is_that_of_the_same_fit():
    result = result_of(np.random.default_rng(0).normal(size=(100, 100)))
    asked = ecflow.find(result, pfa=1e-3)
    plain = ecflow.find(result, threshold=asked.attrs["calibration"][0]["threshold"])
    assert plain["pfa"].tolist() == asked["pfa"].tolist() and asked["pfa"].max() <= 1e-3
    assert plain.attrs["calibration"][0]["pfa"] == pytest.approx(1e-3)


@pytest.mark.parametrize("floor", [0, 1, -7.5])
@pytest.mark.parametrize("positive", [0, 5, 100, 3000])
def test_scores_that_mostly_lie_at_a_floor(positive, floor):
    scores = np.zeros((100, 100))
    scores.flat[:positive] = np.random.default_rng(0).chisquare(1, positive) / 2
    scores += floor
    scores[90, 90] = 80
    assert ecflow.find(result_of(scores), pfa=1e-6)["score"].tolist() == [80]
    assert ecflow.find(result_of(scores), pfa=0.9)["pixels"].sum() <= positive + 1


def test_auto_finds_nothing_in_small_clean_scenes():
    scenes = (ecflow.detect(*t_scene(44, 24, 10, seed), detectors="auto") for seed in range(4))
    assert sum(len(ecflow.find(result, pfa=1e-6)) for result in scenes) == 0


def test_targets_that_all_score_alike_are_not_a_floor():
    scores = np.random.default_rng(0).normal(0, 0.1, (80, 80))
    scores[:5] = 1
    assert ecflow.find(result_of(scores), pfa=1e-6)["pixels"].tolist() == [400]


def test_scores_without_a_tail_say_so():
    for scores, words in ((np.arange(20.0).reshape(4, 5), "too few"), (np.ones((30, 30)), "all alike")):
        with pytest.raises(ecflow.EcflowError, match=words):
            ecflow.find(result_of(scores))
        assert ecflow.find(result_of(scores), threshold=1)["pfa"].isna().tolist() == [True]
    with pytest.warns(ecflow.EcflowWarning, match="No pixel has a score"):
        assert ecflow.find(result_of(np.full((30, 30), np.nan))).empty


@pytest.mark.filterwarnings("error")
def test_any_scores_give_a_rising_curve():
    rng = np.random.default_rng(0)
    for pixels in (50, 51, 90, 400, 9000):
        for draw in (
            rng.standard_cauchy,
            rng.random,
            lambda n: rng.integers(0, 9, n),
            lambda n: -rng.pareto(1, n),
        ):
            scores = draw(pixels)[None]
            thresholds = [threshold_of(scores, pfa) for pfa in (0.5, 1e-2, 1e-5, 1e-20)]
            assert np.isfinite(thresholds).all() and (np.diff(thresholds) >= 0).all()
            assert ecflow.find(result_of(scores), pfa=0.3)["pfa"].between(0, 0.3, "right").all()


def test_the_three_aircraft_of_san_diego(data):
    scene = ecflow.open_scene(data / "scenes" / "sandiego1.mat")
    truth = ecflow.open_layer(data / "scenes" / "sandiego1.mat", variable="map").values > 0
    found = ecflow.find(ecflow.detect(scene, ecflow.target_from_scene(scene, region=truth), detectors="ace"))
    assert truth[found["row"], found["col"]].all()
    assert len({(row // 15, col // 20) for row, col in found[["row", "col"]].to_numpy()}) >= 3


def test_false_alarms_are_counted_over_all_maps_together():
    scores = np.random.default_rng(5).normal(size=(2, 20, 100, 100)).astype("f4")
    scores[:, 0, :50] = np.nan
    names = {"detector": ["a", "b"], "target": [f"t{n}" for n in range(20)]}
    result = xr.Dataset({"score": (("detector", "target", "y", "x"), scores)}, names)
    found = ecflow.find(result, detector="all", false_alarms=200)
    assert [one["expected_false_alarms"] for one in found.attrs["calibration"]] == pytest.approx([5] * 40)
    assert 150 < found["pixels"].sum() < 260
    with pytest.raises(ecflow.EcflowError, match="only one"):
        ecflow.find(result, false_alarms=1, pfa=1e-3)
