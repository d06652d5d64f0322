"""The commands that run workflows over many scenes."""

import sys
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

import ecflow
from ecflow.cli import flags
from ecflow.cli.objects import print_objects
from ecflow.errors import EcflowError
from ecflow.model.opening import GasOptions, SceneOptions, SpectraOptions
from ecflow.stages.detect.options import DetectOptions
from ecflow.stages.identify.options import IdentifyOptions
from ecflow.stages.plumes.options import PlumesByScene

if TYPE_CHECKING:
    from ecflow.workflow.results.status import Status

SOME_FAILED, INTERRUPTED = 1, 130
# An option that two stages share gets one flag, which is identify's.
_DETECTING = tuple(name for name in DetectOptions.declared() if name not in IdentifyOptions.declared())
_TRACING = tuple(
    name for name in PlumesByScene.declared() if name not in (*IdentifyOptions.declared(), "target")
)


def search(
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
    from ecflow.workflow.results.archive_report import check_report_replaceable, refresh_report
    from ecflow.workflow.results.tables import changes_of, listed_objects
    from ecflow.workflow.search import area_key, check_replaceable, save_workflow, search_workflow

    sought: list[tuple[str, SpectraOptions | GasOptions]] = [(path, spectra) for path in targets or []]
    sought += [(path, gases) for path in gas or []]
    workflow = search_workflow(
        scenes, opening, sought, detecting, _last_stage(bool(gas), identifying, tracing), output, keep, mosaic
    )
    workflow |= area_key(area)
    check_replaceable(output, overwrite)
    check_report_replaceable(output, overwrite)
    status = _run_until_stopped(workflow, scheduler, once_started=lambda: save_workflow(workflow, output))
    refresh_report(status, is_wanted=True, overwrite=overwrite)
    print(status)
    if status.done:
        print_objects(listed_objects(status))
    for line in changes_of(status):
        print(line)
    print(f"Wrote objects.parquet, objects.gpkg and {status.output.child('report.html')}")
    if status.failed:
        raise Exit(SOME_FAILED)


def _last_stage(
    is_gas: bool, identifying: IdentifyOptions, tracing: PlumesByScene
) -> IdentifyOptions | PlumesByScene:
    """The options of plumes for a gas, and else of identify. A flag that only the other takes is refused."""
    own = PlumesByScene if is_gas else IdentifyOptions
    given = identifying.arguments() | tracing.arguments()
    if others := given.keys() - own.declared().keys():
        meant_for = "solid targets" if is_gas else "a gas (--gas)"
        raise EcflowError(f"--{min(others).replace('_', '-')} is for {meant_for}. Leave it out.")
    return own.of(given)


def run(
    workflow: Annotated[str, Argument(help="The workflow's YAML file.")],
    dry_run: Annotated[
        bool, Option("--dry-run", help="List the scenes, and estimate time, memory and size. Write nothing.")
    ] = False,
    scheduler: flags.Scheduler = None,
) -> None:
    """Search an archive of scenes. Run it again to finish whatever is left."""
    if dry_run:
        print(ecflow.run_workflow(workflow, dry_run=True, scheduler=scheduler))
        return
    status = _run_until_stopped(workflow, scheduler)
    print(status)
    if status.failed:
        raise Exit(SOME_FAILED)


def status(output: Annotated[str, Argument(help="A workflow's output folder: a path or URL.")]) -> None:
    """Show how far a workflow is, during or after its run. The exit status is 1 if scenes have failed."""
    status = ecflow.workflow_status(output)
    print(status)
    if status.failed:
        raise Exit(SOME_FAILED)


def catalog(
    folder: Annotated[str, Argument(help="The folder or URL to search for scenes, with those below it.")],
    *,
    output: Annotated[str, flags.output("The catalog to write.")] = "catalog.json",
    opening: Annotated[SceneOptions, "variable"],
    overwrite: flags.Overwrite = False,
) -> None:
    """Build a STAC catalog of the scenes in a folder."""
    built = ecflow.build_catalog(folder, output, variable=opening.variable, overwrite=overwrite)
    print(f"{built.path}: {built.items:,} scenes")
    for scene, reason in built.unreadable.items():
        print(f"  left out: {scene}: {reason}")
    if built.unreadable:
        raise Exit(SOME_FAILED)


def _run_until_stopped(
    workflow: str | Mapping[str, object],
    scheduler: str | None,
    once_started: Callable[[], None] | None = None,
) -> "Status":
    """`once_started` is called when the settings have passed their checks, and the run holds the output folder."""
    waiting = [once_started] if once_started else []

    def listen(_: "Status") -> None:
        while waiting:
            waiting.pop()()

    try:
        return ecflow.run_workflow(workflow, scheduler=scheduler, progress=listen)
    except KeyboardInterrupt:
        print("Stopped. What is done is kept: run the workflow again to resume.", file=sys.stderr)
        raise Exit(INTERRUPTED) from None
