"""A visit to one of a workflow's scenes, which remembers the fingerprints that its stamps are made of."""

from collections.abc import Callable, Mapping

from ecflow.errors import EcflowError
from ecflow.readers.file import File
from ecflow.readers.remote import Scratch, Visit
from ecflow.storage.locations import is_url, redact
from ecflow.workflow.faults import SourceGone, is_unreachable
from ecflow.workflow.sources.entries import SceneEntry


class SceneVisit(Visit):
    def __init__(self, entry: SceneEntry, scratch: Scratch | None, timeout: float | None) -> None:
        super().__init__(scratch, timeout)
        self.entry = entry
        self.fingerprints: dict[str, str] = {}  # by location, without its secrets
        #: Gives those of an earlier run. They stand in for files that cannot be reached, and `fault` says why.
        self.recorded: Callable[[], Mapping[str, str]] = dict
        self.fault: Exception | None = None

    def fingerprint(self, file: File, take: Callable[[], str]) -> str:
        """A local file is looked at each time. A remote one is asked once, and again by `has_changed`."""
        name = redact(file.location)
        if name not in self.fingerprints or not is_url(file.location):
            try:
                self.fingerprints[name] = self._taken(file, take)
            except Exception as error:
                if not (is_unreachable(error) and name in (recorded := self.recorded())):
                    raise
                self.fingerprints[name], self.fault = recorded[name], error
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
