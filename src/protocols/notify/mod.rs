//! The notification API: devices register applications over a WebSocket, and application servers POST
//! signed notifications to the URLs that result. `docs/notification-api.md` describes it.

pub mod device;
mod key;
mod page;
mod poll;
mod sender;
mod token;

use std::fmt;

use self::key::KeyCache;
use super::access::Admission;
use super::protocol::{Context, Protocol, Route, SignedIn};
use super::{Dialect, Frames, LookupKey, Site, step};
use crate::model::{AccessDenial, Address, Layout, Mail, ServiceId};
use crate::store::Reply;
use crate::wire::http::Response;
use crate::wire::json::Value;

type Step = step::Step<device::Awaiting>;
type Handling = step::Handling<Pending>;

pub struct Notify {
    keys: KeyCache,
}

pub enum Pending {
    Notification(sender::Pending),
    Token(Box<Admission>),
}

impl Protocol for Notify {
    const ID: ServiceId = ServiceId(0);
    const NAME: &str = "NOTIFY";
    const LABEL: &str = "notify";
    const IS_ENCRYPTED: bool = false;
    const HAS_BARE_DIALECT: bool = true;

    type Awaiting = device::Awaiting;
    type Pending = Pending;

    fn new(_: &Site, layout: Layout) -> Self {
        Self { keys: KeyCache::new(layout.shards()) }
    }

    fn is_greeting(frame: Value) -> bool {
        matches!(frame.get("messageType").text(), Some("registerUA" | "getAllMessages"))
    }

    fn greet(cx: &Context, access_denial: Option<AccessDenial>, frame: Value, out: &mut Frames) -> Step {
        device::greet(cx.site, access_denial, frame, out)
    }

    fn frame(&mut self, cx: &mut Context, from: SignedIn, text: &mut [u8], out: &mut Frames) -> Step {
        let Some(document) = cx.json.object(text) else { return device::unparsable(out) };
        device::frame(cx.site, from.device, *from.dialect, document.root(), out)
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

    fn write_mail(site: &Site, mail: &Mail, out: &mut Frames) {
        out.text(|out| device::write_notification(site, mail, out));
    }

    fn route(&mut self, cx: &mut Context, request: &mut Route) -> Option<Result<Handling, Response>> {
        let (head, chain) = (request.head, request.chain);
        Some(match request.path {
            ("notify", token) => {
                request.allow::<Self>("POST").map(|()| sender::post(&self.keys, cx, token, request.body))
            }
            ("token", "") => {
                request.allow::<Self>("GET, HEAD, POST").map(|()| token::issue(cx.site, head, chain, cx.now))
            }
            ("poll", "") => {
                request.allow::<Self>("POST").and_then(|()| poll::read(cx, head, request.body, chain))
            }
            ("push.js", "") => request.allow::<Self>("GET, HEAD").map(|()| Handling::Respond(page::script())),
            _ => return None,
        })
    }

    fn resume_request(&mut self, cx: &Context, pending: Pending, reply: Reply) -> Handling {
        match pending {
            Pending::Notification(pending) => sender::resume(&mut self.keys, pending, reply),
            Pending::Token(admission) => token::respond(cx.site, admission.resume(cx.site, reply)),
        }
    }

    fn holds_pipeline(pending: &Pending) -> bool {
        matches!(pending, Pending::Notification(sender::Pending::Key(_)))
    }

    fn look_up(site: &Site, text: &str) -> Option<LookupKey> {
        let app_token = text.rsplit_once("/notify/").map_or(text, |(_, rest)| rest);
        match hex::FromHex::from_hex(app_token) {
            Ok(digest) => Some(LookupKey::Shared(Address { service: Self::ID, digest })),
            Err(_) => token::device_of(site, text).map(|device| LookupKey::Device(vec![device])),
        }
    }
}

/// A subscription's push URL, which ends in its AppToken.
struct Url<'a>(&'a Site, &'a Address);

impl fmt::Display for Url<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}/notify/{}", self.0.url.as_str(), hex::encode(self.1.digest))
    }
}
