"""The public interface as plain data. `python -m tests.release.interface` pins what has been added."""

import importlib
import inspect
import json
from pathlib import Path

import typer.main

import ecflow
from ecflow.accessor import EcflowAccessor, TableAccessor
from ecflow.cli import build_app

PINNED = Path(__file__).with_name("interface.json")
# The import paths that the manual shows, beside the names in `ecflow` itself.
PATHS = {
    "ecflow.accessor": ["EcflowAccessor", "TableAccessor"],
    "ecflow.readers": ["CubeSource", "File", "RawArray", "Scene"],
}


def _parameters(function):
    """For each parameter: its position, if it may be given by one, and its default."""
    return {
        name: {
            "position": index if p.kind == p.POSITIONAL_OR_KEYWORD else None,
            "default": "required" if p.default is p.empty and p.kind != p.VAR_KEYWORD else repr(p.default),
        }
        for index, (name, p) in enumerate(inspect.signature(function).parameters.items())
    }


def _flags(command):
    positions = [p.name for p in command.params if p.param_type_name == "argument"]
    return {
        flag: {
            "position": positions.index(p.name) if p.name in positions else None,
            "default": "required" if p.required else str(p.default),
        }
        for p in command.params
        for flag in [*p.opts, *p.secondary_opts]
    }


def promised():
    """What is pinned. An accessor's `**options` stands for every later parameter of the function behind it."""
    pinned = json.loads(PINNED.read_text())
    for name, parameters in pinned.items():
        if name.startswith(".ecflow.") and parameters.pop("options", None):
            behind = pinned[name.removeprefix(".ecflow.")]
            pinned[name] = {
                key: value for key, value in behind.items() if value["position"] != 0
            } | parameters
    return pinned


def current():
    public = {name: getattr(ecflow, name) for name in ecflow.__all__}
    public |= {f".ecflow.{n}": getattr(EcflowAccessor, n) for n in vars(EcflowAccessor) if n[0] != "_"}
    public |= {f"table.ecflow.{n}": own for n, own in vars(TableAccessor).items() if n[0] != "_"}
    found = {name: _parameters(value) if inspect.isfunction(value) else {} for name, value in public.items()}
    for module, names in PATHS.items():
        found |= {f"{module}.{n}": _parameters(getattr(importlib.import_module(module), n)) for n in names}
    return found | {f"ecflow {n}": _flags(c) for n, c in typer.main.get_command(build_app()).commands.items()}


if __name__ == "__main__":
    pinned = json.loads(PINNED.read_text()) if PINNED.exists() else {}
    merged = {name: parameters | pinned.get(name, {}) for name, parameters in (pinned | current()).items()}
    lines = (f" {json.dumps(name)}: {json.dumps(merged[name])}" for name in sorted(merged))
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
