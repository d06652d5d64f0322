"""The place where a store of scores or statistics lives: what is there now, and how it may change."""

import contextlib
import json
from dataclasses import dataclass
from typing import Any

import zarr

from ecflow.errors import EcflowError
from ecflow.locations import Location, StorageOptions, absolute, filesystem, is_url, redact

KIND = "ecflow_format"
COMPLETE = "ecflow_complete"
FINGERPRINT = "ecflow_fingerprint"
CHUNK_COUNTS = "ecflow_chunk_counts"
STATE = (COMPLETE, FINGERPRINT, CHUNK_COUNTS)

_ROOT_FILES = (".zattrs", "zarr.json")


@dataclass(frozen=True)
class StoreFolder:
    location: str
    storage_options: StorageOptions = None

    @classmethod
    def at(cls, location: Location, storage_options: StorageOptions = None) -> "StoreFolder":
        return cls(absolute(location).rstrip("/") or "/", storage_options)

    def __str__(self) -> str:
        return redact(self.location)

    def _listed_afresh(self) -> tuple[Any, str]:
        fs, path = filesystem(self.location, self.storage_options)
        fs.invalidate_cache()
        return fs, path

    def zarr_store(self, read_only: bool = False) -> Any:
        if not is_url(self.location):
            return zarr.storage.LocalStore(self.location, read_only=read_only)
        self._listed_afresh()
        return zarr.storage.FsspecStore.from_url(self.location, self.storage_options, read_only)

    def exists(self) -> bool:
        fs, path = self._listed_afresh()
        return bool(fs.exists(path))

    def is_vacant(self) -> bool:
        """Nothing is there, or only what a run that was killed as it began leaves."""
        fs, path = self._listed_afresh()
        if not fs.exists(path):
            return True
        if not fs.isdir(path):
            return False
        names = {
            entry.rstrip("/").rpartition("/")[2]
            for entry in fs.ls(path, detail=False)
            if entry.rstrip("/") != path
        }
        return all(
            name == ".zgroup" or (name.startswith((".z", "zarr.")) and name.endswith(".partial"))
            for name in names
        )

    def attrs(self) -> dict[str, Any]:
        """The root's attributes; empty where there is no Zarr store."""
        fs, path = self._listed_afresh()
        for name in _ROOT_FILES:
            with contextlib.suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
                found = json.loads(fs.cat_file(f"{path}/{name}"))
                found = found.get("attributes") if name == "zarr.json" and isinstance(found, dict) else found
                return found if isinstance(found, dict) else {}
        return {}

    def stored_keys(self) -> set[str]:
        fs, path = self._listed_afresh()
        return {found[len(path) + 1 :] for found in fs.find(path)}

    def mark(self, attrs: dict[str, Any]) -> None:
        zarr.open_group(self.zarr_store(), mode="r+", use_consolidated=False).update_attributes(attrs)

    def remove(self) -> None:
        """Delete a store of ours, so that at every moment what is left is ours and unfinished."""
        if not self.is_vacant():
            if KIND not in self.attrs():
                raise EcflowError(
                    f"{self} is not a store of ecflow's, so it is left alone. Choose another path."
                )
            with contextlib.suppress(zarr.errors.GroupNotFoundError):
                self.mark({COMPLETE: False, FINGERPRINT: None})
        fs, path = self._listed_afresh()
        if fs.exists(path):
            entries = [entry for entry in fs.ls(path, detail=False) if entry.rstrip("/") != path]
            for entry in sorted(entries, key=lambda entry: entry.endswith(_ROOT_FILES)):
                fs.rm(entry, recursive=True)

    def discard(self) -> None:
        self.remove()
        fs, path = self._listed_afresh()
        if not is_url(self.location):
            with contextlib.suppress(OSError):
                fs.rmdir(path)

    def take_over(self, other: "StoreFolder") -> None:
        """Replace this store by the other's contents, its attributes first."""
        self.remove()
        (fs, path), (_, source) = self._listed_afresh(), other._listed_afresh()
        for entry in sorted(fs.ls(source, detail=False), key=lambda entry: not entry.endswith(_ROOT_FILES)):
            destination = f"{path}/{entry.rstrip('/').rpartition('/')[2]}"
            if entry.endswith(_ROOT_FILES):
                fs.cp_file(entry, destination)
            else:
                fs.mv(entry, destination, recursive=True)
        other.discard()
