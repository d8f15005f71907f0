//! Word of new mail as a shared store gives it: late, out of order, or not at all.

use std::collections::BTreeMap;
use std::time::Duration;

use super::audit::{Audit, Seen};
use super::one_in;
use crate::model::{DeviceId, MessageId};
use crate::store::{BucketSet, Notice};

#[derive(Default)]
pub struct Hints {
    /// Each device's last stored mail, which its next hint names.
    tails: BTreeMap<DeviceId, MessageId>,
    /// Each with when it arrives.
    in_flight: Vec<(Duration, Notice)>,
}

impl Hints {
    /// Gives a notice back unless it holds that up.
    pub fn intercept(
        &mut self,
        notice: Notice,
        now: Duration,
        is_stormy: bool,
        audit: &mut Audit,
    ) -> Option<Notice> {
        let Notice::Mail { device, mail, .. } = notice else { return Some(notice) };
        let tail = self.tails.entry(device).or_default();
        let previous = if mail.message.is_live_only() { *tail } else { std::mem::replace(tail, mail.id) };
        let (hint, later) =
            (Notice::Mail { device, mail, previous }, now + Duration::from_millis(fastrand::u64(..2000)));
        if !is_stormy || one_in(3) {
            return Some(hint);
        }
        if one_in(50) {
            // Hints are numbered, so the node finds out in the end.
            let mut buckets = BucketSet::default();
            buckets.insert(device.0[0]);
            self.in_flight.push((later, Notice::RecheckAll(buckets.into())));
            audit.count(Seen::LostHint, 1);
        } else {
            self.in_flight.push((later, hint));
            audit.count(Seen::LateHint, 1);
        }
        None
    }

    pub fn take_due(&mut self, now: Duration) -> Option<Notice> {
        let index = self.in_flight.iter().position(|(due, _)| *due <= now)?;
        Some(self.in_flight.remove(index).1)
    }
}
