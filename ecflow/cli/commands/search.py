from typing import Annotated

from typer import Argument, Exit, Option

from ecflow.cli import flags
from ecflow.cli.objects import print_objects
from ecflow.cli.workflows import SOME_FAILED, run_until_stopped
from ecflow.errors import EcflowError
from ecflow.model.opening import GasOptions, SceneOptions, SpectraOptions
from ecflow.stages.detect.options import DetectOptions
from ecflow.stages.identify.options import IdentifyOptions
from ecflow.stages.plumes.options import PlumesByScene

# An option that two stages share gets one flag, which is identify's.
_DETECTING = tuple(name for name in DetectOptions.declared() if name not in IdentifyOptions.declared())
_TRACING = tuple(
    name for name in PlumesByScene.declared() if name not in (*IdentifyOptions.declared(), "target")
)


def command(
    scenes: Annotated[
        list[str],
        Argument(help="Files, folders, globs, lists of scenes or STAC catalogs.", metavar="SCENES..."),
    ],
    *,
    targets: Annotated[
        list[str] | None, Option(*flags.TARGETS, metavar="FILES...", help="Spectra or libraries to look for.")
    ] = None,
    output: Annotated[str, flags.output("The folder for the results: a path or URL.")],
    identifying: IdentifyOptions,
    spectra: SpectraOptions,
    opening: SceneOptions,
    detecting: Annotated[DetectOptions, *_DETECTING],
    gas: Annotated[list[str] | None, Option(metavar="FILE", help="A gas, in place of targets.")] = None,
    gases: GasOptions,
    tracing: Annotated[PlumesByScene, *_TRACING],
    area: Annotated[
        str | None,
        Option(
            metavar="FILE|W,S,E,N",
            help="Take only the scenes and objects in a vector file's polygons, or in a box.",
        ),
    ] = None,
    mosaic: Annotated[
        bool, Option("--mosaic", help="Search the tiles of one grid and one day as one scene.")
    ] = False,
    keep: Annotated[
        str | None,
        Option(
            metavar="all|best|objects",
            help="The score maps to store. By default all for up to 16 targets, and objects (none) for more.",
        ),
    ] = None,
    scheduler: flags.Scheduler = None,
    overwrite: Annotated[
        bool,
        Option("--overwrite", help="Replace a workflow.yaml or a report.html that is not as a run left it."),
    ] = False,
) -> None:
    """Say what is where, in one scene or an archive. Run it again to finish whatever is left.

    For solids, its detectors are by default ace and mf, and each target is scored on the bands that it covers.
    For a gas it lists plumes, by default with --background pooled --albedo --refits 2 --gas-window wide, and
    --min-fit 0.3. With neither targets nor a gas, it lists anomalies.
    """
    from ecflow.workflow import search
    from ecflow.workflow.results.archive_report import check_report_replaceable, refresh_report
    from ecflow.workflow.results.tables import listed_objects

    sought: list[tuple[str, SpectraOptions | GasOptions]] = [(path, spectra) for path in targets or []]
    sought += [(path, gases) for path in gas or []]
    workflow = search.search_workflow(
        scenes, opening, sought, detecting, _last_stage(bool(gas), identifying, tracing), output, keep, mosaic
    )
    workflow |= search.area_key(area)
    search.check_replaceable(output, overwrite)
    check_report_replaceable(output, overwrite)
    status = run_until_stopped(
        workflow, scheduler, once_started=lambda: search.save_workflow(workflow, output)
    )
    refresh_report(status, is_wanted=True, overwrite=overwrite)
    print(status)
    if status.done:
        print_objects(listed_objects(status))
    print(f"Wrote objects.parquet, objects.gpkg and {status.output.child('report.html')}")
    if status.failed:
        raise Exit(SOME_FAILED)


def _last_stage(
    is_gas: bool, identifying: IdentifyOptions, tracing: PlumesByScene
) -> IdentifyOptions | PlumesByScene:
    """The options of plumes for a gas, and else of identify. A flag that only the other takes is refused."""
    own, given = PlumesByScene if is_gas else IdentifyOptions, identifying.arguments() | tracing.arguments()
    for name in sorted(given.keys() - own.declared().keys()):
        flag, meant_for = name.replace("_", "-"), "solid targets" if is_gas else "a gas (--gas)"
        raise EcflowError(f"--{flag} is for {meant_for}. Leave it out.")
    return own.of(given)
