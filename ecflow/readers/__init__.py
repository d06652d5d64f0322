"""Scenes, spectra and masks, from the files that people have."""

from ecflow.readers.archive import find_scenes, fingerprint, scene_files
from ecflow.readers.scene import open_scene

__all__ = ["find_scenes", "fingerprint", "open_scene", "scene_files"]
