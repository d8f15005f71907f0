//! The sender's side of Web Push: `POST /wpush/…` sends a message, and `DELETE /m/…` withdraws one.

use super::endpoint::{self, Endpoint};
use super::error::{Errno, refused, try_later};
use super::vapid::Verifier;
use super::{Handling, encryption, headers, payload};
use crate::model::{CollapseKey, DeviceId, Message, Secrets};
use crate::protocols::Site;
use crate::protocols::protocol::Context;
use crate::store::{Answer, Reply, Request};
use crate::wire::http::{Head, Response, Status};

pub enum Pending {
    Push { device: DeviceId, ttl_seconds: u64 },
    Withdrawal,
}

pub fn post(
    vapid: &mut Verifier,
    cx: &mut Context,
    path: &str,
    head: &Head,
    body: &[u8],
) -> Result<Handling, Response> {
    let Context { site, json, now, .. } = cx;
    let Endpoint { device, since, channel, key } =
        Endpoint::open(site, path).ok_or_else(|| not_ours(site))?;
    vapid
        .authorize(key, head, json, now.calendar)
        .map_err(|error| Errno::Vapid.because(&error.to_string()))?;
    let limits = &site.settings.limits;
    if body.len() > limits.webpush_payload.bytes() {
        let (size, limit) = (body.len(), limits.webpush_payload.bytes());
        return Err(Errno::TooLarge
            .because(&format!("The body has {size} bytes; limits.webpush_payload allows {limit}")));
    }
    let ttl = headers::ttl(head, *limits.ttl)?;
    let encryption = if body.is_empty() { Vec::new() } else { encryption::read(head)? };
    let payload = payload::write(&site.settings.store, &channel.spelling, body, &encryption);
    let message = Message {
        address: channel.address,
        expires_at: if ttl.is_zero() { Message::LIVE_ONLY } else { now.time + ttl },
        urgency: headers::urgency(head)?,
        collapse_key: headers::topic(head)?.map(|topic| CollapseKey::of(&channel.address, topic)),
        payload: payload.into(),
    };
    Ok(ask(
        Request::Send { device, since, message: message.into() },
        Pending::Push { device, ttl_seconds: ttl.as_secs() },
    ))
}

pub fn withdraw(site: &Site, token: &str) -> Result<Handling, Response> {
    let (device, id) = endpoint::open_message(site, token).ok_or_else(|| not_ours(site))?;
    Ok(ask(Request::Withdraw { device, id }, Pending::Withdrawal))
}

pub fn resume(site: &Site, pending: Pending, reply: Reply) -> Response {
    match (pending, reply) {
        // Always 201, even for live-only mail: some libraries take any other success for a failure.
        (Pending::Push { device, ttl_seconds }, Ok(Answer::Added(id))) => Response::new(Status::CREATED)
            .header("Location", &endpoint::message_url(site, device, id))
            .header("TTL", itoa::Buffer::new().format(ttl_seconds)),
        (_, Ok(_)) => Response::new(Status::NO_CONTENT),
        (_, Err(refusal)) => refused(refusal),
    }
}

fn ask(request: Request, pending: Pending) -> Handling {
    Handling::Ask(request, super::Pending::Sender(pending))
}

/// The response for a URL whose token cannot be decrypted.
fn not_ours(site: &Site) -> Response {
    if site.secrets.is_incomplete() {
        return try_later(Status::UNAVAILABLE, Secrets::INCOMPLETE);
    }
    Errno::NotOurToken.because("This server did not issue that URL; check that it was stored whole")
}
