"""Which scene is which: its identity, the scene behind a result, and the spectra around some of its pixels."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd
import xarray as xr

from ecflow.errors import EcflowError
from ecflow.graph.sampling import read_windows
from ecflow.graph.tasks import compute
from ecflow.graph.windows import source_of
from ecflow.model.digest import digest
from ecflow.model.geo import locate
from ecflow.model.result import Result
from ecflow.model.scene import Scene, SceneLike
from ecflow.readers.mosaic import TILES, open_mosaic, reopened
from ecflow.stages.calibration import as_scored
from ecflow.storage.locations import PathOrUrl, StorageOptions, is_path

GivenScene = SceneLike | PathOrUrl | None

_IDENTIFYING_SIDE = 128
_FILE_POSITIONS = {"y": "file_row", "x": "file_column"}


@dataclass(frozen=True)
class Surroundings:
    """A square of the scene around one pixel. At the scene's edge it moves inwards."""

    values: np.ndarray  # (y, x, band)
    corner: tuple[int, int]  # its first row and column in the scene
    row: int
    col: int

    @property
    def place(self) -> tuple[int, int]:
        """Of the pixel within `values`."""
        return self.row - self.corner[0], self.col - self.corner[1]


def scene_of(result: Result, scene: GivenScene = None, storage_options: StorageOptions = None) -> Scene:
    """The given scene or path, or else the file that the result names. One that may differ is refused."""
    source = result.source
    if is_path(scene):
        options = source.options if source else {}
        if TILES in options:
            scene = open_mosaic(scene, storage_options=storage_options, **options[TILES][0][1])
        else:
            scene = reopened(scene, options, storage_options)
    elif scene is None:
        if source is None:
            raise EcflowError("The scores do not come from a file.")
        if source.altered:
            raise EcflowError(f"The scene was sliced or changed after it was read from {source.location}.")
        scene = reopened(source.location, source.options, storage_options)
        if scene.attrs.get("source_fingerprint") != source.fingerprint:
            raise EcflowError(f"{source.location} has changed since it was scored.")
    as_measured = result.untransformed.dataset
    return _aligned(as_scored(Scene.of(scene), as_measured), as_measured)


def read_surroundings(scene: Scene, pixels: Iterable[tuple[int, int]], side: int) -> list[Surroundings]:
    """Around each (row, column), in one graph that reads no tile twice. All are held in memory together."""
    pixels, windows = list(pixels), []
    for pixel in pixels:
        along = list(zip(pixel, scene.shape, strict=True))
        if not all(isinstance(at, Integral) and 0 <= at < size for at, size in along):
            raise EcflowError(
                "Row {!r}, column {!r} is not one of the {} × {} pixels, counted from 0.".format(
                    *pixel, *scene.shape
                )
            )
        windows.append(window_around(pixel, scene.shape, side))
    found = zip(read_windows(scene.cube, windows), windows, pixels, strict=True)
    return [
        Surroundings(values, (rows.start, columns.start), *pixel) for values, (rows, columns), pixel in found
    ]


def window_around(pixel: Sequence[int], shape: tuple[int, int], side: int) -> tuple[slice, slice]:
    """A square, which at the scene's edge moves inwards."""
    top, left = (max(0, min(int(at) - side // 2, size - side)) for at, size in zip(pixel, shape, strict=True))
    return slice(top, min(top + side, shape[0])), slice(left, min(left + side, shape[1]))


def identity_of(scene: Scene) -> str:
    """A hash of what a scene is: its size, time and place, and some of its values as its file holds them."""
    (height, width), count = scene.shape, scene.bands.count
    rows, columns = window_around((height // 2, width // 2), scene.shape, _IDENTIFYING_SIDE)
    # Clear of the water-vapour bands of the usual sensors.
    bands = [slice(band, band + 1) for band in (count // 5, count * 9 // 10)]
    if source := source_of(scene.cube):
        values = [source.as_stored().read(rows, columns, band) for band in bands]
    else:
        values = compute(*(scene.as_measured[rows, columns, band] for band in bands))
    x, y, lon, lat = locate(scene.to_dataset(), [0, height - 1], [0, width - 1])
    corners = np.where(np.isnan(x), (lon, lat), (x, y)).round(5)
    sample = np.nan_to_num(np.asarray(values, np.float32))
    return digest(scene.cube.shape, scene.frame.attrs.get("time"), np.nan_to_num(corners), sample)


def check_content(result: Result, sample: np.ndarray, bands: list[int]) -> None:
    """Refuse a scene of the right shape whose (y, x, band) sample is far from the mean that was stored."""
    stored = result.untransformed.dataset
    partial = ("statistics", "mask", "exclude", "refits", "sample")
    if not {"mean", "covariance", "count"} <= set(stored) or any(map(result.settings.get, partial)):
        return
    pixels = sample[np.isfinite(sample).all(axis=-1) & sample.any(axis=-1)]
    share = len(pixels) / sample[..., 0].size
    # The statistics of a whole scene say little about a part of it.
    whole = abs(share * np.prod(result.shape) / int(stored["count"]) - 1) < 0.02
    spread = np.sqrt(np.diag(stored["covariance"].values)[bands])
    if (
        whole
        and (np.abs(pixels.mean(axis=0, dtype=float) - stored["mean"].values[bands]) > spread / 2).any()
        and not result.has_wild_pixels()
    ):
        raise EcflowError("The scene is not the one that was scored: its mean spectrum differs.")


def _aligned(scene: Scene, result: xr.Dataset) -> Scene:
    if scene.bands.count != result.sizes.get("band", scene.bands.count):
        raise EcflowError(
            f"The scene is not the one that was scored: it has {scene.bands.count} bands, not {result.sizes['band']}."
        )
    parts = []
    for dim, size in zip("yx", scene.shape, strict=True):
        positions = _positions(scene, result, dim, size)
        if positions is None:
            raise EcflowError(
                f"The scene's {scene.shape[0]} × {scene.shape[1]} pixels cannot be matched to the scores' "
                f"{result.sizes['y']} × {result.sizes['x']}. Give the scene that was scored, sliced as the scores are."
            )
        parts.append(slice(positions[0], positions[-1] + 1) if (np.diff(positions) == 1).all() else positions)
    return scene.cropped(*parts)


def _positions(scene: Scene, result: xr.Dataset, dim: str, size: int) -> np.ndarray | None:
    """Where each of the result's rows, or columns, is in the scene."""
    for name in (dim, _FILE_POSITIONS[dim]):
        if name in result.coords and name in scene.frame.coords and result[name].dims == (dim,):
            theirs = pd.Index(scene.frame[name].values)
            if theirs.is_unique:
                found = theirs.get_indexer(result[name].values)
                return found if (found >= 0).all() else None
    remembered = result.coords.get(_FILE_POSITIONS[dim])
    if remembered is not None and remembered.attrs.get("size") == size:
        return remembered.values
    return np.arange(size) if result.sizes[dim] == size else None
