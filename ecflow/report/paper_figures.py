"""The paper's Figures 1 and 2, and the tables behind them."""

import string

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from ecflow.report.panels import BLUE, GREEN, INK, ORANGE
from ecflow.report.plots import tidy
from ecflow.stages.evaluate.paper import BANDS, NU, PRINTED, Claim, check_claims, detection_rates, simulate
from ecflow.storage.locations import Location, PathOrUrl

FILES = ("figure1.png", "figure2.png", "detection_rates.csv", "curves.csv", "claims.csv")
_COLOURS = {"amf": GREEN, "ftmf": BLUE, "2spade": ORANGE, f"2spade{PRINTED}": "#9c36b5", "clairvoyant": INK}


def write_paper(
    folder: PathOrUrl, pairs: int, trials: int, seed: int, overwrite: bool
) -> tuple[pd.DataFrame, list[Claim]]:
    """Simulate, and write `FILES`. Returns the table of detection rates and the claims."""
    paths = {name: Location(folder).child(name) for name in FILES}
    for path in paths.values():
        path.check_vacant(overwrite)
    curves = simulate(pairs, trials, seed)
    rates = (
        detection_rates(curves)
        .to_series()
        .unstack("beta")
        .reindex(curves["detector"].values, level="detector")
    )
    claims = check_claims(curves)
    for number in curves["figure"].values:
        with paths[f"figure{number}.png"].new_file(overwrite) as draft:
            draw_figure(curves.sel(figure=number)).savefig(draft, dpi=110)
    tables = {
        "detection_rates.csv": rates.reset_index(),
        "curves.csv": curves["pd"].to_series().reset_index(),
        "claims.csv": pd.DataFrame(claims),
    }
    for name, table in tables.items():
        with paths[name].new_file(overwrite) as draft:
            table.to_csv(draft, index=False, float_format="%.5g")
    return rates, claims


def draw_figure(curves: xr.Dataset) -> Figure:
    """A panel for each β, with a line for each detector and trial."""
    figure = Figure((13, 7), layout="constrained")
    axes = figure.subplots(2, 4, sharex=True, sharey=True)
    # The curves stop at ten false alarms: further left they are noise.
    shown = curves["pd"].sel(pfa=slice(10 / curves.attrs["pairs"], None))
    for ax, letter, panel in zip(
        axes.flat, string.ascii_lowercase, shown.transpose("beta", ...), strict=False
    ):
        for trials in panel.transpose("detector", "pfa", "trial"):
            name = trials["detector"].item()
            style = "-" if name.startswith(("ec-", "clair")) else "--"
            lines = ax.plot(
                trials["pfa"], trials, style, color=_COLOURS[name.removeprefix("ec-")], linewidth=1.1
            )
            lines[0].set_label(name)
        ax.set(
            xscale="log",
            ylim=(0, 1.01),
            xlim=(float(shown["pfa"][0]), 1),
            title=f"({letter}) β = {panel['beta'].item()}",
        )
        tidy(ax)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.supxlabel("false-alarm rate")
    figure.supylabel("detection rate")
    figure.suptitle(
        f"Figure {curves['figure'].item()}: α = {curves['alpha'].item():g}, T = {curves['distance'].item():g}, "
        f"d = {BANDS}, ν = {NU:g}; {curves.sizes['trial']} × {curves.attrs['pairs']:,} matched pairs"
    )
    return figure
