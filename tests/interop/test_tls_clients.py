"""Other people's TLS against compact sessions: OpenSSL, GnuTLS, Node, Firefox and Chromium."""

import contextlib
import json
import os
import re
import select
import socket
import subprocess
import threading
import time
import uuid

import pytest
import requests
from chromium import chromium
from conftest import PATIENCE, Server, eventually, example, run
from firefox import Firefox
from pywebpush import webpush

# An idle device is pinged each second.
SETTINGS = "limits.silence = '1s'"

UPGRADE = (
    b"GET / HTTP/1.1\r\nHost: localhost\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
    b"Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Version: 13\r\n\r\n"
)
TEXT, PING, PONG = 0x81, 0x89, 0x8A

NODE = """
const [, port, maxVersion] = process.argv;
const ca = require("fs").readFileSync("cert.pem");
const socket = require("tls").connect({ host: "127.0.0.1", port, maxVersion, ca });
process.stdin.pipe(socket).pipe(process.stdout);
"""

# Each copies its input to the server and the server's answers to its output.
OPENSSL = "openssl s_client -brief -verify_return_error -CAfile cert.pem -connect 127.0.0.1:{port}"
GNUTLS = "gnutls-cli --logfile gnutls.log --x509cafile cert.pem --port {port} 127.0.0.1"

CIPHERS_13 = ["TLS_AES_128_GCM_SHA256", "TLS_AES_256_GCM_SHA384", "TLS_CHACHA20_POLY1305_SHA256"]
CIPHERS_12 = ["AES128-GCM-SHA256", "AES256-GCM-SHA384", "CHACHA20-POLY1305"]

CLIENTS = [
    *(f"{OPENSSL} -ciphersuites {cipher} -record_padding 256" for cipher in CIPHERS_13),
    *(f"{OPENSSL} -tls1_2 -cipher ECDHE-RSA-{cipher}" for cipher in CIPHERS_12),
    GNUTLS,
    f"{GNUTLS} --priority NORMAL:-VERS-TLS1.3",
]


@pytest.fixture
def server(tmp_path):
    server = Server(tmp_path, Server.url, SETTINGS)
    yield server
    server.kill()


class Tap:
    """Relays one connection to the server's TLS port, and keeps what the server sends."""

    def __init__(self):
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port = self.listener.getsockname()[1]
        self.from_server = b""
        threading.Thread(target=self.relay, daemon=True).start()

    def relay(self):
        near, far = self.listener.accept()[0], socket.create_connection(("127.0.0.1", 8443))
        with self.listener, near, far, contextlib.suppress(OSError):
            while data := (ready := select.select([near, far], [], [])[0][0]).recv(65536):
                if ready is far:
                    self.from_server += data
                (near if ready is far else far).sendall(data)

    def record_lengths(self):
        lengths, rest = [], self.from_server
        while rest:
            lengths.append(int.from_bytes(rest[3:5], "big"))
            rest = rest[5 + lengths[-1] :]
        return lengths


class Device:
    """Speaks Web Push through a TLS client's standard input and output."""

    def __init__(self, server, command, *arguments):
        self.tap = Tap()
        self.errors = server.folder / "errors"
        words = command.split() if isinstance(command, str) else command
        words = [word.replace("{port}", str(self.tap.port)) for word in [*words, *arguments]]
        with self.errors.open("w") as errors:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": errors}
            self.process = subprocess.Popen(words, cwd=server.folder, bufsize=0, **pipes)

    def __enter__(self):
        self.process.stdin.write(UPGRADE)
        head = b""
        while not head.endswith(b"\r\n\r\n"):
            head += self.read(1)
        assert head.startswith(b"HTTP/1.1 101")
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def read(self, size):
        data = b""
        while len(data) < size:
            assert select.select([self.process.stdout], [], [], PATIENCE)[0], self.errors.read_text()
            more = self.process.stdout.read(size - len(data))
            assert more, self.errors.read_text()
            data += more
        return data

    def send(self, kind, payload):
        """With a mask of zeros, so that nothing in the frame looks like a command to the client."""
        size = (
            bytes([0x80 | len(payload)]) if len(payload) < 126 else b"\xfe" + len(payload).to_bytes(2, "big")
        )
        self.process.stdin.write(bytes([kind]) + size + bytes(4) + payload)

    def frame(self):
        kind, size = self.read(2)
        payload = self.read(size if size < 126 else int.from_bytes(self.read(2), "big"))
        if kind == PING:
            self.send(PONG, payload)
        return kind, payload

    def message(self):
        while (frame := self.frame())[0] == PING:
            pass
        assert frame[0] == TEXT, frame
        return json.loads(frame[1])

    def call(self, message_type, **fields):
        self.send(TEXT, json.dumps({"messageType": message_type, **fields}).encode())
        return self.message()

    def subscribe(self):
        uaid = self.call("hello", use_webpush=True)["uaid"]
        return uaid, self.call("register", channelID=str(uuid.uuid4()))["pushEndpoint"]

    def idle(self):
        assert self.frame()[0] == PING

    def expect_mail(self, endpoint):
        push(endpoint, b"abc")
        assert self.message()["data"] == "YWJj"


def push(endpoint, body):
    headers = {"TTL": "60", "Content-Encoding": "aes128gcm"}
    assert requests.post(endpoint, body, headers=headers, timeout=PATIENCE).status_code == 201


def get_mail_after_idling(server, *command):
    with Device(server, *command) as device:
        _, endpoint = device.subscribe()
        device.idle()
        assert server.metric("tls_compactions_total") == 1
        device.expect_mail(endpoint)


@pytest.mark.parametrize("command", CLIENTS)
def test_openssl_and_gnutls_get_mail_after_idling(server, command):
    get_mail_after_idling(server, command)


@pytest.mark.parametrize("version", ["TLSv1.3", "TLSv1.2"])
def test_node_gets_mail_after_idling(server, version):
    get_mail_after_idling(server, ["node", "-e", NODE, "{port}", version])


@pytest.mark.parametrize("cipher", CIPHERS_13)
def test_openssl_updates_its_keys_before_and_after_it_signs_in(server, cipher):
    def update(command):
        before = device.errors.read_text().count("KEYUPDATE")
        device.process.stdin.write(command)
        eventually("it has updated", lambda: device.errors.read_text().count("KEYUPDATE") > before)

    with Device(server, f"{OPENSSL} -ciphersuites {cipher} -msg -msgfile messages") as device:
        # The capital asks the server to update too.
        update(b"K\n")
        _, endpoint = device.subscribe()
        for command in [b"K\n", b"k\n", b"K\n"]:
            update(command)
            assert device.call("register", channelID=str(uuid.uuid4()))["status"] == 200
            device.expect_mail(endpoint)
        device.process.stdin.close()
        device.process.wait(PATIENCE)
    assert server.metric("tls_compactions_total") == 1
    updates = re.findall(r"^(...) .*KeyUpdate", (server.folder / "messages").read_text(), re.MULTILINE)
    assert (updates.count(">>>"), updates.count("<<<")) == (4, 3)


def test_openssl_is_told_that_there_is_no_renegotiation(server):
    with Device(server, f"{OPENSSL} -tls1_2") as device:
        device.subscribe()
        device.process.stdin.write(b"R\n")
        device.process.wait(PATIENCE)
    assert "no renegotiation" in device.errors.read_text()


# With what a record has beside what the limit counts: its tag, and in TLS 1.2 its nonce.
@pytest.mark.parametrize(
    ("command", "overhead"),
    [
        (f"{OPENSSL} -maxfraglen 2048", 16),
        (f"{OPENSSL} -maxfraglen 2048 -tls1_2 -cipher ECDHE-RSA-AES128-GCM-SHA256", 24),
        (f"{GNUTLS} --recordsize 2048", 16),
    ],
)
@pytest.mark.parametrize("compact", ["true", "false"])
def test_a_client_that_asks_for_small_records_gets_its_backlog_in_them(server, command, overhead, compact):
    server.restart(f"tls.compact = {compact}")
    with Device(server, command) as device:
        uaid, endpoint = device.subscribe()
    eventually("it has gone", lambda: server.metric("devices_connected") == 0)
    for _ in range(30):
        push(endpoint, os.urandom(3000))
    with Device(server, command) as device:
        assert device.call("hello", use_webpush=True, uaid=uaid)["uaid"] == uaid
        for _ in range(30):
            mail = device.message()
            assert len(mail["data"]) == 4000
            ack = {"messageType": "ack", "updates": [{key: mail[key] for key in ["channelID", "version"]}]}
            device.send(TEXT, json.dumps(ack).encode())
    assert max(device.tap.record_lengths()) == 2048 + overhead
    assert server.metric("tls_compactions_total") == (2 if compact == "true" else 0)


@pytest.mark.parametrize("version", ["-tls1_3", "-tls1_2"])
def test_openssl_resumes_after_a_restart(server, version):
    with Device(server, f"{OPENSSL} {version} -sess_out session") as device:
        device.subscribe()
    server.restart()
    get_mail_after_idling(server, f"{OPENSSL} {version} -sess_in session")
    assert [server.metric(f'tls_handshakes_total{{kind="{kind}"}}') for kind in ["full", "resumed"]] == [0, 1]


def idle_on_one_compact_session(server):
    eventually("the session is compact", lambda: server.metric("tls_compactions_total"))
    time.sleep(2.5)
    assert [server.metric(name) for name in ["tls_compactions_total", "devices_connected"]] == [1, 1]


def test_firefox_gets_mail_after_idling(server, examples):
    firefox = Firefox(server.folder / "profile", "wss://localhost:8443/")
    try:
        firefox.visit("web-push.html")
        subscription = json.loads(firefox.submit("", "subscription"))
        idle_on_one_compact_session(server)
        assert webpush(subscription, "after a while", ttl=60).status_code == 201
        assert firefox.wait_for_messages(1) == ["after a while"]
    finally:
        firefox.kill()


def test_chromium_gets_mail_after_idling(server, examples):
    sender = run(
        "sh", "-ec", example("docs/notification-api.md", "openssl genrsa"), cwd=server.folder
    ).strip()
    subscribe = """
        const script = document.createElement("script");
        script.src = "https://localhost:8443/push.js";
        await new Promise((loaded) => document.head.append(Object.assign(script, { onload: loaded })));
        navigator.mozSetMessageHandler("push-notification", ({ message }) => (window.mail = message));
        return (await navigator.mozPush.requestURL("user", given[0])).url;
    """
    with chromium(server.folder, "--ignore-certificate-errors") as tab:
        tab.visit("web-push.html")
        url = tab.evaluate(subscribe, sender)
        idle_on_one_compact_session(server)
        run(os.environ["ROUSE"], "send", "--key", server.folder / "sender.pem", url, "after a while")
        assert eventually("it arrives", lambda: tab.script("window.mail ?? null")) == "after a while"
