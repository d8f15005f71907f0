//! Checks whether the node is ready and whether Redis has lost data, and logs each change.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::identity::{CheckOutcome, Identity};
use crate::store::health::{Condition, Health};
use crate::store::redis::backend::Status;
use crate::store::redis::keys::BUCKETS;
use crate::store::redis::node::{Node, Readiness};
use crate::store::redis::notifier::Notifier;
use crate::store::redis::retrying_client::RetryingClient;
use crate::store::{BucketSet, Degraded, Notice, Refusal};

const CHECK_EVERY: Duration = Duration::from_millis(200);

/// The pause between checks while data is lost. Each check makes a call for every bucket.
const RECHECK_LOSS_EVERY: Duration = Duration::from_millis(500);

pub async fn run_checks(
    client: Rc<RetryingClient>,
    identity: Rc<Identity>,
    notifier: Rc<Notifier>,
    conditions: Arc<Health>,
) {
    let node = &client.node;
    let mut masters = client.backend.status().masters.clone();
    loop {
        _ = timeout(CHECK_EVERY, node.check_soon.notified()).await;
        let status = client.backend.status();
        // A failover or a restart may have lost everything, though no call has failed.
        let has_new_master =
            status.masters.iter().zip(&masters).any(|(new, old)| new.is_some() && new != old);
        masters.clone_from(&status.masters);
        let mut loss = None;
        let is_any_reachable = status.reachable().next().is_some();
        if is_any_reachable && (node.suspects_loss.swap(false, Ordering::Relaxed) || has_new_master) {
            match identity.check().await {
                Ok(CheckOutcome::Same) => node.renew_soon.notify_one(),
                Ok(CheckOutcome::StartedAfresh) => {
                    tracing::warn!(
                        "the store in Redis has started afresh; closing every device, so that it registers again"
                    );
                    notifier.send(Notice::DisconnectAll);
                    node.renew_soon.notify_one();
                }
                Err(error) => loss = Some(error.to_string()),
            }
        }
        let is_lost = loss.is_some();
        publish(node, loss, &status);
        publish_room(&conditions, &status);
        if is_lost {
            node.suspects_loss.store(true, Ordering::Relaxed);
            sleep(RECHECK_LOSS_EVERY).await;
        }
    }
}

pub fn publish_room(conditions: &Health, status: &Status) {
    let room = status.room();
    let full =
        room.refusal.map(|refusal| format!("refusing new mail and subscriptions: {}", refusal.cause()));
    conditions.set(Condition::Full, full);
    conditions.set(Condition::NearlyFull, room.is_nearly_full.then(|| Refusal::NearlyFull.cause().into()));
}

/// Updates the node's readiness, and logs a change. A node is ready while it can serve any bucket: if one
/// master's failure made every node unready, a load balancer would drop them all.
pub fn publish(node: &Node, loss: Option<String>, status: &Status) {
    let mut readiness = Readiness { failure: loss, degraded: None };
    match status.failure.clone() {
        Some(cause) if status.failing_buckets == BucketSet::ALL => {
            readiness.failure = readiness.failure.or(Some(cause))
        }
        Some(cause) => readiness.degraded = Some(Degraded { buckets: status.failing_buckets.count(), cause }),
        None => {}
    }
    if std::mem::replace(&mut *node.readiness.lock(), readiness.clone()) == readiness {
        return;
    }
    match (readiness.failure, readiness.degraded) {
        (Some(cause), _) => tracing::error!("{cause}; refusing senders until that is mended"),
        (None, Some(Degraded { buckets, cause })) => {
            tracing::error!(
                "degraded: {cause}; refusing senders to {buckets} of {BUCKETS} buckets until that is mended"
            )
        }
        (None, None) => tracing::info!("Redis is back"),
    }
}
