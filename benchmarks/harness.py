"""What the benchmarks share: scenes to run on, timers, peak memory, and tables for the docs."""

import contextlib
import itertools
import os
import platform
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_info

ROOT = Path(__file__).parent.parent
ECFLOW = [sys.executable, "-m", "ecflow"]
# Set by the timers, so that the next table says which machine it is from.
_timed = threading.Event()


@contextlib.contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="ecflow-bench-") as folder:
        yield Path(folder)


def spectra(count: int, bands: int, seed: int = 0) -> np.ndarray:
    """Correlated, heavy-tailed spectra; the covariance depends on the band count alone."""
    grid = np.linspace(0, 1, bands)
    shapes = np.cos(np.pi * np.arange(12)[:, None] * grid) / (1 + np.arange(12)[:, None])
    rng = np.random.default_rng(seed)
    pixels = rng.standard_normal((count, 12), np.float32) @ (0.03 * shapes).astype(np.float32)
    pixels += 0.002 * rng.standard_normal((count, bands), np.float32)
    pixels *= np.sqrt(13 / rng.chisquare(15, (count, 1))).astype(np.float32)
    return pixels + (0.3 + 0.1 * np.sin(4 * grid)).astype(np.float32)


def target_spectrum(bands: int) -> np.ndarray:
    return 0.35 + 0.1 * np.cos(23 * np.linspace(0, 1, bands))


def write_envi(stem: Path, shape: tuple[int, int, int], interleave: str = "bil", seed: int = 0) -> Path:
    """A float32 scene, with a target beside it as `stem.csv`. Returns the header's path."""
    rows, columns, bands = shape
    order = {"bip": (0, 1, 2), "bil": (0, 2, 1), "bsq": (2, 0, 1)}[interleave]
    stored = np.memmap(stem.with_suffix(".img"), "<f4", "w+", shape=tuple(shape[axis] for axis in order))
    cube = stored.transpose(np.argsort(order))
    for top in range(0, rows, 32):
        height = min(32, rows - top)
        cube[top : top + height] = spectra(height * columns, bands, seed + top).reshape(height, columns, -1)
    stored.flush()
    return write_header(stem, shape, interleave, np.linspace(400, 2500, bands), target_spectrum(bands))


def write_header(
    stem: Path, shape: tuple[int, int, int], interleave: str, wavelengths: np.ndarray, target: np.ndarray
) -> Path:
    """That of a float32 scene, and the target's table."""
    rows, columns, bands = shape
    stem.with_suffix(".hdr").write_text(
        f"ENVI\nsamples = {columns}\nlines = {rows}\nbands = {bands}\nheader offset = 0\ndata type = 4\n"
        f"interleave = {interleave}\nbyte order = 0\nwavelength units = Nanometers\n"
        f"wavelength = {{{', '.join(f'{w:.3f}' for w in wavelengths)}}}\n"
    )
    table = np.c_[wavelengths, target]
    np.savetxt(stem.with_suffix(".csv"), table, ["%.3f", "%.6f"], ",", header="nm,target", comments="")
    return stem.with_suffix(".hdr")


def best_times(*jobs: Callable[[], object], repeats: int = 3) -> list[float]:
    """Each job's least wall time. Jobs take turns, so that a slow spell hits all of them."""
    _timed.set()
    best = [np.inf] * len(jobs)
    for _ in range(repeats):
        for index, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            best[index] = min(best[index], time.perf_counter() - start)
    return best


def run_measured(command: Sequence[object]) -> tuple[float, float]:
    """Seconds that a command takes, and the peak resident MB of its largest process."""
    _timed.set()
    start, peak = time.perf_counter(), 0
    with psutil.Popen([str(part) for part in command], stdout=subprocess.DEVNULL) as process:
        family, polls = [process], itertools.count()
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                # Listing the children reads every process's entry, which would slow the command.
                if next(polls) % 25 == 0:
                    family = [process, *process.children(recursive=True)]
                peak = max(peak, *(member.memory_info().rss for member in family))
            time.sleep(0.02)
    if process.returncode:
        raise SystemExit(f"failed: {command}")
    return time.perf_counter() - start, peak / 1e6


def machine() -> str:
    """The processor and the BLAS kernel, on which any ratio of times depends."""
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    kernels = {
        f"{one['internal_api']} {one.get('architecture', '')}".strip()
        for one in threadpool_info()
        if one["user_api"] == "blas"
    }
    return f"Measured on {os.cpu_count()} cores of {processor}, with the BLAS kernel {' and '.join(sorted(kernels))}."


def publish(name: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a table. With `--record`, also put it between `<!-- name -->` and `<!-- /name -->` in docs/."""
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
    if _timed.is_set():
        table += f"\n\n{machine()}"
        _timed.clear()
    print(f"\n{name}\n{table}", flush=True)
    if "--record" not in sys.argv:
        return
    marked = re.compile(rf"<!-- {re.escape(name)} -->.*?<!-- /{re.escape(name)} -->", re.DOTALL)
    pages = [page for page in (ROOT / "docs").rglob("*.md") if marked.search(page.read_text())]
    if not pages:
        raise SystemExit(f"no page under docs/ has a place marked <!-- {name} -->")
    for page in pages:
        page.write_text(
            marked.sub(lambda _: f"<!-- {name} -->\n\n{table}\n\n<!-- /{name} -->", page.read_text())
        )


def run_parts(*parts: Callable[[], None]) -> None:
    """Those that the command line names, or else all."""
    for part in [part for part in parts if part.__name__ in sys.argv] or parts:
        part()
