"""Real disks that fill, and that lose power. Mounting them needs root."""

import contextlib
import resource
import shutil
import subprocess

import numpy as np
import pytest

import ecflow
from tests.workflow.helpers import ECFLOW, Project


@contextlib.contextmanager
def mounted(folder, *arguments):
    folder.mkdir(exist_ok=True)
    if subprocess.run(["mount", *arguments, folder], capture_output=True).returncode:
        pytest.skip("this user cannot mount a disk")
    try:
        yield folder
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("finished"), scenes=1)
    project.run()
    return project


@pytest.mark.parametrize(
    ("command", "kilobytes"),
    [
        ("detect {scene} {target} -o {disk}/s.zarr", 40),
        ("convert {scene} {disk}/c.zarr", 40),
        ("identify {store} -o {disk}/o.gpkg", 40),
        ("export {store} -o {disk}/maps", 2000),
        ("demo -o {disk}/demo", 300),
    ],
)
def test_a_full_disk_is_one_message(command, kilobytes, finished, tmp_path, cli):
    with mounted(tmp_path / "disk", "-t", "tmpfs", "-o", f"size={kilobytes}k", "tmpfs") as disk:
        places = {"scene": finished.scene("s0"), "target": finished.folder / "mineral.csv", "disk": disk}
        run = cli(*(word.format(store=finished.store("s0"), **places) for word in command.split()))
    assert run.status == 2
    assert run.err.startswith("error: No space is left") and run.err.count("\n") == 1


@pytest.mark.slow
def test_a_limit_on_a_files_size_is_one_message(finished, tmp_path):
    run = subprocess.run(
        [*ECFLOW, "identify", finished.store("s0"), "-o", tmp_path / "o.gpkg"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000)),
        capture_output=True,
        text=True,
    )
    expected = f"error: No space is left for {tmp_path}/o.gpkg (File too large). Free some, and run again.\n"
    assert (run.returncode, run.stderr) == (2, expected)


def test_what_is_finished_outlasts_a_power_cut(tmp_path):
    """A copy of a mounted disk's image has only what has left the cache, as after a power cut."""
    if not shutil.which("mkfs.ext4"):
        pytest.skip("mkfs.ext4 is not installed")
    subprocess.run(["mkfs.ext4", "-q", tmp_path / "image", "32M"], check=True, capture_output=True)
    project = Project(tmp_path, scenes=2, output="disk/results")
    scores = project.expected("s0")
    with mounted(tmp_path / "disk", "-o", "loop,commit=300,noauto_da_alloc", tmp_path / "image") as disk:
        ecflow.write(project.expected("s1"), disk / "s.zarr")
        ecflow.write(scores, disk / "s.zarr", overwrite=True)
        project.run()
        shutil.copyfile(tmp_path / "image", tmp_path / "cut")
    with mounted(disk, "-o", "loop", tmp_path / "cut"):
        np.testing.assert_array_equal(ecflow.open_scores(disk / "s.zarr")["score"], scores["score"])
        project.assert_right(output=disk / "results")
        for lock in (disk / "results" / "locks").glob("*"):
            lock.unlink()
        assert project.run().reused == 2
