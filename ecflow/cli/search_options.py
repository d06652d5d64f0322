"""The flags of the commands that read a score store."""

from typing import Annotated

from typer import Option

from ecflow.cli.inputs import split_outside_brackets

Pfa = Annotated[float, Option(help="The false-alarm rate: the chance that a background pixel passes.")]
Detectors = Annotated[
    list[str] | None,
    Option("--detector", "--detectors", "-d", help="One of the store's, or all. Repeatable."),
]
Targets = Annotated[
    list[str] | None, Option("--target", help="One of the store's targets, by name. Repeatable.")
]
Threshold = Annotated[float | None, Option(help="A plain score to reach, in place of --pfa.")]
MinPixels = Annotated[int, Option(help="Leave out smaller objects.")]


def detector_names(given: list[str] | None) -> str | list[str] | None:
    names = [name for text in given or [] for name in split_outside_brackets(text)]
    return names[0] if len(names) == 1 else names or None
