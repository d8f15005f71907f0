//! The browser's side of Web Push: JSON frames on a WebSocket.

use super::broadcasts::{self, Broadcasts, DeviceVersions};
use super::endpoint::{Channel, Endpoint};
use super::vapid::{KEY_RULE, KeyDigest};
use super::{Step, URGENCY_RULE, WebPush, urgency};
use crate::delivery::Feed;
use crate::metrics::Outcome;
use crate::model::{CloseReason, DeviceId, Mail, MessageId, WakeAddress};
use crate::protocols::hex_id::hex_id;
use crate::protocols::protocol::{Context, Protocol, SignedIn};
use crate::protocols::sign_in::{Opening, SignIn};
use crate::protocols::status::status_of;
use crate::protocols::{Dialect, Frames, Site, wake_address};
use crate::store::{Answer, Refusal, Reply, Request, WakeChange};
use crate::wire::json::{Object, Value};

const CHANNEL_RULE: &str = "channelID must be a UUID";

pub enum Awaiting {
    /// The store is being asked whether the hello's uaid belongs to a stored device.
    FindDevice(Box<Hello>),
    SignIn(Box<Hello>),
    Acks,
    Register(Box<Endpoint>),
    Unregister(String),
    Urgency,
}

impl Awaiting {
    /// Gives a new device the uaid of the id that it was admitted under.
    pub fn reassign(&mut self, site: &Site, device: DeviceId) {
        if let Self::SignIn(hello) = self {
            hello.uaid = site.secrets.encrypt_id(device);
        }
    }
}

/// The fields of a browser's request that its reply repeats.
#[derive(Clone, Copy)]
struct Call<'a> {
    message_type: &'a str,
    /// Firefox matches a reply to its request by this.
    channel: Option<&'a str>,
}

impl Call<'_> {
    fn answer(self, status: u16, out: &mut Frames, rest: impl FnOnce(&mut Object)) -> Step {
        out.json(|frame| {
            frame.text("messageType", self.message_type).number("status", status);
            frame.optional("channelID", self.channel);
            rest(frame);
        });
        Step::Done
    }

    fn fail(self, status: u16, error: &str, out: &mut Frames) -> Step {
        self.answer(status, out, |frame| {
            frame.text("error", error);
            // Sunup, a UnifiedPush distributor, cannot parse the reply without `pushEndpoint`.
            if self.message_type == "register" {
                frame.text("pushEndpoint", "");
            }
        })
    }
}

pub struct Hello {
    uaid: [u8; 16],
    wake: Option<Box<WakeAddress>>,
    broadcasts: DeviceVersions,
}

impl Hello {
    fn read(site: &Site, uaid: [u8; 16], frame: Value) -> Box<Self> {
        Box::new(Self {
            uaid,
            wake: wake_address::read(site, frame.get("wakeup_hostport"), frame.get("mobilenetwork")),
            broadcasts: DeviceVersions::read(frame.get("broadcasts")),
        })
    }
}

/// Whether a frame from a socket that has not signed in is of this dialect.
pub fn is_own_frame(frame: Value) -> bool {
    let message_type = frame.get("messageType").text().unwrap_or_default();
    is_ping(frame)
        || ["hello", "register", "unregister", "nack", "urgency", "broadcast_subscribe"]
            .contains(&message_type)
}

fn is_ping(frame: Value) -> bool {
    frame.members().next().is_none() || frame.get("messageType").text() == Some("ping")
}

fn pong(out: &mut Frames) -> Step {
    out.json(|_| {});
    Step::Done
}

/// Takes a frame from a socket that has not signed in.
pub fn greet(cx: &Context, frame: Value, out: &mut Frames) -> Step {
    if is_ping(frame) {
        return pong(out);
    }
    if frame.get("messageType").text() != Some("hello") {
        return Step::Close(CloseReason::OutOfOrder);
    }
    let uaid = frame.get("uaid").text().and_then(hex_id);
    let hello = Hello::read(cx.site, uaid.unwrap_or_default(), frame);
    match uaid {
        Some(uaid) => Step::Ask(
            Request::Find { devices: cx.site.secrets.devices_of(uaid) },
            Awaiting::FindDevice(hello),
        ),
        None => sign_in_as_new(cx, hello),
    }
}

fn sign_in_as_new(cx: &Context, mut hello: Box<Hello>) -> Step {
    let device = cx.new_device();
    hello.uaid = cx.site.secrets.encrypt_id(device);
    sign_in(device, true, hello)
}

fn sign_in(device: DeviceId, is_new: bool, mut hello: Box<Hello>) -> Step {
    Step::SignIn(SignIn::bare(
        WebPush::ID,
        device,
        is_new,
        opening(Some(WakeChange::Set(hello.wake.take())), hello),
    ))
}

fn opening(wake: Option<WakeChange>, hello: Box<Hello>) -> Opening<Awaiting> {
    Opening {
        wake,
        page_bytes: Feed::WINDOW_BYTES,
        // A hello has asked the store for its uaid already, unless it is of a new device, which costs no read.
        is_under_way: true,
        then: Awaiting::SignIn(hello),
    }
}

/// Takes a frame from a device that has signed in.
pub fn frame(
    site: &Site,
    versions: &Broadcasts,
    SignedIn { device, dialect, .. }: SignedIn,
    frame: Value,
    out: &mut Frames,
) -> Step {
    if is_ping(frame) {
        return pong(out);
    }
    let call = Call {
        message_type: frame.get("messageType").text().unwrap_or_default(),
        channel: frame.get("channelID").text(),
    };
    let channel = || call.channel.and_then(Channel::read);
    match call.message_type {
        "ack" => {
            let versions = frame.get("updates").items().filter_map(|update| update.get("version").text());
            let ids: Vec<_> = versions.filter_map(MessageId::parse).collect();
            // A long list is much work for one request, so a device gets only one into the store's queue.
            if ids.len() > 1 {
                Step::Ask(Request::Ack { device, ids }, Awaiting::Acks)
            } else {
                Step::Tell(Request::Ack { device, ids })
            }
        }
        "nack" => Step::Count(Outcome::Nacked),
        "register" => {
            let Some(channel) = channel() else { return call.fail(400, CHANNEL_RULE, out) };
            let key = frame.get("key");
            let digest = key.text().and_then(KeyDigest::of);
            if digest.is_none() && !key.is_absent() && key.text() != Some("") {
                return call.fail(400, &format!("key {KEY_RULE}"), out);
            }
            let request = Request::Subscribe { device, address: channel.address, sender_key: None };
            Step::Ask(
                request,
                Awaiting::Register(
                    Endpoint { device, channel, key: digest, since: MessageId::default() }.into(),
                ),
            )
        }
        "unregister" => match channel() {
            Some(Channel { spelling, address }) => {
                Step::Ask(Request::Unsubscribe { device, address }, Awaiting::Unregister(spelling))
            }
            None => call.fail(400, CHANNEL_RULE, out),
        },
        "urgency" => match frame.get("min").text().and_then(urgency) {
            Some(urgency) => Step::Ask(Request::HoldBelow { device, urgency }, Awaiting::Urgency),
            None => call.fail(400, &format!("min {URGENCY_RULE}"), out),
        },
        "broadcast_subscribe" => {
            let device_versions = DeviceVersions::read(frame.get("broadcasts"));
            if versions.follow(&device_versions, &mut dialect.following) {
                broadcasts::write_frame(out, |differences| {
                    versions.write_differences(&device_versions, differences)
                });
            }
            Step::Done
        }
        // The channel has authenticated the device, so this uaid is only a name, which outlasts a change of the
        // channel's id. A hello with no wake-up address leaves the one that another service may have given.
        "hello" if dialect.is_channel() => {
            let mut hello = Hello::read(site, device.0, frame);
            Step::Open(device, opening(hello.wake.take().map(|wake| WakeChange::Set(Some(wake))), hello))
        }
        "hello" => Step::Close(CloseReason::OutOfOrder),
        _ => call.fail(400, "messageType not recognized", out),
    }
}

pub fn resume(
    cx: &Context,
    versions: &Broadcasts,
    dialect: Option<&mut Dialect>,
    awaiting: Awaiting,
    reply: &Reply,
    out: &mut Frames,
) -> Step {
    let (message_type, channel, endpoint) = match awaiting {
        Awaiting::FindDevice(hello) => {
            return match reply {
                Ok(Answer::Device(device)) => {
                    cx.site.secrets.count_encrypted_id(hello.uaid, *device);
                    sign_in(*device, false, hello)
                }
                Err(Refusal::Unknown) if cx.site.secrets.is_incomplete() => {
                    Step::Close(CloseReason::SecretMissing)
                }
                Err(Refusal::Unknown) => sign_in_as_new(cx, hello),
                // A new uaid would make the browser drop every subscription that it has.
                _ => Step::Close(CloseReason::StoreUnavailable),
            };
        }
        Awaiting::SignIn(hello) => {
            let (Ok(_), Some(dialect)) = (reply, dialect) else {
                return Step::Close(CloseReason::StoreUnavailable);
            };
            versions.follow(&hello.broadcasts, &mut dialect.following);
            return Call { message_type: "hello", channel: None }.answer(200, out, |frame| {
                frame.text("uaid", &hex::encode(hello.uaid)).boolean("use_webpush", true);
                frame.object("broadcasts", |differences| {
                    versions.write_differences(&hello.broadcasts, differences)
                });
            });
        }
        Awaiting::Acks => return Step::Done,
        Awaiting::Register(mut endpoint) => {
            if let Ok(Answer::Added(since)) = reply {
                endpoint.since = *since;
            }
            let url = endpoint.url(cx.site);
            ("register", Some(endpoint.channel.spelling), Some(url))
        }
        Awaiting::Unregister(channel) => ("unregister", Some(channel), None),
        Awaiting::Urgency => ("urgency", None, None),
    };
    let call = Call { message_type, channel: channel.as_deref() };
    match reply {
        Ok(_) => call.answer(200, out, |frame| {
            frame.optional("pushEndpoint", endpoint.as_deref());
        }),
        Err(refusal) => call.fail(status_of(*refusal).code, refusal.cause(), out),
    }
}

pub fn write_notification(mail: &Mail, out: &mut Frames) {
    out.json(|frame| {
        super::payload::splice(
            &mail.message.payload,
            frame.text("messageType", "notification").plain("version", mail.id),
        )
    });
}
