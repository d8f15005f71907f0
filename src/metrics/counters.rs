//! The counters that each shard, and each other busy thread, has to itself.

use super::labels::{AddressRefusal, DeviceState, Handshake, Outcome, RefusalReason, Stanza};
use super::responses::Responses;
use super::udp_push::UdpPush;
use super::{Counter, Histogram};
use crate::model::{AccessDenial, CloseReason};

/// A counter for each close reason. It is a newtype since an array this long has no `Default`.
#[derive(Debug)]
struct Closes([Counter; CloseReason::ALL.len()]);

impl Default for Closes {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Counter::default()))
    }
}

/// The most dialects that there can be: one for each bit of `Services`, and channels.
const DIALECTS_MAX: usize = 1 + u8::BITS as usize;

/// One writer's counters, on cache lines of their own.
#[derive(Debug, Default)]
#[repr(align(128))]
pub struct Counters {
    pub connections: Counter,
    pub devices: Counter,
    /// Signed-in devices, by their dialect and [`DeviceState`].
    pub census: [[Counter; DeviceState::LABELLED.len()]; DIALECTS_MAX],
    /// Requests that wait for room in the store's queue.
    pub unsent_jobs: Counter,
    /// Operations that wait in the embedded store, for a read or for room to write.
    pub waiting_operations: Counter,
    /// The bytes that count against `limits.store_queue`.
    pub store_queue_bytes: Counter,
    pub buffered_bytes: Counter,
    /// Sign-ins, by dialect.
    pub sign_ins: [Counter; DIALECTS_MAX],
    /// Devices whose socket ended with no close frame.
    pub drops: Counter,
    pub tls_handshakes: [Counter; Handshake::LABELLED.len()],
    pub tls_compactions: Counter,
    pub tls_errors: Counter,
    pub address_refusals: [Counter; AddressRefusal::LABELLED.len()],
    pub responses: Responses,
    pub accept_time: Histogram,
    pub commit_time: Histogram,
    /// Only the embedded store sets this and `disk_free_bytes`.
    pub store_bytes: Counter,
    pub disk_free_bytes: Counter,
    pub wakeups: Counter,
    /// Sleeping devices with a wake-up still to come.
    pub waking: Counter,
    pub spooled_bytes: Counter,
    /// The Channel Service's open links, by role.
    pub links: [Counter; 3],
    /// Nodes that share the store, this one included.
    pub nodes: Counter,
    /// Steps of the host's clock, or in a cluster of Redis's.
    pub clock_steps: Counter,
    /// The absolute difference between the host's clock and Redis's.
    pub clock_skew_ms: Counter,
    /// Channel devices that have slept since before the secret was rotated.
    pub sleepers_to_rekey: Counter,
    pub xmpp_connections: Counter,
    pub stanzas: [Counter; Stanza::LABELLED.len()],
    pub udp_push: UdpPush,
    pub monitors: Monitors,
    messages: [Counter; Outcome::LABELLED.len()],
    closes: Closes,
    refusals: [Counter; RefusalReason::LABELLED.len()],
    access_denials: [Counter; AccessDenial::ALL.len()],
}

impl Counters {
    pub fn messages(&self, outcome: Outcome) -> &Counter {
        &self.messages[outcome as usize]
    }

    pub fn closes(&self, reason: CloseReason) -> &Counter {
        &self.closes.0[reason as usize]
    }

    pub fn refusals(&self, reason: RefusalReason) -> &Counter {
        &self.refusals[reason as usize]
    }

    pub fn access_denials(&self, access_denial: AccessDenial) -> &Counter {
        &self.access_denials[access_denial as usize]
    }
}

#[derive(Debug, Default)]
pub struct Monitors {
    /// The number of monitors in each status.
    pub by_status: [Counter; 5],
    pub backlog_bytes: Counter,
    /// This, `sent` and `dropped` count an event once for each monitor.
    pub recorded: Counter,
    pub sent: Counter,
    pub dropped: Counter,
    pub refusals: Counter,
    pub failed_calls: Counter,
}
