"""A store that the release marked as wrong in scale says so wherever its scores go."""

import numpy as np
import pytest

import ecflow
from ecflow import EcflowWarning
from ecflow.model.mismatch import mismatch_of
from tests.readers import products

pytestmark = pytest.mark.filterwarnings("ignore::ecflow.EcflowWarning")
CENTRES = np.linspace(450, 900, 12)
WRONG = "not on the scale"
GOOD = 0.3 + 0.2 * np.sin(CENTRES / 40)


def reflectance():
    cube = np.random.default_rng(0).normal(0.3, 0.01, (30, 32, len(CENTRES)))
    cube[7, 9] = GOOD
    return cube.astype("f4")


def as_released(scene, scales):
    result = ecflow.detect(scene, np.outer(scales, GOOD), detectors="ace", rescale=False)
    return result.assign(mismatch=("target", np.not_equal(scales, 1).astype("u1")))


def test_a_store_keeps_the_warning_and_each_reader_repeats_it(cli, tmp_path):
    header = f"wavelength units = nm\nwavelength = {products.braces(CENTRES)}\n"
    scene = products.envi(tmp_path / "scene", reflectance(), extra=header)
    ecflow.write(as_released(scene, [10_000]), tmp_path / "s.zarr")
    stored = ecflow.open_scores(tmp_path / "s.zarr")
    assert WRONG in stored.attrs["warning"]
    info = cli("info", tmp_path / "s.zarr").out
    assert WRONG in info.splitlines()[1] and "tail_priors" not in info
    for step in (ecflow.find, ecflow.identify):
        with pytest.warns(EcflowWarning, match=WRONG):
            assert step(stored).attrs["mismatch"] == {
                "message": stored.attrs["warning"],
                "targets": ["target"],
            }
    for part in (
        stored.isel(target=0),
        stored.assign(score=stored["score"].max("target")),
        stored[["score"]],
    ):
        assert WRONG in ecflow.find(part).attrs["mismatch"]["message"]


def test_sound_scores_carry_no_warning(tmp_path):
    ecflow.write(as_released(reflectance(), [1]), tmp_path / "s.zarr")
    stored = ecflow.open_scores(tmp_path / "s.zarr")
    assert "warning" not in stored.attrs and "mismatch" not in ecflow.find(stored).attrs


@pytest.mark.parametrize(("scales", "wrong"), [((1, 1, 100), ["c"]), ((1, 100, 100), ["a", "b", "c"])])
def test_a_few_wrong_spectra_leave_the_others_trusted(scales, wrong):
    result = as_released(reflectance(), scales).assign_coords(target=list("abc"))
    assert mismatch_of(result)["targets"] == wrong
