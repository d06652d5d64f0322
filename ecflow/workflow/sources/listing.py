"""The scenes that a workflow names, one at a time, from globs, folders, lists and STAC."""

import contextlib
import glob
import os
import pickle
import re
import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase

from ecflow.errors import EcflowError, warn
from ecflow.readers import File, find_scenes, scene_files
from ecflow.readers.discovery import is_beside_scenes, recognise
from ecflow.readers.file import decode
from ecflow.storage.locations import Location, is_url, redact
from ecflow.workflow.config.access import Access
from ecflow.workflow.config.loading import resolve
from ecflow.workflow.config.sections import ScenesSection
from ecflow.workflow.sources import stac
from ecflow.workflow.sources.entries import SceneEntry

MAX_LIST_BYTES = 256 * 2**20
_FILTERS = ("bbox", "dates", "max_cloud_cover", "asset", "collections", "protocol")
_UNKNOWN = {
    "bbox": "have no place, and were left out",
    "dates": "have no time, and were left out",
    "max_cloud_cover": "state no cloud cover, and were kept",
}
_DESCRIPTIONS = (".hdr", ".xml")
_MAGIC = re.compile(r"[*?\[]")
_PRODUCTS = (
    re.compile(r"(?P<product>EMIT_L\d[A-Z]?_[A-Z]+)_(?P<version>\d{3})_(?P<when>\d{8}T\d{6})(_\d+_\d+)?"),
    re.compile(
        r"(?P<product>ENMAP\d+-_+L\w\w)-(?P<when>DT\d+_\d{8}T\d{6}Z_\d+)_(?P<version>V\d+_\d{8}T\d{6}Z)"
    ),
)


def list_scenes(
    scenes: ScenesSection,
    folder: str,
    access: Access,
    skipped: tuple[str, ...],
    box: stac.Box | None = None,
    retries: int = 0,
    prefers_radiance: bool = False,
) -> Iterator[SceneEntry]:
    """`skipped` are the folders that the run itself writes, which a wide glob would match. `box` is the area's."""
    selection = stac.Selection(
        scenes.bbox or box,
        scenes.period,
        scenes.max_cloud_cover,
        scenes.asset,
        scenes.collections,
        scenes.protocol,
        prefers_radiance,
    )
    filters = [name for name in _FILTERS if getattr(scenes, name) is not None]

    def from_catalogs(locations: list[str]) -> Iterator[SceneEntry]:
        for location in locations:
            yield from stac.read_scenes(location, selection, access.to_read, retries)

    catalogs, files = [], []
    for path in _without_extras(scenes.path, folder):
        matched, named = 0, resolve(path, folder)
        if not stac.is_stac(named) and stac.answers_as_stac(named, access.to_read(named), retries):
            catalogs.append(named)
            continue
        for location in _expand(path, folder, access, alone=len(scenes.path) == 1):
            if location.startswith(skipped):
                continue
            matched += 1
            access.note_named(location)
            if stac.is_stac(location):
                catalogs.append(location)
            elif filters:
                raise EcflowError(
                    f"scenes.{filters[0]} applies to a STAC catalog, and {redact(location)} is none. Make one "
                    "with `ecflow catalog`."
                )
            else:
                files.append(location)
        if not matched:
            raise EcflowError(
                f"scenes: no scene matches {redact(named)}. Paths are relative to the workflow."
            )
    parts, taken = _lesser_parts(files, access), len(files)
    yield from (SceneEntry(Location(file).stem, file) for file in files if file not in parts)
    for scene in newest_versions(from_catalogs(catalogs)):
        taken += 1
        access.note_listed(scene.location)
        yield scene
    for name, count in selection.unknown.items():
        key = f"scenes.{name}" if name in filters else "area"
        warn(f"{key}: {count} items {_UNKNOWN[name]}.")
    if not taken:
        some = f"none of the {selection.seen} items" if selection.seen else "no item"
        asked = " and ".join(filters + ["area"] * bool(box and not scenes.bbox))
        cause = f"{some} passes {asked}" if asked else "the catalog has no items"
        raise EcflowError(f"scenes: {cause}, so there is nothing to search.")


def _without_extras(paths: list[str], folder: str) -> list[str]:
    """A shell's * over a product's folder names its notes and quick looks too. Alone, such a file fails by name."""
    files = {path: File(location) for path in paths if not is_url(location := resolve(path, folder))}
    extras = {
        path for path, file in files.items() if len(paths) > 1 and file.is_file and is_beside_scenes(file)
    }
    with_scenes = {file.parent.location for path, file in files.items() if path not in extras}
    dropped = {
        path
        for path in extras
        if files[path].parent.location in with_scenes and not _lists_scenes(files[path])
    }
    return [path for path in paths if path not in dropped]


def _lists_scenes(file: File) -> bool:
    """Whether it is a catalog, or a text that names files."""
    if stac.is_stac(file.location):
        return b'"stac_version"' in file.head or b'"features"' in file.head
    names = _names_in(decode(file.head), file) if file.suffix in (".txt", ".lst") and file.size else []
    return any(is_url(name) or os.path.exists(name) for name in names)


def _names_in(text: str, file: File) -> list[str]:
    names = (line.strip().strip('"') for line in text.splitlines())
    return [resolve(name, file.sibling("").location) for name in names if name and not name.startswith("#")]


def _lesser_parts(files: list[str], access: Access) -> set[str]:
    """The files that belong to another listed scene. A shell's * names a header and its binary alike."""
    listed, suffixes = set(files), defaultdict(set)
    for file in files:
        suffixes[os.path.dirname(file)].add(os.path.splitext(file)[1].lower())
    lesser: set[str] = set()
    for file in listed:
        if file.lower().endswith(_DESCRIPTIONS) and len(suffixes[os.path.dirname(file)]) > 1:
            with contextlib.suppress(EcflowError):  # the scene fails later, by name
                first, *others = scene_files(file, access.to_read(file))
                lesser.update(others if first in listed else ())
    return lesser


def _expand(path: str, folder: str, access: Access, alone: bool) -> Iterator[str]:
    location = resolve(path, folder)
    file = File(location, access.to_read(location))
    if _MAGIC.search(path) and not location.startswith("http") and not (file.is_local and file.info):
        yield from _glob(resolve(path, glob.escape(folder)), access)
    elif file.suffix in (".txt", ".lst"):
        yield from _names_in(decode(file.read_all(MAX_LIST_BYTES, "a list of scenes")), file)
    elif stac.is_stac(location):
        yield location
    elif not file.suffix or file.is_local:
        # In a list, a missing scene is one bad scene. Alone, it is a wrong workflow.
        yield from _scene_or_folder(file.require() if alone else file)
    else:
        yield file.location


def _scene_or_folder(file: File) -> list[str]:
    if file.is_folder and recognise(file) is None:
        return find_scenes(file.location, file.storage_options)
    return [file.location]


def _glob(pattern: str, access: Access) -> Iterator[str]:
    parent, _, name = pattern.rstrip("/").rpartition("/")
    if not name.endswith("*"):
        yield from _matches(pattern, access)
        return
    # Such a pattern also matches binaries, sidecars and notes, so ask which are scenes.
    for folder in _matches(parent, access):
        if File(folder, access.to_read(folder)).is_folder:
            for scene in find_scenes(folder, access.to_read(folder)):
                if fnmatchcase(scene.removeprefix(folder).lstrip("/").partition("/")[0], name):
                    yield scene


def _matches(pattern: str, access: Access) -> Iterator[str]:
    if not is_url(pattern):
        yield from map(os.path.normpath, glob.iglob(pattern, recursive=True))
        return
    fs, path = Location(pattern, access.to_read(pattern)).filesystem
    found = fs.glob(path)
    fs.invalidate_cache()
    server = pattern.removesuffix(path) if pattern.endswith(path) else pattern.partition("://")[0] + "://"
    yield from (server + key for key in found if not key.rpartition("/")[2].startswith("."))


def newest_versions(scenes: Iterable[SceneEntry]) -> Iterator[SceneEntry]:
    """Of an acquisition that is listed in several product versions, the newest.

    A whole mission's items wait in a temporary database, since the versions may lie far apart.
    """
    with contextlib.closing(sqlite3.connect("")) as held:
        held.execute("CREATE TABLE scenes (acquisition TEXT, version TEXT, entry BLOB)")
        for scene in scenes:
            found = next(filter(None, (product.fullmatch(scene.id) for product in _PRODUCTS)), None)
            if found is None or scene.error:
                yield scene
            else:
                row = f"{found['product']} {found['when']}", found["version"], pickle.dumps(scene)
                held.execute("INSERT INTO scenes VALUES (?, ?, ?)", row)
        older = 0
        # SQLite takes a bare column from the row that has the maximum.
        query = "SELECT entry, max(version), count(DISTINCT version) FROM scenes GROUP BY acquisition"
        for entry, _, versions in held.execute(query):
            older += versions - 1
            yield pickle.loads(entry)
    if older:
        warn(f"scenes: {older:,} items are older versions of others, and were left out.")
