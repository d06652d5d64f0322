from typing import Annotated

from typer import Option

import ecflow
from ecflow.cli import flags
from ecflow.cli.computing import computing
from ecflow.model.option_kinds import Calls, Names
from ecflow.model.options import Options, option
from ecflow.stages.identify.options import IdentifyOptions
from ecflow.storage.locations import redact

PATHS_SHOWN = 10


class Maps(Options):
    detector: str | list[str] = option(
        "all", Calls(), "One of the store's. By default all.", "--detector", "--detectors", "-d"
    )
    target: str | list[str] = option("all", Names(), "One of the store's, by name. By default all.")


def command(
    scores: flags.Scores,
    *,
    output: Annotated[str, flags.output("The folder for the maps: a path or URL.")],
    maps: Maps,
    allow_unplaced: Annotated[
        bool, Option("--allow-unplaced", help="Write plain TIFFs of a scene without georeferencing.")
    ] = False,
    objects: Annotated[
        bool | None,
        Option(help="Add the material and object maps. By default, when all maps are exported."),
    ] = None,
    scene: flags.MovedScene = None,
    identifying: Annotated[IdentifyOptions, "confusers", "groups"],
    scheduler: flags.Scheduler = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Write score maps, a material map and an object map, as cloud-optimised GeoTIFFs on the map grid."""
    with computing(scheduler):
        paths = ecflow.export(
            ecflow.open_scores(scores),
            output,
            **maps.arguments(),
            overwrite=overwrite,
            allow_unplaced=allow_unplaced,
            objects=objects,
            scene=scene,
            **identifying.arguments(),
        )
    for path in paths[:PATHS_SHOWN]:
        print(f"Wrote {redact(path)}")
    if len(paths) > PATHS_SHOWN:
        print(f"and {len(paths) - PATHS_SHOWN:,} more")
