"""A run's scenes: the name of each, and how each has ended."""

import itertools
import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ecflow.errors import EcflowError, keeping_warning_filters
from ecflow.model.digest import digest
from ecflow.storage.locations import redact
from ecflow.workflow.results.records import DONE, Record
from ecflow.workflow.sources.entries import SceneEntry, safe_id

MAX_SCENES = 5_000_000
# Asking about a remote scene is a few small requests, so the time goes in waiting.
CHECKS_AT_A_TIME = 16


class Settled(NamedTuple):
    """What the tables need of a scene's record."""

    id: str
    state: str
    seconds: float
    error: str
    time: str | None
    footprint: np.ndarray | None
    identity: str | None
    key: str
    mosaic_key: str | None
    tables: tuple[str, ...]  # of which it has a file
    version: str  # a hash of all that its results depend on


def with_unique_ids(
    scenes: Iterable[SceneEntry], owner_of: Callable[[list[SceneEntry]], SceneEntry | None]
) -> list[SceneEntry]:
    """In the order of their ids. Of the scenes that want an id, `owner_of` says which gets it as it is."""
    wanting: dict[str, dict[SceneEntry, None]] = defaultdict(dict)
    for count, scene in enumerate(scenes):
        if count >= MAX_SCENES:
            raise EcflowError(f"A workflow may have {MAX_SCENES:,} scenes. Split it by date or place.")
        wanting[safe_id(scene.id).casefold()][replace(scene, outline=None)] = None
    taken = set(wanting)
    named = []
    groups = [sorted(group, key=lambda scene: scene.location) for group in wanting.values()]
    for group, owner in in_parallel(owner_of, groups):
        for scene in group:
            name = safe_id(scene.id)
            if scene is not owner:
                name = f"{name}-{digest(json.dumps(scene.id), redact(scene.location))[:8]}"
                while name.casefold() in taken:
                    name = f"{safe_id(scene.id)}-{digest(name)[:8]}"
                taken.add(name.casefold())
            named.append(replace(scene, id=name))
    return sorted(named, key=lambda scene: scene.id)


def in_parallel(ask: Callable, items: Iterable, threads: int = CHECKS_AT_A_TIME) -> Iterator[tuple]:
    """Each item with its answer, in order. Only a few are asked ahead."""
    waiting = iter(items)
    with ThreadPoolExecutor(threads) as pool:
        while page := list(itertools.islice(waiting, 4 * CHECKS_AT_A_TIME)):
            answers: Iterable = map(ask, page)
            if threads > 1:
                with keeping_warning_filters():
                    answers = list(pool.map(ask, page))
            yield from zip(page, answers, strict=True)


class SceneIndex:
    def __init__(self, entries: list[SceneEntry]) -> None:
        self.entries = {entry.id: entry for entry in entries}
        self.settled: dict[str, Settled] = {}
        self.counts: Counter[str] = Counter()  # of scenes, by state
        self.rows: Counter[str] = Counter()  # that are listed, by table
        self.warned = 0

    @property
    def left(self) -> int:
        return len(self.entries) - len(self.settled)

    def pending(self) -> list[SceneEntry]:
        return [entry for name, entry in self.entries.items() if name not in self.settled]

    def settle(self, record: Record) -> None:
        self.settled[record.scene] = Settled(
            record.scene,
            record.state,
            record.seconds,
            record.error,
            record.time,
            np.array(record.footprint) if record.footprint else None,
            record.identity,
            record.key,
            record.mosaic_key,
            tuple(record.rows),
            digest(record.hashes, record.warnings),
        )
        self.counts[record.state] += 1
        if record.state == DONE:
            self.rows.update(record.rows)
            self.warned += bool(record.warnings)

    def in_state(self, state: str | None = None) -> list[Settled]:
        """In the order of their ids."""
        scenes = (self.settled.get(name) for name in self.entries)
        return [scene for scene in scenes if scene and state in (None, scene.state)]
