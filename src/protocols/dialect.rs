//! What a signed-in connection speaks: one service with no framing, a long poll, or a channel of many services.

use std::time::Duration;

use super::channel::ChannelId;
use crate::model::{DeviceId, ServiceId, Services};
use crate::store::VERSIONS_MAX;

/// All that the protocols keep in a connection's slot.
#[derive(Clone, Copy)]
pub struct Dialect {
    pub following: Following,
    services: Services,
    /// The last byte of a channel's id. On a bare connection it is [`POLLING`] or 0.
    generation: u8,
    /// A channel's PINGINTERVAL, which is never 0. On a bare connection it is 0.
    ping_seconds: [u8; 3],
}

const POLLING: u8 = 1;

impl Dialect {
    /// One service, with no framing.
    pub fn bare(service: impl Into<ServiceId>) -> Self {
        let services = service.into().into();
        Self { following: Following::default(), services, generation: 0, ping_seconds: [0; 3] }
    }

    /// One service, in a long poll.
    pub fn poll(service: impl Into<ServiceId>) -> Self {
        Self { generation: POLLING, ..Self::bare(service) }
    }

    /// A channel with no service open yet.
    pub fn channel(id: ChannelId, ping_seconds: u32) -> Self {
        let [ping_seconds @ .., _] = ping_seconds.to_le_bytes();
        Self {
            following: Following::default(),
            services: Services::NONE,
            generation: id.generation(),
            ping_seconds,
        }
    }

    pub fn is_poll(self) -> bool {
        self.generation == POLLING && !self.is_channel()
    }

    pub fn is_channel(self) -> bool {
        self.ping_interval().is_some()
    }

    /// The services whose mail the device is sent.
    pub fn services(self) -> Services {
        self.services
    }

    pub fn open(&mut self, service: impl Into<ServiceId>) {
        self.services.0 |= Services::from(service.into()).0;
    }

    pub fn ping_interval(self) -> Option<Duration> {
        let [low, middle, high] = self.ping_seconds;
        let seconds = u32::from_le_bytes([low, middle, high, 0]);
        (seconds > 0).then(|| Duration::from_secs(seconds.into()))
    }

    /// The device's id on this channel. A bare connection has none.
    pub fn channel_id(self, device: DeviceId) -> Option<ChannelId> {
        self.is_channel().then(|| ChannelId::of(device, self.generation))
    }
}

/// The broadcasts that one device follows, as a bit for each index in its shard's list of broadcasts.
#[derive(Clone, Copy, Default)]
pub struct Following([u8; VERSIONS_MAX / 8]);

impl Following {
    pub fn includes(self, index: usize) -> bool {
        self.0[index / 8] & 1 << (index % 8) != 0
    }

    pub fn is_empty(self) -> bool {
        self.0 == Self::default().0
    }

    pub fn add(&mut self, index: usize) {
        self.0[index / 8] |= 1 << (index % 8);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_channel_holds_any_service_and_the_longest_interval() {
        for (seconds, service) in [(1, ServiceId(0)), (86_400, ServiceId(3)), (21 * 86_400, ServiceId(7))] {
            let mut dialect = Dialect::channel(ChannelId::first_of(DeviceId::random()), seconds);
            assert_eq!(dialect.services(), Services::NONE);
            dialect.open(service);
            assert_eq!(dialect.services(), service.into());
            assert_eq!(dialect.ping_interval(), Some(Duration::from_secs(seconds.into())));
            assert!(!Dialect::bare(service).is_channel());
        }
    }
}
