//! What a channel and the outside services still owe each other.

use std::collections::VecDeque;

use crate::protocols::channel::{Changes, Receipt};

#[derive(Default)]
pub struct ChannelWork {
    pub changes: Changes,
    pub receipts: Receipts,
}

impl ChannelWork {
    pub fn is_empty(&self) -> bool {
        self.changes.is_empty() && self.receipts.owed.is_empty()
    }

    pub fn held_bytes(&self) -> usize {
        self.receipts.owed.len() * size_of::<Receipt>() + self.receipts.id_bytes
    }

    /// Keeps the receipts, since each must still be reported as delivered or not.
    pub fn reset(&mut self) {
        self.changes = Changes::default();
    }
}

/// One receipt for each outside message in a connection's output. A message counts as delivered once the kernel has
/// taken it.
#[derive(Default)]
pub struct Receipts {
    owed: VecDeque<Receipt>,
    /// How many of the oldest are for the send in flight.
    sending: usize,
    id_bytes: usize,
}

impl Receipts {
    pub fn iter(&self) -> impl Iterator<Item = &Receipt> {
        self.owed.iter()
    }

    pub fn push(&mut self, receipt: Receipt) {
        self.id_bytes += receipt.id.len();
        self.owed.push_back(receipt);
    }

    /// Assigns every receipt to the send that is starting, which takes all the output.
    pub fn start_send(&mut self) {
        self.sending = self.owed.len();
    }

    /// Removes the receipts of the send that has ended, and passes each to `report`.
    pub fn end_send(&mut self, mut report: impl FnMut(Receipt)) {
        for receipt in self.owed.drain(..std::mem::take(&mut self.sending)) {
            self.id_bytes -= receipt.id.len();
            report(receipt);
        }
    }
}
