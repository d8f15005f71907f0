//! Hands a device's frames to the dialect that they are in.

use super::access::Applicant;
use super::channel::{Changes, ChannelId};
use super::channel_client::{self, Helo};
use super::poll::Poll;
use super::protocol::SignedIn;
use super::{Awaiting, Dialect, Frames, Protocols, Service, SignIn, Site, Step, notify};
use crate::model::{AccessDenial, CloseReason, DeviceId, Mail};
use crate::store::{FleetNumber, Reply};

/// The socket that a frame has come from.
pub enum Peer<'a> {
    Unauthenticated {
        /// The client's HELO, if it has sent one.
        helo: &'a mut Option<Helo>,
        /// Why the client may not sign in as a new device. If its credential is invalid, it is told only this.
        access_denial: Option<AccessDenial>,
    },
    Device {
        device: DeviceId,
        fleet: FleetNumber,
        dialect: &'a mut Dialect,
        changes: &'a mut Changes,
    },
}

impl Protocols {
    /// Handles one text message.
    pub fn frame(&mut self, peer: Peer, text: &mut [u8], out: &mut Vec<u8>) -> Step {
        if text == b"PING" {
            Frames::plain(out).parts(&["PONG"]);
            return Step::Done;
        }
        match peer {
            Peer::Unauthenticated { helo, access_denial } => {
                self.greet(helo, access_denial, text, &mut Frames::plain(out))
            }
            Peer::Device { device, fleet, dialect, changes } => {
                if let Some(id) = dialect.channel_id(device) {
                    channel_client::frame(self, id, fleet, dialect, changes, text, out)
                } else if let Some(service) = Service::of_bare(*dialect) {
                    self.serve(service, SignedIn { device, fleet, dialect, frame_id: "" }, text, out)
                } else {
                    Step::Close(CloseReason::OutOfOrder)
                }
            }
        }
    }

    /// Before sign-in, the dialect is detected from each frame. The notification API answers a frame that no
    /// dialect recognises.
    fn greet(
        &mut self,
        helo: &mut Option<Helo>,
        access_denial: Option<AccessDenial>,
        text: &mut [u8],
        out: &mut Frames,
    ) -> Step {
        let (_, cx) = self.split();
        if helo.is_some() || channel_client::is_own_frame(text) {
            return channel_client::greet(&cx, helo, access_denial, text, out);
        }
        let Some(document) = cx.json.object(text) else {
            return notify::device::unparsable(out).map(Awaiting::Notify);
        };
        let frame = document.root();
        let service = Service::ALL.iter().find(|service| service.is_greeting(frame));
        service.unwrap_or(&Service::Notify).greet(&cx, access_denial, frame, out)
    }

    /// Takes the store's reply to a frame. There is no `dialect` until the socket has signed in.
    pub fn resume_frame(
        &mut self,
        dialect: Option<&mut Dialect>,
        awaiting: Awaiting,
        reply: &mut Reply,
        out: &mut Vec<u8>,
    ) -> Step {
        let out = &mut match &dialect {
            Some(dialect) => awaiting.service().frames(**dialect, out),
            None => Frames::plain(out),
        };
        let (services, cx) = self.split();
        services.resume_frame(&cx, dialect, awaiting, reply, out)
    }
}

/// Appends a frame that delivers `mail`, in the format of its service.
pub fn write_mail(site: &Site, dialect: Dialect, mail: &Mail, out: &mut Vec<u8>) {
    let Some(service) = Service::from_id(mail.message.address.service) else { return };
    // Enough for a payload in base64, and the fields around it.
    out.reserve(mail.message.payload.len() / 3 * 4 + 192);
    service.write_mail(site, mail, &mut service.frames(dialect, out));
}

impl SignIn {
    /// Long polls speak the notification API.
    pub fn by_poll(device: DeviceId, poll: Poll) -> Box<Self> {
        Box::new(Self { poll: Some(poll), ..Self::new(device, false, Dialect::poll(Service::Notify)) })
    }

    pub fn applicant(&self) -> Applicant {
        let service = Service::of_bare(self.dialect).map(Service::name);
        Applicant { device: self.device, is_new: self.is_new, service }
    }

    /// Records the id and the fleet that the device was admitted with.
    pub fn admit(&mut self, site: &Site, device: DeviceId, fleet: FleetNumber) {
        let is_reassigned = self.device != device;
        (self.device, self.fleet) = (device, fleet);
        if self.dialect.is_channel() {
            if is_reassigned {
                self.answer = Some(channel_client::new_credential(site, ChannelId::first_of(device)));
            }
            // A channel opens a service at sign-in only if the fleet may use it.
            self.opening.take_if(|opening| !site.may_use(fleet, opening.then.service().name()));
            if let Some(opening) = &self.opening {
                self.dialect.open(opening.then.service());
            }
        } else if is_reassigned && let Some(opening) = &mut self.opening {
            opening.then.reassign(site, device);
        }
    }
}
