"""Credentials that are found and not given: Earthdata's token and `.netrc`, and the hosts that they are for."""

import base64
import netrc
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from urllib.parse import urlsplit

from ecflow.errors import AccessRefused, EcflowError

TOKEN_VARIABLE, HOSTS_VARIABLE = "EARTHDATA_TOKEN", "ECFLOW_EARTHDATA_HOSTS"
EARTHDATA_HOSTS = ("*.earthdatacloud.nasa.gov", "*.earthdata.nasa.gov")
#: Options of a web server's file system that hold credentials, at the top or under `client_kwargs`.
PRIVATE_OPTIONS = ("headers", "auth", "cookies")

_LOOPBACK = re.compile(r"localhost|127(\.\d+){3}|::1")


def is_on(url: str, hosts: Iterable[str]) -> bool:
    """Whether a URL's host is among these: each a name, `name:port`, or a pattern such as `*.example.org`."""
    host = urlsplit(url).netloc.rpartition("@")[2].lower()
    names = (host, re.sub(r":\d*$", "", host))
    return any(
        fnmatchcase(name, re.sub(r"\[", "[[]", own.strip().lower())) for own in hosts for name in names
    )


@dataclass(frozen=True)
class Earthdata:
    token: str = field(default="", repr=False)
    hosts: tuple[str, ...] = EARTHDATA_HOSTS

    @classmethod
    def found(cls) -> "Earthdata":
        """In the environment."""
        token = re.sub(r"(?i)^bearer\s+", "", os.environ.get(TOKEN_VARIABLE, "").strip().strip("\"'"))
        if not re.fullmatch(r"[!-~]*", token):
            raise EcflowError(
                f"{TOKEN_VARIABLE} has a space or a line break in it. Copy the token again, whole."
            )
        hosts = os.environ.get(HOSTS_VARIABLE)
        return cls(token, tuple(hosts.split(",")) if hosts else EARTHDATA_HOSTS)

    def header(self, url: str) -> dict[str, str]:
        """The token, if the URL is one of Earthdata's. Its catalog needs none, and takes a lapsed one for an outage."""
        is_catalog = re.match(r"/(cloud)?stac(/|$)", urlsplit(url).path)
        is_meant = self.token and is_on(url, self.hosts) and _is_secure(url) and not is_catalog
        return {"Authorization": f"Bearer {self.token}"} if is_meant else {}


def netrc_header(url: str) -> dict[str, str]:
    """The login that `.netrc` has for exactly this host. Its `default` entry would go to any, and is not used."""
    names = [os.environ["NETRC"]] if os.environ.get("NETRC") else ["~/.netrc", "~/_netrc"]
    path = next(filter(os.path.isfile, map(os.path.expanduser, names)), None)
    if path is None or not _is_secure(url):
        return {}
    try:
        found = netrc.netrc(path).hosts.get(urlsplit(url).hostname or "")
    except (netrc.NetrcParseError, UnicodeError, OSError):
        # The parser's own message quotes the word that it stumbled on, which may be a password.
        raise AccessRefused(
            f"Cannot read {path}. Each entry should be: machine HOST login NAME password PASSWORD"
        ) from None
    if not found:
        return {}
    return {"Authorization": "Basic " + base64.b64encode(f"{found[0]}:{found[2]}".encode()).decode()}


def has_login(url: str, options: Mapping[str, object]) -> bool:
    """Whether a URL or a web server's options already say who is asking."""
    headers, client = options.get("headers"), options.get("client_kwargs")
    return bool(
        urlsplit(url).username
        or options.get("auth")
        or (isinstance(headers, Mapping) and "authorization" in map(str.lower, headers))
        or (isinstance(client, Mapping) and has_login(url, client))
    )


def without_credentials(options: Mapping[str, object]) -> dict[str, object]:
    """A web server's options, for a host that their credentials are not meant for."""
    return {
        key: without_credentials(value) if key == "client_kwargs" and isinstance(value, dict) else value
        for key, value in options.items()
        if key not in PRIVATE_OPTIONS
    }


def _is_secure(url: str) -> bool:
    parts = urlsplit(url)
    return parts.scheme == "https" or _LOOPBACK.fullmatch(parts.hostname or "") is not None
