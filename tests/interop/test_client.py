"""The client library's agents, behind a carrier's NAT; and long polling, by curl and by a page."""

import json
import re
import subprocess
import time
from pathlib import Path

import pytest
from carrier import PAGE as CARRIERS
from carrier import ROUSE, SERVER
from conftest import TOP, eventually, example, run, running

BUILT = Path(ROUSE).parent
GCM = "[[gcm.senders]]\nid = 123\napi_key = 'key'\n"
CURL = "curl -fsS --noproxy '*'"
MESSAGE, REGISTERED, CONNECTED = 1, 2, 4


def build(folder, source, linking):
    """With the manual's own command, and every warning as an error."""
    command = example("docs/client.md", "librouse_client.a").splitlines()[linking == "shared"]
    command = command.replace("client/examples/agent.c", str(source)).replace(
        "target/release", f"{BUILT}/deps"
    )
    run(
        "sh",
        "-ec",
        f"{command.replace('-o agent', f'-o {folder}/agent')} -Wall -Wextra -Wpedantic -Werror",
        cwd=TOP,
    )
    return folder / "agent"


def post(server, to, text):
    body = json.dumps({"to": to, "data": {"text": text}})
    headers = "-H 'Authorization: key=key' -H 'Content-Type: application/json'"
    answer = server.sh(f"{CURL} {headers} {SERVER}/gcm/send -d '{body}'")
    assert "error" not in answer


def serve(server, folder, settings):
    (folder / "server.toml").write_text(settings)
    server.start("server.log", "serve", "--config", "server.toml", "--listen", "192.0.2.1:8080")
    server.await_line("server.log", "listening on")


@pytest.mark.parametrize("language", ["rust", "c"])
def test_an_agent_enrols_gets_mail_answers_sleeps_and_is_woken_through_the_proxy(hosts, tmp_path, language):
    server, carrier, handset = hosts
    agent = (
        BUILT / "examples/agent"
        if language == "rust"
        else build(tmp_path, "client/examples/agent.c", "static")
    )
    carrier.sh(example(CARRIERS, "openssl req"))
    (tmp_path / "proxy.toml").write_text(example(CARRIERS, "[wakeup_proxy]"))
    carrier.start("proxy.log", "wakeup-proxy", "--config", "proxy.toml")
    fleet = "[access]\nanonymous = false\n[[fleets]]\nname = 'tills'\n"
    wakeup = "[wakeup]\nidle_close = '500ms'\n" + example(CARRIERS, "[[wakeup.networks]]")
    serve(server, tmp_path, fleet + GCM + wakeup)
    issued = server.sh(f"echo T-1 | '{ROUSE}' fleet enrol tills --config server.toml")
    code = re.findall(r"[\w-]{30,}", issued)[-1]

    handset.start("agent.log", f"{SERVER}/e/{code}", program=agent)
    for times, to in enumerate(["/devices/T-1", "/topics/news"], start=1):
        asleep = 'closes_total{reason="asleep"}'
        eventually("it sleeps", lambda: server.metric(asleep) == times and server.metric("connections") == 0)  # noqa: B023
        post(server, to, f"to {to}")
        handset.await_line("agent.log", f'{{"text":"to {to}"}}')
    eventually("both are answered", lambda: server.metric('messages_total{outcome="relayed"}') == 2)
    assert server.metric('wakeup_calls_total{network="214-07",outcome="accepted"}') >= 2
    assert (tmp_path / "agent.log").read_text().split()[::3] == ["123", "/topics/news"]


def test_the_heartbeat_settles_just_under_a_nats_timeout_and_no_message_is_over_an_interval_late(
    hosts, tmp_path
):
    server, carrier, handset = hosts
    timeout = 4
    carrier.sh(f"echo {timeout} > /proc/sys/net/netfilter/nf_conntrack_tcp_timeout_established")
    # As a real NAT does, it silently drops what belongs to no mapping.
    carrier.sh("echo 0 > /proc/sys/net/netfilter/nf_conntrack_tcp_loose")
    drop = "chain {0} {{ type filter hook {0} priority 0; ct state invalid drop; }};"
    carrier.sh("nft -f -", input=f"table ip strict {{ {drop.format('input')} {drop.format('forward')} }}")
    serve(server, tmp_path, GCM)
    options = ["sender", "123", "app", "till", "heartbeat_min", "2"]
    handset.start(
        "events.log", SERVER, *options, program=build(tmp_path, "tests/interop/client_events.c", "shared")
    )
    handset.await_line("events.log", f"\n{CONNECTED} ")
    [address] = re.findall(f"^{REGISTERED} (.*)", (tmp_path / "events.log").read_text(), re.MULTILINE)

    def bounds():
        [[_, known]] = json.loads((tmp_path / "events.json").read_text())["heartbeats"] or [[None, {}]]
        return known.get("worked_ms", 0) / 1000, (known.get("failed_ms") or float("inf")) / 1000

    def delay_of(text, after):
        time.sleep(after)
        began = time.monotonic()
        post(server, address, text)
        handset.await_line("events.log", text)
        return time.monotonic() - began

    # The next silence is half as long again, and the mapping has gone before it ends.
    worked = eventually("it tries for too much", lambda: bounds()[0] * 1.5 > timeout and bounds()[0])
    late = delay_of("into a dead connection", after=timeout + 0.1)
    assert 0.2 < late < worked * 1.5
    worked = eventually("it has settled", lambda: bounds()[1] <= 1.1 * bounds()[0] and bounds()[0])
    assert 0.8 * timeout < 0.95 * worked < timeout
    connections = server.metric('sign_ins_total{dialect="channel"}')
    prompt = delay_of("after two heartbeats", after=2.5 * worked)
    assert prompt < worked
    assert server.metric('sign_ins_total{dialect="channel"}') == connections
    print(f"settled at {0.95 * worked:.2f} s; late by {late:.2f} s while learning, and {prompt:.2f} s after")


def test_c_gets_a_code_and_a_line_for_a_bad_option_a_damaged_state_and_a_full_disk(tmp_path):
    program = build(tmp_path, "tests/interop/client_events.c", "shared")

    def error(script):
        command = ["unshare", "--mount", "sh", "-c", script, program]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False).stdout

    assert error('"$0" http://127.0.0.1:1 sneder 1') == "error 1 the option sneder is not known\n"
    assert error('"$0" http://127.0.0.1:1 sender').startswith("error 1 an option's value is NULL")
    assert error('echo { >events.json; "$0" http://127.0.0.1:1').startswith("error 2 the state is damaged")
    full = "mkdir disk; mount -t tmpfs -o size=4k tmpfs disk; cd disk; head -c 4096 /dev/zero >filler"
    assert re.match("error 4 cannot write .*: No space left", error(f'{full}; "$0" http://127.0.0.1:1'))


def test_the_manuals_curl_device_gets_and_acknowledges_mail(server):
    page = "docs/notification-api.md"
    run("sh", "-ec", example(page, "openssl genrsa"), cwd=server.folder)
    with running(server.folder, "device", "sh", "-ec", example(page, "/poll?wait")) as printed:
        url = eventually("it has a URL", lambda: re.findall(r"^http://\S+", printed(), re.MULTILINE))[0]
        for text in ["first", "second"]:
            run(ROUSE, "send", "--key", server.folder / "sender.pem", url, text)
        eventually("both are acknowledged", lambda: server.messages("acknowledged") == 2)
        assert re.findall('"message":"(\\w+)"', printed()) == ["first", "second"]


def test_c_outlives_a_tls_connection_that_is_reset(server):
    """Unlike Rust's, a C program dies of SIGPIPE."""
    program = build(server.folder, "tests/interop/client_events.c", "shared")
    request = "req -x509 -key key.pem -subj /CN=localhost -addext subjectAltName=DNS:localhost -out cert.pem"
    run("openssl", *request.split(), "-addext", "basicConstraints=CA:FALSE", cwd=server.folder)
    server.restart(GCM)
    options = ["https://localhost:8443", "ca", "cert.pem", "sender", "123", "app", "till"]
    with running(server.folder, "events", "strace", "-f", "-o", "trace", program, *options) as printed:
        eventually("it has connected", lambda: f"\n{CONNECTED} " in printed())
        server.restart()
        eventually("it has connected again", lambda: printed().count(f"\n{CONNECTED} ") == 2)
    trace = (server.folder / "trace").read_text()
    assert "writev(" not in trace
    assert trace.count("MSG_NOSIGNAL") > 4
