"""A push server, a carrier and a handset, each in a network namespace, set up as the carrier's guide says.

    server 192.0.2.1 ── 192.0.2.2 carrier 10.0.0.1 ── 10.0.0.2 handset

The carrier translates the handset's address on its way out, and the server has no route back to it.
"""

import os
import subprocess
from contextlib import ExitStack, contextmanager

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

    def start(self, name, *arguments, program=ROUSE):
        """Runs a program, with all that it prints in the file `name`."""
        with (self.folder / name).open("w") as output:
            command = [*self.enter, program, *arguments]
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


@contextmanager
def three_hosts(tmp_path):
    with ExitStack() as stack:
        server, carrier, handset = (Host(stack, tmp_path) for _ in range(3))
        carrier.link("outside", "192.0.2.2/24", server, "192.0.2.1/24")
        carrier.link("handsets", "10.0.0.1/24", handset, "10.0.0.2/24")
        handset.sh("ip route add default via 10.0.0.1")
        carrier.sh("echo 1 > /proc/sys/net/ipv4/ip_forward; nft -f -", input=NAT)
        carrier.sh("nft -f -", input=example(PAGE, "table inet wakeup"))
        yield server, carrier, handset
