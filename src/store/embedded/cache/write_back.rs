//! The write-back cache. It remembers what the tables hold for each changed record. So a record that changes back, as a
//! device's does when its mail is acknowledged, is never written to them.

use std::cell::Cell;
use std::ops::Range;

use hashbrown::HashMap;

use super::sorted_map::SortedMap;
use crate::mailbox::{Key, Value};

/// Roughly what a record takes in addition to its value: its key and state, its part of the maps' and the allocator's
/// overhead, and the copies that a checkpoint makes.
const RECORD_OVERHEAD_BYTES: usize = 320;

/// The key prefix of records that are scanned or used together, such as those of one device. Each group has its own
/// map.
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

struct Entry {
    value: Option<Value>,
    stored: Stored,
    /// The journal frame that last wrote the record.
    frame: u64,
    /// The checkpoint that last took the record. Until that has ended, the tables may still return an older value.
    checkpoint: u32,
    is_used: Cell<bool>,
    /// Whether a read put the record in the cache. One that only a write put there is dropped if it changes back.
    was_read: bool,
}

/// What the tables will hold for a record once the current checkpoint has ended, relative to its cached value.
enum Stored {
    Same,
    Other(Option<Value>),
    Unknown,
}

impl Entry {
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
        self.frame = frame;
        self.is_used = true.into();
    }
}

/// A record for a checkpoint to write.
pub struct Change {
    pub key: Key,
    /// The value in the tables, or `None` if there is none or it is unknown.
    pub old: Option<Value>,
    pub new: Option<Value>,
}

/// Which clean records to evict.
#[derive(Clone, Copy, PartialEq)]
pub enum Eviction {
    /// The records that have not been used since the last eviction.
    Unused,
    All,
}

#[derive(Default)]
struct Usage {
    all: usize,
    changed: usize,
}

impl Usage {
    fn add(&mut self, entry: &Entry) {
        self.all += entry.bytes();
        self.changed += if entry.is_changed() { entry.bytes() } else { 0 };
    }

    fn subtract(&mut self, entry: &Entry) {
        self.all -= entry.bytes();
        self.changed -= if entry.is_changed() { entry.bytes() } else { 0 };
    }
}

#[derive(Default)]
pub struct Cache {
    groups: HashMap<Group, SortedMap<Entry>>,
    usage: Usage,
    /// The size of the records that the current checkpoint has taken.
    pinned_bytes: usize,
    checkpoints_ended: u32,
}

impl Cache {
    pub fn bytes(&self) -> usize {
        self.usage.all
    }

    pub fn changed_bytes(&self) -> usize {
        self.usage.changed
    }

    /// The size of the records that cannot be evicted, because they are not yet in the tables.
    pub fn unwritten_bytes(&self) -> usize {
        self.usage.changed + self.pinned_bytes
    }

    /// Returns `None` if the key is not cached, and `Some(None)` if the record is known not to exist.
    pub fn get(&self, key: &Key) -> Option<Option<&Value>> {
        let entry = self.groups.get(&Group::of(key))?.get(key)?;
        entry.is_used.set(true);
        Some(entry.value.as_ref())
    }

    /// Whether the range lies within one group, so that [`Self::first_in`] sees all of it.
    pub fn can_scan(range: &Range<Key>) -> bool {
        Group::of(&range.start) == Group::of(&range.end)
    }

    /// The first cached key in a range, including a key whose record is known not to exist.
    pub fn first_in(&self, range: &Range<Key>) -> Option<(Key, Option<&Value>)> {
        let (key, entry) = self.groups.get(&Group::of(&range.start))?.first_in(range)?;
        Some((*key, entry.value.as_ref()))
    }

    /// Visits the cached keys in a range of one kind of record. This iterates over all cached records of that kind.
    pub fn for_each_in(&self, range: &Range<Key>, mut visit: impl FnMut(Key, Option<Value>)) {
        let Group(kind, _) = Group::of(&range.start);
        for (_, group) in self.groups.iter().filter(|(Group(other, _), _)| *other == kind) {
            group.for_each(|key, entry| {
                if range.contains(key) {
                    visit(*key, entry.value.clone());
                }
            });
        }
    }

    /// Caches a value that was read from the tables, unless the key is already cached.
    pub fn fill(&mut self, key: Key, value: Option<Value>) {
        let group = self.groups.entry(Group::of(&key)).or_default();
        if group.get(&key).is_none() {
            let entry = Entry { was_read: true, ..Entry::clean(value) };
            self.usage.add(&entry);
            group.insert(key, entry);
        }
    }

    /// `stored` returns what the tables hold, if that is known. It is called only if the key is not cached.
    pub fn write(
        &mut self,
        key: Key,
        value: Option<Value>,
        frame: u64,
        stored: impl FnOnce() -> Option<Option<Value>>,
    ) {
        let group = self.groups.entry(Group::of(&key)).or_default();
        let Some(entry) = group.get_mut(&key) else {
            let mut entry =
                stored().map_or(Entry { stored: Stored::Unknown, ..Entry::clean(None) }, Entry::clean);
            entry.write(value, frame);
            self.usage.add(&entry);
            group.insert(key, entry);
            return;
        };
        self.usage.subtract(entry);
        entry.write(value, frame);
        if entry.was_read && entry.value.is_some()
            || entry.is_changed()
            || entry.checkpoint > self.checkpoints_ended
        {
            self.usage.add(entry);
            return;
        }
        group.remove(&key);
        if group.is_empty() {
            self.groups.remove(&Group::of(&key));
        }
    }

    /// Returns the changes that no frame after `through` has overwritten. They stay cached until
    /// [`Self::end_checkpoint`].
    pub fn begin_checkpoint(&mut self, through: u64) -> Vec<Change> {
        let mut changes = Vec::new();
        let checkpoint = self.checkpoints_ended + 1;
        for group in self.groups.values_mut() {
            group.retain(|key, entry| {
                if entry.is_changed() && entry.frame <= through {
                    self.usage.subtract(entry);
                    let old = match std::mem::replace(&mut entry.stored, Stored::Same) {
                        Stored::Other(old) => old,
                        _ => None,
                    };
                    changes.push(Change { key: *key, old, new: entry.value.clone() });
                    entry.checkpoint = checkpoint;
                    self.usage.add(entry);
                    self.pinned_bytes += entry.bytes();
                }
                true
            });
        }
        changes
    }

    /// Call this once the tables have the checkpoint's changes, and nothing that was read from them earlier is still in
    /// use.
    pub fn end_checkpoint(&mut self) {
        self.checkpoints_ended += 1;
        self.pinned_bytes = 0;
    }

    pub fn evict(&mut self, eviction: Eviction) {
        self.groups.retain(|_, group| {
            group.retain(|_, entry| {
                let is_wanted = entry.is_used.take() && entry.value.is_some() && eviction == Eviction::Unused;
                let stays = is_wanted || entry.is_changed() || entry.checkpoint > self.checkpoints_ended;
                if !stays {
                    self.usage.subtract(entry);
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
