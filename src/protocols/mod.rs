//! Translates each protocol to and from requests to the store.
//!
//! Protocol code has no socket and no clock. It is handed a frame or an HTTP request with the time, writes
//! what it can answer at once, and returns what should happen next. When it needs the store it returns a
//! note of where it was, and is called again with that note and the store's reply.

mod device;
pub mod notify;
mod routes;
mod wake_address;

use std::sync::Arc;

pub use device::{Awaiting, Frames, Step, write_mail};
pub use routes::{Handling, Pending};

use crate::config::{PublicUrl, Settings};
use crate::model::{Secrets, Timestamp};
use crate::wire::json;

/// What is the same for every shard.
pub struct Site {
    pub settings: Arc<Settings>,
    pub secrets: Secrets,
    pub url: PublicUrl,
}

/// One shard's protocol state. None of it belongs to a connection.
pub struct Protocols {
    site: Arc<Site>,
    json: json::Parser,
    keys: notify::KeyCache,
    now: Timestamp,
}

impl Protocols {
    pub fn new(site: Arc<Site>) -> Self {
        let json = json::Parser::new(site.settings.limits.nesting);
        Self { site, json, keys: notify::KeyCache::default(), now: Timestamp::default() }
    }

    pub fn set_time(&mut self, now: Timestamp) {
        self.now = now;
    }
}
