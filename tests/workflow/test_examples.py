"""The workflows and catalogs that ship, run as they are."""

import json
import re
import shutil
import subprocess
import sys

import pandas as pd
import pystac
import pystac.validation
import pytest

import ecflow
from ecflow.workflow.sources import stac
from tests.workflow.helpers import ROOT
from workflows.make_archive import PLUME

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    for name in ("workflows", "catalogs"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("archive", "results"))
    subprocess.run([sys.executable, "workflows/make_archive.py"], cwd=folder, check=True)
    return folder / "workflows"


def assert_finds_what_was_planted(examples, status, count):
    assert (status.done, status.failed) == (count, 0)
    with open_table(status) as stream:
        found = pd.read_parquet(stream)
    truth = pd.read_csv(examples / "archive" / "truth.csv")
    truth = truth[truth["scene"].isin(status.table()["scene"])]
    places = ["scene", "row", "col"]
    assert sorted(found[places].values.tolist()) == sorted(truth[places].values.tolist())
    assert len(truth) >= 2


def open_table(status):
    fs, path = status.output.child("detections.parquet").filesystem
    return fs.open(path)


@pytest.mark.parametrize(
    ("name", "count"),
    [("stac", 3), ("local-windows", 3), pytest.param("laptop", 6, marks=pytest.mark.slow)],
)
def test_on_this_machine(examples, name, count):
    assert_finds_what_was_planted(examples, ecflow.run_workflow(examples / f"{name}.yaml"), count)


def test_slurm(examples, slurm):
    assert_finds_what_was_planted(examples, ecflow.run_workflow(examples / "slurm.yaml"), 6)
    logs = "".join(log.read_text() for log in examples.glob("results/slurm/logs/*"))
    assert set(re.findall(r"(?:tcp|tls)://[\d.]+", logs)) == {"tls://127.0.0.1"}
    assert not slurm()


def test_s3(examples, s3_server, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3_server.endpoint)
    subprocess.run([sys.executable, examples / "make_archive.py", "s3://ecflow-example/archive"], check=True)
    assert_finds_what_was_planted(examples, ecflow.run_workflow(examples / "s3.yaml"), 6)


def test_methane(examples, cluster):
    status = ecflow.run_workflow(examples / "methane.yaml", scheduler=cluster.scheduler_address)
    found = pd.read_parquet(examples / "results" / "methane" / "detections.parquet")
    best = found.iloc[0]
    assert (status.done, best["scene"][-1]) == (2, "1")
    assert (best["row"], best["col"]) == pytest.approx(PLUME[:2], abs=1)
    assert best["alpha"] == pytest.approx(PLUME[2], abs=3 * float(best["alpha_error"]))
    assert best["lat"] == pytest.approx(32 - 0.00054 * (best["row"] + 0.5))
    assert 0 < best["alpha_error"] < PLUME[2] / 5


def test_the_catalogs_are_valid_and_name_the_example_scenes(examples):
    catalogs = examples.parent / "catalogs"
    items = [
        item.to_dict() for item in pystac.Catalog.from_file(catalogs / "example/catalog.json").get_items()
    ]
    items += json.loads((catalogs / "orbital-items.json").read_text())["features"]
    for item in items:
        # The schemas of extensions would be fetched.
        pystac.validation.validate_dict(item, extensions=[])
    for name, count in (("example/catalog.json", 6), ("orbital-items.json", 3)):
        scenes = list(stac.read_scenes(str(catalogs / name), stac.Selection()))
        assert len(scenes) == count
        for scene in scenes:
            assert ecflow.open_scene(scene.location).attrs["time"] == scene.time
