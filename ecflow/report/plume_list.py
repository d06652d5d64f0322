"""The head of a page on a gas: each plume's enhancement over the ground, and its spectral evidence."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ecflow.model.objects import Evidence, Objects
from ecflow.report import page, plots
from ecflow.report.listing import Listing
from ecflow.report.outline_map import outline_map
from ecflow.stages.plumes.options import PLUME_UNITS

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


def plume_listing(objects: Objects, top: int) -> Listing:
    listed, rejected = pd.DataFrame(objects.listed), pd.DataFrame(objects.rejected)
    cards = [
        {"target": row["target"], "numbers": _numbers(row), "plot": _plot(objects, row)}
        for row in listed.head(top).to_dict("records")
    ]
    links = [f"#hit-{rank}" for rank in range(1, len(cards) + 1)]
    html = page.render(
        "plumes.html",
        count=len(listed),
        map=outline_map(objects, links),
        table=page.table_html(_shown(listed), links={"rank": links + [None] * (len(listed) - len(links))}),
        cards=cards,
        has_rates=bool("rate" in listed and listed["rate"].notna().any()),
        wind=objects.facts.options.get("wind_speed"),
        rejected_count=len(rejected),
        rejected=page.table_html(rejected.filter(["target", "row", "col", "pixels", "significance", "fit"])),
    )
    return Listing(html, {"Plumes found": len(listed)}, listed["target"].unique().tolist())


def _shown(plumes: pd.DataFrame) -> pd.DataFrame:
    shown = plumes.filter(_SHOWN).dropna(axis="columns", how="all")
    shown.insert(0, "rank", np.arange(1, len(shown) + 1))
    return shown.rename(columns={name: f"{name} ({units})" for name, units in PLUME_UNITS.items()})


def _plot(objects: Objects, row: dict) -> str | None:
    seen, facts = objects.evidence[row["id"]], objects.facts
    if np.isnan(seen.fractions).all():
        return None
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    axes = figure.subplots(1, 1 if seen.pixel is None else 2, squeeze=False)[0]
    _draw_enhancement(axes[0], seen, facts.shape[1], (row["row"], row["col"]))
    if seen.pixel is not None and seen.model is not None:
        known = np.isfinite(seen.pixel)
        bands = np.flatnonzero(known) if facts.wavelengths is None else np.array(facts.wavelengths)[known]
        _draw_fit(axes[1], bands, seen.pixel[known], seen.model[known])
        axes[1].set_xlabel("band" if facts.wavelengths is None else "wavelength (nm)")
        axes[1].set_title(f"Spectral fit {row['fit']:.2f}", fontsize="medium")
    return plots.figure_address(figure)


def _draw_enhancement(ax: Axes, seen: Evidence, width: int, source: tuple[int, int]) -> None:
    rows, columns = np.divmod(seen.positions, width)
    gas = np.full((np.ptp(rows) + 1, np.ptp(columns) + 1), np.nan)
    gas[rows - rows.min(), columns - columns.min()] = seen.fractions
    extent = columns.min() - 0.5, columns.max() + 0.5, rows.max() + 0.5, rows.min() - 0.5
    highest = max(float(np.percentile(seen.fractions, 99)), 1.0)
    image = ax.imshow(gas, "plasma", vmin=0, vmax=highest, extent=extent, interpolation="none")
    ax.figure.colorbar(image, ax=ax, label="enhancement (ppm·m)", extend="max")
    ax.plot(*source[::-1], "o", mfc="none", mec="white", markersize=11, markeredgewidth=1.8, label="source")
    ax.set(xlabel="column", ylabel="row", facecolor=plots.GREY)
    ax.legend(fontsize="small", facecolor=plots.GREY)


def _draw_fit(ax: Axes, bands: np.ndarray, seen: np.ndarray, modelled: np.ndarray) -> None:
    order = np.argsort(bands, kind="stable")
    # The ground's own slope is no evidence either way, and would hide the gas's bands.
    ground = np.polynomial.Polynomial.fit(bands, np.nan_to_num(seen - modelled), min(2, len(bands) - 1))(
        bands
    )
    ax.plot(bands[order], (seen - ground)[order], ".-", color=plots.INK, linewidth=0.8, label="measured")
    ax.plot(bands[order], modelled[order], color=plots.ORANGE, label="the gas's absorption")
    ax.set_ylabel("plume / surroundings")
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
