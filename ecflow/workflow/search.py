"""The workflow behind `ecflow search`, and the copy of it that stays with the results."""

import os
from collections.abc import Mapping, Sequence

import yaml

from ecflow.errors import EcflowError
from ecflow.model.digest import digest
from ecflow.model.opening import GasOptions, SceneOptions, SpectraOptions
from ecflow.model.options import Options
from ecflow.model.targets import Library
from ecflow.readers import gas_target, open_targets
from ecflow.stages.detect.options import DetectOptions
from ecflow.stages.identify.options import IdentifyOptions
from ecflow.stages.plumes.options import PlumesByScene
from ecflow.stages.search import with_classes, with_search_defaults
from ecflow.storage.locations import Location, absolute, redact
from ecflow.workflow.config.sections import WORKFLOW_FORMAT, box_or_path

MOST_MAPS_KEPT = 16
WORKFLOW_FILE = "workflow.yaml"
_HEADING = "# Written by ecflow search. Edit it as you like, and run it with ecflow run. Checksum: "


def search_workflow(
    scenes: Sequence[str],
    opening: SceneOptions,
    targets: Sequence[tuple[str, SpectraOptions | GasOptions]],
    detecting: DetectOptions,
    listing: IdentifyOptions | PlumesByScene,
    output: str,
    keep: str | None = None,
    mosaic: bool = False,
) -> dict[str, object]:
    """With every default of a search written out, so that the file means the same in a later release."""
    opened = [
        (gas_target if isinstance(own, GasOptions) else open_targets)(
            path, **with_classes(own.arguments(), getattr(listing, "groups", None))
        )
        for path, own in targets
    ]
    library = Library.of(opened or None)
    last = _section(listing)
    detect = with_search_defaults(_section(detecting), library, last.get("confusers"))
    reading = _section(opening) | ({"mosaic": True} if mosaic else {})
    workflow = {
        "version": WORKFLOW_FORMAT,
        "scenes": {"path": [absolute(scene) for scene in scenes], **reading},
        "targets": [
            {"gas" if isinstance(own, GasOptions) else "path": absolute(path), **_section(own)}
            for path, own in targets
        ],
        "detect": detect,
        "plumes" if isinstance(listing, PlumesByScene) else "identify": last,
        "keep": keep or ("objects" if len(library.names) > MOST_MAPS_KEPT else "all"),
        "output": absolute(output),
        # Processes take seconds to start, which only several scenes repay.
        "cluster": "threads" if len(scenes) == 1 and _is_one_scene(scenes[0]) else "local",
    }
    return {key: value for key, value in workflow.items() if value not in ({}, [])}


def area_key(area: str | None) -> dict[str, object]:
    if area is None:
        return {}
    try:
        given = box_or_path(area)
    except ValueError as error:
        raise EcflowError(f"--area {error}, not {area!r}.") from None
    return {"area": absolute(given) if isinstance(given, str) else list(given)}


def check_replaceable(output: str, overwrite: bool) -> None:
    file = Location(output).child(WORKFLOW_FILE)
    heading, _, body = (file.read_bytes() or b"").decode(errors="replace").partition("\n")
    if (heading or body) and heading != _HEADING + digest(body) and not overwrite:
        raise EcflowError(
            f"{file} was edited, or is not from ecflow search. Run it as it is with ecflow run, replace it with "
            "--overwrite, or choose another folder."
        )


def save_workflow(workflow: Mapping[str, object], output: str) -> None:
    """Without the secrets that a URL may hold. The folder may be moved, so it names itself as the output."""
    body = yaml.safe_dump(
        _without_secrets({**workflow, "output": "."}), sort_keys=False, allow_unicode=True, width=1000
    )
    Location(output).child(WORKFLOW_FILE).write_bytes(f"{_HEADING}{digest(body)}\n{body}".encode())


def _section(options: Options) -> dict[str, object]:
    return options.arguments() | {name: absolute(path) for name, (_, path) in options.files().items()}


def _is_one_scene(path: str) -> bool:
    return os.path.isfile(path) and not path.lower().endswith((".json", ".txt"))


def _without_secrets(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _without_secrets(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_without_secrets(part) for part in value]
    return redact(value) if isinstance(value, str) else value
