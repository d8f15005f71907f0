//! The host's clock is wrong, or is set while the server runs. `cluster/clock.rs` has Redis's.

use std::time::{Duration, SystemTime};

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Browser, Calendar, DAY, Mode, Server, eventually, numbered};

/// A browser that subscribed and left: its uaid, and its push URL's path.
pub fn absent_browser(server: &Server) -> (String, String) {
    let mut browser = Browser::new(server);
    let path = browser.register(1, None);
    (browser.leave(), path)
}

/// Returns once the store has swept, and shows that mail still expires.
pub fn await_sweep(server: &Server, path: &str) {
    let expired = server.messages("expired");
    server.http().push_all(path, "TTL: 1\r\n", &["short-lived"]);
    eventually("a message expires", || server.messages("expired") > expired);
}

/// Has `step` set a clock while browsers are connected and away, and expects nothing to be lost.
pub fn expect_step_to_be_harmless(server: &Server, step: impl FnOnce()) {
    let mut connected: Vec<_> = (0..20).map(|_| Browser::new(server)).collect();
    let paths: Vec<_> = connected.iter_mut().map(|browser| browser.register(1, None)).collect();
    let (uaid, path) = absent_browser(server);
    server.http().push_all(&path, "", &numbered(0..3));
    step();
    server.http().push_all(&path, "", &numbered(3..6));
    await_sweep(server, &path);
    assert_eq!(Browser::returning(server, &uaid).take(6), numbered(0..6));
    for (browser, path) in connected.iter_mut().zip(paths) {
        server.http().push_all(&path, "", &["after"]);
        assert_eq!(browser.take(1), ["after"]);
    }
}

#[test]
fn a_step_of_the_clock_loses_nothing_and_is_logged() {
    for (before, after, word) in [(-90 * DAY, 0, "90d forward"), (90 * DAY, 0, "90d back")] {
        let calendar = Calendar::wrong_by(before);
        let server = calendar.start("store = 'embedded'");
        expect_step_to_be_harmless(&server, || calendar.set_wrong_by(after));
        server.await_log(&format!("the host's clock has stepped {word}"));
        assert_eq!(server.metric("clock_steps_total"), 1);
    }
}

#[test]
fn mail_outlasts_a_restart_after_a_step_and_a_step_between_two_runs() {
    let calendar = Calendar::wrong_by(-90 * DAY);
    let mut server = calendar.start("store = 'embedded'");
    let (uaid, path) = absent_browser(&server);
    server.http().push_all(&path, "", &["before"]);
    calendar.set_wrong_by(0);
    server.http().push_all(&path, "", &["after"]);
    calendar.restart(&mut server);
    server.kill();
    calendar.set_wrong_by(90 * DAY);
    calendar.restart(&mut server);
    await_sweep(&server, &path);
    assert_eq!(Browser::returning(&server, &uaid).take(2), ["before", "after"]);
}

#[test]
fn people_are_told_the_calendar_s_time_after_a_step() {
    let calendar = Calendar::wrong_by(-90 * DAY);
    let server = calendar.start("store = 'embedded'");
    let (_, path) = absent_browser(&server);
    let began = SystemTime::now() - Duration::from_secs(60);
    server.http().push_all(&path, "", &["waiting"]);
    calendar.set_wrong_by(0);
    let response = server.http().push(&path, "", "waiting too");
    assert!(httpdate::parse_http_date(response.header("date").unwrap()).unwrap() > began);
    let report = server.admin().request("POST", "/api/lookup", "", format!("{}{path}", server.url())).json();
    let began_ms = began.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_millis() as u64;
    assert!(report["seen_at"].as_u64().unwrap() > began_ms, "{report}");
    assert!(report["mail"][0]["expires_at"].as_u64().unwrap() > began_ms, "{report}");
}

#[test]
fn no_device_is_absent_while_the_server_does_not_run() {
    let server = Server::start(Mode::ANY, "limits.absence = '4s'");
    let (uaid, path) = absent_browser(&server);
    let mut connected = Browser::new(&server);
    let connected_path = connected.register(1, None);
    server.http().push_all(&path, "TTL: 1\r\n", &["short-lived"]);
    server.signal(Signal::STOP);
    std::thread::sleep(Duration::from_secs(6));
    server.signal(Signal::CONT);
    eventually("the store has swept", || {
        server.messages("expired") > 0 || server.http().push(&path, "TTL: 0\r\n", "").status == 410
    });
    assert_eq!(Browser::hello(&server, json!({"uaid": uaid})).1["uaid"], uaid);

    eventually("it is forgotten in the end", || server.http().push(&path, "TTL: 0\r\n", "").status == 410);
    server.http().push_all(&connected_path, "", &["never absent"]);
    assert_eq!(connected.take(1), ["never absent"]);
}
