//! A server and its networks' proxies.

use std::net::Shutdown;
use std::time::{Duration, Instant};

use super::routes::form;
use super::script::Script;
use super::{TOKEN, await_health, calls, network, proxy, restart, server, server_settings};
use crate::harness::{Device, Mode, Sender, Server, eventually, numbered};
use crate::sleep::Radio;

const DIRECT: &str = "[[wakeup.networks]]\nmcc = 214\nmnc = 1\nranges = ['127.0.0.1']\n";

#[test]
fn a_burst_makes_one_call_and_one_datagram() {
    let token = format!("token = '{TOKEN}'");
    let proxy = proxy(&token);
    // Mail shares a datagram for as long as the first gap.
    let settings =
        server_settings(&network(7, &proxy.url(), &token)).replace("retries = []", "retries = ['10m']");
    let server = Server::start(Mode::ANY, &settings);
    for (woken, radio) in (1..).zip([Radio::on("127.0.0.1"), Radio::on("::1")]) {
        let (token, path) = radio.sleeper(&server);
        Sender::to(&server).send_all(&path, &numbered(0..100));
        radio.expect_datagram();
        assert_eq!(Device::returning(&server, &token).take(100), numbered(0..100));
        eventually("the call is counted", || server.metric("wakeups_total") == woken);
        assert_eq!([proxy.metric("wakeups_total"), calls(&server, "accepted")], [woken; 2]);
        radio.expect_no_datagram();
    }
}

#[test]
fn a_networks_devices_stay_connected_while_its_proxy_is_down() {
    let mut proxy = Server::prepare(Mode::ANY);
    std::fs::write(proxy.path("off"), "").unwrap();
    restart(&mut proxy, "offline_file = 'off'");
    let (server, radio) =
        (server(&(DIRECT.to_owned() + &network(7, &proxy.url(), ""))), Radio::on("127.0.0.1"));
    // First before any good poll, and then after one.
    for _ in 0..2 {
        let mut device = Device::new(&server);
        assert_eq!(device.sign_in(radio.offer("07"))["pushMode"], "udp");
        // By the time that two of another network have gone to sleep in turn, it has had its chance.
        (0..2).for_each(|_| _ = radio.sleeper_in("01", &server));
        assert!(device.waiting().is_empty());
        restart(&mut proxy, "");
        assert_eq!(device.expect_close(), 4774);
        proxy.kill();
        await_health(&server, false);
    }
}

#[test]
fn an_owed_wake_up_outlasts_the_proxy_and_the_server() {
    let mut proxy = proxy("");
    let (mut server, radio) = (server(&network(7, &proxy.url(), "")), Radio::on("127.0.0.1"));
    let (token, path) = radio.sleeper(&server);
    proxy.kill();
    Sender::to(&server).send(&path, "owed");
    await_health(&server, false);
    server.restart();
    server.await_log("is down");
    radio.expect_no_datagram();
    restart(&mut proxy, "");
    radio.expect_datagram();
    assert_eq!(Device::returning(&server, &token).take(1), ["owed"]);
}

#[test]
fn only_an_accepted_call_uses_up_an_attempt() {
    let (script, elsewhere) = (Script::listen(), Script::listen());
    let mut server = Server::prepare(Mode::ANY);
    server.configure(&server_settings(&network(7, &script.url, &format!("token = '{TOKEN}'"))));
    let mut command = server.command();
    command.envs(["http_proxy", "HTTP_PROXY", "ALL_PROXY"].map(|name| (name, &elsewhere.url)));
    server.launch(command);
    let [radio, witness] = ["127.0.0.1"; 2].map(Radio::on);
    let ((_, path), (_, other)) = (radio.sleeper(&server), witness.sleeper(&server));
    Sender::to(&server).send(&path, "hi");

    let call = script.call();
    assert!(call.head.starts_with("POST /wakeup ") && call.head.contains(&format!(": Bearer {TOKEN}\r\n")));
    call.socket.shutdown(Shutdown::Both).unwrap();
    let redirect = format!("307 Temporary Redirect\r\nLocation: {}/wakeup", elsewhere.url);
    for status in ["401 Unauthorized", "503 Service Unavailable", &redirect, "500 Internal Server Error"] {
        script.call().answer(status);
    }
    let _unanswered = script.call();
    let outcomes = ["unreachable", "unauthorized", "offline", "unexpected", "failed"];
    assert_eq!(outcomes.map(|outcome| calls(&server, outcome)), [1; 5]);
    assert!(!elsewhere.has_call());

    // A synced write puts all that came before it on disk.
    Device::absent(&server, "anyone");
    server.restart();
    let call = script.call();
    assert_eq!(call.form, form(radio.address()));
    call.answer("200 OK");
    eventually("the call is counted", || server.metric("wakeups_total") == 1);
    Device::absent(&server, "anyone");
    server.restart();
    // The sweep after a start has long found what is owed by the time that a device has gone to sleep.
    witness.sleeper(&server);
    Sender::to(&server).send(&other, "for comparison");
    assert_eq!(script.call().form, form(witness.address()));
}

#[test]
fn a_429_delays_for_as_long_as_it_asks_and_the_network_stays_up() {
    let (script, radio) = (Script::listen(), Radio::on("127.0.0.1"));
    let server = server(&network(7, &script.url, ""));
    Sender::to(&server).send(&radio.sleeper(&server).1, "hi");
    let (call, refused_at) = (script.call(), Instant::now());
    call.answer("429 Too Many Requests\r\nRetry-After: 2");
    assert_eq!(script.call().form, form(radio.address()));
    assert!(refused_at.elapsed() >= Duration::from_secs(2));
    assert!(calls(&server, "limited") == 1 && !server.log().contains("is down"));
}

#[test]
fn a_proxy_that_hangs_gets_few_calls_and_holds_up_no_other() {
    let (script, proxy) = (Script::listen(), proxy(""));
    let networks =
        network(7, &script.url, "connections = 1\ntimeout = '10m'") + &network(8, &proxy.url(), "");
    let (server, radio) = (server(&networks), Radio::on("127.0.0.1"));
    for (_, path) in ["07", "07", "08"].map(|mnc| radio.sleeper_in(mnc, &server)) {
        Sender::to(&server).send(&path, "hi");
    }
    let call = script.call();
    radio.expect_datagram();
    assert!(!script.has_call());
    call.answer("200 OK");
    script.call();
}

#[test]
fn a_call_that_times_out_is_made_again() {
    let (script, radio) = (Script::listen(), Radio::on("127.0.0.1"));
    let server = server(&network(7, &script.url, "timeout = '500ms'"));
    Sender::to(&server).send(&radio.sleeper(&server).1, "hi");
    assert_eq!(script.call().form, script.call().form);
    assert!(calls(&server, "unreachable") > 0);
}

#[test]
fn a_wrong_token_keeps_the_network_down_and_is_logged_once() {
    let mut proxy = proxy("token = 'another'");
    let server = server(&network(7, &proxy.url(), &format!("token = '{TOKEN}'")));
    server.await_log("401 Unauthorized; check the network's token");
    eventually("it has tried again", || proxy.metric("wakeup_proxy_replies_total{status=\"401\"}") >= 3);
    assert_eq!(server.metric("wakeup_network_up{network=\"214-07\"}"), 0);
    server.await_log("401 Unauthorized");
    assert!(server.log().matches("401 Unauthorized").count() == 1 && !server.log().contains(TOKEN));
    restart(&mut proxy, &format!("token = '{TOKEN}'"));
    await_health(&server, true);
}

#[test]
fn a_range_that_the_proxy_lacks_is_logged_and_woken_once_it_has_it() {
    let mut proxy = proxy("ranges = ['::1']");
    let (server, radio) = (server(&network(7, &proxy.url(), "")), Radio::on("127.0.0.1"));
    server.await_log("does not serve all of 127.0.0.1/32");
    Sender::to(&server).send(&radio.sleeper(&server).1, "hi");
    server.await_log("400 Bad Request; give both sides the same ranges");
    restart(&mut proxy, "");
    radio.expect_datagram();
}

#[test]
fn a_proxy_that_answers_only_its_status_is_down() {
    let server = server(&network(7, &Script::with_netinfo("503 Service Unavailable").url, ""));
    server.await_log("214-07 is down");
    assert!(!server.log().contains("is up"));
}
