"""`ecflow detect` and `ecflow statistics`, as a user runs them."""

import os

import numpy as np
import pytest
import scipy.io
from scipy import ndimage

import ecflow
from tests.reference import assert_scores, make_cube, with_wavelengths


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cube, target = make_cube(24, 20, 5)
    np.save("scene.npy", cube)
    np.save("tiny.npy", cube[:1, :4])
    for name, values in {
        "target": target,
        "short": target[:4],
        "zeros": 0 * target,
        "mean": cube.mean((0, 1)),
    }.items():
        np.savetxt(f"{name}.csv", values, "%.6g")
    (tmp_path / "cut.hdr").write_text(
        "ENVI\nsamples = 20\nlines = 24\nbands = 5\ndata type = 4\ninterleave = bip\n"
    )
    (tmp_path / "cut.img").write_bytes(bytes(100))
    return cube, np.loadtxt("target.csv")


def test_the_three_aircraft_stand_out(cli, data, tmp_path):
    scenes = data / "scenes"
    run = cli(
        "detect", scenes / "sandiego1.mat", scenes / "sandiego1_target.mat", "-o", tmp_path / "scores.zarr"
    )
    assert run.status == 0
    assert all(word in run.out for word in ("10,000 scored", "189 of 189", "ν", "Best pixels"))
    score = ecflow.open_scores(tmp_path / "scores.zarr")["score"][0, 0].values
    aircraft, count = ndimage.label(scipy.io.loadmat(scenes / "sandiego1.mat")["map"], np.ones((3, 3)))
    assert count == 3
    assert min(ndimage.maximum(score, aircraft, [1, 2, 3])) > np.quantile(score[aircraft == 0], 0.999)


def test_flags_mirror_the_python_options(cli, files):
    cube, target = files
    np.save("mask.npy", cube[..., 0] > 11)
    flags = "--background local --window 9 --guard 3 --step 3 --nu 5 --loading 0.01 --shrinkage 0.1 --no-alpha-floor"
    names = ["spade", "clairvoyant(alpha=0.2, beta=0.8)", "rx"]
    picks = ["-d", ",".join(names[:2]), "-d", "RX", "--mask", "mask.npy", "--target-pixel", "3,4"]
    assert cli("detect", "scene.npy", "target.csv", "-o", "s.zarr", *flags.split(), *picks).status == 0
    options = {
        "window": 9,
        "guard": 3,
        "step": 3,
        "nu": 5,
        "loading": 0.01,
        "shrinkage": 0.1,
        "alpha_floor": False,
    }
    expected = ecflow.detect(
        cube, [target, cube[3, 4]], detectors=names, background="local", mask=cube[..., 0] > 11, **options
    )
    assert_scores(ecflow.open_scores("s.zarr")["score"], expected["score"])


@pytest.mark.slow
def test_a_saved_background_on_a_running_cluster(cli, files, cluster):
    cube, target = files
    assert cli("statistics", "scene.npy", "-o", "background.zarr").status == 0
    arguments = "detect tiny.npy target.csv -d ace -o s.zarr --background background.zarr --scheduler"
    assert cli(*arguments.split(), cluster.scheduler_address).status == 0
    assert_scores(
        ecflow.open_scores("s.zarr")["score"],
        ecflow.detect(cube, target, detectors="ace")["score"][..., 0, :4],
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.hdr target.csv", "absent.hdr"),
        ("cut.hdr target.csv", "100 bytes"),
        ("scene.npy short.csv", "4 bands"),
        ("tiny.npy target.csv", "Too few valid pixels"),
        ("scene.npy target.csv --nu 2", "above 2"),
        ("scene.npy zeros.csv", "zero"),
        ("scene.npy mean.csv", "mean"),
        ("scene.npy target.csv -d acee", "Did you mean 'ace'"),
        ("scene.npy target.csv --background local --window 0", "window must be"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(cli, files, arguments, message):
    run = cli("detect", *arguments.split(), "-o", "s.zarr")
    assert run.status == 2
    assert message in run.err
    assert run.err.count("error:") == 1
    assert not os.path.exists("s.zarr")


def test_transforms_and_confusers_as_flags(cli, files):
    cube, target = files
    np.savetxt("roof.csv", target[::-1])
    steps = ["smooth(window=3, order=0)", "mnf(components=4)"]
    assert cli("statistics", "scene.npy", "-o", "b.zarr", "--transform", ",".join(steps)).status == 0
    arguments = "detect scene.npy target.csv -o s.zarr -d tcimf --confusers roof.csv --statistics b.zarr"
    assert "Give both the same transform" in cli(*arguments.split()).err
    assert cli(*arguments.split(), "--transform", steps[0], "--transform", steps[1]).status == 0
    expected = ecflow.detect(cube, target, detectors="tcimf", confusers=target[::-1], transform=steps)
    assert_scores(ecflow.open_scores("s.zarr")["score"], expected["score"])


def test_a_gas_is_sought_in_its_window(cli, files):
    wavelengths = np.arange(2200.0, 2450, 50)
    ecflow.convert(with_wavelengths(files[0], wavelengths), "scene.zarr")
    np.savetxt("ch4.txt", np.c_[wavelengths, [1, 2, 3, 2, 1]])
    arguments = "detect scene.zarr -o s.zarr --gas ch4.txt --gas-scale -1e-5 --gas-window"
    assert "one range of wavelengths" in cli(*arguments.split(), "2250").err
    assert cli(*arguments.split(), "2250-2350").status == 0
    assert ecflow.open_scores("s.zarr")["band_used"].values.tolist() == [False, True, True, True, False]
