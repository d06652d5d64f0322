import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from ecflow.stages.evaluate.paper import check_claims, detection_rates, simulate

# Detection rates at 1e-3 for β = 0.3 to 1, in Figures 1 and 2, from a separate simulation of 2e6 pairs.
KNOWN = {
    "amf": "0 0 0 .01 .04 .12 .28 .46  0 0 .04 .27 .62 .84 .93 .97",
    "ec-amf": "0 0 0 .04 .19 .39 .55 .64  0 .05 .45 .77 .89 .93 .95 .96",
    "ftmf": "0 .02 .13 .32 .46 .53 .54 .52  .98 .95 .81 .44 .11 .02 0 0",
    "ec-ftmf": "0 .02 .20 .44 .56 .57 .53 .45  .99 .96 .85 .54 .19 .04 .01 0",
    "2spade": ".98 .90 .67 .42 .28 .25 .31 .41  .94 .84 .74 .72 .77 .85 .91 .95",
    "ec-2spade": ".99 .94 .79 .59 .45 .39 .39 .43  .97 .91 .85 .82 .83 .85 .87 .89",
    "2spade, printed": ".97 .83 .52 .27 .16 .15 .21 .31  .91 .75 .63 .61 .68 .78 .87 .93",
    "ec-2spade, printed": ".99 .93 .76 .55 .40 .34 .35 .38  .97 .90 .83 .80 .81 .83 .86 .88",
    "clairvoyant": "1 .98 .90 .76 .63 .57 .59 .64  .99 .97 .94 .93 .93 .95 .96 .97",
}


@pytest.fixture(scope="module")
def curves():
    return simulate(600_000, trials=1)


@pytest.mark.slow
def test_the_known_detection_rates(curves):
    for name, known in KNOWN.items():
        found = detection_rates(curves).sel(detector=name).values.ravel()
        np.testing.assert_allclose(found, np.array(known.split(), float), atol=0.035, err_msg=name)


def test_only_the_general_trend_fails_and_the_checks_can_fail(curves):
    assert all("harder" in claim.claim for claim in check_claims(curves) if not claim.holds)
    upside_down = curves.assign(pd=1 - curves["pd"])
    assert sum(not claim.holds for claim in check_claims(upside_down)) > 8


def test_a_seed_gives_the_same_curves_on_any_scheduler():
    with dask.config.set(scheduler="synchronous"):
        first = simulate(2000, 2, seed=5)
    xr.testing.assert_identical(simulate(2000, 2, seed=5), first)
    assert not first["pd"].isel(trial=0).equals(first["pd"].isel(trial=1))


@pytest.mark.slow
def test_the_command(cli, tmp_path):
    done = cli("paper", "-o", tmp_path, "--pairs", "5e3", "--trials", 1)
    assert done.status == 0 and "EC-2SPADE is never the worst" in done.out
    assert pd.read_csv(tmp_path / "detection_rates.csv").shape == (18, 10)
    assert (tmp_path / "figure2.png").read_bytes().startswith(b"\x89PNG")
    assert "already exists" in cli("paper", "-o", tmp_path).err
    assert "whole number" in cli("paper", "-o", tmp_path / "other", "--pairs", "nan").err
