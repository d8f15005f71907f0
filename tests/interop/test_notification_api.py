"""The notification API with curl, OpenSSL and Python's websockets."""

import json
import os
import ssl

import pytest
from conftest import PATIENCE, eventually, example, run, running
from websockets.sync.client import connect

PAGE = "docs/notification-api.md"


def call(socket, message_type, **data):
    socket.send(json.dumps({"messageType": message_type, "data": data}))
    return json.loads(socket.recv(PATIENCE))


@pytest.mark.parametrize("version", [None, ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_the_manuals_shell_sender_reaches_a_device(server, version):
    make_key = example(PAGE, "openssl genrsa")
    pbkbase64 = run("sh", "-ec", make_key, cwd=server.folder).strip()
    address, options = "ws://127.0.0.1:8080/", {}
    if version:
        context = ssl.create_default_context(cafile=server.certificate)
        context.minimum_version = context.maximum_version = version
        address, options = "wss://localhost:8443/", {"ssl": context}

    # The client offers compression, as browsers do, and must get by without it.
    with connect(address, subprotocols=["push-notification"], proxy=None, **options) as socket:
        assert socket.subprotocol == "push-notification"
        assert (
            call(socket, "registerUA", uatoken=run("curl", "-sS", f"{server.url}/token"))["statusCode"] == 200
        )
        url = call(socket, "registerWA", watoken="user", pbkbase64=pbkbase64)["url"]
        send = example(PAGE, "openssl dgst")
        answer = run("sh", "-ec", send, cwd=server.folder, env={"PATH": os.environ["PATH"], "URL": url})
        assert json.loads(answer) == {"status": "ACCEPTED"}
        assert json.loads(socket.recv(PATIENCE))["message"] == "Hello"
        assert socket.ping().wait(PATIENCE)


@pytest.mark.parametrize(
    "flags",
    [
        ["--http1.0"],
        ["--http2"],
        ["-H", "Transfer-Encoding: chunked"],
        ["-H", "Expect: 100-continue", "--expect100-timeout", "600"],
        ["--tls-max", "1.2"],
    ],
)
def test_curl_is_answered_twice_in_each_of_its_manners(server, flags):
    for base in [server.url, "https://localhost:8443"]:
        url = f"{base}/notify/{'0' * 64}"
        answers = run("curl", "-sS", "--cacert", server.certificate, *flags, "-d", "{}", url, url)
        assert answers == '{"status":"ERROR","reason":"Not messageType=notification"}' * 2


def test_the_manuals_certificate_is_trusted_and_others_get_their_cure(server):
    def send(*trust):
        command = [os.environ["ROUSE"], "send", "https://localhost:8443/notify/x", "hi", *trust]
        with running(server.folder, "sent", *command, "--key", "key.pem") as printed:
            return eventually("it has failed", lambda: printed().endswith("\n") and printed())

    assert "basicConstraints=CA:FALSE" in send("--ca", "cert.pem")
    run("sh", "-ec", example("docs/operations.md", "openssl req"), cwd=server.folder)
    server.kill()
    server.start()
    assert "with --ca" in send()
    assert "404" in send("--ca", "cert.pem")
