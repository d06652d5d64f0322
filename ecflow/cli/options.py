"""The arguments and flags that several commands take."""

from typing import Annotated

from typer import Argument, Option

Scene = Annotated[str, Argument(help="The scene: a path or URL.", metavar="SCENE")]
Targets = Annotated[list[str] | None, Argument(help="Spectra or libraries.", metavar="[TARGET]...")]

Variable = Annotated[str | None, Option(help="The scene's array, in a file that holds several.")]
CloudMask = Annotated[bool, Option(help="Leave out what the product's own mask calls cloud.")]
TargetVariable = Annotated[str | None, Option(help="The target's array, in a file that holds several.")]
TargetName = Annotated[
    list[str] | None, Option("--target-name", "--name", help="Select spectra by name or pattern. Repeatable.")
]
TargetPixel = Annotated[
    list[str] | None, Option(metavar="ROW,COL", help="A pixel of the scene as a target, from 0. Repeatable.")
]
TargetRegion = Annotated[
    str | None, Option(metavar="RASTER", help="The mean of a masked region as a target.")
]
Gas = Annotated[
    list[str] | None, Option(metavar="FILE", help="A gas: its unit absorption spectrum or radiance table.")
]
GasScale = Annotated[
    float | None, Option(help="What turns a gas spectrum's values into absorption per ppm·m.")
]

Detectors = Annotated[
    list[str] | None,
    Option(
        "--detector",
        "--detectors",
        "-d",
        help="Such as ace, or 'clairvoyant(alpha=0.2, beta=0.8)'. Repeatable.",
    ),
]
Background = Annotated[
    str, Option(help="global, semi-local, local, columnwise, classes, or a saved background.")
]
Window = Annotated[int | None, Option(help="The ring's outer side, odd. By default from the band count.")]
Guard = Annotated[int | None, Option(help="The side of the square left out of the ring, odd.")]
Step = Annotated[int | None, Option(help="The side of the cells that share a ring, odd. 1 is exact.")]
Group = Annotated[int | None, Option(help="Detector columns that share a columnwise background.")]
Classes = Annotated[
    str | None, Option(metavar="K|RASTER", help="A number of k-means classes, or a label map.")
]
Nu = Annotated[str, Option(help="The t law's degrees of freedom, above 2, or auto.")]
Loading = Annotated[float, Option(help="Add this share of its diagonal to the covariance.")]
Shrinkage = Annotated[float, Option(help="Blend this share of the global covariance into a local one.")]
AlphaFloor = Annotated[bool, Option(help="Keep α at 0 or above in the modified model.")]
Mask = Annotated[str | None, Option(metavar="RASTER", help="Leave out the pixels where this is not 0.")]
Exclude = Annotated[
    str | None, Option(metavar="RASTER", help="Score these pixels, but keep them out of backgrounds.")
]
Bands = Annotated[
    list[str] | None, Option(metavar="RANGES", help="Wavelengths in nm, as 400-1300,1450-1780.")
]
Statistics = Annotated[
    str | None, Option(metavar="STORE", help="Known global statistics, to skip the first pass.")
]
Albedo = Annotated[bool, Option(help="Correct a gas's enhancement for each pixel's brightness.")]
Refits = Annotated[int, Option(help="Times to estimate the background again without the gas's plume.")]

Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Join a running dask cluster.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier output.")]
