//! Carries owed wake-ups over to a new list of networks.

use std::sync::Arc;

use super::{NetworkQueue, Stage, WakeScheduler};
use crate::config::Settings;
use crate::delivery::NetworkHealth;

impl WakeScheduler {
    /// A wake-up keeps its timer or its queue position if its network is still configured. Its address is checked
    /// against the new ranges when it is claimed.
    pub fn reload(&mut self, settings: Arc<Settings>, network_health: NetworkHealth) {
        let old = &self.settings.wakeup.networks;
        let new = &settings.wakeup.networks;
        let new_indices = Vec::from_iter(old.iter().map(|old| new.iter().position(|new| new.is_same(old))));
        self.networks = new.iter().map(NetworkQueue::new).collect();
        self.to_locate.clear();
        for (key, sleeper) in &mut self.sleepers {
            match (sleeper.stage, new_indices.get(sleeper.network).copied().flatten()) {
                // The store's answer is in flight, but the call was reserved in a queue that has been replaced.
                (Stage::Claiming | Stage::Locating, _) => sleeper.stage = Stage::Locating,
                (Stage::Unreachable, _) | (_, None) => {
                    sleeper.stage = Stage::Unreachable;
                    self.timers.cancel(key);
                    self.to_locate.push(sleeper.device);
                }
                (stage, Some(network)) => {
                    sleeper.network = network;
                    if let Stage::Queued(serial) = stage {
                        self.networks[network].due.insert(serial, key);
                    }
                }
            }
        }
        self.settings = settings;
        self.network_health = network_health;
        self.reloaded_at = self.serial;
    }
}
