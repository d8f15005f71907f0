//! Keeps this node's view of each fleet's usage in step with the counts in Redis.
//!
//! A bucket's commits and its readings come in order, so what a reading differs by is other nodes' doing.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use crate::model::{FleetId, Timestamp};
use crate::store::redis::keys::Bucket;
use crate::store::{FleetTable, Measure, Tally};

#[derive(Default)]
struct Known {
    counts: BTreeMap<(FleetId, Measure), i64>,
    read_at: Option<Timestamp>,
}

pub struct UsageByBucket {
    fleets: Arc<FleetTable>,
    known: RefCell<BTreeMap<Bucket, Known>>,
}

impl UsageByBucket {
    pub fn new(fleets: Arc<FleetTable>) -> Self {
        Self { fleets, known: RefCell::default() }
    }

    pub fn on_change(&self, bucket: Bucket, fleet: FleetId, measure: Measure, change: i64, now: Timestamp) {
        *self.known.borrow_mut().entry(bucket).or_default().counts.entry((fleet, measure)).or_default() +=
            change;
        self.fleets.count(fleet, measure, change, now);
    }

    pub fn on_reading(&self, bucket: Bucket, tallies: &[Tally], now: Timestamp) {
        let mut read = Known { counts: BTreeMap::new(), read_at: Some(now) };
        for tally in tallies {
            *read.counts.entry((tally.fleet, tally.measure)).or_default() += tally.count;
        }
        let mut changes = read.counts.clone();
        let old = self.known.borrow_mut().insert(bucket, read).unwrap_or_default();
        for (of, count) in old.counts {
            *changes.entry(of).or_default() -= count;
        }
        for ((fleet, measure), change) in changes {
            // What was accepted before this node started is no part of the present rate. The rest is taken to have come
            // evenly since the last reading, however long ago that was.
            if change != 0 && (measure != Measure::Accepted || old.read_at.is_some()) {
                self.fleets.count(fleet, measure, change, old.read_at.unwrap_or(now));
            }
        }
    }
}
