//! Hands a device's frames to the dialect that they are in.

use super::{Protocols, Site, notify};
use crate::model::{CloseReason, DeviceId, Mail, Service};
use crate::store::{Reply, Request, WakeChange};
use crate::wire::{json, websocket};

/// What a frame, or the store's reply to one, leads to.
pub enum Step {
    Done,
    /// A request whose outcome does not matter.
    Tell(Request),
    /// No further frame is read until the reply has come.
    Ask(Request, Awaiting),
    /// The reply is the first page of mail. What the protocol leaves in it follows as single frames.
    SignIn {
        device: DeviceId,
        wake: WakeChange,
        page_bytes: usize,
        then: Awaiting,
    },
    Close(CloseReason),
}

/// Where a dialect was when it turned to the store.
pub enum Awaiting {
    Notify(notify::device::Awaiting),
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
    /// Takes one text message from a socket on which `device`, if any, is signed in.
    pub fn frame(&mut self, device: Option<DeviceId>, text: &mut [u8], out: &mut Frames) -> Step {
        if text == b"PING" {
            out.text(|out| out.extend_from_slice(b"PONG"));
            return Step::Done;
        }
        match self.json.object(text) {
            Some(document) => notify::device::frame(&self.site, device, document.root(), out),
            None => notify::device::unparsable(out),
        }
    }

    pub fn resume_frame(&mut self, awaiting: Awaiting, reply: &mut Reply, out: &mut Frames) -> Step {
        match awaiting {
            Awaiting::Notify(awaiting) => notify::device::resume(&self.site, awaiting, reply, out),
        }
    }
}

pub fn write_mail(site: &Site, mail: &Mail, out: &mut Frames) {
    match mail.message.address.service {
        Service::Notify => out.text(|out| notify::device::write_notification(site, mail, out)),
    }
}
