"""The server on hosts that this one is made to imitate, by a preloaded library or by strace."""

import json
import os
import re
import subprocess

import pytest
from conftest import PATIENCE, eventually, run, running
from websockets.sync.client import connect

ROUSE = os.environ["ROUSE"]
OPEN_FILES = 1000
LIMITED = ["prlimit", f"--nofile={OPEN_FILES}", ROUSE]

# The sockets of the server's probe stay open after it has closed them, as on Linux 6.1 to 6.12.
KEEPS_SOCKETS = """
#include <sys/syscall.h>
#include <unistd.h>

int socketpair(int domain, int type, int protocol, int ends[2]) {
    if (syscall(SYS_socketpair, domain, type, protocol, ends) < 0) return -1;
    return dup(ends[0]) < 0 || dup(ends[1]) < 0 ? -1 : 0;
}
"""


def expect_service():
    with connect("ws://127.0.0.1:8080/", proxy=None) as device:
        device.send(json.dumps({"messageType": "hello"}))
        assert json.loads(device.recv(PATIENCE))["status"] == 200


@pytest.mark.parametrize("io", ["auto", "uring"])
def test_a_kernel_that_keeps_closed_sockets_gets_ordinary_descriptors(tmp_path, io):
    library = tmp_path / "keeps_sockets.so"
    run("cc", "-shared", "-fPIC", "-o", library, "-x", "c", "-", input=KEEPS_SOCKETS)
    variables = {"LD_PRELOAD": str(library), "ROUSE_IO": io, "ROUSE_SHARDS": "4"}
    with running(tmp_path, "log", *LIMITED, "serve", **variables) as log:
        eventually("the server listens", lambda: "listening on" in log())
        expect_service()
    assert "before 6.13" in log()
    room = int(re.search(r"on io_uring with ordinary descriptors, with room for (\d+)", log())[1])
    assert room < OPEN_FILES

    doctor = [*LIMITED, "doctor", "--connections", "2000"]
    done = subprocess.run(
        doctor, env=os.environ | variables, capture_output=True, text=True, timeout=PATIENCE
    )
    assert done.returncode == 1
    assert re.search(r"^note +io_uring .*\n.*before 6\.13", done.stdout, re.MULTILINE)
    assert f"room for {room} connections" in done.stdout
    assert "LimitNOFILE" in done.stdout
    assert "set shards" not in done.stdout


def test_a_probe_that_cannot_run_is_not_taken_for_a_pass(tmp_path):
    fault = ["-e", "trace=io_uring_enter", "-e", "inject=io_uring_enter:error=ENOMEM:when=1"]
    with running(tmp_path, "log", "strace", "-f", "-o", "trace", *fault, ROUSE, "serve") as log:
        eventually("the server listens", lambda: "listening on" in log())
        expect_service()
    assert "cannot try io_uring's direct descriptors" in log()
    assert "on io_uring with ordinary descriptors" in log()


def test_a_lost_completion_stops_the_server_and_is_named(tmp_path):
    fault = ["-e", "trace=io_uring_enter", "-e", "inject=io_uring_enter:error=EBADR:when=1"]
    command = ["strace", "-f", "-o", "trace", *fault, ROUSE, "serve", "--io", "uring", "--shards", "1"]
    with running(tmp_path, "log", *command) as log:
        eventually("the log names it", lambda: "dropped an io_uring completion" in log())
        eventually("the server exits", lambda: "exited with 1" in (tmp_path / "trace").read_text())
