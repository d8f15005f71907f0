"""Web Push from pywebpush and npm's web-push to an unmodified Firefox."""

import json
import os
import sys
from pathlib import Path

import pytest
from conftest import eventually, example, run
from pywebpush import WebPushException, webpush

PAGE = "docs/web-push.md"


def text_of_size(size, start):
    text = f"{start} ünïcödé 🚀 <b>"
    return text + "x" * (size - len(text.encode()))


def test_the_service_worker_gets_the_exact_text_live_and_after_being_closed(server, firefox):
    firefox.visit("web-push.html")
    subscription = json.loads(firefox.submit("", "subscription"))
    assert subscription["endpoint"].startswith(f"{server.url}/wpush/v1/")

    (server.folder / "subscription.json").write_text(json.dumps(subscription))
    run(sys.executable, "-c", example(PAGE, "from pywebpush"), cwd=server.folder)
    sent = ["Hello from Python"]
    assert firefox.wait_for_messages(1) == sent
    for coding in ["aes128gcm", "aesgcm"]:
        for text in ["a", text_of_size(100, coding), text_of_size(3993, coding), None]:
            assert webpush(subscription, text, content_encoding=coding, ttl=60).status_code == 201
            sent.append(text or "")
            assert firefox.wait_for_messages(len(sent)) == sent
    eventually("all are acknowledged", lambda: server.messages("acknowledged") == len(sent))
    assert firefox.evaluate("return document.documentElement.scrollWidth <= innerWidth")

    firefox.quit()
    assert webpush(subscription, "while it was closed", ttl=600).status_code == 201
    server.kill()
    server.start()
    firefox.start()
    firefox.visit("web-push.html")
    assert firefox.wait_for_messages(len(sent) + 1) == [*sent, "while it was closed"]

    assert firefox.evaluate(
        "const { pushManager } = await navigator.serviceWorker.ready;"
        "return (await pushManager.getSubscription()).unsubscribe()"
    )
    with pytest.raises(WebPushException, match="410"):
        eventually("the URL is gone", lambda: not webpush(subscription, "too late"))


@pytest.mark.parametrize("server", ["https://localhost:8443"], indirect=True)
def test_vapid_senders_reach_a_bound_subscription_over_tls(server, firefox, monkeypatch):
    keys = json.loads(run("web-push", "generate-vapid-keys", "--json"))
    firefox.visit("web-push.html")
    subscription = json.loads(firefox.submit(keys["publicKey"], "subscription"))
    assert subscription["endpoint"].startswith("https://localhost:8443/wpush/v2/")

    (server.folder / "subscription.json").write_text(json.dumps(subscription))
    monkeypatch.setenv("SUBSCRIPTION", str(server.folder / "subscription.json"))
    monkeypatch.setenv("PUBLIC_KEY", keys["publicKey"])
    monkeypatch.setenv("PRIVATE_KEY", keys["privateKey"])
    monkeypatch.setenv("NODE_EXTRA_CA_CERTS", str(server.certificate))
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(server.certificate))
    script, sent = example(PAGE, "setVapidDetails"), []
    for variant in [script, script.replace("TTL: 3600", "TTL: 3600, contentEncoding: 'aesgcm'")]:
        run("node", "--input-type=module", "-e", variant, cwd=Path(os.environ["NODE_PATH"]).parent)
        sent.append("Hello from Node")
        assert firefox.wait_for_messages(len(sent)) == sent
    for coding in ["aes128gcm", "aesgcm"]:
        vapid = {"vapid_private_key": keys["privateKey"], "vapid_claims": {"sub": "mailto:ops@example.com"}}
        assert webpush(subscription, coding, content_encoding=coding, ttl=60, **vapid).status_code == 201
        sent.append(coding)
        assert firefox.wait_for_messages(len(sent)) == sent
    with pytest.raises(WebPushException, match="needs VAPID"):
        webpush(subscription, "unsigned")


def test_the_example_says_when_its_subscription_has_ended(server, firefox):
    firefox.visit("web-push.html")
    endpoint = json.loads(firefox.submit("", "subscription"))["endpoint"]
    report = json.loads(run("curl", "-fsS", "-d", endpoint, "http://127.0.0.1:8081/api/lookup"))
    run("curl", "-fsS", "-X", "DELETE", f"http://127.0.0.1:8081/api/devices/{report['id']}")
    eventually("the page says so", lambda: "has ended" in firefox.text("subscription"))


def test_the_example_tells_chromium_that_it_needs_firefox(chromium):
    chromium.visit("web-push.html")
    chromium.press("Subscribe")
    assert "Use Firefox" in eventually("it answers", lambda: chromium.text("#subscription"))


def test_the_manuals_broadcast_commands_work(server):
    assert json.loads(run("sh", "-ec", example(PAGE, "api/broadcasts"))) == {"settings": "v2"}
