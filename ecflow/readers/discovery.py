"""Cheap questions about scenes: which reader, which files, have they changed, and what is in a folder."""

import functools
import hashlib
import json
import os
import re
import warnings
from collections import deque
from collections.abc import Callable
from functools import partial
from importlib.metadata import entry_points

from ecflow.errors import AccessRefused, ChangedInput, EcflowError, first_few, warn
from ecflow.readers.containers import hdf5, matfile, uncompressed, zarr
from ecflow.readers.containers.conventions import ContainerReader
from ecflow.readers.file import File, reading
from ecflow.readers.protocol import NotAScene, Reader
from ecflow.readers.remote import Stalled
from ecflow.readers.scenes import (
    aviris,
    aviris_classic,
    band_files,
    dlr,
    emit,
    envi,
    esri,
    gdal,
    neon,
    prisma,
    tanager,
)
from ecflow.readers.vectors import is_vector, vector_files
from ecflow.storage.locations import PathOrUrl, StorageOptions

ENTRY_POINT_GROUP = "ecflow.readers"

# The first to recognise a file reads it, so a product comes before the container that it is stored in.
BUILT_IN: tuple[Reader, ...] = (
    ContainerReader("Zarr", zarr.is_zarr, zarr.contents),
    ContainerReader("NumPy", uncompressed.is_npy, uncompressed.npy_contents),
    ContainerReader("MATLAB", matfile.is_matlab, matfile.contents),
    ContainerReader("NetCDF-3", uncompressed.is_netcdf3, uncompressed.netcdf3_contents),
    *(emit, aviris, neon, prisma, tanager),
    ContainerReader("HDF5 or NetCDF-4", hdf5.is_hdf5, hdf5.contents),
    *(dlr, aviris_classic, envi, esri, band_files, gdal),
)

# A file with one of these endings is meant as a scene, so a damaged one is listed and fails by name.
_SCENE_SUFFIXES = {".hdr", ".nc", ".nc4", ".h5", ".he5", ".hdf5", ".tif", ".tiff", ".mat", ".npy", ".jp2"}
_SCENE_SUFFIXES |= {".img", ".bsq", ".bil", ".bip", ".raw", ".hyspex"}
_NEVER_SCENES = {
    *(".csv", ".tsv", ".txt", ".xlsx", ".sig", ".sed", ".sli", ".json", ".geojson", ".yaml", ".yml", ".md"),
    *(".xml", ".html", ".pdf", ".png", ".jpg", ".jpeg", ".gif"),
    *(".ovr", ".msk", ".aux", ".prj", ".tfw", ".sta"),
    *(".parquet", ".gpkg", ".log", ".py", ".ipynb", ".zip", ".gz", ".tar"),
}
_LOOKALIKES = {
    rb"$": "empty. The copy may have failed: fetch it again.",
    rb"PK\x03\x04|\x1f\x8b|.{257}ustar": "an archive or is compressed. Unpack it, and name the file inside.",
    rb"<!doctype|<html": "a web page, perhaps a login form saved in place of the data. Fetch it again.",
    rb"version https://git-lfs": "a Git LFS pointer, not the data. Fetch that with: git lfs pull",
    rb"<\?xml|%PDF|{\\rtf|SQLite format": "XML, a document or a database. Export any spectra in it as CSV.",
    rb"\xd0\xcf\x11\xe0": "an old .xls or an encrypted workbook. Save it as .xlsx or .csv.",
}
_FEWEST_BANDS = 2
_UNCERTAINTY = re.compile(r"[_.-](?:unc|uncert|uncertainty)(?:$|[_.-])", re.IGNORECASE)


def recognise(file: File) -> Reader | None:
    """The reader of a file. Those of other packages are asked first."""
    with reading(file.require()):
        return next((reader for reader in (*_plugins(), *BUILT_IN) if reader.recognises(file)), None)


def reader_for(file: File) -> Reader:
    """The reader of a file, or an error that says what the file is instead."""
    if reader := recognise(file):
        return reader
    if file.is_folder:
        raise NotAScene(
            f"{file} is a folder that is not a Zarr store and holds no scene. Check the path. If it has a file "
            "for each band, stack them with gdalbuildvrt -separate."
        )
    reason = "text, not a scene. If it holds spectra, give it as the target."
    if b"\0" in file.head:
        reason = f"in no format that ecflow or GDAL reads. If it is ENVI, put its header ({file.stem}.hdr) beside it."
    raise EcflowError(f"{file} is {what_else(file) or reason}")


def what_else(file: File) -> str | None:
    """What a file is, and what to do, if its first bytes show that it is neither a scene nor a table."""
    head = file.head.lstrip(b"\xef\xbb\xbf \t\r\n")
    return next(
        (what for start, what in _LOOKALIKES.items() if re.match(start, head, re.I | re.DOTALL)), None
    )


@functools.cache
def _plugins() -> tuple[Reader, ...]:
    loaded = []
    for entry in sorted(entry_points(group=ENTRY_POINT_GROUP), key=lambda entry: entry.name):
        try:
            reader = entry.load()
            for part in ("FORMAT", "recognises", "open_scene"):
                getattr(reader, part)
        except Exception as error:
            warn(f"The reader {entry.name!r} ({entry.value}) does not load and is skipped: {error}")
        else:
            loaded.append(reader)
    return tuple(loaded)


def scene_files(path: PathOrUrl, storage_options: StorageOptions = None) -> list[str]:
    """The locations of the files that make up a scene, the one to open first. A Zarr store counts as one."""
    file = lone_scene(File(path, storage_options))
    return [part.location for part in _files(file, recognise(file))]


def fingerprint(path: PathOrUrl | File, storage_options: StorageOptions = None) -> str:
    """Text that changes when any file of the scene does. It equals the scene's `source_fingerprint`."""
    file = lone_scene(path if isinstance(path, File) else File(path, storage_options))
    return fingerprint_of(file, None if is_vector(file) else recognise(file))


def side_files_used(file: File, reader: Reader) -> list[str]:
    """The side files that must be passed again to reopen the scene."""
    named = [part for part in _files(file, reader) if part.name in file.side_files] if file.side_files else []
    return [str(part) for part in named if not part.is_local or part.parent.location != file.parent.location]


def fingerprint_of(file: File, reader: Reader | None) -> str:
    stamps: list[object] = [part.stamp() for part in _files(file, reader)]
    stamps += [reader.REVISION] if reader and hasattr(reader, "REVISION") else []
    return hashlib.sha256(json.dumps(stamps).encode()).hexdigest()[:32]


def change_check(file: File, opened: str) -> Callable[[], None]:
    """A source's `check_unchanged`, for a file whose fingerprint was `opened`."""
    return partial(_check_unchanged, file.location, file.storage_options, [*file.side_files.values()], opened)


def _check_unchanged(location: str, options: StorageOptions, side_files: list[str], opened: str) -> None:
    file = File(location, options).with_side_files(side_files)
    try:
        if fingerprint_of(file, None if is_vector(file) else recognise(file)) == opened:
            return
    except (AccessRefused, Stalled):
        raise
    except EcflowError:
        pass
    raise ChangedInput(
        f"{file} changed after it was opened, so the result would mix old and new pixels, and it is not kept. "
        "Wait until the file is complete, then open it and run again."
    )


def find_scenes(folder: PathOrUrl, storage_options: StorageOptions = None) -> list[str]:
    """Each scene in a folder and those below it, once. Sidecars, libraries, masks and stores are skipped."""
    top = File(folder, storage_options).require()
    if not top.is_folder:
        raise EcflowError(f"{top} is not a folder. Name the folder that holds the scenes.")
    found, left_out = _walk(top, deep=True)
    if left_out:
        warn(
            f"In {top}, these have one band or no header, and were not taken as scenes: {first_few(left_out, 5)}."
        )
    return found


def is_beside_scenes(file: File) -> bool:
    """Whether its name shows it to be a note, a quick look or the like, and its content does not say otherwise."""
    if file.suffix in _NEVER_SCENES or file.name.upper().startswith(("README", "LICEN")):
        return True
    is_named_so = band_files.ANCILLARY.search(file.name) or _UNCERTAINTY.search(file.name)
    return bool(is_named_so and file.is_file and not _is_scene(file, recognise(file)))


def lone_scene(file: File) -> File:
    """The file itself, or for a product's folder the one scene in it."""
    if not file.is_folder or recognise(file) is not None:
        return file
    found, _ = _walk(file, deep=False)
    if len(found) > 1:
        names = ", ".join(File(location).name for location in found[:5]) + ", …" * (len(found) > 5)
        raise EcflowError(
            f"{file} is a folder of {len(found)} scenes: {names}. Name one, or use ecflow run for all."
        )
    return File(found[0], file.storage_options) if found else file


def _walk(top: File, deep: bool) -> tuple[list[str], list[str]]:
    """The scenes, and the names of the files that may have been meant as such."""
    found: set[str] = set()
    left_out: list[str] = []
    seen: set[str] = set()
    folders = deque([top])
    while folders:
        folder = folders.popleft()
        if (real := os.path.realpath(folder.location) if folder.is_local else folder.location) in seen:
            continue
        seen.add(real)
        if holds_bands := _holds_bands(folder):
            found.add(folder.location)
        names = folder.names()
        claimed: set[str] = set()
        for name in sorted(names, key=lambda name: not name.lower().endswith(".hdr")):
            file = folder.child(name)
            file.neighbours = names
            if (
                name.startswith(".")
                or file.location in claimed
                or file.suffix in _NEVER_SCENES
                or not file.info
            ):
                continue
            if file.is_folder and not zarr.is_zarr(file):
                # Links come last, so that a folder is known by its own path.
                if deep or _holds_bands(file):
                    (folders.append if os.path.islink(file.location) else folders.appendleft)(file)
                continue
            try:
                reader = recognise(file)
                parts = _files(file, reader)
                claimed.update(part.location for part in parts)
                if is_scene := _is_scene(file, reader):
                    found.add(parts[0].location)
                left_out += [name] * (is_scene is None and not holds_bands)
            except EcflowError:
                if file.suffix in _SCENE_SUFFIXES:
                    found.add(file.location)
    return sorted(found), left_out


def _holds_bands(folder: File) -> bool:
    try:
        return band_files.recognises(folder)
    except EcflowError:
        return False


def _is_scene(file: File, reader: Reader | None) -> bool | None:
    """None if it is none, but may have been meant as one."""
    is_ancillary = bool(band_files.ANCILLARY.search(file.name))
    if reader is None:
        may_lack_header = file.suffix in ("", ".dat", ".bin") and b"\0" in file.head and not is_ancillary
        return None if may_lack_header else file.suffix in _SCENE_SUFFIXES
    try:
        with reading(file), warnings.catch_warnings(action="ignore"):
            scene = reader.open_scene(file, None, False)
    except NotAScene:
        return False
    except EcflowError:
        return True
    if _UNCERTAINTY.search(file.name) or (scene.wavelengths is None and is_ancillary):
        return False
    return scene.pixels.shape[2] >= _FEWEST_BANDS or None


def _files(file: File, reader: Reader | None) -> list[File]:
    if reader is None:
        return vector_files(file)
    with reading(file):
        return list(reader.files(file)) if hasattr(reader, "files") else [file]
