//! The HTTP interface of a carrier's wake-up proxy. This file is the proxy's side, and `call` is the push server's.

pub mod call;
mod rate_limiter;
mod wake_request;

use std::sync::Arc;

use hyper::header::{ALLOW, CONTENT_TYPE, HeaderName, HeaderValue, RETRY_AFTER, WWW_AUTHENTICATE};
use hyper::{HeaderMap, Request, StatusCode};
use serde::Serialize;

use self::rate_limiter::RateLimiter;
pub use self::wake_request::WakeRequest;
use crate::config::{NetworkId, Settings};
use crate::model::{Tick, random};
use crate::wire::http::is_loopback;

pub const TRACKING_ID: &str = "x-tracking-id";
const TRACKING_ID_BYTES_MAX: usize = 128;

pub type Response = hyper::Response<String>;

/// The proxy's routes, access rules and rate limits.
pub struct Proxy {
    settings: Arc<Settings>,
    rate_limiter: RateLimiter,
    pub is_offline: bool,
}

/// What to do about a request.
pub enum Decision {
    Respond(Response),
    /// Send this wake-up, which is within the ranges and the rate limits.
    Wake(WakeRequest),
}

/// What is known about the client of one connection.
#[derive(Default)]
pub struct Caller {
    pub has_certificate: bool,
    /// Whether any of its requests has passed the access rules.
    pub is_authenticated: bool,
}

/// The body of `GET /netinfo/v1`.
#[derive(Serialize)]
struct NetInfo<'a> {
    nets: Vec<Net<'a>>,
}

#[derive(Serialize)]
struct Net<'a> {
    netid: &'a str,
    mccmnc: &'a str,
    range: String,
    protocols: [&'static str; 2],
    offline: bool,
}

impl Proxy {
    pub fn new(settings: Arc<Settings>) -> Self {
        Self { settings, rate_limiter: RateLimiter::default(), is_offline: false }
    }

    pub fn decide(&mut self, request: &Request<Vec<u8>>, caller: &mut Caller, now: Tick) -> Decision {
        let refusal = self.refusal(request.headers(), caller);
        caller.is_authenticated |= refusal.is_none();
        let offline = || text(StatusCode::SERVICE_UNAVAILABLE, "Switched off");
        let not_allowed =
            |allow| with_header(text(StatusCode::METHOD_NOT_ALLOWED, "Method not allowed"), ALLOW, allow);
        Decision::Respond(match (request.uri().path(), request.method().as_str(), refusal) {
            ("/status", "GET" | "HEAD", _) if self.is_offline => offline(),
            ("/status", "GET" | "HEAD", _) => text(StatusCode::OK, "OK"),
            (_, _, Some(refusal)) => refusal,
            ("/netinfo/v1", "GET" | "HEAD", _) => self.netinfo(),
            ("/status" | "/netinfo/v1", ..) => not_allowed("GET, HEAD"),
            ("/wakeup" | "/wakeup/v1", "GET" | "POST", _) if self.is_offline => offline(),
            ("/wakeup" | "/wakeup/v1", "GET" | "POST", _) => return self.decide_wakeup(request, now),
            ("/wakeup" | "/wakeup/v1", ..) => not_allowed("GET, POST"),
            _ => text(StatusCode::NOT_FOUND, "The routes are /wakeup, /netinfo/v1 and /status"),
        })
    }

    /// Returns the response that denies access, if the request lacks it. A browser adds a client certificate by
    /// itself, and can reach loopback, for any page that asks. So only a token shows that its request was intended.
    fn refusal(&self, headers: &HeaderMap, caller: &Caller) -> Option<Response> {
        let settings = &self.settings.wakeup_proxy;
        if !settings.token.is_empty() && settings.token.authorizes(header(headers, "authorization")) {
            None
        } else if settings.has_credentials() && !caller.has_certificate {
            let refusal = text(
                StatusCode::UNAUTHORIZED,
                "Send a bearer token in Authorization, or a client certificate",
            );
            Some(with_header(refusal, WWW_AUTHENTICATE, "Bearer"))
        } else if is_from_browser(headers) {
            Some(text(StatusCode::FORBIDDEN, "A browser needs wakeup_proxy.token in Authorization"))
        } else if !caller.has_certificate && !header(headers, "host").is_none_or(is_loopback) {
            Some(text(StatusCode::FORBIDDEN, "Use localhost as the Host, or set wakeup_proxy.token"))
        } else {
            None
        }
    }

    fn decide_wakeup(&mut self, request: &Request<Vec<u8>>, now: Tick) -> Decision {
        let settings = &self.settings.wakeup_proxy;
        let query = request.uri().query().unwrap_or_default();
        let wakeup = match WakeRequest::read(query.as_bytes(), request.body(), &settings.ranges) {
            Ok(wakeup) => wakeup,
            Err(error) => return Decision::Respond(text(StatusCode::BAD_REQUEST, error)),
        };
        match self.rate_limiter.acquire(wakeup.target().ip(), settings, now) {
            Ok(()) => Decision::Wake(wakeup),
            Err(error) => Decision::Respond(too_many_requests(error)),
        }
    }

    fn netinfo(&self) -> Response {
        let settings = &self.settings.wakeup_proxy;
        let mccmnc =
            NetworkId::mobile(&settings.mcc, &settings.mnc).map(|id| id.to_string()).unwrap_or_default();
        let nets = settings.ranges.0.iter().map(|range| Net {
            netid: settings.netid.as_ref().unwrap_or(&mccmnc),
            mccmnc: &mccmnc,
            range: range.to_string(),
            protocols: ["udp", "tcp"],
            offline: self.is_offline,
        });
        // Serializing these types cannot fail.
        let body = serde_json::to_string(&NetInfo { nets: nets.collect() }).unwrap_or_default();
        with_header(Response::new(body), CONTENT_TYPE, "application/json")
    }
}

/// Returns a header's first value. One that is not UTF-8 reads as a replacement character, and so is still present.
pub fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| str::from_utf8(value.as_bytes()).map_or("\u{fffd}", str::trim_ascii))
}

/// A page can send a GET with no `Origin`, and an old browser sends no `Sec-Fetch-Site`. But no page can change the
/// `User-Agent` of a cross-origin request without a preflight request.
fn is_from_browser(headers: &HeaderMap) -> bool {
    ["origin", "referer", "sec-fetch-site"].into_iter().any(|name| headers.contains_key(name))
        || header(headers, "user-agent").is_some_and(|agent| agent.starts_with("Mozilla/"))
}

/// Returns the request's own tracking id, without control characters, if that is short and ASCII. Otherwise it
/// returns a new one.
pub fn tracking_id(headers: &HeaderMap) -> String {
    match header(headers, TRACKING_ID) {
        Some(id) if (1..=TRACKING_ID_BYTES_MAX).contains(&id.len()) && id.is_ascii() => {
            id.replace(char::is_control, "")
        }
        _ => new_tracking_id(),
    }
}

pub fn new_tracking_id() -> String {
    uuid::Builder::from_random_bytes(random()).into_uuid().to_string()
}

pub fn text(status: StatusCode, text: impl ToString) -> Response {
    let mut response = Response::new(text.to_string());
    *response.status_mut() = status;
    with_header(response, CONTENT_TYPE, "text/plain")
}

pub fn too_many_requests(limit: impl ToString) -> Response {
    with_header(text(StatusCode::TOO_MANY_REQUESTS, limit), RETRY_AFTER, "1")
}

fn with_header(mut response: Response, name: HeaderName, value: &'static str) -> Response {
    response.headers_mut().insert(name, HeaderValue::from_static(value));
    response
}
