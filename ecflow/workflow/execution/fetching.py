"""Fetching a remote scene in the background, and the worker's next while this one is scored."""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from functools import partial

from dask.typing import Key

from ecflow.errors import collected_warnings
from ecflow.graph.windows import source_of
from ecflow.graph.worker_queue import AT_WORK, WAITING
from ecflow.readers.caching import file_of, keeps_bands_apart, ranges_of
from ecflow.readers.remote import POLL_SECONDS, in_background
from ecflow.stages.detect.api import plan_detection
from ecflow.storage.locations import is_url
from ecflow.workflow.execution.pipeline import Pipeline
from ecflow.workflow.results.output import Output
from ecflow.workflow.results.records import Record
from ecflow.workflow.sources.entries import SceneEntry
from ecflow.workflow.stages.base import SceneWork

# One connection seldom uses all the bandwidth, and several hide each other's latency.
STREAMS = 4

Job = tuple[SceneEntry, Pipeline, Output]
#: Gives the remote scenes that this worker holds in some states, in order. Each value unpacks one.
Held = Callable[[tuple[str, ...]], Mapping[Key, Callable[[], Job]]]

_fetches: dict[Key, "SceneFetch"] = {}
_guard = threading.Lock()


class SceneFetch:
    """Whatever goes wrong here is passed over: the scene's stages then meet the same fault, and report it."""

    def __init__(self, key: Key, job: Job, held: Held, threads: int, after: "SceneFetch | None") -> None:
        self.key, self.held, self.threads = key, held, threads
        self.visit = job[1].inputs.visit(job[0], threads)
        self.is_at_work, self._planned = False, threading.Event()
        self._pieces: deque[Callable[[], None]] = deque()
        if is_url(job[0].location):
            in_background(partial(self._attend, job, after))
        else:
            self._planned.set()

    @classmethod
    def take(cls, key: Key, job: Job, held: Held, threads: int) -> "SceneFetch":
        """For the task whose turn it is. It may find the fetch under way."""
        with _guard:
            if key not in _fetches:
                _fetches[key] = cls(key, job, held, threads, None)
            fetch = _fetches[key]
            fetch.is_at_work = True
        fetch.visit.note_progress()
        return fetch

    def wait_for_plan(self) -> None:
        while not self._planned.wait(POLL_SECONDS):
            self.visit.check()

    def close(self) -> None:
        self.visit.close()
        with _guard:
            if _fetches.get(self.key) is self:
                del _fetches[self.key]

    def _attend(self, job: Job, after: "SceneFetch | None") -> None:
        with contextlib.suppress(Exception), self.visit.current(), collected_warnings():
            self._pieces += _pieces(*job)
        self._planned.set()
        has_started = False
        while not self.visit.is_over:
            # Prefetching waits until the running scene has requested its last piece.
            if not has_started and (self.is_at_work or not after or not after._pieces or after.visit.is_over):
                has_started, after = True, None
                for _ in range(min(STREAMS, len(self._pieces))):
                    in_background(self._stream)
            self._look_ahead()
            time.sleep(POLL_SECONDS / 2)

    def _stream(self) -> None:
        with contextlib.suppress(Exception):
            while not self.visit.is_over:
                self._pieces.popleft()()

    def _look_ahead(self) -> None:
        with _guard:
            if self.is_at_work:
                for key, unpack in self.held(WAITING).items():
                    if (
                        key not in _fetches
                        and sum(not own.is_at_work for own in _fetches.values()) < self.threads
                    ):
                        _fetches[key] = SceneFetch(key, unpack(), self.held, self.threads, self)
            elif self.key not in self.held(WAITING + AT_WORK):
                # Another worker took it, or the run has stopped.
                del _fetches[self.key]
                self.visit.close()


def _pieces(entry: SceneEntry, pipeline: Pipeline, output: Output) -> list[Callable[[], None]]:
    """Empty for a scene that is scored already: the later stages read little of it."""
    stage, record = pipeline.detection, Record.read(output, entry.id)
    if record and stage.name in record.stages and record.stages[stage.name].stamp == stage.stamp(entry):
        return []
    work = SceneWork(entry, pipeline.inputs, output)
    source, bands = source_of(work.scene["cube"].data), slice(0, work.scene.sizes["band"])
    if keeps_bands_apart(source):
        bands = plan_detection(work.scene, stage.targets, **stage.options_for(work).arguments()).pixels.span
    file = file_of(source) or pipeline.inputs.file(entry.location)
    return file.planned(ranges_of(source, bands, file)) if file.is_file and not file.is_local else []
