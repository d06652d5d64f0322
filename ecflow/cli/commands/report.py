from functools import partial
from typing import Annotated

from typer import Argument, Option

import ecflow
from ecflow.cli import flags
from ecflow.cli.computing import computing
from ecflow.stages.find.options import FindOptions
from ecflow.stages.identify.options import IdentifyOptions
from ecflow.stages.plumes.options import PlumeOptions
from ecflow.storage.locations import Location, redact

TOP = 12


def command(
    scores: Annotated[str, Argument(help="A score store, or a workflow's output folder.", metavar="SCORES")],
    *,
    output: Annotated[str, flags.output("The page to write: a path or URL.")] = "report.html",
    scene: flags.MovedScene = None,
    finding: Annotated[FindOptions, "pfa", "detector", "threshold", "min_pixels", "false_alarms"],
    identifying: Annotated[IdentifyOptions, "confusers", "groups"],
    wind: Annotated[PlumeOptions, "wind_speed", "wind_direction", "wind_error", "pixel_size"],
    identify: Annotated[
        bool, Option(help="Lead with the identified objects, and not with find's detections.")
    ] = True,
    top: Annotated[int, Option(help="How many of the best rows in view are numbered on the map.")] = TOP,
    title: Annotated[str | None, Option(help="By default, the scene's name.")] = None,
    evidence: Annotated[
        int | None,
        Option(help="For a workflow: how many of the best scenes show their picture. 200 by default."),
    ] = None,
    scheduler: flags.Scheduler = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Write one HTML page of the objects and the evidence for them."""

    with computing(scheduler):
        if Location(scores).child("status.csv").exists():
            if (
                scene
                or title
                or finding.arguments()
                or identifying.arguments()
                or wind.arguments()
                or not identify
                or top != TOP
            ):
                raise ecflow.EcflowError(
                    "A workflow's report shows what its run found, and takes no options but --output, "
                    "--evidence and --overwrite. Change the workflow, or report on one store in its scenes/ folder."
                )
            write = partial(ecflow.write_archive_report, scores, output, overwrite=overwrite)
            write() if evidence is None else write(evidence=evidence)
        elif evidence is not None:
            raise ecflow.EcflowError("--evidence is for a workflow's output folder. Leave it out.")
        else:
            result = ecflow.open_scores(scores)
            plumes = (
                ecflow.find_plumes(result, scene=scene, rejected=True, **wind.arguments())
                if wind.arguments()
                else None
            )
            ecflow.write_report(
                result,
                output,
                scene=scene,
                detections=plumes,
                top=top,
                title=title,
                overwrite=overwrite,
                identify=identify,
                **finding.arguments(),
                **identifying.arguments(),
            )
    print(f"Wrote {redact(output)}")
