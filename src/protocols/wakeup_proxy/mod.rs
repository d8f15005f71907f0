//! The HTTP interface of a carrier's wake-up proxy. This file is the proxy's side, and `call` the server's.

mod allowance;
pub mod call;
mod order;

use std::sync::Arc;

use self::allowance::Allowance;
pub use self::order::Order;
use crate::config::{NetworkId, Settings};
use crate::model::{Tick, random};
use crate::wire::http::{Head, Request, Response, Status, is_loopback};
use crate::wire::json;

const TRACKING_ID_BYTES_MAX: usize = 128;

pub struct Proxy {
    settings: Arc<Settings>,
    allowance: Allowance,
    pub is_offline: bool,
}

/// What to do about a request.
pub enum Decision {
    Respond(Response),
    /// It is within the ranges and the rates.
    Wake(Order),
}

/// What a connection has shown of who is at its other end.
#[derive(Default)]
pub struct Caller {
    pub has_certificate: bool,
    /// One of its requests has been let in.
    pub is_known: bool,
}

impl Proxy {
    pub fn new(settings: Arc<Settings>) -> Self {
        Self { settings, allowance: Allowance::default(), is_offline: false }
    }

    pub fn decide(&mut self, Request { head, body }: &Request, caller: &mut Caller, now: Tick) -> Decision {
        let refusal = self.refusal(head, caller);
        caller.is_known |= refusal.is_none();
        let offline = || text(Status::UNAVAILABLE, "Switched off");
        let not_allowed =
            |allow| text(Status::METHOD_NOT_ALLOWED, "Method not allowed").header("Allow", allow);
        Decision::Respond(match (head.path, head.method, refusal) {
            ("/status", "GET" | "HEAD", _) if self.is_offline => offline(),
            ("/status", "GET" | "HEAD", _) => text(Status::OK, "OK"),
            (_, _, Some(refusal)) => refusal,
            ("/netinfo/v1", "GET" | "HEAD", _) => self.netinfo(),
            ("/status" | "/netinfo/v1", ..) => not_allowed("GET, HEAD"),
            ("/wakeup" | "/wakeup/v1", "GET" | "POST", _) if self.is_offline => offline(),
            ("/wakeup" | "/wakeup/v1", "GET" | "POST", _) => return self.admit(head.query, body, now),
            ("/wakeup" | "/wakeup/v1", ..) => not_allowed("GET, POST"),
            _ => text(Status::NOT_FOUND, "The routes are /wakeup, /netinfo/v1 and /status"),
        })
    }

    /// A browser adds a client certificate by itself, and can reach loopback, for any page that asks. Only a
    /// token shows that the request was meant.
    fn refusal(&self, head: &Head, caller: &Caller) -> Option<Response> {
        let settings = &self.settings.wakeup_proxy;
        if !settings.token.is_empty() && settings.token.authorizes(head.header("authorization")) {
            None
        } else if settings.has_credentials() && !caller.has_certificate {
            let refusal =
                text(Status::UNAUTHORIZED, "Send a bearer token in Authorization, or a client certificate");
            Some(refusal.header("WWW-Authenticate", "Bearer"))
        } else if is_from_browser(head) {
            Some(text(Status::FORBIDDEN, "A browser needs wakeup_proxy.token in Authorization"))
        } else if !caller.has_certificate && !head.header("host").is_none_or(is_loopback) {
            Some(text(Status::FORBIDDEN, "Use localhost as the Host, or set wakeup_proxy.token"))
        } else {
            None
        }
    }

    fn admit(&mut self, query: &str, form: &[u8], now: Tick) -> Decision {
        let settings = &self.settings.wakeup_proxy;
        match Order::read(query.as_bytes(), form, &settings.ranges) {
            Err(fault) => Decision::Respond(text(Status::BAD_REQUEST, &fault)),
            Ok(order) => match self.allowance.take(order.target().ip(), settings, now) {
                Err(limit) => Decision::Respond(too_many(limit)),
                Ok(()) => Decision::Wake(order),
            },
        }
    }

    fn netinfo(&self) -> Response {
        let settings = &self.settings.wakeup_proxy;
        let codes =
            NetworkId::mobile(&settings.mcc, &settings.mnc).map(|id| id.to_string()).unwrap_or_default();
        Response::json(Status::OK, |body| {
            body.array("nets", &settings.ranges.0, |out, range| {
                json::write_object(out, |net| {
                    net.text("netid", settings.netid.as_ref().unwrap_or(&codes)).text("mccmnc", &codes);
                    net.plain("range", range).array("protocols", ["udp", "tcp"], json::write_text);
                    net.boolean("offline", self.is_offline);
                })
            });
        })
    }
}

/// A page can send a GET with no `Origin`, and an old browser sends no `Sec-Fetch-Site`. But no page can
/// change the `User-Agent` of a request to another origin without asking first.
fn is_from_browser(head: &Head) -> bool {
    ["origin", "referer", "sec-fetch-site"].iter().any(|name| head.header(name).is_some())
        || head.header("user-agent").is_some_and(|agent| agent.starts_with("Mozilla/"))
}

/// The caller's own if it is short and plain, or else a new one.
pub fn tracking_id(head: Option<&Head>) -> String {
    let is_plain = |id: &&str| (1..=TRACKING_ID_BYTES_MAX).contains(&id.len()) && id.is_ascii();
    let given = head.and_then(|head| head.header("x-tracking-id")).filter(is_plain);
    given.map_or_else(|| uuid::Builder::from_random_bytes(random()).into_uuid().to_string(), String::from)
}

pub fn text(status: Status, text: &str) -> Response {
    Response::new(status).body("text/plain", text.as_bytes().to_vec())
}

pub fn too_many(limit: &str) -> Response {
    text(Status::TOO_MANY_REQUESTS, limit).header("Retry-After", "1")
}
