//! Brings a store of format 1 up to date, in place.
//!
//! One node migrates while the others wait. It first gives the store a new id, so that no earlier attempt can still
//! write. The key `:migrating` then records the stage, and every step can be repeated.
//!
//! A running node of format 1 checks neither that id nor the format, so the migration does not begin while one is
//! seen.

mod devices;
mod format1;
mod old_keys;
mod streams;

use std::cell::Cell;
use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::{Either, select, try_join_all};
use futures_util::stream::{self, StreamExt, TryStreamExt};
use tokio::time::{Instant, sleep};

use self::devices::{DeviceMover, Unfinished};
use self::format1::{BUCKET_BITS, Packed, Reader};
use self::old_keys::{StepError, query};
use super::clock_sync::{ClockSync, StoredMetadata};
use super::identity::Identity;
use crate::mailbox::IdSequence;
use crate::model::{MessageId, Timestamp, random};
use crate::store::redis::backend::Script;
use crate::store::redis::error::{MigrationError, OpenError, UnavailableError};
use crate::store::redis::keys::{self, BUCKETS, FIRST_BUCKET, FORMAT, all_buckets};
use crate::store::redis::node::Phase;
use crate::store::redis::records::{IDS_PER_MS, NODES_MAX};
use crate::store::redis::retrying_client::RetryingClient;
use crate::store::{Metadata, Refusal};

// The stages, as stored in `:migrating`.
const COPYING: &str = "copying";
const DELETING: &str = "deleting";

const BUCKETS_AT_ONCE: usize = 8;
const CHECK_EVERY: Duration = Duration::from_millis(200);
const REPORT_EVERY: Duration = Duration::from_secs(2);

pub enum FirstBucket {
    UpToDate,
    /// The first bucket cannot be read, so the format is not known.
    Unreachable(UnavailableError),
}

/// Migrates the store, or waits for the node that does. Does nothing if the store is up to date or its first
/// bucket is unreachable.
pub async fn migrate_if_old(
    client: &RetryingClient,
    identity: &Identity,
    clock_sync: &ClockSync,
) -> Result<FirstBucket, OpenError> {
    let migration = Migration { client, identity, clock_sync, token: random() };
    let mut has_waited = false;
    loop {
        let markers = match identity.markers(FIRST_BUCKET).await {
            Ok(markers) if markers.needs_migration() => markers,
            Ok(_) => return Ok(FirstBucket::UpToDate),
            // The node that is migrating may be keeping Redis busy.
            Err(_) if has_waited => {
                sleep(CHECK_EVERY).await;
                continue;
            }
            Err(refusal) => return Ok(FirstBucket::Unreachable(client.explain(refusal))),
        };
        if let Some(cause) = &client.backend.status().failure {
            return Err(MigrationError::MasterUnavailable { cause: cause.clone() }.into());
        }
        if markers.format == Some(1)
            && let Err(cause) = migration.check_old_store().await
            // The running node may be a new one that has migrated the store meanwhile.
            && identity.markers(FIRST_BUCKET).await.map_or(true, |markers| markers.format == Some(1))
        {
            return Err(cause);
        }
        if migration.lock().await.map_err(|refusal| client.explain(refusal))? {
            return match select(Box::pin(migration.run()), Box::pin(migration.renew_lock())).await {
                Either::Left((outcome, _)) => outcome.map(|()| FirstBucket::UpToDate),
                Either::Right(((), _)) => Err(MigrationError::TakenOver.into()),
            };
        }
        if !has_waited {
            has_waited = true;
            tracing::info!(
                "waiting for the node that is migrating the store in Redis, or for redis.lease if it has died"
            );
        }
        sleep(CHECK_EVERY).await;
    }
}

struct Migration<'a> {
    client: &'a RetryingClient,
    identity: &'a Identity,
    clock_sync: &'a ClockSync,
    /// The value of the lock while this node holds it.
    token: [u8; 8],
}

impl Migration<'_> {
    fn lease(&self) -> Duration {
        *self.client.node.settings.redis.lease
    }

    /// Waits until no node of format 1 can be running, and checks this node's secrets. It changes nothing.
    async fn check_old_store(&self) -> Result<(), OpenError> {
        let explain = |refusal| self.client.explain(refusal);
        let mut first_seen = None;
        loop {
            let mut script = Script::default();
            script.add("HGETALL", self.client.key(FIRST_BUCKET, "nodes"));
            let (leases,): (Vec<(Vec<u8>, Vec<u8>)>,) =
                self.client.run(FIRST_BUCKET, script).await.map_err(explain)?;
            let now = self.clock_sync.redis_time(FIRST_BUCKET).await.map_err(explain)?;
            let read = |(_, lease): &(_, Vec<u8>)| {
                Packed::read(lease)
                    .and_then(|lease| Some((Timestamp(lease.number(0)?), lease.bytes(2)?.text()?)))
            };
            let held = Vec::from_iter(leases.iter().filter_map(read).filter(|(ends_at, _)| *ends_at > now));
            // A lease that is not renewed belongs to a node that was killed, and will soon end.
            let (seen, seen_at) = first_seen.get_or_insert_with(|| (held.clone(), Instant::now()));
            let is_renewed = held.iter().any(|lease| !seen.contains(lease));
            let is_far_off = held.iter().any(|(ends_at, _)| ends_at.since(now) > 6 * self.lease())
                && seen_at.elapsed() >= self.lease();
            if is_renewed || is_far_off || self.identity.has_running_nodes().await? {
                let lease_holders = held.into_iter().map(|(_, name)| name).collect();
                return Err(MigrationError::OldNodeRunning { lease_holders }.into());
            }
            if held.is_empty() {
                return self
                    .old_metadata()
                    .await
                    .map_err(explain)?
                    .map_or(Ok(()), |metadata| self.clock_sync.check_secrets(metadata));
            }
            if seen_at.elapsed() < CHECK_EVERY {
                tracing::info!(
                    "the store in Redis is in format 1; waiting for the lease of an earlier version's node to end"
                );
            }
            sleep(CHECK_EVERY).await;
        }
    }

    /// Reads the metadata of format 1. The first release stored none.
    async fn old_metadata(&self) -> Result<Option<Metadata>, Refusal> {
        let mut script = Script::default();
        script.add("GET", self.client.key(FIRST_BUCKET, "metadata"));
        let (stored,): (Option<Vec<u8>>,) = self.client.run(FIRST_BUCKET, script).await?;
        Ok(stored.and_then(|stored| postcard::from_bytes(&stored).ok()))
    }

    async fn lock(&self) -> Result<bool, Refusal> {
        self.write_lock(None).await
    }

    /// Renews the lock, and returns only if another node has taken it.
    async fn renew_lock(&self) {
        loop {
            sleep(self.lease() / 5).await;
            // A lock that has expired can be taken again, unless another node has it.
            if self.write_lock(Some(self.token)).await == Ok(false) && self.lock().await == Ok(false) {
                return;
            }
        }
    }

    async fn write_lock(&self, holder: Option<[u8; 8]>) -> Result<bool, Refusal> {
        let key = self.client.key(FIRST_BUCKET, keys::MIGRATOR);
        let mut script = Script::guarded_by(key.clone(), holder);
        script.add("SET", key).bytes(self.token).arg("PX").arg(self.lease().as_millis() as u64);
        self.client.write(FIRST_BUCKET, script).await
    }

    async fn run(&self) -> Result<(), OpenError> {
        let explain = |error| match error {
            StepError::Refused(refusal) => MigrationError::Interrupted(self.client.explain(refusal)),
            StepError::Damaged(damage) => MigrationError::Damaged(damage),
        };
        // Another node may have finished just before this one took the lock. A node that begins later changes the
        // store's id.
        self.identity.open().await?;
        let markers = self.identity.markers(FIRST_BUCKET).await.map_err(|refusal| explain(refusal.into()))?;
        if markers.needs_migration() {
            if !self.identity.fence().await? {
                return Err(MigrationError::TakenOver.into());
            }
            tracing::info!("migrating the store in Redis from format 1");
            if markers.format == Some(1) {
                self.begin().await.map_err(|refusal| explain(refusal.into()))?;
            }
            self.clock_sync.start().await?;
            self.client.node.enter_phase(Phase::Migrating);
            self.finish().await.map_err(explain)?;
        }
        let key = self.client.key(FIRST_BUCKET, keys::MIGRATOR);
        let mut script = Script::guarded_by(key.clone(), Some(self.token));
        script.add("DEL", key);
        self.client.write(FIRST_BUCKET, script).await.map_err(|refusal| explain(refusal.into()))?;
        Ok(())
    }

    /// Writes the new metadata and format number. After this one step no earlier version starts.
    async fn begin(&self) -> Result<(), Refusal> {
        let client = self.client;
        let calendar = self.clock_sync.redis_time(FIRST_BUCKET).await?;
        let metadata = self.old_metadata().await?.unwrap_or_else(|| Metadata::new(calendar, calendar));
        let lasts = try_join_all(
            all_buckets().map(|bucket| query::<Option<f64>>(client, bucket, "HGET", &[b"state"], &["last"])),
        )
        .await?;
        let last_id = (lasts.into_iter().flatten().fold(0.0, f64::max) as u64 + 1) << BUCKET_BITS;
        let time = metadata.timeline.time_at(calendar).max(metadata.timeline.running_until());
        let stored = StoredMetadata { metadata, id_offset: last_id.saturating_sub(time.0 * IDS_PER_MS) };

        let mut script = client.script(FIRST_BUCKET);
        script.add("SET", client.key(FIRST_BUCKET, keys::METADATA)).bytes(stored.encode()?);
        script.add("SET", client.key(FIRST_BUCKET, keys::FORMAT_KEY)).arg(FORMAT);
        self.note_stage(script, Some(COPYING)).await
    }

    async fn note_stage(&self, mut script: Script, stage: Option<&str>) -> Result<(), Refusal> {
        let key = self.client.key(FIRST_BUCKET, keys::MIGRATING);
        match stage {
            Some(stage) => _ = script.add("SET", key).arg(stage),
            None => _ = script.add("DEL", key),
        }
        if self.client.write(FIRST_BUCKET, script).await? { Ok(()) } else { Err(Refusal::Replaced) }
    }

    async fn finish(&self) -> Result<(), StepError> {
        let client = self.client;
        if query::<String>(client, FIRST_BUCKET, "GET", &[keys::MIGRATING.as_bytes()], &[]).await? == COPYING
        {
            self.copy().await?;
            self.note_stage(client.script(FIRST_BUCKET), Some(DELETING)).await?;
        }
        old_keys::delete_all(client).await?;
        old_keys::delete_libraries(client).await?;
        self.note_stage(client.script(FIRST_BUCKET), None).await?;
        tracing::info!("migrated the store in Redis");
        Ok(())
    }

    async fn copy(&self) -> Result<(), StepError> {
        let client = self.client;
        let mut names = BTreeSet::new();
        old_keys::scan(client, "flx", async |found| {
            names.extend(found);
            Ok(())
        })
        .await?;
        let mut unfinished = Unfinished::new();
        let mut streams = Vec::new();
        for (bucket, name) in names {
            let mut rest = Reader::new(name[1..].to_vec());
            match name[0] {
                b'l' => streams::copy_namespace(client, &name[1..]).await?,
                b'x' => {
                    if let Some(stream) = rest.stream() {
                        streams.push(stream);
                    }
                }
                b'f' if let Some(address) = rest.address() => {
                    unfinished.insert(address, devices::read_unfinished(client, bucket, &address).await?);
                }
                _ => {}
            }
        }
        streams::copy_streams(client, streams).await?;

        // The workers use node index 0 until the node has its lease, so these ids use index 1.
        let floor = client.node.now().time.0 * IDS_PER_MS + client.node.view.load().id_offset;
        let step = u64::from(NODES_MAX);
        let ids = IdSequence { last: MessageId(floor.next_multiple_of(step) + 1), step };
        let devices = DeviceMover { client, unfinished, ids: Cell::new(ids), moved: Cell::new(0) };
        let mut moving = stream::iter(all_buckets())
            .map(|bucket| devices.move_bucket(bucket))
            .buffer_unordered(BUCKETS_AT_ONCE);
        let mut done = 0;
        let mut report_at = Instant::now() + REPORT_EVERY;
        while moving.try_next().await?.is_some() {
            done += 1;
            if Instant::now() >= report_at {
                tracing::info!(
                    "migrating: {} devices moved, in {done} of {BUCKETS} buckets",
                    devices.moved.get()
                );
                report_at = Instant::now() + REPORT_EVERY;
            }
        }
        Ok(())
    }
}
