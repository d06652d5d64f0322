"""GeoTIFF, and whatever else GDAL opens."""

from typing import TYPE_CHECKING, cast

import numpy as np

from ecflow.errors import EcflowError, note_and_warn
from ecflow.model.cube import MAX_BANDS
from ecflow.model.decoding.values import Packing
from ecflow.model.geo.map_info import fit_affine
from ecflow.model.spellings import (
    FWHM_NAMES,
    GOOD_BAND_NAMES,
    TIME_NAMES,
    WAVELENGTH_NAMES,
    WAVELENGTH_UNIT_NAMES,
    attribute,
    declared_quantity,
    numbers_in,
)
from ecflow.readers.arrays.gdal import GdalArray, GdalMask, opened, sidecar_names
from ecflow.readers.arrays.source import CubeSource
from ecflow.readers.arrays.stored import holds_counts
from ecflow.readers.envi_header import Header, is_header
from ecflow.readers.file import File
from ecflow.readers.protocol import Scene
from ecflow.readers.scenes.sidecars import add_metadata, metadata_of

if TYPE_CHECKING:
    from rasterio import DatasetReader

FORMAT = "GDAL raster"

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# Other text would be taken for a grid of points, or could describe a web service.
_TEXT_RASTERS = (b"<vrtdataset", b"ncols", b"pds_version_id", b"<product_observational", b"object = isiscube")


def recognises(file: File) -> bool:
    if file.head.startswith(_TIFF):
        return True
    is_text = b"\0" not in file.head and file.head.isascii()
    if not file.is_file or (is_text and not any(mark in file.head.lower() for mark in _TEXT_RASTERS)):
        return False
    try:
        with opened(file) as dataset:
            return dataset.driver not in ("XYZ", "ENVI")
    except EcflowError:
        return False


def files(file: File) -> list[File]:
    parts = [file, *map(file.sibling, sidecar_names(file)), *metadata_of(file)]
    if file.is_local and b"<VRTDataset" in file.head:
        with opened(file) as dataset:
            sources = [File(name) for name in dataset.files[1:] if not name.startswith("/vsi")]
        parts += [source for source in sources if source.is_file]
    return parts


def open_scene(file: File, variable: str | None, cloud_mask: bool) -> Scene:
    with opened(file) as dataset:
        if dataset.count:
            scene = _scene(file, dataset, None)
            if dataset.driver == "GTiff":
                _add_pages(scene, file, dataset.subdatasets)
                _borrow_bands(scene, file)
            add_metadata(scene, file)
            return scene
        inner = {name.rpartition(":")[2].strip('/"'): name for name in dataset.subdatasets}
    if variable not in inner and (variable is not None or len(inner) != 1):
        raise EcflowError(
            f"{file} holds the rasters {', '.join(inner) or 'none'}. Pick one with variable= (--variable)."
        )
    subdataset = inner[variable] if variable else next(iter(inner.values()))
    with opened(file, subdataset) as dataset:
        return _scene(file, dataset, subdataset)


def _add_pages(scene: Scene, file: File, pages: list[str]) -> None:
    """Cameras and image editors write a page for each band."""
    source = scene.pixels
    if len(pages) > 1 and (not file.is_local or len(pages) > MAX_BANDS):
        raise EcflowError(
            f"{file} has {len(pages)} pages. They are read as bands only from a local file of at most {MAX_BANDS}."
        )
    alike = []
    for page in pages if source.shape[2] == 1 else ():
        with opened(file, page) as dataset:
            if (dataset.height, dataset.width, dataset.count) == source.shape:
                alike.append(cast(CubeSource, _scene(file, dataset, page).pixels))
    if len(alike) > 1:
        scene.pixels = CubeSource.stacked(alike)
        scene.notes.append(f"{len(alike)} of the file's {len(pages)} pages were stacked as bands.")
    elif len(pages) > 1:
        note_and_warn(scene.notes, f"{file.name} has {len(pages)} pages, and only the first was read.")


def _borrow_bands(scene: Scene, file: File) -> None:
    """From the header of an ENVI file of the same name and size, from which the TIFF was probably made."""
    name = f"{file.stem}.hdr"
    if scene.wavelengths is not None or not (file.is_local or name in file.sidecars):
        return
    if not is_header(beside := file.sibling(name)):
        return
    header = Header(beside)
    if [header.text(key) for key in ("lines", "samples", "bands")] != list(map(str, scene.pixels.shape)):
        scene.notes.append(f"{name} describes an image of another size, and was not used.")
        return
    scene.wavelengths, scene.fwhm, scene.good_bands = map(header.numbers, ("wavelength", "fwhm", "bbl"))
    scene.wavelength_units = header.text("wavelength units")
    scene.notes.append(
        f"{name} describes another file of this size. Its bands were used, but not its scale or no-data value."
    )


def _scene(file: File, dataset: "DatasetReader", subdataset: str | None) -> Scene:
    bands = [
        band for band, use in zip(dataset.indexes, dataset.colorinterp, strict=True) if use.name != "alpha"
    ]
    bands = bands or list(dataset.indexes)
    chosen = np.array(bands) - 1
    tags, band_tags = dataset.tags() | dataset.tags(ns="ENVI"), [dataset.tags(band) for band in bands]
    array = GdalArray(file, dataset, bands, subdataset)
    own = {key: np.array(getattr(dataset, key))[chosen] for key in ("scales", "offsets")}
    is_scaled = (own["scales"] != 1).any() or own["offsets"].any()
    # Tags outlast a conversion to floats, which GDAL's own scales do not.
    stale = ("scale_factor", "add_offset") if array.dtype.kind == "f" else ()
    packing = Packing.stated(
        {key: value for key, value in (tags | band_tags[0]).items() if key.lower() not in stale},
        lambda: holds_counts(array, dataset.nodatavals),
        lambda key: own[key] if is_scaled and key in own else _per_band({}, band_tags, (key,)),
    )
    alphas: list[int | None] = [band for band in dataset.indexes if band not in bands]
    alphas += [None] * ({flag.name for flag in dataset.mask_flag_enums[0]} == {"per_dataset"})
    source = CubeSource(
        array,
        "byx",
        no_data=[value for value in (*dataset.nodatavals, *packing.no_data) if value is not None],
        gain=packing.gain,
        offset=packing.offset,
        masks=[GdalMask(file, subdataset, alpha) for alpha in alphas],
    )
    scene = Scene(
        source,
        wavelengths=_per_band(tags, band_tags, WAVELENGTH_NAMES),
        fwhm=_per_band(tags, band_tags, FWHM_NAMES),
        wavelength_units=attribute(tags | band_tags[0], WAVELENGTH_UNIT_NAMES),
        good_bands=_per_band(tags, band_tags, GOOD_BAND_NAMES),
        band_names=[dataset.descriptions[index] or "" for index in chosen],
        units=dataset.units[0] or attribute(tags | band_tags[0], ["units", "data_units"]),
        time=attribute(dataset.tags(ns="IMAGERY") | tags, (*TIME_NAMES, "acquisitiondatetime")),
        format="GeoTIFF" if dataset.driver == "GTiff" else f"{dataset.driver} (through GDAL)",
    )
    scene.quantity = declared_quantity(
        attribute(tags, ["quantity"]), scene.units, "reflectance" * packing.is_reflectance
    )
    imagery = [dataset.tags(band, ns="IMAGERY") for band in bands if scene.wavelengths is None]
    if imagery and (centres := _per_band({}, imagery, ("central_wavelength_um",))) is not None:
        scene.wavelengths, scene.wavelength_units = centres, "µm"
        scene.fwhm = _per_band({}, imagery, ("fwhm_um",))
    if source.gain is not None or source.offset is not None:
        scene.notes.append("The bands' scales and offsets were applied.")
    _place(scene, dataset, file)
    return scene


def _place(scene: Scene, dataset: "DatasetReader", file: File) -> None:
    points, points_crs = dataset.gcps
    if not dataset.transform.is_identity:
        scene.affine, scene.crs = dataset.transform, dataset.crs.to_wkt() if dataset.crs else None
        if not scene.crs:
            scene.notes.append(
                "The file has a grid but no coordinate system, so there is no longitude or latitude."
            )
    elif points and (affine := fit_affine(np.array([(p.col, p.row, p.x, p.y) for p in points]))):
        scene.affine, scene.crs = affine, points_crs.to_wkt() if points_crs else None
        scene.notes.append("The place on the map was fitted to the file's ground control points.")
    elif points or dataset.rpcs:
        note_and_warn(
            scene.notes,
            f"{file.name} is not on a map grid, so results have no place. Run gdalwarp on it first.",
        )


def _per_band(
    tags: dict[str, str], band_tags: list[dict[str, str]], names: tuple[str, ...]
) -> np.ndarray | None:
    """One number from each band's tags, or a list of them from the dataset's."""
    try:
        return np.array([float(attribute(own, names, "").split()[0]) for own in band_tags])
    except (ValueError, IndexError):
        return numbers_in(attribute(tags, names))
