"""Where a plume starts, how much gas it holds, and how much of it lies along each pixel of its length.

Amounts are sums of enhancement over pixels, and distances are in pixels. Gas is added up over a wedge that opens
from the source, and not over the outline, which follows the noise and misses the faint edges.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import fft, ndimage

from ecflow.model.geo import locate
from ecflow.stages.plumes.maps import Enhancement, robust_spread

_BASELINE = 8  # pixels to each side, which evens out the terrain in a swath's positions

# The wedge's half-width: pixels at the source, and its growth with distance, some two spreads of a plume by day.
WEDGE_PIXELS, WEDGE_SLOPE = 2.5, 0.15
# In pixels, from a vent to a landfill.
SOURCE_WIDTHS = (0.7, 2.0, 5.0)
# A source is sought among so many pixels, by the gas within this many pixels of them.
MOST_CANDIDATES, JET_REACH = 300, 50
# A cross-section of so many standard errors shows where the plume starts.
SHARP_STEP = 2.5
# Gas is added up wherever it stands this many standard errors out, in the wedge or not.
PLAIN_SIGMAS = 4.0
# The far end of a plume has thinned into the noise, so the flux comes from this share of its length.
NEAR_SHARE, SHORTEST_NEAR = 2 / 3, 12
# A cross-section counts if this share of it was seen.
SEEN_SHARE = 0.7
# The clutter's spread needs this many wedges' worth of places without gas.
FEWEST_PLACES = 4


@dataclass(frozen=True)
class GroundScale:
    """Near one pixel. Distances are in sides of a square of a pixel's area, so they need no size."""

    steps: np.ndarray  # (east and north, down a row and along a column)
    side: float  # in m; NaN where it is unknown

    def offsets(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """East and north of row 0 and column 0, on a last axis."""
        return np.stack([rows, columns], axis=-1) @ self.steps.T


def ground_at(result: xr.Dataset, pixels: np.ndarray, pixel_size: float | None) -> list[GroundScale]:
    """At each (row, column). The top of a scene that has no place counts as north."""
    import pyproj

    last = np.array([result.sizes["y"], result.sizes["x"]]) - 1
    # On (end, axis, pixel, row and column).
    ends = np.clip(pixels + _BASELINE * np.multiply.outer([-1, 1], np.eye(2, dtype=int))[:, :, None], 0, last)
    _, _, lon, lat = locate(result, ends[..., 0], ends[..., 1])
    azimuth, _, metres = pyproj.Geod(ellps="WGS84").inv(lon[0], lat[0], lon[1], lat[1])
    metres = metres / np.maximum((ends[1] - ends[0]).sum(axis=-1), 1)
    steps = np.stack([metres * np.sin(np.radians(azimuth)), metres * np.cos(np.radians(azimuth))])
    found = []
    for step in np.moveaxis(steps, -1, 0):
        side = float(np.sqrt(abs(step[0, 0] * step[1, 1] - step[0, 1] * step[1, 0])))
        if side > 0:
            found.append(GroundScale(step / side, pixel_size or side))
        else:
            found.append(GroundScale(np.array([[0.0, 1], [-1, 0]]), pixel_size or np.nan))
    return found


@dataclass(frozen=True)
class Amount:
    value: float
    error: float


@dataclass(frozen=True)
class Flux:
    source: tuple[int, int]
    source_width: float  # a standard deviation
    is_source_guessed: bool
    heading: np.ndarray  # a unit vector, east and north
    length: float
    total: Amount
    per_length: Amount
    span: float  # the length over which that was taken


def heading_of(
    gas: Enhancement, region: np.ndarray, places: np.ndarray, wind: np.ndarray | None
) -> np.ndarray:
    """Along the region where it is long, and else with the wind. That is taken to blow from the densest place."""
    points = places[region] - places[region].mean(axis=0)
    spreads, axes = np.linalg.eigh(points.T @ points)
    axis = axes[:, 1]
    if wind is None:
        densest = points[np.argmax(gas.mean_within(1)[region])]
        wind = -densest / np.linalg.norm(densest) if densest.any() else axis
    return axis * np.sign(axis @ wind) if spreads[1] > 4 * spreads[0] and abs(axis @ wind) > 0.5 else wind


def measure(
    gas: Enhancement, region: np.ndarray, others: np.ndarray, places: np.ndarray, wind: np.ndarray | None
) -> Flux:
    """`others` marks all other regions, `places` holds each pixel's east and north, and `wind` is where it goes."""
    heading = heading_of(gas, region, places, wind)
    source, source_width, is_faint = _source(gas, region, places, heading)
    offsets = places - places[source]
    distance = np.linalg.norm(offsets, axis=-1)
    length = float(distance[region].max()) + 0.5
    near_length = max(NEAR_SHARE * length, min(length, SHORTEST_NEAR))
    near = region & (distance < near_length)
    centre = np.maximum(gas.mean_within(1)[near], 0) ** 2 @ offsets[near]
    heading = centre / np.linalg.norm(centre) if centre @ heading > 0 else heading
    along, across = offsets @ heading, offsets @ [heading[1], -heading[0]]

    width = 2.5 * source_width
    scores = ndimage.gaussian_filter(gas.values * np.sqrt(gas.weights), 1) * 2 * np.sqrt(np.pi)
    plain = ndimage.binary_dilation(region & (scores > PLAIN_SIGMAS), iterations=2)
    wedge = (np.abs(across) < np.maximum(WEDGE_PIXELS + WEDGE_SLOPE * along, width)) & (along < length)
    # A wide source reaches as far upwind as it does to the sides.
    downwind = along > -max(WEDGE_PIXELS, width)
    wedge &= downwind
    wedge = (wedge | plain) & ~others
    clear = gas.valid & ~ndimage.binary_dilation(region | others | wedge, iterations=2)

    section = np.maximum(np.rint(along), 0).astype(int)
    in_wedge = np.bincount(section[wedge], minlength=section.max() + 1)
    seen = np.bincount(section[wedge & gas.valid], minlength=len(in_wedge)) >= SEEN_SHARE * in_wedge
    seen &= (in_wedge > 0) & (np.arange(len(seen)) < near_length)
    summed, span = _amount(gas, wedge & downwind & seen[section], clear), seen.sum() - seen[0] / 2
    per_length = Amount(summed.value / span, summed.error / span) if span > 0 else Amount(np.nan, np.nan)
    # A plume may come from beyond the scene, or from under a mask.
    upwind = (distance < 2 * WEDGE_PIXELS) & (along < -np.abs(across))
    is_hidden = gas.valid[upwind].mean() < SEEN_SHARE
    is_guessed = bool(wind is None or is_faint or is_hidden)
    return Flux(
        source, source_width, is_guessed, heading, length, _amount(gas, wedge, clear), per_length, span
    )


def _source(
    gas: Enhancement, region: np.ndarray, places: np.ndarray, heading: np.ndarray
) -> tuple[tuple[int, int], float, bool]:
    """The pixel that best starts a jet, near where the gas steps up to half of its usual amount.

    Also the jet's width, and whether the plume is so faint that noise blurs the step. A long jet decides then.
    """
    corridor = ndimage.binary_dilation(region, iterations=2) & gas.valid
    along, across = places[corridor] @ heading, places[corridor] @ [heading[1], -heading[0]]
    section = np.rint(along - along.min()).astype(int)
    amounts = np.bincount(section, gas.filled[corridor])
    usual = amounts[: max(int(NEAR_SHARE * len(amounts)), 1)].mean()
    step = np.argmin(np.cumsum(amounts - usual / 2) - (amounts - usual / 2))
    noise = gas.noise_scale(gas.valid) * np.sqrt(len(section) / len(amounts) / gas.usual_weight)
    is_faint = usual < SHARP_STEP * noise
    from_step = np.abs(section - step)
    gaps = from_step + np.where(region[corridor], 0, len(amounts))
    candidates = np.flatnonzero(gaps <= max(gaps.min(), JET_REACH / 2 if is_faint else 1))
    densest = np.argsort(-gas.mean_within(1)[corridor][candidates], kind="stable")
    candidates = candidates[densest[:MOST_CANDIDATES]]
    close = from_step <= JET_REACH
    x = along[close] - along[candidates, None]
    y = across[close] - across[candidates, None]
    values = gas.values[corridor][close]
    weights = gas.weights[corridor][close]
    scores = []
    for width in SOURCE_WIDTHS:
        spread = width + WEDGE_SLOPE * np.maximum(x, 0)
        reach = JET_REACH if is_faint else 5 + 2 * width
        jets = (x > -0.5) * np.exp(-0.5 * (y / spread) ** 2 - np.maximum(x, 0) / reach) / spread
        scores.append(jets @ (values * weights) / np.sqrt(np.maximum(jets**2 @ weights, 1e-300)))
    # Along a plain and even plume every pixel starts as good a jet, and the step decides.
    ranked = np.array(scores) * (1 if is_faint else 1 - 0.1 * from_step[candidates])
    kind, best = np.unravel_index(np.argmax(ranked), ranked.shape)
    row, column = np.argwhere(corridor)[candidates[best]]
    return (int(row), int(column)), SOURCE_WIDTHS[kind], bool(is_faint)


def _amount(gas: Enhancement, area: np.ndarray, clear: np.ndarray) -> Amount:
    """Beyond the same sum over places without gas. Its error is their spread, and no less than the pixels' noise."""
    if not area.any():
        return Amount(np.nan, np.nan)
    (box,) = ndimage.find_objects(area.astype(int))
    shape, size = area[box].astype(float), area.sum()
    sums, counts = (_sums_under(shape, part) for part in (gas.filled * clear, clear * 1.0))
    usable = counts > SEEN_SHARE * size
    error = np.sqrt((1 / np.maximum(gas.weights[area], gas.usual_weight / 10)).sum())
    level = 0.0
    if usable.sum() >= FEWEST_PLACES * size:
        level = np.median(sums[usable] * size / counts[usable])
        error = max(error, robust_spread(sums[usable] * np.sqrt(size / counts[usable])))
    return Amount(float(gas.filled[area].sum() - level), float(error))


def _sums_under(shape: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sum under the shape, wherever it fits whole. scipy.signal could do it, but is slow to import."""
    wrapped = fft.irfft2(
        fft.rfft2(values.astype(float)) * fft.rfft2(shape, values.shape).conj(), values.shape
    )
    return wrapped[: len(values) - len(shape) + 1, : values.shape[1] - shape.shape[1] + 1]
