//! The device's side of the notification API: JSON frames on a WebSocket.

use super::{Notify, Step, Url, key, token};
use crate::delivery::Feed;
use crate::model::{AccessDenial, Address, CloseReason, DeviceId, Mail, MessageId, Secrets};
use crate::protocols::protocol::Protocol;
use crate::protocols::sign_in::Opening;
use crate::protocols::status::status_of;
use crate::protocols::{Dialect, Frames, Site, wake_address};
use crate::store::{Answer, Reply, Request, WakeChange};
use crate::wire::json::{self, Object, Value};

/// How much of a backlog `getAllMessages` returns in its one frame.
const ALL_MESSAGES_BYTES: usize = 60 << 10;

/// The frame whose answer waits for the store.
pub enum Awaiting {
    RegisterUa,
    AllMessages,
    RegisterWa { watoken: String, address: Address },
    UnregisterWa { address: Address },
    RegisteredWa,
    UnregisterUa { closes: bool },
}

impl Awaiting {
    fn message_type(&self) -> &'static str {
        match self {
            Self::RegisterUa => "registerUA",
            Self::AllMessages => "getAllMessages",
            Self::RegisterWa { .. } => "registerWA",
            Self::UnregisterWa { .. } => "unregisterWA",
            Self::RegisteredWa => "getRegisteredWA",
            Self::UnregisterUa { .. } => "unregisterUA",
        }
    }
}

/// The error frame that answers a bad request.
struct ErrorReply {
    code: u16,
    reason: String,
    /// Set if the connection is to be closed after the frame.
    close: Option<CloseReason>,
}

impl ErrorReply {
    fn new(code: u16, reason: impl Into<String>) -> Self {
        Self { code, reason: reason.into(), close: None }
    }

    fn closing(self, reason: CloseReason) -> Self {
        Self { close: Some(reason), ..self }
    }

    fn send(self, message_type: &str, out: &mut Frames) -> Step {
        out.json(|frame| {
            status(frame, message_type, "ERROR", self.code).text("reason", &self.reason);
        });
        self.close.map_or(Step::Done, Step::Close)
    }
}

/// Answers a frame that is not a JSON object, and closes the connection.
pub fn unparsable(out: &mut Frames) -> Step {
    ErrorReply::new(400, "Data received is not a valid JSON package")
        .closing(CloseReason::BadJson)
        .send("registerUA", out)
}

/// Takes a frame from a socket that has not signed in.
pub fn greet(site: &Site, access_denial: Option<AccessDenial>, frame: Value, out: &mut Frames) -> Step {
    let message_type = frame.get("messageType").text().unwrap_or_default();
    dispatch(site, None, message_type, frame).unwrap_or_else(|error| match access_denial {
        Some(access_denial) if error.close == Some(CloseReason::BadCredential) => {
            Step::Exclude(access_denial)
        }
        _ => error.send(message_type, out),
    })
}

/// Takes a frame from a device that has signed in.
pub fn frame(site: &Site, device: DeviceId, dialect: Dialect, frame: Value, out: &mut Frames) -> Step {
    let message_type = frame.get("messageType").text().unwrap_or_default();
    // A poll has signed in already, its mail follows all replies, and it is never sent to sleep.
    if dialect.is_poll() && message_type == "registerUA" {
        if let Err(error) = identify(site, Some(device), frame.get("data").get("uatoken")) {
            return error.send(message_type, out);
        }
        out.json(|frame| {
            status(frame, message_type, "REGISTERED", 200).text("pushMode", "poll");
        });
        return Step::Done;
    }
    dispatch(site, Some((device, dialect)), message_type, frame)
        .unwrap_or_else(|error| error.send(message_type, out))
}

/// Acts on a frame according to its `messageType`.
fn dispatch(
    site: &Site,
    signed_in: Option<(DeviceId, Dialect)>,
    message_type: &str,
    frame: Value,
) -> Result<Step, ErrorReply> {
    let data = frame.get("data");
    let channel = signed_in.filter(|(_, dialect)| dialect.is_channel()).map(|(device, _)| device);
    // On a channel the device is authenticated already. Otherwise a frame may name it by its UAToken.
    let named_device = || match channel {
        Some(device) => Ok(device),
        None => identify(site, signed_in.map(|(device, _)| device), data.get("uatoken")),
    };
    let signed_in_device = || {
        if signed_in.is_some() { named_device() } else { Err(ErrorReply::new(401, "Send registerUA first")) }
    };
    let sign_in = |wake, page_bytes, then| {
        let opening = Opening { wake: Some(wake), page_bytes, is_under_way: false, then };
        named_device().map(|device| Step::Open(device, opening))
    };
    let ask = |request, then| Ok(Step::Ask(request, then));
    match message_type {
        "registerUA" => {
            let wake = wake_address::read(site, data.get("interface"), data.get("mobilenetwork"));
            sign_in(WakeChange::Set(wake), Feed::WINDOW_BYTES, Awaiting::RegisterUa)
        }
        "getAllMessages" => sign_in(WakeChange::Keep, ALL_MESSAGES_BYTES, Awaiting::AllMessages),
        "ack" => {
            let device = signed_in_device()?;
            let id = frame
                .get("messageId")
                .text_or_number()
                .ok_or_else(|| ErrorReply::new(400, "messageId is missing"))?;
            Ok(MessageId::parse(&id)
                .map_or(Step::Done, |id| Step::Tell(Request::Ack { device, ids: vec![id] })))
        }
        "registerWA" => {
            let device = signed_in_device()?;
            let (watoken, pbkbase64, address) = application(data)?;
            let sender_key = key::read(pbkbase64, site.settings.notify.min_key_bits)
                .map_err(|error| ErrorReply::new(400, error.to_string()))?;
            ask(
                Request::Subscribe { device, address, sender_key: Some(sender_key) },
                Awaiting::RegisterWa { watoken, address },
            )
        }
        "unregisterWA" => {
            let (device, (_, _, address)) = (signed_in_device()?, application(data)?);
            ask(Request::Unsubscribe { device, address }, Awaiting::UnregisterWa { address })
        }
        "getRegisteredWA" => {
            ask(Request::Subscriptions { device: signed_in_device()? }, Awaiting::RegisteredWa)
        }
        "unregisterUA" => match channel {
            // The channel's other services are not affected.
            Some(device) => ask(
                Request::DropService { device, service: Notify::ID },
                Awaiting::UnregisterUa { closes: false },
            ),
            None => ask(
                Request::Unregister { device: signed_in_device()? },
                Awaiting::UnregisterUa { closes: true },
            ),
        },
        _ => Err(ErrorReply::new(400, "messageType not recognized")),
    }
}

/// Finds the device that a frame's UAToken names. Once a device is signed in, the token may be left out.
fn identify(site: &Site, signed_in: Option<DeviceId>, uatoken: Value) -> Result<DeviceId, ErrorReply> {
    let named = if uatoken.is_absent() {
        signed_in
    } else {
        uatoken.text().and_then(|text| token::device_of(site, text))
    };
    let (code, text, reason) = if site.secrets.is_incomplete() {
        (503, Secrets::INCOMPLETE, CloseReason::SecretMissing)
    } else {
        (401, "Token is not valid for this server", CloseReason::BadCredential)
    };
    match (named, signed_in) {
        (Some(named), Some(own)) if named != own => {
            Err(ErrorReply::new(403, "Another device is signed in on this connection"))
        }
        (Some(named), _) => Ok(named),
        (None, Some(_)) => Err(ErrorReply::new(code, text)),
        (None, None) => Err(ErrorReply::new(code, text).closing(reason)),
    }
}

/// An application's WAToken and key, and the address that they make.
fn application<'a>(data: Value<'a>) -> Result<(String, &'a str, Address), ErrorReply> {
    let watoken = data.get("watoken").text_or_number().filter(|text| !text.is_empty());
    let watoken = watoken.ok_or_else(|| ErrorReply::new(400, "watoken is missing"))?;
    let pbkbase64 =
        data.get("pbkbase64").text().ok_or_else(|| ErrorReply::new(400, "pbkbase64 is missing"))?;
    let address = Address::of(Notify::ID, &[watoken.as_bytes(), pbkbase64.as_bytes()]);
    Ok((watoken.into_owned(), pbkbase64, address))
}

pub fn resume(site: &Site, awaiting: Awaiting, reply: &mut Reply, out: &mut Frames) -> Step {
    let message_type = awaiting.message_type();
    let answer = match reply {
        Ok(answer) => answer,
        Err(refusal) => {
            return ErrorReply::new(status_of(*refusal).code, refusal.cause()).send(message_type, out);
        }
    };
    let step = match awaiting {
        Awaiting::UnregisterUa { closes: true } => Step::Close(CloseReason::Unregistered),
        _ => Step::Done,
    };
    out.json(|frame| {
        match (awaiting, answer) {
            (Awaiting::RegisterUa, Answer::Page(page)) => status(frame, message_type, "REGISTERED", 200)
                .text("pushMode", if page.wake.is_some() { "udp" } else { "ws" }),
            (Awaiting::AllMessages, Answer::Page(page)) => {
                frame
                    .text("messageType", message_type)
                    .array("messages", page.mail.drain(..), |out, mail| write_notification(site, &mail, out))
            }
            (Awaiting::RegisterWa { watoken, address }, _) => status(frame, message_type, "REGISTERED", 200)
                .text("watoken", &watoken)
                .plain("url", Url(site, &address)),
            (Awaiting::UnregisterWa { address }, _) => {
                status(frame, message_type, "UNREGISTERED", 200).plain("url", Url(site, &address))
            }
            (Awaiting::RegisteredWa, Answer::Addresses(addresses)) => {
                let urls = addresses.iter().filter(|address| address.service == Notify::ID);
                status(frame, message_type, "OK", 200).array("WATokens", urls, |out, address| {
                    json::write_text(out, &Url(site, address).to_string())
                })
            }
            _ => status(frame, message_type, "UNREGISTERED", 200),
        };
    });
    step
}

pub fn write_notification(site: &Site, mail: &Mail, out: &mut Vec<u8>) {
    json::write_object(out, |frame| {
        frame.text("messageType", "notification").splice(&mail.message.payload);
        frame.plain("messageId", mail.id).plain("url", Url(site, &mail.message.address));
        // If a crash makes a fan-out start again, its copies get new message ids. The broadcast's id stays the same.
        if let Some(id) = mail.origin.broadcast() {
            frame.plain("broadcastId", id);
        }
    });
}

fn status<'a, 'b>(
    frame: &'a mut Object<'b>,
    message_type: &str,
    status: &str,
    code: u16,
) -> &'a mut Object<'b> {
    frame.text("messageType", message_type).text("status", status).number("statusCode", code)
}
