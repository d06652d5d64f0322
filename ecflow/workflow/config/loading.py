"""A workflow, from its file or a mapping, checked key by key."""

import contextlib
import os
import posixpath
import re
from collections.abc import Iterator, Mapping
from datetime import date
from typing import get_args

import numpy as np
from pydantic import ValidationError
from pydantic_core import ErrorDetails

from ecflow.errors import EcflowError, suggest
from ecflow.readers.file import File, decode
from ecflow.storage.locations import PathOrUrl, absolute, is_url, redact_message
from ecflow.version import __version__
from ecflow.workflow.config.keys import Section
from ecflow.workflow.config.plain_yaml import parse_yaml
from ecflow.workflow.config.sections import CLUSTER_KEYS, WORKFLOW_FORMAT, Workflow

MAX_BYTES = 32 * 2**20
MOST_FAULTS_SHOWN = 10

# What other tools call our keys, where the spelling is too far off to suggest itself.
_ALSO_KNOWN_AS = {
    **dict.fromkeys(("catalog", "stac", "glob", "file", "files", "url", "library"), "path"),
    **dict.fromkeys(("datetime", "time", "start", "end"), "dates"),
    **dict.fromkeys(("cloud", "clouds", "eo:cloud_cover"), "max_cloud_cover"),
    **dict.fromkeys(("input", "inputs"), "scenes"),
    "partition": "queue",
    "type": "kind",
    "scheduler": "address",
}
_EXPECTED = {
    "model_type": "should be a mapping of keys to values",
    "string_type": "should be text",
    "string_pattern_mismatch": "has a form or a character that is not allowed there",
    "string_too_short": "should not be empty",
    "float_parsing": "should be a number, with a point for decimals",
    "int_parsing": "should be a whole number",
}
_NAME_OF_A_TYPE = re.compile(r".*[\[\]].*|constrained-\w+|int|float|str")


def load_workflow(source: PathOrUrl | Mapping[str, object]) -> tuple[Workflow, str]:
    """The workflow, and the folder that its paths are relative to."""
    if isinstance(source, Mapping):
        return _validated(_plain(source), "The workflow"), os.getcwd()
    file = File(source).require()
    if file.is_folder:
        raise EcflowError(f"{file} is a folder. Name the workflow's YAML file.")
    text = decode(file.read_all(MAX_BYTES, "a workflow"))
    # Text copied from a web page is often indented with no-break spaces.
    text = re.sub(r"(?m)^[ \xa0]+|(?<=[:,-])\xa0+", lambda run: " " * len(run[0]), text)
    folder = (os.path if file.is_local else posixpath).dirname(file.location)
    return _validated(parse_yaml(text, str(file)), str(file)), folder


def resolve(path: str, folder: str) -> str:
    """A path from a file in `folder`, made absolute."""
    path = os.path.expanduser(path.removeprefix("file://"))
    if is_url(path) or os.path.isabs(path):
        return absolute(path)
    if not is_url(folder):
        return absolute(os.path.join(folder, path))
    scheme, _, rest = folder.partition("://")
    return f"{scheme}://{posixpath.normpath(f'{rest}/{path}')}"


@contextlib.contextmanager
def errors_under(key: str) -> Iterator[None]:
    """Name the workflow's key in any error."""
    try:
        yield
    except EcflowError as error:
        raise EcflowError(f"{key}: {error}") from None


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, date):
        return value.isoformat()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _validated(given: object, subject: str) -> Workflow:
    if not isinstance(given, dict):
        raise EcflowError(
            f"{subject} is not a workflow. That is a mapping with the keys version, scenes, targets and output."
        )
    if isinstance(given.get("version"), int) and given["version"] > WORKFLOW_FORMAT:
        raise EcflowError(
            f"{subject}: version {given['version']} is not known to ecflow {__version__}, which reads "
            f"version {WORKFLOW_FORMAT}. Upgrade ecflow."
        )
    try:
        return Workflow.model_validate(given)
    except ValidationError as error:
        found = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    faults: dict[str, str] = {}
    for fault in found:
        parts = [part for part in fault["loc"] if not _NAME_OF_A_TYPE.fullmatch(str(part))]
        if fault["type"] == "extra_forbidden":
            parts = list(fault["loc"])
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in parts).lstrip(".")
        faults.setdefault(key, _describe(key, fault))
    lines = list(faults.values())[:MOST_FAULTS_SHOWN]
    raise EcflowError(redact_message(f"{subject}: " + "\n  ".join(lines)))


def _describe(key: str, fault: ErrorDetails) -> str:
    kind, value = fault["type"], fault["input"]
    if kind == "extra_forbidden":
        return _unknown(key, fault["loc"])
    if kind == "misplaced":
        return f"{key} {fault['msg']}"
    if kind == "missing":
        return f"{key} is missing.{' Add version: 1.' if key == 'version' else ''}"
    expected = _EXPECTED.get(kind) or re.sub(r"^(Input|List|Tuple|Value error,) ", "", fault["msg"])
    if key == "detect.nu":
        expected = "should be a number above 2, or auto"
    if isinstance(value, dict | list) or "options" in key:
        return (
            f"{key} {expected}." if expected.startswith(("should", "is ", "needs")) else f"{key}: {expected}."
        )
    near = suggest(str(value), CLUSTER_KEYS) if key == "cluster.kind" else ""
    return f"{key} {expected}, not {str(value)[:80]!r}.{near}"


def _unknown(key: str, place: tuple[int | str, ...]) -> str:
    sections = {name: _section_in(field.annotation) for name, field in Workflow.model_fields.items()}
    keys = {name: list(part.model_fields) for name, part in ({"": Workflow} | sections).items() if part}
    name, section = str(place[-1]), str(place[0]) if len(place) > 1 else ""
    known, homes = keys[section], [other for other in keys if name in keys[other]]
    near = suggest(_ALSO_KNOWN_AS.get(name, name), known) or suggest(name, known)
    if homes:
        where = " or ".join(f"under {home}" if home else "at the top level" for home in homes)
        return f"{key} is not a key here. It belongs {where}.{near}"
    return f"{key} is not a known key.{near or ' The keys are ' + ', '.join(known) + '.'}"


def _section_in(annotation: object) -> type[Section] | None:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)
