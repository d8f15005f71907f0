//! Devices come, get mail and go, in every way. The server ends with the memory and disk that it began with,
//! but for the delivery status of each broadcast, which it keeps until a day after the message expires.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::harness::{Browser, Channel, Device, Mode, Sender, Server, eventually, length, numbered};

const SETTINGS: &str = "store = 'embedded'\nlimits.absence = '5s'";

/// What the allocator and the store may keep after a quiet spell, above what they kept after the first.
const MEMORY_SLACK: u64 = 8 << 20;
const DISK_SLACK: u64 = 2 << 20;

/// The records of one broadcast's status, with their entries in the index of deadlines.
const STATUS_BYTES_MAX: u64 = 256;

static BROADCASTS: AtomicU64 = AtomicU64::new(0);

/// One device's life. Those that only vanish are forgotten after `limits.absence`, with their mail.
fn live(server: &Server, sender: &mut Sender, notification: &str) {
    let (texts, name) = (numbered(0..fastrand::usize(1..10)), fastrand::u64(..).to_string());
    match fastrand::u8(..4) {
        0 => {
            let mut browser = Browser::new(server);
            let endpoint = browser.register(1, None);
            sender.0.push_all(&endpoint, "", &texts);
            assert_eq!(browser.take(texts.len()), texts);
            sender.0.push_all(&endpoint, "TTL: 1\r\nTopic: t\r\n", &["x".repeat(3000)]);
        }
        1 => {
            let (token, path) = Device::absent(server, &name);
            sender.post_all(&path, vec![notification.into(); texts.len()]);
            let mut device = Device::returning(server, &token);
            device.take(texts.len());
            device.call("unregisterUA", json!({}));
        }
        2 => {
            let mut members = [(); 3].map(|()| Device::new(server));
            let [path, ..] = members.each_mut().map(|member| member.subscribe(&name));
            sender.post_all(&path, vec![notification.into()]);
            members[0].take(1);
            BROADCASTS.fetch_add(1, Relaxed);
        }
        _ => {
            let mut old = Channel::new(server);
            let [_, endpoint] = old.subscribe();
            let mut new = Channel::returning(server, &old.credentials());
            sender.0.push_all(&endpoint, "", &texts);
            new.greet("WEBPUSH");
            assert_eq!(new.take("WEBPUSH", texts.len()), texts);
        }
    }
}

/// Says how many lives there were.
fn churn(server: &Server, seconds: usize) -> usize {
    let (until, notification) =
        (Instant::now() + Duration::from_secs(seconds as u64), Sender::body("hi", json!({})));
    let lives = || {
        let mut sender = Sender::to(server);
        (0..).take_while(|_| Instant::now() < until).map(|_| live(server, &mut sender, &notification)).count()
    };
    std::thread::scope(|scope| {
        [(); 4].map(|()| scope.spawn(lives)).map(|thread| thread.join().unwrap()).iter().sum()
    })
}

#[test]
fn it_ends_as_it_began() {
    let server = Server::start(Mode { tls: true, ..Mode::ANY }, SETTINGS);
    let is_empty =
        |store_bytes| server.metric("connections") == 0 && server.metric("store_bytes") < store_bytes;
    // The first lives load code and fill caches.
    churn(&server, length(3, 30));
    std::thread::sleep(Duration::from_secs(length(10, 30) as u64));
    let (memory, disk) = (server.memory("RssAnon"), server.metric("store_bytes"));

    BROADCASTS.store(0, Relaxed);
    let lives = churn(&server, length(10, 20 * 60));
    let broadcasts = BROADCASTS.load(Relaxed);
    println!(
        "{broadcasts} broadcasts; the store has {} bytes as the last device leaves",
        server.metric("store_bytes")
    );
    eventually("the store is as it was", || is_empty(disk + DISK_SLACK + broadcasts * STATUS_BYTES_MAX));
    eventually("memory is as it was", || server.memory("RssAnon") < memory + MEMORY_SLACK);
    println!(
        "{lives} lives; memory {memory} then {}; store {disk} then {}",
        server.memory("RssAnon"),
        server.metric("store_bytes")
    );
    assert_eq!(server.metric("buffered_bytes"), 0);
}
