"""Results that were reduced, or that lack what `detect` records."""

import json

import numpy as np
import pandas as pd
import pytest
import rasterio

import ecflow
from ecflow.model.detections import COLUMN_TYPES
from tests.findings.scenes import PLANTED, planted_file


@pytest.fixture
def result(tmp_path):
    header, target = planted_file(tmp_path)
    return ecflow.detect(
        ecflow.open_scene(header), [target, target[::-1]], detectors=["ec-ftmf", "ace"]
    ).compute()


@pytest.mark.parametrize("dims", [["target"], ["detector"], ["detector", "target"]])
def test_stored_scores_that_were_reduced_are_found_exported_and_reported(result, tmp_path, dims):
    reduced = result["score"].max(dims)
    ecflow.write(result.assign(score=reduced), tmp_path / "s.zarr")
    stored = ecflow.open_scores(tmp_path / "s.zarr")
    first = reduced.values.reshape(-1, 48, 56)[0]

    table = ecflow.find(stored, pfa=1e-4)
    best = table.head(len(PLANTED))
    assert set(zip(best["row"], best["col"], strict=True)) == set(PLANTED)
    np.testing.assert_array_equal(best["score"], first[best["row"], best["col"]])
    assert (table[dims] == "unnamed").all(axis=None) and table["alpha"].isna().all()

    with rasterio.open(ecflow.export(stored, tmp_path / "maps")[0]) as tiff:
        assert tiff.descriptions == ("score", "quality")
        np.testing.assert_array_equal(tiff.read(1), first)
    ecflow.write_report(stored, tmp_path / "r.html", top=1)
    assert '"chip":[' in (tmp_path / "r.html").read_text()


def test_a_reduction_over_one_target_keeps_its_name_and_estimates(result):
    one = result.isel(target=[0])
    pd.testing.assert_frame_equal(ecflow.find(one.assign(score=one["score"].max("target"))), ecflow.find(one))


def test_the_columns_have_their_declared_types(result):
    table = ecflow.find(result)
    assert table.dtypes.to_dict() == {name: pd.Series(dtype=COLUMN_TYPES[name]).dtype for name in table}


def test_the_tail_prior_is_the_stored_one_or_else_the_recipes(result):
    def threshold(name, settings):
        renamed = (
            result.assign_coords(detector=[name, "ace"])
            .drop_attrs()
            .assign_attrs(settings=json.dumps(settings))
        )
        return ecflow.find(renamed).attrs["calibration"][0]["threshold"]

    declared = {"follows_scene": True}
    assert (
        threshold("amf", {})
        == threshold("mine", {"tail_priors": {"mine": declared}})
        != threshold("mine", {})
    )
    heavy = {"centre": 0.3, "scale": 0.001, "freedom": 100}
    assert threshold("amf", {"tail_priors": {"amf": heavy}}) > threshold("amf", {})


@pytest.mark.parametrize("settings", ["{", "[1]", 3, pytest.param("[" * 100_000, id="deep")])
def test_settings_that_cannot_be_read_are_ignored_with_a_warning(result, settings):
    with pytest.warns(ecflow.EcflowWarning, match="'settings' is not the JSON object"):
        table = ecflow.find(result.assign_attrs(settings=settings))
    pd.testing.assert_frame_equal(table, ecflow.find(result))
