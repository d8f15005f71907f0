"""`rouse wakeup-proxy` in a carrier's network, set up as the guide says."""

from carrier import PAGE, ROUSE, SERVER, stop
from conftest import eventually, example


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
