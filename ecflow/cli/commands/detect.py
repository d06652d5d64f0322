import time
from typing import Annotated

from typer import Option

import ecflow
from ecflow.cli import flags
from ecflow.cli.computing import computing
from ecflow.cli.inputs import OtherTargets, TargetFiles, open_all_targets
from ecflow.cli.summary import print_summary
from ecflow.model.opening import GasOptions, SceneOptions, SpectraOptions
from ecflow.stages.detect.options import DetectOptions


def command(
    scene: flags.Scene,
    targets: TargetFiles = None,
    *,
    output: Annotated[str, flags.output("The Zarr store to write: a path or URL.")],
    detecting: DetectOptions,
    opening: SceneOptions,
    spectra: SpectraOptions,
    others: OtherTargets,
    gases: GasOptions,
    scheduler: flags.Scheduler = None,
    overwrite: flags.Overwrite = False,
    resume: flags.Resume = False,
    zarr_format: Annotated[int, Option(help="2, which GDAL reads, or 3.")] = 2,
) -> None:
    """Score a scene for targets, and write the score maps."""
    start = time.perf_counter()
    opened = ecflow.open_scene(scene, **opening.arguments())
    sought = open_all_targets(opened, targets, spectra, others, gases)
    result = ecflow.detect(opened, sought, **detecting.arguments())
    with computing(scheduler, resumable=True):
        ecflow.write(result, output, overwrite=overwrite, resume=resume, zarr_format=zarr_format)
    print_summary(ecflow.open_scores(output), output, time.perf_counter() - start)
