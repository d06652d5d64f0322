"""Warnings as the command shows them: one line each, and each once."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from typing import TextIO

from ecflow.errors import EcflowWarning

shown: set[str] = set()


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
