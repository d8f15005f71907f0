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
mod error;
mod http;
mod manage;
mod payload;
pub mod receipt;
mod registration;
pub mod upstream;
pub mod xmpp;

pub use self::registration::Registration;
use super::protocol::{Context, Protocol, Route, SignedIn};
use super::{Dialect, Frames, LookupKey, Site, step};
use crate::config::Sender;
use crate::model::{CloseReason, Layout, Mail, MessageId, NameDigest, SenderTag, ServiceId, Stream, sha256};
use crate::store::{AppAction, AppTask, FleetRequest, Reply, Request};
use crate::wire::http::Response;

type Step = step::Step<device::Awaiting>;
type Handling = step::Handling<Pending>;

/// The `from` of receipts, and the host that clients expect to reach.
const DOMAIN: &str = "gcm.googleapis.com";

/// The limit on a `message_id` that a sender or a device chooses.
const ID_BYTES_MAX: usize = 1024;

pub struct Gcm;

pub enum Pending {
    Send(http::Pending),
    Manage(manage::Pending),
}

impl Protocol for Gcm {
    const ID: ServiceId = ServiceId(2);
    const NAME: &str = "GCM";
    const LABEL: &str = "gcm";
    const IS_ENCRYPTED: bool = false;
    const HAS_BARE_DIALECT: bool = false;

    type Awaiting = device::Awaiting;
    type Pending = Pending;

    fn new(_: &Site, _: Layout) -> Self {
        Self
    }

    fn frame(&mut self, cx: &mut Context, from: SignedIn, text: &mut [u8], out: &mut Frames) -> Step {
        let Some(document) = cx.json.object(text) else { return Step::Close(CloseReason::BadJson) };
        device::frame(cx, from, document.root(), out)
    }

    fn resume_frame(
        &mut self,
        cx: &Context,
        _: Option<&mut Dialect>,
        awaiting: device::Awaiting,
        reply: &mut Reply,
        out: &mut Frames,
    ) -> Step {
        device::resume(cx.site, awaiting, reply, out)
    }

    fn write_mail(_: &Site, mail: &Mail, out: &mut Frames) {
        device::write_message(mail, out);
    }

    fn route(&mut self, cx: &mut Context, request: &mut Route) -> Option<Result<Handling, Response>> {
        let (("gcm" | "fcm", rest), head) = (request.path, request.head) else { return None };
        Some(if rest == "send" {
            request.allow::<Self>("POST").and_then(|()| http::post(cx, head, request.body))
        } else if let Some(id) = rest.strip_prefix("messages/") {
            request.allow::<Self>("GET, HEAD, DELETE").and_then(|()| manage::message(cx.site, head, id))
        } else {
            let member = rest.strip_prefix("topics/")?;
            request.allow::<Self>("PUT, DELETE").and_then(|()| manage::topic(cx.site, head, member))
        })
    }

    fn resume_request(&mut self, cx: &Context, pending: Pending, reply: Reply) -> Handling {
        match pending {
            Pending::Send(pending) => Handling::Respond(http::respond(pending, Some(reply))),
            Pending::Manage(pending) => manage::resume(cx.site, pending, reply),
        }
    }

    fn holds_pipeline(pending: &Pending) -> bool {
        match pending {
            Pending::Send(pending) => pending.is_multicast(),
            Pending::Manage(_) => true,
        }
    }

    fn look_up(site: &Site, text: &str) -> Option<LookupKey> {
        let (app, _) = Registration::open(site, text)?;
        Some(LookupKey::Subscription { device: app.device, address: app.address(), since: app.since })
    }

    /// The sender of a message to a topic is given its id as a number.
    fn broadcast_id(id: MessageId) -> String {
        id.number().to_string()
    }
}

/// The stream that holds a sender's upstream messages and receipts.
pub fn stream_of(sender: &Sender) -> Stream {
    Stream::Upstream(SenderTag(sha256(&[sender.id.as_bytes()])))
}

/// A request that applies `action` to each app that the device of this name has registered with the sender.
fn for_name(site: &Site, sender: &Sender, name: &str, action: AppAction) -> Request {
    let task = AppTask { service: Gcm::ID, sender: sender.id.clone(), action };
    FleetRequest::ForName {
        name: NameDigest::of(name),
        fleets: site.fleets.reserving(&sender.id),
        task: task.into(),
    }
    .into()
}
