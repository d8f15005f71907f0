//! A task that keeps up to date whatever depends on how promptly the store answers.

use std::sync::Arc;
use std::time::Duration;

use crate::links::readiness::Readiness;
use crate::links::store_client::StoreClient;
use crate::metrics::{Metrics, RefusalReason};
use crate::model::Tick;
use crate::store::health::{Condition, Health};

/// The longest that `/readyz` on the public ports lags behind the store.
const WATCH_EVERY: Duration = Duration::from_millis(250);

/// The store counts as behind until this long after the last request that was refused for that reason.
const BEHIND_FOR: Duration = Duration::from_secs(5);
const BEHIND: &str = "the store is behind, and some requests are refused; look at its disk or its Redis";

/// Publishes readiness to the shards, times out the links' overdue requests, and sets [`Condition::Behind`].
pub async fn watch_store(
    client: StoreClient,
    readiness: Arc<Readiness>,
    health: Arc<Health>,
    metrics: Arc<Metrics>,
) {
    let (mut refused_before, mut behind_until) = (0, Tick::default());
    loop {
        tokio::time::sleep(WATCH_EVERY).await;
        readiness.publish();
        let now = client.clock.now().tick;
        client.replies.refuse_overdue(now);
        let refused = metrics.sum(|all| all.refusals(RefusalReason::StoreBehind));
        if refused > refused_before {
            behind_until = now + BEHIND_FOR;
        }
        refused_before = refused;
        health.set(Condition::Behind, (now < behind_until).then(|| BEHIND.into()));
    }
}
