"""Find sub-pixel targets in hyperspectral imagery, out of core."""

import importlib
from typing import Any

from ecflow.errors import EcflowError, EcflowWarning
from ecflow.version import __version__

# Loaded on first use, so that `ecflow --help` and `import ecflow` stay quick.
_HOMES = {
    "api": ["detect", "statistics", "local_statistics", "write", "open_scores", "open_statistics"],
    "readers": ["open_scene", "open_targets", "open_layer", "target_from_scene", "gas_target"],
    "writers.cube_store": ["convert"],
    "writers.geotiff": ["export"],
    "findings": ["find", "write_detections"],
    "evaluation": ["evaluate"],
    "report": ["write_report"],
    "workflow": ["run_workflow", "workflow_status", "build_catalog"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'ecflow' has no attribute {name!r}")
    return getattr(importlib.import_module(f"ecflow.{_HOME_OF[name]}"), name)


__all__ = ["EcflowError", "EcflowWarning", "__version__"]
