"""What kind of fault an exception is, and retries for those that are transient."""

import contextlib
import errno
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from ecflow.errors import AccessRefused, EcflowError, Retry, causes
from ecflow.readers.file import is_passing
from ecflow.readers.remote import Stalled
from ecflow.storage.disk import is_out_of_space
from ecflow.storage.locations import redact_message

Value = TypeVar("Value")

FIRST_DELAY, LONGEST_DELAY = 1.0, 60.0
LONGEST_ASKED_DELAY = 300.0  # by a server's Retry-After
_SERVER_FAULTS = (
    getattr(errno, "EREMOTEIO", errno.EIO),
    errno.ETIMEDOUT,
    errno.EHOSTUNREACH,
    errno.ENETUNREACH,
)


class SourceGone(EcflowError):
    """A scene's file is not where it was. Its disk or server may only be away."""


def delay_before(retry: int) -> float:
    """Seconds to wait before the first, second, … retry, counted from 0."""
    return min(FIRST_DELAY * 2**retry, LONGEST_DELAY)


def is_transient(error: BaseException) -> bool:
    return not is_out_of_space(error) and any(
        isinstance(cause, Retry)
        or is_passing(cause)
        or (isinstance(cause, OSError) and cause.errno in _SERVER_FAULTS)
        for cause in causes(error)
    )


def is_unreachable(error: BaseException) -> bool:
    """Whether the fault is in the way to a file, and so says nothing against what was made from it."""
    return isinstance(error, AccessRefused | Stalled | SourceGone) or is_transient(error)


def reason_for(error: BaseException) -> str:
    """One line for a user."""
    text = " ".join(str(error).split())
    return text if isinstance(error, EcflowError) else f"{type(error).__name__}: {text}".rstrip(": ")


def with_retries(action: Callable[[], Value], retries: int) -> Value:
    for retry in range(retries):
        try:
            return action()
        except Exception as error:
            if not is_transient(error):
                raise
            asked = getattr(error, "seconds", 0.0)
        time.sleep(max(delay_before(retry), min(asked, LONGEST_ASKED_DELAY)))
    return action()


@contextlib.contextmanager
def storage_faults() -> Iterator[None]:
    """Turn what a storage library raises, after the last retry, into a message."""
    try:
        yield
    except EcflowError:
        raise
    except Exception as error:
        if is_out_of_space(error):
            raise
        if is_transient(error):
            remedy = "Check the connection, and run again to resume."
        elif isinstance(error, OSError) or type(error).__module__.startswith(("botocore", "aiohttp")):
            remedy = "Check the path, and your permissions or credentials."
        else:
            raise
        raise EcflowError(f"{redact_message(reason_for(error)).rstrip('.')}. {remedy}") from error
