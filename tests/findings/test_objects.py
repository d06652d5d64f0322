import dask
import numpy as np
import pandas as pd
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import ecflow
from tests.findings.scenes import PLANTED, TilesScored, planted_cube, planted_file, result_of

COLUMNS = "target,detector,row,col,x,y,lon,lat,pixels,score,pfa,alpha,beta,extrapolated"


def labelled(scores, threshold):
    labels, count = ndimage.label(scores >= threshold, np.ones((3, 3)))
    peaks = (np.where(labels == n, scores, -np.inf).argmax() for n in range(1, count + 1))
    return sorted((*np.unravel_index(at, scores.shape), (labels == labels.flat[at]).sum()) for at in peaks)


@given(st.integers(9, 70), st.integers(9, 80), st.sampled_from([0.1, 0.55, 0.6, 0.8]), st.integers(0, 99))
def test_objects_are_those_of_labelling_the_whole_map(rows, columns, threshold, seed):
    # Rounding makes ties, and the lower thresholds pass more pixels than one read keeps.
    scores = np.random.default_rng(seed).random((70, 80)).round(2).astype("f4")
    scores[seed % 70] = np.nan
    found = ecflow.find(result_of(scores).chunk(y=rows, x=columns), threshold=threshold)
    assert sorted(map(tuple, found[["row", "col", "pixels"]].to_numpy())) == labelled(scores, threshold)
    assert (found["alpha"] == found["row"] * 80 + found["col"] + 1).all()


def test_objects_join_at_chunk_corners_but_not_around_the_edge():
    scores = np.zeros((8, 8))
    scores[3, 3] = scores[4, 4] = scores[0, 7] = scores[1, 0] = 1
    found = ecflow.find(result_of(scores).chunk(y=4, x=4), threshold=1)
    assert found["pixels"].tolist() == [1, 1, 2]
    assert ecflow.find(result_of(scores), threshold=1, min_pixels=2)["row"].tolist() == [3]


@pytest.mark.parametrize("pfa", [1e-4, 0.05])
def test_no_chunking_changes_the_table(pfa):
    result = result_of(np.random.default_rng(0).standard_t(8, (200, 300)))
    whole = ecflow.find(result, pfa=pfa)
    assert len(whole)
    for chunks in ({"y": 7}, {"y": 64, "x": 50}):
        pd.testing.assert_frame_equal(ecflow.find(result.chunk(chunks), pfa=pfa), whole, check_exact=True)


def test_lazy_computed_and_reopened_results_agree(tmp_path):
    header, target = planted_file(tmp_path)
    result = ecflow.detect(ecflow.open_scene(header), target, detectors=["ec-ftmf", "ace"])
    with TilesScored() as tiles:
        found = ecflow.find(result)
    assert tiles.count == result["score"].data.npartitions
    assert ",".join(found.columns) == COLUMNS
    assert list(zip(found["row"], found["col"], strict=True)) == list(PLANTED)
    np.testing.assert_allclose(found["alpha"], list(PLANTED.values()), atol=0.1)
    assert (found["x"][0], found["y"][0]) == (500_000 + 12.5 * 30, 4_100_000 - 10.5 * 30)
    to_degrees = pyproj.Transformer.from_crs(32611, 4326, always_xy=True)
    np.testing.assert_allclose(to_degrees.transform(found["x"], found["y"]), found[["lon", "lat"]].T)

    ecflow.write(result, tmp_path / "s.zarr")
    stored = ecflow.open_scores(tmp_path / "s.zarr")
    for same in (
        stored,
        stored.compute(),
        stored.isel(detector=0, target=0),
        stored.transpose("x", "y", ...),
    ):
        pd.testing.assert_frame_equal(ecflow.find(same), found)
    corner = ecflow.find(stored.isel(y=slice(5, 40), x=slice(3, None)))
    assert corner[["row", "col"]].to_numpy().tolist() == [[5, 9], [25, 38]]
    np.testing.assert_allclose(corner[["x", "y"]], found[["x", "y"]][:2])
    assert ecflow.find(stored["score"])["score"].tolist() == found["score"].tolist()
    empty = ecflow.find(stored, threshold=1e9)
    assert empty.empty and (empty.dtypes == found.dtypes).all()


def test_on_a_cluster(client):
    result = result_of(np.random.default_rng(0).normal(size=(90, 90))).chunk(y=40)
    for options in ({"pfa": 1e-3}, {"threshold": 0.3}):
        with dask.config.set(scheduler="synchronous"):
            expected = ecflow.find(result, **options)
        pd.testing.assert_frame_equal(ecflow.find(result, **options), expected)


def test_detectors_and_targets_are_chosen_by_name():
    cube, target = planted_cube()
    result = ecflow.detect(
        cube, [target, target[::-1]], detectors=["auto", "clairvoyant(alpha=0.7, beta=0.3)"]
    ).compute()
    assert set(ecflow.find(result)["detector"]) == {"auto"}
    assert set(ecflow.find(result)["member"]) <= {"sub-pixel", "robust-mf"}
    assert set(ecflow.find(result, detector="Clairvoyant")["member"]) == {""}
    every = ecflow.find(result, detector="all", pfa=1e-2)
    assert len(every.attrs["calibration"]) == 4 and every["pfa"].is_monotonic_increasing
    second = result["target"].values[1]
    assert set(ecflow.find(result, target=second, pfa=1e-2)["target"]) == {second}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        *[({"pfa": bad}, "between 0 and 1") for bad in (0, 1, -1, np.nan, "1e-5", None)],
        ({"threshold": np.nan}, "finite score"),
        ({"min_pixels": 0}, "1 or more"),
        ({"detector": "mein"}, "Did you mean 'mine'"),
        ({"target": []}, "No target was named"),
    ],
)
def test_bad_options_are_refused_before_any_work(options, words, no_compute):
    with no_compute(), pytest.raises(ecflow.EcflowError, match=words):
        ecflow.find(result_of(np.zeros((9, 9))).chunk(), **options)


def test_what_is_not_a_map_is_refused():
    result = result_of(np.zeros((9, 9)))
    for wrong in ("scores.zarr", result.drop_vars("score"), result.isel(y=0), result.isel(x=slice(0, 0))):
        with pytest.raises(ecflow.EcflowError):
            ecflow.find(wrong)


def test_a_high_score_with_none_of_the_target_is_not_listed(data):
    spectra = ecflow.open_targets(data / "hysu/DLR_HySU_SVC_ASCII.txt", scale=1e-4)
    hits = ecflow.find(ecflow.detect(data / "hysu/Full.tif", spectra, detectors="ec-2spade"))
    assert len(hits) >= 5 and (hits["alpha"] > 0).all()
