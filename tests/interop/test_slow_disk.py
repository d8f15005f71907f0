"""What goes on while a sync does not return. strace holds it up."""

import json
import subprocess
import uuid
from concurrent.futures import ThreadPoolExecutor

from conftest import PATIENCE, run
from websockets.sync.client import connect


def test_the_device_is_served_during_a_sync_and_the_sender_only_after_it(server):
    with connect("ws://127.0.0.1:8080/", proxy=None) as socket, ThreadPoolExecutor() as senders:
        for frame in [{"messageType": "hello"}, {"messageType": "register", "channelID": str(uuid.uuid4())}]:
            socket.send(json.dumps(frame))
            reply = json.loads(socket.recv(PATIENCE))
        push = ["curl", "-sS", "-w", "%{http_code}", "-X", "POST", "-H", "TTL: 60", reply["pushEndpoint"]]

        hold = ["-e", "trace=fdatasync", "-e", f"inject=fdatasync:delay_enter={PATIENCE}s"]
        command = ["strace", "-f", "-o", "/dev/null", *hold, "-p", str(server.process.pid)]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as tracer:
            try:
                assert "attached" in tracer.stderr.readline()
                answers = []
                for _ in range(3):
                    answers.append(senders.submit(run, *push))
                    assert json.loads(socket.recv(PATIENCE))["messageType"] == "notification"
                socket.send("{}")
                assert socket.recv(PATIENCE) == "{}"
                assert not any(answer.done() for answer in answers)
            finally:
                tracer.kill()
        assert [answer.result(PATIENCE) for answer in answers] == ["201"] * 3
