"""The head of a page on a gas: each plume's enhancement over the ground, and its spectral evidence."""

import contextlib

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ecflow.errors import EcflowError, collected_warnings
from ecflow.graph.sampling import read_thinned
from ecflow.model.objects import GEOMETRY, split_rejected
from ecflow.report import page, plots
from ecflow.report.listing import Listing, ListingRequest
from ecflow.report.outline_map import outline_map
from ecflow.stages.plumes.api import TracedPlumes, check_has_plumes, traced_plumes
from ecflow.stages.plumes.maps import Box, Enhancement, clipped
from ecflow.stages.plumes.options import PLUME_UNITS, PlumeOptions
from ecflow.stages.plumes.tracing import Plume, SpectralFit

MARGIN = 12  # pixels around a plume
_SHOWN = (
    "target",
    "rate",
    "rate_error",
    "mass",
    "length",
    "peak",
    "fit",
    "significance",
    "row",
    "col",
    "lon",
    "lat",
)


def plume_listing(request: ListingRequest) -> Listing:
    """A table holds no pixels or spectra, so its plumes are traced again, with the options that made it."""
    result, composite, table = request.result, request.composite, request.table
    check_has_plumes(result)
    if table is not None and (missing := {"target", "row", "col", "peak", GEOMETRY} - set(table)):
        raise EcflowError(
            f"The table is not one of plumes: it lacks {', '.join(sorted(missing))}. Use find_plumes."
        )
    options = PlumeOptions.of({} if table is None else table.attrs.get("options") or {})
    # Whoever made the table has had its warnings.
    quietly = contextlib.nullcontext() if table is None else collected_warnings()
    with quietly, traced_plumes(result, request.scene, options.replace(rejected=True)) as traced:
        listed, _ = split_rejected(traced.table if table is None else table)
        _, rejected = split_rejected(traced.table)
        cards = _cards(request, traced, listed.head(request.top).to_dict("records"))
    links = [f"#hit-{rank}" for rank in range(1, len(cards) + 1)]
    picture, caption = (composite.picture, composite.caption) if composite else (None, "")
    html = page.render(
        "plumes.html",
        count=len(listed),
        map=outline_map(result, listed, picture, caption, links),
        table=page.table_html(_shown(listed), links={"rank": links + [None] * (len(listed) - len(links))}),
        cards=cards,
        has_rates=bool("rate" in listed and listed["rate"].notna().any()),
        wind=options.wind_speed,
        rejected_count=len(rejected),
        rejected=page.table_html(rejected.filter(["target", "row", "col", "pixels", "significance", "fit"])),
    )
    return Listing(html, {"Plumes found": len(listed)}, listed["target"].unique().tolist())


def _shown(plumes: pd.DataFrame) -> pd.DataFrame:
    shown = plumes.filter(_SHOWN).dropna(axis="columns", how="all")
    shown.insert(0, "rank", np.arange(1, len(shown) + 1))
    return shown.rename(columns={name: f"{name} ({units})" for name, units in PLUME_UNITS.items()})


def _cards(request: ListingRequest, traced: TracedPlumes, rows: list[dict]) -> list[dict[str, object]]:
    by_source, cards = {(plume.target, *plume.source): plume for plume in traced.plumes}, []
    for row in rows:
        plot, ground = None, None
        if plume := by_source.get((row["target"], row["row"], row["col"])):
            box, _ = clipped(plume.region.box(MARGIN), request.result.shape)
            if request.scene and request.composite:
                ground = request.composite.paint(
                    read_thinned(request.scene.cube[box], 1, request.composite.bands)
                )
            plot = plots.figure_address(plume_figure(plume, box, traced.maps[plume.target].read(box), ground))
        cards.append({"target": row["target"], "numbers": _numbers(row), "plot": plot})
    return cards


def plume_figure(plume: Plume, box: Box, gas: Enhancement, ground: np.ndarray | None) -> Figure:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    axes = figure.subplots(1, 2 if plume.spectrum else 1, squeeze=False)[0]
    _draw_enhancement(axes[0], plume, box, gas, ground)
    if plume.spectrum:
        _draw_fit(axes[1], plume.spectrum)
    return figure


def _draw_enhancement(ax: Axes, plume: Plume, box: Box, gas: Enhancement, ground: np.ndarray | None) -> None:
    (rows, columns), inside = box, plume.region.mask(box)
    extent = columns.start - 0.5, columns.stop - 0.5, rows.stop - 0.5, rows.start - 0.5
    if ground is not None:
        grey = np.ma.masked_where(ground[..., 3] == 0, ground[..., :3].mean(axis=-1))
        ax.imshow(grey, "gray", vmin=0, vmax=255, extent=extent, interpolation="none")
    highest = max(float(np.percentile(gas.filled[inside], 99)), 1.0)
    shown = np.ma.masked_where(~inside, gas.filled)
    image = ax.imshow(shown, "plasma", vmin=0, vmax=highest, extent=extent, interpolation="none")
    ax.figure.colorbar(image, ax=ax, label="enhancement (ppm·m)", extend="max")
    down, across = np.arange(rows.start - 1, rows.stop + 1), np.arange(columns.start - 1, columns.stop + 1)
    ax.contour(across, down, np.pad(inside, 1), [0.5], colors=plots.MARK, linewidths=0.8)
    ax.plot(
        *plume.source[::-1], "o", mfc="none", mec="white", markersize=11, markeredgewidth=1.8, label="source"
    )
    ax.set(xlim=extent[:2], ylim=extent[2:], xlabel="column", ylabel="row")
    ax.legend(fontsize="small", facecolor=plots.GREY)


def _draw_fit(ax: Axes, spectrum: SpectralFit) -> None:
    bands = np.arange(len(spectrum.seen)) if spectrum.wavelengths is None else spectrum.wavelengths
    order = np.argsort(bands, kind="stable")
    # The ground's own slope is no evidence either way, and would hide the gas's bands.
    departure = np.nan_to_num(spectrum.seen - spectrum.modelled)
    ground = np.polynomial.Polynomial.fit(bands, departure, min(2, len(bands) - 1))(bands)
    ax.plot(
        bands[order], (spectrum.seen - ground)[order], ".-", color=plots.INK, linewidth=0.8, label="measured"
    )
    ax.plot(bands[order], spectrum.modelled[order], color=plots.ORANGE, label="the gas's absorption")
    ax.set(
        xlabel="band" if spectrum.wavelengths is None else "wavelength (nm)", ylabel="plume / surroundings"
    )
    ax.set_title(f"Spectral fit {spectrum.fit:.2f}", fontsize="medium")
    ax.legend(fontsize="small", frameon=False)


def _numbers(row: dict) -> dict[str, str]:
    numbers = {"source": f"row {row['row']}, column {row['col']}"}
    if pd.notna(row.get("lon")):
        numbers["lon, lat"] = f"{row['lon']:.5f}, {row['lat']:.5f}"
    for name in ("rate", "mass", "length", "peak"):
        if pd.notna(row.get(name)):
            spread = f" ± {_rounded(error)}" if pd.notna(error := row.get(f"{name}_error", np.nan)) else ""
            numbers[name] = f"{_rounded(row[name])}{spread} {PLUME_UNITS[name]}"
    return numbers


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 10 else f"{value:.2g}"
