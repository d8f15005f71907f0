//! Mail that has gone gives its disk space back, however much stays and however busy the server is.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use serde_json::json;

use super::push;
use crate::harness::{Browser, Device, Http, Mode, Sender, Server, eventually, length};

const SETTINGS: &str = "store = 'embedded'\nlimits.store_size = '4GiB'";

/// Few enough for `limits.subscription_messages`.
const MESSAGES_PER_DEVICE: usize = 800;

/// About what a message takes beside its payload.
const RECORD_BYTES: u64 = 100;

pub fn folder_bytes(folder: &Path) -> u64 {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let bytes = |path: &Path| {
        if path.is_dir() { folder_bytes(path) } else { path.metadata().map_or(0, |file| file.len()) }
    };
    entries.map(|entry| bytes(&entry.path())).sum()
}

/// Of each 15 messages, 8 stay and 7 expire. They are mixed, so that no file holds only one sort.
fn fill(server: &Server, endpoints: &[String], payload_bytes: usize, ttl: Duration) -> u64 {
    let noise = String::from_iter(std::iter::repeat_with(fastrand::alphanumeric).take(1 << 20));
    let (mut http, mut expiring) = (server.http(), 0);
    for round in 0..MESSAGES_PER_DEVICE / 50 {
        for endpoint in endpoints {
            let request = |index| {
                let expires = (round * 50 + index) % 15 < 7;
                expiring += u64::from(expires);
                let ttl = if expires { ttl.as_secs() } else { 86_400 };
                let body = &noise[fastrand::usize(..noise.len() - payload_bytes)..][..payload_bytes];
                Http::encode(
                    "POST",
                    endpoint,
                    &format!("TTL: {ttl}\r\nContent-Encoding: aes128gcm\r\n"),
                    body,
                )
            };
            http.send(Vec::from_iter((0..50).flat_map(request)));
            (0..50).for_each(|_| assert_eq!(http.response().status, 201));
        }
    }
    expiring
}

/// Keeps the store from being quiet, and checks that every push is accepted meanwhile.
fn under_load(server: &Server, work: impl FnOnce()) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (mut device, mut sender, is_over) = (Device::new(server), Sender::to(server), AtomicBool::new(false));
    let (path, body) = (device.subscribe("busy"), Sender::body("busy", json!({})));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Relaxed) {
                sender.post_all(&path, vec![body.clone()]);
                assert_eq!(device.take(1), ["busy"]);
            }
        });
        let _stop = Stop(&is_over);
        work();
    });
}

/// The tables must come to take no more than what is live, and a third as much again or `slack_bytes`.
fn expect_space_back(server: &Server, payload_bytes: usize, stored_bytes: usize, slack_bytes: u64) {
    let devices = stored_bytes / payload_bytes / MESSAGES_PER_DEVICE;
    let register = |mut browser: Browser| (browser.register(1, None), browser.leave());
    let (endpoints, uaids): (Vec<_>, Vec<_>) = (0..devices).map(|_| register(Browser::new(server))).unzip();
    // In the long form most is stored before any expires.
    let ttl = Duration::from_secs(length(5, 150) as u64);
    let (expiring, filled_at) = (fill(server, &endpoints, payload_bytes, ttl), Instant::now());
    let live_bytes =
        ((devices * MESSAGES_PER_DEVICE) as u64 - expiring) * (payload_bytes as u64 + RECORD_BYTES);
    let mut peak_bytes = 0;
    let mut measure = || {
        let bytes = folder_bytes(&server.path("rouse-data/store/keyspaces"));
        peak_bytes = peak_bytes.max(bytes);
        bytes
    };
    while filled_at.elapsed() < ttl {
        measure();
        std::thread::sleep(Duration::from_millis(50));
    }
    eventually("the mail has expired", || measure() > 0 && server.messages("expired") == expiring);
    eventually("the space is free", || measure() < live_bytes + slack_bytes.max(live_bytes / 3));
    let bytes = measure();
    eprintln!("{live_bytes} bytes are live; the tables took at most {peak_bytes}, and take {bytes}");

    for uaid in uaids.iter().step_by(devices / 3) {
        let mut browser = Browser::returning(server, uaid);
        for _ in 0..MESSAGES_PER_DEVICE - expiring as usize / devices {
            assert_eq!(browser.take(1)[0].len(), payload_bytes);
        }
        browser.expect_nothing();
    }
}

#[test]
fn expired_payloads_give_their_space_back_under_load() {
    let server = Server::start(Mode::ANY, SETTINGS);
    // A busy store leaves a few megabytes of garbage alone.
    under_load(&server, || expect_space_back(&server, 4000, length(42_000_000, 537_000_000), 9 << 20));
}

#[test]
fn expired_small_mail_gives_its_space_back() {
    expect_space_back(&Server::start(Mode::ANY, SETTINGS), 400, length(2_000_000, 100_000_000), 0);
}

#[test]
fn a_flush_that_fails_is_logged_and_holds_no_write_for_good() {
    let server = Server::start(Mode::ANY, SETTINGS);
    let endpoints = Vec::from_iter((0..20).map(|_| Browser::new(&server).register(1, None)));
    let (tables, aside) = (server.path("rouse-data/store/keyspaces/2/tables"), server.path("aside"));
    fs::rename(&tables, &aside).unwrap();
    let (mut http, body) = (server.http(), "x".repeat(400));
    eventually("senders are refused", || {
        http.send(Vec::from_iter(endpoints.iter().flat_map(|path| push(path, &body).repeat(5))));
        (0..5 * endpoints.len()).filter(|_| http.response().status == 503).count() > 0
    });
    server.await_log("storage engine: Flush error");

    if tables.exists() {
        fs::remove_dir(&tables).unwrap();
    }
    fs::rename(aside, tables).unwrap();
    eventually("mail is accepted again", || server.http().push(&endpoints[0], "", "again").status == 201);
}
