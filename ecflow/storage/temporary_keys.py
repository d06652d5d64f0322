"""Keys for S3 that an archive hands out for an hour, such as Earthdata's. aiobotocore renews them."""

import asyncio
import functools
import json
import logging
import os
import time
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Any
from urllib.parse import urlsplit

from ecflow.errors import AccessRefused

#: The S3 option that names where temporary keys are handed out, and that address for the buckets that we know.
KEYS_OPTION = "credentials_url"
KEY_SOURCES = {"lp-prod-protected": "https://data.lpdaac.earthdatacloud.nasa.gov/s3credentials"}
KEYS_REGION = "us-west-2"
USUAL_LIFE = timedelta(hours=1)
RENEW_SECONDS = 600
_OWN_S3_OPTIONS = {"key", "secret", "anon", "profile", "endpoint_url", "client_kwargs", "session"}

_sessions: dict[str, Any] = {}  # by the address of their keys
_secrets: set[str] = set()


def key_source(location: str, options: Mapping[str, object]) -> Mapping[str, object] | None:
    """The `url` that gives this bucket's keys, with the options that reach it; None if it has other keys."""
    if not location.startswith("s3://"):
        return None
    if given := options.get(KEYS_OPTION):
        return given if isinstance(given, Mapping) else {"url": given}
    is_own_setup = _OWN_S3_OPTIONS & options.keys() or any(
        n.startswith("AWS_ENDPOINT_URL") for n in os.environ
    )
    known = None if is_own_setup else KEY_SOURCES.get(urlsplit(location).netloc)
    return {"url": known} if known else None


def with_temporary_keys(location: str, options: Mapping[str, object]) -> dict[str, object]:
    """Options for fsspec. Each process asks for keys of its own."""
    plain = {key: value for key, value in options.items() if key != KEYS_OPTION}
    if (source := key_source(location, options)) is None:
        return plain
    return {"client_kwargs": {"region_name": KEYS_REGION}, **plain, "session": _session_for(source)}


def forget_keys(location: str, options: Mapping[str, object], before: float) -> bool:
    """Drop keys that were refused, if they are from before that time. False if none can be got again."""
    source = key_source(location, options)
    if source is not None and _session_for(source).started < before:
        _sessions.pop(str(source["url"]), None)
    return source is not None


def found_secrets() -> list[str]:
    """For a caller that masks them in messages."""
    return list(_secrets)


def _session_for(source: Mapping[str, object]) -> Any:
    url = str(source["url"])
    return _sessions.get(url) or _sessions.setdefault(url, _session_class()(source))


@functools.cache
def _session_class() -> type:
    from aiobotocore.credentials import AioRefreshableCredentials
    from aiobotocore.session import AioSession

    # It would print the traceback of a refusal that it raises anyway.
    logging.getLogger("aiobotocore.credentials").addHandler(logging.NullHandler())

    class RenewingSession(AioSession):
        def __init__(self, source: Mapping[str, object]) -> None:
            super().__init__()
            self.source = source
            self.started = time.time()

        def __reduce__(self) -> tuple[object, ...]:
            return _session_for, (self.source,)

        async def get_credentials(self) -> AioRefreshableCredentials:
            renew = functools.partial(asyncio.to_thread, _new_keys, **self.source)
            keys = await renew()
            life = datetime.fromisoformat(keys["expiry_time"]) - datetime.now(UTC)
            early = min(RENEW_SECONDS, life.total_seconds() / 2)
            return AioRefreshableCredentials.create_from_metadata(keys, renew, KEYS_OPTION, early, early)

    return RenewingSession


def _new_keys(url: Any, **options: object) -> dict[str, str]:
    from ecflow.storage.web import WebFileSystem, shown

    try:
        answer = json.loads(WebFileSystem(**options).document(url, limit=2**20))
        keys = {
            "access_key": answer["accessKeyId"],
            "secret_key": answer["secretAccessKey"],
            "token": answer["sessionToken"],
        }
        end = datetime.fromisoformat(answer.get("expiration", "1970-01-01"))
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        raise AccessRefused(
            f"{shown(url)} gives no keys for S3. Set {KEYS_OPTION} to the archive's /s3credentials address."
        ) from None
    _secrets.update(keys.values())
    end = end.replace(tzinfo=end.tzinfo or UTC)
    if end <= datetime.now(UTC):  # it is not stated, or this machine's clock is wrong
        end = datetime.now(UTC) + USUAL_LIFE
    return keys | {"expiry_time": end.isoformat()}
