//! Says whether the node is ready, and logs each change of that.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::identity::{Checked, Identity};
use crate::store::health::{self, Condition};
use crate::store::redis::backend::Status;
use crate::store::redis::caller::Caller;
use crate::store::redis::keys::BUCKETS;
use crate::store::redis::node::{Health, Node};
use crate::store::redis::notifier::Notifier;
use crate::store::{BucketSet, Degraded, Notice, Refusal};

const CHECK_EVERY: Duration = Duration::from_millis(200);

/// Looking for lost data is a call for each bucket.
const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(500);

pub async fn keep_checking(
    caller: Rc<Caller>,
    identity: Rc<Identity>,
    notifier: Rc<Notifier>,
    conditions: Arc<health::Health>,
) {
    let (node, mut masters) = (&caller.node, caller.backend.status().masters.clone());
    loop {
        _ = timeout(CHECK_EVERY, node.check_soon.notified()).await;
        let status = caller.backend.status();
        // A failover or a restart may have lost everything, though no call has failed.
        let has_new_master =
            status.masters.iter().zip(&masters).any(|(new, old)| new.is_some() && new != old);
        masters.clone_from(&status.masters);
        let mut loss = None;
        if status.reachable().next().is_some()
            && node.suspects_loss.swap(false, Ordering::Relaxed) | has_new_master
        {
            match identity.check().await {
                Ok(Checked::Same) => node.renew_soon.notify_one(),
                Ok(Checked::StartedAfresh) => {
                    tracing::warn!(
                        "the store in Redis has started afresh; closing every device, so that it registers again"
                    );
                    notifier.send(Notice::DisconnectAll);
                    node.renew_soon.notify_one();
                }
                Err(cause) => loss = Some(cause),
            }
        }
        let is_lost = loss.is_some();
        publish(node, loss, &status);
        publish_room(&conditions, &status);
        if is_lost {
            node.suspects_loss.store(true, Ordering::Relaxed);
            sleep(LOOK_AGAIN_AFTER).await;
        }
    }
}

pub fn publish_room(conditions: &health::Health, status: &Status) {
    let room = status.room();
    let full =
        room.refusal.map(|refusal| format!("refusing new mail and subscriptions: {}", refusal.cause()));
    conditions.set(Condition::Full, full);
    conditions.set(Condition::NearlyFull, room.is_nearly_full.then(|| Refusal::NearlyFull.cause().into()));
}

/// A node is ready while it can serve any bucket. If each node gave up for one master, a balancer would drop them all.
pub fn publish(node: &Node, loss: Option<String>, status: &Status) {
    let mut health = Health { trouble: loss, degraded: None };
    match status.trouble.clone() {
        Some(cause) if status.troubled == BucketSet::ALL => health.trouble = health.trouble.or(Some(cause)),
        Some(cause) => health.degraded = Some(Degraded { buckets: status.troubled.count(), cause }),
        None => {}
    }
    if std::mem::replace(&mut *node.health.lock(), health.clone()) == health {
        return;
    }
    match (health.trouble, health.degraded) {
        (Some(cause), _) => tracing::error!("{cause}; refusing senders until that is mended"),
        (None, Some(Degraded { buckets, cause })) => {
            tracing::error!(
                "degraded: {cause}; refusing senders to {buckets} of {BUCKETS} buckets until that is mended"
            )
        }
        (None, None) => tracing::info!("Redis is back"),
    }
}
