//! GCM: Google's retired Cloud Connection Server and HTTP interface. `docs/gcm.md` describes it.
//!
//! ```text
//! sender ── http ────┐
//!                    ├── downstream ──> mailbox ──┐
//! sender ── xmpp ────┘                            ├── device
//!             └──────── upstream <──── stream ────┘
//! ```
//!
//! `http` and `device` run on the shards, `xmpp` and `upstream` on the links' thread.

pub mod device;
mod downstream;
mod failure;
pub mod http;
pub mod manage;
mod payload;
pub mod receipt;
mod registration;
pub mod upstream;
pub mod xmpp;

pub use self::registration::Registration;
use crate::config::Sender;
use crate::model::{NameDigest, SenderTag, Stream, sha256};
use crate::protocols::{Service, Site};
use crate::store::{AppAction, AppTask, FleetRequest, Request};

/// Whom receipts come from, and the host that clients expect to reach.
const DOMAIN: &str = "gcm.googleapis.com";

/// A message's id, as a sender or a device gives it.
const ID_BYTES_MAX: usize = 1024;

pub fn stream_of(sender: &Sender) -> Stream {
    Stream::Upstream(SenderTag(sha256(&[sender.id.as_bytes()])))
}

/// For each app that the device of this name has registered with the sender.
fn for_name(site: &Site, sender: &Sender, name: &str, action: AppAction) -> Request {
    let task = AppTask { service: Service::Gcm.id(), sender: sender.id.clone(), action };
    FleetRequest::ForName {
        name: NameDigest::of(name),
        fleets: site.fleets.reserving(&sender.id),
        task: task.into(),
    }
    .into()
}
