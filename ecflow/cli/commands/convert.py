from typing import Annotated

from typer import Argument, Option

import ecflow
from ecflow.cli import flags
from ecflow.cli.computing import computing
from ecflow.errors import EcflowError
from ecflow.model.opening import SceneOptions
from ecflow.storage.locations import redact


def command(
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
