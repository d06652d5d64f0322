"""Paths and URLs with the credentials that reach them: reading, listing, and files that appear whole."""

import contextlib
import os
import posixpath
import re
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Self

from ecflow.errors import EcflowError, install_hint
from ecflow.storage.disk import flush, make_folder, named_when_full
from ecflow.storage.temporary_keys import with_temporary_keys

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem
    from typing_extensions import TypeIs

PathOrUrl = str | os.PathLike[str]
StorageOptions = Mapping[str, object] | None

#: The name of a file that is still being written starts with this.
DRAFT = ".ecflow-draft-"
UPLOAD_SECONDS = 60
REPLACE_HINT = "replace it with --overwrite (overwrite=True), or choose another path."

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+(://|::)")
_USER_INFO = re.compile(r"(?<=://)[^/?\s]*@")
# In a bucket, a ? with no = after it is part of a name or a pattern.
_BUCKET_NAME = re.compile(r"(s3a?|gcs|gs|memory|file)://[^=:]*")
# A URL's path may hold spaces. What ends a sentence or a quotation is left to the message.
_QUOTED_QUERY = re.compile(r"(://[^?\n]{0,2000})\?\S*[^\s'\".,:;)]")


def is_path(value: object) -> "TypeIs[PathOrUrl]":
    return isinstance(value, str | os.PathLike)


def is_url(location: PathOrUrl) -> bool:
    return _URL.match(os.fspath(location)) is not None


def is_web(location: str) -> bool:
    return location.startswith(("http://", "https://"))


def absolute(location: PathOrUrl) -> str:
    """The location in a form that means the same on a worker with another working directory."""
    text = os.fspath(location).removeprefix("file://")
    return text if is_url(text) else os.path.abspath(os.path.expanduser(text))


def redact(location: PathOrUrl) -> str:
    """A location without its password and its query, which may be a signature or a token."""
    text = _USER_INFO.sub("", os.fspath(location))
    if "://" not in text or _BUCKET_NAME.fullmatch(text):
        return text
    scheme, _, rest = text.partition("://")
    return f"{scheme}://{rest.partition('?')[0]}"


def redact_message(text: str) -> str:
    """The same for each URL in a message, such as a library's."""
    return _QUOTED_QUERY.sub(r"\1", _USER_INFO.sub("", text))


def filesystem(
    location: PathOrUrl, storage_options: StorageOptions = None
) -> tuple["AbstractFileSystem", str]:
    """The fsspec file system that holds a location, and the path within it."""
    import fsspec

    text = absolute(location)
    if not is_url(text):
        return fsspec.filesystem("file"), text
    try:
        if is_web(text):
            from ecflow.storage.web import WebFileSystem

            return WebFileSystem(**(storage_options or {})), text
        return fsspec.core.url_to_fs(text, **with_temporary_keys(text, storage_options or {}))
    except ImportError as error:
        remedy = install_hint("s3") if text.startswith("s3") else str(error)
        raise EcflowError(f"{redact(text)} needs a package that is not installed. {remedy}") from error
    except (ValueError, TypeError) as error:
        raise EcflowError(
            f"Cannot use {redact(text)}: {redact_message(str(error))}. Check the URL and the storage options."
        ) from error


class Location:
    """A path or URL with the options that reach it. It pickles small, and never prints its credentials."""

    def __init__(self, location: PathOrUrl, storage_options: StorageOptions = None) -> None:
        if not isinstance(location, str | os.PathLike):
            raise EcflowError(f"Expected a path or a URL, not {type(location).__name__}.")
        text = absolute(location)
        self.location = text.rstrip("/") or text
        self.storage_options = storage_options
        self.is_local = not is_url(text)

    def __str__(self) -> str:
        return redact(self.location)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self)!r})"

    @property
    def name(self) -> str:
        return os.path.basename(str(self).split("::")[0])

    @property
    def stem(self) -> str:
        return posixpath.splitext(self.name)[0]

    @property
    def suffix(self) -> str:
        """In lower case, with its dot."""
        return posixpath.splitext(self.name)[1].lower()

    @property
    def parent(self) -> Self:
        return self.sibling("")

    def sibling(self, name: str) -> Self:
        if self.is_local:
            return type(self)(os.path.join(os.path.dirname(self.location), name))
        inner, chain, outer = self.location.partition("::")
        path, mark, query = inner.partition("?") if inner.startswith("http") else (inner, "", "")
        return type(self)(
            f"{path.rpartition('/')[0]}/{name}{mark}{query}{chain}{outer}", self.storage_options
        )

    def child(self, name: str) -> Self:
        """What lies at a relative path within this folder."""
        inner, chain, outer = (self.location, "", "") if self.is_local else self.location.partition("::")
        return type(self)(f"{inner.rstrip('/')}/{name}{chain}{outer}", self.storage_options)

    @property
    def filesystem(self) -> tuple["AbstractFileSystem", str]:
        """The fsspec file system, with its cached listings dropped, and the path within it."""
        fs, path = filesystem(self.location, self.storage_options)
        fs.invalidate_cache()
        return fs, path

    @property
    def is_file(self) -> bool:
        fs, path = self.filesystem
        return bool(fs.isfile(path))

    @property
    def is_folder(self) -> bool:
        fs, path = self.filesystem
        return bool(fs.isdir(path))

    def exists(self) -> bool:
        fs, path = self.filesystem
        return bool(fs.exists(path))

    def names(self) -> list[str]:
        """What is directly in this folder, sorted; nothing if it is missing."""
        try:
            if self.is_local:
                return sorted(os.listdir(self.location))
            fs, path = self.filesystem
            entries = {entry.rstrip("/") for entry in fs.ls(path, detail=False)} - {path}
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(map(posixpath.basename, entries))

    def keys(self) -> set[str]:
        """The relative path of every file in this folder and those below it."""
        fs, path = self.filesystem
        return {found[len(path) + 1 :] for found in fs.find(path)}

    def read_bytes(self) -> bytes | None:
        """The whole file; None if there is none."""
        fs, path = self.filesystem
        try:
            return bytes(fs.cat_file(path))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def remove(self, recursive: bool = False) -> None:
        """Delete the file if it is there, or with `recursive` the folder and all within it."""
        fs, path = self.filesystem
        with contextlib.suppress(FileNotFoundError):
            fs.rm(path, recursive=True) if recursive else fs.rm_file(path)

    def remove_drafts(self) -> None:
        """Delete what a killed run was writing directly in this folder."""
        for name in self.names() if self.is_local else ():
            if name.startswith(DRAFT):
                self.child(name).remove(recursive=True)

    @contextlib.contextmanager
    def writing(self, draft: Path | None = None) -> Iterator[Path]:
        """A local path to write. Once the block ends without error, that file replaces this one in one step."""
        if draft is None:
            folder = os.path.dirname(self.location) if self.is_local else tempfile.gettempdir()
            make_folder(folder)
            draft = Path(folder, f"{DRAFT}{uuid.uuid4().hex}.partial")
        try:
            with named_when_full(self.location if self.is_local else tempfile.gettempdir()):
                yield draft
                if self.is_local:
                    flush(draft)
                    os.replace(draft, self.location)
                    flush(os.path.dirname(self.location))
                else:
                    fs, path = self.filesystem
                    fs.put_file(str(draft), path)
        finally:
            draft.unlink(missing_ok=True)

    def write_bytes(self, content: bytes) -> None:
        """Write a small file, whole or not at all."""
        if self.is_local:
            with self.writing() as draft:
                draft.write_bytes(content)
        else:
            fs, path = self.filesystem
            # An upload to a server that has stopped answering would otherwise wait without end.
            fs.pipe_file(path, content, **({"timeout": UPLOAD_SECONDS} if fs.async_impl else {}))

    def write_files(self, files: Mapping[str, bytes]) -> None:
        """Write small files within this folder, side by side where it is remote."""
        if self.is_local:
            for key, content in files.items():
                self.child(key).write_bytes(content)
        else:
            fs, path = self.filesystem
            fs.pipe({f"{path}/{key}": content for key, content in files.items()})

    def check_vacant(self, overwrite: bool) -> None:
        """Refuse to write a file here. Call it before the work, so that a refusal comes at once."""
        if self.is_folder:
            raise EcflowError(f"{self} is a folder. Give the name of a file.")
        if not overwrite and self.exists():
            raise EcflowError(f"{self} already exists: {REPLACE_HINT}")

    @contextlib.contextmanager
    def new_file(self, overwrite: bool) -> Iterator[Path]:
        """`writing`, for a file that the user named: nothing is replaced unasked, and the draft has its suffix."""
        self.check_vacant(overwrite)
        with self.parent.scratch() as scratch, self.writing(scratch / f"draft{self.suffix}") as draft:
            yield draft
            self.check_vacant(overwrite)

    @contextlib.contextmanager
    def scratch(self) -> Iterator[Path]:
        """A temporary folder within this one, so on the same disk. For a URL, it is in the system's own."""
        try:
            if self.is_local:
                make_folder(self.location)
            folder = tempfile.TemporaryDirectory(prefix=DRAFT, dir=self.location if self.is_local else None)
        except OSError as error:
            raise EcflowError(f"Cannot write in {self}: {error.strerror}. Choose another path.") from error
        with folder as path, named_when_full(os.path.dirname(path)):
            yield Path(path)
