"""`sample` and `precision`, and the batches of a giant scene."""

import dask
import numpy as np
import pytest
from dask.callbacks import Callback
from scipy import io

import ecflow
from ecflow import EcflowError, EcflowWarning
from ecflow.graph import tasks
from ecflow.readers.arrays.source import CubeSource
from tests.identify.world import busy_scene, listed, spectra
from tests.readers import products
from tests.reference import TWELVE, make_cube, moments

CUBE, TARGET = make_cube(90, 40, 8)


@pytest.mark.parametrize("tile", [(90, 40), (7, 13)])
@pytest.mark.parametrize("stored", [False, True])
def test_a_sample_is_the_same_rows_whatever_holds_the_scene(tmp_path, stored, tile):
    cube, mask = CUBE.astype("f4"), np.indices((90, 40)).sum(axis=0) % 7 == 0
    scene = ecflow.open_scene(products.envi(tmp_path / "scene", cube), chunks=(*tile, -1)) if stored else cube
    with dask.config.set({"ecflow.tile": tile}):
        result = ecflow.detect(scene, TARGET, detectors="rx", sample=0.2, mask=mask).compute()
    rows = result["row_sampled"].values
    assert rows.sum() == 18 and np.diff(np.flatnonzero(rows)).max() <= 8
    mean, covariance, count = moments(cube[rows[:, None] & ~mask])
    assert int(result["count"]) == count
    distances = np.einsum("yxa,ab,yxb->yx", cube - mean, np.linalg.inv(covariance), cube - mean)
    np.testing.assert_allclose(result["score"][0, 0], np.where(mask, np.nan, distances), rtol=1e-5)


def test_only_the_sampled_rows_are_read(tmp_path, monkeypatch):
    scene, rows, read = ecflow.open_scene(products.envi(tmp_path / "scene", CUBE)), [], CubeSource.read

    def watched(source, down, *rest):
        rows.extend(range(down.start, down.stop))
        return read(source, down, *rest)

    monkeypatch.setattr(CubeSource, "read", watched)
    result = ecflow.detect(scene, TARGET, sample=0.2)
    result["mean"].compute()
    assert sorted(rows) == np.flatnonzero(result["row_sampled"]).tolist()


def test_a_wild_pixel_outside_the_sample_is_still_found():
    cube = CUBE.copy()
    row = np.flatnonzero(~ecflow.detect(cube, sample=0.2)["row_sampled"].values)[3]
    cube[row, 5, 2] = 1e12
    with pytest.warns(EcflowWarning, match="flag 128"):
        result = ecflow.detect(cube, sample=0.2).compute()
    assert np.argwhere(result["quality"].values == 128).tolist() == [[row, 5]]


def test_too_small_a_sample_is_raised_or_named():
    with pytest.warns(EcflowWarning, match="raised to 0.056"):
        assert int(ecflow.detect(CUBE, sample=0.001)["count"]) >= 25 * 8
    with pytest.warns(EcflowWarning, match="Raise sample"):
        ecflow.detect(CUBE, sample=0.1, mask=np.indices((90, 40))[1] > 5).compute()
    with pytest.raises(EcflowError, match="sample has no effect"):
        ecflow.detect(CUBE, sample=0.5, statistics=ecflow.statistics(CUBE))


@pytest.mark.parametrize("background", ["semi-local", "multiscale", "columnwise"])
def test_a_background_of_its_own_still_sees_every_pixel(background):
    options = {"detectors": "ace", "background": background}
    sampled, whole = (ecflow.detect(CUBE, TARGET, sample=share, **options)["score"] for share in (0.5, None))
    assert np.corrcoef(sampled.values.ravel(), whole.values.ravel())[0, 1] > 0.98


def test_a_sampled_search_lists_the_same_objects():
    assert listed(ecflow.search(busy_scene(), spectra(), sample=0.4), "target", "pixels") == listed(
        ecflow.search(busy_scene(), spectra()), "target", "pixels"
    )


def test_float32_is_near_float64_for_every_detector():
    single, double = (
        ecflow.detect(CUBE, [TARGET, TARGET + 1], detectors=TWELVE, precision=precision)["score"]
        for precision in ("float32", "float64")
    )
    errors = (abs(single - double).max(["y", "x"]) / double.std(["y", "x"])).values
    assert errors.min() > 0 and errors.max() < 1e-2


def test_float32_gives_way_where_it_would_be_wrong():
    cube = CUBE.copy()
    cube[..., 1] = cube[..., 0] + 1e-5 * cube[..., 1]
    with pytest.warns(EcflowWarning, match="computed in float64"):
        found = ecflow.detect(cube, TARGET, precision="float32")["score"].values
    np.testing.assert_array_equal(found, ecflow.detect(cube, TARGET)["score"])
    with pytest.warns(EcflowWarning, match="which the semi-local background needs"):
        ecflow.detect(CUBE, TARGET, precision="float32", background="semi-local")


def exact_ace(pixels, targets):
    mean, covariance, _ = moments(pixels)
    white_pixels, white_targets = (
        np.linalg.solve(np.linalg.cholesky(covariance), (rows - mean).T) for rows in (pixels, targets)
    )
    lengths = np.outer(np.linalg.norm(white_targets, axis=0), np.linalg.norm(white_pixels, axis=0))
    return white_targets.T @ white_pixels / lengths


def ace_error(cube, detectors):
    """The worst, as a share of the tolerance. The targets are pixels, so that scores reach 1."""
    pixels = cube.reshape(-1, cube.shape[2]).astype(float)
    targets = pixels[np.argsort(pixels.sum(axis=1))[[0, 100, -100, -1]]]
    found = ecflow.detect(cube, targets, detectors=detectors)["score"].values[0].reshape(4, -1)
    expected = exact_ace(pixels, targets)
    return (abs(found - expected) / (1e-5 * (1 + abs(expected)))).max()


@pytest.mark.parametrize("name", ["sandiego2", "abu_beach2", "abu_airport1", "hydice_urban"])
def test_ace_alone_keeps_its_tolerance_on_real_scenes(data, name):
    assert ace_error(io.loadmat(data / "scenes" / f"{name}.mat")["data"], ["ace"]) < 0.3


@pytest.mark.parametrize(
    ("noise", "scale", "detectors", "is_rough"),
    [
        (1e-2, 1, ["ace"], True),
        (1e-2, 1, ["ace", "mf"], True),
        (1e-2, 1, ["ace", "rx"], False),
        (1e-3, 1, ["ace"], False),
        (1e-2, 1e-42, ["ace"], False),
    ],
)
def test_ace_whitens_in_float32_only_where_that_is_harmless(noise, scale, detectors, is_rough):
    rng = np.random.default_rng(0)
    cube = rng.standard_normal((60, 50, 3)) @ rng.random((3, 40)) + noise * rng.standard_normal((60, 50, 40))
    error = ace_error(scale * (10 + cube), detectors)
    # Storing an exact score as float32 uses 0.002 of the tolerance.
    assert 0.004 < error < 0.5 if is_rough else error < 0.004


def tasks_to_write(store):
    keys = []
    with dask.config.set({"ecflow.tile": (3, 4)}), Callback(pretask=lambda key, *_: keys.append(key)):
        ecflow.write(ecflow.detect(CUBE, TARGET, detectors="ec-2spade"), store)
    return len(keys)


@pytest.mark.slow
def test_a_tile_costs_few_tasks_and_batches_change_no_bit(tmp_path, monkeypatch):
    tiles = 30 * 10
    assert tasks_to_write(tmp_path / "one.zarr") < 3 * tiles
    monkeypatch.setattr(tasks, "FEWEST_TASKS", 10)
    assert tasks_to_write(tmp_path / "batched.zarr") < tiles / 2
    assert ecflow.open_scores(tmp_path / "one.zarr").identical(ecflow.open_scores(tmp_path / "batched.zarr"))


def test_a_larger_cluster_gets_more_tasks(client, monkeypatch):
    assert tasks.tiles_a_task(4095) == 1 and tasks.tiles_a_task(25_000) == 16
    monkeypatch.setattr(client, "nthreads", lambda: {"worker": 1000})
    assert tasks.tiles_a_task(25_000) == 4
