"""The dashboard in Chromium, and once in Firefox. Each run leaves a screenshot in its temporary folder."""

import contextlib
import functools
import http.server
import json
import os
import re
import signal
import threading

import pytest
from conftest import ADMIN, PATIENCE, Server, eventually, example, run, running
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

MARKUP = "<img src=x onerror=window.ran=1><b>bold</b>"
SENDER = "[[gcm.senders]]\nid = 123\napi_key = 'key'\n"
NETID = "a_network_with_a_name_this_big"
NETWORK = f"[[wakeup.networks]]\nnetid = '{NETID}'\nranges = ['127.0.0.0/8']"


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


@contextlib.contextmanager
def subscriber(server, token=None):
    """A connected device's token, and the notify URL that all such devices share."""
    token = token or run("curl", "-fsS", f"{server.url}/token")
    key = run("sh", "-ec", "openssl pkey -in key.pem -pubout | base64 -w0", cwd=server.folder)
    frames = {"registerUA": {"uatoken": token}, "registerWA": {"watoken": "all", "pbkbase64": key}}
    with connect("ws://127.0.0.1:8080", proxy=None) as socket:
        for kind, data in frames.items():
            socket.send(json.dumps({"messageType": kind, "data": data}))
            answer = json.loads(socket.recv(PATIENCE))
        yield token, answer["url"]


def send(server, url, text):
    run(os.environ["ROUSE"], "send", "--key", server.folder / "key.pem", url, text)


def open_report(tab, clue):
    tab.open(ADMIN)
    tab.await_text("#tiles", "Devices")
    tab.enter("#clue", clue)
    tab.await_text("#device", "Presence")


def await_readings(tab, count):
    def readings():
        return tab.script("performance.getEntriesByName(new URL('api/stats', location).href).length")

    wanted = readings() + count
    eventually(f"the figures have been read {count} times more", lambda: readings() >= wanted)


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


def test_a_report_refreshes_shows_its_age_and_outlasts_an_outage(server, tab):
    with subscriber(server) as (_, url):
        open_report(tab, url)
        send(server, url, "first")
        tab.await_text("#device", "first")
    tab.await_text("#device", "away")
    assert re.search(r"Read \d+ s ago", tab.text("#device"))
    assert re.search(r"Last seen\s+within the last \d+ s .*lags by up to 34 h", tab.text("#device"))

    server.kill()
    tab.await_text("#device", "Out of date")
    tab.press("Refresh")
    tab.press("Forget…")
    tab.await_text("#device", "Nothing was forgotten")
    assert "was away" in tab.text("#device")
    assert "first" in tab.text("#device")
    assert tab.heard("Page.javascriptDialogOpening") == []
    server.start()
    send(server, url, "second")
    tab.await_text("#device", "second")
    assert "Out of date" not in tab.text("#device")


def test_firefox_keeps_the_report_current_and_the_focus_in_place(server, firefox):
    def await_text(element, text):
        eventually(f"#{element} shows {text!r}", lambda: text in firefox.text(element))

    with subscriber(server) as (_, url):
        firefox.driver.navigate(ADMIN)
        await_text("tiles", "Devices")
        firefox.enter("#clue", url)
        await_text("device", "Presence")
        firefox.evaluate("document.querySelector('.plot svg').focus()")
        send(server, url, "news")
        await_text("device", "news")
    assert firefox.evaluate("return document.activeElement.ariaLabel") == "Connections"
    server.kill()
    await_text("device", "Out of date")


def test_figures_are_marked_out_of_date_while_the_server_hangs(server, tab):
    tab.open(ADMIN)
    tab.await_text("#tiles", "0/s")
    server.process.send_signal(signal.SIGSTOP)
    # This is said while the request is still out, before it times out.
    tab.await_text("#status", "has not answered yet")
    assert not re.search(r"\bnow\b|, up \d", tab.text("#plots") + tab.text("#about"))
    eventually("they age", lambda: re.search(r"read ([7-9]|\d\d) s ago", tab.text("#overview")))
    tab.script(
        """window.rates = [];
        new MutationObserver(() => rates.push(tiles.querySelectorAll("strong")[2].textContent))
            .observe(tiles, { subtree: true, childList: true, characterData: true })"""
    )
    server.process.send_signal(signal.SIGCONT)
    eventually("there is a rate again", lambda: "0/s" in tab.script("rates"))
    assert tab.script("rates[0]") == "–/s", "a mean over the gap is not a current rate"
    assert "Out of date" not in tab.text("#overview")


@pytest.mark.parametrize("server", ["[limits]\ndisk_reserve = '1000TiB'"], indirect=True)
def test_a_store_that_is_full_says_so(server, tab):
    tab.open(ADMIN)
    tab.await_text("#status", "degraded: refusing new mail and subscriptions")
    tab.await_text("#overview", "The store is")
    assert re.search(r"The store is\s*full", tab.text("#overview"))


# Holds the answers to look-ups that are made while `window.hold` is set, until `release()`.
HOLD = """{
    const [real, held] = [fetch, []];
    window.release = () => Promise.all(held.splice(0).map((go) => go()));
    window.held = held;
    window.fetch = async (path, options) => {
        const holds = window.hold && path.includes("lookup");
        const response = await real(path, options);
        if (holds) await new Promise((go) => held.push(go));
        return response;
    };
}"""


def test_forget_counts_the_mail_again_and_says_that_the_device_may_return(server, tab):
    with subscriber(server) as (token, url):
        open_report(tab, url)
        tab.script(HOLD + "window.hold = true")
        for text in "abc":
            send(server, url, text)
        tab.script("window.hold = false")
        tab.press("Forget…")
        tab.await_text("#device", "Forgotten.")
    [dialog] = tab.heard("Page.javascriptDialogOpening")
    assert "Waiting messages: 3" in dialog["message"]
    assert "may return" in dialog["message"]
    assert "may return" in tab.text("#device")
    with subscriber(server, token):
        tab.await_text("#device", "No mail is waiting")
        assert "404" not in tab.text("#device")


def test_a_late_answer_does_not_replace_a_newer_one(server, tab):
    with subscriber(server) as (_, url):
        open_report(tab, url)
        tab.script(HOLD + "window.hold = true")
        eventually("an answer is held", lambda: tab.script("held.length"))
    tab.script("window.hold = false")
    eventually("it is away", lambda: tab.press("Refresh") or "Last seen" in tab.text("#device"))
    tab.script("window.hold = true; release()")
    await_readings(tab, 2)
    assert "Last seen" in tab.text("#device")


def test_each_device_of_a_shared_url_can_be_opened_from_the_list(server, tab):
    with subscriber(server), subscriber(server) as (_, url):
        open_report(tab, url)
        ids = tab.text(".sharers").split()
        tab.tab_to(ids[1])
        tab.key("Enter")
        tab.await_text("#device h2", ids[1])
        await_readings(tab, 3)
        assert (tab.text("#device h2"), tab.text(".sharers").split(), tab.focused()) == (ids[1], ids, ids[1])
        assert "this one" in tab.text("#device")
        tab.script("history.back()")
        tab.await_text("#device h2", ids[0])


def test_the_keyboard_reaches_everything_and_keeps_its_place(server, tab):
    with subscriber(server) as (_, url):
        open_report(tab, url)
        for button in ["Refresh", "Disconnect"]:
            tab.tab_to(button)
            tab.key("Enter")
            await_readings(tab, 2)
            assert tab.focused() == button
        tab.await_text("#device", "Disconnected.")
    tab.tab_to("Close")
    tab.key("Enter")
    assert (tab.text("#device"), tab.script("document.activeElement.id")) == ("", "clue")

    tab.tab_to("Connections")
    tab.await_text(".plot", "notify 0")
    tab.key("Home")
    await_readings(tab, 1)
    assert re.search(r"Connections at \d.*notify 1", tab.text(".plot"), re.DOTALL)
    tab.key("End")
    assert "notify 0" in tab.text(".plot")

    tab.tab_to("Each shard")
    tab.key("Enter")
    await_readings(tab, 1)
    assert re.search(r"Delivered/s\s+Queued\s+0\s+0\s", tab.text("#panels"))


def test_a_selected_figure_stays_selected_and_current(server, tab):
    tab.open(ADMIN)
    tab.await_text("#tiles", "Devices")
    tab.script("""{
        const figure = document.querySelector("#tiles strong").firstChild;
        getSelection().setBaseAndExtent(figure, 0, figure, figure.length);
    }""")
    with subscriber(server):
        eventually("the device is counted", lambda: figure(tab, r"Devices\s+(\d+)") == 1)
        assert tab.script("String(getSelection())") == "1"


@pytest.mark.parametrize("server", [NETWORK], indirect=True)
def test_every_column_is_in_sight_at_any_width_and_a_plot_takes_a_tap(server, tab):
    with subscriber(server) as (_, url):
        send(server, url, "word" * 1000)
        open_report(tab, url)
        assert NETID in tab.text("#networks")
        for width in [1280, 1180, 1024, 700, 320]:
            tab.resize(width, 800)
            assert tab.clipped() == [], width
            assert tab.script("document.documentElement.scrollWidth") <= width
    tab.key("Escape")
    await_readings(tab, 2)
    box = tab.script("document.querySelector('.plot svg').getBoundingClientRect().toJSON()")
    tab.tap(box["left"] + 60, box["top"] + 40)
    await_readings(tab, 1)
    assert re.search(r"Connections at \d.*notify 1", tab.text(".plot"), re.DOTALL)


@pytest.mark.parametrize("server", [NETWORK], indirect=True)
def test_the_wake_up_figures_are_named_for_what_they_count(server, tab):
    tab.open(ADMIN)
    tab.await_text("#plots", "signed in")
    assert "woken" not in tab.text("#overview")
    assert "wake-ups sent" in tab.text("#plots")
    assert "even if its device has come back" in tab.text("#networks")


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
