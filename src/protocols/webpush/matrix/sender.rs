//! `POST /_matrix/push/v1/notify`: sends a notification to each of its devices in turn.
//!
//! A homeserver deletes the pusher of a rejected pushkey, and the app does not notice. So any doubt is answered with
//! a status that makes it retry.

use std::time::Duration;

use super::error::try_later;
use super::notification::Notification;
use crate::model::{Message, Secrets, Timestamp, Urgency};
use crate::protocols::Site;
use crate::protocols::protocol::Context;
use crate::protocols::status::status_of;
use crate::protocols::webpush::endpoint::Endpoint;
use crate::protocols::webpush::{self, Handling, payload};
use crate::store::{Refusal, Reply, Request};
use crate::wire::http::{Response, Status};
use crate::wire::json;

/// Matrix gives a notification no lifetime.
const TTL: Duration = Duration::from_secs(24 * 3600);

pub struct Pending {
    /// The pushkey that the store is being asked about.
    pushkey: String,
    delivery: Box<Delivery>,
}

struct Delivery {
    body: Vec<u8>,
    urgency: Urgency,
    expires_at: Timestamp,
    remaining: std::vec::IntoIter<String>,
    rejected: Vec<(String, Rejection)>,
    /// The status and cause of the first temporary failure.
    retry: Option<(Status, &'static str)>,
}

#[derive(Clone, Copy)]
enum Rejection {
    NotOurs,
    Bound,
    Gone,
}

impl Rejection {
    fn detail(self) -> &'static str {
        match self {
            Self::NotOurs => "the pushkey is not a Web Push URL of this server",
            Self::Bound => "the subscription is bound to a VAPID key, which a homeserver cannot show",
            Self::Gone => "the device has unsubscribed, or has been forgotten",
        }
    }
}

impl Pending {
    /// Whether a write may still follow, or the request holds more than one pushkey in memory.
    pub fn holds_pipeline(&self) -> bool {
        self.delivery.remaining.len() + self.delivery.rejected.len() > 0
    }
}

pub fn post(cx: &mut Context, request: &mut [u8]) -> Result<Handling, Response> {
    let Context { site, json, now, .. } = cx;
    let limits = &site.settings.limits;
    let Notification { pushkeys, urgency, body } = Notification::read(json, request, limits)?;
    let delivery = Box::new(Delivery {
        body,
        urgency,
        expires_at: now.time + TTL.min(*limits.ttl),
        remaining: pushkeys.into_iter(),
        rejected: Vec::new(),
        retry: None,
    });
    Ok(delivery.advance(site))
}

pub fn resume(site: &Site, Pending { pushkey, mut delivery }: Pending, reply: Reply) -> Handling {
    match reply {
        Ok(_) => {}
        Err(Refusal::Unknown) => delivery.reject(site, pushkey, Rejection::Gone),
        // Going on would add to the load on a store that is failing or overloaded.
        Err(refusal) if refusal.is_store_failure() => {
            return Handling::Respond(try_later(status_of(refusal), refusal.cause()));
        }
        // One full mailbox must not keep the notification from the devices after it.
        Err(refusal) => {
            delivery.retry.get_or_insert((status_of(refusal), refusal.cause()));
        }
    }
    delivery.advance(site)
}

impl Delivery {
    /// Asks the store to send to the next device, or answers if none is left.
    fn advance(mut self: Box<Self>, site: &Site) -> Handling {
        while let Some(pushkey) = self.remaining.next() {
            match Endpoint::open_url(site, &pushkey) {
                None => self.reject(site, pushkey, Rejection::NotOurs),
                Some(Endpoint { key: Some(_), .. }) => self.reject(site, pushkey, Rejection::Bound),
                Some(endpoint) => {
                    let request = self.request(site, endpoint);
                    let pending = Pending { pushkey, delivery: self };
                    return Handling::Ask(request, webpush::Pending::Matrix(pending));
                }
            }
        }
        Handling::Respond(self.response())
    }

    fn request(&self, site: &Site, Endpoint { device, since, channel, .. }: Endpoint) -> Request {
        // The body is not encrypted, but distributors pass on only what has this label.
        let headers = [("encoding", "aes128gcm".into())];
        let payload = payload::write(&site.settings.store, &channel.spelling, &self.body, &headers);
        let message =
            Message { urgency: self.urgency, ..Message::new(channel.address, self.expires_at, payload) };
        Request::Send { device, since, message: message.into() }
    }

    fn reject(&mut self, site: &Site, pushkey: String, rejection: Rejection) {
        if site.secrets.is_incomplete() {
            self.retry.get_or_insert((Status::UNAVAILABLE, Secrets::INCOMPLETE));
        } else {
            self.rejected.push((pushkey, rejection));
        }
    }

    fn response(&self) -> Response {
        if let Some((status, cause)) = self.retry {
            return try_later(status, cause);
        }
        let response = Response::json(Status::OK, |body| {
            body.array("rejected", &self.rejected, |out, (pushkey, _)| json::write_text(out, pushkey));
        });
        match self.rejected.first() {
            Some((_, rejection)) => response.detail(rejection.detail()),
            None => response,
        }
    }
}
