import ecflow
from ecflow.cli import flags
from ecflow.cli.computing import computing
from ecflow.cli.objects import print_objects
from ecflow.stages.plumes.options import PlumeOptions
from ecflow.storage.locations import redact


def command(
    scores: flags.Scores,
    *,
    output: flags.Table = None,
    scene: flags.MovedScene = None,
    tracing: PlumeOptions,
    scheduler: flags.Scheduler = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """List the plumes in a gas's score maps, with their mass and, given a wind, their emission rate."""
    from ecflow.writers.tables import check_table_path

    result = ecflow.open_scores(scores)
    if output:
        check_table_path(output, overwrite)
    with computing(scheduler):
        table = ecflow.find_plumes(result, scene=scene, **tracing.arguments())
    print_objects(table)
    if output:
        ecflow.write_detections(table, output, overwrite=overwrite, allow_unplaced=True)
        print(f"Wrote {redact(output)}")
