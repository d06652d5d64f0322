"""Stand-ins on loopback for NASA's and DLR's services. Each counts what it is asked, and what it sends.

They follow nasa/cmr-stac and asfadmin/thin-egress-app in what a client can see.
"""

import base64
import contextlib
import hashlib
import http.server
import json
import re
import threading
import time
import uuid
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace
from urllib.parse import parse_qsl, quote, unquote, urlencode, urlsplit

TOKEN, LOGIN, PASSWORD = "a-token-for-tests-only", "someone", "a-password-for-tests"
LOGIN_PAGE = b'<!DOCTYPE html><html><title>Welcome</title><form><input type="password"></form></html>'
CONFORMANCE = [f"https://api.stacspec.org/v1.0.0-rc.2/{name}" for name in ("core", "item-search")]


class Service(contextlib.AbstractContextManager):
    """`answer(request)` gives the status, headers and body. `before(request)` may answer in its place."""

    latency, bytes_per_second = 0.0, None

    def __init__(self, host="127.0.0.1"):
        self.requests, self.bytes_sent, self.before = [], 0, lambda request: None
        self._lock, self._line_free = threading.Lock(), 0.0
        self._server = http.server.ThreadingHTTPServer((host, 0), _Handler)
        self._server.service, self._server.handle_error = self, lambda *_: None
        self.host = f"{host}:{self._server.server_port}"
        self.url = f"http://{self.host}"
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def saw(self, secret):
        return any(secret in f"{request.target} {request.headers}" for request in self.requests)

    def count(self, size):
        """All connections share one line, whose speed may be capped."""
        with self._lock:
            self.bytes_sent += size
            if self.bytes_per_second:
                self._line_free = max(self._line_free, time.monotonic() - 0.02) + size / self.bytes_per_second
        time.sleep(max(0.0, self._line_free - time.monotonic()))


class _Handler(http.server.BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_GET(self):
        service, parts = self.server.service, urlsplit(self.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = SimpleNamespace(
            method=self.command,
            target=self.path,
            path=unquote(parts.path),
            query=dict(parse_qsl(parts.query)),
            headers=self.headers,
            body=json.loads(body) if body else {},
        )
        service.requests.append(request)
        time.sleep(service.latency)
        status, headers, content = service.before(request) or service.answer(request)
        if isinstance(content, dict):
            headers, content = {"Content-Type": "application/json", **headers}, json.dumps(content).encode()
        self.send_response(status)
        for name, value in {"Content-Length": len(content), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        for start in range(0, len(content) if self.command != "HEAD" else 0, 2**18):
            service.count(len(part := content[start : start + 2**18]))
            self.wfile.write(part)

    do_HEAD = do_POST = do_GET

    def log_message(self, *_):
        pass


def page(status, text=b"<html>No.</html>"):
    return status, {"Content-Type": "text/html"}, text


def redirect(status, url, **headers):
    return status, {"Location": url, **headers}, b""


class Files(Service):
    """A folder, with ranges and ETags. With `signed`, it takes only the signatures that it has handed out."""

    def __init__(self, folder, signed=False, host="127.0.0.1"):
        super().__init__(host)
        self.folder, self.signatures = folder, {} if signed else None

    def sign(self, method, path):
        self.signatures[signature := uuid.uuid4().hex] = method, path
        return f"{self.url}{quote(path)}?X-Amz-Expires=3600&X-Amz-Signature={signature}"

    def answer(self, request):
        if self.signatures is not None:
            if "Authorization" in request.headers:
                return 400, {}, b"<Error><Message>Only one auth mechanism allowed</Message></Error>"
            if self.signatures.get(request.query.get("X-Amz-Signature")) != (request.method, request.path):
                return 403, {}, b"<Error><Message>Request has expired</Message></Error>"
        if not (file := self.folder / request.path[1:]).is_file():
            return page(404)
        status = file.stat()
        headers = {"ETag": hashlib.sha1(f"{status.st_size} {status.st_mtime_ns}".encode()).hexdigest()}
        if request.method == "HEAD":
            return 200, {**headers, "Content-Length": status.st_size}, b""
        asked = re.fullmatch(r"bytes=(\d+)-(\d+)", request.headers.get("Range", ""))
        if not asked:
            return 200, headers, file.read_bytes()
        first, last = int(asked[1]), min(int(asked[2]), status.st_size - 1)
        with file.open("rb") as stream:
            stream.seek(first)
            headers["Content-Range"] = f"bytes {first}-{last}/{status.st_size}"
            return 206, headers, memoryview(stream.read(last + 1 - first))


class Login(Service):
    """Earthdata Login: a name and password lead back to the gateway, and anything else gets a form."""

    def answer(self, request):
        if "Authorization" not in request.headers:
            return page(200, LOGIN_PAGE)
        if (
            request.headers["Authorization"]
            != "Basic " + base64.b64encode(f"{LOGIN}:{PASSWORD}".encode()).decode()
        ):
            return page(401)
        back = urlencode({"code": "granted", "state": request.query["state"]})
        return redirect(302, f"{request.query['redirect_uri']}?{back}")


class Gateway(Service):
    """HEAD needs no login. GET needs a token or a cookie, and each leads to a signed URL on another host."""

    def __init__(self, folder):
        super().__init__()
        self.files, self.login = Files(folder, signed=True, host="127.0.0.2"), Login("127.0.0.3")
        self.tokens, self.cookie = {TOKEN}, f"asf-urs={uuid.uuid4().hex}"
        self.keys, self.key_seconds = [], 3600

    def __exit__(self, *details):
        for service in (super(), self.files, self.login):
            service.__exit__(*details)

    @property
    def all_requests(self):
        return [*self.requests, *self.files.requests, *self.login.requests]

    def answer(self, request):
        if request.path == "/login":
            return redirect(301, request.query["state"], **{"Set-Cookie": f"{self.cookie}; Path=/"})
        token = request.headers.get("Authorization", "").removeprefix("Bearer ")
        if request.method == "GET" and not (token in self.tokens or request.headers["Cookie"] == self.cookie):
            query = urlencode({"redirect_uri": f"{self.url}/login", "state": request.path})
            return redirect(302, f"{self.login.url}/oauth/authorize?{query}")
        if request.path == "/s3credentials":
            self.keys.append(f"TEMPORARY{uuid.uuid4().hex[:12]}")
            end = datetime.now(UTC) + timedelta(seconds=self.key_seconds)
            secrets = {"secretAccessKey": uuid.uuid4().hex, "sessionToken": uuid.uuid4().hex}
            return 200, {}, {"accessKeyId": self.keys[-1], **secrets, "expiration": str(end)}
        if not (self.files.folder / request.path[1:]).is_file():
            return page(404)
        return redirect(303, self.files.sign(request.method, request.path))


def stac_item(name, collection, assets, box=(61, 35, 62, 36), day="2022-08-27", **properties):
    west, south, east, north = box
    ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": name,
        "collection": collection,
        "bbox": list(box),
        "geometry": {"type": "Polygon", "coordinates": [ring]},
        "properties": {"datetime": f"{day}T06:07:53Z", **properties},
        "assets": assets,
        "links": [],
    }


def granule_item(paths, gateway, bucket="s3://lp-prod-protected", **details):
    """As CMR-STAC lists a granule. Each path is `<collection>.<version>/<granule>/<file>`."""
    assets = {"browse": {"href": f"{gateway}/browse.png", "type": "image/png", "roles": ["browse"]}}
    for path in paths:
        key = path.split(".", 1)[1].removesuffix(".nc")
        assets[key] = {"href": f"{gateway}/lp-prod-protected/{path}", "roles": ["data"]}
        assets[f"s3_{key}"] = {"href": f"{bucket}/{path}", "roles": ["data"]}
    assets["metadata"] = {"href": f"{gateway}/concepts/granule.xml", "roles": ["metadata"]}
    collection, granule, _ = paths[0].split("/")
    return stac_item(granule, collection.replace(".", "_"), assets, **details)


class StacApi(Service):
    """What CMR-STAC and DLR's service share. A subclass says how a search goes on to its next page."""

    root, conformance, most = "", CONFORMANCE, 100

    def __init__(self, items=()):
        super().__init__()
        self.items, self.items_sent = list(items), 0
        self.address = self.url + self.root

    def answer(self, request):
        found = re.fullmatch(
            rf"{self.root}(/search|/collections/([^/]+)(/items(?:/(.+))?)?)?/?", request.path
        )
        if not found or (found[2] and found[2] not in {item["collection"] for item in self.items}):
            return 404, {}, {"errors": ["Not found."]}
        head = {"stac_version": "1.0.0", "id": found[2] or "root", "description": "A stand-in."}
        if not found[1]:
            links = [
                {"rel": "search", "href": f"{self.address}/search", "method": m} for m in ("GET", "POST")
            ]
            return 200, {}, head | {"type": "Catalog", "conformsTo": self.conformance, "links": links}
        if found[4]:
            return 200, {}, next(item for item in self.items if item["id"] == found[4])
        if found[2] and not found[3]:
            links = [{"rel": "items", "href": f"{self.address}/collections/{found[2]}/items"}]
            return 200, {}, head | {"type": "Collection", "links": [*links, {"rel": "root", "href": "/stac"}]}
        asked = request.query | request.body | ({"collections": found[2]} if found[2] else {})
        if (refusal := self.refusal(request, asked)) is not None:
            return refusal, {}, {"errors": ["No."]}
        start, limit = int(asked.get("cursor", 0)), min(int(asked.get("limit", 10)), self.most)
        matches = [item for item in self.items if self.matches(item, asked)]
        rest = [self.next_link(request, asked, start + limit)] if start + limit < len(matches) else []
        self.items_sent += len(features := matches[start : start + limit])
        return 200, {}, {"type": "FeatureCollection", "features": features, "links": rest}

    def refusal(self, request, asked):
        return None

    def matches(self, item, asked):
        def listed(name):
            return asked[name].split(",") if isinstance(asked[name], str) else asked[name]

        west, south, east, north = map(float, listed("bbox")) if "bbox" in asked else (-180, -90, 180, 90)
        first, _, last = asked.get("datetime", "../..").partition("/")
        box, moment = item["bbox"], item["properties"]["datetime"][:19]
        return (
            ("collections" not in asked or item["collection"] in listed("collections"))
            and (box[0] <= east and west <= box[2] and box[1] <= north and south <= box[3])
            and (first == ".." or first[:19] <= moment)
            and (last == ".." or moment <= last[:19])
            and float(item["properties"].get("eo:cloud_cover", 0)) <= float(self.most_cloud(asked))
        )


class Cmr(StacApi):
    """Even a search by POST goes on by GET, with its query in brackets."""

    root, conformance = "/stac/LPCLOUD", [*CONFORMANCE, CONFORMANCE[1] + "#query"]
    BRACKETS = "query[eo:cloud_cover][lte]"

    def refusal(self, request, asked):
        """It passes a token on, and a lapsed one comes back as an outage. No box may cross the antimeridian."""
        if request.headers.get("Authorization", TOKEN).removeprefix("Bearer ") != TOKEN:
            return 503
        box = asked.get("bbox", "0,0,0,0")
        west, _, east, _ = map(float, box.split(",") if isinstance(box, str) else box)
        return 400 if west > east else None

    def most_cloud(self, asked):
        nested = asked["query"]["eo:cloud_cover"]["lte"] if isinstance(asked.get("query"), dict) else 100
        return asked.get(self.BRACKETS, nested)

    def next_link(self, request, asked, cursor):
        flat = {key: ",".join(map(str, v)) if isinstance(v, list) else v for key, v in asked.items()}
        flat |= {"cursor": cursor} | ({self.BRACKETS: self.most_cloud(asked)} if flat.pop("query", 0) else {})
        return {"rel": "next", "href": f"{self.url}{request.path}?{urlencode(flat)}"}


class Dlr(StacApi):
    """It filters by CQL2 and not by `query`, and a search by POST goes on by POST."""

    root, conformance, most = "/eoc/ogc/stac/v1", [*CONFORMANCE, CONFORMANCE[1] + "#filter"], 2

    def most_cloud(self, asked):
        return asked["filter"]["args"][1] if "filter" in asked else 100

    def next_link(self, request, asked, cursor):
        if request.method == "GET":
            return {
                "rel": "next",
                "href": f"{self.url}{request.path}?{urlencode(asked | {'cursor': cursor})}",
            }
        by_post = {"method": "POST", "body": {"cursor": cursor}, "merge": True}
        return {"rel": "next", "href": f"{self.url}{request.path}", **by_post}
