//! The `monitor` scenario, and its audit.

use crate::harness::{DEVICES, Report, pass, refusal, small};

#[test]
fn each_sign_in_is_exactly_one_event() {
    for variant in
        ["--dialect notify --tls", "--io epoll --subscriptions 1", "--dialect channel --batch-size 1"]
    {
        let report = pass(&format!("monitor {variant}"));
        let figures = ["events", "events_connected", "events_devices"].map(|name| report.figure(name));
        assert_eq!(figures, [DEVICES as f64; 3]);
    }
}

#[test]
fn a_missing_event_fails_the_run() {
    let report = Report::of(&mut small("monitor --grace 300ms --set monitor.backlog_size=1"), 1);
    assert_eq!([report.figure("events"), report.figure("events_dropped")], [0.0, DEVICES as f64]);
}

#[test]
fn a_running_server_is_not_followed() {
    assert!(refusal(&mut small("monitor --target http://127.0.0.1:0"), 2).contains("--target"));
}
