"""A real Chromium and a real Firefox, and what a reader does with a report in them."""

import base64
import contextlib
import io
import itertools
import json
import re
import shutil
import tempfile
import time
import zlib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.servers import serving

PATIENCE = 60
_QUIET = (
    *("--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
)
_FIREFOX = {
    # It can look up no host, so it reaches none.
    "network.dns.disabled": True,
    "network.trr.mode": 5,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    # The settings for automation would let local files share their storage, which a user's do not.
    "remote.prefs.recommended": False,
    "browser.aboutwelcome.enabled": False,
    "browser.preonboarding.enabled": False,
    "browser.startup.page": 0,
    "datareporting.policy.dataSubmissionEnabled": False,
    "browser.download.folderList": 2,
    "browser.download.alwaysOpenPanel": False,
}
_KEYS = {"ArrowDown": "\ue015", "ArrowUp": "\ue013", "Enter": "\ue007"}


def _program(*names):
    return next(filter(None, map(shutil.which, names)), None) or pytest.skip(f"{names[0]} is not on PATH")


@contextlib.contextmanager
def chromium():
    playwright = pytest.importorskip("playwright.sync_api")
    with playwright.sync_playwright() as driver:
        program = _program("chromium", "chromium-browser", "google-chrome")
        browser = driver.chromium.launch(executable_path=program, args=_QUIET)
        yield browser
        browser.close()


def eventually(ask):
    deadline = time.monotonic() + PATIENCE
    while not (answer := ask()):
        assert time.monotonic() < deadline, "it never came true"
        time.sleep(0.02)
    return answer


class Tab:
    """What is the same in both browsers."""

    def open(self, path=None):
        """Without a path, it reloads."""
        self.go(path and Path(path).as_uri())
        eventually(lambda: self.evaluate("document.querySelector('#pages output')?.value"))
        return self.settle()

    def settle(self):
        self.evaluate(
            "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(() => done(1))))"
        )
        return self

    def texts(self, selector):
        found = f"[...document.querySelectorAll({json.dumps(selector)})]"
        return self.evaluate(f"{found}.filter(one => one.checkVisibility()).map(one => one.innerText.trim())")

    def text(self, selector):
        return " ".join(self.texts(selector))

    def column(self, heading):
        return self.texts(f"tbody td:nth-child({self.texts('th').index(heading) + 1})")

    def middle(self, selector):
        return self.evaluate(f"""(one => {{
            one.scrollIntoView({{block: "center"}});
            const {{x, y, width, height}} = one.getBoundingClientRect();
            return [Math.round(x + width / 2), Math.round(y + height / 2)];
        }})(document.querySelector({json.dumps(selector)}))""")

    def click(self, selector):
        self.click_at(*self.middle(selector))
        return self.settle()

    def keys(self, *keys):
        self.raise_it()
        for key in keys:
            self.press(key)
        return self.settle()

    def canvas(self, selector="#map"):
        address = self.evaluate(f"document.querySelector('{selector}').toDataURL()")
        return np.asarray(Image.open(io.BytesIO(base64.b64decode(address.partition(",")[2]))))

    def save(self, path):
        """Download the reviews, and put them there."""
        self.raise_it()
        shutil.move(self.download(lambda: self.click("#save")), path)


class _ChromiumTab(Tab):
    def __init__(self, context, faults):
        self.page = page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error))
        self.evaluate = page.evaluate
        self.click_at = page.mouse.click
        self.press = page.keyboard.press
        self.raise_it = page.bring_to_front
        self.screenshot = page.screenshot

    def go(self, url):
        self.page.goto(url) if url else self.page.reload()

    def resize(self, width, height):
        self.page.set_viewport_size({"width": width, "height": height})

    def download(self, start):
        with self.page.expect_download() as download:
            start()
        assert download.value.suggested_filename == "reviews.csv"
        return download.value.path()


class _FirefoxTab(Tab):
    """Over WebDriver BiDi, which Firefox speaks without a driver."""

    def __init__(self, send, downloads):
        self._context = send("browsingContext.create", type="tab")["context"]
        self._send = send
        self._downloads = downloads
        self.resize(1400, 900)

    def _tell(self, method, **parameters):
        return self._send(method, context=self._context, **parameters)

    def go(self, url):
        self._tell(f"browsingContext.{'navigate' if url else 'reload'}", url=url, wait="complete")

    def evaluate(self, code):
        code = f"(async () => JSON.stringify((await ({code})) ?? null))()"
        answer = self._send(
            "script.evaluate", expression=code, target={"context": self._context}, awaitPromise=True
        )
        assert answer["type"] == "success", answer["exceptionDetails"]["text"]
        return json.loads(answer["result"]["value"])

    def _act(self, device, *actions):
        self._tell("input.performActions", actions=[{"type": device, "id": device, "actions": actions}])

    def click_at(self, x, y):
        presses = ({"type": kind, "button": 0} for kind in ("pointerDown", "pointerUp"))
        self._act("pointer", {"type": "pointerMove", "x": x, "y": y}, *presses)

    def press(self, key):
        self._act("key", *({"type": kind, "value": _KEYS.get(key, key)} for kind in ("keyDown", "keyUp")))

    def resize(self, width, height):
        self._tell("browsingContext.setViewport", viewport={"width": width, "height": height})

    def raise_it(self):
        self._tell("browsingContext.activate")

    def screenshot(self):
        return base64.b64decode(self._tell("browsingContext.captureScreenshot")["data"])

    def download(self, start):
        file = self._downloads / "reviews.csv"
        start()
        eventually(lambda: file.exists() and file.read_bytes().endswith(b"\r\n"))
        return file


@contextlib.contextmanager
def _firefox(faults):
    websocket = pytest.importorskip("websocket")
    program = _program("firefox-esr", "firefox")
    numbers = itertools.count()

    def send(method, **parameters):
        socket.send(json.dumps({"id": (number := next(numbers)), "method": method, "params": parameters}))
        while (message := json.loads(socket.recv())).get("id") != number:
            if message.get("params", {}).get("type") == "javascript":
                faults.append(message["params"]["text"])
        assert message["type"] == "success", message
        return message["result"]

    def connect():
        with contextlib.suppress(websocket.WebSocketException):
            return websocket.create_connection(
                f"ws://127.0.0.1:{port}/session", PATIENCE, suppress_origin=True
            )

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        settings = (_FIREFOX | {"browser.download.dir": profile}).items()
        Path(profile, "user.js").write_text(
            "".join(f"user_pref({json.dumps(own)[1:-1]});\n" for own in settings)
        )
        command = [program, "--headless", "--no-remote", "--profile", profile, "--remote-debugging-port"]
        with (
            serving(lambda port: [*command, str(port)]) as (_, port),
            contextlib.closing(eventually(connect)) as socket,
        ):
            send("session.new", capabilities={})
            send("session.subscribe", events=["log.entryAdded"])
            yield lambda: _FirefoxTab(send, Path(profile))


@contextlib.contextmanager
def tabs_in(browser):
    """Gives a function that makes a tab. No script may fail in any."""
    faults = []
    if browser == "firefox":
        with _firefox(faults) as new_tab:
            yield new_tab
    else:
        with chromium() as launched:
            context = launched.new_context(offline=True, viewport={"width": 1400, "height": 900})
            yield lambda: _ChromiumTab(context, faults)
    assert not faults


def data_in(page):
    """What a report's script is given, with its lists by title."""
    data = json.loads(re.search(r'id="data">(.*?)</script>', Path(page).read_text("utf-8"))[1])
    return data | {"lists": {own["title"]: own["rows"] for own in data["lists"]}}


def cells_in(page, title, column):
    return [row["cells"].get(column) for row in data_in(page)["lists"][title]]


def _integers(data, size, start, end):
    halves = np.frombuffer(zlib.decompress(base64.b64decode(data["arrays"])), np.uint8).reshape(2, -1)
    return np.frombuffer(halves.T.tobytes()[start:end], f"<u{size}").cumsum(dtype=f"u{size}")


def curve_in(data, place):
    levels = _integers(data, *place[:3])
    return np.where(levels, place[3] + (levels - 1.0) * place[4], np.nan)


def pixels_in(data, row):
    runs = _integers(data, *row["runs"]).reshape(3, -1).T.tolist()
    return {(y, x + at) for y, x, length in runs for at in range(length)}
