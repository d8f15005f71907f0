//! The write-back cache. It remembers what the tables hold for each changed record, so one that changes back,
//! as a device's does when its mail is acknowledged, is never written there.

use std::cell::Cell;
use std::ops::Range;

use hashbrown::HashMap;

use super::sorted_map::SortedMap;
use crate::mailbox::{Key, Value};

/// About what a record takes beside its value: its key and state, its share of the maps and the allocator, and
/// the copies that a checkpoint makes.
const RECORD_OVERHEAD_BYTES: usize = 320;

/// Records that are scanned or used together are kept together: above all, those of one device.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Group(u8, [u8; 16]);

impl Group {
    fn of(key: &Key) -> Self {
        let (kind, shared_bytes) = match key.kind() {
            b'd' | b'm' | b'p' | b'c' | b'g' | b's' => return Self(b'd', key.part(1)),
            b'e' if key.part(1) == *b"u" => (b'e', 9),
            b'e' => (b'e', 5),
            b'l' => (b'l', 1),
            kind @ (b'f' | b'h' | b'K') => (kind, 8),
            b'L' => (b'L', 2),
            kind => (kind, 16),
        };
        let mut prefix = key.part(1);
        prefix[shared_bytes..].fill(0);
        Self(kind, prefix)
    }
}

struct Slot {
    value: Option<Value>,
    stored: Stored,
    /// The journal's frame that last wrote it.
    frame: u64,
    /// The checkpoint that last took it. Until that is over, the tables may still give an older value.
    checkpoint: u32,
    is_used: Cell<bool>,
    /// Whether it was read into the cache. One that only came with a write goes if it changes back.
    was_read: bool,
}

/// What the tables hold, once the checkpoint under way is over.
enum Stored {
    Same,
    Other(Option<Value>),
    Unknown,
}

impl Slot {
    fn clean(value: Option<Value>) -> Self {
        Self { value, stored: Stored::Same, frame: 0, checkpoint: 0, is_used: true.into(), was_read: false }
    }

    fn is_changed(&self) -> bool {
        !matches!(self.stored, Stored::Same)
    }

    fn bytes(&self) -> usize {
        let stored = if let Stored::Other(Some(value)) = &self.stored { value.len() } else { 0 };
        RECORD_OVERHEAD_BYTES + self.value.as_ref().map_or(0, |value| value.len()) + stored
    }

    fn write(&mut self, value: Option<Value>, frame: u64) {
        let old = std::mem::replace(&mut self.value, value);
        match &self.stored {
            Stored::Same if old != self.value => self.stored = Stored::Other(old),
            Stored::Other(stored) if *stored == self.value => self.stored = Stored::Same,
            _ => {}
        }
        (self.frame, self.is_used) = (frame, true.into());
    }
}

/// A record for a checkpoint to write.
pub struct Change {
    pub key: Key,
    /// What the tables hold, if they hold anything and that is known.
    pub old: Option<Value>,
    pub new: Option<Value>,
}

/// Which of the records that the tables also hold are to go.
#[derive(Clone, Copy, PartialEq)]
pub enum Eviction {
    /// Those that have not been used since the last eviction.
    Unused,
    All,
}

#[derive(Default)]
struct Usage {
    all: usize,
    changed: usize,
}

impl Usage {
    fn add(&mut self, slot: &Slot) {
        self.all += slot.bytes();
        self.changed += if slot.is_changed() { slot.bytes() } else { 0 };
    }

    fn subtract(&mut self, slot: &Slot) {
        self.all -= slot.bytes();
        self.changed -= if slot.is_changed() { slot.bytes() } else { 0 };
    }
}

#[derive(Default)]
pub struct Cache {
    groups: HashMap<Group, SortedMap<Slot>>,
    usage: Usage,
    /// The size of what the checkpoint under way has taken.
    pinned_bytes: usize,
    checkpoints_over: u32,
}

impl Cache {
    pub fn bytes(&self) -> usize {
        self.usage.all
    }

    pub fn changed_bytes(&self) -> usize {
        self.usage.changed
    }

    /// The size of what cannot be evicted.
    pub fn unwritten_bytes(&self) -> usize {
        self.usage.changed + self.pinned_bytes
    }

    /// `None` if the cache does not know.
    pub fn get(&self, key: &Key) -> Option<Option<&Value>> {
        let slot = self.groups.get(&Group::of(key))?.get(key)?;
        slot.is_used.set(true);
        Some(slot.value.as_ref())
    }

    /// Whether [`Self::first_in`] sees all of this range.
    pub fn can_scan(range: &Range<Key>) -> bool {
        Group::of(&range.start) == Group::of(&range.end)
    }

    /// The first key in a range that the cache knows of, even if it knows that there is no such record.
    pub fn first_in(&self, range: &Range<Key>) -> Option<(Key, Option<&Value>)> {
        let (key, slot) = self.groups.get(&Group::of(&range.start))?.first_in(range)?;
        Some((*key, slot.value.as_ref()))
    }

    /// For a range of one kind of record. It passes over all that the cache has of that kind.
    pub fn for_each_in(&self, range: &Range<Key>, mut visit: impl FnMut(Key, Option<Value>)) {
        let Group(kind, _) = Group::of(&range.start);
        for (_, group) in self.groups.iter().filter(|(Group(other, _), _)| *other == kind) {
            group.for_each(|key, slot| {
                if range.contains(key) {
                    visit(*key, slot.value.clone());
                }
            });
        }
    }

    /// Keeps what the tables hold, unless the cache knows better.
    pub fn fill(&mut self, key: Key, value: Option<Value>) {
        let group = self.groups.entry(Group::of(&key)).or_default();
        if group.get(&key).is_none() {
            let slot = Slot { was_read: true, ..Slot::clean(value) };
            self.usage.add(&slot);
            group.insert(key, slot);
        }
    }

    /// `stored` gives what the tables hold, if that is known. It is asked only if the cache does not know.
    pub fn write(
        &mut self,
        key: Key,
        value: Option<Value>,
        frame: u64,
        stored: impl FnOnce() -> Option<Option<Value>>,
    ) {
        let group = self.groups.entry(Group::of(&key)).or_default();
        let Some(slot) = group.get_mut(&key) else {
            let mut slot =
                stored().map_or(Slot { stored: Stored::Unknown, ..Slot::clean(None) }, Slot::clean);
            slot.write(value, frame);
            self.usage.add(&slot);
            return group.insert(key, slot);
        };
        self.usage.subtract(slot);
        slot.write(value, frame);
        if slot.was_read && slot.value.is_some()
            || slot.is_changed()
            || slot.checkpoint > self.checkpoints_over
        {
            return self.usage.add(slot);
        }
        group.remove(&key);
        if group.is_empty() {
            self.groups.remove(&Group::of(&key));
        }
    }

    /// Takes the changes that no frame after `through` has written over. They stay here until it has ended.
    pub fn begin_checkpoint(&mut self, through: u64) -> Vec<Change> {
        let (mut changes, checkpoint) = (Vec::new(), self.checkpoints_over + 1);
        for group in self.groups.values_mut() {
            group.retain(|key, slot| {
                if slot.is_changed() && slot.frame <= through {
                    self.usage.subtract(slot);
                    let old = match std::mem::replace(&mut slot.stored, Stored::Same) {
                        Stored::Other(old) => old,
                        _ => None,
                    };
                    changes.push(Change { key: *key, old, new: slot.value.clone() });
                    slot.checkpoint = checkpoint;
                    self.usage.add(slot);
                    self.pinned_bytes += slot.bytes();
                }
                true
            });
        }
        changes
    }

    /// The tables have its changes, and nothing that was read from them earlier is still in use.
    pub fn end_checkpoint(&mut self) {
        (self.checkpoints_over, self.pinned_bytes) = (self.checkpoints_over + 1, 0);
    }

    pub fn evict(&mut self, eviction: Eviction) {
        self.groups.retain(|_, group| {
            group.retain(|_, slot| {
                let is_wanted = slot.is_used.take() && slot.value.is_some() && eviction == Eviction::Unused;
                let stays = is_wanted || slot.is_changed() || slot.checkpoint > self.checkpoints_over;
                if !stays {
                    self.usage.subtract(slot);
                }
                stays
            });
            !group.is_empty()
        });
        if self.groups.len() <= self.groups.capacity() / 16 {
            self.groups.shrink_to_fit();
        }
    }
}
