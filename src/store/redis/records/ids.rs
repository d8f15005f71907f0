//! Gives out message ids that are unique across all threads of all nodes.
//!
//! From its lowest bit up, an id has its node's index, its thread's number, and a count. The count follows the
//! clock, so that the next node with the same index starts above the last one's ids, and new mail sorts after any
//! that a failover has lost.

use std::cell::Cell;

use crate::mailbox::IdSequence;
use crate::model::{MessageId, Timestamp};
use crate::store::redis::node::View;

/// The most nodes that can share a store.
pub const NODES_MAX: u16 = 512;

/// Ids advance by at least this much, which leaves each node 2,048 in a millisecond.
pub const IDS_PER_MS: u64 = 1 << 20;

pub struct IdSource {
    thread: u64,
    step: u64,
    last: Cell<u64>,
}

impl IdSource {
    pub fn new(thread: usize, threads: usize) -> Self {
        Self { thread: thread as u64, step: u64::from(NODES_MAX) * threads as u64, last: Cell::new(0) }
    }

    /// Returns a sequence of ids that are all above `floor`. Pass it to [`Self::note_used`] before the next call.
    pub fn above(&self, floor: MessageId, time: Timestamp, view: &View) -> IdSequence {
        let floor = floor
            .0
            .max(self.last.get())
            .max(time.0.saturating_mul(IDS_PER_MS).saturating_add(view.id_offset));
        let remainder = self.thread * u64::from(NODES_MAX) + u64::from(view.node_index);
        IdSequence { last: MessageId(floor - floor % self.step + remainder), step: self.step }
    }

    pub fn note_used(&self, ids: IdSequence) {
        self.last.update(|last| last.max(ids.last.0));
    }
}
