//! Carries owed wake-ups over to a new list of networks.

use std::sync::Arc;

use super::{Lane, Stage, Waker};
use crate::config::Settings;
use crate::delivery::Coverage;

impl Waker {
    /// A wake-up keeps its time or its place if its network is still there. Its claim checks the new ranges.
    pub fn reload(&mut self, settings: Arc<Settings>, coverage: Coverage) {
        let (old, new) = (&self.settings.wakeup.networks, &settings.wakeup.networks);
        let places = Vec::from_iter(old.iter().map(|old| new.iter().position(|new| new.is_same(old))));
        self.networks = new.iter().map(Lane::new).collect();
        self.to_locate.clear();
        for (key, sleeper) in &mut self.sleepers {
            match (sleeper.stage, places.get(sleeper.network).copied().flatten()) {
                // Its answer is on its way, and took room in a lane that is gone.
                (Stage::Claiming | Stage::Locating, _) => sleeper.stage = Stage::Locating,
                (Stage::Stranded, _) | (_, None) => {
                    sleeper.stage = Stage::Stranded;
                    self.timers.cancel(key);
                    self.to_locate.push(sleeper.device);
                }
                (stage, Some(network)) => {
                    sleeper.network = network;
                    if let Stage::InLane(place) = stage {
                        self.networks[network].due.insert(place, key);
                    }
                }
            }
        }
        (self.settings, self.coverage, self.reloaded_at) = (settings, coverage, self.serial);
    }
}
