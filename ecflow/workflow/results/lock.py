"""One run at a time on an output folder, whether on a local disk, a shared disk or S3.

Each run writes a file of its own into `locks/` and then looks at the others, so of two runs at least one
sees the other. That needs no atomic operation beyond a listing that shows finished writes. A run on this
machine is alive while its process is. One elsewhere is alive while it keeps rewriting its file, which the
observer times on its own clock, so clocks need not agree.
"""

import contextlib
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, Self, TypedDict, cast

import psutil

from ecflow.errors import EcflowError
from ecflow.workflow.results.output import LOCKS, Output

BEAT_SECONDS = 3.0
SILENCE_SECONDS = 30.0
_CHECK_SECONDS = 0.25
_ATTEMPTS = 8
_KIND = "lock"

_own_files: set[str] = set()


class LockFile(TypedDict):
    host: str
    machine: str
    pid: int
    born: float
    state: Literal["claiming", "running", "stopping"]
    beats: int
    written: float


class Stopped(Exception):
    """The run that this work belongs to has stopped, or has been succeeded."""


@dataclass
class Lease:
    """A worker's view of the lock. Work that outlives its run must not write into the next run's stores."""

    output: Output
    name: str
    _checked: float = field(default=-float("inf"), repr=False)

    def check(self, now: bool = False) -> None:
        if now or time.monotonic() - self._checked > (0.02 if self.output.is_local else _CHECK_SECONDS):
            found = self.output.read_document(self.name, _KIND)
            if found is None or found["state"] != "running":
                raise Stopped
            self._checked = time.monotonic()


class Lock:
    def __init__(self, output: Output, tell: Callable[[str], None] = lambda _: None) -> None:
        self.output, self.tell = output, tell
        self.name = f"{LOCKS}/{uuid.uuid4().hex}.json"
        self.is_lost = False
        self._state, self._beats = "claiming", 0
        self._writing, self._released = threading.Lock(), threading.Event()

    def __enter__(self) -> Self:
        _own_files.add(self.name)
        try:
            self._acquire()
        except BaseException:
            _own_files.discard(self.name)
            with contextlib.suppress(Exception):
                self.output.child(self.name).remove()
            raise
        self._heartbeat = threading.Thread(target=self._beat, name="ecflow-lock", daemon=True)
        self._heartbeat.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._heartbeat.join(5)
        _own_files.discard(self.name)

    def check(self) -> None:
        if self.is_lost:
            raise EcflowError(
                f"This run lost its lock on {self.output}: it was silent so long that another took over, or the "
                "folder was deleted. Run it again when no other is at work."
            )

    def stop_workers(self) -> None:
        self._state = "stopping"
        with contextlib.suppress(Exception):
            self._renew()

    def _acquire(self) -> None:
        for attempt in range(_ATTEMPTS):
            self._clear_dead()
            try:
                self._write()
            except FileNotFoundError:  # a run that has just won took this draft for a dead run's
                continue
            if not _locks(self.output, but=self.name):
                self._state = "running"
                self._write()
                self.output.child(LOCKS).remove_drafts()
                return
            self.output.child(self.name).remove()
            time.sleep(random.uniform(0, 0.05 * 2**attempt))
        raise EcflowError(f"Other runs keep starting on {self.output}. Start only one.")

    def _clear_dead(self) -> None:
        """Refuse if a run holds the folder, and delete the files of those that have died."""
        first = _locks(self.output, but=self.name)
        watched, start, told = dict(first), time.monotonic(), False
        while watched:
            is_silent = time.monotonic() - start > SILENCE_SECONDS
            current = _locks(self.output, but=self.name)
            for name, before in list(watched.items()):
                if (found := current.get(name)) is None:
                    del watched[name]
                    continue
                alive = _is_alive_here(name, found)
                if alive is None and (found != before or is_silent):
                    alive = found != before
                if alive is None:
                    continue
                del watched[name]
                if not alive:
                    self.output.child(name).remove()
                elif found["state"] != "claiming":
                    raise EcflowError(
                        f"Another run is at work on {self.output}, and holds its lock (process {found['pid']} on "
                        f"{found['host']}). Wait for it or stop it; `ecflow status` shows how far it is."
                    )
            if watched:
                if not told:
                    host = next(iter(watched.values()))["host"]
                    self.tell(
                        f"Waiting up to {SILENCE_SECONDS:.0f} s to see whether the run on {host} lives."
                    )
                    told = True
                time.sleep(BEAT_SECONDS / 6)

    def _write(self) -> None:
        self._beats += 1
        holder = {"host": socket.gethostname(), "machine": _machine(), "pid": os.getpid(), "born": _born()}
        beat = {"state": self._state, "beats": self._beats, "written": time.time()}
        self.output.write_document(self.name, _KIND, holder | beat)

    def _renew(self) -> None:
        with self._writing:
            locks = _locks(self.output)
            mine = locks.pop(self.name, None)
            if mine is None or any(other["state"] != "claiming" for other in locks.values()):
                self.is_lost = True
            if self.is_lost:
                self.output.child(self.name).remove()
            else:
                self._write()

    def _beat(self) -> None:
        while not self._released.wait(BEAT_SECONDS):
            with contextlib.suppress(Exception):
                self._renew()
        # This process may live on, as a notebook's does, so the file must go even after an outage.
        while True:
            with contextlib.suppress(Exception):
                return self.output.child(self.name).remove()
            time.sleep(BEAT_SECONDS)


def holder_of(output: Output) -> str | None:
    """Who seems to be running, without waiting for a beat. For display only."""
    for name, found in _locks(output).items():
        alive = _is_alive_here(name, found)
        if alive or (alive is None and time.time() - found["written"] < 2 * SILENCE_SECONDS):
            return f"process {found['pid']} on {found['host']}"
    return None


def _locks(output: Output, but: str = "") -> dict[str, LockFile]:
    names = [f"{LOCKS}/{name}" for name in output.child(LOCKS).names() if name.endswith(".json")]
    found = {name: output.read_document(name, _KIND) for name in names if name != but}
    return {name: cast(LockFile, lock) for name, lock in found.items() if lock is not None}


def _is_alive_here(name: str, lock: LockFile) -> bool | None:
    """None for a run on another machine."""
    if lock["machine"] != _machine():
        return None
    if lock["pid"] == os.getpid():
        return name in _own_files
    try:
        process = psutil.Process(lock["pid"])
        return process.status() != psutil.STATUS_ZOMBIE and abs(_born(process) - lock["born"]) < 2
    except psutil.Error:
        return False


def _born(process: psutil.Process | None = None) -> float:
    """Tells a process from a later one with its number. On Linux it counts from boot: clocks get set."""
    return (process or psutil.Process()).create_time() - (psutil.boot_time() if psutil.LINUX else 0)


def _machine() -> str:
    """The same for two processes only if they can see each other: containers may share a host name."""
    parts = [socket.gethostname()]
    with contextlib.suppress(OSError):
        parts += [str(os.getuid()) if hasattr(os, "getuid") else ""]
        parts += [
            Path("/proc/sys/kernel/random/boot_id").read_text().strip(),
            os.readlink("/proc/self/ns/pid"),
        ]
    return " ".join(parts)
