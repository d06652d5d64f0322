import json
import os
import secrets
import sys

import numpy as np
import pytest

import ecflow
import ecflow.accessor
from tests.findings.scenes import TilesScored, planted_cube, planted_file
from tests.report.browser import chromium
from tests.servers import serving

pytest.importorskip("anywidget")


def test_moving_shows_the_pixel_without_detecting_again(tmp_path):
    header, target = planted_file(tmp_path)
    scene = ecflow.open_scene(header)
    viewer = ecflow.detect(scene, target, detectors="ec-ftmf").ecflow.explore()
    assert viewer.pixel == (10, 12) and "α = 0.9" in viewer.get_state()["_detail"]["message"]
    with TilesScored() as tiles:
        viewer.set_state({"pixel": [47, 3]})
    assert tiles.count == 0
    np.testing.assert_array_equal(viewer.spectrum, planted_cube()[0][47, 3])
    viewer.pixel = (99, 0)
    assert viewer.spectrum is None and "not one of" in viewer.get_state()["_detail"]["message"]
    assert scene.ecflow.explore().get_state()["_data"]["scenes"][0]["picture"]


def test_without_the_extra_it_names_the_install_command(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "anywidget", None)
    with pytest.raises(ecflow.EcflowError, match=r"\[notebook\]"):
        ecflow.open_scene(planted_file(tmp_path)[0]).ecflow.explore()


@pytest.fixture
def jupyterlab(tmp_path):
    """The address of a notebook, `map.ipynb`, in a server on loopback."""
    pytest.importorskip("jupyterlab")
    token = secrets.token_hex()
    command = [sys.executable, "-m", "jupyterlab", "--no-browser", "--allow-root", "--ip=127.0.0.1"]
    command += [
        f"--IdentityProvider.token={token}",
        "--LabApp.news_url=None",
        "--LabApp.extension_manager=readonly",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    ]
    homes = {f"JUPYTER_{name}_DIR": str(tmp_path / name) for name in ("CONFIG", "DATA", "RUNTIME")}
    homes |= {
        "IPYTHONDIR": str(tmp_path / "ipython"),
        "PATH": os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"],
    }
    with serving(lambda port: [*command, f"--port={port}"], cwd=tmp_path, env=os.environ | homes) as (
        _,
        port,
    ):
        yield f"http://127.0.0.1:{port}/lab/tree/map.ipynb?token={token}"


@pytest.mark.slow
def test_a_click_in_jupyterlab_shows_that_pixels_spectrum(jupyterlab, tmp_path):
    from playwright.sync_api import expect

    header, target = planted_file(tmp_path)
    ecflow.write(ecflow.detect(ecflow.open_scene(header), target, detectors="ec-ftmf"), tmp_path / "s.zarr")
    sources = (
        "import ecflow, ecflow.accessor\nviewer = ecflow.open_scores('s.zarr').ecflow.explore()\nviewer",
        "print('value', viewer.spectrum.values[0])",
        "objects = ecflow.identify(ecflow.open_scores('s.zarr'))\ntable = objects[1:].ecflow.explore()\ntable",
        "print('is last', table.selected == objects['id'].iloc[-1])",
    )
    cell = {"cell_type": "code", "metadata": {}, "outputs": [], "execution_count": None}
    notebook = {
        "nbformat": 4,
        "nbformat_minor": 4,
        "cells": [cell | {"source": source} for source in sources],
    }
    notebook["metadata"] = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    (tmp_path / "map.ipynb").write_text(json.dumps(notebook))

    with chromium() as browser:
        tab, outside = browser.new_page(viewport={"width": 1400, "height": 1200}), []
        tab.route(
            lambda url: not url.startswith("http://127.0.0.1"),
            lambda route: (outside.append(route.request.url), route.abort()),
        )
        tab.set_default_timeout(120_000)
        tab.goto(jupyterlab)
        tab.get_by_text("| Idle").wait_for()
        tab.locator(".jp-Cell .cm-content").first.click()
        tab.keyboard.press("Shift+Enter")
        status = tab.locator("#evidence h2")
        expect(status).to_contain_text("Row 10, column 12", timeout=120_000)

        def click(row, col):
            box = tab.locator("#map").bounding_box()
            side = 0.96 * min(box["height"] / 48, box["width"] / 56)
            place = {
                "x": box["width"] / 2 + side * (col - 27.5),
                "y": box["height"] / 2 + side * (row - 23.5),
            }
            tab.locator("#map").click(position=place)
            expect(status).to_contain_text(f"Row {row}, column {col}", timeout=30_000)

        def run(cell):
            tab.locator(".jp-Cell .cm-content").nth(cell).click()
            tab.keyboard.press("Shift+Enter")
            return tab.locator(".jp-Cell").nth(cell).locator(".jp-OutputArea")

        click(40, 20)
        tab.locator("#layer").select_option(index=1)
        click(30, 41)
        click(29, 33)
        tab.screenshot(path=tmp_path / "pixels.png")
        expect(run(1)).to_contain_text(f"value {float(planted_cube()[0][29, 33, 0])}", timeout=30_000)

        table = run(2)
        expect(table.locator(".badge")).to_have_text("2", timeout=120_000)
        table.locator("tbody tr").first.click()
        tab.keyboard.press("j")
        expect(table.locator(".badge")).to_have_text("3")
        tab.screenshot(path=tmp_path / "table.png")
        expect(run(3)).to_contain_text("is last True", timeout=30_000)
    assert not outside
