//! What passes between the shards and the node's links, for outside services.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::line::News;
use super::{ChannelId, LinkId};
use crate::config;

/// A service's place in `channel.services`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ServiceId(pub u8);

/// From a shard. One shard's come in the order in which they happened.
pub enum Upward {
    Presence {
        device: ChannelId,
        shard: usize,
        slot: usize,
        is_connected: bool,
    },
    /// Answers [`Downward::List`], with the slot at which to go on if there are more.
    Listed {
        router: LinkId,
        devices: Vec<ChannelId>,
        next: Option<usize>,
    },
    /// The outcome of a device change goes back to the `connection`.
    News {
        service: ServiceId,
        news: News,
        connection: u64,
    },
}

/// To a shard.
pub enum Downward {
    /// Asks who is connected, in a run of slots.
    List {
        router: LinkId,
        from: usize,
    },
    Deliver {
        receipt: Receipt,
        body: Box<str>,
    },
    /// The outcome of a device change.
    Relayed {
        service: ServiceId,
        connection: u64,
        is_acknowledged: bool,
    },
    /// The service has confirmed the device's new id.
    Changed {
        service: ServiceId,
        device: ChannelId,
    },
}

/// A message for a device, on which its service is owed a report.
pub struct Receipt {
    pub service: ServiceId,
    pub device: ChannelId,
    pub id: Box<str>,
}

impl Receipt {
    pub fn report(self, is_delivered: bool) -> Upward {
        let Self { service, device, id } = self;
        Upward::News { service, news: News::Report { device, id, is_delivered }, connection: 0 }
    }
}

/// The outside services, and how much of its spool devices have taken. A shard takes room here before it
/// sends a line, so that a NACK needs no round trip and comes in its place among the answers.
pub struct Outside {
    services: Vec<(String, AtomicUsize)>,
    spool_bytes: usize,
}

impl Outside {
    pub fn new(channel: &config::Channel) -> Self {
        let services = channel.services.iter().map(|name| (name.clone(), AtomicUsize::new(0))).collect();
        Self { services, spool_bytes: channel.spool.bytes() }
    }

    pub fn all(&self) -> impl Iterator<Item = ServiceId> + use<> {
        (0..self.services.len() as u8).map(ServiceId)
    }

    pub fn spool_bytes(&self) -> usize {
        self.spool_bytes
    }

    pub fn find(&self, name: &str) -> Option<ServiceId> {
        self.services.iter().position(|(known, _)| known == name).map(|index| ServiceId(index as u8))
    }

    pub fn name(&self, service: ServiceId) -> &str {
        &self.services[usize::from(service.0)].0
    }

    /// Any room at all is enough, so that a full spool refuses small and large alike.
    pub fn take_room(&self, service: ServiceId, bytes: usize) -> bool {
        let take = |taken| (taken < self.spool_bytes).then_some(taken + bytes);
        self.taken(service).fetch_update(Ordering::Relaxed, Ordering::Relaxed, take).is_ok()
    }

    pub fn return_room(&self, service: ServiceId, bytes: usize) {
        self.taken(service).fetch_sub(bytes, Ordering::Relaxed);
    }

    fn taken(&self, service: ServiceId) -> &AtomicUsize {
        &self.services[usize::from(service.0)].1
    }
}
