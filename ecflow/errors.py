"""What ecflow raises and warns with, and the helpers that keep those messages alike."""

import contextlib
import difflib
import importlib
import sys
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from itertools import dropwhile
from types import FrameType, ModuleType


class EcflowError(Exception):
    """A fault in the user's input. The message names the cause and the remedy."""


class AccessRefused(EcflowError):
    """A server wants credentials, or other ones. If not `is_certain`, it may only be this file that it withholds."""

    def __init__(self, message: str, is_certain: bool = True) -> None:
        super().__init__(message)
        self.is_certain = is_certain


class ChangedInput(EcflowError):
    """A file changed between its opening and the end of the run that read it."""


class NoBackground(EcflowError):
    """The scene has too few pixels, or too few different ones, to give a covariance."""


class Retry(EcflowError):
    """A fault of one attempt at a scene, which another may not meet."""


class EcflowWarning(UserWarning):
    """The run goes on, but the user should know what was assumed or left out."""


#: The topic under which a cluster's scheduler keeps each warning with the key of its task.
TASK_WARNINGS = "ecflow-warnings"
# A warning points past these, at the user's own line.
_LIBRARIES = {"ecflow", "dask", "distributed", "xarray", "numpy", "pandas", "toolz", *sys.stdlib_module_names}
_collected: ContextVar[list[str] | None] = ContextVar("ecflow_warnings", default=None)
_noted: ContextVar[tuple[list[str], ...]] = ContextVar("ecflow_noted_warnings", default=())


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep this thread's warnings in a list and do not show them. `warnings.catch_warnings` is not thread-safe."""
    found: list[str] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)


@contextlib.contextmanager
def noted_warnings() -> Iterator[list[str]]:
    """List the warnings that this thread shows."""
    found: list[str] = []
    token = _noted.set((*_noted.get(), found))
    try:
        yield found
    finally:
        _noted.reset(token)


@contextlib.contextmanager
def keeping_warning_filters() -> Iterator[Callable[[], None]]:
    """For work in several threads. Two that silence warnings at once, as pandas does, may leave them all silenced.

    The filters are restored at the end, and by the function that this gives.
    """
    filters = list(warnings.filters)
    with warnings.catch_warnings():
        yield lambda: setattr(warnings, "filters", list(filters))


def warn(message: str) -> None:
    """Warn the user, even from a task on a cluster's worker."""
    if (found := _collected.get()) is not None:
        found.append(message)
        return
    for noted in _noted.get():
        noted.append(message)
    distributed = sys.modules.get("distributed")
    if distributed is not None:
        try:
            worker = distributed.get_worker()
        except ValueError:
            pass
        else:
            distributed.warn(message, EcflowWarning)
            worker.log_event(TASK_WARNINGS, (str(worker.get_current_task()), message))
            return
    frame = _users_frame()
    module = frame.f_globals.get("__name__", "")
    shown = frame.f_globals.setdefault("__warningregistry__", {})
    warnings.warn_explicit(message, EcflowWarning, frame.f_code.co_filename, frame.f_lineno, module, shown)


def note_and_warn(notes: list[str], message: str) -> None:
    """For an assumption that may well be wrong. A safe one is only noted."""
    notes.append(message)
    warn(message)


def _users_frame() -> FrameType:
    """The call that led here. In one of dask's threads, that is the call which is waiting for dask."""
    own = [frame for frame, _ in traceback.walk_stack(sys._getframe())]
    waiting: list[FrameType] = []
    for innermost in sys._current_frames().values():
        stack = (frame for frame, _ in traceback.walk_stack(innermost))
        waiting += dropwhile(lambda frame: frame.f_code.co_name != "get_async", stack)
    users = (f for f in own + waiting if str(f.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES)
    return next(users, own[-1])


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """An error, and all that it was raised from."""
    while error is not None:
        yield error
        error = error.exceptions[0] if isinstance(error, BaseExceptionGroup) else error.__cause__


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known names, with a space before it; empty if none is near."""
    by_lower = {candidate.lower(): candidate for candidate in known}
    near = difflib.get_close_matches(name.lower(), by_lower, n=3)
    return f" Did you mean {' or '.join(repr(by_lower[match]) for match in near)}?" if near else ""


def first_few(names: Sequence[str], most: int) -> str:
    """For a message: "a, b, c and 4 more"."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def install_hint(extra: str) -> str:
    """The command that adds an optional extra."""
    return f'Install it from ecflow\'s source folder with: pip install ".[{extra}]" (ecflow-hsi[{extra}]).'


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise EcflowError(f"{purpose} needs {module}. {install_hint(extra)}") from error
