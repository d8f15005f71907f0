//! Waits for a master's replicas.
//!
//! `WAIT` blocks its whole connection, so waits have a connection of their own. Redis waits only for what that
//! connection has written, and replicates in order, so each wait follows a small write. Waiters that arrive during
//! one wait share the next.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use redis::Value;
use tokio::sync::{mpsc, oneshot};

use super::connection::Connection;
use super::error::ServerError;
use super::pipeline::ensure_connected;
use super::routes::{Master, Topology};
use super::script;
use crate::store::redis::backend::Script;
use crate::store::redis::keys::{self, Bucket};

/// A replica with `appendfsync everysec` cannot sync twice in a row within this.
const PROMPT_SYNC: Duration = Duration::from_millis(450);
const SLOW_SYNCS_MAX: u32 = 3;

pub type Waiter = (Bucket, oneshot::Sender<bool>);

#[derive(Clone, Copy, PartialEq)]
enum Until {
    InMemory,
    OnDisk,
}

pub async fn confirm_writes(
    topology: Arc<Topology>,
    master: Arc<Master>,
    mut queue: mpsc::UnboundedReceiver<Waiter>,
) {
    let mut connection = None;
    let mut waiters = Vec::new();
    while queue.recv_many(&mut waiters, usize::MAX).await > 0 {
        let mut is_confirmed = false;
        if let Some(connection) = ensure_connected(&topology, &master, &mut connection).await {
            let until =
                if master.uses_waitaof.load(Ordering::Relaxed) { Until::OnDisk } else { Until::InMemory };
            let time_limit = *topology.settings.redis.timeout / 2;
            // Any of the master's buckets will do for the write, unless its hash slot has just begun to move. So a
            // second is tried.
            let buckets = [waiters[0].0, waiters[waiters.len() - 1].0];
            let mut outcome = wait(&topology, connection, buckets[0], until, time_limit).await;
            if outcome.is_err() {
                _ = connection.query::<()>(&script::load()).await;
                outcome = wait(&topology, connection, buckets[1], until, time_limit).await;
            }
            is_confirmed = matches!(outcome, Ok(true));
            if matches!(outcome, Ok(false)) {
                master.needs_sync_test.store(true, Ordering::Relaxed);
                topology.probe_soon.notify_one();
                if master.unconfirmed.is_due() {
                    tracing::error!(
                        "fewer than redis.replicas of the replicas of {} had a write within half of redis.timeout, so its \
                         senders were refused; check those replicas",
                        connection.name
                    );
                }
            }
        }
        for (_, waiter) in waiters.drain(..) {
            _ = waiter.send(is_confirmed);
        }
    }
}

/// Tests whether enough replicas sync each write. Returns `None` if they do not answer at all.
pub async fn sync_each_write(topology: &Topology, connection: &Connection, bucket: Bucket) -> Option<bool> {
    connection.query::<()>(&script::load()).await.ok()?;
    let mut slow = 0;
    let mut was_prompt = false;
    while slow < SLOW_SYNCS_MAX {
        let is_prompt = wait(topology, connection, bucket, Until::OnDisk, PROMPT_SYNC).await.ok()?;
        if is_prompt && was_prompt {
            return Some(true);
        }
        if !is_prompt && !wait(topology, connection, bucket, Until::InMemory, PROMPT_SYNC).await.ok()? {
            return None;
        }
        if !is_prompt {
            slow += 1;
        }
        was_prompt = is_prompt;
    }
    Some(false)
}

/// Makes a small write, and returns whether `redis.replicas` replicas had it in time.
async fn wait(
    topology: &Topology,
    connection: &Connection,
    bucket: Bucket,
    until: Until,
    time_limit: Duration,
) -> Result<bool, ServerError> {
    let mut barrier = Script::default();
    let wanted = topology.settings.redis.replicas;
    barrier.add("SET", topology.keys.named(bucket, keys::BARRIER)).arg("");
    let mut pipeline = redis::pipe();
    pipeline.add_command(script::evaluate([&barrier].into_iter(), topology.absent_key(bucket).as_deref()));
    let patience_ms = time_limit.min(*topology.settings.redis.timeout / 2).as_millis() as u64;
    let half_ms = patience_ms.div_ceil(2);
    match until {
        Until::InMemory => pipeline.cmd("WAIT").arg(wanted).arg(patience_ms),
        // Each wait makes the replicas report at once. A replica that is asked along with the write reports before
        // it has synced, and not again for a second. The `WAIT` is there only to make `WAITAOF` ask later.
        Until::OnDisk => {
            pipeline.cmd("WAIT").arg(wanted).arg(half_ms).cmd("WAITAOF").arg(0).arg(wanted).arg(half_ms)
        }
    };
    let count = match &connection.send_all(&pipeline).await?[..] {
        [Value::ServerError(error), ..] | [.., Value::ServerError(error)] => {
            return Err(connection.rejection(error));
        }
        [.., Value::Array(counts)] => counts.last().cloned(),
        other => other.last().cloned(),
    };
    Ok(matches!(count, Some(Value::Int(count)) if count >= wanted.into()))
}
