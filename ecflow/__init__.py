"""Find and name materials in hyperspectral imagery, out of core."""

# ruff: noqa: F401

import importlib
from itertools import chain
from typing import TYPE_CHECKING

from ecflow import accessor as _accessor  # registers `.ecflow` with xarray
from ecflow.errors import EcflowError, EcflowWarning
from ecflow.version import __version__

if TYPE_CHECKING:
    from ecflow.backgrounds.projections import Projections
    from ecflow.detectors.base import Recipe, Scores
    from ecflow.model.tail_prior import TailPrior
    from ecflow.readers import open_layer, open_mosaic, open_scene, open_targets, target_from_scene
    from ecflow.readers.gas import gas_target
    from ecflow.readers.stores import open_scores, open_statistics
    from ecflow.report import write_report
    from ecflow.stages.atmosphere import reflectance
    from ecflow.stages.calibration import empirical_line
    from ecflow.stages.detect.api import detect, local_statistics, statistics
    from ecflow.stages.evaluate.api import evaluate
    from ecflow.stages.export import export
    from ecflow.stages.find.api import find
    from ecflow.stages.identify.api import identify
    from ecflow.stages.plumes.api import find_plumes
    from ecflow.stages.resample import resample
    from ecflow.stages.search import map_materials, search
    from ecflow.workflow.api import run_workflow
    from ecflow.workflow.catalog import build_catalog
    from ecflow.workflow.results.archive_report import write_archive_report
    from ecflow.workflow.results.status import workflow_status
    from ecflow.writers.stores import convert, write
    from ecflow.writers.tables import write_detections

# Loaded on first use, so that `import ecflow` and `ecflow --help` stay quick.
_HOMES = {
    "backgrounds.projections": ["Projections"],
    "detectors.base": ["Recipe", "Scores"],
    "model.tail_prior": ["TailPrior"],
    "stages.detect.api": ["detect", "local_statistics", "statistics"],
    "readers.stores": ["open_scores", "open_statistics"],
    "writers.stores": ["convert", "write"],
    "stages.evaluate.api": ["evaluate"],
    "stages.find.api": ["find"],
    "stages.plumes.api": ["find_plumes"],
    "stages.atmosphere": ["reflectance"],
    "stages.calibration": ["empirical_line"],
    "stages.resample": ["resample"],
    "stages.identify.api": ["identify"],
    "stages.search": ["map_materials", "search"],
    "writers.tables": ["write_detections"],
    "readers": ["open_layer", "open_mosaic", "open_scene", "open_targets", "target_from_scene"],
    "readers.gas": ["gas_target"],
    "report": ["write_report"],
    "workflow.api": ["run_workflow"],
    "workflow.catalog": ["build_catalog"],
    "workflow.results.archive_report": ["write_archive_report"],
    "workflow.results.status": ["workflow_status"],
    "stages.export": ["export"],
}

if not TYPE_CHECKING:
    __all__ = ["EcflowError", "EcflowWarning", "__version__", *chain(*_HOMES.values())]

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"ecflow.{home}"), name)
        raise AttributeError(f"module 'ecflow' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
