//! The device records that were written last. An ack comes moments after its push, and this spares it a search.

use fjall::Slice;
use hashbrown::HashMap;

/// For each of the two generations. One holds about half a second of pushes at the top rate.
const GENERATION_BYTES: usize = 4 << 20;
const ENTRY_OVERHEAD_BYTES: usize = 128;

/// A record, or `None` for one that was removed, by its key.
type Generation = HashMap<Slice, Option<Slice>>;

#[derive(Default)]
pub struct Recent {
    young: Generation,
    old: Generation,
    young_bytes: usize,
}

impl Recent {
    pub fn get(&self, key: &[u8]) -> Option<&Option<Slice>> {
        self.young.get(key).or_else(|| self.old.get(key))
    }

    /// Forgets what was not written since the last time.
    pub fn age(&mut self) {
        (self.old, self.young_bytes) = (std::mem::take(&mut self.young), 0);
    }

    pub fn set(&mut self, key: Slice, value: Option<Slice>) {
        if self.young_bytes >= GENERATION_BYTES {
            self.age();
        }
        let size =
            |value: &Option<Slice>| ENTRY_OVERHEAD_BYTES + value.as_ref().map_or(0, |value| value.len());
        self.young_bytes += size(&value);
        self.young_bytes -= self.young.insert(key, value).as_ref().map_or(0, size);
    }
}
