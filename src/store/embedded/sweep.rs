//! Removes expired mail and long-absent devices, and has sleepers check in, with no index on disk and no write
//! for each deadline.
//!
//! Devices fall into buckets by the start of their id. A timer wheel holds each bucket's earliest deadline;
//! when that comes, the bucket is scanned and its next deadline found. Every bucket is due at start-up,
//! which is also how wake-ups that were owed before a restart are taken up again.

use std::ops::Bound;
use std::time::Duration;

use super::Fault;
use super::ledger::Ledger;
use super::records::{Device, Key, device_in};
use crate::model::{DeviceId, Now, Tick, Timestamp, Urgency};
use crate::store::absence::Absence;
use crate::store::{Attempts, Rest};
use crate::wheel::Wheel;

const BUCKET_BITS: u32 = 10;
const BUCKETS: usize = 1 << BUCKET_BITS;

const RECORDS_PER_STEP: usize = 256;

/// Reads skip expired mail, so these delay only the freeing of its space. A bucket rests after each scan,
/// and the sweep as a whole pauses for each record that it read and kept, which caps those at 20,000 a second.
const BUCKET_REST: Duration = Duration::from_secs(1);
const PAUSE_PER_RECORD: Duration = Duration::from_micros(50);

pub struct Sweeper {
    deadlines: Wheel,
    /// For each bucket; `None` until its first scan.
    rests_until: Vec<Option<Tick>>,
    scan: Option<Scan>,
    /// On the ticks' own time line.
    paused_until: Duration,
    pub absence: Absence,
}

struct Scan {
    bucket: usize,
    reached: Option<DeviceId>,
    next_due: Timestamp,
}

impl Sweeper {
    pub fn new(now: Now, absence: Duration) -> Self {
        let mut deadlines = Wheel::with_capacity(BUCKETS);
        (0..BUCKETS).for_each(|bucket| deadlines.set(bucket, now.tick));
        Self {
            deadlines,
            rests_until: vec![None; BUCKETS],
            scan: None,
            paused_until: Duration::ZERO,
            absence: Absence::new(absence, now.time),
        }
    }

    pub fn next_due(&self) -> Option<Tick> {
        let resumes_at = Tick::containing(self.paused_until);
        if self.scan.is_some() {
            Some(resumes_at)
        } else {
            self.deadlines.next_due().map(|due| due.max(resumes_at))
        }
    }

    /// Makes sure that the device is looked at when its record next needs it.
    pub fn expect(&mut self, device: DeviceId, record: &Device, now: Now) {
        self.schedule(
            (u128::from_be_bytes(device.0) >> (128 - BUCKET_BITS)) as usize,
            self.due(record, now.time),
            now,
        );
    }

    fn schedule(&mut self, bucket: usize, due: Timestamp, now: Now) {
        self.deadlines.hasten(bucket, now.tick_at(due).max(self.rests_until[bucket].unwrap_or_default()));
    }

    fn due(&self, record: &Device, now: Timestamp) -> Timestamp {
        let expiry =
            if record.mailbox.is_empty() { Timestamp::NEVER } else { record.mailbox.earliest_expiry };
        expiry.min(match record.rest {
            Rest::Awake => self.absence.look_at(record.seen_at, now),
            _ => self.absence.check_in_at(record.seen_at, record.check_ins),
        })
    }
}

impl Ledger {
    /// Scans a little further, if any bucket is due.
    pub fn sweep_step(&mut self) -> Result<(), Fault> {
        if self.sweeper.next_due().is_none_or(|due| due > self.now.tick) {
            return Ok(());
        }
        let start = |bucket| Scan { bucket, reached: None, next_due: Timestamp::NEVER };
        let Some(mut scan) =
            self.sweeper.scan.take().or_else(|| self.sweeper.deadlines.pop(self.now.tick).map(start))
        else {
            return Ok(());
        };
        let first = (scan.bucket as u128) << (128 - BUCKET_BITS);
        let key = |id: u128| Key::DEVICES.device(DeviceId(id.to_be_bytes())).bytes().into();
        let from = scan
            .reached
            .map_or(Bound::Included(first), |device| Bound::Excluded(u128::from_be_bytes(device.0)));
        let range = (from.map(key), Bound::Included(key(first | u128::MAX >> BUCKET_BITS)));
        let records = self.tables.scan(Key::DEVICES, range).take(RECORDS_PER_STEP);

        let mut work = 0;
        for (key, record) in records.collect::<Result<Vec<(_, Device)>, _>>()? {
            let device = *scan.reached.insert(device_in(&key).ok_or(Fault::Damaged)?);
            work += 1 + self.visit(device, record, &mut scan)?;
            if work >= RECORDS_PER_STEP {
                self.sweeper.scan = Some(scan);
                return Ok(());
            }
        }
        self.sweeper.rests_until[scan.bucket] = Some(self.now.tick + BUCKET_REST);
        if scan.next_due != Timestamp::NEVER {
            self.sweeper.schedule(scan.bucket, scan.next_due, self.now);
        }
        Ok(())
    }

    /// Says how many further records that touched.
    fn visit(&mut self, device: DeviceId, mut record: Device, scan: &mut Scan) -> Result<usize, Fault> {
        let (absence, is_sleeper) = (self.sweeper.absence, record.rest != Rest::Awake);
        let must_check_in =
            is_sleeper && absence.check_in_at(record.seen_at, record.check_ins) <= self.now.time;
        // It cannot answer a wake-up that was never sent, as while its network is down.
        let is_new_check_in = must_check_in && !record.awaits_first_datagram();
        if is_new_check_in {
            record.check_ins.count = record.check_ins.count.saturating_add(1);
        }
        if absence.is_exceeded(record.seen_at, self.now.time)
            && (!is_sleeper || is_new_check_in && record.check_ins.are_spent())
        {
            return self.forget(device).map(|_| record.subscriptions as usize);
        }
        if is_new_check_in {
            record.rest = Rest::Waking(Attempts::default());
            self.announce_wake(device, &record);
        }
        if must_check_in {
            record.check_ins.last_at = self.now.time;
            self.save(device, &record)?;
        }
        let is_searched = record.mailbox.may_hold_expired(self.now.time);
        let expired = self.expire(device, &mut record)?;
        let kept = if is_searched { record.mailbox.count(Urgency::VeryLow) } else { 0 };
        if self.sweeper.rests_until[scan.bucket].is_none() {
            // The first scan does not pause, since wake-ups wait on it.
            self.announce_wake(device, &record);
        } else {
            let now = self.now.tick.start();
            self.sweeper.paused_until = self.sweeper.paused_until.max(now) + PAUSE_PER_RECORD * (1 + kept);
        }
        scan.next_due = scan.next_due.min(self.sweeper.due(&record, self.now.time));
        Ok(expired + kept as usize)
    }
}
