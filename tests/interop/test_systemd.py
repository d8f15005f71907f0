"""The unit in tuning/, as systemd's own tool reads it, against what the server really does."""

import json
import os
import re
import signal
import socket
import tomllib
import uuid

import pytest
from conftest import PATIENCE, TOP, eventually, example, run, running
from websockets.sync.client import connect

UNIT = (TOP / "tuning/rouse.service").read_text()
ROUSE = os.environ["ROUSE"]

# With a name to look up, since the C library makes calls of its own for that.
SETTINGS = """
public_url = "http://127.0.0.1:8080"
pin = "always"
upgrade = { start_timeout = "5m", pause_timeout = "5m" }
drain.spread = "100ms"
tls = { listen = "127.0.0.1:8443", cert = "cert.pem", key = "key.pem" }
udp_push.listen = "127.0.0.1:0"
monitor.listen = "127.0.0.1:0"
[[wakeup.networks]]
netid = "lab"
ranges = ["127.0.0.0/8"]
proxy = "https://localhost:8443"
ca = "cert.pem"
"""


def values(key):
    return re.findall(f"^{key}=(.*)", UNIT, re.MULTILINE)


def calls_of(names):
    """Expands systemd's groups."""
    calls = set()
    for name in names:
        if name.startswith("@"):
            lines = run("systemd-analyze", "syscall-filter", name).splitlines()[1:]
            calls |= calls_of(line.strip() for line in lines if line.strip() and "#" not in line)
        else:
            calls.add(name)
    return calls


def allowed_calls():
    allowed = set()
    for line in values("SystemCallFilter"):
        named = calls_of(line.removeprefix("~").split())
        allowed = allowed - named if line.startswith("~") else allowed | named
    return allowed


def test_systemd_accepts_the_unit_and_finds_it_hardened(tmp_path):
    unit = tmp_path / "rouse.service"
    unit.write_text(UNIT.replace("/usr/bin/rouse", ROUSE))
    # A misspelt key is only a warning.
    assert run("sh", "-c", 'systemd-analyze verify --recursive-errors=no "$0" 2>&1', unit) == ""
    run("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)


def test_the_packages_settings_are_valid_and_use_the_units_directory():
    file = TOP / "tuning/debian/rouse.toml"
    assert run(ROUSE, "config", "--check", file).endswith("is valid\n")
    assert [tomllib.loads(file.read_text())["data_dir"]] == values("WorkingDirectory")
    uncommented = re.sub(r"^#(?! )", "", file.read_text(), flags=re.MULTILINE)
    assert tomllib.loads(uncommented) == tomllib.loads(example("docs/operations.md", "[tls]"))


@pytest.mark.parametrize(
    ("io", "waits_by"), [("uring", "io_uring_enter"), ("uring-fd", "io_uring_enter"), ("epoll", "epoll_ctl")]
)
def test_the_unit_allows_every_call_that_the_server_makes(tmp_path, io, waits_by):
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout key.pem -out cert.pem"
    run("openssl", *request.split(), cwd=tmp_path)
    (tmp_path / "rouse.toml").write_text(SETTINGS)
    trace = tmp_path / "trace"
    command = ["strace", "-f", "-o", trace, ROUSE, "serve", "--config", "rouse.toml", "--io", io]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{tmp_path}")
        systemd.settimeout(PATIENCE)
        with running(tmp_path, "log", *command, NOTIFY_SOCKET=f"@{tmp_path}") as log:
            while not systemd.recv(1024).startswith(b"READY=1"):
                pass
            with connect("ws://127.0.0.1:8080/", proxy=None) as device:
                for frame in [
                    {"messageType": "hello"},
                    {"messageType": "register", "channelID": str(uuid.uuid4())},
                ]:
                    device.send(json.dumps(frame))
                    reply = json.loads(device.recv(PATIENCE))
                url = reply["pushEndpoint"].replace("http://127.0.0.1:8080", "https://localhost:8443")
                run("curl", "-fsS", "--cacert", "cert.pem", "-X", "POST", "-H", "TTL: 60", url, cwd=tmp_path)
                assert json.loads(device.recv(PATIENCE))["messageType"] == "notification"
                run("curl", "-fsS", "http://127.0.0.1:8081/metrics")
                eventually("the proxy has been tried", lambda: "wake-up proxy of lab" in log())
                run(ROUSE, "store", "backup", "backup", "--config", "rouse.toml", cwd=tmp_path)
                pid = int(
                    re.findall(r"process (\d+)", run(ROUSE, "upgrade", "-c", "rouse.toml", cwd=tmp_path))[0]
                )
                assert device.ping().wait(PATIENCE)
                os.kill(pid, signal.SIGTERM)
            eventually(
                "the server exits",
                lambda: re.search(rf"^{pid} +\+\+\+ exited with 0", trace.read_text(), re.MULTILINE),
            )

    made = set(re.findall(r"^\d+ +(\w+)\(", trace.read_text(), re.MULTILINE))
    assert {waits_by, "fdatasync", "sched_setaffinity", "connect", "socketpair"} <= made
    assert made - allowed_calls() == set()
    families = set(re.findall(r" socket(?:pair)?\((\w+)", trace.read_text()))
    assert families <= set(values("RestrictAddressFamilies")[0].split())
    assert "PROT_WRITE|PROT_EXEC" not in trace.read_text()
