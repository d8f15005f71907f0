"""Starts the binary that $ROUSE names, for tests that drive it with other people's clients."""

import contextlib
import functools
import http.server
import json
import os
import re
import signal
import subprocess
import threading
import time
from pathlib import Path

import pytest

ADMIN = "http://127.0.0.1:8081"
PATIENCE = 60
TOP = Path(__file__).parents[2]


def eventually(what, find):
    """Returns what `find` gives once that is true."""
    deadline = time.monotonic() + PATIENCE
    while not (found := find()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.05)
    return found


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def admin(method, path, body=None):
    """Calls the admin port's API."""
    data = [] if body is None else ["-H", "Content-Type: application/json", "-d", json.dumps(body)]
    return json.loads(run("curl", "-fsS", "-X", method, *data, f"{ADMIN}/api/{path}") or "null")


@contextlib.contextmanager
def running(folder, name, *command, **variables):
    """Runs a command and its children, and gives what they have printed so far."""
    log = folder / name
    path = f"{Path(os.environ['ROUSE']).parent}:{os.environ['PATH']}"
    with log.open("w") as output:
        process = subprocess.Popen(
            command,
            cwd=folder,
            env={"PATH": path, **variables},
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        yield log.read_text
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def example(page, containing):
    """The one code block of a page of the docs that has this text in it."""
    blocks = re.findall(r"^```\w*\n(.*?)^```", (TOP / page).read_text(), re.DOTALL | re.MULTILINE)
    [block] = [block for block in blocks if containing in block]
    return block


class Server:
    """Listens on the default ports, which the tests' own network namespace leaves free, and on 8443."""

    url = "http://127.0.0.1:8080"

    def __init__(self, folder, public_url, settings=""):
        (folder / "rouse.toml").write_text(settings)
        self.public_url = public_url
        self.folder = folder
        self.certificate = folder / "cert.pem"
        names = "subjectAltName=DNS:localhost,DNS:gcm.googleapis.com,IP:127.0.0.1"
        request = f"req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext {names}"
        run("openssl", *request.split(), "-keyout", "key.pem", "-out", "cert.pem", cwd=folder)
        self.start()

    def start(self):
        log = self.folder / "log"
        tls = ["--tls-listen", "127.0.0.1:8443", "--tls-cert", "cert.pem", "--tls-key", "key.pem"]
        with log.open("w") as output:
            self.process = subprocess.Popen(
                [
                    os.environ["ROUSE"],
                    "serve",
                    "--config",
                    "rouse.toml",
                    "--public-url",
                    self.public_url,
                    *tls,
                ],
                cwd=self.folder,
                stderr=output,
            )
        eventually("the server listens", lambda: "listening on" in log.read_text() or self.process.poll())
        assert self.process.poll() is None, log.read_text()

    def restart(self, settings=None):
        self.kill()
        if settings is not None:
            (self.folder / "rouse.toml").write_text(settings)
        self.start()

    def metric(self, name):
        lines = run("curl", "-sS", "http://127.0.0.1:8081/metrics").splitlines()
        return next(int(line.split()[-1]) for line in lines if line.startswith(f"rouse_{name} "))

    def messages(self, outcome):
        return self.metric(f'messages_total{{outcome="{outcome}"}}')

    def kill(self):
        self.process.kill()
        self.process.wait()


@pytest.fixture
def server(tmp_path, request):
    """Its parameter, if it is given one, is its public URL."""
    server = Server(tmp_path, getattr(request, "param", Server.url))
    yield server
    server.kill()


@pytest.fixture
def examples():
    """The manual's example pages, on localhost."""
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=TOP / "docs/examples")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 8000), handler) as pages:
        threading.Thread(target=pages.serve_forever, daemon=True).start()
        yield
        pages.shutdown()


@pytest.fixture
def firefox(server, examples, request):
    """A browser with a new profile. Its parameter, if it is given one, is the path of its push service."""
    from firefox import Firefox

    browser = Firefox(server.folder / "profile", "ws://127.0.0.1:8080" + getattr(request, "param", "/"))
    yield browser
    browser.kill()


@pytest.fixture
def chromium(tmp_path, examples):
    """A tab of a browser with a new profile."""
    from chromium import chromium

    with chromium(tmp_path) as tab:
        yield tab


@pytest.fixture(scope="module")
def shared_chromium(tmp_path_factory):
    from chromium import chromium

    with chromium(tmp_path_factory.mktemp("chromium")) as tab:
        yield tab


@pytest.fixture
def tab(shared_chromium):
    """A blank tab of a browser that the module's tests share."""
    shared_chromium.open("about:blank")
    shared_chromium.events.clear()
    shared_chromium.resize(1280, 900)
    return shared_chromium


@pytest.fixture
def hosts(tmp_path):
    """A push server, a carrier and a handset, each in a network namespace."""
    from carrier import three_hosts

    with three_hosts(tmp_path) as hosts:
        yield hosts
