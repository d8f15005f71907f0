//! Starts servers, and plays devices and senders against them.

mod browser;
#[expect(dead_code, reason = "the load tester uses the rest")]
#[path = "../../../loadtest/src/redis/bus.rs"]
mod bus;
mod calendar;
mod channel;
mod cluster;
mod device;
pub mod fixtures;
mod http;
mod link;
mod port;
mod process;
mod redis;
mod sender;
mod server;
mod traffic;

use std::fmt::Debug;
use std::time::{Duration, Instant};

pub use browser::Browser;
pub use calendar::{Calendar, DAY, HOUR};
pub use channel::Channel;
pub use cluster::Cluster;
pub use device::Device;
pub use http::{Http, Response};
pub use link::{Link, Peer};
pub use port::{private_address, reserve_port};
pub use redis::Redis;
pub use sender::Sender;
pub use server::{Mode, Server, Stream, rouse, tls_client};
pub use traffic::Traffic;

/// How long anything that should happen may take on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Waits until `read` gives `expected`. A failure shows what it gave last.
#[track_caller]
pub fn eventually_eq<T: PartialEq<U> + Debug, U: Debug>(mut read: impl FnMut() -> T, expected: U) {
    let deadline = Instant::now() + PATIENCE;
    loop {
        let found = read();
        if found == expected {
            return;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {expected:?}, and last had {found:?}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// "0", "1", … for messages whose order is checked.
pub fn numbered(range: std::ops::Range<usize>) -> Vec<String> {
    range.map(|number| number.to_string()).collect()
}

/// How much of something a test does: the `long` form with `LONG_TESTS` set.
pub fn length(quick: usize, long: usize) -> usize {
    if std::env::var_os("LONG_TESTS").is_some() { long } else { quick }
}
