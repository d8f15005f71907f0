"""UDP push: the manual's client, and two servers that find each other by multicast over a veth pair."""

import contextlib
import json
import os
import re
import subprocess
import sys

import pytest
from conftest import eventually, example, run, running

PAGE = "docs/udp-push.md"
CLIENT = example(PAGE, "import socket")


class Host:
    """A network namespace that lasts as long as `stack`, with a server and the manual's client in it."""

    def __init__(self, stack, folder, address):
        self.stack, self.folder, self.address = stack, folder, address
        folder.mkdir()
        command = ["unshare", "--net", "sh", "-c", "echo made && exec cat"]
        holder = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        assert holder.stdout.readline() == b"made\n"
        self.pid = holder.pid
        self.enter = ["nsenter", "--target", str(holder.pid), "--net"]

    def ip(self, *commands):
        run(*self.enter, "ip", "-batch", "-", input="\n".join(commands))

    def start(self, name, *command):
        return self.stack.enter_context(running(self.folder, name, *self.enter, *command))

    def serve(self, settings):
        (self.folder / "rouse.toml").write_text(settings)
        log = self.start("log", os.environ["ROUSE"], "serve", "--config", "rouse.toml", "--shards", "1")
        eventually("the server listens", lambda: "listening on" in log() or "cannot" in log())
        assert "listening on" in log(), log()

    def client(self, user):
        """Gives the folders that it has been told of so far."""
        code = CLIENT.replace("1234", str(user)).replace("127.0.0.1", self.address)
        output = self.start("client", sys.executable, "-c", code)
        eventually("the client is registered", lambda: "registered" in output())
        return lambda: re.findall(r"folder (\d+)", output())

    def curl(self, path, *options):
        return run(*self.enter, "curl", "-sS", "--fail-with-body", f"http://127.0.0.1:8081{path}", *options)

    def metric(self, name):
        return int(re.search(rf"^rouse_udp_push_{re.escape(name)} (\d+)", self.curl("/metrics"), re.M)[1])

    def raise_event(self, folder, module):
        event = {"folder": folder, "module": module, "context": 5678, "users": list(range(1000, 2000))}
        self.curl("/api/udp-push/events", "-d", json.dumps(event))


@pytest.fixture
def hosts(tmp_path):
    """Two, joined to each other and to nothing else. Each has a second address, 10 higher."""
    with contextlib.ExitStack() as stack:
        hosts = [Host(stack, tmp_path / str(number), f"10.1.0.{number}") for number in (1, 2)]
        hosts[0].ip(f"link add wire type veth peer name wire netns {hosts[1].pid}")
        for number, host in enumerate(hosts, 1):
            addresses = [f"address add 10.1.0.{last}/24 dev wire" for last in (number, number + 10)]
            host.ip(*addresses, "link set lo up", "link set wire up")
        for host in hosts:
            eventually(
                "the wire is up", lambda h=host: "state UP" in run(*h.enter, "ip", "link", "show", "wire")
            )
        yield hosts


@pytest.mark.parametrize(
    ("distribution", "listen", "peers"),
    [
        ("event", "{address}", []),
        ("register", "0.0.0.0", []),
        ("event", "0.0.0.0", ["10.1.0.1:44335", "10.1.0.2:44335", "10.1.0.11:44335", "10.1.0.12:44335"]),
        ("register", "[::]", ["10.1.0.1:44335", "10.1.0.2:44335"]),
    ],
)
def test_servers_find_each_other_and_tell_each_client_once(hosts, distribution, listen, peers):
    for index, host in enumerate(hosts):
        # The interface comes from `listen`, from the routes, or from its setting.
        interface = f"interface = '{host.address}'" if index and listen != "{address}" else ""
        if not interface and listen != "{address}":
            host.ip("route add 224.0.0.0/4 dev wire")
        host.serve(f"""
            [udp_push]
            listen = '{listen.format(address=host.address)}:44335'
            peers = {peers}
            delay = '100ms'
            distribution = '{distribution}'
            client_ranges = ['10.1.0.0/24']
            [udp_push.multicast]
            enabled = true
            ranges = ['10.1.0.0/24']
            interval = '1h'
            {interface}
        """)
    eventually("each knows the other", lambda: all(host.metric("hosts") for host in hosts))
    clients = [host.client(user) for host, user in zip(hosts, (1000, 1999), strict=True)]
    known = 2 if distribution == "register" else 1
    eventually("clients are known", lambda: all(host.metric("registrations") == known for host in hosts))

    # A copy of one event would come before the next event that takes the same way.
    told = []
    for origin, folder, module in [(0, 1, 19), (0, 31, 1), (0, 2, 19), (1, 3, 19), (1, 32, 7), (1, 4, 19)]:
        hosts[origin].raise_event(folder, module)
        told.append(str(folder))
        eventually("both clients are told", lambda: all(told[-1] in folders() for folders in clients))
    eventually("nothing waits", lambda: not any(host.metric("events_waiting") for host in hosts))
    assert [folders() for folders in clients] == [told, told]
    assert sum(host.metric('sent_total{kind="push"}') for host in hosts) == 2 * len(told)
    assert [(host.metric("hosts"), host.metric("send_errors_total")) for host in hosts] == [(1, 0)] * 2


def test_a_host_outside_the_ranges_is_not_discovered(hosts):
    for host in hosts:
        host.serve(f"""
            [udp_push]
            listen = '{host.address}:44335'
            multicast = {{ enabled = true, ranges = ['10.1.0.1'], group = '239.1.2.3:7', interval = '100ms' }}
        """)
    eventually("it is refused again", lambda: hosts[0].metric('refused_total{reason="untrusted"}') > 1)
    eventually("the other is found", lambda: hosts[1].metric("hosts") == 1)
    assert hosts[0].metric("hosts") == 0


def test_a_subnets_broadcast_address_is_sent_nothing(hosts):
    host = hosts[0]
    host.serve(example(PAGE, "[udp_push.multicast]"))
    package = b"1337|14|4|10.1.0.255|7".replace(b"|", b"\x01")
    code = f"from socket import *; socket(type=SOCK_DGRAM).sendto({package}, ('10.1.0.1', 44335))"
    run(*hosts[1].enter, sys.executable, "-c", code)
    eventually("the host is taken", lambda: host.metric("hosts") == 1)
    host.curl("/api/udp-push/events", "-d", '{"folder":1,"module":19,"context":1,"users":[1]}')
    assert host.metric("send_errors_total") == 1


def test_the_manuals_client_is_told_of_the_manuals_event(tmp_path):
    with running(tmp_path, "log", "sh", "-c", example(PAGE, "rouse serve")) as log:
        eventually("the server listens", lambda: "listening on" in log())
        with running(tmp_path, "client", sys.executable, "-c", CLIENT) as output:
            eventually("the client is registered", lambda: "registered" in output())
            run("sh", "-c", example(PAGE, "curl http"))
            eventually("the client is told", lambda: "folder" in output())
            assert output() == "registered\nfolder 31 has changed\n"
