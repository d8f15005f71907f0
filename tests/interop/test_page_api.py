"""/push.js and its example page, in Firefox."""

import os

import pytest
from conftest import eventually, example, run

PAGE = "notifications.html"


@pytest.fixture
def key(server):
    return run("sh", "-ec", example("docs/notification-api.md", "openssl genrsa"), cwd=server.folder).strip()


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
