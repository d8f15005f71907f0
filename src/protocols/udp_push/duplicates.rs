//! Detects duplicates of a peer's event by its timestamp, so that a real repeat of the event still gets through.
//!
//! A server that is configured under one address and discovered under another is sent everything twice. Merging
//! hides that for events that wait, but not for urgent ones.

use std::collections::{HashSet, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use super::event::Event;
use crate::model::{Now, Tick, Timestamp};

/// Duplicates are sent together, so an event need not be remembered for long.
const SEEN_FOR: Duration = Duration::from_secs(2);
const SEEN_MAX: usize = 16_384;

/// How far a burst may push our own stamps ahead of the clock.
const LEAD_MAX: Duration = Duration::from_secs(60);

/// A timestamp further than this from our clock is taken for a constant of the sender's, and is not compared.
const SKEW_MAX: Duration = Duration::from_secs(86_400);

#[derive(Default)]
pub struct DuplicateFilter {
    last: Timestamp,
    hasher: RandomState,
    seen: HashSet<u64>,
    oldest_first: VecDeque<(Tick, u64)>,
}

impl DuplicateFilter {
    /// The time to send with an event: one that no recent event had.
    pub fn next_timestamp(&mut self, now: Timestamp) -> Timestamp {
        let next = (self.last + Duration::from_millis(1)).max(now);
        self.last = if next.since(now) > LEAD_MAX { now } else { next };
        self.last
    }

    pub fn is_duplicate(&mut self, event: &Event, timestamp: Timestamp, now: Now) -> bool {
        if timestamp.since(now.calendar).max(now.calendar.since(timestamp)) > SKEW_MAX {
            return false;
        }
        while let Some(&(expires_at, hash)) = self.oldest_first.front()
            && (expires_at <= now.tick || self.seen.len() >= SEEN_MAX)
        {
            self.oldest_first.pop_front();
            self.seen.remove(&hash);
        }
        let hash = self.hasher.hash_one((event, timestamp.0));
        let is_new = self.seen.insert(hash);
        if is_new {
            self.oldest_first.push_back((now.tick + SEEN_FOR, hash));
        }
        !is_new
    }
}
