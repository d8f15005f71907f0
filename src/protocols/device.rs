//! Hands a device's frames to the dialect that they are in.

use super::{Protocols, Site, notify, webpush};
use crate::counters::Outcome;
use crate::model::{CloseReason, DeviceId, Mail, Service};
use crate::store::{Reply, Request, WakeChange};
use crate::wire::{json, websocket};

/// What a frame, or the store's reply to one, leads to.
pub enum Step {
    Done,
    Count(Outcome),
    /// A request whose outcome does not matter.
    Tell(Request),
    /// No further frame is read until the reply has come.
    Ask(Request, Awaiting),
    /// The reply is the first page of mail. What the protocol leaves in it follows as single frames.
    SignIn {
        device: DeviceId,
        dialect: Dialect,
        wake: WakeChange,
        page_bytes: usize,
        then: Awaiting,
    },
    Close(CloseReason),
}

/// Where a dialect was when it turned to the store.
pub enum Awaiting {
    Notify(notify::device::Awaiting),
    WebPush(webpush::device::Awaiting),
}

/// What a signed-in socket speaks, and the little that its protocol keeps in the connection's slot.
#[derive(Clone, Copy)]
pub enum Dialect {
    Notify,
    WebPush(webpush::Following),
}

/// The way out to one device.
pub struct Frames<'a>(pub &'a mut Vec<u8>);

impl Frames<'_> {
    pub fn text(&mut self, fill: impl FnOnce(&mut Vec<u8>)) {
        websocket::write_text(self.0, fill);
    }

    pub fn json(&mut self, members: impl FnOnce(&mut json::Object)) {
        self.text(|out| json::write_object(out, members));
    }
}

impl Protocols {
    /// Takes one text message. Until a device is signed in, each frame's `messageType` tells its dialect.
    pub fn frame(
        &mut self,
        signed_in: Option<(DeviceId, &mut Dialect)>,
        text: &mut [u8],
        out: &mut Frames,
    ) -> Step {
        if text == b"PING" {
            out.text(|out| out.extend_from_slice(b"PONG"));
            return Step::Done;
        }
        let document = self.json.object(text);
        match (signed_in, document.as_ref().map(json::Document::root)) {
            (Some((_, Dialect::WebPush(_))), None) => Step::Close(CloseReason::BadJson),
            (_, None) => notify::device::unparsable(out),
            (Some((device, Dialect::WebPush(following))), Some(frame)) => {
                webpush::device::frame(self, device, following, frame, out)
            }
            (None, Some(frame)) if webpush::device::speaks(frame) => webpush::device::greet(self, frame, out),
            (signed_in, Some(frame)) => {
                notify::device::frame(&self.site, signed_in.map(|(device, _)| device), frame, out)
            }
        }
    }

    pub fn resume_frame(
        &mut self,
        dialect: Option<&mut Dialect>,
        awaiting: Awaiting,
        reply: &mut Reply,
        out: &mut Frames,
    ) -> Step {
        match awaiting {
            Awaiting::Notify(awaiting) => notify::device::resume(&self.site, awaiting, reply, out),
            Awaiting::WebPush(awaiting) => webpush::device::resume(self, dialect, awaiting, reply, out),
        }
    }
}

pub fn write_mail(site: &Site, mail: &Mail, out: &mut Frames) {
    match mail.message.address.service {
        Service::Notify => out.text(|out| notify::device::write_notification(site, mail, out)),
        Service::WebPush => webpush::device::write_notification(mail, out),
    }
}
