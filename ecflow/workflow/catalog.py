"""A STAC catalog of the scenes in a folder."""

from dataclasses import dataclass
from datetime import UTC, datetime

import pystac
import xarray as xr

from ecflow.errors import EcflowError, collected_warnings
from ecflow.model.geo import footprint
from ecflow.readers import File, find_scenes, open_scene, scene_files
from ecflow.storage.locations import Location, PathOrUrl, StorageOptions, redact
from ecflow.workflow.faults import reason_for, storage_faults
from ecflow.workflow.results.index import with_unique_ids
from ecflow.workflow.sources import stac
from ecflow.workflow.sources.entries import SceneEntry, safe_id

_MEDIA_TYPES = {
    **dict.fromkeys((".tif", ".tiff"), "image/tiff; application=geotiff"),
    **dict.fromkeys((".h5", ".he5", ".hdf5"), "application/x-hdf5"),
    ".nc": "application/netcdf",
    ".zarr": "application/vnd+zarr",
    ".hdr": "text/plain",
}


@dataclass(frozen=True)
class BuiltCatalog:
    path: str
    items: int
    unreadable: dict[str, str]  # the scenes that were left out, with the reasons


def build_catalog(
    folder: PathOrUrl,
    path: PathOrUrl,
    *,
    variable: str | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> BuiltCatalog:
    """Write a STAC catalog of each scene in a folder and those below it, with its footprint and time.

    The items go into a folder beside the catalog, `<name>-items`. Links are relative wherever they can be.

    Args:
        folder: A path or URL.
        path: The catalog to write: a path or URL that ends in .json.
        variable: The scene's array, in files that hold several.
        overwrite: Replace a catalog that is there.
        storage_options: For fsspec, such as credentials.

    Returns:
        The catalog's `path`, its number of `items`, and the `unreadable` scenes with their reasons.

    Example:
        >>> ecflow.build_catalog(".", "scenes.json").unreadable
        {}
    """
    catalog = Location(path, storage_options)
    if catalog.suffix != ".json":
        raise EcflowError(f"A catalog is a JSON file. End the name {redact(path)} with .json.")
    name, items = catalog.name, catalog.sibling(f"{safe_id(catalog.stem)}-items")
    unreadable: dict[str, str] = {}
    written: list[str] = []
    with storage_faults():
        catalog.check_vacant(overwrite)
        scenes = find_scenes(folder, storage_options)
        entries = (SceneEntry(Location(scene).stem, scene) for scene in scenes)
        for entry in with_unique_ids(entries, lambda wanting: wanting[0] if len(wanting) == 1 else None):
            try:
                item = _item(entry, items.location, f"../{name}", variable, storage_options)
            except EcflowError as error:
                unreadable[entry.id] = reason_for(error)
            else:
                items.child(f"{entry.id}.json").write_bytes(item.encode())
                written.append(f"./{items.name}/{entry.id}.json")
        if not written:
            cause = (
                f" that can be read. {next(iter(unreadable.values()))}" if unreadable else ". Check the path."
            )
            raise EcflowError(f"{redact(folder)} holds no scene{cause}")
        title = safe_id(File(folder).name)
        pieces = stac.catalog_json(title, f"The scenes in {title}.", f"./{name}", written)
        catalog.write_bytes("".join(pieces).encode())
    return BuiltCatalog(redact(path), len(written), unreadable)


def _item(entry: SceneEntry, folder: str, catalog: str, variable: str | None, options: StorageOptions) -> str:
    with collected_warnings():
        scene = open_scene(entry.location, variable=variable, storage_options=options)
    cube, *others = scene_files(entry.location, options)
    assets = {"cube": _asset(folder, cube, "data")}
    assets |= {f"part-{number}": _asset(folder, part, "source") for number, part in enumerate(others, 1)}
    time = scene.attrs.get("time")
    return stac.item_json(
        entry.id, time, _changed(cube, options), footprint(scene), _facts(scene), assets, catalog
    )


def _asset(folder: str, location: str, role: str) -> pystac.Asset:
    kind = _MEDIA_TYPES.get(File(location).suffix, "application/octet-stream")
    return pystac.Asset(stac.href_from(folder, location), media_type=kind, roles=[role])


def _facts(scene: xr.Dataset) -> dict[str, object]:
    facts = {
        "ecflow:format": scene.attrs.get("format"),
        "ecflow:quantity": scene.attrs.get("quantity"),
        "ecflow:shape": list(scene["cube"].shape),
    }
    if "wavelength" in scene.coords:
        nm = scene["wavelength"]
        facts["ecflow:wavelength_range"] = [float(nm.min()), float(nm.max())]
    return {key: value for key, value in facts.items() if value is not None}


def _changed(location: str, options: StorageOptions) -> datetime:
    file = File(location, options)
    info = file.info or {}
    if file.is_local:
        return datetime.fromtimestamp(info["mtime"] // 10**9, UTC)
    changed = info.get("LastModified")
    return changed if isinstance(changed, datetime) else datetime.now(UTC)
