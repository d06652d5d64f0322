import inspect
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import ecflow
import ecflow.accessor
from ecflow.model.result import Result
from ecflow.report import score_maps
from ecflow.stages import pictures
from tests.findings.scenes import PLANTED, TilesScored, planted_cube, planted_file, result_of
from tests.readers import products


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def opened(tmp_path):
    header, target = planted_file(tmp_path)
    scene = ecflow.open_scene(header, chunks={"y": 11})
    return (
        scene,
        target,
        scene.ecflow.detect(target, detectors=["ec-ftmf", "ace"]).assign_coords(target=["$a^$"]),
    )


def lines(ax):
    ax.figure.canvas.draw()
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_it_forwards_to_the_public_functions(opened, tmp_path):
    scene, target, result = opened
    xr.testing.assert_allclose(scene["cube"].ecflow.statistics()["mean"], ecflow.statistics(scene)["mean"])
    np.testing.assert_array_equal(scene.ecflow.target_from_scene(pixel=(1, 2))[0], planted_cube()[0][1, 2])
    assert scene.ecflow.local_statistics(window=9, guard=3).sizes["y"] == 48
    scene.ecflow.convert(tmp_path / "cube.zarr")
    assert ecflow.open_scene(tmp_path / "cube.zarr")["cube"].shape == (48, 56, 20)
    result.ecflow.write(tmp_path / "s.zarr")
    stored = ecflow.open_scores(tmp_path / "s.zarr")
    assert stored.ecflow.find().equals(ecflow.find(result))
    assert len(stored.ecflow.export(tmp_path / "maps")) == 4
    curves = scene.ecflow.evaluate(target, alpha=0.3, detectors=["ace", "mf"], sweep=False)
    np.testing.assert_array_equal(lines(curves.ecflow.plot_roc())["mf"][:, 1], curves["pd"][1, 0])
    assert list(lines(curves.sel(detector="ace").ecflow.plot_roc())) == ["ace"]


def test_the_score_map_marks_its_detections_from_one_detection(opened):
    with TilesScored() as tiles:
        ax = opened[2].ecflow.plot_scores()
    ax.figure.canvas.draw()
    assert tiles.count == opened[2]["score"].data.npartitions
    assert [(row, col) for col, row in ax.collections[0].get_offsets()] == list(PLANTED)


def test_a_large_map_keeps_its_peaks_and_the_colours_their_places(opened, monkeypatch):
    monkeypatch.setattr(pictures, "LONGEST_SIDE", 12)
    scores = np.random.default_rng(0).normal(size=(50, 60)).astype("f4")
    pooled = score_maps.pooled_scores(Result.of(result_of(scores).chunk(y=3, x=17))).compute()[0, 0]
    np.testing.assert_array_equal(pooled, scores.reshape(10, 5, 12, 5).max(axis=(1, 3)))
    scene = opened[0]
    for same in (scene, scene * 1, scene["cube"].compute()):
        ax = same.ecflow.plot_rgb()
        assert ax.get_title() == "True colour: 639, 545 and 450 nm" and ax.get_xlim() == (-0.5, 55.5)
        red, seen = planted_cube()[0][::5, ::5, 8], ax.images[0].get_array()[..., 0]
        assert np.corrcoef(red.ravel(), seen.ravel())[0, 1] > 0.97


def test_a_spectrum_has_the_detectors_own_mixture(opened):
    scene, target, result = opened
    spectra, fitted = map(lines, result.ecflow.plot_spectrum(30, 41))
    alpha, beta = (float(result[name][0, 0, 30, 41]) for name in ("alpha", "beta"))
    np.testing.assert_array_equal(spectra["pixel"][:, 1], planted_cube()[0][30, 41])
    np.testing.assert_allclose(fitted[r"\$a^\$"][:, 1], (beta - 1) * spectra["ground"][:, 1] + alpha * target)
    assert list(lines(scene.ecflow.plot_spectrum(0, 0)[0])) == ["ground", "pixel"]


def test_of_a_library_a_spectrum_is_fitted_with_the_likeliest_and_names_it(opened):
    scene, target, _ = opened
    result = scene.ecflow.detect([target[::-1], target]).assign_coords(target=["absent", "there"])
    left, right = result.ecflow.plot_spectrum(30, 41)
    assert "there" in lines(left) and "α = 0.8" in right.get_title("left")
    assert "absent" in lines(result.ecflow.plot_spectrum(30, 41, target="absent")[0])
    pytest.importorskip("anywidget")
    assert "there, α = 0.9" in result.ecflow.explore().get_state()["_detail"]["message"]


def test_the_tail_is_drawn_against_both_laws():
    rng = np.random.default_rng(0)
    cube = rng.normal(size=(120, 120, 8)) * np.sqrt(4 / rng.chisquare(6, (120, 120, 1)))
    drawn = lines(ecflow.detect(cube, np.ones(8), detectors="amf", nu=6).ecflow.plot_tail())
    at = {
        name: np.interp(-np.log(1e-3), -np.log(drawn[name][:, 1]), drawn[name][:, 0])
        for name in ("Gaussian", "t, ν = 6", "fitted tail")
    }
    assert at == pytest.approx({"Gaussian": 3.09, "t, ν = 6": 4.25, "fitted tail": 4.25}, rel=0.1)


def test_a_plot_of_the_wrong_thing_says_so(opened):
    scene, target, result = opened
    from_memory = ecflow.detect(planted_cube()[0], target, detectors="mf")
    for attempt, words in (
        (scene.ecflow.plot_scores, "variable 'score'"),
        (result.ecflow.plot_roc, "from evaluate"),
        (lambda: result.ecflow.plot_spectrum(48, 0), "not one of the 48 × 56"),
        (lambda: result.ecflow.plot_tail(detector="all"), "one detector"),
        (lambda: scene.ecflow.plot_rgb(rgb="red"), "three wavelengths"),
        (from_memory.ecflow.plot_rgb, "scene="),
    ):
        with pytest.raises(ecflow.EcflowError, match=words):
            attempt()


@pytest.mark.parametrize("write", [lambda folder, cube: planted_file(folder)[0], products.emit])
def test_xarray_opens_a_scene_lazily(tmp_path, write, no_compute):
    cube, target = planted_cube()
    path = write(tmp_path, cube)
    with no_compute():
        plain, chunked = (
            xr.open_dataset(path, engine="ecflow"),
            xr.open_dataset(path, engine="ecflow", chunks={}),
        )
    expected = ecflow.open_scene(path)
    assert not plain["cube"].variable._in_memory and chunked["cube"].chunks == expected["cube"].chunks
    np.testing.assert_array_equal(plain["cube"][[3, 1], ::-2, 4], cube[[3, 1], ::-2, 4])
    for same in (plain, chunked):
        found = same.ecflow.detect(target, detectors="mf").ecflow.find()
        assert found[["row", "lon"]].equals(
            ecflow.find(ecflow.detect(expected, target, detectors="mf"))[["row", "lon"]]
        )
        xr.testing.assert_identical(same, expected)
    assert "fwhm" not in xr.open_dataset(path, engine="ecflow", drop_variables="fwhm")


def test_xarray_takes_every_option_of_open_scene(monkeypatch):
    names = inspect.signature(ecflow.open_scene).parameters.keys() - {"path", "chunks"}
    options = {name: f"the {name}" for name in names}
    monkeypatch.setattr("ecflow.readers.open_scene", lambda path, **given: xr.Dataset(attrs=given))
    assert xr.open_dataset("scene.hdr", engine="ecflow", **options).attrs == options


def test_importing_loads_nothing_heavy():
    code = "import sys, xarray; had = set(sys.modules)\n"
    code += "import ecflow.accessor, ecflow.backend; print(*set(sys.modules) - had)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert {name.partition(".")[0] for name in loaded} - sys.stdlib_module_names == {"ecflow"}
