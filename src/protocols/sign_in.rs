//! A sign-in that a dialect has read, while it waits to be admitted and to reach its device's home shard.
//!
//! `A` is the continuation of the service that has read it.

use super::Dialect;
use super::poll::Poll;
use crate::model::{DeviceId, ServiceId};
use crate::store::{FleetNumber, WakeChange};

pub struct SignIn<A> {
    pub device: DeviceId,
    /// Whether the device came with no credential, so that its id has just been made.
    pub is_new: bool,
    pub fleet: FleetNumber,
    pub dialect: Dialect,
    /// The answer to a channel's AUTH.
    pub answer: Option<String>,
    /// The service whose mail starts at once. A channel with none does not wait for the store, so its outside
    /// services work even while the store is down.
    pub opening: Option<Opening<A>>,
    pub poll: Option<Poll>,
}

/// Starts a service's mail. The store replies with the first page, and whatever mail the service leaves in that
/// reply is then sent as single frames.
pub struct Opening<A> {
    /// The change to the device's wake-up address. With `None`, whether this connection may sleep is left as it is.
    pub wake: Option<WakeChange>,
    /// The size limit of the first page of mail.
    pub page_bytes: usize,
    /// Whether the sign-in has had a turn at the store already, or needs no read. An overloaded store finishes
    /// such work before it takes new.
    pub is_under_way: bool,
    /// The continuation that gets the store's reply.
    pub then: A,
}

impl<A> SignIn<A> {
    /// The fleet stays anonymous until the device is admitted.
    pub fn new(device: DeviceId, is_new: bool, dialect: Dialect) -> Self {
        Self {
            device,
            is_new,
            fleet: FleetNumber::ANONYMOUS,
            dialect,
            answer: None,
            opening: None,
            poll: None,
        }
    }

    pub fn bare(
        service: impl Into<ServiceId>,
        device: DeviceId,
        is_new: bool,
        opening: Opening<A>,
    ) -> Box<Self> {
        Box::new(Self { opening: Some(opening), ..Self::new(device, is_new, Dialect::bare(service)) })
    }

    /// The memory that counts against `limits.buffer_memory` while the sign-in waits.
    pub fn held_bytes(&self) -> usize {
        self.poll.as_ref().map_or(0, |poll| poll.frames.capacity())
    }

    pub(super) fn map<B>(self, wrap: impl FnOnce(A) -> B) -> SignIn<B> {
        let Self { device, is_new, fleet, dialect, answer, opening, poll } = self;
        SignIn { device, is_new, fleet, dialect, answer, opening: opening.map(|it| it.map(wrap)), poll }
    }
}

impl<A> Opening<A> {
    pub(super) fn map<B>(self, wrap: impl FnOnce(A) -> B) -> Opening<B> {
        let Self { wake, page_bytes, is_under_way, then } = self;
        Opening { wake, page_bytes, is_under_way, then: wrap(then) }
    }
}
