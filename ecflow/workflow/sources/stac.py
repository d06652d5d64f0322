"""STAC: scenes out of catalogs and item collections, and items and catalogs for what ecflow finds.

Documents are read and written one at a time. pystac's own walk keeps every item, so memory would grow.
"""

import contextlib
import json
import posixpath
import re
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from itertools import pairwise
from typing import IO, Any
from urllib.parse import quote, unquote, urljoin

import pystac
import shapely
from pystac.utils import str_to_datetime

from ecflow.errors import AccessRefused, EcflowError
from ecflow.storage.locations import StorageOptions, filesystem, is_url, is_web, redact
from ecflow.workflow.faults import with_retries
from ecflow.workflow.sources.assets import cube_and_side_files
from ecflow.workflow.sources.entries import SceneEntry

SUFFIXES = (".json", ".geojson", ".ndjson", ".jsonl")
MAX_DOCUMENT_BYTES = 512 * 2**20
MAX_DEPTH = 32
MAX_PAGES = 100_000
TIME_IS_KNOWN = "ecflow:time_is_known"

_QUERY = re.compile(r"/(search|collections/[^/]+/items)$")
_API_DOCUMENT = re.compile(r"/(items|collections/[^/]+(/items/[^/]+)?)$")
_SCENE_FILE = re.compile(r"\.(hdr|img|bsq|bil|bip|dat|nc4?|h5|he5|hdf5|tiff?|jp2|mat|npy|zarr|xml|txt|lst)$")
_TOO_LARGE = f"it has over {MAX_DOCUMENT_BYTES >> 20} MiB; save it as .ndjson, an item a line"
_INVALID_ITEM = (pystac.STACError, pystac.STACTypeError, KeyError, TypeError, ValueError, AttributeError)

Box = tuple[float, float, float, float]
Ring = Sequence[Sequence[float]]


@dataclass
class Selection:
    """Which items to take. `unknown` counts, by filter, those that lack what it asks about."""

    bbox: Box | None = None
    period: tuple[datetime | None, datetime | None] = (None, None)
    max_cloud_cover: float | None = None
    asset: str | None = None
    collections: list[str] | None = None
    protocol: str | None = None
    prefers_radiance: bool = False
    seen: int = 0
    unknown: Counter[str] = field(default_factory=Counter)

    def takes(self, item: pystac.Item) -> bool:
        is_named = not self.collections or item.collection_id in (None, *self.collections)
        return is_named and self._in_box(item) and self._in_period(item) and self._clear_enough(item)

    def _in_box(self, item: pystac.Item) -> bool:
        if self.bbox is None:
            return True
        if not item.bbox:
            self.unknown["bbox"] += 1
            return False
        half = len(item.bbox) // 2
        (west, south), (east, north) = item.bbox[:2], item.bbox[half : half + 2]
        return (south <= self.bbox[3] and self.bbox[1] <= north) and any(
            low <= other_high and other_low <= high
            for low, high in _spans(west, east)
            for other_low, other_high in _spans(self.bbox[0], self.bbox[2])
        )

    def _in_period(self, item: pystac.Item) -> bool:
        first, last = self.period
        if first is None and last is None:
            return True
        if (span := _time_span(item)) is None:
            self.unknown["dates"] += 1
            return False
        return (first is None or first <= span[1]) and (last is None or span[0] <= last)

    def _clear_enough(self, item: pystac.Item) -> bool:
        if self.max_cloud_cover is None:
            return True
        cover = item.properties.get("eo:cloud_cover", item.properties.get("cloud_percent"))
        if cover is None:
            self.unknown["max_cloud_cover"] += 1
        return cover is None or float(cover) <= self.max_cloud_cover


def is_stac(location: str) -> bool:
    path = redact(location).lower().rstrip("/")
    is_api = _is_query(location) or (
        is_web(path) and _API_DOCUMENT.search(path) and not _SCENE_FILE.search(path)
    )
    return _has_suffix(location) or bool(is_api)


def _has_suffix(location: str) -> bool:
    return redact(location).lower().rstrip("/").endswith(SUFFIXES)


def answers_as_stac(location: str, options: StorageOptions, retries: int) -> bool:
    """An API's root may have any address, so one that names no scene's file is asked."""
    if not is_web(location) or _SCENE_FILE.search(redact(location).lower()):
        return False
    with contextlib.suppress(FileNotFoundError):
        ask = partial(filesystem(location, options)[0].document, location, 256)
        beginning = with_retries(ask, retries)
        return re.match(rb'\s*\{\s*"', beginning) is not None
    return False


def _is_query(location: str) -> bool:
    return is_web(location) and _QUERY.search(location.partition("?")[0].rstrip("/")) is not None


def read_scenes(
    location: str,
    selection: Selection,
    options_for: Callable[[str], StorageOptions] = lambda _: None,
    retries: int = 0,
) -> Iterator[SceneEntry]:
    """The selected scenes of an API, a catalog, a collection, an item collection, an item, or lines of items."""
    return _Walk(selection, options_for, retries).document(location, 0)


class _Walk:
    def __init__(
        self, selection: Selection, options_for: Callable[[str], StorageOptions], retries: int
    ) -> None:
        self.selection, self.options_for, self.retries = selection, options_for, retries
        self.catalogs: set[str] = set()

    def document(self, location: str, depth: int) -> Iterator[SceneEntry]:
        if _is_query(location):
            yield from self._search(location)
            return
        pages = [location]
        for page in pages:
            for found in self._load(page):
                found = found if isinstance(found, dict) else {}
                kind = found.get("type")
                if kind == "Feature":
                    yield from self._item(found, page)
                elif kind == "FeatureCollection" and isinstance(found.get("features"), list):
                    for feature in found["features"]:
                        yield from self._item(feature, page)
                    pages += [link for link in _links(found, page, "next") if link not in pages]
                    del pages[MAX_PAGES:]
                elif "stac_version" in found:
                    yield from self._catalog(found, page, depth)
                else:
                    raise EcflowError(f"{redact(page)} is not a STAC catalog, item or item collection.")

    def _search(self, address: str) -> Iterator[SceneEntry]:
        from ecflow.workflow.sources import stac_api

        own = self.selection
        boxes: list[Box | None] = [None]
        if own.bbox:
            # NASA's catalog refuses a box that crosses the antimeridian.
            west, south, east, north = own.bbox
            boxes = [(left, south, right, north) for left, right in _spans(west, east)]
        queries = (stac_api.Query(box, own.period, own.max_cloud_cover, own.collections) for box in boxes)
        with _reading(address):
            try:
                for page in (page for query in queries for page in stac_api.pages(address, query, self._ask)):
                    for feature in page["features"]:
                        yield from self._item(feature, address)
            except (KeyError, TypeError, AttributeError) as error:
                raise ValueError(f"a page is no item collection ({error})") from None

    def _ask(self, url: str, method: str = "GET", body: object = None, headers: object = None) -> bytes:
        if not is_web(url):
            raise ValueError(f"it goes on at {redact(url)}, which is no web address")
        fs, _ = filesystem(url, self.options_for(url))
        content = with_retries(
            partial(fs.document, url, MAX_DOCUMENT_BYTES + 1, method, body, headers), self.retries
        )
        if len(content) > MAX_DOCUMENT_BYTES:
            raise ValueError(_TOO_LARGE)
        return content

    def _catalog(self, catalog: Mapping[str, object], location: str, depth: int) -> Iterator[SceneEntry]:
        if depth > MAX_DEPTH:
            raise EcflowError(f"{redact(location)} lies more than {MAX_DEPTH} catalogs deep.")
        self.catalogs.add(location)
        # A search that fails must stop the run, or the scenes that it did not list would leave the tables.
        if search := _search_of(catalog, location):
            yield from self._search(search)
            return
        for link in _links(catalog, location, "item", "items", "child"):
            try:
                if link not in self.catalogs:
                    yield from self.document(link, depth + 1)
            except EcflowError as error:
                if isinstance(error, AccessRefused) or (is_stac(link) and not _has_suffix(link)):
                    raise
                stem = posixpath.splitext(posixpath.basename(redact(link)))[0]
                yield SceneEntry(stem, link, error=str(error))

    def _item(self, found: Any, location: str) -> Iterator[SceneEntry]:
        self.selection.seen += 1
        name = str(found.get("id")) if isinstance(found, dict) else "item"
        try:
            item = pystac.Item.from_dict({**found, "links": []}, migrate=False, preserve_dict=False)
            if not self.selection.takes(item):
                return
            # Within an item collection, relative paths start from where the item itself was published.
            base, own = _published_at(found, location), self.selection
            cube, others, bands = cube_and_side_files(item, own.asset, own.protocol, own.prefers_radiance)
            span = _time_span(item)
            sides = [_joined(base, href) for href in others]
            time = span and _iso(_aware(item.datetime or span[0]))
            stated = sys.intern(json.dumps(bands))  # most items of a collection say the same
            yield SceneEntry(
                name, _joined(base, cube), time, side_files=sides, bands=stated, outline=_outline(item)
            )
        except EcflowError as error:
            yield SceneEntry(name, f"{location}#{name}", error=str(error))
        except _INVALID_ITEM as error:
            reason = f"{type(error).__name__}: {str(error)[:200]}"
            yield SceneEntry(name, f"{location}#{name}", error=f"The STAC item is not valid ({reason}).")

    def _load(self, location: str) -> Iterator[object]:
        by_line = redact(location).lower().endswith((".ndjson", ".jsonl"))
        with _reading(location):
            if is_web(location) and not by_line:
                yield json.loads(self._ask(location))
                return
            with self._open(location) as stream:
                yield from map(json.loads, _lines(stream) if by_line else [_bounded(stream)])

    @contextlib.contextmanager
    def _open(self, location: str) -> Iterator[IO[bytes]]:
        fs, path = filesystem(location, self.options_for(location))
        with tempfile.TemporaryFile() if is_web(location) else fs.open(path, "rb") as stream:
            if is_web(location):
                with_retries(
                    lambda: (stream.seek(0), stream.truncate(), fs.download(path, stream)), self.retries
                )
                stream.seek(0)
            yield stream


@contextlib.contextmanager
def _reading(location: str) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        if isinstance(error.__cause__, OSError) and not isinstance(error.__cause__, FileNotFoundError):
            raise ConnectionError(f"Cannot reach {redact(location)}.") from error.__cause__
        if isinstance(error, PermissionError):
            kind = AccessRefused if is_url(location) else EcflowError
            raise kind(
                f"{redact(location)} may not be read. Check your permissions or credentials."
            ) from None
        raise EcflowError(f"{redact(location)} does not exist. Check the path.") from None
    except (ValueError, RecursionError) as error:
        raise EcflowError(f"{redact(location)} is not STAC's JSON: {str(error)[:200]}.") from None


def _search_of(catalog: Mapping[str, object], location: str) -> str | None:
    """Where the items of an API's root or collection can be searched."""
    links = catalog.get("links")
    links = [link for link in links if isinstance(link, dict)] if isinstance(links, list) else []
    relation = "search" if "conformsTo" in catalog and catalog.get("type") != "Collection" else "items"
    found = [link for link in links if link.get("rel") == relation and "html" not in str(link.get("type"))]
    hrefs = [_joined(location, str(link.get("href"))) for link in found]
    if not any(link.get("rel") in ("item", "child", "items") for link in links):
        hrefs.append(f"{location.rstrip('/')}/items")
    # A link may ask for a format, as `?f=json`, which is the default.
    return next((re.sub(r"\?f=[^&]*$", "", href) for href in hrefs if _is_query(href)), None)


def _bounded(stream: IO[bytes]) -> bytes:
    parts = []
    while part := stream.read(2**20):
        parts.append(part)
        if len(parts) > MAX_DOCUMENT_BYTES >> 20 and sum(map(len, parts)) > MAX_DOCUMENT_BYTES:
            raise ValueError(_TOO_LARGE)
    return b"".join(parts)


def _lines(stream: IO[bytes]) -> Iterator[bytes]:
    rest = b""
    while part := stream.read(2**20):
        *lines, rest = (rest + part).split(b"\n")
        yield from filter(bytes.strip, lines)
        if len(rest) > MAX_DOCUMENT_BYTES:
            raise ValueError(f"a line has over {MAX_DOCUMENT_BYTES >> 20} MiB")
    yield from filter(bytes.strip, [rest])


def _links(document: Mapping[str, object], base: str, *relations: str) -> Iterator[str]:
    links = document.get("links")
    for link in links if isinstance(links, list) else ():
        if isinstance(link, dict) and link.get("rel") in relations and isinstance(link.get("href"), str):
            if link.get("method", "GET") != "GET":
                raise EcflowError(f"{redact(base)} goes on by POST. Save the whole search to a file first.")
            if "html" not in str(link.get("type")):
                yield _joined(base, link["href"])


def _published_at(item: Mapping[str, object], location: str) -> str:
    """The item's `self` link if that names another file. With the same name, the file was only moved."""
    own = next(_links(item, location, "self"), location)
    return location if posixpath.basename(own) == posixpath.basename(location) else own


def _joined(base: str, href: str) -> str:
    if href.startswith("file://"):
        return unquote(href.removeprefix("file://"))
    if is_url(href):
        return href
    if base.startswith("http"):
        return urljoin(base, href)
    scheme, mark, path = base.rpartition("://")
    joined = posixpath.normpath(posixpath.join(posixpath.dirname(path), href))
    return joined if href.startswith("/") else scheme + mark + joined


def _outline(item: pystac.Item) -> bytes | None:
    try:
        shape = shapely.make_valid(shapely.geometry.shape(item.geometry))
    except (*_INVALID_ITEM, shapely.errors.ShapelyError):
        return None
    # Some catalogs leave an outline uncut at the antimeridian, and it then seems to circle the globe.
    west, _, east, _ = shapely.bounds(shapely.get_parts(shape)).T
    return None if shape.is_empty or (east - west > 180).any() else shape.wkb


def _time_span(item: pystac.Item) -> tuple[datetime, datetime] | None:
    if item.properties.get(TIME_IS_KNOWN) is False:
        return None
    ends = [item.properties.get(f"{end}_datetime") for end in ("start", "end")]
    start, end = (_aware(str_to_datetime(text) if text else item.datetime) for text in ends)
    return start, end


def _aware(moment: datetime | None) -> datetime:
    if moment is None:
        raise ValueError("it has no datetime")
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def _iso(moment: datetime) -> str:
    return moment.astimezone(UTC).replace(tzinfo=None).isoformat() + "Z"


def _spans(west: float, east: float) -> list[tuple[float, float]]:
    return [(west, east)] if west <= east else [(west, 180), (-180, east)]


def href_from(folder: str, location: str) -> str:
    """How a document in `folder` refers to a location: relatively, if they share a disk or a bucket."""
    folder, location = redact(folder), redact(location)
    (*here, start), (*there, path) = folder.split("://", 1), location.split("://", 1)
    if here != there or "::" in location or (here and start.split("/")[0] != path.split("/")[0]):
        return location if there else f"file://{quote(location)}"
    relative = posixpath.relpath(f"/{path}", f"/{start}")
    return relative if relative.startswith("../") else f"./{relative}"


def item_json(
    name: str,
    time: str | None,
    written: datetime,
    footprint: Ring | None,
    properties: dict[str, object],
    assets: Mapping[str, pystac.Asset],
    catalog: str,
) -> str:
    """An item. STAC needs a time, so where the scene's is unknown, `written` stands in and is flagged."""
    geometry, bbox = _geometry(footprint) if footprint else (None, None)
    properties = properties if time else {**properties, TIME_IS_KNOWN: False}
    item = pystac.Item(name, geometry, bbox, _aware(str_to_datetime(time)) if time else written, properties)
    item.assets = dict(assets)
    links = [{"rel": rel, "href": catalog, "type": pystac.MediaType.JSON} for rel in ("root", "parent")]
    document = item.to_dict(include_self_link=False, transform_hrefs=False)
    return json.dumps(document | {"links": links}, indent=1) + "\n"


def catalog_json(
    name: str, description: str, own_href: str, items: Iterable[str], files: Mapping[str, str] | None = None
) -> Iterator[str]:
    """A catalog of the items at those hrefs, in pieces. `files` maps related files to their media types."""
    head = pystac.Catalog(name, description).to_dict(include_self_link=False, transform_hrefs=False)
    del head["links"]
    links = [{"rel": "root", "href": own_href, "type": pystac.MediaType.JSON}]
    links += [{"rel": "related", "href": href, "type": kind} for href, kind in (files or {}).items()]
    yield json.dumps(head, indent=1).removesuffix("\n}") + ',\n "links": [\n  '
    yield ",\n  ".join(map(json.dumps, links))
    for href in items:
        yield ",\n  " + json.dumps({"rel": "item", "href": href, "type": pystac.MediaType.GEOJSON})
    yield "\n ]\n}\n"


def _geometry(footprint: Ring) -> tuple[dict[str, object], list[float]]:
    """GeoJSON and its box. An outline that crosses the antimeridian is cut there."""
    start = footprint[0][0]
    ring = [[round(start + (lon - start + 180) % 360 - 180, 7), round(lat, 7)] for lon, lat in footprint]
    if min(lon for lon, _ in ring) < -180:
        ring = [[lon + 360, lat] for lon, lat in ring]
    lons, lats = zip(*ring, strict=True)
    if max(lons) <= 180:
        return {"type": "Polygon", "coordinates": [ring]}, [min(lons), min(lats), max(lons), max(lats)]
    beyond = [[lon - 360, lat] for lon, lat in _clipped(ring, 1)]
    parts = [[part] for part in (_clipped(ring, -1), beyond) if len(part) > 3]
    west = min(lons) - 360 * (min(lons) > 180)
    return {"type": "MultiPolygon", "coordinates": parts}, [west, min(lats), max(lons) - 360, max(lats)]


def _clipped(ring: list[list[float]], side: int) -> list[list[float]]:
    """The part of a ring that lies west (-1) or east (1) of longitude 180."""
    kept = []
    for (lon, lat), (next_lon, next_lat) in pairwise(ring):
        if (lon - 180) * side >= 0:
            kept.append([lon, lat])
        if (lon - 180) * (next_lon - 180) < 0:
            kept.append([180, lat + (next_lat - lat) * (180 - lon) / (next_lon - lon)])
    return kept + kept[:1]
