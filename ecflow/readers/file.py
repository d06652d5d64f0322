"""A local or remote file to read. A fault that a retry may cure is told apart from bad input."""

import contextlib
import errno
import io
import math
import os
import posixpath
import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import IO, TYPE_CHECKING, Any, Self, TypeVar, cast

from charset_normalizer import from_bytes
from fsspec import AbstractFileSystem

from ecflow.errors import AccessRefused, EcflowError, suggest
from ecflow.readers.remote import LocalCopy, Range, RemoteSession, ScratchLost, SessionClosed
from ecflow.storage.credentials import is_on, without_credentials
from ecflow.storage.locations import (
    Location,
    PathOrUrl,
    StorageOptions,
    filesystem,
    is_path,
    is_web,
    redact_message,
)
from ecflow.storage.temporary_keys import forget_keys

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

Value = TypeVar("Value")

HEAD_BYTES = 4096
MAX_XML_BYTES = 64 * 2**20
_BLOCK_BYTES = 64 * 1024
_CACHED_BLOCKS = 256
_PASSING_ERRNOS = {errno.EIO, errno.ESTALE, errno.EAGAIN, errno.EBUSY}
_PASSING_ERRNOS |= {errno.EMFILE, errno.ENOSPC, errno.ENOMEM}
_NETWORK_PACKAGES = {"botocore", "aiobotocore", "aiohttp", "urllib3", "requests", "paramiko"}
_TIME_KEYS = ("mtime", "LastModified", "Last-Modified", "last_modified", "updated", "created")
_VERSION_KEYS = ("ETag", "etag", *_TIME_KEYS)

# Latin-1 fits any bytes, so a remark in some other encoding does not cost a header its numbers.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


class File(Location):
    """A location that is being read. It remembers what it has asked, holds no handle, and pickles small."""

    def __init__(self, location: PathOrUrl, storage_options: StorageOptions = None) -> None:
        super().__init__(location, storage_options)
        #: Where a catalog keeps the product's other files, by name. They count as lying beside this one.
        self.side_files: dict[str, str] = {}
        self._is_a_guess = False
        if not self.is_local:
            self.session = RemoteSession.joined()

    def __reduce__(self) -> tuple[object, ...]:
        # A remote file's size and neighbours travel with it, which saves each task two requests.
        known = {key: self.__dict__[key] for key in ("session", "sidecars") if key in self.__dict__}
        return File, (self.location, self.storage_options), None if self.is_local else known

    @cached_property
    def remembered(self) -> dict[str, object]:
        """What one reader has parsed, for the next that is asked. It does not travel to workers."""
        return {} if self.is_local else self.session.remembered[self.location]

    def with_side_files(self, locations: Iterable[PathOrUrl] | None) -> Self:
        locations = [locations] if is_path(locations) else locations
        self.side_files = {(side := Location(location)).name: side.location for location in locations or ()}
        return self

    def sibling(self, name: str) -> Self:
        """The file at a path relative to this one's folder. It may well not exist."""
        folder = self
        while name.startswith("../"):
            folder, name = folder.parent, name.removeprefix("../")
        file = self._at(self.side_files[name]) if name in self.side_files else Location.sibling(folder, name)
        file.side_files, file._is_a_guess = self.side_files, True
        if not (self.is_local or file.is_local):
            file.session = self.session
        return file

    def _at(self, location: str) -> Self:
        """With this file's options, where they are meant for that one too."""
        options = self.storage_options if location.split(":")[0] == self.location.split(":")[0] else None
        if options and is_web(location) and not is_on(location, [self.location.split("/")[2].split("@")[-1]]):
            options = without_credentials(options)
        return type(self)(location, options)

    @property
    def fresh_options(self) -> dict[str, object]:
        """The storage options, without the listing cache that would hide a file changed since."""
        caches = self.location.startswith(("s3", "gs", "gcs", "az", "abfs"))
        return {**({"use_listings_cache": False} if caches else {}), **(self.storage_options or {})}

    @property
    def filesystem(self) -> tuple[AbstractFileSystem, str]:
        return filesystem(self.location, self.fresh_options)

    @cached_property
    def info(self) -> dict[str, Any] | None:
        """What the file system knows of the file; None if there is none."""
        if self.is_local:
            with reading(self), contextlib.suppress(FileNotFoundError, NotADirectoryError):
                status = os.stat(self.location)
                kind = {0o04: "directory", 0o10: "file"}.get(status.st_mode >> 12, "other")
                return {"type": kind, "size": status.st_size, "mtime": status.st_mtime_ns}
            return None
        if self.location not in self.session.infos:
            self.session.infos[self.location] = self._remote_info()
        return self.session.infos[self.location]

    def _remote_info(self) -> dict[str, object] | None:
        def ask(fs: AbstractFileSystem, path: str) -> dict[str, object] | None:
            try:
                return dict(fs.info(path))
            except (FileNotFoundError, NotADirectoryError) as error:
                if error.__cause__ is not None and is_passing(error.__cause__):
                    raise error.__cause__ from None
                return None

        try:
            return self._request(ask)
        except AccessRefused as refusal:
            # A server that may not be listed says "forbidden" of every file that it lacks.
            if refusal.is_certain or not self._is_a_guess:
                raise
            return None

    def _request(self, ask: Callable[[AbstractFileSystem, str], Value]) -> Value:
        """Keys that turn out to have lapsed are renewed, once."""

        def attempt() -> Value:
            with reading(self):
                return self.session.wait_for(lambda: ask(*self.filesystem))

        started = time.time()
        try:
            return attempt()
        except AccessRefused as refusal:
            if not (refusal.is_certain and forget_keys(self.location, self.storage_options or {}, started)):
                raise
        return attempt()

    def has_changed(self) -> bool:
        """Whether a remote file is no longer the one that its session knows."""
        now = self._remote_info()
        return now is None or _stamp_of("", now) != _stamp_of("", self.info or now)

    @property
    def is_file(self) -> bool:
        return self.info is not None and self.info["type"] == "file"

    @property
    def is_folder(self) -> bool:
        return self.info is not None and self.info["type"] == "directory"

    @property
    def size(self) -> int:
        return int(self.require().info["size"] or 0)  # type: ignore[index]

    def require(self) -> "File":
        """The file itself, or an error if it is missing."""
        if self.info is None:
            near = suggest(self.name, self.neighbours[:2000]) if self.is_local else ""
            raise EcflowError(f"{self} does not exist. Check the path.{near}")
        if self.info["type"] == "other":
            raise EcflowError(f"{self} is a pipe or a device. Save it as a file first.")
        return self

    def names(self) -> list[str]:
        with reading(self):
            return super().names()

    @cached_property
    def neighbours(self) -> list[str]:
        """The names beside this one; none where the folder cannot be listed."""
        if is_web(self.location):
            return []
        try:
            return self.parent.names()
        except EcflowError:
            return []

    @cached_property
    def sidecars(self) -> list[str]:
        """The neighbours that share this file's stem."""
        return self.beside(f"{self.stem}.")

    def beside(self, prefix: str) -> list[str]:
        """The neighbours that start with a prefix. S3 is asked for just those, as a bucket may hold millions."""
        if self.location.startswith("s3://") and "neighbours" not in self.__dict__:
            if (key := f"beside {prefix}") not in self.remembered:
                self.remembered[key] = self._listed(prefix)
            names = cast(list[str], self.remembered[key])
        else:
            names = self.neighbours
        return sorted(name for name in {*names, *self.side_files} if name.lower().startswith(prefix.lower()))

    def _listed(self, prefix: str) -> list[str]:
        def ask(fs: AbstractFileSystem, path: str) -> list[str]:
            folder = posixpath.dirname(path)
            found = [posixpath.split(entry) for entry in fs.find(folder, prefix=prefix)]
            return [name for parent, name in found if parent == folder]

        try:
            return self._request(ask)
        except AccessRefused as refusal:
            if refusal.is_certain:
                raise
            return []

    def stamp(self) -> list[tuple[str, int, str]]:
        """Name, size and version of the file, or of each file in the folder."""
        if not self.require().is_folder:
            entries = {"": self.info or {}}
        else:
            fs, path = self.filesystem
            with reading(self):
                found = fs.find(path, detail=True)
            entries = {name.removeprefix(path): info for name, info in sorted(found.items())}
        return [_stamp_of(name, info) for name, info in entries.items()]

    @cached_property
    def head(self) -> bytes:
        """The first bytes, by which formats are recognised; none for a folder."""
        return self.read(0, HEAD_BYTES) if self.is_file else b""

    def read(self, start: int, count: int) -> bytes:
        """Up to `count` bytes."""
        count = min(count, self.size - start)
        if count <= 0:
            return b""
        if not self.is_local:
            return self.read_ranges([(start, start + count)])[0]
        with reading(self), open(self.location, "rb") as stream:
            stream.seek(start)
            return stream.read(count)

    def read_ranges(self, ranges: Sequence[Range]) -> list[bytes]:
        """Several (start, end) ranges of a remote file: from its local copy, or else fetched side by side."""
        if copy := self._copy:
            within = [(min(start, self.size), min(end, self.size)) for start, end in ranges]
            with reading(self), contextlib.suppress(ScratchLost):
                return copy.read(within, self._fetch, self.session.check)
        return self._fetch(ranges)

    def copy_holding(self, ranges: Sequence[Range]) -> IO[bytes] | None:
        """A handle to map and close, on the local copy once it has these ranges. None if the file is streamed."""
        if (copy := self._copy) and all(end <= self.size for _, end in ranges):
            with reading(self), contextlib.suppress(ScratchLost):
                copy.fill(ranges, self._fetch, self.session.check)
                return copy.scratch_file.duplicate()
        return None

    def planned(self, ranges: Sequence[Range]) -> list[Callable[[], None]]:
        """Say what will be read of a remote file. Each of the calls that this gives fetches a large piece of it."""
        if (copy := self._copy) is None:
            return []
        return [partial(copy.fill, [piece], self._fetch, None) for piece in copy.plan(ranges)]

    @property
    def _copy(self) -> LocalCopy | None:
        copy = self.session.copy_of(self.location, self.size)
        if copy and getattr(self.remembered.get("route"), "ignores_ranges", False):
            copy.take_whole()
        return copy

    def _fetch(self, ranges: Sequence[Range]) -> list[bytes]:
        starts, ends = map(list, zip(*ranges, strict=True))
        options = {}
        if is_web(self.location):
            from ecflow.storage.web import Route

            options["route"] = self.remembered.setdefault("route", Route(self.session.note_progress))

        def ask(fs: AbstractFileSystem, path: str) -> list[bytes]:
            parts = fs.cat_ranges([path] * len(ranges), starts, ends, **options)
            for part in parts:
                if isinstance(part, BaseException):
                    raise part
            return list(parts)

        self.remembered["read as"] = self
        return self._request(ask)

    def read_all(self, limit: int, what: str) -> bytes:
        if self.size > limit:
            raise EcflowError(f"{self} has {self.size:,} bytes, but {what} may have at most {limit:,}.")
        return self.read(0, self.size)

    def read_xml(self) -> "Element":
        from defusedxml import ElementTree

        with reading(self, "XML metadata"):
            return ElementTree.fromstring(self.read_all(MAX_XML_BYTES, "a file of metadata"))

    def open(self) -> IO[bytes]:
        """A seekable binary stream."""
        with reading(self):
            return open(self.location, "rb") if self.is_local else _RemoteStream(self)  # type: ignore[return-value]


def _stamp_of(name: str, info: dict[str, Any]) -> tuple[str, int, str]:
    return name, info["size"], str(next((info[key] for key in _VERSION_KEYS if key in info), ""))


class _RemoteStream(io.RawIOBase):
    """Fetches large reads exactly and small ones by the block, as suits files with scattered metadata."""

    def __init__(self, file: File) -> None:
        self.file, self.position = file, 0
        self.blocks: dict[int, bytes] = {}

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self.position = offset + (0, self.position, self.file.size)[whence]
        return self.position

    def readall(self) -> bytes:
        return self.read(max(self.file.size - self.position, 0)) or b""

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        view = memoryview(buffer).cast("B")
        if len(view) >= _BLOCK_BYTES:
            data = self.file.read(self.position, len(view))
        else:
            first, skip = divmod(self.position, _BLOCK_BYTES)
            data = self._block(first)[skip : skip + len(view)]
            if skip + len(view) > _BLOCK_BYTES:
                data += self._block(first + 1)[: len(view) - len(data)]
        view[: len(data)] = data
        self.position += len(data)
        return len(data)

    def _block(self, index: int) -> bytes:
        if index not in self.blocks:
            if len(self.blocks) >= _CACHED_BLOCKS:
                del self.blocks[next(iter(self.blocks))]
            self.blocks[index] = self.file.read(index * _BLOCK_BYTES, _BLOCK_BYTES)
        return self.blocks[index]


def is_passing(error: BaseException) -> bool:
    """Whether trying again later might succeed."""
    if isinstance(error, ConnectionError | TimeoutError):
        return True
    if type(error).__module__.partition(".")[0] in _NETWORK_PACKAGES:
        status = getattr(error, "status", None) or 500
        return "Credential" not in type(error).__name__ and (status >= 500 or status in (408, 429))
    return isinstance(error, OSError) and error.errno in _PASSING_ERRNOS


def as_refusal(error: BaseException, where: Location) -> AccessRefused | None:
    """What a storage library raises for wanting or lapsed credentials, in our words."""
    reason = redact_message(str(error))[:300].rstrip(". ") or type(error).__name__
    # S3's answer to a HEAD has no text, and lapsed keys get a bare 400.
    is_lapsed = re.search(r"[Ee]xpired|InvalidToken|token is malformed|\] Bad Request$", reason) is not None
    is_certain = "Credential" in type(error).__name__ or (is_lapsed and isinstance(error, OSError))
    if not (is_certain or isinstance(error, PermissionError)):
        return None
    return AccessRefused(
        f"Cannot read {where}: {reason}. Its credentials are missing, were refused, or have lapsed. Check your "
        "permissions or credentials, and run again.",
        is_certain,
    )


@contextlib.contextmanager
def reading(file: File, kind: str | None = None) -> Iterator[None]:
    """Turn what a library raises into an OSError if the fault may pass, and an EcflowError if not."""
    try:
        yield
    except (EcflowError, SessionClosed):
        raise
    except Exception as error:
        reason = redact_message(str(error))[:300].rstrip(". ") or type(error).__name__
        if is_passing(error):
            if isinstance(error, OSError) and str(file) in str(error):
                raise
            raise ConnectionError(f"Reading {file} failed: {reason}. Try again.") from error
        if isinstance(error, FileNotFoundError):
            raise EcflowError(f"{file} does not exist. Check the path.") from None
        if not file.is_local and (refusal := as_refusal(error, file)):
            raise refusal from None
        if isinstance(error, PermissionError):
            raise EcflowError(
                f"Cannot read {file}: {reason}. Check your permissions or credentials."
            ) from None
        if isinstance(error, Warning):
            raise
        what = f"{file} as {kind}" if kind else file
        raise EcflowError(
            f"Cannot read {what}: {reason}. It may be damaged or incomplete: fetch it again."
        ) from None


def decode(data: bytes) -> str:
    """Bytes as text, however they were saved."""
    readings = from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    # They are ranked by how like prose they look, which a table is not. Bytes are seldom valid UTF-8 by chance.
    best = max(readings, key=lambda reading: reading.encoding == "utf_8" and "\0" not in str(reading))
    return str(best).rstrip("\0\x1a")
