"""Feeding scenes to the workers: one future each, a bounded number at a time, with retries."""

import contextlib
import heapq
import queue
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from functools import partial

from ecflow.graph.progress import Step, is_followed
from ecflow.graph.schedulers import Check, computing_with, in_threads
from ecflow.readers.remote import in_background
from ecflow.storage.locations import is_url, redact
from ecflow.workflow.execution.task import Job, Outcome, PackedSettings, run_job
from ecflow.workflow.faults import delay_before
from ecflow.workflow.results.records import FAILED, Record
from ecflow.workflow.sources.entries import SceneEntry

LAST_SCENES_SPREAD = 8
TICK_SECONDS = 0.25
_WORKER_DIED = "Its worker died each time, even with no other scene at work. Give it more memory or walltime."


class WorkerDied(Exception):
    """The worker that held a scene is gone. The scene need not be the cause."""


class Workers(ABC):
    most_slots: int | None = None  # where their number grows with the work
    # Local scenes that may wait at each thread, so that it does not idle while its next is being sent.
    queued = 0
    stop_seconds = 10.0  # that scenes at work are given to notice that the run stops

    def __init__(self) -> None:
        self.begun: dict[str, float] = {}  # when this process heard that each scene had begun
        self.step: Step | None = None  # the last that the followed scene reported

    def note_step(self, step: Step) -> None:
        self.step = step

    @abstractmethod
    def threads(self) -> list[int]:
        """Of each worker. It raises if none will ever come."""

    @abstractmethod
    def submit(self, job: Job, worker: str | None) -> Future:
        """To that worker, if one is named and it is still there."""

    def outcome_of(self, future: Future) -> Outcome:
        return future.result()


class Threads(Workers):
    """In this process, where each scene's graphs are computed by dask's local schedulers."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count

    def threads(self) -> list[int]:
        return [self.count]

    def submit(self, job: Job, worker: str | None) -> Future:
        self.begun[job.entry.id] = time.monotonic()
        return in_background(partial(run_job, job, self.count, self._spread, self.note_step))[1]

    def _spread(self, check: Check) -> contextlib.AbstractContextManager[None]:
        return computing_with(in_threads(self.count, check))


@dataclass(order=True)
class _Attempt:
    due: float
    entry: SceneEntry = field(compare=False)
    retries: int = field(default=0, compare=False)
    deaths: int = field(default=0, compare=False)  # of its workers
    was_alone: bool = field(default=False, compare=False)
    following: SceneEntry | None = field(default=None, compare=False)  # is being fetched by its worker


class Dispatcher:
    def __init__(
        self, workers: Workers, packed: PackedSettings, entries: list[SceneEntry], retries: int
    ) -> None:
        self.workers = workers
        self.packed = packed
        self.retries = retries
        self.slots = 0
        self._worker_count = 0
        self._count = len(entries)
        self._followed = entries[0].id if entries and is_followed() else None
        self._unsent = deque(entries)
        self._in_flight: dict[Future, _Attempt] = {}
        self._finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._waiting: list[_Attempt] = []  # for a retry
        self._suspects: deque[_Attempt] = deque()  # whose workers died

    @property
    def running(self) -> int:
        return min(len(self._in_flight), self.slots)

    def at_work(self, most: int) -> dict[str, float]:
        """The scenes that have been at work longest, with their seconds."""
        flying = {attempt.entry.id for attempt in self._in_flight.values()}
        begun = sorted((when, scene) for scene, when in self.workers.begun.copy().items() if scene in flying)
        return {scene: round(time.monotonic() - when, 1) for when, scene in begun[:most]}

    def outcomes(self) -> Iterator[Outcome | None]:
        """Each scene's final outcome as it comes, and None a few times a second while none does."""
        counted = -float("inf")
        while self._unsent or self._in_flight or self._waiting or self._suspects:
            now = time.monotonic()
            if now - counted > 1:
                counted = now
                threads = self.workers.threads()
                self.slots = sum(threads)
                self._worker_count = len(threads)
            while self._waiting and self._waiting[0].due <= now:
                self._submit(heapq.heappop(self._waiting))
            # Scenes that wait for a retry keep their place, so an outage does not fail the whole archive.
            while self._unsent and self._has_room_for(self._unsent[0]):
                self._start(self._unsent.popleft())
            while self._suspects and not self._unsent and self._can_isolate(self._suspects[0]):
                self._submit(self._suspects.popleft())
            try:
                yield self._outcome_of(self._finished.get(timeout=TICK_SECONDS))
            except queue.Empty:
                yield None

    def withdraw(self) -> None:
        """Give the scenes at work some seconds to notice that the run is stopping, then drop them."""
        deadline = time.monotonic() + self.workers.stop_seconds
        while self.slots and time.monotonic() < deadline and not all(f.done() for f in self._in_flight):
            time.sleep(0.02)
        self._in_flight.clear()

    def _has_room_for(self, entry: SceneEntry) -> bool:
        """A remote scene does not wait at a worker, since the worker's running scene fetches it instead."""
        room = max(self.slots, 1) * (1 if is_url(entry.location) else 1 + self.workers.queued)
        return len(self._in_flight) + len(self._waiting) < room

    def _can_isolate(self, suspect: _Attempt) -> bool:
        """A scene whose worker died is seldom the cause, as when jobs time out, so it first gets a worker of
        its own. If that dies too, it runs with no other scene at work."""
        if any(attempt.deaths > 1 for attempt in self._in_flight.values()):
            return False
        most = 1 if suspect.deaths > 1 else max(self._worker_count, 1)
        return len(self._in_flight) + len(self._waiting) < most

    def _start(self, entry: SceneEntry, worker: str | None = None) -> None:
        slots = self.workers.most_slots or self.slots
        attempt = _Attempt(0, entry)
        is_among_the_last = len(self._unsent) + 1 < min(slots, LAST_SCENES_SPREAD)
        would_idle = slots > 1 and (2 * self._count <= slots or is_among_the_last)
        # Each process would fetch a remote scene for itself, and a timeout sees only one worker's progress.
        can_spread = not self.packed.has_timeout and (self._worker_count == 1 or not is_url(entry.location))
        if len(self._unsent) >= max(slots, 1) and is_url(entry.location) and is_url(self._unsent[0].location):
            attempt.following = self._unsent.popleft()
        self._submit(attempt, would_idle and can_spread, worker)

    def _submit(self, attempt: _Attempt, may_spread: bool = False, worker: str | None = None) -> None:
        job = Job(
            attempt.entry, self.packed, may_spread, attempt.following, attempt.entry.id == self._followed
        )
        future = self.workers.submit(job, worker)
        if len(self._in_flight) == 1:
            next(iter(self._in_flight.values())).was_alone = False
        attempt.was_alone = not self._in_flight
        self._in_flight[future] = attempt
        future.add_done_callback(self._finished.put)

    def _outcome_of(self, future: Future) -> Outcome | None:
        attempt = self._in_flight.pop(future)
        entry = attempt.entry
        self.workers.begun.pop(entry.id, None)
        outcome = None
        with contextlib.suppress(WorkerDied):
            outcome = self.workers.outcome_of(future)
        if attempt.following and outcome and outcome.fault is None:
            self._start(attempt.following, outcome.worker)
        elif attempt.following:
            self._unsent.appendleft(attempt.following)
        attempt.following = None
        if outcome is None:
            # dask blames every task that the worker held.
            if attempt.deaths and attempt.was_alone:
                record = Record(entry.id, redact(entry.location), FAILED, error=_WORKER_DIED, time=entry.time)
                return Outcome(record, "permanent")
            self._suspects.append(replace(attempt, deaths=attempt.deaths + 1))
        elif outcome.fault == "transient" and attempt.retries < self.retries:
            due = time.monotonic() + delay_before(attempt.retries)
            heapq.heappush(self._waiting, replace(attempt, due=due, retries=attempt.retries + 1))
        else:
            return outcome
        return None
