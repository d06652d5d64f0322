"""Tokens, logins and temporary keys, in any command: that they work, and where they go."""

import http.client
import os
import pickle
import re
import time
from urllib.parse import urlsplit

import pytest
import xarray as xr

import ecflow
from ecflow.errors import AccessRefused
from ecflow.readers import File
from ecflow.storage import credentials
from ecflow.storage.temporary_keys import key_source
from tests.archives.stand_ins import LOGIN, PASSWORD, TOKEN, Files, Service, page, redirect
from tests.readers.products import envi, random_cube

CUBE = random_cube((60, 50, 16))


@pytest.fixture
def scene(gateway):
    """Its address at the gateway, and what it holds."""
    return f"{gateway.url}/flight.hdr", ecflow.open_scene(envi(gateway.files.folder / "flight", CUBE))


def with_netrc(monkeypatch, folder, text):
    (folder / "netrc").write_text(text)
    monkeypatch.setenv("NETRC", str(folder / "netrc"))


def test_a_token_opens_a_scene_and_stays_at_the_gateway(gateway, scene, cli, tmp_path, monkeypatch):
    with_netrc(monkeypatch, tmp_path, f"machine 127.0.0.1 login {LOGIN} password {PASSWORD}")
    xr.testing.assert_equal(ecflow.open_scene(scene[0]), scene[1])
    assert "60 rows" in cli("info", scene[0]).out
    assert cli("detect", scene[0], "--detectors", "rx", "-o", tmp_path / "s.zarr").status == 0
    assert gateway.files.requests and not gateway.files.saw(TOKEN) and not gateway.saw("Basic")
    assert not any(TOKEN.encode() in file.read_bytes() for file in tmp_path.rglob("*") if file.is_file())


def test_netrc_signs_in_once_and_its_default_entry_goes_nowhere(gateway, scene, tmp_path, monkeypatch):
    monkeypatch.delenv("EARTHDATA_TOKEN")
    entry = f"machine 127.0.0.3 login {LOGIN} password {PASSWORD}\ndefault login anyone password anything\n"
    with_netrc(monkeypatch, tmp_path, entry)
    # Older fsspec gives each thread a session of its own.
    xr.testing.assert_equal(ecflow.open_scene(scene[0]).compute(scheduler="sync"), scene[1])
    assert len(gateway.login.requests) == 1
    assert not gateway.saw("Basic") and not gateway.files.saw("Basic")


@pytest.mark.parametrize(
    ("token", "netrc", "words"),
    [
        ("", "", "login page at 127.0.0.3. It needs credentials"),
        ("a-lapsed-token", "", "login page at 127.0.0.3. The credentials were refused, or have lapsed"),
        (
            "",
            "machine 127.0.0.3 login someone password a-lapsed-word",
            "401 Unauthorized. The credentials were",
        ),
        ("", "machine 127.0.0.3 a-lapsed-word", "Each entry should be"),
        ("a-lapsed\ntoken", "", "line break"),
    ],
)
def test_a_refusal_is_named(gateway, scene, cli, tmp_path, monkeypatch, token, netrc, words):
    monkeypatch.setenv("EARTHDATA_TOKEN", token)
    with_netrc(monkeypatch, tmp_path, netrc)
    run = cli("info", scene[0])
    assert (run.status, words in run.err, "a-lapsed" in run.err) == (2, True, False), run.err
    assert not gateway.login.saw("a-lapsed-token")


def test_terms_that_are_not_accepted_are_named(gateway, scene):
    answer = {
        "error_description": "EULA Acceptance Failure",
        "resolution_url": f"{gateway.login.url}/approve",
    }
    gateway.before = lambda request: request.method == "GET" and (403, {}, answer)
    with pytest.raises(AccessRefused, match="accepts the archive's terms"):
        ecflow.open_scene(scene[0])


@pytest.mark.parametrize(
    ("url", "is_meant"),
    [
        ("https://data.lpdaac.earthdatacloud.nasa.gov/a.nc", True),
        ("https://CMR.earthdata.nasa.gov:443/search", True),
        ("https://cmr.earthdata.nasa.gov/stac/LPCLOUD", False),
        ("http://data.lpdaac.earthdatacloud.nasa.gov/a.nc", False),
        ("https://earthdatacloud.nasa.gov.example/a.nc", False),
        ("https://a.example/x.earthdatacloud.nasa.gov", False),
        ("https://x.earthdata.nasa.gov@a.example/", False),
    ],
)
def test_which_hosts_are_earthdatas(url, is_meant):
    """Only the text is looked at: nothing is asked of these hosts."""
    assert bool(credentials.Earthdata(TOKEN).header(url)) == is_meant


@pytest.mark.parametrize("nested", [False, True])
def test_given_headers_do_not_follow_a_redirect(gateway, scene, nested):
    headers = {"headers": {"X-Api-Key": "a-key-of-mine", "Cookie": "session=a-cookie-of-mine"}}
    with Service() as front, Files(gateway.files.folder) as elsewhere:
        front.answer = lambda request: redirect(307, elsewhere.url + request.path)
        opened = ecflow.open_scene(
            f"{front.url}/flight.hdr", storage_options={"client_kwargs": headers} if nested else headers
        )
        xr.testing.assert_equal(opened, scene[1])
    assert front.saw("a-key-of-mine") and front.saw("a-cookie-of-mine")
    assert not elsewhere.saw("of-mine") and not front.saw(TOKEN) and not elsewhere.saw(TOKEN)


def test_a_signed_url_is_reused_until_it_lapses(gateway):
    (gateway.files.folder / "a").write_bytes(content := os.urandom(1000))
    file = File(f"{gateway.url}/a")
    assert [file.read(start, 10) for start in (0, 500)] == [content[:10], content[500:510]]
    assert [request.method for request in gateway.requests] == ["HEAD", "GET"]
    gateway.files.signatures.clear()
    assert (file.read(990, 50), len(gateway.requests)) == (content[990:], 3)


def test_forbidden_means_absent_only_of_a_file_that_was_guessed(gateway, scene):
    folder = gateway.files.folder
    gateway.before = lambda request: not (folder / request.path[1:]).exists() and page(403)
    xr.testing.assert_equal(ecflow.open_scene(scene[0]), scene[1])
    with pytest.raises(AccessRefused, match="403"):
        ecflow.open_scene(f"{gateway.url}/other.hdr")


class KeyChecker(Service):
    """Before moto, which takes any key: only the newest of the gateway's is good, as if the others had lapsed."""

    def __init__(self, endpoint, gateway):
        super().__init__()
        self.endpoint, self.gateway, self.refused = urlsplit(endpoint).netloc, gateway, 0

    def answer(self, request):
        if [re.search(r"Credential=(\w+)", request.headers["Authorization"])[1]] != self.gateway.keys[-1:]:
            self.refused += 1
            return (
                400,
                {},
                b"<Error><Code>ExpiredToken</Code><Message>The token has expired.</Message></Error>",
            )
        connection = http.client.HTTPConnection(self.endpoint)
        connection.request(request.method, request.target, headers=dict(request.headers))
        with connection.getresponse() as answer:
            kept = {
                key: v
                for key, v in answer.getheaders()
                if key.lower() not in ("connection", "server", "date")
            }
            return answer.status, kept, answer.read()


@pytest.mark.slow
def test_temporary_keys_are_renewed_before_they_lapse_and_after(gateway, scene, bucket):
    bucket.fs.put(f"{gateway.files.folder}/", f"{bucket.url}/", recursive=True)
    url = f"{bucket.url}/flight.hdr"
    with KeyChecker(bucket.options["endpoint_url"], gateway) as s3:
        options = {"endpoint_url": s3.url, "credentials_url": f"{gateway.url}/s3credentials"}
        opened = ecflow.open_scene(url, storage_options=options)
        assert (len(gateway.keys), s3.refused) == (1, 0)

        gateway.keys.append("revokes the one before")
        gateway.key_seconds = 0.4
        xr.testing.assert_equal(opened.compute(scheduler="sync"), scene[1])
        assert s3.refused

        s3.refused, count = 0, len(gateway.keys)
        while len(gateway.keys) == count:
            assert File(url, options).is_file
        assert not s3.refused and not s3.saw(TOKEN)

        lapsed = {"endpoint_url": s3.url, "key": "TEMPORARYold", "secret": "of-an-hour-ago"}
        with pytest.raises(AccessRefused, match="have lapsed") as caught:
            ecflow.open_scene(url, storage_options=lapsed)
        assert caught.value.is_certain


@pytest.mark.slow
def test_a_zarr_store_that_stays_open_or_travels_gets_new_keys(gateway, scene, bucket, tmp_path):
    scene[1][["cube"]].drop_attrs().to_zarr(tmp_path / "cube.zarr", zarr_format=2)
    bucket.fs.put(str(tmp_path / "cube.zarr"), f"{bucket.url}/cube.zarr", recursive=True)
    gateway.key_seconds = 2
    options = {
        "endpoint_url": bucket.options["endpoint_url"],
        "credentials_url": f"{gateway.url}/s3credentials",
    }
    cube = ecflow.open_scene(f"{bucket.url}/cube.zarr", storage_options=options)["cube"]
    assert not any(key.encode() in pickle.dumps(cube) for key in gateway.keys)
    count = len(gateway.keys)
    time.sleep(1.1)
    for copy in (cube, pickle.loads(pickle.dumps(cube))):
        assert (copy.values == scene[1]["cube"].values).all()
        assert len(gateway.keys) > count


def test_only_a_known_bucket_with_no_setup_of_its_own_gets_nasas_keys(monkeypatch):
    """Only the address is looked up: nothing is asked of it."""
    known = "s3://lp-prod-protected/a.nc"
    assert key_source(known, {}) is None
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    assert key_source(known, {})["url"].endswith("/s3credentials")
    assert key_source(known, {"key": "mine"}) is key_source("s3://other/a", {}) is None
