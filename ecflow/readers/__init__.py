"""Scenes, spectra, masks and stores, from the files that people have.

A reader in another package needs `File`, `Scene`, `CubeSource` and perhaps `RawArray`: see docs/formats.md.
"""

# ruff: noqa: F401
from ecflow.readers.arrays.source import CubeSource
from ecflow.readers.arrays.stored import RawArray
from ecflow.readers.discovery import find_scenes, fingerprint, scene_files
from ecflow.readers.file import File
from ecflow.readers.gas import gas_target
from ecflow.readers.layer import open_layer, target_from_scene
from ecflow.readers.mosaic import open_mosaic
from ecflow.readers.protocol import Scene
from ecflow.readers.scene import as_scene, open_scene
from ecflow.readers.stores import open_scores, open_statistics
from ecflow.readers.targets import open_targets
