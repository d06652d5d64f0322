from typing import Annotated, cast

from typer import Option

from ecflow.cli import flags
from ecflow.cli.computing import computing
from ecflow.storage.locations import redact


def command(
    *,
    output: Annotated[str, flags.output("The folder for the figures and tables.")] = "figures",
    pairs: Annotated[float, Option(help="Matched pairs in each trial.")] = 1e7,
    trials: Annotated[int, Option(help="Independent trials, each drawn as its own line.")] = 3,
    seed: Annotated[int, Option(help="The same seed gives the same curves.")] = 0,
    scheduler: flags.Scheduler = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Redraw Figures 1 and 2 of Theiler's paper, and check its claims."""
    from ecflow.report.paper_figures import FILES, write_paper
    from ecflow.stages.evaluate.paper import PFA

    # Read as a float, so that 1e6 will do.
    count = int(pairs) if pairs.is_integer() else cast(int, pairs)
    with computing(scheduler):
        rates, claims = write_paper(output, count, trials, seed, overwrite)
    print(
        f"Detection rate at a false-alarm rate of {PFA:g}\n{rates.to_string(float_format='{:.2f}'.format)}\n"
    )
    for claim in claims:
        print(f"{'holds' if claim.holds else 'FAILS'}  {claim.claim}: {claim.evidence}")
    print(f"\nWrote {', '.join(FILES)} in {redact(output)}")
