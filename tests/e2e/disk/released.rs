//! Data that the first release wrote opens whole, even if its migration is killed. `formats` checks every kind of record.

use std::fs;
use std::time::Instant;

use rustix::process::Signal;
use serde_json::{Value, json};

use super::has_mail_in_tables;
use super::kills::kill_while_starting;
use crate::gcm::{self, Ccs};
use crate::harness::fixtures::{is_saving, save, unpacked};
use crate::harness::{Browser, Channel, Device, Mode, Redis, Sender, Server, eventually, length, numbered};
use crate::monitor::{self, Consumer};

/// The longest that settings allow, and so how long a fixture's mail lasts.
const DECADE: u64 = 10 * 365 * 86_400;

pub fn settings(store: &str) -> String {
    let monitors = monitor::settings(Mode::ANY, &format!("backlog_age = {DECADE}\n"));
    let wakeup = "[[wakeup.networks]]\nnetid = 'lab'\nranges = ['127.0.0.1']";
    format!(
        "{store}\nlimits.ttl = {DECADE}\nlimits.absence = {DECADE}\n{monitors}{}{wakeup}",
        gcm::settings("")
    )
}

/// Stores a record of each kind that lasts, stops the server, and notes what clients would remember.
fn fill(server: &mut Server) {
    let monitor = server.monitor("Subscription", monitor::DURABLE);
    let (token, own) = Device::absent(server, "own");
    let mut device = Device::connect(server, &token);
    device.sign_in(json!({"interface": {"ip": "127.0.0.1", "port": 9}, "mobilenetwork": {"netid": "lab"}}));
    let shared = device.subscribe("shared");
    device.leave();
    Device::absent(server, "shared");
    let mut browser = Browser::new(server);
    let endpoint = browser.register(1, None);
    browser.call("urgency", json!({"min": "normal"}));
    let uaid = browser.leave();
    let mut channel = Channel::new(server);
    let app = gcm::register(&mut channel, "123", "app");
    channel.ask("GCM", json!({"messageType": "subscribe", "registration_id": app, "topic": "news"}));
    let credentials = channel.leave();

    // Enough to fill a table, so that the rest is in the journal.
    Sender::to(server).send_all(&own, &vec!["-".repeat(4000); 80]);
    eventually("there is a table", || !server.path("rouse-data").exists() || has_mail_in_tables(server));
    Sender::to(server).send(&shared, "to both");
    for (headers, body) in [("Urgency: low", "held"), ("Topic: t", "replaced"), ("Topic: t", "topical")] {
        server.http().push_all(&endpoint, &format!("TTL: {DECADE}\r\n{headers}\r\n"), &[body]);
    }
    assert_eq!(server.admin().request("PUT", "/api/broadcasts/settings", "", "v2").status, 204);
    let notes = json!({
        "monitor": monitor, "token": token, "own": own, "uaid": uaid, "endpoint": endpoint,
        "channel": credentials, "app": app, "key": Sender::pbkbase64(),
    });
    fs::write(server.path("notes.json"), notes.to_string()).unwrap();
    server.signal(Signal::TERM);
    eventually("it has stopped", || server.exit_status().is_some());
}

pub fn check(server: &mut Server) {
    let notes: Value = serde_json::from_slice(&fs::read(server.path("notes.json")).unwrap()).unwrap();
    let note = |name: &str| notes[name].as_str().unwrap();
    server.restart();

    let mut device = Device::connect(server, note("token"));
    let report = server.admin().request("POST", "/api/lookup", "", note("token")).text();
    assert!(report.contains("127.0.0.1:9"), "{report}");
    device.sign_in(json!({}));
    assert_eq!(device.take(81), [vec!["-".repeat(4000); 80], vec!["to both".into()]].concat());
    let again = device.call("registerWA", json!({"watoken": "own", "pbkbase64": note("key")}));
    assert!(again["url"].as_str().unwrap().ends_with(note("own")));

    let (mut browser, reply) =
        Browser::hello(server, json!({"uaid": note("uaid"), "broadcasts": {"settings": "v1"}}));
    assert_eq!((&reply["uaid"], &reply["broadcasts"]["settings"]), (&notes["uaid"], &json!("v2")));
    assert_eq!(browser.take(1), ["topical"]);
    server.http().push_all(note("endpoint"), "", &["new"]);
    assert_eq!(browser.take(1), ["new"]);
    browser.call("urgency", json!({"min": "low"}));
    assert_eq!(browser.take(1), ["held"]);

    let mut channel = Channel::returning(server, note("channel"));
    for to in [note("app"), "/topics/news"] {
        Ccs::new(server, "123").tell(json!({"to": to, "message_id": "m", "data": {"to": to}})).message();
        assert_eq!(channel.incoming("GCM")["data"]["to"], to);
    }

    let mut consumer = Consumer::of(server, notes["monitor"].as_u64().unwrap() as u32);
    assert_eq!(consumer.event()["Subscription"]["state"], "made");
}

#[test]
fn every_data_directory_opens_whole() {
    let settings = settings("store = 'embedded'");
    let mut own = Server::start(Mode::ANY, &settings);
    fill(&mut own);
    save(&own, "embedded", "rouse-data");
    for mut server in unpacked("embedded").into_iter().chain([own]) {
        server.configure(&settings);
        check(&mut server);
    }
}

#[test]
fn a_migration_may_be_killed_at_any_moment() {
    let oldest = || {
        let server = unpacked("embedded-1").remove(0);
        server.configure(&settings("store = 'embedded'"));
        server
    };
    let (mut server, began) = (oldest(), Instant::now());
    server.restart();
    let start_time = began.elapsed();
    assert!(server.log().contains("migrating rouse-data from format 1"));
    for _ in 0..length(3, 50) {
        let mut server = oldest();
        for _ in 0..3 {
            kill_while_starting(&mut server, start_time);
        }
        check(&mut server);
    }
}

#[test]
fn a_fan_out_that_an_earlier_release_was_killed_in_goes_on() {
    const MESSAGES: usize = 40;
    let settings = settings("store = 'embedded'");
    if is_saving() {
        let mut server = Server::start(Mode::ANY, &settings);
        let (tokens, paths): (Vec<_>, Vec<_>) = (0..600).map(|_| Device::absent(&server, "news")).unzip();
        Sender::to(&server).post_all(
            &paths[0],
            numbered(0..MESSAGES).iter().map(|text| Sender::body(text, json!({}))).collect(),
        );
        server.kill();
        fs::write(server.path("notes.json"), json!(tokens).to_string()).unwrap();
        save(&server, "killed", "rouse-data");
    }
    for mut server in unpacked("killed") {
        let tokens: Vec<String> =
            serde_json::from_slice(&fs::read(server.path("notes.json")).unwrap()).unwrap();
        server.configure(&settings);
        server.restart();
        for token in tokens {
            assert_eq!(Device::returning(&server, &token).take(MESSAGES), numbered(0..MESSAGES));
        }
    }
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn every_redis_snapshot_opens_whole() {
    let redis_of = |server: &Server| {
        let redis = Redis::start(&format!("--appendonly no --dir {}", server.folder.path().display()));
        server.configure(&settings(&redis.settings("")));
        redis
    };
    let mut own = Server::prepare(Mode::ANY);
    let redis = redis_of(&own);
    own.restart();
    fill(&mut own);
    assert_eq!(redis.ask("SAVE"), "OK");
    save(&own, "redis", "dump.rdb");
    for mut server in unpacked("redis").into_iter().chain([own]) {
        let _redis = redis_of(&server);
        check(&mut server);
    }
}
