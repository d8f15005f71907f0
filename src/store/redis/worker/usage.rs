//! Keeps this node's view of each fleet's usage in step with the counts in Redis.
//!
//! A bucket's commits and readings come in order, so any difference between a reading and the known counts is other
//! nodes' work.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use crate::model::{FleetId, Timestamp};
use crate::store::redis::keys::Bucket;
use crate::store::{FleetCount, FleetTable, Measure};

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

    pub fn on_reading(&self, bucket: Bucket, tallies: &[FleetCount], now: Timestamp) {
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
            // Messages accepted before this node started are no part of the present rate. Later ones are taken to
            // have come evenly since the last reading, however long ago that was.
            if change != 0 && (measure != Measure::Accepted || old.read_at.is_some()) {
                self.fleets.count(fleet, measure, change, old.read_at.unwrap_or(now));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Stripe;

    #[test]
    fn what_other_nodes_accepted_during_a_long_gap_is_no_burst() {
        let settings = toml::from_str("fleets = [{ name = 'tills', max_rate = 10 }]").unwrap();
        let fleets = Arc::<FleetTable>::default();
        let fleet = FleetId::of("tills");
        fleets.switch(fleets.prepare(&settings).unwrap());
        let usage = UsageByBucket::new(fleets.clone());
        let is_within_rate_after = |count, seconds: u64| {
            let now = Timestamp(seconds * 1000);
            usage.on_reading(
                0,
                &[FleetCount { stripe: Stripe(0), fleet, measure: Measure::Accepted, count }],
                now,
            );
            fleets.load().get(fleet).unwrap().usage.is_within_rate(10, now)
        };
        assert!(is_within_rate_after(5000, 100), "those came before this node started");
        assert!(is_within_rate_after(5500, 160));
        assert!(!is_within_rate_after(5600, 161));
    }
}
