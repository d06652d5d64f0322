"""The commands that describe a file, or rewrite it."""

from typing import Annotated, cast

from typer import Argument, Option

import ecflow
from ecflow.cli import flags
from ecflow.cli.computing import computing
from ecflow.cli.messages import printable
from ecflow.errors import EcflowError
from ecflow.model.opening import SceneOptions, SpectraOptions
from ecflow.storage.locations import redact


def info(
    file: Annotated[
        str, Argument(help="A scene, spectra, a mask or a store: a path or URL.", metavar="FILE")
    ],
    *,
    opening: SceneOptions,
    spectra: Annotated[SpectraOptions, "names"],
    every_name: Annotated[bool, Option("--all", help="List every spectrum of a long library.")] = False,
) -> None:
    """Show what a scene, library or store holds, and what had to be inferred."""
    from ecflow.readers import describing

    if kind := describing.store_kind(file):
        opened = ecflow.open_scores(file) if kind == "scores" else ecflow.open_statistics(file)
        sections = [describing.store_facts(opened, kind)]
    else:
        sections = describing.file_facts(file, opening, cast(list[str] | None, spectra.names), every_name)
    for title, facts in sections:
        print(printable(title))
        for label, text in facts:
            print(f"  {label:<13}{printable(text)}")


def convert(
    scene: flags.Scene,
    store: Annotated[str | None, Argument(help="The same as --output.", metavar="[STORE]")] = None,
    *,
    output: Annotated[str | None, flags.output("The Zarr cube to write: a path or URL.")] = None,
    tile: Annotated[
        int | None, Option(help="The side of a chunk in pixels. By default at most 16 MB a chunk.")
    ] = None,
    opening: SceneOptions,
    scheduler: flags.Scheduler = None,
    overwrite: flags.Overwrite = False,
    resume: flags.Resume = False,
) -> None:
    """Rewrite a scene as a well-chunked Zarr cube."""
    destination = output or store
    if not destination or (output and store):
        raise EcflowError("Name the cube to write once, as -o cube.zarr.")
    opened = ecflow.open_scene(scene, **opening.arguments())
    with computing(scheduler, resumable=True):
        ecflow.convert(opened, destination, tile=tile, overwrite=overwrite, resume=resume)
    height, width, bands = opened["cube"].shape
    print(f"Wrote {redact(destination)}: {height:,} × {width:,} pixels, {bands} bands")
