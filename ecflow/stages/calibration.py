"""A radiance scene as reflectance, by a line in each band, which travels in the bands' coordinates.

Unlike the other transforms it changes the scene alone, so it is applied as the scene is read, before any of them.
"""

from dataclasses import replace

import dask.array as da
import numpy as np
import xarray as xr
from dask.tokenize import tokenize

from ecflow.errors import EcflowError, warn
from ecflow.graph.schedulers import computed
from ecflow.graph.windows import source_of
from ecflow.model.atmosphere import ruined_bands
from ecflow.model.cube import Scaled
from ecflow.model.scene import LayerLike, Scene, SceneLike
from ecflow.model.targets import Library, Spectra
from ecflow.model.targets.matching import on_bands
from ecflow.model.targets.scale import check_quantities, levels_of, scale_of, sources_of
from ecflow.readers import as_scene, open_layer, open_targets
from ecflow.readers.layer import region_mean
from ecflow.storage.locations import PathOrUrl, is_path
from ecflow.transforms.chain import ATMOSPHERE, EMPIRICAL_LINE

# The coordinates of each method's gain and offset.
LINES = {
    EMPIRICAL_LINE: ("empirical_line_gain", "empirical_line_offset"),
    ATMOSPHERE: ("atmosphere_gain", "atmosphere_offset"),
}
# The coordinate with the relative error of the atmosphere's gain.
ERROR = "reflectance_error"
COORDINATES = {ERROR, *LINES[EMPIRICAL_LINE], *LINES[ATMOSPHERE]}
MAX_REFERENCES = 100
# In reflectance. References that differ by less give a band no slope.
LEAST_CONTRAST = 0.01
# With more than two references, the line may miss one by this much before it warns.
LARGEST_MISS = 0.05


def empirical_line(
    scene: SceneLike | PathOrUrl, regions: LayerLike | PathOrUrl, spectra: Spectra | PathOrUrl
) -> xr.Dataset:
    """A scene of radiance or raw counts as reflectance, from two or more places whose reflectance is known.

    It is what ``transform="empirical-line"`` does. The regions are read at once, and the rest stays lazy.

    Args:
        scene: Anything that `detect` takes.
        regions: A map on (y, x) or its path, which is 0 but for a number in each region.
        spectra: The reflectance of each region, in the order of their numbers: a path, or what `detect` takes.

    Returns:
        The scene as `open_scene` gives it, in fractions. A band that the references cannot settle, or that the
        atmosphere has ruined, is marked bad.

    Example:
        >>> radiance = 5 + 40 * np.random.default_rng(0).random((8, 8, 3))
        >>> regions = np.zeros((8, 8), int)
        >>> regions[0, :2], radiance[0, :2] = [1, 2], [[9], [37]]
        >>> ecflow.empirical_line(radiance, regions, [[0.1] * 3, [0.8] * 3])["empirical_line_gain"].values.round(3)
        array([0.025, 0.025, 0.025])
    """
    opened = as_scene(scene)
    regions = open_layer(regions, opened) if is_path(regions) else regions
    return calibrated(opened, regions, open_targets(spectra) if is_path(spectra) else spectra).to_dataset()


def calibrated(scene: Scene, regions: LayerLike, spectra: Spectra) -> Scene:
    if LINES[EMPIRICAL_LINE][0] in scene.frame.coords:
        raise EcflowError("The scene has been through an empirical line already. Leave this one out.")
    references = Library.of(spectra)
    check_quantities(sources_of(references), "reflectance")
    known = on_bands(references.parts, scene.bands)
    labels = scene.layer(regions, "reference_regions")
    names = known["target"].values.tolist()
    numbers = [number for number in computed(da.unique(labels)) if number != 0 and np.isfinite(number)]
    if len(numbers) != len(names) or not 2 <= len(names) <= MAX_REFERENCES:
        raise EcflowError(
            f"The empirical line needs 2 to {MAX_REFERENCES} regions, each with a number and a spectrum of its own, "
            f"but there are {len(numbers)} regions and {len(names)} spectra."
        )
    measured = np.array([region_mean(scene, labels == number) for number in numbers])
    if (empty := np.array(numbers)[~np.isfinite(measured).any(axis=1)]).size:
        raise EcflowError(
            f"The scene has no data in the reference region {empty[0]:g}. Choose another place."
        )
    scale = scale_of(np.fmax.reduce(levels_of(known.values), keepdims=True))
    if scale is None:
        raise EcflowError(
            "The reference spectra are not reflectance as 0–1, percent or 0–10,000. Give them as 0–1."
        )
    gain, offset = _fit_line(measured, known.values / scale, names)
    if lost := (np.isnan(gain) & scene.bands.candidates()).sum():
        warn(f"The references do not cover or do not settle {lost} band(s), which are left out.")
    gain[ruined_bands(1 / gain, scene.bands.wavelengths)] = np.nan
    return with_line(scene, EMPIRICAL_LINE, gain, offset)


def band_errors(scene: Scene) -> np.ndarray | None:
    """The relative error of each band, if the scene has been through the model of the atmosphere."""
    return scene.frame[ERROR].values if ERROR in scene.frame.coords else None


def as_scored(scene: Scene, result: xr.Dataset) -> Scene:
    """The scene through the result's lines, if it has any."""
    for method in (ATMOSPHERE, EMPIRICAL_LINE):
        gain, offset = LINES[method]
        if gain in result and gain not in scene.frame and result[gain].size == scene.bands.count:
            scene = with_line(scene, method, result[gain].values, result[offset].values)
    if ERROR in result and result[ERROR].size == scene.bands.count:
        scene = replace(scene, frame=scene.frame.assign_coords({ERROR: ("band", result[ERROR].values)}))
    return scene


def with_line(scene: Scene, method: str, gain: np.ndarray, offset: np.ndarray) -> Scene:
    if (source := source_of(scene.cube)) is None:
        cube = da.where(scene.cube.any(axis=2, keepdims=True), scene.cube * gain + offset, np.nan)
    else:
        name = f"reflectance-{tokenize(scene.cube.name, gain, offset)}"
        cube = Scaled(source, gain, offset).as_dask(scene.cube.chunks, name)
    good = np.isfinite(gain) & (True if scene.bands.good is None else scene.bands.good)
    names = (*LINES[method], "good_band")
    frame = scene.frame.assign_coords(
        {n: ("band", v) for n, v in zip(names, (gain, offset, good), strict=True)}
    )
    frame.attrs = {key: value for key, value in frame.attrs.items() if key not in ("units", "divided_by")}
    return Scene(
        cube, frame.assign_attrs(quantity="reflectance"), {"quantity": "reflectance"}, scene.as_measured
    )


def _fit_line(measured: np.ndarray, known: np.ndarray, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Gain and offset from (reference, band) values. They are NaN in a band that the references cannot settle.

    The measurements are regressed on the known reflectance, as they are the ones with noise.
    """
    both = np.isfinite(measured) & np.isfinite(known)
    with np.errstate(invalid="ignore", divide="ignore"):
        means = [np.where(both, part, 0).sum(axis=0) / both.sum(axis=0) for part in (measured, known)]
        y, x = (np.where(both, part - mean, 0) for part, mean in zip((measured, known), means, strict=True))
        slope = (x * y).sum(axis=0) / (x * x).sum(axis=0)
        gain = np.where((np.ptp(x, axis=0) >= LEAST_CONTRAST) & (slope > 0), 1 / slope, np.nan)
    if np.isfinite(gain).sum() < max(1, (both.sum(axis=0) >= 2).sum() / 2):
        raise EcflowError(
            "In most bands the brighter reference is not the brighter region, or they are alike. Use a dark and a "
            "bright reference, with the spectra in the order of the regions' numbers."
        )
    misses = np.median(np.abs(y * gain - x)[:, np.isfinite(gain)], axis=1)
    if misses.max() > LARGEST_MISS:
        warn(
            f"The empirical line misses the reflectance of {names[misses.argmax()]!r} by {misses.max():.2f}. Check "
            "that region, and that the spectra are in the order of the regions' numbers."
        )
    return gain, means[1] - gain * means[0]
