import ecflow
from ecflow.cli import flags
from ecflow.cli.computing import computing
from ecflow.cli.objects import print_objects
from ecflow.stages.identify.options import IdentifyOptions
from ecflow.storage.locations import redact


def command(
    scores: flags.Scores,
    *,
    output: flags.Table = None,
    scene: flags.MovedScene = None,
    identifying: IdentifyOptions,
    scheduler: flags.Scheduler = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """List the objects in score maps, each under the name of the material that explains it."""
    from ecflow.model.geo import is_georeferenced
    from ecflow.writers import tables

    result = ecflow.open_scores(scores)
    if output:
        tables.check_table_path(output, overwrite)
        if tables.needs_places(output, has_outlines=True) and not is_georeferenced(result):
            raise tables.no_georeferencing(output)
    with computing(scheduler):
        table = ecflow.identify(result, scene=scene, **identifying.arguments())
    print_objects(table)
    if output:
        ecflow.write_detections(table, output, overwrite=overwrite)
        print(f"Wrote {redact(output)}")
