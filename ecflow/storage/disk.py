"""What a local disk needs besides a write: to be told to keep it, and to be named when it is full."""

import contextlib
import errno
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

from ecflow.errors import causes

# The last is a limit on the size of one file.
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# Some file systems have no way to flush a folder, and one that may only be written cannot be opened.
_CANNOT_FLUSH = (errno.EINVAL, errno.ENOTSUP, errno.EBADF, errno.EACCES)
_FLUSHES_AT_A_TIME = 16


def flush(path: str | os.PathLike[str]) -> None:
    """Wait until a file's content, or a folder's list of names, would outlast a power cut."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_FLUSH:
            raise


def flush_all(paths: Iterable[str]) -> None:
    """Side by side, so that they share the disk's commits."""
    with ThreadPoolExecutor(_FLUSHES_AT_A_TIME) as pool:
        list(pool.map(flush, paths))


def make_folder(path: str) -> None:
    """With any that are missing above it, and so that they outlast a power cut."""
    if not os.path.isdir(path):
        parent = os.path.dirname(path)
        make_folder(parent)
        os.makedirs(path, exist_ok=True)
        flush(parent)


def is_out_of_space(error: BaseException) -> bool:
    return any(isinstance(cause, OSError) and cause.errno in _NO_SPACE for cause in causes(error))


def no_space_message(error: BaseException) -> str:
    found = next(cause for cause in causes(error) if isinstance(cause, OSError) and cause.errno in _NO_SPACE)
    place = f" for {found.filename}" if found.filename else ""
    limit = "" if found.errno == errno.ENOSPC else f" ({found.strerror})"
    return f"No space is left{place}{limit}. Free some, and run again."


@contextlib.contextmanager
def named_when_full(place: str) -> Iterator[None]:
    """A full disk's error names no file, or a draft that is gone by the time that it is read."""
    try:
        yield
    except OSError as error:
        if error.errno in _NO_SPACE and (not error.filename or ".ecflow-" in str(error.filename)):
            raise OSError(error.errno, os.strerror(error.errno), place) from error
        raise
