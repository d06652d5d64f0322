"""The real command gives the objects that Python gives, whatever the scene, the library and the cluster."""

import subprocess

import geopandas
import numpy as np
import pandas as pd
import pytest
import yaml

import ecflow
from benchmarks import real_data
from tests.plumes import scenes as gas
from tests.workflow.helpers import ECFLOW
from workflows.make_archive import write_envi

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::ecflow.EcflowWarning")]
IMPLANTED = "Alunite AL706*"
LIBRARIES = {1: [IMPLANTED], 20: [IMPLANTED, "Talc*", "Dickite*"], 400: ["A*", "B*"]}
# The scene of many tiles is large enough for a run to spread it over its workers.
SIZES = {"small": [1], "many tiles": [14], "archive": [1, 1, 1]}


def write_ground(folder, name, side, seed):
    """Potsdam's tiles, shuffled, in a square of `side` of them, with one object."""
    town, rng = real_data.potsdam(), np.random.default_rng(seed)
    nm = town["wavelength"].values
    tiles = (
        town.values.reshape(-1, 32, town.shape[1] // 32, 32, len(nm))
        .swapaxes(1, 2)
        .reshape(-1, 32, 32, len(nm))
    )
    tiles = tiles[np.isfinite(tiles).all(axis=(1, 2, 3))].astype("f4")
    side = max(side, 2)
    cube = np.block([[[tile] for tile in rng.choice(tiles, side)] for _ in range(side)])
    cube += 5e-4 * rng.standard_normal(cube.shape, "f4")
    cube[20, 30 + seed] += 0.4 * (real_data.usgs("Alunite AL706", nm) - cube[20, 30 + seed])
    write_envi(folder / name, cube, nm, "2024-05-01", (480_000 + 20_000 * seed, 4_150_000))


def write_plume(folder, name, side, seed):
    shape = (80 * side, 80 * side)
    gas.write_envi(folder / name, gas.radiance(gas.plume(shape, (20, 30 + seed), 3000), seed=seed))


@pytest.mark.parametrize("sought", [*LIBRARIES, "gas"])
@pytest.mark.parametrize("scenes", SIZES)
def test_threads_and_processes_give_the_objects_of_python(data, cluster, tmp_path, scenes, sought):
    (folder := tmp_path / "scenes").mkdir()
    for seed, side in enumerate(SIZES[scenes]):
        (write_plume if sought == "gas" else write_ground)(folder, f"s{seed}", side, seed)
    headers = sorted(folder.glob("*.hdr"))
    assert (ecflow.open_scene(headers[0])["cube"].data.npartitions >= 4) == (scenes == "many tiles")
    if sought == "gas":
        flags, targets = ["--gas", gas.write_table(tmp_path)], gas.methane(tmp_path)
    else:
        library = data / "spectra" / "usgs_s07_av95.hdr"
        flags = ["-t", library, *(f"--target-name={name}" for name in LIBRARIES[sought])]
        targets = ecflow.open_targets(library, names=LIBRARIES[sought])
        assert sought <= len(targets) <= 2 * sought
    expected = pd.concat([ecflow.search(header, targets) for header in headers]).sort_values("id")
    assert len(expected) >= len(headers)

    search = [
        "search",
        folder,
        *flags,
        "-o",
        tmp_path / "processes",
        "--scheduler",
        cluster.scheduler_address,
    ]
    subprocess.run([*ECFLOW, *search], check=True)
    workflow = yaml.safe_load((tmp_path / "processes" / "workflow.yaml").read_text())
    (tmp_path / "threads.yaml").write_text(
        yaml.safe_dump(workflow | {"cluster": "threads", "output": "threads"})
    )
    subprocess.run([*ECFLOW, "run", tmp_path / "threads.yaml"], check=True)
    assert (tmp_path / "processes" / "report.html").exists()
    for output in ("processes", "threads"):
        found = geopandas.read_parquet(tmp_path / output / "objects.parquet").sort_values("id")[
            expected.columns
        ]
        pd.testing.assert_frame_equal(
            found.reset_index(drop=True), expected.reset_index(drop=True), rtol=1e-3
        )
