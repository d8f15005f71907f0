//! SIGTERM: what it waits for, and what it does not.

use std::net::TcpStream;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Browser, Device, Http, Mode, Sender, Server, eventually};

in_every_mode! { idle_http_does_not_hold_it_up, mail_is_accepted_until_the_last_device_has_gone }

/// So long that a device is all but sure to outlast a test.
const SLOW: &str = "drain = { delay = 0, spread = '3000d' }";

impl Server {
    #[track_caller]
    pub fn await_success(&mut self) {
        eventually("the server exits", || self.exit_status().is_some());
        assert!(self.exit_status().unwrap().success());
    }
}

fn idle_http_does_not_hold_it_up(mode: Mode) {
    let mut server = Server::start(mode, SLOW);
    let (mut used, _silent) = (server.http(), TcpStream::connect(server.address).unwrap());
    assert_eq!(used.request("GET", "/token", "", "").status, 200);
    let began = Instant::now();
    server.signal(Signal::TERM);
    eventually("both are closed", || server.log().contains("stopped"));
    // A close that waited for its peer would take five seconds.
    assert!(began.elapsed() < Duration::from_millis(4900));
    used.expect_end();
    server.await_success();
}

fn mail_is_accepted_until_the_last_device_has_gone(mode: Mode) {
    let mut server = Server::start(mode, SLOW);
    let ((uaid, absent_path), mut last, mut kept) =
        (Browser::absent(&server), Browser::new(&server), server.http());
    let path = last.register(1, None);
    server.signal(Signal::TERM);
    server.await_log("stopping: closing");
    kept.push_all(&absent_path, "", &["on an old connection"]);
    server.http().push_all(&absent_path, "", &["on a new one"]);
    last.expect_push(&server, &path, "live");
    let mut newcomer = Device::connect(&server, "");
    newcomer.send(json!({"messageType": "hello", "use_webpush": true}));
    assert_eq!((newcomer.expect_close(), server.readiness().status), (1012, 503));
    drop(newcomer);

    last.leave();
    kept.expect_end();
    server.await_success();
    server.restart();
    assert_eq!(Browser::returning(&server, &uaid).take(2), ["on an old connection", "on a new one"]);
}

#[test]
fn it_stops_accepting_and_answers_what_has_begun() {
    let mut server = Server::start(Mode::ANY, SLOW);
    let (token, path) = Device::absent(&server, "app");
    let request = Http::encode("POST", &path, "Expect: 100-continue\r\n", Sender::body("last", json!({})));
    let (most, rest) = request.split_at(request.len() - 1);
    let mut sender = server.http();
    assert_eq!(sender.send(most).response().status, 100);
    server.signal(Signal::TERM);
    eventually("the listener is shut", || TcpStream::connect(server.address).is_err());
    assert_eq!(server.admin().request("GET", "/readyz", "", "").status, 503);
    let response = sender.send(rest).response();
    assert_eq!((response.status, response.header("connection")), (200, Some("close")));
    drop(sender);
    server.await_success();
    server.restart();
    assert_eq!(Device::returning(&server, &token).take(1), ["last"]);
}

/// With the delay that its `settings` give, or the default.
fn start_with_delay(settings: &str) -> Server {
    let mut server = Server::prepare(Mode::ANY);
    server.configure(settings);
    let mut command = server.command();
    command.env_remove("ROUSE_DRAIN__DELAY");
    server.launch(command);
    server
}

#[test]
fn by_default_it_is_unready_before_its_ports_close() {
    let mut server = start_with_delay("");
    server.signal(Signal::TERM);
    eventually("it is not ready", || server.admin().request("GET", "/readyz", "", "").status == 503);
    assert_eq!(server.http().request("GET", "/token", "", "").status, 200);
    eventually("the listener is shut", || TcpStream::connect(server.address).is_err());
    server.kill();
}

#[test]
fn newcomers_are_served_during_the_delay_and_a_second_signal_ends_it() {
    let mut server = start_with_delay("drain = { delay = '3000d', spread = 0 }");
    server.signal(Signal::TERM);
    server.await_log("not ready");
    let status = |path| server.http().request("GET", path, "", "").status;
    assert_eq!([status("/readyz"), status("/healthz")], [503, 200]);
    let mut device = Device::new(&server);
    Sender::to(&server).send(&device.subscribe("app"), "late");
    assert_eq!(device.take(1), ["late"]);
    server.signal(Signal::TERM);
    server.await_success();
}

#[test]
fn sigint_has_no_delay() {
    let mut server = start_with_delay("drain.delay = '3000d'");
    server.signal(Signal::INT);
    server.await_success();
}

#[test]
fn devices_are_closed_over_the_spread() {
    let mut server = Server::start(Mode::ANY, "drain = { delay = 0, spread = '3s' }");
    let devices = Vec::from_iter((0..40).map(|_| Device::new(&server)));
    let began = Instant::now();
    server.signal(Signal::TERM);
    let closed_after = std::thread::scope(|scope| {
        let wait = |mut device: Device| scope.spawn(move || (device.expect_close(), began.elapsed()));
        let waits = Vec::from_iter(devices.into_iter().map(wait));
        Vec::from_iter(waits.into_iter().map(|wait| wait.join().unwrap()))
    });
    assert!(closed_after.iter().all(|(code, _)| *code == 1012));
    let late = closed_after.iter().filter(|(_, after)| *after > Duration::from_secs(2)).count();
    assert!((1..40).contains(&late), "{closed_after:?}");
    server.await_success();
}

#[test]
fn a_second_signal_ends_it_and_sighup_is_not_one() {
    let mut server = Server::start(Mode::ANY, SLOW);
    let mut device = Device::new(&server);
    server.signal(Signal::TERM);
    server.await_log("stopping");
    assert!(server.hang_up().contains("since the server is stopping"));
    assert!(device.waiting().is_empty() && server.exit_status().is_none());
    server.signal(Signal::TERM);
    eventually("the server exits", || server.exit_status().is_some());
    server.await_log("cutting off 1 connections");
}

#[test]
fn a_request_that_stalls_is_cut_off() {
    let mut server = Server::start(Mode::ANY, "drain.spread = 0\nlimits.request_timeout = '1h'");
    let mut sender = server.http();
    let head = "POST /token HTTP/1.1\r\nHost: h\r\nExpect: 100-continue\r\nContent-Length: 1\r\n\r\n";
    assert_eq!(sender.send(head).response().status, 100);
    server.signal(Signal::TERM);
    server.await_success();
    server.await_log("cutting off 1 connections");
}
