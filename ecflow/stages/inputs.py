"""Opening the files that options name. Python, the command line and workflows all do it here."""

from typing import TypeVar

import pandas as pd
import xarray as xr

from ecflow.model.option_kinds import Holds
from ecflow.model.options import Options
from ecflow.model.scene import Scene
from ecflow.readers import open_layer, open_statistics, open_targets
from ecflow.readers.tables import read_classes
from ecflow.storage.locations import StorageOptions

_Options = TypeVar("_Options", bound=Options)


def open_input(
    holds: Holds,
    path: str,
    scene: Scene | xr.Dataset | None = None,
    storage_options: StorageOptions = None,
) -> xr.Dataset | xr.DataArray | pd.DataFrame | str:
    """What one of `Options.files` holds. A layer is checked against the scene's grid."""
    match holds:
        case Holds.LAYER:
            return open_layer(path, scene, storage_options=storage_options)
        case Holds.STATISTICS:
            return open_statistics(path, storage_options=storage_options)
        case Holds.SPECTRA:
            return open_targets(path, storage_options=storage_options)
        case Holds.CLASSES:
            return read_classes(path, storage_options)
    return path


def with_files_open(
    options: _Options, scene: Scene | xr.Dataset | None, storage_options: StorageOptions = None
) -> _Options:
    """The options with each path replaced by what its file holds."""
    return options.replace(
        **{name: open_input(*file, scene, storage_options) for name, file in options.files().items()}
    )
