"""What a scene reader is, and what it hands back."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from affine import Affine

from ecflow.errors import EcflowError
from ecflow.model.cube import PixelSource
from ecflow.readers.file import File


class NotAScene(EcflowError):
    """The file is sound, but holds something else: a library, a mask, scores. A folder's search skips it."""


class NotASpectrum(EcflowError):
    """The file is sound, but only accompanies spectra. Reading a folder skips it."""


@dataclass
class Lookup:
    """For each cell of a map grid, the 1-based row and column of the swath; 0 or NaN for none."""

    rows: PixelSource
    columns: PixelSource
    affine: Affine


@dataclass
class Scene:
    """A cube and what its file says of it. Leave out whatever the file does not say."""

    pixels: PixelSource
    wavelengths: np.ndarray | None = None
    fwhm: np.ndarray | None = None
    #: The units of both, as the file writes them. They are inferred where this does not settle it.
    wavelength_units: str | None = None
    good_bands: np.ndarray | None = None
    band_names: list[str] | None = None
    quantity: str | None = None
    units: str | None = None
    time: str | None = None
    #: Anything that pyproj takes, such as WKT or "EPSG:32611".
    crs: str | None = None
    affine: Affine | None = None
    lookup: Lookup | None = None
    lon_lat: tuple[PixelSource, PixelSource] | None = None
    #: Map coordinates of the columns and rows, where they are too uneven for an affine.
    x_y: tuple[np.ndarray, np.ndarray] | None = None
    #: For a layer, the band that holds it.
    layer_band: int = 0
    format: str | None = None
    notes: list[str] = field(default_factory=list)
    #: In degrees from the vertical, near the middle of the scene.
    solar_zenith: float | None = None
    view_zenith: float | None = None
    #: The share of the pixels that were masked as cloud, where it is known without reading the cube.
    cloud_share: float | None = None
    #: The columns are the detector's, though there is an affine, which is then approximate.
    in_sensor_geometry: bool = False
    #: Nothing in the file says which axis holds the bands.
    has_unnamed_axes: bool = False
    #: Where they are not those of the wavelengths.
    fwhm_units: str | None = None


class Reader(Protocol):
    """A module or object that reads one format.

    It may also have `files(file) -> list[File]`, where a scene is more than the one file, and
    `open_layer(file, variable) -> Scene`, where the format holds two-dimensional arrays. With
    `open_dilated(file, variable)` it offers a margin around clouds.
    """

    @property
    def FORMAT(self) -> str: ...

    def recognises(self, file: File) -> bool:
        """Whether the content is of this format. This must be cheap."""

    def open_scene(self, file: File, variable: str | None, cloud_mask: bool) -> Scene:
        """Read the metadata, and no pixels."""
