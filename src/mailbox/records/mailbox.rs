//! The summary of a device's waiting mail, which is part of the device's record.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::cleanup::{Cleanup, Scope, digest_prefix};
use super::entry::Entry;
use super::id_ranges::{IdRange, IdRanges};
use crate::model::{Address, MessageId, Timestamp, Urgency};

/// An empty mailbox encodes the same whatever it has held. So a message that is acknowledged before the next
/// checkpoint leaves the device's record unchanged.
#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Mailbox {
    /// The bytes that the stored messages count against a quota. Messages from format 1 count as zero.
    pub bytes: u64,
    /// The low-water mark: all mail has a greater id, so a scan skips the tombstones up to here.
    pub after: MessageId,
    /// No mail has a greater id.
    pub newest: MessageId,
    /// Nothing expires before this.
    pub earliest_expiry: Timestamp,
    /// Less urgent mail is held back.
    pub min_urgency: Urgency,
    /// When the mailbox was last searched for expired or dropped mail.
    pub searched_at: Timestamp,
    /// How many messages are stored, for each urgency. Dropped ones count until they have been removed.
    pub by_urgency: [u32; 4],
    /// How many messages wait for each subscription that has any, keyed by [`digest_prefix`].
    pub by_subscription: Vec<([u8; 8], u32)>,
    /// If this is empty, all mail is in the one range from `after` to `newest`.
    pub ranges: IdRanges,
    pub cleanup: Option<Box<Cleanup>>,
}

impl Mailbox {
    /// How many messages of at least this urgency are stored.
    pub fn count(&self, urgency: Urgency) -> u32 {
        self.by_urgency[urgency as usize..].iter().sum()
    }

    pub fn stored(&self) -> u32 {
        self.count(Urgency::VeryLow)
    }

    /// How many messages are stored, not counting those of subscriptions that have ended.
    pub fn waiting(&self) -> u32 {
        self.stored().saturating_sub(self.cleanup.as_ref().map_or(0, |cleanup| cleanup.orphans()))
    }

    pub fn is_empty(&self) -> bool {
        self.stored() == 0
    }

    /// Whether any mail of at least this urgency may be waiting, other than what is held back.
    pub fn has_deliverable(&self, urgency: Urgency) -> bool {
        self.count(urgency.max(self.min_urgency)) > 0 && self.waiting() > 0
    }

    /// Whether the mailbox may hold expired or dropped mail.
    pub fn needs_cleanup(&self, now: Timestamp) -> bool {
        self.cleanup.is_some() || !self.is_empty() && self.earliest_expiry <= now
    }

    pub fn may_hold(&self, id: MessageId) -> bool {
        self.after < id && id <= self.newest
    }

    /// A dropped message is never delivered, and only waits to be removed.
    pub fn is_dropped(&self, id: MessageId, entry: &Entry) -> bool {
        self.cleanup.as_ref().is_some_and(|cleanup| cleanup.is_dropped(id, entry))
    }

    pub fn count_for(&self, address: &Address) -> u32 {
        self.index_of(address).map_or(0, |index| self.by_subscription[index].1)
    }

    fn index_of(&self, address: &Address) -> Option<usize> {
        self.by_subscription.iter().position(|(start, _)| address.digest.starts_with(start))
    }

    fn whole_range(&self) -> IdRange {
        IdRange::open(self.after, self.newest, self.stored())
    }

    /// The id ranges that hold all the mail, in order.
    pub fn id_ranges(&self) -> impl Iterator<Item = IdRange> + Clone {
        let whole = self.ranges.all().is_empty().then(|| self.whole_range());
        whole.into_iter().chain(self.ranges.all().iter().copied())
    }

    /// Moves the low-water mark to just below the oldest message. Returns whether it moved.
    pub fn set_oldest(&mut self, oldest: MessageId) -> bool {
        let after = MessageId(oldest.0.saturating_sub(1));
        std::mem::replace(&mut self.after, after) != after
    }

    /// Accounts for a message that was added.
    pub fn count_in(&mut self, id: MessageId, entry: &Entry) {
        if self.is_empty() {
            self.set_oldest(id);
            self.earliest_expiry = Timestamp::NEVER;
        }
        self.newest = id;
        self.bytes += Entry::cost_of(entry.payload_bytes);
        self.ranges.add(id);
        self.earliest_expiry = self.earliest_expiry.min(entry.expires_at);
        if let Some(cleanup) = &mut self.cleanup {
            cleanup.count_in(entry);
        }
        self.by_urgency[entry.urgency as usize] += 1;
        match self.index_of(&entry.address) {
            Some(index) => self.by_subscription[index].1 += 1,
            None => self.by_subscription.push((digest_prefix(&entry.address), 1)),
        }
    }

    /// Accounts for a removal's tombstone, in a store that leaves them. Call it before [`Self::count_out`]. Returns
    /// `None` if no range has the id.
    pub fn count_tombstone(&mut self, id: MessageId) -> Option<()> {
        if self.stored() > 1 {
            self.ranges.remove(id, self.whole_range())?;
            // Lowering `newest` restores the record's earlier value, even while an older message stays.
            self.newest = self.ranges.all().last()?.through;
        }
        Some(())
    }

    /// Accounts for a message that was removed. Returns `None` if it was never counted in.
    pub fn count_out(&mut self, id: MessageId, entry: &Entry) -> Option<()> {
        let count = &mut self.by_urgency[entry.urgency as usize];
        *count = count.checked_sub(1)?;
        self.bytes = self.bytes.saturating_sub(Entry::cost_of(entry.payload_bytes));
        let is_orphan = self.cleanup.as_mut().is_some_and(|cleanup| cleanup.count_out(id, entry));
        // The subscription has no count if it shared one with a dropped address that has the same digest prefix.
        if !is_orphan && let Some(index) = self.index_of(&entry.address) {
            self.by_subscription[index].1 = self.by_subscription[index].1.saturating_sub(1);
            if self.by_subscription[index].1 == 0 {
                self.by_subscription.swap_remove(index);
            }
        }
        if self.is_empty() {
            *self = Self { min_urgency: self.min_urgency, ..Self::default() };
        }
        Some(())
    }

    /// Marks the scope's mail up to `through` as dropped. `ended` lists the subscriptions that the scope covers whole.
    pub fn drop_mail(&mut self, scope: Scope, through: MessageId, ended: &[Address]) {
        let mut orphans = 0;
        for address in ended {
            if let Some(index) = self.index_of(address) {
                orphans += self.by_subscription.swap_remove(index).1;
            }
        }
        if matches!(scope, Scope::All) {
            orphans = self.waiting();
            self.by_subscription.clear();
        }
        self.cleanup.get_or_insert_default().add_scope(scope, through, orphans);
    }

    /// Records that a search has run, and ends the cleanup if it has nothing left to do.
    pub fn end_search(&mut self, now: Timestamp) {
        if let Some(cleanup) = &mut self.cleanup {
            cleanup.prune();
        }
        self.cleanup.take_if(|cleanup| cleanup.is_done());
        if !self.is_empty() {
            // A store may notice a deadline only when it changes, so no two searches may have the same time.
            self.searched_at = now.max(self.searched_at + Duration::from_millis(1));
        }
    }
}
