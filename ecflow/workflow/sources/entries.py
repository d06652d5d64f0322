"""A scene as a workflow lists it, the id that names its files, and one reading of those."""

import os
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from ecflow.errors import EcflowError
from ecflow.readers.file import File
from ecflow.readers.remote import RemoteSession, Scratch
from ecflow.storage.locations import is_url, redact
from ecflow.workflow.faults import SourceGone, is_unreachable

MAX_ID_BYTES = 150
_RESERVED_ON_WINDOWS = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class SceneEntry:
    """`error` says why its catalog item cannot be used. The index makes `id` safe and unique."""

    id: str
    location: str
    time: str | None = None
    error: str | None = None
    side_files: Sequence[str] = field(default=(), compare=False)  # its catalog item's other assets
    bands: str = field(default="[]", compare=False)  # what that item states of them, as JSON
    # Its footprint in the catalog, as WKB. The index does not keep it.
    outline: bytes | None = field(default=None, kw_only=True)
    # Of a mosaic, whose location is the first's.
    tiles: tuple["SceneEntry", ...] = field(default=(), kw_only=True)

    def __repr__(self) -> str:
        # dask prints a task's arguments, and a location may hold a password.
        return f"SceneEntry({self.id!r})"


def safe_id(name: str) -> str:
    """A name that is one harmless part of a path, a URL or a spreadsheet's cell."""
    text = re.sub(r"[^\w.-]+|\.{2,}", "_", unicodedata.normalize("NFC", name)).lstrip(".-").rstrip(".")
    text = os.fsencode(text)[:MAX_ID_BYTES].decode(errors="ignore") or "scene"
    return f"_{text}" if _RESERVED_ON_WINDOWS.match(text) else text


class SceneSession(RemoteSession):
    """It remembers the fingerprints of the files that were read."""

    def __init__(self, entry: SceneEntry, scratch: Scratch | None, timeout: float | None) -> None:
        super().__init__(scratch, timeout)
        self.entry = entry
        self.fingerprints: dict[str, str] = {}  # by location, without its secrets
        #: Gives those of an earlier run. They stand in for files that cannot be reached, and `fault` says why.
        self.recorded: Mapping[str, str] = {}
        self.fault: Exception | None = None

    def fingerprint(self, file: File, take: Callable[[], str]) -> str:
        """A local file is looked at each time. A remote one is asked once, and again by `has_changed`."""
        name = redact(file.location)
        if name not in self.fingerprints or not is_url(file.location):
            try:
                self.fingerprints[name] = self._taken(file, take)
            except Exception as error:
                if not (is_unreachable(error) and name in self.recorded):
                    raise
                self.fingerprints[name], self.fault = self.recorded[name], error
        return self.fingerprints[name]

    def has_changed(self) -> bool:
        """Whether a remote file that was read is another by now."""
        read = [own.get("read as") for own in list(self.remembered.values())]
        return any(file.has_changed() for file in read if isinstance(file, File))

    def _taken(self, file: File, take: Callable[[], str]) -> str:
        try:
            return take()
        except EcflowError as error:
            if not is_unreachable(error) and file.location == self.entry.location and file.info is None:
                raise SourceGone(str(error)) from None
            raise
