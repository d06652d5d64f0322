"""Installs into clean environments, used from outside the checkout."""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
UV = [sys.executable, "-m", "uv", "--quiet"]


def run(*command, status=0, **options):
    done = subprocess.run([str(part) for part in command], capture_output=True, text=True, **options)
    assert done.returncode == status, done.stdout[-4000:] + done.stderr[-4000:]
    return done.stdout + done.stderr


def new_environment(version, folder):
    named = [shutil.which(f"python{version}"), *Path.home().glob(f".pyenv/versions/{version}.*/bin/python")]
    for python in filter(None, named):
        if not subprocess.run([python, "-m", "venv", folder], capture_output=True).returncode:
            return folder / "bin"
    return pytest.skip(f"Python {version} is not installed")


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(*UV, "build", "--out-dir", folder, ROOT)
    return next(folder.glob("*.whl"))


def read_only(folder):
    """Take away the right to write to a folder. Returns the prefix under which root obeys that too."""
    run("chmod", "-R", "a-w", folder)
    return (
        ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] if os.geteuid() == 0 else []
    )


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.parametrize("version", ["3.11", "3.13"])
def test_a_read_only_install_runs_the_demo_and_a_real_scene(version, source, wheel, tmp_path, request):
    programs = new_environment(version, tmp_path / "environment")
    if source == "git":
        run(programs / "pip", "install", "--no-deps", f"git+file://{ROOT}")
    # uv brings the dependencies, which is the slow part; copies keep its cache out of the chmod below.
    wanted = wheel if source == "wheel" else "ecflow-hsi"
    run(*UV, "pip", "install", "--link-mode=copy", "--python", programs / "python", wanted)
    assert list(programs.parent.glob("lib/*/site-packages/ecflow/py.typed"))

    request.addfinalizer(lambda: (run("chmod", "-R", "u+w", programs.parent), shutil.rmtree(programs.parent)))
    prefix = read_only(programs.parent)
    run(*prefix, "touch", programs / "probe", status=1)
    environment = {
        key: value for key, value in os.environ.items() if key not in ("XDG_CACHE_HOME", "NUMBA_CACHE_DIR")
    }
    place = {"cwd": tmp_path, "env": environment | {"HOME": str(programs)}}
    ecflow = [*prefix, programs / "ecflow"]
    assert "of 30 targets" in run(*ecflow, "demo", **place)
    run(*ecflow, "report", "ecflow-demo/scores.zarr", "-o", "report.html", **place)
    assert 'pip install ".[s3]"' in run(*ecflow, "info", "s3://bucket/scene.hdr", status=2, **place)

    scenes = request.getfixturevalue("data") / "scenes"
    detect = [
        *ecflow,
        "detect",
        scenes / "sandiego1.mat",
        scenes / "sandiego1_target.mat",
        "-o",
        "scores.zarr",
    ]
    assert "10,000 scored" in run(*detect, *(["--background", "local"] if source == "wheel" else []), **place)


def test_the_oldest_allowed_dependencies_pass_the_tests(tmp_path):
    programs = new_environment("3.11", tmp_path / "environment")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    bounds = [
        *project["dependencies"],
        *(r for e in ("s3", "hpc", "notebook") for r in project["optional-dependencies"][e]),
    ]
    assert all(">=" in bound for bound in bounds)
    tools = [
        "pytest",
        "pytest-xdist",
        "hypothesis",
        "spectral",
        "jsonschema",
        "nbclient",
        "playwright",
        "moto[s3]",
        "flask-cors",
    ]
    oldest = [bound.replace(">=", "==") for bound in bounds]
    run(
        *UV,
        "pip",
        "install",
        "--compile-bytecode",
        "--python",
        programs / "python",
        *oldest,
        *tools,
        "-e",
        ROOT,
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    tests = ["-q", "-n", "2", "-m", "not slow", "-p", "no:cacheprovider", "--basetemp", tmp_path / "tests"]
    run(programs / "pytest", *tests, cwd=ROOT, env=environment)
