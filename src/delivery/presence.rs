//! Finds the connection of a device that is signed in on this shard.

use hashbrown::HashTable;

use crate::model::DeviceId;

/// A hash table from device id to slot. It stores only slot numbers, at five bytes an entry, and `device_at` reads
/// the id from the slot. The server chooses ids at random, so they need no keyed hash.
#[derive(Default)]
pub struct Presence(HashTable<u32>);

impl Presence {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn find(&self, device: DeviceId, device_at: impl Fn(usize) -> Option<DeviceId>) -> Option<usize> {
        self.0
            .find(device.hash_bits(), |slot| device_at(*slot as usize) == Some(device))
            .map(|slot| *slot as usize)
    }

    /// The device must not be present already.
    pub fn insert(&mut self, device: DeviceId, slot: usize, device_at: impl Fn(usize) -> Option<DeviceId>) {
        let hash = |slot: &u32| device_at(*slot as usize).map_or(0, DeviceId::hash_bits);
        self.0.insert_unique(device.hash_bits(), slot as u32, hash);
    }

    pub fn remove(&mut self, device: DeviceId, slot: usize) {
        if let Ok(entry) = self.0.find_entry(device.hash_bits(), |found| *found as usize == slot) {
            entry.remove();
        }
    }
}
