//! Reads the store's counts of each fleet's devices and mail, and on Redis has them read again and again.

use std::sync::Arc;
use std::time::Duration;

use super::store_client::StoreClient;
use crate::config::{Settings, StoreBackend};
use crate::model::{Layout, Stripe};
use crate::store::{Answer, FleetRequest, FleetTable, Measure, Refusal, Tally};

const REFRESH_EVERY: Duration = Duration::from_secs(1);

/// Without fleets, all that a node learns is whether any device is banned.
const REFRESH_EVERY_WITHOUT_FLEETS: Duration = Duration::from_secs(5);

pub struct Census {
    pub fleets: Arc<FleetTable>,
    /// Whether other nodes use the store, which then counts connected devices too.
    pub is_shared: bool,
    asker: StoreClient,
    /// A stripe of each.
    owners: Vec<Stripe>,
}

impl Census {
    pub fn new(settings: &Settings, layout: Layout, fleets: Arc<FleetTable>, asker: StoreClient) -> Self {
        let is_shared = matches!(settings.store, StoreBackend::Redis(_));
        let owners = if is_shared {
            (0..=u8::MAX).map(|bucket| Stripe::of_bucket(bucket).start).collect()
        } else {
            (0..layout.threads()).map(|thread| layout.stripes(thread).start).collect()
        };
        Self { fleets, is_shared, asker, owners }
    }

    /// Anonymous devices have no count of those that are connected.
    pub async fn read(&self) -> Result<Vec<Tally>, Refusal> {
        let (mut replies, mut tallies) = (Vec::new(), Vec::new());
        for owner in &self.owners {
            replies.push(self.asker.submit(FleetRequest::Census { owner: *owner }.into()).await);
        }
        let mut refusal = None;
        for reply in replies {
            match reply.await {
                Ok(Answer::Census(more)) => tallies.extend(more),
                other => refusal = other.err(),
            }
        }
        for fleet in self.fleets.load().configured().filter(|_| !self.is_shared) {
            for (stripe, count) in
                (0..).map(Stripe).zip(fleet.usage.sockets()).filter(|(_, count)| *count > 0)
            {
                tallies.push(Tally {
                    stripe,
                    fleet: fleet.id,
                    measure: Measure::Connected,
                    count: count as i64,
                });
            }
        }
        refusal.map_or(Ok(tallies), Err)
    }

    /// Each reading of a shared store also brings this node's view of the fleets' usage up to date.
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
