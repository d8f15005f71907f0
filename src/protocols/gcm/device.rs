//! The device's side of GCM: JSON in the Channel Service's `GCM` frames.

use std::time::Duration;

use super::error::{FieldError, SendError};
use super::payload::{self, Data};
use super::registration::{Registration, TOPIC_PREFIX, TOPIC_RULE, topic_address};
use super::{Gcm, ID_BYTES_MAX, Step, stream_of, upstream};
use crate::delivery::Feed;
use crate::metrics::Outcome;
use crate::model::{DeviceId, Item, Mail, MessageId, Secrets};
use crate::protocols::protocol::{Context, Protocol, SignedIn};
use crate::protocols::sign_in::Opening;
use crate::protocols::status::status_of;
use crate::protocols::{Frames, Site, channel};
use crate::store::{Answer, AppRegistration, Fleet, Refusal, Reply, Request, Upstream};
use crate::wire::json::{Object, Value};

const CATEGORY_BYTES_MAX: usize = 255;

/// The limit on a field that an answer repeats, since those are held outside `limits.buffer_memory` while the
/// store is asked. No valid field is longer.
const REPEATED_BYTES_MAX: usize = 1024;

/// An upstream message goes through the store even if its TTL is 0, so it gets this long to find a sender.
const UPSTREAM_TTL_MIN: Duration = Duration::from_secs(1);

pub enum Awaiting {
    Nothing,
    Register(Box<Registration>),
    Answer(Box<Call>),
    /// An upstream message that gets only a NACK if it fails. This holds the id of the channel's frame.
    Upstream(String),
    /// An upstream message whose device has asked for an answer.
    Confirmation(Box<Call>),
}

/// Why a device's frame is refused.
#[derive(Debug, thiserror::Error)]
enum FrameError {
    #[error("messageType not recognized")]
    UnknownType,
    #[error("{0} is missing")]
    Missing(&'static str),
    #[error("idle must be true or false")]
    Idle,
    #[error("category must be the app's name, of 1 to {CATEGORY_BYTES_MAX} bytes")]
    Category,
    #[error("{TOPIC_RULE}")]
    Topic,
    #[error("in this fleet only a sender puts a device in a topic, or takes it out")]
    TopicsForbidden,
    #[error("sender is not one of gcm.senders")]
    UnknownSender,
    #[error("sender is only for the devices of another fleet")]
    ReservedSender,
    #[error("registration_id is not one that this server issued")]
    NotIssued,
    #[error("registration_id is another device's")]
    OtherDevice,
    #[error("registration_id has been unregistered")]
    Unregistered,
    #[error("{}", Secrets::INCOMPLETE)]
    SecretMissing,
    #[error("registration_id is not one of this device")]
    UpstreamRegistration,
    #[error("this device may not send to that sender")]
    UpstreamSender,
    #[error(transparent)]
    UpstreamField(#[from] FieldError),
    #[error("{}", SendError::TooBig)]
    UpstreamTooBig,
    #[error("{}", .0.cause())]
    Refused(Refusal),
}

impl FrameError {
    /// The answer's `status`. With 400 or 413 the frame itself is wrong, and would be refused again.
    fn status(&self) -> u16 {
        match self {
            Self::UnknownType
            | Self::Missing(_)
            | Self::Idle
            | Self::Category
            | Self::Topic
            | Self::NotIssued
            | Self::UpstreamField(_) => 400,
            Self::TopicsForbidden | Self::ReservedSender | Self::OtherDevice | Self::UpstreamSender => 403,
            Self::UnknownSender | Self::Unregistered | Self::UpstreamRegistration => 404,
            Self::UpstreamTooBig => 413,
            Self::SecretMissing => 503,
            Self::Refused(refusal) => status_of(*refusal).code,
        }
    }
}

/// A frame that gets an answer, with those of its fields that the answer repeats.
pub struct Call {
    message_type: String,
    repeated: Vec<(&'static str, String)>,
}

impl Call {
    fn of(frame: Value) -> Self {
        let field = |name| {
            let text = frame.get(name).text_or_number().filter(|text| text.len() <= REPEATED_BYTES_MAX)?;
            Some((name, text.into_owned()))
        };
        Self {
            message_type: frame.get("messageType").text().unwrap_or_default().into(),
            repeated: ["sender", "category", "registration_id", "topic", "message_id"]
                .into_iter()
                .filter_map(field)
                .collect(),
        }
    }

    fn answer(&self, outcome: &Result<(), FrameError>, out: &mut Frames) -> Step {
        out.json(|frame| {
            write_status(frame, &self.message_type, outcome);
            for (name, text) in &self.repeated {
                frame.text(name, text);
            }
        });
        Step::Done
    }
}

fn write_status(frame: &mut Object, message_type: &str, outcome: &Result<(), FrameError>) {
    frame.text("messageType", message_type);
    match outcome {
        Ok(()) => frame.number("status", 200),
        Err(error) => frame.number("status", error.status()).text("error", &error.to_string()),
    };
}

/// The service has no greeting, so on a server that has senders its mail starts as a channel signs in.
pub fn opening(site: &Site) -> Option<Opening<Awaiting>> {
    let opening =
        Opening { wake: None, page_bytes: Feed::WINDOW_BYTES, is_under_way: false, then: Awaiting::Nothing };
    (!site.settings.gcm.senders.is_empty()).then_some(opening)
}

/// Takes a frame from a device that has signed in.
pub fn frame(cx: &Context, from: SignedIn, frame: Value, out: &mut Frames) -> Step {
    let (device, fleet, id) = (from.device, cx.site.fleets.numbered(from.fleet), from.frame_id);
    let outcome = match frame.get("messageType").text().unwrap_or_default() {
        "ack" => match frame.get("message_id").text_or_number() {
            Some(id) => Ok(MessageId::parse(&id)
                .map_or(Step::Done, |id| Step::Tell(Request::Ack { device, ids: vec![id] }))),
            None => Err(FrameError::Missing("message_id")),
        },
        "upstream" if frame.get("confirm").is_true() => upstream(cx, device, fleet, frame)
            .map(|request| Step::Ask(request, Awaiting::Confirmation(Call::of(frame).into()))),
        "upstream" => Ok(match upstream(cx, device, fleet, frame) {
            Ok(request) => Step::Ask(request, Awaiting::Upstream(id.into())),
            Err(_) => nack(id, out),
        }),
        "idle" => match payload::flag(frame, "idle") {
            Ok(is_idle) if !frame.get("idle").is_absent() => {
                Ok(Step::Ask(Request::Idle { device, is_idle }, Awaiting::Nothing))
            }
            _ => Err(FrameError::Idle),
        },
        "register" => register(cx.site, device, fleet, frame),
        message_type @ ("unregister" | "subscribe" | "unsubscribe") => {
            let request = app_request(cx.site, device, fleet, message_type, frame);
            request.map(|request| Step::Ask(request, Awaiting::Answer(Call::of(frame).into())))
        }
        _ => Err(FrameError::UnknownType),
    };
    outcome.unwrap_or_else(|error| Call::of(frame).answer(&Err(error), out))
}

/// A sender that some fleets reserve is for the devices of those fleets only.
fn check_sender(site: &Site, fleet: &Fleet, sender: &str) -> Result<(), FrameError> {
    let owners = site.fleets.reserving(sender);
    let is_allowed = owners.is_empty() || owners.contains(&fleet.id);
    if is_allowed { Ok(()) } else { Err(FrameError::ReservedSender) }
}

fn register(site: &Site, device: DeviceId, fleet: &Fleet, frame: Value) -> Result<Step, FrameError> {
    let sender = frame.get("sender").text_or_number().ok_or(FrameError::Missing("sender"))?;
    let category = frame.get("category").text().filter(|name| (1..=CATEGORY_BYTES_MAX).contains(&name.len()));
    let category = category.ok_or(FrameError::Category)?;
    if !site.settings.gcm.senders.iter().any(|known| known.id == sender) {
        return Err(FrameError::UnknownSender);
    }
    check_sender(site, fleet, &sender)?;
    let app = AppRegistration { sender: sender.to_string(), name: category.into() };
    let registration = Registration {
        device,
        since: MessageId::default(),
        sender: sender.into(),
        category: category.into(),
    };
    let request = Request::Register { device, address: registration.address(), app: app.into() };
    Ok(Step::Ask(request, Awaiting::Register(registration.into())))
}

/// The store request for an `unregister`, `subscribe` or `unsubscribe` frame.
fn app_request(
    site: &Site,
    device: DeviceId,
    fleet: &Fleet,
    message_type: &str,
    frame: Value,
) -> Result<Request, FrameError> {
    let (_, registration) = own_registration(site, device, frame)?;
    if message_type != "unregister" && !fleet.settings.own_topics {
        return Err(FrameError::TopicsForbidden);
    }
    if message_type == "subscribe" {
        check_sender(site, fleet, &registration.sender)?;
    }
    let name = frame.get("topic").text().map(|name| name.strip_prefix(TOPIC_PREFIX).unwrap_or(name));
    let topic = name.and_then(|name| topic_address(&registration.sender, name)).ok_or(FrameError::Topic);
    let app = registration.into_app().into();
    Ok(match message_type {
        "subscribe" => Request::Follow { app, topic: topic? },
        "unsubscribe" => Request::Unfollow { app, topic: topic? },
        _ => Request::UnregisterApp { app },
    })
}

/// The frame's `registration_id` and its content, if it belongs to this device.
fn own_registration<'a>(
    site: &Site,
    device: DeviceId,
    frame: Value<'a>,
) -> Result<(&'a str, Registration), FrameError> {
    let id = frame.get("registration_id").text().ok_or(FrameError::Missing("registration_id"))?;
    match Registration::open(site, id) {
        Some((registration, _)) if registration.device == device => Ok((id, registration)),
        Some(_) => Err(FrameError::OtherDevice),
        None if site.secrets.is_incomplete() => Err(FrameError::SecretMissing),
        None => Err(FrameError::NotIssued),
    }
}

/// The store request that queues a device's message for its sender.
fn upstream(
    Context { site, now, .. }: &Context,
    device: DeviceId,
    fleet: &Fleet,
    frame: Value,
) -> Result<Request, FrameError> {
    let (from, registration) = own_registration(site, device, frame).map_err(|_| {
        if site.secrets.is_incomplete() {
            FrameError::SecretMissing
        } else {
            FrameError::UpstreamRegistration
        }
    })?;
    check_sender(site, fleet, &registration.sender).map_err(|_| FrameError::UpstreamSender)?;
    let sender = site.settings.gcm.senders.iter().find(|sender| sender.id == registration.sender);
    let stream = stream_of(sender.ok_or(FrameError::UpstreamSender)?);
    let message_id = payload::text(frame, "message_id", ID_BYTES_MAX)?;
    let message_id = message_id.ok_or(FieldError::NoMessageId)?;
    let data = Data::read(frame)?;
    if data.bytes() > site.settings.limits.payload.bytes() {
        return Err(FrameError::UpstreamTooBig);
    }
    let expires_at = now.time + payload::time_to_live(frame, &site.settings.limits)?.max(UPSTREAM_TTL_MIN);
    let (payload, data) = upstream::message(from, &registration.category, &message_id, &data);
    let (app, item) = (registration.into_app(), Item { expires_at, payload });
    let (add_name, service) = (upstream::add_name, Gcm::NAME);
    Ok(Request::Upstream(Upstream { app, stream, item, add_name, service, data }.into()))
}

pub fn resume(site: &Site, awaiting: Awaiting, reply: &Reply, out: &mut Frames) -> Step {
    let outcome = reply.as_ref().map(drop).map_err(|refusal| match refusal {
        Refusal::Unknown => FrameError::Unregistered,
        refusal => FrameError::Refused(*refusal),
    });
    match awaiting {
        Awaiting::Nothing => Step::Done,
        Awaiting::Answer(call) => call.answer(&outcome, out),
        Awaiting::Confirmation(call) => {
            call.answer(&outcome, out);
            Step::Count(if outcome.is_ok() { Outcome::Relayed } else { Outcome::NotRelayed })
        }
        Awaiting::Upstream(_) if outcome.is_ok() => Step::Count(Outcome::Relayed),
        Awaiting::Upstream(id) => nack(&id, out),
        Awaiting::Register(mut registration) => {
            out.json(|frame| {
                write_status(frame, "register", &outcome);
                frame.text("sender", &registration.sender).text("category", &registration.category);
                if let Ok(Answer::Added(since)) = reply {
                    registration.since = *since;
                    frame.text("registration_id", &registration.id(site));
                }
            });
            Step::Done
        }
    }
}

pub fn write_message(mail: &Mail, out: &mut Frames) {
    out.json(|frame| {
        frame.text("messageType", "message").plain("message_id", mail.id);
        if let Some(id) = mail.origin.broadcast() {
            frame.plain("broadcast_id", id);
        }
        frame
            .optional("category", mail.origin.envelope().map(|envelope| envelope.app.as_str()))
            .splice(&mail.message.payload);
    });
}

/// Tells the device that the upstream message in the channel's frame of this `id` was not taken.
fn nack(id: &str, out: &mut Frames) -> Step {
    channel::write_nack(Gcm::NAME, id, out);
    Step::Count(Outcome::NotRelayed)
}
