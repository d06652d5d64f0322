"""Long work shows one labelled bar with the time left, in a real terminal and in a real kernel."""

import contextlib
import os
import pty
import re
import subprocess
import sys
import termios

import dask
import nbformat
import numpy as np
import pytest
import xarray as xr
from nbclient import NotebookClient

import ecflow
from ecflow.graph.progress import reporting_to
from tests.workflow.helpers import ROOT, Project
from workflows.make_archive import ground, mineral

NM = np.linspace(500, 2400, 24)
# A scene that is slow to read.
SLOW_SEARCH = """
import time, dask, dask.array as da, ecflow, numpy as np
from workflows.make_archive import ground, mineral
nm = np.linspace(500, 2400, 24)
cube = da.from_array(ground(96, 40, nm, 0), (8, -1, -1)).map_blocks(lambda own: time.sleep(0.12) or own, dtype=float)
with dask.config.set({"ecflow.tile": [8, 40], "num_workers": 2}):
    ecflow.search(cube, mineral(nm))
"""
WITH_TIME_LEFT = r"finding materials: +\d+%\|.*\| .*\d\d:\d\d left"


def in_a_terminal(program, *arguments):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 120))
    environment = os.environ | {"TQDM_MININTERVAL": "0", "DASK_ECFLOW__TILE": "[8, 40]"}
    command = [sys.executable, "-c", program, *arguments]
    shown = b""
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=theirs, cwd=ROOT, env=environment
    ) as process:
        os.close(theirs)
        with contextlib.suppress(OSError):  # its other end has closed
            while more := os.read(ours, 65536):
                shown += more
    os.close(ours)
    assert process.returncode == 0, shown
    return shown.decode()


def assert_one_line_that_is_cleared(shown):
    assert "\n" not in shown
    assert not shown.rstrip("\r").rpartition("\r")[2].strip()


@pytest.mark.slow
@pytest.mark.parametrize("on_cluster", [False, True])
def test_search_in_a_terminal(on_cluster, request):
    address = on_cluster and request.getfixturevalue("cluster").scheduler_address
    shown = in_a_terminal(
        f"import distributed; client = distributed.Client({address!r})" * on_cluster + SLOW_SEARCH
    )
    assert re.search(WITH_TIME_LEFT, shown)
    assert_one_line_that_is_cleared(shown)


@pytest.mark.slow
def test_search_in_a_notebook():
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(SLOW_SEARCH)])
    NotebookClient(notebook, resources={"metadata": {"path": ROOT}}).execute()
    shown = "".join(output.get("text", "") for output in notebook.cells[0].outputs)
    assert re.search(WITH_TIME_LEFT, shown)
    assert_one_line_that_is_cleared(shown)


@pytest.mark.slow
def test_commands_in_a_terminal(tmp_path, monkeypatch):
    project = Project(tmp_path, scenes=1)
    at_once = "import ecflow.cli, ecflow.graph.progress as own; own.QUIET_SECONDS = 0; ecflow.cli.run()"
    inputs = project.scene("s0"), "-t", tmp_path / "mineral.csv"
    shown = in_a_terminal(at_once, "search", *inputs, "-o", tmp_path / "out")
    assert re.search(r"searching: 100%\|.*\| 1 of 1 scenes done", shown)
    assert_one_line_that_is_cleared(shown)
    shown = in_a_terminal(at_once, "detect", *inputs[::2], "-o", tmp_path / "s.zarr")
    assert re.search(r"writing the store: +\d+%\|.*\| \d\d:\d\d left", shown)
    monkeypatch.setenv("TQDM_DISABLE", "1")
    assert not in_a_terminal(at_once, "search", *inputs, "-o", tmp_path / "quiet")


@pytest.mark.parametrize("on_cluster", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_workflow_reports_its_first_scenes_passes_and_then_scenes(
    tmp_path, on_cluster, request, monkeypatch
):
    monkeypatch.setattr("ecflow.workflow.execution.dispatch.TICK_SECONDS", 0.005)
    where = {"scheduler": request.getfixturevalue("cluster").scheduler_address} if on_cluster else {}
    steps = []
    with reporting_to(steps.append):
        Project(tmp_path, scenes=2).run(**where)
    assert ("finding materials", "0 of 2 scenes done") in {(step.label, step.counts) for step in steps}
    assert ("searching", 1, 2, "1 of 2 scenes done") in steps
    assert steps[-1] == ("writing the tables", 2, 2, "2 of 2 scenes done")


def test_each_pass_counts_up_to_its_end_and_a_stack_counts_dates():
    cube = ground(48, 40, NM, 0)
    steps = []
    with reporting_to(steps.append), dask.config.set({"ecflow.tile": [8, 40]}):
        ecflow.search(cube, mineral(NM))
        for label in ("measuring the background", "finding materials"):
            own = [step for step in steps if step.label == label]
            assert [step.done for step in own] == list(range(own[0].total + 1))
        steps.clear()
        ecflow.search(xr.DataArray([cube, cube + 0.01], dims=("time", "y", "x", "band")), mineral(NM))
    assert [step.counts for step in steps] == ["0 of 2 dates", "1 of 2 dates"]


def test_a_pipe_gets_no_bar(capfd, monkeypatch):
    monkeypatch.setattr("ecflow.graph.progress.QUIET_SECONDS", 0)
    ecflow.search(ground(48, 40, NM, 0), mineral(NM))
    assert not capfd.readouterr().err
