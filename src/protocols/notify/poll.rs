//! `POST /poll`: authenticates a long poll, and reads its frames.

use std::time::Duration;

use super::{Handling, token};
use crate::model::Secrets;
use crate::protocols::access::Credentials;
use crate::protocols::poll::{END_OF_FRAME, Poll, unavailable};
use crate::protocols::protocol::Context;
use crate::wire::http::{Head, Response, Status};
use crate::wire::tls::Chain;

/// The wait of a request that gives no `wait`. It is under the idle timeout of most proxies.
const DEFAULT_WAIT: Duration = Duration::from_secs(25);

pub fn read(cx: &mut Context, head: &Head, body: &mut [u8], chain: Chain) -> Result<Handling, Response> {
    let Context { site, json, now, .. } = cx;
    let credentials = Credentials::read(site, head.path, chain, *now);
    let bearer = head.header("authorization").and_then(|header| header.split_once(' '));
    let bearer = bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    let Some(device) = bearer.and_then(|(_, text)| token::device_of(site, text)) else {
        if site.secrets.is_incomplete() {
            return Err(unavailable(Secrets::INCOMPLETE));
        }
        return Credentials::access_denial(credentials.as_deref(), site).map(Handling::Exclude).ok_or_else(
            || {
                Response::error(Status::UNAUTHORIZED, "Send a UAToken of this server as a bearer token")
                    .header("WWW-Authenticate", "Bearer")
            },
        );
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
    Ok(Handling::Poll(device, Poll { frames, wait: wait.min(*limits.poll_wait) }, credentials))
}
