//! `/metrics` and `/api/stats`.

use std::collections::BTreeSet;

use serde_json::json;

use super::call;
use crate::harness::{Browser, Channel, Device, Mode, Sender, Server, eventually, numbered};
use crate::sleep::{self, Radio};

fn devices(server: &Server, dialect: &str, state: &str) -> u64 {
    server.metric(&format!("devices{{dialect=\"{dialect}\",state=\"{state}\"}}"))
}

#[test]
fn devices_are_counted_by_dialect_as_they_come_and_go() {
    let server = Server::start(Mode::ANY, "");
    let live = || ["notify", "webpush", "channel"].map(|dialect| devices(&server, dialect, "live"));
    let (first, browsers) = (Device::new(&server), [Browser::new(&server), Browser::new(&server)]);
    let channels = [(); 3].map(|()| Channel::new(&server));
    let second = Device::returning(&server, &first.token);
    eventually("each is counted once", || live() == [1, 2, 3]);
    let stats = call(&server, "GET", "/api/stats").json();
    let by_shard = stats["shards"].as_array().unwrap().iter().map(|shard| shard["devices"].as_u64().unwrap());
    assert_eq!((by_shard.len(), by_shard.sum()), (3, 6));
    assert_eq!(stats["sign_ins"], json!({"notify": 2, "webpush": 2, "channel": 3}));

    second.leave();
    drop((browsers, channels));
    eventually("all have gone", || live() == [0; 3]);
    assert_eq!(server.metric("drops_total"), 5);
    let states = call(&server, "GET", "/api/stats").json()["devices"].to_string();
    assert!(!states.contains(|digit| matches!(digit, '1'..='9')), "{states}");
}

#[test]
fn a_device_is_silent_until_it_answers_its_ping() {
    let server = Server::start(Mode::ANY, "[limits]\nsilence = '1s'\nping_timeout = '1m'");
    let mut device = Device::new(&server);
    eventually("it is silent", || devices(&server, "notify", "silent") == 1);
    eventually("it is live", || device.waiting().is_empty() && devices(&server, "notify", "live") == 1);
}

#[test]
fn accepted_messages_are_timed_and_refused_ones_have_a_reason() {
    let server = Server::start(Mode::ANY, "[limits]\nsubscription_messages = 5");
    let ((_, path), mut sender) = (Device::absent(&server, "app"), Sender::to(&server));
    sender.send_all(&path, &numbered(0..5));
    assert_eq!(sender.post(&path, "one too many", json!({})).status, 429);
    assert_eq!(sender.post(&format!("/notify/{}", "0".repeat(64)), "for nobody", json!({})).status, 404);
    for (name, value) in [
        ("accept_seconds_count", 5),
        ("accept_seconds_bucket{le=\"+Inf\"}", 5),
        ("refusals_total{reason=\"subscription_messages\"}", 1),
        ("refusals_total{reason=\"not_subscribed\"}", 1),
        ("http_responses_total{status=\"429\"}", 1),
        ("ready", 1),
    ] {
        assert_eq!(server.metric(name), value, "{name}");
    }
    for name in ["commit_seconds_count", "process_resident_memory_bytes", "connections_max"] {
        assert!(server.metric(name) > 0, "{name}");
    }
}

#[test]
fn wake_ups_are_counted_by_network() {
    let (server, radio) = (Server::start(Mode::ANY, &sleep::settings("'1h'")), Radio::on("127.0.0.1"));
    Sender::to(&server).send(&radio.sleeper(&server).1, "wake up");
    radio.expect_datagram();
    eventually("it is counted", || server.metric("wakeup_network_sent_total{network=\"214-07\"}") == 1);
    eventually("its retry is to come", || server.metric("devices_waking") == 1);
    assert_eq!(
        call(&server, "GET", "/api/stats").json()["networks"],
        json!([{"name": "214-07", "proxy": false, "up": true, "sent": 1, "due": 0}])
    );
}

#[test]
fn the_format_follows_accept_and_the_names_do_not() {
    let server = Server::start(Mode::ANY, "");
    let scrape =
        |accept: &str| server.admin().request("GET", "/metrics", &format!("Accept: {accept}\r\n"), "");
    let open = scrape("application/openmetrics-text;version=1.0.0,text/plain;version=0.0.4;q=0.5,*/*;q=0.1");
    assert!(open.header("content-type").unwrap().starts_with("application/openmetrics-text"));
    assert!(open.text().contains("# TYPE rouse_messages counter\n") && open.text().ends_with("# EOF\n"));
    let messages = |text: String| {
        BTreeSet::from_iter(text.lines().filter(|line| line.starts_with("rouse_messages")).map(String::from))
    };
    for classic in ["*/*", "text/plain", "application/openmetrics-text; q=0"].map(scrape) {
        assert!(classic.header("content-type").unwrap().starts_with("text/plain; version=0.0.4"));
        assert!(
            classic.text().contains("# TYPE rouse_messages_total counter\n")
                && !classic.text().contains("EOF")
        );
        assert_eq!(messages(classic.text()), messages(open.text()));
    }
}
