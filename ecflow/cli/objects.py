"""Printing a list of objects."""

import statistics
from collections import Counter
from collections.abc import Mapping

import pandas as pd

from ecflow.cli.messages import printable
from ecflow.errors import first_few
from ecflow.stages.plumes.options import PLUME_UNITS

ROWS_SHOWN = 10
LONGEST_NAME = 32
_COLUMNS = (
    *("target", "kind", "row", "col", "pixels", "fraction", *PLUME_UNITS),
    *("fit", "evidence", "runner_up", "margin"),
)


def print_objects(table: pd.DataFrame) -> None:
    listed = table[table["reason"].fillna("") == ""] if "reason" in table else table
    count = len(listed)
    rejected = f", and rejected {len(table) - len(listed):,}" if "reason" in table else ""
    noun = "plume" if "peak" in table else "object"
    print(f"Found {count:,} {noun}{'s' * (count != 1)}{rejected}")
    if listed.empty:
        _print_limits(table.attrs.get("smallest_fractions") or {})
        _print_rates(table.attrs.get("smallest_rates") or {})
        return
    shown = listed.head(ROWS_SHOWN)
    has_several_scenes = "scene" in shown and shown["scene"].nunique() > 1
    columns = ("scene", *_COLUMNS) if has_several_scenes else _COLUMNS
    shown = shown[[name for name in columns if name in shown and shown[name].notna().any()]]
    texts = {
        name: own.fillna("").map(printable) for name, own in shown.items() if own.dtype.kind not in "iuf"
    }
    short = _shortened({printable(text) for name in texts for text in listed[name].dropna().unique()})
    texts = {name: own.map(lambda text: short.get(text, text)) for name, own in texts.items()}
    texts |= {
        name: shown[name].map("{:,.0f}".format).replace("nan", "-") for name in PLUME_UNITS if name in shown
    }
    headings = {name: f"{name} ({units})" for name, units in PLUME_UNITS.items()}
    print(shown.assign(**texts).rename(columns=headings).to_string(index=False, float_format="{:.2f}".format))
    if count > ROWS_SHOWN:
        print(f"and {count - ROWS_SHOWN:,} more")
    if "source_guessed" in listed and (guessed := listed["source_guessed"].sum()):
        print(f"The source is only a guess for {guessed:,} of them (source_guessed).")


def _shortened(names: set[str]) -> dict[str, str]:
    """Long names lose their middles, unless that would make two of them alike."""
    tail = LONGEST_NAME // 3
    short = {
        name: f"{name[: LONGEST_NAME - tail - 1]}…{name[-tail:]}"
        for name in names
        if len(name) > LONGEST_NAME
    }
    uses = Counter(short.values())
    return {name: own for name, own in short.items() if uses[own] == 1}


def _print_rates(smallest: Mapping[str, float | None]) -> None:
    """What an empty list of plumes rules out."""
    for gas, rate in smallest.items():
        if rate is None:
            print(f"No rate of {printable(gas)} is ruled out. That takes a wind's speed and a pixel's size.")
        else:
            print(f"A plume of {printable(gas)} would be listed from about {rate:,.0f} kg/h.")


def _print_limits(smallest: Mapping[str, float | None]) -> None:
    """What an empty list rules out."""
    known = [fraction for fraction in smallest.values() if fraction is not None]
    if known:
        subject = printable(next(iter(smallest))) if len(smallest) == 1 else "A typical target"
        print(f"{subject} would be listed from about {statistics.median(known):.1%} of a pixel.")
    if hidden := [printable(name) for name, fraction in smallest.items() if fraction is None]:
        print(f"The list rules nothing out for {first_few(hidden, 3)}.")
