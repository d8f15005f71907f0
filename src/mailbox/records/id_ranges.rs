//! The id ranges that hold a mailbox's messages, so that a scan can skip the tombstones between them.
//!
//! One old message holds the low-water mark down, while any number of later ones may come and go. So a range is
//! closed to new mail after enough removals, and is dropped with its last message. A mailbox that only fills, or is
//! emptied all at once, has no ranges.

use serde::{Deserialize, Serialize};

use crate::model::MessageId;

/// A range is closed after `REMOVED_MAX` removals, or `REMOVED_MAX_PER_RANGE` times the number of ranges if that is
/// more. Both the number of ranges and the tombstones in each then grow as the square root of all removals.
const REMOVED_MAX: u32 = 64;
const REMOVED_MAX_PER_RANGE: u32 = 16;

/// About how many tombstones one scan may pass beyond its first range.
const TOMBSTONES_PER_SCAN: u32 = 2048;

/// The cost of seeking to a further range, in tombstones.
const TOMBSTONES_PER_RANGE: u32 = 16;

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct IdRange {
    pub after: MessageId,
    pub through: MessageId,
    pub messages: u32,
    /// An upper bound on the range's tombstones.
    removed: u32,
    /// Whether the range takes no new mail. An open range has no tombstone past its end.
    pub is_closed: bool,
}

impl IdRange {
    pub fn open(after: MessageId, through: MessageId, messages: u32) -> Self {
        Self { after, through, messages, removed: 0, is_closed: false }
    }

    fn only(id: MessageId) -> Self {
        Self::open(MessageId(id.0.saturating_sub(1)), id, 1)
    }
}

/// Non-empty ranges, in id order.
#[derive(Debug, Default, Deserialize, Serialize)]
pub struct IdRanges(Vec<IdRange>);

impl IdRanges {
    pub fn all(&self) -> &[IdRange] {
        &self.0
    }

    fn removed_max(&self) -> u32 {
        REMOVED_MAX.max(REMOVED_MAX_PER_RANGE.saturating_mul(self.0.len() as u32))
    }

    pub fn add(&mut self, id: MessageId) {
        let removed_max = self.removed_max();
        let Some(last) = self.0.last_mut() else { return };
        if !last.is_closed && last.removed < removed_max {
            last.through = id;
            last.messages += 1;
        } else {
            let next = IdRange::only(id);
            last.through = last.through.min(next.after);
            last.is_closed = true;
            self.0.push(next);
        }
    }

    /// Counts a removal. `whole` is the range to start from if none is stored yet. Returns `None` if no range has
    /// the id.
    pub fn remove(&mut self, id: MessageId, whole: IdRange) -> Option<()> {
        if self.0.is_empty() {
            self.0.push(whole);
        }
        let index = self.0.partition_point(|range| range.through < id);
        let range = self.0.get_mut(index).filter(|range| range.after < id)?;
        range.messages = range.messages.checked_sub(1)?;
        range.removed = range.removed.saturating_add(1);
        if range.messages == 0 {
            self.0.remove(index);
        }
        Some(())
    }

    /// Where a scan from `after` must stop, if it would pass too many tombstones on its way to the end.
    pub fn scan_limit(&self, after: MessageId) -> Option<MessageId> {
        let ahead = &self.0[self.0.partition_point(|range| range.through <= after)..];
        let mut tombstones = 0u32;
        for pair in ahead.windows(2) {
            tombstones = tombstones.saturating_add(pair[1].removed).saturating_add(TOMBSTONES_PER_RANGE);
            if tombstones > TOMBSTONES_PER_SCAN {
                return Some(pair[0].through);
            }
        }
        None
    }

    /// Whether a range is nearly all tombstones.
    pub fn has_sparse(&self) -> bool {
        self.0.iter().any(|range| is_sparse(range, self.removed_max()))
    }

    /// Splits each sparse range into one range for each message, if all its messages are among `oldest`. Returns
    /// whether any range was split.
    pub fn split_sparse(&mut self, oldest: &[MessageId]) -> bool {
        let removed_max = self.removed_max();
        let mut has_split = false;
        for range in std::mem::take(&mut self.0) {
            let [start, end] =
                [range.after, range.through].map(|bound| oldest.partition_point(|id| *id <= bound));
            if is_sparse(&range, removed_max) && end.saturating_sub(start) == range.messages as usize {
                self.0.extend(
                    oldest[start..end].iter().map(|id| IdRange { is_closed: true, ..IdRange::only(*id) }),
                );
                has_split = true;
            } else {
                self.0.push(range);
            }
        }
        has_split
    }
}

fn is_sparse(range: &IdRange, removed_max: u32) -> bool {
    range.removed / range.messages.max(1) >= removed_max
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The ranges after `count` messages, of which those that do not stay are removed `depth` at a time.
    fn after_traffic(count: u64, depth: usize, stays: impl Fn(u64) -> bool) -> IdRanges {
        let mut ranges = IdRanges(vec![IdRange::only(MessageId(1))]);
        for batch in Vec::from_iter(2..=count).chunks(depth) {
            for id in batch {
                ranges.add(MessageId(*id));
            }
            for id in batch.iter().filter(|id| !stays(**id)) {
                ranges.remove(MessageId(*id), IdRange::only(MessageId(0))).unwrap();
            }
        }
        ranges
    }

    fn width(ranges: &IdRanges) -> u64 {
        ranges.all().iter().map(|range| range.through.0 - range.after.0).sum()
    }

    #[test]
    fn a_few_messages_that_stay_are_found_without_the_gaps_between_them() {
        for depth in [1, 50, 4000] {
            let mut ranges = after_traffic(100_000, depth, |id| id % 30_000 == 0);
            assert!(width(&ranges) <= 4 * (depth as u64 + 128), "{ranges:?}");
            assert!(ranges.split_sparse(&[1, 30_000, 60_000, 90_000].map(MessageId)));
            assert!(width(&ranges) <= 4 * 128 && !ranges.has_sparse(), "{ranges:?}");
        }
    }

    #[test]
    fn many_that_stay_make_few_ranges_and_no_long_scan() {
        let ranges = after_traffic(500_000, 1, |id| id % 100 == 0);
        assert!(ranges.all().len() < 300, "{}", ranges.all().len());
        let mut after = MessageId(0);
        while let Some(limit) = ranges.scan_limit(after) {
            assert!((1..7000).contains(&(limit.0 - after.0)), "{after}..{limit}");
            after = limit;
        }
        assert!(after.0 > 490_000);
    }
}
