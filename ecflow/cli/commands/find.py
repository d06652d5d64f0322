import pandas as pd

import ecflow
from ecflow.cli import flags
from ecflow.cli.computing import computing
from ecflow.cli.summary import printable
from ecflow.stages.find.options import FindOptions
from ecflow.storage.locations import redact

ROWS_SHOWN = 10


def command(
    scores: flags.Scores,
    *,
    output: flags.Table = None,
    finding: FindOptions,
    scheduler: flags.Scheduler = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """List the objects in score maps, best first, at a false-alarm rate."""
    from ecflow.model.geo import is_georeferenced
    from ecflow.writers import tables

    result = ecflow.open_scores(scores)
    if output:
        tables.check_table_path(output, overwrite)
        if tables.needs_places(output) and not is_georeferenced(result):
            raise tables.no_georeferencing(output)
    with computing(scheduler):
        table = ecflow.find(result, **finding.arguments())
    if output:
        ecflow.write_detections(table, output, overwrite=overwrite)
    _print_findings(table)
    if output:
        print(f"Wrote {redact(output)}")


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
