//! The messages that the shards and a node's links exchange for outside services, and the accounting of the spools.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use super::line::ServiceEvent;
use super::{ChannelId, LinkId};
use crate::config;

/// A service's index in `channel.services`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutsideId(pub u8);

/// A message from a shard to the hub. One shard's messages arrive in order.
pub enum Upward {
    Presence {
        device: ChannelId,
        shard: usize,
        slot: usize,
        is_connected: bool,
    },
    /// Answers [`Downward::List`]. Each device comes with the seconds since its last traffic. `next` is the slot at
    /// which to continue, if there are more.
    Listed {
        router: LinkId,
        devices: Vec<(ChannelId, u32)>,
        next: Option<usize>,
    },
    /// An event for a service. The relay's ack is passed back to `connection`, if there is one.
    Event {
        service: OutsideId,
        event: ServiceEvent,
        connection: Option<u64>,
    },
}

/// A message from the hub to a shard.
pub enum Downward {
    /// Asks which devices are connected, in a run of slots that starts at `from`.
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
        /// `None` if the change was made in an earlier process.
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

/// Identifies a message to a device, for which its service is owed a delivery report.
pub struct Receipt {
    pub service: OutsideId,
    pub device: ChannelId,
    pub id: Box<str>,
}

impl Receipt {
    pub fn report(self, is_delivered: bool) -> Upward {
        let Self { service, device, id } = self;
        Upward::Event { service, event: ServiceEvent::Report { device, id, is_delivered }, connection: None }
    }
}

/// Devices' use of a spool is counted in this many hash buckets, so that nothing is kept for each device.
const BUCKETS: usize = 1024;

/// The outside services, and how full each one's spool is. A shard reserves room here before it sends a line, so
/// that a NACK needs no round trip and stays in order with the device's other answers.
pub struct Outside {
    services: Vec<Service>,
    spool_bytes: usize,
}

struct Service {
    name: String,
    is_reachable: AtomicBool,
    used_bytes: AtomicUsize,
    used_by_device: [AtomicUsize; BUCKETS],
}

impl Service {
    fn used_by_device(&self, event: &ServiceEvent) -> &AtomicUsize {
        let (ServiceEvent::Message { device, .. }
        | ServiceEvent::Report { device, .. }
        | ServiceEvent::DeviceChange { new: device, .. }) = event;
        &self.used_by_device[device.device().hash_bits() as usize % BUCKETS]
    }
}

impl Outside {
    pub fn new(channel: &config::Channel) -> Self {
        let service = |name: &String| Service {
            name: name.clone(),
            is_reachable: false.into(),
            used_bytes: 0.into(),
            used_by_device: [const { AtomicUsize::new(0) }; BUCKETS],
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

    /// Reserves room for an event, and returns whether there was any. One free byte is enough, so that a full spool
    /// refuses small and large events alike. While the service is reachable, devices that use little get an extra
    /// quarter of the spool, so that a flood locks out only its sender.
    pub fn take_room(&self, id: OutsideId, event: &ServiceEvent) -> bool {
        let service = self.get(id);
        let is_light_user =
            self.is_reachable(id) && service.used_by_device(event).load(Relaxed) < self.spool_bytes / 64;
        let limit = self.spool_bytes + if is_light_user { self.spool_bytes / 4 } else { 0 };
        let add = |used| (used < limit).then_some(used + event.cost());
        let has_room = service.used_bytes.fetch_update(Relaxed, Relaxed, add).is_ok();
        if has_room {
            service.used_by_device(event).fetch_add(event.cost(), Relaxed);
        }
        has_room
    }

    /// Reserves room regardless of the limit, for an event that an earlier process accepted.
    pub fn force_room(&self, service: OutsideId, event: &ServiceEvent) {
        let service = self.get(service);
        service.used_bytes.fetch_add(event.cost(), Relaxed);
        service.used_by_device(event).fetch_add(event.cost(), Relaxed);
    }

    pub fn return_room(&self, service: OutsideId, event: &ServiceEvent) {
        let service = self.get(service);
        service.used_bytes.fetch_sub(event.cost(), Relaxed);
        service.used_by_device(event).fetch_sub(event.cost(), Relaxed);
    }

    fn get(&self, service: OutsideId) -> &Service {
        &self.services[usize::from(service.0)]
    }
}
