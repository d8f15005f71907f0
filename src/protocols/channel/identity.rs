//! A channel device's id, and how it changes.

use std::fmt;

use uuid::Uuid;

use crate::model::DeviceId;
use crate::protocols::hex_id::hex_id;

/// The DeviceID of the Channel Service: a [`DeviceId`] whose last byte counts the times that it has changed.
///
/// The store knows the device by its first id for life. So a change moves no record, and cannot race with
/// a sender, be cut short by a crash or outdate a push URL.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ChannelId(pub [u8; 16]);

impl ChannelId {
    /// A device's id on a channel before it has ever changed.
    pub fn first_of(device: DeviceId) -> Self {
        Self::of(device, 0)
    }

    pub fn of(DeviceId(mut id): DeviceId, generation: u8) -> Self {
        id[15] = generation;
        Self(id)
    }

    /// Whether a stored id can belong to a channel device. It is also true for one in 256 of other devices.
    pub fn may_be(device: DeviceId) -> bool {
        Self(device.0).generation() == 0
    }

    pub fn read(text: &str) -> Option<Self> {
        hex_id(text).map(Self)
    }

    pub fn device(self) -> DeviceId {
        DeviceId(Self::of(DeviceId(self.0), 0).0)
    }

    pub fn generation(self) -> u8 {
        self.0[15]
    }

    /// The id that replaces this one. The generation skips 0 as it wraps, since 0 marks a first id.
    pub fn successor(self) -> Self {
        Self::of(self.device(), self.generation() % u8::MAX + 1)
    }

    /// Whether this id can have replaced `old`.
    pub fn succeeds(self, old: Self) -> bool {
        self.generation() > 0 && self != old && self.device() == old.device()
    }
}

impl fmt::Display for ChannelId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        Uuid::from_bytes(self.0).fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_successor_is_the_same_device_under_another_id() {
        let first = ChannelId::first_of(DeviceId::random());
        let mut id = first;
        for _ in 0..600 {
            let old = id;
            id = old.successor();
            assert!(id.succeeds(old) && id.succeeds(first) && !first.succeeds(id) && !id.succeeds(id));
            assert_eq!(id.device(), first.device());
        }
        assert!(!id.succeeds(ChannelId::first_of(DeviceId::random())));
    }
}
