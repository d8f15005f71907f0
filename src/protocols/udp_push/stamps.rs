//! Tells a copy of a peer's event from a repeat of it. A server that is listed under one address and found
//! under another is sent everything twice, and events that do not wait have no merging to hide that.

use std::collections::{HashSet, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use super::event::Event;
use crate::model::{Now, Tick, Timestamp};

/// Copies are sent together, so the memory of them can be short.
const SEEN_FOR: Duration = Duration::from_secs(2);
const SEEN_MAX: usize = 16_384;

/// How far a burst may push our own stamps ahead of the clock.
const LEAD_MAX: Duration = Duration::from_secs(60);

/// A stamp that is further from our clock is a constant of the sender's, and tells nothing.
const SKEW_MAX: Duration = Duration::from_secs(86_400);

#[derive(Default)]
pub struct Stamps {
    last: Timestamp,
    hasher: RandomState,
    seen: HashSet<u64>,
    oldest_first: VecDeque<(Tick, u64)>,
}

impl Stamps {
    /// The time to send with an event: one that no recent event had.
    pub fn next(&mut self, now: Timestamp) -> Timestamp {
        let next = (self.last + Duration::from_millis(1)).max(now);
        self.last = if next.since(now) > LEAD_MAX { now } else { next };
        self.last
    }

    pub fn is_copy(&mut self, event: &Event, stamp: Timestamp, now: Now) -> bool {
        if stamp.since(now.calendar).max(now.calendar.since(stamp)) > SKEW_MAX {
            return false;
        }
        while let Some(&(until, hash)) = self.oldest_first.front()
            && (until <= now.tick || self.seen.len() >= SEEN_MAX)
        {
            self.oldest_first.pop_front();
            self.seen.remove(&hash);
        }
        let hash = self.hasher.hash_one((event, stamp.0));
        let is_new = self.seen.insert(hash);
        self.oldest_first.extend(is_new.then_some((now.tick + SEEN_FOR, hash)));
        !is_new
    }
}
