"""The reading of a scene's remote files: what their server has said, the time limit, and their local copies.

The copies are scratch files without a name, so a kill leaves none behind.
"""

import contextlib
import os
import shutil
import tempfile
import threading
import time
import uuid
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextvars import ContextVar
from dataclasses import dataclass
from typing import IO, Self, TypeVar

import dask
import numpy as np
from dask.utils import parse_bytes

from ecflow.errors import EcflowError

Range = tuple[int, int]
Fetch = Callable[[Sequence[Range]], list[bytes]]

DEFAULT_BYTES = 8 * 10**9
MOST_FILES = 256
BLOCK_BYTES = 64 * 2**10
# A planned file comes in about this many requests, of a size between these two.
PIECES, PIECE_BYTES = 48, (2**20, 64 * 2**20)
_MISSING, _COMING, _HERE = range(3)

Value = TypeVar("Value")
Info = dict[str, object] | None

POLL_SECONDS = 0.1


class ScratchLost(Exception):
    """The disk has filled, or the scratch file was closed. The source still has the bytes."""


class ScratchFile:
    """Bytes by position. Parts that were never written take no room, where the file system allows."""

    def __init__(self, size: int, folder: str | None) -> None:
        self.size, self._lock = size, threading.Lock()
        self._stream = tempfile.TemporaryFile(prefix="ecflow-", dir=folder)  # noqa: SIM115
        self._close = weakref.finalize(self, self._stream.close)

    @property
    def is_open(self) -> bool:
        return self._close.alive

    def close(self) -> None:
        with self._lock, contextlib.suppress(OSError):
            self._close()

    def read(self, start: int, end: int) -> bytes:
        with self.opened() as stream:
            stream.seek(start)
            return stream.read(end - start)

    def duplicate(self) -> IO[bytes]:
        """A handle to map, which stays good if the file is closed. It shares the position, so never seek it."""
        with self.opened() as stream:
            return open(os.dup(stream.fileno()), "rb", buffering=0)

    def write(self, start: int, content: bytes | memoryview) -> None:
        with self.opened() as stream:
            stream.seek(start)
            stream.write(content)
            stream.flush()

    @contextlib.contextmanager
    def opened(self) -> Iterator[IO[bytes]]:
        """For one thread at a time."""
        try:
            with self._lock:
                yield self._stream
        except (OSError, ValueError):
            self.close()
            raise ScratchLost from None


_taken: weakref.WeakSet[ScratchFile] = weakref.WeakSet()
_taking = threading.Lock()


@dataclass(frozen=True)
class Scratch:
    """`limit` is for all the files of this process together. The folder is by default the temporary one."""

    limit: int = DEFAULT_BYTES
    folder: str | None = None

    @classmethod
    def configured(cls) -> "Scratch":
        """By dask's setting `ecflow.scratch`."""
        size = dask.config.get("ecflow.scratch", DEFAULT_BYTES)
        try:
            return cls(parse_bytes(size))
        except (ValueError, TypeError, AttributeError):
            raise EcflowError(f"ecflow.scratch should be a size such as 8GB, not {size!r}.") from None

    def take(self, size: int) -> ScratchFile | None:
        """None if that would pass the limit, or take over half of what the disk has free."""
        with _taking, contextlib.suppress(OSError):
            sizes = [file.size for file in _taken if file.is_open]
            if sum(sizes) + size > self.limit or len(sizes) >= MOST_FILES:
                return None
            os.makedirs(self.folder or tempfile.gettempdir(), exist_ok=True)
            if 2 * size <= shutil.disk_usage(self.folder or tempfile.gettempdir()).free:
                _taken.add(file := ScratchFile(size, self.folder))
                return file
        return None


class LocalCopy:
    """A remote file, filled in as it is read. No block is fetched twice, however many threads want it."""

    def __init__(self, scratch_file: ScratchFile) -> None:
        self.scratch_file = scratch_file
        self._state = np.full(-(-scratch_file.size // BLOCK_BYTES), _MISSING, np.uint8)
        self._piece = np.zeros(self._state.size, np.int32)  # counted from 1; 0 where none is planned
        self._changed, self._is_one_piece = threading.Condition(), False

    def take_whole(self) -> None:
        """For a server that sends the file from its start, whatever is asked."""
        with self._changed:
            self._piece[:], self._is_one_piece = 1, True

    def plan(self, ranges: Sequence[Range]) -> list[Range]:
        """Cut what will be needed into large pieces. From now on, a read fetches each piece that it touches."""
        if self._is_one_piece:
            return [(0, self.scratch_file.size)]
        wanted = self._blocks(ranges)
        fewest, most = (size // BLOCK_BYTES for size in PIECE_BYTES)
        step = int(np.clip(wanted.sum() // PIECES + 1, fewest, most))
        pieces = [
            (first, min(first + step, stop))
            for start, stop in _runs(wanted)
            for first in range(start, stop, step)
        ]
        with self._changed:
            for number, (start, stop) in enumerate(pieces, 1):
                self._piece[start:stop] = number
        return [self._bytes(*piece) for piece in pieces]

    def read(self, ranges: Sequence[Range], fetch: Fetch, check: Callable[[], None]) -> list[bytes]:
        self.fill(ranges, fetch, check)
        return [self.scratch_file.read(*part) for part in ranges]

    def fill(self, ranges: Sequence[Range], fetch: Fetch, check: Callable[[], None] | None) -> None:
        """Fetch what is missing. With `check`, also wait for what other threads are fetching."""
        wanted = self._blocks(ranges)
        while True:
            with self._changed:
                runs = self._claim(wanted)
                if not runs:
                    if check is None or (self._state[wanted] == _HERE).all():
                        return
                    self._changed.wait(POLL_SECONDS)
                    check()
                    continue
            outcome = _MISSING
            try:
                parts = [self._bytes(*run) for run in runs]
                for (start, end), content in zip(parts, fetch(parts), strict=True):
                    if len(content) != end - start:
                        raise ConnectionError("the file has become shorter, or the transfer was cut")
                    self.scratch_file.write(start, content)
                outcome = _HERE
            finally:
                with self._changed:
                    for start, stop in runs:
                        self._state[start:stop] = outcome
                    self._changed.notify_all()

    def _claim(self, wanted: np.ndarray) -> list[Range]:
        """Runs of blocks for this thread to fetch: one planned piece, or else a batch of what it wants."""
        missing = self._state == _MISSING
        if (pieces := self._piece[wanted & missing]).any():
            runs = _runs(missing & (self._piece == pieces[pieces > 0][0]))
        else:
            missing &= wanted
            runs = _runs(missing & (missing.cumsum() <= PIECE_BYTES[1] // BLOCK_BYTES)) if pieces.size else []
        for start, stop in runs:
            self._state[start:stop] = _COMING
        return runs

    def _blocks(self, ranges: Sequence[Range]) -> np.ndarray:
        touched = np.zeros(self._state.size, bool)
        for start, end in ranges:
            touched[start // BLOCK_BYTES : -(-end // BLOCK_BYTES)] = True
        return touched

    def _bytes(self, start: int, stop: int) -> Range:
        return start * BLOCK_BYTES, min(stop * BLOCK_BYTES, self.scratch_file.size)


def _runs(flags: np.ndarray) -> list[Range]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


class Stalled(EcflowError):
    def __init__(self, seconds: float) -> None:
        super().__init__(
            f"It made no progress for {seconds:g} s, which is the timeout. Run again, or raise that."
        )


class SessionClosed(Exception):
    """Stops a thread that is still fetching for a scene that has ended."""


class RemoteSession:
    """State shared by a remote file and its siblings, and by all files made while the session is `current`.

    With a `scratch`, each byte is fetched once. With a `timeout`, no request is waited for beyond it.
    """

    def __init__(self, scratch: Scratch | None = None, timeout: float | None = None, key: str = "") -> None:
        self.scratch, self.timeout, self.key = scratch, timeout, key or uuid.uuid4().hex
        self.infos: dict[str, Info] = {}
        self.remembered: dict[str, dict[str, object]] = defaultdict(dict)
        self.progressed, self.is_over = time.monotonic(), False
        self._copies: dict[str, LocalCopy] = {}
        self._files: list[ScratchFile] = []
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[object, ...]:
        # The tasks that reach one process share one session, and need not ask for the files' sizes again.
        _sessions[self.key] = self
        return _session_here, (self.key, self.scratch, dict(self.infos))

    @classmethod
    def joined(cls) -> "RemoteSession":
        return _current.get() or cls()

    @contextlib.contextmanager
    def current(self) -> Iterator[Self]:
        token = _current.set(self)
        try:
            yield self
        finally:
            _current.reset(token)

    def close(self) -> None:
        self.is_over = True
        with self._lock:
            for scratch_file in self._files:
                scratch_file.close()

    def take(self, size: int) -> ScratchFile | None:
        """A scratch file that lasts as long as the session, if there is space for it."""
        with self._lock:
            scratch_file = self.scratch.take(size) if self.scratch and not self.is_over else None
            self._files += [scratch_file] if scratch_file else []
            return scratch_file

    def copy_of(self, location: str, size: int) -> LocalCopy | None:
        """None for a file that must be streamed."""
        with self._lock:
            if location not in self._copies and (scratch_file := self.take(size)):
                self._copies[location] = LocalCopy(scratch_file)
            copy = self._copies.get(location)
            return copy if copy and copy.scratch_file.is_open else None

    def note_progress(self) -> None:
        if self.is_over:
            raise SessionClosed
        self.progressed = time.monotonic()

    def check(self, since: float = 0.0) -> None:
        """Raise if there is no point in waiting any longer."""
        if self.is_over:
            raise SessionClosed
        if self.timeout and time.monotonic() - max(self.progressed, since) > self.timeout:
            raise Stalled(self.timeout)

    def wait_for(self, request: Callable[[], Value]) -> Value:
        """A caller may hold h5py's lock, so it must be able to give up even if the request never returns."""
        if self.timeout:
            start, (_, answer) = time.monotonic(), in_background(request)
            while not wait([answer], POLL_SECONDS).done:
                self.check(start)
            request = answer.result
        value = request()
        self.progressed = time.monotonic()
        return value


def in_background(action: Callable[[], Value]) -> tuple[threading.Thread, Future[Value]]:
    """In a thread that, unlike a pool's, does not keep the process alive if it never ends."""
    future: Future[Value] = Future()

    def run() -> None:
        try:
            future.set_result(action())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=run, name="ecflow-background", daemon=True)
    thread.start()
    return thread, future


_current: ContextVar[RemoteSession | None] = ContextVar("ecflow_session", default=None)
_sessions: weakref.WeakValueDictionary[str, RemoteSession] = weakref.WeakValueDictionary()
_sessions_lock = threading.Lock()


def _session_here(key: str, scratch: Scratch | None, infos: dict[str, Info]) -> RemoteSession:
    with _sessions_lock:
        session = _sessions.setdefault(key, RemoteSession(scratch, key=key))
    session.infos = infos | session.infos
    return session
