//! What a signed-in socket speaks, and how its frames are written.

use std::time::Duration;

use super::Service;
use super::channel::{self, ChannelId};
use super::webpush::Following;
use crate::model::{DeviceId, Services};
use crate::wire::{json, websocket};

/// All that the protocols keep in a connection's slot. A bare connection has one service and no framing.
/// A channel frames any number of them.
#[derive(Clone, Copy)]
pub struct Dialect {
    pub following: Following,
    /// Of a channel's id. On a bare connection it is [`POLLING`] or 0.
    generation: u8,
    /// The open services in the low bits, and above them a channel's PINGINTERVAL, which is never 0.
    packed: [u8; 3],
}

const SERVICE_BITS: u32 = 3;
const POLLING: u8 = 1;

const _: () = assert!(Service::ALL.len() <= SERVICE_BITS as usize);

impl Dialect {
    pub fn bare(service: Service) -> Self {
        Self { following: Following::default(), generation: 0, packed: [Services::from(service).0, 0, 0] }
    }

    /// The notification API, in a long poll.
    pub fn poll() -> Self {
        Self { generation: POLLING, ..Self::bare(Service::Notify) }
    }

    pub fn is_poll(self) -> bool {
        self.generation == POLLING && !self.is_channel()
    }

    pub fn channel(id: ChannelId, interval_seconds: u32) -> Self {
        let [packed @ .., _] = (interval_seconds << SERVICE_BITS).to_le_bytes();
        Self { following: Following::default(), generation: id.generation(), packed }
    }

    /// The services whose mail the device is sent.
    pub fn services(self) -> Services {
        Services(self.packed[0] & ((1 << SERVICE_BITS) - 1))
    }

    /// Of a bare connection.
    pub fn only_service(self) -> Option<Service> {
        Service::ALL.iter().copied().find(|service| !self.is_channel() && self.services().includes(*service))
    }

    pub fn open(&mut self, service: Service) {
        self.packed[0] |= Services::from(service).0;
    }

    pub fn is_channel(self) -> bool {
        self.ping_interval().is_some()
    }

    pub fn ping_interval(self) -> Option<Duration> {
        let [low, middle, high] = self.packed;
        let seconds = u32::from_le_bytes([low, middle, high, 0]) >> SERVICE_BITS;
        (seconds > 0).then(|| Duration::from_secs(seconds.into()))
    }

    /// What the device is called on this channel.
    pub fn channel_id(self, device: DeviceId) -> Option<ChannelId> {
        self.is_channel().then(|| ChannelId::of(device, self.generation))
    }

    /// The way out for one of its services.
    pub fn frames(self, service: Service, out: &mut Vec<u8>) -> Frames<'_> {
        let prefix = if self.is_channel() { channel::prefix_of(service) } else { "" };
        Frames { out, prefix, is_array: self.is_poll() }
    }
}

/// The way out to one device.
pub struct Frames<'a> {
    out: &'a mut Vec<u8>,
    prefix: &'static str,
    /// Each frame is an item of a JSON array, and not a WebSocket message.
    is_array: bool,
}

impl<'a> Frames<'a> {
    /// Frames that belong to no service of a channel.
    pub fn plain(out: &'a mut Vec<u8>) -> Self {
        Self { out, prefix: "", is_array: false }
    }

    pub fn unprefixed(&mut self) -> Frames<'_> {
        Frames::plain(self.out)
    }

    pub fn text(&mut self, fill: impl FnOnce(&mut Vec<u8>)) {
        if self.is_array {
            self.out.push(if self.out.is_empty() { b'[' } else { b',' });
            return fill(self.out);
        }
        websocket::write_text(self.out, |out| {
            out.extend_from_slice(self.prefix.as_bytes());
            fill(out);
        });
    }

    /// One frame of these parts, end to end.
    pub fn parts(&mut self, parts: &[&str]) {
        self.text(|out| parts.iter().for_each(|part| out.extend_from_slice(part.as_bytes())));
    }

    pub fn json(&mut self, members: impl FnOnce(&mut json::Object)) {
        self.text(|out| json::write_object(out, members));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn services_and_the_interval_leave_each_other_alone() {
        for seconds in [1, 86_400, 21 * 86_400] {
            let mut dialect = Dialect::channel(ChannelId::first_of(DeviceId::random()), seconds);
            assert_eq!(dialect.services(), Services::NONE);
            dialect.open(Service::WebPush);
            assert_eq!(dialect.services(), Service::WebPush.into());
            assert_eq!(dialect.ping_interval(), Some(Duration::from_secs(seconds.into())));
        }
        assert!(!Dialect::bare(Service::WebPush).is_channel());
    }
}
