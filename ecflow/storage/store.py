"""A Zarr store of scores, statistics or a cube: its state, and the steps from one state to the next.

The root's attributes hold the state, so each step takes effect in one atomic write. A store is unfinished, or
sealed, or it gives way to its sealed successor `NAME.partial`, which readers open until it has been copied in.
"""

import contextlib
import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ecflow.storage.checksums import checksum, decode_checksums, intact
from ecflow.storage.fences import RUN, Fence, Superseded, fenced
from ecflow.storage.locations import DRAFT, Location

if TYPE_CHECKING:
    import zarr.abc.store

KIND = "ecflow_format"
VERSION = "ecflow_format_version"
RELEASE = "ecflow_version"
COMPLETE = "ecflow_complete"
FINGERPRINT = "ecflow_fingerprint"
CHUNK_COUNTS = "ecflow_chunk_counts"
SEAL = "ecflow_seal"  # the checksum of the list of checksums
SUCCESSOR = "ecflow_successor"  # the seal of the store that is being copied in
STATE = (COMPLETE, FINGERPRINT, CHUNK_COUNTS, SEAL, SUCCESSOR)

KINDS = {
    "scores": "a score store",
    "background": "a saved background",
    "cube": "a converted cube",
    "materials": "a store of material maps",
}
MAIN_ARRAYS = {"scores": "score", "background": "covariance", "cube": "cube", "materials": "material"}
ROOT_FILES = (".zattrs", "zarr.json")
CONSOLIDATED = ".zmetadata"
OBJECTS_FILE = "objects.parquet"
RECEIPTS = ".ecflow-receipts"
# This file comes first and goes last, and tells a successor from a user's store of its name.
REPLACES = ".ecflow-replaces"

_DOCUMENT = re.compile(r"(^|/)(\.z(array|attrs|group|metadata)|zarr\.json)$")
_ZARR_KEY = re.compile(rf"(^|/)([\d.]+|c)$|{_DOCUMENT.pattern}")
_OWN_KEY = re.compile(rf"^\.ecflow-|/(map\.vrt|checksums\.json)$|^(?=.*/).*({_ZARR_KEY.pattern})")


def checksums_key(kind: str) -> str:
    """Within an array's folder, where Zarr overlooks it. In the root, Zarr would warn of a strange member."""
    return f"{MAIN_ARRAYS[kind]}/checksums.json"


@dataclass(frozen=True)
class Store:
    folder: Location

    def __str__(self) -> str:
        return str(self.folder)

    @property
    def successor(self) -> "Store":
        return Store(Location(f"{self.folder.location}.partial", self.folder.storage_options))

    def file(self, name: str) -> Location:
        """A file of ecflow's own that comes and goes with the store, such as a workflow's objects."""
        return self.folder.child(f"covariance/{name}")

    def zarr_store(self) -> "zarr.abc.store.Store":
        """Read-only, and unchecked."""
        import zarr

        if self.folder.is_local:
            return zarr.storage.LocalStore(self.folder.location, read_only=True)
        options = dict(self.folder.storage_options or {})
        return zarr.storage.FsspecStore.from_url(self.folder.location, options, read_only=True)

    def attrs(self) -> dict[str, Any]:
        """The root's attributes; empty where there is no Zarr store."""
        for name in ROOT_FILES:
            if (content := self.folder.child(name).read_bytes()) is None:
                continue
            if (found := _document(content)) is None:
                return self._salvaged_attrs()
            found = found.get("attributes") if name == "zarr.json" else found
            return found if isinstance(found, dict) else {}
        return {}

    def current(self) -> tuple["Store", dict[str, Any]]:
        """The store to read, with its attributes: this one, or the successor that it gives way to."""
        attrs = self.attrs()
        if SUCCESSOR in attrs and (theirs := self.successor.attrs()).get(SEAL) == attrs[SUCCESSOR]:
            return self.successor, theirs
        return self, attrs

    def is_vacant(self) -> bool:
        """Nothing is there, or only what a run left that was killed as it began."""
        # Format 1 named a draft after its file.
        drafts = (RUN, DRAFT, REPLACES, *(f"{name}.partial" for name in ROOT_FILES))
        if names := self.folder.names():
            return all(name.startswith(drafts) for name in names)
        return not self.folder.is_file

    def is_intact(self, attrs: Mapping[str, object], *, here: bool = False) -> bool:
        """Whether it is sealed, and all is as it was then. That reads all of it: on the workers, unless `here`."""
        if attrs.get(COMPLETE) is not True or SEAL not in attrs:
            return False
        listed = self.folder.child(checksums_key(str(attrs[KIND]))).read_bytes() or b""
        expected = decode_checksums(listed, attrs.get(FINGERPRINT))
        return (
            checksum(listed) == attrs[SEAL]
            and self._has_its_metadata({key.partition("/")[0] for key in expected}, attrs[SEAL])
            and intact(self.folder, expected, here=here) == expected
        )

    def inventory(self) -> dict[str, object] | None:
        """Enough of a finished store to notice, without reading its chunks, that a file was touched or lost."""
        if (attrs := self.attrs()).get(COMPLETE) is not True:
            return None
        fs, path = self.folder.filesystem
        files = [info for key, info in sorted(fs.find(path, detail=True).items()) if _ZARR_KEY.search(key)]
        found = {"fingerprint": attrs.get(FINGERPRINT), "files": len(files)}
        found["bytes"] = sum(info["size"] for info in files)
        if SEAL in attrs:
            # On Linux, `created` is the time of the last change, which no program can set back.
            versions = [
                [str(info.get(key)) for key in ("ETag", "etag", "mtime", "created")] for info in files
            ]
            found["versions"] = hashlib.sha256(json.dumps(versions).encode()).hexdigest()[:32]
        return found

    def matches(self, inventory: object) -> bool:
        """Whether it holds what it held at that inventory. It is read only if files were touched, as by a copy."""
        if (now := self.inventory()) is None or not isinstance(inventory, dict):
            return False
        changed = {key for key, value in inventory.items() if key in now and now[key] != value}
        if not changed and "files" in inventory:
            return True
        return changed == {"versions"} and self.is_intact(self.attrs(), here=True)

    def withdraw(self) -> None:
        """Mark a finished store as unfinished. Its chunks stay, so a run of the same input can resume it."""
        self.finish_replacement()
        if (attrs := self.attrs()).get(COMPLETE):
            with self.taken(attrs) as fence:
                self.unseal(
                    fence, {key: attrs[key] for key in (KIND, VERSION, RELEASE, FINGERPRINT) if key in attrs}
                )

    def remove(self) -> None:
        """Delete the store and its successor, in such an order that what is left never opens."""
        self.remove_successor()
        self._remove(self.attrs())

    def remove_successor(self) -> None:
        """Delete what a stopped replacement left. Anything else of that name is left alone."""
        successor = self.successor
        if (successor.folder.is_local and successor.folder.is_folder) or successor.folder.names():
            attrs = successor.attrs()
            if successor.is_leftover(attrs):
                successor._remove(attrs)

    def is_leftover(self, attrs: Mapping[str, object]) -> bool:
        """Whether all that lies under a successor's name, with these attributes, can be from a replacement."""
        if KIND in attrs:
            return self.folder.child(REPLACES).read_bytes() is not None
        # A worker may have written some files after the store had been removed.
        keys = self.folder.keys()
        return not self.folder.is_file and all(map(_OWN_KEY.search, keys))

    def taken(self, attrs: Mapping[str, object]) -> contextlib.AbstractContextManager[Fence]:
        """The right to change the store, if these are still its attributes."""
        return fenced(self.folder, lambda: self.confirm(attrs))

    def confirm(self, attrs: Mapping[str, object]) -> None:
        if json.dumps(self.attrs()) != json.dumps(attrs):  # as text, in which NaN equals NaN
            raise Superseded.at(self.folder)

    def unseal(self, fence: Fence, state: Mapping[str, object], root: str | None = None) -> None:
        """Give the store this state, as unfinished. `root` is the file that is to hold it from now on."""
        attrs, names = {**state, COMPLETE: False}, self.folder.names()
        group = {"zarr_format": 3, "node_type": "group", "attributes": attrs}
        for name in ROOT_FILES:
            if name in names:
                fence.replace(name, json.dumps(attrs if name == ".zattrs" else group).encode())
        if root and root not in names:
            fence.add({root: json.dumps(attrs if root == ".zattrs" else group).encode()})
        # Plain xarray would go on reading the store through this copy of its metadata.
        fence.remove({CONSOLIDATED} & set(names))
        fence.flush()

    def seal(self, fence: Fence, roots: Mapping[str, bytes]) -> None:
        """Write the root's documents, and last the one that holds the state."""
        if CONSOLIDATED in roots:
            fence.add({CONSOLIDATED: roots[CONSOLIDATED]})
        fence.flush(below=True)
        for name in roots.keys() & set(ROOT_FILES):
            fence.replace(name, roots[name])
        fence.flush()

    def clear(self, fence: Fence, *kept: str) -> None:
        """Delete all but these names from an unfinished store."""
        fence.remove(name for name in self.folder.names() if name not in kept and not name.startswith(RUN))

    def discard(self, fence: Fence) -> None:
        if KIND in (attrs := self.attrs()):
            self.unseal(fence, {KIND: attrs[KIND]})
        self.clear(fence, REPLACES, *ROOT_FILES)
        self.clear(fence, REPLACES)
        self.clear(fence)

    def take_over(self, successors_fence: Fence) -> None:
        """Become a copy of the sealed successor, and delete it."""
        source = self.successor.folder
        attrs = self.successor.attrs()
        keys = {key for key in source.keys() if not key.startswith((RUN, REPLACES))}  # noqa: SIM118
        roots = {key: source.child(key).read_bytes() or b"" for key in keys & {CONSOLIDATED, *ROOT_FILES}}
        successors_fence.check()
        (root,) = roots.keys() - {CONSOLIDATED}
        with fenced(self.folder, successors_fence.check) as fence:
            self.unseal(fence, {KIND: attrs[KIND], VERSION: attrs[VERSION], SUCCESSOR: attrs[SEAL]}, root)
            # A scene is recognised as Zarr by its .zgroup.
            self.clear(fence, root, *keys & {".zgroup"})
            fence.copy(source, sorted(keys - roots.keys()))
            self.seal(fence, roots)
        self.successor.discard(successors_fence)

    def finish_replacement(self) -> None:
        """Take over from the successor, if a run was stopped while it did so."""
        store, attrs = self.current()
        if store is not self:
            with store.taken(attrs) as fence:
                self.take_over(fence)

    def _remove(self, attrs: Mapping[str, object]) -> None:
        with self.taken(attrs) as fence:
            self.discard(fence)

    def _has_its_metadata(self, arrays: set[str], seal: object) -> bool:
        is_format_2 = self.folder.child(".zattrs").read_bytes() is not None
        names = (".zarray", ".zattrs") if is_format_2 else ("zarr.json",)
        keys = [f"{array}/{name}" for array in arrays for name in names] + [".zgroup"] * is_format_2
        return all(_document(self.folder.child(key).read_bytes()) for key in keys) and (
            not is_format_2 or self._consolidated_attrs().get(SEAL) == seal
        )

    def _consolidated_attrs(self) -> dict[str, Any]:
        found: object = _document(self.folder.child(CONSOLIDATED).read_bytes())
        for name in ("metadata", ".zattrs"):
            found = found.get(name) if isinstance(found, dict) else None
        return found if isinstance(found, dict) else {}

    def _salvaged_attrs(self) -> dict[str, Any]:
        """Where the root's own file is damaged: as unfinished, with what is needed to resume it."""
        copy = self._consolidated_attrs()
        return {key: copy[key] for key in (KIND, VERSION, RELEASE, FINGERPRINT) if key in copy}


def _document(content: bytes | None) -> dict[str, Any] | None:
    try:
        found = json.loads(content or b"")
    except (ValueError, RecursionError):
        return None
    return found if isinstance(found, dict) else None
