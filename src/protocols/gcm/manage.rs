//! What a sender can do beside sending: `/fcm/messages/<id>` and `/fcm/topics/<topic>/<device>`.

use std::borrow::Cow;

use super::error::SendError;
use super::http::{authenticate, plain};
use super::registration::{TOPIC_RULE, topic_address};
use super::{Handling, downstream, for_name};
use crate::protocols::Site;
use crate::protocols::status::status_of;
use crate::protocols::trace::{NOT_KEPT, Tracer};
use crate::store::{AppAction, Refusal, Reply, Request, TraceScope};
use crate::wire::http::{Head, Response, Status};

pub enum Pending {
    Trace(Box<Tracer>),
    Topic,
}

/// Reports a message's status, or with `DELETE` recalls the message.
pub fn message(site: &Site, head: &Head, id: &str) -> Result<Handling, Response> {
    let key = TraceScope::of_sender(&authenticate(site, head)?.id).key(&decode(id)?);
    let (tracer, request) = Tracer::begin(key, head.method == "DELETE", head.query)
        .map_err(|error| plain(Status::BAD_REQUEST, &error.to_string()))?;
    Ok(ask(request, Pending::Trace(tracer.into())))
}

/// Adds a device to a topic with `PUT`, or removes it. The topic is not percent-decoded, since its name may
/// contain `%`.
pub fn topic(site: &Site, head: &Head, path: &str) -> Result<Handling, Response> {
    let (sender, follows) = (authenticate(site, head)?, head.method == "PUT");
    let (topic, device) = path.split_once('/').ok_or_else(|| {
        plain(Status::NOT_FOUND, "the path is /fcm/topics/<topic>/<name or registration id>")
    })?;
    let topic = topic_address(&sender.id, topic).ok_or_else(|| plain(Status::BAD_REQUEST, TOPIC_RULE))?;
    let device = decode(device)?;
    let request = match downstream::open(site, sender, &device, None) {
        Ok((registration, _)) => {
            let app = registration.into_app().into();
            if follows { Request::Follow { app, topic } } else { Request::Unfollow { app, topic } }
        }
        Err(error @ SendError::OtherSender) => return Err(plain(Status::NOT_FOUND, &error.to_string())),
        Err(_) => for_name(
            site,
            sender,
            &device,
            if follows { AppAction::Follow(topic) } else { AppAction::Unfollow(topic) },
        ),
    };
    Ok(ask(request, Pending::Topic))
}

pub fn resume(site: &Site, pending: Pending, reply: Reply) -> Handling {
    Handling::Respond(match pending {
        Pending::Trace(mut tracer) => match tracer.resume(reply) {
            Ok(Some(request)) => return ask(request, Pending::Trace(tracer)),
            Ok(None) => Response::json(Status::OK, |body| tracer.write(body)),
            Err(Refusal::Unknown) => plain(Status::NOT_FOUND, NOT_KEPT),
            Err(refusal) => refused(refusal),
        },
        Pending::Topic => match reply {
            Ok(_) => Response::json(Status::OK, |_| {}),
            // The name may be a registration id that another node could decrypt.
            Err(Refusal::UnknownName) if site.secrets.is_incomplete() => {
                plain(Status::UNAVAILABLE, &SendError::SecretMissing.to_string()).retry_later()
            }
            Err(refusal @ (Refusal::Unknown | Refusal::UnknownName)) => {
                plain(Status::NOT_FOUND, &SendError::Refused(refusal).to_string())
            }
            Err(refusal @ Refusal::AmbiguousName) => plain(Status::BAD_REQUEST, refusal.cause()),
            Err(refusal) => refused(refusal),
        },
    })
}

fn refused(refusal: Refusal) -> Response {
    plain(status_of(refusal), refusal.cause()).retry_later()
}

fn decode(segment: &str) -> Result<Cow<'_, str>, Response> {
    let text = percent_encoding::percent_decode_str(segment).decode_utf8();
    text.map_err(|_| plain(Status::BAD_REQUEST, "the path is not percent-encoded UTF-8"))
}

fn ask(request: Request, pending: Pending) -> Handling {
    Handling::Ask(request, super::Pending::Manage(pending))
}
