"""Enrolment in a fleet by an unmodified Firefox, and by /push.js."""

import json
import os

import pytest
from conftest import Server, admin, eventually, example, run
from pywebpush import webpush

KEY = "a-key-for-the-browsers"
SETTINGS = f"""
[access]
anonymous = false

[[fleets]]
name = "browsers"
keys = ["{KEY}"]
"""

LOAD = """
    const script = Object.assign(document.createElement("script"), { src: given[0] });
    await new Promise((loaded) => document.head.append(Object.assign(script, { onload: loaded })));
    window.messages = [];
    navigator.mozSetMessageHandler("push-notification", ({ message }) => messages.push(message));
"""
REQUEST = (
    "return navigator.mozPush.requestURL('user', given[0]).then(({url}) => url, (error) => error.message)"
)
STATE = "return [navigator.mozPush.state, navigator.mozPush.error?.message].join()"


@pytest.fixture
def server(tmp_path):
    server = Server(tmp_path, Server.url, SETTINGS)
    yield server
    server.kill()


@pytest.fixture
def sender(server):
    """A sender's public key."""
    return run("sh", "-ec", example("docs/notification-api.md", "openssl genrsa"), cwd=server.folder).strip()


def refusals(server, reason):
    return server.metric(f'access_refusals_total{{reason="{reason}"}}')


def load(browser, path):
    """Opens a page that has no /push.js of its own, and loads that from under this path."""
    browser.visit("web-push.html")
    browser.evaluate(LOAD, f"{Server.url}{path}/push.js")


def await_state(browser, start):
    eventually(f"the state is {start}", lambda: browser.evaluate(STATE).startswith(start))


@pytest.mark.parametrize("firefox", [f"/e/{KEY}"], indirect=True)
def test_firefox_enrols_by_its_server_url_and_gets_a_push(server, firefox):
    firefox.visit("web-push.html")
    subscription = json.loads(firefox.submit("", "subscription"))
    assert KEY not in subscription["endpoint"]
    assert webpush(subscription, "for the fleet", ttl=60).status_code == 201
    assert firefox.wait_for_messages(1) == ["for the fleet"]
    assert [device["fleet"] for device in admin("GET", "devices")["devices"]] == ["browsers"]
    assert KEY not in (server.folder / "log").read_text()


def test_firefox_is_refused_without_the_key_and_so_is_a_page_until_a_tab_has_it(server, firefox, sender):
    eventually("Firefox is refused", lambda: refusals(server, "anonymous"))
    assert server.metric('sign_ins_total{dialect="webpush"}') == 0

    load(firefox, "")
    assert "refused this device" in firefox.evaluate(REQUEST, sender)
    leader = firefox.driver.current_window_handle
    firefox.open_tab("web-push.html")
    load(firefox, f"/e/{KEY}")
    firefox.driver.switch_to_window(leader)
    await_state(firefox, "connected")
    assert admin("GET", "fleets")["fleets"][0]["devices"] == 1


def test_a_page_enrols_by_a_code_stores_none_of_it_and_returns_without_it(server, chromium, sender):
    code = admin("POST", "fleets/browsers/codes", {"name": "Front desk"})["code"]
    load(chromium, f"/e/{code}")
    url = chromium.evaluate(REQUEST, sender)
    assert url.startswith(f"{server.url}/notify/")
    stored = chromium.evaluate("return { ...localStorage }")
    assert f"rouse 1 {server.url}/ uatoken" in stored
    assert code not in json.dumps(stored)

    load(chromium, "")
    run(os.environ["ROUSE"], "send", "--key", server.folder / "sender.pem", url, "still you")
    assert eventually("it arrives", lambda: chromium.script("messages")) == ["still you"]
    assert [device["name"] for device in admin("GET", "devices")["devices"]] == ["Front desk"]


def test_a_page_that_was_anonymous_joins_and_keeps_its_identity(server, chromium, sender):
    server.restart("")
    load(chromium, "")
    url = chromium.evaluate(REQUEST, sender)
    [before] = admin("GET", "devices")["devices"]
    server.restart(SETTINGS)
    await_state(chromium, f"disconnected,{server.url}/ refused this device")

    load(chromium, f"/e/{KEY}")
    await_state(chromium, "connected")
    assert chromium.evaluate("return (await navigator.mozPush.getCurrentURL()).url") == url
    [after] = admin("GET", "devices")["devices"]
    assert (after["id"], after["fleet"]) == (before["id"], "browsers")


# The page's clock and timers, which the test moves on. Only those of the election run by themselves.
CLOCK = """{
    const [real, realNow, realClear, timers] = [setTimeout, Date.now, clearTimeout, new Set()];
    let skipped = 0;
    Date.now = () => realNow() + skipped;
    window.setTimeout = (action, delay) => {
        if (delay <= 200) return real(action, delay);
        const timer = { action, at: Date.now() + delay };
        timers.add(timer);
        return timer;
    };
    window.clearTimeout = (timer) => timers.delete(timer) || realClear(timer);
    window.skip = (ms) => {
        skipped += ms;
        const due = [...timers].filter(({ at }) => at <= Date.now());
        due.forEach((timer) => timers.delete(timer) && timer.action());
        return due.length;
    };
}"""


def test_a_refused_page_says_why_asks_again_seldom_and_keeps_its_identity(server, chromium, sender):
    def insist():
        chromium.script("dispatchEvent(new Event('online'))")
        return {chromium.evaluate(REQUEST, sender) for _ in range(5)}

    chromium.call("Page.addScriptToEvaluateOnNewDocument", source=CLOCK)
    load(chromium, "/e/not-the-key")
    await_state(chromium, "disconnected")
    [error] = insist()
    assert "refused this device" in error
    assert "not-the-key" not in error
    assert refusals(server, "wrong_key") == 1
    assert chromium.script("skip(240_000)") == 0
    assert insist() == {error}
    assert refusals(server, "wrong_key") == 2

    load(chromium, f"/e/{KEY}")
    url = chromium.evaluate(REQUEST, sender)
    [device] = admin("GET", "devices")["devices"]
    admin("POST", f"devices/{device['id']}/ban")
    await_state(chromium, "disconnected")
    before = refusals(server, "banned")
    [error] = insist()
    assert "banned" in error
    assert refusals(server, "banned") == before

    admin("DELETE", f"devices/{device['id']}/ban")
    chromium.script("skip(600_000)")
    await_state(chromium, "connected")
    assert chromium.evaluate(REQUEST, sender) == url
    assert [one["id"] for one in admin("GET", "devices")["devices"]] == [device["id"]]
