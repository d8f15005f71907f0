//! Sets this node's clock by Redis's, and maintains the cluster's [`Metadata`], which holds the timeline.
//!
//! Redis's clock is that of the first bucket's master. A node detects a step of that clock by its own monotonic
//! clock, and the first node to notice stores the step for all.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join;
use serde::{Deserialize, Serialize};

use super::identity::Identity;
use super::leases::RENEWALS_PER_LEASE;
use super::secrets::SecretsCheck;
use crate::mailbox::absence::Absence;
use crate::mailbox::timeline::{MISSED_HEARTBEATS, STEP_MS_MIN, Timeline, describe, report_step};
use crate::metrics::Counters;
use crate::model::{Now, Timestamp, random};
use crate::store::redis::backend::Call;
use crate::store::redis::error::OpenError;
use crate::store::redis::keys::{self, Bucket, FIRST_BUCKET};
use crate::store::redis::retrying_client::{BAD_REPLY, RetryingClient};
use crate::store::{Answer, Metadata, Refusal, Reply};

/// A reading of Redis's time with a longer round trip is too imprecise to use.
const ROUND_TRIP_MS_MAX: u64 = STEP_MS_MIN / 2;

/// The value of `:metadata`. It is stored after eight random bytes, which serve as its version.
#[derive(Clone, Deserialize, Serialize, PartialEq)]
pub struct StoredMetadata {
    pub metadata: Metadata,
    /// How far message ids are ahead of the store's time. Ids of format 1 followed the calendar, so a migration sets
    /// this.
    pub id_offset: u64,
}

impl StoredMetadata {
    pub fn encode(&self) -> Result<Vec<u8>, Refusal> {
        postcard::to_extend(self, random::<8>().to_vec()).map_err(|_| BAD_REPLY)
    }
}

/// Redis's clock and this node's at one moment.
struct Clocks {
    redis_time: Timestamp,
    now: Now,
    round_trip_ms: u64,
}

struct Reading {
    stored: Option<([u8; 8], StoredMetadata)>,
    clocks: Clocks,
}

impl Reading {
    fn metadata(&self) -> Option<Metadata> {
        self.stored.as_ref().map(|(_, stored)| stored.metadata.clone())
    }
}

pub struct ClockSync {
    client: Rc<RetryingClient>,
    identity: Rc<Identity>,
    secrets: Rc<SecretsCheck>,
    counters: Arc<Counters>,
    /// The timeline that the clock was last set by.
    timeline: RefCell<Option<Timeline>>,
}

impl ClockSync {
    pub fn new(
        client: Rc<RetryingClient>,
        identity: Rc<Identity>,
        secrets: Rc<SecretsCheck>,
        counters: Arc<Counters>,
    ) -> Self {
        Self { client, identity, secrets, counters, timeline: RefCell::default() }
    }

    pub async fn redis_time(&self, bucket: Bucket) -> Result<Timestamp, Refusal> {
        Ok(self.read_clocks(bucket).await?.redis_time)
    }

    /// Fails unless this node has the secret that `metadata` names.
    pub fn check_secrets(&self, mut metadata: Metadata) -> Result<(), OpenError> {
        self.secrets.admit(&mut metadata, Timestamp(0))
    }

    async fn read_clocks(&self, bucket: Bucket) -> Result<Clocks, Refusal> {
        let sent_at = self.client.node.now().time;
        let (seconds, microseconds): (u64, u64) =
            self.client.send_keyless(bucket, &redis::cmd("TIME")).await?.ok_or(BAD_REPLY)?;
        let now = self.client.node.now();
        let round_trip_ms = now.time.ahead_of(sent_at).unsigned_abs();
        Ok(Clocks {
            redis_time: Timestamp(seconds * 1000 + microseconds / 1000 + round_trip_ms / 2),
            now,
            round_trip_ms,
        })
    }

    async fn read(&self) -> Result<Reading, Refusal> {
        let mut script = self.client.script(FIRST_BUCKET);
        script.add("GET", self.client.key(FIRST_BUCKET, keys::METADATA));
        let (clocks, (bytes,)): (_, (Option<Vec<u8>>,)) =
            try_join(self.read_clocks(FIRST_BUCKET), self.client.run(FIRST_BUCKET, script)).await?;
        let decode = |bytes: Vec<u8>| {
            bytes
                .split_first_chunk()
                .and_then(|(version, rest)| Some((*version, postcard::from_bytes(rest).ok()?)))
        };
        let reading =
            Reading { stored: bytes.map(|bytes| decode(bytes).ok_or(BAD_REPLY)).transpose()?, clocks };
        if let Some((_, stored)) = &reading.stored {
            self.secrets.note_stored(&stored.metadata);
        }
        Ok(reading)
    }

    /// Stores the metadata if it has changed, and sets the clock to `time`. Returns false, and does neither, if
    /// another node has written it since the `reading`.
    async fn write(&self, reading: &Reading, metadata: Metadata, time: Timestamp) -> Result<bool, Refusal> {
        let (version, old) = reading.stored.clone().unzip();
        let new = StoredMetadata { metadata, id_offset: old.as_ref().map_or(0, |old| old.id_offset) };
        if old.as_ref() != Some(&new) {
            let mut script = self.client.script(FIRST_BUCKET);
            let key = self.client.key(FIRST_BUCKET, keys::METADATA);
            script.guard(key, version).replacement = new.encode()?;
            if self.client.call(FIRST_BUCKET, Call::Script(script)).await?.value == redis::Value::Nil {
                return Ok(false);
            }
        }
        self.follow(&reading.clocks, new, time);
        Ok(true)
    }

    fn follow(
        &self,
        clocks: &Clocks,
        StoredMetadata { metadata, id_offset }: StoredMetadata,
        time: Timestamp,
    ) {
        // A difference within the reading's own error would only make the clock jitter.
        let error_ms = time.ahead_of(clocks.now.time);
        if error_ms.unsigned_abs() > clocks.round_trip_ms + 1 {
            self.client.node.clock.shift_time(error_ms);
        }
        self.sync_calendar(clocks);
        self.secrets.note_stored(&metadata);
        self.timeline.replace(Some(metadata.timeline.clone()));
        self.client.node.change_view(|view| {
            view.absence.follow(&metadata.timeline);
            view.metadata = metadata.into();
            view.id_offset = id_offset;
        });
    }

    fn sync_calendar(&self, clocks: &Clocks) {
        let change_ms = clocks.redis_time.ahead_of(clocks.now.calendar);
        if change_ms.unsigned_abs() <= clocks.round_trip_ms + 1 {
            return;
        }
        let behind_ms = self.client.node.clock.shift_calendar(change_ms);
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

    fn renewal_interval(&self) -> Duration {
        *self.client.node.settings.redis.lease / RENEWALS_PER_LEASE
    }

    /// Returns the longest interval between heartbeats in the timeline while any node runs.
    fn heartbeat(&self) -> Duration {
        Timeline::heartbeat(*self.client.node.settings.limits.absence).max(self.renewal_interval())
    }

    fn restart_absence(&self, time: Timestamp) {
        let node = &self.client.node;
        node.change_view(|view| view.absence = Absence::new(*node.settings.limits.absence, time));
    }

    /// Waits for a heartbeat if the timeline is stale and other nodes are running. What looks like an outage to a
    /// starting node may be a clock step, which the nodes that ran through it will store.
    async fn await_running_nodes_heartbeat(&self) -> Result<(), OpenError> {
        for _ in 0..RENEWALS_PER_LEASE {
            let reading = self.read().await.map_err(|refusal| self.client.explain(refusal))?;
            let is_stale = reading.metadata().is_some_and(|Metadata { timeline, .. }| {
                timeline.time_at(reading.clocks.redis_time).since(timeline.running_until())
                    > self.heartbeat() * MISSED_HEARTBEATS
            });
            if !is_stale || !self.identity.has_running_nodes().await? {
                break;
            }
            tokio::time::sleep(self.renewal_interval()).await;
        }
        Ok(())
    }

    /// Checks the secrets and sets the clock, before the node does anything else.
    pub async fn start(&self) -> Result<(), OpenError> {
        self.await_running_nodes_heartbeat().await?;
        let explain = |refusal| self.client.explain(refusal);
        loop {
            let reading = self.read().await.map_err(explain)?;
            let redis_time = reading.clocks.redis_time;
            let mut metadata = reading.metadata().unwrap_or_else(|| Metadata::new(redis_time, redis_time));
            let time = metadata.timeline.resume(redis_time, None);
            self.secrets.admit(&mut metadata, time)?;
            // There is a step if Redis's clock went back while no node ran.
            let step = metadata.timeline.check_calendar(time, redis_time);
            self.restart_absence(time);
            if self.write(&reading, metadata, time).await.map_err(explain)? {
                if let Some(step_ms) = step {
                    report_step("Redis's", step_ms, &self.counters);
                }
                return Ok(());
            }
        }
    }

    /// Like [`Self::start`], for when the first bucket is unreachable. It uses the clock of the master that had the
    /// copy, and stores nothing.
    pub async fn start_from_copy(&self, mut stored: StoredMetadata, bucket: Bucket) -> Result<(), OpenError> {
        let clocks = self.read_clocks(bucket).await.map_err(|refusal| self.client.explain(refusal))?;
        let time = stored.metadata.timeline.resume(clocks.redis_time, None);
        self.check_secrets(stored.metadata.clone())?;
        self.restart_absence(time);
        self.follow(&clocks, stored, time);
        Ok(())
    }

    /// Follows Redis's clock, and stores a heartbeat when one is due. This is part of each renewal of the lease.
    pub async fn sync(&self) -> Result<(), Refusal> {
        let reading = self.read().await?;
        let node = &self.client.node;
        let Clocks { redis_time, now, round_trip_ms } = reading.clocks;
        if round_trip_ms > ROUND_TRIP_MS_MAX {
            return Ok(());
        }
        let mut metadata = reading.metadata().unwrap_or_else(|| Metadata::new(now.time, redis_time));
        let timeline = &mut metadata.timeline;
        let is_step_known =
            self.timeline.borrow().as_ref().is_some_and(|known| timeline.has_stepped_since(known));
        // If this host was paused, the other nodes' heartbeats show about how much time it has missed.
        let own_time = now.time.max(timeline.running_until());
        let step = if is_step_known { None } else { timeline.check_calendar(own_time, redis_time) };
        let time = timeline.time_at(redis_time);
        if step.is_some()
            || time.since(timeline.running_until()) >= Timeline::heartbeat(*node.settings.limits.absence)
        {
            timeline.advance(time, self.heartbeat(), node.view.load().absence.limit);
        }
        self.secrets.update(&mut metadata, time, *node.settings.redis.lease);
        if self.write(&reading, metadata, time).await?
            && let Some(step_ms) = step
        {
            report_step("Redis's", step_ms, &self.counters);
        }
        Ok(())
    }

    pub async fn stored_metadata(&self) -> Reply {
        Ok(Answer::Metadata(self.read().await?.metadata().ok_or(BAD_REPLY)?.into()))
    }

    pub async fn set_metadata(&self, mut metadata: Metadata, time: Timestamp) -> Reply {
        let reading = self.read().await?;
        metadata.timeline.rebase(time, reading.clocks.redis_time, None);
        self.restart_absence(time);
        if self.write(&reading, metadata, time).await? { Ok(Answer::Done) } else { Err(Refusal::Replaced) }
    }
}
