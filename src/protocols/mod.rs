//! Translates each protocol to and from requests to the store.
//!
//! Protocol code has no socket and no clock. It is handed a frame or an HTTP request with the time, writes
//! what it can answer at once, and returns what should happen next. When it needs the store it returns a
//! note of where it was, and is called again with that note and the store's reply.

pub mod access;
pub mod channel;
mod close;
mod clue;
mod credential;
mod device;
mod dialect;
pub mod gcm;
pub mod health;
mod matrix;
pub mod monitor;
mod notify;
mod routes;
mod service;
mod sign_in;
pub mod trace;
pub mod udp_push;
mod wake_address;
pub mod wakeup_proxy;
mod webpush;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

pub use clue::Clue;
pub use credential::credential_label;
pub use device::{Awaiting, Opening, Speaker, Step, write_mail};
pub use dialect::{Dialect, Frames};
pub use notify::poll;
pub use routes::{Handling, Pending, exclude, refuse};
pub use service::Service;
pub use sign_in::SignIn;
pub use webpush::Broadcasts;

use crate::config::{PublicUrl, Settings};
use crate::model::{DeviceId, FleetId, Layout, Now, Secrets};
use crate::store::{FleetNumber, Fleets, Refusal};
use crate::wire::http::Status;
use crate::wire::json;
use crate::wire::tls::ClientAuthorities;

/// What is the same for every shard.
#[derive(Clone)]
pub struct Site {
    pub settings: Arc<Settings>,
    pub secrets: Arc<Secrets>,
    pub fleets: Arc<Fleets>,
    pub authorities: Arc<ClientAuthorities<FleetId>>,
    pub url: PublicUrl,
    pub outside: Arc<channel::Outside>,
    /// A copy of the admin port's readiness, which a shard can read without a lock.
    pub is_ready: Arc<AtomicBool>,
}

impl Site {
    /// Whether a fleet's devices may use the service of this name.
    pub fn may_use(&self, fleet: FleetNumber, service: &str) -> bool {
        self.fleets.numbered(fleet).settings.services.includes(service)
    }
}

#[cfg(any(test, fuzzing))]
impl Site {
    pub fn made_up(settings: Arc<Settings>) -> Self {
        Self {
            secrets: Secrets::new(&crate::config::SecretKey([7; 32]), None, &[]).into(),
            fleets: crate::store::FleetTable::default().prepare(&settings).unwrap(),
            authorities: Arc::default(),
            url: PublicUrl::of_listener(settings.listen),
            outside: channel::Outside::new(&settings.channel).into(),
            is_ready: Arc::new(true.into()),
            settings,
        }
    }
}

/// One shard's protocol state. None of it belongs to a connection.
pub struct Protocols {
    pub site: Arc<Site>,
    /// This shard's number.
    shard: usize,
    layout: Layout,
    json: json::Parser,
    keys: notify::KeyCache,
    vapid: webpush::Verifier,
    pub broadcasts: Broadcasts,
    now: Now,
}

impl Protocols {
    pub fn new(site: Arc<Site>, shard: usize, layout: Layout) -> Self {
        Self {
            shard,
            layout,
            json: json::Parser::new(site.settings.limits.nesting),
            keys: notify::KeyCache::new(layout.shards()),
            vapid: webpush::Verifier::new(site.url.origin()),
            broadcasts: Broadcasts::default(),
            now: Now::default(),
            site,
        }
    }

    /// An id whose home is this shard.
    fn new_device(&self) -> DeviceId {
        self.layout.random_id_at(self.shard)
    }

    pub fn set_time(&mut self, now: Now) {
        self.now = now;
    }
}

/// The status, in every protocol, of a refusal that may pass: the client's own limits, or the server's.
fn status_of(refusal: Refusal) -> Status {
    match refusal {
        Refusal::SubscriptionFull
        | Refusal::DeviceFull
        | Refusal::FanOutBehind
        | Refusal::FleetStored
        | Refusal::FleetRate
        | Refusal::TooManyFollowers
        | Refusal::TooManySubscriptions => Status::TOO_MANY_REQUESTS,
        _ => Status::UNAVAILABLE,
    }
}

/// A UUID, a key or a uaid: 32 hex digits in either case, with a UUID's dashes or none.
fn hex_id(text: &str) -> Option<[u8; 16]> {
    uuid::Uuid::try_parse(text).ok().filter(|_| text.len() <= 36).map(uuid::Uuid::into_bytes)
}
