import time
from typing import Annotated

from typer import Option

import ecflow
from ecflow.cli import options
from ecflow.cli.inputs import open_inputs
from ecflow.cli.progress import computing
from ecflow.cli.summary import print_summary


def command(
    scene: options.Scene,
    targets: options.Targets = None,
    *,
    output: Annotated[str, Option("--output", "-o", help="The Zarr store to write: a path or URL.")],
    detectors: options.Detectors = None,
    background: options.Background = "global",
    window: options.Window = None,
    guard: options.Guard = None,
    step: options.Step = None,
    group: options.Group = None,
    classes: options.Classes = None,
    nu: options.Nu = "auto",
    loading: options.Loading = 0.0,
    shrinkage: options.Shrinkage = 0.0,
    alpha_floor: options.AlphaFloor = True,
    mask: options.Mask = None,
    exclude: options.Exclude = None,
    bands: options.Bands = None,
    statistics: options.Statistics = None,
    variable: options.Variable = None,
    cloud_mask: options.CloudMask = True,
    target_variable: options.TargetVariable = None,
    target_name: options.TargetName = None,
    target_pixel: options.TargetPixel = None,
    target_region: options.TargetRegion = None,
    gas: options.Gas = None,
    gas_scale: options.GasScale = None,
    albedo: options.Albedo = False,
    refits: options.Refits = 0,
    scheduler: options.Scheduler = None,
    overwrite: options.Overwrite = False,
    resume: Annotated[bool, Option("--resume", help="Finish a store that a stopped run left.")] = False,
    zarr_format: Annotated[int, Option(help="2, which GDAL reads, or 3.")] = 2,
) -> None:
    """Score a scene for targets, and write the score maps."""
    start = time.perf_counter()
    opened, spectra, settings = open_inputs(locals())
    result = ecflow.detect(opened, spectra, **settings)
    with computing(scheduler):
        ecflow.write(result, output, overwrite=overwrite, resume=resume, zarr_format=zarr_format)
    print_summary(ecflow.open_scores(output), output, time.perf_counter() - start)
