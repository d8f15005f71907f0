"""The order of the server's system calls, a sync that does not return, and a disk that is full."""

import json
import os
import re
import signal
import subprocess
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest
from conftest import PATIENCE, Server, eventually, run, running
from websockets.sync.client import connect


@contextmanager
def browser(uaid=None):
    """Gives its socket, its uaid and its push URL."""
    with connect("ws://127.0.0.1:8080/", proxy=None, max_queue=None) as socket:
        socket.send(json.dumps({"messageType": "hello", "uaid": uaid}))
        reply = json.loads(socket.recv(PATIENCE))
        assert uaid in (None, reply["uaid"])
        if not uaid:
            socket.send(json.dumps({"messageType": "register", "channelID": str(uuid.uuid4())}))
            reply |= json.loads(socket.recv(PATIENCE))
        yield socket, reply["uaid"], reply.get("pushEndpoint")


def push(url, body=""):
    """Gives the response's body, and then its status."""
    headers = ["-H", "TTL: 600", "-H", "Content-Encoding: aes128gcm"]
    return run("curl", "-sS", "-w", "%{http_code}", *headers, "--data-binary", body, url)


@contextmanager
def traced(server, *options):
    command = ["strace", "-f", *options, "-p", str(server.process.pid)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as tracer:
        try:
            assert "attached" in tracer.stderr.readline()
            yield tracer
        finally:
            tracer.kill()


def test_each_message_is_written_then_synced_then_answered(tmp_path):
    # io_uring would hide the answer from strace.
    server, trace = Server(tmp_path, Server.url, 'io = "epoll"'), tmp_path / "trace"
    try:
        with browser() as (_, _, url):
            pass
        with traced(server, "-y", "-s", "9999", "-e", "trace=write,pwrite64,sendto,fdatasync", "-o", trace):
            assert [push(url, f"message-{number:04}") for number in range(20)] == ["201"] * 20
            eventually("the trace is whole", lambda: trace.read_text().count("HTTP/1.1 201") == 20)
    finally:
        server.kill()
    lines = iter(trace.read_text().splitlines())
    for number in range(20):
        written = rf"pwrite64\(\d+<.*/journal/.*message-{number:04}"
        synced = r"fdatasync(\(\d+<.*/journal/.*>| resumed>)\) += 0"
        for call in [written, synced]:
            line = next(line for line in lines if re.search(call, line) or "HTTP/1.1 201" in line)
            assert re.search(call, line), f"message {number} was answered before {call}"
        assert any("HTTP/1.1 201" in line for line in lines)


def test_the_device_is_served_during_a_sync_and_the_sender_only_after_it(server):
    with browser() as (socket, _, url), ThreadPoolExecutor() as senders:
        hold = ["-e", "trace=fdatasync", "-e", f"inject=fdatasync:delay_enter={PATIENCE}s"]
        with traced(server, "-o", "/dev/null", *hold):
            answers = []
            for _ in range(3):
                answers.append(senders.submit(push, url))
                assert json.loads(socket.recv(PATIENCE))["messageType"] == "notification"
            socket.send("{}")
            assert socket.recv(PATIENCE) == "{}"
            assert not any(answer.done() for answer in answers)
        assert [answer.result(PATIENCE) for answer in answers] == ["201"] * 3


def test_acks_are_written_and_cause_no_sync(server, tmp_path):
    trace = tmp_path / "trace"
    with browser() as (socket, _, url), traced(server, "-y", "-e", "trace=pwrite64,fdatasync", "-o", trace):

        def calls(name):
            return len(re.findall(rf"{name}\(\d+<.*/journal/", trace.read_text()))

        for number in range(1, 21):
            assert push(url) == "201"
            writes, message = calls("pwrite64"), json.loads(socket.recv(PATIENCE))
            socket.send(json.dumps({"messageType": "ack", "updates": [message]}))
            eventually("the ack is written", lambda before=writes: calls("pwrite64") > before)
            # A checkpoint syncs the acks before it, but only one falls due in this time.
            assert calls("fdatasync") <= number + 2


def test_after_a_failed_sync_no_journal_or_manifest_is_read_from_the_page_cache(server, tmp_path):
    """Linux keeps the pages that it could not write, and they read as if it had."""
    syncs, trace = tmp_path / "syncs", tmp_path / "trace"
    with browser() as (_, uaid, url):
        pass
    assert push(url, "before") == "201"
    with traced(server, "-o", syncs, "-e", "trace=fdatasync", "-e", "inject=fdatasync:error=EIO"):
        assert push(url, "refused").endswith("503")
        eventually("it is read-only", lambda: "cannot be written" in push(url, "refused"))
        # Nothing is reopened while every sync fails, and only one tracer can be attached at a time.
        os.kill(server.process.pid, signal.SIGSTOP)
        eventually("it is paused", lambda: "stopped by SIGSTOP" in syncs.read_text())
    with traced(server, "-y", "-e", "trace=fadvise64,read", "-o", trace):
        os.kill(server.process.pid, signal.SIGCONT)
        eventually("it accepts again", lambda: push(url, "after") == "201")
    first_calls = {}
    for call, path in re.findall(r"(\w+)\(\d+<([^>]*(?:\.jnl|/current))>", trace.read_text()):
        first_calls.setdefault(path, call)
    assert set(first_calls.values()) == {"fadvise64"}
    for kind in [r"/store/\d+\.jnl", r"/journal/.*\.jnl", "/current"]:
        assert any(re.search(kind, path) for path in first_calls), kind
    with browser(uaid) as (socket, _, _):
        assert json.loads(socket.recv(PATIENCE))["data"] == "YmVmb3Jl"


@pytest.mark.parametrize(
    ("reserve", "cause"), [("8MiB", "limits.disk_reserve"), ("1", "disk is full|unavailable|disk_reserve")]
)
def test_a_full_disk_refuses_senders_and_recovers_once_there_is_room(tmp_path, reserve, cause):
    """With next to no reserve, the store's own writes fail."""
    serve = f"rouse serve --data-dir disk/data --set limits.disk_reserve={reserve}"
    script = f"mkdir disk && mount -t tmpfs -o size=32m tmpfs disk && echo $$ && exec {serve}"
    with running(tmp_path, "log", "unshare", "--mount", "sh", "-c", script) as log:
        eventually("it listens", lambda: "listening on" in log())
        filler = Path(f"/proc/{log().split()[0]}/cwd/disk/filler")
        with browser() as (_, uaid, url):
            pass
        answers = [push(url, "before")]
        room = os.statvfs(filler.parent)
        filler.write_bytes(bytes(room.f_bavail * room.f_frsize - (0 if reserve == "1" else 4 << 20)))

        def answer_is(expected):
            answers.append(push(url, os.urandom(2500).hex()))
            return re.search(expected, answers[-1])

        eventually("it refuses", lambda: answer_is(f"({cause}).*503$"))
        filler.unlink()
        eventually("it accepts again", lambda: answer_is("^201$"))
        assert all(answer.endswith(("201", "503")) for answer in answers)
        with browser(uaid) as (socket, _, _):
            mail = [json.loads(socket.recv(PATIENCE)) for _ in range(answers.count("201"))]
        assert mail[0]["data"] == "YmVmb3Jl"
        assert "panicked" not in log()
