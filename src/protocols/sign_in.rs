//! A sign-in that a dialect has read, while it waits to be admitted and to reach its device's home shard.

use super::access::Applicant;
use super::channel::{self, ChannelId};
use super::poll::Poll;
use super::{Awaiting, Dialect, Opening, Service, Site};
use crate::model::DeviceId;
use crate::store::FleetNumber;

pub struct SignIn {
    pub device: DeviceId,
    /// Whether it has come with no credential.
    pub is_new: bool,
    pub fleet: FleetNumber,
    pub dialect: Dialect,
    /// To a channel's AUTH.
    pub answer: Option<String>,
    /// A channel without one waits for no store, so its outside services work even while there is none.
    pub opening: Option<Opening>,
    pub poll: Option<Poll>,
}

impl SignIn {
    pub fn bare(device: DeviceId, is_new: bool, opening: Opening) -> Box<Self> {
        let (dialect, fleet) = (Dialect::bare(opening.then.service()), FleetNumber::ANONYMOUS);
        Box::new(Self { device, is_new, fleet, dialect, answer: None, opening: Some(opening), poll: None })
    }

    pub fn held_bytes(&self) -> usize {
        self.poll.as_ref().map_or(0, |poll| poll.frames.capacity())
    }

    pub fn applicant(&self) -> Applicant {
        Applicant { device: self.device, is_new: self.is_new, service: self.dialect.only_service() }
    }

    /// Takes the id and the fleet that it has been admitted with.
    pub fn admit(&mut self, site: &Site, device: DeviceId, fleet: FleetNumber) {
        if self.device != device {
            match &mut self.opening {
                Some(Opening { then: Awaiting::WebPush(awaiting), .. }) => awaiting.rename(site, device),
                _ => self.answer = Some(channel::new_credential(site, ChannelId::first_of(device))),
            }
        }
        (self.device, self.fleet) = (device, fleet);
        if self.dialect.is_channel() {
            self.opening.take_if(|_| !site.may_use(fleet, Service::Gcm.name()));
            self.opening.iter().for_each(|opening| self.dialect.open(opening.then.service()));
        }
    }
}
