"""The manual's nginx example, in a real nginx. The client has an address of its own, 127.0.0.7."""

import json
import os
import socket
import ssl
from pathlib import Path

import pytest
from conftest import PATIENCE, Server, eventually, example, run, running
from test_notification_api import call
from websockets.sync.client import connect

PAGE = "docs/load-balancers.md"
CLIENT = "127.0.0.7"
RATE = "[limits]\naddress_request_rate = 1\naddress_burst = '5s'\n"


def is_open(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
def server(tmp_path):
    root = Path(os.environ["NGINX_ROOT"])
    server = Server(tmp_path, Server.url, example(PAGE, "[load_balancer]") + RATE)
    # All that differs from the manual is where files are, and that ports are on loopback.
    kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    text = example(PAGE, "proxy_pass").replace("/etc/rouse/", "").replace("fullchain.pem", "cert.pem")
    text = text.replace("http {", "http {" + "".join(f"{kind}_temp_path {kind};" for kind in kinds))
    (tmp_path / "nginx.conf").write_text(text.replace("listen 44", "listen 127.0.0.1:44"))
    (tmp_path / "modules").symlink_to(root / "usr/lib/nginx/modules")
    options = ["-p", f"{tmp_path}/", "-c", "nginx.conf", "-e", "stderr"]
    options += ["-g", "daemon off; master_process off; user root; pid nginx.pid;"]
    try:
        with running(tmp_path, "nginx.log", root / "usr/sbin/nginx", *options) as log:
            eventually("nginx listens", lambda: is_open(443) or "[emerg]" in log())
            assert "[emerg]" not in log()
            yield server
    finally:
        server.kill()


@pytest.mark.parametrize("port", [443, 444], ids=["http", "stream"])
def test_nginx_carries_a_notification_and_the_clients_address(server, port):
    base = f"https://127.0.0.1:{port}"
    curl = ["curl", "-sS", "--cacert", server.certificate, "--interface", CLIENT]
    manual = "docs/notification-api.md"
    key = run("sh", "-ec", example(manual, "openssl genrsa"), cwd=server.folder).strip()
    context = ssl.create_default_context(cafile=server.certificate)
    with connect(f"wss://127.0.0.1:{port}/", ssl=context, proxy=None, source_address=(CLIENT, 0)) as device:
        assert call(device, "registerUA", uatoken=run(*curl, f"{base}/token"))["statusCode"] == 200
        url = call(device, "registerWA", watoken="user", pbkbase64=key)["url"].replace(server.url, base)
        variables = {"PATH": os.environ["PATH"], "URL": url, "CURL_CA_BUNDLE": server.certificate}
        run("sh", "-ec", example(manual, "openssl dgst"), cwd=server.folder, env=variables)
        assert json.loads(device.recv(PATIENCE))["message"] == "Hello"

    for forged in [b"192.0.2.1", b'"\xff']:
        heads = run(*curl, "-I", "-H", b"X-Forwarded-For: " + forged, *[f"{base}/token"] * 30)
        named = {line for line in heads.splitlines() if line.startswith("Rouse-Client")}
        assert named == {f"Rouse-Client: {CLIENT}"}
