"""How far long work has come, and the one bar that shows it in a terminal or a notebook."""

import contextlib
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, NamedTuple

from dask.typing import Key
from dask.utils import key_split

if TYPE_CHECKING:
    from tqdm import tqdm

# Work that ends sooner shows nothing.
QUIET_SECONDS = 1.0
# By the name of the tasks that read the tiles. A graph with several takes the last of these.
_LABELS = {
    "scan": "measuring the background",
    "read-flags": "checking the pixels",
    "score-tile": "scoring",
    "best-tile": "scoring",
    "map-materials": "mapping materials",
    "find-materials": "finding materials",
    "find-anomalies": "finding anomalies",
    "verify": "checking the store",
    "store": "writing the store",
}
# Any other graph is worth a bar from so many tasks on.
_FEWEST_TASKS = 50
_FORMAT = "{desc}: {percentage:3.0f}%|{bar:25}| {unit}"


class Step(NamedTuple):
    label: str
    done: int
    total: int
    counts: str = ""  # in words, if the things counted mean something to a user


Listener = Callable[[Step], None]
_listener: ContextVar[Listener | None] = ContextVar("ecflow_progress", default=None)


def report(step: Step) -> None:
    if listener := _listener.get():
        listener(step)


def is_followed() -> bool:
    return _listener.get() is not None


@contextlib.contextmanager
def reporting_to(listener: Listener | None) -> Iterator[None]:
    """For this thread."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def label_of(keys: Iterable[Key]) -> str | None:
    """Of a graph's work. None if it is too little to show."""
    counts = Counter(map(key_split, keys))
    other = "computing" if counts.total() >= _FEWEST_TASKS else None
    return next((_LABELS[name] for name in reversed(_LABELS) if name in counts), other)


def _before_graph(_graph: object, state: dict[str, Any]) -> None:
    keys = [*state["ready"], *state["waiting"]]
    if is_followed() and (label := label_of(keys)):
        state["ecflow_step"] = Step(label, 0, len(keys))
        report(state["ecflow_step"])


def _after_task(_key: Key, _result: object, _graph: object, state: dict[str, Any], _worker: object) -> None:
    if step := state.get("ecflow_step"):
        report(step._replace(done=len(state["finished"])))


#: With these, dask's local schedulers report each task.
CALLBACKS = (None, _before_graph, None, _after_task, None)


@contextlib.contextmanager
def progress_bar() -> Iterator[None]:
    """Shows what this thread reports, unless nobody is watching or an outer caller listens already."""
    if is_followed() or not (sys.stderr.isatty() or "ipykernel" in type(sys.stderr).__module__):
        yield
        return
    with contextlib.closing(_Bar()) as bar, reporting_to(bar.show):
        yield


class _Bar:
    """One line, which each new label takes over. It is plain text, so a notebook needs no widgets for it."""

    def __init__(self) -> None:
        self._quiet_until = time.monotonic() + QUIET_SECONDS
        self._line: tqdm | None = None
        self._shown = "", 0  # its label and total

    def show(self, step: Step) -> None:
        from tqdm import tqdm

        line = self._line
        if line is None or self._shown != (step.label, step.total) or step.done < line.n:
            self.close()
            self._shown = step.label, step.total
            line = self._line = tqdm(
                desc=step.label,
                total=step.total,
                initial=step.done,
                unit=step.counts,
                bar_format=_FORMAT,
                delay=max(self._quiet_until - time.monotonic(), 0),
                leave=False,
                miniters=0,
                smoothing=0,
            )
        if line.disable:  # by TQDM_DISABLE
            return
        line.unit = step.counts
        has_pace = line.initial < step.done < step.total
        line.bar_format = _FORMAT + (", " * bool(step.counts) + "{remaining} left") * has_pace
        line.update(step.done - line.n)
        if step.done == step.total and not step.counts:
            self.close()

    def close(self) -> None:
        if self._line is not None:
            self._line.close()
        self._line = None
