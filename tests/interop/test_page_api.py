"""/push.js and its example page, in Firefox and Chromium."""

import base64
import json
import os
import shutil

import pytest
from conftest import eventually, example, run

PAGE = "notifications.html"
ITEM = "rouse 1 http://127.0.0.1:8080/"
REQUEST = "return navigator.mozPush.requestURL(...given).then(({url}) => url, (error) => error.message)"
CURRENT = "return navigator.mozPush.getCurrentURL().then(({url}) => url, (error) => error.message)"


@pytest.fixture
def key(server):
    return run("sh", "-ec", example("docs/notification-api.md", "openssl genrsa"), cwd=server.folder).strip()


@pytest.fixture(params=["firefox", "chromium"])
def browser(request):
    return request.getfixturevalue(request.param)


def await_shown(browser, text):
    eventually(f"the page shows {text!r}", lambda: text in browser.evaluate("return document.body.innerText"))


def stored(browser):
    return browser.evaluate("return JSON.stringify(localStorage)")


def send(server, url, text):
    run(os.environ["ROUSE"], "send", "--key", server.folder / "sender.pem", url, text)


def test_the_example_keeps_its_url_and_gets_what_it_missed(server, firefox, key):
    firefox.visit(PAGE)
    url = firefox.submit(key, "url")
    assert url.startswith(f"{server.url}/notify/")
    send(server, url, "<b>live</b>")
    assert firefox.wait_for_messages(1) == ["<b>live</b>"]

    firefox.driver.navigate("about:blank")
    eventually("the page has gone", lambda: server.metric("devices_connected") == 1)  # Firefox itself is one.
    send(server, url, "missed")
    firefox.visit(PAGE)
    assert firefox.wait_for_messages(1) == ["missed"]
    assert firefox.text("url") == url
    firefox.driver.refresh()
    assert firefox.evaluate("return (await navigator.mozPush.requestURL(null, given[0])).url", key) == url

    server.kill()
    server.start()
    send(server, url, "after a restart")
    assert firefox.wait_for_messages(1) == ["after a restart"]


def test_requests_have_callbacks_and_can_be_awaited(server, firefox, key):
    firefox.visit(PAGE)
    outcomes = firefox.evaluate(
        """
        const called = (request) => new Promise((resolve) => {
          request.onsuccess = () => resolve(request.result.url);
          request.onerror = (event) => resolve(event.target.error.message);
        });
        const { mozPush } = navigator;
        return [
          await called(mozPush.getCurrentURL()),
          await called(mozPush.requestURL("user", "bm90IGEga2V5")),
          await mozPush.requestURL("user").catch((error) => error.name),
          await called(mozPush.requestURL("user", given[0])),
          (await mozPush.requestURL({ watoken: "user", pbk: given[0] })).url,
          (await mozPush.getCurrentURL()).url,
        ];
        """,
        key,
    )
    no_url, bad_key, no_key, *urls = outcomes
    assert "no URL" in no_url
    assert "RSA public key" in bad_key
    assert no_key == "TypeError"
    assert len(set(urls)) == 1
    assert urls[0].startswith(server.url)


def test_tabs_share_one_connection_and_another_takes_over(server, firefox, key):
    first = firefox.open_tab(PAGE)
    url = firefox.submit(key, "url")
    second = firefox.open_tab(PAGE)
    assert firefox.evaluate("return (await navigator.mozPush.requestURL({pbk: given[0]})).url", key) == url
    send(server, url, "for both")
    for tab in [second, first]:
        firefox.driver.switch_to_window(tab)
        assert firefox.wait_for_messages(1) == ["for both"]
    assert server.metric('closes_total{reason="replaced"}') == 0
    assert server.messages("delivered") == 1

    firefox.driver.close()
    firefox.driver.switch_to_window(second)
    send(server, url, "for the one left")
    assert firefox.wait_for_messages(2) == ["for both", "for the one left"]


def test_the_ack_follows_the_handler_and_repeats_are_dropped(server, firefox, key):
    firefox.visit(PAGE)
    url = firefox.submit(key, "url")
    firefox.evaluate(
        """
        window.calls = [];
        navigator.mozSetMessageHandler("push-notification", ({ message }) => {
          calls.push(message);
          if (message === "fails") throw new Error("on purpose");
          return new Promise((resolve) => (window.finish = resolve));
        });
        """
    )
    send(server, url, "fails")
    send(server, url, "slow")
    eventually("the handler has both", lambda: firefox.evaluate("return calls") == ["fails", "slow"])
    assert server.messages("acknowledged") == 0

    # It finishes while the server is down, so the ack is lost and the server sends it again.
    server.kill()
    firefox.evaluate("finish()")
    firefox.driver.navigate("about:blank")
    server.start()
    firefox.visit(PAGE)
    eventually("both are acknowledged", lambda: server.messages("acknowledged") == 2)
    assert firefox.messages() == ["fails"]


def test_the_example_says_that_the_server_is_down_and_recovers(server, browser, key):
    server.kill()
    browser.visit(PAGE)
    await_shown(browser, "Is the server running?")
    browser.enter("#key", key)
    assert browser.evaluate("return document.getElementById('key').value") == key
    server.start()
    await_shown(browser, f"Push URL: {server.url}/notify/")
    url = browser.evaluate(CURRENT)
    send(server, url, "x" * 4000)
    await_shown(browser, "x" * 4000)
    assert browser.evaluate("return document.documentElement.scrollWidth <= innerWidth")

    server.kill()
    await_shown(browser, "Not connected: cannot reach")
    await_shown(browser, f"(not confirmed by the server): {url}")
    server.start()
    await_shown(browser, f"Push URL: {url}")


def test_a_private_key_stays_in_the_page_and_a_public_one_is_taken_in_any_form(server, browser, key):
    def openssl(command):
        run("openssl", *command.split(), "-out", "made", cwd=server.folder)
        return (server.folder / "made").read_bytes()

    def encode(data):
        return base64.b64encode(data).decode()

    public = base64.b64decode(key).decode()
    commands = ["pkey", "rsa -traditional", "pkey -aes128 -passout pass:word"]
    private = [openssl(f"{command} -in sender.pem") for command in commands]
    private += [public.encode() + private[0]]
    secrets = [pem.decode() for pem in private] + [encode(pem) for pem in private]
    secrets += ["".join(pem.decode().splitlines()[1:-1]) for pem in private[:3]]
    browser.visit(PAGE)
    browser.evaluate(
        """
        const { send } = WebSocket.prototype;
        window.sent = [];
        WebSocket.prototype.send = function (text) { sent.push(text); send.call(this, text); };
        """
    )
    for secret in secrets:
        assert "RSA public key" in browser.evaluate(REQUEST, None, secret)
    assert "registerWA" not in browser.evaluate("return sent.join()")
    browser.enter("#key", private[0].decode().replace("\n", " "))
    await_shown(browser, "that is a private key")

    run("openssl", "genrsa", "-out", "small.pem", "1024", cwd=server.folder)
    small = encode(openssl("pkey -in small.pem -pubout"))
    assert "notify.min_key_bits" in browser.evaluate(REQUEST, None, small)
    assert not any(text in stored(browser) for text in [small, *secrets[4:]])
    assert "PRIVATE" not in stored(browser)

    url = browser.evaluate(REQUEST, "user", key)
    for pasted in [public, *(public.replace("\n", other) for other in ["", " ", "\r\n", "\\n"])]:
        assert browser.evaluate(REQUEST, "user", pasted) == url
    for form in ["-pubout -outform DER", "-RSAPublicKey_out -outform DER", "-RSAPublicKey_out"]:
        other = browser.evaluate(REQUEST, "user", encode(openssl(f"rsa -in sender.pem {form}")))
        send(server, other, form)
        await_shown(browser, form)


def test_a_refused_token_is_reported_and_a_request_retries_at_once(server, browser, key):
    server.restart("token_key = 'key'")
    browser.visit("web-push.html")
    # Only the election's timers fire. So no request times out, and only a request can make it try again.
    load = """
        const { setTimeout } = window;
        window.setTimeout = (action, delay) => (delay <= 200 ? setTimeout(action, delay) : 0);
        const script = document.createElement("script");
        script.src = "http://127.0.0.1:8080/push.js";
        await new Promise((loaded) => document.head.append(Object.assign(script, { onload: loaded })));
    """
    assert "token_key is set" in browser.evaluate(load + REQUEST, "user", key)
    state = "return [navigator.mozPush.state, navigator.mozPush.error?.message].join()"
    assert browser.evaluate(state).startswith(f"disconnected,{server.url}/token answered 401")
    assert "token_key is set" in browser.evaluate(REQUEST, "user", key)
    server.restart("")
    assert browser.evaluate(REQUEST, "user", key).startswith(server.url)
    assert browser.evaluate(state) == "connected,"


def test_every_tab_hears_of_a_url_that_has_changed_or_died(server, firefox, key):
    def everywhere(text):
        for tab in tabs:
            firefox.driver.switch_to_window(tab)
            await_shown(firefox, text)
        return firefox.evaluate(CURRENT)

    tabs = [firefox.open_tab(PAGE)]
    url = firefox.submit(key, "url")
    tabs.append(firefox.open_tab(PAGE))
    everywhere(f"Push URL: {url}")

    # The server would not take the key today, but still has the subscription.
    server.public_url = "http://localhost:8080"
    server.restart("notify.min_key_bits = 4096")
    moved = url.replace("127.0.0.1", "localhost")
    assert everywhere(f"Push URL: {moved}") == moved

    server.kill()
    everywhere("Not connected")
    shutil.rmtree(server.folder / "rouse-data")
    server.start()
    assert "notify.min_key_bits" in everywhere("The URL no longer works")
    assert firefox.text("url") == ""

    server.restart("")
    assert everywhere(f"Push URL: {moved}") == moved
    send(server, moved, "back")
    everywhere("back")


def test_what_the_first_release_stored_is_used_and_a_private_key_in_it_is_erased(server, browser, key):
    private = (server.folder / "sender.pem").read_text()
    items = {
        "uatoken": run("curl", "-fsS", f"{server.url}/token"),
        "url": "http://old.example/notify/0",
        "applications": [{"watoken": "random", "pbkbase64": key}],
        "watokens": {key: "random", private: "1", base64.b64encode(private.encode()).decode(): "2"},
    }
    browser.visit("web-push.html")
    for name, value in items.items():
        browser.evaluate("localStorage.setItem(...given)", f"{ITEM} {name}", json.dumps(value))
    browser.visit(PAGE)
    await_shown(browser, f"Push URL: {server.url}/notify/")
    url = browser.evaluate(CURRENT)
    assert browser.evaluate(REQUEST, None, key) == browser.evaluate(REQUEST, "random", key) == url
    now = {name: json.loads(json.loads(stored(browser))[f"{ITEM} {name}"]) for name in items}
    assert (now["uatoken"], now["url"], now["watokens"]) == (items["uatoken"], url, {key: "random"})


def test_a_page_polls_where_websockets_are_blocked(server, browser, key):
    browser.visit("web-push.html")
    load = """
        const Original = WebSocket;
        window.WebSocket = function () { return new Original("ws://127.0.0.1:8079/"); };
        const script = document.createElement("script");
        script.src = "http://127.0.0.1:8080/push.js";
        await new Promise((loaded) => document.head.append(Object.assign(script, { onload: loaded })));
        window.got = [];
    """
    url = browser.evaluate(load + REQUEST, "user", key)
    assert url.startswith(server.url)
    # With no handler it is not acknowledged, and must not be asked for again and again.
    send(server, url, "before the handler")
    eventually("it has come", lambda: server.messages("delivered") > 0)
    assert browser.evaluate(REQUEST, "another", key).startswith(server.url)
    browser.evaluate("navigator.mozSetMessageHandler('push-notification', ({message}) => got.push(message))")
    send(server, url, "live")
    eventually("both are acknowledged", lambda: server.messages("acknowledged") == 2)
    assert server.messages("delivered") < 10
    server.restart()
    send(server, url, "after a restart")
    eventually("all have come", lambda: len(browser.evaluate("return got")) == 3)
    assert browser.evaluate("return got") == ["before the handler", "live", "after a restart"]
    assert server.metric('http_responses_total{status="200"}') > 1
