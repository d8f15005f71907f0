"""A push server, a carrier and a handset, each in a network namespace, set up as the carrier's guide says.

    server 192.0.2.1 ── 192.0.2.2 carrier 10.0.0.1 ── 10.0.0.2 handset

The carrier translates the handset's address on its way out, and the server has no route back to it.
"""

import os
import subprocess
from contextlib import ExitStack

import pytest
from conftest import eventually, example, run

PAGE = "docs/carriers.md"
ROUSE = os.environ["ROUSE"]
SERVER = "http://192.0.2.1:8080"

NAT = 'table ip nat { chain out { type nat hook postrouting priority 100; oifname "outside" masquerade; }; }'


class Host:
    """A namespace that lasts as long as its first process, with no way out but the test's own links."""

    def __init__(self, stack, folder):
        self.stack, self.folder = stack, folder
        holder = ["unshare", "--net", "sh", "-c", "echo && exec cat"]
        holder = stack.enter_context(subprocess.Popen(holder, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        assert holder.stdout.readline(), "cannot make a network namespace; use tests/run"
        self.pid = holder.pid
        self.enter = ["nsenter", f"--net=/proc/{self.pid}/ns/net"]
        self.sh("ip link set lo up")

    def sh(self, script, **options):
        return run(*self.enter, "sh", "-ec", script, cwd=self.folder, **options)

    def link(self, name, address, other, other_address):
        self.sh(f"ip link add {name} type veth peer name uplink netns {other.pid}")
        self.sh(f"ip address add {address} dev {name}; ip link set {name} up")
        other.sh(f"ip address add {other_address} dev uplink; ip link set uplink up")

    def start(self, name, *arguments):
        """Runs rouse, with all that it prints in the file `name`."""
        with (self.folder / name).open("w") as output:
            command = [*self.enter, ROUSE, *arguments]
            process = subprocess.Popen(command, cwd=self.folder, stdout=output, stderr=output)
        self.stack.callback(stop, process)
        return process

    def await_line(self, name, text, times=1):
        eventually(f"{name} says {text!r}", lambda: (self.folder / name).read_text().count(text) >= times)

    def metric(self, name):
        lines = self.sh("curl -sS --noproxy '*' http://127.0.0.1:8081/metrics").splitlines()
        return next(int(line.split()[-1]) for line in lines if line.startswith(f"rouse_{name} "))


def stop(process):
    process.kill()
    process.wait()


@pytest.fixture
def hosts(tmp_path):
    with ExitStack() as stack:
        server, carrier, handset = (Host(stack, tmp_path) for _ in range(3))
        carrier.link("outside", "192.0.2.2/24", server, "192.0.2.1/24")
        carrier.link("handsets", "10.0.0.1/24", handset, "10.0.0.2/24")
        handset.sh("ip route add default via 10.0.0.1")
        carrier.sh("echo 1 > /proc/sys/net/ipv4/ip_forward; nft -f -", input=NAT)
        carrier.sh("nft -f -", input=example(PAGE, "table inet wakeup"))
        yield server, carrier, handset


def test_a_handset_that_the_server_cannot_reach_is_woken_and_loses_nothing(hosts, tmp_path):
    server, carrier, handset = hosts
    no_route = server.sh("! ip route get 10.0.0.2 2>&1")
    assert "unreachable" in no_route

    carrier.sh(example(PAGE, "openssl req"))
    (tmp_path / "proxy.toml").write_text(example(PAGE, "[wakeup_proxy]"))
    # With no retries, a wake-up that was spent on a proxy that was away would never come.
    wakeup = '[wakeup]\nidle_close = "500ms"\nretries = []\n'
    (tmp_path / "server.toml").write_text(wakeup + example(PAGE, "[[wakeup.networks]]"))

    def start_proxy():
        return carrier.start("proxy.log", "wakeup-proxy", "--config", "proxy.toml")

    def start_server():
        flags = ["--config", "server.toml", "--listen", "192.0.2.1:8080"]
        process = server.start("server.log", "serve", *flags)
        server.await_line("server.log", "listening on")
        return process

    def send(message):
        assert server.sh(f"'{ROUSE}' send --key sender.pem {url} {message}") == "ACCEPTED\n"

    def await_acknowledged(count):
        acknowledged = 'messages_total{outcome="acknowledged"}'
        eventually("all is acknowledged", lambda: server.metric(acknowledged) == count)

    proxy = start_proxy()
    carrier.await_line("proxy.log", "listening on")
    # The address is within the ranges, but the carrier has no route to it.
    curl = "curl -sS --noproxy '*' --cacert ca.pem --cert push.pem --key push.key -w ' %{http_code}'"
    assert server.sh(f"{curl} https://192.0.2.2:9443/wakeup -d ip=10.9.9.9 -d port=5000").endswith(" 502")
    serving = start_server()
    flags = "--key sender.pem --state device --wake 10.0.0.2:5000 --mcc 214 --mnc 07"
    handset.start("device.log", "device", SERVER, *flags.split())
    handset.await_line("device.log", "asleep")
    url = (tmp_path / "device.log").read_text().split("Push URL: ")[1].split()[0]
    eventually("the sleeper has no socket", lambda: server.metric("connections") == 0)

    send("first")
    await_acknowledged(1)
    handset.await_line("device.log", "asleep", times=2)

    stop(proxy)
    send("second")
    server.await_line("server.log", "is down")
    stop(serving)
    start_server()
    send("third")
    assert server.metric('wakeup_network_up{network="214-07"}') == 0
    start_proxy()
    await_acknowledged(2)
    handset.await_line("device.log", "asleep", times=3)
    story = [line.split(";")[0] for line in (tmp_path / "device.log").read_text().splitlines()[3:]]
    assert story == ["asleep", "woken", "first", "asleep", "woken", "second", "third", "asleep"]


def test_addresses_that_nobody_has_hold_up_no_wake_up(hosts):
    _, carrier, _ = hosts
    carrier.sh("echo 60000 > /proc/sys/net/ipv4/neigh/handsets/retrans_time_ms")
    carrier.start("proxy.log", "wakeup-proxy", "--set", "wakeup_proxy.ranges=10.0.0.0/24")
    carrier.await_line("proxy.log", "listening on")
    url = (carrier.folder / "proxy.log").read_text().split("listening on ")[1].split()[0]
    # Many times what a socket's buffer holds.
    calls = [f"url={url}/wakeup\ndata=ip=10.0.0.{10 + n % 240}&port=5000\n" for n in range(1200)]
    replies = carrier.sh("curl -sS --fail-early -K -", input="next\n".join(f"fail\n{call}" for call in calls))
    assert replies.count("Accepted") == len(calls)
