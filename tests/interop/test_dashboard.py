"""The dashboard in Chromium. Each run leaves a screenshot in its temporary folder."""

import functools
import http.server
import json
import re
import threading

import pytest
from chromium import chromium
from conftest import PATIENCE, Server, eventually, example, run, running
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

ADMIN = "http://127.0.0.1:8081"
MARKUP = "<img src=x onerror=window.ran=1><b>bold</b>"
SENDER = "[[gcm.senders]]\nid = 123\napi_key = 'key'\n"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("chromium")) as tab:
        yield tab


@pytest.fixture
def tab(browser):
    browser.open("about:blank")
    browser.events.clear()
    browser.resize(1280, 900)
    return browser


@pytest.fixture
def server(tmp_path, request):
    """Its parameter is further settings."""
    server = Server(tmp_path, Server.url, SENDER + getattr(request, "param", ""))
    yield server
    server.kill()


@pytest.fixture
def device(server):
    """A channel's socket, its id, and the registration id of an app with markup for a name."""
    register = {"messageType": "register", "sender": "123", "category": MARKUP}
    with connect("ws://127.0.0.1:8080", proxy=None) as socket:
        answers = []
        for text in ["HELO:v1:600", "AUTH:", f"OUT:GCM:1:{json.dumps(register)}"]:
            socket.send(text)
            answers.append(socket.recv(PATIENCE))
        yield (
            socket,
            answers[1].split(":")[2],
            json.loads(answers[2].removeprefix("INC:GCM:"))["registration_id"],
        )


def figure(tab, pattern):
    found = re.search(pattern, tab.text("#tiles"))
    return float(found[1].replace(",", "")) if found else 0


def test_it_shows_live_figures_under_load_and_looks_a_device_up(server, device, tab):
    socket, device_id, registration = device
    message = json.dumps({"to": registration, "data": {"text": MARKUP}})
    headers = ["-H", "Authorization: key=key", "-H", "Content-Type: application/json"]
    run("curl", "-fsS", *headers, "-d", message, f"{server.url}/gcm/send")
    load = f"rouse-loadtest push --target {server.url} --devices 200 --rate 100 --duration 60s"
    with running(server.folder, "load", *load.split()):
        tab.open(ADMIN)
        eventually("the fleet shows", lambda: figure(tab, r"Devices\s+([\d,]+)") == 201)
        eventually("there is a rate", lambda: figure(tab, r"Delivered\s+([\d.]+)/s") > 10)
        eventually("there is a latency", lambda: figure(tab, r"p99\s+([\d.]+) ") > 0)
        before = figure(tab, r"([\d,]+) in all")
        eventually("the figures move", lambda: figure(tab, r"([\d,]+) in all") > before)
        assert tab.text("#status") == "ready"
        assert (
            tab.script("[...document.querySelectorAll('.plot')].map((p) => !!p.querySelector('.trace'))")
            == [True] * 6
        )

        tab.enter("#clue", registration)
        tab.await_text("#device", "not acknowledged")
        tab.screenshot(server.folder / "dashboard.png")
    assert tab.text("#device").count(MARKUP) == 2
    assert tab.script("[window.ran ?? 0, document.querySelectorAll('#device :is(img, b)').length]") == [0, 0]
    assert tab.script("location.href") == f"{ADMIN}/#{device_id}"
    tab.resize(360, 700)
    assert tab.script("document.documentElement.scrollWidth") <= 360

    tab.press("Disconnect")
    with pytest.raises(ConnectionClosed, match="an operator"):
        list(iter(lambda: socket.recv(PATIENCE), None))
    tab.await_text("#device", "Disconnected.")
    tab.press("Forget…")
    tab.await_text("#device", "has forgotten this device")
    assert len(tab.heard("Page.javascriptDialogOpening")) == 1
    assert tab.heard("Runtime.exceptionThrown") == tab.heard("Log.entryAdded") == []
    assert all(sent["request"]["url"].startswith(ADMIN) for sent in tab.heard("Network.requestWillBeSent"))

    server.kill()
    tab.await_text("#status", "does not answer")
    server.start()
    tab.await_text("#status", "ready")
    assert not re.search(r"-\d|NaN", tab.text("#overview"))


@pytest.mark.parametrize("server", ["[admin]\ntoken = 'open-sesame'"], indirect=True)
def test_it_asks_for_the_token_and_keeps_it_out_of_urls(device, tab):
    _, device_id, _ = device
    tab.open(f"{ADMIN}/#{device_id}")
    tab.await_text("#gate", "admin.token")
    tab.enter("#token", "wrong")
    tab.await_text("#gate", "refused")
    assert tab.text("#main") == ""
    tab.enter("#token", "open-sesame")
    tab.await_text("#device", "connected")
    tab.open(ADMIN)
    tab.await_text("#tiles", "Devices")
    assert not any("sesame" in sent["request"]["url"] for sent in tab.heard("Network.requestWillBeSent"))


ATTEMPTS = """(async () => {{
    document.body.innerHTML = `<iframe name=frame></iframe><form method=POST action={url} target=frame>`;
    const [frame, form] = document.body.children;
    await new Promise((loaded) => ((frame.onload = loaded), form.submit()));
    await new Promise((loaded) => ((frame.onload = loaded), (frame.src = "{admin}")));
    await fetch("{url}", {{ method: "POST", mode: "no-cors" }}).catch(() => {{}});
    return fetch("{url}", {{ method: "POST" }}).then((response) => response.status, () => "blocked");
}})()"""


def test_a_page_of_another_origin_cannot_disconnect_a_device(server, device, tab):
    _, device_id, _ = device
    path = f"/api/devices/{device_id}/disconnect"
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=server.folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 8000), handler) as pages:
        threading.Thread(target=pages.serve_forever, daemon=True).start()
        for site in ["site.example", "127.0.0.1"]:
            tab.open(f"http://{site}:8000")
            assert tab.script(ATTEMPTS.format(url=ADMIN + path, admin=ADMIN)) == "blocked"
        pages.shutdown()
    assert any("frame-ancestors" in logged["entry"]["text"] for logged in tab.heard("Log.entryAdded"))
    # Only the wire shows that the server, and not just the browser, refused.
    assert 403 in [answer["statusCode"] for answer in tab.heard("Network.responseReceivedExtraInfo")]

    # A rebound name is the same origin, in the browser's eyes.
    disconnect = f"fetch('{path}', {{ method: 'POST' }}).then((response) => response.status)"
    tab.open("http://rebound.example:8081")
    assert tab.script(disconnect) == 403
    assert server.metric("devices_connected") == 1

    tab.open(ADMIN)
    assert tab.script(disconnect) == 204


def test_the_manuals_look_up_works(device):
    _, device_id, registration = device
    printed = run("sh", "-ec", f"url={registration}\n" + example("docs/observing.md", "/api/lookup"))
    assert json.loads(printed)["id"] == device_id
