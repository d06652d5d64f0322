"""A dry run: the scenes, and what searching those that are left would take, by a trial on growing pieces of a few."""

import contextlib
import math
import tempfile
import time
import tracemalloc
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd
import xarray as xr

from ecflow.errors import AccessRefused, EcflowError, collected_warnings
from ecflow.graph.cluster import connect
from ecflow.graph.schedulers import computing_with, in_threads
from ecflow.storage.locations import redact
from ecflow.workflow.config.sections import ClusterSection
from ecflow.workflow.execution.archive import Archive
from ecflow.workflow.execution.clusters import CONNECT_SECONDS, current_client
from ecflow.workflow.faults import reason_for
from ecflow.workflow.results.output import Output
from ecflow.workflow.results.status import duration
from ecflow.workflow.scene_run import SceneRun
from ecflow.workflow.settings import Settings
from ecflow.workflow.sources.entries import SceneEntry

MOST_OPENED = 200
MOST_SENSORS_TRIED = 4
# A worker with its libraries loaded, and the time to start one; benchmarks/archive.py checks the totals.
WORKER_BYTES = 300e6
START_SECONDS = 4.0
FIRST_SIDE = 48
GROWTH = 4
# A piece that takes this long beyond the smallest one shows the cost of a pixel well enough.
ENOUGH_SECONDS = 1.0


@dataclass(frozen=True)
class Estimate:
    """`scenes` has a row for each: `scene, state, shape, source, error`. The figures are for those to do."""

    scenes: pd.DataFrame
    slots: int
    seconds: float
    core_seconds: float
    worker_bytes: int
    output_bytes: int
    tried: tuple[str, ...]

    def __str__(self) -> str:
        table, count = self.scenes, self.scenes["state"].value_counts()
        widths = [int(table[name].str.len().max()) for name in ("scene", "state", "shape")]
        lines = [
            "  ".join([*map(str.ljust, (row.scene, row.state, row.shape), widths), row.error or row.source])
            for row in table.itertuples()
        ]
        lines += ["", f"{len(table):,} scenes: " + ", ".join(f"{n:,} {state}" for state, n in count.items())]
        if self.tried:
            lines += [
                f"Estimated from a trial on {', '.join(self.tried)}, on this machine:",
                f"  time         {duration(self.seconds)} on {self.slots} cores "
                f"({duration(self.core_seconds)} on one)",
                f"  memory       {_size(self.worker_bytes)} for each worker",
                f"  output size  {_size(self.output_bytes)}",
            ]
        elif "would fail" in count:
            lines.append("No scene could be tried, so there is no estimate of time, memory or output size.")
        else:
            lines.append("No scene is left to search, so no time, memory or output size is needed.")
        return "\n".join(lines)


def estimate(archive: Archive) -> Estimate:
    index = archive.index
    rows = {
        entry.id: {
            "scene": entry.id,
            "state": "done",
            "shape": "",
            "source": redact(entry.location),
            "error": "",
        }
        for entry in index.pending()
    }
    if archive.has_run_before:
        archive.mark_done()
    by_bands: dict[int, list[tuple[int, SceneEntry]]] = defaultdict(list)
    stride, opened = math.ceil(index.left / MOST_OPENED), 0

    def note_fault(entry: SceneEntry, error: Exception) -> None:
        if isinstance(error, AccessRefused) and error.is_certain:
            raise error
        rows[entry.id].update(state="would fail", error=archive.access.scrub(reason_for(error)))

    with collected_warnings():
        for place, entry in enumerate(index.pending()):
            rows[entry.id]["state"] = "to do"
            opened += place % stride == 0
            if place % stride == 0 or entry.error:
                try:
                    height, width, bands = _shape(archive, entry)
                except Exception as error:
                    note_fault(entry, error)
                else:
                    rows[entry.id]["shape"] = f"{height} × {width} × {bands}"
                    by_bands[bands].append((height * width, entry))

        costs: dict[int, Cost] = {}
        tried = []
        for bands in sorted(by_bands, key=lambda bands: -len(by_bands[bands]))[:MOST_SENSORS_TRIED]:
            for _, entry in sorted(by_bands[bands], key=lambda scene: -scene[0])[:3]:
                try:
                    costs[bands] = measure(archive.settings, entry)
                except Exception as error:
                    note_fault(entry, error)
                else:
                    tried.append(entry.id)
                    break

    core_seconds = stored = 0.0
    for bands, scenes in by_bands.items() if costs else ():
        nearest = min(costs, key=lambda tried_bands: abs(math.log(tried_bands / bands)))
        core_seconds += sum(costs[nearest].seconds(pixels * bands / nearest) for pixels, _ in scenes)
        stored += sum(costs[nearest].stored_bytes(pixels) for pixels, _ in scenes)
    scale = index.left / max(opened, 1)
    slots, threads = _slots_and_threads(archive.workflow.cluster)
    memory = WORKER_BYTES + threads * max((cost.memory_bytes for cost in costs.values()), default=0)
    return Estimate(
        pd.DataFrame(list(rows.values())),
        slots,
        START_SECONDS + core_seconds * scale / slots if costs else 0.0,
        core_seconds * scale,
        round(memory) if costs else 0,
        round(stored * scale),
        tuple(tried),
    )


def _shape(archive: Archive, entry: SceneEntry) -> tuple[int, ...]:
    """Of a scene that suits the settings."""
    run = SceneRun(entry, archive.settings, archive.output)
    with computing_with(in_threads()):
        run.search.plan(run.scene)
    return run.scene.cube.shape


def _slots_and_threads(cluster: ClusterSection | None) -> tuple[int, int]:
    """Threads in all, and in one worker."""
    if cluster and cluster.address:
        with connect(cluster.address, redact(cluster.address), CONNECT_SECONDS) as client:
            threads = list(client.nthreads().values())
    elif cluster is None and (current := current_client()):
        threads = list(current.nthreads().values())
    else:
        cluster = cluster or ClusterSection()
        slots = cluster.slots or 1
        in_job = cluster.cores // (cluster.processes or cluster.cores)
        return slots, {"threads": slots, "local": cluster.threads}.get(cluster.kind, in_job)
    return sum(threads) or 1, max(threads, default=1)


def _size(count: float) -> str:
    for unit in ("kB", "MB", "GB", "TB"):
        count /= 1000
        if count < 1000 or unit == "TB":
            break
    return f"{count:,.{int(count < 10)}f} {unit}"


@dataclass(frozen=True)
class Timing:
    pixels: int
    seconds: float
    stored_bytes: int


@dataclass(frozen=True)
class Cost:
    """On one thread. Time and size go along the line through the two largest pieces."""

    small: Timing
    large: Timing
    memory_bytes: int

    def seconds(self, pixels: float) -> float:
        return self._along_line(self.small.seconds, self.large.seconds, pixels)

    def stored_bytes(self, pixels: float) -> float:
        return self._along_line(self.small.stored_bytes, self.large.stored_bytes, pixels)

    def _along_line(self, small: float, large: float, pixels: float) -> float:
        steepest = large / self.large.pixels
        span = self.large.pixels - self.small.pixels
        slope = min((large - small) / span, steepest) if span and large > small else steepest
        return large + slope * (pixels - self.large.pixels)


def measure(settings: Settings, entry: SceneEntry) -> Cost:
    with computing_with(in_threads()):
        scene = settings.open(entry)
        time_of = partial(_time, settings, entry, scene)
        timings: list[Timing] = []
        pieces = _pieces(scene.sizes["y"], scene.sizes["x"], settings.search.detecting.background_name)
        for piece in pieces:
            try:
                if not timings:
                    time_of(piece)  # imports and compiles
                timings.append(time_of(piece))
            except EcflowError:
                if piece is pieces[-1]:
                    raise
                continue  # such as a piece without data, or smaller than the window
            largest = piece
            if len(timings) > 1 and timings[-1].seconds > timings[0].seconds + ENOUGH_SECONDS:
                break
        peak = _peak_memory(partial(time_of, largest))
    # A whole tile is held as it was read, and once more while it is cleaned.
    cube = scene["cube"].data
    unread = max(0, math.prod(cube.chunksize[:2]) - timings[-1].pixels) * cube.shape[2] * cube.dtype.itemsize
    return Cost(timings[max(0, len(timings) - 2)], timings[-1], peak + 2 * unread)


def _pieces(height: int, width: int, background: str) -> list[dict[str, slice]]:
    """About the middle, and last the whole scene. A columnwise background needs whole columns."""
    by_column = background.lower() == "columnwise"
    rows = height if by_column else min(FIRST_SIDE, height)
    columns = min(4 if by_column else FIRST_SIDE, width)
    sizes = [(rows, columns)]
    while (rows, columns) != (height, width):
        wider = min(width, columns * GROWTH)
        rows = min(height, math.ceil(rows * GROWTH * columns / wider))
        columns = wider
        sizes.append((rows, columns))
    return [
        {"y": slice((height - r) // 2, (height + r) // 2), "x": slice((width - c) // 2, (width + c) // 2)}
        for r, c in sizes
    ]


def _time(settings: Settings, entry: SceneEntry, scene: xr.Dataset, piece: dict[str, slice]) -> Timing:
    with tempfile.TemporaryDirectory(prefix="ecflow-trial-") as folder:
        start = time.perf_counter()
        run = SceneRun(entry, settings, Output(folder), piece=piece)
        run.opened = scene
        run.finish()
        seconds = time.perf_counter() - start
        size = sum(file.stat().st_size for file in Path(folder).rglob("*") if file.is_file())
    return Timing(math.prod(run.scene.shape), seconds, size)


def _peak_memory(action: Callable[[], object]) -> int:
    with contextlib.ExitStack() as stack:
        if not tracemalloc.is_tracing():
            tracemalloc.start()
            stack.callback(tracemalloc.stop)
        tracemalloc.reset_peak()
        before = tracemalloc.get_traced_memory()[0]
        action()
        return tracemalloc.get_traced_memory()[1] - before
