"""One run's right to change a store. The next run takes it away, so a worker that wakes late changes nothing."""

import contextlib
import glob
import os
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Self

from ecflow.errors import EcflowError
from ecflow.storage.disk import flush_all, make_folder, named_when_full
from ecflow.storage.locations import Location

#: A run may change a store for as long as its own name, which starts with this, is in the store's folder.
RUN = ".ecflow-run-"
# s3fs sends a file in one request if it is under twice this, and only such a request takes a condition.
_UPLOAD_PART_BYTES = 2**30


class Superseded(EcflowError):
    """The run no longer has the right to change its store."""

    @classmethod
    def at(cls, folder: Location) -> Self:
        return cls(
            f"This run can no longer write {folder}: another run has taken it over, or it was removed, or a "
            "worker does not see the same disk. Aim one run at a store, and put it where all workers see it."
        )


class Fence(ABC):
    """Every change to a store goes through one. It travels to the workers."""

    def __init__(self, folder: Location) -> None:
        self.folder = folder
        self.name = f"{RUN}{uuid.uuid4().hex}"

    def check(self) -> None:
        if not self.is_held():
            raise Superseded.at(self.folder)

    @abstractmethod
    def is_held(self) -> bool: ...

    @abstractmethod
    def enter(self) -> None:
        """Put this run's name in the folder."""

    @abstractmethod
    def leave(self) -> None:
        """Take it out again."""

    @abstractmethod
    def add(self, files: Mapping[str, bytes]) -> None:
        """Write files, each whole or not at all. It is quickest where they do not exist yet."""

    @abstractmethod
    def replace(self, key: str, content: bytes) -> None:
        """Write a file that probably exists."""

    @abstractmethod
    def copy(self, source: Location, keys: list[str]) -> None:
        """Give this folder these files of another."""

    @abstractmethod
    def remove(self, keys: Iterable[str]) -> None:
        """Delete files and folders, if they are there."""

    @abstractmethod
    def flush(self, *, below: bool = False) -> None:
        """Make the changes so far outlast a power cut: those directly in the folder, or also those `below` it."""


@contextlib.contextmanager
def fenced(folder: Location, confirm: Callable[[], None]) -> Iterator[Fence]:
    """Shut out all earlier runs.

    `confirm` raises if another run has intervened. A run that is suspended before that call fails
    in it, and one that is suspended after it has left its name for the next run to remove.
    """
    fence = _DiskFence(folder) if folder.is_local else _BucketFence(folder)
    fence.enter()
    try:
        confirm()
        fence.remove(name for name in folder.names() if name.startswith(RUN) and name != fence.name)
        yield fence
    except BaseException:
        with contextlib.suppress(Exception):
            fence.leave()
        raise
    fence.leave()


class _DiskFence(Fence):
    """The name is a folder, and every change is a rename into it or out of it, which fails once it is gone."""

    @property
    def _own(self) -> str:
        return self._path(self.name)

    def is_held(self) -> bool:
        return os.path.isdir(self._own)

    def enter(self) -> None:
        make_folder(self.folder.location)
        try:
            os.makedirs(self._own)
        except FileNotFoundError:  # a run that was leaving has just removed the empty folder
            os.makedirs(self._own)

    def leave(self) -> None:
        # Renamed first, since tasks that are still running would otherwise keep filling it.
        with contextlib.suppress(FileNotFoundError):
            os.rename(self._own, f"{self._own}-ended")
        shutil.rmtree(f"{self._own}-ended", ignore_errors=True)
        with contextlib.suppress(OSError):
            os.rmdir(self.folder.location)

    def add(self, files: Mapping[str, bytes]) -> None:
        with self._drafting(files) as drafts:
            for key, draft in drafts.items():
                Path(draft).write_bytes(files[key])

    def replace(self, key: str, content: bytes) -> None:
        self.add({key: content})

    def copy(self, source: Location, keys: list[str]) -> None:
        with self._drafting(keys) as drafts:
            for key, draft in drafts.items():
                try:
                    os.link(source.child(key).location, draft)
                except OSError:  # not every file system has hard links
                    shutil.copyfile(source.child(key).location, draft)

    def remove(self, keys: Iterable[str]) -> None:
        for key in keys:
            removed = f"{self._own}/{uuid.uuid4().hex}"
            try:
                os.rename(self._path(key), removed)
                os.unlink(removed)
            except FileNotFoundError:
                self.check()
            except OSError:
                if not os.path.isdir(removed):
                    raise
                shutil.rmtree(removed, ignore_errors=True)

    def flush(self, *, below: bool = False) -> None:
        folders = []
        for folder, inner, _ in os.walk(self.folder.location):
            inner[:] = [name for name in inner if below and not name.startswith(RUN)]
            folders.append(folder)
        # A later run may have taken over, which the next change finds.
        with contextlib.suppress(FileNotFoundError):
            flush_all(folders)

    def _path(self, key: str) -> str:
        return os.path.join(self.folder.location, key)

    @contextlib.contextmanager
    def _drafting(self, keys: Iterable[str]) -> Iterator[dict[str, str]]:
        """A path to write for each key. The writer flushes them, since no other machine can empty its cache."""
        drafts = {key: f"{self._own}/{uuid.uuid4().hex}" for key in keys}
        try:
            with named_when_full(self.folder.location):
                yield drafts
                flush_all(drafts.values())
            for key, draft in drafts.items():
                path = self._path(key)
                if not os.path.isdir(os.path.dirname(path)):
                    self.check()
                    os.makedirs(os.path.dirname(path), exist_ok=True)
                os.replace(draft, path)
        except FileNotFoundError:
            self.check()
            raise


class _BucketFence(Fence):
    """The name is a file, looked for before each change.

    On S3 a write is also conditional on what was there before that look, which covers a pause between the two.
    """

    def is_held(self) -> bool:
        return self.folder.child(self.name).read_bytes() is not None

    def enter(self) -> None:
        self.folder.child(self.name).write_bytes(b"A run of ecflow is writing here, or was stopped.\n")

    def leave(self) -> None:
        self.folder.child(self.name).remove()

    def add(self, files: Mapping[str, bytes]) -> None:
        self.check()
        if not self._is_s3:
            self.folder.write_files(files)
        elif files and not self._write_if(files, mode="create"):
            for key, content in files.items():
                self.replace(key, content)

    def replace(self, key: str, content: bytes) -> None:
        if self._is_s3:
            fs, path = self.folder.filesystem
            try:
                version = fs.info(f"{path}/{key}").get("ETag")
            except FileNotFoundError:
                version = None
            self.check()
            if self._write_if({key: content}, **({"IfMatch": version} if version else {"mode": "create"})):
                return
        self.check()
        self.folder.write_files({key: content})

    def copy(self, source: Location, keys: list[str]) -> None:
        (fs, path), (_, origin) = self.folder.filesystem, source.filesystem
        self.check()
        fs.copy([f"{origin}/{key}" for key in keys], [f"{path}/{key}" for key in keys])

    def remove(self, keys: Iterable[str]) -> None:
        if not (wanted := set(keys)):
            return
        fs, path = self.folder.filesystem
        stored = self.folder.keys()
        if doomed := [key for key in stored if {key, key.partition("/")[0]} & wanted]:
            self.check()
            fs.rm([glob.escape(f"{path}/{key}") for key in sorted(doomed)])

    def flush(self, *, below: bool = False) -> None:
        """A server answers a write only once it has kept it."""

    @property
    def _is_s3(self) -> bool:
        return self.folder.location.startswith(("s3://", "s3a://"))

    def _write_if(self, files: Mapping[str, bytes], **condition: str) -> bool:
        """False if the condition fails, or if the server or the client does not know conditions."""
        from botocore.exceptions import ParamValidationError

        fs, path = self.folder.filesystem
        try:
            contents = {f"{path}/{key}": content for key, content in files.items()}
            fs.pipe(contents, chunksize=_UPLOAD_PART_BYTES, **condition)
        except (ConnectionError, TimeoutError):
            raise
        except (OSError, ParamValidationError):
            return False
        return True
