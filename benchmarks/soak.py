"""Kill runs at random moments, let them finish, and compare the results with those of an undisturbed run.

Each run is a fork of this process, which has imported everything, on a tiny scene. A kill comes after a random
amount of processor time, or before a random change to a file. Neither depends on how busy the machine is.
"""

import argparse
import contextlib
import gc
import importlib
import itertools
import os
import random
import shutil
import signal
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import dask
import numpy as np
import pandas as pd

import ecflow
from benchmarks.harness import publish, scratch, write_envi
from ecflow.cli import main as ecflow_command
from ecflow.storage.objects import read_objects
from ecflow.workflow.results.output import OBJECTS, Output
from workflows import make_archive

SHAPE, TILE, MOST_KILLS, PATIENCE_SECONDS = (32, 16, 6), [8, 16], 3, 600
CHANGES = {"os.rename", "os.remove", "os.rmdir", "os.mkdir", "os.link"}
DETECT = "detect a.hdr a.csv -d ec-2spade -o out/s.zarr"
WORKFLOW = """version: 1
scenes: "[ab].hdr"
targets: [a.csv]
detect: {detectors: [ec-2spade]}
find: {pfa: 0.01}
output: out
cluster: {kind: threads, workers: 2}
"""
SEARCH = "search archive/0.hdr -t library.csv --keep objects -o out"
REVIEWED = """version: 1
scenes: archive/*.hdr
targets: [library.csv]
keep: objects
reviews: {confusers: true, sharpen: true}
output: out
cluster: {kind: threads, workers: 2}
"""


def write_archive() -> None:
    """Two placed scenes, each with two objects of each of two materials, and a library of those and 18 others."""
    nm = np.linspace(500, 2400, 24)
    library = {f"material-{n}": 0.5 + 0.15 * np.sin(nm / (60 + 9 * n)) for n in range(20)}
    pd.DataFrame({"nm": nm} | library).to_csv("library.csv", index=False)
    Path("archive").mkdir()
    for number in range(2):
        cube = make_archive.ground(32, 16, nm, number)
        for place, (row, column) in enumerate([(4, 4), (12, 11), (20, 4), (28, 11)]):
            sample = library[f"material-{place % 2}"] + 0.01 * np.cos(nm / 40)
            cube[row, column] += 0.6 * (sample - cube[row, column])
        make_archive.write_envi(f"archive/{number}", cube, nm, f"2024-0{number + 1}-15", (480_000, 4_150_000))


def review() -> None:
    """One material is true and the other false, in the first scene."""
    objects = pd.read_parquet("out/objects.parquet").query("scene == '0'")
    verdicts = objects.assign(verdict=objects["target"] == "material-0", note="seen")
    assert set(verdicts["verdict"]) == {True, False}
    verdicts[["id", "verdict", "note"]].to_csv("out/reviews.csv", index=False)


def stored_objects(store: Path) -> object:
    return read_objects(Output(store.parents[1]).rows(store.stem, OBJECTS)).rows.to_csv()


@dataclass(frozen=True)
class Scenario:
    name: str
    weight: int
    first: str
    again: str
    before: str | None = None  # the command whose store is there at the start
    read: Callable[[Path], object] = lambda store: ecflow.open_scores(store)["score"].values.tobytes()
    is_reviewed: bool = (
        False  # between `before` and `first`. Such a run withdraws results that no longer hold
    )


SCENARIOS = [
    Scenario("detect, then --resume", 4, DETECT, f"{DETECT} --resume"),
    Scenario("detect --overwrite", 4, *[f"{DETECT} --overwrite"] * 2, DETECT.replace("a.hdr", "b.hdr")),
    Scenario(
        "convert --overwrite, then with --resume",
        2,
        "convert a.hdr out/s.zarr --tile 8 --overwrite",
        "convert a.hdr out/s.zarr --tile 8 --overwrite --resume",
        "convert b.hdr out/s.zarr",
        lambda store: ecflow.open_scene(store)["cube"].values.tobytes(),
    ),
    Scenario("a workflow of two scenes", 2, *["run workflow.yaml"] * 2),
    Scenario("search, with a library", 4, SEARCH, SEARCH, read=stored_objects),
    Scenario(
        "a library's workflow, after reviews",
        4,
        *["run reviewed.yaml"] * 3,
        read=stored_objects,
        is_reviewed=True,
    ),
]


@dataclass(frozen=True)
class Ending:
    was_killed: bool
    seconds: float  # of processor time
    changes: int


def run(command: str, seconds: float = 0.0, change: int = -1) -> Ending:
    """In a process of its own, which dies without warning after that processor time, or before that change."""
    if not (child := os.fork()):
        _run_in_child(command, seconds, change)
    _, status, usage = os.wait4(child, 0)
    code = os.waitstatus_to_exitcode(status)
    if code not in (0, -signal.SIGKILL, -signal.SIGPROF):
        raise AssertionError(f"`ecflow {command}` ended with {code}: {Path('log').read_text()}")
    return Ending(code != 0, usage.ru_utime + usage.ru_stime, 0 if code else int(Path("changes").read_text()))


def _run_in_child(command: str, seconds: float, change: int) -> None:
    changes, code = itertools.count(), 1

    def audit(event: str, arguments: tuple[object, ...]) -> None:
        if (event in CHANGES or (event == "open" and "w" in str(arguments[1]))) and next(changes) == change:
            os.kill(os.getpid(), signal.SIGKILL)

    try:
        log = os.open("log", os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
        os.dup2(log, 1)
        os.dup2(log, 2)
        dask.config.set(scheduler="threads", num_workers=2)
        signal.alarm(PATIENCE_SECONDS)
        sys.addaudithook(audit)
        # Like SIGKILL, this timer's signal ends the process in the kernel, and nothing is cleaned up.
        signal.setitimer(signal.ITIMER_PROF, seconds)
        ecflow_command(command.split())
    except SystemExit as stop:
        code = int(stop.code or 0)
        Path("modules").write_text("\n".join(list(sys.modules)))
        Path("changes").write_text(str(next(changes)))
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(code)


def results() -> dict[str, object]:
    """Every byte of every store, with whatever lies beside it, and a workflow's tables, maps and reviews."""
    stores = Path("out/scenes") if Path("out/scenes").exists() else Path("out")
    paths = [*stores.rglob("*"), *Path("out").glob("review*"), *Path("out").glob("materials/*")]
    paths += Path("out").rglob(".ecflow-*")
    files = {str(path): path.read_bytes() if path.is_file() else None for path in paths}
    return files | {str(path): pd.read_parquet(path).to_csv() for path in Path("out").glob("*.parquet")}


def readable(scenario: Scenario) -> dict[Path, object]:
    """The values of each store that opens."""
    found = {}
    for store in [Path("out/s.zarr"), *Path("out").glob("scenes/*.zarr")]:
        try:
            found[store] = scenario.read(store)
        except ecflow.EcflowError:
            continue
    return found


class Trials:
    """Of one scenario, after one undisturbed run."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.start = scenario, Path(f"start-{SCENARIOS.index(scenario)}")
        shutil.rmtree("out", ignore_errors=True)
        import_what_is_needed(scenario.first)
        shutil.rmtree("out")
        Path("out").mkdir()
        if scenario.before:
            run(scenario.before)
        if scenario.is_reviewed:
            review()
        shutil.copytree("out", self.start)
        self.old = readable(scenario)
        self.whole = run(scenario.first)
        self.new, self.expected = readable(scenario), results()
        assert self.new and self.new != self.old

    def one(self, chance: random.Random) -> int:
        """The number of kills. Raises AssertionError if anything is wrong."""
        shutil.rmtree("out")
        shutil.copytree(self.start, "out")
        command, kills, wanted = self.scenario.first, 0, chance.randint(1, MOST_KILLS)
        while kills < wanted:
            moment = chance.uniform(0.001, 1)
            by_time = chance.random() < 0.5
            when = (
                {"seconds": moment * self.whole.seconds}
                if by_time
                else {"change": int(moment * self.whole.changes)}
            )
            if run(command, **when).was_killed:
                command, kills = self.scenario.again, kills + 1
                self._check_what_opens()
            elif kills:
                break
            else:  # it was too quick, and a trial needs a kill
                shutil.rmtree("out")
                shutil.copytree(self.start, "out")
        else:
            run(command)
        found = results()
        differing = sorted(
            key for key in found | self.expected if found.get(key, 0) != self.expected.get(key, 0)
        )
        assert not differing, f"these differ from an undisturbed run's: {differing}"
        return kills

    def _check_what_opens(self) -> None:
        found = readable(self.scenario)
        assert self.scenario.is_reviewed or found.keys() >= self.old.keys(), (
            "neither the old store nor the new opens"
        )
        assert all(values in (self.old.get(s), self.new[s]) for s, values in found.items()), (
            "wrong values open"
        )


def import_what_is_needed(command: str) -> None:
    """Run it once, and import here what it imported, so that no later run pays for that."""
    run(command)
    for name in Path("modules").read_text().split():
        if name not in sys.modules:
            with contextlib.suppress(ImportError):
                importlib.import_module(name)
    # A collection in a fork would touch, and so copy, every page of these modules.
    gc.freeze()


def warm_up() -> None:
    """Load the compiled kernels, and fill the libraries' caches."""
    ecflow.write(ecflow.detect("a.hdr", ecflow.open_targets("a.csv"), detectors="ec-2spade"), "warm.zarr")
    ecflow.convert(ecflow.open_scene("a.hdr"), "warm-cube.zarr")
    ecflow.identify(ecflow.open_scores("warm.zarr"))
    ecflow.search("archive/0.hdr", "library.csv")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0, help="trial n has the seed SEED + n")
    parser.add_argument("--record", action="store_true", help="put the table in the manual")
    asked, start = parser.parse_args(), time.perf_counter()
    prepared: dict[Scenario, Trials] = {}
    trials, kills, identical = Counter(), Counter(), Counter()
    # The parent starts none of dask's threads, which a fork would not inherit.
    with (
        scratch() as folder,
        contextlib.chdir(folder),
        dask.config.set({"scheduler": "sync", "ecflow.tile": TILE}),
    ):
        for seed, name in enumerate("ab"):
            write_envi(folder / name, SHAPE, seed=seed)
        Path("workflow.yaml").write_text(WORKFLOW)
        Path("reviewed.yaml").write_text(REVIEWED)
        write_archive()
        warm_up()
        for seed in range(asked.seed, asked.seed + asked.trials):
            chance = random.Random(seed)
            (scenario,) = chance.choices(SCENARIOS, [one.weight for one in SCENARIOS])
            if scenario not in prepared:
                prepared[scenario] = Trials(scenario)
            trials[scenario] += 1
            try:
                kills[scenario] += prepared[scenario].one(chance)
                identical[scenario] += 1
            except AssertionError as error:
                print(f"--seed {seed} --trials 1 ({scenario.name}): {error}", flush=True)
            if trials.total() % 20 == 0:
                print(f"{trials.total()} trials, {identical.total()} identical", flush=True)
    rows = [[one.name, trials[one], kills[one], identical[one]] for one in SCENARIOS]
    rows.append(["All", trials.total(), kills.total(), identical.total()])
    publish("soak", ["Run", "Trials", "Kills", "Identical results"], rows)
    print(f"{time.perf_counter() - start:.0f} s")
    sys.exit(identical != trials)


if __name__ == "__main__":
    main()
