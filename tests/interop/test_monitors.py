"""Monitors, with Digi's devicecloud and with the manual's consumer."""

import contextlib
import http.server
import json
import queue
import ssl
import sys
import threading
from xml.etree import ElementTree

import pytest
from conftest import PATIENCE, eventually, example, run, running
from devicecloud import DeviceCloud, DeviceCloudHttpException
from devicecloud.monitor import MON_ID_ATTR, MON_TOPIC_ATTR
from test_channel_service import call
from websockets.sync.client import connect

PAGE = "docs/monitors.md"

SECURE = {
    "ROUSE_ADMIN__TLS": "true",
    "ROUSE_MONITOR__TLS_LISTEN": "127.0.0.1:3201",
    "ROUSE_MONITOR__HTTP_HOSTS": "localhost",
    "ROUSE_MONITOR__CA": "cert.pem",
    "ROUSE_CHANNEL__SERVICES": "CHAT",
    "ROUSE_TLS__CERT": "cert.pem",
    "ROUSE_TLS__KEY": "key.pem",
}


@contextlib.contextmanager
def serving(folder, **variables):
    (folder / "rouse.toml").write_text(example(PAGE, "[[monitor.users]]"))
    with running(folder, "log", "rouse", "serve", "--config", "rouse.toml", **variables) as log:
        eventually("the server listens", lambda: "listening on" in log())
        yield log


@contextlib.contextmanager
def device():
    """Gives its socket and its id."""
    with connect("ws://127.0.0.1:8080", proxy=None) as socket:
        call(socket, "HELO:v1:60")
        yield socket, call(socket, "AUTH:").split(":")[2]


@pytest.fixture
def cloud(tmp_path, monkeypatch):
    """Digi's client, and a server with every port of its behind TLS."""
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout key.pem -out cert.pem"
    extensions = "-addext subjectAltName=DNS:localhost -addext basicConstraints=CA:false"
    run("openssl", *request.split(), *extensions.split(), cwd=tmp_path)
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "cert.pem"))
    monkeypatch.setenv("no_proxy", "*")
    with serving(tmp_path, **SECURE):
        cloud = DeviceCloud("ops", "change me", base_url="https://localhost:8081")
        cloud.monitor._tcp_client_manager._ca_certs = str(tmp_path / "cert.pem")
        yield cloud
        cloud.monitor.stop_listeners()


def test_devicecloud_makes_finds_follows_and_deletes_a_monitor(cloud):
    assert cloud.has_valid_credentials()
    assert not DeviceCloud("ops", "wrong", base_url="https://localhost:8081").has_valid_credentials()
    with pytest.raises(DeviceCloudHttpException, match="monTopic"):
        cloud.monitor.create_tcp_monitor(["Devices"])

    topics = ["DeviceCore", "DataPoint[U]", "XbeeCore"]
    monitors = [cloud.monitor.create_tcp_monitor(topics, compression=kind) for kind in ("gzip", "none")]
    other = cloud.monitor.create_tcp_monitor(["Message"])
    assert cloud.monitor.get_monitor(topics).get_id() == monitors[0].get_id()
    found = cloud.monitor.get_monitors(MON_TOPIC_ATTR.like("Dev%") & (MON_ID_ATTR > 1))
    assert [monitor.get_id() for monitor in found] == [monitors[1].get_id()]

    heard = [queue.Queue() for _ in monitors]
    for monitor, documents in zip(monitors, heard, strict=True):
        assert monitor.get_metadata()["monStatus"] == "INACTIVE"
        monitor.add_callback(lambda document, documents=documents: documents.put(document) or True)
        assert monitor.get_metadata()["monStatus"] == "ACTIVE"
    # A burst of small frames, and one that takes several TLS records.
    texts = [*map(str, range(200)), "\x01" * 10_000, "é<&>"]
    with device() as (socket, device_id):
        for text in texts:
            socket.send(f"OUT:CHAT:1:{text}")
    for documents in heard:
        first, *points, last = [documents.get(timeout=PATIENCE)["Document"]["Msg"] for _ in [0, *texts, 0]]
        assert [point["DataPoint"]["data"] for point in points] == texts
        assert [event["DeviceCore"]["dpConnectionStatus"] for event in (first, last)] == [1, 0]
        assert first["topic"] == f"1/DeviceCore/{device_id}"

    cloud.monitor.stop_listeners()
    for monitor in monitors:
        monitor.delete()
    assert [monitor.get_id() for monitor in cloud.monitor.get_monitors()] == [other.get_id()]


@pytest.mark.parametrize("format_type", ["xml", "json"])
def test_devicecloud_makes_a_monitor_that_calls_over_https(cloud, tmp_path, format_type):
    bodies = queue.Queue()

    class Endpoint(http.server.BaseHTTPRequestHandler):
        def do_PUT(self):
            bodies.put(self.rfile.read(int(self.headers["Content-Length"])))
            self.send_response(204)
            self.end_headers()

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "cert.pem", tmp_path / "key.pem")
    with http.server.HTTPServer(("127.0.0.1", 0), Endpoint) as endpoint:
        endpoint.socket = context.wrap_socket(endpoint.socket, server_side=True)
        threading.Thread(target=endpoint.handle_request, daemon=True).start()
        url = f"https://localhost:{endpoint.server_port}/events"
        monitor = cloud.monitor.create_http_monitor(["DataPoint"], url, format_type=format_type)
        with device() as (socket, _):
            socket.send("OUT:CHAT:1:]]><é&\r\0")
        body = bodies.get(timeout=PATIENCE)
        eventually("it is active", lambda: monitor.get_metadata()["monStatus"] == "ACTIVE")
    if format_type == "xml":
        assert ElementTree.fromstring(body).findtext("Msg/DataPoint/data") == "]]><é&\r\ufffd"
    else:
        assert json.loads(body)["Document"]["Msg"]["DataPoint"]["data"] == "]]><é&\r\0"


def test_the_manuals_use_of_devicecloud_prints_events(cloud, tmp_path):
    script = example(PAGE, "import DeviceCloud")
    with running(tmp_path, "printed", sys.executable, "-c", script, REQUESTS_CA_BUNDLE="cert.pem") as printed:
        eventually("it is connected", lambda: "has a consumer" in (tmp_path / "log").read_text())
        with device() as (_, device_id):
            eventually("the event is printed", lambda: device_id in printed())


def test_the_manuals_consumer_goes_on_where_it_left_off(tmp_path):
    listing = ["curl", "-sS", "--user", "ops:change me", "http://127.0.0.1:8081/ws/Monitor"]
    with serving(tmp_path):
        assert "<location>Monitor/1<" in run("sh", "-ec", example(PAGE, "curl "))
        for _ in range(2):
            with device() as (_, device_id):
                expected = f"DeviceCore {device_id} connected\nDeviceCore {device_id} away\n"
            with running(
                tmp_path, "printed", sys.executable, "-c", example(PAGE, "import struct")
            ) as printed:
                eventually("both are printed", lambda expected=expected: printed() == expected)
                eventually("both are acknowledged", lambda: "<monWaitingEvents>0<" in run(*listing))
