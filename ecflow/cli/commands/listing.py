"""The commands that turn score maps into lists, maps and a report."""

from functools import partial
from typing import Annotated

import pandas as pd
import xarray as xr
from typer import Argument, Option

import ecflow
from ecflow.cli import flags
from ecflow.cli.computing import computing
from ecflow.cli.messages import printable
from ecflow.cli.objects import print_objects
from ecflow.model.option_kinds import Calls, Names
from ecflow.model.options import Options, option
from ecflow.stages.find.options import FindOptions
from ecflow.stages.identify.options import IdentifyOptions
from ecflow.stages.plumes.options import PlumeOptions
from ecflow.storage.locations import Location, redact

ROWS_SHOWN = 10
PATHS_SHOWN = 10
TOP = 12


def find(
    scores: flags.Scores,
    *,
    output: flags.Table = None,
    finding: FindOptions,
    scheduler: flags.Scheduler = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """List the objects in score maps, best first, at a false-alarm rate."""
    result = ecflow.open_scores(scores)
    _check_table(output, overwrite, result, has_outlines=False)
    with computing(scheduler):
        table = ecflow.find(result, **finding.arguments())
    _print_findings(table)
    _save_table(table, output, overwrite)


def _print_findings(table: pd.DataFrame) -> None:
    maps = table.attrs["calibration"]
    expected = sum(one["expected_false_alarms"] or 0 for one in maps)
    searched = f"{len(maps)} maps"
    if len(maps) == 1 and maps[0]["threshold"] is not None:
        searched = f"{printable(maps[0]['detector'])} scores from {maps[0]['threshold']:.4g} up"
    objects = f"{len(table):,} object{'' if len(table) == 1 else 's'}"
    alarms = f"; false-alarm pixels expected: {float(f'{expected:.2g}'):g}" if expected else ""
    print(f"Found {objects} in {searched}{alarms}")
    for one in [one for one in maps if one["extrapolated"] and one["pfa"]][:1]:
        print(
            f"The threshold is extrapolated: a rate of {one['pfa']:.2g} is under one in the {one['pixels']:,} pixels."
        )
    if table.empty:
        print("To learn how strong a target must be to show here, run ecflow evaluate.")
        return
    print("pfa says how unusual a pixel is, and not that it holds the target. ecflow identify checks that.")
    print(f"{'row':>7}{'col':>7}{'pixels':>8}{'score':>11}{'pfa':>10}{'alpha':>10}  target")
    for hit in table.head(ROWS_SHOWN).to_dict("records"):
        name = hit["target"] + (f" ({hit['detector']})" if len({one["detector"] for one in maps}) > 1 else "")
        numbers = f"{hit['score']:11.4g}{hit['pfa']:10.1e}{hit['alpha']:10.4g}".replace("nan", "  -")
        print(f"{hit['row']:7}{hit['col']:7}{hit['pixels']:8}{numbers}  {printable(name)}")
    if len(table) > ROWS_SHOWN:
        print(f"and {len(table) - ROWS_SHOWN:,} more")


def identify(
    scores: flags.Scores,
    *,
    output: flags.Table = None,
    scene: flags.MovedScene = None,
    identifying: IdentifyOptions,
    scheduler: flags.Scheduler = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """List the objects in score maps, each under the name of the material that explains it."""
    result = ecflow.open_scores(scores)
    _check_table(output, overwrite, result, has_outlines=True)
    with computing(scheduler):
        table = ecflow.identify(result, scene=scene, **identifying.arguments())
    print_objects(table)
    _save_table(table, output, overwrite)


def plumes(
    scores: flags.Scores,
    *,
    output: flags.Table = None,
    scene: flags.MovedScene = None,
    tracing: PlumeOptions,
    scheduler: flags.Scheduler = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """List the plumes in a gas's score maps, with their mass and, given a wind, their emission rate."""
    result = ecflow.open_scores(scores)
    _check_table(output, overwrite)
    with computing(scheduler):
        table = ecflow.find_plumes(result, scene=scene, **tracing.arguments())
    print_objects(table)
    _save_table(table, output, overwrite, allow_unplaced=True)


def _check_table(
    output: str | None, overwrite: bool, result: xr.Dataset | None = None, has_outlines: bool = True
) -> None:
    """Before the work. With a result, also refuse a format that needs a place on the map, if it has none."""
    from ecflow.model.geo import is_georeferenced
    from ecflow.writers import tables

    if output:
        tables.check_table_path(output, overwrite)
        if result is not None and tables.needs_places(output, has_outlines) and not is_georeferenced(result):
            raise tables.no_georeferencing(output)


def _save_table(
    table: pd.DataFrame, output: str | None, overwrite: bool, allow_unplaced: bool = False
) -> None:
    if output:
        ecflow.write_detections(table, output, overwrite=overwrite, allow_unplaced=allow_unplaced)
        print(f"Wrote {redact(output)}")


class Maps(Options):
    detector: str | list[str] = option(
        "all", Calls(), "One of the store's. By default all.", "--detector", "--detectors", "-d"
    )
    target: str | list[str] = option("all", Names(), "One of the store's, by name. By default all.")


def export(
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


def report(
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
            has_options = any(own.arguments() for own in (finding, identifying, wind))
            if has_options or scene or title or not identify or top != TOP:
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
            plumes = None
            if wind.arguments():
                plumes = ecflow.find_plumes(result, scene=scene, rejected=True, **wind.arguments())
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
