"""Fleets, the list of devices and bans on the dashboard, in Chromium."""

import contextlib
import json
import re
from urllib.parse import quote

import pytest
from conftest import ADMIN, PATIENCE, Server, admin, eventually, run
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

KEY = "a-key-for-the-terminals"
LONG_FLEET = "f" * 64
SETTINGS = f"""
[[gcm.senders]]
id = 123
api_key = "key"

[[fleets]]
name = "terminals"
keys = ["{KEY}"]

[[fleets]]
name = "kiosks"
max_devices = 2
max_stored = "1KiB"
max_rate = 5000

[[fleets]]
name = "{LONG_FLEET}"
"""

MARKUP = "<img src=x onerror=window.ran=1><b>&fleet=\"#?/+%41'"
# It closes an isolate that the page may have opened, and would then read as "T-1001".
REVERSED = "T-\u2069\u202e1001"
LONGEST = "W" * 255


@pytest.fixture
def server(tmp_path, request):
    server = Server(tmp_path, Server.url, getattr(request, "param", SETTINGS))
    yield server
    server.kill()


@contextlib.contextmanager
def channel(key, credential=""):
    """A signed-in channel's socket, its device's id, and its credential."""
    with connect(
        f"ws://127.0.0.1:8080/e/{quote(key)}" if key else "ws://127.0.0.1:8080", proxy=None
    ) as socket:
        for text in ["HELO:v1:600", f"AUTH:{credential}"]:
            socket.send(text)
            answer = socket.recv(PATIENCE)
        credential = credential or answer.removeprefix("AUTH:NEW:")
        yield socket, credential.split(":")[0], credential


def named(fleet, name):
    return channel(admin("POST", f"fleets/{fleet}/codes", {"name": name})["code"])


def leave(device):
    """Enrols a device, which then goes away. Gives its id."""
    with device as (_, device_id, _):
        return device_id


def rows(tab, table):
    cells = "[...row.cells].map((cell) => cell.textContent)"
    return tab.script(f"[...document.querySelectorAll('{table} tbody tr')].map((row) => {cells})")


def listed(tab):
    return [row[0] for row in rows(tab, "#list")]


def await_listed(tab, devices):
    eventually(f"the list is {devices}", lambda: sorted(listed(tab)) == sorted(devices))


def test_fleets_show_their_devices_and_mark_their_quotas(server, tab):
    leave(named("kiosks", "away"))
    with named("kiosks", "here") as (socket, _, _):
        socket.send(
            "OUT:GCM:1:" + json.dumps({"messageType": "register", "sender": "123", "category": "app"})
        )
        socket.recv(PATIENCE)
        message = json.dumps({"to": "/devices/here", "data": {"text": "x" * 850}})
        headers = ["-H", "Authorization: key=key", "-H", "Content-Type: application/json"]
        run("curl", "-fsS", *headers, "-d", message, f"{server.url}/gcm/send")
        tab.open(ADMIN)
        expected = r"kiosks\|2 of 2 at quota\|1\|0\|1\|0\|\d+ B of 1 KiB near quota\|5,000/s"
        eventually(
            "the kiosks are counted",
            lambda: any(re.fullmatch(expected, "|".join(row)) for row in rows(tab, "#fleets")),
        )
    assert ["terminals", "0", "0", "0", "0", "0", "0 B", "none"] in rows(tab, "#fleets")
    assert "Anonymous devices may sign in" in tab.text("#fleets")
    server.kill()
    tab.await_text("#fleets", "Out of date")
    tab.await_text("#list", "Out of date")


def test_devices_are_searched_by_name_and_filtered_by_fleet_and_presence(server, tab):
    leave(named("terminals", "T-1"))
    kiosk = leave(named("kiosks", "T-1"))
    with named("terminals", "T-2"), channel(KEY) as (_, unnamed, _):
        tab.open(ADMIN)
        await_listed(tab, ["T-1", "T-1", "T-2", unnamed])
        tab.press("terminals")
        await_listed(tab, ["T-1", "T-2", unnamed])
        tab.call("Input.insertText", text="T-")
        await_listed(tab, ["T-1", "T-2"])
        tab.choose("#list-presence", "connected")
        await_listed(tab, ["T-2"])
        tab.choose("#list-fleet", "kiosks")
        tab.await_text("#list", "No device matches.")

    tab.enter("#clue", "T-1")
    tab.await_text("#device", "Several fleets have a device of that name")
    await_listed(tab, ["T-1", "T-1"])
    tab.script(f"document.querySelector('#list a[href=\"#{kiosk}\"]').click()")
    eventually("the kiosk is shown", lambda: re.search(r"Fleet\s+kiosks", tab.text("#device")))
    tab.enter("#clue", "T-2")
    tab.await_text("#device h2", "T-2")


# Has every page of the server's be short, and follow an empty one.
SPARSE = """{
    const real = fetch;
    window.fetch = async (path, options) => {
        if (!path.startsWith("api/devices?")) return real(path, options);
        const query = new URLSearchParams(path.split("?")[1]);
        const after = query.get("after") ?? "";
        if (!after.startsWith("again ")) return Response.json({ devices: [], next: `again ${after}` });
        query.set("after", after.slice("again ".length));
        query.set("limit", Math.min(query.get("limit"), 20));
        return real(`api/devices?${query}`, options);
    };
}"""


def test_paging_lists_each_device_once_though_the_servers_pages_are_short_or_empty(server, tab):
    devices = [leave(channel(KEY)) for _ in range(53)]
    tab.open(ADMIN)
    tab.await_text("#list", "Page 1: 50 devices")
    tab.script(SPARSE)
    tab.press("Next")
    tab.await_text("#list", "Page 2: 3 devices")
    last = listed(tab)
    assert tab.script("document.getElementById('list-next').ariaDisabled") == "true"
    tab.press("Previous")
    tab.await_text("#list", "Page 1: 50 devices")
    assert sorted(listed(tab) + last) == sorted(devices)


def test_the_keyboard_opens_a_device_bans_it_once_confirmed_and_lifts_the_ban(server, tab):
    with named("terminals", REVERSED) as (socket, device_id, credential):
        tab.open(ADMIN)
        await_listed(tab, [REVERSED])
        tab.tab_to(REVERSED)
        tab.key("Enter")
        tab.await_text("#device", device_id)
        assert (tab.focused(), tab.script("location.hash")) == ("Device", f"#{device_id}")

        tab.tab_to("Ban…")
        with tab.declining():
            tab.key("Enter")
            eventually("it has settled", lambda: tab.script("ban.ariaDisabled") == "false")
        [dialog] = tab.heard("Page.javascriptDialogOpening")
        assert "T-[U+2069][U+202E]1001" in dialog["message"]
        assert not admin("GET", f"devices/{device_id}")["banned"]

        tab.key("Enter")
        tab.await_text("#device-title", "banned")
        with pytest.raises(ConnectionClosed, match="4403"):
            socket.recv(PATIENCE)
    tab.await_text("#list-table", "banned")
    eventually("it has settled", lambda: tab.script("ban.ariaDisabled") == "false")
    assert tab.focused() == "Lift ban"
    tab.key("Enter")
    tab.await_text("#device", "The ban is lifted.")
    with channel("", credential):
        tab.await_text("#device-title", "connected")
    tab.key("Escape")
    assert tab.focused() == REVERSED


# Whether the last four characters of the element's text run from left to right.
ENDS_IN_ORDER = """
    const text = document.querySelector(given[0]).lastChild;
    const lefts = [4, 3, 2, 1].map((back) => {
        const range = new Range();
        range.setStart(text, text.length - back);
        range.setEnd(text, text.length - back + 1);
        return range.getBoundingClientRect().left;
    });
    return lefts.every((left, index) => index === 0 || left > lefts[index - 1]);
"""


def test_hostile_names_stay_text_and_fit_at_any_width(server, tab):
    names = [MARKUP, REVERSED, LONGEST]
    for name in names:
        leave(named(LONG_FLEET, name))
    tab.open(ADMIN)
    await_listed(tab, names)
    for name in names:
        tab.enter("#list-name", name)
        await_listed(tab, [name])
        tab.script("document.querySelector('#list a').click()")
        eventually("it opens", lambda: tab.script("document.querySelector('#device h2').textContent") == name)  # noqa: B023
        assert tab.script("[window.ran ?? 0, document.querySelectorAll('main :is(img, b)').length]") == [0, 0]
        if name == REVERSED:
            assert all(tab.evaluate(ENDS_IN_ORDER, f"{place} bdi") for place in ["#list", "#device"])
        for width in [320, 700, 1024, 1280]:
            tab.resize(width, 800)
            assert tab.clipped() == [], width
            assert tab.script("document.documentElement.scrollWidth") <= width
    assert tab.heard("Runtime.exceptionThrown") == tab.heard("Log.entryAdded") == []


@pytest.mark.parametrize("server", [""], indirect=True)
def test_with_no_fleets_the_store_is_listed_only_on_request(server, tab):
    tab.open(ADMIN)
    asked = "performance.getEntriesByType('resource').map((entry) => entry.name).join()"
    eventually("the fleets have been read", lambda: "api/fleets" in tab.script(asked))
    assert (tab.text("#fleets"), tab.text("#list")) == ("", "List of devices")
    assert "api/devices" not in tab.script(asked)
    tab.tab_to("List of devices")
    tab.key("Enter")
    tab.await_text("#list", "No device is stored.")
    assert tab.text("#list-fleet") == ""
