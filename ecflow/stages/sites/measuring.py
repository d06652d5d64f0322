"""How much of its material a site holds on one date, whether or not the search listed any there.

It is measured by the kind of evidence that named it, and its error comes from what the fit leaves unexplained.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple, Self

import dask.array as da
import numpy as np
import xarray as xr
from scipy.linalg import null_space

from ecflow.backgrounds.moments import Moments
from ecflow.backgrounds.whitening import squared_norms
from ecflow.graph.sampling import read_windows
from ecflow.kernels.blas import single_threaded
from ecflow.model.geo.outlines import METRES_PER_DEGREE, nearest_plane, pixels_at
from ecflow.model.objects import Backdrop, Objects
from ecflow.model.scene import LayerLike, Scene
from ecflow.stages.calibration import as_scored, band_errors
from ecflow.stages.identify import recipe
from ecflow.stages.identify.absorptions import Filter
from ecflow.stages.identify.directions import unit_rows
from ecflow.stages.identify.library import FEWEST_BANDS, SMALL_GAP
from ecflow.stages.identify.mixture import Metric
from ecflow.stages.identify.rivals import ordinary_ground
from ecflow.stages.pictures import Composite, choose_bands, encoded

# Raise it with any change that moves a measure, so that workflows take theirs again.
MEASURING_VERSION = 1
# A site is measured on its core, the pixels with at least this share of its highest fraction, or on so many of those.
CORE, MOST_PIXELS = 0.5, 64
# This share of them must have data.
LEAST_SEEN = 0.75
# Absorptions are weighed as if each band had this relative error, so that the weights are the same on all dates.
BAND_ERROR = 0.01
CHIP_REACH = 10
_SITES_AT_ONCE = 500
# Two scenes may place the same ground a pixel apart. The first of these is none.
_SHIFTS = np.array([(across, down) for across in (0, -1, 1) for down in (0, -1, 1)])

#: Takes spectra, each the mean of so many pixels, and gives the material's fraction in each with its error.
Gauge = Callable[[np.ndarray, int], tuple[np.ndarray, np.ndarray]]
#: Takes columns and rows, and gives their spectra: all NaN for a pixel that has no data.
_Reader = Callable[[np.ndarray], np.ndarray]


class Look(NamedTuple):
    """At one site in one scene. All is NaN if the scene does not show it."""

    fraction: float = np.nan  # of the site's fullest pixel
    fraction_error: float = np.nan
    area: float = np.nan  # in m², that the material covers within the core
    area_error: float = np.nan
    ground_area: float = np.nan  # that the scene's mean ground would seem to have there
    brightness: float = np.nan  # of the core, as a mean reflectance
    surroundings: float = np.nan  # likewise
    chip: bytes = b""  # a PNG with the site in its middle


@dataclass(frozen=True)
class Site:
    """As its best sighting shows it."""

    places: np.ndarray  # the longitude and latitude of pixels of its core, the peak first
    pixels: int  # in its core
    pixel_area: float
    wavelengths: np.ndarray
    spectrum: np.ndarray  # the material's; in reflectance, if it `is_reflectance`
    is_reflectance: bool
    absorptions: np.ndarray  # that named it, if any did: the first and last nm of each

    @classmethod
    def of(cls, objects: Objects, names: Sequence[str]) -> dict[str, Self]:
        """For some of a scene's objects, by id. Plumes cannot be measured: they have no backdrop."""
        backdrop, facts = objects.backdrop, objects.facts
        if backdrop is None or facts.corners is None:
            return {}
        origin, *ends = np.array(facts.corners)
        slopes = (ends - origin) / np.flip(facts.shape)[:, None]
        found = {}
        peaks = objects.rows.set_index("id").loc[list(names), ["col", "row", "lon", "lat"]].to_numpy()
        for name, (column, row, lon, lat) in zip(names, peaks, strict=True):
            seen = objects.evidence[name]
            # An anomaly has no fractions, and its material is whatever its peak shows.
            spectrum = seen.pixel if seen.spectrum is None else seen.spectrum
            assert spectrum is not None
            core = seen.positions[~(seen.fractions < CORE * seen.fractions.max())]
            steps = np.transpose(np.divmod(_thinned(core), facts.shape[1]))[:, ::-1] - (column, row)
            found[name] = cls(
                np.vstack([(0, 0), steps]) @ slopes + (lon, lat),
                len(core),
                _pixel_area(slopes, lat),
                backdrop.wavelengths,
                spectrum[backdrop.used] / (backdrop.white or 1),
                bool(backdrop.white),
                np.reshape([] if seen.absorptions is None else seen.absorptions, (-1, 2)),
            )
        return found


class _Spot(NamedTuple):
    """A site in a scene's columns and rows."""

    core: np.ndarray  # on (shift, pixel, 2). The peak comes first
    around: np.ndarray
    area: float


def looks_at(sites: Sequence[Site], scene: Scene, backdrop: Backdrop, mask: LayerLike | None) -> list[Look]:
    """Only the pixels near the sites are read."""
    scene = as_scored(scene, xr.Dataset({name: ("band", own) for name, own in backdrop.lines.items()}))
    hidden = None if mask is None else scene.layer(mask, "mask")[..., None]
    gauges = _Gauges(backdrop, band_errors(scene))
    looks = []
    for start in range(0, len(sites), _SITES_AT_ONCE):
        some = sites[start : start + _SITES_AT_ONCE]
        spots = _spots(some, scene.to_dataset())
        wanted = np.vstack([part.reshape(-1, 2) for spot in spots for part in (spot.core, spot.around)])
        values_at = _reader(scene.cube, hidden, wanted, backdrop.used)
        chips = _chips(scene, backdrop, [spot.core[0, 0] for spot in spots])
        with single_threaded():
            for site, spot, chip in zip(some, spots, chips, strict=True):
                looks.append(_look(gauges.of(site), spot, values_at, backdrop)._replace(chip=chip))
    return looks


def _look(gauge: Gauge | None, spot: _Spot, values_at: _Reader, backdrop: Backdrop) -> Look:
    """The shift that shows the most counts."""
    core = values_at(spot.core)
    has_data = np.isfinite(core[..., 0])
    is_seen = has_data[:, 0] & (has_data.mean(axis=1) >= LEAST_SEEN)
    if gauge is None or not is_seen[0]:
        return Look()
    core = core[is_seen]
    means = np.nanmean(core, axis=1)
    shares, errors = gauge(means, core.shape[1])
    best = shares.argmax()
    (fraction, of_ground), (error, _) = gauge(np.array([core[best, 0], backdrop.mean]), 1)
    around = values_at(spot.around).mean(axis=1)
    around = around[np.isfinite(around)]
    white = backdrop.white or 1
    return Look(
        min(fraction, 1),
        error,
        area=spot.area * shares[best],
        area_error=spot.area * errors[best],
        ground_area=spot.area * of_ground,
        brightness=means[0].mean() / white,
        surroundings=np.median(around) / white if len(around) else np.nan,
    )


class _Gauges:
    """Those of one scene."""

    def __init__(self, backdrop: Backdrop, errors: np.ndarray | None) -> None:
        self.errors = np.zeros(len(backdrop.mean)) if errors is None else errors[backdrop.used]
        self.backdrop = backdrop
        self.dark = recipe.DARK * np.abs(backdrop.mean).mean()
        self.rivals = _absorbance(np.array([own for _, own in ordinary_ground(backdrop.wavelengths)]))
        self._metric = cache(self._metric_of)
        self._filter = cache(self._filter_of)

    def of(self, site: Site) -> Gauge | None:
        """None if the scene's bands or its quantity cannot show the material."""
        wavelengths, white = self.backdrop.wavelengths, self.backdrop.white
        order = np.argsort(site.wavelengths)
        at, values = site.wavelengths[order], site.spectrum[order]
        is_known = np.isfinite(values)
        covered = np.interp(wavelengths, at, is_known, 0, 0) > 0.5
        if site.is_reflectance != bool(white) or covered.sum() < min(FEWEST_BANDS, len(covered)):
            return None
        spectrum = (white or 1) * np.interp(wavelengths, at[is_known], values[is_known])
        if not len(site.absorptions):
            covered |= covered.mean() >= 1 - SMALL_GAP
            return partial(_standing_out, self._metric(covered.tobytes()), covered, spectrum)
        whiten = self._filter(_region_of(site.absorptions))
        if whiten is None or covered[whiten.bands].mean() < 1 - SMALL_GAP:
            return None
        absorbance = _absorbance(spectrum[None])
        depths = whiten.depths(absorbance, wavelengths)[0]
        # Plants and soil have absorptions too, which are taken out, unless they are the very material.
        rivals = unit_rows(whiten(self.rivals))
        rivals = rivals[rivals @ unit_rows(whiten(absorbance))[0] < recipe.NEAR_COPY]
        apart = replace(whiten, matrix=null_space(rivals).T @ whiten.matrix)
        return partial(_absorbing, apart, absorbance, depths / (depths.sum() + 1e-30), self.dark)

    def _metric_of(self, bands: bytes) -> Metric:
        covered = np.frombuffer(bands, bool)
        ground = Moments(1, self.backdrop.mean, self.backdrop.covariance)
        return Metric.of(ground.select(covered), self.backdrop.wavelengths[covered], self.errors[covered])

    def _filter_of(self, region: recipe.Region) -> Filter | None:
        wavelengths = self.backdrop.wavelengths
        return Filter.of(region, wavelengths, self.errors, np.full(len(wavelengths), BAND_ERROR))


def _absorbance(spectra: np.ndarray) -> np.ndarray:
    return -np.log(np.maximum(spectra, 0) + recipe.DARK * spectra.mean(axis=1, keepdims=True))


def _region_of(absorptions: np.ndarray) -> recipe.Region:
    def holds(region: recipe.Region) -> bool:
        is_narrow = not region.widest or np.ptp(absorptions, axis=1).max() <= 2 * region.widest
        return is_narrow and region.stretches[0][0] <= absorptions.mean() < region.stretches[-1][1]

    return next(filter(holds, recipe.REGIONS), recipe.REGIONS[-1])


def _standing_out(
    metric: Metric, bands: np.ndarray, spectrum: np.ndarray, pixels: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    white = metric.whiten(pixels[:, bands])
    (target,) = metric.whiten(spectrum[None, bands])
    along = (white * target) @ metric.weights.T
    contrast = metric.weights @ target**2 + 1e-30
    left = white**2 @ metric.weights.T - along**2 / contrast
    size = metric.log_likelihood(left).argmax(axis=1)
    each = np.arange(len(pixels))
    # Neighbours share their clutter, so it falls more slowly with their number than noise does.
    variance = np.maximum(left[each, size] / len(target), count**-0.5)
    return along[each, size] / contrast[size], np.sqrt(variance / contrast[size])


def _absorbing(
    whiten: Filter, absorbance: np.ndarray, where: np.ndarray, dark: float, pixels: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """`absorbance` is the material's, and `where` weighs the bands in which its absorptions lie."""
    seen = -np.log(np.maximum(pixels, 0) + dark)
    white = whiten(seen)
    (feature,) = whiten(absorbance)
    contrast = feature @ feature + 1e-30
    amount = white @ feature / contrast
    left = squared_norms(white - amount[:, None] * feature)
    error = np.sqrt(left / len(feature) / contrast)
    # On the share α of a pixel, an absorption is α times as deep in reflectance as the sample's.
    scale = np.exp((absorbance - seen)[:, whiten.bands] @ where)
    return scale * amount, scale * error


def _spots(sites: Sequence[Site], grid: xr.Dataset) -> list[_Spot]:
    plane = nearest_plane(grid)
    assert plane is not None
    centres = pixels_at(grid, plane, np.vstack([site.places for site in sites]))
    ends = np.cumsum([len(site.places) for site in sites])
    spots = []
    for site, own in zip(sites, np.split(centres, ends[:-1]), strict=True):
        pixel_area = _pixel_area(plane[:2], site.places[0, 1])
        # In a finer scene, the material may lie anywhere within each of the site's pixels.
        finer = np.sqrt(site.pixel_area / pixel_area)
        parts = int(np.clip(np.round(finer), 1, 8))
        steps = finer * (np.arange(parts) - (parts - 1) / 2) / parts
        within = np.floor(own[:, None] + np.transpose(np.meshgrid(steps, steps)).reshape(-1, 2)).astype(int)
        peak = np.floor(own[:1]).astype(int)
        pixels = np.unique(within.reshape(-1, 2), axis=0)
        area = max(site.pixels * site.pixel_area, len(pixels) * pixel_area)
        core = np.vstack([peak, _thinned(pixels[(pixels != peak).any(axis=1)])])
        low, high = core.min(axis=0) - 2, core.max(axis=0) + 2
        around = np.choose(_SHIFTS[1:] + 1, [low, (low + high) // 2, high])
        shifts = _SHIFTS if site.pixels <= MOST_PIXELS else _SHIFTS[:1]
        spots.append(_Spot(core + shifts[:, None], around, area))
    return spots


def _thinned(pixels: np.ndarray) -> np.ndarray:
    return pixels[np.linspace(0, len(pixels) - 1, min(len(pixels), MOST_PIXELS)).astype(int)]


def _pixel_area(slopes: np.ndarray, lat: float) -> float:
    """From the degrees between two columns, and between two rows."""
    return abs(np.linalg.det(slopes)) * METRES_PER_DEGREE**2 * np.cos(np.radians(lat))


def _reader(cube: da.Array, hidden: da.Array | None, wanted: np.ndarray, used: np.ndarray) -> _Reader:
    """For any of the `wanted` pixels."""
    height, width = cube.shape[:2]

    def positions_of(pixels: np.ndarray) -> np.ndarray:
        is_inside = ((pixels >= 0) & (pixels < (width, height))).all(axis=-1)
        return np.where(is_inside, pixels @ (1, width), -1)

    positions = np.union1d(positions_of(wanted), -1)
    pixels = zip(*np.divmod(positions[1:], width), strict=True)
    windows = [np.s_[row : row + 1, col : col + 1] for row, col in pixels]
    outside = np.full((1, 1, len(used)), np.nan, "f4")
    values = np.reshape([outside, *read_windows(cube, windows)], (-1, len(used)))[:, used]
    values[~np.isfinite(values).all(axis=1) | ~values.any(axis=1)] = np.nan
    if hidden is not None:
        values[1:][np.nan_to_num(read_windows(hidden, windows)).ravel() != 0] = np.nan
    return lambda pixels: values[np.searchsorted(positions, positions_of(pixels))]


def _chips(scene: Scene, backdrop: Backdrop, peaks: list[np.ndarray]) -> list[bytes]:
    """Empty for a peak outside the scene."""
    bands, caption = choose_bands(scene.bands, backdrop.used, None)
    among = np.cumsum(backdrop.used)[bands] - 1
    mean, spread = backdrop.mean[among], np.sqrt(np.diag(backdrop.covariance)[among])
    limits = np.array([np.maximum(mean - 2 * spread, 0), mean + 3 * spread])
    composite = Composite(bands, caption, 1, np.empty(0), limits)
    centres = np.flip(peaks, axis=1)
    inside = np.flatnonzero(((centres >= 0) & (centres < scene.shape)).all(axis=1))
    wanted = centres[inside, :, None] + (-CHIP_REACH, CHIP_REACH + 1)
    edges = wanted.clip(0, np.array(scene.shape)[:, None])
    windows = [(slice(*rows), slice(*columns)) for rows, columns in edges.tolist()]
    read = read_windows(scene.cube, windows, slice(min(bands), max(bands) + 1))
    chips = [b""] * len(peaks)
    for number, values, missing in zip(inside, read, np.abs(wanted - edges), strict=True):
        picture = composite.paint(values[..., np.subtract(bands, min(bands))])
        chips[number] = encoded(np.pad(picture, [*missing, (0, 0)]), "png")
    return chips
