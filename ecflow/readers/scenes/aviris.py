"""AVIRIS-3, -5 and -NG in NetCDF: radiance in sensor geometry with a lookup table, or reflectance on the map."""

from ecflow.model import geo
from ecflow.readers.containers.conventions import Container, generic_scene
from ecflow.readers.containers.hdf5 import contents, is_hdf5
from ecflow.readers.file import File
from ecflow.readers.protocol import Lookup, NotAScene, Scene

FORMAT = "AVIRIS NetCDF"

NO_DATA = -9999
_CUBES = ("radiance/radiance", "reflectance/reflectance")
_TABLES = ("geolocation_lookup_table/line", "geolocation_lookup_table/sample")


def recognises(file: File) -> bool:
    return is_hdf5(file) and any(name in contents(file).variables for name in (*_CUBES, *_TABLES))


def open_scene(file: File, variable: str | None, cloud_mask: bool) -> Scene:
    container = contents(file)
    name = variable or next((name for name in _CUBES if name in container.variables), None)
    if name is None:
        raise NotAScene(
            f"{file} is AVIRIS geometry, not a spectral cube. Name the radiance or reflectance file."
        )
    scene = generic_scene(container, name, default_axes="byx", no_data=[NO_DATA])
    _place(scene, container)
    return scene


def _place(scene: Scene, container: Container) -> None:
    mapping = container.variables.get("transverse_mercator")
    if mapping is None:
        return
    scene.crs = mapping.attribute("spatial_ref") or mapping.attribute("crs_wkt") or scene.crs
    grid = geo.parse_transform(mapping.attribute("GeoTransform"))
    lines, samples = (container.variables.get(name) for name in _TABLES)
    # Reflectance comes on the map grid, and may still carry the table that put it there.
    on_map = lines is None or (scene.quantity == "reflectance" and lines.shape == scene.pixels.shape[:2])
    if on_map:
        scene.affine = scene.affine or grid
    elif grid and lines and samples:
        rows, columns = lines.source("yx", NO_DATA), samples.source("yx", NO_DATA)
        scene.affine, scene.x_y, scene.lookup = None, None, Lookup(rows, columns, grid)
