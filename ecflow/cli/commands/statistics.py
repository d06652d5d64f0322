from typing import Annotated

from typer import Argument

import ecflow
from ecflow.cli import flags
from ecflow.cli.computing import computing
from ecflow.model.opening import SceneOptions
from ecflow.stages.detect.options import DetectOptions
from ecflow.storage.locations import redact


def command(
    scenes: Annotated[list[str], Argument(help="Scenes with the same bands.", metavar="SCENE...")],
    *,
    output: Annotated[str, flags.output("The Zarr store to write, for --background.")],
    choosing: Annotated[DetectOptions, "mask", "bands", "transform"],
    opening: SceneOptions,
    scheduler: flags.Scheduler = None,
    overwrite: flags.Overwrite = False,
    resume: flags.Resume = False,
) -> None:
    """Save the background of one scene, or of several pooled."""
    opened = [ecflow.open_scene(path, **opening.arguments()) for path in scenes]
    pooled = ecflow.statistics(opened, **choosing.arguments())
    with computing(scheduler, resumable=True):
        ecflow.write(pooled, output, overwrite=overwrite, resume=resume)
    saved = ecflow.open_statistics(output)[["count", "band_used", "nu"]].compute()
    print(
        f"Wrote {redact(output)}: {int(saved['count']):,} pixels, {int(saved['band_used'].sum())} bands, "
        f"ν (nu) {float(saved['nu']):.1f}"
    )
