//! Reads the store's counts of each fleet's devices and mail. On Redis it does so periodically.

use std::sync::Arc;
use std::time::Duration;

use super::store_client::StoreClient;
use crate::config::{Settings, StoreBackend};
use crate::model::{Layout, Stripe};
use crate::store::{Answer, FleetCount, FleetRequest, FleetTable, Measure, Refusal};

const REFRESH_EVERY: Duration = Duration::from_secs(1);

/// Without fleets, a refresh only shows whether any device is banned, so it can be less frequent.
const REFRESH_EVERY_WITHOUT_FLEETS: Duration = Duration::from_secs(5);

pub struct Census {
    pub fleets: Arc<FleetTable>,
    /// Whether other nodes use the store, which then counts connected devices too.
    pub is_shared: bool,
    store: StoreClient,
    /// One stripe of each Redis bucket or embedded partition, by which a request is routed there.
    owners: Vec<Stripe>,
}

impl Census {
    pub fn new(settings: &Settings, layout: Layout, fleets: Arc<FleetTable>, store: StoreClient) -> Self {
        let is_shared = matches!(settings.store, StoreBackend::Redis(_));
        let owners = if is_shared {
            (0..=u8::MAX).map(|bucket| Stripe::of_bucket(bucket).start).collect()
        } else {
            (0..layout.threads()).map(|thread| layout.stripes(thread).start).collect()
        };
        Self { fleets, is_shared, store, owners }
    }

    /// Returns the counts for each fleet and stripe. Connected anonymous devices are not counted.
    pub async fn read(&self) -> Result<Vec<FleetCount>, Refusal> {
        let (mut replies, mut counts) = (Vec::new(), Vec::new());
        for owner in &self.owners {
            replies.push(self.store.submit(FleetRequest::Census { owner: *owner }.into()).await);
        }
        let mut refusal = None;
        for reply in replies {
            match reply.await {
                Ok(Answer::Census(more)) => counts.extend(more),
                other => refusal = other.err(),
            }
        }
        if !self.is_shared {
            self.count_local_sockets(&mut counts);
        }
        refusal.map_or(Ok(counts), Err)
    }

    fn count_local_sockets(&self, counts: &mut Vec<FleetCount>) {
        for fleet in self.fleets.load().configured() {
            for (stripe, count) in (0..).map(Stripe).zip(fleet.usage.sockets()) {
                if count > 0 {
                    counts.push(FleetCount {
                        stripe,
                        fleet: fleet.id,
                        measure: Measure::Connected,
                        count: count as i64,
                    });
                }
            }
        }
    }

    /// Reads a shared store's counts for ever, since each read updates this node's view of the fleets' usage.
    pub async fn refresh_usage(self: Arc<Self>) {
        if !self.is_shared {
            return;
        }
        loop {
            _ = self.read().await;
            let mut waited = Duration::ZERO;
            while waited.is_zero() || waited < REFRESH_EVERY_WITHOUT_FLEETS && self.fleets.load().is_empty() {
                tokio::time::sleep(REFRESH_EVERY).await;
                waited += REFRESH_EVERY;
            }
        }
    }
}
