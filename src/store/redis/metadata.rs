//! Keeps the cluster's [`Metadata`], and sets each node's clock by Redis's.
//!
//! That clock is the first bucket's master's. The nodes' own monotonic clocks tell when it has stepped, and the
//! first to notice stores the step for all.

use std::time::Duration;

use redis::Value;

use super::Node;
use super::encoding::opaque;
use super::lanes::Op;
use super::lease::RENEWALS_A_LEASE;
use super::registry::FIRST;
use super::requests::GARBLED;
use crate::mailbox::absence::Absence;
use crate::mailbox::timeline::{MISSED_HEARTBEATS, STEP_MS_MIN, Timeline, describe, report_step};
use crate::model::{Now, Timestamp};
use crate::store::{Answer, Metadata, Refusal, Reply};

/// An answer that took longer says too little of Redis's time.
const ROUND_TRIP_MS_MAX: u64 = STEP_MS_MIN / 2;

/// The stored metadata, with Redis's clock and this node's at one moment.
struct Reading {
    stored: Vec<u8>,
    metadata: Option<Metadata>,
    redis_time: Timestamp,
    now: Now,
    round_trip_ms: u64,
}

impl Node {
    async fn read_metadata(&self) -> Result<Reading, Refusal> {
        let asked_at = self.clock.now().time;
        let (redis_time, stored): (u64, Vec<u8>) = self.run(FIRST, Op::new("metadata")).await?;
        let now = self.clock.now();
        let round_trip_ms = now.time.ahead_of(asked_at).unsigned_abs();
        let metadata =
            if stored.is_empty() { None } else { Some(postcard::from_bytes(&stored).map_err(|_| GARBLED)?) };
        if let Some(metadata) = &metadata {
            self.note_stored_secret(metadata);
        }
        Ok(Reading {
            stored,
            metadata,
            redis_time: Timestamp(redis_time + round_trip_ms / 2),
            now,
            round_trip_ms,
        })
    }

    /// Says whether it was first. Then, or with nothing to store, the clock is set to `time`.
    async fn write_metadata(
        &self,
        reading: &Reading,
        metadata: Metadata,
        time: Timestamp,
    ) -> Result<bool, Refusal> {
        if reading.metadata.as_ref() != Some(&metadata) {
            let op = Op::new("swap_metadata").bytes(&reading.stored[..]).bytes(opaque(Some(&metadata)));
            match self.run::<Value>(FIRST, op).await {
                Err(Refusal::Replaced) => return Ok(false),
                outcome => outcome?,
            };
        }
        // A difference within the reading's own error would only make the clock jitter.
        let error_ms = time.ahead_of(reading.now.time);
        if error_ms.unsigned_abs() > reading.round_trip_ms + 1 {
            self.clock.shift_time(error_ms);
        }
        self.follow_calendar(reading);
        let mut absence = self.absence.get();
        absence.follow(&metadata.timeline);
        self.absence.set(absence);
        self.note_stored_secret(&metadata);
        self.timeline.replace(Some(metadata.timeline));
        Ok(true)
    }

    fn follow_calendar(&self, reading: &Reading) {
        let change_ms = reading.redis_time.ahead_of(reading.now.calendar);
        if change_ms.unsigned_abs() <= reading.round_trip_ms + 1 {
            return;
        }
        let behind_ms = self.clock.shift_calendar(change_ms);
        self.counters.clock_skew_ms.set(behind_ms.unsigned_abs() as usize);
        let [is_skewed, was_skewed] =
            [behind_ms, behind_ms - change_ms].map(|ms| ms.unsigned_abs() > STEP_MS_MIN);
        if is_skewed && (!was_skewed || change_ms.unsigned_abs() > STEP_MS_MIN) {
            tracing::warn!(
                "this host's clock is {} Redis's, which the cluster goes by; set the one that is wrong",
                describe(behind_ms, ["behind", "ahead of"])
            );
        } else if was_skewed && !is_skewed {
            tracing::info!("this host's clock agrees with Redis's again");
        }
    }

    /// How often some node is sure to note that it runs.
    fn heartbeat(&self) -> Duration {
        Timeline::heartbeat(*self.settings.limits.absence).max(self.renewal_interval())
    }

    /// What looks like an outage to a starting node may be a step, which those that ran through it will store.
    async fn await_running_nodes_heartbeat(&self) -> Result<(), String> {
        for _ in 0..RENEWALS_A_LEASE {
            let reading = self.read_metadata().await.map_err(|refusal| self.explain(refusal))?;
            let is_stale = reading.metadata.is_some_and(|Metadata { timeline, .. }| {
                timeline.time_at(reading.redis_time).since(timeline.running_until())
                    > self.heartbeat() * MISSED_HEARTBEATS
            });
            if !is_stale || !self.has_running_nodes().await? {
                break;
            }
            tokio::time::sleep(self.renewal_interval()).await;
        }
        Ok(())
    }

    /// Checks the secrets and sets the clock, before the node does anything else.
    pub(super) async fn begin_run(&self) -> Result<(), String> {
        self.await_running_nodes_heartbeat().await?;
        loop {
            let reading = self.read_metadata().await.map_err(|refusal| self.explain(refusal))?;
            let mut metadata = reading
                .metadata
                .clone()
                .unwrap_or_else(|| Metadata::new(reading.redis_time, reading.redis_time));
            let time = metadata.timeline.resume(reading.redis_time, None);
            if let Some(secrets) = &self.secrets {
                metadata
                    .admit(secrets, time)
                    .map_err(|cause| format!("cannot use the store in Redis: {cause}"))?;
            }
            // The clock had gone back while no node ran.
            let step = metadata.timeline.check_calendar(time, reading.redis_time);
            self.absence.set(Absence::new(*self.settings.limits.absence, time));
            if self.write_metadata(&reading, metadata, time).await.map_err(|refusal| self.explain(refusal))? {
                if let Some(step_ms) = step {
                    report_step("Redis's", step_ms, &self.counters);
                }
                return Ok(());
            }
        }
    }

    /// Follows Redis's clock, and notes that a node runs. It is part of each renewal of the lease.
    pub(super) async fn keep_metadata(&self) -> Result<(), Refusal> {
        let reading = self.read_metadata().await?;
        if reading.round_trip_ms > ROUND_TRIP_MS_MAX {
            return Ok(());
        }
        let Reading { redis_time, now, .. } = reading;
        let mut metadata = reading.metadata.clone().unwrap_or_else(|| Metadata::new(now.time, redis_time));
        let timeline = &mut metadata.timeline;
        let is_step_known =
            self.timeline.borrow().as_ref().is_some_and(|known| timeline.has_stepped_since(known));
        // If it is this host that was paused, the others' heartbeats say about how long for.
        let own_time = now.time.max(timeline.running_until());
        let step = if is_step_known { None } else { timeline.check_calendar(own_time, redis_time) };
        let time = timeline.time_at(redis_time);
        if step.is_some()
            || time.since(timeline.running_until()) >= Timeline::heartbeat(*self.settings.limits.absence)
        {
            timeline.advance(time, self.heartbeat(), self.absence.get().limit);
        }
        self.note_secret(&mut metadata, time);
        if self.write_metadata(&reading, metadata, time).await?
            && let Some(step_ms) = step
        {
            report_step("Redis's", step_ms, &self.counters);
        }
        Ok(())
    }

    pub(super) async fn metadata(&self) -> Reply {
        self.read_metadata().await?.metadata.map(|metadata| Answer::Metadata(metadata.into())).ok_or(GARBLED)
    }

    pub(super) async fn set_metadata(&self, mut metadata: Metadata, time: Timestamp) -> Reply {
        let _alone = self.renewing.lock().await;
        let reading = self.read_metadata().await?;
        metadata.timeline.rebase(time, reading.redis_time, None);
        self.absence.set(Absence::new(*self.settings.limits.absence, time));
        if self.write_metadata(&reading, metadata, time).await? {
            Ok(Answer::Done)
        } else {
            Err(Refusal::Replaced)
        }
    }
}
