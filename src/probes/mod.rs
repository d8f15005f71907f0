//! Fuzz targets. A probe feeds bytes to one parser, and panics if the parser misbehaves. `tests/fuzz` drives the probes
//! with libFuzzer, and `tests.rs` with seeded mutations of their samples.
//!
//! A probe goes as far as it can without a store. It checks that a stream reads the same however it is split,
//! and that what the server writes back is well formed.

mod devices;
mod links;
mod senders;
#[cfg(test)]
mod tests;
mod tls;

use std::sync::{Arc, LazyLock};

use crate::protocols::Site;

pub struct Probe {
    pub name: &'static str,
    /// Valid inputs, for mutation to start from.
    pub samples: fn() -> Vec<Vec<u8>>,
    pub run: fn(&[u8]),
}

pub const PROBES: [Probe; 13] = [
    tls::HELLO,
    tls::RECORDS,
    devices::WEBSOCKET,
    devices::DIALECTS,
    senders::HTTP,
    senders::XMPP,
    links::LINES,
    links::MONITOR_FRAMES,
    links::MONITOR_SERVICE,
    links::UDP_PUSH,
    links::WAKEUP_PROXY,
    links::LOOKUP_KEYS,
    links::SETTINGS,
];

const SETTINGS: &str = r#"
limits = { http_head = 2000, http_body = 2000, websocket_message = 1000, xmpp_stanza = 2000, nesting = 8 }
channel.services = ["CHAT"]
gcm.senders = [{ id = "123", api_key = "key" }]
monitor = { users = [{ name = "ops", password = "word" }], http_hosts = ["localhost"] }
wakeup.networks = [{ mcc = "214", mnc = "07", ranges = ["127.0.0.0/8"] }]
wakeup_proxy.ranges = ["127.0.0.0/8"]
"#;

static SITE: LazyLock<Arc<Site>> =
    LazyLock::new(|| Site::for_tests(crate::config::load_bytes(SETTINGS.as_bytes()).unwrap().into()).into());

/// Checks that `read` gives the same result for the whole input as for one byte at a time.
fn same_however_split<T: PartialEq + std::fmt::Debug>(
    input: &[u8],
    read: impl Fn(std::slice::Chunks<u8>) -> T,
) {
    assert_eq!(read(input.chunks(input.len().max(1))), read(input.chunks(1)));
}

fn texts(samples: &[&str]) -> Vec<Vec<u8>> {
    samples.iter().map(|sample| sample.as_bytes().into()).collect()
}

#[track_caller]
fn expect_json(text: &[u8]) {
    let parsed = crate::wire::json::Parser::new(64).object(&mut text.to_vec()).is_some();
    assert!(parsed, "{}", String::from_utf8_lossy(text));
}
