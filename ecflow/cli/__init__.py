"""The `ecflow` command: parse, call, print."""

import gc
import os
import sys
from collections.abc import Callable, Sequence
from typing import Annotated

import typer

from ecflow.cli.commands import archives, demo, files, listing, scoring
from ecflow.cli.flags import with_each_target_flagged, with_option_flags
from ecflow.cli.messages import plain_warnings
from ecflow.errors import EcflowError
from ecflow.storage.disk import is_out_of_space, no_space_message
from ecflow.storage.locations import redact_message
from ecflow.version import __version__

BAD_INPUT = 2
# In the order of `--help`.
COMMANDS: tuple[Callable[..., None], ...] = (
    *(archives.search, archives.run, archives.status, archives.catalog),
    *(scoring.detect, scoring.statistics, scoring.evaluate, scoring.paper),
    *(listing.identify, listing.plumes, listing.find, listing.export, listing.report),
    *(files.info, files.convert, demo.demo),
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"ecflow {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Find and name materials in hyperspectral imagery."""


def build_app(only: str | None = None) -> typer.Typer:
    """The application, with every command, or just the one named."""
    app = typer.Typer(
        add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    app.callback()(_root)
    for command in [own for own in COMMANDS if own.__name__ == only] or COMMANDS:
        app.command(short_help=str(command.__doc__).splitlines()[0])(with_option_flags(command))
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command and exit: 0 done, 1 some scenes failed, 2 bad input."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if arguments[:1] == ["search"]:
        arguments[1:] = with_each_target_flagged(arguments[1:])
    with plain_warnings():
        try:
            build_app(arguments[0] if arguments else None)(arguments, prog_name="ecflow")
        except (EcflowError, OSError) as error:
            if os.environ.get("ECFLOW_TRACEBACK"):
                raise
            message = no_space_message(error) if is_out_of_space(error) else str(error)
            print(f"error: {redact_message(message)}", file=sys.stderr)
            sys.exit(BAD_INPUT)


def run() -> None:
    """`main`, as a process of its own."""
    # Imports make a million objects that all stay. Searching them for garbage, now and at the exit, is a fifth of
    # a short run.
    gc.set_threshold(100_000)
    try:
        main()
    finally:
        gc.freeze()
