//! What passes between the shards and the node's links, for outside services.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use super::line::News;
use super::{ChannelId, LinkId};
use crate::config;

/// A service's place in `channel.services`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutsideId(pub u8);

/// From a shard. One shard's come in the order in which they happened.
pub enum Upward {
    Presence {
        device: ChannelId,
        shard: usize,
        slot: usize,
        is_connected: bool,
    },
    /// Answers [`Downward::List`], with the slot at which to go on if there are more. Each device comes with
    /// the seconds since its last traffic.
    Listed {
        router: LinkId,
        devices: Vec<(ChannelId, u32)>,
        next: Option<usize>,
    },
    /// A relay's ack goes back to the `connection`, if there is one.
    News {
        service: OutsideId,
        news: News,
        connection: Option<u64>,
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
    /// A relay has acknowledged a device change.
    Relayed {
        service: OutsideId,
        device: ChannelId,
        /// There is none if the change was made in an earlier process.
        connection: Option<u64>,
    },
    /// A relay has acknowledged a message.
    Acknowledged {
        service: OutsideId,
        id: Box<str>,
        connection: u64,
    },
    /// The service has confirmed the device's new id.
    Changed {
        service: OutsideId,
        device: ChannelId,
    },
}

/// A message for a device, on which its service is owed a report.
pub struct Receipt {
    pub service: OutsideId,
    pub device: ChannelId,
    pub id: Box<str>,
}

impl Receipt {
    pub fn report(self, is_delivered: bool) -> Upward {
        let Self { service, device, id } = self;
        Upward::News { service, news: News::Report { device, id, is_delivered }, connection: None }
    }
}

/// Devices are told apart by this many buckets, so that the spool need keep nothing for each.
const BUCKETS: usize = 1024;

/// The outside services, and how much of its spool devices have taken. A shard takes room here before it
/// sends a line, so that a NACK needs no round trip and comes in its place among the answers.
pub struct Outside {
    services: Vec<Service>,
    spool_bytes: usize,
}

struct Service {
    name: String,
    is_reachable: AtomicBool,
    taken: AtomicUsize,
    taken_by: [AtomicUsize; BUCKETS],
}

impl Service {
    fn taken_by(&self, news: &News) -> &AtomicUsize {
        let (News::Message { device, .. }
        | News::Report { device, .. }
        | News::DeviceChange { new: device, .. }) = news;
        &self.taken_by[device.device().scatter() as usize % BUCKETS]
    }
}

impl Outside {
    pub fn new(channel: &config::Channel) -> Self {
        let service = |name: &String| Service {
            name: name.clone(),
            is_reachable: false.into(),
            taken: 0.into(),
            taken_by: [const { AtomicUsize::new(0) }; BUCKETS],
        };
        Self { services: channel.services.iter().map(service).collect(), spool_bytes: channel.spool.bytes() }
    }

    pub fn all(&self) -> impl Iterator<Item = OutsideId> + use<> {
        (0..self.services.len() as u8).map(OutsideId)
    }

    pub fn spool_bytes(&self) -> usize {
        self.spool_bytes
    }

    pub fn find(&self, name: &str) -> Option<OutsideId> {
        self.services.iter().position(|service| service.name == name).map(|index| OutsideId(index as u8))
    }

    pub fn name(&self, service: OutsideId) -> &str {
        &self.get(service).name
    }

    pub fn is_reachable(&self, service: OutsideId) -> bool {
        self.get(service).is_reachable.load(Relaxed)
    }

    pub fn set_reachable(&self, service: OutsideId, is_reachable: bool) {
        self.get(service).is_reachable.store(is_reachable, Relaxed);
    }

    /// Any room at all is enough, so that a full spool refuses small and large alike. While the service is in
    /// reach there is a quarter more for devices that hold little, so that a flood shuts out only its sender.
    pub fn take_room(&self, id: OutsideId, news: &News) -> bool {
        let service = self.get(id);
        let is_modest = self.is_reachable(id) && service.taken_by(news).load(Relaxed) < self.spool_bytes / 64;
        let limit = self.spool_bytes + if is_modest { self.spool_bytes / 4 } else { 0 };
        let take = |taken| (taken < limit).then_some(taken + news.cost());
        let has_room = service.taken.fetch_update(Relaxed, Relaxed, take).is_ok();
        service.taken_by(news).fetch_add(if has_room { news.cost() } else { 0 }, Relaxed);
        has_room
    }

    /// For a line that an earlier process had room for.
    pub fn force_room(&self, service: OutsideId, news: &News) {
        let service = self.get(service);
        service.taken.fetch_add(news.cost(), Relaxed);
        service.taken_by(news).fetch_add(news.cost(), Relaxed);
    }

    pub fn return_room(&self, service: OutsideId, news: &News) {
        let service = self.get(service);
        service.taken.fetch_sub(news.cost(), Relaxed);
        service.taken_by(news).fetch_sub(news.cost(), Relaxed);
    }

    fn get(&self, service: OutsideId) -> &Service {
        &self.services[usize::from(service.0)]
    }
}
