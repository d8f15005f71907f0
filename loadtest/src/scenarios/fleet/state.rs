//! What the run knows of its devices, against which the server's answers are checked.

use std::ops::Range;

use serde::Deserialize;

use crate::control::Subset;

#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum Presence {
    Connected,
    Asleep,
    Away,
}

impl Presence {
    pub fn word(self) -> &'static str {
        match self {
            Self::Connected => "connected",
            Self::Asleep => "asleep",
            Self::Away => "away",
        }
    }
}

pub struct FleetState {
    pub devices: Range<u32>,
    pub asleep: Subset,
    pub away: Subset,
    pub banned: Subset,
    /// The messages that wait for each device that is away. The others have none.
    pub waiting_for_away: u64,
}

impl FleetState {
    pub fn all_connected(devices: Range<u32>) -> Self {
        Self { devices, asleep: Subset::NONE, away: Subset::NONE, banned: Subset::NONE, waiting_for_away: 0 }
    }

    pub fn presence(&self, device: u32) -> Presence {
        if self.away.contains(device) {
            Presence::Away
        } else if self.asleep.contains(device) {
            Presence::Asleep
        } else {
            Presence::Connected
        }
    }

    pub fn waiting(&self, device: u32) -> u64 {
        if self.away.contains(device) { self.waiting_for_away } else { 0 }
    }

    /// The devices with this presence, in order of number, which is also the order of their names.
    pub fn with(&self, presence: Presence) -> impl Iterator<Item = u32> {
        self.devices.clone().filter(move |device| self.presence(*device) == presence)
    }

    pub fn count(&self, presence: Presence) -> u64 {
        self.with(presence).count() as u64
    }
}
