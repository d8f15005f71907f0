"""The manual's first service, with Python's websockets as the device."""

import contextlib
import re
import sys

from conftest import PATIENCE, eventually, example, running
from websockets.sync.client import connect

PAGE = "docs/channel-service.md"


@contextlib.contextmanager
def first_service(folder, secrets):
    with running(folder, "log", "sh", "-ec", example(PAGE, "rouse relay &"), ROUSE_SECRETS=secrets) as log:
        eventually("the node listens", lambda: "listening on http" in log())
        with running(folder, "printed", sys.executable, "-c", example(PAGE, "import socket")) as printed:
            eventually("the service is linked", lambda: "linked to the service CHAT" in log())
            with connect("ws://127.0.0.1:8080", proxy=None) as socket:
                yield socket, printed


def call(socket, text):
    socket.send(text)
    return socket.recv(PATIENCE)


def test_the_manuals_service_answers_and_follows_a_new_id(tmp_path):
    lines = [line[2:] for line in example(PAGE, "> HELO").splitlines()]
    with first_service(tmp_path, "1" * 64) as (socket, printed):
        answers = [call(socket, text) for text in lines[::2]]
        assert [re.sub("[0-9a-f]", "x", text) for text in answers] == [
            re.sub("[0-9a-f]", "x", text) for text in lines[1::2]
        ]
        eventually("the service has its report", lambda: printed() == "m1 delivered\n")
    old = answers[1].removeprefix("AUTH:NEW:")

    with first_service(tmp_path, f"{'2' * 64},{'1' * 64}") as (socket, _):
        assert call(socket, "HELO:v1:60") == "HELO:v1"
        new = call(socket, f"AUTH:{old}").split(":")[2]
        change = f"DEVICECHANGE:CHAT:{old}:{new}"
        eventually("the change is relayed", lambda: call(socket, change) == "DEVICECHANGE:CHAT:ACK")
        assert socket.recv(PATIENCE) == f"DEVICECHANGED:CHAT:{new}"
        assert call(socket, "OUT:CHAT:m2:é:\n") == "INC:CHAT:É:\n"
