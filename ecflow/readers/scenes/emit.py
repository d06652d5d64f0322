"""EMIT radiance and reflectance, in sensor geometry with their mask and angles, or on the map."""

import re
from collections.abc import Iterator
from typing import cast

import numpy as np

from ecflow.errors import AccessRefused, EcflowError, note_and_warn, suggest
from ecflow.model import geo
from ecflow.readers.arrays.source import CubeSource, Flagged
from ecflow.readers.caching import DecodedFlags
from ecflow.readers.containers.conventions import Container, generic_layer, generic_scene
from ecflow.readers.containers.hdf5 import contents, is_hdf5
from ecflow.readers.file import File, reading
from ecflow.readers.protocol import Lookup, NotAScene, Scene
from ecflow.readers.remote import Stalled

FORMAT = "EMIT"

NO_DATA = -9999
RADIANCE_UNITS = "uW/cm^2/SR/nm"

_OTHER_PRODUCTS = {
    "mask": "an EMIT mask file, not a cube. Name the radiance or reflectance file, which finds its mask, or "
    "pass this one as the mask",
    "obs": "EMIT's observation geometry, not a spectral cube. Name the radiance or reflectance file",
    "reflectance_uncertainty": "EMIT's reflectance uncertainty, not the reflectance. Name the RFL file",
}

BANDS = "sensor_band_parameters"
PRODUCT = re.compile(
    r"L1B_RAD|L2A_RFL|(?<![a-z])(?:RAD|RFL|RDN|radiance|reflectance)(?![a-z])", re.IGNORECASE
)

# The plain cloud flag only tests brightness, and fires on desert and snow. The aggregate flag includes water.
_BEST_CLOUD, _PLAIN_CLOUD, _DILATED = "spectf-cloud flag", "cloud flag", "dilated cloud flag"
_ALWAYS = ("cirrus flag", "spacecraft flag")
_GRANULE = re.compile(r"EMIT_(?:L1B_RAD|L2A_RFL)_(\d{3})_(\d{8}T\d{6}\w*)\.nc")
_MASK_VERSION = re.compile(r"MASK_(\d{3})_", re.IGNORECASE)


def recognises(file: File) -> bool:
    if not is_hdf5(file):
        return False
    container = contents(file)
    return BANDS in container.groups and bool(
        {"radiance", "reflectance", *_OTHER_PRODUCTS} & set(container.variables)
    )


def files(file: File) -> list[File]:
    mask = find_mask(file)
    return [file, mask] if mask else [file]


def open_dilated(file: File, variable: str | None) -> Scene:
    return open_scene(file, variable, True, dilated=True)


def open_scene(file: File, variable: str | None, cloud_mask: bool, dilated: bool = False) -> Scene:
    container = contents(file)
    cubes = [
        v for v in container if len(v.shape) == 3 and (variable or v.name in ("radiance", "reflectance"))
    ]
    for name, description in _OTHER_PRODUCTS.items():
        if not cubes and name in container.variables:
            raise NotAScene(f"{file} is {description}.")
    cube = container.choose(variable, cubes, "a cube")
    if "lat" in cube.dims:  # level 3, which is on the map and has its clouds taken out
        return generic_scene(container, cube.name, no_data=[NO_DATA])
    source = cube.source("yxb", NO_DATA)
    scene = Scene(
        source,
        wavelengths=container.values(f"{BANDS}/wavelengths"),
        fwhm=container.values(f"{BANDS}/fwhm"),
        wavelength_units="nm",
        good_bands=container.values(f"{BANDS}/good_wavelengths"),
        quantity=cube.name if cube.name in ("radiance", "reflectance") else None,
        units=cube.attribute("units") or (RADIANCE_UNITS if cube.name == "radiance" else None),
        time=container.attrs.get("time_coverage_start"),
    )
    _place(scene, container)
    if cube.name == "radiance":
        _add_angles(scene, file)
    if cloud_mask and (mask := find_mask(file)):
        flags, layers = decoded_clouds(mask, dilated)
        source.add_mask(flags, mask)
        scene.cloud_share = flags.share
        scene.notes.append(
            f"{flags.share:.1%} of the pixels were masked, by these flags in {mask.name}: {', '.join(layers)}."
        )
    elif cloud_mask:
        note_and_warn(
            scene.notes,
            "No EMIT mask file was found, so clouds are not masked. Put it beside the cube, or do without it by "
            "cloud_mask=False (--no-cloud-mask).",
        )
    return scene


def open_layer(file: File, variable: str | None) -> Scene:
    """Of a mask file, its clouds, or the layer named."""
    container = contents(file)
    if "mask" not in container.variables or variable in container.variables.keys() - {"mask"}:
        return generic_layer(container, variable)
    flags, _ = cloud_flags(container)
    if variable not in (None, "mask"):
        names = layer_names(container)
        if variable.lower() not in names:
            raise EcflowError(
                f"{file} has no layer {variable!r}.{suggest(variable, names)} It has {', '.join(names)}."
            )
        return Scene(flags.source, layer_band=names.index(variable.lower()))
    return Scene(flags)


def _place(scene: Scene, container: Container) -> None:
    def pair(*names: str) -> tuple[CubeSource, CubeSource] | None:
        found = [container.variables.get(f"location/{name}") for name in names]
        sources = [v.source("yx", NO_DATA) for v in found if v]
        return (sources[0], sources[1]) if len(sources) == 2 else None

    scene.lon_lat, scene.crs = pair("lon", "lat"), container.attrs.get("spatial_ref") or "EPSG:4326"
    tables, grid = pair("glt_y", "glt_x"), geo.parse_transform(container.attrs.get("geotransform"))
    if tables and grid:
        scene.lookup = Lookup(*tables, grid)


def _add_angles(scene: Scene, file: File) -> None:
    """From the middle row of the OBS file. Across a scene they change a gas's absorption by under 1%."""
    names = {PRODUCT.sub(word, file.name) for word in ("L1B_OBS", "OBS", "obs")} - {file.name}
    geometry = next((beside for name in sorted(names) if (beside := file.sibling(name)).is_file), None)
    if geometry is None:
        return
    try:
        with reading(geometry, "EMIT OBS"):
            container = contents(geometry)
            layers = [name.lower() for name in container.strings(f"{BANDS}/observation_bands")]
            source = container.variables["obs"].source("yxb", NO_DATA)
            row = source[source.shape[0] // 2 : source.shape[0] // 2 + 1, :, :][0]
            sun, view = (
                row[:, [layer.startswith(name) for layer in layers].index(True)]
                for name in ("to-sun zenith", "to-sensor zenith")
            )
    except (AccessRefused, Stalled):
        raise
    except (EcflowError, KeyError, ValueError) as error:
        scene.notes.append(f"The angles in {geometry.name} cannot be read: {error}")
        return
    if (known := np.isfinite(sun) & np.isfinite(view)).any():
        scene.solar_zenith, scene.view_zenith = float(sun[known].mean()), float(view[known].mean())


def find_mask(file: File) -> File | None:
    """The newest mask of the same acquisition: beside the cube, or where the archive keeps it."""
    if "mask" in file.name.lower() or "EMIT_L3_" in file.name:
        return None
    paths = sorted(dict.fromkeys(_possible_paths(file)), key=_version, reverse=True)
    return next((mask for path in paths if path != file.name and (mask := file.sibling(path)).is_file), None)


def layer_names(container: Container) -> list[str]:
    return [" ".join(name.lower().split()) for name in container.strings(f"{BANDS}/mask_bands")]


def cloud_flags(container: Container, dilated: bool = False) -> tuple[Flagged, list[str]]:
    """With the names of the layers that were taken."""
    names, mask = layer_names(container), container.variables.get("mask")
    wanted = (_BEST_CLOUD if _BEST_CLOUD in names else _PLAIN_CLOUD, *_ALWAYS, *[_DILATED] * dilated)
    chosen = [index for index, name in enumerate(names) if name in wanted]
    if mask is None or not chosen or mask.shape[2:] != (len(names),):
        raise EcflowError(
            f"{container.file} is named as an EMIT mask, but has no cloud flags. Fetch it again, or do without "
            "it by cloud_mask=False (--no-cloud-mask)."
        )
    return Flagged(mask.source("yxb"), chosen), [names[index] for index in chosen]


def decoded_clouds(mask: File, dilated: bool) -> tuple[DecodedFlags, list[str]]:
    """A chunk of the mask spans many tiles, so it is decoded once, whole."""
    if (key := f"clouds {dilated}") not in mask.remembered:
        flags, layers = cloud_flags(contents(mask), dilated)
        mask.remembered[key] = DecodedFlags(flags), layers
    return cast(tuple[DecodedFlags, list[str]], mask.remembered[key])


def _possible_paths(file: File) -> Iterator[str]:
    """Relative to the cube's folder."""
    if acquisition := re.search(r"\d{8}T\d{6}", file.name, re.IGNORECASE):
        masks = reversed(file.beside("EMIT_L2A_MASK"))
        yield from (name for name in masks if acquisition[0] in name and name.lower().endswith(".nc"))
    if not (granule := _GRANULE.fullmatch(file.name)):
        yield from (PRODUCT.sub(word, file.name) for word in ("L2A_MASK", "MASK", "mask"))
        return
    own, rest = granule.groups()
    later = f"{int(own) + 1:03}"
    # The first mask came with the reflectance. Each later one is a collection, a version ahead of its cubes.
    first, newer = f"EMIT_L2A_MASK_{own}_{rest}", f"EMIT_L2A_MASK_{later}_{rest}"
    if re.search(rf"[/\\]EMITL\w+\.{own}[/\\]{file.stem}[/\\][^/\\]+$", str(file)):
        yield f"../../EMITL2AMASK.{later}/{newer}/{newer}.nc"
        yield f"../../EMITL2ARFL.{own}/EMIT_L2A_RFL_{own}_{rest}/{first}.nc"
    else:
        yield from (f"{newer}.nc", f"{first}.nc")


def _version(path: str) -> int:
    found = _MASK_VERSION.search(path.rpartition("/")[2])
    return int(found[1]) if found else 0
