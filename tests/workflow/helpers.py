"""Small archives, and runs of the real command in a process of its own."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
import traceback
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import psutil
import yaml

import ecflow
from workflows.make_archive import ground, mineral, write_envi, write_spectrum

ROOT = Path(__file__).parents[2]
ECFLOW = [sys.executable, "-m", "ecflow"]
SHAPE, TILE = (48, 40), (8, 40)
PATIENCE = 180


def write_scene(stem, seed, bands=24, placed=True):
    """A scene with one planted pixel, which is returned."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    nm = np.linspace(500, 2400, bands)
    cube = ground(*SHAPE, nm, seed)
    row, column = 5 + 3 * (seed % 12), 30 - seed % 20
    cube[row, column] += 0.4 * (mineral(nm) - cube[row, column])
    corner = (480_000 + 2000 * seed, 4_150_000) if placed else None
    write_envi(stem, cube, nm, f"2024-{seed % 12 + 1:02}-15" if placed else None, corner)
    return row, column


def refuse(*args, **kwargs):
    caller = [frame for frame in traceback.extract_stack() if "/ecflow/" in frame.filename][-1]
    raise AssertionError(f"dask's default scheduler was used by {caller}")


class Project:
    """A folder with scenes s0, s1, …, a target, and a workflow."""

    def __init__(self, folder, scenes=3, **settings):
        self.folder, self.output, self.file = folder, folder / "results", folder / "workflow.yaml"
        self.planted = {
            f"s{n}": write_scene(folder / "archive" / f"s{n}", n, 24 + 6 * (n % 2)) for n in range(scenes)
        }
        fine = np.arange(400.0, 2500, 5)
        write_spectrum(folder / "mineral.csv", "mineral", fine, mineral(fine))
        self.settings = {
            "version": 1,
            "scenes": "archive/*.hdr",
            "targets": ["mineral.csv"],
            "detect": {"detectors": ["ec-2spade", "ace"]},
            "find": {"pfa": 1e-6},
            "output": "results",
            "cluster": {"kind": "threads", "workers": 1},
        }
        self.change(**settings)

    def change(self, **settings):
        self.settings |= settings
        self.file.write_text(yaml.safe_dump(self.settings))
        return self

    @property
    def on_threads(self):
        cluster = self.settings.get("cluster")
        return cluster == "threads" or (isinstance(cluster, dict) and cluster.get("kind") == "threads")

    def run(self, **options):
        """On threads, no work may reach the process's own scheduler, which on a worker would be the cluster."""
        with dask.config.set({"scheduler": refuse} if self.on_threads and "scheduler" not in options else {}):
            return ecflow.run_workflow(self.file, **options)

    def scene(self, name):
        return self.folder / "archive" / f"{name}.hdr"

    def store(self, name):
        return self.output / "scenes" / f"{name}.zarr"

    def statuses(self):
        return pd.read_csv(self.output / "status.csv", keep_default_na=False, index_col="scene")

    def detections(self):
        return pd.read_parquet(self.output / "detections.parquet")

    def expected(self, name, **options):
        """The scores of one scene, without any workflow."""
        scene, target = ecflow.open_scene(self.scene(name)), ecflow.open_targets(self.folder / "mineral.csv")
        return ecflow.detect(scene, target, **(self.settings["detect"] | options)).compute(scheduler="sync")

    def assert_right(self, *names, output=None, storage_options=None, **options):
        for name in names or self.planted:
            stored = ecflow.open_scores(
                f"{output or self.output}/scenes/{name}.zarr", storage_options=storage_options
            )
            expected = self.expected(name, **options)
            for layer in ("score", "alpha", "beta", "quality"):
                np.testing.assert_array_equal(stored[layer].compute(scheduler="sync"), expected[layer])

    def assert_nothing_unfinished_opens(self):
        for store in self.output.glob("scenes/*.zarr"):
            try:
                ecflow.open_scores(store)
            except ecflow.EcflowError:
                continue
            self.assert_right(store.stem)

    @contextlib.contextmanager
    def started(self, sabotage=None, **environment):
        """`ecflow run` in a process group of its own, as a shell would start it."""
        environment = os.environ | {"DASK_ECFLOW__TILE": str(list(TILE))} | environment
        command = ECFLOW
        if sabotage and self.on_threads:
            harm = "from tests.workflow import saboteur; saboteur.dask_setup(None); import ecflow.cli; ecflow.cli.run()"
            command = [sys.executable, "-c", harm]
        if sabotage:
            environment |= sabotaged(self.folder, self.output, **sabotage)
        with subprocess.Popen(
            [*command, "run", self.file],
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        ) as process:
            try:
                yield process
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)


def sabotaged(folder, output, **plan):
    """The environment in which workers follow tests/workflow/saboteur.py."""
    return {
        "DASK_DISTRIBUTED__WORKER__PRELOAD": "['tests.workflow.saboteur']",
        "PYTHONPATH": str(ROOT),
        "SABOTAGE": json.dumps({"folder": str(folder), "output": str(output), "plan": plan}),
    }


def wait_until(condition, process=None):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert process is None or process.poll() is None or condition(), process.communicate()
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)
    return found


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def chunk_times(store):
    return {
        chunk.name: chunk.stat().st_mtime_ns for chunk in store.glob("score/*") if chunk.name[-1].isdigit()
    }


def snapshot(folder):
    return {file: file.stat().st_mtime_ns for file in folder.rglob("*") if file.is_file()}
