"""What a workflow costs for each EMIT scene, and how well a dry run foretells it."""

import os
import shutil
from pathlib import Path

import pandas as pd
import yaml

import ecflow
from benchmarks.ground import ground, target_spectrum, wavelengths
from benchmarks.harness import ECFLOW, publish, run_measured, scratch
from benchmarks.real_data import require_data
from workflows.make_archive import absorption, write_emit, write_spectrum

EMIT_SHAPE = (1280, 1242, 285)
SCENES = 2
SEARCHES = {
    "One solid": {"targets": "solid.csv"},
    "Methane": {"targets": {"gas": "gas.csv"}},
}


def write_archive(folder: Path) -> None:
    bands = EMIT_SHAPE[2]
    nm = wavelengths(bands)
    write_emit(folder / "emit-0.nc", ground(EMIT_SHAPE), nm, -104, 32)
    for number in range(1, SCENES):
        os.link(folder / "emit-0.nc", folder / f"emit-{number}.nc")
    write_spectrum(folder / "solid.csv", "solid", nm, target_spectrum(bands))
    write_spectrum(folder / "gas.csv", "gas", nm[nm > 2122], absorption(nm[nm > 2122]))


def costs(folder: Path, settings: dict[str, object]) -> list[str]:
    """The real command on one worker, with the dry run's estimates in brackets."""
    path = folder / "workflow.yaml"
    output = folder / "out"
    workflow = {"version": 1, "scenes": "emit-*.nc", "output": output.name, "cluster": {"workers": 1}}
    path.write_text(yaml.safe_dump(workflow | settings))
    estimate = ecflow.run_workflow(path, dry_run=True)
    seconds, peak = run_measured([*ECFLOW, "run", path])
    each = pd.read_csv(output / "status.csv")["seconds"].min()
    stored = sum(file.stat().st_size for file in output.glob("scenes/**/*"))
    shutil.rmtree(output)
    return [
        f"{each:.0f}",
        f"{seconds:.0f} ({estimate.seconds:.0f})",
        f"{peak:.0f} ({estimate.worker_bytes / 1e6:.0f})",
        f"{stored / 1e6:.0f} ({estimate.output_bytes / 1e6:.0f})",
    ]


if __name__ == "__main__":
    require_data()
    with scratch() as place:
        write_archive(place)
        table = [[name, *costs(place, settings)] for name, settings in SEARCHES.items()]
    header = ["Search", "Seconds a scene", "Seconds in all", "Worker's peak MB", "Output MB"]
    publish("archive-emit", header, table)
