"""The options that reach remote storage, and the care that keeps their secrets out of what is written."""

import contextlib
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import cast

from fsspec.registry import known_implementations

from ecflow.errors import EcflowError
from ecflow.storage.credentials import Earthdata, has_login, is_on, without_credentials
from ecflow.storage.locations import StorageOptions, is_url, is_web, redact_message
from ecflow.storage.temporary_keys import KEYS_OPTION, found_secrets, key_source

_VARIABLE = re.compile(r"\$\{(\w+)\}")
_SECRET_NAME = re.compile(
    r"key|secret|token|pass|auth|credential|cookie|sas|connection_string", re.IGNORECASE
)
_SECRET_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
# A shorter value is masked only as a whole word, since it may be part of ordinary ones.
_SHORTEST_SECRET = 8


@dataclass(frozen=True)
class Access:
    reading: dict[str, object] = field(default_factory=dict, repr=False)
    writing: dict[str, object] = field(default_factory=dict, repr=False)
    earthdata: Earthdata = field(default_factory=Earthdata)
    # A web address on each host that the user named, and on each that only a catalog did.
    _named: dict[str, str] = field(default_factory=dict, repr=False)
    _listed: dict[str, str] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, reading: dict[str, object], writing: dict[str, object] | None) -> "Access":
        reading = _expanded(reading)
        access = cls(reading, reading if writing is None else _expanded(writing), Earthdata.found())
        access.note_named((_options_for("s3://", reading) or {}).get(KEYS_OPTION))
        return access

    def note_named(self, value: object) -> None:
        """Note the web addresses anywhere in a value that the user wrote."""
        if isinstance(value, dict | list | tuple):
            for part in value.values() if isinstance(value, dict) else value:
                self.note_named(part)
        elif isinstance(value, str) and is_web(value):
            self._named.setdefault(_host_of(value), value)

    def note_listed(self, location: str) -> None:
        if is_web(location) and len(self._listed) < 2:
            self._listed.setdefault(_host_of(location), location)

    def to_read(self, location: str) -> StorageOptions:
        options = dict(_options_for(location, self.reading) or {})
        if is_web(location):
            if not self._is_meant_for(location, options.pop("hosts", None)):
                options = without_credentials(options)
            # The token travels with the work, since a worker's environment may lack it.
            if not has_login(location, options) and (token := self.earthdata.header(location)):
                options["headers"] = {**cast(dict[str, str], options.get("headers", {})), **token}
        elif source := key_source(location, options):
            options[KEYS_OPTION] = {**(self.to_read(str(source["url"])) or {}), **source}
        return options or None

    def to_write(self, location: str) -> StorageOptions:
        options = _options_for(location, self.writing) or {}
        return {key: value for key, value in options.items() if key not in (KEYS_OPTION, "hosts")} or None

    def _is_meant_for(self, url: str, hosts: object) -> bool:
        """Whether a web server gets the credentials in the storage options. A catalog may name any host."""
        if hosts is not None:
            return is_on(url, map(str, hosts if isinstance(hosts, list) else [hosts]))
        named = self._named or (self._listed if len(self._listed) == 1 else {})
        return _host_of(url) in named or (
            is_on(url, self.earthdata.hosts)
            and any(is_on(own, self.earthdata.hosts) for own in named.values())
        )

    def scrub(self, text: str) -> str:
        secrets = [*_secrets(self.reading), *_secrets(self.writing), self.earthdata.token, *found_secrets()]
        secrets += [os.environ.get(name, "") for name in _SECRET_VARIABLES]
        for secret in sorted(secrets, key=len, reverse=True):
            if len(secret) >= _SHORTEST_SECRET:
                text = text.replace(secret, "***")
            elif secret:
                text = re.sub(rf"(?<![\w/.-]){re.escape(secret)}(?![\w/-]|\.\w)", "***", text)
        return redact_message(text)

    @contextlib.contextmanager
    def scrubbed_errors(self) -> Iterator[None]:
        try:
            yield
        except (EcflowError, OSError) as error:
            if (clean := self.scrub(str(error))) != str(error):
                raise EcflowError(clean) from None
            raise


def _host_of(url: str) -> str:
    return re.sub(r":\d*$", "", url.split("/")[2].partition("?")[0].rpartition("@")[2].lower())


def _options_for(location: str, options: dict[str, object]) -> StorageOptions:
    """Options under a protocol's name are for it alone. Bare ones are never sent to a web server."""
    if not is_url(location) or not options:
        return None
    protocol = location.partition("://")[0]
    if "::" in location:
        return options
    bare = {key: value for key, value in options.items() if key not in known_implementations}
    if not isinstance(own := options.get(protocol) or {}, dict):
        raise EcflowError(f"storage_options.{protocol} should be a mapping of that protocol's options.")
    return ({} if protocol in ("http", "https") else bare) | own or None


def _expanded(options: dict[str, object]) -> dict[str, object]:
    return {key: _expanded(v) if isinstance(v, dict) else _with_variables(v) for key, v in options.items()}


def _with_variables(value: object) -> object:
    if not isinstance(value, str):
        return value
    for name in _VARIABLE.findall(value):
        if name not in os.environ:
            raise EcflowError(f"storage_options uses ${{{name}}}, but that variable is not set. Export it.")
    return _VARIABLE.sub(lambda found: os.environ[found[1]], value)


def _secrets(value: object, is_secret: bool = False) -> Iterator[str]:
    if isinstance(value, dict):
        for key, part in value.items():
            yield from _secrets(part, is_secret or bool(key != KEYS_OPTION and _SECRET_NAME.search(str(key))))
    elif isinstance(value, str) and is_secret:
        yield from (value, value.rpartition(" ")[2])
