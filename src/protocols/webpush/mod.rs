//! Web Push: the WebSocket dialect that Firefox speaks, and the endpoint of RFC 8030 with VAPID (RFC 8292).
//! `docs/web-push.md` describes it.

mod broadcasts;
mod device;
mod encryption;
mod endpoint;
mod error;
mod headers;
mod matrix;
mod payload;
mod sender;
mod vapid;

use self::broadcasts::Broadcasts;
use self::endpoint::Endpoint;
use super::protocol::{Context, Protocol, Route, SignedIn};
use super::{Dialect, Frames, LookupKey, Site, step};
use crate::model::{AccessDenial, CloseReason, DeviceId, Layout, Mail, ServiceId, Urgency};
use crate::store::Reply;
use crate::wire::http::{Problem, Response};
use crate::wire::json::Value;

type Step = step::Step<device::Awaiting>;
type Handling = step::Handling<Pending>;

pub struct WebPush {
    pub broadcasts: Broadcasts,
    vapid: vapid::Verifier,
}

pub enum Pending {
    Sender(sender::Pending),
    Matrix(matrix::Pending),
}

impl Protocol for WebPush {
    const ID: ServiceId = ServiceId(1);
    const NAME: &str = "WEBPUSH";
    const LABEL: &str = "webpush";
    const IS_ENCRYPTED: bool = true;
    const HAS_BARE_DIALECT: bool = true;

    type Awaiting = device::Awaiting;
    type Pending = Pending;

    fn new(site: &Site, _: Layout) -> Self {
        Self { broadcasts: Broadcasts::default(), vapid: vapid::Verifier::new(site.url.origin()) }
    }

    fn is_greeting(frame: Value) -> bool {
        device::is_own_frame(frame)
    }

    fn greet(cx: &Context, _: Option<AccessDenial>, frame: Value, out: &mut Frames) -> Step {
        device::greet(cx, frame, out)
    }

    fn reassign(site: &Site, awaiting: &mut device::Awaiting, device: DeviceId) {
        awaiting.reassign(site, device);
    }

    fn frame(&mut self, cx: &mut Context, from: SignedIn, text: &mut [u8], out: &mut Frames) -> Step {
        let Some(document) = cx.json.object(text) else { return Step::Close(CloseReason::BadJson) };
        device::frame(cx.site, &self.broadcasts, from, document.root(), out)
    }

    fn resume_frame(
        &mut self,
        cx: &Context,
        dialect: Option<&mut Dialect>,
        awaiting: device::Awaiting,
        reply: &mut Reply,
        out: &mut Frames,
    ) -> Step {
        device::resume(cx, &self.broadcasts, dialect, awaiting, reply, out)
    }

    fn write_mail(_: &Site, mail: &Mail, out: &mut Frames) {
        device::write_notification(mail, out);
    }

    fn route(&mut self, cx: &mut Context, request: &mut Route) -> Option<Result<Handling, Response>> {
        let head = request.head;
        Some(match request.path {
            ("wpush", path) => request
                .allow::<Self>("POST")
                .and_then(|()| sender::post(&mut self.vapid, cx, path, head, request.body)),
            ("m", token) => request.allow::<Self>("DELETE").and_then(|()| sender::withdraw(cx.site, token)),
            ("_matrix", "push/v1/notify") => {
                request.allow::<Self>("GET, HEAD, POST").and_then(|()| match head.method {
                    "POST" => matrix::post(cx, request.body),
                    _ => Ok(Handling::Respond(matrix::discovery())),
                })
            }
            ("_matrix", _) => Err(matrix::unrecognized()),
            _ => return None,
        })
    }

    fn resume_request(&mut self, cx: &Context, pending: Pending, reply: Reply) -> Handling {
        match pending {
            Pending::Sender(pending) => Handling::Respond(sender::resume(cx.site, pending, reply)),
            Pending::Matrix(pending) => matrix::resume(cx.site, pending, reply),
        }
    }

    fn holds_pipeline(pending: &Pending) -> bool {
        matches!(pending, Pending::Matrix(pending) if pending.holds_pipeline())
    }

    fn refuse(segment: &str, problem: &Problem) -> Option<Response> {
        match segment {
            "wpush" | "m" => Some(error::refuse(problem)),
            "_matrix" => Some(matrix::refuse(problem)),
            _ => None,
        }
    }

    fn look_up(site: &Site, text: &str) -> Option<LookupKey> {
        if let Some((_, path)) = text.rsplit_once("/wpush/") {
            let Endpoint { device, since, channel, .. } = Endpoint::open(site, path)?;
            Some(LookupKey::Subscription { device, address: channel.address, since })
        } else {
            let (device, id) = endpoint::open_message(site, text.rsplit_once("/m/")?.1)?;
            Some(LookupKey::Message { device, id })
        }
    }
}

const URGENCY_RULE: &str = "must be very-low, low, normal or high";

fn urgency(name: &str) -> Option<Urgency> {
    let names = [
        ("very-low", Urgency::VeryLow),
        ("low", Urgency::Low),
        ("normal", Urgency::Normal),
        ("high", Urgency::High),
    ];
    names.into_iter().find(|(known, _)| name.eq_ignore_ascii_case(known)).map(|(_, urgency)| urgency)
}
