"""What the command shows in a terminal: each warning once, in one line, and names that are safe to print."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from typing import TextIO

from ecflow.errors import EcflowWarning

shown: set[str] = set()


def printable(text: object) -> str:
    """A name from a user's file, without the control characters that a terminal would obey."""
    return "".join(character if character.isprintable() else "?" for character in str(text))


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    usual = warnings.showwarning

    def show(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if not issubclass(category, EcflowWarning):
            usual(message, category, filename, lineno, file, line)
        elif str(message) not in shown:
            shown.add(str(message))
            from tqdm import tqdm

            tqdm.write(f"warning: {message}", sys.stderr)  # above a progress bar

    shown.clear()
    with warnings.catch_warnings():
        warnings.showwarning = show
        yield
