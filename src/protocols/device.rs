//! Hands a device's frames to the dialect that they are in.

use super::channel::line::News;
use super::channel::{self, Changes, Helo, OutsideId};
use super::{Dialect, Frames, Protocols, Service, SignIn, Site, gcm, notify, webpush};
use crate::counters::Outcome;
use crate::model::{CloseReason, DeviceId, Exclusion, Mail};
use crate::store::{FleetNumber, Reply, Request, WakeChange};
use crate::wire::json;

/// Whose frame it is.
pub enum Speaker<'a> {
    /// Not signed in.
    Stranger {
        /// A channel client has got this far, if there is one.
        helo: &'a mut Option<Helo>,
        /// Why it could not become a new device. It is then told only that, if its credential is no good.
        exclusion: Option<Exclusion>,
    },
    Device {
        device: DeviceId,
        fleet: FleetNumber,
        dialect: &'a mut Dialect,
        changes: &'a mut Changes,
    },
}

/// What a frame, or the store's reply to one, leads to.
pub enum Step {
    Done,
    Count(Outcome),
    /// A request whose outcome does not matter.
    Tell(Request),
    /// No further frame is read until the reply has come.
    Ask(Request, Awaiting),
    /// Signs a bare connection in if it is not, and starts a service's mail again from the oldest.
    Open(DeviceId, Opening),
    SignIn(Box<SignIn>),
    /// Closes it with no answer.
    Exclude(Exclusion),
    /// For an outside service, whose spool has been charged for it.
    Relay {
        service: OutsideId,
        news: News,
        wants_ack: bool,
    },
    Close(CloseReason),
}

/// The store's reply is the first page of mail. What the protocol leaves in it follows as single frames.
pub struct Opening {
    /// `None` if the frame says nothing of sleep, which leaves that as it is for this connection.
    pub wake: Option<WakeChange>,
    pub page_bytes: usize,
    pub then: Awaiting,
}

/// Where a service was when it turned to the store.
pub enum Awaiting {
    Notify(notify::device::Awaiting),
    WebPush(webpush::device::Awaiting),
    Gcm(gcm::device::Awaiting),
}

impl Awaiting {
    pub fn service(&self) -> Service {
        match self {
            Self::Notify(_) => Service::Notify,
            Self::WebPush(_) => Service::WebPush,
            Self::Gcm(_) => Service::Gcm,
        }
    }
}

impl Protocols {
    /// Takes one text message. Until a device is signed in, each frame tells its own dialect.
    pub fn frame(&mut self, speaker: Speaker, text: &mut [u8], out: &mut Vec<u8>) -> Step {
        match speaker {
            _ if text == b"PING" => pong(&mut Frames::plain(out)),
            Speaker::Stranger { helo, exclusion } if helo.is_some() || channel::speaks(text) => {
                channel::greet(self, helo, exclusion, text, &mut Frames::plain(out))
            }
            Speaker::Stranger { exclusion, .. } => {
                let (document, out) = (self.json.object(text), &mut Frames::plain(out));
                match document.as_ref().map(json::Document::root) {
                    None => notify::device::unparsable(out),
                    Some(frame) if webpush::device::speaks(frame) => webpush::device::greet(self, frame, out),
                    Some(frame) => notify::device::greet(&self.site, exclusion, frame, out),
                }
            }
            Speaker::Device { device, fleet, dialect, changes } => match dialect.channel_id(device) {
                Some(id) => channel::frame(self, id, fleet, dialect, changes, text, out),
                None if dialect.services().includes(Service::WebPush) => {
                    self.serve(Service::WebPush, (device, fleet), dialect, "", text, out)
                }
                None => self.serve(Service::Notify, (device, fleet), dialect, "", text, out),
            },
        }
    }

    /// Takes what a signed-in device says to a built-in service, bare or in a channel, where it has an `id`.
    pub(super) fn serve(
        &mut self,
        service: Service,
        (device, fleet): (DeviceId, FleetNumber),
        dialect: &mut Dialect,
        id: &str,
        text: &mut [u8],
        out: &mut Vec<u8>,
    ) -> Step {
        let out = &mut dialect.frames(service, out);
        if text == b"PING" {
            return pong(out);
        }
        let document = self.json.object(text);
        match (service, document.as_ref().map(json::Document::root)) {
            (Service::Notify, None) => notify::device::unparsable(out),
            (Service::Notify, Some(frame)) => notify::device::frame(&self.site, device, *dialect, frame, out),
            (_, None) => Step::Close(CloseReason::BadJson),
            (Service::WebPush, Some(frame)) => webpush::device::frame(self, device, dialect, frame, out),
            (Service::Gcm, Some(frame)) => gcm::device::frame(self, device, fleet, id, frame, out),
        }
    }

    pub fn resume_frame(
        &mut self,
        dialect: Option<&mut Dialect>,
        awaiting: Awaiting,
        reply: &mut Reply,
        out: &mut Vec<u8>,
    ) -> Step {
        let service = awaiting.service();
        let out = &mut dialect.as_deref().copied().unwrap_or(Dialect::bare(service)).frames(service, out);
        match awaiting {
            Awaiting::Notify(awaiting) => notify::device::resume(&self.site, awaiting, reply, out),
            Awaiting::WebPush(awaiting) => webpush::device::resume(self, dialect, awaiting, reply, out),
            Awaiting::Gcm(awaiting) => gcm::device::resume(&self.site, awaiting, reply, out),
        }
    }
}

fn pong(out: &mut Frames) -> Step {
    out.parts(&["PONG"]);
    Step::Done
}

pub fn write_mail(site: &Site, dialect: Dialect, mail: &Mail, out: &mut Vec<u8>) {
    let Some(service) = Service::from_id(mail.message.address.service) else { return };
    // Enough for a payload in base64, and the fields around it.
    out.reserve(mail.message.payload.len() / 3 * 4 + 192);
    let out = &mut dialect.frames(service, out);
    match service {
        Service::Notify => out.text(|out| notify::device::write_notification(site, mail, out)),
        Service::WebPush => webpush::device::write_notification(mail, out),
        Service::Gcm => gcm::device::write_message(mail, out),
    }
}
