//! Long polling: a request's frames come as a JSON array, and so do their replies and the device's mail.

use std::time::Duration;

use super::token;
use crate::model::{CloseReason, Secrets};
use crate::protocols::access::Pass;
use crate::protocols::{Dialect, Handling, Protocols, SignIn};
use crate::store::FleetNumber;
use crate::wire::http::{Head, Response, Status};
use crate::wire::tls::Chain;

/// For a request that names no `wait`. It is under the idle timeout of most proxies.
const DEFAULT_WAIT: Duration = Duration::from_secs(25);

/// Ends each of a poll's frames. JSON text cannot hold it.
const END_OF_FRAME: u8 = 0;

/// What a poll brings beside its credential.
pub struct Poll {
    pub frames: Vec<u8>,
    pub wait: Duration,
}

/// The first of [`Poll::frames`], and how many bytes it takes there.
pub fn next_frame(frames: &mut [u8]) -> Option<(usize, &mut [u8])> {
    memchr::memchr(END_OF_FRAME, frames).map(|end| (end + 1, &mut frames[..end]))
}

/// Reads `POST /poll`.
pub fn read(
    protocols: &mut Protocols,
    head: &Head,
    body: &mut [u8],
    chain: Chain,
) -> Result<Handling, Response> {
    let Protocols { site, json, now, .. } = protocols;
    let pass = Pass::read(site, head.path, chain, *now);
    let bearer = head.header("authorization").and_then(|header| header.split_once(' '));
    let bearer = bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    let Some(device) = bearer.and_then(|(_, text)| token::device_of(site, text)) else {
        if site.secrets.is_incomplete() {
            return Err(unavailable(Secrets::INCOMPLETE));
        }
        return Pass::exclusion(pass.as_deref(), site).map(Handling::Exclude).ok_or_else(|| {
            Response::error(Status::UNAUTHORIZED, "Send a UAToken of this server as a bearer token")
                .header("WWW-Authenticate", "Bearer")
        });
    };
    let limits = &site.settings.limits;
    let wait = match url::form_urlencoded::parse(head.query.as_bytes()).find(|(name, _)| name == "wait") {
        None => DEFAULT_WAIT,
        Some((_, text)) if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) => {
            text.parse().map_or(Duration::MAX, Duration::from_secs)
        }
        Some(_) => return Err(Response::error(Status::BAD_REQUEST, "wait is a whole number of seconds")),
    };

    let mut frames = Vec::new();
    if !body.trim_ascii().is_empty() {
        let not_frames = || Response::error(Status::BAD_REQUEST, "The body must be a JSON array of frames");
        for frame in json.array(body).ok_or_else(not_frames)?.root().items() {
            if !frame.is_object() {
                return Err(not_frames());
            }
            let text = frame.to_text();
            if text.len() > limits.websocket_message.bytes() {
                return Err(Response::error(Status::CONTENT_TOO_LARGE, "Body too big")
                    .detail("a frame is over limits.websocket_message"));
            }
            frames.extend(text.bytes().chain([END_OF_FRAME]));
        }
    }
    let sign_in = SignIn {
        device,
        is_new: false,
        fleet: FleetNumber::ANONYMOUS,
        dialect: Dialect::poll(),
        answer: None,
        opening: None,
        poll: Some(Poll { frames, wait: wait.min(*limits.poll_wait) }),
    };
    Ok(Handling::Poll(sign_in.into(), pass))
}

/// `items` is the array so far, without its closing bracket.
pub fn answer(mut items: Vec<u8>) -> Response {
    items.extend_from_slice(if items.is_empty() { b"[]" } else { b"]" });
    Response::new(Status::OK).header("Cache-Control", "no-store").body("application/json", items)
}

/// The answer to a poll that ends for a `reason` that would close a WebSocket.
pub fn conclude(reason: CloseReason, items: Vec<u8>) -> Response {
    match (reason, reason.code()) {
        (CloseReason::TooBig, _) => Response::error(Status::CONTENT_TOO_LARGE, "Body too big")
            .detail("the replies are over 128 KiB, so later frames were not read; send fewer at once"),
        (_, 1000) => answer(items),
        (_, 4403) => Response::error(Status::FORBIDDEN, reason.text()),
        (_, 4409) => Response::error(Status::CONFLICT, reason.text()),
        _ => unavailable(reason.text()),
    }
}

fn unavailable(detail: &str) -> Response {
    Response::error(Status::UNAVAILABLE, "Try again later").detail(detail).retry_later()
}
