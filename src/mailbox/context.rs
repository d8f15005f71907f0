//! The inputs of the rules, apart from the operation and the records.

use super::absence::Absence;
use super::capacity::Capacity;
use super::cluster::Cluster;
use super::fleets::Fleets;
use super::metadata::Metadata;
use super::records::Monitors;
use crate::config::Settings;
use crate::model::{Address, MessageId, Now, Stripes};

/// The time, the settings and the store's state, as one transaction sees them.
pub struct Context<'a> {
    pub now: Now,
    pub settings: &'a Settings,
    pub fleets: &'a Fleets,
    /// The stripes whose records may be read and written.
    pub stripes: Stripes,
    pub ids: IdSequence,
    pub capacity: Capacity,
    /// Whether there is room for events, which must never be the reason that a sender is refused.
    pub has_disk_to_spare: bool,
    pub absence: &'a Absence,
    pub metadata: &'a Metadata,
    pub monitors: &'a Monitors,
    /// How many broadcasts to an address that is owned here have yet to reach everyone.
    pub unfinished_broadcasts: &'a dyn Fn(&Address) -> usize,
    /// Whether this owner has a fan-out or an effect that has yet to reach other records.
    pub has_unfinished_work: bool,
    /// Set if other nodes share the store. `unfinished_broadcasts` and `has_unfinished_work` are then unused, since
    /// no single node can know them.
    pub cluster: Option<Cluster<'a>>,
}

/// An increasing sequence of ids. Each owner has a different remainder modulo `step`, so no two issue the same id.
#[derive(Clone, Copy, Debug)]
pub struct IdSequence {
    pub last: MessageId,
    pub step: u64,
}

impl IdSequence {
    pub fn next(&mut self) -> MessageId {
        self.last.0 += self.step;
        self.last
    }

    /// Makes all later ids greater than `id`, which may come from another owner or another store.
    pub fn advance_past(&mut self, id: MessageId) {
        self.last.0 += id.0.saturating_sub(self.last.0).next_multiple_of(self.step);
    }
}
