"""What a workflow costs: per scene, per worker and per rerun, and from that, the size of an EMIT job."""

import math
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import yaml

import ecflow
from benchmarks.harness import ECFLOW, publish, scratch, spectra, write_envi
from workflows.make_archive import absorption, write_emit, write_spectrum

SMALL, MEDIUM = (64, 64, 32), (256, 512, 224)
EMIT = (1280, 1242, 285)
# The part of an EMIT scene that is searched: whole columns, as the columnwise background needs.
EMIT_COLUMNS = 207
JOBS = {2_000: (16, 128), 100_000: (128, 1024)}  # scenes, and the cores to size them for
SOLID = {"detectors": ["ec-2spade", "ace"]}


@dataclass(frozen=True)
class Measured:
    seconds: float
    searching: float  # from the start of the first scene's task to the end of the last
    coordinator_mb: float
    worker_mb: float
    scene_seconds: float
    coordinator_cpu: float


def run(folder: Path, name: str, scenes: str, workers: int, **settings: object) -> Measured:
    """The real command, as a user runs it. The client and the scheduler are its one process."""
    workflow = {"version": 1, "scenes": scenes, "output": name, "cluster": {"workers": workers}, **settings}
    (folder / f"{name}.yaml").write_text(yaml.safe_dump(workflow))
    start, own, child, cpu = time.perf_counter(), 0, 0, 0.0
    with psutil.Popen([*ECFLOW, "run", folder / f"{name}.yaml"], stdout=subprocess.DEVNULL) as process:
        while True:
            try:
                own, cpu = max(own, peak_bytes(process)), sum(process.cpu_times()[:2])
                child = max([child, *map(peak_bytes, process.children())])
                status = process.wait(0.25)
                break
            except (psutil.TimeoutExpired, psutil.NoSuchProcess):
                continue
    seconds = time.perf_counter() - start
    if status:
        raise SystemExit(f"the workflow {name} failed")
    table = pd.read_csv(folder / name / "status.csv", dtype={"scene": str})
    ends = np.array(
        [(folder / name / "records" / f"{scene}.json").stat().st_mtime for scene in table["scene"]]
    )
    searching = ends.max() - (ends - table["seconds"]).min()
    return Measured(seconds, searching, own / 1e6, child / 1e6, table["seconds"].min(), cpu)


def peak_bytes(process: psutil.Process) -> int:
    try:
        return 1024 * int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])
    except (OSError, IndexError):
        return process.memory_info().rss


def copies(folder: Path, name: str, header: Path, count: int) -> str:
    (folder / name).mkdir()
    for number in range(count):
        for suffix in (".hdr", ".img"):
            os.link(header.with_suffix(suffix), folder / name / f"{number:06}{suffix}")
    return f"{name}/*.hdr"


def many_small_scenes(folder: Path) -> float:
    """Returns the seconds that each scene costs the one process that hands them out."""
    header, settings = write_envi(folder / "small", SMALL), {"targets": "small.csv", "detect": SOLID}
    globs = {count: copies(folder, f"small-{count}", header, count) for count in (50, 500)}
    few, many = (run(folder, f"out-{count}", globs[count], 2, **settings) for count in globs)
    again = run(folder, "out-500", globs[500], 2, **settings)
    dispatch = (many.coordinator_cpu - few.coordinator_cpu) / 450
    rows = [
        ("50 scenes", f"{few.seconds:.1f} s", f"{few.coordinator_mb:.0f} MB"),
        ("500 scenes", f"{many.seconds:.1f} s", f"{many.coordinator_mb:.0f} MB"),
        ("500 scenes again, all done", f"{again.seconds:.1f} s", f"{again.coordinator_mb:.0f} MB"),
        ("each further scene, on one worker", f"{2 * (many.seconds - few.seconds) / 450:.3f} s", ""),
        ("of which in the client and scheduler", f"{dispatch:.3f} s", ""),
    ]
    publish("archive-small", ("Run", "Time", "Peak memory of client and scheduler"), rows)
    return dispatch


def one_worker_or_two(folder: Path) -> None:
    scenes = copies(folder, "medium", write_envi(folder / "medium-scene", MEDIUM), 48)
    one, two = (
        run(folder, f"out-{n}-workers", scenes, n, targets="medium-scene.csv", detect=SOLID) for n in (1, 2)
    )
    rows = [
        (label, f"{first:.1f} s", f"{second:.1f} s", f"{first / second:.2f}×")
        for label, first, second in (
            ("first scene's start to last scene's end", one.searching, two.searching),
            ("whole command, with start-up", one.seconds, two.seconds),
        )
    ]
    publish("archive-workers", ("Span", "One worker", "Two workers", "Speed-up"), rows)


def emit_jobs(folder: Path, dispatch: float) -> None:
    rows, columns, bands = EMIT
    nm, scale = np.linspace(381, 2493, bands), columns / EMIT_COLUMNS
    cube = spectra(rows * EMIT_COLUMNS, bands).reshape(rows, EMIT_COLUMNS, bands)
    write_emit(folder / "emit-1.nc", cube, nm, -104, 32)
    os.link(folder / "emit-1.nc", folder / "emit-2.nc")
    write_spectrum(folder / "solid.csv", "solid", nm, 0.35 + 0.1 * np.cos(nm / 90))
    write_spectrum(folder / "gas.csv", "gas", nm[nm > 2122], absorption(nm[nm > 2122]))
    methane = {"detectors": ["amf"], "background": "columnwise", "albedo": True, "refits": 1}
    searches = {
        "one solid: ec-2spade and ace": {"targets": "solid.csv", "detect": SOLID},
        "methane: columnwise, one refit": {"targets": {"gas": "gas.csv"}, "detect": methane},
    }
    costs, jobs, checks = [], [], []
    for number, (label, settings) in enumerate(searches.items()):
        found = run(folder, f"emit-out-{number}", "emit-*.nc", 1, **settings)
        stored = sum(file.stat().st_size for file in (folder / f"emit-out-{number}").glob("scenes/**/*"))
        seconds, size = found.scene_seconds * scale, stored / 2 * scale
        costs.append((label, f"{seconds:.1f} s", f"{found.worker_mb:.0f} MB", f"{size / 1e6:.0f} MB"))
        jobs += [
            job_row(label, count, cores, seconds, size, dispatch) for count in JOBS for cores in JOBS[count]
        ]
        shutil.rmtree(folder / f"emit-out-{number}")
        guess = ecflow.run_workflow(folder / f"emit-out-{number}.yaml", dry_run=True)
        pairs = (guess.seconds, found.seconds), (guess.worker_bytes / 1e6, found.worker_mb)
        pairs += ((guess.output_bytes / 1e6, stored / 1e6),)
        checks.append((label, *(f"{estimated:.0f} / {real:.0f}" for estimated, real in pairs)))
    publish("archive-emit-scene", ("Search", "Time on one core", "Peak memory of a worker", "Output"), costs)
    publish("archive-emit-jobs", ("Search", "Scenes", "Cores", "Core-hours", "Time", "Output", "Input"), jobs)
    publish("archive-dry-run", ("Estimated / measured", "Seconds", "Worker's MB", "Output MB"), checks)


def job_row(
    label: str, count: int, cores: int, seconds: float, size: float, dispatch: float
) -> tuple[str, ...]:
    hours, read = count * seconds / 3600, count * math.prod(EMIT) * 4
    minutes = max(math.ceil(count / cores) * seconds, count * dispatch) / 60
    pace = f"{read / 1e12:,.1f} TB, at {read / 1e9 / (60 * minutes):,.1f} GB/s"
    return (
        label,
        f"{count:,}",
        f"{cores:,}",
        f"{hours:,.1f}",
        f"{minutes:,.1f} min",
        f"{count * size / 1e9:,.0f} GB",
        pace,
    )


def bookkeeping(count: int, folder: str) -> None:
    """The coordinator's own work for that many scenes, with three detections each, and no workers."""
    import pandas as pd

    from ecflow.model.detections import COLUMNS
    from ecflow.stages.identify.options import IdentifyOptions
    from ecflow.workflow.results.index import SceneIndex, with_unique_ids
    from ecflow.workflow.results.output import Output
    from ecflow.workflow.results.records import Record
    from ecflow.workflow.results.reviews import Reviews
    from ecflow.workflow.results.tables import Tables
    from ecflow.workflow.sources.entries import SceneEntry

    output = Output(folder)
    rows = pd.DataFrame(1, range(3), [*COLUMNS]).astype(COLUMNS).assign(pfa=[1e-9, 1e-8, 1e-7]).to_parquet()
    for number in range(count):
        output.rows(f"EMIT_{number}", "detections").write_bytes(rows)
    start = time.perf_counter()
    entries = (SceneEntry(f"EMIT_{n}", f"s3://bucket/EMIT_{n}.nc") for n in range(count))
    index = SceneIndex(with_unique_ids(entries, lambda wanting: wanting[0]))
    for entry in index.pending():
        index.settle(
            Record(entry.id, entry.location, "done", time="2024-01-01T00:00:00Z", rows={"detections": 3})
        )
    tables = Tables(output, ["detections"], IdentifyOptions(), None, Reviews(output), None)
    tables.begin()
    tables.publish(index, retries=0)
    print(f"{time.perf_counter() - start:.1f} s,{peak_bytes(psutil.Process()) / 1e6:.0f} MB")


def coordinator(folder: Path) -> None:
    rows = []
    for count in (2_000, 20_000, 100_000):
        code = f"from benchmarks.archive import bookkeeping; bookkeeping({count}, {str(folder / 'tables')!r})"
        rows.append(
            (
                f"{count:,}",
                *subprocess.check_output([sys.executable, "-c", code], text=True).strip().split(","),
            )
        )
    publish("archive-coordinator", ("Scenes", "Listing, ranking and writing the tables", "Peak memory"), rows)


if __name__ == "__main__":
    with scratch() as place:
        emit_jobs(place, dispatch=many_small_scenes(place))
        one_worker_or_two(place)
        coordinator(place)
