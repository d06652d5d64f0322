"""The outlines of sets of pixels as shapely geometries, and the way back from an outline to its pixels."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import shapely

from ecflow.model.geo.grids import Gridded, affine_of, has_lon_lat
from ecflow.model.geo.points import locate

# A swath bends so little across one object that two or three of Newton's steps are usually enough.
_MOST_STEPS = 12
_LATTICE = 9
# Without a grid, a scene is taken to end this many pixels past its last object.
_MARGIN = 16
METRES_PER_DEGREE = 111_195


def outlines(ds: Gridded, objects: Sequence[np.ndarray]) -> np.ndarray:
    """A polygon or multipolygon along the pixels' edges, for each array of positions (row × width + column).

    They are in longitude and latitude. Those of a scene without a place are in columns and rows, counted from its
    upper left corner. One that lies where a placed scene has no position is None.
    """
    shapes = np.array([outline_in_pixels(positions, ds.sizes["x"]) for positions in objects], object)
    if not len(shapes):
        return shapes
    corners, owner = shapely.get_coordinates(shapes, return_index=True)
    places = place_corners(ds, corners)
    if np.isnan(places).all() and not ({"lon", "lat"} <= set(ds.coords)):
        return shapes
    # An outline that crosses the antimeridian stays in one piece.
    first = places[np.searchsorted(owner, owner), 0]
    places[:, 0] += 360 * np.round((first - places[:, 0]) / 360)
    unknown = np.isnan(places).any(axis=1)
    placed = shapely.set_coordinates(shapes, np.where(unknown[:, None], 0, places))
    placed[owner[unknown]] = None
    return np.array([shape and _anticlockwise(shape) for shape in placed], object)


def outline_in_pixels(positions: np.ndarray, width: int) -> shapely.Geometry:
    positions = np.sort(positions)
    starts = np.flatnonzero((np.diff(positions, prepend=-2) != 1) | (positions % width == 0))
    (rows, columns), lengths = np.divmod(positions[starts], width), np.diff(starts, append=len(positions))
    runs = shapely.box(columns, rows, columns + lengths, rows + 1)
    return runs[0] if len(runs) == 1 else shapely.union_all(runs).simplify(0)


def place_corners(ds: Gridded, corners: np.ndarray) -> np.ndarray:
    """Between the centres of the four nearest pixels, which is all that a swath gives. At an edge it goes beyond."""
    last = np.array([ds.sizes["x"], ds.sizes["y"]]) - 1
    if not last.all() and affine_of(ds) is not None and not has_lon_lat(ds):
        last = np.maximum(last, 1)  # a grid goes on past its only row or column
    low = np.clip(corners - 1, 0, np.maximum(last - 1, 0)).astype(int)
    nearest = np.minimum(low + np.array([[0, 0], [1, 0], [0, 1], [1, 1]])[:, None], last)
    _, _, lon, lat = locate(ds, nearest[..., 1], nearest[..., 0])
    lon += 360 * np.round((lon[0] - lon) / 360)
    right, down = (corners - 0.5 - low).T
    weights = np.array([(1 - right) * (1 - down), right * (1 - down), (1 - right) * down, right * down])
    return np.column_stack([(weights * lon).sum(axis=0), (weights * lat).sum(axis=0)])


def _anticlockwise(shape: shapely.Geometry) -> shapely.Geometry:
    """As GeoJSON asks. shapely's normal form is clockwise."""
    return shape.normalize().reverse()


def pixel_outlines(ds: Gridded, given: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """The inverse of `outlines`, in columns and rows. `peaks` has one such pixel of each, and stands in for None."""
    found = shapely.box(*peaks.T, *(peaks + 1).T)
    known = ~shapely.is_missing(given) & ~shapely.is_empty(given)
    if not known.any():
        return found
    places, owner = shapely.get_coordinates(given[known], return_index=True)
    steps = np.array([[0, 0], [1, 0], [0, 1]])
    origin, *beside = place_corners(ds, (peaks[known] + steps[:, None]).reshape(-1, 2)).reshape(3, -1, 2)
    if np.isnan(origin).all() and not {"lon", "lat"} <= set(ds.coords):
        return np.where(known, given, found)
    slopes = np.nan_to_num(np.stack([_apart(point, origin) for point in beside], axis=-1))
    inverse, corners = np.linalg.pinv(slopes)[owner], peaks[known][owner]
    # Newton's method. The answer is a whole number of pixels.
    for _ in range(_MOST_STEPS):
        misses = np.einsum("pij,pj->pi", inverse, _apart(places, place_corners(ds, corners)))
        moves = np.rint(np.nan_to_num(misses)).astype(int)
        corners = np.clip(corners + moves, 0, [ds.sizes["x"], ds.sizes["y"]])
        if not moves.any():
            break
    shapes = shapely.set_coordinates(given[known], corners.astype(float))
    found[known] = np.where(shapely.area(shapes) > 0, shapes, found[known])
    return found


def pixels_without_grid(
    given: np.ndarray, peaks: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, tuple[int, int], list[list[float]] | None]:
    """As `pixel_outlines`, with a shape and corners for the scene. `places` has longitude, latitude and pixels."""
    shapes = shapely.box(*peaks.T, *(peaks + 1).T)
    has_area = np.nan_to_num(shapely.area(given)) > 0
    is_placed = has_area & np.isfinite(places).all(axis=1)
    plane = None
    if is_placed.any():
        plane = _plane_through(given[is_placed], peaks[is_placed], places[is_placed])
        degrees, owner = shapely.get_coordinates(given[is_placed], return_index=True)
        offsets = _apart(degrees, places[is_placed, :2][owner]) @ np.linalg.pinv(plane[:2])
        corners = np.rint(peaks[is_placed][owner] + 0.5 + offsets).clip(0)
        found = shapely.set_coordinates(given[is_placed], corners)
        shapes[is_placed] = np.where(shapely.area(found) > 0, found, shapes[is_placed])
    elif np.isnan(places[:, :2]).all():
        shapes = np.where(has_area, given, shapes)
    right, bottom = shapely.bounds(shapes).reshape(-1, 4)[:, 2:].max(axis=0, initial=0)
    shape = int(bottom) + _MARGIN, int(right) + _MARGIN
    return shapes, shape, None if plane is None else corners_on(plane, shape)


def _plane_through(given: np.ndarray, peaks: np.ndarray, places: np.ndarray) -> np.ndarray:
    """As `nearest_plane`. In a direction in which the peaks do not spread, the pixels are square and north is up."""
    squeeze = np.cos(np.radians(places[0, 1]))
    side = np.sqrt(given[0].area * squeeze / places[0, 2])
    north_up = np.diag([side / squeeze, -side])
    steps = peaks - peaks[0]
    left_over = _apart(places[:, :2], places[0, :2]) - steps @ north_up
    slopes = north_up + np.linalg.lstsq(steps, left_over, rcond=0.01)[0]
    return np.vstack([slopes, places[0, :2] - (peaks[0] + 0.5) @ slopes])


def nearest_plane(grid: Gridded) -> np.ndarray | None:
    """The matrix that best takes (column, row, 1) to (longitude, latitude). None for a scene without a place."""
    steps = (np.linspace(0, grid.sizes[dim] - 1, _LATTICE).round() for dim in ("y", "x"))
    rows, columns = (axis.ravel() for axis in np.meshgrid(*steps))
    places = np.column_stack(locate(grid, rows, columns)[2:])
    known = np.isfinite(places).all(axis=1)
    if known.sum() < 3:
        return None
    places, pixels = places[known], np.column_stack([columns + 0.5, rows + 0.5, np.ones(len(rows))])[known]
    places[:, 0] = np.unwrap(places[:, 0], period=360)
    return np.linalg.lstsq(pixels, places)[0]


def pixels_at(grid: Gridded, plane: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The columns and rows, from the upper left corner, of longitudes and latitudes. `plane` is the `nearest_plane`."""
    inverse = np.linalg.pinv(plane[:2])
    found = _apart(places, plane[2]) @ inverse
    for _ in range(_MOST_STEPS):
        pixels = np.floor(found).clip(0, (grid.sizes["x"] - 1, grid.sizes["y"] - 1))
        centres = np.column_stack(locate(grid, pixels[:, 1], pixels[:, 0])[2:])
        earlier = found
        found = np.where(np.isnan(centres), earlier, pixels + 0.5 + _apart(places, centres) @ inverse)
        if np.abs(found - earlier).max() < 0.25:
            break
    return found


def corners_on(plane: np.ndarray, shape: tuple[int, int]) -> list[list[float]]:
    height, width = shape
    return (np.array([[0, 0, 1], [width, 0, 1], [0, height, 1]]) @ plane).round(8).tolist()


def corners_of(grid: Gridded) -> list[list[float]] | None:
    """The longitude and latitude of the upper left, the upper right and the lower left. A swath's are rough."""
    plane = nearest_plane(grid)
    return None if plane is None else corners_on(plane, (grid.sizes["y"], grid.sizes["x"]))


def positions_within(outline: shapely.Geometry, width: int) -> np.ndarray:
    """Of the pixels inside an outline from `pixel_outlines`."""
    left, top, right, bottom = (int(edge) for edge in outline.bounds)
    rows, columns = np.ogrid[top:bottom, left:right]
    rows, columns = np.nonzero(shapely.contains_xy(outline, columns + 0.5, rows + 0.5))
    return (rows + top) * width + columns + left


def _apart(places: np.ndarray, others: np.ndarray) -> np.ndarray:
    """In degrees, the short way round."""
    return (places - others + 180) % 360 - 180


def as_polygon(ring: "list[tuple[float, float]] | list[list[float]]") -> shapely.Geometry:
    """A footprint in one piece, which may reach beyond longitude 180."""
    lon, lat = np.array(ring, float).T
    return shapely.make_valid(shapely.Polygon(np.column_stack([np.unwrap(lon, period=360), lat])))


def around_the_globe(shape: shapely.Geometry) -> list[shapely.Geometry]:
    """The shape and its copies a turn to the west and the east, so that longitudes may be counted either way."""
    return [shapely.transform(shape, partial(np.add, (turn, 0))) for turn in (-360, 0, 360)]


def covers(region: shapely.Geometry, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Whether each place is in the region or on its edge."""
    shapely.prepare(region)
    return np.any([shapely.intersects_xy(region, np.add(lon, turn), lat) for turn in (-360, 0, 360)], axis=0)
