"""An option is declared once, and all else follows. Warnings name the caller's line."""

import inspect
import json
import sys

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import ecflow
from ecflow import EcflowError, EcflowWarning
from ecflow.model.opening import GasOptions, SceneOptions, SpectraOptions
from ecflow.stages.detect.api import plan_detection
from ecflow.stages.detect.options import DetectOptions
from ecflow.stages.evaluate.options import EvaluateOptions
from ecflow.stages.find.options import FindOptions
from tests.reference import assert_scores, make_cube, with_wavelengths

WAVELENGTHS = np.arange(2200.0, 2400, 25)
KAPPA = -1e-5 * (1 + 0.8 * (-1) ** np.arange(8))


@pytest.fixture
def gas(tmp_path):
    np.savetxt(tmp_path / "ch4.txt", np.c_[WAVELENGTHS, KAPPA])
    return ecflow.gas_target(tmp_path / "ch4.txt")


@pytest.fixture
def plume():
    rng = np.random.default_rng(0)
    cube = rng.uniform(0.9, 1.1, (100, 12, 1)) + 0.001 * rng.normal(size=(100, 12, 8))
    cube[40:55, 3:9] *= np.exp(1000 * KAPPA)
    return with_wavelengths(da.from_array(cube), WAVELENGTHS)


@pytest.mark.parametrize(
    ("name", "options", "others"),
    [
        ("detect", DetectOptions, "scene targets"),
        ("find", FindOptions, "result"),
        ("evaluate", EvaluateOptions, "scene targets options"),
        ("open_scene", SceneOptions, "path chunks storage_options side_files stac_bands"),
        ("open_targets", SpectraOptions, "path storage_options groups"),
        ("gas_target", GasOptions, "path storage_options"),
    ],
)
def test_a_signature_has_the_fields_of_its_options(name, options, others):
    parameters = inspect.signature(getattr(ecflow, name)).parameters
    written = {key: parameter.default for key, parameter in parameters.items() if key not in others.split()}
    assert written == {key: field.default for key, field in options.declared().items()}


def test_each_option_changes_the_record_and_the_token(plume, gas):
    layer, solid = np.eye(100, 12, dtype=int), np.linspace(1, 2, 8)
    changes = [
        ({}, "detectors", "kelly"),
        ({}, "background", "columnwise"),
        ({}, "background", ecflow.statistics(plume)),
        ({"background": "local"}, "window", 9),
        ({"background": "local", "window": 9}, "guard", 1),
        ({"background": "local", "window": 9}, "step", 3),
        ({"background": "columnwise"}, "group", 2),
        ({"background": "classes", "classes": 2}, "classes", 3),
        ({"background": "classes", "classes": layer}, "classes", 1 - layer),
        ({"mask": layer}, "mask", 1 - layer),
        ({"exclude": layer}, "exclude", 1 - layer),
        ({"targets": solid, "detectors": "osp", "confusers": solid**2}, "confusers", solid**3),
        ({"targets": solid}, "transform", "smooth"),
        ({"targets": solid, "transform": lambda s: s + 1}, "transform", lambda s: s + 2),
        ({}, "statistics", ecflow.statistics(plume)),
        ({}, "bands", "2200-2300"),
        ({}, "nu", np.inf),
        ({}, "loading", 0.1),
        ({}, "shrinkage", 0.1),
        ({}, "alpha_floor", False),
        ({}, "albedo", True),
        ({}, "refits", 1),
        ({}, "sample", 0.5),
        ({}, "precision", "float32"),
        ({"background": "multiscale"}, "components", 3),
    ]
    for base, name, value in changes:
        base = {"targets": gas} | base
        before, again, after = (plan_detection(plume, **base | more) for more in ({}, {}, {name: value}))
        assert before.token == again.token != after.token, name
        assert json.dumps(before.record, allow_nan=False) != json.dumps(after.record, allow_nan=False), name
    of_others = {"window", "guard", "step", "components", "group", "classes"}
    assert DetectOptions.declared().keys() - plan_detection(plume, gas).record.keys() == of_others


def test_numpy_scalars_serve_as_plain_values(plume, gas):
    options = {
        "background": "local",
        "window": 9,
        "guard": 3,
        "step": 1,
        "nu": 6,
        "loading": 0.25,
        "refits": 1,
    }
    options |= {"shrinkage": 0.5, "alpha_floor": False, "albedo": True, "detectors": "amf"}
    expected = ecflow.detect(plume, gas, **options).attrs["settings"]
    for wrap in (lambda value: np.array(value)[()], np.array, xr.DataArray):
        wrapped = {name: wrap(value) for name, value in options.items()}
        assert ecflow.detect(plume, gas, **wrapped).attrs["settings"] == expected
    for background, name in (("classes", "classes"), ("columnwise", "group")):
        result = ecflow.detect(plume, gas, background=background, **{name: np.uint8(2)})
        assert json.loads(result.attrs["settings"])[name] == 2
    assert FindOptions(pfa=np.float32(0.5), min_pixels=np.int16(2)).arguments() == {
        "pfa": 0.5,
        "min_pixels": 2,
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"refits": 1.5}, "whole number"),
        ({"refits": True}, "whole number"),
        ({"refits": 11}, "at most 10"),
        ({"refits": 10**400}, "whole number"),
        ({"loading": np.nan}, "loading must be"),
        ({"loading": "0.1"}, "loading must be"),
        ({"albedo": "false"}, "True or False"),
        ({"statistics": 3}, "Dataset from statistics"),
        ({"background": "a.zarr", "statistics": "b.zarr"}, "Pass one"),
        ({"background": "a.zarr", "refits": 1}, "cannot use a passed one"),
        ({"refit": 1}, "Did you mean 'refits'"),
    ],
)
def test_a_bad_value_is_refused(options, message):
    with pytest.raises(EcflowError, match=message):
        DetectOptions.of(options)


@pytest.mark.parametrize("background", ["global", "columnwise"])
def test_refits_are_made_with_passed_statistics_too(plume, gas, background):
    known = ecflow.statistics(plume).compute()
    plain, refitted, spared = (
        ecflow.detect(plume, gas, background=background, **options).compute()
        for options in ({}, {"refits": 2}, {"refits": 2, "statistics": known})
    )
    for name in ("score", "alpha", "count", "nu"):
        assert_scores(spared[name], refitted[name])
    assert spared["count"] < plain["count"] - 80


def test_a_gas_takes_no_transform(plume, gas):
    with pytest.raises(EcflowError, match="not for gases"):
        ecflow.detect(plume, gas, transform="smooth")


def test_a_path_opens_into_what_it_holds(tmp_path):
    cube, target = make_cube(12, 12, 4)
    mask, confuser = cube[..., 0] > 11, target[::-1]
    np.save(tmp_path / "mask.npy", mask)
    np.savetxt(tmp_path / "confuser.csv", confuser)
    ecflow.write(ecflow.statistics(cube, mask=tmp_path / "mask.npy"), tmp_path / "b.zarr")
    paths = {"mask": "mask.npy", "confusers": "confuser.csv", "statistics": "b.zarr"}
    found = ecflow.detect(
        cube, target, detectors="tcimf", **{key: tmp_path / name for key, name in paths.items()}
    )
    assert_scores(
        found["score"], ecflow.detect(cube, target, detectors="tcimf", mask=mask, confusers=confuser)["score"]
    )


@pytest.mark.parametrize("scheduler", ["sync", "threads"])
def test_warnings_point_at_the_callers_line(scheduler):
    cube, target = make_cube(16, 16, 4)
    cube[..., 2] = 1
    with pytest.warns(EcflowWarning) as caught, dask.config.set(scheduler=scheduler):
        line = sys._getframe().f_lineno
        result = xr.DataArray(cube).ecflow.detect(target, detectors="ace", background="semi-local")
        result.compute()
    found = [(str(warning.message)[:9], warning.filename, warning.lineno) for warning in caught]
    assert found == [("No window", __file__, line + 1), ("Dropped 1", __file__, line + 2)]
