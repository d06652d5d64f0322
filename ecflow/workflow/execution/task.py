"""The task that a worker runs for one scene: fetching it, searching it within the timeout, and writing its record."""

import contextlib
import pickle
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

from ecflow.errors import AccessRefused, collected_warnings
from ecflow.graph.progress import Listener, reporting_to
from ecflow.graph.schedulers import Check, computing_with, in_threads
from ecflow.graph.tiling import choose_tiling
from ecflow.graph.windows import source_of
from ecflow.readers.caching import file_of, keeps_bands_apart, ranges_of
from ecflow.readers.remote import POLL_SECONDS, Stalled, in_background
from ecflow.storage.disk import is_out_of_space
from ecflow.storage.locations import is_url
from ecflow.workflow.faults import is_transient, reason_for
from ecflow.workflow.results.lock import Lease, Stopped
from ecflow.workflow.results.output import OBJECTS
from ecflow.workflow.results.records import Record
from ecflow.workflow.scene_run import SceneRun
from ecflow.workflow.settings import Settings
from ecflow.workflow.sources.entries import SceneEntry

Fault = Literal["permanent", "transient", "no space", "refused", "forbidden"]
#: Within the context that it gives, a scene's tiles go to all of the run's threads.
Spread = Callable[[Check], contextlib.AbstractContextManager[None]]
# With fewer tiles, handing a scene to the scheduler costs more than it gains.
TILES_WORTH_SPREADING = 4
# One connection seldom uses all the bandwidth, and several hide each other's latency.
STREAMS = 4
# Time for a thread that waits on the network to notice the timeout by itself.
GRACE_SECONDS = 1.0
# A scene that was fetched ahead is dropped if its task has not come this long after the one before it ended.
UNCLAIMED_SECONDS = 30.0


@dataclass(frozen=True)
class Outcome:
    record: Record
    fault: Fault | None = None
    is_stuck: bool = False  # its thread is still at work, though the timeout has passed
    worker: str | None = None  # its address, on a cluster


class PackedSettings:
    """What every scene's task needs. It is pickled once, and dask neither walks nor prints it."""

    def __init__(self, settings: Settings, lease: Lease) -> None:
        self._pickled = pickle.dumps((settings, lease))
        self.run = uuid.uuid4().hex
        self.has_timeout = bool(settings.timeout)

    def unpack(self) -> tuple[Settings, Lease]:
        return pickle.loads(self._pickled)


@dataclass(frozen=True)
class Job:
    entry: SceneEntry
    packed: PackedSettings = field(repr=False)
    may_spread: bool = False  # the run has threads that would otherwise idle
    following: SceneEntry | None = None  # the remote scene that this worker will be given next
    is_followed: bool = False  # its passes are reported to the run


def run_job(job: Job, threads: int, spread: Spread, listener: Listener) -> Outcome:
    """`threads` are those of this worker. A fault is returned: dask would log it, with whatever secrets it quotes."""
    start = time.perf_counter()
    settings, lease = job.packed.unpack()
    fetch = _ahead.pop((job.packed.run, job.entry.id), None) or _Fetch(job.entry, settings, lease, threads)
    session = fetch.session
    session.note_progress()
    if job.following:
        _ahead[job.packed.run, job.following.id] = _Fetch(
            job.following, settings, lease, threads, after=fetch
        )

    def check(now: bool = False) -> None:
        session.note_progress()
        lease.check(now)

    @contextlib.contextmanager
    def spread_if_worth_it() -> Iterator[None]:
        tiles = list(choose_tiling(run.scene.cube, run.scene.bands.count)) if job.may_spread else []
        with spread(check) if len(tiles) >= TILES_WORTH_SPREADING else contextlib.nullcontext():
            yield

    def search() -> Record:
        reporting = reporting_to(listener if job.is_followed else None)
        with session.current(), computing_with(in_threads(1, check)), collected_warnings(), reporting:
            while not fetch.planned.wait(POLL_SECONDS):
                session.check()
            check()
            record = run.finish(spread_if_worth_it)
        record = replace(record, seconds=round(time.perf_counter() - start, 3), sources=session.fingerprints)
        check()
        record.write(lease.output)
        return record

    run = SceneRun(job.entry, settings, lease.output, check, has_changed=session.has_changed)
    thread = None
    fault: Fault = "transient"
    try:
        if settings.timeout:
            # In a thread of its own, which the worker can leave behind wherever the work is stuck.
            thread, answer = in_background(search)
            while not wait([answer], POLL_SECONDS).done:
                session.check()
            return Outcome(answer.result())
        return Outcome(search())
    except Stopped:
        reason = f"A worker cannot see this run's lock in {lease.output}. Put the output on a shared disk."
    except Exception as error:
        reason = reason_for(error)
        fault = _fault_of(error)
        thread = thread if isinstance(error, Stalled) else None
    finally:
        session.close()
        if job.following:
            _drop_unless_claimed((job.packed.run, job.following.id))
    if thread:
        thread.join(GRACE_SECONDS)
    failed = replace(
        run.record, error=settings.presentable(reason), seconds=round(time.perf_counter() - start, 3)
    )
    return Outcome(failed, fault, is_stuck=bool(thread and thread.is_alive()))


def _fault_of(error: Exception) -> Fault:
    if isinstance(error, AccessRefused):
        return "refused" if error.is_certain else "forbidden"
    if is_out_of_space(error):
        return "no space"
    return "transient" if is_transient(error) else "permanent"


class _Fetch:
    """A remote scene on its way to scratch. A fault is passed over here: the search then meets it, and reports it."""

    def __init__(
        self, entry: SceneEntry, settings: Settings, lease: Lease, threads: int, after: "_Fetch | None" = None
    ) -> None:
        self.session = settings.session(entry, threads)
        self.planned = threading.Event()
        self._pieces: deque[Callable[[], None]] = deque()
        if is_url(entry.location):
            in_background(partial(self._start, SceneRun(entry, settings, lease.output), after))
        else:
            self.planned.set()

    @property
    def has_asked_for_all(self) -> bool:
        return self.session.is_over or (self.planned.is_set() and not self._pieces)

    def _start(self, run: SceneRun, after: "_Fetch | None") -> None:
        with (
            contextlib.suppress(Exception),
            self.session.current(),
            computing_with(in_threads()),
            collected_warnings(),
        ):
            self._pieces += _pieces(run)
        self.planned.set()
        while after and not after.has_asked_for_all:
            time.sleep(POLL_SECONDS / 2)
        for _ in range(min(STREAMS, len(self._pieces))):
            in_background(self._stream)

    def _stream(self) -> None:
        try:
            while not self.session.is_over:
                self._pieces.popleft()()
        except Exception:
            self._pieces.clear()


_ahead: dict[tuple[str, str], _Fetch] = {}  # by run and scene


def _drop_unless_claimed(key: tuple[str, str]) -> None:
    def drop() -> None:
        if fetch := _ahead.pop(key, None):
            fetch.session.close()

    timer = threading.Timer(UNCLAIMED_SECONDS, drop)
    timer.daemon = True
    timer.start()


def _pieces(run: SceneRun) -> list[Callable[[], None]]:
    """Empty for a scene whose objects are current, since little of it is read then."""
    record = Record.read(run.output, run.entry.id)
    if record and record.hashes.get(OBJECTS) == run.settings.hashes(run.entry)[OBJECTS]:
        return []
    source = source_of(run.scene.cube)
    bands = (
        run.search.plan(run.scene).pixels.span
        if keeps_bands_apart(source)
        else slice(0, run.scene.bands.count)
    )
    file = file_of(source) or run.settings.file(run.entry.location)
    return file.planned(ranges_of(source, bands, file)) if file.is_file and not file.is_local else []
